"""Binder's (1983) estimating equations: parameters that make weighted totals of scores 0, and how they vary.

Under replication the equations are solved again in each replicate. Under linearization the scores' totals are
multiplied by the inverse Jacobian, which gives the sandwich J^-1 V J^-T.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from replicate.arrays import Flags, Floats, Packed, Runs
from replicate.errors import counted
from replicate.models.data import At
from replicate.models.solver import Evaluation, Root, inverted, polish, search, times
from replicate.statistics.notes import Note
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, at_once, both
from replicate.totals.terms import Combination, Term
from replicate.variances.method import Influence, Quantity


class Equations(ABC):
    draws: Runs  # of each group
    size: Floats  # of each group: evaluations are totals over this
    is_linear = False

    @abstractmethod
    def totals(self, point: Floats, at: At, complete: bool) -> Task[Evaluation]:
        """Total the scores at a point. With `complete`, also total the matrix and any objective."""

    def scores(self, point: Floats) -> list[Term]:
        """Each row's, at its group's point."""
        raise NotImplementedError

    def inverse_jacobian(self, root: Root) -> Task[Floats]:
        """Find how the parameters move with the totals of the scores, for each group."""
        return at_once(root.basis.inverse / self.size[:, None, None])

    def evaluate(self, point: Floats, at: At = At.SAMPLE, complete: bool = True) -> Task[Evaluation]:
        size = self.size if at == At.SAMPLE or len(self.size) == 1 else self.draws.repeat(self.size)
        return (yield from self.totals(point, at, complete)).per(size)


@dataclass(frozen=True)
class Refits:
    """The result of solving the equations again in each draw."""

    moves: Floats  # from its group's root; NaN where none was found
    collinear: Flags
    separated: Flags
    gain: Floats  # of a linear model: by how much refitting lowers the sum of squares


def refit(equations: Equations, root: Root) -> Task[Refits]:
    """All the draws step together from their groups' roots, each with its own matrix, until they have converged."""
    group, point = equations.draws.index, np.where(root.converged[:, None], root.point, np.nan)
    basis, start, wanted = root.basis[group], point[group], root.converged[group]
    if not wanted.any():
        return Refits(start, wanted, wanted, np.full(len(group), np.nan))
    first = yield from equations.evaluate(point, At.START)
    assert first.matrix is not None
    inverse, singular = inverted(basis.matrix(first.matrix), symmetric=first.objective is not None)
    score = np.where(wanted[:, None], basis.score(first.score), np.nan)
    step, separated = times(inverse, score), np.zeros(len(group), dtype=bool)
    collinear, gain = singular & wanted, (score * step).sum(axis=1) * equations.size[group]
    if equations.is_linear:
        return Refits(times(basis.right, step), collinear, separated, gain)
    moves, converged = yield from polish(
        lambda trial: equations.evaluate(trial, At.DRAWS, False), start, step, inverse, basis
    )
    rest = np.flatnonzero(wanted & ~converged)

    def evaluate_rest(trial: Floats) -> Task[Evaluation]:
        points = np.full(start.shape, np.nan)
        points[rest] = trial
        return (yield from equations.evaluate(points, At.DRAWS))[rest]

    if len(rest):
        found = yield from search(evaluate_rest, start[rest], first[rest], basis[rest])
        moves[rest] = np.where(found.converged[:, None], found.point - start[rest], np.nan)
        separated[rest] = found.lost.any(axis=(1, 2)) & ~collinear[rest]
    return Refits(moves, collinear, separated, gain)


def _in_replicates(reason: str, count: int) -> str:
    return f"{reason} in {counted(count, 'replicate')}"


def failure_notes(scope: Scope, refits: Refits, fitted: Flags) -> list[Note]:
    failed = np.isnan(refits.moves).any(axis=1) & ~refits.collinear & ~refits.separated
    reasons = {"collinear terms": refits.collinear, "separation": refits.separated, "no convergence": failed}
    return [
        Note(scope.method.left_out(np.where(flags, np.nan, 0)[None])[0] * fitted, partial(_in_replicates, reason))
        for reason, flags in reasons.items()
        if flags.any()
    ]


@dataclass(frozen=True)
class Variation:
    parameters: Quantity
    notes: list[Note]


def _influence(scope: Scope, equations: Equations, point: Floats, inverse: Floats) -> Influence:
    scores = tuple(score.inside(scope.domain) for score in equations.scores(point))
    return lambda place: Combination(scores, Packed.of(np.nan_to_num(inverse[:, place])))


def vary(scope: Scope, equations: Equations, root: Root) -> Task[Variation]:
    """The parameters with their deviations under the scope's method. Those of a group without a root mean nothing."""
    method, point, inverse = scope.method, root.point, root.basis.inverse / equations.size[:, None, None]
    if scope.deff or not method.is_replication:
        inverse = yield from equations.inverse_jacobian(root)
    if not method.is_replication:
        value = (yield from scope.totals(*equations.scores(point))).mapped(inverse)
        # Least squares takes the scores' own total as one more step, to restore the digits that a large response takes.
        estimate = point.T + value.estimate if equations.is_linear else point.T
        return Variation(replace(value, estimate=np.nan_to_num(estimate)), [])
    if equations.is_linear:
        # What rounding left of the full sample's own score is taken off, so that it does not pass for variation.
        refits, own = yield from both(refit(equations, root), equations.totals(point, At.SAMPLE, False))
        rest = np.nan_to_num(times(inverse, own.score))
        point, refits = point + rest, replace(refits, moves=refits.moves - rest[method.groups.index])
    else:
        refits = yield from refit(equations, root)
    moves = np.where((refits.collinear | refits.separated)[:, None], np.nan, refits.moves)
    influence = _influence(scope, equations, point, inverse) if scope.deff else None
    value = Quantity(method, np.nan_to_num(point.T), moves.T, influence)
    return Variation(value, failure_notes(scope, refits, root.converged))
