"""Balanced repeated replication."""

from dataclasses import dataclass

import numpy as np

from replicate.design.stages import Strata
from replicate.design.supplied import require_fay
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import require_whole_number
from replicate.generators.base import Factors, Generator, Pattern, require_few_replicates, split_in_halves
from replicate.generators.hadamard import hadamard, smallest_order_above
from replicate.io.source import Source


@dataclass(frozen=True, repr=False)
class Brr(Generator):
    fay: float
    seed: int

    def __repr__(self) -> str:
        options = [f"fay={self.fay:g}"] if self.fay else []
        if self.seed:
            options.append(f"seed={self.seed}")
        return f"brr({', '.join(options)})"

    def _needs_pairs(self) -> bool:
        return True

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        slots = strata.slots
        count = smallest_order_above(len(slots))
        require_few_replicates(
            count, f"BRR on {len(slots):,} strata", "Use rp.paired_jackknife(), rp.bootstrap() or fewer, merged strata."
        )
        small = slots.lengths // 2
        balance = slots.repeat(np.sqrt((slots.lengths - small) / small))
        direction = np.where(split_in_halves(slots, self.seed), balance, -1 / balance)
        return Pattern(
            method="brr",
            coefficients=np.full(count, 1 / (count * (1 - self.fay) ** 2)),
            table=hadamard(count),
            row=slots.index + 1,  # row 0 is constant
            base=np.ones(strata.size),
            slope=(1 - self.fay) * slots.repeat(np.sqrt(1 - strata.fraction)) * direction,
        )


@entry_point
def brr(fay: float = 0, seed: int = 0) -> Generator:
    """Balanced repeated replication, for designs with two PSUs in each stratum.

    Each replicate doubles one PSU of every stratum and drops the other. Only the first stage's variance is represented.

    Args:
        fay: Fay's rho, from 0 to below 1. The two PSUs get the factors 2 - rho and rho, which keeps small domains from
            vanishing.
        seed: It decides which PSU is which, and how a stratum of more than two is split (with a warning).

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.with_replicates(rp.brr(fay=0.5)).estimate(rp.median("income", interval="replicate")).to_polars().height
    1
    """
    require_fay(fay)
    require_whole_number("seed", seed, 0)
    return Brr(float(fay), int(seed))
