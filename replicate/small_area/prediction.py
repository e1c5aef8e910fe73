"""Each area's proportion, from the model and in the two plain ways that it is compared with."""

from dataclasses import dataclass, replace

import numpy as np

from replicate.arrays import Flags, Floats, Integers, count_by, sum_by
from replicate.small_area.posterior import Nesting, Parameters, Posterior, expit, pick, sum_rows


@dataclass(frozen=True)
class Population:
    basis: Floats
    counts: Floats
    nesting: Nesting  # over the areas and units of both tables
    sample_area: Integers  # each area's code in the sample; one past the last for an area that is not in it
    sample_unit: Integers

    def total(self, values: Floats) -> Floats:
        return sum_by(self.nesting.area_of_row, self.counts * values, self.nesting.areas)

    def size(self) -> Floats:
        """NaN for an area without people, which then has no proportion."""
        size = self.total(np.ones(1))
        return np.where(size > 0, size, np.nan)

    def logits(self, mode: Parameters) -> Floats:
        effects = Parameters(mode.fixed, pick(mode.area, self.sample_area), pick(mode.unit, self.sample_unit))
        return effects.logits(self.basis, self.nesting)


def synthetic(posterior: Posterior, population: Population) -> Floats:
    return population.total(expit(population.logits(posterior.mode))) / population.size()


def modelled(posterior: Posterior, population: Population) -> tuple[Floats, Floats]:
    """MacGibbon and Tomberlin's estimates for the areas, and their standard errors."""
    nesting, information = population.nesting, posterior.information
    logits = population.logits(posterior.mode)
    chances = expit(logits)
    slopes = chances * expit(-logits)
    if information.unit.variance:
        # The inverse logit is curved, so an effect of 0 for every unit outside the sample would push all areas
        # towards 0 or 1. Such units are averaged over effects as varied as the fitted ones.
        seen = information.unit.weight > 0
        unseen = (pick(information.unit.weight, population.sample_unit) == 0)[nesting.unit_of_row]
        spread = float(np.sqrt(np.mean(posterior.mode.unit[seen] ** 2)))
        chances[unseen], slopes[unseen] = _averaged(logits[unseen], spread)
    slopes *= population.counts
    widened = replace(
        information,
        nesting=nesting,
        area=information.area.padded(population.sample_area),
        unit=information.unit.padded(population.sample_unit),
    )
    on_fixed = sum_rows(nesting.area_of_row, population.basis * slopes[:, None], nesting.areas)
    variance, size = widened.variance_by_area(on_fixed, nesting.by_unit(slopes)), population.size()
    return population.total(chances) / size, np.sqrt(variance) / size


def _averaged(logits: Floats, spread: float) -> tuple[Floats, Floats]:
    """The inverse logit and its slope, averaged over a normal effect by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20 if spread < 1.5 else 100)
    chances, slopes = np.zeros((2, len(logits)))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        chance = expit(logits + spread * node)
        chances += weight * chance
        slopes += weight * chance * (1 - chance)
    return chances, slopes


def direct(outcome: Flags, nesting: Nesting, nested: bool) -> tuple[Floats, Floats]:
    """Each area's share in the sample, and its standard error with the nested units, or else the rows, as clusters."""
    if not nested:
        nesting = Nesting(np.arange(len(outcome)), nesting.area_of_row, nesting.areas)
    rows, successes = nesting.by_unit(np.ones(len(outcome))), nesting.by_unit(outcome.astype(np.float64))
    size, clusters = nesting.by_area(rows), count_by(nesting.area_of_unit[rows > 0], nesting.areas)
    with np.errstate(invalid="ignore", divide="ignore"):
        share = nesting.by_area(successes) / size
        squares = nesting.by_area((successes - rows * share[nesting.area_of_unit]) ** 2)
        return share, np.where(clusters > 1, np.sqrt(squares * clusters / (clusters - 1)) / size, np.nan)
