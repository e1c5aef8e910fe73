"""Newton's method for many systems of equations at once. Arrays have a row for each system, or problem.

The equations come as a generator, so that each step's totals can be asked of an engine. A problem whose point is NaN
is not wanted. Steps are measured in coordinates in which the matrix at the start is the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.statistics.steps import Steps

SINGULAR = 1e-10  # a direction with less than this share of its information at the start has lost it all
_FADED = 1e-7
_TOLERANCE = 1e-10
_MOST_STEPS = 200
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class Evaluation:
    objective: Floats | None  # to be made large, if the score is its gradient
    score: Floats
    matrix: Floats | None  # the information, or minus the score's Jacobian

    def __getitem__(self, problems: Integers) -> "Evaluation":
        """A single matrix is that of all the problems."""
        objective, matrix = self.objective, self.matrix
        return Evaluation(
            None if objective is None else objective[problems],
            self.score[problems],
            None if matrix is None else matrix[problems if len(matrix) > 1 else np.zeros_like(problems)],
        )

    def per(self, size: Floats) -> "Evaluation":
        return Evaluation(
            None if self.objective is None else self.objective / size,
            self.score / size[:, None],
            None if self.matrix is None else self.matrix / size[:, None, None],
        )


@dataclass(frozen=True)
class Basis:
    """Coordinates for the equations and for the parameters, by column. A direction that is left out has zeros."""

    left: Floats
    right: Floats

    def score(self, score: Floats) -> Floats:
        return times(self.left.swapaxes(1, 2), score)

    def matrix(self, matrix: Floats) -> Floats:
        """With 1 on the diagonal for the directions left out, which so never move."""
        inside: Floats = self.left.swapaxes(1, 2) @ matrix @ self.right
        np.einsum("pii->pi", inside)[...] += ~self.right.any(axis=1)
        return inside

    @property
    def inverse(self) -> Floats:
        """Of the matrix that is the identity in this basis."""
        return self.right @ self.left.swapaxes(1, 2)

    @property
    def rank(self) -> Integers:
        rank: Integers = self.right.any(axis=1).sum(axis=1)
        return rank

    def __getitem__(self, problems: Integers) -> "Basis":
        return self if len(self.right) == 1 else Basis(self.left[problems], self.right[problems])


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each vector times its own matrix, or times the one matrix of all."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[:, :, None])[:, :, 0]


def _finite(matrices: Floats) -> Floats:
    return np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0.0)


def whitening(matrix: Floats) -> Basis:
    """For symmetric matrices. The directions in which they are singular are left out."""
    diagonal = np.einsum("pii->pi", matrix := _finite(matrix))
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)[:, :, None]
    values, vectors = np.linalg.eigh(scale * matrix * scale.swapaxes(1, 2))
    basis = scale * vectors * np.where(values > 1e-13, 1 / np.sqrt(np.maximum(values, 1e-13)), 0)[:, None]
    return Basis(basis, basis)


def _decomposed(matrices: Floats, symmetric: bool) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition, with both sets of vectors by column."""
    if symmetric:
        signed, right = np.linalg.eigh(_finite(matrices))
        return right * np.where(signed < 0, -1.0, 1.0)[:, None], np.abs(signed), right
    left, values, transposed = np.linalg.svd(_finite(matrices))
    return left, values, transposed.swapaxes(1, 2)


@dataclass(frozen=True)
class Inverse:
    """Of matrices in a basis, without the directions in which they are singular."""

    matrix: Floats
    values: Floats  # the singular values
    directions: Floats  # theirs, by column

    @classmethod
    def of(cls, matrices: Floats, *, symmetric: bool) -> "Inverse":
        left, values, right = _decomposed(matrices, symmetric)
        scale = np.where(values > SINGULAR, 1 / np.maximum(values, SINGULAR), 0)
        return cls((right * scale[:, None]) @ left.swapaxes(1, 2), values, right)

    @property
    def is_singular(self) -> Flags:
        singular: Flags = self.values.min(axis=1, initial=1) <= SINGULAR
        return singular


@dataclass(frozen=True)
class Root:
    point: Floats
    converged: Flags
    basis: Basis  # in which the matrix there is the identity, without the directions that are lost
    # Directions of the parameters, by column, in which the information has vanished: the root lies at infinity.
    lost: Floats


def _length(vectors: Floats) -> Floats:
    lengths: Floats = np.sqrt((vectors * vectors).sum(axis=1))
    return lengths


def search(
    evaluate: Callable[[Floats], Steps[Evaluation]], start: Floats, first: Evaluation, basis: Basis
) -> Steps[Root]:
    """With a new matrix at each step, and the step halved until it is an improvement. `first` is at the start."""
    assert first.matrix is not None
    symmetric, count = first.objective is not None, len(start)
    point, matrix, score = start.copy(), first.matrix.copy(), basis.score(first.score)
    objective = np.zeros(count) if first.objective is None else first.objective.copy()
    inverse = Inverse.of(basis.matrix(matrix), symmetric=symmetric)
    solver, values, directions = inverse.matrix, inverse.values, inverse.directions
    step, fraction, before = times(solver, score), np.ones(count), np.full(count, np.inf)
    active = np.isfinite(step).all(axis=1) & np.isfinite(objective) & np.isfinite(start).all(axis=1)
    converged = np.zeros(count, dtype=bool)
    for _ in range(_MOST_STEPS):
        length = _length(step)
        # Steps that are tiny, and no longer shrink or improve anything, are rounding.
        done = active & ((length < _TOLERANCE) | ((length < 1e-7) & ((length >= before) | (fraction < 0.01))))
        point[done] += times(basis.right, step)[done]
        converged |= done
        active &= ~done & (fraction > 0.5**_MOST_HALVINGS)
        if not active.any():
            break
        trial = np.where(active[:, None], point + times(basis.right, step * fraction[:, None]), np.nan)
        found, rows = (yield from evaluate(trial)), np.flatnonzero(active)
        assert found.matrix is not None
        new_score = basis[rows].score(found.score[rows])
        new = Inverse.of(basis[rows].matrix(found.matrix[rows]), symmetric=symmetric)
        if found.objective is None:
            better = _length(times(solver[rows], new_score)) < (1 - fraction[rows] / 4) * length[rows]
        else:
            gain = found.objective[rows] - objective[rows]
            slope, new_slope = ((each * step[rows]).sum(axis=1) for each in (score[rows], new_score))
            # Near the root the objective no longer tells, but its slope still shows a step that went too far.
            better = (gain >= -1e-12 * (1 + np.abs(objective[rows]))) & (new_slope >= -0.8 * np.abs(slope))
        # One long step into a flat region must not pass for a root at infinity.
        floor = np.maximum(np.sort(values[rows]), SINGULAR)
        sudden = (np.maximum(np.sort(new.values), SINGULAR) < floor / 1000).any(axis=1) & (fraction[rows] > 1e-3)
        better &= ~sudden & np.isfinite(new_score).all(axis=1) & np.isfinite(found.matrix[rows]).all(axis=(1, 2))
        taken = rows[better]
        objective[taken] = 0 if found.objective is None else found.objective[taken]
        point[taken], matrix[taken], score[taken] = trial[taken], found.matrix[taken], new_score[better]
        solver[taken], values[taken], directions[taken] = new.matrix[better], new.values[better], new.directions[better]
        step[taken], before[taken] = times(new.matrix, new_score)[better], length[taken]
        fraction[rows] = np.where(better, 1, fraction[rows] / 2)
    least = np.where((values <= SINGULAR).any(axis=1, keepdims=True), _FADED, SINGULAR)
    left, sizes, right = _decomposed(basis.left.swapaxes(1, 2) @ matrix @ basis.right, symmetric)
    scale = np.where(sizes > least, 1 / np.sqrt(np.maximum(sizes, least)), 0)[:, None]
    final = Basis(basis.left @ (left * scale), basis.right @ (right * scale))
    return Root(point, converged, final, basis.right @ (directions * (values <= least)[:, None]))


def polish(
    evaluate: Callable[[Floats], Steps[Evaluation]], start: Floats, step: Floats, solver: Floats, basis: Basis
) -> Steps[tuple[Floats, Flags]]:
    """From near the root, with one matrix throughout: how far the root is from the start, and whether it was found.

    `step` is the first, in the basis. The steps shrink by a steady ratio, which tells how far there is still to go.
    """
    moved, before = step.copy(), _length(step)
    converged = before < 1e-13
    active = np.isfinite(before) & ~converged
    while active.any():
        found = yield from evaluate(np.where(active[:, None], start + times(basis.right, moved), np.nan))
        step = times(solver, basis.score(found.score))
        moved[active] += step[active]
        ratio, before = _length(step) / before, _length(step)
        done = (before < 1e-13) | ((ratio < 0.4) & (2 * ratio * before < 1e-9 * _length(moved)))
        converged |= active & done
        active &= ~done & (ratio < 0.4)
    return times(basis.right, moved), converged
