"""The part of a second phase's variance that the first phase's corrections take away.

The first phase's variance, applied to the scores of both phases, holds a row's share of the second phase's only times
the row's own correction, such as 1 - n/N. The remainder is added back: with z the rows' weighted scores, it is the sum
of (z - their mean in the stratum)^2 x (1 - m/n) m/(m - 1) x what that correction leaves out.
"""

from dataclasses import dataclass

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers, blocks
from replicate.generators.generalized import hartley, hartley_rows
from replicate.generators.spares import STEP, WithSpares
from replicate.totals.terms import JointLevel, PerReplicate, Term

_LEAST_ROOM = 500  # so many spare replicates are allowed, however few the first phase has


def spare_count(included: int, replicates: int) -> int:
    """One more than the included rows makes the remainder exact. With fewer, it is right on average."""
    return min(included + 1, max(replicates, _LEAST_ROOM))


@dataclass(frozen=True)
class Remainder:
    """Each field has an entry for each row of the second phase."""

    level: JointLevel
    unit: Integers
    stratum: Integers  # of the second phase
    root: Floats  # what multiplies the row's deviation from its stratum's mean

    def factor(self, replicates: WithSpares) -> Term:
        """Vary the rows in the spare replicates. The changes sum to 0 in each stratum, which so keeps its count."""
        count, spares, size = len(replicates.coefficients), replicates.spares, len(self.root)
        limits.require_within(
            count * size,
            limits.NUMBERS,
            "Rows of the second phase times replicates",
            "Use linearization, or fewer replicates, as with rp.bootstrap(200).",
        )
        rows, signs = hartley_rows(size, spares, getattr(replicates.generator, "seed", 0) + 1)
        sizes, table = np.maximum(np.bincount(self.stratum), 1), np.zeros((count, size))
        for block in blocks(spares, 4 * size):
            moves = STEP * signs * self.root * hartley(spares)[np.outer(block, rows) % spares]
            means = np.array([np.bincount(self.stratum, each) for each in moves]) / sizes
            table[count - spares :][block.start : block.stop] = moves - means[:, self.stratum]
        return PerReplicate(self.level, table) + 1
