"""Measures of association in a two-way table."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from replicate.arrays import Floats, Runs
from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_name
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive, no_result
from replicate.statistics.grid import Grid
from replicate.statistics.levels import ScopeVariables, kind_in, warn_of_text_order
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, both
from replicate.totals.terms import HasValue, OfColumn
from replicate.variances import intervals
from replicate.variances.method import Quantity

_ONE_LEVEL = "undefined: a column takes fewer than two levels"


def two_columns(function: str, a: str, b: str) -> tuple[str, str]:
    if require_name(function, a) == require_name(function, b):
        raise ReplicateError(f"{function} needs two different columns, and both are {a!r}.")
    return a, b


@dataclass(frozen=True, repr=False)
class Association(Descriptive):
    has_value: ClassVar[type[OfColumn]] = HasValue

    @abstractmethod
    def _measure(self, scope: Scope, grid: Grid, counts: Quantity, df: Floats) -> Outcome: ...

    def compute(self, scope: Scope) -> Task[Outcome]:
        grid = Grid((yield from scope.levels(*self.columns)))
        if min(grid.shape) < 2:
            return replace(no_result(scope, _ONE_LEVEL), formula_terms=None)
        (counts, _), extent = yield from both(scope.table(grid.levels), scope.extent())
        return self._measure(scope, grid, counts, extent.df)


@dataclass(frozen=True, repr=False)
class OddsRatio(Association):
    def method_text(self) -> Sentence:
        return Sentence("Odds ratios have intervals on the log scale.", about_intervals=True)

    def _measure(self, scope: Scope, grid: Grid, counts: Quantity, df: Floats) -> Outcome:
        rows, columns = grid.codes
        cells = np.flatnonzero((rows > 0) & (columns > 0))
        corners = [cells, 0 * cells, cells - columns[cells], columns[cells]]

        def part(values: Floats, corner: int) -> Floats:
            filled: Floats = np.where(values > 0, values, np.nan)[corners[corner]]
            return filled

        def ratios(tables: Floats) -> Floats:
            return part(tables, 0) / part(tables, 2) * (part(tables, 1) / part(tables, 3))

        estimate = ratios(counts.estimate)
        slopes = np.zeros((estimate.shape[1], len(cells), grid.size))
        for corner, sign in enumerate((1, 1, -1, -1)):
            slopes[:, np.arange(len(cells)), corners[corner]] = np.nan_to_num(
                sign * estimate / part(counts.estimate, corner)
            ).T
        value = counts.apply(lambda tables, _: ratios(tables), lambda group: slopes[group], estimate)
        low, high = intervals.wald(np.log(estimate), np.sqrt(value.log().variance), df, scope.level)
        texts = grid.texts(scope.labels)
        note = Note(np.isnan(estimate), "undefined: one of its four cells is empty", explains_null=True)
        return Outcome(
            value, [texts[cell] for cell in cells], [note], (np.exp(low), np.exp(high)), share_interval="log"
        )


def _levels_taken(tables: Floats) -> Floats:
    """Count each table's filled rows and filled columns, and give the smaller. Tables lie along the last axis."""
    return np.asarray(np.minimum(*((tables.sum(axis=axis) > 0).sum(axis=0) for axis in (0, 1))), np.float64)


def _by_group(slopes: Floats) -> Floats:
    """Reshape slopes from rows x columns x groups to groups x one term x cells."""
    return np.nan_to_num(slopes.reshape(1, -1, slopes.shape[2]).transpose(2, 0, 1))


def _contingency(tables: Floats) -> tuple[Floats, Floats]:
    """Pearson's statistic over the table's total, and its slopes. An empty row or column adds nothing."""
    whole = tables.sum(axis=(0, 1))
    shares = tables / whole
    rows, columns = shares.sum(axis=1, keepdims=True), shares.sum(axis=0, keepdims=True)
    excess = np.where(rows * columns == 0, 0, shares / (rows * columns) - 1)
    squares = excess**2
    slopes = 2 * excess - (squares * columns).sum(axis=1, keepdims=True) - (squares * rows).sum(axis=0, keepdims=True)
    return (squares * rows * columns).sum(axis=(0, 1)), slopes / whole


@dataclass(frozen=True, repr=False)
class CramersV(Association):
    def _measure(self, scope: Scope, grid: Grid, counts: Quantity, df: Floats) -> Outcome:
        tables = counts.estimate.reshape(*grid.shape, -1)
        (squared, slopes), most = _contingency(tables), _levels_taken(tables) - 1
        estimate = np.sqrt(squared / most)[None]
        slopes = _by_group(slopes / (2 * most * estimate))

        def cramers_v(cells: Floats, groups: Runs) -> Floats:
            return np.sqrt(_contingency(cells.reshape(*grid.shape, -1))[0] / groups.repeat(most))[None]

        value = counts.apply(cramers_v, lambda group: slopes[group], estimate)
        single, independent = most[None] < 1, estimate < 1e-12
        notes = [
            Note(single, _ONE_LEVEL, explains_null=True),
            Note(independent & ~single, "no standard error: Cramer's V has no slope at 0", explains_null=True),
        ]
        return Outcome(value.without_variance(independent).undefined(single), notes=notes)


def _concordant(tables: Floats) -> Floats:
    """For each cell, the total of those that are lower in both columns or higher in both."""

    def lower(tables: Floats) -> Floats:
        return np.pad(tables.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0), (0, 0)))[:-1, :-1]

    return lower(tables) + lower(tables[::-1, ::-1])[::-1, ::-1]


def _gamma(tables: Floats) -> tuple[Floats, Floats]:
    """Goodman and Kruskal's gamma of each table, and its slopes in the cells."""
    alike, unlike = _concordant(tables), _concordant(tables[::-1])[::-1]
    same, opposite = ((tables * each).sum(axis=(0, 1)) for each in (alike, unlike))
    untied = same + opposite
    return ((same - opposite) / untied)[None], 4 * (opposite * alike - same * unlike) / untied**2


@dataclass(frozen=True, repr=False)
class Gamma(Association):
    def _measure(self, scope: Scope, grid: Grid, counts: Quantity, df: Floats) -> Outcome:
        for level in grid.levels:
            warn_of_text_order(level, kind_in(ScopeVariables(scope), level.name), "gamma")
        tables = counts.estimate.reshape(*grid.shape, -1)
        (estimate, slopes), single = _gamma(tables), _levels_taken(tables)[None] < 2
        slopes = _by_group(slopes)
        value = counts.apply(
            lambda cells, _: _gamma(cells.reshape(*grid.shape, -1))[0], lambda group: slopes[group], estimate
        )
        extreme = np.abs(estimate) == 1
        notes = [
            Note(single, _ONE_LEVEL, explains_null=True),
            Note(extreme, "no standard error: all the untied pairs are ordered the same way", explains_null=True),
        ]
        return Outcome(value.without_variance(extreme).undefined(single), notes=notes)


@entry_point
def odds_ratio(a: str, b: str) -> Statistic:
    """The odds ratio of each pair of levels against the first levels of two columns, with an interval on the log scale.

    Args:
        a: One categorical column.
        b: The other.

    Returns:
        A statistic with one term for each pair of levels but the first.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.odds_ratio("tenure", "insured")).to_polars()["term"].to_list()
    ['tenure = own, insured = 1', 'tenure = rent, insured = 1']
    """
    return OddsRatio("odds_ratio", two_columns("odds_ratio", a, b))


@entry_point
def cramers_v(a: str, b: str) -> Statistic:
    """Cramer's V of two categorical columns, from 0 (independent) to 1. To test for 0, use `independence`.

    Args:
        a: One categorical column.
        b: The other.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> 0 < survey.estimate(rp.cramers_v("tenure", "insured")).to_polars()["estimate"].item() < 1
    True
    """
    return CramersV("cramers_v", two_columns("cramers_v", a, b))


@entry_point
def gamma(a: str, b: str) -> Statistic:
    """Goodman and Kruskal's gamma of two ordered columns, from -1 to 1. Their levels are taken in sort order.

    Args:
        a: One ordered column.
        b: The other.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> -1 < survey.estimate(rp.gamma("persons", "insured")).to_polars()["estimate"].item() < 1
    True
    """
    return Gamma("gamma", two_columns("gamma", a, b))
