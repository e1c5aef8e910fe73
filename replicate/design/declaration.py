"""What the user declared: the weight, the design and any supplied replicates. Checked against column names alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

from replicate.arrays import Packed
from replicate.design.independent_samples import Samples
from replicate.design.probabilities import read_pps, tells_psus_apart
from replicate.design.supplied import SuppliedReplicates
from replicate.errors import ReplicateError, as_names, counted, is_number, require_choice, require_columns
from replicate.options import Center, Lonely, MissingWeights, NegativeWeights, SamplingVariance


@dataclass(frozen=True)
class Design:
    strata: tuple[str, ...] = ()
    psu: tuple[str, ...] = ()  # one name per stage; with none, each row is a PSU
    fpc: tuple[str, ...] = ()
    lonely: str = "error"
    sample_depth: int = 0  # how many of the first columns of `strata` tell independent samples apart
    probability: tuple[str, ...] = ()  # one column per stage, in place of `fpc`
    pps: tuple[str, ...] = ()  # the form of each stage's variance, if there are probabilities
    joint: Packed | None = None  # the first stage's joint probabilities
    ends_with_rows: bool = False  # whether the last of `psu` only numbers the rows, which are all taken

    @classmethod
    def declare(cls, strata: object, psu: object, fpc: object, lonely: str) -> "Design":
        require_choice("lonely", lonely, get_args(Lonely))
        design = cls(as_names("strata", strata), as_names("psu", psu), as_names("fpc", fpc), lonely)
        stages = max(1, len(design.psu))
        if design.fpc and len(design.fpc) != stages:
            raise ReplicateError(
                f"fpc names {counted(len(design.fpc), 'column')} and the design has {counted(stages, 'stage')}. "
                "Give one per stage in both psu and fpc; a fraction of 0 stands for sampling with replacement."
            )
        return design

    def with_probabilities(self, probability: object, pps: object) -> "Design":
        names, stages = as_names("probability", probability), max(1, len(self.psu))
        if not names and pps is None:
            return self
        if not names:
            raise ReplicateError("pps needs each unit's probability of selection. Name its column with probability=.")
        if pps is None:
            raise ReplicateError(
                "probability needs pps, to say how the units were drawn: 'brewer' suits most samples of a fixed size. "
                "For a variance as if they were drawn with replacement, give only a weight, such as weight='1 / p'."
            )
        if self.fpc:
            raise ReplicateError(
                "Pass either probability or fpc, not both. A simple random stage has the probability n/N."
            )
        if len(names) != stages:
            raise ReplicateError(
                f"probability names {counted(len(names), 'column')} and the design has {counted(stages, 'stage')}. "
                "Give one per stage in both psu and probability, each within the unit of the stage above."
            )
        if self.lonely not in ("error", "certainty"):
            raise ReplicateError(
                f"lonely={self.lonely!r} has no form under pps. Merge the strata in the data, or use 'certainty'."
            )
        methods, joint = read_pps(pps, stages)
        return replace(self, probability=names, pps=methods, joint=joint)

    def down_to_rows(self, column: str) -> "Design":
        """With the rows as one more stage, which adds no variance."""
        return replace(self, psu=(*self.psu, column), pps=self.pps and (*self.pps, "brewer"), ends_with_rows=True)

    @property
    def pps_argument(self) -> Any:
        """What `with_probabilities` takes to give this design again."""
        return (self.pps or None) if self.joint is None else self.joint.values.tolist()

    @property
    def needs_row_order(self) -> bool:
        """Whether only its position tells which row of the joint probabilities belongs to a row of the data."""
        return self.joint is not None and not self.psu and not tells_psus_apart(self.joint)

    @property
    def tallied(self) -> list[str]:
        """The columns that the units are found from. The probabilities of row PSUs are read row by row."""
        return [*self.identifiers, *self.fpc, *(self.probability if self.psu else ())]

    def within(self, samples: Samples | None) -> "Design":
        """With its strata nested in these samples, in place of any others."""
        outer = () if samples is None else samples.columns
        own = (name for name in self.strata[self.sample_depth :] if name not in outer)
        return replace(self, strata=(*outer, *own), sample_depth=len(outer))

    @property
    def is_declared(self) -> bool:
        """Whether it says more than that the rows of each sample are independent."""
        return len(self.columns) > self.sample_depth

    @property
    def identifiers(self) -> tuple[str, ...]:
        return (*self.strata, *self.psu)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.identifiers, *self.fpc, *self.probability]))


@dataclass(frozen=True)
class Adjustment:
    """Weighting steps, as a description stores them."""

    steps: tuple[Mapping[str, Any], ...] = ()  # still to be applied to the weight and the replicates
    done: tuple[Mapping[str, Any], ...] = ()  # those that written weights have been through
    base_weight: str | None = None  # the weight before those
    columns: tuple[str, ...] = ()  # that any of the steps reads
    # Once `done` is to be done again: the column of the written weight, and how many of `steps` must give it.
    written_as: str | None = None
    written_after: int = 0

    def __bool__(self) -> bool:
        return bool(self.steps or self.done)

    @property
    def estimated(self) -> int:
        """How many of the steps have estimated controls."""
        return sum("errors" in step for step in (*self.done, *self.steps))

    @property
    def phases(self) -> int:
        """How many of the steps draw a subsample."""
        return sum(step.get("step") == "second_phase" for step in (*self.done, *self.steps))

    @property
    def version(self) -> int:
        """The lowest version of the stored format that holds the written steps."""
        has_options = any(key in step for step in self.done for key in ("equal_within", "cap", "model"))
        return 3 if has_options or self.estimated or self.phases else 2 if self else 1


@dataclass(frozen=True)
class FpcWeights:
    """What the weights N/n were derived from, so that a change in the data shows."""

    values: Packed  # as `Units.fpc_weights`
    rows: int


@dataclass(frozen=True)
class Declaration:
    weight: str | None
    design: Design | None  # None where supplied replicates are all that is known
    supplied: SuppliedReplicates | None
    center: str
    df: float | None
    preset: str | None = None  # as a label; what it declared is in the other fields
    plausible: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    imputation: str | None = None
    sampling_variance: str = "mean"
    shows_labels: bool = True
    adjustment: Adjustment = Adjustment()
    fpc_weights: FpcWeights | None = None  # if `weight` is a column that was derived from the design's fpc
    weight_expression: str | None = None  # if `weight` is a column that was derived from one
    missing_weights: str = "error"
    negative_weights: str = "error"
    samples: Samples | None = None

    @property
    def is_unweighted(self) -> bool:
        return self.weight is None and not self.adjustment

    @property
    def columns(self) -> list[str]:
        weight = [] if self.weight is None else [self.weight]
        design = [] if self.design is None else self.design.columns
        named = (self.imputation, self.adjustment.base_weight, self.adjustment.written_as)
        others = [name for name in named if name is not None]
        others += () if self.samples is None else self.samples.all_columns
        return [*weight, *design, *self.replicate_columns, *others, *self.adjustment.columns]

    def unwound(self) -> "Declaration":
        """With the steps of written weights still to do, as replicates that are generated anew need."""
        old = self.adjustment
        if not old.done:
            return self
        adjustment = Adjustment((*old.done, *old.steps), (), None, old.columns, self.weight, len(old.done))
        return replace(self, weight=old.base_weight, adjustment=adjustment)

    @property
    def plausible_columns(self) -> list[str]:
        return [column for columns in self.plausible.values() for column in columns]

    @property
    def replicate_columns(self) -> tuple[str, ...]:
        return () if self.supplied is None else self.supplied.columns

    def check(self, names: Sequence[str]) -> None:
        require_choice("center", self.center, get_args(Center))
        if self.df is not None and not (is_number(self.df) and self.df > 0):
            raise ReplicateError(f"df must be a positive number, not {self.df!r}. Leave it out to have it counted.")
        require_columns([] if self.weight is None else [self.weight], names, "Weight")
        require_columns([] if self.design is None else self.design.columns, names, "Design column")
        require_columns(self.replicate_columns, names, "Replicate weight")
        require_columns([] if self.imputation is None else [self.imputation], names, "Imputation column")
        require_columns([] if self.samples is None else self.samples.all_columns, names, "Column of samples")
        require_columns(self.plausible_columns, names, "Plausible value")
        require_choice("sampling_variance", self.sampling_variance, get_args(SamplingVariance))
        require_choice("missing_weights", self.missing_weights, get_args(MissingWeights))
        require_choice("negative_weights", self.negative_weights, get_args(NegativeWeights))
        if self.plausible and self.imputation is not None:
            raise ReplicateError("Pass either plausible (versions in columns) or imputation (in rows), not both.")
        if self.weight in self.replicate_columns:
            raise ReplicateError(f"The main weight {self.weight!r} is among the replicates. Take it out of that list.")
