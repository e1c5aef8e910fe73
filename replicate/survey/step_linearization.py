"""The linearization of solved weighting steps, by the chain rule."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from replicate import limits
from replicate.arrays import Floats
from replicate.design.units import RowPsus, Units
from replicate.errors import NotPushed
from replicate.models.solver import whitening
from replicate.survey.samples import Passes
from replicate.survey.weight_states import (
    SampleState,
    Solved,
    full_totals,
    in_sample,
    levels_of,
    remainder_of,
    require_row_key,
)
from replicate.totals.moments import blocks_of
from replicate.totals.requests import (
    Totals,
    ask,
    together,
)
from replicate.totals.terms import ONE, Term
from replicate.variances.linearization import Controls
from replicate.variances.row_psus import RowControls
from replicate.weighting.base import Equations, Solution, Subsample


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
    remainder = remainder_of(solved.before, subsample, units)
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
        require_row_key(steps[0].before.sample)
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
