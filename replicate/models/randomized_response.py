"""The share of a sensitive group, from randomized responses (Franklin 1989)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import polars as pl

from replicate.arrays import Floats, Packed
from replicate.columns.numbers import as_numbers
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, counted, listing
from replicate.models.data import At, RowData
from replicate.models.links import expit
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import Descriptive
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Coverage, Products, Task, ask, both
from replicate.totals.terms import ONE, ZERO, Level, Lookup, PerGroup, Predictor, Term, apply, total_of
from replicate.variances.degrees import Extent
from replicate.variances.intervals import Bounds, critical_value

_EDGE = 1e-12  # at 0 or 1 themselves, an answer that only one group can give has an infinite score
_MOST_STEPS = 100


def _is_discrete(distribution: Any) -> bool:
    kinds = [kind.__name__ for kind in type(getattr(distribution, "dist", distribution)).__mro__]
    return "rv_discrete" in kinds or "DiscreteDistribution" in kinds


def _has_valid_parameters(distribution: Any) -> bool:
    """scipy gives NaN for bad ones. The support takes no time to find, where a median can take minutes."""
    with np.errstate(all="ignore"):
        values = distribution.support() if hasattr(distribution, "support") else [distribution.median()]
    return all(np.ndim(value) == 0 and not np.isnan(value) for value in values)


def _log_densities(level: Level, *distributions: Any) -> list[Floats]:
    column = level.levels.table.to_series()
    values = as_numbers(column).astype(np.float64)
    found = [np.asarray(each.logpmf(values) if _is_discrete(each) else each.logpdf(values)) for each in distributions]
    impossible = ~np.isfinite(np.maximum(*found)) | np.isnan(found[0] + found[1])
    if impossible.any():
        raise ReplicateError(
            f"Column {level.name!r} has the answer {listing(column.filter(impossible).to_list())}, to which neither "
            "distribution gives a finite density above 0. Check the distributions, or make such answers null."
        )
    return found


@dataclass(frozen=True)
class _Evidence:
    """A row's likelihood as a member of the group, and as none, scaled to sum to 1."""

    member: Term
    other: Term

    def score(self, share: Term) -> Term:
        return (self.member - self.other) / (share * self.member + (1 - share) * self.other)


def _solve(scope: Scope, evidence: _Evidence, start: Floats, at: At) -> Task[Floats]:
    """The score falls with the share, so Newton's method is kept in a bracket. NaN where there is no information."""
    score = evidence.score(Predictor(0))
    products, data = Products((ONE,), (score, score * score)), RowData(scope)

    def evaluate(shares: Floats) -> Task[Floats]:
        return (yield from data.sums(products, shares[:, None, None], at)).scalars.T

    low, high = np.full_like(start, _EDGE), np.full_like(start, 1 - _EDGE)
    (at_low, information), (at_high, _) = yield from both(evaluate(low + 0 * start), evaluate(high + 0 * start))
    wanted = np.isfinite(start) & (information > 0)
    active, shares = wanted & (at_low > 0) & (at_high < 0), np.clip(start, 0.001, 0.999)
    shares = np.where(active, shares, np.where(wanted, at_low > 0, np.nan))
    for _ in range(_MOST_STEPS):
        if not active.any():
            break
        slope, information = yield from evaluate(np.where(active, shares, np.nan))
        low, high = np.where(slope > 0, shares, low), np.where(slope < 0, shares, high)
        stepped = shares + slope / information
        stepped = np.where((low <= stepped) & (stepped <= high), stepped, (low + high) / 2)
        moved, shares = np.abs(stepped - shares), np.where(active, stepped, shares)
        active &= moved > 1e-9 * np.minimum(shares, 1 - shares) + 1e-16
    return np.where(active, np.nan, shares)


def _interval(share: Floats, se: Floats, pull: Floats, extent: Extent, level: float) -> Bounds:
    """Student's interval, cut at 0 and 1.

    Where all give the same answers, it reaches the share at which that becomes unlikely. `pull` is their score.
    """
    unanimous = -np.expm1(np.log((1 - level) / 2) / extent.size) / np.abs(pull)
    margin = np.where((se < 1e-9) & (share * (1 - share) == 0), unanimous, critical_value(extent.df, level) * se)
    return np.maximum(share - margin, 0), np.minimum(share + margin, 1)


@dataclass(frozen=True, repr=False)
class RandomizedResponse(Descriptive):
    """The share of a sensitive group. Make one with `randomized_response`.

    >>> import replicate as rp
    >>> from scipy import stats
    >>> warner = rp.randomized_response("insured", yes=stats.bernoulli(0.8), no=stats.bernoulli(0.2))
    >>> isinstance(warner, rp.RandomizedResponse)
    True
    """

    _trials: Sequence[tuple[Any, Any]] = field(compare=False)
    _gives_size: bool = False

    refits: ClassVar[bool] = True

    _verbs: ClassVar[tuple[str, ...]] = (*Statistic._verbs, "effective_size")

    @entry_point
    def effective_size(self) -> Statistic:
        """Franklin's n*: how many truthful direct answers would give a likelihood as sharp. It ignores the design.

        Returns:
            A statistic for `Survey.estimate`.

        >>> import replicate as rp
        >>> from scipy import stats
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> warner = rp.randomized_response("insured", yes=stats.bernoulli(0.8), no=stats.bernoulli(0.2))
        >>> survey.estimate(warner.effective_size()).to_polars()["estimate"].item() < 1049
        True
        """
        return replace(self, name="effective_size", _gives_size=True)

    def _evidence(self, scope: Scope) -> Task[_Evidence]:
        ratios, only_members, only_others = [], [], []
        for level, trial in zip((yield from scope.levels(*self.columns)), self._trials, strict=True):
            yes, no = _log_densities(level, *trial)
            ratios.append(Lookup(level, Packed.of(np.where(np.isfinite(yes - no), yes - no, 0))))
            if np.isinf(no).any():
                only_members.append(Lookup(level, Packed.of(np.isinf(no))))
            if np.isinf(yes).any():
                only_others.append(Lookup(level, Packed.of(np.isinf(yes))))
        odds, surely, surely_not = expit(total_of(ratios)), total_of(only_members), total_of(only_others)
        if only_members and only_others:
            count = int((yield from ask(Coverage(scope.domain & (surely > 0) & (surely_not > 0)))).rows.sum())
            if count:
                raise ReplicateError(
                    f"In {counted(count, 'row')}, one of {listing(self.columns)} has an answer that only a member can "
                    "give, and another one that only others can. Check the distributions, or leave those rows out."
                )

        def settled(value: Term, sure: Term, excluded: Term) -> Term:
            value = value if excluded == ZERO else value.inside(excluded <= 0)
            return value if sure == ZERO else apply("choose", sure > 0, 1, value)

        return _Evidence(settled(odds.value, surely, surely_not), settled(odds.complement, surely_not, surely))

    def compute(self, scope: Scope) -> Task[Outcome]:
        (evidence, extent), method = (yield from both(self._evidence(scope), scope.extent())), scope.method
        share = yield from _solve(scope, evidence, np.full(len(method.groups), 0.5), At.SAMPLE)
        score, edge = evidence.score(PerGroup.of(np.nan_to_num(share).clip(_EDGE, 1 - _EDGE))), share * (1 - share) == 0
        totals = yield from scope.totals(score, score * score, ONE)
        pull, information = totals.estimate[:2] / totals.estimate[2]
        value = replace(totals[0] / totals[2] * (1 / information)[None], estimate=share[None])
        notes = [Note(np.isnan(share), "undefined: the answers say nothing of the share", explains_null=True)]
        if self._gives_size:
            size = replace(value, estimate=(share * (1 - share) * information * extent.size)[None]).undefined(edge)
            notes.append(Note(edge, "undefined: the share is estimated as 0 or 1", explains_null=True))
            notes.append(Note(np.isfinite(size.estimate), "no standard error: it describes this sample", True))
            return Outcome(size.without_variance(np.ones(len(share), dtype=bool)), notes=notes)
        if method.is_replication:
            start = method.groups.repeat(np.where(edge, np.nan, share))
            drawn = yield from _solve(scope, evidence, start, At.DRAWS)
            value = replace(value, deviations=np.where(method.groups.repeat(edge), value.deviations, drawn - start))
            at_edge = method.left_out(np.where(drawn * (1 - drawn) == 0, np.nan, 0)[None])[0]
            notes.append(Note(at_edge, lambda count: f"the share is 0 or 1 in {counted(count, 'replicate')}"))
        bounds = _interval(share, np.sqrt(value.variance[0]), pull, extent, scope.level)
        notes.append(Note(edge, "the likelihood is highest at this limit; the standard error is from the score there"))
        notes.append(
            Note(~edge & ((bounds[0] == 0) | (bounds[1] == 1)), "the interval is cut at 0 or 1", kind=NoteKind.INTERVAL)
        )
        return Outcome(value.undefined(np.isnan(share)), notes=notes, bounds=(bounds[0][None], bounds[1][None]))


@entry_point
def randomized_response(columns: str | Sequence[str], yes: Any, no: Any) -> RandomizedResponse:
    """The share of a sensitive group by weighted maximum likelihood, from answers that a device has randomized.

    Args:
        columns: The answers, with one column for each trial.
        yes: The scipy distribution, continuous or discrete, from which a member of the group reports a draw. Give one
            for all the trials, or a list with one for each.
        no: The same, for everyone else.

    Returns:
        A statistic for `Survey.estimate`.

    >>> import replicate as rp
    >>> from scipy import stats
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> warner = rp.randomized_response(["insured"], yes=[stats.bernoulli(0.8)], no=[stats.bernoulli(0.2)])
    >>> share, said = survey.estimate(warner, rp.mean("insured")).to_polars()["estimate"]
    >>> round(share, 9) == round((said - 0.2) / 0.6, 9)
    True
    """
    names = as_names("columns", columns)
    sides = [list(side) if isinstance(side, list | tuple) else [side] * len(names) for side in (yes, no)]
    if not names or any(len(side) != len(names) for side in sides):
        raise ReplicateError(
            f"randomized_response takes a column, and a distribution in yes and in no, for each trial. It has "
            f"{counted(len(names), 'column')}, {len(sides[0])} in yes and {len(sides[1])} in no."
        )
    for name, *pair in zip(names, *sides, strict=True):
        try:
            valid = all(map(_has_valid_parameters, pair))
            valid = valid and all(hasattr(each, "logpmf" if _is_discrete(each) else "logpdf") for each in pair)
        except (AttributeError, TypeError, ValueError, ArithmeticError):
            valid = False
        if not valid or _is_discrete(pair[0]) != _is_discrete(pair[1]):
            raise ReplicateError(
                f"For {name!r}, yes and no must be scipy distributions with valid parameters, both continuous or both "
                "discrete, such as scipy.stats.norm(50, 6)."
            )
    return RandomizedResponse("randomized_response", names, list(zip(*sides, strict=True)))


@entry_point
def direct_questioning_test(randomized: Any, effective_size: Any, direct: Any, direct_size: Any) -> pl.DataFrame:
    """Franklin's one-sided test that a separate sample, asked directly, admits to less: a pooled z on n and n*.

    Each argument is a number, or has one for each question. It takes both samples as simple random ones.

    Args:
        randomized: The share estimated from the randomized answers.
        effective_size: Their n*, from `RandomizedResponse.effective_size`.
        direct: The share who admit to it when asked directly.
        direct_size: The number asked directly.

    Returns:
        A Polars frame with the difference, z and its p-value for each question.

    >>> import polars as pl
    >>> import replicate as rp
    >>> rp.direct_questioning_test(0.20, 400, 0.10, 470).select(pl.col("z").round(2), "difference").row(0)
    (4.16, 0.1)
    """
    from scipy import special

    try:
        given = np.broadcast_arrays(
            *(np.array(each, np.float64, ndmin=1) for each in (randomized, effective_size, direct, direct_size))
        )
        shares, sizes = np.array(given[::2]), np.array(given[1::2])
        valid = shares.ndim == 2 and ((shares >= 0) & (shares <= 1) & (sizes > 0) & np.isfinite(sizes)).all()
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid:
        raise ReplicateError(
            "The shares must be from 0 to 1 and the sizes above 0, with one of each for every question."
        )
    pooled, difference = (shares * sizes).sum(axis=0) / sizes.sum(axis=0), shares[0] - shares[1]
    se = np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum(axis=0))
    z = np.divide(difference, se, out=np.full(len(se), np.nan), where=se > 0)
    notes = pl.Series([None if each else "no test: both shares are 0, or both are 1" for each in se], dtype=pl.String)
    table = {"difference": difference, "se": se, "z": z, "p_value": special.ndtr(-z), "note": notes}
    return pl.DataFrame(table, nan_to_null=True)
