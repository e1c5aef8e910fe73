"""Rows that a model cannot tell apart, taken together. Every step of a fit then works on far fewer of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Numbers, Runs, add_by, count_by
from replicate.engines.batch import Batch, LocalTerm
from replicate.engines.binned import Bins, binned_weights
from replicate.engines.program import Known
from replicate.engines.rows import Rows
from replicate.engines.supplied import SuppliedTotals
from replicate.engines.terms import Term
from replicate.engines.weights import ReplicateWeights, Take
from replicate.generators.base import GeneratedReplicates
from replicate.io.keys import KeyFinder, Keys

FEWEST_ROWS = 20_000  # below this, looking for patterns costs more than it saves
_MOST = 500_000
_SAMPLE = 4096
_AT_ONCE = 15  # replicates: with the main weight they fill the compiled loop's lanes twice


def _key(values: Numbers, whole: bool) -> pl.Series:
    """Whole numbers are told apart much faster as integers."""
    if values.dtype.kind != "f":
        return pl.Series(values.view(np.int8) if values.dtype.kind == "b" else values)
    if not whole:
        return pl.Series(values)
    integers = values.astype(np.int32)
    if not np.array_equal(integers, values):
        raise _NotWhole
    return pl.Series(integers)


class _NotWhole(Exception):
    """A column that began with whole numbers went on with others."""


@dataclass(frozen=True, eq=False)
class _Reader:
    domain: Term
    leaves: Sequence[Term]
    whole: Sequence[bool]

    def keys(self, batch: Batch) -> list[pl.Series]:
        flags = batch.selected(self.domain)
        columns = [batch.group if batch.rows.by else np.int8(0), *map(batch.value, self.leaves)]
        rows = [np.broadcast_to(column, batch.size)[slice(None) if flags is None else flags] for column in columns]
        return [_key(np.ascontiguousarray(each), whole) for each, whole in zip(rows, (True, *self.whole), strict=True)]


@dataclass(frozen=True, eq=False)
class _Pattern(LocalTerm):
    reader: _Reader
    keys: Keys

    def children(self) -> tuple[Term, ...]:
        return (self.reader.domain, *self.reader.leaves)

    def evaluate(self, batch: Batch) -> Numbers:
        flags, found = batch.selected(self.reader.domain), self.keys.encode(self.reader.keys(batch))
        if flags is None:
            return found
        codes = np.full(batch.size, len(self.keys))
        codes[flags] = found
        return codes


def _reader_for(batch: Batch, domain: Term, leaves: Sequence[Term]) -> _Reader | None:
    """None if the first rows show that there is little to gain."""
    if batch.size < FEWEST_ROWS:
        return None
    whole = []
    for leaf in leaves:
        sample = np.broadcast_to(batch.value(leaf), batch.size)[:: batch.size // _SAMPLE + 1].astype(np.float64)
        distinct = np.unique(sample[~np.isnan(sample)])
        if len(distinct) > len(sample) // 4:
            return None
        whole.append(bool((distinct == distinct.astype(np.int32)).all()))
    return _Reader(domain, leaves, whole)


class Patterns:
    """The distinct combinations of a group and some terms in a domain, sorted by group, with their weights."""

    def __init__(self, rows: Rows, pattern: _Pattern) -> None:
        self._rows, self._pattern, size = rows, pattern, len(pattern.keys)
        group, *columns = (column.to_numpy() for column in pattern.keys.table.get_columns())
        self.known = Known(size, dict(zip(pattern.reader.leaves, columns, strict=True)))
        self.groups, self.weight = Runs(count_by(group.astype(np.intp), rows.group_count)), np.zeros(size)
        for batch in rows.batches([pattern]):
            add_by(self.weight, batch.value(pattern), batch.weight)
        self._replicates: dict[ReplicateWeights, Numbers] = {}

    @classmethod
    def find(cls, rows: Rows, domain: Term, leaves: Sequence[Term]) -> "Patterns | None":
        finder, reader, count = KeyFinder(), None, 0
        try:
            for batch in rows.batches([domain, *leaves]):
                reader = reader or _reader_for(batch, domain, leaves)
                if reader is None or (count and finder.at_least > _MOST):
                    return None
                finder.add(keys := reader.keys(batch))
                count += len(keys[0])
        except _NotWhole:
            return None
        found = finder.keys()
        return cls(rows, _Pattern(reader, found)) if reader and 0 < len(found) <= min(_MOST, count // 3) else None

    def can_hold(self, weights: ReplicateWeights | None) -> bool:
        return weights is None or weights.count * self.known.size <= limits.BLOCK

    def _in_blocks(self, weights: ReplicateWeights) -> Iterator[tuple[range, Floats]]:
        size, code = self.known.size, partial(Batch.value, term=self._pattern)
        if isinstance(weights.replicates, GeneratedReplicates) or self._rows.source.frame is None:
            for found in binned_weights(weights, Bins(size, [self._pattern], code)):
                yield found.replicates, found.weights
            return
        for start in range(0, weights.count, _AT_ONCE):  # passes are free in memory, and so nothing large is copied
            block = range(start, min(start + _AT_ONCE, weights.count))
            summing = SuppliedTotals(weights, block, 1, size)
            for batch in self._rows.batches([self._pattern, *weights.terms]):
                summing.add(batch, [None], code(batch))
            yield block, summing.result()[1][0].T

    def _reweigh(self, weights: ReplicateWeights) -> Numbers:
        """In half the memory for as long as that loses nothing, as with weights that are whole numbers."""
        totals: Numbers = np.empty((weights.count, self.known.size), dtype=np.float32)
        for block, found in self._in_blocks(weights):
            own = slice(block.start, block.stop)
            totals[own] = found
            if totals.dtype == np.float32 and not np.array_equal(totals[own], found):
                earlier, totals = totals[: own.start], np.empty(totals.shape)
                totals[: own.start], totals[own] = earlier, found
            del found  # before the next block is made
        return totals

    def under(self, weights: ReplicateWeights) -> Take:
        if weights not in self._replicates:
            self._replicates[weights] = self._reweigh(weights)
        totals = self._replicates[weights]
        return lambda rows, replicates: totals[:, rows][replicates].astype(np.float64, copy=False)
