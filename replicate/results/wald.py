"""Wald tests."""

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Floats
from replicate.results.tests import TestRow

METHODS = ("wald_f", "adjusted_wald_f")


def f_row(method: str, variance: str | None, statistic: float, df: float, denominator: float) -> TestRow:
    from scipy import special

    tail = special.chdtrc(df, statistic * df) if np.isinf(denominator) else special.fdtrc(df, denominator, statistic)
    return TestRow(method, variance, statistic, df, denominator, float(tail))


def quadratic_form(values: Floats, covariance: Floats) -> float | None:
    """values' covariance^-1 values, or None if the covariance is singular."""
    variances = np.diag(covariance)
    if not ((variances > 0).all() and np.isfinite(covariance).all()):
        return None
    scale = np.sqrt(variances)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if eigenvalues[0] <= 1e-10 * eigenvalues[-1]:
        return None
    return float(((vectors.T @ (values / scale)) ** 2 / eigenvalues).sum())


def instability(count: int, what: str, design_df: float) -> str | None:
    """A note, where a covariance is too unsteady to invert (Thomas and Rao 1987)."""
    many = 3 <= count > design_df / 3
    return f"unstable: {count} {what} are many for {design_df:g} degrees of freedom" if many else None


def with_doubts(tests: list[TestRow], unsteady: str | None, doubts: Sequence[str]) -> list[TestRow]:
    """Of the estimates that are tested. `unsteady` is their `instability`, which says more than the test's own."""
    notes = ("; ".join(filter(None, [unsteady or row.note, *doubts])) or None for row in tests)
    return [row if row.p_value is None else row._replace(note=note) for row, note in zip(tests, notes, strict=True)]


def wald(values: Floats, covariance: Floats, design_df: float, variance: str) -> list[TestRow]:
    df = len(values)
    form = quadratic_form(values, covariance) if df <= design_df else None
    if form is None:
        reason = "is singular" if df <= design_df else f"has only {design_df:g} degrees of freedom"
        note = f"no test: the covariance of the {df} contrasts {reason}"
        return [TestRow(method, variance, df=df, note=note) for method in METHODS]
    rows = [
        f_row(METHODS[0], variance, form / df, df, design_df),
        f_row(METHODS[1], variance, form / df * (1 - (df - 1) / design_df), df, design_df - df + 1),
    ]
    return [row._replace(note=instability(df, "contrasts", design_df)) for row in rows]
