"""Linearization: the variance of a total of scores, stage by stage."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from replicate.arrays import Floats, Integers, Runs, count_by
from replicate.engines.requests import Cells, Reduction
from replicate.variances.method import Method
from replicate.variances.slots import SlotCells


def _centered_roots(
    scores: Floats, groups: Runs, parents: Runs, parent_groups: Runs, count: Integers, scale: Floats
) -> Iterator[tuple[Runs, Floats]]:
    """Scores about their parent's mean. The parent's units that hold no row of the group score 0, and count too."""
    means = parents.sum(scores) / count
    yield groups, (scores - parents.repeat(means)) * parents.repeat(np.sqrt(scale))
    yield parent_groups, means * np.sqrt(scale * (count - parents.lengths))


class Linearization(Method):
    name = label = "linearization"

    def __init__(self, slots: SlotCells) -> None:
        self._slots, self.cells, self.groups = slots, slots.cells, slots.cells.groups
        self._later_scales = slots.cells.units.later_scales

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        assert totals.cells is not None
        return totals.cells

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        slots, strata = self._slots, self._slots.strata
        count = strata.slots.lengths[slots.stratum]
        scale = strata.inflation * (1 - strata.fraction[slots.stratum]) * count / (count - 1)
        yield from _centered_roots(
            slots.totals(deviations), slots.groups, slots.by_stratum, slots.stratum_groups, count, scale
        )
        scores, groups, unit = deviations, self.groups, self.cells.unit
        for stage, scales in reversed(list(zip(self.cells.units.stages[1:], self._later_scales, strict=True))):
            parent = stage.members.index[unit]
            parents = Runs.of_equal(groups.index, parent)
            unit, parent_groups = parent[parents.starts], Runs(count_by(groups.index[parents.starts], len(groups)))
            yield from _centered_roots(
                scores, groups, parents, parent_groups, stage.members.lengths[unit], scales[unit]
            )
            scores, groups = parents.sum(scores), parent_groups

    def variance(self, deviations: Floats) -> Floats:
        # A group that lies wholly in strata taken whole has no roots, and must not turn undefined scores into 0.
        return super().variance(deviations) + 0 * self.groups.sum(deviations)

    def unstratified_covariance(self, deviations: Floats) -> Floats:
        totals = self.cells.by_psu(deviations)[1]
        covariance: Floats = totals @ totals.T
        return covariance

    def effective_df(self, deviations: Floats) -> Floats:
        # Every PSU has its cell here, so the first root holds all of the first stage.
        strata, (_, root) = self._slots.strata.slots, next(self.roots(deviations))
        parts = strata.sum(root * root)
        df: Floats = self.variance(deviations)[:, 0] ** 2 / (parts**2 / (strata.lengths - 1)).sum(axis=1)
        return df

    def spread(self, deviations: Floats, group: int) -> Floats:
        span, scores = self.groups.span(group), np.zeros(len(self.cells.units))
        scores[self.cells.unit[span]] = deviations[span]
        return scores

    @cached_property
    def _whole(self) -> Method:
        units = self.cells.units
        return Linearization(SlotCells(Cells(units, Runs(np.array([len(units)])), np.arange(len(units)))))

    def whole(self) -> Method:
        return self._whole
