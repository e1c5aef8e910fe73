"""The statistics behind a weighted histogram and a box plot. Their results plot as those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.descriptive import no_result
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.proportion import Proportion
from replicate.statistics.quantile import Quantile
from replicate.statistics.scope import Scope
from replicate.totals.requests import Extremes, Task, ask, both
from replicate.totals.terms import ONE, ZERO, HasNumber, Number, OfColumn, PerGroup, Term, TypedNumber


def _round_edges(low: float, high: float, bins: int) -> list[float]:
    """About as many bins as were asked for, with a width of 1, 2 or 5 times a power of 10."""
    rough = (high - low) / bins or 1.0
    power = math.floor(math.log10(rough))
    digit = min((1, 2, 5, 10), key=lambda each: abs(math.log(each * 10.0**power / rough)))
    width = digit * 10.0**power
    # The greatest value gets a bin of its own if it lies on an edge, or whole numbers would share the last one.
    steps = range(math.floor(low / width + 1e-9), math.floor(high / width + 1e-9) + 2)
    return [float(f"{step * digit}e{power}") for step in steps]


@dataclass(frozen=True, repr=False)
class Histogram(Proportion):
    bins: int | tuple[float, ...]

    has_value: ClassVar[type[OfColumn]] = HasNumber
    is_average: ClassVar[bool] = False

    def _edges(self, scope: Scope, value: Term) -> Task[Sequence[float]]:
        if not isinstance(self.bins, int):
            return self.bins
        ends = tuple(PerGroup.of(np.full(len(scope.method.groups), each)) for each in (0, 1))
        found: Floats = yield from ask(Extremes(scope.level_domain or scope.domain, value, ends))
        if np.isinf(found).any():
            raise ReplicateError(f"{self.columns[0]!r} has infinite values. Give the edges as bins=[...].")
        return () if np.isnan(found).all() else _round_edges(np.nanmin(found), np.nanmax(found), self.bins)

    def compute(self, scope: Scope) -> Task[Outcome]:
        name = self.columns[0]
        is_narrow = ScopeVariables(scope).source.empty([name]).dtypes[0] == pl.Float32
        value = TypedNumber(name) if is_narrow else Number(name)
        if not (edges := (yield from self._edges(scope, value))):
            return replace(no_result(scope, "no rows"), formula_terms=None)
        below = [*(value < edge for edge in edges[:-1]), value <= edges[-1]]
        if isinstance(self.bins, int):  # Rounding must lose no row at either end.
            below[0], below[-1] = ZERO, ONE
        inside = [upper - lower for lower, upper in pairwise(below)]
        totals, extent = yield from both(scope.totals(*inside, 1 - (below[-1] - below[0]), ONE), scope.extent())
        shares = totals / totals[len(totals) - 1]
        notes = [Note(shares.estimate[-2] > 0, "some rows lie outside the bins, so the shares add up to less than 1")]
        terms = [f"[{level_text(low)}, {level_text(high)})" for low, high in pairwise(edges)]
        terms[-1] = f"{terms[-1][:-1]}]"
        outcome = Outcome(shares.head(len(inside)), terms, notes, shape="histogram", bins=list(pairwise(edges)))
        return self.with_interval(outcome, extent, scope.level)


@dataclass(frozen=True, repr=False)
class BoxPlot(Quantile):
    def __repr__(self) -> str:
        return f"box_plot({self.columns[0]})"

    def compute(self, scope: Scope) -> Task[Outcome]:
        return replace((yield from super().compute(scope)), shape="box")


def _bins(given: object) -> int | tuple[float, ...]:
    if isinstance(given, int | np.integer) and is_number(given) and 1 <= given <= limits.BANDS:
        return int(given)
    is_list = isinstance(given, list | tuple | range) or (isinstance(given, np.ndarray) and given.ndim == 1)
    edges: list[Any] = list(given[: limits.BANDS + 2]) if is_list else []  # type: ignore[index]
    is_sound = all(is_number(each) and math.isfinite(each) for each in edges) and 1 < len(edges) <= limits.BANDS + 1
    if not is_sound or any(low >= high for low, high in pairwise(edges)):
        raise ReplicateError(f"bins takes a number of bins up to {limits.BANDS}, or their rising edges, not {given!r}.")
    return tuple(map(float, edges))


@entry_point
def histogram(x: Columns, bins: int | Sequence[float] = 20) -> Statistic:
    """The share of the population in each bin of a column. The result's `plot` draws the weighted histogram.

    Args:
        x: The numeric column, or a list of such columns.
        bins: About how many bins to make, with round edges that all the groups share; or the edges themselves. A bin
            holds its lower edge, and the last one holds both.

    Returns:
        A statistic with one term for each bin.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.histogram("persons", [1, 3, 10])).to_polars()["term"].to_list()
    ['[1, 3)', '[3, 10]']
    """
    chosen = _bins(bins)
    return for_each("histogram", x, lambda name: Histogram("histogram", (name,), "logit", chosen))


@entry_point
def box_plot(x: Columns) -> Statistic:
    """The quantiles of a weighted box plot, which the result's `plot` draws.

    The box spans the quartiles, and the whiskers reach the 5th and the 95th percentile. No single row is shown.

    Args:
        x: The numeric column, or a list of such columns.

    Returns:
        A statistic with a term for each of those five probabilities.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.box_plot("income")).to_polars()["term"].to_list()
    ['0.05', '0.25', '0.5', '0.75', '0.95']
    """
    return for_each("box_plot", x, lambda name: BoxPlot("quantile", (name,), (0.05, 0.25, 0.5, 0.75, 0.95), "woodruff"))
