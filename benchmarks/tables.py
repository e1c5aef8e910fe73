"""Tests on tables, on synthetic data: the cost of Fay's test in a large table, and each test's size by simulation.

Run as: python benchmarks/tables.py [speed [ROWS] | size [SAMPLES]]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from measure import SUPPLIED, Target, duration, print_header, print_row, seconds
from scipy.special import expit
from workload import census_like

import replicate as rp

STRATA, CONCENTRATION = 31, 15
METHODS = ["unadjusted", "rao_scott_1", "rao_scott_2", "rao_scott_f", "wald_f", "adjusted_wald_f", "fay"]


@dataclass(frozen=True)
class Null:
    shares: np.ndarray  # with an axis for each of the columns a, b and c
    hypothesis: Callable[[str], rp.Hypothesis]  # for a kind of statistic
    rows: int = 30  # in a PSU


def _logistic(formula: str) -> rp.Model:
    return rp.glm(formula, family="binomial")


def _responses(below: np.ndarray) -> np.ndarray:
    """From the cumulative chances of c, in equally likely cells of a and b."""
    shares = np.diff(below, axis=2, prepend=0, append=1)
    return shares / shares.sum()


def _two_way_terms(shape: tuple[int, int, int]) -> np.ndarray:
    a, b, c = (each / each.max() for each in np.indices(shape))
    shares = np.exp(0.6 * a * b - 0.5 * b * c + 0.4 * a * c - 0.5 * a)
    return shares / shares.sum()


_A, _B = np.indices((3, 2, 1))[:2]
_ALL_PAIRS = rp.loglinear("(a + b + c)**2")
NULLS = {
    "log-linear fit": Null(_two_way_terms((3, 2, 3)), lambda kind: rp.model_fit(_ALL_PAIRS, kind)),
    "logistic fit": Null(
        _responses(expit(0.3 - 0.5 * _A + 0.6 * _B)), lambda kind: rp.model_fit(_logistic("c ~ a + b"), kind)
    ),
    "ordinal fit": Null(
        _responses(expit(np.array([0.0, 1.3]) - 0.3 * _A - 0.6 * _B)),
        lambda kind: rp.model_fit(rp.ordinal("c ~ a + b"), kind),
    ),
    "equal models, shared PSUs": Null(
        _responses(expit(0.3 - 0.5 * _A)), lambda kind: rp.equal_models(_logistic("c ~ a"), "b", kind)
    ),
    "log-linear fit, 64 cells": Null(_two_way_terms((4, 4, 4)), lambda kind: rp.model_fit(_ALL_PAIRS, kind)),
    "64 cells, 248 rows": Null(_two_way_terms((4, 4, 4)), lambda kind: rp.model_fit(_ALL_PAIRS, kind), rows=4),
}


def draw(null: Null, samples: int, seed: int) -> pl.DataFrame:
    """Independent samples, each of two Dirichlet-multinomial PSUs in each stratum."""
    random = np.random.default_rng(seed)
    chances = random.dirichlet(CONCENTRATION * null.shares.ravel(), (samples, 2 * STRATA))
    counts = random.multinomial(null.rows, chances)
    places = np.repeat(np.arange(counts.size), counts.ravel())
    columns = np.unravel_index(places, (samples, STRATA, 2, *null.shares.shape))
    return pl.DataFrame(dict(zip(("sample", "stratum", "psu", "a", "b", "c"), columns, strict=True)))


def p_values(null: Null, kind: str, samples: int, seed: int) -> pl.DataFrame:
    survey = rp.Survey(draw(null, samples, seed), strata="stratum", psu="psu")
    tests = survey.test(null.hypothesis(kind), by="sample").to_polars()
    return tests.filter(pl.col("method").is_in(["unadjusted", "fay"]) | (pl.col("variance") == "linearization"))


def size(samples: int = 1000) -> None:
    print_header("null hypothesis", "statistic", *(f"`{method}`" for method in METHODS))
    for name, null in NULLS.items():
        for kind in ("pearson", "likelihood_ratio"):
            starts = range(0, samples, 500)
            tests = pl.concat(p_values(null, kind, min(500, samples - start), start) for start in starts)
            rates = [(tests.filter(method=method)["p_value"] < 0.05).sum() / samples for method in METHODS]
            print_row([name, kind, *(f"{rate:.1%}" for rate in rates)])


def speed(rows: int = 1_000_000) -> None:
    cell = np.random.default_rng(1).integers(500, size=rows)
    frame = census_like(rows).with_columns(cell=cell, a=cell // 100, b=cell // 10 % 10, c=cell % 10)
    survey = rp.Survey(frame, **SUPPLIED)
    mean, test = seconds(
        lambda: survey.estimate(rp.mean("income"), by="cell"), lambda: survey.test(rp.model_fit(_ALL_PAIRS)), budget=15
    )
    print_header("rows", "mean by 500 groups", "tests of all two-way terms, 5 x 10 x 10", "ratio", "target")
    print_row([f"{rows:,}", duration(mean), duration(test), f"{test / mean:.1f}", Target(10).verdict(test / mean)])


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["speed"]
    {"speed": speed, "size": size}[part](*map(int, arguments))
