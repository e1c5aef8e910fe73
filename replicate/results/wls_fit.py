"""A weighted least squares fit as tables: its coefficients, fitted values, residuals and test.

The public `LeastSquares` only shows these. It stays beside `Estimates`, which it both extends and is made by.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers
from replicate.display.text import Caption
from replicate.errors import counted
from replicate.results import wald
from replicate.results.functions import Differentiable
from replicate.results.joint import GivenRows, Joint
from replicate.results.presentation import Presentation
from replicate.results.tests import SCHEMA, TestRow, Tests
from replicate.results.wls import NoFitError, Problem, Solution, labelled
from replicate.statistics.notes import inherited, with_note

Table = tuple[pl.DataFrame, Caption, Presentation, Joint]  # what `Estimates` are made from


@dataclass(frozen=True)
class FittedRows:
    """The estimates that a model is fitted to."""

    rows: pl.DataFrame
    caption: Caption
    level: float
    spread: Callable[[Integers], tuple[Floats, float, str]]  # some rows' covariance, its df and its method's name
    wald_note: str | None


class WlsFit:
    def __init__(self, source: FittedRows, problem: Problem, constraints: Any, link: Any, smoothed: bool) -> None:
        self._source, self._problem, self._is_logit = source, problem, link == "logit"
        count, used = source.rows.height, problem.used()
        own, df, variance = source.spread(used if len(used) else np.arange(count))
        covariance = np.zeros((count, count))
        covariance[np.ix_(used, used)] = np.nan_to_num(own) if len(used) else 0
        self._given = GivenRows(df, variance, source.level, [note.text for note in inherited(source.rows, used)])
        self._solution: Solution | None = None
        self.wald_note: str | None = None
        try:
            self._solution = problem.solve(covariance, df, constraints)
            self.wald_note = wald.instability(self._solution.rank, "cells", df) or source.wald_note
        except NoFitError as reason:
            self._given = replace(self._given, why_null=f"no fit: {reason}")
        self._caption = self._described(link, smoothed)

    def _described(self, link: Any, smoothed: bool) -> Caption:
        scale = "a function" if callable(link) else "" if link == "identity" else f"the {link}"
        method = f"{'Smoothed w' if smoothed else 'W'}eighted least squares{f' on {scale}' if scale else ''}"
        footnote = f"{method}{' of' if scale else ' on'} {counted(self._source.rows.height, 'estimate')}"
        if self._solution is not None and self._solution.rank < self._problem.size:
            footnote += f", with {counted(self._problem.size - self._solution.rank, 'constraint')}"
        return replace(self._source.caption.adding(f"{footnote}."), title=method, keys=0)

    def _moments(self, name: str, size: int) -> tuple[Floats, Floats]:
        """The values of one part of the solution, and their covariance."""
        found = self._solution
        if found is None:
            return np.full(size, np.nan), np.full((size, size), np.nan)
        slopes = getattr(found, f"to_{name}")
        covariance = slopes @ found.covariance @ slopes.T
        # All that a value which the constraints settle still shows is rounding.
        varies = np.diag(covariance) > 1e-14 * (np.abs(slopes) @ np.sqrt(np.diag(found.covariance))) ** 2
        return getattr(found, name), covariance * np.outer(varies, varies)

    def _table(self, rows: pl.DataFrame, joint: Joint, keys: int) -> Table:
        return rows, replace(self._caption, keys=keys), Presentation(self._source.level, False, None), joint

    def coefficients(self) -> Table:
        labels = labelled("wls", self._problem.text, self._problem.names)
        moments = self._moments("coefficients", len(labels))
        rows, joint = self._given.of(labels, *moments, self._problem.terms, self._is_logit)
        if self.wald_note:
            rows = with_note(rows, np.ones(len(labels), bool), self.wald_note)
        return self._table(rows, joint, 0)

    def of_rows(self, part: str, name: str) -> Table:
        """The fitted values or the residuals, with `name` before each row's statistic."""
        link, rows, keys = self._problem.link, self._source.rows, self._source.caption.keys
        if isinstance(link, Differentiable) and (self._problem.size != rows.height or link.names[0] not in ("1", None)):
            labels, keys = labelled(name, None, link.names), 0
        else:
            names = (*wald.key_columns(rows), "statistic", "variable")
            labels = pl.DataFrame([rows.get_column(each) for each in names])
            kind = f"{name} function of " if isinstance(link, Differentiable) else f"{name} "
            labels = labels.with_columns(rows.get_column("term"), statistic=pl.lit(kind) + pl.col("statistic"))
        return self._table(*self._given.of(labels, *self._moments(part, labels.height)), keys)

    def tests(self, df: float | None) -> Tests:
        given, found = self._given, self._solution
        if found is None or not len(found.contrasts):
            note = given.why_null or "no test: the model has a coefficient for each free value"
            rows = [TestRow(method, given.variance, note=note) for method in wald.METHODS]
        else:
            rows = wald.wald(found.contrasts, np.eye(len(found.contrasts)), float(df or given.df), given.variance)
            rows = wald.with_doubts(rows, self.wald_note, given.doubts)
        caption = self._caption.without_intervals().titled("Tests of fit")
        return Tests(pl.DataFrame(rows, schema=SCHEMA, orient="row"), caption)
