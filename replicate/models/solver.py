"""Newton's method for many systems of equations at once. Arrays have a row for each system, or problem.

The equations come as a generator, so that each step's totals can be asked of an engine. A problem whose point is NaN
is not wanted. Steps are measured in coordinates in which the matrix at the start is the identity.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Flags, Floats, Integers, all_finite
from replicate.totals.requests import Task

SINGULAR = 1e-10  # a direction with less than this share of its information at the start has lost it all
_FADED = 1e-7
_FAR = 1e5  # times the way that a receding fit has come
_TOLERANCE = 1e-10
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
        """Express a matrix in this basis. The directions left out get 1 on the diagonal, and so never move."""
        inside: Floats = self.left.swapaxes(1, 2) @ matrix @ self.right
        np.einsum("pii->pi", inside)[...] += ~self.right.any(axis=1)
        return inside

    @property
    def inverse(self) -> Floats:
        """The inverse of the matrix that is the identity in this basis."""
        return self.right @ self.left.swapaxes(1, 2)

    @property
    def rank(self) -> Integers:
        rank: Integers = self.right.any(axis=1).sum(axis=1)
        return rank

    def __getitem__(self, problems: Integers) -> "Basis":
        return self if len(self.right) == 1 else Basis(self.left[problems], self.right[problems])


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each vector times its own matrix, or times the one matrix of all."""
    product: Floats = vectors @ matrices[0].T if len(matrices) == 1 else np.einsum("pij,pj->pi", matrices, vectors)
    return product


def _finite(matrices: Floats) -> Floats:
    return np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0.0)


def whitening(matrix: Floats) -> Basis:
    """Find the basis in which each symmetric matrix is the identity, without its singular directions."""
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
    """The inverses of matrices in a basis, without the directions in which they are singular."""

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


def _by_elimination(matrices: Floats) -> Floats:
    """Invert matrices that need no pivoting. For many small ones this is several times faster than LAPACK."""
    if len(matrices) < 8 * matrices.shape[1] or matrices.shape[1] > 16:
        return np.linalg.inv(matrices).astype(np.float64, copy=False)
    work = matrices.transpose(1, 2, 0).copy()
    for place, row in enumerate(work):
        pivot, row[place] = row[place].copy(), 1
        row /= pivot
        for other in (*work[:place], *work[place + 1 :]):
            share, other[place] = other[place].copy(), 0
            other -= share * row
    return np.ascontiguousarray(work.transpose(2, 0, 1))


def inverted(matrices: Floats, *, symmetric: bool) -> tuple[Floats, Flags]:
    """Give the matrices of `Inverse.of`, and which are singular. Those near the identity need no decomposition."""
    distances = matrices - np.eye(matrices.shape[1])
    far, singular = ~(np.einsum("pij,pij->p", distances, distances) < 0.8), np.zeros(len(matrices), dtype=bool)
    inverses = _by_elimination(
        np.where(far[:, None, None], np.eye(matrices.shape[1]), matrices) if far.any() else matrices
    )
    if far.any():
        found = Inverse.of(matrices[far], symmetric=symmetric)
        inverses[far], singular[far] = found.matrix, found.is_singular
    return inverses, singular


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


class _Search:
    """The best point of each problem so far, with what was found there. Steps and scores are in the basis."""

    def __init__(self, start: Floats, first: Evaluation, basis: Basis) -> None:
        assert first.matrix is not None
        self.basis, self.symmetric = basis, first.objective is not None
        self.point, self.matrix, self.score = start.copy(), first.matrix.copy(), basis.score(first.score)
        self.objective = np.zeros(len(start)) if first.objective is None else first.objective.copy()
        self.inverse = Inverse.of(basis.matrix(self.matrix), symmetric=self.symmetric)
        self.step = times(self.inverse.matrix, self.score)
        self.fraction = np.ones(len(start))  # of the step, to try next
        self.previous = np.full(len(start), np.inf)  # the length of the step before

    def has_converged(self) -> Flags:
        """Steps that are tiny, and no longer shrink or improve anything, are rounding."""
        length = _length(self.step)
        return (length < _TOLERANCE) | ((length < 1e-7) & ((length >= self.previous) | (self.fraction < 0.01)))

    def _improves(self, rows: Integers, found: Evaluation, score: Floats) -> Flags:
        step = self.step[rows]
        if found.objective is None:
            return _length(times(self.inverse.matrix[rows], score)) < (1 - self.fraction[rows] / 4) * _length(step)
        no_worse = found.objective - self.objective[rows] >= -1e-12 * (1 + np.abs(self.objective[rows]))
        # Near the root the objective no longer tells, but its slope still shows a step that went too far.
        before, after = (self.score[rows] * step).sum(axis=1), (score * step).sum(axis=1)
        improves: Flags = no_worse & (after >= -0.8 * np.abs(before))
        return improves

    def _is_sudden(self, rows: Integers, inverse: Inverse) -> Flags:
        """One long step into a flat region must not pass for a root at infinity."""
        before, after = (
            np.maximum(np.sort(values), SINGULAR) for values in (self.inverse.values[rows], inverse.values)
        )
        sudden: Flags = (after < before / 1000).any(axis=1) & (self.fraction[rows] > 1e-3)
        return sudden

    def advance(self, rows: Integers, trial: Floats, found: Evaluation) -> None:
        """Move these problems to their trial points where that is better, and elsewhere halve the step."""
        assert found.matrix is not None
        score = self.basis[rows].score(found.score)
        inverse = Inverse.of(self.basis[rows].matrix(found.matrix), symmetric=self.symmetric)
        better = self._improves(rows, found, score) & ~self._is_sudden(rows, inverse)
        better &= all_finite(score) & all_finite(found.matrix)
        taken = rows[better]
        self.objective[taken] = 0 if found.objective is None else found.objective[better]
        self.point[taken], self.matrix[taken], self.score[taken] = trial[better], found.matrix[better], score[better]
        self.inverse.matrix[taken], self.inverse.values[taken] = inverse.matrix[better], inverse.values[better]
        self.inverse.directions[taken] = inverse.directions[better]
        self.previous[taken], self.step[taken] = _length(self.step[taken]), times(inverse.matrix, score)[better]
        self.fraction[rows] = np.where(better, 1, self.fraction[rows] / 2)

    def far_points(self, start: Floats, wanted: Flags) -> Floats:
        """Much further along the directions that have lost their information."""
        lost = self.inverse.directions * (self.inverse.values <= SINGULAR)[:, None]
        moved = times(np.linalg.pinv(self.basis.right).astype(np.float64), np.nan_to_num(self.point - start))
        further = times(self.basis.right, times(lost @ lost.swapaxes(1, 2), moved))
        return np.where(wanted[:, None], self.point + _FAR * further, np.nan)

    def root(self, converged: Flags, limit: Floats) -> Root:
        """`limit` is the matrix that the search tends to."""
        basis, inverse = self.basis, Inverse.of(self.basis.matrix(limit), symmetric=self.symmetric)
        # Once one direction is lost, those that have nearly faded are on the same way.
        least = np.where(self.inverse.is_singular, _FADED, SINGULAR)[:, None]
        lost = inverse.directions * (inverse.values <= least)[:, None]
        kept = np.eye(lost.shape[1]) - lost @ lost.swapaxes(1, 2)
        inside = kept @ basis.left.swapaxes(1, 2) @ self.matrix @ basis.right @ kept
        left, sizes, right = _decomposed(inside, self.symmetric)
        scale = np.where(sizes > SINGULAR, 1 / np.sqrt(np.maximum(sizes, SINGULAR)), 0)[:, None]
        point = self.point + np.where(converged[:, None], times(basis.right, self.step), 0)
        return Root(
            point, converged, Basis(basis.left @ (left * scale), basis.right @ (right * scale)), basis.right @ lost
        )


def search(
    evaluate: Callable[[Floats], Task[Evaluation]], start: Floats, first: Evaluation, basis: Basis, most: int = 200
) -> Task[Root]:
    """Take Newton steps, each halved until it is an improvement. `first` is the evaluation at the start."""
    state, converged = _Search(start, first, basis), np.zeros(len(start), dtype=bool)
    active = all_finite(start) & all_finite(state.step) & np.isfinite(state.objective)
    for _ in range(most):
        converged |= active & state.has_converged()
        active &= ~converged & (state.fraction > 0.5**_MOST_HALVINGS)
        if not active.any():
            break
        move, rows = times(basis.right, state.step * state.fraction[:, None]), np.flatnonzero(active)
        trial = np.where(active[:, None], state.point + move, np.nan)
        state.advance(rows, trial[rows], (yield from evaluate(trial))[rows])
    limit, receding = state.matrix, converged & state.inverse.is_singular & state.symmetric
    if receding.any():
        # The rows nearest to a separating line still inform the other directions, until the fit moves on.
        far = (yield from evaluate(state.far_points(start, receding))).matrix
        assert far is not None
        limit = np.where((receding & all_finite(far))[:, None, None], far, limit)
    return state.root(converged, limit)


def _by_secant(solver: Floats, last: Floats, plain: Floats) -> tuple[Floats, Floats]:
    """Broyden's update of an inverse matrix, and the step that follows. `plain` is the step that the old one gives."""
    along = last / (last * last).sum(axis=1, keepdims=True)
    step = plain / (1 - (along * plain).sum(axis=1, keepdims=True))
    return solver + step[:, :, None] * times(solver.swapaxes(1, 2), along)[:, None], step


def polish(
    evaluate: Callable[[Floats], Task[Evaluation]], start: Floats, step: Floats, solver: Floats, basis: Basis
) -> Task[tuple[Floats, Flags]]:
    """Iterate from near the root with scores alone. Gives the move to the root, and whether it was found.

    `step` is the first, in the basis. The ratio by which the steps shrink tells how far there is still to go.
    """
    moved, before = step.copy(), _length(step)
    converged = before < 1e-13
    active = np.isfinite(before) & ~converged
    while active.any():
        found = yield from evaluate(np.where(active[:, None], start + times(basis.right, moved), np.nan))
        plain = times(solver, basis.score(found.score))
        solver, step = _by_secant(solver, step, plain)
        moved[active] += step[active]
        length = np.maximum(_length(step), _length(plain))
        ratio, before = length / before, length
        done = (before < 1e-13) | ((ratio < 0.4) & (2 * ratio * before < 1e-9 * _length(moved)))
        converged |= active & done
        active &= ~done & (ratio < 0.4)
    return times(basis.right, moved), converged
