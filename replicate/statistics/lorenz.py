"""The shares of income that lie below quantiles: the Lorenz curve and the quintile share ratio."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.statistics.base import Columns, Statistic, for_each
from replicate.statistics.cumulative import as_points
from replicate.statistics.cuts import (
    are_heaped,
    heaping_note,
    per_group,
    recutting_draws,
    totals_at_cuts,
    with_replicates,
)
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.inequality import negatives_note
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Draws, Quantiles, ReplicateQuantiles, Task, ask, both, together
from replicate.totals.terms import ONE, Number, PerGroup, Predictor, Term
from replicate.variances.method import Quantity

_AT_ONCE = 5  # quantiles in one request, whose cost grows with their square


def _crossing(domain: Term, value: Term, cuts: Floats, moved: Floats, draws: Draws) -> Task[Floats]:
    """The weight and the income that each draw's own cut takes in beyond the full sample's: cuts x 2 x draws.

    Only the few rows between the lowest and the highest of those cuts are read.
    """
    bands, terms = [], []
    for place, (cut, own) in enumerate(zip(cuts, moved, strict=True)):
        own = np.where(np.isfinite(own), own, draws.groups.repeat(cut))
        low, high = (end(draws.groups.reduce(end, own, np.nan), cut) for end in (np.minimum, np.maximum))
        bands.append((value > per_group(low)) & (value <= per_group(high)))
        crossed = (value <= Predictor(place)) - (value <= per_group(cut))
        terms += [crossed, crossed * value]
    sums = yield from totals_at_cuts(domain & functools.reduce(operator.or_, bands), terms, moved, draws)
    return sums.reshape(len(cuts), 2, -1)


def _below(scope: Scope, value: Term, shares: Sequence[float], *, splits: bool) -> Task[tuple[Floats, Quantity]]:
    """Find the quantiles, and the total at or below each, followed by the whole total.

    With `splits`, the rows at a quantile count only as far as it takes to reach its share of the weight.
    """
    count, groups = len(shares), scope.method.groups
    wanted = np.outer(shares, np.ones(len(groups)))
    cuts = yield from ask(Quantiles(scope.domain, value, tuple(map(PerGroup.of, wanted))))
    flags, moved = [value <= per_group(cut) for cut in cuts], None
    if (draws := recutting_draws(scope)) is not None:
        moved = yield from ask(ReplicateQuantiles(scope.domain, value, tuple(shares), draws))
    totals = yield from scope.totals(*(value.inside(each) for each in flags), *flags, value, ONE)
    income, weight = (Quantity.stacked([totals[start + each] for each in range(count)]) for start in (0, count))
    size = totals[2 * count + 1]
    # If the weight below a cut grows, the cut falls and gives up rows with its own income. So no density enters.
    below = income + (size * (wanted if splits else weight.estimate / size.estimate) - weight) * cuts
    if draws is not None and moved is not None:
        parts = [slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)]
        found = yield from together([_crossing(scope.domain, value, cuts[at], moved[at], draws) for at in parts])
        more_weight, more_income = np.concatenate(found).swapaxes(0, 1)
        replicates = income.replicates + more_income
        if splits:
            replicates += moved * (groups.repeat(wanted) * size.replicates - weight.replicates - more_weight)
        below = with_replicates(below, replicates)
    return cuts, Quantity.stacked([below, totals[2 * count]])


@dataclass(frozen=True, repr=False)
class ShareRatio(Descriptive):
    def compute(self, scope: Scope) -> Task[Outcome]:
        value = Number(self.columns[0])
        (cuts, totals), negatives = yield from both(
            _below(scope, value, (0.2, 0.8), splits=False), negatives_note(scope, self.columns[0], "as they are")
        )
        no_bottom = totals.estimate[0] <= 0
        no_top = np.abs(1 - totals.estimate[1] / totals.estimate[2]) <= 1e-13
        notes = [
            negatives,
            Note(no_bottom, "undefined: the total of the lowest fifth is not positive", explains_null=True),
            Note(no_top & ~no_bottom, "undefined: no value lies above the 0.8 quantile", explains_null=True),
        ]
        if recutting_draws(scope) is None:
            notes.append(heaping_note((yield from are_heaped(scope, value, cuts)) & ~no_bottom & ~no_top))
        return Outcome(((totals[2] - totals[1]) / totals[0]).undefined(no_bottom | no_top), notes=notes)


@dataclass(frozen=True, repr=False)
class Lorenz(Descriptive):
    at: tuple[float, ...]

    def __repr__(self) -> str:
        return f"lorenz({self.columns[0]}, [{', '.join(map(level_text, self.at))}])"

    def compute(self, scope: Scope) -> Task[Outcome]:
        name, count = self.columns[0], len(self.at)
        (_, totals), negatives = yield from both(
            _below(scope, Number(name), self.at, splits=True), negatives_note(scope, name, "so the curve dips below 0")
        )
        curve = (totals / totals[count]).head(count)
        # The curve's ends are 0 and 1 in any sample, and rounding must not give them an error.
        shares = np.outer(self.at, np.ones(len(scope.method.groups)))
        is_end = (shares == 0) | (shares == 1)
        curve = curve * np.where(is_end, 0.0, 1.0) + shares * is_end
        not_positive = totals.estimate[count] <= 0
        notes = [negatives, Note(not_positive, "undefined: the total is not positive", explains_null=True)]
        value = curve.undefined(not_positive | ~np.isfinite(totals.estimate[count]))
        settings = [(("share of the population", share),) for share in self.at]
        return Outcome(value, list(map(level_text, self.at)), notes, settings=settings, shape="lorenz")


@entry_point
def share_ratio(x: Columns) -> Statistic:
    """The quintile share ratio, S80/S20: the total above the 0.8 quantile over that at or below the 0.2 quantile.

    Args:
        x: The column of incomes, or a list of such columns. Each group of `by` has its own quantiles.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.share_ratio("income")).to_polars()["estimate"].item() > 1
    True
    """
    return for_each("share_ratio", x, lambda name: ShareRatio("share_ratio", (name,)))


@entry_point
def lorenz(x: Columns, at: float | Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)) -> Statistic:
    """The share of the total that the lowest part of the population holds. The result's `plot` draws the curve.

    Args:
        x: The column of incomes, or a list of such columns.
        at: A share of the population, or a list of them. A row that straddles one is split.

    Returns:
        A statistic with one term for each share.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.lorenz("income", [0.4, 0.9])).to_polars()["term"].to_list()
    ['0.4', '0.9']
    """
    points = as_points(at, "a share from 0 to 1", 0, 1)
    return for_each("lorenz", x, lambda name: Lorenz("lorenz", (name,), points))
