"""Tests on the means of a value in the levels of a column: the t test, and what the rank tests share with it."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from replicate.arrays import Floats
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, is_number, listing, require_name
from replicate.hypotheses.base import Evidence, GroupTests, Hypothesis, NoEvidence, against_first, with_notes
from replicate.results.rubin import Covariance
from replicate.results.tests import TestRow
from replicate.results.wald import pooled_wald
from replicate.statistics.descriptive import special_code_notes
from replicate.statistics.levels import ScopeVariables, categories, texts_of
from replicate.statistics.moments import Ratio
from replicate.statistics.notes import by_row, in_words, replicates_left_out
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, at_once, both, together
from replicate.totals.terms import ONE, HasNumber, IsLevel, Number, Term
from replicate.variances.degrees import Extent
from replicate.variances.method import Quantity


@dataclass(frozen=True, repr=False)
class _Mean(Ratio):
    value: Term

    @property
    def _sides(self) -> tuple[Term, Term]:
        return self.value, ONE


def _as_t(row: TestRow, difference: float) -> TestRow:
    """An F test of one contrast is the square of a t test."""
    if row.statistic is None:
        return row._replace(df=None, note="no test: it has no standard error above 0, or no degrees of freedom")
    statistic = float(np.sign(difference) * row.statistic**0.5)
    return row._replace(statistic=statistic, df=row.df_denominator, df_denominator=None)


@dataclass(frozen=True)
class Estimated(Evidence):
    """Estimates with their covariances under simple random sampling and under the design, which imputations pool."""

    variance: str
    estimate: Floats
    simple: Covariance
    covariance: Covariance

    def pooled(self, others: Sequence[Self], rule: str) -> Evidence:
        every = [self, *others]
        estimates = [each.estimate for each in every]
        return replace(
            self,
            estimate=np.mean(estimates, axis=0),
            simple=Covariance.pooled(estimates, [each.simple for each in every], rule),
            covariance=Covariance.pooled(estimates, [each.covariance for each in every], rule),
        )


@dataclass(frozen=True)
class Means(Estimated):
    """One group's mean in each level."""

    are_independent: bool  # whether each level lies in a sample of its own
    notes: Sequence[str | None]
    subject: str | None  # of a t test, what it estimates; None for an F test
    value: float  # that the t test compares it with

    def tests(self, *, with_fay: bool) -> GroupTests:
        matrix = against_first(len(self.estimate)).T if len(self.estimate) > 1 else np.ones((1, 1))
        covariance, contrasts = self.covariance, matrix @ self.estimate - self.value
        if self.are_independent:
            between = None if covariance.between is None else np.diag(np.diag(covariance.between))
            covariance = replace(covariance, within=np.diag(np.diag(covariance.within)), between=between)
        rows = pooled_wald(contrasts, covariance.mapped(matrix), self.variance)
        plain = pooled_wald(contrasts, self.simple.mapped(matrix), self.variance)[0]
        plain, notes = plain._replace(method="unadjusted", variance=None), list(self.notes)
        if self.subject is not None:
            plain, rows = _as_t(plain, contrasts[0]), [_as_t(rows[0]._replace(method="t"), contrasts[0])]
            error = covariance.mapped(matrix).total.item() ** 0.5
            notes.insert(0, f"{self.subject} is {contrasts[0] + self.value:,.6g} (se {error:,.4g})")
        return GroupTests(with_notes(plain, ["ignores the design"]), [with_notes(row, notes) for row in rows])


@dataclass(frozen=True, repr=False)
class EqualMeans(Hypothesis):
    _between: str | None

    @abstractmethod
    def _score(self, scope: Scope) -> Task[tuple[Term, Sequence[str]]]:
        """The value to average, and the columns that it takes as amounts."""

    def _subject(self, levels: Sequence[str]) -> tuple[str | None, float]:
        """For a t test: what it estimates, and the value that it tests for."""
        return None, 0.0

    def _untested(self, scope: Scope, reason: str) -> NoEvidence:
        rows = [TestRow(method, scope.method.name, note=f"no test: {reason}") for method in self._methods]
        return NoEvidence(GroupTests(rows[0]._replace(variance=None), rows[1:]))

    def _levels(self, scope: Scope) -> Task[tuple[list[Scope], list[str]]]:
        if self._between is None:
            return [scope], [""]
        level = yield from categories(ScopeVariables(scope), self._between)
        return [scope.within(IsLevel(level, code)) for code in range(len(level.levels))], texts_of(level, scope.labels)

    def _evaluate(self, scope: Scope) -> Task[Iterable[Evidence]]:
        (score, amounts), (scopes, texts) = yield from both(self._score(scope), self._levels(scope))
        method, groups = scope.method, len(scope.method.groups)
        if self._between is not None and len(scopes) < 2:
            return [self._untested(scope, f"{self._between} takes fewer than two levels")] * groups
        subject, value = self._subject(texts)
        (outcomes, on_codes), (*extents, whole) = yield from both(
            both(
                together([_Mean("mean", (), score)._evaluate(each) for each in scopes]),
                special_code_notes(scope, amounts),
            ),
            together([each.extent() for each in (*scopes, scope)]),
        )
        pairs = zip(scopes, outcomes, strict=True)
        simple = np.concatenate((yield from together([own.simple_variance(each.value) for own, each in pairs])))
        means, sizes = Quantity.stacked([each.value for each in outcomes]), np.array([each.size for each in extents])
        notes, left_out = by_row(on_codes, (1, groups)), method.left_out(means.deviations)

        def evidence(group: int, covariance: Floats) -> Evidence:
            used = np.flatnonzero(sizes[:, group])
            if len(used) < min(2, len(scopes)):
                lack = "there are no rows" if self._between is None else f"{self._between} takes fewer than two levels"
                return self._untested(scope, lack)
            if lacking := [texts[each] for each in used if not np.isfinite(means.variance[each, group])]:
                place = "" if self._between is None else f" in {self._between} = {listing(lacking)}"
                return self._untested(scope, f"the mean{place} has no standard error, as when its rows lie in one PSU")
            apart = _df_apart(scope, [extents[each] for each in used], group)
            dropped = int(left_out[used, group].max())
            return Means(
                method.name,
                means.estimate[used, group],
                Covariance(np.diag(simple[used, group]), float(whole.size[group] - len(used))),
                Covariance(covariance, float(whole.df[group]) if apart is None else apart).of(used),
                apart is not None,
                [in_words(notes[group]), replicates_left_out(dropped) if dropped else None],
                subject,
                value,
            )

        return [evidence(group, covariance) for group, covariance in enumerate(method.covariances(means.deviations))]


def _df_apart(scope: Scope, extents: Sequence[Extent], group: int) -> float | None:
    """If each level lies in an independent sample of its own, the degrees of freedom of them all."""
    samples = [each.samples[:, group] for each in extents if each.samples is not None]
    if not (scope.degrees.separates and samples and np.sum(samples) == np.any(samples, axis=0).sum() == len(samples)):
        return None
    psus = [scope.degrees.psus(each.presence, group) for each in extents]
    return scope.degrees.of_union(np.concatenate(psus), samples)


@dataclass(frozen=True, repr=False)
class TTest(EqualMeans):
    _amounts: tuple[str, ...]
    _value: float

    def __repr__(self) -> str:
        between = "" if self._between is None else f", between {self._between}"
        return f"t_test({' - '.join(self._amounts)}{between})"

    @property
    def _methods(self) -> Sequence[str]:
        return "unadjusted", "t"

    @property
    def _statement(self) -> str:
        mean, value = f"the mean of {' - '.join(self._amounts)}", level_text(self._value)
        if self._between is None:
            return f"{mean} is {value}"
        return (
            f"{mean} {f'differs by {value} between' if self._value else 'is the same in'} the levels of {self._between}"
        )

    def _present(self) -> Term:
        present = super()._present()
        for name in self._amounts:
            present &= HasNumber(name)
        return present

    def _score(self, scope: Scope) -> Task[tuple[Term, Sequence[str]]]:
        first, *second = map(Number, self._amounts)
        return at_once((first - second[0] if second else first, self._amounts))

    def _subject(self, levels: Sequence[str]) -> tuple[str | None, float]:
        if len(levels) > 2:
            raise ReplicateError(
                f"A t test compares two levels, and {self._between!r} has {listing(levels)}. Choose two with where=, "
                f"compare them all with differences({self._between!r}) on their means, or use rank_test."
            )
        if self._between is None:
            return "the mean", self._value
        return f"the mean at {self._between} = {levels[1]} less that at {levels[0]}", self._value


@entry_point
def t_test(y: str | Sequence[str], between: str | None = None, value: float = 0) -> Hypothesis:
    """That a mean has some value, or that two means are equal. Its row is "t", on the design's degrees of freedom.

    Args:
        y: A numeric column. For a paired test give two, and the value is then the first less the second.
        between: A column with two levels. The test is then of the second level's mean less the first's.
        value: What the mean, or the difference, is under the hypothesis.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.t_test("income", between="insured")).recommended().to_polars().select("method", "df").rows()
    [('t', 20.0)]
    """
    amounts = as_names("t_test", y)
    if len(amounts) not in (1, 2):
        raise ReplicateError(f"t_test takes one column, or two for a paired test, not {y!r}. Test the others apart.")
    if not (is_number(value) and np.isfinite(float(value))):
        raise ReplicateError(f"value must be a finite number, not {value!r}.")
    groups = () if between is None else (require_name("between", between),)
    return TTest((*amounts, *groups), between, amounts, float(value))
