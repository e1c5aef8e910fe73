"""The cumulative distribution function."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate import limits
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.outcome import Outcome
from replicate.statistics.proportion import Proportion
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, both
from replicate.totals.terms import ONE, HasNumber, Number, OfColumn, Term, TypedNumber


def comparable(scope: Scope, name: str) -> Term:
    """A column for comparing with a user's number. A 32-bit float counts as the decimal that was typed."""
    is_narrow = ScopeVariables(scope).source.empty([name]).dtypes[0] == pl.Float32
    return TypedNumber(name) if is_narrow else Number(name)


def as_points(at: object, meaning: str, low: float = -math.inf, high: float = math.inf) -> tuple[float, ...]:
    """Check the argument `at` of a curve."""
    given: list[Any] = [at.item()] if isinstance(at, np.ndarray) and not at.ndim else [at]
    if isinstance(given[0], Iterable) and not isinstance(given[0], bytes):
        given = list(islice(given[0], limits.BANDS + 2))
    limits.require_within(len(given), limits.BANDS + 1, "Points in at, or more", "Give fewer.")
    if not given or not all(is_number(each) and math.isfinite(each) and low <= each <= high for each in given):
        raise ReplicateError(f"at must be {meaning}, or a list of them, not {at!r}.")
    return tuple(map(float, given))


@dataclass(frozen=True, repr=False)
class Cumulative(Proportion):
    at: tuple[float, ...]

    has_value: ClassVar[type[OfColumn]] = HasNumber

    def __repr__(self) -> str:
        return f"cdf({self.columns[0]}, [{', '.join(map(level_text, self.at))}])"

    def compute(self, scope: Scope) -> Task[Outcome]:
        value = comparable(scope, self.columns[0])
        totals, extent = yield from both(scope.totals(*(value <= point for point in self.at), ONE), scope.extent())
        shares = (totals / totals[len(self.at)]).head(len(self.at))
        settings = [((self.columns[0], point),) for point in self.at]
        outcome = Outcome(shares, list(map(level_text, self.at)), settings=settings)
        return self.with_interval(outcome, extent, scope.level)


@entry_point
def cdf(x: Columns, at: float | Sequence[float]) -> Statistic:
    """The share of the population at or below each of some values, with a logit interval.

    Args:
        x: The numeric column, or a list of such columns.
        at: A value, or a list of them. With three or more, the result's `plot` draws the curve.

    Returns:
        A statistic with one term for each value.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.cdf("income", [20_000, 50_000])).to_polars()["term"].to_list()
    ['20000', '50000']
    """
    points = as_points(at, "a finite number")
    return for_each("cdf", x, lambda name: Cumulative("cdf", (name,), "logit", points))
