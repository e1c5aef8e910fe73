"""Quantiles, with Woodruff's interval or re-estimated in each replicate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, get_args

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats
from replicate.columns.kinds import as_typed
from replicate.columns.levels import level_text
from replicate.design.supplied import JACKKNIVES
from replicate.display.dates import Calendar
from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, require_choice, require_name, warn
from replicate.options import QuantileInterval, QuantileRule
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.quantile_rules import interpolated
from replicate.statistics.scope import Scope
from replicate.totals.requests import Draws, Quantiles, ReplicateQuantiles, Task, Totals, ask
from replicate.totals.terms import ONE, Days, Number, PerGroup, Term, has_days
from replicate.variances.intervals import critical_value
from replicate.variances.method import Quantity


def _as_typed(outcome: Outcome) -> Outcome:
    """Show a quantile of 32-bit floats as the decimal that was typed, since it is one of the column's values."""

    def typed(values: Floats) -> Floats:
        return as_typed(pl.Series(values.ravel(), dtype=pl.Float32)).to_numpy().reshape(values.shape).copy()

    bounds = outcome.bounds and (typed(outcome.bounds[0]), typed(outcome.bounds[1]))
    return replace(outcome, value=replace(outcome.value, estimate=typed(outcome.value.estimate)), bounds=bounds)


def _calendar(dtype: pl.DataType) -> Calendar | None:
    if isinstance(dtype, pl.Datetime):
        return "datetime" if dtype.time_zone is None else "utc"
    return "date" if dtype == pl.Date else None


@dataclass(frozen=True, repr=False)
class Quantile(Descriptive):
    probabilities: tuple[float, ...]
    interval: str
    rule: str = "math"

    def _labels(self) -> tuple[str, str | None]:
        return self.name if self.rule == "math" else f"{self.name} ({self.rule})", self.columns[0]

    def __repr__(self) -> str:
        shown = self.probabilities[0] if len(self.probabilities) == 1 else list(self.probabilities)
        return f"quantile({self.columns[0]}, {shown}{self._rule_text})"

    @property
    def _rule_text(self) -> str:
        return "" if self.rule == "math" else f", rule={self.rule}"

    def why_not_linearized(self) -> str | None:
        return "interval='replicate' needs replicates (Woodruff's does not)" if self.interval == "replicate" else None

    def method_text(self) -> Sentence:
        if self.interval == "woodruff":
            return Sentence("Standard errors of quantiles are Woodruff's.")
        return Sentence("Quantiles are re-estimated in each replicate.")

    def _dtype(self, scope: Scope) -> pl.DataType:
        return pl.Float64() if scope.columns is None else scope.columns.source.empty(self.columns[:1]).dtypes[0]

    def _invert(self, scope: Scope, value: Term, shares: Floats) -> Task[Floats]:
        if self.rule != "math":
            return interpolated(scope.domain, value, shares, self.rule)
        return ask(Quantiles(scope.domain, value, tuple(map(PerGroup.of, shares))))

    def first_totals(self, domain: Term) -> list[Totals]:
        return []

    def compute(self, scope: Scope) -> Task[Outcome]:
        name, dtype = self.columns[0], self._dtype(scope)
        value = Days(name) if has_days(dtype) else Number(name)
        shares = np.outer(self.probabilities, np.ones(len(scope.method.groups)))
        estimate = yield from self._invert(scope, value, shares)
        draws = scope.method.draws if self.interval == "replicate" else None
        if draws is None:
            outcome = yield from self._woodruff(scope, value, estimate)
        else:
            outcome = yield from self._replicated(scope, value, estimate, draws)
        or_infinite = "" if self.rule == "math" else ", or a value is infinite"
        notes = [
            *outcome.notes,
            Note(np.isnan(estimate), "undefined: all the weights are 0" + or_infinite, explains_null=True),
            Note(
                outcome.value.variance == 0,
                "the standard error is 0 because values are tied at the quantile",
                kind=NoteKind.ZERO_SE,
            ),
            Note(np.array(draws is None and self.interval == "replicate"), "Woodruff interval", kind=NoteKind.INTERVAL),
        ]
        outcome = _as_typed(outcome) if dtype == pl.Float32 else outcome
        calendar = _calendar(dtype)
        if has_days(dtype):
            unit = "days" if calendar is None else "days since 1970-01-01"
            notes.append(Note(np.array(True), f"{name} is counted in {unit}"))
        return replace(outcome, terms=[level_text(p) for p in self.probabilities], notes=notes, calendar=calendar)

    def _woodruff(self, scope: Scope, value: Term, estimate: Floats) -> Task[Outcome]:
        totals = yield from scope.totals(*(value <= PerGroup.of(row) for row in estimate), ONE)
        shares = (totals / totals[len(estimate)]).head(len(estimate))
        margin = critical_value((yield from scope.extent()).df, scope.level) * np.sqrt(shares.variance)
        ends = np.concatenate([shares.estimate - margin, shares.estimate + margin])
        low, high = np.split((yield from self._invert(scope, value, ends)), 2)
        # The quantile moves against the share, at the slope that gives it Woodruff's standard error. So it has
        # covariances, and takes part in arithmetic, like any other statistic.
        slope = np.where(high == low, 0, (high - low) / (2 * margin))
        slope[shares.estimate == 1] = np.nan  # with no row beyond the quantile, the share cannot vary
        unbounded = np.isfinite(estimate) & np.isnan(slope)
        notes = [
            Note(unbounded & np.isfinite(margin), "no standard error: too few rows beyond the quantile", True),
            Note(unbounded & np.isnan(margin), "no standard error: there are no degrees of freedom", True),
        ]
        # Where the share's interval passes 0 or 1 on one side only, its other end still bounds the quantile.
        one_sided = unbounded & (np.isnan(low) != np.isnan(high))
        quantiles = replace(shares * -slope, estimate=estimate)
        return Outcome(quantiles, notes=notes, bounds=(low, high), one_sided=one_sided, basis=shares)

    def _replicated(self, scope: Scope, value: Term, estimate: Floats, draws: Draws) -> Task[Outcome]:
        notes = []
        if draws.replicates.method in JACKKNIVES:
            warn(
                "A jackknife's standard error of a re-estimated quantile is inconsistent. "
                "Use interval='woodruff', or BRR or bootstrap replicates."
            )
            notes.append(Note(np.array(True), "a jackknife is inconsistent for re-estimated quantiles"))
        values = yield from ask(ReplicateQuantiles(scope.domain, value, self.probabilities, draws))
        outcome = Outcome(Quantity(scope.method, estimate, values - draws.groups.repeat(estimate), None), notes=notes)
        if not scope.deff:
            return outcome
        # Ties can hold a quantile still in every replicate. Its share tells that from rows that lie in one PSU.
        smooth = yield from self._woodruff(scope, value, estimate)
        return replace(outcome, value=replace(outcome.value, influence=smooth.value.influence), basis=smooth.basis)


@dataclass(frozen=True, repr=False)
class Median(Quantile):
    def __repr__(self) -> str:
        return f"median({self.columns[0]}{self._rule_text})"


def _quantile(
    kind: type[Quantile], name: str, x: str, p: float | Sequence[float], interval: str, rule: str
) -> Statistic:
    require_choice("rule", rule, get_args(QuantileRule))
    if rule != "math" and interval == "replicate":
        raise ReplicateError(f"rule={rule!r} has Woodruff's interval, under any variance method. Leave out interval=.")
    require_choice("interval", interval, get_args(QuantileInterval))
    given: list[Any] = [p.item()] if isinstance(p, np.ndarray) and not p.ndim else [p]
    if isinstance(given[0], Iterable):
        given = list(islice(given[0], limits.PROBABILITIES + 1))
    limits.require_within(len(given), limits.PROBABILITIES, "Probabilities in p, or more", "Give fewer.")
    if not given or not all(is_number(each) and 0 <= each <= 1 for each in given):
        raise ReplicateError(f"p must be a probability from 0 to 1, or a list of them, not {p!r}.")
    return kind(name, (require_name(name, x),), tuple(map(float, given)), interval, rule)


@entry_point
def quantile(
    x: Columns, p: float | Sequence[float], interval: QuantileInterval = "woodruff", rule: QuantileRule = "math"
) -> Statistic:
    """For each probability in `p`, the smallest value at which the cumulative weight reaches that share.

    Args:
        x: A column of numbers, dates or durations, or a list of such columns. Durations are counted in days. Dates and
            datetimes are counted in days since 1970-01-01, and `note` spells them out.
        p: A probability, or a list of them.
        interval: "woodruff" maps an interval for the share back to values, under any variance method. "replicate"
            re-estimates the quantile in each replicate, which suits BRR, successive differences and the bootstrap, but
            no jackknife.
        rule: "math" does not interpolate. "school" averages two neighbours where the share falls exactly between
            them. "hf4" to "hf9" interpolate by Hyndman and Fan's rules; "hf7" is numpy's default for equal weights.

    Returns:
        A statistic with one term for each probability.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.quantile("income", [0.25, 0.75])).to_polars()["term"].to_list()
    ['0.25', '0.75']
    """
    return for_each("quantile", x, lambda name: _quantile(Quantile, "quantile", name, p, interval, rule))


@entry_point
def median(x: Columns, interval: QuantileInterval = "woodruff", rule: QuantileRule = "math") -> Statistic:
    """The quantile at one half.

    Args:
        x: A column of numbers, dates or durations, or a list of such columns.
        interval: "woodruff" or "replicate", as for `quantile`.
        rule: How to interpolate, as for `quantile`.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.median("income"), by="tenure").to_polars().height
    3
    """
    return for_each("median", x, lambda name: _quantile(Median, "median", name, 0.5, interval, rule))
