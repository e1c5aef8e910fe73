"""Counts, totals, means, ratios, variances, standard deviations and correlations."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from replicate.entry import entry_point
from replicate.errors import require_name
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, Totals, both
from replicate.totals.terms import ONE, Number, PerGroup, Term
from replicate.variances.method import Quantity


@dataclass(frozen=True, repr=False)
class Total(Descriptive):
    ignores_scale: ClassVar[bool] = False

    @property
    def _value(self) -> Term:
        return Number(self.columns[0]) if self.columns else ONE

    def first_totals(self, domain: Term) -> list[Totals]:
        return [Totals(domain, (self._value,))]

    def compute(self, scope: Scope) -> Task[Outcome]:
        return Outcome((yield from scope.totals(self._value)))


@dataclass(frozen=True, repr=False)
class Ratio(Descriptive):
    """The ratio of two columns' totals. With one column it is a mean."""

    is_average: ClassVar[bool] = True

    def _labels(self) -> tuple[str, str | None]:
        return self.name, " / ".join(self.columns)

    @property
    def _sides(self) -> tuple[Term, Term]:
        return Number(self.columns[0]), Number(self.columns[1]) if self.columns[1:] else ONE

    def first_totals(self, domain: Term) -> list[Totals]:
        return [Totals(domain, self._sides)]

    def compute(self, scope: Scope) -> Task[Outcome]:
        above, below = self._sides
        totals = yield from scope.totals(above, below)
        ratio = totals[0] / totals[1]
        # Where the standard error is this small beside the estimate, rounding in the totals has eaten its digits.
        tiny = (ratio.variance < (1e-5 * ratio.estimate) ** 2)[0] & ((yield from scope.extent()).psus > 1)
        if tiny.any():
            first = np.where(np.isfinite(ratio.estimate), ratio.estimate, 0)
            totals = yield from scope.totals(above - PerGroup.of(first[0]) * below, below)
            ratio = totals[0] / totals[1] + first
        zero = "the denominator's total is 0" if self.columns[1:] else "all the weights are 0"
        return Outcome(ratio, notes=[Note(totals.estimate[1] == 0, f"undefined: {zero}", explains_null=True)])


def _covariances(scope: Scope, columns: tuple[str, ...], pairs: list[tuple[int, int]]) -> Task[list[Quantity]]:
    """Weighted covariances with the divisor N, of values centred first so that no digits cancel."""
    values = [Number(name) for name in columns]
    means = yield from scope.means(*values)
    centered: list[Term] = [value - PerGroup.of(mean) for value, mean in zip(values, means, strict=True)]
    totals = yield from scope.totals(*(centered[i] * centered[j] for i, j in pairs), *centered, ONE)
    moments = totals / totals[len(totals) - 1]
    results = []
    for place, (i, j) in enumerate(pairs):
        result = moments[place] - moments[len(pairs) + i] * moments[len(pairs) + j]
        # A constant differs from its rounded mean by one tiny amount in every row. Its variance is 0.
        constant = np.abs(result.estimate) <= 1e-12 * np.abs(moments[place].estimate)
        results.append(result * np.where(constant, 0.0, 1.0) if i == j and constant.any() else result)
    return results


@dataclass(frozen=True, repr=False)
class _Centred(Descriptive):
    def first_totals(self, domain: Term) -> list[Totals]:
        return [Totals(domain, (*map(Number, self.columns), ONE), for_variance=False)]


@dataclass(frozen=True, repr=False)
class Variance(_Centred):
    def compute(self, scope: Scope) -> Task[Outcome]:
        (spread,), extent = yield from both(_covariances(scope, self.columns, [(0, 0)]), scope.extent())
        return Outcome(spread * (extent.size / (extent.size - 1))[None])


@dataclass(frozen=True, repr=False)
class StandardDeviation(Variance):
    def compute(self, scope: Scope) -> Task[Outcome]:
        spread = (yield from super().compute(scope)).value
        # A root has no slope at 0, where a constant column keeps its variance's standard error of 0.
        constant = (spread.estimate == 0).astype(np.float64)
        return Outcome((spread + constant) ** 0.5 - constant)


@dataclass(frozen=True, repr=False)
class Correlation(_Centred):
    def compute(self, scope: Scope) -> Task[Outcome]:
        joint, first, second = yield from _covariances(scope, self.columns, [(0, 1), (0, 0), (1, 1)])
        constant = (first.estimate == 0) | (second.estimate == 0)
        value = joint / (first**0.5 * second**0.5)
        value = replace(value, estimate=np.clip(value.estimate, -1, 1))  # rounding alone can pass the bounds
        return Outcome(value.undefined(constant), notes=[Note(constant, "undefined: a variable is constant", True)])


@entry_point
def count() -> Statistic:
    """The size of the population: the sum of the weights.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.count(), by="region").to_polars().height
    4
    """
    return Total("count", ())


@entry_point
def total(x: Columns) -> Statistic:
    """The population total of a column.

    Args:
        x: The numeric column, or a list of such columns.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> rp.total("income") / rp.count()
    total(income) / count()
    """
    return for_each("total", x, lambda name: Total("total", (name,)))


@entry_point
def mean(x: Columns) -> Statistic:
    """The population mean of a column.

    Args:
        x: The numeric column, or a list of such columns. True and false count as 1 and 0.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.mean("income"), where="persons > 1").to_polars().height
    1
    """
    return for_each("mean", x, lambda name: Ratio("mean", (name,)))


@entry_point
def ratio(y: Columns, x: str) -> Statistic:
    """The total of `y` over the total of `x`, on the rows that have both.

    Args:
        y: The numerator's column, or a list of such columns.
        x: The denominator's column.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.ratio("income", "persons")).to_polars()["variable"].to_list()
    ['income / persons']
    """
    return for_each("ratio", y, lambda name: Ratio("ratio", (name, require_name("ratio", x))))


@entry_point
def variance(x: Columns) -> Statistic:
    """The variance of a column in the population, with the factor n / (n - 1).

    Args:
        x: The numeric column, or a list of such columns.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> (rp.variance("income") / rp.mean("income") ** 2).alias("relvariance")
    relvariance
    """
    return for_each("variance", x, lambda name: Variance("variance", (name,)))


@entry_point
def sd(x: Columns) -> Statistic:
    """The standard deviation of a column in the population: the root of its `variance`.

    Args:
        x: The numeric column, or a list of such columns.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.sd(["income", "persons"])).to_polars()["variable"].to_list()
    ['income', 'persons']
    """
    return for_each("sd", x, lambda name: StandardDeviation("sd", (name,)))


@entry_point
def correlation(x: str, y: str) -> Statistic:
    """Pearson's correlation of two columns, on the rows that have both.

    Args:
        x: One numeric column.
        y: The other.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.correlation("income", "persons")).to_polars()["variable"].to_list()
    ['income, persons']
    """
    return Correlation("correlation", (require_name("correlation", x), require_name("correlation", y)))
