"""Degrees of freedom: of a domain, and the effective ones of a planned design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from replicate.arrays import Flags, Floats, Integers, Runs, count_by, sum_by
from replicate.columns.keys import require_unchanged
from replicate.design.declaration import Declaration
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import ReplicateError
from replicate.totals.requests import Cells, Presence
from replicate.variances.independent import Membership


@dataclass(frozen=True)
class Extent:
    """How much of the sample a domain takes up, in each group."""

    presence: Presence
    psus: Integers  # with no design, an upper bound: the rows
    df: Floats
    in_one_sampled_psu: Flags
    # Under lonely="average": the factor for the strata that the domain reaches, over that for all the strata.
    relative_inflation: Floats | None = None
    samples: Flags | None = None  # independent samples x groups: those that hold a row

    @property
    def rows(self) -> Integers:
        return self.presence.rows

    @property
    def size(self) -> Integers:
        """The sample size in formulas, to which a row of weight 0 adds nothing."""
        return self.presence.weighted


@dataclass(frozen=True, eq=False)
class Degrees:
    """Counts the degrees of freedom of domains, from the design, the replicates or the declared number."""

    cells: Cells | None
    replicates: int | None  # their number, under replication
    declared: float | None
    adjusted: bool = False  # whether the weights are, so that every stratum bears on every domain
    membership: Membership | None = None

    def rule(self, design_df: Floats | None, size: int) -> Floats:
        if self.declared is not None:
            return np.full(size, float(self.declared))
        if design_df is None:
            assert self.replicates is not None
            return np.full(size, self.replicates - 1.0)
        return design_df if self.replicates is None else np.minimum(design_df, self.replicates)

    @cached_property
    def _psu_of_cell(self) -> Integers:
        assert self.cells is not None
        return self.cells.units.psu_of_unit[self.cells.unit]

    def _reach(self, presence: Presence) -> tuple[Integers, Integers, Integers]:
        """Count each group's PSUs that hold a row, and list the pairs of a group and a stratum that hold one."""
        assert self.cells is not None
        group, psu = self.cells.groups.index[presence.cells], self._psu_of_cell[presence.cells]
        stratum = self.cells.units.psus.index[psu]
        firsts = Runs.of_equal(group, stratum).starts
        return count_by(group[Runs.of_equal(group, psu).starts], len(presence.rows)), group[firsts], stratum[firsts]

    def extent(self, presence: Presence, samples: Flags | None = None) -> Extent:
        """`samples` are those that each group reaches, where there is no design to tell."""
        extent = self._extent(presence)
        if self.membership is None:
            return extent
        counted = None
        if self.cells is not None:
            samples, counted = self._by_sample(*self._psus_by_stratum(presence), len(presence.rows))
        assert samples is not None
        require_unchanged(bool(samples[:, presence.weighted > 0].any(axis=0).all()))
        df = extent.df if self.declared is not None else self.membership.df(samples, counted)
        return replace(extent, df=df, samples=samples)

    def _psus_by_stratum(self, presence: Presence) -> tuple[Integers, Integers, Integers]:
        """Find the pairs of a group and a stratum that hold a row, and count the PSUs of each that do."""
        assert self.cells is not None
        group, psu = self.cells.groups.index[presence.cells], self._psu_of_cell[presence.cells]
        firsts = Runs.of_equal(group, psu).starts
        group, stratum = group[firsts], self.cells.units.psus.index[psu[firsts]]
        pairs = Runs.of_equal(group, stratum)
        return group[pairs.starts], stratum[pairs.starts], pairs.lengths

    def _by_sample(self, group: Integers, stratum: Integers, psus: Integers, size: int) -> tuple[Flags, Floats]:
        """From such pairs, mark the samples that each group reaches, and count their PSUs less their strata."""
        assert self.cells is not None
        assert self.membership is not None
        places = self.membership.of_strata(self.cells.units)[stratum] * size + group
        shape = len(self.membership.samples.members), size
        reached = count_by(places, shape[0] * size).reshape(shape) > 0
        return reached, sum_by(places, psus - 1, shape[0] * size).reshape(shape)

    def _extent(self, presence: Presence) -> Extent:
        size = len(presence.rows)
        if self.cells is None or presence.cells is None:
            return Extent(presence, presence.weighted, self.rule(None, size), presence.weighted == 1)
        units, (psus, group, stratum) = self.cells.units, self._reach(presence)
        strata, inflation = count_by(group, size), None
        if units.design.lonely == "average" and not self.adjusted and units.stages[0].lonely.any():
            others = strata - count_by(group[units.stages[0].lonely[stratum]], size)
            inflation = np.where(strata > 0, strata / np.where(others > 0, others, np.nan) / units.inflation, 1)
        sampled = count_by(group[units.stages[0].fraction[stratum] < 1], size) > 0
        if (probability := units.stages[0].probability) is not None:
            is_drawn = presence.cells & (probability[self._psu_of_cell] < 1)
            sampled = count_by(self.cells.groups.index[is_drawn], size) > 0
        df = self.rule((psus - strata).astype(np.float64), size)
        return Extent(presence, psus, df, (psus == 1) & sampled, inflation)

    def psus(self, presence: Presence, group: int) -> Integers:
        """List the PSUs that hold a row of one group."""
        if self.cells is None or presence.cells is None:
            return np.zeros(0, dtype=np.intp)
        span = self.cells.groups.span(group)
        return self._psu_of_cell[span][presence.cells[span]]

    def _union(self, psus: Integers) -> tuple[Integers, Integers]:
        """Find the strata of some PSUs, and count those PSUs in each."""
        assert self.cells is not None
        return np.unique(self.cells.units.psus.index[np.unique(psus)], return_counts=True)

    def of_union(self, psus: Integers, samples: Sequence[Flags] = ()) -> float:
        """Count the degrees of freedom of some PSUs taken together. `samples` are those of each of their estimates."""
        strata, counts = (psus, psus) if self.cells is None else self._union(psus)
        if self.membership is None or self.declared is not None or not samples:
            return float(self.rule(None if self.cells is None else np.array([float((counts - 1).sum())]), 1)[0])
        counted = None if self.cells is None else self._by_sample(np.zeros_like(strata), strata, counts, 1)[1]
        apart = self.separates and all(each.sum() <= 1 for each in samples)
        return float(self.membership.df(np.any(samples, axis=0)[:, None], counted, apart=apart)[0])

    @property
    def separates(self) -> bool:
        """Whether estimates from different samples are independent. Weighting steps may have tied them together."""
        return self.membership is not None and not self.adjusted


def whole_df(declaration: Declaration, replicates: int | None, units: Units | None) -> float:
    """Count the degrees of freedom of an estimate from all the rows."""
    samples = declaration.samples
    if samples is None or declaration.df is not None:
        counted = None if units is None else np.array([float(units.df)])
        return float(Degrees(None, replicates, declaration.df).rule(counted, 1)[0])
    membership, size = Membership(samples, replicates), len(samples.members)
    counted = None if units is None else sum_by(membership.of_strata(units), units.psus.lengths - 1, size)[:, None]
    return float(membership.df(np.ones((size, 1), dtype=bool), counted)[0])


@entry_point
def effective_df(
    sizes: Sequence[int] | Floats,
    weights: Sequence[float] | Floats | None = None,
    variances: Sequence[float] | Floats | None = None,
) -> float:
    """Satterthwaite's degrees of freedom for the variance of a stratified mean, as in Fuller (1984).

    For estimates from data, see `Estimates.satterthwaite`.

    Args:
        sizes: The number of PSUs in each stratum.
        weights: The weight of one PSU in each stratum. By default they are equal.
        variances: The variance between the PSUs of each stratum. By default they are equal.

    Returns:
        The effective degrees of freedom.

    >>> import replicate as rp
    >>> round(rp.effective_df([2, 2, 10]), 2)
    10.26
    """
    try:
        counts = np.array(sizes, dtype=np.float64, ndmin=1)
        scale, spread = (
            np.ones_like(counts) if each is None else np.array(each, np.float64) for each in (weights, variances)
        )
        parts = counts * scale**2 * spread
        aligned = counts.shape == scale.shape == spread.shape == (len(counts),)
        valid = aligned and ((counts >= 2) & (counts % 1 == 0)).all() and (spread >= 0).all()
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid or not 0 < parts.sum() < np.inf:
        raise ReplicateError(
            "effective_df takes, for each stratum, a whole size of 2 or more, and optionally a weight and a variance "
            "that is not negative. Give lists of one length."
        )
    return float(parts.sum() ** 2 / (parts**2 / (counts - 1)).sum())
