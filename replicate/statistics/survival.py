"""The Kaplan-Meier curve, and the times by which it has fallen to given shares."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar, cast

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers
from replicate.columns.keys import Keys
from replicate.columns.levels import level_text
from replicate.display.text import Sentence
from replicate.engines.local.life_table import AtPlace, LifeTable, Lifetimes, are_new, just_after
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive, no_result
from replicate.statistics.follow_up import FollowUp
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, Totals, ask, both, together
from replicate.totals.terms import ONE, Coded, Term, total_of
from replicate.variances.intervals import critical_value, for_proportion
from replicate.variances.method import Quantity

# Each time that is shown needs a total in every PSU or replicate, so by default a long curve is shown at fewer.
_ALL_TIMES = 500
_SOME_TIMES = 100


def _inverse(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(values.shape), where=values != 0)


class _Curves:
    """Each group's curve at all its times. `ends` (terms x groups) count the group's times that have passed."""

    def __init__(self, scope: Scope, table: LifeTable) -> None:
        self.scope, self.table, self.runs = scope, table, table.runs
        self.spans = [self.runs.span(group) for group in range(len(self.runs))]
        self.values = self._products(table.deaths, table.survivors)
        # The slope of -log S in a row's weight is its death over the survivors, less this sum over its time at risk.
        steps = table.deaths * _inverse(table.survivors * (table.deaths + table.survivors))
        self._exposure = np.concatenate([np.cumsum(steps[span]) for span in self.spans])

    def _products(self, deaths: Floats, survivors: Floats) -> Floats:
        risk = deaths + survivors
        values = np.divide(survivors, risk, out=np.ones(risk.shape), where=risk != 0)
        for span in self.spans:
            values[..., span] = np.cumprod(values[..., span], axis=-1) if span.stop > span.start else 0
            values[..., span][~risk[..., span].any(axis=-1)] = np.nan
        return values

    def _read(self, values: Floats, ends: Integers, start: float) -> Floats:
        return np.where(ends > 0, values.take(self.runs.starts + ends - 1, axis=-1, mode="clip"), start)

    def ends(self, times: Floats) -> Integers:
        return np.array(
            [np.searchsorted(self.table.times[span], just_after(times), side="right") for span in self.spans]
        ).T

    def last_times(self) -> Floats:
        counted = np.where(self.table.leaving != 0, self.table.times, -np.inf)
        return np.array([counted[span].max(initial=-np.inf) for span in self.spans])

    def reaching(self, shares: Floats) -> Integers:
        """The ends at which the share that has had the event first reaches `shares`; one too many if it never does."""
        fallen = np.where(self.table.deaths != 0, 1 - self.values, -np.inf)
        found = [
            np.searchsorted(np.maximum.accumulate(fallen[span]), own - 1e-12)
            for span, own in zip(self.spans, shares.T, strict=True)
        ]
        return np.array(found).T + 1

    def times_at(self, shares: Floats) -> Floats:
        ends = self.reaching(shares)
        return np.where((ends <= self.runs.lengths) & (shares >= 0), self._read(self.table.times, ends, np.nan), np.nan)

    def _parts(self) -> list[tuple[Term, Floats, float]]:
        """For the exit and any entry: its place, its part in the slope of log S once passed, and its sign till then."""
        exposure = np.repeat(self._exposure, 2)
        leaving = exposure.copy()
        leaving[1::2] -= _inverse(self.table.survivors)
        return list(zip(self.table.places, (leaving, -exposure), (1.0, -1.0), strict=False))

    def _influence(self, ends: Integers, estimate: Floats) -> Term:
        passed = np.repeat(self.runs.position < self.runs.repeat(ends), 2)
        so_far, size = (
            np.repeat(self.runs.repeat(each), 2) for each in (self._read(self._exposure, ends, 0), estimate)
        )
        tables = ((place, size * np.where(passed, own, sign * so_far)) for place, own, sign in self._parts())
        return total_of([AtPlace(place, np.append(np.nan_to_num(table), 0.0)) for place, table in tables])

    def _linearized(self, ends: Integers) -> Task[Floats]:
        """The deviations of log S. Rows are totalled once, by the first of the times that has passed theirs."""
        count, groups = len(ends), self.scope.method.groups
        first = [np.searchsorted(own, np.arange(n), "right") for own, n in zip(ends.T, self.runs.lengths, strict=True)]
        codes = np.append(np.repeat(np.concatenate(first), 2), count + 1)
        keys, parts = Keys(pl.DataFrame({"key0": np.arange(count + 1)})), self._parts()
        requests = [
            Totals(
                self.scope.domain,
                (AtPlace(place, np.append(own, 0.0)), ONE),
                (cast(Coded, AtPlace(place, codes, keys)),),
            )
            for place, own, _ in parts
        ]
        found = yield from together([self.scope.reduce(each) for each in requests])
        so_far, slopes = groups.repeat(self._read(self._exposure, ends, 0)), np.zeros((count, groups.lengths.sum()))
        for (_, _, sign), (_, deviations) in zip(parts, found, strict=True):
            own, weights = np.split(deviations, 2)
            slopes += np.cumsum(own[:-1], axis=0) + sign * so_far * np.cumsum(weights[:0:-1], axis=0)[::-1]
        return slopes

    def at(self, ends: Integers) -> Task[Quantity]:
        """The curves at some ends, which rise within each group."""
        method, estimate = self.scope.method, self._read(self.values, ends, 1)
        if (draws := method.draws) is None:
            deviations = method.groups.repeat(estimate) * (yield from self._linearized(ends))
        else:
            values = np.concatenate([self._read(self._products(*each), ends, 1) for each in self.table.replicates()])
            deviations = values[draws.replicate, :, draws.groups.index].T - draws.groups.repeat(estimate)
        return Quantity(method, estimate, deviations, lambda k: self._influence(ends[k], estimate[k]))


@dataclass(frozen=True, repr=False)
class _OfCurve(Descriptive):
    follow_up: FollowUp

    @property
    def amounts(self) -> tuple[str, ...]:
        return self.follow_up.times

    def _curves(self, scope: Scope) -> Task[_Curves | None]:
        time, event, entry = yield from self.follow_up.terms(scope)
        table = yield from ask(Lifetimes(scope.domain, time, event, entry, scope.method.draws))
        return _Curves(scope, table) if len(table.times) else None


def _nothing(scope: Scope, reason: str) -> Outcome:
    return replace(no_result(scope, reason), formula_terms=None)


@dataclass(frozen=True, repr=False)
class KaplanMeier(_OfCurve):
    at: tuple[float, ...] | None

    _verbs: ClassVar[tuple[str, ...]] = ("alias", "median", "quantile", "where")

    def method_text(self) -> Sentence:
        return Sentence("Intervals of survival are on the log-log scale.")

    def _times(self, table: LifeTable) -> tuple[Floats, list[Note]]:
        if self.at is not None:
            return np.array(self.at), []
        times = np.unique(table.times[table.deaths != 0])
        times = times[are_new(times)]
        if len(times) <= _ALL_TIMES:
            return times, []
        note = Note(np.array(True), f"shown at {_SOME_TIMES} of {len(times):,} event times: choose others with at")
        return times[np.linspace(0, len(times) - 1, _SOME_TIMES).round().astype(np.intp)], [note]

    def compute(self, scope: Scope) -> Task[Outcome]:
        curves, extent = yield from both(self._curves(scope), scope.extent())
        if curves is None:
            return _nothing(scope, "no rows")
        times, notes = self._times(curves.table)
        if not len(times):
            return _nothing(scope, "no row has the event, so there are no event times: give some with at")
        value, last = (yield from curves.at(curves.ends(times))), curves.last_times()
        beyond = ~(times[:, None] <= just_after(last)) & (value.estimate != 0)
        value = value.undefined(beyond)
        share, se = value.estimate, np.sqrt(value.variance)
        edge = (share == 0) | (share == 1)
        notes += [
            Note(beyond, "undefined: no row was followed for so long", explains_null=True),
            Note(edge, "no interval: the curve is at 0 or 1", kind=NoteKind.NO_INTERVAL),
        ]
        bounds = for_proportion("log_log", share, se, extent.df, extent.size, scope.level)
        outcome = Outcome(value, notes=notes, bounds=bounds, share_interval="log_log", shape="survival")
        return outcome.with_settings([((self.follow_up.time, time),) for time in times.tolist()])

    def quantile(self, p: float | Sequence[float]) -> Statistic:
        """The first time by which a share `p` has had the event, with Woodruff's interval.

        Args:
            p: A share between 0 and 1, or a list of them.

        Returns:
            A statistic with one term for each share, in rising order.
        """
        shares = _rising(p)
        if not shares or not 0 < shares[0] <= shares[-1] < 1:
            raise ReplicateError(f"p must be a share between 0 and 1, or a list of them, not {p!r}.")
        return SurvivalTime("survival time", self.columns, self.follow_up, shares)

    def median(self) -> Statistic:
        """The first time at which the curve is at or below one half, with Woodruff's interval.

        Returns:
            A statistic for `Survey.estimate`.
        """
        return SurvivalTime("median survival", self.columns, self.follow_up, (0.5,))


@dataclass(frozen=True, repr=False)
class SurvivalTime(_OfCurve):
    probabilities: tuple[float, ...]

    def method_text(self) -> Sentence:
        return Sentence("Standard errors of survival times are Woodruff's.")

    def compute(self, scope: Scope) -> Task[Outcome]:
        curves, extent = yield from both(self._curves(scope), scope.extent())
        if curves is None:
            return _nothing(scope, "no rows")
        wanted = np.outer(self.probabilities, np.ones(len(scope.method.groups)))
        estimate = curves.times_at(wanted)
        alive = yield from curves.at(np.minimum(curves.reaching(wanted), curves.runs.lengths))
        margin = critical_value(extent.df, scope.level) * np.sqrt(alive.variance)
        low, high = (curves.times_at(1 - alive.estimate + sign * margin) for sign in (-1, 1))
        # The time moves with the curve, at the slope that gives it Woodruff's standard error.
        slope = np.where(alive.estimate == 0, np.nan, np.where(high == low, 0, (high - low) / (2 * margin)))
        reached = np.isfinite(estimate)
        value = replace(alive * slope, estimate=estimate).undefined(~reached)
        unbounded = reached & np.isnan(slope) & np.isfinite(margin)
        notes = [
            Note(~reached, "undefined: the curve does not fall so far", explains_null=True),
            Note(unbounded, "no standard error: the interval passes an end of the curve", explains_null=True),
            Note(value.variance == 0, "the standard error is 0 because times are tied there", kind=NoteKind.ZERO_SE),
        ]
        terms, one_sided = list(map(level_text, self.probabilities)), unbounded & (np.isnan(low) != np.isnan(high))
        return Outcome(value, terms, notes, bounds=(low, high), one_sided=one_sided, basis=alive)


def _rising(given: object) -> tuple[float, ...]:
    """The distinct numbers in order, or none if any is not a finite number."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values: list[Any] = list(islice(given, limits.SETTINGS + 1)) if isinstance(given, Iterable) else [given]
    limits.require_within(len(values), limits.SETTINGS, "Points on a survival curve, or more", "Give fewer.")
    is_sound = all(is_number(each) and math.isfinite(each) for each in values)
    return tuple(sorted(set(map(float, values)))) if is_sound else ()


@entry_point
def kaplan_meier(
    time: str, *, event: str, at: float | Sequence[float] | None = None, entry: str | None = None
) -> KaplanMeier:
    """The share that has not yet had an event (Kaplan and Meier 1958), with intervals on the log-log scale.

    Its `median()` and `quantile(p)` give the times by which half, or a share `p`, have had the event.

    Args:
        time: The column with the time of the event or of censoring. Durations are counted in days.
        event: The column that is 1 or true for the event, and 0 or false for a censored time.
        at: The times at which to give the curve. By default they are all the event times, or 100 of them if there are
            more than 500.
        entry: The column with the time after which each row is at risk, if it is not from the start.

    Returns:
        A statistic with one term for each time, in rising order.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.kaplan_meier("persons", event="insured", at=[2, 4])).to_polars()["term"].to_list()
    ['persons = 2', 'persons = 4']
    """
    follow_up, times = FollowUp.of(time, event, entry), None if at is None else _rising(at)
    if times == ():
        raise ReplicateError(f"at must be a finite time, or a list of them, not {at!r}.")
    return KaplanMeier("kaplan_meier", follow_up.columns, follow_up, times)
