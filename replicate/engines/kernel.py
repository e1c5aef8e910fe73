"""A model's sums over rows that fit in the cache, for many sets of weights at once, as matrix products."""

from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.engines.program import Known, Program
from replicate.engines.requests import Products, Sums

_IN_CACHE = 65_536


class Kernel:
    """Sums are kept flat: the scalars, the vectors, and then each matrix's upper triangle."""

    def __init__(self, products: Products) -> None:
        self.features = Program(products.features)
        self.factors = Program([*products.scalars, *products.vectors, *products.matrices])
        self._counts = [len(products.scalars), len(products.vectors), len(products.matrices)]
        size = len(products.features)
        self._lengths = [1, size, size * (size + 1) // 2]
        self._orders = [order for order, count in enumerate(self._counts) for _ in range(count)]
        self._ends = np.cumsum([0, *(self._lengths[order] for order in self._orders)]).tolist()
        self.width: int = self._ends[-1]

    @cached_property
    def _upper(self) -> tuple[Integers, ...]:
        return np.triu_indices(self._lengths[1])

    def _pairs(self, features: Floats) -> Floats:
        pairs, start = np.empty((self._lengths[2], features.shape[1])), 0
        for place, feature in enumerate(features):
            np.multiply(feature, features[place:], out=pairs[start : (start := start + len(features) - place)])
        return pairs

    def sums(self, rows: Known, weights: Floats, coefficients: Floats, replicates: Integers | None = None) -> Floats:
        """`weights` are problems x rows. `coefficients` are problems x predictors x features, or one set for all."""
        features, result = self.features.matrix(rows), np.empty((len(weights), self.width))
        # The products of pairs repay their cost only if several sets of weights use them.
        paired = 4 * len(weights) * self._counts[2] > len(features) and len(weights) > 1
        pairs, shared = self._pairs(features) if paired else None, len(coefficients) < len(weights)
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
        return np.array([((features * each) @ features.T)[self._upper] for each in weighted])

    def unpack(self, flat: Floats) -> Sums:
        (scalars, vectors, matrices), (_, size, pairs) = self._counts, self._lengths
        triangles = flat[:, scalars + vectors * size :].reshape(len(flat), matrices, pairs)
        squares = np.empty((len(flat), matrices, size, size))
        if matrices:
            one, other = self._upper
            squares[:, :, one, other] = squares[:, :, other, one] = triangles
        first = flat[:, scalars : scalars + vectors * size].reshape(len(flat), vectors, size)
        return Sums(flat[:, :scalars], first, squares)
