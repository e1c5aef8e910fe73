"""Regressions, with their design effect (Morel 1989)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, get_args

import numpy as np

from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number, require_choice
from replicate.formulas.formula import Formula, parse_formula, term_text
from replicate.formulas.model_matrix import ModelMatrix
from replicate.models import corrections
from replicate.models.base import Model, OfFormula, Scenarios
from replicate.models.conditional import Conditional
from replicate.models.corrections import model_covariance, without_rounding
from replicate.models.data import RowData
from replicate.models.equations import vary
from replicate.models.families import BoxCox, Family, GeneralizedLinear, Multinomial, NegativeBinomial, Ordinal
from replicate.models.fit import Fit, Specification, fit
from replicate.models.fit_statistics import FitStatistics
from replicate.models.likelihoods import CANONICAL
from replicate.models.margins import Margins
from replicate.models.meanings import meanings
from replicate.models.slopes import Slopes
from replicate.models.tables import CellModel
from replicate.options import Correction, FamilyName, LinkName
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import no_result
from replicate.statistics.grid import Grid
from replicate.statistics.levels import ScopeVariables, Variables
from replicate.statistics.notes import Note, left_out_note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Coverage, Task, ask, both
from replicate.variances.method import Quantity


def specify(formula: Formula, family: Family, variables: Variables) -> Task[Specification]:
    assert formula.response is not None
    matrix, response = yield from both(ModelMatrix.of(formula, variables), family.response(formula.response, variables))
    return Specification(family, response, matrix)


def labelled_numbers(scope: Scope, specification: Specification) -> Iterator[Note]:
    """Other results show such a column's labels, so it is easily taken for a category."""
    matrix = specification.matrix
    for factor, coding in zip(matrix.formula.factors, matrix.codings, strict=True):
        name = factor.columns[0]
        if factor.is_column and not coding.is_category and name in scope.labels:
            terms = [term_text(term) for term in matrix.formula.terms if factor in term]
            own = np.array([[parameter.term in terms] for parameter in specification.parameters])
            yield Note(own, f"{name} has value labels but enters as a number: C({name}) makes it a category")


def _with_log_dispersion(value: Quantity) -> tuple[Quantity, Note]:
    """Take the logarithm of the last parameter. It has none where the best dispersion is 0."""
    dispersion = value.estimate[-1]
    is_poisson = dispersion <= 0
    is_last = np.arange(len(value))[:, None] == len(value) - 1
    relative = value * np.where(is_last & (dispersion > 0), 1 / dispersion, 1.0)
    deviations = relative.deviations.copy()
    if value.method.is_replication:
        deviations[-1] = np.where(deviations[-1] > -1, np.log1p(deviations[-1]), np.nan)
    logged = replace(relative, estimate=np.where(is_last, np.log(dispersion), value.estimate), deviations=deviations)
    text = "undefined: the counts vary no more than Poisson's, so the dispersion is 0 and the fit is Poisson's"
    return logged.undefined(is_last & is_poisson), Note(is_last & is_poisson, text, explains_null=True)


def fit_rows(data: RowData, specification: Specification) -> Task[Fit | str]:
    """The fit, or the reason that no group has one."""
    family, response, formula = specification.family, specification.response, specification.matrix.formula
    if reason := family.why_no_fit(response):
        return f"no fit: {reason}"
    if not specification.parameters:
        return "no fit: there is no coefficient"
    if impossible := family.impossible(response):
        count = int((yield from ask(Coverage(data.scope.domain & impossible[0]))).rows.sum())
        if count and formula.response is not None:
            raise ReplicateError(
                f"In {formula.text!r}, the response {formula.response.text!r} is out of range in "
                f"{counted(count, 'row')}: it must be {impossible[1]}."
            )
    return (yield from fit(data, specification))


@dataclass(frozen=True, repr=False)
class Regression(Model):
    family: Family
    correction: str | None

    refits: ClassVar[bool] = True

    @property
    def amounts(self) -> tuple[str, ...]:
        return () if self.family.has_categories else self._response_as_amount()

    def method_text(self) -> Sentence | None:
        texts = []
        if isinstance(self.family, GeneralizedLinear):
            texts.append(f"{self!r} is {self.family.family} with the {self.family.link} link")
        if self.correction is not None:
            texts.append(f"{self!r} has {self.correction.capitalize()}'s small-sample correction")
        return Sentence(" ".join(f"{text}." for text in texts)) if texts else None

    def _fit(self, scope: Scope) -> Task[Fit | str]:
        specification = yield from specify(self.formula, self.family, ScopeVariables(scope))
        return (yield from fit_rows(RowData(scope), specification))

    def _coefficients(self, scope: Scope, found: Fit) -> Task[Outcome]:
        varied, (leverage, extent) = yield from both(
            vary(scope, found.equations, found.root), both(corrections.leverage_note(scope, found), scope.extent())
        )
        value, solved, specification = varied.parameters, found.solved, found.specification
        notes = [*solved.notes(), *varied.notes]
        if self.correction is not None:
            value = corrections.fuller(value, found, extent)
        if self.correction == "morel":
            notes.append(left_out_note(value.method.left_out(value.deviations)[0] * solved.fitted))
            value = corrections.morel(value, found, scope, extent)
        saturated = (extent.size <= solved.root.basis.rank) & solved.fitted
        value = value.mapped(solved.to_coefficients).undefined(solved.undefined.T).without_variance(saturated)
        value, rounding = yield from without_rounding(scope, found, value, solved.to_coefficients)
        if isinstance(self.family, NegativeBinomial):
            value, note = _with_log_dispersion(value)
            notes.append(note)
            # The rows' curvatures in the dispersion have both signs, so they are no shares of a leverage.
            leverage = replace(leverage, where=leverage.where * (np.arange(len(value)) < len(value) - 1)[:, None])
        notes += [
            *rounding,
            *labelled_numbers(scope, specification),
            replace(leverage, where=leverage.where * (value.variance > 0)),
            Note(saturated, "no standard error: there are no more rows than coefficients", explains_null=True),
        ]
        if specification.response.texts and len(specification.response.terms) == 1:
            notes.append(Note(solved.fitted, f"the event is {specification.response.texts[0]}"))
        return Outcome(
            value,
            [parameter.name for parameter in specification.parameters],
            notes,
            formula_terms=[parameter.term for parameter in specification.parameters],
            intercepts=[parameter.is_intercept for parameter in specification.parameters],
            is_log_odds=self.family.is_log_odds,
            columns=[self.formula.columns_of_terms.get(parameter.term, []) for parameter in specification.parameters],
            meanings=meanings(specification),
        )

    def compute(self, scope: Scope) -> Task[Outcome]:
        found = yield from self._fit(scope)
        return no_result(scope, found) if isinstance(found, str) else (yield from self._coefficients(scope, found))

    def _require_uncorrected(self) -> None:
        if self.correction is not None:
            raise ReplicateError(f"correction= applies to the coefficients of {self!r} alone. Leave it out here.")

    def _cell_columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        assert self.formula.response is not None
        self._require_uncorrected()
        if not self.family.has_categories:
            raise ReplicateError(
                f"{self!r} is not a model of a table: its response is no category. Use family='binomial', "
                "multinomial, ordinal or loglinear; or test its terms with .wald() on its estimates."
            )
        if not self.formula.response.holds_column or self.formula.response.columns[0] in self.formula.predictors:
            raise ReplicateError(
                f"For a table, the response of {self!r} must be a column of its own. Use with_columns."
            )
        return self.formula.predictors, self.formula.response.columns

    def _on_cells(self, grid: Grid, variables: Variables) -> Task[CellModel]:
        return Conditional(grid, (yield from specify(self.formula, self.family, variables)))

    def _scenarios(self, name: str, at: Scenarios) -> Statistic:
        self._require_uncorrected()
        return Margins.of(name, self, at)

    def _slopes(self, x: str | Sequence[str] | None, at: Scenarios) -> Statistic:
        self._require_uncorrected()
        return Slopes.in_columns(self, x, at)

    def _fit_statistics(self) -> Statistic:
        self._require_uncorrected()
        if isinstance(self.family, NegativeBinomial):
            raise ReplicateError(
                "fit_statistics() compares deviances, and those of negative binomial models rest on different "
                "dispersions. Test the terms with .wald() on the estimates, or use family='poisson'."
            )
        return FitStatistics("fit", self.columns, self.formula, self)

    def _design_effect(self) -> Statistic:

        if not _is_logistic(self.family):
            return super()._design_effect()
        return DesignEffect("design effect", self.columns, self.formula, self)


def _is_logistic(family: Family) -> bool:
    return family in (Multinomial(), GeneralizedLinear("binomial", "logit"))


def _regression(name: str, formula: Formula, family: Family, correction: str | None) -> Model:
    if correction is not None:
        require_choice("correction", correction, get_args(Correction))
    if correction == "morel" and not _is_logistic(family):
        raise ReplicateError("correction='morel' is for logistic and multinomial models. For others, use 'fuller'.")
    return Regression(name, formula.columns, formula, family, correction)


@entry_point
def glm(
    formula: str, family: FamilyName = "gaussian", link: LinkName | None = None, correction: Correction | None = None
) -> Model:
    """A generalized linear model, by default least squares.

    Args:
        formula: The response and the terms, such as "income ~ persons + tenure". `offset(...)` is a term whose
            coefficient is 1.
        family: "gaussian", "binomial", "poisson", "gamma" or "negative_binomial". The last has only the log link, and
            adds the term "log(dispersion)".
        link: "identity", "log", "logit", "probit", "cloglog" or "inverse". The default is the family's canonical one.
        correction: A correction of the covariance for small samples: "fuller", or for a logistic model "morel".

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.glm("insured ~ persons + tenure", family="binomial")).to_polars()["term"].to_list()
    ['Intercept', 'persons', 'tenure[T.own]', 'tenure[T.rent]']
    """
    require_choice("family", family, get_args(FamilyName))
    if family == "negative_binomial":
        if link not in (None, "log"):
            raise ReplicateError(f"The negative binomial family has only the log link, not {link!r}. Leave link out.")
        return _regression("glm", parse_formula(formula), NegativeBinomial(), correction)
    require_choice("link", link := CANONICAL[family] if link is None else link, get_args(LinkName))
    return _regression("glm", parse_formula(formula), GeneralizedLinear(family, link), correction)


@entry_point
def multinomial(formula: str, correction: Correction | None = None) -> Model:
    """A logistic model of each level of the response against the first.

    Args:
        formula: The categorical response and the terms, such as "tenure ~ persons".
        correction: A correction of the covariance for small samples: "fuller" or "morel".

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.multinomial("tenure ~ persons")).to_polars()["term"].to_list()
    ['own: Intercept', 'own: persons', 'rent: Intercept', 'rent: persons']
    """
    parsed = parse_formula(formula)
    if parsed.offsets:
        raise ReplicateError("multinomial takes no offset, since it has a predictor for each level. Leave it out.")
    return _regression("multinomial", parsed, Multinomial(), correction)


@entry_point
def ordinal(formula: str, correction: Correction | None = None) -> Model:
    """The proportional-odds model logit P(Y <= j) = threshold_j - x'b, with the response's levels in sort order.

    Args:
        formula: The ordered response and the terms, such as "size ~ insured".
        correction: A correction of the covariance for small samples: "fuller" or "morel".

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> sized = survey.with_columns(size="least(persons, 3)")
    >>> sized.estimate(rp.ordinal("size ~ insured")).to_polars()["term"].to_list()
    ['insured', '1|2', '2|3']
    """
    parsed = parse_formula(formula)
    if not parsed.has_intercept:
        raise ReplicateError("An ordinal model's thresholds are its intercept. Take the 0 or - 1 out of the formula.")
    return _regression("ordinal", parsed, Ordinal(), correction)


@entry_point
def box_cox_logit(formula: str, power: float | None = None) -> Model:
    """A binary model in which (odds ** lambda - 1) / lambda is linear (Guerrero and Johnson 1982).

    Args:
        formula: The 0/1 response and the terms, such as "insured ~ persons".
        power: A fixed lambda, where 0 gives the logistic model. By default it is estimated, as the last coefficient.

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.box_cox_logit("insured ~ persons", power=0.5)).to_polars()["term"].to_list()
    ['Intercept', 'persons']
    """
    if power is not None and not (is_number(power) and np.isfinite(float(power))):
        raise ReplicateError(f"power must be a number, or None to have it estimated, not {power!r}.")
    return _regression("box_cox_logit", parse_formula(formula), BoxCox(power and float(power)), None)


@dataclass(frozen=True, repr=False)
class DesignEffect(OfFormula):
    model: Regression

    refits: ClassVar[bool] = True

    def compute(self, scope: Scope) -> Task[Outcome]:
        fit = yield from self.model._fit(scope)
        if isinstance(fit, str):
            return replace(no_result(scope, fit), formula_terms=None)
        coefficients, extent = yield from both(self.model._coefficients(scope, fit), scope.extent())
        value, solved, to_coefficients = coefficients.value, fit.solved, fit.solved.to_coefficients
        simple = np.einsum("gij,gjk,gik->ig", to_coefficients, model_covariance(fit, extent), to_coefficients)
        defined = ~solved.undefined.T
        effect = np.where(defined, value.variance / simple, 0).sum(axis=0) / defined.sum(axis=0)
        effect[extent.in_one_sampled_psu] = np.nan
        known = np.isfinite(effect)
        notes = [
            solved.failure_note(),
            Note(solved.fitted & ~known, "undefined: a coefficient has no standard error", explains_null=True),
            Note(known & ~defined.all(axis=0), "undefined coefficients are left out"),
            left_out_note((value.method.left_out(value.deviations) * defined).max(axis=0) * known),
            Note(known, "no standard error: a design effect is itself a ratio of variances", explains_null=True),
        ]
        return Outcome(replace(no_result(scope, "").value, estimate=effect[None]), notes=notes)
