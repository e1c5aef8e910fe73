"""Quantiles of Student's t. The usual ones are found without scipy, which loads for longer than most calls take."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from replicate.arrays import Floats

_USUAL_LEVELS = (0.5, 0.999)
_MANY = 2_000  # degrees of freedom, above which the expansion is right to the last digits


def _expansion(df: Floats | float, level: float) -> Floats | float:
    """Fisher's expansion around the normal quantile, in powers of 1 / df."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    square = z * z
    first = (square + 1) / 4
    second = ((5 * square + 16) * square + 3) / 96
    third = (((3 * square + 19) * square + 17) * square - 15) / 384
    fourth = ((((79 * square + 776) * square + 1482) * square - 1920) * square - 945) / 92160
    return z * (1 + (first + (second + (third + fourth / df) / df) / df) / df)


def _coverage(t: float, df: int) -> float:
    """The probability of lying between -t and t, which is a finite sum for whole degrees of freedom."""
    powers = np.arange(df % 2, df - 1, 2)
    coefficients = np.cumprod(np.where(powers > 1, (powers - 1) / np.maximum(powers, 1), 1))
    cosines = np.exp(-powers / 2 * math.log1p(t * t / df))
    series = t / math.sqrt(df + t * t) * float((coefficients * cosines).sum())
    return 2 / math.pi * (math.atan(t / math.sqrt(df)) + series) if df % 2 else series


@lru_cache(maxsize=4 * _MANY)
def _by_newton(df: int, level: float) -> float:
    """The coverage is concave and the expansion falls short, so the steps climb to the root."""
    peak = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)
    t, step = float(_expansion(df, level)), math.inf
    while abs(step) > 1e-9 * t:
        step = (level - _coverage(t, df)) / (2 * peak * (1 + t * t / df) ** (-(df + 1) / 2))
        t += step
    return t


def two_sided(df: Floats, level: float) -> Floats:
    """For each of a flat array of degrees of freedom, the t that covers `level`. NaN where there are none."""
    values, left = np.full(len(df), np.nan), df > 0
    if _USUAL_LEVELS[0] <= level <= _USUAL_LEVELS[1]:
        many = df > _MANY
        whole = left & ~many & (df == np.floor(df))
        values[many] = _expansion(df[many], level)
        values[whole] = [_by_newton(int(each), level) for each in df[whole]]
        left &= ~(many | whole)
    if left.any():
        from scipy import special

        values[left] = special.stdtrit(df[left], (1 + level) / 2)
    return values
