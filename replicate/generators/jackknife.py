"""The delete-one, delete-a-group and paired jackknives."""

from dataclasses import dataclass

import numpy as np

from replicate import limits
from replicate.arrays import Runs
from replicate.design.stages import Strata
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_whole_number
from replicate.generators.base import Deletions, Factors, Generator, GroupDeletions, shuffled_positions, split_in_halves
from replicate.io.source import Source


@dataclass(frozen=True, repr=False)
class DeleteOne(Generator):
    def __repr__(self) -> str:
        return "jackknife()"

    def _depends_on_order(self) -> bool:
        return False

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        slots, count = strata.slots, strata.slots.lengths
        return Deletions(
            method="jkn" if len(slots) > 1 else "jk1",
            coefficients=slots.repeat((1 - strata.fraction) * (count - 1) / count),
            slots=slots,
            replicates=slots,
            dropped_in=np.arange(strata.size),
            raised=count / (count - 1),
        )


@dataclass(frozen=True, repr=False)
class DeleteGroup(Generator):
    groups: int
    seed: int

    def __repr__(self) -> str:
        return f"jackknife(groups={self.groups}" + (f", seed={self.seed})" if self.seed else ")")

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        slots, groups, count = strata.slots, self.groups, strata.slots.lengths
        if groups > strata.size:
            raise ReplicateError(
                f"groups={groups:,} is more than the {strata.size:,} PSUs that add variance. "
                "Ask for fewer, or leave groups out to delete one PSU at a time."
            )
        limits.require_within(len(slots) * groups, limits.NUMBERS, "Strata times groups", "Ask for fewer groups.")
        group = (slots.repeat(slots.starts) + shuffled_positions(slots, self.seed)) % groups
        deleted = np.bincount(slots.index * groups + group, minlength=len(slots) * groups).reshape(-1, groups)
        # The correction that all strata share goes into the coefficient, so that deleted PSUs get exactly 0.
        shared = 1 - strata.fraction.min()
        # A stratum with fewer PSUs than groups would overstate its variance (Kott 2001), so its factors move less.
        too_few = np.where(count < groups, groups * (count - 1) / ((groups - 1) * count), 1)
        damping = np.sqrt((1 - strata.fraction) / shared * too_few)
        return GroupDeletions(
            method="jk1",
            coefficients=np.full(groups, shared * (groups - 1) / groups),
            stratum=slots.index,
            group=group,
            lowered=1 - damping,
            raised=1 + damping[:, None] * deleted / (count[:, None] - deleted),
        )


@dataclass(frozen=True, repr=False)
class Paired(Generator):
    seed: int

    def __repr__(self) -> str:
        return f"paired_jackknife(seed={self.seed})" if self.seed else "paired_jackknife()"

    def _needs_pairs(self) -> bool:
        return True

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        slots, count = strata.slots, strata.slots.lengths
        dropped, kept = count // 2, count - count // 2
        return Deletions(
            method="jk2",
            coefficients=(1 - strata.fraction) * kept / dropped,
            slots=slots,
            replicates=Runs(np.ones(len(slots), dtype=np.intp)),
            dropped_in=np.where(split_in_halves(slots, self.seed), slots.index, -1),
            raised=count / kept,
        )


@entry_point
def jackknife(groups: int | None = None, *, seed: int = 0) -> Generator:
    """The jackknife, for any design: each replicate drops one PSU and reweights the rest of its stratum.

    Only the first stage's variance is represented. For quantiles, keep the Woodruff interval.

    Args:
        groups: If given, the PSUs are dealt into this many groups, at random within strata, and each replicate drops
            one group.
        seed: The seed of that dealing.

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> len(survey.with_replicates(rp.jackknife(groups=10)).coefficients)
    10
    """
    require_whole_number("seed", seed, 0)
    if groups is None:
        return DeleteOne()
    require_whole_number("groups", groups, 2)
    return DeleteGroup(int(groups), int(seed))


@entry_point
def paired_jackknife(*, seed: int = 0) -> Generator:
    """The paired jackknife (JK2): one replicate per stratum, which doubles one PSU and drops the other.

    Only the first stage's variance is represented.

    Args:
        seed: It decides which PSU is dropped, and how a stratum of more than two is split (with a warning).

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> set(survey.with_replicates(rp.paired_jackknife()).coefficients)
    {1.0}
    """
    require_whole_number("seed", seed, 0)
    return Paired(int(seed))
