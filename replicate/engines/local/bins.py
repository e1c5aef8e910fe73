"""The replicates' weights summed in bins, such as a variable's distinct values, a block of replicates at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import polars as pl

from replicate import limits, progress
from replicate.arrays import LANES, Floats, Integers, Numbers, blocks, sum_by
from replicate.columns.keys import require_unchanged
from replicate.engines.local import accumulator
from replicate.engines.local.accumulator import in_order
from replicate.engines.local.rows import Batch, LocalRows
from replicate.engines.local.weights import FEWER_REPLICATES, ReplicateWeights, SuppliedTotals
from replicate.generators.base import GeneratedReplicates
from replicate.totals.terms import Term

Summary = TypeVar("Summary")
_IN_CACHE = 20_000  # bins, above which the totals of all the replicates no longer fit there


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


def copied(block: BinnedBlock) -> Floats:
    return block.weights.copy()


def binned_weights(
    weights: ReplicateWeights, bins: Bins, summary: Callable[[BinnedBlock], Summary]
) -> Iterator[tuple[range, Summary]]:
    """Yield each block's replicates with its summary. That may run in a thread, and may not keep the weights."""
    rows, replicates, count = weights.rows, weights.replicates, weights.count
    require_room_for_replicates(rows, count)
    in_passes = _generated if isinstance(replicates, GeneratedReplicates) else _supplied
    for parts in in_passes(weights, bins):
        for part, found in in_order(summary, parts, len(parts) > 1):
            yield part.replicates, found
            progress.report("Replicates", part.replicates.stop, count)


def _generated(whole: ReplicateWeights, bins: Bins) -> Iterator[list[BinnedBlock]]:
    rows, replicates = whole.rows, whole.base
    assert isinstance(replicates, GeneratedReplicates)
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
        yield [BinnedBlock(block, (weights @ factors).T, below_zero, is_large)]


def _blocks(weights: ReplicateWeights, bins: Bins) -> Iterator[range]:
    """The replicates of each pass. Passes are free in memory, where each thread's totals can then stay in the cache."""
    step = LANES * max(1, limits.BLOCK // (2 * LANES * max(1, bins.count)))
    if weights.rows.source.frame is not None and bins.count > _IN_CACHE:
        step = min(step, LANES * pl.thread_pool_size())
    return (range(start, min(start + step, weights.count)) for start in range(0, weights.count, step))


def _supplied(weights: ReplicateWeights, bins: Bins) -> Iterator[list[BinnedBlock]]:
    rows, totals = weights.rows, None
    known: Numbers | None = None  # each row's bin, kept where many passes see the rows in one order
    for block in _blocks(weights, bins):
        totals = SuppliedTotals(weights, block, 1, bins.count, with_main=False, spent=totals)
        below_zero, found = None, []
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
        yield [
            BinnedBlock(block[own], by_bin.T, None if below_zero is None else below_zero[own], is_large)
            for own, by_bin, is_large in totals.in_parts()
        ]


def _negative_part(
    weights: ReplicateWeights, block: range, batch: Batch, rows: Integers, codes: Integers, watched: Integers
) -> Floats:
    rows = rows[np.isin(codes[rows], watched)]
    places, of_batch = np.searchsorted(watched, codes[rows]), weights.of(batch, block)
    columns = (of_batch.take(rows, np.array([replicate]))[0] for replicate in block)
    return np.stack([sum_by(places, np.minimum(values, 0), len(watched)) for values in columns])
