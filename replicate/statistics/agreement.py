"""Agreement between two ratings, and among the items of a scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import polars as pl

from replicate import limits
from replicate.columns.levels import level_texts, spelled_like
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, listing
from replicate.statistics.association import two_columns
from replicate.statistics.base import Statistic
from replicate.statistics.cuts import per_group
from replicate.statistics.descriptive import Descriptive, no_result
from replicate.statistics.grid import Grid
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task
from replicate.totals.terms import ONE, HasValue, IsLevel, Level, Number, OfColumn, total_of
from replicate.variances.method import Quantity


def _sum(parts: Sequence[Quantity]) -> Quantity:
    return Quantity.stacked(parts).mapped(np.ones((len(parts[0].method.groups), 1, len(parts))))


def _codes(level: Level) -> list[str | None]:
    """The levels as text, so that 1, 1.0 and true are one rating."""
    values = level.levels.table.to_series()
    return level_texts(values.cast(pl.Int8) if values.dtype == pl.Boolean else values, None)


@dataclass(frozen=True, repr=False)
class Kappa(Descriptive):
    has_value: ClassVar[type[OfColumn]] = HasValue

    def compute(self, scope: Scope) -> Task[Outcome]:
        first, second = Grid((yield from scope.levels(*self.columns))).levels
        if not len(first.levels):
            return replace(no_result(scope, "no rows"), formula_terms=None)
        ours = _codes(first)
        theirs = spelled_like(_codes(second), ours)
        pairs = [
            (IsLevel(first, ours.index(text)), IsLevel(second, theirs.index(text))) for text in ours if text in theirs
        ]
        if not pairs:
            raise ReplicateError(
                f"kappa needs two ratings on one scale, but {first.name!r} has {listing(ours)} and {second.name!r} "
                f"has {listing(theirs)}. Give them the same codes with with_columns."
            )
        agreeing = total_of([one & other for one, other in pairs])
        totals = yield from scope.totals(*(each for pair in pairs for each in pair), agreeing, ONE)
        shares = totals / totals[len(totals) - 1]
        chance = _sum([shares[2 * place] * shares[2 * place + 1] for place in range(len(pairs))])
        certain = chance.estimate > 1 - 1e-14
        value = (shares[len(totals) - 2] - chance) / (1 - chance)
        note = Note(certain, "undefined: both columns take one and the same level", explains_null=True)
        return Outcome(value.undefined(certain), notes=[note])


@dataclass(frozen=True, repr=False)
class CronbachAlpha(Descriptive):
    def compute(self, scope: Scope) -> Task[Outcome]:
        count, values = len(self.columns), [Number(name) for name in self.columns]
        means = yield from scope.means(*values)
        # The items are centred first, so that no digits cancel.
        items = [value - per_group(mean) for value, mean in zip(values, means, strict=True)]
        score = total_of(items)
        totals = yield from scope.totals(*items, total_of([item * item for item in items]), score * score, ONE)
        moments = totals / totals[count + 2]
        shifts = [moments[place] for place in range(count)]
        of_items = moments[count] - _sum([shift * shift for shift in shifts])
        of_score = moments[count + 1] - _sum(shifts) * _sum(shifts)
        constant = of_score.estimate <= 1e-12 * moments.estimate[count]
        value = (1 - of_items / of_score) * (count / (count - 1))
        note = Note(constant, "undefined: the sum of the items is constant", explains_null=True)
        return Outcome(value.undefined(constant), notes=[note])


@entry_point
def kappa(a: str, b: str) -> Statistic:
    """Cohen's kappa: how far two ratings agree beyond chance. It is 1 if they always do, and 0 at chance.

    Args:
        a: One rating's column.
        b: The other's. Levels are matched by their codes, and one may take levels that the other does not.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> owners = survey.with_columns(owns="tenure = 'own'")
    >>> -1 < owners.estimate(rp.kappa("owns", "insured")).to_polars()["estimate"].item() < 1
    True
    """
    return Kappa("kappa", two_columns("kappa", a, b))


@entry_point
def cronbach_alpha(columns: Sequence[str]) -> Statistic:
    """Cronbach's alpha: the reliability of the sum of some items, on the rows that have all of them.

    Args:
        columns: Two or more numeric columns. They count as they are, so reverse any item that runs the other way.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.cronbach_alpha(["persons", "insured"])).to_polars()["variable"].to_list()
    ['persons, insured']
    """
    names = as_names("cronbach_alpha", columns)
    if len(set(names)) < max(2, len(names)):
        raise ReplicateError(f"cronbach_alpha needs a list of two or more different columns, not {columns!r}.")
    limits.require_within(len(names), 200, "Items in cronbach_alpha", "Give fewer.")
    return CronbachAlpha("cronbach_alpha", names)
