"""The few distinct rows that a model of categories can tell apart. Its replicates are refitted to those alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers, Numbers, Runs, count_by
from replicate.columns.keys import KeyFinder, Keys
from replicate.engines.local.bins import Bins, binned_weights, copied
from replicate.engines.local.rows import Batch, LocalTerm
from replicate.engines.local.weights import ReplicateWeights
from replicate.totals.program import Known
from replicate.totals.terms import Number, Term

FEWEST_ROWS = 20_000  # below this, looking for patterns costs more than it saves
_ROWS_EACH = 40  # with fewer, the interpreter is as fast on the rows themselves
_SAMPLE = 8192
_SAMPLED_EACH = 2  # rows of that sample for each pattern in it


def _values(batch: Batch, leaf: Term) -> Numbers:
    """A column with no null is taken where it lies."""
    values, present = batch.stored(leaf.name) if isinstance(leaf, Number) else (None, leaf)
    found: Numbers = batch.value(leaf) if values is None or present is not None else values
    return found


def _keys(batch: Batch, domain: Term, leaves: Sequence[Term], step: int = 1) -> list[pl.Series]:
    flags = batch.selected(domain)
    rows = slice(None, None, step) if flags is None else np.flatnonzero(flags)[::step]
    # Integers are told apart much faster, and a column keeps its type from batch to batch.
    is_whole = [isinstance(leaf, Number) and batch.frame.get_column(leaf.name).dtype.is_integer() for leaf in leaves]
    columns = [batch.group, *(_values(batch, leaf) for leaf in leaves)]
    found = [np.broadcast_to(column, batch.size)[rows] for column in columns]
    are_floats = [each.dtype.kind == "f" and not whole for each, whole in zip(found, (True, *is_whole), strict=True)]
    return [
        pl.Series(each.astype(np.float64 if fine else np.int64, copy=False))
        for each, fine in zip(found, are_floats, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Pattern(LocalTerm):
    domain: Term
    leaves: Sequence[Term]
    keys: Keys

    def children(self) -> tuple[Term, ...]:
        return (self.domain, *self.leaves)

    def evaluate(self, batch: Batch) -> Integers:
        flags, found = batch.selected(self.domain), self.keys.encode(_keys(batch, self.domain, self.leaves))
        if flags is None:
            return found
        codes = np.full(batch.size, len(self.keys))
        codes[flags] = found
        return codes


class Patterns:
    """The distinct combinations of a group and some terms in a domain, sorted by group, with their weights."""

    def __init__(self, weights: ReplicateWeights, pattern: _Pattern) -> None:
        size, (group, *columns) = len(pattern.keys), (column.to_numpy() for column in pattern.keys.table)
        self.known = Known(size, dict(zip(pattern.leaves, columns, strict=True)))
        self.groups = Runs(count_by(group.astype(np.intp), weights.rows.group_count))
        blocks = binned_weights(weights, Bins(size, [pattern], pattern.evaluate), copied)
        self._weights: Numbers = np.vstack([block for _, block in blocks])

    @classmethod
    def find(cls, weights: ReplicateWeights, domain: Term, leaves: Sequence[Term]) -> "Patterns | None":
        """Give None as soon as the rows show that there is little to gain."""
        rows = weights.rows
        finder, count, most = KeyFinder(), 0, limits.BLOCK // 4 // weights.count
        for batch in rows.batches([domain, *leaves]):
            if not count:
                if max(batch.size, rows.at_least) < FEWEST_ROWS:
                    return None
                sample = _keys(batch, domain, leaves, batch.size // _SAMPLE + 1)
                if len(Keys.find([sample])) > len(sample[0]) // _SAMPLED_EACH:
                    return None
            finder.add(keys := _keys(batch, domain, leaves))
            count += len(keys[0])
            if finder.at_least > most:
                return None
        found = finder.keys()
        return (
            cls(weights, _Pattern(domain, leaves, found)) if 0 < len(found) <= min(most, count // _ROWS_EACH) else None
        )

    def take(self, rows: slice | Integers, replicates: Integers) -> Floats:
        weights: Floats = self._weights[:, rows][replicates]
        return weights
