"""Solving a calibration. Categories need only the cells' totals; numeric controls take a pass for each step."""

from collections.abc import Mapping, Sequence

import numpy as np

from replicate import limits
from replicate.arrays import Floats
from replicate.engines.program import Known, Program
from replicate.engines.requests import Products, Sums
from replicate.engines.terms import ONE, HasNumber, Number, Predictor, Term, apply, total_of
from replicate.errors import ReplicateError, counted
from replicate.models.solver import Evaluation, search, whitening
from replicate.statistics.steps import at_once, finished
from replicate.weighting.base import Constraint, Parameter, Solution, Stage, set_text, way_out_of_emptiness
from replicate.weighting.controls import Margin
from replicate.weighting.distances import UNBOUNDED, Distance
from replicate.weighting.levels import Classes

MET = 1e-10  # the relative miss that counts as none
_SWEEPS = 200
_NEWTON_WORK = 3e10  # sets times the cube of the controls


class Calibrating:
    """Arrays have a row for each set of weights. The controls are the margins' levels, and then the totals."""

    def __init__(
        self,
        label: str,
        stage: Stage,
        margins: Sequence[Margin],
        totals: Mapping[str, float],
        are_shares: bool,
        distance: Distance,
    ) -> None:
        self._label, self._distance, self._names = label, distance, list(totals)
        self._cells = cells = stage.cells(list(dict.fromkeys(name for margin in margins for name in margin.columns)))
        numbers = [Number(name).inside(HasNumber(name)) for name in totals]
        found = cells.totals(ONE, *numbers, *(apply("abs", number) for number in numbers))
        self._weights, size = found[0], found[0].sum(axis=1, keepdims=True)
        if not size[0, 0] > 0:
            raise ReplicateError(f"{label} has no weight to adjust: all the weights are 0.")
        for name, magnitudes in zip(totals, found[1 + len(numbers) :], strict=True):
            self._require_numbers(name, magnitudes)
        used = (self._weights != 0).any(axis=0)
        self._classes = [Classes.among(cells.values, margin.columns, stage.labels, used) for margin in margins]
        self._constraints, targets, scales = [], [], []
        for margin, classes in zip(margins, self._classes, strict=True):
            controls = margin.matched(classes, stage.labels)
            self._require_weight(margin, classes, controls)
            per_size = controls if are_shares else None
            self._constraints.append(Constraint(margin.name, classes.level, ONE, classes.texts, controls, per_size))
            targets.append(controls * (size if are_shares else np.ones_like(size)))
            scales.append(np.where(targets[-1] > 0, targets[-1], size))
        self._population = population = targets[0].sum(axis=1, keepdims=True) if margins else size
        self._features: list[Term] = [ONE]
        for place, (number, (name, total)) in enumerate(zip(numbers, totals.items(), strict=True), 1):
            # A margin fixes the sum of the weights, so a column may be centred, and then loses no digits.
            center = float(found[place, 0].sum() / size[0, 0]) if margins else 0.0
            self._features.append(number - center)
            per_size, texts = np.array([-center]) if are_shares else None, [f"the total of {name}"]
            self._constraints.append(
                Constraint(name, None, number - center, texts, np.array([total]), per_size, center)
            )
            targets.append(total - center * population)
            scales.append(np.full_like(size, found[place + len(numbers), 0].sum()) * population / size)
        self._targets, self._scales = np.hstack(targets), np.hstack(scales)
        self._levels = sum(classes.count for classes in self._classes)

    def _require_numbers(self, name: str, magnitudes: Floats) -> None:
        if missing := int(self._cells.rows().sum() - self._cells.rows(HasNumber(name)).sum()):
            raise ReplicateError(
                f"{self._label} needs {name!r} in every row that has weight, and it is missing in "
                f"{counted(missing, 'row')}. Impute it first, or leave out its control."
            )
        if not 0 < magnitudes[0].sum() < np.inf:
            raise ReplicateError(
                f"{self._label}: {name!r} is infinite in some row, or 0 in all. Leave out its control."
            )

    def _require_weight(self, margin: Margin, classes: Classes, controls: Floats) -> None:
        empty = (classes.totals(self._weights) <= 0) & (controls > 0)
        if empty.any():
            place, level = np.argwhere(empty)[0]
            others = int(empty.any(axis=1).sum()) - 1
            raise ReplicateError(
                f"The margin {margin.name!r} has a control for {classes.texts[level]}, and {set_text(place)} has no "
                f"positive weight there{f' (some level is empty in {others:,} more)' * bool(others and place)}. "
                f"{way_out_of_emptiness(place)}"
            )

    def _by_margin(self, values: Floats) -> list[Floats]:
        return np.split(values[:, : self._levels], np.cumsum([each.count for each in self._classes])[:-1], axis=1)

    def _misses(self, totals: Floats) -> Floats:
        misses: Floats = np.nan_to_num(np.abs(totals - self._targets) / self._scales, nan=np.inf)
        return misses

    def _margins_of(self, by_cell: Floats) -> list[Floats]:
        return [classes.totals(by_cell) for classes in self._classes]

    def _fit_proportionally(self, sweeps: int) -> tuple[Floats, Floats]:
        """The cells' factors, and the misses."""
        factors, worst = np.ones_like(self._weights), np.inf
        for _ in range(sweeps):
            for classes, targets in zip(self._classes, self._by_margin(self._targets), strict=True):
                factors *= classes.spread(np.where(targets > 0, targets / classes.totals(self._weights * factors), 0))
            misses = self._misses(np.hstack(self._margins_of(self._weights * factors)))
            before, worst = worst, misses.max()
            if worst < 1e-15 or before <= worst < MET or np.isinf(worst):
                break
        return factors, misses

    def _coefficients(self, multipliers: Floats) -> Floats:
        """Sets x cells x features: in a cell, the margins' multipliers add up to an intercept."""
        coefficients = np.zeros((*self._weights.shape, len(self._features)))
        for classes, own in zip(self._classes, self._by_margin(multipliers), strict=False):
            coefficients[:, :, 0] += classes.spread(own)
        coefficients[:, :, 1:] = multipliers[:, None, self._levels :]
        return coefficients

    def _sums(self, coefficients: Floats) -> Sums:
        integral, factor, slope = self._distance.at(Predictor(0))
        if self._names:
            products = Products(tuple(self._features), (integral,), (factor,), (slope,))
            return self._cells.sums(lambda _: products, coefficients.reshape(-1, 1, len(self._features)))
        known = Known(coefficients.size, {}).with_predictors([coefficients.ravel()])
        first, second, third = Program([integral, factor, slope]).matrix(known) * self._weights.ravel()
        return Sums(first[:, None], second[:, None, None], third[:, None, None, None])

    def _evaluate(self, multipliers: Floats) -> Evaluation:
        from scipy import sparse

        (sets, cells), width, levels = self._weights.shape, len(self._features), self._levels
        sums, matrix = self._sums(self._coefficients(multipliers)), np.zeros((sets, *[multipliers.shape[1]] * 2))
        vectors, matrices = sums.vectors.reshape(sets, cells, width), sums.matrices.reshape(sets, cells, width, width)
        matrix[:, levels:, levels:] = matrices[:, :, 1:, 1:].sum(axis=1)
        if levels:
            design = sparse.hstack([classes.indicators for classes in self._classes], format="csr")
            for own, by_cell in zip(matrix, matrices, strict=True):
                own[:levels, :levels] = (design.T @ (design * by_cell[:, 0, :1])).toarray()
                own[:levels, levels:] = design.T @ by_cell[:, 0, 1:]
                own[levels:, :levels] = own[:levels, levels:].T
        totals = np.hstack([*self._margins_of(vectors[:, :, 0]), vectors[:, :, 1:].sum(axis=1)])
        objective = (multipliers * self._targets).sum(axis=1) - sums.scalars.reshape(sets, cells).sum(axis=1)
        return Evaluation(objective, self._targets - totals, matrix).per(self._population[:, 0])

    def _fit_by_newton(self) -> tuple[Floats, Floats]:
        """The multipliers, and the misses."""
        start = np.zeros_like(self._targets)
        limits.require_within(
            start.size * start.shape[1],
            limits.NUMBERS // 4,
            f"Replicates times the square of the controls in {self._label}",
            "Use fewer levels or replicates, or rake.",
        )
        first = self._evaluate(start)
        assert first.matrix is not None
        found = finished(search(lambda point: at_once(self._evaluate(point)), start, first, whitening(first.matrix)))
        return found.point, self._misses(self._targets - self._evaluate(found.point).score * self._population)

    def _require_met(self, misses: Floats) -> None:
        failed = np.flatnonzero((misses > MET).any(axis=1))
        if not len(failed):
            return
        control = int(misses[failed[0]].argmax())
        name, text = [(each.name, text) for each in self._constraints for text in each.texts][control]
        miss = misses[failed[0], control]
        cause = (
            "The controls may contradict each other, or need a combination of levels that has no rows: merge levels."
        )
        if self._distance.bounds != UNBOUNDED:
            cause = "The bounds may be too narrow for it: widen them, or merge levels."
        raise ReplicateError(
            f"{self._label} cannot meet its controls in {set_text(failed[0])}"
            f"{f' and {len(failed) - 1:,} more' * bool(failed[0] and len(failed) > 1)}: the margin {name!r} misses "
            f"{text}{f' by {miss:.3%}' if 1e-5 < miss < np.inf else ', as the fit does not converge'}. {cause}"
        )

    def solve(self) -> Solution:
        level, table = self._cells.level, None
        if self._distance == Distance("raking") and not self._names:
            small = len(self._targets) * self._levels**3 < _NEWTON_WORK
            table, misses = self._fit_proportionally(_SWEEPS if small else 25 * _SWEEPS)
            table = None if small and misses.max() > MET else table
        if table is None:
            multipliers, misses = self._fit_by_newton()
            coefficients = self._coefficients(multipliers)
            if not self._names:
                known = Known(coefficients.size, {}).with_predictors([coefficients[:, :, 0]])
                table = next(Program([self._distance.at(Predictor(0))[1]]).run(known))
        self._require_met(misses)

        def factor(parameter: Parameter, _: Term) -> Term:
            if table is not None:
                return parameter(level, table)
            parts = [parameter(None, coefficients[:, :1, place]) * x for place, x in enumerate(self._features) if place]
            return self._distance.at(total_of([parameter(level, coefficients[:, :, 0]), *parts]))[1]

        def regression(parameter: Parameter, weight: Term) -> Term:
            own = factor(parameter, weight)
            return (1 / own).inside(own > 0)

        return Solution(factor, self._constraints, regression, may_be_negative=self._distance == Distance("linear"))
