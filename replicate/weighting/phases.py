"""A second phase of sampling, as a step: the double expansion estimator.

Each replicate counts a stratum's rows with its own factors, as Kim, Navarro and Fuller (2006) propose. The variance of
the first phase, taken with replacement, then holds that of the second too. Otherwise `remainder` has the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Packed
from replicate.errors import ReplicateError, as_names, listing, require_name
from replicate.totals.terms import Lookup, apply
from replicate.weighting.base import (
    Classes,
    Constraint,
    Solution,
    Step,
    Subsample,
    WeightState,
    marked,
    set_text,
    way_out_of_emptiness,
)

_THIN = 1.1  # the mean inflation of a variance, which 6 rows drawn from 15 in each stratum exceed


@dataclass(frozen=True, repr=False)
class SecondPhase(Step):
    included: str
    strata: tuple[str, ...]

    @classmethod
    def of(cls, included: str, strata: object = None) -> "SecondPhase":
        names = as_names("strata", strata)
        if require_name("second_phase", included) in names:
            raise ReplicateError(f"{included!r} says who is included, so it cannot also form the strata. Take it out.")
        return cls(included, names)

    def __repr__(self) -> str:
        strata = f", strata={' x '.join(self.strata)}" if self.strata else ""
        return f"second_phase({self.included}{strata})"

    @property
    def _columns(self) -> tuple[str, ...]:
        return (*self.strata, self.included)

    def _renamed(self, names: Mapping[str, str]) -> Step:
        return self.of(names[self.included], [names[name] for name in self.strata])

    def _stored(self) -> dict[str, Any]:
        return {"step": "second_phase", "included": self.included, "strata": list(self.strata)}

    def count(self, state: WeightState) -> int:
        """How many rows are included."""
        cells = state.cells([self.included])
        unchecked = np.zeros(len(cells.values), dtype=bool)
        return int(cells.rows()[marked(cells, self.included, unchecked, "")].sum())

    def _solve(self, state: WeightState) -> Solution:
        cells, weight = state.cells(self._columns), state.weight
        per_row = 1 / apply("choose", apply("equal", weight, 0), 1, weight)
        (counts,) = cells.totals(per_row.inside(apply("abs", weight) > 0))
        used = counts[0] > 0.5
        included = marked(cells, self.included, used, "a row of the second phase")
        if missing := [name for name in self.strata if cells.values[name].filter(used).has_nulls()]:
            raise ReplicateError(f"{self!r} needs {listing(missing)} in every row of the first phase. Fill it in.")
        strata = Classes.among(cells.values, self.strata, state.labels, used)
        first, second = strata.totals(counts), strata.totals(counts * included)
        rows, drawn = np.round(first[0]), np.round(second[0])
        if (few := drawn < np.minimum(rows, 2)).any():
            raise ReplicateError(
                f"In {self!r}, the stratum of {strata.texts[few.argmax()]} has fewer than 2 rows in the second phase, "
                "so its variance cannot be estimated. Merge it with another."
            )
        if (empty := (second <= 0) & (first != 0)).any():
            place, level = np.argwhere(empty)[0]
            raise ReplicateError(
                f"In {self!r}, the stratum of {strata.texts[level]} has no row of the second phase in "
                f"{set_text(place)}. {way_out_of_emptiness(place)}"
            )
        table = strata.spread(np.where(first != 0, first / second, 1)) * included
        # The residuals are about their stratum's mean. This makes the variance unbiased for a simple first phase.
        inflation = np.sqrt(np.where(drawn < rows, (rows - 1) * drawn / (rows * (drawn - 1)), 1))
        scale = np.where(drawn < rows, (1 - drawn / rows) * drawn / (drawn - 1), 0)
        numbers = (strata.of_cell + 1.0) * (included & used)
        is_thin = bool(np.average(inflation**2, weights=rows**2 / drawn) > _THIN)
        assert cells.level is not None
        return Solution(
            lambda parameter, _: parameter(cells.level, table),
            [Constraint(" x ".join(self.strata) or "all rows", strata.level, per_row, strata.texts, None)],
            lambda *_: weight,
            inflation=Lookup(cells.level, Packed.of(strata.spread(inflation[None])[0])),
            subsample=Subsample(Lookup(cells.level, Packed.of(numbers)), rows / drawn, scale, inflation, is_thin),
        )
