"""Replicate weights of any kind row by row, and totals under them by group or in bins of a variable."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from replicate import limits, progress
from replicate.arrays import Flags, Floats, Integers, Numbers, blocks, sum_by
from replicate.columns.keys import require_unchanged
from replicate.design.supplied import SuppliedReplicates
from replicate.engines.checks import check_replicate_columns, check_replicate_scale, weights_or_nan
from replicate.engines.local import accumulator
from replicate.engines.local.accumulator import LANES, Accumulator, Column, Factors, in_threads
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
        self, weights: ReplicateWeights, block: range, terms: int, size: int, *, with_main: bool = True
    ) -> None:
        self._weights, self._block, self._names = weights, block, weights.columns[block.start : block.stop]
        enough = accumulator.compiled_from(terms * size, is_streamed=weights.rows.source.frame is None)
        self._accumulator = Accumulator(terms, size, len(block) + with_main, enough * len(block) / weights.count)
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
        for own, totals in self._accumulator.in_parts():
            if not np.isfinite(totals.sum()):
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


@dataclass(frozen=True)
class Bins:
    count: int
    terms: Sequence[Term]  # what `of` reads
    of: Callable[[Batch], Integers]  # each row's bin, or `count` for none
    watched: Integers | None = None  # the bins in which the part that negative weights make up is wanted


@dataclass(frozen=True)
class BinnedBlock:
    replicates: range
    weights: Floats  # replicates x bins
    negative: Floats | None  # replicates x watched bins, if there are such bins and any negative weight
    is_large: bool  # whether all the blocks together repay compiled loops


def weights_by_psu(rows: LocalRows, bins: Bins, carriers: Integers | None = None) -> Any:
    """The main weight in each bin and PSU, as a sparse matrix. `carriers` may stand for the units' PSUs."""
    from scipy import sparse

    assert rows.units is not None
    carriers = rows.units.psu_of_unit if carriers is None else carriers
    shape, parts = (bins.count + 1, int(carriers[-1]) + 1), []
    for batch in rows.batches(bins.terms):
        places = (bins.of(batch), carriers[batch.unit])
        parts.append(sparse.coo_array((batch.weight.astype(np.float64), places), shape=shape))
        if len(parts) > 1 and sum(part.nnz for part in parts[1:]) > parts[0].nnz:
            parts = [_merged(parts).tocoo()]
    return _merged(parts)[:-1]


def _merged(parts: list[Any]) -> Any:
    from scipy import sparse

    data, row, column = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    return sparse.csr_array((data, (row, column)), shape=parts[0].shape)


def require_room_for_replicates(rows: LocalRows, count: int) -> None:
    limits.require_within(rows.group_count * count, limits.NUMBERS, "Groups times replicates", FEWER_REPLICATES)


def binned_weights(weights: ReplicateWeights, bins: Bins) -> Iterator[BinnedBlock]:
    rows, replicates, count = weights.rows, weights.replicates, weights.count
    require_room_for_replicates(rows, count)
    parts = (
        _generated(rows, replicates, bins) if isinstance(replicates, GeneratedReplicates) else _supplied(weights, bins)
    )
    for part in parts:
        yield part
        progress.report("Replicates", part.replicates.stop, count)


def _generated(rows: LocalRows, replicates: GeneratedReplicates, bins: Bins) -> Iterator[BinnedBlock]:
    weights, count = weights_by_psu(rows, bins, replicates.carrier_of_unit), len(replicates.coefficients)
    psus = np.arange(weights.shape[1])
    size = max(weights.nnz, len(psus))
    limits.require_within(size * count, limits.REWEIGHTED, "Values or PSUs times replicates", FEWER_REPLICATES)
    for block in blocks(count, 4 * max(bins.count, len(psus))):
        factors = replicates.take(psus, block)
        below_zero = None
        if bins.watched is not None and factors.min() < 0:
            below_zero = (weights[bins.watched] @ np.minimum(factors, 0)).T
        is_large = bins.count * count >= accumulator.COMPILED_FROM
        yield BinnedBlock(block, (weights @ factors).T, below_zero, is_large)


def _supplied(weights: ReplicateWeights, bins: Bins) -> Iterator[BinnedBlock]:
    rows = weights.rows
    known: Numbers | None = None  # each row's bin, kept where many passes see the rows in one order
    for lanes in blocks(-(-weights.count // LANES), 2 * LANES * bins.count):
        block = range(weights.count)[LANES * lanes.start : LANES * lanes.stop]
        totals, below_zero, found = SuppliedTotals(weights, block, 1, bins.count, with_main=False), None, []
        terms = [*weights.terms, *(bins.terms if known is None else ())]
        for batch in rows.batches(terms, weights=weights.columns[block.start : block.stop]):
            codes = bins.of(batch) if known is None else known[batch.offset :][: batch.size].astype(np.intp)
            if known is None and rows.source.ordered and block.stop < weights.count:
                found.append(codes.astype(np.min_scalar_type(bins.count)))
            require_unchanged(len(codes) == batch.size)
            negative = None if bins.watched is None else np.zeros(batch.size, dtype=bool)
            totals.add(batch, [None], codes, negative)
            if bins.watched is not None and negative is not None and negative.any():
                part = _negative_part(weights, block, batch, np.flatnonzero(negative), codes, bins.watched)
                below_zero = part if below_zero is None else below_zero + part
        known = np.concatenate(found) if found else known
        for own, by_bin, is_large in totals.in_parts():
            yield BinnedBlock(block[own], by_bin.T, None if below_zero is None else below_zero[own], is_large)


def _negative_part(
    weights: ReplicateWeights, block: range, batch: Batch, rows: Integers, codes: Integers, watched: Integers
) -> Floats:
    rows = rows[np.isin(codes[rows], watched)]
    places, of_batch = np.searchsorted(watched, codes[rows]), weights.of(batch, block)
    columns = (of_batch.take(rows, np.array([replicate]))[0] for replicate in block)
    return np.stack([sum_by(places, np.minimum(values, 0), len(watched)) for values in columns])
