"""Groups that all move with one estimate from the whole sample, as poverty rates do with a shared line."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers, Runs
from replicate.totals.requests import Reduction
from replicate.variances.method import Quantity, VarianceMethod
from replicate.variances.replication import Jackknife, Replication


class Widened(VarianceMethod):
    """A method in which each group has every draw, and not only those that reach its own rows."""

    def __init__(self, given: VarianceMethod) -> None:
        self.given, self._whole = given, given.whole()
        self.name, self.label, self.notes = given.name, given.label, given.notes
        self.is_replication = given.is_replication
        self._count = int(self._whole.groups.lengths[0])
        limits.require_within(
            len(given.groups) * self._count,
            limits.NUMBERS,
            "Groups times PSUs, for groups that share an estimated line",
            "Use fewer groups, or replicates, as with rp.bootstrap(200).",
        )
        self.groups = Runs(np.full(len(given.groups), self._count))

    def of(self, value: Quantity) -> Quantity:
        """Give a quantity of the given method, or of another widening of it, under this one."""
        if isinstance(value.method, Widened):
            return replace(value, method=self)
        groups = range(len(self.groups))
        spread = [np.concatenate([self.given.spread(term, group) for group in groups]) for term in value.deviations]
        return replace(value, method=self, deviations=np.array(spread))

    def deviations(self, totals: Reduction, *companions: Reduction) -> Floats:
        raise TypeError("only finished estimates are widened")

    def roots(self, deviations: Floats) -> Iterator[tuple[Runs, Floats]]:
        for _, root in self._whole.roots(deviations.reshape(-1, self._count)):
            runs = Runs(np.full(len(self.groups), root.shape[1]))
            yield runs, root.reshape(len(deviations), len(runs) * root.shape[1])

    def variance(self, deviations: Floats) -> Floats:
        return self._whole.variance(deviations.reshape(-1, self._count)).reshape(len(deviations), len(self.groups))

    def covariances(self, deviations: Floats) -> Iterator[Floats]:
        for group in range(len(self.groups)):
            yield next(self._whole.covariances(deviations[:, self.groups.span(group)]))

    def left_out(self, deviations: Floats) -> Integers:
        return self._whole.left_out(deviations.reshape(-1, self._count)).reshape(len(deviations), len(self.groups))

    def spread(self, deviations: Floats, group: int) -> Floats:
        return deviations[self.groups.span(group)]

    def whole(self) -> VarianceMethod:
        return self._whole


def beside(by_group: Quantity, overall: Quantity) -> tuple[Quantity, Quantity]:
    """Put the groups' quantity and a single one of all their rows under one method, so that they can be combined."""
    method, count = by_group.method, len(by_group.method.groups)
    if overall.method is method:
        return by_group, overall
    if not isinstance(method, Replication) or isinstance(method, Jackknife):
        by_group = Widened(method).of(by_group)
    deviations = np.tile(overall.method.spread(overall.deviations[0], 0), count)
    return by_group, Quantity(by_group.method, np.tile(overall.estimate, count), deviations[None], None)


def widened_alike(left: Quantity, right: Quantity) -> tuple[Quantity, Quantity]:
    """Widen both quantities if one is widened, and they come from the same method."""
    methods = [left.method, right.method]
    first, second = (each.given if isinstance(each, Widened) else each for each in methods)
    for method in methods:
        if isinstance(method, Widened) and first is second:
            return method.of(left), method.of(right)
    return left, right
