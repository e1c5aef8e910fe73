"""Generated jackknives, in time and memory that grow with the cells and not with groups times replicates.

For one group, a replicate is of three kinds: it drops a PSU that holds some of the group's rows; it only raises a
stratum that does; or it leaves the group alone. All replicates of the second kind in one stratum give the same
result, as do all of the third, so each such set is a single draw.
"""

import numpy as np

from replicate.arrays import Floats, Integers, Runs, count_by
from replicate.engines.requests import Reduction
from replicate.generators.base import GeneratedReplicates
from replicate.generators.factors import Deletions
from replicate.variances.replication import Replication
from replicate.variances.slots import SlotCells


def _first_absent(runs: Runs, numbers: Integers) -> Integers:
    """The least number from 0 up that each run of rising numbers lacks."""
    return runs.sum(numbers == runs.position).astype(np.intp)


class Jackknife(Replication):
    def __init__(self, replicates: GeneratedReplicates, factors: Deletions, center: str, slots: SlotCells) -> None:
        super().__init__(replicates, center, len(slots.groups))
        self._factors, self._slots = factors, slots
        self._dropped = np.flatnonzero(factors.dropped_in[slots.slot] >= 0)
        pair, replicate = slots.by_stratum.index[self._dropped], factors.dropped_in[slots.slot[self._dropped]]
        self._droppers = Runs.of_equal(pair, replicate)
        # The draws of the first kind: their replicates, in one run for each pair of a group and a stratum.
        self._replicate = replicate[self._droppers.starts]
        self._pairs = Runs(count_by(pair[self._droppers.starts], len(slots.stratum)))
        group_of_pair, group_count = slots.stratum_groups.index, len(slots.groups)
        self._own = Runs(count_by(self._pairs.repeat(group_of_pair), group_count))
        # A group's draws are those of the first kind, then one for each of its strata, then the last.
        self.groups = Runs(self._own.lengths + slots.stratum_groups.lengths + 1)
        self._places = (
            self._own.repeat(self.groups.starts) + self._own.position,
            slots.stratum_groups.repeat(self.groups.starts + self._own.lengths) + slots.stratum_groups.position,
            self.groups.starts + self.groups.lengths - 1,
        )
        self.multiplicity = self._share_out(np.ones(self.count)).astype(np.intp)
        self.coefficients = np.maximum(self._share_out(replicates.coefficients), 0) * (self.multiplicity > 0)

    def _assemble(self, own: Floats, by_stratum: Floats, rest: Floats | float) -> Floats:
        result = np.empty((*own.shape[:-1], self.groups.lengths.sum()))
        for places, values in zip(self._places, (own, by_stratum, rest), strict=True):
            result[..., places] = values
        return result

    def _share_out(self, per_replicate: Floats) -> Floats:
        """For each draw, the sum over the replicates that it stands for."""
        own = per_replicate[self._replicate]
        of_strata = self._factors.replicates.sum(per_replicate)[self._slots.stratum]
        rest = per_replicate.sum() - self._slots.stratum_groups.sum(of_strata)
        return self._assemble(own, of_strata - self._pairs.sum(own), rest)

    def _representatives(self) -> Integers:
        slots, starts = self._slots, self._factors.replicates.starts
        first = starts[slots.stratum]
        in_stratum = first + _first_absent(self._pairs, self._replicate - self._pairs.repeat(first))
        elsewhere = np.append(starts, 0)[_first_absent(slots.stratum_groups, slots.stratum)]
        chosen = self._assemble(*(numbers.astype(np.float64) for numbers in (self._replicate, in_stratum, elsewhere)))
        # A draw that stands for no replicate counts for nothing, so any will do.
        return np.minimum(chosen.astype(np.intp), self.count - 1)

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        assert totals.cells is not None
        by_slot, raised = self._slots.totals(totals.cells), self._factors.raised[self._slots.stratum]
        raising = self._slots.by_stratum.sum(by_slot) * (raised - 1)
        dropped = self._droppers.sum(by_slot[:, self._dropped])
        return self._assemble(self._pairs.repeat(raising) - self._pairs.repeat(raised) * dropped, raising, 0.0)

    def spread(self, deviations: Floats, group: int) -> Floats:
        own, pairs = self._own.span(group), self._slots.stratum_groups.span(group)
        by_stratum = np.full(len(self._factors.replicates), deviations[self._places[2][group]])
        by_stratum[self._slots.stratum[pairs]] = deviations[self._places[1][pairs]]
        spread = self._factors.replicates.repeat(by_stratum)
        spread[self._replicate[own]] = deviations[self._places[0][own]]
        return spread
