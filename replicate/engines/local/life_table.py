"""The weight that dies, and the weight that lives on, at each distinct time of each group."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate.arrays import Flags, Floats, Integers, Numbers, sum_by
from replicate.columns.keys import Keys
from replicate.engines.local.bins import (
    Bins,
    binned_weights,
    copied,
)
from replicate.engines.local.distribution import Distribution
from replicate.engines.local.rows import Batch, LocalRows, LocalTerm
from replicate.engines.local.weights import ReplicateWeights
from replicate.totals.requests import Draws, InMemory
from replicate.totals.terms import Term

TIED = 1e-12  # Times that differ by less than this share of their size are one, as 0.1 + 0.2 and 0.3 are.


def just_after(times: Floats) -> Floats:
    return times + TIED * np.abs(times)


def are_new(times: Floats) -> Flags:
    """Mark those of some rising times that are not tied with the one before."""
    return times > np.append(-np.inf, just_after(times))[:-1]


@dataclass(frozen=True)
class Lifetimes(InMemory["LifeTable"]):
    time: Term
    event: Term
    entry: Term | None
    draws: Draws | None


@dataclass(frozen=True, eq=False)
class _Exit(LocalTerm):
    """Twice the place of a row's time, plus 1 if it ends in the event. A row that does not count is past the end."""

    times: Distribution
    event: Term

    def children(self) -> tuple[Term, ...]:
        return (*self.times.terms, self.event)

    @cached_property
    def _places(self) -> Integers:
        """Tied times all take the place of the first."""
        is_new = np.append(are_new(self.times.values) | (self.times.runs.position == 0), True)
        return 2 * np.maximum.accumulate(np.arange(len(is_new)) * is_new)

    def evaluate(self, batch: Batch) -> Numbers:
        places = self._places.take(self.times.locate(batch)) + (batch.value(self.event) == 1)
        return np.asarray(np.minimum(places, 2 * len(self.times.values)))


@dataclass(frozen=True, eq=False)
class _Entry(LocalTerm):
    """Twice the place of the last time that a row misses by entering late. One that misses none is past the end."""

    times: Distribution
    domain: Term
    entry: Term

    def children(self) -> tuple[Term, ...]:
        return (self.domain, self.entry)

    def evaluate(self, batch: Batch) -> Numbers:
        order, groups = batch.members(self.domain)
        runs, values = self.times.runs, self.times.values
        places = np.full(batch.size, len(values))
        for group in np.flatnonzero(groups.lengths).tolist():
            rows = slice(None) if order is None else order[groups.span(group)]
            missed = np.searchsorted(values[runs.span(group)], just_after(batch.value(self.entry)[rows]), side="right")
            places[rows] = np.where(missed > 0, runs.starts[group] + missed - 1, len(values))
        return 2 * places


@dataclass(frozen=True, eq=False)
class AtPlace(LocalTerm):
    """A table's value at each row's place. If it has `levels`, its values are their codes."""

    place: Term
    table: Numbers
    levels: Keys | None = None

    def children(self) -> tuple[Term, ...]:
        return (self.place,)

    def evaluate(self, batch: Batch) -> Numbers:
        values: Numbers = self.table.take(batch.value(self.place))
        return values


def _from_here_on(weights: Floats) -> Floats:
    return np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]


class LifeTable:
    """The times are sorted once. Each set of weights is then only summed by place."""

    def __init__(self, rows: LocalRows, request: Lifetimes, times: Distribution, weights: ReplicateWeights | None):
        self.runs, self.times, self.leaving, self._weights = times.runs, times.values, times.weights, weights
        self.places: list[Term] = [_Exit(times, request.event)]
        if request.entry is not None:
            self.places.append(_Entry(times, request.domain, request.entry))
        self._count = 2 * len(self.times)
        totals = np.zeros((len(self.places), self._count))
        for batch in rows.batches(self.places):
            for own, place in zip(totals, self.places, strict=True):
                own += sum_by(batch.value(place), batch.weight.astype(np.float64), self._count)
        self.deaths, self.survivors = self._counted(*totals)

    def _counted(self, exits: Floats, entries: Floats | None = None) -> tuple[Floats, Floats]:
        deaths, survivors = exits[..., 1::2], np.empty((*exits.shape[:-1], len(self.times)))
        for group in np.flatnonzero(self.runs.lengths).tolist():
            span = self.runs.span(group)
            staying = _from_here_on(exits[..., 2 * span.start : 2 * span.stop])
            later = np.zeros_like(staying[..., ::2])
            later[..., :-1] = staying[..., 2::2]
            later += exits[..., ::2][..., span]
            if entries is not None:
                waiting = _from_here_on(entries[..., ::2][..., span])
                # Where nobody is left at risk, the difference is only rounding.
                later = np.where(np.abs(later - waiting) > 1e-12 * np.abs(waiting), later - waiting, 0.0)
            survivors[..., span] = later
        return deaths, survivors

    def replicates(self) -> Iterator[tuple[Floats, Floats]]:
        """The deaths and the survivors (replicates x times), for one block of replicates after another."""
        assert self._weights is not None

        def bins(place: Term) -> Bins:
            def of(batch: Batch) -> Integers:
                places: Integers = batch.value(place)
                return places

            return Bins(self._count, [place], of)

        for parts in zip(*(binned_weights(self._weights, bins(place), copied) for place in self.places), strict=True):
            yield self._counted(*(weights for _, weights in parts))
