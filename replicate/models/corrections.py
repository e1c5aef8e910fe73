"""Corrections of a model's covariance: for small samples (Fuller 1984, Morel 1989), and for rounding.

The scores of a coefficient whose rows lie in one PSU total 0 there, so the design shows none of its variation.
"""

from dataclasses import replace

import numpy as np

from replicate.arrays import Flags, Floats, Packed
from replicate.models.families import Multinomial
from replicate.models.fit import Fit
from replicate.models.solver import whitening
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.scope import Scope
from replicate.totals.requests import Peaks, Task, ask
from replicate.totals.terms import Combination, Term, at_coefficients, total_of
from replicate.variances.degrees import Extent
from replicate.variances.given import Given
from replicate.variances.method import Quantity

NEGLIGIBLE = 1e-14  # of the variance that the rows would give without the design
EXACT = 1e-26  # of the response's mean square


def fuller(value: Quantity, fit: Fit, extent: Extent) -> Quantity:
    """The covariance times (n - 1) / (n - k), for k columns of the model matrix."""
    columns = (~fit.conditioned.collinear[:, fit.specification.matrix.first :]).sum(axis=1)
    factor = np.sqrt(np.where(extent.size > columns, (extent.size - 1) / (extent.size - columns), np.nan))
    return replace(value, deviations=value.deviations * value.method.groups.repeat(factor))


def model_covariance(fit: Fit, extent: Extent) -> Floats:
    """The inverse information with the weights scaled to a mean of 1, for the conditioned parameters."""
    scale = fit.conditioned.size / fit.equations.size / extent.size
    covariance: Floats = fit.root.basis.inverse * scale[:, None, None]
    return covariance


def morel(value: Quantity, fit: Fit, scope: Scope, extent: Extent) -> Quantity:
    """Add Morel's share of the model's covariance to a value that has Fuller's factor, in conditioned parameters."""
    covariance, simple = np.array(list(value.method.covariances(value.deviations))), model_covariance(fit, extent)
    count = fit.root.basis.rank
    clusters = extent.psus if scope.degrees.cells is not None else extent.df + 1
    whitened = whitening(simple).right
    effect = np.maximum(1, (whitened * (covariance @ whitened)).sum(axis=(1, 2)) / count)
    share = np.where(clusters > 3 * count - 2, (count - 1) / (clusters - count), 0.5)
    return Given.replacing(value, covariance + (share * effect)[:, None, None] * simple)


def _information_along(fit: Fit, direction: Floats) -> Term:
    """Each row's, along a direction of the parameters for each group."""
    specification, features = fit.specification, fit.equations.features
    pairs, coefficients = specification.likelihood.information, specification.coefficients(fit.root.point)
    moves = [Combination(features, Packed.of(each)) for each in specification.coefficients(direction).swapaxes(0, 1)]
    if isinstance(specification.family, Multinomial):
        # It is the variance of the moves over the levels, which takes a term for each level and not for each pair.
        shares = at_coefficients(list(specification.likelihood.means[1:]), features, coefficients)
        parts = [share * move for share, move in zip(shares, moves, strict=True)]
        mean = total_of(parts)
        return total_of([part * move for part, move in zip(parts, moves, strict=True)]) - mean * mean
    information = at_coefficients(list(pairs.values()), features, coefficients)
    return total_of(
        [
            moves[one] * moves[other] * (term if one == other else term * 2)
            for (one, other), term in zip(pairs, information, strict=True)
        ]
    )


def leverage_note(scope: Scope, fit: Fit) -> Task[Note]:
    """A coefficient's leverage is the sum of squares of what the other columns leave of its own."""
    if scope.degrees.cells is None:
        return Note(np.array(False), "")
    to_coefficients = fit.solved.to_coefficients
    directions = np.nan_to_num(to_coefficients @ fit.root.basis.inverse)
    terms = tuple(_information_along(fit, direction) for direction in directions.swapaxes(0, 1))
    peaks = yield from ask(Peaks(scope.domain, terms))
    shares = peaks / (np.einsum("gij,gij->ig", directions, to_coefficients) * fit.equations.size)
    percent = np.where((shares > 0.5 + 1e-9) & ~fit.solved.undefined.T, np.rint(100 * np.nan_to_num(shares)), 0)
    return Note(
        percent.astype(np.intp),
        lambda number: f"one PSU holds {number}% of the leverage, so the standard error may be too small",
        kind=NoteKind.LEVERAGE,
    )


def without_stillness(scope: Scope, value: Quantity, still: Flags) -> tuple[Quantity, Note]:
    """Controls and strata taken whole can truly hold an estimate still."""
    cells = scope.degrees.cells
    if scope.degrees.adjusted or (cells is not None and cells.units.stages[0].has_certain_units):
        still = np.zeros_like(still)
    still = still & np.isfinite(value.estimate)
    text = "no standard error: the design shows no variation in it, as when its rows lie in one PSU"
    return value.without_variance(still), Note(still, text, explains_null=True)


def _without_edge(scope: Scope, fit: Fit, value: Quantity) -> Task[tuple[Quantity, list[Note]]]:
    """At the edge of its range a fit's information is infinite, and only rounding would give it a variance."""
    specification = fit.specification
    if specification.likelihood.at_edge is None:
        return value, []
    coefficients = specification.coefficients(fit.root.point)
    (at_edge,) = at_coefficients([specification.likelihood.at_edge], fit.equations.features, coefficients)
    found = ((yield from scope.means(at_edge))[0] != 0) & fit.solved.fitted
    text = "no standard error: the fit lies at the edge of what the model allows"
    return value.without_variance(found), [Note(found, text, explains_null=True)]


def fitted_squares(fit: Fit) -> Floats:
    """The weighted sum of squares of a linear model's fitted values."""
    first, point = fit.specification.matrix.first, fit.root.point
    squares: Floats = np.einsum("gi,gij,gj->g", point, fit.conditioned.gram[:, first:, first:], point)
    return squares


def _unexplained(scope: Scope, fit: Fit) -> Task[Floats]:
    """The residuals' mean square, as a share of the response's."""
    specification = fit.specification
    if specification.family.has_categories:
        return np.ones(len(fit.root.point))
    coefficients, (response,) = specification.coefficients(fit.root.point), specification.response.terms
    (mean,) = at_coefficients(list(specification.likelihood.means), fit.equations.features, coefficients)
    left, whole = yield from scope.means((response - mean) * (response - mean), response * response)
    return np.where(whole > 0, left / whole, 0)


def without_rounding(scope: Scope, fit: Fit, value: Quantity, gradients: Floats) -> Task[tuple[Quantity, list[Note]]]:
    """Find functions of a regression's parameters whose variance is only rounding. It is 0 if the fit is exact.

    `gradients` are those functions' slopes, as groups x terms x parameters.
    """
    value, on_edge = yield from _without_edge(scope, fit, value)
    # The variance if each row were independent, and its error as large as its mean.
    coarse = ((gradients @ fit.root.basis.right) ** 2).sum(axis=2).T / (yield from scope.extent()).size
    if fit.equations.is_linear:
        coarse *= fitted_squares(fit) / fit.equations.size
    if not ((value.variance < NEGLIGIBLE * coarse) & np.isfinite(value.estimate)).any():
        return value, on_edge
    unexplained = yield from _unexplained(scope, fit)
    rounding = value.variance < np.maximum(NEGLIGIBLE * unexplained, EXACT / 100) * coarse
    exact = (unexplained < EXACT) & (value.variance < NEGLIGIBLE * coarse) & np.isfinite(value.estimate)
    value = replace(value, deviations=value.deviations * ~value.method.groups.repeat(exact))
    value, note = without_stillness(scope, value, rounding & ~exact)
    return value, [*on_edge, note, Note(exact, "the standard error is 0: the fit is exact", kind=NoteKind.ZERO_SE)]
