"""Solves a survey's weighting steps in turn, for the main weight and for each scheme of replicates.

It also checks that later steps have kept the controls of earlier ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from replicate import limits
from replicate.arrays import Floats
from replicate.design.declaration import Declaration
from replicate.design.supplied import JACKKNIVES, SuppliedReplicates
from replicate.design.units import Units
from replicate.errors import ReplicateError, counted, listing, warn
from replicate.generators.spares import WithSpares
from replicate.survey.samples import Sample
from replicate.survey.step_linearization import linearize
from replicate.survey.weight_states import (
    FEWER,
    SampleState,
    Solved,
    count_rows,
    full_totals,
    levels_of,
    remainder_of,
    require_row_key,
)
from replicate.totals.engine import Schemes
from replicate.totals.requests import (
    Replicates,
    unadjusted,
)
from replicate.totals.terms import ONE, WEIGHT, Number, Term, apply
from replicate.variances.linearization import Controls
from replicate.weighting.base import Constraint, Step, Subsample
from replicate.weighting.phases import SecondPhase
from replicate.weighting.remainder import spare_count
from replicate.weighting.stored import from_stored

_CHANGED = (
    "Data that has changed since it was written cannot be linearized, reported on or given new replicates. Estimate "
    "by the written replicates, or read the rows into a frame, declare the base weight and adjust again."
)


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
    require_row_key(state.sample)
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
    return remainder_of(state, subsample, base.units).factor(base) if isinstance(base, WithSpares) else ONE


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
