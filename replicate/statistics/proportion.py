"""The shares of a column's levels."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from replicate import limits
from replicate.columns.levels import level_texts
from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import require_choice
from replicate.options import ProportionInterval
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import FROM_THE_ROWS, Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, Totals
from replicate.totals.terms import HasValue, OfColumn, Term
from replicate.variances.degrees import Extent
from replicate.variances.intervals import PROPORTION_INTERVALS, for_proportion


@dataclass(frozen=True, repr=False)
class Proportion(Descriptive):
    interval: str

    is_average: ClassVar[bool] = True
    has_value: ClassVar[type[OfColumn]] = HasValue

    def method_text(self) -> Sentence:
        kind = {"beta": "Korn-Graubard", "wald": "Wald", "wilson": "Wilson"}.get(self.interval, self.interval)
        return Sentence(f"Proportions have {kind} intervals.", about_intervals=True)

    def first_totals(self, domain: Term) -> list[Totals]:
        return []

    def compute(self, scope: Scope) -> Task[Outcome]:
        (level,) = yield from scope.levels(*self.columns)
        if not len(level.levels):
            return Outcome((yield from scope.totals(scope.domain)))  # one row for each group, to say so
        limits.require_within(
            len(level.levels) * len(scope.method.groups),
            limits.RESULT_ROWS,
            f"Result rows for {len(level.levels):,} levels of {level.name!r} in {len(scope.method.groups):,} groups",
            "Bin a continuous variable with with_columns, or use mean or quantile.",
        )
        counts, whole = yield from scope.table([level])
        terms = level_texts(level.levels.table.to_series(), scope.labels.get(level.name))
        note = Note(whole.estimate == 0, "undefined: all the weights are 0", explains_null=True)
        return self.with_interval(Outcome(counts / whole, terms, [note]), (yield from scope.extent()), scope.level)

    def with_interval(self, outcome: Outcome, extent: Extent, level: float) -> Outcome:
        # A weighted sum of shares that are all 1 can miss 1 by rounding.
        share = np.where(outcome.value.estimate > 1 - 1e-15, 1, outcome.value.estimate)
        value = replace(outcome.value, estimate=share)
        bounds = for_proportion(self.interval, share, np.sqrt(value.variance), extent.df, extent.size, level)
        note = Note(((share == 0) | (share == 1)) & (extent.df > 0), FROM_THE_ROWS, kind=NoteKind.EDGE_INTERVAL)
        return replace(outcome, value=value, notes=[note, *outcome.notes], bounds=bounds, share_interval=self.interval)


@entry_point
def proportion(x: Columns, interval: ProportionInterval = "logit") -> Statistic:
    """The share of the population at each level of a column.

    Args:
        x: The categorical column, or a list of such columns.
        interval: "logit", "wald", "wilson" or "beta" (Korn and Graubard 1998). A share of 0 or 1 always gets the last.

    Returns:
        A statistic with one term for each level.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.proportion("tenure")).to_polars()["term"].to_list()
    ['other', 'own', 'rent']
    """
    require_choice("interval", interval, PROPORTION_INTERVALS)
    return for_each("proportion", x, lambda name: Proportion("proportion", (name,), interval))
