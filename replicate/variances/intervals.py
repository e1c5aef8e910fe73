"""Confidence intervals. scipy is imported on use, since it takes longer to load than all the rest."""

from typing import get_args

import numpy as np

from replicate.arrays import Floats, Numbers
from replicate.options import ProportionInterval
from replicate.variances import student

Bounds = tuple[Floats, Floats]
PROPORTION_INTERVALS = get_args(ProportionInterval)


def critical_value(df: Floats, level: float) -> Floats:
    """Student's t for a two-sided interval; NaN where there are no degrees of freedom."""
    distinct, places = (df.ravel(), 0) if df.size == 1 else np.unique(df, return_inverse=True)
    return np.reshape(student.two_sided(distinct.astype(np.float64), float(level))[places], df.shape)


def wald(estimate: Floats, se: Floats, df: Floats, level: float) -> Bounds:
    margin = critical_value(df, level) * se
    return estimate - margin, estimate + margin


def on_scale(scale: str, estimate: Floats, margin: Floats) -> Floats:
    """The two ends of an interval that is symmetric on a scale, by the delta method (Thomas 1989, equation 10).

    `margin` is the half-width on the plain scale. The ends are NaN where the scale has no slope.
    """
    from scipy import special

    moves = np.array([-margin, margin])
    if scale == "logit":
        return np.asarray(special.expit(special.logit(estimate) + moves / (estimate * (1 - estimate))))
    if scale == "plain":
        return np.asarray(estimate + moves)
    positive = np.where(estimate > 0, estimate, np.nan)
    if scale == "log":
        return np.asarray(positive * np.exp(moves / positive))
    return np.asarray(np.maximum(np.sqrt(positive) + moves / (2 * np.sqrt(positive)), 0) ** 2)


def for_proportion(kind: str, share: Floats, se: Floats, df: Floats, rows: Numbers, level: float) -> Bounds:
    """The interval of a share. At 0 or 1 it is always Korn and Graubard's, on the number of rows."""
    from scipy import special

    t, binomial = critical_value(df, level), share * (1 - share)
    edge = (binomial == 0) & np.isfinite(se)
    if kind == "log":  # of a ratio, which is no share
        low, high = on_scale("log", share, t * se)
        return low, high
    if kind == "log_log":  # of a survival curve, whose censored rows leave no binomial count for its ends
        inside = np.where(binomial > 0, share, np.nan)
        power = np.exp(t * se / (inside * -np.log(inside)))
        return inside**power, inside ** (1 / power)
    if kind == "logit":
        low, high = on_scale("logit", share, t * se)
    elif kind == "wilson":
        ratio = t**2 * se**2 / binomial  # t^2 over the effective sample size
        margin = np.sqrt(t**2 * se**2 + ratio**2 / 4)
        low, high = ((share + ratio / 2 + sign * margin) / (1 + ratio) for sign in (-1, 1))
    else:
        low, high = on_scale("plain", share, t * se)
    beta = edge | (se > 0) if kind == "beta" else edge
    if beta.any():
        # Few degrees of freedom shrink the effective size. Many, from replicates, must not raise it.
        shrinkage = np.minimum(critical_value(rows.astype(np.float64) - 1, level) / t, 1) ** 2
        size, part, tail = (np.where(edge, rows, binomial / se**2) * shrinkage)[beta], share[beta], (1 - level) / 2
        bounded = 0 * size  # NaN where the size is unknown
        low[beta] = np.where(part == 0, bounded, special.betaincinv(size * part, size * (1 - part) + 1, tail))
        high[beta] = np.where(part == 1, bounded + 1, special.betaincinv(size * part + 1, size * (1 - part), 1 - tail))
    return low, high
