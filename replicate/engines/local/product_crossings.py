"""A model's sums as crossings for the interpreter: under the main weight, and in replicates at shared or own points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate import limits
from replicate.arrays import Flags, Floats, Integers, Runs
from replicate.engines.local import accumulator
from replicate.engines.local.assembler import LANE, Crossing
from replicate.engines.local.cross_totals import CrossTotals, ReplicateTotals, can_cross
from replicate.engines.local.kernel import Kernel
from replicate.engines.local.rows import Batch, LocalRows
from replicate.engines.local.weights import ReplicateWeights
from replicate.totals.requests import ProductTotals
from replicate.totals.terms import ONE, WEIGHT, Term, at_coefficients

_WIDEST = 20_000  # sums, above which BLAS on each group's rows is faster than so many instructions
# What numpy takes for a row, and for each of its draws, in the time that the interpreter takes for one lane.
_NUMPY_ROW, _NUMPY_DRAW = 40, 8
_PER_DRAW = 4  # the work of a row in one replicate, in weights of a plain total


@dataclass(frozen=True)
class Wanted:
    request: ProductTotals
    kernel: Kernel
    problems: Flags


def _factors(request: ProductTotals, *, has_own_points: bool) -> list[Term]:
    products = request.products
    factors = [*products.scalars, *products.vectors, *products.matrices]
    return factors if has_own_points else at_coefficients(factors, products.features, request.parameters.values)


class CrossedProducts:
    """The sums of some requests with the same features and draws. Draws at their own points come one request alone."""

    def __init__(self, rows: LocalRows, wanted: Sequence[Wanted], weights: ReplicateWeights | None) -> None:
        self._wanted, self._weights, self._size, first = wanted, weights, rows.group_count, wanted[0].request
        self._draws, self._features = first.draws, first.products.features
        self._has_own_points = first.draws is not None and not first.shared
        self._problems = np.logical_or.reduce([each.problems for each in wanted])
        groups = self._problems if self._draws is None else self._draws.groups.sum(self._problems) > 0
        self._groups = np.append(groups, False)
        # Where the domains differ, each request's terms are 0 outside its own.
        self._domain = first.domain if all(each.request.domain == first.domain for each in wanted) else ONE
        self._width, self._is_used = sum(each.kernel.width for each in wanted), False

    @cached_property
    def _layout(self) -> tuple[Integers, Integers]:
        """The replicate of each lane, and the lane of each draw (any, if it is not wanted).

        A jackknife can give a group several draws of one replicate. They get a lane each, since their points differ.
        """
        assert self._draws is not None
        chosen = np.flatnonzero(self._problems)
        group, replicate = self._draws.groups.index[chosen], self._draws.replicate[chosen]
        keys = group * (replicate.max() + 1) + replicate
        repeats = np.zeros(len(chosen), dtype=np.intp)
        if (keys[1:] <= keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            repeats[order] = Runs.of_equal(keys[order]).position
        counts = np.zeros(replicate.max() + 1, dtype=np.intp)
        np.maximum.at(counts, replicate, repeats + 1)
        lanes, lane_of = Runs(counts), np.zeros(len(self._problems), dtype=np.intp)
        lane_of[chosen] = lanes.starts[replicate] + repeats
        return lanes.index, lane_of

    def repays(self, batch: Batch) -> bool:
        work = 2 * self._width if self._weights is None else _PER_DRAW * self._weights.count
        if batch.rows.at_least * work < accumulator.COMPILED_FROM or not (
            0 < self._width <= _WIDEST and self._groups.any()
        ):
            return False
        if self._weights is None:
            return self._size * self._width <= limits.BLOCK // 4
        lanes = len(self._layout[0])
        is_dense = _NUMPY_DRAW * self._problems.sum() >= self._groups.sum() * (lanes - _NUMPY_ROW)
        return bool(is_dense) and self._size * self._width * lanes <= 4 * limits.BLOCK and can_cross(self._weights)

    def _entries(self) -> Iterator[tuple[Term, list[Term]]]:
        """For each sum of each request, its factor and the features that multiply it."""
        for each in self._wanted:
            domain = ONE if each.request.domain == self._domain else each.request.domain
            factors = [term.inside(domain) for term in _factors(each.request, has_own_points=self._has_own_points)]
            features = [term.inside(domain) for term in self._features]
            yield from ((factors[factor], [features[one] for one in own]) for factor, own in each.kernel.entries())

    @cached_property
    def _in_sample(self) -> tuple[CrossTotals, Integers, Integers]:
        """The lanes hold each factor times a feature, and are totalled times each feature. Most sums come twice."""
        lefts, lanes, places = dict[Term, int](), dict[tuple[Term, Term], int](), []
        for factor, features in self._entries():
            left, other = (*features, ONE, ONE)[:2]
            places.append((lefts.setdefault(left, len(lefts)), lanes.setdefault((factor, other), len(lanes))))
        sums, lane = np.array(places).T
        crossing = Crossing([(left, LANE) for left in lefts], [WEIGHT * factor * other for factor, other in lanes])
        return CrossTotals(crossing, self._size), sums, lane

    @cached_property
    def _in_replicates(self) -> ReplicateTotals:
        assert self._weights is not None
        assert self._draws is not None
        varies = self._has_own_points or any(each.kernel.varies_by_replicate for each in self._wanted)
        sums, coefficients = [], None
        replicates, lanes = self._layout
        for factor, features in self._entries():
            one, other = (*features, ONE, ONE)[:2]
            sums.append((one * other, factor) if varies else (factor * one * other, ONE))
        if self._has_own_points:
            points = self._wanted[0].request.parameters.values[self._problems]
            coefficients = np.zeros((points.shape[1], self._size, points.shape[2], len(replicates)))
            coefficients[:, self._draws.groups.index[self._problems], :, lanes[self._problems]] = points
        crossing = Crossing(sums, (), None, self._features, coefficients)
        return ReplicateTotals(self._weights, replicates, crossing, self._size)

    def add(self, batch: Batch) -> None:
        totals = self._in_sample[0] if self._draws is None else self._in_replicates
        totals.add(batch, batch.groups_in(self._domain), self._groups)
        self._is_used = True

    def results(self) -> list[Floats]:
        """Each request's totals as problems x sums; none if no batch came this way."""
        if not self._is_used:
            return []
        if self._draws is None:
            totals, sums, lanes = self._in_sample
            flat = totals.result()[:-1, sums, lanes]
        else:
            flat = self._in_replicates.result()[self._draws.groups.index, :, self._layout[1]]
        parts = np.split(flat, np.cumsum([each.kernel.width for each in self._wanted[:-1]], dtype=int), axis=1)
        # Problems that are not wanted get 0, as they do in numpy.
        return [np.where(each.problems[:, None], part, 0.0) for each, part in zip(self._wanted, parts, strict=True)]
