"""Successive difference replication."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Integers, Runs
from replicate.columns.names import resolve_names
from replicate.design.stages import Strata
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, require_whole_number
from replicate.generators.base import Factors, Generator, Pattern, require_few_replicates
from replicate.generators.hadamard import can_build, hadamard, smallest_order_above
from replicate.io.source import Source


def _chain(slots: Runs, order: int) -> tuple[Integers, Integers]:
    """Two Hadamard rows for each place in the sort order: its own, and that of the next place in its stratum."""
    lap, step = np.divmod(np.arange(len(slots.index)), order)
    # Each lap through the rows takes another stride, so that the same rows are seldom neighbours twice.
    strides = np.array([stride for stride in range(1, order) if math.gcd(stride, order) == 1])
    rows = (step + 1) * strides[lap % len(strides)] % order
    first, last = slots.starts, slots.starts + slots.lengths - 1
    # A stratum's last place is followed by its first. Were their rows the same, it would add no variance.
    while (clash := (rows[last] == rows[first]) | (rows[last] == rows[last - 1])).any():
        rows[last[clash]] = (rows[last[clash]] + 1) % order
    following = np.roll(rows, -1)
    following[last] = rows[first]
    return rows, following


@dataclass(frozen=True, repr=False)
class SuccessiveDifferences(Generator):
    replicates: int
    order_by: tuple[str, ...]

    def __repr__(self) -> str:
        names = self.order_by[0] if len(self.order_by) == 1 else list(self.order_by)
        return f"sdr({self.replicates}" + (f", order_by={names!r})" if self.order_by else ")")

    def _columns(self) -> tuple[str, ...]:
        return self.order_by

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        if not self.order_by and not units.design.psu:
            raise ReplicateError(
                "Successive differences need the order in which the rows were drawn. Name it with order_by=."
            )
        ranks = np.zeros(strata.size + 1, dtype=np.intp)
        if self.order_by:
            ranks[strata.slot_of_psu] = units.psu_ranks(source, resolve_names(self.order_by, source.names))
        own, following = _chain(strata.slots, self.replicates)
        pairs, pair_of_place = np.unique(own * self.replicates + following, return_inverse=True)
        row = np.empty(strata.size, dtype=np.intp)
        row[np.lexsort((ranks[:-1], strata.slots.index))] = pair_of_place
        matrix = hadamard(self.replicates)
        return Pattern(
            method="sdr",
            coefficients=np.full(self.replicates, 4 / self.replicates),
            table=matrix[pairs // self.replicates] - matrix[pairs % self.replicates],
            row=row,
            base=np.ones(strata.size),
            slope=strata.slots.repeat(np.sqrt(1 - strata.fraction)) / 2**1.5,
        )


@entry_point
def sdr(replicates: int, order_by: str | Sequence[str] | None = None) -> Generator:
    """Successive differences (Fay and Train 1995), for a systematic sample from a sorted list.

    Only the first stage's variance is represented.

    Args:
        replicates: How many replicates to make. It must be the order of a Hadamard matrix, such as 80 or 160.
        order_by: The columns by which the list was sorted. Without them, PSUs go in the order of their identifiers.

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> set(survey.with_replicates(rp.sdr(80, order_by="household")).coefficients)
    {0.05}
    """
    require_whole_number("replicates", replicates, 4)
    require_few_replicates(replicates, "these successive differences", "The Census Bureau uses 80 or 160.")
    if not can_build(replicates):
        raise ReplicateError(
            f"There is no Hadamard matrix of order {replicates} to be built. Use {smallest_order_above(replicates)}."
        )
    return SuccessiveDifferences(int(replicates), as_names("order_by", order_by))
