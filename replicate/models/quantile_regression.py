"""Quantile regression (Koenker and Bassett 1978), solved exactly in the full sample and in each replicate."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats
from replicate.design.supplied import JACKKNIVES
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, warn
from replicate.formulas.formula import parse_formula
from replicate.models.base import Model, Scenarios
from replicate.models.fit import Specification
from replicate.models.meanings import meanings
from replicate.models.r_squared import LEAST_SQUARES
from replicate.models.regression import labelled_numbers, specify
from replicate.models.simplex import ROUNDING, Rows, Solution
from replicate.statistics.descriptive import no_result
from replicate.statistics.grid import Grid, rows_of
from replicate.statistics.levels import ScopeVariables, Variables
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.program import Program
from replicate.totals.requests import Calls, Refittable, Task, ask, both
from replicate.variances.method import Quantity

_NO_DERIVATIVE = "its loss has corners, so quantile regression runs by replication only"
_COLLINEAR = 1e-10  # of a column's length, what the earlier ones leave
_FAILURES = (
    "all the weights are 0, or every term is",
    "a term or the response is infinite or not a number in some row, so leave such rows out with where",
    "no best fit was found, as when many weights are negative",
)


def _triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _independent(features: Floats) -> tuple[Flags, Flags, Floats]:
    """Mark the columns that earlier ones do not explain, and those of them that a collinear one is made of.

    Also gives the matrix that makes the former orthonormal.
    """
    whole, count = _triangle(features), features.shape[1]
    whole = np.pad(whole, ((0, count - len(whole)), (0, 0)))
    lengths, kept = np.linalg.norm(whole, axis=0), np.ones(count, dtype=bool)
    while True:
        triangle = _triangle(whole[:, kept])
        poor = np.abs(np.diag(triangle)) <= _COLLINEAR * lengths[kept]
        if not poor.any():
            break
        kept[np.flatnonzero(kept)[poor.argmax()]] = False
    basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
    parts, absorbing = basis @ (whole[:, kept] @ basis).T @ whole[:, ~kept], np.zeros_like(kept)
    absorbing[kept] = (np.abs(parts) * lengths[kept, None] > 1e-6 * lengths[~kept]).any(axis=1)
    return kept, absorbing, np.asarray(basis, dtype=np.float64)


def _failure(number: int) -> dict[str, float]:
    return {"failure": number}


def _fit_group(
    specification: Specification, probability: float, frame: pl.DataFrame, weights: Floats
) -> Refittable | dict[str, float]:
    """The values are named "coefficient 0", "absorbing 0" and so on, or else "failure"."""
    matrix, used = specification.matrix, weights != 0
    terms = [specification.response.terms[0] - matrix.offset(), *matrix.features()[matrix.first :]]
    values, scale = np.array(Program(terms).matrix(rows_of(frame)), dtype=np.float64), np.abs(weights).sum()
    if not used.any():
        return _failure(1)
    if not np.isfinite(values).all():
        return _failure(2)
    # A large origin, such as a year's, would take the digits that tell ties from other rows.
    centres = np.zeros(len(values))
    if matrix.formula.has_intercept:
        centres = np.quantile(values[:, used], 0.5, axis=1, method="lower")
        centres[1] = 0
    response, features = values[0] - centres[0], (values[1:] - centres[1:, None]).T
    if not features[used].any():
        return _failure(1)
    kept, absorbing, basis = _independent(features * np.sqrt(np.abs(weights) / scale)[:, None])
    solution = Solution.of(Rows.of(features[:, kept] @ basis, response, probability), weights / scale)
    if solution is None:
        return _failure(3)
    rows, places = solution.rows, np.flatnonzero(kept)
    to_coefficients = basis.copy()
    to_coefficients[0] -= centres[1:][kept] @ basis
    point = rows.coefficients(solution.corner)
    coefficients = to_coefficients @ point
    coefficients[0] += centres[0]
    rounding = ROUNDING * np.abs(rows.response[solution.corner]).max() * np.linalg.norm(to_coefficients, axis=1)

    def named(found: Floats) -> dict[str, float]:
        return {f"coefficient {place}": value for place, value in zip(places, found, strict=True)}

    def again(others: Floats) -> dict[str, float]:
        if (used & (others == 0)).any():
            gram = (rows.features.T * np.abs(others[solution.order] / scale)) @ rows.features
            if np.linalg.eigvalsh(gram)[0] < _COLLINEAR:
                return {}
        corner = solution.again(others / scale)
        if corner is None:
            return {}
        moves = to_coefficients @ (rows.coefficients(corner) - point)
        return named(coefficients + np.where(np.abs(moves) > rounding, moves, 0))

    flags = {f"absorbing {place}": 1.0 for place in np.flatnonzero(absorbing)}
    return Refittable(named(coefficients) | flags, again)


@dataclass(frozen=True, repr=False)
class QuantileRegression(Model):
    probability: float

    def __repr__(self) -> str:
        return f"{self.name}({self.formula.text}, {self.probability})"

    def _labels(self) -> tuple[str, str | None]:
        return f"{self.name}({self.probability})", self.formula.text

    @property
    def amounts(self) -> tuple[str, ...]:
        return self._response_as_amount()

    def why_not_linearized(self) -> str | None:
        return _NO_DERIVATIVE

    def _refuse(self) -> NoReturn:
        raise ReplicateError(
            f"{self!r} gives only its coefficients, and no means or likelihood. For the quantile at given values of "
            "the predictors, use .contrast() on its estimates; to test its terms, use .wald()."
        )

    def _cell_columns(self) -> NoReturn:
        self._refuse()

    def _on_cells(self, grid: Grid, variables: Variables) -> NoReturn:
        self._refuse()

    def _scenarios(self, name: str, at: Scenarios) -> NoReturn:
        self._refuse()

    def _fit_statistics(self) -> NoReturn:
        self._refuse()

    def _design_effect(self) -> NoReturn:
        self._refuse()

    def compute(self, scope: Scope) -> Task[Outcome]:
        specification = yield from specify(self.formula, LEAST_SQUARES, ScopeVariables(scope))
        parameters, method = specification.parameters, scope.method
        if not parameters:
            return no_result(scope, "no fit: there is no coefficient")
        function = partial(_fit_group, specification, self.probability)
        request = Calls(scope.domain, function, id(function), self.columns, method.draws, self.name)
        answer, extent = yield from both(ask(request), scope.extent())

        def read(table: Floats, names: list[str]) -> Floats:
            found = dict(zip(answer.names, table, strict=True))
            return np.array([found.get(name, np.full(table.shape[1], np.nan)) for name in names])

        names = [f"coefficient {place}" for place in range(len(parameters))]
        estimate = read(answer.full, names)
        absorbing = read(answer.full, [f"absorbing {place}" for place in range(len(parameters))]) == 1
        failures = np.nan_to_num(read(answer.full, ["failure"])[0]).astype(np.intp)
        failures[list(answer.failures)] = len(_FAILURES)
        known = np.isfinite(estimate)
        fitted, drawn = known.any(axis=0), np.nan if answer.draws is None else read(answer.draws, names)
        saturated = fitted & (extent.size <= known.sum(axis=0))
        value = Quantity(method, estimate, drawn - method.groups.repeat(estimate), None).without_variance(saturated)
        is_jackknife = method.draws is not None and method.draws.replicates.method in JACKKNIVES
        if is_jackknife:
            warn("A jackknife is inconsistent for quantile regression. Use BRR or bootstrap replicates.")
        notes = [
            Note(failures, lambda number: f"no fit: {_FAILURES[number - 1]}", explains_null=True),
            Note(fitted & ~known, "undefined: collinear with earlier terms, or 0 in every row", True, NoteKind.ALIASED),
            Note(absorbing, "includes the effect of a collinear term", kind=NoteKind.DOUBT),
            Note(saturated, "no standard error: there are no more rows than coefficients", explains_null=True),
            Note(np.array(method.draws is None), _NO_DERIVATIVE, explains_null=True),
            Note(known & is_jackknife, "a jackknife is inconsistent for quantile regression", kind=NoteKind.DOUBT),
            *labelled_numbers(scope, specification),
        ]
        still = known & (value.variance == 0)
        notes.append(Note(still, "no standard error: no replicate moves it, as when responses are tied", True))
        return Outcome(
            value.without_variance(still),
            [parameter.name for parameter in parameters],
            notes,
            formula_terms=[parameter.term for parameter in parameters],
            intercepts=[parameter.is_intercept for parameter in parameters],
            columns=[self.formula.columns_of_terms.get(parameter.term, []) for parameter in parameters],
            meanings=meanings(specification),
        )


@entry_point
def quantile_regression(formula: str, p: float = 0.5) -> Model:
    """A linear model of a quantile of the response, solved exactly. It runs by replication only.

    Args:
        formula: The response and the terms, such as "income ~ persons + tenure".
        p: The quantile's probability, between 0 and 1. The default gives the median.

    Returns:
        A model, which `Survey.estimate` fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> replicated = survey.with_replicates(rp.brr(fay=0.5))
    >>> replicated.estimate(rp.quantile_regression("income ~ persons", 0.75)).to_polars()["term"].to_list()
    ['Intercept', 'persons']
    """
    if not (is_number(p) and 1e-6 <= float(p) <= 1 - 1e-6):
        raise ReplicateError(
            f"p must be one number from 0.000001 to 0.999999, not {p!r}. For several quantiles, give a model for each."
        )
    parsed = parse_formula(formula)
    return QuantileRegression("quantile_regression", parsed.columns, parsed, float(p))
