"""Generated replicates, followed by spare ones whose factors are all 1, which a second phase then varies."""

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.generators.base import Factors, GeneratedReplicates, UnitReplicates

# The spare replicates move this share of the way, which keeps every factor above 0.05.
STEP = 1 / 3


@dataclass(frozen=True, eq=False)
class _Padded(Factors):
    given: GeneratedReplicates

    def take(self, slots: Integers, replicates: range) -> Floats:
        factors = np.ones((len(slots), len(replicates)))
        if own := range(replicates.start, min(replicates.stop, len(self.given.coefficients))):
            factors[:, : len(own)] = self.given.take(self.given.carrier_of_unit[slots], own)
        return factors


@dataclass(frozen=True, eq=False)
class WithSpares(UnitReplicates):
    spares: int

    @classmethod
    def after(cls, given: GeneratedReplicates, count: int) -> "WithSpares":
        coefficients = np.append(given.coefficients, np.full(count, 1 / (count * STEP**2)))
        return cls(given.generator, given.units, _Padded(given.method, coefficients, given), [], count)
