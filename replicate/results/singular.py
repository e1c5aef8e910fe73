"""Least squares in the metric of a covariance that may be singular: section 2 of Rao, Kumar and Roberts (1989).

Their (2.2) to (2.6) use one generalized inverse among many. All give what is computed here: the residuals are exactly 0
in the directions that have no variance, and as small as can be in the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats

Curve = Callable[[Floats], tuple[Floats, Floats]]  # from parameters to the model's values and their slopes


class NoFitError(Exception):
    """The estimates do not allow the fit. The message is the note of its rows."""


def scale_of(covariance: Floats) -> Floats:
    errors = np.sqrt(np.abs(np.diag(covariance)))
    return np.where(errors > 1e-12 * errors.max(), errors, errors.max() or 1.0)


def split(columns: Floats, tolerance: float = 1e-7) -> tuple[Floats, Floats]:
    """Orthonormal bases of the columns' span and of the rest."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0])
    rank = int((sizes > tolerance).sum())
    return basis[:, :rank], basis[:, rank:]


def constrained(covariance: Floats, constraints: Floats) -> Floats:
    """With no variance at all along the constraints (rows x constraints), where rounding may have left some."""
    scale = scale_of(covariance)
    _, free = split(constraints * (scale * (np.diag(covariance) > 0))[:, None])
    projection = scale[:, None] * (free @ free.T) / scale
    return np.asarray(projection @ covariance @ projection.T)


@dataclass(frozen=True)
class Metric:
    covariance: Floats
    scale: Floats
    whitening: Floats  # rank x rows: combinations with variance 1 and no correlation
    fixed: Floats  # constraints x rows: combinations with no variance

    @classmethod
    def of(cls, covariance: Floats) -> "Metric":
        scale = scale_of(covariance)
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        free = values > 1e-10 * max(values[-1], 0)
        return cls(covariance, scale, (vectors[:, free] / np.sqrt(values[free])).T / scale, vectors[:, ~free].T / scale)

    def identifies(self, slopes: Floats) -> bool:
        return bool(split(slopes / self.scale[:, None], 1e-9)[0].shape[1] == slopes.shape[1])

    def solve(self, slopes: Floats) -> tuple[Floats, Floats]:
        """The matrix that takes values to coefficients, and the independent contrasts that the model sets to 0."""
        basis, triangle = np.linalg.qr(slopes / self.scale[:, None])
        basis = basis * self.scale[:, None]
        left, sizes, right = np.linalg.svd(self.fixed @ basis)
        bound = int((sizes > 1e-6).sum())  # how many coefficients the constraints settle
        settled = (right[:bound].T / sizes[:bound]) @ left[:, :bound].T @ self.fixed
        rest, free = self.whitening - self.whitening @ basis @ settled, right[bound:].T
        directions, upper = np.linalg.qr(self.whitening @ basis @ free, mode="complete")
        count = free.shape[1]
        chosen = free @ np.linalg.solve(upper[:count], directions[:, :count].T @ rest)
        return np.linalg.solve(triangle, settled + chosen), directions[:, count:].T @ rest

    def holds(self, values: Floats, fitted: Floats) -> bool:
        """Whether a fit keeps the constraints."""
        slack = 1e-4 + 1e-9 * np.abs(self.fixed) @ np.abs(values)
        return bool((np.abs(self.fixed @ (values - fitted)) <= slack).all())

    def search(self, values: Floats, curve: Curve, start: Floats) -> Floats:
        """By Gauss and Newton. A step is halved until the one that would follow it is shorter."""
        point, (fitted, slopes) = start, curve(start)
        for _ in range(500):
            if not (np.isfinite(fitted).all() and np.isfinite(slopes).all() and self.identifies(slopes)):
                break
            solver = self.solve(slopes)[0]
            step = solver @ (values - fitted)
            to_length = slopes / self.scale[:, None]
            length = np.linalg.norm(to_length @ step)
            if length < 1e-7 + 1e-11 * np.linalg.norm(values / self.scale):
                return np.asarray(point + step)
            for share in 0.5 ** np.arange(30):
                fitted, slopes = curve(point + share * step)
                if np.linalg.norm(to_length @ (solver @ (values - fitted))) < (1 - share / 4) * length:
                    break
            else:
                break
            point = point + share * step
        raise NoFitError("the search does not converge")
