"""Cox's proportional hazards model."""

from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np

from replicate import progress
from replicate.arrays import LANES, Flags, Floats, one_blas_thread
from replicate.display.text import Sentence
from replicate.engines.local import accumulator
from replicate.engines.local.accumulator import aligned_zeros, in_threads
from replicate.engines.local.held import Held, Hold
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_choice, require_name
from replicate.formulas.factor_levels import factor_levels
from replicate.formulas.formula import parse_formula
from replicate.formulas.model_matrix import ModelMatrix
from replicate.models.base import OfFormula
from replicate.models.partial_likelihood import Lives, PartialLikelihood, ScoreResiduals, Scores, independent
from replicate.options import Ties
from replicate.statistics.base import Statistic
from replicate.statistics.descriptive import no_result
from replicate.statistics.follow_up import FollowUp
from replicate.statistics.levels import ScopeVariables
from replicate.statistics.meaning import Meaning
from replicate.statistics.notes import Note, NoteKind
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, ask, both
from replicate.totals.terms import ZERO, Term
from replicate.variances.method import Quantity

_FADED = 1e-8  # A direction with less than this share of its first information is one in which there is no top.
_NEWTON_STEPS = 60
_THREADED = 10_000  # rows, from which replicates are shared among threads


@dataclass(frozen=True)
class _Top:
    coefficients: Floats
    basis: Floats  # the directions in which the likelihood has a top, scaled so that their information is 1
    infinite: Flags  # the coefficients that move along the others


def _climb(
    likelihood: PartialLikelihood,
    weights: Floats,
    start: Floats,
    basis: Floats,
    first: tuple[float, Floats, Floats] | None = None,
) -> _Top | None:
    """Newton's method with halving, along a basis in which the information per death is about the identity."""
    size, point = weights[likelihood.deaths].sum(), start
    value, score, information = first or likelihood.evaluate(weights, point)
    for count in range(_NEWTON_STEPS):
        if not (size > 0 and np.isfinite(value) and np.isfinite(information).all()):
            return None
        values, vectors = np.linalg.eigh(basis.T @ information @ basis / size)
        kept = np.abs(values) > _FADED
        move = vectors[:, kept] @ (vectors[:, kept].T @ (score @ basis) / size / values[kept])
        step = basis @ move
        if np.abs(move).max(initial=0) < 1e-8:
            if (values[kept] < 0).any():
                return None
            infinite = ((basis @ vectors[:, ~kept]) ** 2).sum(axis=1) > 1e-8 * (basis**2).sum(axis=1)
            return _Top(point + step, basis @ vectors[:, kept] / np.sqrt(values[kept]), infinite)
        # A long first step could leap to where the likelihood is flat, and be taken for one with no top.
        step *= min(1, 5 * 2**count / np.abs(step @ likelihood.features).max())
        for _ in range(30):
            found = likelihood.evaluate(weights, point + step)
            if found[0] >= value - 1e-11 * (abs(value) + size) and np.isfinite(found[2]).all():
                break
            step /= 2
        else:
            return None
        point, (value, score, information) = point + step, found
    return None


class _Fit:
    """One group's fit under the main weight, from which each replicate starts."""

    def __init__(self, likelihood: PartialLikelihood, top: _Top, aliased: Flags) -> None:
        self.likelihood, self.top, self.aliased = likelihood, top, aliased
        self.inverse = top.basis @ top.basis.T / likelihood.weights[likelihood.deaths].sum()

    @cached_property
    def residuals(self) -> ScoreResiduals:
        return self.likelihood.residuals(self.top.coefficients)

    @cached_property
    def _ratios(self) -> Floats:
        ratios: Floats = np.exp(self.top.coefficients @ self.likelihood.features + self.likelihood.offset)
        return ratios

    @cached_property
    def _leverages(self) -> Floats:
        """About how much of the information each row holds. They add up to the number of coefficients, or more."""
        features, expected = self.likelihood.features, self.likelihood.expected(self.top.coefficients)
        leverages: Floats = np.abs(expected) * np.einsum("fr,fr->r", self.inverse @ features, features)
        return leverages[self.likelihood.places]  # in the order in which the rows were given

    def _nearby(self, scores: Scores, sizes: Floats) -> tuple[Floats, Flags]:
        """Step with the full sample's information, which needs only scores. Say which replicates that settles."""
        basis, points = self.top.basis, np.tile(self.top.coefficients, (len(sizes), 1))
        settled = np.zeros(len(sizes), dtype=bool)
        first, last = np.full((2, len(sizes)), np.nan)  # the lengths of each replicate's steps
        active = np.flatnonzero(sizes > 0)
        for count in range(_NEWTON_STEPS):
            moves = scores(points - self.top.coefficients, active) @ basis / sizes[active, None]
            lengths = np.linalg.norm(moves, axis=1)
            rates = lengths / last[active] if count else np.full(len(active), 0.5)
            points[active] += moves @ basis.T
            last[active] = lengths
            if not count:
                first[active] = lengths
            # What is left of the way is about this step times the rate at which the steps shrink.
            settled[active] = (rates <= 0.5) & (lengths * rates <= 1e-6 * first[active] + 1e-13)
            if not len(active := active[~settled[active] & (rates <= 0.5)]):
                break
        return points, settled

    def _in_order(self, weights: Floats, *, is_large: bool) -> tuple[Floats, Scores]:
        """Put some replicates' weights in the likelihood's order of rows, and prepare their scores."""
        likelihood = self.likelihood
        if not is_large:
            weights = weights.take(likelihood.order, axis=1, mode="clip")
            return weights, likelihood.scores(weights, self._ratios)
        from replicate.models.risk_sets import scatter

        scatter(weights, likelihood.places, lanes := aligned_zeros(weights.shape[1], LANES))
        return lanes.T[: len(weights)], likelihood.compiled_scores(lanes, self._ratios)

    def _refitted(self, weights: Floats, *, is_large: bool) -> Floats:
        ordered, scores = self._in_order(weights, is_large=is_large)
        deaths = ordered[:, self.likelihood.deaths]
        points, settled = self._nearby(scores, deaths @ np.ones(deaths.shape[1]))
        for own, given, point, is_settled in zip(ordered, weights, points, settled, strict=True):
            # Scores alone cannot show that a replicate has lost all the rows that tell of some coefficient.
            if not (is_settled and self._leverages[given == 0].sum() < 0.25):
                found = _climb(self.likelihood, own, point if is_settled else self.top.coefficients, self.top.basis)
                point[:] = np.nan if found is None else np.where(found.infinite, np.nan, found.coefficients)
        return points

    def replicates(self, weights: Floats, *, is_large: bool) -> Floats:
        """The coefficients (replicates x features) under a block of weights (replicates x rows)."""
        if weights.shape[1] < _THREADED and not is_large:
            return self._refitted(weights, is_large=False)
        points = np.empty((len(weights), len(self.inverse)))

        def refit(part: int) -> None:
            own = slice(part * LANES, (part + 1) * LANES)
            with np.errstate(all="ignore"):
                points[own] = self._refitted(weights[own], is_large=is_large)

        with one_blas_thread():
            in_threads(refit, -(-len(weights) // LANES))
        return points


def _fit(lives: Lives, weights: Floats, names: list[str], ties: str) -> _Fit | str:
    """The fit, or the reason that there is none."""
    for name, values in zip([*names, "the offset"], [*lives.features, lives.offset], strict=True):
        if not np.isfinite(values).all():
            return f"{name} is infinite or not a number in some row, so leave such rows out with where"
    if not (size := weights @ lives.event) > 0:
        return "no row with a weight has the event"
    likelihood, start = PartialLikelihood(lives, weights, is_efron=ties == "efron"), np.zeros(len(names))
    first = likelihood.evaluate(likelihood.weights, start)
    information, expected = first[2] / size, np.abs(likelihood.expected(start)) / size
    rounding = (1e-12 * np.abs(lives.features).max(axis=1)) ** 2
    live = independent(information, 1e-11 * (likelihood.features**2 @ expected) + rounding)
    basis, aliased = np.zeros((len(names), len(live))), ~np.isin(np.arange(len(names)), live)
    basis[live] = np.linalg.inv(np.linalg.cholesky(information[np.ix_(live, live)])).T
    top = _climb(likelihood, likelihood.weights, start, basis, first)
    return (
        "it does not converge, as when a term orders the events perfectly"
        if top is None
        else _Fit(likelihood, top, aliased)
    )


@dataclass(frozen=True, repr=False)
class Cox(OfFormula):
    follow_up: FollowUp
    baseline: str | None
    ties: str

    @property
    def amounts(self) -> tuple[str, ...]:
        return self.follow_up.times

    def method_text(self) -> Sentence:
        entry = "" if self.follow_up.entry is None else f", entry at {self.follow_up.entry}"
        apart = "" if self.baseline is None else f", a baseline for each {self.baseline}"
        return Sentence(
            f"{self!r} has the event {self.follow_up.event}{entry}{apart} and {self.ties.capitalize()}'s ties."
        )

    def _lives(self, values: Floats) -> Lives:
        return Lives.of(values, has_entry=self.follow_up.entry is not None)

    def _value(self, scope: Scope, held: Held, fits: dict[int, _Fit], width: int) -> Task[Quantity]:
        method, estimate = scope.method, np.full((width, len(held.groups)), np.nan)
        for group, fit in fits.items():
            estimate[:, group] = fit.top.coefficients

        def influence(group: int, values: Floats) -> Floats:
            if group not in fits:
                return np.zeros((width, values.shape[1]))
            moves: Floats = fits[group].inverse @ fits[group].residuals.of(self._lives(values))
            return moves

        scores = held.scores(influence, width)
        if method.draws is None:
            deviations = (yield from scope.totals(*scores)).deviations
        else:
            deviations = np.full((width, method.groups.lengths.sum()), np.nan)
            is_large = bool(4 * held.groups.lengths @ method.groups.lengths >= accumulator.COMPILED_FROM)
            for group, fit in fits.items():
                done = method.groups.starts[group]
                for weights in held.replicate_weights(group):
                    moves = fit.replicates(weights, is_large=is_large) - fit.top.coefficients
                    deviations[:, done : done + len(weights)] = moves.T
                    done += len(weights)
                    progress.report("Replicates", done, deviations.shape[1])
        return Quantity(method, estimate, deviations, scores.__getitem__)

    def compute(self, scope: Scope) -> Task[Outcome]:
        variables = ScopeVariables(scope)
        matrix, (time, event, entry) = yield from both(
            ModelMatrix.of(self.formula, variables), self.follow_up.terms(scope)
        )
        baseline: Term = ZERO if self.baseline is None else (yield from variables.level(self.baseline))
        names, terms = matrix.names[1:], matrix.terms[1:]
        if not names:
            return no_result(scope, "no fit: there is no coefficient")
        wanted = (time, event, baseline, matrix.offset(), *([] if entry is None else [entry]), *matrix.features()[1:])
        held = yield from ask(Hold(scope.domain, wanted, scope.method.draws))
        groups = range(len(held.groups))
        with one_blas_thread():  # These products are too narrow for more threads to repay their waiting.
            found = [_fit(self._lives(values), weights, names, self.ties) for values, weights in map(held.of, groups)]
        fits = {group: fit for group, fit in enumerate(found) if isinstance(fit, _Fit)}
        aliased, infinite = np.zeros((2, len(names), len(found)), dtype=bool)
        for group, fit in fits.items():
            aliased[:, group], infinite[:, group] = fit.aliased, fit.top.infinite
        failed = np.array([0 if group in fits else group + 1 for group in groups], dtype=np.intp)
        undefined = aliased | infinite | (failed > 0)
        value = (yield from self._value(scope, held, fits, len(names))).undefined(undefined)
        notes = [
            Note(failed, lambda number: f"no fit: {found[number - 1]}", explains_null=True),
            Note(
                aliased,
                "undefined: constant among those at risk, or collinear with earlier terms",
                True,
                NoteKind.ALIASED,
            ),
            Note(aliased.any(axis=0) & ~undefined, "may include the effect of an undefined term", kind=NoteKind.DOUBT),
            Note(infinite, "undefined: it is infinite, as when a level has no events", explains_null=True),
            Note(infinite.any(axis=0) & ~undefined, "another coefficient is infinite, and this is the limit"),
        ]
        for factor, coding in zip(self.formula.factors, matrix.codings, strict=True):
            if factor.is_column and not coding.is_category and (name := factor.columns[0]) in scope.labels:
                own = np.array([[term == factor.text] for term in terms])
                notes.append(
                    Note(own, f"{name} has value labels but enters as a number: C({name}) makes it a category")
                )
        return Outcome(
            value,
            names,
            notes,
            formula_terms=terms,
            columns=[self.formula.columns_of_terms.get(term, []) for term in terms],
            meanings=[Meaning(factors, self.follow_up.time, "Hazard ratio") for factors in factor_levels(matrix)[1:]],
        )


@entry_point
def cox(
    formula: str, *, event: str, entry: str | None = None, baseline: str | None = None, ties: Ties = "efron"
) -> Statistic:
    """Cox's (1972) proportional hazards model. `exponentiate()` on its result gives the hazard ratios.

    Args:
        formula: The column with the time of the event or of censoring, and the terms, such as "years ~ age + C(sex)".
        event: The column that is 1 or true for the event, and 0 or false for a censored time.
        entry: The column with the time after which each row is at risk, if it is not from the start.
        baseline: A column whose levels each have a baseline hazard of their own.
        ties: How events at the same time count: "efron" or "breslow".

    Returns:
        A statistic with a row for each coefficient, which is the logarithm of a hazard ratio.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.estimate(rp.cox("persons ~ tenure", event="insured")).exponentiate().to_polars()["term"].to_list()
    ['tenure[T.own]', 'tenure[T.rent]']
    """
    require_choice("ties", ties, get_args(Ties))
    parsed = parse_formula(formula)
    if parsed.response is None or not parsed.response.is_column:
        raise ReplicateError(f"The left of {formula!r} must be the column of times. To compute one, use with_columns.")
    if not parsed.has_intercept:
        raise ReplicateError("A Cox model's baseline hazard is its intercept. Take the 0 or - 1 out of the formula.")
    if not parsed.terms:
        raise ReplicateError(f"{formula!r} has no terms. For survival without any, use kaplan_meier.")
    follow_up = FollowUp.of(parsed.response.columns[0], event, entry)
    apart = () if baseline is None else (require_name("baseline", baseline),)
    columns = tuple(dict.fromkeys([*follow_up.columns, *parsed.columns, *apart]))
    return Cox("cox", columns, parsed, follow_up, baseline, ties)
