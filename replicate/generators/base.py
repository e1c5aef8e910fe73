"""What all generators share: the way from a design to a table of factors for its PSUs, kept in a compact form."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Flags, Floats, Integers, Numbers, Runs
from replicate.design.stages import Strata
from replicate.design.units import Units
from replicate.errors import ReplicateError, counted
from replicate.io.source import Source


@dataclass(frozen=True, eq=False)
class Factors(ABC):
    method: str | None  # as `Survey` would take it for the same weights, supplied; None if only `scale` describes them
    coefficients: Floats

    @abstractmethod
    def take(self, slots: Integers, replicates: range) -> Floats:
        """The factors of some slots in some replicates."""


@dataclass(frozen=True, eq=False)
class Pattern(Factors):
    """factor[slot, replicate] = base[slot] + slope[slot] * table[row[slot], replicate]."""

    table: Numbers
    row: Integers
    base: Floats
    slope: Floats

    def take(self, slots: Integers, replicates: range) -> Floats:
        factors: Floats = self.table[self.row[slots], replicates.start : replicates.stop] * self.slope[slots, None]
        factors += self.base[slots, None]
        return factors


@dataclass(frozen=True, eq=False)
class GroupDeletions(Factors):
    """Each replicate lowers the slots of one group, and raises the others in the same strata."""

    stratum: Integers  # of each slot
    group: Integers  # of each slot
    lowered: Floats  # of each stratum
    raised: Floats  # strata x replicates

    def take(self, slots: Integers, replicates: range) -> Floats:
        strata = self.stratum[slots]
        deleted = self.group[slots, None] == np.array(replicates)
        return np.where(deleted, self.lowered[strata, None], self.raised[strata, replicates.start : replicates.stop])


@dataclass(frozen=True, eq=False)
class Deletions(Factors):
    """Each replicate drops some slots of one stratum, and raises that stratum's other slots. No table is needed."""

    slots: Runs  # of each stratum
    replicates: Runs  # of each stratum
    dropped_in: Integers  # for each slot, the replicate that drops it; -1 for none
    raised: Floats  # of each stratum

    def take(self, slots: Integers, replicates: range) -> Floats:
        strata, numbers = self.slots.index[slots, None], np.array(replicates)
        factors = np.where(strata == self.replicates.index[numbers], self.raised[strata], 1.0)
        factors[self.dropped_in[slots, None] == numbers] = 0
        return factors


class Generator(ABC):
    """A way to make replicate weights from a design, for `Survey.with_replicates` and `Survey.compare`.

    Make one with `brr`, `jackknife`, `paired_jackknife`, `bootstrap`, `sdr` or `generalized`.

    >>> import replicate as rp
    >>> isinstance(rp.brr(), rp.Generator)
    True
    """

    @abstractmethod
    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors: ...

    def _unit_factors(self, units: Units) -> tuple[Factors, list[str]] | None:
        """In place of `_factors`: factors whose slots are the last stage's units, and any caveats about them."""
        return None

    def _notes(self, units: Units) -> tuple[str, ...]:
        """What every result from these replicates should say."""
        return ()

    def _columns(self) -> tuple[str, ...]:
        """The columns that it reads beside the design's."""
        return ()

    def _needs_pairs(self) -> bool:
        return False

    def _depends_on_order(self) -> bool:
        """Whether the variance changes with the order of a stratum's PSUs."""
        return True


def require_variation(varies: bool) -> None:
    if not varies:
        raise ReplicateError(
            "No stratum has two or more PSUs drawn from a larger population, so there is nothing to replicate. "
            "Check strata, psu and fpc, or use linearization."
        )


def is_generalized(label: str) -> bool:
    return label.startswith("generalized(")


def design_caveats(label: str, units: Units) -> Iterator[str]:
    """What a generator leaves out of a design. `label` is its call, which is all that written weights keep of it."""
    if is_generalized(label):
        return
    if units.design.joint is not None:
        yield (
            f"{label} uses each PSU's own probability and not the joint ones, so it is near Brewer's approximation. "
            "generalized() uses the matrix."
        )
    if label.endswith("stages='all')"):
        return
    first, later = units.stages[0], units.stages[1:]
    if later and ((first.members.repeat(first.fraction) > 0) & (later[0].fraction < 1)).any():
        yield (
            f"{label} represents the first stage only. With a finite population correction the later stages "
            "add variance too, so its standard errors are too small. Use linearization, generalized() or "
            "bootstrap(..., stages='all')."
        )


@dataclass(frozen=True, eq=False)
class GeneratedReplicates:
    generator: Generator
    units: Units
    factors: Factors

    @classmethod
    def of(cls, generator: Generator, units: Units, source: Source) -> "GeneratedReplicates":
        if (found := generator._unit_factors(units)) is not None:
            return UnitReplicates(generator, units, *found)
        require_variation(units.strata.size > 0)
        return cls(generator, units, generator._factors(units.strata, units, source))

    @property
    def strata(self) -> Strata:
        return self.units.strata

    @property
    def carrier_of_unit(self) -> Integers:
        """For each unit, what carries its factors, as `take` numbers it. Here that is its PSU."""
        return self.units.psu_of_unit

    @property
    def carriers(self) -> int:
        return int(self.carrier_of_unit[-1]) + 1

    def carrier_identifiers(self) -> pl.DataFrame:
        return self.units.psu_identifiers()

    @property
    def notes(self) -> tuple[str, ...]:
        return self.generator._notes(self.units)

    def caveats(self) -> Iterator[str]:
        if self.generator._needs_pairs() and (large := int((self.strata.slots.lengths > 2).sum())):
            negative = isinstance(self.factors, Pattern) and bool((np.abs(self.factors.slope) > 1).any())
            caveat = (
                f"{self.label} needs two PSUs in each stratum, so the PSUs of {counted(large, 'stratum', 'strata')} "
                "were split at random into two groups. The variance is less stable than the degrees of freedom say; "
                "jackknife() and bootstrap() use every PSU."
            )
            if negative:
                caveat += " An odd number of PSUs makes some weights negative, unless fay is 0.3 or more."
            yield caveat
        yield from design_caveats(self.label, self.units)

    @property
    def method(self) -> str | None:
        return self.factors.method

    @property
    def label(self) -> str:
        return repr(self.generator)

    @cached_property
    def coefficients(self) -> Floats:
        return self.factors.coefficients * self.strata.inflation

    def take(self, psus: Integers, replicates: range) -> Floats:
        """The factors of some PSUs in some replicates."""
        slots = self.strata.slot_of_psu[psus]
        fixed = slots == self.strata.size
        factors = self.factors.take(np.where(fixed, 0, slots), replicates)
        factors[fixed] = 1
        if len(self.strata.phantoms):
            # A phantom is the mean of its sample's PSUs, so each of them bears an equal part of its change.
            changes, sizes = (
                self.factors.take(self.strata.phantoms, replicates) - 1,
                np.bincount(self.strata.sample_of_psu),
            )
            for sample in np.unique(self.strata.sample_of_phantom):
                change = changes[self.strata.sample_of_phantom == sample].sum(axis=0) / sizes[sample]
                factors[self.strata.sample_of_psu[psus] == sample] += change
        return factors


@dataclass(frozen=True, eq=False)
class UnitReplicates(GeneratedReplicates):
    """Replicates in which each unit of the last stage carries its own factors, remedies for lonely units included."""

    warnings: list[str]

    @cached_property
    def carrier_of_unit(self) -> Integers:
        return np.arange(len(self.units))

    def carrier_identifiers(self) -> pl.DataFrame:
        return self.units.unit_identifiers()

    def caveats(self) -> Iterator[str]:
        return iter(self.warnings)

    @cached_property
    def coefficients(self) -> Floats:
        return self.factors.coefficients

    def take(self, psus: Integers, replicates: range) -> Floats:
        return self.factors.take(psus, replicates)


def require_few_replicates(count: int, what: str, way_out: str) -> None:
    limits.require_within(count, limits.REPLICATES, f"Replicates needed for {what}", way_out)


def shuffled_positions(slots: Runs, seed: int) -> Integers:
    """A random place for each slot within its stratum."""
    # Only uniform draws are used, here and in the bootstrap: numpy may change its other samplers between releases.
    order = np.lexsort((np.random.default_rng(seed).random(len(slots.index)), slots.index))
    positions = np.empty_like(order)
    positions[order] = slots.position
    return positions


def split_in_halves(slots: Runs, seed: int) -> Flags:
    """Mark the smaller half of each stratum, chosen at random."""
    return shuffled_positions(slots, seed) < slots.repeat(slots.lengths // 2)
