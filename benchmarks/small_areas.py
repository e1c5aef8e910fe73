"""The small-area model on synthetic data: its accuracy by simulation, and its time and memory as the areas grow.

Run as: python benchmarks/small_areas.py [accuracy | speed]
"""

import sys
import tracemalloc
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from measure import duration, print_header, print_row, seconds
from scipy.special import expit

from replicate.small_area import empirical_bayes

VARIANCE, UNITS, SAMPLED_UNITS = 0.25, 30, 5


def make(rng: np.random.Generator, areas: int, rows: int, nested: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A sample of `rows` from each area, and the population's cells with their true `chance`."""
    area, unit, male = np.indices((areas, UNITS, 2)).reshape(3, -1)
    effects = rng.normal(0, VARIANCE**0.5, (areas, 1)) + nested * rng.normal(0, VARIANCE**0.5, (areas, UNITS))
    cells = pl.DataFrame({"area": area, "unit": unit, "male": male})
    cells = cells.with_columns(chance=expit(0.75 + 0.5 * male + effects[area, unit]))
    in_area = 2 * (np.arange(rows) % SAMPLED_UNITS) + rng.integers(2, size=(areas, rows))
    sample = cells[(2 * UNITS * np.arange(areas)[:, None] + in_area).ravel()]
    return sample.with_columns(y=rng.random(sample.height) < sample["chance"].to_numpy()), cells


def estimate(sample: pl.DataFrame, cells: pl.DataFrame, nested: bool, known: bool) -> pl.DataFrame:
    variance = None if not known else (VARIANCE, VARIANCE) if nested else VARIANCE
    model = empirical_bayes(sample, "y ~ male", area="area", nested="unit" if nested else None, variance=variance)
    return model.proportions(cells)


def accuracy() -> None:
    print_header("areas", "rows in each", "nested", "variances", "RMSE", "direct", "synthetic", "bias", "coverage")
    designs = [(100, 25, False), (15, 25, False), (100, 5, False), (100, 25, True), (15, 25, True)]
    for (areas, rows, nested), known in product(designs, (True, False)):
        rng, tables = np.random.default_rng(1), []
        for _ in range(15_000 // areas):
            sample, cells = make(rng, areas, rows, nested)
            truth = cells["chance"].to_numpy().reshape(areas, -1).mean(axis=1)
            tables.append(estimate(sample, cells, nested, known).with_columns(truth=truth))
        table = pl.concat(tables)
        errors = [table[name] - table["truth"] for name in ("estimate", "direct", "synthetic")]
        covered = table.select(pl.col("truth").is_between("ci_low", "ci_high").mean()).item()
        labels = [str(areas), str(rows), "yes" if nested else "no", "known" if known else "EM"]
        roots = (f"{np.sqrt((error**2).mean()):.3f}" for error in errors)
        print_row([*labels, *roots, f"{errors[0].mean():+.3f}", f"{covered:.1%}"])


def speed() -> None:
    print_header("areas", "rows", "nested", "variances", "time", "peak of arrays")
    for nested, known, areas in product((False, True), (True, False), (300, 3000)):
        job = partial(estimate, *make(np.random.default_rng(1), areas, 100, nested), nested, known)
        (time,) = seconds(job, budget=1)
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        labels = [f"{areas:,}", f"{100 * areas:,}", "yes" if nested else "no", "known" if known else "EM"]
        print_row([*labels, duration(time), f"{peak / 1e6:.0f} MB"])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "speed"]:
        {"accuracy": accuracy, "speed": speed}[part]()
