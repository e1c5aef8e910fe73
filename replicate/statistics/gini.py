"""The Gini coefficient."""

from dataclasses import dataclass

from replicate.entry import entry_point
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, Totals, both
from replicate.totals.terms import ONE, Number, Term


@dataclass(frozen=True, repr=False)
class Gini(Descriptive):
    def first_totals(self, domain: Term) -> list[Totals]:
        return []

    def compute(self, scope: Scope) -> Task[Outcome]:
        value = Number(self.columns[0])
        pairs, totals = yield from both(scope.pair_total(value), scope.totals(value, ONE))
        not_positive = totals[0].estimate <= 0
        coefficient = (pairs / (2 * totals[0] * totals[1])).undefined(
            not_positive | ~(totals[0].estimate < float("inf"))
        )
        return Outcome(coefficient, notes=[Note(not_positive, "undefined: the total is not positive", True)])


@entry_point
def gini(x: Columns) -> Statistic:
    """The Gini coefficient: the mean absolute difference between two members, over twice the mean.

    Negative values count as they are, so with them the coefficient can exceed 1.

    Args:
        x: The numeric column, or a list of such columns.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> 0 < survey.estimate(rp.gini("income")).to_polars()["estimate"].item() < 1
    True
    """
    return for_each("gini", x, lambda name: Gini("gini", (name,)))
