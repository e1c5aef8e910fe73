"""The rescaled bootstrap of Rao and Wu."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from replicate import limits, progress
from replicate.arrays import Runs, blocks
from replicate.design.stages import Strata
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_choice, require_whole_number
from replicate.generators.base import (
    Factors,
    Generator,
    Pattern,
    design_caveats,
    require_few_replicates,
    require_variation,
)
from replicate.generators.multistage import stage_products
from replicate.io.source import Source
from replicate.options import BootstrapStages

# The first stage misses about this share of the later stages' variance: its own sampling fraction.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True, repr=False)
class Bootstrap(Generator):
    replicates: int
    seed: int
    stages: str = "first"

    def __repr__(self) -> str:
        stages = ", stages='all'" if self.stages == "all" else ""
        return f"bootstrap({self.replicates}, seed={self.seed}{stages})"

    def _notes(self, units: Units) -> tuple[str, ...]:
        if self.stages == "all" or len(units.stages) == 1:
            return ()
        reach = units.stages[0].member_probability
        for stage in units.stages[1:]:
            reach = stage.members.repeat(reach)
            if ((reach >= _NEGLIGIBLE) & (stage.member_probability < 1)).any():
                return ("the later stages' variance is left out; bootstrap(..., stages='all') has it",)
        return ()

    def _unit_factors(self, units: Units) -> tuple[Factors, list[str]] | None:
        design = units.design
        if not design.pps and (self.stages == "first" or not any(len(form.members) for form in units.forms[1:])):
            return None
        if design.lonely == "center" and units.stages[0].lonely.any():
            raise ReplicateError(
                "A bootstrap of all stages has no form for lonely='center'. Use rp.generalized(), or another remedy."
            )
        forms = units.forms if self.stages == "all" else [units.first_form]
        require_variation(any(len(form.members) for form in forms))
        return stage_products(units, forms, self.replicates, self.seed), list(design_caveats(repr(self), units))

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        slots, size, count = strata.slots, strata.size, strata.slots.lengths
        # A count takes one byte, an eighth of a number.
        limits.require_within(
            size * self.replicates,
            8 * limits.NUMBERS,
            "PSUs times bootstrap replicates",
            "Ask for fewer replicates, or use rp.jackknife(groups=...), which needs no such table.",
        )
        draws = Runs(count - 1)
        choices, first = draws.repeat(count), draws.repeat(slots.starts)
        random = np.random.default_rng(self.seed)
        # A count is about Poisson with mean 1, and so never nears 255.
        table = np.empty((size, self.replicates), dtype=np.uint8)
        for block in blocks(self.replicates, 8 * size):
            drawn = (random.random((len(block), len(choices))) * choices).astype(np.intp)
            drawn += first + size * np.arange(len(block))[:, None]
            counts = np.bincount(drawn.ravel(), minlength=size * len(block))
            table[:, block.start : block.stop] = counts.reshape(-1, size).T
            progress.report("Drawing replicates", block.stop, self.replicates)
        damping = np.sqrt(1 - strata.fraction)
        return Pattern(
            method="bootstrap",
            coefficients=np.full(self.replicates, 1 / self.replicates),
            table=table,
            row=np.arange(size),
            base=slots.repeat(1 - damping),
            slope=slots.repeat(damping * count / (count - 1)),
        )


@entry_point
def bootstrap(replicates: int, seed: int = 0, *, stages: BootstrapStages = "first") -> Generator:
    """The Rao-Wu bootstrap, for any design and any statistic: each replicate draws n - 1 of a stratum's n PSUs.

    A standard error has a Monte Carlo error of about 1 / sqrt(2 * replicates) of itself.

    Args:
        replicates: How many replicates to make.
        seed: The seed of the random draws.
        stages: Whether to resample the "first" stage only, or "all" (Rao, Wu, Yue and Beaumont). Later stages matter
            where the design has `fpc` or `probability`, and a large share of the PSUs was drawn.

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> len(survey.with_replicates(rp.bootstrap(500, seed=1)).coefficients)
    500
    """
    require_whole_number("replicates", replicates, 2)
    require_whole_number("seed", seed, 0)
    require_few_replicates(replicates, "this bootstrap", "A few thousand are enough for any standard error.")
    require_choice("stages", stages, get_args(BootstrapStages))
    return Bootstrap(int(replicates), int(seed), stages)
