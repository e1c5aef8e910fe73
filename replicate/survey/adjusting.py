"""A survey's weighting steps, solved for a sample and for each of its variance methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from replicate import limits
from replicate.arrays import Floats
from replicate.design.declaration import Declaration
from replicate.design.units import Units
from replicate.engines.requests import Coverage, Replicates, Totals, unadjusted
from replicate.engines.terms import ONE, WEIGHT, Coded, Term, apply
from replicate.errors import ReplicateError, counted
from replicate.models.solver import whitening
from replicate.statistics.steps import ask, together
from replicate.survey.passes import Passes, Ways
from replicate.survey.sample import Sample
from replicate.survey.stage import FEWER, Stage, in_sample
from replicate.variances.calibrated import Controls
from replicate.weighting.base import Constraint, Solution, Step
from replicate.weighting.stored import from_stored


@dataclass(frozen=True)
class Solved:
    step: Step
    solution: Solution
    before: Stage
    after: Stage


def _levels(*levels: Coded | None) -> tuple[Coded, ...]:
    return tuple(level for level in levels if level is not None)


def full_totals(stage: Stage, wanted: Sequence[tuple[Term, tuple[Coded, ...]]]) -> list[Floats]:
    """Of each term in its levels, under the main weight."""
    tasks = [ask(Totals(ONE, (term,), levels, for_variance=False)) for term, levels in wanted]
    return [each.full[:, 0] for each in replace(stage, base=None).passes().run_one(together(tasks))]


def solve(sample: Sample, declaration: Declaration, way: Replicates | None) -> list[Solved]:
    stage, solved = Stage(sample, declaration, unadjusted(way)), []
    if way is not None:
        limits.require_within(len(way.coefficients), limits.REPLICATES, "Replicates to adjust", FEWER)
    for step in map(from_stored, declaration.adjustment.steps):
        with np.errstate(all="ignore"):
            solution = step._solve(stage)
        solved.append(Solved(step, solution, stage, stage := stage.after(solution)))
        if solution.may_be_negative:
            _refuse_negative(step, stage)
    return solved


def _refuse_negative(step: Step, stage: Stage) -> None:
    if count := int(replace(stage, base=None).passes().run_one(ask(Coverage(WEIGHT < 0))).rows[0]):
        raise ReplicateError(
            f"{step!r} makes the main weight negative in {counted(count, 'row')}. Give bounds, such as "
            "bounds=(0.2, 5), or use distance='raking', whose factors are positive."
        )


def _regressed(solved: Solved, regression: Term, regressors: Sequence[Constraint], scores: Floats) -> Floats:
    """The scores, times the inverse of the regressors' cross-products."""
    if len(regressors) == 1:
        (only,) = regressors
        (squares,) = full_totals(solved.after, [(regression * only.term * only.term, _levels(only.level))])
        return scores * np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)[:, None]
    pairs = [(one, other) for place, one in enumerate(regressors) for other in regressors[place:]]
    wanted = [(regression * a.term * b.term, _levels(a.level, None if a is b else b.level)) for a, b in pairs]
    blocks = {}
    for (one, other), totals in zip(pairs, full_totals(solved.after, wanted), strict=True):
        blocks[id(one), id(other)] = block = np.diag(totals) if one is other else totals.reshape(len(one.texts), -1)
        blocks[id(other), id(one)] = block.T
    basis = whitening(np.block([[blocks[id(a), id(b)] for b in regressors] for a in regressors])[None]).right[0]
    regressed: Floats = basis @ (basis.T @ scores)
    return regressed


def linearize(steps: Sequence[Solved], units: Units) -> Controls:
    """Each step takes off a multiple of what its own controls would miss by, linearized under the steps before it."""
    controls = Controls([], np.zeros((0, len(units))))
    for solved in steps:
        before, solution = solved.before, solved.solution
        count = len(controls.scores) + sum(len(each.texts) for each in solution.constraints)
        way_out = "Use replicates, as with rp.jackknife(groups=100)."
        limits.require_within(count * len(units), limits.NUMBERS, "Controls times PSUs, to linearize", way_out)
        sample = replace(before.sample, units=units, controls=controls if controls.regressors else None)
        passes = Passes(sample, [None], before.declaration, (), None)
        (scope,), factor = passes.scopes(), solution.factor(in_sample, before.weight)
        asked = [
            Totals(ONE, ((factor - 1 if each.targets is None else factor) * each.term,), _levels(each.level))
            for each in solution.constraints
        ]
        found = passes.run_one(together([scope.reduce(each) for each in (Totals(ONE, (ONE,)), *asked)]))
        size, *misses = (np.array([scope.method.spread(row, 0) for row in deviations]) for _, deviations in found)
        for each, own in zip(solution.constraints, misses, strict=True):
            if each.per_size is not None:
                own -= each.per_size[:, None] * size
        regression = solution.regression(in_sample, before.weight)
        controls = Controls(
            [*controls.regressors, *((each.level, regression * each.term) for each in solution.constraints)],
            np.vstack([controls.scores, _regressed(solved, regression, solution.constraints, np.vstack(misses))]),
            [*controls.notes, *filter(None, [solution.approximation])],
        )
    return controls


def undone(steps: Sequence[Solved]) -> Iterator[str]:
    """The controls that later steps have moved the weights away from."""
    for solved in steps[:-1]:
        controls = [each for each in solved.solution.constraints if each.targets is not None]
        wanted = [(each.reported, _levels(each.level)) for each in controls]
        pairs = zip(controls, full_totals(solved.after, wanted), full_totals(steps[-1].after, wanted), strict=True)
        misses = [
            (abs(now / met - 1), text)
            for each, then, finally_ in pairs
            for text, met, now in zip(each.texts, then, finally_, strict=True)
            if met
        ]
        if misses and max(misses)[0] > 1e-6:
            yield (
                f"The weights no longer meet the controls of {solved.step!r}: later steps moved {max(misses)[1]} by "
                f"{max(misses)[0]:.3%}. To keep them, put that step last, or give all the controls to one step."
            )


class Adjuster:
    """Keeps what it has solved, for samples whose rows are the same."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration
        self._solved: dict[Replicates | None, list[Solved]] = {}
        self._controls: dict[Units, Controls] = {}

    def solved(self, sample: Sample, way: Replicates | None) -> list[Solved]:
        known = self._solved  # another thread's call may replace it
        if way is None and known:  # any of them has the main weight's factors
            return next(iter(known.values()))
        if way not in known:
            known[way] = solve(sample, self._declaration, way)
        return known[way]

    def keep_only(self, way: Replicates | None) -> None:
        self._solved = {each: solved for each, solved in list(self._solved.items()) if each is way}

    def _history(self, sample: Sample, adjusted: Sample) -> list[Solved]:
        """Written weights are made again from their base weight, which must give the same."""
        declaration = self._declaration.unwound()
        way_out = "Rows or columns have changed since they were written. Use the replicates, or adjust the base weight."
        try:
            steps = solve(sample, declaration, None)
        except ReplicateError as error:
            raise ReplicateError(f"The written weights cannot be linearized: {error} {way_out}") from error
        gaps = [(apply("abs", steps[-1].after.weight - WEIGHT), ()), (WEIGHT, ())]
        gap, size = full_totals(Stage(adjusted, self._declaration, None), gaps)
        if not gap[0] <= 1e-9 * size[0]:
            raise ReplicateError(
                f"The written weights are not what their steps give, so cannot be linearized. {way_out}"
            )
        return steps

    def apply(self, sample: Sample, ways: Ways) -> tuple[Sample, Ways]:
        adjustment, adjusted, changed = self._declaration.adjustment, sample, list(ways)
        if adjustment.steps:
            changed = [way and self.solved(sample, way)[-1].after.replicates for way in ways]
            adjusted = replace(sample, factor=self.solved(sample, None)[-1].after.sample.factor)
        if adjustment and sample.units is not None and None in ways:
            if sample.units not in self._controls:
                steps = self._history(sample, adjusted) if adjustment.done else self.solved(sample, None)
                self._controls[sample.units] = linearize(steps, sample.units)
            adjusted = replace(adjusted, controls=self._controls[sample.units])
        return adjusted, changed
