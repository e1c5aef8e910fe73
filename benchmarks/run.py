"""Print the tables of docs/evidence/performance.md, with their targets. Run it on an idle machine."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import polars as pl
from measure import RATIOS, summary

OTHERS = {
    "everyday": [],
    "models": ["{rows}"],
    "survival": [],
    "weighting": ["--rows", "{rows}"],
    "inequality": [],
    "designs": [],
    "tables": ["{rows}"],
    "studies": [],
    "warehouses": ["{rows}"],
    "small_areas": ["speed"],
}


def versions(with_r: bool) -> str:
    found = [f"{name} {version(name)}" for name in ("replicate-survey", "svy", "polars", "duckdb", "numpy", "numba")]
    if with_r and shutil.which("Rscript"):
        script = 'cat("R", format(getRversion()), "with survey", format(packageVersion("survey")))'
        found.append(subprocess.run(["Rscript", "-e", script], check=True, capture_output=True, text=True).stdout)
    return f"Python {platform.python_version()}, {', '.join(found)}; {pl.thread_pool_size()} threads."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peers", "scale", *OTHERS], help="run one table")
    parser.add_argument("--rows", type=int, default=1_000_000, help="the targets are set for the default")
    parser.add_argument("--no-r", action="store_true", help="leave out R survey, which takes most of the time")
    parser.add_argument("--chart", type=Path, help="draw the first table in this file")
    options = parser.parse_args()
    print(versions(not options.no_r), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[RATIOS] = str(path := Path(folder) / "ratios.txt")
        measure(options)
        if options.only is None:
            print(f"\n{summary(list(map(float, path.read_text().split())))}")


def measure(options: argparse.Namespace) -> None:
    if options.only in (None, "peers"):
        import peers

        timings = peers.compare(options.rows, not options.no_r)
        if options.chart:
            import chart

            chart.draw(timings, options.chart)
    if options.only in (None, "scale"):
        import scale

        scale.measure(options.rows)
    for name, arguments in OTHERS.items():
        if options.only in (None, name):
            # Each in its own process, so that none is slowed by the memory or the servers of another.
            given = [each.format(rows=options.rows) for each in arguments]
            subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py"), *given], check=True)


if __name__ == "__main__":
    main()
