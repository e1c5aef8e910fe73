"""Hypotheses on models of a table: that one fits, that a smaller one does as well, and that periods share one."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from replicate import limits
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_name
from replicate.formulas.categories import is_category
from replicate.hypotheses import continuous
from replicate.hypotheses.base import Evidence, Hypothesis, claim_of
from replicate.hypotheses.chi_square import ChiSquare, Claims, no_evidence, options
from replicate.models.base import CellValues, Model
from replicate.models.regression import Regression
from replicate.models.tables import Pooled, Separate, by_period
from replicate.options import ChiSquareKind
from replicate.statistics.base import Statistic
from replicate.statistics.grid import Grid
from replicate.statistics.levels import ScopeVariables, Variables
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, together
from replicate.totals.terms import Level
from replicate.variances.method import Quantity

MOST_VALUES = 20  # of a numeric predictor that forms cells


@dataclass(frozen=True, repr=False)
class OfModels(ChiSquare):
    _models: tuple[Model, ...]  # one, or the smaller and the larger

    def __repr__(self) -> str:
        return f"{'nested' if self._models[1:] else 'model_fit'}({', '.join(map(repr, self._models))})"

    @property
    def _statement(self) -> str:
        smaller, *larger = self._models
        return f"{smaller!r} fits as well as {larger[0]!r}" if larger else f"{smaller!r} fits"

    @property
    def _regressions(self) -> list[Regression]:
        return [model for model in self._models if isinstance(model, Regression)]

    @property
    def _refits(self) -> bool:
        return bool(self._regressions)

    def _claims(self, grid: Grid, variables: Variables) -> Task[Claims]:
        smaller, *larger = yield from together([model._on_cells(grid, variables) for model in self._models])
        return partial(claim_of, self._statistic, smaller, larger[0] if larger else None, what=repr(self))

    def _why_no_table(self, scope: Scope) -> Task[str | None]:
        variables, formulas = ScopeVariables(scope), [model.formula for model in self._regressions]
        factors = [factor for each in formulas for factor in (*each.factors, *each.offsets) if factor.wrapper != "C"]
        numeric = {name for factor in factors for name in factor.columns if not is_category(variables.source, name)}
        enough = {name: MOST_VALUES if name in numeric else limits.TABLE_CELLS for name in self._columns}
        levels = yield from together([variables.level(name, most) for name, most in enough.items()])
        for level in levels:
            if level.name in numeric and len(level.levels) > MOST_VALUES:
                return f"{level.name} is continuous (it has over {MOST_VALUES} values), so the rows form no table"
        if math.prod(len(level.levels) for level in levels) > limits.TABLE_CELLS:
            return f"the table would have over {limits.TABLE_CELLS:,} cells"
        return None

    def _on_rows(self, scope: Scope, reason: str) -> Task[Iterable[Evidence]]:
        if not self._models[1:]:
            note = f"no test: {reason}. Bin it, or test the model against a larger one with nested"
            return no_evidence(scope.method, note)
        smaller, larger = self._regressions
        return (yield from continuous.nested(scope, smaller, larger, self._statistic, reason, repr(self)))

    def _evaluate(self, scope: Scope) -> Task[Iterable[Evidence]]:
        reason = (yield from self._why_no_table(scope)) if self._regressions else None
        return (yield from (super()._evaluate(scope) if reason is None else self._on_rows(scope, reason)))


@dataclass(frozen=True, repr=False)
class EqualModels(OfModels):
    """That a model has the same parameters in each period. Make one with `equal_models`.

    >>> import replicate as rp
    >>> isinstance(rp.equal_models(rp.glm("insured ~ tenure", family="binomial"), between="region"), rp.EqualModels)
    True
    """

    def __repr__(self) -> str:
        return f"equal_models({self._models[0]!r}, between={self._columns[0]})"

    @property
    def _statement(self) -> str:
        return f"{self._models[0]!r} is the same at each level of {self._columns[0]}"

    @entry_point
    def smoothed(self) -> Statistic:
        """The proportions that the model fits to all the periods together, each weighted by its number of rows.

        Returns:
            A statistic with one term for each cell of the model's table.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> same = rp.equal_models(rp.glm("insured ~ tenure", family="binomial"), between="region")
        >>> survey.estimate(same.smoothed()).to_polars()["term"][1]
        'tenure = other, insured = 1'
        """
        return CellValues.of("smoothed", self._models[0], self._columns[0])

    def _counts(self, scope: Scope, levels: Sequence[Level]) -> Task[Quantity]:
        return by_period(scope, levels)

    def _claims(self, grid: Grid, variables: Variables) -> Task[Claims]:
        model, periods = (yield from self._models[0]._on_cells(Grid(grid.levels[1:]), variables)), grid.shape[0]
        if periods < 2:
            return lambda _: f"no test: {self._columns[0]} takes fewer than two levels"
        return partial(claim_of, self._statistic, Pooled(model, periods), Separate(model, periods), what=repr(self))

    def _on_rows(self, scope: Scope, reason: str) -> Task[Iterable[Evidence]]:
        return continuous.equal(scope, self._regressions[0], self._columns[0], self._statistic, reason)


def _cell_columns(*models: object) -> tuple[str, ...]:
    """The columns of the models' table, with a response last."""
    found = []
    for model in models:
        if not isinstance(model, Model):
            wraps = isinstance(model, Statistic) and any(isinstance(each, Model) for each in model._walk())
            way_out = " Give the bare model, and any condition as where= of the test." if wraps else ""
            raise ReplicateError(f"Expected a model such as rp.loglinear('a + b'), not {model!r}.{way_out}")
        found.append(model._cell_columns())
    kinds = {
        explained if isinstance(model, Regression) else None
        for model, (_, explained) in zip(models, found, strict=True)
    }
    if len(kinds) > 1:
        raise ReplicateError("Nested models are both log-linear, or have the same response. Change one of them.")
    return tuple(dict.fromkeys(name for side in (0, 1) for each in found for name in each[side]))


@entry_point
def model_fit(
    model: Model, statistic: ChiSquareKind = "pearson", *, shrink: float = 0.05, mirror: bool = True
) -> Hypothesis:
    """The hypothesis that a model fits the table that its columns form.

    Args:
        model: A `loglinear`, binomial `glm`, `multinomial`, `ordinal` or `box_cox_logit` model.
        statistic: "pearson" or "likelihood_ratio".
        shrink: The factor on each replicate's deviation in Fay's test; see `independence`.
        mirror: Whether Fay's test uses each deviation with both signs.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.model_fit(rp.loglinear("(tenure + insured + region)**2"))).to_polars()["df"][0]
    6.0
    """
    return OfModels(_cell_columns(model), *options(statistic, shrink, mirror), (model,))


@entry_point
def nested(
    smaller: Model, larger: Model, statistic: ChiSquareKind = "pearson", *, shrink: float = 0.05, mirror: bool = True
) -> Hypothesis:
    """The hypothesis that the smaller model holds, given that the larger does.

    Args:
        smaller: A special case of the larger model.
        larger: A model of the same response, or another log-linear model.
        statistic: "pearson" or "likelihood_ratio".
        shrink: The factor on each replicate's deviation in Fay's test; see `independence`.
        mirror: Whether Fay's test uses each deviation with both signs.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> smaller = rp.glm("insured ~ region", family="binomial")
    >>> larger = rp.glm("insured ~ region + tenure", family="binomial")
    >>> survey.test(rp.nested(smaller, larger)).to_polars()["df"][0]
    2.0
    """
    return OfModels(_cell_columns(smaller, larger), *options(statistic, shrink, mirror), (smaller, larger))


@entry_point
def equal_models(
    model: Model, between: str, statistic: ChiSquareKind = "pearson", *, shrink: float = 0.05, mirror: bool = True
) -> EqualModels:
    """The hypothesis that a model has the same parameters in several periods, which may share PSUs.

    Args:
        model: A model of the kinds that `model_fit` takes.
        between: The column whose levels are the periods.
        statistic: "pearson" or "likelihood_ratio".
        shrink: The factor on each replicate's deviation in Fay's test; see `independence`.
        mirror: Whether Fay's test uses each deviation with both signs.

    Returns:
        A hypothesis. Its `smoothed()` is a statistic: the proportions that the common model fits.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.equal_models(rp.glm("insured ~ tenure", family="binomial"), "region")).to_polars()["df"][0]
    9.0
    """
    columns = _cell_columns(model)
    if require_name("between", between) in columns:
        raise ReplicateError(f"{between!r} tells the periods apart, so it cannot be in {model!r} too. Take it out.")
    return EqualModels((between, *columns), *options(statistic, shrink, mirror), (model,))
