"""This library's corrections of Fay's test and of the Rao-Scott F. docs/methods/chi-square.md derives them.

Both start from the standardized residuals z of a hypothesis and their covariance M. The statistic X = z'z has the
mean K = tr(M) under the hypothesis, and the root of X has the variance s^2 = z'Mz / X.
"""

import math

import numpy as np

from replicate.arrays import Floats
from replicate.results.tests import TestRow
from replicate.results.wald import f_row

METHODS = ("rao_scott_corrected", "fay_corrected")

# The trapezoid rule after a sinh substitution: its nodes are dense at the peak, and still reach far into both tails.
_STEPS = np.linspace(-5.5, 5.5, 111)
_NODES, _WEIGHTS = np.sinh(_STEPS), np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_SEARCH = np.linspace(0, 1, 256)
_UNLIMITED = 1e9  # Beyond these degrees of freedom, the limit is closer than rounding lets the integral be.


def fay_tail(statistic: float, df: int, design_df: float) -> float:
    """The chance of a larger statistic, for normal totals with equal design effects.

    With x the statistic, k its `df` and v the design's, it is the mean of Pr(F(k, kv) > max(0, 1 + x sqrt(U/2))^2)
    over U from Beta(v/2, (k - 1)v/2). The integral is taken over the logit of U, where the integrand has one peak.
    """
    from scipy import special

    slope = statistic / math.sqrt(2)
    if design_df > _UNLIMITED:
        return float(special.chdtrc(df, max(0, slope + math.sqrt(df)) ** 2))
    if df == 1:
        return float(special.fdtrc(1, design_df, max(0, 1 + slope) ** 2))
    along, across = design_df / 2, (df - 1) * design_df / 2

    def at(logits: Floats) -> tuple[Floats, Floats]:
        """The logarithm of the density, less its constant, and the value that F has to pass."""
        log_share = special.log_expit(logits)
        log_density = along * log_share + across * special.log_expit(-logits)
        return log_density, np.maximum(0, 1 + slope * np.exp(log_share / 2)) ** 2

    peak, width = -math.log(df - 1), math.sqrt(1 / along + 1 / across)
    # The same rule gives the density's constant, which the beta function rounds badly for large arguments.
    log_density = at(peak + width * _NODES)[0]
    highest = log_density.max()
    whole = float(np.exp(log_density - highest) @ _WEIGHTS)
    if slope > 0:
        # A small p-value comes from samples with a small U, far from the density's own peak. Chernoff's bound on the
        # tail of F is close enough to find them, and they are never so far that the density underflows.
        logits = peak - _SEARCH * min(2 * math.log1p(slope) + 3, 60 * width + 1500 / along)
        log_density, ratio = at(logits)
        log_tail = df / 2 * (np.log(ratio) - (design_df + 1) * np.log1p((ratio - 1) / (design_df + 1)))
        peak = float(logits[np.argmax(log_density + log_tail)])
    log_density, ratio = at(peak + width * _NODES)
    tails = special.fdtrc(df, df * design_df, ratio)
    return min(1.0, float((np.exp(log_density - highest) * _WEIGHTS) @ tails) / whole)


def _fay(residuals: Floats, covariance: Floats, df: int, design_df: float, variance: str) -> TestRow:
    row, observed, expected = TestRow(METHODS[1], variance, df=df), float(residuals @ residuals), np.trace(covariance)
    if observed <= 1e-20 * expected:
        return row._replace(p_value=1.0, note="the table fits exactly")
    spread = float(residuals @ covariance @ residuals) / observed
    if not spread > 1e-12 * expected:
        return row._replace(note="no test: the departure from the hypothesis shows no sampling variance")
    statistic = (math.sqrt(observed) - math.sqrt(expected)) * math.sqrt(2 / spread)
    return row._replace(statistic=statistic, p_value=fay_tail(statistic, df, design_df))


def _rao_scott(residuals: Floats, covariance: Floats, df: int, design_df: float, variance: str) -> TestRow:
    expected = float(np.trace(covariance))
    # Noise in a covariance spreads its eigenvalues, so Satterthwaite's degrees of freedom come out too few.
    count = expected**2 / float((covariance**2).sum())
    if count >= design_df * (1 - 1e-9):
        count = df
    elif math.isfinite(design_df):
        count = ((design_df + 1) * count - 2) / (design_df - count)
    count = min(max(count, 1), df)
    return f_row(METHODS[0], variance, float(residuals @ residuals) / expected, count, count * design_df)


def corrected(residuals: Floats, covariance: Floats, df: int, design_df: float, variance: str) -> list[TestRow]:
    """Both rows, from standardized residuals that vary in `df` directions, and their covariance."""
    if not np.trace(covariance) > 0:
        return [
            TestRow(name, variance, df=df, note="no test: the table shows no sampling variance") for name in METHODS
        ]
    return [test(residuals, covariance, df, design_df, variance) for test in (_rao_scott, _fay)]
