"""Rank tests (Lumley and Scott 2013): whether a score of the weighted mid-ranks has one mean in all the levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from replicate.arrays import Packed
from replicate.columns.kinds import holds_text
from replicate.entry import entry_point
from replicate.errors import require_choice, require_name
from replicate.hypotheses.base import Hypothesis
from replicate.hypotheses.means import EqualMeans
from replicate.options import RankScores
from replicate.statistics.levels import ScopeVariables, categories, kind_in, warn_of_text_order
from replicate.statistics.scope import Scope
from replicate.totals.requests import MidRanks, Task, ask
from replicate.totals.terms import Days, Lookup, Number, Term, apply, has_days


def normal_quantile(share: Term) -> Term:
    """In terms that every engine has: formula 26.2.23 of Abramowitz and Stegun (1964), then one of Halley's steps."""
    # Only a row whose main weight is 0 or less can have a share of 0 or 1, and its score must stay finite.
    tail = apply("minimum", share, 1 - share).between(1e-15, math.inf)
    t = apply("sqrt", apply("log", tail) * -2)
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    step = (apply("normal_cdf", z) - tail) * apply("exp", z * z * 0.5) * math.sqrt(2 * math.pi)
    lower = z - step / (1 + z * step * 0.5)
    return apply("choose", share > 0.5, -lower, lower)


@dataclass(frozen=True, repr=False)
class RankTest(EqualMeans):
    _scores: str

    def __repr__(self) -> str:
        return f"rank_test({self._columns[0]}, between {self._between}, {self._scores})"

    @property
    def _methods(self) -> Sequence[str]:
        return "unadjusted", "wald_f", "adjusted_wald_f"

    @property
    def _statement(self) -> str:
        return f"{self._columns[0]} has the same distribution in the levels of {self._between}"

    def _ranked(self, scope: Scope) -> Task[tuple[Term, Sequence[str]]]:
        """A category is ranked by the order of its levels."""
        name, variables = self._columns[0], ScopeVariables(scope)
        kind, dtype = kind_in(variables, name), variables.source.empty([name]).dtypes[0]
        if kind.order or (holds_text(dtype) and variables.source.spelling(name).word is not None):
            level = yield from categories(variables, name)
            warn_of_text_order(level, kind, "rank_test")
            return Lookup(level, Packed.of(np.arange(len(level.levels), dtype=np.float64))), ()
        return (Days(name), ()) if has_days(dtype) else (Number(name), (name,))

    def _score(self, scope: Scope) -> Task[tuple[Term, Sequence[str]]]:
        value, amounts = yield from self._ranked(scope)
        rank = yield from ask(MidRanks(scope.domain, value))
        if self._scores == "median":
            return rank > 0.5 + 1e-12, amounts  # Rounding must not lift a rank of exactly one half.
        return normal_quantile(rank) if self._scores == "van_der_waerden" else rank, amounts


@entry_point
def rank_test(y: str, between: str, scores: RankScores = "wilcoxon") -> Hypothesis:
    """That a column has the same distribution in each level of another, by Wald's F on scores of its ranks.

    Args:
        y: A column of numbers, dates or ordered categories.
        between: The column whose levels are compared.
        scores: "wilcoxon" takes the ranks themselves, and with more than two levels is also called "kruskal_wallis".
            "van_der_waerden" takes their normal quantiles, and "median" whether they lie above the middle.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.rank_test("income", between="tenure")).recommended().to_polars().select("method", "df").rows()
    [('adjusted_wald_f', 2.0)]
    """
    require_choice("scores", scores, get_args(RankScores))
    return RankTest((require_name("rank_test", y), require_name("between", between)), between, scores)
