"""A model's sums by the cells that its categories form, where all the sets of weights share their coefficients.

A feature that depends on categories alone is constant in a cell. So only the products of the other features are summed
over the rows, and the cost of a row does not grow with the number of levels.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.engines.accumulator import LANES, aligned_zeros, lanes_of
from replicate.engines.kernel import Kernel
from replicate.engines.program import Known, Program, grid_size, place_in_grid
from replicate.engines.requests import Products
from replicate.engines.terms import ONE, Coded, IsLevel, Lookup, Operation, Term

if TYPE_CHECKING:
    from scipy import sparse

_ROWS = 32_000  # not a power of two, at which the arrays would evict each other from the cache
_ROWS_PER_CELL = 8  # below this, turning the cells' sums into the model's costs more than the cells save
_HELD = 1_000_000  # rows times reduced sums
_MOST_WORK = 50_000_000  # sums times cells


def _is_categorical(feature: Term) -> bool:
    if isinstance(feature, Operation):
        return all(map(_is_categorical, feature.operands))
    return feature == ONE or isinstance(feature, IsLevel | Lookup)


def _rows_at_once(reduced: Kernel) -> int:
    return max(64, min(_ROWS, _HELD // reduced.width))


class CellKernel:
    def __init__(
        self, features: Sequence[Term], is_fixed: Flags, levels: Sequence[Coded], reduced: Kernel, whole: Kernel
    ) -> None:
        self._levels, self._cells, self._is_fixed, self._reduced = levels, grid_size(levels), is_fixed, reduced
        self.rows = _rows_at_once(reduced)
        constants = Program([each if fixed else ONE for each, fixed in zip(features, is_fixed, strict=True)])
        self._constants = constants.matrix(Known.grid(levels))
        self._to_whole = self._conversion(whole)

    def _conversion(self, whole: Kernel) -> "sparse.csr_array[np.float64]":
        """In a cell, each feature is a constant times one of the reduced features, and so each sum is too."""
        from scipy import sparse

        stands_for = np.where(self._is_fixed, 0, np.cumsum(~self._is_fixed)).tolist()
        places = {entry: place for place, entry in enumerate(self._reduced.entries())}
        values, columns = [], []
        for factor, features in whole.entries():
            multipliers = self._constants[list(features)].prod(axis=0)
            cells = np.flatnonzero(multipliers)
            values.append(multipliers[cells])
            columns.append(cells * len(places) + places[factor, tuple(sorted(stands_for[each] for each in features))])
        parts = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *map(len, values)])
        return sparse.csr_array(parts, shape=(whole.width, self._cells * len(places)))

    @classmethod
    def of(cls, products: Products, whole: Kernel, rows: int) -> "CellKernel | None":
        """None unless it saves work on groups of about so many rows."""
        features = products.features
        is_fixed = np.array([_is_categorical(each) for each in features], dtype=bool)
        fixed, others = list(compress(features, is_fixed)), list(compress(features, ~is_fixed))
        if len(fixed) <= max(1, len(others)) or whole.varies_by_replicate:
            return None
        levels = [each for each in Known.wanted(Program(fixed)) if isinstance(each, Coded)]
        cells, reduced = grid_size(levels), Kernel(replace(products, features=(ONE, *others)))
        if cells * _ROWS_PER_CELL > min(rows, _rows_at_once(reduced)) or cells * whole.width > _MOST_WORK:
            return None
        return cls(features, is_fixed, levels, reduced, whole)

    def _values(self, rows: Known, cells: Integers, coefficients: Floats) -> Floats:
        features = self._reduced.features.matrix(rows)
        intercepts = coefficients[:, self._is_fixed] @ self._constants[self._is_fixed]
        predictors = intercepts.take(cells, axis=1) + coefficients[:, ~self._is_fixed] @ features[1:]
        return self._reduced.in_rows(features, self._reduced.factors.run(rows.with_predictors(predictors)))

    def _by_cell(self, weights: Floats, values: Floats, cells: Integers) -> Floats:
        """For each cell and reduced sum, a row of sets of weights."""
        if len(weights) == 1:
            return np.array([np.bincount(cells, each * weights[0], self._cells) for each in values]).T.reshape(-1, 1)
        from replicate.engines import compiled

        totals = aligned_zeros(self._cells * len(values), LANES)
        compiled.add_many_by_code(lanes_of(weights), values, cells, totals)
        return totals

    def sums(self, rows: Known, coefficients: Floats, blocks: Iterable[Floats]) -> Iterator[Floats]:
        """As the whole kernel's, for each block of up to `LANES` sets of weights."""
        cells = place_in_grid(rows, self._levels)
        values = self._values(rows, cells, coefficients)
        for weights in blocks:
            yield np.asarray(self._to_whole @ self._by_cell(weights, values, cells)).T[: len(weights)]
