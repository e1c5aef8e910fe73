"""The normal approximation to the posterior of logit p = x'b + area effect + unit effect, at given variances.

Units are nested in areas; a model without them has one unit to an area, of variance 0. A unit's effect meets only its
own area's and b in the information matrix. So units, then areas, are eliminated one by one, and only a matrix of the
size of b is ever inverted. An area or unit without rows needs no special case: it keeps its prior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate.arrays import Flags, Floats, Integers, sum_by
from replicate.errors import ReplicateError

Variances = tuple[float, float]  # of the areas' effects, and of the units'
_MOST_STEPS = 100


def expit(logits: Floats) -> Floats:
    from scipy import special

    return special.expit(logits)


def sum_rows(codes: Integers, rows: Floats, size: int) -> Floats:
    return np.column_stack([sum_by(codes, column, size) for column in rows.T])


@dataclass(frozen=True)
class Nesting:
    unit_of_row: Integers
    area_of_unit: Integers
    areas: int

    @property
    def units(self) -> int:
        return len(self.area_of_unit)

    @cached_property
    def area_of_row(self) -> Integers:
        return self.area_of_unit[self.unit_of_row]

    def by_unit(self, rows: Floats) -> Floats:
        return (sum_by if rows.ndim == 1 else sum_rows)(self.unit_of_row, rows, self.units)

    def by_area(self, units: Floats) -> Floats:
        return (sum_by if units.ndim == 1 else sum_rows)(self.area_of_unit, units, self.areas)


@dataclass(frozen=True)
class Parameters:
    fixed: Floats
    area: Floats
    unit: Floats

    def logits(self, basis: Floats, nesting: Nesting) -> Floats:
        return basis @ self.fixed + (self.area[nesting.area_of_unit] + self.unit)[nesting.unit_of_row]

    def moved(self, step: "Parameters", length: float) -> "Parameters":
        return Parameters(
            self.fixed + length * step.fixed, self.area + length * step.area, self.unit + length * step.unit
        )


@dataclass(frozen=True)
class Level:
    """The areas or the units, once the level below is eliminated."""

    weight: Floats  # the data's information on each effect
    cross: Floats  # and on it together with each fixed coefficient
    variance: float

    @cached_property
    def prior_share(self) -> Floats:
        return 1 / (1 + self.variance * self.weight)

    @cached_property
    def spread(self) -> Floats:
        """The variance of each effect, were all above it known."""
        return self.variance * self.prior_share

    def padded(self, places: Integers) -> "Level":
        return Level(pick(self.weight, places), pick(self.cross, places), self.variance)


def pick(values: Floats, places: Integers) -> Floats:
    """The values at these places, and 0 at the place just past the end."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[places]


@dataclass(frozen=True)
class Information:
    """The information matrix of the fixed and random effects (MacGibbon and Tomberlin), factored."""

    nesting: Nesting
    area: Level
    unit: Level
    covariance: Floats  # of the fixed coefficients

    @classmethod
    def of(cls, basis: Floats, weights: Floats, nesting: Nesting, variances: Variances) -> "Information":
        weighted = basis * weights[:, None]
        unit = Level(nesting.by_unit(weights), nesting.by_unit(weighted), variances[1])
        share = unit.prior_share
        area = Level(nesting.by_area(unit.weight * share), nesting.by_area(unit.cross * share[:, None]), variances[0])
        fixed = basis.T @ weighted - sum(level.cross.T * level.spread @ level.cross for level in (unit, area))
        values, vectors = np.linalg.eigh(fixed)
        # The basis is orthonormal, so this much information means that the probabilities have gone to 0 or 1.
        if values[0] < 1e-12:
            raise _separation()
        return cls(nesting, area, unit, vectors / values @ vectors.T)

    def _eliminated(self, on_area: Floats, on_unit: Floats) -> tuple[Floats, Floats]:
        """What is left of a vector's area entries, and for each area what is taken off its fixed entries."""
        passed = self.unit.spread * on_unit
        on_area = on_area - self.nesting.by_area(passed * self.unit.weight)
        from_units = self.nesting.by_area(passed[:, None] * self.unit.cross)
        return on_area, from_units + (self.area.spread * on_area)[:, None] * self.area.cross

    def solve(self, vector: Parameters) -> Parameters:
        on_area, taken = self._eliminated(vector.area, vector.unit)
        fixed = self.covariance @ (vector.fixed - taken.sum(axis=0))
        area = self.area.spread * (on_area - self.area.cross @ fixed)
        above = self.unit.cross @ fixed + self.unit.weight * area[self.nesting.area_of_unit]
        return Parameters(fixed, area, self.unit.spread * (vector.unit - above))

    def variance_by_area(self, on_fixed: Floats, on_unit: Floats) -> Floats:
        """Of one sum of logits for each area, from its gradients: areas x coefficients, and one for each unit."""
        on_area, taken = self._eliminated(self.nesting.by_area(on_unit), on_unit)
        from_effects = self.area.spread * on_area**2 + self.nesting.by_area(self.unit.spread * on_unit**2)
        return from_effects + self._form(on_fixed - taken)

    def precisions(self) -> tuple[Floats, Floats]:
        """For each area and unit, the t for which its effect has the posterior variance v - t v^2."""
        area, unit, parent = self.area, self.unit, self.nesting.area_of_unit
        of_area = area.weight * area.prior_share - self._form(area.cross * area.prior_share[:, None])
        weight = unit.weight * unit.prior_share
        pull = area.spread[parent] * weight
        cross = unit.cross * unit.prior_share[:, None] - pull[:, None] * area.cross[parent]
        return of_area, weight * (1 - pull) - self._form(cross)

    def _form(self, rows: Floats) -> Floats:
        form: Floats = (rows @ self.covariance * rows).sum(axis=1)
        return form


@dataclass(frozen=True)
class Posterior:
    mode: Parameters
    information: Information
    residuals: tuple[Floats, Floats]  # the sums of y - p, by area and by unit

    @property
    def variances(self) -> Variances:
        return self.information.area.variance, self.information.unit.variance


@dataclass(frozen=True)
class Observations:
    outcome: Flags
    basis: Floats  # orthonormal columns
    nesting: Nesting

    def posterior(self, variances: Variances, start: Parameters | None = None) -> Posterior:
        """Newton's method for the posterior's mode, with the step halved until the posterior rises."""
        nesting, signs = self.nesting, np.where(self.outcome, 1.0, -1.0)
        start = start or Parameters(np.zeros(self.basis.shape[1]), np.zeros(nesting.areas), np.zeros(nesting.units))
        # An effect of variance 0 starts at 0 and takes no steps, so its prior can be left out.
        point = Parameters(start.fixed, start.area * (variances[0] > 0), start.unit * (variances[1] > 0))
        on_area, on_unit = (1 / variance if variance else 0 for variance in variances)

        def loss(at: Parameters, logits: Floats) -> float:
            prior = on_area * at.area @ at.area + on_unit * at.unit @ at.unit
            return float(np.logaddexp(0, -signs * logits).sum() + prior / 2)

        for _ in range(_MOST_STEPS):
            logits = point.logits(self.basis, nesting)
            missed = expit(-signs * logits)
            information = Information.of(self.basis, missed * (1 - missed), nesting, variances)
            residuals = signs * missed
            by_unit = nesting.by_unit(residuals)
            by_area = nesting.by_area(by_unit)
            step = information.solve(
                Parameters(residuals @ self.basis, by_area - on_area * point.area, by_unit - on_unit * point.unit)
            )
            change = step.logits(self.basis, nesting)
            reach = max(np.abs(part).max() for part in (change, step.area, step.unit))
            if reach < 1e-9:
                return Posterior(point, information, (by_area, by_unit))
            length = 1.0
            if reach > 1:  # a shorter step always gains
                current = loss(point, logits)
                while length * reach > 1 and loss(point.moved(step, length), logits + length * change) > current:
                    length /= 2
            point = point.moved(step, length)
        raise _separation()


def _separation() -> ReplicateError:
    return ReplicateError(
        "The model has no finite coefficients: its terms predict some outcomes perfectly. Look for a level in which "
        "all outcomes are the same, and merge it with another or drop the term."
    )
