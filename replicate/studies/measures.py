"""How a method did over the runs, with Monte Carlo standard errors.

Each measure is a smooth function of means over independent runs. So its error is that of the mean of its influence
values, which is the delta method. docs/reference/studies.md has the derivation.
"""

import math
from typing import NamedTuple

import numpy as np

from replicate.arrays import Flags, Floats


class Measure(NamedTuple):
    value: float = math.nan
    error: float = math.nan


def _error(influence: Floats) -> float:
    return float(influence.std(ddof=1)) / math.sqrt(len(influence))


def mean_of(values: Floats | Flags) -> Measure:
    numbers = values.astype(np.float64)
    return Measure(float(numbers.mean()), _error(numbers))


def of_variances(estimates: Floats, errors: Floats) -> dict[str, Measure]:
    """The variance estimates against the variance of the estimates; nothing if those differ by rounding alone."""
    deviation = float(estimates.std(ddof=1))
    if deviation <= 1e-12 * np.abs(estimates).max():
        return {}
    # Both in units of the variance of the estimates, which makes the mean of `squares` 1.
    squares = ((estimates - estimates.mean()) / deviation) ** 2 * len(estimates) / (len(estimates) - 1)
    ratios = (errors / deviation) ** 2
    ratio, misses = float(ratios.mean()), (ratios - 1) ** 2
    stability = math.sqrt(misses.mean())
    influence = (misses / 2 - (ratio - 1) * squares) / stability - stability * squares if stability else squares
    return {
        "relative_bias": Measure(ratio - 1, _error(ratios - ratio * squares)),
        "stability": Measure(stability, _error(influence)),
    }


def of_misses(below: Floats, above: Floats) -> dict[str, Measure]:
    """From each run's count of intervals that lie wholly below and wholly above the truth.

    A run that misses is charged to the side with more misses, or half to each (Thomas 1989).
    """
    missed, side = below + above > 0, np.sign(above - below)
    return {
        "coverage": mean_of(~missed),
        "below": mean_of(missed * (1 - side) / 2),
        "above": mean_of(missed * (1 + side) / 2),
    }
