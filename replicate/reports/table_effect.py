"""A table's shares and their covariance before and after weighting, with Freeman and Koch's Q (their 25 and 26)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats
from replicate.columns.keys import Keys
from replicate.design.declaration import Adjustment
from replicate.design.units import LACKING_IDENTITY, RowPsus
from replicate.errors import NotPushed, ReplicateError
from replicate.statistics.notes import replicates_left_out
from replicate.statistics.outcome import numbers
from replicate.survey.call import Call
from replicate.survey.samples import Passes, Sample
from replicate.survey.setup import Setup
from replicate.survey.weight_states import SampleState, full_totals
from replicate.totals.engine import Schemes
from replicate.totals.requests import Levels, ask, both, together
from replicate.totals.terms import ONE, HasValue, Level
from replicate.variances.linearization import without_rounding

Covariances = Mapping[tuple[str, bool], Floats | str]
_WEIGHTS = {False: "before", True: "after"}
_VARIATION = {"variance": pl.String, "weights": pl.String, "q": pl.Float64, "df": pl.Int64, "note": pl.String}


class Variation(NamedTuple):
    q: float | None = None
    df: int | None = None
    note: str | None = None


def _free_cells(covariance: Floats) -> list[int]:
    """The first cells that are not fixed by the cells before them, the controls and the shares' sum of 1."""
    left, free = covariance.copy(), []
    for cell in range(len(covariance)):
        if left[cell, cell] > 1e-8 * covariance[cell, cell]:
            free.append(cell)
            left[cell:, cell:] -= np.outer(left[cell:, cell], left[cell, cell:] / left[cell, cell])
    return free


def variation(shares: Floats, covariance: Floats, design_df: float) -> Variation:
    """The residual sum of squares when one constant is fitted to the free cells by weighted least squares."""
    if not np.isfinite(covariance).all():
        return Variation(note="no Q: the covariance is undefined")
    free = _free_cells(covariance)
    # Too few degrees of freedom make cells look fixed that are not.
    if len(free) > design_df or design_df == len(free) < np.count_nonzero(shares) - 1:
        return Variation(note=f"no Q: the table has too many cells for {design_df:g} degrees of freedom")
    if len(free) < 2:
        return Variation(note="no Q: fewer than two cells are free to vary")
    root = np.linalg.cholesky(covariance[np.ix_(free, free)])
    values, ones = np.linalg.solve(root, np.column_stack([shares[free], np.ones(len(free))])).T
    residuals = values - ones * (ones @ values) / (ones @ ones)
    return Variation(float(residuals @ residuals), len(free) - 1)


@dataclass(frozen=True)
class _Spread:
    covariance: Floats | str  # or why there is none
    variation: Variation

    @classmethod
    def unknown(cls, reason: str) -> "_Spread":
        return cls(reason, Variation(note=reason))


class TableEffect:
    """The call's `by` names the table's columns. A row in which one is missing is not in the table."""

    def __init__(self, setup: Setup, call: Call, first: SampleState, final: SampleState) -> None:
        self._setup, self._call, self._domain = setup, call, ONE
        for name in call.by:
            self._domain &= HasValue(name)
        asked = together([ask(Levels(self._domain, name)) for name in call.by])
        self._levels = tuple(map(Level, call.by, replace(first, base=None).passes().run_one(asked)))
        self._shape = [len(level.levels) for level in self._levels]
        limits.require_within(math.prod(self._shape), limits.TABLE_CELLS, "Cells in the table", "Merge levels.")
        self._shares = {False: self._shares_in(first), True: self._shares_in(final)}
        self.schemes: Schemes = []  # those that gave a covariance after the steps
        self._spreads = {
            (variance, adjusted): self._spread(variance == "replication", adjusted)
            for variance in ("linearization", "replication")
            for adjusted in _WEIGHTS
        }

    def _shares_in(self, state: SampleState) -> Floats:
        totals = full_totals(state, [(self._domain, self._levels)])[0] if all(self._shape) else np.zeros(0)
        if not totals.sum() > 0:
            raise ReplicateError("No row with weight has a value in every column of the table. Choose other columns.")
        shares: Floats = totals / totals.sum()
        return shares

    def _without_steps(self) -> Setup:
        declaration = self._setup.declaration
        supplied = None if declaration.adjustment.done else declaration.supplied
        declaration = replace(declaration.unwound(), adjustment=Adjustment(), supplied=supplied)
        return replace(self._setup, declaration=declaration)

    def _spread(self, replicated: bool, adjusted: bool) -> _Spread:
        setup, has_own = self._setup if adjusted else self._without_steps(), self._setup.replicates is not None
        if not replicated and setup.declaration.design is None:
            return _Spread.unknown("the survey has no design")
        if replicated and has_own and setup.replicates is None:
            return _Spread.unknown("the replicates from before the written steps are not known")

        def chosen(sample: Sample, _: bool) -> Schemes:
            return self._setup.schemes_for_tests(sample, self._call)[-1:] if replicated else [None]

        try:
            ((sample, schemes),) = setup.prepared(self._call, chosen)
        except ReplicateError as error:
            if has_own or not replicated or isinstance(error, NotPushed):
                raise
            return _Spread.unknown(f"a jackknife cannot be adjusted. {error}".rstrip("."))
        if replicated and schemes[0] is None:
            has_row_psus = isinstance(sample.units, RowPsus)
            return _Spread.unknown(LACKING_IDENTITY if has_row_psus else "every stratum is taken whole")
        self.schemes = [*self.schemes, *schemes] if adjusted else self.schemes
        passes = Passes(sample, schemes, setup.declaration, (), None)
        return passes.totaller.retrying(lambda: self._measured(passes))

    def _measured(self, passes: Passes) -> _Spread:
        scope = passes.scopes()[0].within(self._domain)
        (counts, whole), extent = passes.run_one(both(scope.table(self._levels), scope.extent()))
        with np.errstate(all="ignore"):
            shares = without_rounding(counts / whole)
            covariance = next(scope.method.covariances(shares.deviations))
        found = variation(shares.estimate[:, 0], covariance, float(extent.df[0]))
        left_out = int(scope.method.left_out(shares.deviations).max())
        notes = [found.note, replicates_left_out(left_out) if left_out else None, *scope.method.notes]
        return _Spread(covariance, found._replace(note="; ".join(filter(None, notes)) or None))

    @property
    def covariances(self) -> Covariances:
        return {key: spread.covariance for key, spread in self._spreads.items()}

    def cells(self) -> pl.DataFrame:
        columns = [numbers(_WEIGHTS[adjusted], shares) for adjusted, shares in self._shares.items()]
        for (variance, adjusted), matrix in self.covariances.items():
            errors = np.full(len(columns[0]), np.nan) if isinstance(matrix, str) else np.sqrt(np.diag(matrix))
            columns.append(numbers(f"{variance}_{_WEIGHTS[adjusted]}", errors))
        codes = np.indices(self._shape).reshape(len(self._shape), -1)
        values = [level.levels.table.to_series().gather(own) for level, own in zip(self._levels, codes, strict=True)]
        labels, taken = (
            self._call.group_columns(Keys(pl.DataFrame({str(place): each for place, each in enumerate(values)}))),
            {c.name for c in columns},
        )
        return pl.DataFrame(
            [*(each.alias(f"{each.name}_by") if each.name in taken else each for each in labels), *columns]
        )

    def variation(self) -> pl.DataFrame:
        rows = [(variance, _WEIGHTS[adjusted], *each.variation) for (variance, adjusted), each in self._spreads.items()]
        return pl.DataFrame(rows, _VARIATION, orient="row")


# By variance method and by whether the weights are the adjusted ones: the matrix, or why there is none.
