"""Trimming extreme weights.

A replicate's weights are large or small by design, so the bounds hold for them before the replicate's own factor.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from replicate.arrays import Floats
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, is_number, require_flag
from replicate.totals.requests import Products
from replicate.totals.terms import ONE, Predictor, Term, apply
from replicate.weighting.base import Cells, Classes, Constraint, Solution, Step, WeightState, set_text

_MOST_STEPS = 60


def _trimmed(scale: Term, weight: Term, bounds: tuple[float, float]) -> tuple[Term, Term]:
    """The factor, and whether the row is within the bounds, so that it takes up what the others shed."""
    scaled = scale * weight
    held, counts = scaled.between(*bounds), weight > 0
    return apply("choose", counts, held / weight, 1), counts & apply("equal", held, scaled)


@dataclass(frozen=True, repr=False)
class Trim(Step):
    upper: float | None
    lower: float | None
    within: tuple[str, ...]
    relative: bool

    def __repr__(self) -> str:
        parts = [f"{name}={value:g}" for name in ("upper", "lower") if (value := getattr(self, name)) is not None]
        if self.within:
            parts.append(f"within={' x '.join(self.within)}")
        if self.relative:
            parts.append("relative=True")
        return f"trim({', '.join(parts)})"

    @property
    def _columns(self) -> tuple[str, ...]:
        return self.within

    def _renamed(self, names: Mapping[str, str]) -> Step:
        return replace(self, within=as_names("within", [names[name] for name in self.within]))

    def _stored(self) -> dict[str, Any]:
        return {"step": "trim", **vars(self), "within": list(self.within)}

    def _scales(self, cells: Cells, classes: Classes, totals: Floats, bounds: tuple[float, float]) -> Floats:
        """What multiplies the weights before they are held to the bounds, so that each class keeps its total."""

        def products(weight: Term) -> Products:
            return Products((ONE,), _trimmed(Predictor(0), weight, bounds))

        scales, low, high = np.ones_like(totals), np.zeros_like(totals), np.full_like(totals, np.inf)
        for _ in range(_MOST_STEPS):
            found, free = cells.sums(products, scales.reshape(-1, 1, 1)).scalars.T.reshape(2, *totals.shape)
            missed = ~(np.abs(totals - found) <= 1e-13 * np.abs(totals)) & (totals != 0)
            if not missed.any():
                return scales
            low, high = np.where(found < totals, scales, low), np.where(found > totals, scales, high)
            # The total is piecewise linear in the scale, so Newton's method ends exactly, if it is kept in a bracket.
            stepped, halfway = scales + (totals - found) / free, np.where(np.isinf(high), 4 * low, (low + high) / 2)
            scales = np.where(missed, np.where((low < stepped) & (stepped < high), stepped, halfway), scales)
            if (scales > 1e12).any() or (scales < 1e-12).any():
                missed &= (scales > 1e12) | (scales < 1e-12)
                break
        place, level = np.argwhere(missed)[0]
        raise ReplicateError(
            f"{self!r} cannot keep the total of {classes.texts[level]} in {set_text(place)}: the mean weight there "
            "lies outside the bounds. Widen them" + (", or use larger classes." if self.within else ".")
        )

    def _solve(self, state: WeightState) -> Solution:
        cells = state.cells(self.within)
        (totals,) = cells.totals(ONE)
        classes = Classes.among(cells.values, self.within, state.labels, np.ones(totals.shape[1], dtype=bool))
        unit = float(totals[0].sum() / max(1, cells.rows().sum())) if self.relative else 1.0
        bounds = (unit * (self.lower or 0.0), math.inf if self.upper is None else unit * self.upper)
        scales = self._scales(cells, classes, totals, bounds)
        return Solution(
            lambda parameter, weight: _trimmed(parameter(cells.level, scales), weight, bounds)[0],
            [Constraint(" x ".join(self.within) or "all rows", classes.level, ONE, classes.texts, None)],
            lambda parameter, weight: _trimmed(parameter(cells.level, scales), weight, bounds)[1],
            "linearization of trimming is approximate: it takes the set of trimmed rows as fixed",
            holds_rows=True,
        )


@entry_point
def trim(
    upper: float | None = None,
    lower: float | None = None,
    *,
    within: str | Sequence[str] | None = None,
    relative: bool = False,
) -> Step:
    """Hold the weights between two bounds, and rescale the others so that the total stays. A weight of 0 stays 0.

    Args:
        upper: The greatest weight.
        lower: The least weight.
        within: The columns that form classes, each of which keeps its own total.
        relative: Whether the bounds are multiples of the mean weight.

    Returns:
        A step for `Survey.adjust`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.adjust(rp.trim(upper=200)).to_polars()["weight"].round(9).max()
    200.0
    """
    given = [bound for bound in (lower, upper) if bound is not None]
    are_positive = all(is_number(bound) and 0 < bound < math.inf for bound in given)
    if not (given and are_positive and given == sorted(set(given))):
        raise ReplicateError(
            f"trim takes upper, lower or both, as positive numbers with lower below upper, not upper={upper!r} and "
            f"lower={lower!r}."
        )
    require_flag("relative", relative)
    return Trim(upper and float(upper), lower and float(lower), as_names("within", within), bool(relative))
