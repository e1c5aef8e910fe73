"""A variable's distinct values in order, with their weights, in each of some parts of the rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers, Runs, count_by, stable_order
from replicate.columns.keys import Keys
from replicate.engines.local.accumulator import weighted_sums
from replicate.engines.local.rows import Batch
from replicate.totals.requests import Request
from replicate.totals.terms import Term

_UNMERGED = 1_000_000  # values of later batches that are held before they are merged with the earlier ones


@dataclass(frozen=True, eq=False)
class Parts:
    count: int
    terms: Sequence[Term]  # what `of` reads
    of: Callable[[Batch], tuple[Integers | slice, Integers]]  # the rows that count, and the part of each

    @classmethod
    def groups(cls, domain: Term, count: int) -> "Parts":
        def of(batch: Batch) -> tuple[Integers | slice, Integers]:
            flags = batch.selected(domain)
            rows = slice(None) if flags is None else np.flatnonzero(flags)
            return rows, batch.group[rows]

        return cls(count, [domain], of)


@dataclass(frozen=True, eq=False)
class Distribution:
    parts: Parts
    value: Term
    runs: Runs  # the values of each part
    values: Floats
    weights: Floats
    located: Mapping[Batch, Integers]  # for batches that stay in memory, the positions of their rows that count

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.parts.terms, self.value)

    @cached_property
    def _keys(self) -> Keys:
        return Keys(pl.DataFrame({"key0": self.runs.index, "key1": self.values}))

    def positions(self, parts: Integers, values: Floats) -> Integers:
        """Find the positions of some values in some parts. One that is not there gets one past the end."""
        if len(self.values) <= len(values):
            return self._keys.encode([pl.Series(parts), pl.Series(values)])
        # A join would go through all the values for each batch, so bisect each part's run.
        low, left = self.runs.starts[parts], self.runs.lengths[parts]
        found = left > 0
        for _ in range(int(left.max(initial=0)).bit_length()):
            half = left // 2
            low += half * (self.values.take(low + half, mode="clip") <= values)
            left -= half
        return np.where(found & (self.values.take(low, mode="clip") == values), low, len(self.values))

    def rows_in(self, batch: Batch) -> tuple[Integers | slice, Integers]:
        """The rows that count, and their positions."""
        rows, parts = self.parts.of(batch)
        known = self.located.get(batch)
        return rows, self.positions(parts, batch.value(self.value)[rows]) if known is None else known

    def locate(self, batch: Batch) -> Integers:
        """Each row's position among the values; one past the end for a row that does not count."""
        rows, found = self.rows_in(batch)
        if isinstance(rows, slice):
            return found
        positions = np.full(batch.size, len(self.values))
        positions[rows] = found
        return positions


@dataclass(frozen=True)
class Distributed(Request[Distribution]):
    """A request for a variable's distribution, from which this engine answers the requests on pairs and ranks."""

    value: Term


class _Table(NamedTuple):
    parts: Integers
    values: Floats
    weights: Floats

    def collapsed(self, count: int) -> tuple["_Table", Integers]:
        """Give the distinct values of `count` parts in order, and the position of each row among them."""
        order = pl.Series(self.values).arg_sort().to_numpy().astype(np.intp)
        parts = self.parts.astype(np.min_scalar_type(count))  # Narrow numbers are gathered and sorted faster.
        if count > 1:
            order = order.take(stable_order(parts.take(order), count))
            parts = np.sort(parts, kind="stable")
        values = self.values.take(order)
        runs = Runs.of_equal(values, parts)
        positions = np.empty(len(order), dtype=np.intp)
        positions[order] = runs.index
        weights = weighted_sums(positions, self.weights, [None], len(runs))[0]
        return _Table(parts.take(runs.starts).astype(np.intp), values.take(runs.starts), weights), positions


class DistributionCollector:
    """Collects a distribution. Unless the rows are in memory anyway, its memory grows only with the distinct values."""

    def __init__(self, request: Distributed, parts: Parts) -> None:
        self.terms: Sequence[Term] = [*parts.terms, request.value]
        self._request, self._parts = request, parts
        self._tables: list[_Table] = []
        self._resident: list[Batch] = []

    def _merged(self) -> tuple[_Table, Integers]:
        whole = _Table(*map(np.concatenate, zip(*self._tables, strict=True))) if self._tables[1:] else self._tables[0]
        return whole.collapsed(self._parts.count)

    def add(self, batch: Batch) -> None:
        rows, parts = self._parts.of(batch)
        table = _Table(parts, batch.value(self._request.value)[rows], batch.weight[rows])
        if batch.rows.source.frame is not None:
            self._tables.append(table)
            self._resident.append(batch)
            return
        self._tables.append(table.collapsed(self._parts.count)[0])
        if sum(len(table.values) for table in self._tables[1:]) > max(len(self._tables[0].values), _UNMERGED):
            self._tables = [self._merged()[0]]

    def distribution(self) -> Distribution:
        table, positions = self._merged()
        ends = np.cumsum([len(each.values) for each in self._tables[:-1]], dtype=int)
        located = dict(zip(self._resident, np.split(positions, ends), strict=False))
        runs = Runs(count_by(table.parts, self._parts.count))
        return Distribution(self._parts, self._request.value, runs, table.values, table.weights, located)

    def answers(self) -> dict[Request[object], Distribution]:
        return {self._request: self.distribution()}
