"""Each replicate's total weight in bins of a variable, a block of replicates at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate import limits, progress
from replicate.arrays import Floats, Integers, Numbers, blocks, sum_by
from replicate.engines.batch import Batch
from replicate.engines.rows import Rows
from replicate.engines.supplied import SuppliedTotals
from replicate.engines.terms import Term
from replicate.engines.weights import ReplicateWeights
from replicate.generators.base import GeneratedReplicates
from replicate.io.keys import require_unchanged

FEWER_REPLICATES = "Use linearization, the Woodruff interval, or fewer replicates, as with rp.jackknife(groups=100)."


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


def weights_by_psu(rows: Rows, bins: Bins) -> Any:
    """The main weight in each bin and PSU, as a sparse matrix."""
    from scipy import sparse

    assert rows.units is not None
    shape, parts = (bins.count + 1, int(rows.units.psus.lengths.sum())), []
    for batch in rows.batches(bins.terms):
        places = (bins.of(batch), rows.units.psu_of_unit[batch.unit])
        parts.append(sparse.coo_array((batch.weight.astype(np.float64), places), shape=shape))
        if len(parts) > 1 and sum(part.nnz for part in parts[1:]) > parts[0].nnz:
            parts = [_merged(parts).tocoo()]
    return _merged(parts)[:-1]


def _merged(parts: list[Any]) -> Any:
    from scipy import sparse

    data, row, column = (np.concatenate([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
    return sparse.csr_array((data, (row, column)), shape=parts[0].shape)


def require_room_for_replicates(rows: Rows, count: int) -> None:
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


def _generated(rows: Rows, replicates: GeneratedReplicates, bins: Bins) -> Iterator[BinnedBlock]:
    weights, count = weights_by_psu(rows, bins), len(replicates.coefficients)
    psus = np.arange(weights.shape[1])
    size = max(weights.nnz, len(psus))
    limits.require_within(size * count, limits.REWEIGHTED, "Values or PSUs times replicates", FEWER_REPLICATES)
    for block in blocks(count, 4 * max(bins.count, len(psus))):
        factors = replicates.take(psus, block)
        below_zero = None
        if bins.watched is not None and factors.min() < 0:
            below_zero = (weights[bins.watched] @ np.minimum(factors, 0)).T
        yield BinnedBlock(block, np.ascontiguousarray((weights @ factors).T), below_zero)


def _supplied(weights: ReplicateWeights, bins: Bins) -> Iterator[BinnedBlock]:
    rows = weights.rows
    known: Numbers | None = None  # each row's bin, kept where many passes see the rows in one order
    for block in blocks(weights.count, 2 * bins.count):
        totals, below_zero, found = SuppliedTotals(weights, block, 1, bins.count), None, []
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
        yield BinnedBlock(block, totals.result()[1][0].T, below_zero)


def _negative_part(
    weights: ReplicateWeights, block: range, batch: Batch, rows: Integers, codes: Integers, watched: Integers
) -> Floats:
    rows = rows[np.isin(codes[rows], watched)]
    places, of_batch = np.searchsorted(watched, codes[rows]), weights.of(batch, block)
    columns = (of_batch.take(rows, np.array([replicate]))[0] for replicate in block)
    return np.stack([sum_by(places, np.minimum(values, 0), len(watched)) for values in columns])
