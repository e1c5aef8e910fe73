"""Estimating equations that a Python function gives, in parameters and scores of any scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Numbers, Packed, all_finite
from replicate.engines.batch import Batch, LocalTerm
from replicate.engines.products import frame_of, pieces
from replicate.engines.requests import FunctionTotals
from replicate.engines.terms import HasValue, Term
from replicate.models.data import At
from replicate.models.equations import Equations
from replicate.models.solver import Basis, Evaluation, Root, search
from replicate.statistics.scope import Scope
from replicate.statistics.steps import Steps, ask

Function = Callable[[pl.DataFrame, Floats], Floats]  # of some rows and the parameters

_CHANGE = 3e-5  # of the scores over a difference, as a share of their spread
_MOST_TRIALS = 12
_MOST_ROUNDS, _MOST_STEPS = 5, 60
_SINGULAR = 1e-8  # of a scaled Jacobian, whose differences have about two more digits


@dataclass(frozen=True, eq=False)
class _AllScores(LocalTerm):
    """Rows x equations, at each group's point."""

    equations: "FunctionEquations"
    point: Floats

    def children(self) -> tuple[Term, ...]:
        return (self.equations.scope.domain, *map(HasValue, self.equations.columns))

    def evaluate(self, batch: Batch) -> Numbers:
        own, scores = self.equations, np.zeros((batch.size, self.point.shape[1]))
        for group, rows in pieces(batch, own.scope.domain, all_finite(self.point), max(1, batch.size)):
            scores[rows] = own.function(frame_of(batch, own.columns, rows), self.point[group])
        return scores


@dataclass(frozen=True, eq=False)
class _Score(LocalTerm):
    scores: _AllScores
    place: int

    def children(self) -> tuple[Term, ...]:
        return self.scores.children()

    def evaluate(self, batch: Batch) -> Numbers:
        return np.asarray(batch.value(self.scores)[:, self.place])


def _unit_basis(matrix: Floats, spread: Floats) -> Basis:
    """In which the scores have a spread of 1, and a unit of any parameter moves some score by that much."""
    rows = 1 / np.where(spread > 0, spread, 1)
    reach = np.abs(matrix * rows[:, :, None]).max(axis=1)
    identity = np.eye(spread.shape[1])
    return Basis(identity * rows[:, None], identity / np.where(reach > 0, reach, 1)[:, None])


def _is_singular(matrix: Floats) -> Flags:
    """Whatever the scales of the equations and of the parameters."""
    for axis in (2, 1) * 4:
        matrix = matrix / np.sqrt(np.abs(matrix).max(axis=axis, keepdims=True))
    values = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0), compute_uv=False)
    singular: Flags = values[:, -1] <= _SINGULAR * values[:, 0]
    return singular


class FunctionEquations(Equations):
    """The engine is given each point followed by its group's steps for differences."""

    def __init__(
        self, scope: Scope, function: Function, jacobian: Function | None, columns: tuple[str, ...], count: int
    ) -> None:
        self.scope, self.function, self.columns = scope, function, columns
        self._jacobian, self._count = jacobian, count
        self.draws, self.size = scope.method.groups, np.ones(len(scope.method.groups))
        self.spread = np.ones((len(self.size), count))  # the root mean square of each score
        self._steps = np.zeros_like(self.spread)

    def _differences(self, frame: pl.DataFrame, point: Floats, steps: Floats) -> Floats:
        """Rows x equations x parameters."""
        slopes = np.empty((frame.height, self._count, self._count))
        for place, step in enumerate(np.diag(np.maximum(steps, 1e-12 * np.abs(point)))):
            above, below = point + step, point - step
            slopes[:, :, place] = (self.function(frame, above) - self.function(frame, below)) / (above - below)[place]
        return slopes

    def _scores(self, frame: pl.DataFrame, given: Floats) -> Floats:
        return self.function(frame, given[: self._count])

    def _with_slopes(self, frame: pl.DataFrame, given: Floats) -> Floats:
        point, steps = np.split(given, 2)
        slopes = self._differences(frame, point, steps) if self._jacobian is None else self._jacobian(frame, point)
        return np.hstack([self.function(frame, point), slopes.reshape(frame.height, -1)])

    def _squares(self, frame: pl.DataFrame, given: Floats) -> Floats:
        return np.hstack([self._with_slopes(frame, given) ** 2, np.ones((frame.height, 1))])

    def _total(self, function: Function, width: int, point: Floats, at: At) -> Steps[Floats]:
        draws = None if at == At.SAMPLE else self.scope.method.draws
        given = Packed.of(np.hstack([point, self._steps[self.draws.index] if at == At.DRAWS else self._steps]))
        return ask(FunctionTotals(self.scope.domain, given, draws, at == At.START, function, self.columns, width))

    def totals(self, point: Floats, at: At, complete: bool) -> Steps[Evaluation]:
        count = self._count
        if not complete:
            return Evaluation(None, (yield from self._total(self._scores, count, point, at)), None)
        found = yield from self._total(self._with_slopes, count * (count + 1), point, at)
        return Evaluation(None, found[:, :count], -found[:, count:].reshape(-1, count, count))

    def scores(self, point: Floats) -> list[Term]:
        whole = _AllScores(self, point)
        return [_Score(whole, place) for place in range(self._count)]

    def _measure(self, point: Floats, at_root: bool) -> Steps[Floats]:
        """Find the scores' spread, and steps that are neither lost in rounding nor long enough to show curvature.

        Away from the root the spread says little, and a step need only clear the rounding. Gives the size of the
        terms whose difference each score is.
        """
        count, before = self._count, self._steps
        for _ in range(_MOST_TRIALS):
            squares = yield from self._total(self._squares, count * (count + 1) + 1, point, At.SAMPLE)
            self.size, sizes = squares[:, -1], np.sqrt(np.abs(squares[:, :-1] / squares[:, -1:]))
            self.spread, slopes = sizes[:, :count], sizes[:, count:].reshape(-1, count, count)
            terms: Floats = np.nan_to_num(slopes * np.abs(point)[:, None], posinf=0).max(axis=2)
            # An equation that holds in every row leaves only rounding in its scores.
            spread = np.where(self.spread > 1e-11 * terms, np.maximum(self.spread, 1e-8 * terms), terms)[:, :, None]
            change = (slopes / np.where(spread > 0, spread, 1)).max(axis=1) * self._steps
            wanted = np.clip(change, _CHANGE if at_root else 1e-10, _CHANGE)
            factor = np.where(np.isfinite(change), np.clip(wanted / change, 1e-4, 1e4), 1e-2)
            wrong = all_finite(self.spread)[:, None] & ((factor < 0.1) | (factor > 10))
            if self._jacobian is not None or not wrong.any():
                break
            self._steps = np.where(wrong, self._steps * factor, self._steps)
        # A parameter may have no effect here, as a power has none while its factor is 0.
        self._steps = np.where(change > 0, self._steps, before)
        return terms

    def solve(self, start: Floats) -> Steps[tuple[Root, Flags]]:
        """Also where the Jacobian is singular. Only near the root do the scores show their scale, so it starts anew."""
        point = np.tile(start, (len(self.size), 1))
        self._steps = _CHANGE * np.maximum(np.abs(point), 1)
        for attempt in range(_MOST_ROUNDS):
            terms = yield from self._measure(point, at_root=attempt > 0)
            first = yield from self.evaluate(point)
            assert first.matrix is not None
            basis = _unit_basis(first.matrix, np.maximum(self.spread, 1e-4 * terms))
            root = yield from search(self.evaluate, point, first, basis, _MOST_STEPS)
            moving = (np.abs(root.point - point) > 1e-3 * np.einsum("gii->gi", basis.right)).any(axis=1)
            singular = (root.lost.any(axis=(1, 2)) | _is_singular(first.matrix)) & all_finite(first.score)
            point = root.point
            if attempt and not moving.any():
                break
        return replace(root, converged=root.converged & ~moving & ~singular), singular
