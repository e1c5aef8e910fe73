"""A model's sums for many sets of weights at once, in numpy, and the order in which they are kept."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.totals.program import Known, Program
from replicate.totals.requests import Products, Sums
from replicate.totals.terms import ONE, IsLevel, PerReplicate, Term

_IN_CACHE = 65_536


class _Pairs:
    """The products of two features that must be summed. Indicators of one column's levels need none among them."""

    def __init__(self, features: tuple[Term, ...]) -> None:
        known: dict[Term, int] = {}
        kinds = np.array(
            [known.setdefault(each.level, len(known)) if isinstance(each, IsLevel) else -1 for each in features]
        )
        codes = np.array([each.code if isinstance(each, IsLevel) else 0 for each in features])
        alike = (kinds[:, None] == kinds) & (kinds >= 0) & (features[:1] == (ONE,))
        self.one, self.other = np.nonzero(np.triu(~alike))
        # For each entry of the matrix, its place among the sums, or one past them for a 0.
        self.places = np.full(alike.shape, len(self.one))
        self.places[self.one, self.other] = self.places[self.other, self.one] = np.arange(len(self.one))
        self.places = np.where(alike & (codes[:, None] == codes), self.places[:1], self.places)

    def of(self, left: Floats, right: Floats, out: Floats | None = None) -> Floats:
        pairs = np.empty((len(self.one), left.shape[1])) if out is None else out
        for pair, one, other in zip(pairs, self.one.tolist(), self.other.tolist(), strict=True):
            np.multiply(left[one], right[other], out=pair)
        return pairs


class Kernel:
    """Computes a model's sums. They are kept flat: the scalars, the vectors, then each matrix's distinct entries."""

    def __init__(self, products: Products) -> None:
        self.features = Program(products.features)
        self.factors = Program([*products.scalars, *products.vectors, *products.matrices])
        self.varies_by_replicate = any(isinstance(leaf, PerReplicate) for leaf in self.factors.leaves)
        self._counts = [len(products.scalars), len(products.vectors), len(products.matrices)]
        self._pairs = _Pairs(products.features if products.matrices else ())
        self._lengths = [1, len(products.features), len(self._pairs.one)]
        self._orders = [order for order, count in enumerate(self._counts) for _ in range(count)]
        self._ends = np.cumsum([0, *(self._lengths[order] for order in self._orders)]).tolist()
        self.width: int = self._ends[-1]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of features, in the order of a matrix's sums."""
        return list(zip(self._pairs.one.tolist(), self._pairs.other.tolist(), strict=True))

    def entries(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """For each sum, its factor and the features that multiply it."""
        by_order: list[Sequence[tuple[int, ...]]] = [[()], [(each,) for each in range(self._lengths[1])], self.pairs]
        return ((factor, features) for factor, order in enumerate(self._orders) for features in by_order[order])

    def in_rows(self, features: Floats, factors: Iterable[Any]) -> Floats:
        """What each row adds to each sum, under a weight of 1."""
        values = np.empty((self.width, features.shape[1]))
        for order, factor, (start, stop) in zip(self._orders, factors, pairwise(self._ends), strict=True):
            if order == 2:
                self._pairs.of(features, features if factor is True else features * factor, values[start:stop])
            else:
                np.multiply(features if order else 1.0, factor, out=values[start:stop])
        return values

    def sums(self, rows: Known, weights: Floats, coefficients: Floats, replicates: Integers | None = None) -> Floats:
        """Sum over the rows for each problem, under `weights` that are problems x rows.

        `coefficients` are problems x predictors x features, or one set for all.
        """
        features, result = self.features.matrix(rows), np.empty((len(weights), self.width))
        # The products of pairs repay their cost only if several sets of weights use them.
        paired = 4 * len(weights) * self._counts[2] > len(features) and len(weights) > 1
        shared = len(coefficients) < len(weights)
        if paired and shared and not self.varies_by_replicate:
            factors = self.factors.run(rows.with_predictors(coefficients[0] @ features))
            return weights @ self.in_rows(features, factors).T  # which reads the weights only once
        pairs = self._pairs.of(features, features) if paired else None
        step = len(weights) if shared else max(1, _IN_CACHE // max(1, rows.size))
        for start in range(0, len(weights), step):
            block = slice(start, start + step)
            predictors = (coefficients[0] if shared else coefficients[block].swapaxes(0, 1)) @ features
            context = rows.with_predictors(predictors)
            context = context if replicates is None else context.in_replicates(self.factors, replicates[block])
            for place, (order, factor) in enumerate(zip(self._orders, self.factors.run(context), strict=True)):
                found = self._sum(weights[block], factor, order, features, pairs)
                result[block, self._ends[place] : self._ends[place + 1]] = found
        return result

    def _sum(self, weights: Floats, factor: Any, order: int, features: Floats, pairs: Floats | None) -> Floats:
        columns = (None, features, pairs)[order]
        if columns is not None and np.ndim(factor) < 2 and len(columns) < len(weights):
            return weights @ (columns if factor is True else columns * factor).T
        weighted = weights if factor is True else weights * factor
        if order == 0:
            return np.asarray(weighted.sum(axis=1, keepdims=True))
        if columns is not None:
            return weighted @ columns.T
        return np.array([((features * each) @ features.T)[self._pairs.one, self._pairs.other] for each in weighted])

    def unpack(self, flat: Floats) -> Sums:
        (scalars, vectors, matrices), (_, size, pairs) = self._counts, self._lengths
        triangles = flat[:, scalars + vectors * size :].reshape(len(flat), matrices, pairs)
        squares = np.zeros((len(flat), 0, size, size))
        if matrices:
            squares = np.concatenate([triangles, np.zeros((len(flat), matrices, 1))], axis=2)[:, :, self._pairs.places]
        first = flat[:, scalars : scalars + vectors * size].reshape(len(flat), vectors, size)
        return Sums(flat[:, :scalars], first, squares)
