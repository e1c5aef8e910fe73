"""Replication: V = sum of c_r (t_r - t)(t_r - t)', for supplied replicates and for generated ones.

`Replication` takes each replicate's totals from the engine, and `FactorReplication` makes them from totals by PSU.

`Jackknife` needs fewer draws. For one group, a jackknife replicate is of three kinds: it drops a PSU that holds some of
the group's rows; it only raises a stratum that does; or it leaves the group alone. All replicates of the second kind in
one stratum give the same result, as do all of the third, so each such set is a single draw.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from replicate import limits, progress
from replicate.arrays import Floats, Integers, Runs, blocks, count_by
from replicate.design.supplied import EXCHANGEABLE
from replicate.generators.base import Deletions, GeneratedReplicates, UnitReplicates, is_generalized
from replicate.totals.requests import Cells, Draws, Reduction, Replicates, unadjusted
from replicate.variances.method import SlotCells, VarianceMethod


def require_room_for_draws(count: int) -> None:
    limits.require_within(
        count,
        limits.NUMBERS,
        "Replicate totals needed (groups times levels times replicates)",
        "Use fewer groups, levels or replicates, or split the call with where.",
    )


class Replication(VarianceMethod):
    """Every replicate is a draw of every group. The totals come from the engine, for supplied weights."""

    name, is_replication = "replication", True

    def __init__(self, replicates: Replicates, center: str, group_count: int) -> None:
        self.replicates, self.center, self.label = replicates, center, replicates.label
        self.count = len(replicates.coefficients)
        self.groups = Runs(np.full(group_count, self.count))
        if isinstance(base := unadjusted(replicates), GeneratedReplicates):
            self.notes = base.notes

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self.replicates, self.groups, self._representatives())

    @property
    def draws(self) -> Draws:
        return self._draws

    def _representatives(self) -> Integers:
        return np.tile(np.arange(self.count), len(self.groups))

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficient of each draw's squared deviation."""
        return np.tile(self.replicates.coefficients, len(self.groups))

    @cached_property
    def multiplicity(self) -> Integers:
        """How many replicates each draw stands for."""
        return np.ones(self.count * len(self.groups), dtype=np.intp)

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        assert totals.supplied is not None
        return (totals.supplied - totals.full[:, :, None]).reshape(len(totals.full), self.count * len(self.groups))

    def left_out(self, deviations: Floats) -> Integers:
        undefined = ~np.isfinite(deviations)
        if not undefined.any():
            return super().left_out(deviations)
        return self.groups.sum(undefined * self.multiplicity).astype(np.intp)

    def correction(self, used: Integers) -> Floats:
        """The factor on the coefficients when only `used` replicates are defined."""
        is_exchangeable = self.replicates.method in EXCHANGEABLE or is_generalized(self.label)
        scale = self.count / np.maximum(used, 1) if is_exchangeable else 1.0
        return np.where(used > 0, scale, np.nan)

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        defined, scale = np.isfinite(deviations), np.sqrt(self.coefficients)
        used = self.count - self.left_out(deviations)
        if not defined.all():
            deviations = np.where(defined, deviations, 0.0)
            scale = scale * defined * self.groups.repeat(np.sqrt(self.correction(used)))
        if self.center == "mean":
            deviations = deviations - self.groups.repeat(self.groups.sum(deviations * self.multiplicity) / used)
        yield self.groups, deviations * scale

    def simulation_error(self, deviations: Floats) -> Floats | None:
        if self.replicates.method != "bootstrap":
            return None
        # The variance is a sum of independent squares, and the delta method leads from its error to that of its root.
        ((_, root),) = self.roots(deviations)
        defined = np.isfinite(deviations)
        used, variance = defined.sum(axis=1), (root**2).sum(axis=1)
        scatter = (defined * (root**2 - (variance / used)[:, None]) ** 2).sum(axis=1) * used / (used - 1)
        return np.where(variance == 0, 0.0, np.sqrt(scatter / variance) / 2)

    def spread(self, deviations: Floats, group: int) -> Floats:
        return deviations[self.groups.span(group)]

    def whole(self) -> VarianceMethod:
        return Replication(self.replicates, self.center, 1)


class FactorReplication(Replication):
    """Generated replicates: the totals by PSU, times the table of factors."""

    def __init__(self, replicates: GeneratedReplicates, center: str, slots: SlotCells) -> None:
        super().__init__(replicates, center, len(slots.groups))
        self._factors, self._slots = replicates.factors, slots

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        assert totals.cells is not None
        slots, by_slot = self._slots, self._slots.totals(totals.cells)
        terms, groups, size = len(by_slot), len(self.groups), slots.strata.size
        require_room_for_draws(terms * groups * self.count)
        if groups * size <= 16 * len(slots.slot) + 4096 and terms * groups * size <= limits.BLOCK:
            matrix = np.zeros((terms, groups, size))
            matrix[:, slots.groups.index, slots.slot] = by_slot
            table: Any = matrix.reshape(terms * groups, size)
        else:
            from scipy import sparse

            starts = np.append(0, np.cumsum(np.tile(slots.groups.lengths, terms)))
            table = sparse.csr_array((by_slot.ravel(), np.tile(slots.slot, terms), starts), (terms * groups, size))
        deviations = np.empty((terms * groups, self.count))
        for block in blocks(self.count, size):
            changes = self._factors.take(np.arange(size), block)
            changes -= 1
            deviations[:, block.start : block.stop] = table @ changes
            progress.report("Replicates", block.stop, self.count)
        return deviations.reshape(terms, groups * self.count)


class UnitReplication(Replication):
    """Generated replicates whose factors differ within PSUs: the totals by unit, times the table of factors."""

    def __init__(self, replicates: UnitReplicates, center: str, cells: Cells) -> None:
        super().__init__(replicates, center, len(cells.groups))
        self._factors, self._cells = replicates.factors, cells

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        from scipy import sparse

        assert totals.cells is not None
        terms, groups = len(totals.cells), len(self.groups)
        require_room_for_draws(terms * groups * self.count)
        units, places = np.unique(self._cells.unit, return_inverse=True)
        table: Any = totals.cells
        if groups != 1:
            starts = np.append(0, np.cumsum(np.tile(self._cells.groups.lengths, terms)))
            table = sparse.csr_array((table.ravel(), np.tile(places, terms), starts), (terms * groups, len(units)))
        deviations = np.empty((terms * groups, self.count))
        for block in blocks(self.count, 32 * len(units)):
            changes = self._factors.take(units, block)
            changes -= 1
            deviations[:, block.start : block.stop] = table @ changes
            progress.report("Replicates", block.stop, self.count)
        return deviations.reshape(terms, groups * self.count)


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
        """Sum a value over the replicates that each draw stands for."""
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

    @cached_property
    def stand_ins(self) -> Integers:
        """For each draw, the one whose totals are those of its replicate: itself, unless it stands for none."""
        every = np.arange(len(self.multiplicity))
        found = every.copy()
        for group in np.unique(self.groups.index[self.multiplicity == 0]).tolist():
            span = self.groups.span(group)
            found[span] = self.spread(every.astype(np.float64), group)[self.draws.replicate[span]]
        return found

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
