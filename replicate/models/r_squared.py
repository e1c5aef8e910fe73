"""The coefficient of determination, with its standard error (Binder 1983, section 3.3)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from replicate.entry import entry_point
from replicate.formulas.formula import parse_formula
from replicate.models.base import OfFormula
from replicate.models.data import RowData
from replicate.models.equations import failure_notes, refit
from replicate.models.families import GeneralizedLinear
from replicate.models.regression import fit_rows, specify
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import no_result
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task
from replicate.totals.terms import ONE, PerGroup, at_coefficients

LEAST_SQUARES = GeneralizedLinear("gaussian", "identity")


@dataclass(frozen=True, repr=False)
class RSquared(OfFormula):
    refits: ClassVar[bool] = True

    @property
    def amounts(self) -> tuple[str, ...]:
        return self._response_as_amount()

    def compute(self, scope: Scope) -> Task[Outcome]:
        specification = yield from specify(self.formula, LEAST_SQUARES, ScopeVariables(scope))
        fit = yield from fit_rows(RowData(scope), specification)
        if isinstance(fit, str):
            return replace(no_result(scope, fit), formula_terms=None)
        coefficients, notes = specification.coefficients(fit.root.point), [fit.solved.failure_note()]
        (residual,) = at_coefficients(list(specification.likelihood.scores), fit.equations.features, coefficients)
        sums = fit.conditioned.sums.vectors[:, :, 0]
        mean = np.nan_to_num((sums[:, 0] - sums[:, 1]) / fit.conditioned.size)
        centered = specification.response.terms[0] - specification.matrix.offset() - PerGroup.of(mean)
        totals = yield from scope.totals(residual * residual, centered * centered, centered, ONE)
        left, whole = totals[0], totals[1] - totals[2] * totals[2] / totals[3]
        if scope.method.is_replication:
            # The sum of squares is least at the fit, so to first order it does not move with the coefficients.
            refits = yield from refit(fit.equations, fit.root)
            left = replace(left, deviations=left.deviations - np.where(refits.collinear, np.nan, refits.gain))
            notes += failure_notes(scope, refits, fit.solved.fitted)
        constant = (whole.estimate <= 1e-28 * mean**2 * fit.conditioned.size) & fit.solved.fitted
        saturated = ((yield from scope.extent()).size <= fit.root.basis.rank) & fit.solved.fitted
        notes.append(Note(constant, "undefined: the response is constant", explains_null=True))
        notes.append(Note(saturated, "no standard error: there are no more rows than coefficients", explains_null=True))
        value = (1 - left / whole).undefined(constant | ~fit.solved.fitted)
        return Outcome(value.without_variance(saturated), notes=notes)


@entry_point
def r_squared(formula: str) -> Statistic:
    """The share of the response's variance that least squares on the formula explains.

    Args:
        formula: The regression, such as "income ~ persons".

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> 0 < survey.estimate(rp.r_squared("income ~ persons + tenure")).to_polars()["estimate"].item() < 1
    True
    """
    parsed = parse_formula(formula)
    return RSquared("r_squared", parsed.columns, parsed)
