"""Timing, peak memory, and the lines of the report."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

SUPPLIED = {"weight": "PWGTP", "replicates": "PWGTP[0-9]+", "method": "sdr"}
DESIGN = {"weight": "PWGTP", "strata": "stratum", "psu": "psu"}
WEIGHTS = ["PWGTP", *(f"PWGTP{number}" for number in range(1, 81))]
RATIOS = "REPLICATE_BENCHMARK_RATIOS"  # the variable that names the file of all the ratios to svy


def seconds(*jobs: Callable[[], object], budget: float = 6.0) -> list[float]:
    """The median time of each job. They take turns, so that a busy moment slows them alike."""
    times: list[list[float]] = [[] for _ in jobs]
    while len(times[0]) < 3 or sum(map(sum, times)) < budget:
        for job, found in zip(jobs, times, strict=True):
            # A quick job is repeated within its turn, so that one slow neighbour does not leave it three readings.
            turn = time.perf_counter()
            while True:
                start = time.perf_counter()
                job()
                found.append(time.perf_counter() - start)
                if time.perf_counter() - turn > 0.2:
                    break
    return [statistics.median(found) for found in times]


def in_new_process(code: str) -> list[float]:
    """Run some code that prints numbers. It may call `memory("VmHWM")` for the peak so far, in bytes (Linux only)."""
    prelude = (
        "import re, time\n"
        "def memory(name): return 1024 * int(re.search(name + r':\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
    )
    done = subprocess.run([sys.executable, "-c", prelude + code], check=True, stdout=subprocess.PIPE, text=True)
    return [float(word) for word in done.stdout.split()]


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


@dataclass(frozen=True)
class Target:
    value: float
    at_least: bool = False

    def verdict(self, measured: float) -> str:
        met = measured >= self.value if self.at_least else measured <= self.value
        return f"{'at least' if self.at_least else 'at most'} {self.value:g}" + ("" if met else ": **missed**")


def times_faster(ours: float, svy: float) -> float:
    """The ratio of svy's time to ours. It is also kept for the summary of `run.py`, if that started this process."""
    if path := os.environ.get(RATIOS):
        with open(path, "a") as file:
            print(svy / ours, file=file)
    return svy / ours


def summary(ratios: Sequence[float]) -> str:
    mean = statistics.geometric_mean(ratios)
    return (
        f"Over {len(ratios)} jobs, the geometric mean is {mean:.1f} times svy's speed, and the worst {min(ratios):.1f}."
    )


def print_header(*names: str) -> None:
    print()
    print_row(names)
    print_row(["---"] * len(names))


def print_row(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
