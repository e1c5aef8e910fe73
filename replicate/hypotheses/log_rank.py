"""The log-rank test: Wald's test of the total of Breslow's score residuals, where all the hazard ratios are 1."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.engines.local.held import Hold
from replicate.entry import entry_point
from replicate.errors import listing, require_name
from replicate.hypotheses.base import Evidence, GroupTests, Hypothesis, NoEvidence, with_notes
from replicate.hypotheses.means import Estimated
from replicate.models.partial_likelihood import Lives, PartialLikelihood, ScoreResiduals, independent
from replicate.results.rubin import Covariance
from replicate.results.tests import TestRow
from replicate.results.wald import pooled_wald
from replicate.statistics.descriptive import special_code_notes
from replicate.statistics.follow_up import FollowUp
from replicate.statistics.levels import ScopeVariables, categories, texts_of
from replicate.statistics.notes import by_row, in_words
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, ask, both, together
from replicate.totals.terms import ZERO, IsLevel


def _untested(variance: str, reason: str) -> NoEvidence:
    rows = [TestRow(method, variance, note=f"no test: {reason}") for method in ("wald_f", "adjusted_wald_f")]
    return NoEvidence(GroupTests(rows[0]._replace(method="unadjusted", variance=None), rows))


@dataclass(frozen=True)
class _Excess(Estimated):
    """One group's observed less expected events, in the levels that are compared with the rest."""

    levels: tuple[str, ...]
    note: str | None

    def pooled(self, others: Sequence[Self], rule: str) -> Evidence:
        if any(each.levels != self.levels for each in others):
            return _untested(self.variance, "the imputations differ in which levels are at risk")
        return super().pooled(others, rule)

    def tests(self, *, with_fay: bool) -> GroupTests:
        plain = pooled_wald(self.estimate, self.simple, self.variance)[0]._replace(method="unadjusted", variance=None)
        rows = pooled_wald(self.estimate, self.covariance, self.variance)
        return GroupTests(with_notes(plain, ["ignores the design"]), [with_notes(row, [self.note]) for row in rows])


@dataclass(frozen=True, repr=False)
class LogRank(Hypothesis):
    _follow_up: FollowUp
    _between: str

    def __repr__(self) -> str:
        return f"log_rank({', '.join(self._follow_up.columns)}, between {self._between})"

    @property
    def _methods(self) -> Sequence[str]:
        return "unadjusted", "wald_f", "adjusted_wald_f"

    @property
    def _statement(self) -> str:
        return f"survival over {self._follow_up.time} is the same in the levels of {self._between}"

    def _evaluate(self, scope: Scope) -> Task[Iterable[Evidence]]:
        level, (time, event, entry) = yield from both(
            categories(ScopeVariables(scope), self._between), self._follow_up.terms(scope)
        )
        method, texts, groups = scope.method, texts_of(level, scope.labels), len(scope.method.groups)
        if len(texts) < 2:
            return [_untested(method.name, f"{self._between} takes fewer than two levels")] * groups
        members = [IsLevel(level, code) for code in range(len(texts))]
        held = yield from ask(
            Hold(scope.domain, (time, event, ZERO, ZERO, *([] if entry is None else [entry]), *members), None)
        )
        null, residuals = np.zeros(len(texts)), dict[int, ScoreResiduals]()
        compared: dict[int, tuple[Integers, Floats]] = {}
        for group in range(groups):
            values, weights = held.of(group)
            lives = Lives.of(values, has_entry=entry is not None)
            if (deaths := weights @ lives.event) > 0:
                likelihood = PartialLikelihood(lives, weights, is_efron=False)
                information = likelihood.evaluate(likelihood.weights, null)[2]
                residuals[group] = likelihood.residuals(null)
                # With weights of mean 1, the information is the score's variance in a simple random sample.
                simple = information * weights.sum() / np.count_nonzero(weights)
                compared[group] = independent(information, null + 1e-11 * deaths), simple

        def scores(group: int, values: Floats) -> Floats:
            if group not in residuals:
                return np.zeros((len(texts), values.shape[1]))
            return residuals[group].of(Lives.of(values, has_entry=entry is not None))

        (totals, on_codes), (whole, *extents) = yield from both(
            both(scope.totals(*held.scores(scores, len(texts))), special_code_notes(scope, self._follow_up.times)),
            together([scope.extent(), *(scope.within(each).extent() for each in members)]),
        )
        notes = by_row(on_codes, (1, groups))

        def evidence(group: int, covariance: Floats) -> Evidence:
            if group not in compared:
                return _untested(method.name, "no row has the event")
            used, simple = compared[group]
            if not len(used):
                return _untested(method.name, f"no two levels of {self._between} are at risk together at an event")
            if alone := [
                text
                for text, own in zip(texts, extents, strict=True)
                if own.size[group] and own.in_one_sampled_psu[group]
            ]:
                return _untested(method.name, f"the rows of {self._between} = {listing(alone)} lie in one PSU")
            return _Excess(
                method.name,
                totals.estimate[used, group],
                Covariance(simple, float(whole.size[group] - 1)).of(used),
                Covariance(covariance, float(whole.df[group])).of(used),
                tuple(texts[each] for each in used),
                in_words(notes[group]),
            )

        return [evidence(group, covariance) for group, covariance in enumerate(method.covariances(totals.deviations))]


@entry_point
def log_rank(time: str, *, event: str, between: str, entry: str | None = None) -> Hypothesis:
    """That survival is the same in each level of a column, by Wald's F on the observed less the expected events.

    Args:
        time: The column with the time of the event or of censoring.
        event: The column that is 1 or true for the event, and 0 or false for a censored time.
        between: The column whose levels are compared.
        entry: The column with the time after which each row is at risk, if it is not from the start.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> same = rp.log_rank("persons", event="insured", between="tenure")
    >>> survey.test(same).recommended().to_polars().select("method", "df").rows()
    [('adjusted_wald_f', 2.0)]
    """
    follow_up = FollowUp.of(time, event, entry)
    return LogRank((*follow_up.columns, require_name("between", between)), follow_up, between)
