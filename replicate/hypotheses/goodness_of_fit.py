"""Given proportions for one column's levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Floats
from replicate.columns.levels import Labels, as_named, level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, listing, require_name
from replicate.hypotheses.base import Claim, Departure, Hypothesis, against_first, chi_square
from replicate.hypotheses.chi_square import ChiSquare, Claims, options
from replicate.models.tables import combined
from replicate.options import ChiSquareKind
from replicate.statistics.grid import Grid
from replicate.statistics.levels import Variables
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, at_once
from replicate.totals.terms import Level
from replicate.variances.method import Quantity


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(ChiSquare):
    _shares: tuple[tuple[str, float], ...]  # each level as text

    def __repr__(self) -> str:
        return f"goodness_of_fit({self._columns[0]})"

    @property
    def _statement(self) -> str:
        return f"{self._columns[0]} has the given proportions"

    def _arranged(self, level: Level, labels: Labels) -> Floats:
        """The shares of the data's levels, and then of those that it lacks."""
        shares = dict(self._shares)
        texts = [text or "" for text in as_named(level.levels.table.to_series(), labels.get(level.name), shares)]
        if lacking := [text for text in texts if not shares.get(text)]:
            raise ReplicateError(
                f"{level.name!r} takes the level {listing(lacking)}, to which the proportions give nothing. They are "
                f"for {listing(list(shares))}. Add it, or leave those rows out with where=."
            )
        own = [shares.pop(text) for text in texts]
        return np.array([*own, *filter(None, shares.values())])

    def _counts(self, scope: Scope, levels: Sequence[Level]) -> Task[Quantity]:
        counts, size = (yield from scope.table(levels))[0], len(self._arranged(levels[0], scope.labels))
        return combined(counts, np.eye(size, len(counts)))

    def _claims(self, grid: Grid, variables: Variables) -> Task[Claims]:
        claimed = self._arranged(grid.levels[0], variables.labels)

        def statistic(tables: Floats) -> Floats:
            return chi_square(self._statistic, tables, claimed[:, None] * tables.sum(axis=0))

        def claim(table: Floats) -> Claim:
            shares, filled = table / table.sum(), table > 0
            contrasts = np.zeros((len(table), filled.sum() - 1))
            contrasts[filled] = against_first(int(filled.sum()))
            jacobian = (np.eye(len(table)) - shares[:, None])[1:] / table.sum()
            slopes = (np.eye(len(table)) - claimed[:, None]) / np.sqrt(claimed)[:, None]
            departure = Departure((shares - claimed) / np.sqrt(claimed), slopes, claimed)
            return Claim(np.arange(len(table)), statistic, contrasts, (shares - claimed)[1:], jacobian, departure)

        return at_once(claim)


@entry_point
def goodness_of_fit(
    x: str,
    proportions: Mapping[Any, float],
    statistic: ChiSquareKind = "pearson",
    *,
    shrink: float = 0.05,
    mirror: bool = True,
) -> Hypothesis:
    """The hypothesis that a column's levels have given proportions.

    Args:
        x: The categorical column.
        proportions: A dict from each level to its share. The shares sum to 1.
        statistic: "pearson" or "likelihood_ratio".
        shrink: The factor on each replicate's deviation in Fay's test; see `independence`.
        mirror: Whether Fay's test uses each deviation with both signs.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.goodness_of_fit("tenure", {"own": 0.6, "rent": 0.35, "other": 0.05})).to_polars()["df"][0]
    2.0
    """
    values = list(proportions.values()) if isinstance(proportions, Mapping) else []
    if not all(is_number(value) and value >= 0 for value in values) or sum(map(bool, values)) < 2:
        raise ReplicateError(f"proportions is a dict from two or more levels to their shares, not {proportions!r}.")
    if not math.isclose(sum(values), 1, abs_tol=1e-6):
        raise ReplicateError(f"The proportions sum to {sum(values):.10g}, not to 1. Divide each by that sum.")
    shares = tuple((level_text(level), share / sum(values)) for level, share in proportions.items())
    if len(dict(shares)) < len(shares):
        raise ReplicateError(f"The proportions name a level twice: {proportions!r}. Name each level once.")
    return GoodnessOfFit((require_name("goodness_of_fit", x),), *options(statistic, shrink, mirror), shares)
