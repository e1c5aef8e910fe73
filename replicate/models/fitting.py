"""A regression fitted to each group's full sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from replicate.arrays import Flags, Floats, all_finite
from replicate.engines.requests import Products
from replicate.engines.terms import ONE, Term, total_of
from replicate.models.conditioning import Conditioned, condition
from replicate.models.data import At, Data, RowData, at_coefficients
from replicate.models.equations import Equations
from replicate.models.families import Family, Parameter, Response
from replicate.models.likelihoods import Likelihood
from replicate.models.matrix import ModelMatrix
from replicate.models.solver import Basis, Evaluation, Root, search, times, whitening
from replicate.results.notes import Note
from replicate.statistics.steps import Steps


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
        """From ... x predictors x features to ... x parameters."""
        return vectors.reshape(*vectors.shape[:-2], -1) @ self.layout.reshape(len(self.layout), -1).T

    def point(self, coefficients: Floats) -> Floats:
        """The parameters behind ... x predictors x features. No two of them share an entry."""
        point: Floats = self.gradient(coefficients) / (self.layout**2).sum(axis=(1, 2))
        return point


class LikelihoodEquations(Equations):
    def __init__(self, data: Data, specification: Specification, features: tuple[Term, ...], size: Floats) -> None:
        self.data, self.specification, self.features = data, specification, features
        self.draws, self.size, self.is_linear = data.draws, size, specification.family.is_linear

    def totals(self, point: Floats, at: At, complete: bool) -> Steps[Evaluation]:
        specification, likelihood = self.specification, self.specification.likelihood
        products = Products(self.features, (), tuple(likelihood.scores))
        if complete:
            products = replace(
                products, scalars=(likelihood.objective,), matrices=tuple(likelihood.information.values())
            )
        sums = yield from self.data.sums(products, specification.coefficients(point), at, linear=self.is_linear)
        score = specification.gradient(sums.vectors)
        if not complete:
            return Evaluation(None, score, None)
        features = [parameter.feature for parameter in specification.parameters]
        shares, matrix = specification.layout.sum(axis=2).T, np.zeros((len(score), len(features), len(features)))
        for place, (one, other) in enumerate(likelihood.information):
            weights = np.outer(shares[one], shares[other])
            weights = weights if one == other else weights + weights.T
            rows, columns = np.nonzero(weights)
            found = sums.matrices[:, place, np.take(features, rows), np.take(features, columns)]
            matrix[:, rows, columns] += found * weights[rows, columns]
        return Evaluation(sums.scalars[:, 0], score, matrix)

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

    def notes(self) -> list[Note]:
        """For each coefficient."""
        fitted, infinite = self.fitted[:, None], self.infinite & ~self.collinear
        return [
            self.failure_note(),
            Note((self.absent & fitted).T, "undefined: the term is 0 in every row", True),
            Note((self.collinear & ~self.absent & fitted).T, "undefined: collinear with earlier terms", True),
            Note((self.absorbing & ~self.undefined).T, "includes the effect of a collinear term"),
            Note((infinite & fitted).T, "undefined: separation, as some outcomes are predicted perfectly", True),
            Note((self.is_separated[:, None] & ~self.undefined).T, "separation: rows predicted perfectly add nothing"),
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


def _regress(conditioned: Conditioned, first: int, vectors: Floats) -> Floats:
    """The coefficients (groups x features) whose fitted values have these products with the features."""
    live = ~conditioned.collinear & (np.arange(vectors.shape[1]) >= first)
    return times(whitening(conditioned.gram * live[:, None] * live[:, :, None]).inverse, vectors)


def _solve(equations: LikelihoodEquations, start: Floats, live: Flags, gram: Floats) -> Steps[tuple[Root, Flags]]:
    """Also whether the start was a point at which all the parameters can be told apart."""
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


def _why_no_fit(specification: Specification, conditioned: Conditioned, means: Floats, group: int) -> str:
    if not conditioned.size[group] > 0:
        return "all the weights are 0"
    names = [*specification.matrix.names, *["the response"] * (means.shape[1] - 2), "the offset", "the response"]
    if not (finite := np.isfinite([*conditioned.squares[group], *means[group]])).all():
        return f"{names[int(np.argmin(finite))]} is infinite or not a number in some row"
    if len(specification.response.terms) > 1:
        return "the response does not take all its levels"
    if specification.family.has_categories or means[group, 0] == 0:
        return "the outcome is the same in all rows, which is separation"
    return "the mean of the response is not one that the link can give"


def fit(data: Data, specification: Specification) -> Steps[Fit]:
    family, response, matrix = specification.family, specification.response, specification.matrix
    vectors = (*response.terms, matrix.offset(), family.magnitude(response))
    conditioned = yield from condition(data, matrix.features(), matrix.first, vectors)
    totals, features = conditioned.sums.vectors, conditioned.features
    means, feature = totals[:, :, 0] / conditioned.size[:, None], [each.feature for each in specification.parameters]
    size, live = conditioned.size * means[:, -1], ~conditioned.collinear[:, feature]
    simpler = specification if family.simpler is None else replace(specification, family=family.simpler)
    if family.is_linear:
        start = _regress(conditioned, matrix.first, totals[:, 0] - totals[:, 1])[:, None]
    else:
        constant = _regress(conditioned, matrix.first, conditioned.gram[:, 0])
        if not matrix.first:
            constant = np.broadcast_to(np.eye(1, len(features)), constant.shape)  # the same, without its rounding
        start = family.intercepts(means[:, :-2], means[:, -2:-1])[:, :, None] * constant[:, None]
    sound = all_finite(start) & all_finite(conditioned.gram) & (size > 0)
    point = np.where(sound[:, None], simpler.point(start), np.nan)
    if simpler is not specification:
        equations = LikelihoodEquations(data, simpler, features, size)
        root, _ = yield from _solve(equations, point, live[:, : point.shape[1]], conditioned.gram)
        point = np.pad(root.point, ((0, 0), (0, len(feature) - point.shape[1])))
    equations = LikelihoodEquations(data, specification, features, size)
    root, identified = yield from _solve(equations, point, live, conditioned.gram)
    failures: list[str | None] = [None] * len(point)
    for group in np.flatnonzero(~(root.converged & identified)).tolist():
        failures[group] = "it does not converge, as when the best means lie at the edge of what the family allows"
        if not sound[group]:
            failures[group] = _why_no_fit(specification, conditioned, means, group)
        elif not identified[group]:
            failures[group] = "the parameters cannot all be told apart, or the link gives impossible means at the start"
    moved = np.einsum("kjf,gef->gkje", specification.layout, conditioned.basis)
    solved = Solved(
        replace(root, converged=root.converged & identified),
        specification.point(moved).swapaxes(1, 2),
        ~live,
        conditioned.absorbing[:, feature],
        conditioned.squares[:, feature] == 0,
        failures,
    )
    return Fit(equations, conditioned, solved)
