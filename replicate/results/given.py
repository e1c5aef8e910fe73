"""The rows of a result whose covariance is a matrix in hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.results.joint import Joint, Part
from replicate.results.notes import Note
from replicate.results.outcome import Outcome, tabulate
from replicate.variances.degrees import Degrees
from replicate.variances.given import Given


@dataclass(frozen=True)
class GivenRows:
    df: float
    variance: str  # the name of the method behind the covariance
    level: float
    doubts: Sequence[str] = ()  # about the estimates that these rows come from
    why_null: str | None = None

    def of(
        self,
        labels: pl.DataFrame,
        estimates: Floats,
        covariance: Floats,
        terms: Sequence[str] | None = None,
        is_log_odds: bool = False,
    ) -> tuple[pl.DataFrame, Joint]:
        """`labels` has the columns of the groups, and then statistic, variable and term. `terms` are a model's."""
        value = Given.quantity(estimates[:, None], covariance[None], self.variance, self.variance, self.doubts)
        value = value.without_variance(np.isnan(np.diag(covariance))[:, None])
        notes = [Note(np.array(True), self.why_null, explains_null=True)] if self.why_null else []
        outcome = replace(Outcome(value, [None] * len(value), notes), formula_terms=terms, is_log_odds=is_log_odds)
        df = np.array([self.df])
        with np.errstate(all="ignore"):
            rows = pl.DataFrame([*labels, *tabulate(outcome, {}, df, None, self.level).drop("term")])
        return rows, Joint([[Part(value, Degrees(None, None, self.df), None, None, df)]])
