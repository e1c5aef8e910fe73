"""The generalized entropy indices, and Atkinson's."""

import math
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Integers
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.cuts import per_group
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Coverage, Task, ask, both
from replicate.totals.terms import ONE, Number, Term, apply
from replicate.variances.method import Quantity


def _rows_where(scope: Scope, condition: Term) -> Task[Integers]:
    return (yield from ask(Coverage(scope.domain & condition))).weighted


def negatives_note(scope: Scope, name: str, how: str) -> Task[Note]:
    """Count the negative values that an index takes, but that can carry it outside its usual range."""
    counts = yield from _rows_where(scope, Number(name) < 0)
    return Note(counts, lambda count: f"{counted(count, 'negative value')} kept, {how}", kind=NoteKind.MEANING)


@dataclass(frozen=True, repr=False)
class Entropy(Descriptive):
    parameter: float

    @property
    def _order(self) -> float:
        """The power of the incomes that is averaged."""
        return self.parameter

    def __repr__(self) -> str:
        return f"{self.name}({self.columns[0]}, {level_text(self.parameter)})"

    def _index(self, moment: Quantity, mean: Quantity) -> Quantity:
        order = self._order
        if order == 0:
            return mean.log() - moment
        if order == 1:
            return moment / mean - mean.log()
        return (moment / mean**order - 1) / (order * (order - 1))

    def _moment(self, relative: Term) -> Term:
        """A row's part. It is 0 for an income of 0, which is the limit wherever that is allowed."""
        if self._order == 2:
            return relative * relative
        positive = apply("choose", relative > 0, relative, 1)
        if self._order in (0, 1):
            return apply("log", positive) * (positive if self._order else ONE)
        return apply("power", positive, self._order).inside(relative > 0)

    def _outside(self, scope: Scope) -> Task[Note]:
        """Count the values that have no such power."""
        name = self.columns[0]
        if self._order == 2:
            return (yield from negatives_note(scope, name, "as they are"))
        takes_zero = self._order > 0
        counts = yield from _rows_where(scope, Number(name) < 0 if takes_zero else Number(name) <= 0)
        fault, kept = ("below 0", ">= 0") if takes_zero else ("of 0 or less", "> 0")

        def text(count: int) -> str:
            return f"undefined: {counted(count, 'value')} {fault}; to leave them out, use where {name} {kept}"

        return Note(counts, text, explains_null=True)

    def compute(self, scope: Scope) -> Task[Outcome]:
        value = Number(self.columns[0])
        (center,), outside = yield from both(scope.means(value), self._outside(scope))
        # Powers of the incomes over their mean keep their digits, whatever the currency.
        relative = value / per_group(np.where(center > 0, center, np.nan))
        totals = yield from scope.totals(self._moment(relative), relative, ONE)
        index = self._index(totals[0] / totals[2], totals[1] / totals[2])
        refused = (outside.where > 0) & outside.explains_null
        notes = [outside, Note((center <= 0) & ~refused, "undefined: the total is not positive", explains_null=True)]
        return Outcome(index.undefined(refused | ~np.isfinite(center) | (center <= 0)), [self._term], notes)

    @property
    def _term(self) -> str:
        return level_text(self.parameter)


@dataclass(frozen=True, repr=False)
class Atkinson(Entropy):
    @property
    def _order(self) -> float:
        return 1 - self.parameter

    def _index(self, moment: Quantity, mean: Quantity) -> Quantity:
        if self._order != 0:
            return 1 - moment ** (1 / self._order) / mean
        geometric = moment.apply(lambda logs, _: np.exp(logs), lambda group: np.exp(moment.estimate[:, [group]]))
        return 1 - geometric / mean


@entry_point
def generalized_entropy(x: Columns, alpha: float) -> Statistic:
    """The generalized entropy index of inequality.

    With `alpha` of 0 or less it needs positive values, and otherwise values of 0 or more; only 2 takes any value.
    A group that holds others gets a null, and a note that counts them.

    Args:
        x: The column of incomes, or a list of such columns.
        alpha: 0 is the mean log deviation, 1 is Theil's index, and 2 is half the squared coefficient of variation.
            The higher it is, the more the top of the distribution counts.

    Returns:
        A statistic whose term is `alpha`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.generalized_entropy("income", 1)).to_polars()["estimate"].item() > 0
    True
    """
    if not is_number(alpha) or not math.isfinite(alpha):
        raise ReplicateError(f"alpha must be a finite number, such as 0, 1 or 2, not {alpha!r}.")
    return for_each("generalized_entropy", x, lambda name: Entropy("generalized_entropy", (name,), float(alpha)))


@entry_point
def atkinson(x: Columns, aversion: float) -> Statistic:
    """Atkinson's index: 1 less the power mean of order 1 - `aversion` over the mean.

    With an aversion of 1 or more it needs positive values, and otherwise values of 0 or more. A group that holds
    others gets a null, and a note that counts them.

    Args:
        x: The column of incomes, or a list of such columns.
        aversion: A positive number, such as 0.5, 1 or 2. The higher it is, the more the lowest incomes count.

    Returns:
        A statistic whose term is `aversion`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> 0 < survey.estimate(rp.atkinson("income", 0.5)).to_polars()["estimate"].item() < 1
    True
    """
    if not is_number(aversion) or not 0 < aversion < math.inf:
        raise ReplicateError(f"aversion must be a positive number, such as 0.5, 1 or 2, not {aversion!r}.")
    return for_each("atkinson", x, lambda name: Atkinson("atkinson", (name,), float(aversion)))
