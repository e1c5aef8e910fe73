"""The base class of statistics of some columns, and their direct standardization.

`Descriptive` leaves out rows with missing values, and notes codes such as "refused" that are counted as numbers.
"""

import functools
import operator
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate.columns.levels import as_named, level_text, level_texts
from replicate.display.text import Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number, listing, require_name
from replicate.statistics.base import Statistic
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Coverage, Request, Task, Totals, ask, both, together
from replicate.totals.terms import ONE, HasNumber, HasValue, IsLevel, Level, Number, OfColumn, Term, apply
from replicate.variances.degrees import Extent
from replicate.variances.method import Quantity

_NO_ANSWER = re.compile(
    r"\b(n/?a|n\.a|niu|dk|missing|refus\w+|unknown|omitted|inap\w*|skip\w*|no (answer|response)|(don.?t|do not) know"
    r"|not (applicable|in universe|ascertained|stated|asked|reported|available|administered|reached))\b",
    re.IGNORECASE,
)
_MOST_CODES = 12  # of one column, since each is a total of its own
_AVERAGED_OVER_ALL = "replicates average lonely strata over the whole sample; linearization does so within the domain"


def _scale(codes: set[float]) -> set[float]:
    """The codes that are points of a rating scale, or the two of a yes or no."""
    points, point = set[float](), 0 if 0 in codes else 1
    while point in codes:
        points.add(point)
        point += 1
    if len(points) == 1:
        # Only the ends and the middle have labels. An 8 or a 9 is more often a missing answer than an end.
        points |= {code for code in codes if 0 <= code <= 10 and code not in (8, 9)}
    if codes and -min(codes) == max(points, default=0) and 0 in codes:
        points |= {-code for code in points}
    return points


def special_codes(labels: Mapping[Any, str]) -> dict[float, str]:
    """Find the codes that are no amounts: those labelled as no answer, then the largest that lie off the scale."""
    known = {float(code): text for code, text in labels.items() if is_number(code) and text}
    unanswered = [code for code, text in known.items() if _NO_ANSWER.search(text)]
    others = known.keys() - unanswered
    apart = sorted(others - _scale(others), key=abs, reverse=True)
    return {code: known[code] for code in sorted([*unanswered, *apart][:_MOST_CODES])}


def special_code_notes(scope: Scope, columns: Sequence[str]) -> Task[list[Note]]:
    """Make a note for each special code, in the groups where a row that counts holds it."""
    codes = [
        (name, code, text)
        for name in dict.fromkeys(columns)
        for code, text in special_codes(scope.labels.get(name, {})).items()
    ]
    if not codes:
        return []
    tests = tuple(apply("equal", Number(name), code) for name, code, _ in codes)
    totals = yield from ask(Totals(scope.domain, tests, for_variance=False))
    return [
        Note(
            weight != 0, f"the code {level_text(code)} ({text}) of {name} is counted as a number", kind=NoteKind.MEANING
        )
        for weight, (name, code, text) in zip(totals.full, codes, strict=True)
    ]


def _notes_on_samples(scope: Scope, extent: Extent) -> list[Note]:
    """A total of two years counts each person twice, and their average is too low where one of them has no rows."""
    if scope.degrees.membership is None or extent.samples is None:
        return []
    samples = scope.degrees.membership.samples
    if samples.shares is None:
        counts = extent.samples.sum(axis=0)
        return [Note(counts * (counts > 1), lambda count: f"a total over {count:,} samples", kind=NoteKind.MEANING)]
    parts, count = np.array([member.part for member in samples.members]), len(samples.shares)
    absent = np.sum([~extent.samples[parts == part].any(axis=0) for part in range(count)], axis=0)

    def text(number: int) -> str:
        return f"an average over {count:,} samples, with 0 for {number:,} that had no such rows"

    return [Note(absent * (absent < count), text, kind=NoteKind.MEANING)]


def missing_note(names: tuple[str, ...]) -> Callable[[int], str]:
    return lambda count: f"{counted(count, 'row')} with missing {' or '.join(dict.fromkeys(names))} left out"


@dataclass(frozen=True, repr=False)
class Descriptive(Statistic):
    """A statistic of some columns. It leaves out the rows where one is missing, and counts them."""

    name: str
    columns: tuple[str, ...]

    ignores_scale: ClassVar[bool] = True  # multiplying all the weights leaves it as it is, as with a mean
    is_average: ClassVar[bool] = False  # so that it can be standardized
    has_value: ClassVar[type[OfColumn]] = HasNumber
    refits: ClassVar[bool] = False  # it takes a pass over the rows for each Newton step

    @abstractmethod
    def compute(self, scope: Scope) -> Task[Outcome]: ...

    def first_totals(self, domain: Term) -> list[Totals] | None:
        """The totals that `compute` asks for first, for a database's first scan; None if they are unknown."""
        return None

    def _first_requests(self, within: Term) -> list[Request[Any]] | None:
        totals = self.first_totals(own := within & self._domain())
        return None if totals is None else [Coverage(own), Coverage(within), *totals]

    def why_not_linearized(self) -> str | None:
        return None

    def method_text(self) -> Sentence | None:
        """A sentence for the footnote, if the statistic's interval or standard error is not the usual one."""
        return None

    def with_interval(self, outcome: Outcome, extent: Extent, level: float) -> Outcome:
        """The outcome with this statistic's own kind of interval, if it has one."""
        return outcome

    @property
    def uses(self) -> tuple[str, ...]:
        return self.columns

    @property
    def amounts(self) -> tuple[str, ...]:
        """The columns whose values it adds up or ranks."""
        return self.columns if self.has_value is HasNumber else ()

    @property
    def reads_every_column(self) -> bool:
        return False

    @entry_point
    def standardize(self, over: str, standard: Mapping[Any, float]) -> Statistic:
        return Standardized.of(self, over, standard) if self.is_average else super().standardize(over, standard)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(self.columns)})"

    def _labels(self) -> tuple[str, str | None]:
        return self.name, ", ".join(self.columns) or None

    def _domain(self) -> Term:
        domain: Term = ONE
        for name in self.columns:
            domain &= self.has_value(name)
        return domain

    def _evaluate(self, scope: Scope) -> Task[Outcome]:
        own = scope.within(self._domain())
        (outcome, on_codes), (used, offered) = yield from both(
            both(self.compute(own), special_code_notes(own, self.amounts)), together([own.extent(), scope.extent()])
        )
        missing, empty = offered.rows - used.rows, used.rows == 0
        left_out = Note(
            missing, missing_note(self.uses), kind=NoteKind.ROWS_LEFT_OUT, columns=tuple(dict.fromkeys(self.uses))
        )
        notes = [left_out, Note(empty, "no rows", explains_null=True), *on_codes]
        # The total of no rows is 0, but the total of rows that are all missing is unknown.
        value = outcome.value.undefined(empty if self.ignores_scale else empty & (missing > 0))
        silenced = empty
        if self.ignores_scale:
            alone = yield from own.inside_one_psu(outcome.basis or value)
            value, silenced = value.without_variance(alone), empty | alone
            for rows, text in ((used.size == 1, "only one row"), (used.size > 1, "all rows lie in one PSU")):
                notes.append(Note(alone & rows, f"no standard error: {text}", explains_null=True))
        else:
            notes += _notes_on_samples(scope, used)
        if used.relative_inflation is not None:
            lonely, others = np.isnan(used.relative_inflation), np.abs(used.relative_inflation - 1) > 1e-12
            value, silenced = value.without_variance(lonely & ~silenced), silenced | lonely
            notes.append(Note(lonely, "no standard error: all rows lie in lonely strata", explains_null=True))
            notes.append(Note(others & (scope.method.draws is not None), _AVERAGED_OVER_ALL))
        notes += [replace(note, where=note.where * ~silenced) for note in outcome.notes]
        return replace(outcome, value=value, notes=notes, one_sided=outcome.one_sided & ~silenced)


def no_result(scope: Scope, reason: str) -> Outcome:
    """Make an outcome with a null row for each group, and the reason as its note."""
    groups = scope.method.groups
    value = Quantity(scope.method, np.full((1, len(groups)), np.nan), np.full((1, groups.lengths.sum()), np.nan), None)
    return Outcome(value, notes=[Note(np.array(True), reason, explains_null=True)], formula_terms=[None])


@dataclass(frozen=True, repr=False)
class Standardized(Descriptive):
    inner: Descriptive
    over: str
    shares: tuple[tuple[str, float], ...]  # each level as text

    @classmethod
    def of(cls, inner: Descriptive, over: str, standard: Mapping[Any, float]) -> "Standardized":
        sizes = list(standard.values()) if isinstance(standard, Mapping) else []
        if not all(is_number(size) and 0 <= size < float("inf") for size in sizes) or not sum(sizes):
            raise ReplicateError(
                f"The standard population is a dict from each level to its size or share, not {standard!r}."
            )
        shares = tuple((level_text(level), size / sum(sizes)) for level, size in standard.items())
        if len(dict(shares)) < len(shares):
            raise ReplicateError(f"The standard population names a level twice: {standard!r}. Name each level once.")
        return cls(inner.name, inner.columns, inner, require_name("standardize", over), shares)

    def __repr__(self) -> str:
        return f"{self.inner!r} standardized over {self.over}"

    def _labels(self) -> tuple[str, str | None]:
        return f"{self.name} standardized over {self.over}", self.inner._labels()[1]

    @property
    def uses(self) -> tuple[str, ...]:
        return (*self.columns, self.over)

    def method_text(self) -> Sentence | None:
        return self.inner.method_text()

    def _domain(self) -> Term:
        return self.inner._domain() & HasValue(self.over)

    def _matched(self, level: Level, scope: Scope) -> tuple[dict[int, float], list[str | None]]:
        """The share of each level's code, and the levels that no row has. The standard names values, or else labels."""
        values, shares, matched = level.levels.table.to_series(), dict(self.shares), {}
        known = scope.labels.get(self.over) or {}
        # A label can look like another level's value, so the keys are read all one way if they can be.
        named, codes = as_named(values, known, shares), as_named(values, None, shares)
        for code, value in enumerate(values):
            text = (named[code] if named[code] in shares else codes[code]) or ""
            if text not in shares:
                raise ReplicateError(
                    f"The standard population lacks the level {value!r} of {self.over!r}; it has "
                    f"{listing([text for text, _ in self.shares])}. Add it, or leave those rows out with where=."
                )
            matched[code] = shares.pop(text)
        absent = level_texts(pl.Series([text for text, share in shares.items() if share], dtype=pl.String), known)
        return {code: share for code, share in matched.items() if share}, absent

    def compute(self, scope: Scope) -> Task[Outcome]:
        scope = replace(scope, level_domain=scope.level_domain or scope.domain)
        (level,) = yield from scope.levels(self.over)
        shares, absent = self._matched(level, scope)
        if absent:
            crude, everywhere = (yield from self.inner.compute(scope)), np.ones(len(scope.method.groups), dtype=bool)
            notes = [Note(everywhere, f"undefined: no rows with {self.over} = {text}", True) for text in absent]
            return Outcome(crude.value.undefined(everywhere), crude.terms, notes, share_interval=crude.share_interval)
        scopes = [scope.within(IsLevel(level, code)) for code in shares]
        outcomes, (whole, *extents) = yield from both(
            together([self.inner.compute(each) for each in scopes]),
            together([each.extent() for each in (scope, *scopes)]),
        )
        parts = [
            _inflated_as(whole, extent, outcome.value) * share
            for outcome, extent, share in zip(outcomes, extents, shares.values(), strict=True)
        ]
        texts, notes = level_texts(level.levels.table.to_series(), scope.labels.get(self.over)), []
        for code, extent in zip(shares, extents, strict=True):
            name = f"{self.over} = {texts[code]}"
            notes.append(Note(extent.size == 0, f"undefined: no rows with {name}", explains_null=True))
            notes.append(Note(extent.in_one_sampled_psu, f"{name} lies in one PSU, and adds no variance"))
            if extent.relative_inflation is not None and scope.method.draws is None:
                lonely = np.isnan(extent.relative_inflation)
                notes.append(Note(lonely, f"no standard error: {name} lies in lonely strata only", explains_null=True))
        notes.append(Note(whole.rows - sum(extent.rows for extent in extents), _without_share))
        outcome = Outcome(functools.reduce(operator.add, parts), outcomes[0].terms, notes)
        return self.inner.with_interval(outcome, whole, scope.level)


def _without_share(count: int) -> str:
    return f"n includes {counted(count, 'row')} with a share of 0 in the standard"


def _inflated_as(whole: Extent, own: Extent, value: Quantity) -> Quantity:
    """Rescale a level's deviations, so that lonely strata are averaged over the strata of the whole domain."""
    if whole.relative_inflation is None or own.relative_inflation is None or value.method.draws is not None:
        return value
    factors = np.sqrt(whole.relative_inflation / own.relative_inflation)
    return replace(value, deviations=value.deviations * value.method.groups.repeat(factors))
