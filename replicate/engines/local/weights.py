"""Replicate weights of any kind row by row, and totals under them by code."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from replicate.arrays import Flags, Floats, Integers, Numbers
from replicate.design.supplied import SuppliedReplicates
from replicate.engines.checks import check_replicate_columns, check_replicate_scale, weights_or_nan
from replicate.engines.local import accumulator
from replicate.engines.local.accumulator import Accumulator, Column, Factors, in_order, in_threads
from replicate.engines.local.rows import Batch, LocalRows
from replicate.generators.base import Deletions, GeneratedReplicates
from replicate.totals.program import Known, Program, grid_size, place_in_grid
from replicate.totals.requests import AdjustedReplicates, Replicates, unadjusted
from replicate.totals.terms import Coded, Term

Take = Callable[[slice | Integers, Integers], Floats]  # from some rows and replicates, replicates x rows
_HELD = 2_000_000  # adjusted weights at one time
_IN_CACHE = 131_072
FEWER_REPLICATES = "Use linearization, the Woodruff interval, or fewer replicates, as with rp.jackknife(groups=100)."


class ReplicateWeights:
    """One set of replicates in one call. A pass must read `columns` and `terms` for them."""

    def __init__(self, rows: LocalRows, replicates: Replicates) -> None:
        self.rows, self.replicates, self.base = rows, replicates, unadjusted(replicates)
        self.count, self._scale_checked = len(replicates.coefficients), False
        self.columns = self.base.columns if isinstance(self.base, SuppliedReplicates) else ()
        self.terms: Sequence[Term] = [replicates.factor] if isinstance(replicates, AdjustedReplicates) else []
        self.factor = Program(self.terms)

    @cached_property
    def generated_factors(self) -> Floats:
        """All the factors of generated replicates, as replicates x the units that carry them."""
        assert isinstance(self.base, GeneratedReplicates)
        return self.base.take(np.arange(self.base.carriers), range(self.count)).T

    def check_scale(self, batch: Batch, names: Sequence[str]) -> None:
        if not self._scale_checked and isinstance(self.base, SuppliedReplicates):
            self._scale_checked = check_replicate_scale(
                batch.frame, batch.declared_weight, names, self.base.are_factors, weighted=self.rows.weight is not None
            )

    def of(self, batch: Batch, block: range | None = None) -> "BatchWeights":
        """Give a batch's weights in all the replicates, or in a block of them."""
        block = block or range(self.count)
        self.check_scale(batch, names := self.columns[block.start : block.stop])
        columns = {place: weights_or_nan(batch.frame.get_column(name)) for place, name in enumerate(names, block.start)}
        psus = self.base.carrier_of_unit[batch.unit] if isinstance(self.base, GeneratedReplicates) else None
        return BatchWeights(self, batch.declared_weight, columns, psus, Known.read(batch, self.factor))


@dataclass(frozen=True)
class BatchWeights:
    whole: ReplicateWeights
    declared: Numbers
    columns: dict[int, Numbers]
    psus: Integers | None
    known: Known

    def narrowed(self, rows: Integers) -> "BatchWeights":
        if len(rows) == len(self.declared):
            return self
        columns = {place: column[rows] for place, column in self.columns.items()}
        psus = None if self.psus is None else self.psus[rows]
        return BatchWeights(self.whole, self.declared[rows], columns, psus, self.known.part(rows))

    def _generated(self, base: GeneratedReplicates, psus: Integers, replicates: Integers) -> Floats:
        if isinstance(base.factors, Deletions):  # which needs no range, and whose draws lie far apart
            return base.take(psus, cast(range, replicates))
        covering = range(replicates.min(), replicates.max() + 1)
        factors = base.take(psus, covering)
        return factors if np.array_equal(replicates, covering) else factors[:, replicates - covering.start]

    def take(self, rows: slice | Integers, replicates: Integers) -> Floats:
        """Give the weights of some rows in some replicates, as replicates x rows."""
        base, declared = self.whole.base, self.declared[rows]
        if isinstance(base, GeneratedReplicates):
            assert self.psus is not None
            weights = np.multiply(self._generated(base, self.psus[rows], replicates).T, declared, order="C")
        else:
            weights = np.empty((len(replicates), len(declared)))
            for row, replicate in zip(weights, replicates.tolist(), strict=True):
                row[:] = self.columns[replicate][rows]
            if base.are_factors:
                weights *= declared
        if self.whole.terms:
            weights *= next(self.whole.factor.run(self.known.part(rows).in_replicates(self.whole.factor, replicates)))
        return weights


class SuppliedTotals:
    """Totals by code for a block of replicates, and usually for the main weight after them."""

    def __init__(
        self,
        weights: ReplicateWeights,
        block: range,
        terms: int,
        size: int,
        *,
        with_main: bool = True,
        spent: "SuppliedTotals | None" = None,
    ) -> None:
        """It may take over the memory of `spent` totals that have the same terms and size."""
        self._weights, self._block, self._names = weights, block, weights.columns[block.start : block.stop]
        enough = accumulator.compiled_from(terms * size, is_streamed=weights.rows.source.frame is None)
        self._accumulator: Accumulator = Accumulator(
            terms,
            size,
            len(block) + with_main,
            enough * len(block) / weights.count,
            None if spent is None else spent._accumulator,
        )
        self._with_main = with_main
        self._levels = [each for each in Known.wanted(weights.factor) if isinstance(each, Coded)]

    def add(
        self, batch: Batch, terms: Sequence[Floats | None], codes: Integers | None, negative: Flags | None = None
    ) -> None:
        base, main, factors = self._weights.base, batch.weight, None
        if not isinstance(base, SuppliedReplicates) or self.computes_weights:
            return self._add_computed(batch, terms, codes, negative)
        self._weights.check_scale(batch, self._names)
        if self._table is not None:
            factors = Factors(self._table, place_in_grid(batch, self._levels))
        if base.are_factors:
            declared = batch.declared_weight
            terms = [declared.astype(np.float64) if term is None else declared * term for term in terms]
            main = np.full(batch.size, batch.value(batch.rows.factor), dtype=np.float64)
        columns: list[Column] = [*map(batch.frame.get_column, self._names)]
        self._accumulator.add([*columns, main] if self._with_main else columns, terms, codes, negative, factors)

    @property
    def computes_weights(self) -> bool:
        """Whether each weight has to be computed, since it is neither in a column nor that times a cell's factor."""
        return not self._weights.columns or bool(self._weights.terms and self._table is None)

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
            columns = [part[place] for part in found for place in range(len(part))]
            self._accumulator.add(
                [*columns, batch.weight[rows]] if self._with_main else columns,
                [None if term is None else term[rows] for term in terms],
                None if codes is None else codes[rows],
                None if negative is None else negative[rows],
            )

    def in_parts(self) -> Iterator[tuple[slice, Floats, bool]]:
        """For one term: some of the replicates, their totals as codes x replicates, and whether those are large."""
        parts = list(self._accumulator.in_parts())
        for (own, totals), whole in in_order(lambda part: part[1].sum(), parts, len(parts) > 1):
            if not np.isfinite(whole):
                check_replicate_columns(self._weights.rows.source, self._names[own])
            yield own, totals[:-1], self._accumulator.is_compiled

    def result(self, others: Floats | None = None) -> tuple[Floats, Floats]:
        """The main weight's totals (terms x codes) and the replicates' (terms x codes x replicates).

        `others` are the totals of any batches that were summed elsewhere.
        """
        totals = self._accumulator.result() if others is None else others
        if others is not None and not self._accumulator.is_empty:
            totals = others + self._accumulator.result()
        finite = np.isfinite(totals.sum(axis=(0, 1)))
        check_replicate_columns(
            self._weights.rows.source, [name for name, fine in zip(self._names, finite, strict=False) if not fine]
        )
        return totals[:, :-1, -1], totals[:, :-1, :-1]
