"""Weighted sums of absolute differences over all pairs of rows, from sorted values and in linear time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate.arrays import LANES, Floats, Integers, Numbers, Runs
from replicate.engines.local.bins import Bins, binned_weights, weights_by_psu
from replicate.engines.local.distribution import Distribution
from replicate.engines.local.rows import Batch, LocalRows, LocalTerm
from replicate.engines.local.weights import ReplicateWeights
from replicate.generators.base import Deletions, GeneratedReplicates
from replicate.totals.requests import Draws, PairAnswer
from replicate.totals.terms import Term


def _gaps(runs: Runs, values: Floats) -> Floats:
    """Give the gap from each value to the next in its run. Gaps keep a large common offset out of the sums."""
    gaps = np.diff(values, append=0.0)
    gaps[(runs.starts + runs.lengths - 1)[runs.lengths > 0]] = 0
    # An infinite value spoils its own group through the total; it must not spoil the running sums of the others.
    return np.where(np.isfinite(gaps), gaps, 0.0)


def _pair_totals(runs: Runs, gaps: Floats, weights: Floats) -> Floats:
    """Sum over pairs by their gaps: a gap is crossed by every pair with one row at or below it and one above."""
    below = runs.cumulative(weights)
    return 2 * runs.sum(gaps * below * (runs.repeat(runs.sum(weights)) - below))


def _totals(runs: Runs, gaps: Floats, weights: Floats, is_large: bool) -> Floats:
    if not is_large:
        return _pair_totals(runs, gaps, weights)
    from replicate.engines.local import loops

    count, lanes = len(weights), weights.T
    lanes = np.pad(lanes, ((0, 0), (0, -count % LANES))) if count % LANES else lanes
    totals = np.zeros((len(runs), lanes.shape[1]))
    loops.pair_totals(np.ascontiguousarray(lanes), gaps, runs.starts + runs.lengths, totals)
    return 2 * totals.T[:count]


def _distances(runs: Runs, values: Floats, weights: Floats) -> Floats:
    """For each value, the weighted sum of its absolute differences from all the values of its run."""
    gaps, below = _gaps(runs, values), runs.cumulative(weights)
    above = runs.repeat(runs.sum(weights)) - below
    steps = gaps * (below - above)
    return runs.repeat(runs.sum(gaps * above)) + runs.cumulative(steps) - steps


@dataclass(frozen=True, eq=False)
class _Distance(LocalTerm):
    distribution: Distribution

    def children(self) -> tuple[Term, ...]:
        return self.distribution.terms

    @cached_property
    def of_values(self) -> Floats:
        return _distances(self.distribution.runs, self.distribution.values, self.distribution.weights)

    def evaluate(self, batch: Batch) -> Numbers:
        return np.append(self.of_values, 0.0).take(self.distribution.locate(batch))


def sums_at(keys: Integers, values: Floats, wanted: Integers) -> Floats:
    """The sums of `values` by sorted keys, looked up at `wanted`; 0 for a key that does not occur."""
    runs = Runs.of_equal(keys)
    places = np.searchsorted(keys[runs.starts], wanted)
    found = np.append(keys[runs.starts], -1)[places] == wanted
    return np.where(found, np.append(runs.sum(values), 0.0)[places], 0.0)


def _deletion_deviations(rows: LocalRows, bins: Bins, distance: _Distance, factors: Deletions, draws: Draws) -> Floats:
    """A jackknife replicate adds a times one stratum's weights, and takes off 1 + a times the dropped PSUs'.

    The sum is quadratic in the weights, so its change follows from distances within the group, the stratum and the
    dropped PSUs. A million replicates then cost no more than three sorts.
    """
    assert rows.units is not None
    entries, strata = weights_by_psu(rows, bins).tocoo(), rows.units.strata
    slot = strata.slot_of_psu[entries.col]
    varying = slot < strata.size
    slot, position, weights = slot[varying], entries.row[varying], entries.data[varying]
    group, values = distance.distribution.runs.index[position], distance.distribution.values[position]
    stratum_keys = group * strata.size + factors.slots.index[slot]
    replicate_keys = np.where(factors.dropped_in[slot] < 0, -1, group * strata.size + factors.dropped_in[slot])

    def within(keys: Integers) -> tuple[Integers, Floats]:
        order = np.argsort(keys, kind="stable")  # the entries come in the order of their values
        distances = np.empty(len(order))
        distances[order] = _distances(Runs.of_equal(keys[order]), values[order], weights[order])
        return order, distances

    (by_stratum, in_stratum), (by_replicate, in_replicate) = within(stratum_keys), within(replicate_keys)
    in_group, added = distance.of_values[position], factors.raised[factors.slots.index[slot]] - 1
    raising = weights * added * (2 * in_group + added * in_stratum)
    dropping = weights * (1 + added) * ((1 + added) * in_replicate - 2 * in_group - 2 * added * in_stratum)
    offsets = draws.groups.index * strata.size
    return sums_at(
        stratum_keys[by_stratum], raising[by_stratum], offsets + factors.replicates.index[draws.replicate]
    ) + sums_at(replicate_keys[by_replicate], dropping[by_replicate], offsets + draws.replicate)


def pair_totals(
    rows: LocalRows,
    distribution: Distribution,
    draws: Draws | None,
    weights: ReplicateWeights | None,
) -> PairAnswer:
    groups, distance = distribution.runs, _Distance(distribution)
    gaps = _gaps(groups, distribution.values)
    if draws is None or weights is None:
        return PairAnswer(_pair_totals(groups, gaps, distribution.weights), distance, None)
    bins, replicates = Bins(len(distribution.values), distance.children(), distribution.locate), draws.replicates
    if (
        isinstance(replicates, GeneratedReplicates)
        and isinstance(replicates.factors, Deletions)
        and not len(replicates.strata.phantoms)
    ):
        full = _pair_totals(groups, gaps, distribution.weights)
        return PairAnswer(full, distance, _deletion_deviations(rows, bins, distance, replicates.factors, draws))
    blocks = binned_weights(
        weights, bins, lambda block: (_totals(groups, gaps, block.weights, block.is_large), block.is_large)
    )
    parts, are_large = zip(*(found for _, found in blocks), strict=True)
    (full,) = _totals(groups, gaps, distribution.weights[None], are_large[0])
    return PairAnswer(full, distance, (np.concatenate(parts) - full)[draws.replicate, draws.groups.index])
