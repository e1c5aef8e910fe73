"""Sunter's sequential scheme, as its users see it."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from replicate.arrays import Floats, Integers, Numbers
from replicate.entry import entry_point
from replicate.errors import (
    ReplicateError,
    counted,
    is_number,
    require_choice,
    require_flag,
    require_whole_number,
    warn,
)
from replicate.options import SamplerPps
from replicate.sampling.order import certain_units, find_order, too_large
from replicate.sampling.sampler import Sampler
from replicate.sampling.walk import Walk

if TYPE_CHECKING:
    from replicate.studies.draws import Draw


class Sunter:
    """A scheme that draws `n` distinct units, with probabilities proportional to their sizes (Sunter 1989).

    Args:
        sizes: One number for each unit. Units are numbered from 0 in this order. A unit of size 0 is never drawn.
            One so large that its probability would reach 1 is always drawn, and the others share the rest of `n`.
        n: The number of units in a sample.
        variant: 2 is exactly proportional, but needs n + 1 units of nearly equal size. 1 works for any sizes, and is
            not proportional for the last n units visited.
        order: All the units' numbers, in the order in which to visit them. By default the largest come first, as far
            as the variant allows.

    >>> from replicate.sampling import Sunter
    >>> Sunter([15, 20, 30, 35], 2)
    Sunter: 2 of 4 units, variant 2
    """

    @entry_point
    def __init__(self, sizes: ArrayLike, n: int, variant: int = 2, order: ArrayLike | None = None) -> None:
        self._sizes = _read_sizes(sizes)
        require_whole_number("n", n, 1)
        if not is_number(variant) or variant not in (1, 2):
            raise ReplicateError(f"variant must be 1 or 2, not {variant!r}.")
        positive = np.flatnonzero(self._sizes)
        if n > len(positive):
            raise ReplicateError(f"Cannot draw {n:,} of {counted(len(positive), 'unit')} of positive size. Lower n.")
        self._n, self._variant = int(n), int(variant)
        scaled = self._sizes / self._sizes.max()
        self._certain = positive[certain_units(scaled[positive], self._n)]
        wanted = self._n - len(self._certain)
        self._visited = self._arrange(scaled, np.setdiff1d(positive, self._certain), wanted, order)
        self._walk = Walk(scaled[self._visited], wanted, self._variant)
        self._places = np.full(len(scaled), -1)
        self._places[self._visited] = np.arange(len(self._visited))

    def _arrange(self, sizes: Floats, units: Integers, wanted: int, order: ArrayLike | None) -> Integers:
        """The units that are left to chance, in an order that suits the variant."""
        if order is not None:
            given = _read_units("order", order, len(sizes))
            if len(given) < len(sizes):
                raise ReplicateError(f"order has {len(given):,} of the {len(sizes):,} units. List each one once.")
            units = given[np.isin(given, units)]
        if not wanted:
            return units[:0]
        if order is None:
            found = find_order(sizes[units], wanted, self._variant)
            if found is None:
                raise ReplicateError(
                    f"Variant 2 cannot draw {self._n:,} units with these sizes in any order: the sizes are too "
                    f"unequal for its last {wanted + 1:,} steps. Use variant=1, or a smaller n."
                )
            return units[found]
        failing = units[too_large(sizes[units], wanted, self._variant)]
        if len(failing):
            raise ReplicateError(
                f"In this order, variant {self._variant} would need a probability above 1 on reaching unit "
                f"{failing[0]}. Put large units earlier, or leave order out to have one found."
            )
        return units

    def __repr__(self) -> str:
        certain = f", {len(self._certain):,} with certainty" if len(self._certain) else ""
        return f"Sunter: {self._n:,} of {counted(len(self._sizes), 'unit')}{certain}, variant {self._variant}"

    @entry_point
    def draw(self, rng: np.random.Generator) -> Integers:
        """Draw one sample.

        Args:
            rng: A NumPy random generator.

        Returns:
            The numbers of the sampled units, rising.

        >>> import numpy as np
        >>> from replicate.sampling import Sunter
        >>> Sunter([15, 20, 30, 35], 2).draw(np.random.default_rng(1))
        array([2, 3])
        """
        _require_generator(rng)
        return np.sort(np.concatenate([self._certain, self._visited[self._walk.draw(rng)]]))

    @entry_point
    def probability(self, sample: ArrayLike, *, log: bool = False) -> float:
        """The probability of drawing just these units.

        Args:
            sample: The numbers of the units.
            log: Whether to give the logarithm, which does not underflow.

        Returns:
            The probability, or its logarithm.

        >>> from replicate.sampling import Sunter
        >>> round(Sunter([15, 20, 30, 35], 2).probability([2, 3]), 4)
        0.3231
        """
        require_flag("log", log)
        logarithm = self._log_probability(_read_units("sample", sample, len(self._sizes)))
        return logarithm if log else math.exp(logarithm)

    def _log_probability(self, units: Integers) -> float:
        if len(units) != self._n or units.max() >= len(self._sizes):
            return -math.inf
        places = self._places[units]
        places = places[places >= 0]
        possible = len(places) == self._walk.n and self._sizes[units].all()  # the rest are then the certain ones
        return self._walk.log_probability(places) if possible else -math.inf

    @cached_property
    def _inclusion(self) -> Floats:
        inclusion = np.zeros(len(self._sizes))
        inclusion[self._certain], inclusion[self._visited] = 1, self._walk.inclusion()
        return inclusion

    @entry_point
    def inclusion_probabilities(self) -> Floats:
        """Each unit's exact probability of being in the sample.

        Returns:
            An array in the order of the sizes.

        >>> from replicate.sampling import Sunter
        >>> Sunter([15, 20, 30, 35], 2).inclusion_probabilities()
        array([0.3, 0.4, 0.6, 0.7])
        """
        return self._inclusion.copy()

    @entry_point
    def joint_inclusion_probabilities(self, units: ArrayLike | None = None) -> Floats:
        """The exact probability that both of two units are in the sample.

        Args:
            units: The numbers of the units to pair. The default is all of them.

        Returns:
            A matrix of units x units. The diagonal has each unit's own probability.

        >>> from replicate.sampling import Sunter
        >>> Sunter([15, 20, 30, 35], 2).joint_inclusion_probabilities([2, 3]).round(4)
        array([[0.6   , 0.3231],
               [0.3231, 0.7   ]])
        """
        chosen = np.arange(len(self._sizes)) if units is None else _read_units("units", units, len(self._sizes))
        own, places = self._inclusion[chosen], self._places[chosen]
        joint = np.outer(own, own)  # right wherever one of the two is certain or impossible
        visited = np.argsort(places)[(places < 0).sum() :]
        pairs = self._walk.pairs(places[visited])
        joint[np.ix_(visited, visited)] = pairs + pairs.T
        np.fill_diagonal(joint, own)
        return joint

    @entry_point
    def update(self, sample: ArrayLike, new_scheme: "Sunter", rng: np.random.Generator) -> Integers:
        """Turn a sample of this scheme into one of `new_scheme`, keeping it whole as often as any method could.

        Args:
            sample: The numbers of the units in a sample of this scheme.
            new_scheme: Units keep their numbers in it: new units come last, and one that is gone has the size 0.
            rng: A NumPy random generator.

        Returns:
            The numbers of the units in the new sample.

        >>> import numpy as np
        >>> from replicate.sampling import Sunter
        >>> old, new = Sunter([15, 20, 30, 35], 2), Sunter([35, 30, 20, 15], 2)
        >>> old.update([0, 2], new, np.random.default_rng(1))
        array([0, 2])
        """
        _require_generator(rng)
        if not isinstance(new_scheme, Sunter):
            raise ReplicateError(f"new_scheme must be a Sunter(new_sizes, n), not a {type(new_scheme).__name__}.")
        if len(new_scheme._sizes) < len(self._sizes):
            raise ReplicateError(
                f"The new scheme has {counted(len(new_scheme._sizes), 'unit')}, and the old one {len(self._sizes):,}. "
                "Units must keep their numbers, so give a unit that is gone the size 0."
            )
        units = np.sort(_read_units("sample", sample, len(self._sizes)))
        if self._log_probability(units) == -math.inf:
            raise ReplicateError(
                f"This sample of {counted(len(units), 'unit')} cannot have come from the old scheme ({self}). "
                "Call update on the scheme that drew it, with the same sizes, n, variant and order."
            )
        if new_scheme._n != self._n:
            warn(
                f"n changes from {self._n:,} to {new_scheme._n:,}, so the sample cannot be kept whole. "
                "The new one is drawn independently of it."
            )
        if rng.random() < _capped_ratio(units, new_scheme, self):
            return units
        # However seldom a trial succeeds, it is as seldom needed: on average an update makes one trial.
        while True:
            units = new_scheme.draw(rng)
            if rng.random() < 1 - _capped_ratio(units, self, new_scheme):
                return units

    @entry_point
    def sampler(self, population: Any, *, unit: str | None = None, pps: SamplerPps | None = None) -> "Draw":
        """Draw surveys by this scheme, for `rp.simulate`.

        The weights are 1 over the inclusion probability, and certain units add no variance.

        Args:
            population: A frame or file with one row for each unit, in the order of the sizes. A study takes its true
                values from it.
            unit: A column of unit numbers, if the rows are in another order or a unit has several.
            pps: The variance without replacement that each survey declares: by the scheme's "joint" probabilities,
                or by "brewer" or "hartley-rao". With none, the units are treated as drawn with replacement, which
                suits every generator and overstates the variance.

        Returns:
            A draw: it takes a NumPy random generator, and gives a survey of the sampled units' rows.

        >>> import numpy as np
        >>> import polars as pl
        >>> import replicate as rp
        >>> from replicate.sampling import Sunter
        >>> towns = pl.DataFrame({"people": [15, 20, 30, 35], "shops": [3, 4, 6, 7]})
        >>> draw = Sunter(towns["people"], 2).sampler(towns)
        >>> round(draw(np.random.default_rng(1)).estimate(rp.total("shops")).to_polars()["estimate"].item(), 6)
        20.0
        """
        if pps is not None:
            require_choice("pps", pps, get_args(SamplerPps))
        form = self.joint_inclusion_probabilities if pps == "joint" else pps
        return Sampler(self.draw, self._inclusion, population, unit, form)

    @entry_point
    def to_polars(self) -> pl.DataFrame:
        """The scheme as a table.

        Returns:
            A row for each unit. `step` is its place in the order, and null if it is certain or of size 0.

        >>> from replicate.sampling import Sunter
        >>> Sunter([15, 20, 30, 35], 2).to_polars().row(3, named=True)
        {'unit': 3, 'size': 35.0, 'step': 0, 'inclusion_probability': 0.7...}
        """
        steps = pl.Series(self._places).replace(-1, None)
        units = np.arange(len(self._sizes))
        return pl.DataFrame(
            {"unit": units, "size": self._sizes, "step": steps, "inclusion_probability": self._inclusion}
        )


def _capped_ratio(units: Integers, above: Sunter, below: Sunter) -> float:
    return math.exp(min(0, above._log_probability(units) - below._log_probability(units)))


def _require_generator(rng: object) -> None:
    if not isinstance(rng, np.random.Generator):
        raise ReplicateError(f"rng must be a NumPy generator, such as numpy.random.default_rng(1), not {rng!r}.")


def _read_list(argument: str, values: object) -> Numbers:
    try:
        array = np.asarray(list(values) if isinstance(values, set | frozenset) else values)
    except ValueError:  # lists of unequal lengths
        array = np.asarray(None)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ReplicateError(f"{argument} takes a list, an array or a column of numbers, with none missing.")
    return array


def _read_sizes(values: object) -> Floats:
    sizes = _read_list("sizes", values).astype(np.float64)
    bad = np.flatnonzero(~np.isfinite(sizes) | (sizes < 0))
    if len(bad):
        raise ReplicateError(
            f"The size is missing, infinite or negative for {len(bad):,} of {len(sizes):,} units (first: unit "
            f"{bad[0]}, {sizes[bad[0]]:g}). Correct it, or give a unit that must not be drawn the size 0."
        )
    return sizes


def _read_units(argument: str, values: object, count: int) -> Integers:
    numbers = _read_list(argument, values)
    bad = numbers[(numbers != np.floor(numbers)) | (numbers < 0) | (numbers >= count)]
    if len(bad):
        raise ReplicateError(f"{argument} has {bad[0]}, which is no unit. Units are numbered from 0 to {count - 1}.")
    distinct, times = np.unique(numbers, return_counts=True)
    if (times > 1).any():
        raise ReplicateError(f"{argument} has unit {distinct[times > 1][0]} more than once. List each unit once.")
    return numbers.astype(np.intp)
