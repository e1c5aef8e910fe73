"""Solves a survey's weighting steps in turn, for the main weight and for each scheme of replicates.

It also linearizes the solved steps, and checks that later steps have kept the controls of earlier ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers, Packed, Runs
from replicate.columns.keys import Keys
from replicate.columns.kinds import Kinds
from replicate.columns.levels import Labels
from replicate.design.declaration import Declaration
from replicate.design.supplied import JACKKNIVES, SuppliedReplicates
from replicate.design.units import RowPsus, Units
from replicate.errors import NotPushed, ReplicateError, counted, listing, warn
from replicate.generators.base import GeneratedReplicates
from replicate.generators.spares import WithSpares
from replicate.models.solver import whitening
from replicate.survey.samples import Passes, Sample
from replicate.totals import requests
from replicate.totals.engine import Schemes
from replicate.totals.moments import blocks_of
from replicate.totals.requests import (
    AdjustedReplicates,
    Coverage,
    Draws,
    Products,
    ProductTotals,
    Replicates,
    Sums,
    Totals,
    ask,
    together,
    unadjusted,
)
from replicate.totals.terms import ONE, WEIGHT, Coded, JointLevel, Lookup, Number, PerReplicate, Term, apply, as_term
from replicate.variances.linearization import Controls
from replicate.variances.row_psus import RowControls
from replicate.weighting.base import Constraint, Equations, Solution, Step, Subsample
from replicate.weighting.phases import SecondPhase
from replicate.weighting.remainder import Remainder, spare_count
from replicate.weighting.stored import from_stored

FEWER = "Use fewer levels, or fewer replicates, as with rp.jackknife(groups=100)."
_CHANGED = (
    "Data that has changed since it was written cannot be linearized, reported on or given new replicates. Estimate "
    "by the written replicates, or read the rows into a frame, declare the base weight and adjust again."
)


def in_sample(level: Coded | None, table: Floats) -> Term:
    return as_term(table[0, 0]) if level is None else Lookup(level, Packed.of(table[0]))


def in_replicates(level: Coded | None, table: Floats) -> Term:
    return PerReplicate(level, np.ascontiguousarray(table[1:]))


@dataclass(frozen=True)
class SampleState:
    """A sample's main and replicate weights between two weighting steps."""

    sample: Sample  # with the factor of the main weight
    declaration: Declaration
    base: SuppliedReplicates | GeneratedReplicates | None
    factor: Term = ONE  # of the replicates
    drawn: Term = ONE  # by which a second phase varies the spare replicates; it is sampling, and no adjustment

    @property
    def labels(self) -> Labels:
        return self.sample.source.labels if self.declaration.shows_labels else {}

    @property
    def replicates(self) -> Replicates | None:
        factor = self.factor * self.drawn
        return self.base if self.base is None or factor == ONE else AdjustedReplicates(self.base, factor)

    @property
    def kinds(self) -> Kinds:
        return self.sample.source.kinds

    @property
    def coefficients(self) -> Floats:
        return np.zeros(0) if self.base is None else self.base.coefficients

    @property
    def _declared(self) -> Term:
        return ONE if self.declaration.weight is None else Number(self.declaration.weight)

    @property
    def weight(self) -> Term:
        return self._declared * self.sample.factor

    @property
    def replicate_weight(self) -> Term:
        """The declared weight times the replicates' adjustments. The engine multiplies in each replicate's factor."""
        return self._declared * self.factor

    def after(self, solution: Solution) -> "SampleState":
        sample = replace(self.sample, factor=self.sample.factor * solution.factor(in_sample, self.weight))
        return replace(self, sample=sample, factor=self.factor * solution.factor(in_replicates, self.replicate_weight))

    def passes(self, by: Sequence[str] = ()) -> Passes:
        """Prepare passes under these weights. The units are left out unless generated replicates need them."""
        sample = self.sample if isinstance(self.base, GeneratedReplicates) else replace(self.sample, units=None)
        return Passes(sample, [self.replicates], self.declaration, by, None)

    def cells(self, columns: Sequence[str]) -> "StateCells":
        return StateCells(self, tuple(columns))


class StateCells:
    """Totals in the cells of some columns, under a state's main weight and then under each replicate."""

    def __init__(self, state: SampleState, columns: tuple[str, ...]) -> None:
        self._state, self._passes, self._replicates = state, state.passes(columns), state.replicates
        keys, self._count = self._passes.rows.groups, self._passes.rows.group_count
        self.level: Coded | None = None if keys is None else JointLevel(columns, keys)
        self.values = (
            pl.DataFrame() if keys is None else keys.table.rename(dict(zip(keys.table.columns, columns, strict=True)))
        )
        self._sets = 1 + (0 if self._replicates is None else len(self._replicates.coefficients))
        limits.require_within(self._sets * self._count, limits.NUMBERS // 8, "Weighting cells times replicates", FEWER)

    def rows(self, domain: Term = ONE) -> Integers:
        return self._passes.run_one(ask(requests.Coverage(domain))).weighted

    def totals(self, *terms: Term) -> Floats:
        if self._replicates is None:
            return self._passes.run_one(ask(requests.Totals(ONE, terms, for_variance=False))).full[:, None]
        (scope,) = self._passes.scopes()
        found, totals = self._passes.run_one(scope.totals(*terms)), np.empty((len(terms), self._sets, self._count))
        totals[:, 0] = found.estimate
        for own, values in zip(totals, found.replicates, strict=True):
            for cell in range(self._count):
                own[1:, cell] = scope.method.spread(values, cell)
        return totals

    def sums(self, products: Callable[[Term], Products], coefficients: Floats) -> Sums:
        by_set, replicates = coefficients.reshape(self._sets, self._count, *coefficients.shape[1:]), self._sets - 1
        asked = [ProductTotals(ONE, Packed.of(by_set[0]), None, False, products(self._state.weight))]
        if self._replicates is not None:
            groups = Runs(np.full(self._count, replicates))
            shared = bool((by_set == by_set[0]).all())  # as they are at the start
            by_cell = Packed.of(by_set[0] if shared else by_set[1:].swapaxes(0, 1).reshape(-1, *coefficients.shape[1:]))
            draws = Draws(self._replicates, groups, groups.position)
            asked.append(ProductTotals(ONE, by_cell, draws, shared, products(self._state.replicate_weight)))
        main, *drawn = self._passes.run_one(together([ask(each) for each in asked]))
        if not drawn:
            return main
        order = np.arange(self._count * replicates).reshape(self._count, replicates).T.ravel()
        pairs = zip(vars(main).values(), vars(drawn[0]).values(), strict=True)
        return Sums(*(np.concatenate([first, others[order]]) for first, others in pairs))


def _passes(state: SampleState, units: Units) -> Passes:
    return Passes(replace(state.sample, units=units), [None], state.declaration, (), None)


def no_controls(state: SampleState, units: Units, count: int) -> RowControls:
    """Start an empty set of controls for row PSUs.

    The basis gets two places for each of `count` controls: one for the total that it reaches, and one for its target.
    """
    basis = _passes(state, units).totaller.moments
    assert basis is not None
    basis.places = 2 * count
    return RowControls([], np.zeros((0, basis.places)), basis=basis)


def coefficients(state: SampleState, controls: RowControls, requests: Sequence[Totals]) -> list[Floats]:
    """Add each request's term to the basis, and give its coefficients there, as levels x places."""
    passes, found = _passes(state, controls.basis.units), []
    passes.totaller.extend(controls.basis, [block for each in requests for block in blocks_of(each, state.weight)])
    companions = passes.run_one(together([together([*map(ask, controls.companions(each))]) for each in requests]))
    for request, answers in zip(requests, companions, strict=True):
        own = controls.basis.coefficients(blocks_of(request, state.weight))
        totals = np.hstack([own[:, :0], *(each.full.reshape(len(own), -1) for each in answers)])
        found.append(own - totals @ controls.scores)
    return found


@dataclass(frozen=True)
class Solved:
    """A weighting step with its solution, and the states before and after it."""

    step: Step
    solution: Solution
    before: SampleState
    after: SampleState


def levels_of(*levels: Coded | None) -> tuple[Coded, ...]:
    return tuple(level for level in levels if level is not None)


def full_totals(state: SampleState, wanted: Sequence[tuple[Term, tuple[Coded, ...]]]) -> list[Floats]:
    """Total each term in its levels, under the main weight alone."""
    tasks = [ask(Totals(ONE, (term,), levels, for_variance=False)) for term, levels in wanted]
    return [each.full[:, 0] for each in replace(state, base=None).passes().run_one(together(tasks))]


def _require_row_key(sample: Sample) -> None:
    if not sample.row_key:
        raise NotPushed(
            "a second phase after a first without replacement needs a column that identifies the rows",
            "Name one as the last stage of psu=. If that stage is new, give it an fpc or a probability of 1.",
        )


def _remainder(state: SampleState, subsample: Subsample, units: Units) -> Remainder:
    _require_row_key(state.sample)
    key = state.sample.row_key
    cells = replace(state, base=None).cells(key)
    weights, numbers = cells.totals(ONE, subsample.stratum)[:, 0]
    chosen = numbers != 0
    rows, stratum = cells.values.filter(chosen), np.rint(numbers[chosen] / weights[chosen]).astype(np.intp) - 1
    unit = units.of_identifiers(rows, key) if units.design.psu else units.numbering[rows.to_series().to_numpy()]
    assert cells.level is not None
    level = JointLevel(key, Keys(cells.level.levels.table.filter(chosen)))
    return Remainder(level, unit, stratum, np.sqrt(units.shortfall[unit] * subsample.scale[stratum]))


def _with_spares(state: SampleState, steps: Sequence[Step]) -> SampleState:
    """Add the replicates that will carry a second phase's remainder, if it has one."""
    base, units = state.base, state.sample.units
    phase = next((step for step in steps if isinstance(step, SecondPhase)), None)
    if phase is None or base is None or isinstance(base, WithSpares) or units is None or not units.is_corrected:
        return state
    if isinstance(base, SuppliedReplicates):
        raise ReplicateError(
            "These replicates stand for a first phase without replacement, and would shrink the second phase's "
            "variance too. Generate them anew before second_phase, as with .with_replicates(rp.generalized())."
        )
    _require_row_key(state.sample)
    count = spare_count(phase.count(replace(state, base=None)), len(base.coefficients))
    return replace(state, base=WithSpares.after(base, count))


def _drawn(state: SampleState, subsample: Subsample) -> Term:
    """The factor by which a second phase varies the spare replicates, if there are any."""
    base = state.base
    if subsample.is_thin and base is not None and base.method not in JACKKNIVES:
        warn(
            f"The second phase has few rows in each stratum, where the replicates of {base.label} can understate its "
            "variance. Prefer linearization or a jackknife, or merge strata."
        )
    return _remainder(state, subsample, base.units).factor(base) if isinstance(base, WithSpares) else ONE


def _solve_step(step: Step, state: SampleState) -> Solved:
    with np.errstate(all="ignore"):
        solution = step._solve(state)
    after = state.after(solution)
    if solution.subsample is not None:
        after = replace(after, drawn=_drawn(state, solution.subsample))
    solved = Solved(step, solution, state, after)
    if solution.may_be_negative:
        _refuse_negative(step, solved.after)
    return solved


def _require_supported(declaration: Declaration) -> None:
    """Refuse the steps whose variance this survey would get only in part."""
    adjustment, design = declaration.adjustment, declaration.design
    if adjustment.estimated > 1:
        raise ReplicateError(
            "Only one step can have estimated controls, since the covariance between those of two is not known. "
            "Estimate all the controls in one call, and give them to one step."
        )
    if adjustment.estimated and declaration.samples is not None:
        raise ReplicateError(
            "Estimated controls would tie independent samples together. Declare one survey without samples=, with "
            "that column among its strata."
        )
    if adjustment.phases > 1:
        raise ReplicateError("This survey has a second phase already, and a third is not supported.")
    if adjustment.phases and design is None and declaration.samples is not None and declaration.samples.stack:
        raise ReplicateError("This stack has not kept its samples' designs. Call second_phase on each, and then stack.")


def solve(sample: Sample, declaration: Declaration, scheme: Replicates | None) -> list[Solved]:
    state, solved, adjustment = SampleState(sample, declaration, unadjusted(scheme)), [], declaration.adjustment
    if scheme is not None:
        limits.require_within(len(scheme.coefficients), limits.REPLICATES, "Replicates to adjust", FEWER)
    steps = [from_stored(step) for step in adjustment.steps]
    _require_supported(declaration)
    needed = [
        *filter(None, [declaration.weight]),
        *adjustment.columns,
        *(name for step in steps for name in step._columns),
    ]
    if lost := [name for name in dict.fromkeys(needed) if name not in sample.source.names]:
        raise ReplicateError(f"The weighting steps need {listing(lost)}, which the data no longer has. {_CHANGED}")
    state = _with_spares(state, steps)
    for number, step in enumerate(steps, 1):
        try:
            solved.append(_solve_step(step, state))
        except ReplicateError as error:
            if scheme is None and number <= adjustment.written_after:
                raise ReplicateError(f"The written weights cannot be made again: {error} {_CHANGED}") from error
            raise
        state = solved[-1].after
        if number == adjustment.written_after and adjustment.written_as is not None:
            _require_as_written(state, Number(adjustment.written_as), solved[0].before.weight)
    return solved


def count_rows(state: SampleState, *domains: Term) -> list[int]:
    found = replace(state, base=None).passes().run_one(together([ask(Coverage(domain)) for domain in domains]))
    return [int(each.rows[0]) for each in found]


def _require_as_written(state: SampleState, written: Term, base: Term) -> None:
    rows, same = count_rows(state, ONE, apply("abs", WEIGHT - written) <= (WEIGHT + base) * 1e-8)
    if same < rows:
        raise ReplicateError(
            f"The written weights are not what their steps give, in {counted(rows - same, 'row')}. {_CHANGED}"
        )


def _refuse_negative(step: Step, state: SampleState) -> None:
    if count := count_rows(state, WEIGHT < 0)[0]:
        raise ReplicateError(
            f"{step!r} makes the main weight negative in {counted(count, 'row')}. Give bounds, such as "
            "bounds=(0.2, 5), or use distance='raking', whose factors are positive."
        )


def _regressed(solved: Solved, regression: Term, scores: Floats) -> Floats:
    """Multiply the scores by the inverse of the cross-products of the step's constraints."""
    regressors = solved.solution.regressors or solved.solution.constraints
    if len(regressors) == 1:  # their matrix is diagonal, and may be large
        (only,) = regressors
        (squares,) = full_totals(solved.after, [(regression * only.term * only.term, levels_of(only.level))])
        return scores * np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)[:, None]
    places = range(len(regressors))
    pairs = list(combinations_with_replacement(places, 2))
    wanted = []
    for row, column in pairs:
        one, other = regressors[row], regressors[column]
        wanted.append((regression * one.term * other.term, levels_of(one.level, other.level if row < column else None)))
    blocks = {}
    for (row, column), totals in zip(pairs, full_totals(solved.after, wanted), strict=True):
        blocks[row, column] = totals.reshape(len(regressors[row].texts), -1) if row < column else np.diag(totals)
        blocks[column, row] = blocks[row, column].T
    basis = whitening(np.block([[blocks[row, column] for column in places] for row in places])[None]).right[0]
    regressed: Floats = basis @ (basis.T @ scores)
    return regressed


def _scores(state: SampleState, units: Units, controls: Controls, requests: Sequence[Totals]) -> list[Floats]:
    """Give each request's linearized scores under the earlier steps' controls, as levels x units."""
    if isinstance(controls, RowControls):
        return coefficients(state, controls, requests)
    sample = replace(state.sample, units=units, controls=controls if controls.regressors else None)
    passes = Passes(sample, [None], state.declaration, (), None)
    (scope,) = passes.scopes()
    found = passes.run_one(together([scope.reduce(each) for each in requests]))
    scores = [np.array([scope.method.spread(row, 0) for row in deviations]) for _, deviations in found]
    return [np.pad(each, ((0, 0), (0, controls.scores.shape[1] - each.shape[1]))) for each in scores]


def _notes(controls: Controls, solution: Solution) -> list[str]:
    return list(dict.fromkeys([*controls.notes, *filter(None, [solution.approximation])]))


def _after_model(solved: Solved, equations: Equations, units: Units, controls: Controls) -> Controls:
    """Add a step that fits a model, whose coefficients move by the inverse information times its equations."""
    misses = _scores(solved.before, units, controls, [Totals(ONE, (term,), ()) for term in equations.terms])
    return replace(
        controls,
        regressors=[*controls.regressors, *((None, slope) for slope in equations.slopes)],
        scores=np.vstack([controls.scores, equations.inverse @ np.vstack(misses)]),
        notes=_notes(controls, solved.solution),
    )


def _with_remainder(solved: Solved, subsample: Subsample, units: Units, controls: Controls, miss: Floats) -> Controls:
    """Open the columns of a second phase's remainder, and fill them in for the `miss` of its strata's counts."""
    remainder = _remainder(solved.before, subsample, units)
    miss[remainder.stratum, len(units) + remainder.unit] = remainder.root * subsample.expansion[remainder.stratum]
    own = np.zeros(len(units))
    own[remainder.unit] = remainder.root / subsample.inflation[remainder.stratum]
    return replace(controls, remainder=own)


def _after_step(solved: Solved, units: Units, controls: Controls) -> Controls:
    """Add one step's constraints to the controls.

    To first order, the step subtracts a multiple of the amounts by which it would miss its controls if its factors
    stayed as they are.
    """
    before, solution, constraints = solved.before, solved.solution, solved.solution.constraints
    if solution.equations is not None:
        return _after_model(solved, solution.equations, units, controls)
    factor, regression = (each(in_sample, before.weight) for each in (solution.factor, solution.regression))
    reached = [Totals(ONE, (factor * each.term,), levels_of(each.level)) for each in constraints]
    kept = [Totals(ONE, (each.term,), levels_of(each.level)) for each in constraints]
    # Targets that are not fixed: the totals that the step keeps, or multiples of the sum of the weights.
    moving = [
        own if each.targets is None else Totals(ONE, (ONE,), ()) for each, own in zip(constraints, kept, strict=True)
    ]
    if solution.holds_rows:
        targets = _scores(before, units, controls, moving)
        controls = replace(controls, regressors=[(level, term * regression) for level, term in controls.regressors])
        misses = _scores(before, units, controls, reached)
    else:
        found = _scores(before, units, controls, [*reached, *moving])
        misses, targets = found[: len(reached)], found[len(reached) :]
    if solution.inflation != ONE:
        added = [replace(each, terms=(each.terms[0] * (solution.inflation - 1),)) for each in reached]
        extra = _scores(before, units, replace(controls, regressors=[]), added)
        misses = [miss + more for miss, more in zip(misses, extra, strict=True)]
    if solution.subsample is not None and units.is_corrected:
        controls = _with_remainder(solved, solution.subsample, units, controls, misses[0])
    for each, miss, target in zip(constraints, misses, targets, strict=True):
        if each.errors is not None and each.errors.size:
            miss[:, -each.errors.shape[1] :] -= each.errors
        if each.targets is None:
            miss -= target
        elif each.per_size is not None:
            miss -= each.per_size[:, None] * target
    regressors = solution.regressors or constraints
    return replace(
        controls,
        regressors=[*controls.regressors, *((each.level, regression * each.term) for each in regressors)],
        scores=np.vstack([controls.scores, _regressed(solved, regression, np.vstack(misses))]),
        notes=_notes(controls, solution),
        inflation=controls.inflation * solution.inflation,
    )


def linearize(steps: Sequence[Solved], units: Units) -> Controls:
    """Linearize the steps by the chain rule: each step's misses are linearized under the steps before it."""
    constraints = [each for solved in steps for each in solved.solution.constraints]
    count = sum(len(each.texts) for each in constraints)
    count += sum(len(solved.solution.equations.terms) for solved in steps if solved.solution.equations)
    errors = max((each.errors.shape[1] for each in constraints if each.errors is not None), default=0)
    if units.is_corrected and any(solved.solution.subsample for solved in steps):
        _require_row_key(steps[0].before.sample)
        errors += len(units)
    way_out = "Use replicates, as with rp.jackknife(groups=100)."
    limits.require_within(count * len(units), limits.NUMBERS, "Controls times PSUs, to linearize", way_out)
    controls = Controls([], np.zeros((0, len(units) + errors)), errors=errors)
    if isinstance(units, RowPsus):
        if errors or any(solved.solution.inflation != ONE for solved in steps):
            raise NotPushed(
                "where each row of a table is its own PSU, estimated controls and a second phase cannot be linearized",
                "Name a column that identifies the rows as psu=, or use replicates.",
            )
        controls = no_controls(steps[0].before, units, count)
    for solved in steps:
        controls = _after_step(solved, units, controls)
    return controls


def as_controlled(state: SampleState, controls: Sequence[Constraint]) -> list[Floats]:
    """Give the totals or shares that the state's main weight reaches for each control."""
    found = full_totals(state, [(each.reported, levels_of(each.level)) for each in controls])
    return [totals / totals.sum() if each.is_shares else totals for each, totals in zip(controls, found, strict=True)]


def undone(steps: Sequence[Solved]) -> Iterator[str]:
    """Yield a warning for each step whose controls the later steps no longer meet."""
    first = steps[0].before
    if first.declaration.adjustment.done:
        try:
            steps = solve(first.sample, first.declaration.unwound(), None)
        except ReplicateError:
            yield "The rows have changed since they were written, so the controls of the written steps are not checked."
    for solved in steps[:-1]:
        controls = [each for each in solved.solution.constraints if each.targets is not None]
        if not controls:
            continue
        met, now = (np.concatenate(as_controlled(each.after, controls)) for each in (solved, steps[-1]))
        misses = np.abs(now - met) / np.concatenate([each.scales for each in controls])
        if misses.max() > 1e-6:
            text = [text for each in controls for text in each.texts][misses.argmax()]
            yield (
                f"The weights no longer meet the controls of {solved.step!r}: later steps moved {text} by "
                f"{misses.max():.3%}. To keep them, put that step last, or give all the controls to one step."
            )


class Adjuster:
    """Solves the weighting steps, and keeps the solutions for later samples that have the same rows."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration
        self._solved: dict[Replicates | None, list[Solved]] = {}
        self._controls: dict[Units, Controls] = {}

    def solved(self, sample: Sample, scheme: Replicates | None) -> list[Solved]:
        known = self._solved  # another thread's call may replace it
        if scheme is None and known:  # any of them has the main weight's factors
            return next(iter(known.values()))
        if scheme not in known:
            known[scheme] = solve(sample, self._declaration, scheme)
        return known[scheme]

    def keep_only(self, scheme: Replicates | None) -> None:
        self._solved = {each: solved for each, solved in list(self._solved.items()) if each is scheme}

    def history(self, sample: Sample) -> list[Solved]:
        """Solve all the steps for the main weight. Those of written weights are solved again from the base weight."""
        if self._declaration.adjustment.done:
            return solve(sample, self._declaration.unwound(), None)
        return self.solved(sample, None)

    def apply(self, sample: Sample, schemes: Schemes) -> tuple[Sample, Schemes]:
        adjustment, adjusted, changed = self._declaration.adjustment, sample, list(schemes)
        if adjustment.steps:
            changed = [scheme and self.solved(sample, scheme)[-1].after.replicates for scheme in schemes]
            adjusted = replace(sample, factor=self.solved(sample, None)[-1].after.sample.factor)
        if adjustment and sample.units is not None and None in schemes:
            if sample.units not in self._controls:
                self._controls[sample.units] = linearize(self.history(sample), sample.units)
            adjusted = replace(adjusted, controls=self._controls[sample.units])
        return adjusted, changed
