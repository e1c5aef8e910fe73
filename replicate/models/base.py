"""`Model`: a statistic with coefficients, and its fitted proportions and residuals cell by cell."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate.arrays import Floats, Runs
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_flag
from replicate.formulas.formula import Formula
from replicate.models.solver import whitening
from replicate.models.tables import CellFit, CellModel, block_totals, by_period, combined, one_thread
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive, no_result
from replicate.statistics.grid import Grid
from replicate.statistics.levels import ScopeVariables, Variables
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task
from replicate.totals.terms import HasValue, OfColumn
from replicate.variances.method import Quantity

Scenarios = str | Sequence[str] | Mapping[str, Any] | pl.DataFrame | None


@dataclass(frozen=True, repr=False)
class OfFormula(Descriptive):
    formula: Formula

    has_value: ClassVar[type[OfColumn]] = HasValue

    def __repr__(self) -> str:
        return f"{self.name}({self.formula.text})"

    def _response_as_amount(self) -> tuple[str, ...]:
        response = self.formula.response
        return response.columns if response is not None and response.is_column else ()

    def _labels(self) -> tuple[str, str | None]:
        return self.name, self.formula.text


@dataclass(frozen=True, repr=False)
class Model(OfFormula):
    """A model: a statistic with a row for each coefficient. Its methods give other statistics of the same fit.

    Make one with `glm`, `multinomial`, `ordinal`, `quantile_regression`, `box_cox_logit` or `loglinear`.

    >>> import replicate as rp
    >>> isinstance(rp.glm("income ~ persons"), rp.Model)
    True
    """

    _verbs: ClassVar[tuple[str, ...]] = (
        *Statistic._verbs,
        "design_effect",
        "fit_statistics",
        "fitted",
        "margins",
        "predict",
        "residuals",
        "slopes",
    )

    @abstractmethod
    def _cell_columns(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The columns whose table it conditions on, and those whose table it explains. Refused if it has none."""

    @abstractmethod
    def _on_cells(self, grid: Grid, variables: Variables) -> Task[CellModel]: ...

    def _scenarios(self, name: str, at: Scenarios) -> Statistic:
        raise ReplicateError(f"{self!r} has no response to predict. Its fitted() gives the proportion in each cell.")

    @entry_point
    def margins(self, at: Scenarios = None) -> Statistic:
        """Predictive margins: the mean prediction over the rows, with some columns set to the same value in all.

        Args:
            at: Columns, which are set to each combination of their levels; a dict from columns to the values to
                combine; or a frame with a row for each setting. With none, the rows stay as they are.

        Returns:
            A statistic with the mean, or each level's probability, at each setting.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> model = rp.glm("insured ~ persons + tenure", family="binomial")
        >>> survey.estimate(model.margins("tenure")).to_polars()["term"].to_list()
        ['tenure = other', 'tenure = own', 'tenure = rent']
        """
        return self._scenarios("margin", at)

    @entry_point
    def predict(self, at: Mapping[str, Any] | pl.DataFrame) -> Statistic:
        """The mean, or each level's probability, at given values of all the predictors.

        Args:
            at: A dict from each predictor to the values to combine, or a frame with a row for each setting.

        Returns:
            A statistic with the prediction at each setting.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.glm("income ~ persons").predict({"persons": [1, 4]})).to_polars()["term"].to_list()
        ['persons = 1', 'persons = 4']
        """
        return self._scenarios("prediction", at)

    @entry_point
    def slopes(self, x: str | Sequence[str] | None = None, at: Scenarios = None) -> Statistic:
        """Average marginal effects: how much the prediction changes with a predictor, as a mean over the rows.

        For a number it is the derivative, through every term that holds the column. For a category it is each level's
        margin less that of the reference level.

        Args:
            x: A predictor, or a list of them. The default is all of them.
            at: Settings of predictors, as for `margins`.

        Returns:
            A statistic with a term for each number, and for each other level of a category, at each setting.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> model = rp.glm("insured ~ persons * tenure", family="binomial")
        >>> survey.estimate(model.slopes()).to_polars()["term"].to_list()
        ['persons', 'tenure: own - other', 'tenure: rent - other']
        """
        return self._slopes(x, at)

    def _slopes(self, x: str | Sequence[str] | None, at: Scenarios) -> Statistic:
        return self._scenarios("slope", at)

    @entry_point
    def fit_statistics(self) -> Statistic:
        """The design-based AIC of Lumley and Scott (2015), and the R-squared of Cox and Snell and of Nagelkerke.

        Compare the AIC only between models of one family on the same rows.

        Returns:
            A statistic with the terms "aic", "cox_snell" and "nagelkerke". They have no standard errors.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> model = rp.glm("insured ~ persons + tenure", family="binomial")
        >>> survey.estimate(model.fit_statistics()).to_polars()["term"].to_list()
        ['aic', 'cox_snell', 'nagelkerke']
        """
        return self._fit_statistics()

    def _fit_statistics(self) -> Statistic:
        raise ReplicateError(f"fit_statistics() is for regressions. To test the fit of {self!r}, use rp.model_fit.")

    @entry_point
    def fitted(self) -> Statistic:
        """The fitted proportion in each cell: of the whole table for `loglinear`, and else of its predictors' cell.

        Returns:
            A statistic with one term for each cell.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.loglinear("tenure + insured").fitted()).to_polars()["term"][0]
        'tenure = other, insured = 0'
        """

        return CellValues.of("fitted", self)

    @entry_point
    def residuals(self, *, standardized: bool = False) -> Statistic:
        """The observed less the fitted proportion in each cell.

        Args:
            standardized: Whether to divide each residual by its standard error.

        Returns:
            A statistic with one term for each cell.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> survey.estimate(rp.loglinear("tenure + insured").residuals(standardized=True)).to_polars().height
        6
        """

        require_flag("standardized", standardized)
        name = "standardized residual" if standardized else "residual"
        return CellValues.of(name, self, of_residuals=True, is_standardized=standardized)

    @entry_point
    def design_effect(self) -> Statistic:
        """Morel's (1989) design effect: the mean ratio of a coefficient's variance to what the likelihood alone gives.

        Returns:
            A statistic with one row for each group.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> model = rp.glm("insured ~ persons", family="binomial", correction="morel")
        >>> survey.estimate(model.design_effect()).to_polars()["estimate"].item() > 1
        True
        """
        return self._design_effect()

    def _design_effect(self) -> Statistic:
        raise ReplicateError("design_effect() is for logistic and multinomial models. For others, pass deff=True.")


def _slopes(fit: CellFit, of_residuals: bool) -> Floats:
    """Differentiate the fitted shares, or the residuals, in the table's totals. The matrix is cells x cells."""
    scores, table, totals = fit.scores * fit.possible[:, None], fit.table, block_totals(fit.table, fit.block)
    inverse = whitening((scores.T @ (scores * fit.fitted[:, None]))[None]).inverse[0]
    slopes: Floats = (scores * fit.shares[:, None]) @ inverse @ scores.T
    if not of_residuals:
        return slopes
    same = np.kron(np.eye(len(table) // fit.block), np.ones((fit.block, fit.block)))
    return np.nan_to_num((np.eye(len(table)) - same * (table / totals)[:, None]) / totals[:, None]) - slopes


@dataclass(frozen=True, repr=False)
class CellValues(OfFormula):
    model: Model
    between: str | None  # periods to pool
    of_residuals: bool
    is_standardized: bool

    @classmethod
    def of(
        cls,
        name: str,
        model: Model,
        between: str | None = None,
        *,
        of_residuals: bool = False,
        is_standardized: bool = False,
    ) -> "CellValues":
        given, explained = model._cell_columns()
        columns = (*([] if between is None else [between]), *given, *explained)
        return cls(name, columns, model.formula, model, between, of_residuals, is_standardized)

    def _counts(self, scope: Scope) -> Task[tuple[Grid, Quantity]]:
        levels = Grid((yield from scope.levels(*self.columns))).levels
        if self.between is None:
            return Grid(levels), (yield from scope.table(levels))[0]
        grid, counts = Grid(levels[1:]), (yield from by_period(scope, levels))
        return grid, combined(counts, np.tile(np.eye(grid.size), len(levels[0].levels)))

    def compute(self, scope: Scope) -> Task[Outcome]:
        grid, counts = yield from self._counts(scope)
        if not grid.size:
            return replace(no_result(scope, "no rows"), formula_terms=None)
        cells = yield from self.model._on_cells(grid, ScopeVariables(scope))
        with one_thread(grid.size):
            return self._outcome(cells, counts, grid.texts(scope.labels))

    def _outcome(self, cells: CellModel, counts: Quantity, texts: list[str]) -> Outcome:
        of_residuals = self.of_residuals
        fits = [cells.fit(table) for table in counts.estimate.T]
        estimate = np.full(counts.estimate.shape, np.nan)
        empty, impossible = np.zeros((2, *estimate.shape), dtype=bool)
        for group, fit in enumerate(fits):
            if isinstance(fit, str):
                continue
            totals = block_totals(fit.table, fit.block)
            estimate[:, group] = fit.table / totals - fit.shares if of_residuals else fit.shares
            empty[:, group], impossible[:, group] = totals == 0, ~fit.possible & (totals > 0)

        def refitted(tables: Floats, groups: Runs) -> Floats:
            values = np.full(tables.shape, np.nan)
            for group, fit in enumerate(fits):
                if not isinstance(fit, str):
                    own = tables[:, groups.span(group)]
                    shares = fit.refit(own)
                    values[:, groups.span(group)] = (
                        own / block_totals(own, fit.block) - shares if of_residuals else shares
                    )
            return values

        def slopes(group: int) -> Floats:
            fit = fits[group]
            return np.full((len(texts), len(texts)), np.nan) if isinstance(fit, str) else _slopes(fit, of_residuals)

        value = replace(counts, influence=None).apply(refitted, slopes, estimate)
        # A cell that the model fits exactly has a residual of 0, and only rounding beside it.
        exact = (np.abs(estimate) < 1e-9) & (value.variance < 1e-17) & of_residuals & ~impossible
        value = (value * np.where(exact | impossible, 0.0, 1.0)).undefined(empty)
        if self.is_standardized:
            value = value * (1 / np.sqrt(value.variance))
        failed = np.array([place * isinstance(fit, str) for place, fit in enumerate(fits, 1)])
        notes = [
            Note(failed, lambda number: f"no fit: {fits[number - 1]}", explains_null=True),
            Note(empty, "no rows have these values of the predictors", explains_null=True),
            Note(impossible, "the cell is fitted as empty", explains_null=True),
            Note(exact, "the model fits this cell exactly", explains_null=True),
        ]
        return Outcome(value, texts, notes, formula_terms=texts if of_residuals else None)
