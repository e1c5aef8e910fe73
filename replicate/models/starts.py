"""Where a regression's fit starts, from the sums that conditioned its features; or why it cannot."""

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Flags, Floats
from replicate.engines.terms import Term
from replicate.models.conditioning import Conditioned
from replicate.models.families import Family, Response
from replicate.models.matrix import ModelMatrix
from replicate.models.solver import times, whitening


def starting_terms(family: Family, response: Response, matrix: ModelMatrix) -> tuple[Term, ...]:
    """Whose products with the features `Start` needs."""
    return (*response.terms, matrix.offset(), family.magnitude(response))


@dataclass(frozen=True)
class Start:
    family: Family
    matrix: ModelMatrix
    conditioned: Conditioned

    @property
    def _means(self) -> Floats:
        """Groups x the starting terms."""
        return self.conditioned.sums.vectors[:, :, 0] / self.conditioned.size[:, None]

    @property
    def size(self) -> Floats:
        """Each group's weight times its response's magnitude, over which all the equations have a like scale."""
        return self.conditioned.size * self._means[:, -1]

    @property
    def _is_one_outcome(self) -> Flags:
        """Whether a binary response is the same in all rows. Rounding can keep its mean from 1."""
        share, is_binary = self._means[:, 0], self.family.has_categories and self._means.shape[1] == 3
        same: Flags = is_binary & ((share == 0) | (share > 1 - 1e-13))
        return same

    def _regress(self, products: Floats) -> Floats:
        """The coefficients whose fitted values have these products with the features."""
        live = ~self.conditioned.collinear & (np.arange(products.shape[1]) >= self.matrix.first)
        return times(whitening(self.conditioned.gram * live[:, None] * live[:, :, None]).inverse, products)

    def coefficients(self) -> Floats:
        """Groups x predictors x features: the solution of least squares, and otherwise a constant mean."""
        products, gram = self.conditioned.sums.vectors, self.conditioned.gram
        if self.family.is_linear:
            return self._regress(products[:, 0] - products[:, 1])[:, None]
        constant = np.eye(1, gram.shape[1]) if self.matrix.formula.has_intercept else self._regress(gram[:, 0])
        intercepts = self.family.intercepts(self._means[:, :-2], self._means[:, -2:-1])
        return np.where(self._is_one_outcome[:, None], np.nan, intercepts)[:, :, None] * constant[:, None]

    def why_none(self, group: int) -> str:
        if not self.conditioned.size[group] > 0:
            return "all the weights are 0"
        *responses, offset, magnitude = self._means[group]
        sums = dict(zip(self.matrix.names, self.conditioned.squares[group], strict=True))
        for name, value in {**sums, "the response": sum(responses) + magnitude, "the offset": offset}.items():
            if not np.isfinite(value):
                return f"{name} is infinite or not a number in some row, so leave such rows out with where"
        if len(responses) > 1:
            return "the response does not take all its levels"
        if magnitude == 0 or self._is_one_outcome[group]:
            return "the outcome is the same in all rows, which is separation"
        return "the mean of the response is not one that the link can give"
