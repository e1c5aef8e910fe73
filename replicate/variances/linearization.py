"""Linearization: the variance of a total of scores, stage by stage, also under adjusted weights.

A group's residuals reach every PSU. They are kept as the group's own cells and its totals of the controls, in both of
which arithmetic is linear, and are spread over the PSUs only to take a variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers, Runs, blocks, count_by
from replicate.errors import ReplicateError
from replicate.totals.requests import Cells, Reduction, Totals
from replicate.totals.terms import ONE, Coded, Term
from replicate.variances.method import Quantity, SlotCells, VarianceMethod


def _centered_roots(
    scores: Floats, groups: Runs, parents: Runs, parent_groups: Runs, count: Integers, scale: Floats
) -> Iterator[tuple[Runs, Floats]]:
    """Centre the units' scores on their parent's mean. Units with no row of the group score 0, and count too."""
    means = parents.sum(scores) / count
    yield groups, (scores - parents.repeat(means)) * parents.repeat(np.sqrt(scale))
    yield parent_groups, means * np.sqrt(scale * (count - parents.lengths))


class Linearization(VarianceMethod):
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

    def effective_df(self, deviations: Floats) -> Floats | None:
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
    def _whole(self) -> VarianceMethod:
        units = self.cells.units
        return Linearization(SlotCells(Cells(units, Runs(np.array([len(units)])), np.arange(len(units)))))

    def whole(self) -> VarianceMethod:
        return self._whole


@dataclass(frozen=True)
class Controls:
    """What linearization needs to know of the weighting steps.

    The scores of a term z are its totals by unit, less the totals of z times each regressor, multiplied by `scores`.
    """

    regressors: Sequence[tuple[Coded | None, Term]]  # a term in each level, or over all the rows
    scores: Floats  # regressors x units
    notes: Sequence[str] = ()
    # How many columns of `scores` follow the units', for independent errors. A second phase's remainder may have
    # one for each unit, and those of estimated controls come last.
    errors: int = 0
    inflation: Term = ONE  # of each row's own score
    remainder: Floats | None = None  # for each unit, what multiplies its own score in its column of the remainder


class WithErrors(VarianceMethod):
    """A single group's units, followed by independent errors, each of variance 1."""

    name = label = "linearization"

    def __init__(self, sampled: VarianceMethod, errors: int) -> None:
        self._sampled, self._errors = sampled, errors
        self.groups = Runs(sampled.groups.lengths + errors)

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        return np.pad(self._sampled.deviations(totals), ((0, 0), (0, self._errors)))

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        yield from self._sampled.roots(deviations[:, : -self._errors])
        yield Runs(np.array([self._errors])), deviations[:, -self._errors :]

    def variance(self, deviations: Floats) -> Floats:
        errors = deviations[:, -self._errors :]
        variance: Floats = self._sampled.variance(deviations[:, : -self._errors]) + (errors**2).sum(axis=1)[:, None]
        return variance

    def covariances(self, deviations: Floats) -> Iterator[Floats]:
        errors = deviations[:, -self._errors :]
        yield next(self._sampled.covariances(deviations[:, : -self._errors])) + errors @ errors.T

    def unstratified_covariance(self, deviations: Floats) -> Floats | None:
        own, errors = (
            self._sampled.unstratified_covariance(deviations[:, : -self._errors]),
            deviations[:, -self._errors :],
        )
        return None if own is None else own + errors @ errors.T

    def effective_df(self, deviations: Floats) -> Floats | None:
        raise ReplicateError(
            "Satterthwaite's formula needs each stratum's share of the variance, and that of estimated controls or of "
            "a second phase belongs to no stratum. Keep the design's degrees of freedom."
        )

    def spread(self, deviations: Floats, group: int) -> Floats:
        return deviations

    def whole(self) -> VarianceMethod:
        return self


def without_rounding(value: Quantity) -> Quantity:
    """Set to 0 the variance of a share or mean that the controls fix, of which only rounding is left."""
    fixed = value.variance < (5e-14 * value.estimate) ** 2
    if not fixed.any():
        return value
    return replace(value, deviations=np.where(value.method.groups.repeat(fixed), 0.0, value.deviations))


class Calibrated(VarianceMethod):
    name = label = "linearization"

    def __init__(self, plain: Linearization, controls: Controls) -> None:
        self._plain, self._controls, self.notes = plain, controls, controls.notes
        self._count, self._units = controls.scores.shape
        self.groups = Runs(plain.groups.lengths + self._count)
        self._own = self.groups.position < self.groups.repeat(plain.groups.lengths)
        self._whole = WithErrors(plain.whole(), controls.errors) if controls.errors else plain.whole()
        self._whole.notes = controls.notes
        limits.require_within(
            len(self.groups) * self._units,
            limits.REWEIGHTED // 10,
            "Groups times PSUs, to linearize adjusted weights",
            "Use fewer groups, or replicates, as with rp.jackknife(groups=100).",
        )

    def companions(self, request: Totals) -> list[Totals]:
        regressions = [
            Totals(
                request.domain,
                tuple(term * regressor for term in request.terms),
                request.levels if level is None else (*request.levels, level),
                for_variance=False,
            )
            for level, regressor in self._controls.regressors
        ]
        if self._controls.inflation == ONE:
            return regressions
        inflated = tuple(term * self._controls.inflation for term in request.terms)
        return [*regressions, replace(request, terms=inflated)]

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        terms, groups = totals.full.shape
        deviations = np.empty((terms, len(self._own)))
        if terms:
            if self._controls.inflation != ONE:
                totals, companions = companions[-1], companions[:-1]
            found = np.concatenate([each.full.reshape(terms, -1, groups) for each in companions], axis=1)
            deviations[:, self._own] = self._plain.deviations(totals)
            deviations[:, ~self._own] = found.swapaxes(1, 2).reshape(terms, -1)
        return deviations

    def _residuals(self, deviations: Floats, groups: range) -> Floats:
        """Spread the groups' residuals over all the units, as terms x groups x units."""
        first, last = self.groups.span(groups[0]), self.groups.span(groups[-1])
        part, own = deviations[:, first.start : last.stop], self._own[first.start : last.stop]
        residuals = -(part[:, ~own].reshape(-1, self._count) @ self._controls.scores)
        residuals = residuals.reshape(len(part), len(groups), self._units)
        cells = slice(self._plain.groups.span(groups[0]).start, self._plain.groups.span(groups[-1]).stop)
        group, unit = self._plain.groups.index[cells] - groups[0], self._plain.cells.unit[cells]
        residuals[:, group, unit] += part[:, own]
        if (remainder := self._controls.remainder) is not None:
            residuals[:, group, len(remainder) + unit] += part[:, own] * remainder[unit]
        return residuals

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        for block in blocks(len(self.groups), 8 * len(deviations) * self._units):
            for _, root in self._whole.roots(self._residuals(deviations, block).reshape(-1, self._units)):
                lengths = np.zeros(len(self.groups), dtype=np.intp)
                lengths[block.start : block.stop] = root.shape[1]
                yield Runs(lengths), root.reshape(len(deviations), len(block) * root.shape[1])

    def variance(self, deviations: Floats) -> Floats:
        variance = np.empty((len(deviations), len(self.groups)))
        for block in blocks(len(self.groups), 8 * len(deviations) * self._units):
            found = self._whole.variance(self._residuals(deviations, block).reshape(-1, self._units))
            variance[:, block.start : block.stop] = found.reshape(len(deviations), len(block))
        return variance

    def covariances(self, deviations: Floats) -> Iterator[Floats]:
        for group in range(len(self.groups)):
            yield next(self._whole.covariances(self._residuals(deviations, range(group, group + 1))[:, 0]))

    def spread(self, deviations: Floats, group: int) -> Floats:
        residuals: Floats = self._residuals(deviations[None], range(group, group + 1))[0, 0]
        return residuals

    def whole(self) -> VarianceMethod:
        return self._whole
