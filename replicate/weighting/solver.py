"""The solution of a calibration, under the distances of Deville and Särndal (1992)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Runs, all_finite
from replicate.errors import ReplicateError, is_number, require_choice
from replicate.models.solver import Evaluation, search, whitening
from replicate.options import DistanceName
from replicate.totals.program import Known, Program
from replicate.totals.requests import Products, Sums, at_once, finished
from replicate.totals.terms import ONE, Predictor, Term, apply, total_of
from replicate.weighting.base import Parameter, Solution, set_text
from replicate.weighting.controls import Targets

_UNBOUNDED = (-math.inf, math.inf)
_LARGEST_EXPONENT = 200.0  # a row without weight may have any u, and 0 times its factor must stay 0
MET = 1e-10  # the relative miss that counts as none
_ROUNDING = 3e-14
_SWEEPS = 200  # of proportional fitting, before Newton's method takes over
_NEWTON_WORK = 3e10  # sets times the cube of the controls, above which it does not
AT_BOUNDS = "linearization of calibration is approximate: it ignores that the bounds hold some factors"


@dataclass(frozen=True)
class Distance:
    name: str
    bounds: tuple[float, float] = _UNBOUNDED

    @classmethod
    def of(cls, name: str, bounds: Any) -> "Distance":
        require_choice("distance", name, get_args(DistanceName))
        if bounds is None and name != "logit":
            return cls(name)
        pair = tuple(bounds) if isinstance(bounds, list | tuple) else ()
        if not (len(pair) == 2 and all(map(is_number, pair)) and 0 <= pair[0] < 1 < pair[1]):
            raise ReplicateError(
                f"bounds takes the least and the greatest factor, with 0 <= least < 1 < greatest, such as (0.5, 2), "
                f"not {bounds!r}."
            )
        if name == "logit" and math.isinf(pair[1]):
            raise ReplicateError("The logit distance needs a finite upper bound. For none, use distance='raking'.")
        return cls(name, (float(pair[0]), float(pair[1])))

    @property
    def is_bounded(self) -> bool:
        return self.bounds != _UNBOUNDED

    def factor(self, u: Term) -> Term:
        return self.at(u)[1]

    def is_held(self, u: Term) -> Term:
        """Whether the factor is at a bound. Logit factors never quite are, so within 1% of their range counts."""
        (low, high), factor = self.bounds, self.factor(u)
        near = 0.01 * (high - low) if self.name == "logit" else 1e-12
        return factor <= low + near if math.isinf(high) else (factor <= low + near) | (factor > high - near)

    def _logit(self, u: Term) -> tuple[Term, Term, Term]:
        low, high = self.bounds
        steepness = (high - low) / ((1 - low) * (high - 1))
        free = u * steepness + math.log((1 - low) / (high - 1))
        held = free.between(-50, 50)
        odds = apply("exp", held)
        share = odds / (odds + 1)
        integral = low * u + (apply("log", odds + 1) + share * (free - held)) * ((high - low) / steepness)
        return integral, low + share * (high - low), share / (odds + 1) * ((high - low) * steepness)

    def at(self, u: Term) -> tuple[Term, Term, Term]:
        """The integral of F, F itself, and its slope."""
        if self.name == "logit":
            return self._logit(u)
        if self.name == "linear":
            low, high = (bound - 1 for bound in self.bounds)
            held = u.between(low, high)
            integral, factor, slope = held + held * held * 0.5, held + 1, ONE
        else:
            low, high = (math.log(bound) if bound > 0 else -math.inf for bound in self.bounds)
            held = u.between(low, min(high, _LARGEST_EXPONENT))
            integral = factor = slope = apply("exp", held)
        if not self.is_bounded:
            return integral, factor, slope
        return integral + factor * (u - held), factor, slope * apply("equal", u, held)


class Calibrating:
    """Finds a multiplier for each control. A row's factor is the distance's F of the sum of its own multipliers."""

    def __init__(self, label: str, targets: Targets, distance: Distance) -> None:
        self._label, self._targets, self._distance = label, targets, distance
        self._by_cell = len(targets.features) == 1  # whether all the rows of a cell get one factor

    def _fit_proportionally(self, sweeps: int) -> tuple[Floats, Floats]:
        """The cells' factors, and the misses."""
        targets, worst = self._targets, np.inf
        weights = np.asfortranarray(targets.weights)  # the order in which the sparse products need no copy
        factors, margins = np.ones_like(weights), targets.by_margin(targets.values)
        for _ in range(sweeps):
            for classes, wanted in margins:
                factors *= classes.spread(np.where(wanted > 0, wanted / classes.totals(weights * factors), 0))
            misses = targets.misses(targets.margins_of(weights * factors))
            before, worst = worst, misses.max()
            if worst < 1e-15 or before <= worst < MET or np.isinf(worst):
                break
        return np.ascontiguousarray(factors), misses

    def _coefficients(self, multipliers: Floats) -> Floats:
        """Sets x cells x features: in a cell, the margins' multipliers add up to an intercept."""
        targets = self._targets
        coefficients = np.zeros((*targets.weights.shape, len(targets.features)))
        for classes, own in targets.by_margin(multipliers):
            coefficients[:, :, 0] += classes.spread(own)
        coefficients[:, :, 1:] = multipliers[:, None, targets.levels :]
        return coefficients

    def _at(self, weight: Term) -> tuple[Term, Term, Term]:
        """The distance's three functions of the predictor, in a row that has this weight so far."""
        return self._distance.at(Predictor(0))

    def _sums(
        self, coefficients: Floats, products: Callable[[Term], tuple[Term, Term, Term]]
    ) -> tuple[Floats, Floats, Floats]:
        """For each set and cell, the weighted totals of three functions of the predictor: as f, f x and f x x'."""
        targets, (sets, cells, width) = self._targets, coefficients.shape
        if self._by_cell:
            sums = Sums(*(of_predictors(each, coefficients[:, :, 0]) * targets.weights for each in products(ONE)))
        else:
            sums = targets.cells.sums(
                lambda weight: Products(tuple(targets.features), *((each,) for each in products(weight))),
                coefficients.reshape(-1, 1, width),
            )
        return (
            np.where(targets.emptied, 0, sums.scalars.reshape(sets, cells)),
            np.where(targets.emptied[:, None], 0, sums.vectors.reshape(sets, cells, width)),
            np.where(targets.emptied[:, None, None], 0, sums.matrices.reshape(sets, cells, width, width)),
        )

    @cached_property
    def _pairs_of_levels(self) -> Any:
        """A sparse matrix that marks, for each pair of the margins' levels, the cells that have both."""
        from scipy import sparse

        levels, cells = self._targets.levels, self._targets.weights.shape[1]
        design = sparse.hstack([classes.indicators for classes in self._targets.classes], format="csr")
        of_cell = Runs(np.diff(design.indptr).astype(np.intp))
        others = Runs(of_cell.repeat(of_cell.lengths))
        cell = others.repeat(of_cell.index)
        pairs = (
            others.repeat(design.indices.astype(np.intp)) * levels
            + design.indices[of_cell.starts[cell] + others.position]
        )
        return sparse.csc_array((np.ones(len(cell)), (pairs, cell)), (levels * levels, cells))

    def _information(self, matrices: Floats) -> Floats:
        """Turn each cell's cross-products of the features into those of the controls."""
        (sets, count), levels = self._targets.values.shape, self._targets.levels
        information = np.zeros((sets, count, count))
        information[:, levels:, levels:] = matrices[:, :, 1:, 1:].sum(axis=1)
        if levels:
            by_pair = self._pairs_of_levels @ matrices[:, :, 0, 0].T
            information[:, :levels, :levels] = by_pair.T.reshape(sets, levels, levels)
            for place in range(levels, count):
                by_level = self._targets.margins_of(matrices[:, :, 0, place - levels + 1])
                information[:, place, :levels] = information[:, :levels, place] = by_level
        return information

    def _evaluate(self, multipliers: Floats) -> Evaluation:
        """The dual of the distance, whose gradient is what the controls are missed by."""
        targets = self._targets
        integrals, vectors, matrices = self._sums(self._coefficients(multipliers), self._at)
        totals = np.hstack([targets.margins_of(vectors[:, :, 0]), vectors[:, :, 1:].sum(axis=1)])
        objective = (multipliers * targets.values).sum(axis=1) - integrals.sum(axis=1)
        return Evaluation(objective, targets.values - totals, self._information(matrices)).per(targets.population[:, 0])

    def _fit_by_newton(self) -> Floats:
        """The multipliers."""
        start = np.zeros_like(self._targets.values)
        limits.require_within(
            start.size * start.shape[1],
            limits.NUMBERS // 4,
            f"Replicates times the square of the controls in {self._label}",
            "Use fewer levels or replicates, or rake.",
        )
        met = np.full_like(start, np.nan)  # points that were seen to meet the controls but for rounding

        def evaluate(point: Floats) -> Evaluation:
            found = self._evaluate(point)
            is_met = all_finite(point) & (self._misses(found) < _ROUNDING).all(axis=1)
            met[is_met] = point[is_met]
            return found

        first = evaluate(start)
        assert first.matrix is not None
        found = finished(search(lambda point: at_once(evaluate(point)), start, first, whitening(first.matrix)))
        if not np.isnan(met).any():
            return met
        self._require_met(self._misses(self._evaluate(found.point)))
        return found.point

    def _misses(self, found: Evaluation) -> Floats:
        return self._targets.misses(self._targets.values - found.score * self._targets.population)

    def _require_within_reach(self) -> None:
        """A level's mean factor must itself lie within the bounds."""
        targets, (low, high) = self._targets, self._distance.bounds
        wanted, found = targets.values[:, : targets.levels], targets.margins_of(targets.weights)
        needed = np.where(wanted > 0, wanted / found, 0)
        # Weights of both signs can reach further, so they are left to the fit.
        beyond = (needed < low * (1 - MET)) | (needed > high * (1 + MET))
        beyond &= (wanted == 0) | (targets.margins_of(np.minimum(targets.weights, 0)) == 0)
        if beyond.any():
            place, control = np.argwhere(beyond)[0]
            name, text = targets.names(control)
            raise ReplicateError(
                f"{self._label} cannot meet its controls in {set_text(place)}: the margin {name!r} needs a mean factor "
                f"of {needed[place, control]:.4g} for {text}, outside the bounds. Widen them, or merge levels."
            )

    def _require_met(self, misses: Floats) -> None:
        failed = np.flatnonzero((misses > MET).any(axis=1))
        if not len(failed):
            return
        place, control = failed[0], int(misses[failed[0]].argmax())
        (name, text), miss = self._targets.names(control), misses[place, control]
        more = f" and {len(failed) - 1:,} more" if place and len(failed) > 1 else ""
        amount = f" by {miss:.3%}" if 1e-5 < miss < 1e3 else ""
        raise ReplicateError(
            f"{self._label} cannot meet its controls in {set_text(place)}{more}: the fit does not converge, and the "
            f"margin {name!r} misses {text}{amount}. {self._likely_cause()}"
        )

    def _likely_cause(self) -> str:
        if self._distance.is_bounded:
            return "The bounds may be too narrow: widen them, or merge levels."
        return (
            "The controls may contradict each other, or need a combination of levels that has no rows: "
            "correct them, or merge levels."
        )

    def _raked(self) -> Floats | None:
        """The cells' factors, unless Newton's method has to find them."""
        if self._distance != Distance("raking") or not self._by_cell:
            return None
        is_small = len(self._targets.values) * self._targets.levels**3 < _NEWTON_WORK
        factors, misses = self._fit_proportionally(_SWEEPS if is_small else 25 * _SWEEPS)
        if is_small and misses.max() > 1e-13:
            return None
        self._require_met(misses)
        return factors

    def _reaches_bounds(self, coefficients: Floats) -> bool:
        if not self._distance.is_bounded:
            return False
        return bool(self._sums(coefficients, lambda _: (self._distance.is_held(Predictor(0)), ONE, ONE))[0][0].any())

    def solve(self) -> Solution:
        targets, distance, level = self._targets, self._distance, self._targets.cells.level
        self._require_within_reach()
        kept, table, note = np.ones_like(targets.weights) * ~targets.emptied, self._raked(), None
        if table is None:
            coefficients = self._coefficients(self._fit_by_newton())
            note = AT_BOUNDS if self._reaches_bounds(coefficients) else None
            if self._by_cell:
                table = kept * of_predictors(distance.factor(Predictor(0)), coefficients[:, :, 0])

        def factor(parameter: Parameter, _: Term) -> Term:
            if table is not None:
                return parameter(level, table)
            slopes = [parameter(None, coefficients[:, :1, at]) * x for at, x in enumerate(targets.features) if at]
            own = distance.factor(total_of([parameter(level, coefficients[:, :, 0]), *slopes]))
            return own * parameter(level, kept) if targets.emptied.any() else own

        def regression(parameter: Parameter, weight: Term) -> Term:
            own = factor(parameter, weight)
            return (1 / own).inside(own > 0)

        return Solution(factor, targets.constraints, regression, note, may_be_negative=distance == Distance("linear"))


def of_predictors(function: Term, predictors: Floats) -> Floats:
    known = Known(predictors.size, {}).with_predictors([predictors.ravel()])
    values: Floats = Program([function]).matrix(known).reshape(predictors.shape)
    return values
