"""Linearization of adjusted weights: the scores are residuals from regressions on the control variables.

A group's residuals reach every PSU. They are kept as the group's own cells and its totals of the controls, in both of
which arithmetic is linear, and are spread over the PSUs only to take a variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Runs, blocks
from replicate.engines.requests import Reduction, Totals
from replicate.engines.terms import Coded, Term
from replicate.variances.linearization import Linearization
from replicate.variances.method import Method
from replicate.variances.quantity import Quantity


@dataclass(frozen=True)
class Controls:
    """A term z has the scores: its totals by unit, less the totals of z times each regressor, times `scores`."""

    regressors: Sequence[tuple[Coded | None, Term]]  # a term in each level, or over all the rows
    scores: Floats  # regressors x units
    notes: Sequence[str] = ()


def without_rounding(value: Quantity) -> Quantity:
    """A share or a mean that the controls fix has a variance of 0, and not the rounding that is left of it."""
    fixed = value.variance < (5e-14 * value.estimate) ** 2
    if not fixed.any():
        return value
    return replace(value, deviations=np.where(value.method.groups.repeat(fixed), 0.0, value.deviations))


class Calibrated(Method):
    name = label = "linearization"

    def __init__(self, plain: Linearization, controls: Controls) -> None:
        self._plain, self._controls, self.notes = plain, controls, controls.notes
        self._count, self._units = controls.scores.shape
        self.groups = Runs(plain.groups.lengths + self._count)
        self._own = self.groups.position < self.groups.repeat(plain.groups.lengths)
        self._whole = plain.whole()
        self._whole.notes = controls.notes
        limits.require_within(
            len(self.groups) * self._units,
            limits.REWEIGHTED // 10,
            "Groups times PSUs, to linearize adjusted weights",
            "Use fewer groups, or replicates, as with rp.jackknife(groups=100).",
        )

    def companions(self, request: Totals) -> list[Totals]:
        return [
            Totals(
                request.domain,
                tuple(term * regressor for term in request.terms),
                request.levels if level is None else (*request.levels, level),
                for_variance=False,
            )
            for level, regressor in self._controls.regressors
        ]

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        terms, groups = totals.full.shape
        deviations = np.empty((terms, len(self._own)))
        if terms:
            found = np.concatenate([each.full.reshape(terms, -1, groups) for each in companions], axis=1)
            deviations[:, self._own] = self._plain.deviations(totals)
            deviations[:, ~self._own] = found.swapaxes(1, 2).reshape(terms, -1)
        return deviations

    def _residuals(self, deviations: Floats, groups: range) -> Floats:
        """Terms x groups x units."""
        first, last = self.groups.span(groups[0]), self.groups.span(groups[-1])
        part, own = deviations[:, first.start : last.stop], self._own[first.start : last.stop]
        residuals = -(part[:, ~own].reshape(-1, self._count) @ self._controls.scores)
        residuals = residuals.reshape(len(part), len(groups), self._units)
        cells = slice(self._plain.groups.span(groups[0]).start, self._plain.groups.span(groups[-1]).stop)
        residuals[:, self._plain.groups.index[cells] - groups[0], self._plain.cells.unit[cells]] += part[:, own]
        return residuals

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        for block in blocks(len(self.groups), 8 * len(deviations) * self._units):
            for _, root in self._whole.roots(self._residuals(deviations, block).reshape(-1, self._units)):
                lengths = np.zeros(len(self.groups), dtype=np.intp)
                lengths[block.start : block.stop] = root.shape[1]
                yield Runs(lengths), root.reshape(len(deviations), len(block) * root.shape[1])

    def covariances(self, deviations: Floats) -> Iterator[Floats]:
        for group in range(len(self.groups)):
            yield next(self._whole.covariances(self._residuals(deviations, range(group, group + 1))[:, 0]))

    def spread(self, deviations: Floats, group: int) -> Floats:
        residuals: Floats = self._residuals(deviations[None], range(group, group + 1))[0, 0]
        return residuals

    def whole(self) -> Method:
        return self._whole
