"""Totals under replicate weights that vary within PSUs: supplied ones, and adjusted ones."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.design.supplied import SuppliedReplicates
from replicate.engines.accumulator import Accumulator, Factors, in_threads
from replicate.engines.batch import Batch
from replicate.engines.program import Known, grid_size, place_in_grid
from replicate.engines.terms import Coded
from replicate.engines.validation import check_replicate_columns
from replicate.engines.weights import ReplicateWeights

_HELD = 2_000_000  # adjusted weights at one time
_IN_CACHE = 131_072


class SuppliedTotals:
    """Totals by code for a block of replicates, and for the main weight after them."""

    def __init__(self, weights: ReplicateWeights, block: range, terms: int, size: int) -> None:
        self._weights, self._block, self._names = weights, block, weights.columns[block.start : block.stop]
        self._accumulator = Accumulator(terms, size, len(block) + 1)
        self._levels = [each for each in Known.wanted(weights.factor) if isinstance(each, Coded)]

    def add(
        self, batch: Batch, terms: Sequence[Floats | None], codes: Integers | None, negative: Flags | None = None
    ) -> None:
        base, main, factors = self._weights.base, batch.weight, None
        if not isinstance(base, SuppliedReplicates) or (self._weights.terms and self._table is None):
            return self._add_computed(batch, terms, codes, negative)
        self._weights.check_scale(batch, self._names)
        if self._table is not None:
            factors = Factors(self._table, place_in_grid(batch, self._levels))
        if base.are_factors:
            declared = batch.declared_weight
            terms = [declared.astype(np.float64) if term is None else declared * term for term in terms]
            main = np.full(batch.size, batch.value(batch.rows.factor), dtype=np.float64)
        self._accumulator.add([*map(batch.frame.get_column, self._names), main], terms, codes, negative, factors)

    @cached_property
    def _table(self) -> Floats | None:
        """The adjustment in each combination of levels, if it depends on nothing else. The main weight has its own."""
        program, size = self._weights.factor, grid_size(self._levels)
        if not self._levels or self._levels != Known.wanted(program) or size * len(self._block) > _HELD:
            return None
        table = np.ones((len(self._block) + 1, size))
        (table[:-1],) = program.run(Known.grid(self._levels).in_replicates(program, np.array(self._block)))
        return table

    def _add_computed(
        self, batch: Batch, terms: Sequence[Floats | None], codes: Integers | None, negative: Flags | None
    ) -> None:
        weights, step = self._weights.of(batch, self._block), max(1024, _HELD // len(self._block))
        size = min(step, max(1, batch.size))
        parts = np.array_split(np.array(self._block), min(len(self._block), -(-size * len(self._block) // _IN_CACHE)))
        for start in range(0, batch.size, step):
            rows, found = slice(start, start + step), [np.zeros(0)] * len(parts)

            def compute(place: int, rows: slice = rows, found: list[Floats] = found) -> None:
                with np.errstate(all="ignore"):
                    found[place] = weights.take(rows, parts[place])

            in_threads(compute, len(parts))
            self._accumulator.add(
                [*(part[place] for part in found for place in range(len(part))), batch.weight[rows]],
                [None if term is None else term[rows] for term in terms],
                None if codes is None else codes[rows],
                None if negative is None else negative[rows],
            )

    def result(self) -> tuple[Floats, Floats]:
        """The main weight's totals (terms x codes) and the replicates' (terms x codes x replicates)."""
        totals = self._accumulator.result()
        finite = np.isfinite(totals.sum(axis=(0, 1)))
        check_replicate_columns(
            self._weights.rows.source, [name for name, fine in zip(self._names, finite, strict=False) if not fine]
        )
        return totals[:, :-1, -1], totals[:, :-1, :-1]
