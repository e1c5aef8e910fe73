"""Tests between models whose rows form no table. The design effects are then those of the tested coefficients."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from replicate.arrays import Flags, Floats, Integers
from replicate.errors import ReplicateError
from replicate.hypotheses.base import OTHER_TERMS, Evidence, GroupTests, NoEvidence, are_alike
from replicate.hypotheses.chi_square import TOO_FEW, adjusted, no_evidence, unadjusted, untestable
from replicate.models.corrections import model_covariance
from replicate.models.data import RowData
from replicate.models.equations import vary
from replicate.models.families import POWER, BoxCox, Family, GeneralizedLinear
from replicate.models.features import condition
from replicate.models.fit import Fit
from replicate.models.regression import Regression, fit_rows, specify
from replicate.models.solver import whitening
from replicate.results.rubin import Covariance
from replicate.results.tests import TestRow
from replicate.statistics.levels import ScopeVariables, categories
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, both, together
from replicate.totals.terms import IsLevel, PerGroup, Term, at_coefficients, total_of
from replicate.variances.method import Quantity, VarianceMethod

_NOT_DEFINED = "no test: a tested coefficient is undefined, by separation or collinear terms"


@dataclass(frozen=True)
class Coefficients:
    value: Quantity
    simple: Floats  # groups x terms x terms: their covariance if the likelihood were the whole truth

    @classmethod
    def of(cls, scope: Scope, fit: Fit) -> Task["Coefficients"]:
        varied, extent = yield from both(vary(scope, fit.equations, fit.root), scope.extent())
        found = cls(varied.parameters, model_covariance(fit, extent)).mapped(fit.solved.to_coefficients)
        return replace(found, value=found.value.undefined(fit.solved.undefined.T))

    def mapped(self, matrices: Floats) -> "Coefficients":
        return Coefficients(self.value.mapped(matrices), matrices @ self.simple @ matrices.swapaxes(1, 2))


def _distance(scope: Scope, smaller: Fit, larger: Fit, kind: str) -> Task[Floats]:
    """The statistic of each group, as for a simple random sample."""
    terms = []
    for fit in (smaller, larger):
        likelihood = fit.specification.likelihood
        wanted = list(likelihood.means) if kind == "pearson" else [likelihood.objective]
        terms.append(at_coefficients(wanted, fit.equations.features, fit.specification.coefficients(fit.root.point)))
    if kind == "pearson":
        null, other = ([*each, 1 - each[0]] if len(each) == 1 else each for each in terms)
        term = total_of([((b - a) * (b - a) / a).inside(a > 0) for a, b in zip(null, other, strict=True)])
    else:
        term = (terms[1][0] - terms[0][0]) * 2
    means, extent = yield from both(scope.means(term), scope.extent())
    return np.asarray(np.maximum(means[0], 0) * extent.size)


@dataclass(frozen=True)
class CoefficientEvidence(Evidence):
    """One group's tested coefficients, which the hypothesis sets to 0."""

    method: VarianceMethod
    statistic: float  # as for a simple random sample
    terms: Integers
    estimate: Floats
    covariance: Covariance
    simple: Floats
    psus: int
    left_out: int
    why_no_table: str

    def pooled(self, others: Sequence[Self], rule: str) -> Evidence:
        every = [self, *others]
        if not all(np.array_equal(each.terms, self.terms) for each in others):
            return NoEvidence(untestable(self.method, OTHER_TERMS))
        estimates = [each.estimate for each in every]
        if are_alike(estimates) and are_alike([each.covariance.within for each in every]):
            return self
        estimate, simple = np.mean(estimates, axis=0), np.mean([each.simple for each in every], axis=0)
        return replace(
            self,
            # There are no pooled rows to refit, so the statistic is its quadratic approximation.
            statistic=float(((whitening(simple[None]).right[0].T @ estimate) ** 2).sum()),
            estimate=estimate,
            covariance=Covariance.pooled(estimates, [each.covariance for each in every], rule),
            simple=simple,
            psus=min(each.psus for each in every),
            left_out=max(each.left_out for each in every),
        )

    def tests(self, *, with_fay: bool) -> GroupTests:
        method, covariance, first = self.method, self.covariance, unadjusted(self.statistic, len(self.terms))
        if covariance.complete_df <= 0 or self.psus < 2 or not np.isfinite(covariance.total).all():
            return untestable(method, TOO_FEW, first)
        basis = whitening(self.simple[None]).right[0].T
        standardized = basis @ self.estimate, covariance.mapped(basis)
        effects = np.asarray(np.linalg.eigvalsh(standardized[1].total), np.float64)
        tests = adjusted(first, effects, (self.estimate, covariance), standardized, method, self.left_out)
        if method.is_replication and len(tests.effects):
            note = f"no test: Fay's test is known to hold for tables only, and {self.why_no_table}"
            return tests.adding(TestRow("fay", method.name, df=len(self.terms), note=note))
        return tests


def _evidence(
    scope: Scope, statistics: Floats, tested: Coefficients, used: Flags, fits: list[Fit], reason: str
) -> Task[list[Evidence]]:
    method, extent, value = scope.method, (yield from scope.extent()), tested.value
    left_out = method.left_out(value.deviations)

    def of_group(group: int, covariance: Floats) -> Evidence:
        rows = np.flatnonzero(used[group])
        if failure := next(filter(None, (fit.solved.failures[group] for fit in fits)), None):
            return NoEvidence(untestable(method, f"no test: {failure}"))
        if not len(rows) or not np.isfinite(value.estimate[rows, group]).all():
            return NoEvidence(untestable(method, _NOT_DEFINED if len(rows) else "no test: the models are the same"))
        return CoefficientEvidence(
            method,
            float(statistics[group]),
            rows,
            value.estimate[rows, group],
            Covariance(covariance, float(extent.df[group])).of(rows),
            tested.simple[group][np.ix_(rows, rows)],
            int(extent.psus[group]),
            int(left_out[rows, group].max()),
            reason,
        )

    return [of_group(group, covariance) for group, covariance in enumerate(method.covariances(value.deviations))]


def _power(family: Family) -> float | None:
    return 0.0 if family == GeneralizedLinear("binomial", "logit") else getattr(family, "power", None)


def nested(
    scope: Scope, smaller: Regression, larger: Regression, kind: str, reason: str, what: str
) -> Task[Iterable[Evidence]]:
    """The larger model is fitted with the smaller one's columns first, so that those after them are the tested."""
    variables, data, power = ScopeVariables(scope), RowData(scope), _power(smaller.family)
    inner, outer = yield from together([specify(each.formula, each.family, variables) for each in (smaller, larger)])
    matrix = inner.matrix.widened(outer.matrix.features()[1:], intercept=outer.matrix.formula.has_intercept)
    null, other = yield from together([fit_rows(data, each) for each in (inner, replace(outer, matrix=matrix))])
    if isinstance(null, str) or isinstance(other, str):
        return no_evidence(scope.method, null if isinstance(null, str) else str(other))
    alone = yield from condition(data, outer.matrix.features(), outer.matrix.first)
    ranks = [
        (~each.collinear[:, own.first :]).sum(axis=1)
        for each, own in ((alone, outer.matrix), (other.conditioned, matrix))
    ]
    frees_power = power is not None and larger.family == BoxCox(None)
    alike = smaller.family == larger.family or frees_power or (power is not None and power == _power(larger.family))
    if (
        not alike
        or inner.matrix.offset() != outer.matrix.offset()
        or ((ranks[0] != ranks[1]) & other.solved.fitted).any()
    ):
        raise ReplicateError(f"In {what}, the first model is not a special case of the second. Put the smaller first.")
    statistics, found = yield from both(_distance(scope, null, other, kind), Coefficients.of(scope, other))
    parameters, known = other.specification.parameters, range(inner.matrix.first, len(inner.matrix.names))
    is_power = np.array([each.term == POWER for each in parameters])
    used = np.where(is_power, frees_power, [each.feature not in known for each in parameters]) & ~other.solved.collinear
    found = replace(found, value=found.value - (is_power * (power or 0.0))[:, None])
    return (yield from _evidence(scope, statistics, found, used, [null, other], reason))


def equal(scope: Scope, model: Regression, between: str, kind: str, reason: str) -> Task[Iterable[Evidence]]:
    variables = ScopeVariables(scope)
    specification, level = yield from both(
        specify(model.formula, model.family, variables), categories(variables, between)
    )
    if len(level.levels) < 2:
        return no_evidence(scope.method, f"no test: {between} takes fewer than two levels")
    periods = [IsLevel(level, code) for code in range(len(level.levels))]
    scopes = [scope.within(period) for period in periods]
    found = yield from together([fit_rows(RowData(each), specification) for each in scopes])
    fits = [fit for fit in found if not isinstance(fit, str)]
    if not fits:
        return no_evidence(scope.method, str(found[0]))
    extents = yield from together([each.extent() for each in scopes])
    scales = [
        PerGroup.of(np.nan_to_num(extent.size / fit.conditioned.size))
        for extent, fit in zip(extents, fits, strict=True)
    ]
    pooled = yield from fit_rows(RowData(scope, total_of(list(map(Term.__mul__, periods, scales)))), specification)
    assert not isinstance(pooled, str)
    distances, (first, *others) = yield from both(
        together([_distance(each, pooled, fit, kind) for each, fit in zip(scopes, fits, strict=True)]),
        together([Coefficients.of(each, fit) for each, fit in zip(scopes, fits, strict=True)]),
    )
    count = len(others)
    simple = np.block([[first.simple + (a.simple if a is b else 0) for b in others] for a in others])
    differences = Coefficients(Quantity.stacked([each.value - first.value for each in others]), simple)
    used = np.tile(~pooled.solved.collinear, count)
    return (yield from _evidence(scope, np.sum(distances, axis=0), differences, used, [pooled, *fits], reason))
