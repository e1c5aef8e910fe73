"""Fuller's (1984) test of whether the weights change a regression."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.entry import entry_point
from replicate.formulas.formula import Formula, parse_formula
from replicate.hypotheses.base import OTHER_TERMS, Evidence, GroupTests, Hypothesis, NoEvidence, are_alike, with_notes
from replicate.models import corrections
from replicate.models.corrections import EXACT, fitted_squares
from replicate.models.data import At, RowData
from replicate.models.equations import vary
from replicate.models.r_squared import LEAST_SQUARES
from replicate.models.regression import fit_rows, specify
from replicate.results.rubin import Covariance
from replicate.results.tests import TestRow
from replicate.results.wald import f_row, pooled_row, quadratic_form
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.notes import replicates_left_out
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, both
from replicate.totals.terms import WEIGHT


def _row(method: str, variance: str | None, estimate: Floats, covariance: Covariance) -> TestRow:
    form, count, df = quadratic_form(estimate, covariance.within), len(estimate), covariance.complete_df
    if form is None or not df > 0:
        reason = "the covariance is singular" if df > 0 else "twice the coefficients use up the degrees of freedom"
        return TestRow(method, variance, df=count, note=f"no test: {reason}")
    return pooled_row(f_row(method, variance, form / count, count, df), covariance)


def _untested(variance: str, reason: str) -> NoEvidence:
    return NoEvidence(GroupTests(TestRow("unadjusted", None, note=reason), [TestRow("wald_f", variance, note=reason)]))


@dataclass(frozen=True)
class AddedTerms(Evidence):
    """One group's conditioned coefficients of the regressors times the weight."""

    variance: str
    terms: Integers
    estimate: Floats
    simple: Covariance
    covariance: Covariance
    to_coefficients: Floats
    left_out: int

    def pooled(self, others: Sequence[Self], rule: str) -> Evidence:
        every = [self, *others]
        if not all(np.array_equal(each.terms, self.terms) for each in others):
            return _untested(self.variance, OTHER_TERMS)
        # Each imputation conditions its own columns, so all are brought to those of the first.
        changes = [
            np.asarray(np.linalg.solve(self.to_coefficients, each.to_coefficients), np.float64) for each in every
        ]
        estimates = [change @ each.estimate for change, each in zip(changes, every, strict=True)]
        simple = [each.simple.mapped(change) for change, each in zip(changes, every, strict=True)]
        covariances = [each.covariance.mapped(change) for change, each in zip(changes, every, strict=True)]
        if are_alike(estimates) and are_alike([each.within for each in covariances]):
            return self
        return replace(
            self,
            estimate=np.mean(estimates, axis=0),
            simple=Covariance.pooled(estimates, simple, rule),
            covariance=Covariance.pooled(estimates, covariances, rule),
            left_out=max(each.left_out for each in every),
        )

    def tests(self, *, with_fay: bool) -> GroupTests:
        plain = _row("unadjusted", None, self.estimate, self.simple)
        own = _row("wald_f", self.variance, self.estimate, self.covariance)
        dropped = replicates_left_out(self.left_out) if self.left_out else None
        return GroupTests(with_notes(plain, ["least squares; ignores the design"]), [with_notes(own, [dropped])])


@dataclass(frozen=True, repr=False)
class WeightsIgnorable(Hypothesis):
    _formula: Formula

    def __repr__(self) -> str:
        return f"weights_ignorable({self._formula.text})"

    @property
    def _refits(self) -> bool:
        return True

    @property
    def _methods(self) -> Sequence[str]:
        return "unadjusted", "wald_f"

    @property
    def _statement(self) -> str:
        return f"the weights do not change {self._formula.text}"

    def _evaluate(self, scope: Scope) -> Task[Iterable[Evidence]]:
        specification, method = (yield from specify(self._formula, LEAST_SQUARES, ScopeVariables(scope))), scope.method
        matrix = specification.matrix
        wider = matrix.widened([feature * WEIGHT for feature in matrix.features()[matrix.first :]])
        unweighted = RowData(scope, (1 / WEIGHT).inside(WEIGHT > 0))
        fit = yield from fit_rows(unweighted, replace(specification, matrix=wider))
        if isinstance(fit, str):
            return [_untested(method.name, fit)] * len(method.groups)
        (varied, extent), at_fit = yield from both(
            both(vary(scope, fit.equations, fit.root), scope.extent()),
            fit.equations.totals(fit.root.point, At.SAMPLE, True),
        )
        assert at_fit.objective is not None
        value, rank = corrections.fuller(varied.parameters, fit, extent), fit.root.basis.rank
        squares, spare = -2 * at_fit.objective, extent.size - rank
        simple = corrections.model_covariance(fit, extent) * (squares / spare)[:, None, None]
        # The added columns come last, so their coefficients are 0 together just when their conditioned ones are.
        added = (np.arange(len(value)) >= len(specification.parameters)) & ~fit.solved.collinear
        exact, left_out = squares <= EXACT * fitted_squares(fit), method.left_out(value.deviations).max(axis=0)

        def evidence(group: int, covariance: Floats) -> Evidence:
            rows = np.flatnonzero(added[group])
            if reason := fit.solved.failures[group]:
                return _untested(method.name, f"no test: {reason}")
            if exact[group] or not len(rows):
                reason = "the fit is exact" if len(rows) else "the weights add nothing to the terms"
                return _untested(method.name, f"no test: {reason}")
            return AddedTerms(
                method.name,
                rows,
                value.estimate[rows, group],
                Covariance(simple[group], float(spare[group])).of(rows),
                Covariance(covariance, float(extent.df[group] - rank[group])).of(rows),
                fit.solved.to_coefficients[group][np.ix_(rows, rows)],
                int(left_out[group]),
            )

        return [evidence(group, covariance) for group, covariance in enumerate(method.covariances(value.deviations))]


@entry_point
def weights_ignorable(formula: str) -> Hypothesis:
    """That a linear regression estimates the same coefficients with the weights as without (Fuller 1984).

    Each regressor times the weight is added to an unweighted fit. The row "wald_f" tests those terms under the
    design, and "unadjusted" is the least-squares F.

    Args:
        formula: The regression, such as "income ~ persons".

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.weights_ignorable("income ~ persons")).to_polars()["method"].to_list()
    ['unadjusted', 'wald_f', 'wald_f']
    """
    parsed = parse_formula(formula)
    return WeightsIgnorable(parsed.columns, parsed)
