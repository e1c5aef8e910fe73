"""The poverty measures of Foster, Greer and Thorbecke, at a fixed line or at a share of the median."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from replicate.arrays import Floats
from replicate.columns.levels import level_text
from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import NotPushed, ReplicateError, is_number
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.cumulative import comparable
from replicate.statistics.cuts import (
    are_heaped,
    heaping_note,
    per_group,
    recutting_draws,
    totals_at_cuts,
    with_replicates,
)
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.inequality import negatives_note
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.proportion import Proportion
from replicate.statistics.scope import Scope
from replicate.totals.requests import Quantiles, ReplicateQuantiles, Task, ask, both
from replicate.totals.terms import ONE, HasNumber, PerGroup, Predictor, Term, apply, as_term
from replicate.variances.degrees import Extent
from replicate.variances.method import Quantity
from replicate.variances.row_psus import RowLinearization
from replicate.variances.widened import beside

_MEASURES = {0.0: "rate", 1.0: "gap", 2.0: "severity"}
_RATE = Proportion("poverty", (), "logit")


def _shortfall(value: Term, line: Term, power: float) -> Term:
    if power == 0:
        return value <= line
    gap = (1 - value / line).between(0, np.inf)
    return gap if power == 1 else gap * gap if power == 2 else apply("power", gap, power)


def _density(scope: Scope, value: Term, at: float, spread: float) -> Task[Floats]:
    """Epanechnikov's estimate at a positive value. The window stops at 0, where incomes are often heaped."""
    width = np.minimum(spread * np.maximum((yield from scope.extent()).size, 1) ** -0.2, at)
    width = np.where(width > 0, width, np.nan)
    distance = ((value - per_group(np.full(len(width), at))) / per_group(width)).between(-1, 1)
    (mean,) = yield from scope.means(1 - distance * distance)
    density: Floats = 0.75 * mean / width
    return density


@dataclass(frozen=True)
class _Median:
    """The median of all the groups together."""

    estimate: float
    replicates: Floats | None = None  # if it is found again in each
    smooth: Quantity | None = None  # as it moves with the share below it
    spread: float = np.nan  # the interquartile range
    is_heaped: bool = False


def _median(scope: Scope, value: Term, *, with_smooth: bool) -> Task[_Median]:
    draws, replicates = recutting_draws(scope), None
    probabilities = (0.5, 0.25, 0.75) if with_smooth else (0.5,)
    found = yield from ask(Quantiles(scope.domain, value, tuple(PerGroup.of(np.array([p])) for p in probabilities)))
    median = float(found[0, 0])
    if draws is not None:
        (replicates,) = yield from ask(ReplicateQuantiles(scope.domain, value, (0.5,), draws))
    if not with_smooth:
        return _Median(median, replicates)
    spread = float(found[2, 0] - found[1, 0])
    (density, heaped), totals = yield from both(
        both(_density(scope, value, median, spread), are_heaped(scope, value, found[:1])),
        scope.totals(value <= per_group(found[0]), ONE),
    )
    smooth = replace(totals[0] / totals[1] * (-1 / density[None]), estimate=found[:1])
    return _Median(median, replicates, smooth, spread, bool(heaped[0]))


@dataclass(frozen=True, repr=False)
class Poverty(Descriptive):
    line: float
    power: float

    is_average: ClassVar[bool] = True

    @property
    def _line_text(self) -> str:
        return level_text(self.line)

    @property
    def _term(self) -> str:
        return f"{_MEASURES.get(self.power, f'power {level_text(self.power)}')} at {self._line_text}"

    def __repr__(self) -> str:
        return f"poverty({self.columns[0]}, {self._term})"

    def method_text(self) -> Sentence | None:
        return Sentence("Poverty rates have logit intervals.", about_intervals=True) if self.power == 0 else None

    def with_interval(self, outcome: Outcome, extent: Extent, level: float) -> Outcome:
        return _RATE.with_interval(outcome, extent, level) if self.power == 0 else outcome

    def _measure(self, scope: Scope, value: Term) -> Task[Outcome]:
        totals = yield from scope.totals(_shortfall(value, as_term(self.line), self.power), ONE)
        return Outcome(totals[0] / totals[1])

    def compute(self, scope: Scope) -> Task[Outcome]:
        value = comparable(scope, self.columns[0])
        outcome, extent = yield from both(self._measure(scope, value), scope.extent())
        notes = list(outcome.notes)
        if self.power > 0:
            notes.append((yield from negatives_note(scope, self.columns[0], "with a gap of more than the whole line")))
        return self.with_interval(replace(outcome, terms=[self._term], notes=notes), extent, scope.level)


@dataclass(frozen=True, repr=False)
class RelativePoverty(Poverty):
    """Its `line` is a share of the median of the call's rows, whatever the group or the statistic's own condition."""

    @property
    def _line_text(self) -> str:
        return f"{level_text(self.line)} of the median"

    def _line_at(self, medians: Floats) -> Floats:
        """A value on the line is poor, so rounding must not put the line just below it."""
        return np.where((medians > 0) & (medians < np.inf), medians * self.line * (1 + 1e-15), np.nan)

    def _overall_median(self, scope: Scope, value: Term, *, with_smooth: bool) -> Task[_Median]:
        def task(whole: Scope) -> Task[_Median]:
            return _median(replace(whole, domain=HasNumber(self.columns[0])), value, with_smooth=with_smooth)

        if len(scope.method.groups) == 1:
            return (yield from task(scope))
        if isinstance(scope.method, RowLinearization):
            raise NotPushed(
                "groups that share an estimated poverty line covary through rows that are their own PSUs",
                "Name a column that identifies each row, as psu=.",
            )
        assert scope.ungrouped is not None
        median: _Median = scope.ungrouped(task)
        return median

    def _slope(self, scope: Scope, value: Term, line: float, spread: float) -> Task[Floats]:
        """The derivative of each group's measure in the line."""
        if self.power == 0:
            return (yield from _density(scope, value, line, spread))
        cut = per_group(np.array([line]).repeat(len(scope.method.groups)))
        lower, own = yield from scope.means(*(_shortfall(value, cut, each) for each in (self.power - 1, self.power)))
        slope: Floats = self.power * (lower - own) / line
        return slope

    def _measure(self, scope: Scope, value: Term) -> Task[Outcome]:
        draws, count = recutting_draws(scope), len(scope.method.groups)
        # A design effect compares with a simple sample of the domain alone, which must then hold the line's rows.
        has_deff = count == 1 and scope.domain == HasNumber(self.columns[0])
        median = yield from self._overall_median(scope, value, with_smooth=draws is None or (scope.deff and has_deff))
        lines = self._line_at(np.full(count, median.estimate))
        totals = yield from scope.totals(_shortfall(value, per_group(lines), self.power), ONE)
        measure = at_fixed_line = totals[0] / totals[1]
        notes = [Note(np.isnan(lines), "undefined: the median is not a positive number", explains_null=True)]
        if median.smooth is not None:
            slope = yield from self._slope(scope, value, float(lines[0]), median.spread)
            measure, moving = beside(at_fixed_line, median.smooth)
            measure = replace(measure + moving * (self.line * slope[None]), estimate=at_fixed_line.estimate)
        if draws is None:
            tied = np.isfinite(lines) & (median.spread == 0)
            notes.append(Note(tied, "no standard error: half of the weight is tied at the median", explains_null=True))
            notes.append(heaping_note(median.is_heaped & ~tied))
        else:
            assert median.replicates is not None
            cuts = self._line_at(median.replicates)[draws.replicate]
            poor = scope.domain & (value <= float(np.nanmax(cuts, initial=0)))
            sums = yield from totals_at_cuts(poor, [_shortfall(value, Predictor(0), self.power)], cuts[None], draws)
            measure = with_replicates(measure, sums / totals[1].replicates)
        if count > 1 and scope.degrees.membership is not None and scope.degrees.membership.shares_replicates:
            text = "the line is that of all the samples, whose rates are still taken as independent"
            notes.append(Note(np.array(True), text, kind=NoteKind.DOUBT))
        if median.smooth is None or not has_deff:
            measure = replace(measure, influence=None)
        return Outcome(measure.undefined(np.isnan(lines)), notes=notes, basis=at_fixed_line)


@entry_point
def poverty(x: Columns, line: float | None = None, of_median: float | None = None, power: float = 0) -> Statistic:
    """The poverty rate, gap or severity: the mean of ((line - x) / line) ** power, with 0 above the line.

    Args:
        x: The column of incomes, or a list of such columns. An income on the line counts as poor.
        line: A fixed poverty line. Give this or `of_median`.
        of_median: The line as a share of the median, such as 0.6. The median is that of all the rows in the call's
            `where`, so the groups of `by` and a statistic's own `.where` share one line. Its sampling error counts.
        power: 0 for the rate, 1 for the gap and 2 for the severity. Any higher power is allowed too.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.poverty("income", of_median=0.6), by="region").to_polars()["term"][0]
    'rate at 0.6 of the median'
    """
    if (line is None) == (of_median is None):
        raise ReplicateError("poverty needs exactly one line: a fixed one, as line=15000, or of_median=0.6.")
    if not is_number(power) or not (power == 0 or 1 <= power < math.inf):
        raise ReplicateError(f"power must be 0 (the rate), 1 (the gap), 2 (the severity) or above 1, not {power!r}.")
    if line is not None:
        if not is_number(line) or not 0 < line < math.inf:
            raise ReplicateError(
                f"line must be a positive number, not {line!r}. If it varies, divide the income by it and use line=1."
            )
        return for_each("poverty", x, lambda name: Poverty("poverty", (name,), float(line), float(power)))
    if of_median is None or not is_number(of_median) or not 0 < of_median <= 2:
        raise ReplicateError(f"of_median must be a share above 0 and up to 2, as 0.6 is for 60%, not {of_median!r}.")
    return for_each("poverty", x, lambda name: RelativePoverty("poverty", (name,), float(of_median), float(power)))
