"""A regression fitted to each group's full sample, from its starting point to its root."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Protocol

import numpy as np

from replicate.arrays import Flags, Floats, all_finite
from replicate.formulas.formula import Formula
from replicate.formulas.model_matrix import ModelMatrix
from replicate.models.data import At, Data, RowData
from replicate.models.equations import Equations
from replicate.models.families import DISPERSION, Family, NegativeBinomial, Parameter, Response
from replicate.models.features import Conditioned, condition
from replicate.models.likelihoods import Likelihood
from replicate.models.solver import Basis, Evaluation, Inverse, Root, search, times, whitening
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.scope import Scope
from replicate.totals.requests import Products, Task
from replicate.totals.terms import ONE, Term, at_coefficients, total_of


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
        """The weighted means of the starting terms, as groups x terms."""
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


@dataclass(frozen=True)
class Specification:
    family: Family
    response: Response
    matrix: ModelMatrix

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self.family.parameters(self.response, self.matrix)

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.family.likelihood(self.response, self.matrix.offset())

    @cached_property
    def layout(self) -> Floats:
        """Parameters x predictors x features: the predictors' coefficients that each parameter stands for."""
        layout = np.zeros((len(self.parameters), len(self.likelihood.scores), len(self.matrix.names)))
        for own, parameter in zip(layout, self.parameters, strict=True):
            own[:, parameter.feature] = parameter.predictors
        return layout

    def coefficients(self, point: Floats) -> Floats:
        return (point @ self.layout.reshape(len(self.layout), -1)).reshape(len(point), *self.layout.shape[1:])

    def gradient(self, vectors: Floats) -> Floats:
        """Turn slopes in the coefficients (... x predictors x features) into slopes in the parameters."""
        return vectors.reshape(*vectors.shape[:-2], -1) @ self.layout.reshape(len(self.layout), -1).T

    def information(self, matrices: Floats, pairs: Iterable[tuple[int, int]]) -> Floats:
        """Turn the features' matrices, one for each pair of predictors, into problems x parameters x parameters."""
        features, shares = np.array([each.feature for each in self.parameters]), self.layout.sum(axis=2).T
        information = np.zeros((len(matrices), len(features), len(features)))
        for place, (one, other) in enumerate(pairs):
            weights = np.outer(shares[one], shares[other])
            weights = weights if one == other else weights + weights.T
            rows, columns = np.nonzero(weights)
            information[:, rows, columns] += (
                matrices[:, place, features[rows], features[columns]] * weights[rows, columns]
            )
        return information

    def point(self, coefficients: Floats) -> Floats:
        """The parameters behind ... x predictors x features. No two of them share an entry."""
        point: Floats = self.gradient(coefficients) / (self.layout**2).sum(axis=(1, 2))
        return point


class LikelihoodEquations(Equations):
    def __init__(self, data: Data, specification: Specification, features: tuple[Term, ...], size: Floats) -> None:
        self.data, self.specification, self.features = data, specification, features
        self.draws, self.size, self.is_linear = data.draws, size, specification.family.is_linear

    def totals(self, point: Floats, at: At, complete: bool) -> Task[Evaluation]:
        specification, likelihood = self.specification, self.specification.likelihood
        products = Products(self.features, (), tuple(likelihood.scores))
        if complete:
            # One step solves a linear model in a replicate, and nothing has to judge that step.
            objective = () if self.is_linear and at == At.START else (likelihood.objective,)
            products = replace(products, scalars=objective, matrices=tuple(likelihood.information.values()))
        sums = yield from self.data.sums(products, specification.coefficients(point), at, linear=self.is_linear)
        score = specification.gradient(sums.vectors)
        if not complete:
            return Evaluation(None, score, None)
        return Evaluation(
            sums.scalars.sum(axis=1), score, specification.information(sums.matrices, likelihood.information)
        )

    def inverse_jacobian(self, root: Root) -> Task[Floats]:
        specification, basis = self.specification, root.basis
        observed = specification.likelihood.observed
        if observed is None or not root.converged.any():
            return (yield from super().inverse_jacobian(root))
        products, size = Products(self.features, matrices=tuple(observed.values())), self.size[:, None, None]
        sums = yield from self.data.sums(products, specification.coefficients(root.point), At.SAMPLE)
        inside = Inverse.of(basis.matrix(specification.information(sums.matrices, observed) / size), symmetric=True)
        return basis.right @ inside.matrix @ basis.left.swapaxes(1, 2) / size

    def scores(self, point: Floats) -> list[Term]:
        specification, multiplier = self.specification, self.data.multiplier if isinstance(self.data, RowData) else ONE
        scores = at_coefficients(
            list(specification.likelihood.scores), self.features, specification.coefficients(point)
        )
        return [
            total_of([score * share for score, share in zip(scores, each.predictors, strict=True) if share])
            * multiplier
            * self.features[each.feature]
            for each in specification.parameters
        ]


class DispersedEquations(LikelihoodEquations):
    """The negative binomial's. Its likelihood is not concave in the dispersion, whose Newton steps need a limit."""

    def __init__(self, data: Data, specification: Specification, start: Start) -> None:
        super().__init__(data, specification, start.conditioned.features, start.size)
        self._unit = start.conditioned.size / start.size  # the dispersion that doubles the variance at the mean

    def totals(self, point: Floats, at: At, complete: bool) -> Task[Evaluation]:
        found = yield from super().totals(point, at, complete)
        if found.matrix is not None:
            dispersion = self.draws.repeat(point[:, -1]) if at == At.START else point[:, -1]
            reach = dispersion + (self._unit if at == At.SAMPLE else self.draws.repeat(self._unit))
            least = np.where(dispersion > 0, 2 * np.abs(found.score[:, -1]) / reach, 0)
            found.matrix[:, -1, -1] = np.maximum(found.matrix[:, -1, -1], least)
        return found

    def start(self, poisson: Root, constant: Floats) -> Task[Floats]:
        """Start from the Poisson fit, with the dispersion that its residuals show.

        A separated fit is too far out to show which way it went, so the means of such a group start anew.
        """
        point = np.pad(poisson.point, ((0, 0), (0, 1)))
        found = yield from self.evaluate(point)
        assert found.matrix is not None
        point[:, -1] = found.score[:, -1] / found.matrix[:, -1, -1]
        point[:, :-1] = np.where(np.reshape(poisson.lost.any(axis=(1, 2)), (-1, 1)), constant, poisson.point)
        return point


@dataclass(frozen=True)
class Solved:
    """A root in terms of conditioned features, and what it says of the coefficients. Arrays have a row per group."""

    root: Root
    to_coefficients: Floats
    collinear: Flags  # groups x parameters, as is the next
    absorbing: Flags
    absent: Flags
    failures: Sequence[str | None]

    @classmethod
    def joined(cls, groups: Sequence["Solved"]) -> "Solved":
        def every(name: str) -> Any:
            return np.concatenate([attrgetter(name)(group) for group in groups])

        basis = Basis(every("root.basis.left"), every("root.basis.right"))
        root = Root(every("root.point"), every("root.converged"), basis, every("root.lost"))
        flags = every("collinear"), every("absorbing"), every("absent")
        return cls(root, every("to_coefficients"), *flags, [group.failures[0] for group in groups])

    @property
    def fitted(self) -> Flags:
        return self.root.converged

    @property
    def is_separated(self) -> Flags:
        separated: Flags = self.root.lost.any(axis=(1, 2)) & self.fitted
        return separated

    @cached_property
    def infinite(self) -> Flags:
        """The coefficients that move along a direction in which the likelihood has no top."""
        lost, kept = (
            ((self.to_coefficients @ each) ** 2).sum(axis=2) for each in (self.root.lost, self.root.basis.right)
        )
        infinite: Flags = lost > 1e-8 * kept
        return infinite

    @property
    def undefined(self) -> Flags:
        return self.collinear | self.infinite | ~self.fitted[:, None]

    def failure_note(self) -> Note:
        failed = np.where(self.fitted, 0, np.arange(1, len(self.fitted) + 1))
        return Note(failed, lambda number: f"no fit: {self.failures[number - 1]}", explains_null=True)

    def notes(self, *, of_table: bool = False) -> list[Note]:
        """The notes on each coefficient. In a model `of_table`, separation is an empty margin."""
        if of_table:
            if_infinite = "undefined: empty cells make it infinite"
            if_finite = "some cells are fitted as empty"
        else:
            if_infinite = "undefined: separation, as some outcomes are predicted perfectly"
            if_finite = "separation: rows predicted perfectly add nothing"
        fitted, infinite = self.fitted[:, None], self.infinite & ~self.collinear
        collinear = self.collinear & ~self.absent & fitted
        return [
            self.failure_note(),
            Note((self.absent & fitted).T, "undefined: the term is 0 in every row", True, NoteKind.ALIASED),
            Note(collinear.T, "undefined: collinear with earlier terms", True, NoteKind.ALIASED),
            Note((self.absorbing & ~self.undefined).T, "includes the effect of a collinear term", kind=NoteKind.DOUBT),
            Note((infinite & fitted).T, if_infinite, True),
            Note((self.is_separated[:, None] & ~self.undefined).T, if_finite),
        ]


@dataclass(frozen=True)
class Fit:
    equations: LikelihoodEquations
    conditioned: Conditioned
    solved: Solved

    @property
    def specification(self) -> Specification:
        return self.equations.specification

    @property
    def root(self) -> Root:
        return self.solved.root


class Fitting(Protocol):
    """A regression, as the statistics of its fit see it."""

    @property
    def formula(self) -> Formula: ...

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def amounts(self) -> tuple[str, ...]: ...

    def _fit(self, scope: Scope) -> Task[Fit | str]: ...


def _solve(equations: LikelihoodEquations, start: Floats, live: Flags, gram: Floats) -> Task[tuple[Root, Flags]]:
    """Find the root, and say whether all the parameters could be told apart at the start."""
    mask = live[:, None] * live[:, :, None]
    if equations.is_linear:
        first = equations.specification.matrix.first
        basis = whitening(gram[:, first:, first:] * mask / equations.size[:, None, None])
        root = Root(start, all_finite(start), basis, np.zeros(mask.shape))
    else:
        found = yield from equations.evaluate(start)
        assert found.matrix is not None
        basis = whitening(found.matrix * mask)
        root = yield from search(equations.evaluate, start, found, basis)
    return root, basis.rank == live.sum(axis=1)


def _in_raw_features(specification: Specification, conditioned: Conditioned) -> Floats:
    """For each group, the matrix that takes parameters of the conditioned features to those of the raw ones."""
    moved = np.einsum("kjf,gef->gkje", specification.layout, conditioned.basis)
    return specification.point(moved).swapaxes(1, 2)


def fit(data: Data, specification: Specification) -> Task[Fit]:
    family, response, matrix = specification.family, specification.response, specification.matrix
    conditioned = yield from condition(data, matrix.features(), matrix.first, starting_terms(family, response, matrix))
    start, columns = Start(family, matrix, conditioned), [each.feature for each in specification.parameters]
    coefficients, live = start.coefficients(), ~conditioned.collinear[:, columns]
    started = all_finite(coefficients) & all_finite(conditioned.gram) & (start.size > 0)
    simpler = replace(specification, family=family.simpler or family)
    point = np.where(started[:, None], simpler.point(coefficients), np.nan)
    equations = LikelihoodEquations(data, simpler, conditioned.features, start.size)
    root, identified = yield from _solve(equations, point, live[:, : point.shape[1]], conditioned.gram)
    if family.simpler is not None:
        if isinstance(family, NegativeBinomial):
            equations = DispersedEquations(data, specification, start)
            point = yield from equations.start(root, point)
        else:
            equations = LikelihoodEquations(data, specification, conditioned.features, start.size)
            point = np.pad(root.point, ((0, 0), (0, len(columns) - point.shape[1])))
        root, identified = yield from _solve(equations, point, live, conditioned.gram)

    def failure(group: int) -> str | None:
        if not started[group]:
            return start.why_none(group)
        if not identified[group]:
            return "the parameters cannot all be told apart, or the link gives impossible means at the start"
        if not root.converged[group]:
            return "it does not converge, as when the best means lie at the edge of what the family allows"
        return None

    solved = Solved(
        replace(root, converged=root.converged & identified),
        _in_raw_features(specification, conditioned),
        ~live,
        conditioned.absorbing[:, columns] & [each.term != DISPERSION for each in specification.parameters],
        conditioned.squares[:, columns] == 0,
        [failure(group) for group in range(len(point))],
    )
    return Fit(equations, conditioned, solved)
