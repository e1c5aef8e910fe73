"""A regression's predictions, and its predictive margins (Graubard and Korn 1999)."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Flags, Floats
from replicate.columns.levels import level_text, level_texts
from replicate.columns.names import find_name
from replicate.errors import ReplicateError, as_names, is_number, listing
from replicate.io.foreign_frames import from_pandas
from replicate.models.base import OfFormula, Scenarios
from replicate.models.corrections import without_rounding
from replicate.models.data import At, RowData, TableData
from replicate.models.equations import Variation, vary
from replicate.models.features import Conditioned
from replicate.models.fit import Fit, Fitting
from replicate.statistics.descriptive import no_result
from replicate.statistics.levels import ScopeVariables, Settings, categories
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome, Setting
from replicate.statistics.scope import Scope
from replicate.totals.program import Known
from replicate.totals.requests import Products, Sums, Task, both, finished, together
from replicate.totals.terms import ONE, Term, at_coefficients
from replicate.variances.method import Quantity

SettingRows = tuple[tuple[Any, ...], ...]


def _require_few(count: int) -> None:
    limits.require_within(count, limits.SETTINGS, "Settings in at", "Give fewer values, or fewer columns.")


def _values(given: Any) -> list[Any]:
    """One column's values. An iterator may never end, so no more are taken than could be allowed."""
    if isinstance(given, np.ndarray) and not given.ndim:
        return [given.item()]
    if not isinstance(given, Iterable) or isinstance(given, str):
        return [given]
    values = list(itertools.islice(given, limits.SETTINGS + 1))
    limits.require_within(len(values), limits.SETTINGS, "Settings in at, or more", "Give fewer values.")
    return values


def _given(at: Any) -> tuple[tuple[str, ...], SettingRows | None]:
    """The columns, and the rows of their values unless those are to be found in the data."""
    if hasattr(at, "columns") and hasattr(at, "shape"):
        _require_few(at.shape[0])
        frame = at if isinstance(at, pl.DataFrame) else from_pandas(at)[0]
        return tuple(frame.columns), tuple(frame.rows())
    if not isinstance(at, Mapping):
        return as_names("at", at), None
    lists = [_values(each) for each in at.values()]
    _require_few(math.prod(map(len, lists)))
    return as_names("at", list(at)), tuple(itertools.product(*lists))


def _means(sums: Sums) -> Floats:
    """Divide each scalar's sum by the last one's, which is the sum of the weights."""
    return (sums.scalars[:, :-1] / sums.scalars[:, -1:]).T


def _depends_on_collinear(conditioned: Conditioned, slopes: Floats) -> Flags:
    """Mark the means that depend on a collinear feature.

    `slopes` are groups x means x predictors x features. What is left of a collinear feature is 0 in the sample's rows.
    """
    squares = np.einsum("gij,gi->gj", conditioned.basis**2, conditioned.squares) / conditioned.size[:, None]
    sizes, collinear = np.sqrt(squares)[:, None, None], conditioned.collinear[:, None, None]
    rounding = 1e-7 * np.where(collinear, 0, np.abs(slopes) / sizes).max(axis=(1, 2, 3), keepdims=True) * sizes
    depends: Flags = ((np.abs(slopes) > rounding) & collinear).any(axis=(1, 2, 3))
    return depends


@dataclass(frozen=True)
class Averaged:
    """Functions of a row's linear predictors, to be averaged over the rows."""

    features: tuple[Term, ...]
    values: Sequence[Term]
    slopes: Sequence[Sequence[Term]]  # values x predictors
    coefficients: Callable[[Floats], Floats]  # from the parameters, as problems x predictors x features
    folded: Callable[[Floats], Floats] = np.asarray  # takes slopes in those coefficients to the model's own


@dataclass(frozen=True)
class Margin:
    """The means under one setting."""

    value: Quantity
    slopes: Floats  # groups x means x predictors x features

    def __sub__(self, other: "Margin") -> "Margin":
        return Margin(self.value - other.value, self.slopes - other.slopes)


@dataclass(frozen=True, repr=False)
class Margins(OfFormula):
    model: Fitting
    names: tuple[str, ...]
    rows: SettingRows | None

    refits: ClassVar[bool] = True

    @classmethod
    def of(cls, name: str, model: Fitting, at: Scenarios) -> "Margins":
        (given, rows), predictors = _given(at), model.formula.predictors
        names = tuple(find_name(each, predictors) or each for each in given)
        if unknown := [each for each in names if each not in predictors]:
            raise ReplicateError(f"{unknown[0]!r} is not a predictor of {model!r}. They are {listing(predictors)}.")
        if name == "prediction" and (lacking := [each for each in predictors if each not in names]):
            raise ReplicateError(f"A prediction needs a value of {listing(lacking)} too. Give one, or use margins.")
        if rows is not None and (not rows or any(value is None for row in rows for value in row)):
            raise ReplicateError("at needs at least one value for each of its columns, and no missing one.")
        return cls(name, model.columns, model.formula, model, names, rows)

    @property
    def amounts(self) -> tuple[str, ...]:
        return self.model.amounts

    def _settings(self, scope: Scope) -> Task[list[Settings]]:
        rows: Any = self.rows
        if rows is None:
            levels = yield from together([categories(ScopeVariables(scope), name) for name in self.names])
            _require_few(math.prod(len(level.levels) for level in levels))
            rows = itertools.product(*(level.levels.table.to_series() for level in levels))
        return [dict(zip(self.names, row, strict=True)) for row in rows]

    def _sets_all(self, settings: Settings) -> bool:
        return set(settings) == set(self.formula.predictors)

    def _sums(self, scope: Scope, products: Products, coefficients: Floats, at: At, settings: Settings) -> Task[Sums]:
        if not self._sets_all(settings):
            return (yield from RowData(scope).sums(products, coefficients, at))
        # Every row has the same prediction, so one row stands for them.
        groups, found = scope.method.groups, []
        for group in range(len(groups)):
            own = coefficients[[group] if at == At.SAMPLE else groups.span(group)]
            data = TableData(Known(1, {}), np.ones(1), np.ones((len(own), 1)), group)
            found.append(vars(finished(data.sums(products, own, at))).values())
        return Sums(*map(np.concatenate, zip(*found, strict=True)))

    def _mean(
        self, scope: Scope, fit: Fit, parameters: Quantity, averaged: Averaged, settings: Settings
    ) -> Task[Margin]:
        method, features, count = scope.method, averaged.features, len(averaged.values)
        scalars, coefficients = (*averaged.values, ONE), averaged.coefficients(parameters.estimate.T)
        products = Products(features, scalars, tuple(slope for row in averaged.slopes for slope in row))
        sums = yield from self._sums(scope, products, coefficients, At.SAMPLE, settings)
        size, estimate = sums.scalars[:, -1], _means(sums)
        slopes = averaged.folded(sums.vectors.reshape(len(size), count, -1, len(features)) / size[:, None, None, None])
        value = parameters.mapped(fit.specification.gradient(slopes))
        if not self._sets_all(settings) and (scope.deff or not method.is_replication):
            # The rows that are averaged over are a sample too.
            totals = yield from scope.totals(*at_coefficients(list(scalars), features, coefficients))
            value = value + (totals / totals[count]).head(count)
        if method.is_replication:
            moved = averaged.coefficients((method.groups.repeat(parameters.estimate) + parameters.deviations).T)
            drawn = _means((yield from self._sums(scope, Products(features, scalars), moved, At.DRAWS, settings)))
            value = replace(value, deviations=drawn - method.groups.repeat(estimate))
        return Margin(replace(value, estimate=estimate), slopes)

    def _under(self, scope: Scope, fit: Fit, parameters: Quantity, settings: Settings) -> Task[Margin]:
        specification = fit.specification
        likelihood = specification.family.likelihood(specification.response, specification.matrix.offset(settings))
        features = fit.conditioned.of(specification.matrix.features(settings))
        averaged = Averaged(features, likelihood.means, likelihood.slopes, specification.coefficients)
        return self._mean(scope, fit, parameters, averaged, settings)

    def _cells(self, scope: Scope, fit: Fit, settings: list[Settings]) -> list[Setting]:
        """Name each mean by its setting and then by its level of the response."""

        def shown(name: str, value: Any) -> str | float:
            text = str(level_texts(pl.Series([value]), scope.labels.get(name))[0])
            is_amount = is_number(value) and level_text(float(value)) == text
            return float(value) if is_amount and not fit.specification.matrix.has_levels_of(name) else text

        assert self.formula.response is not None
        endings = [[(self.formula.response.text, level)] for level in fit.specification.response.texts] or [[]]
        beginnings = [[(name, shown(name, value)) for name, value in each.items()] for each in settings]
        return [(*beginning, *ending) for beginning in beginnings for ending in endings]

    def _outcome(self, scope: Scope, fit: Fit, varied: Variation, found: Sequence[Margin]) -> Task[Outcome]:
        solved, depends = fit.solved, [_depends_on_collinear(fit.conditioned, each.slopes) for each in found]
        is_open = np.repeat(depends, len(found[0].value), axis=0) & solved.fitted
        value = Quantity.stacked([each.value for each in found])
        value = value.undefined(is_open | solved.is_separated | ~solved.fitted)
        gradients = fit.specification.gradient(np.hstack([each.slopes for each in found]))
        value, rounding = yield from without_rounding(scope, fit, value, gradients)
        notes = [
            solved.failure_note(),
            Note(solved.is_separated, "undefined: separation, as some outcomes are predicted perfectly", True),
            Note(is_open, "undefined: it depends on a term that is collinear, or 0 in every row", True),
            *varied.notes,
            *rounding,
        ]
        return Outcome(value, notes=notes)

    def compute(self, scope: Scope) -> Task[Outcome]:
        fit, settings = yield from both(self.model._fit(scope), self._settings(scope))
        if isinstance(fit, str) or not settings:
            return replace(no_result(scope, fit if isinstance(fit, str) else "no fit"), formula_terms=None)
        varied = yield from vary(scope, fit.equations, fit.root)
        found = yield from together([self._under(scope, fit, varied.parameters, each) for each in settings])
        outcome = yield from self._outcome(scope, fit, varied, found)
        return outcome.with_settings(self._cells(scope, fit, settings))
