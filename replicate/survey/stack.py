"""`stack`: one survey of several independent samples."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from replicate.arrays import Numbers
from replicate.columns.kinds import Kind
from replicate.columns.levels import level_text
from replicate.columns.names import find_name
from replicate.design.declaration import Declaration, Design
from replicate.design.imputations import made_of
from replicate.design.independent_samples import Member, ReplicateSet, Samples, Stack, among
from replicate.design.slips import warn_of_overlaps
from replicate.design.supplied import SuppliedReplicates, common_method
from replicate.design.units import Units, distinct_keys
from replicate.design.unused_weights import warn_of_unused_weights
from replicate.design.weights import as_declared
from replicate.entry import entry_point
from replicate.errors import NotPushed, ReplicateError, is_number, listing, warn
from replicate.generators.base import require_few_replicates
from replicate.generators.jackknife import jackknife
from replicate.io.plan import unused_name
from replicate.io.source import Source, closing_reads
from replicate.io.stacked import StackedSource
from replicate.survey.sample_rows import Additions, SampleRows
from replicate.survey.samples import Sampler
from replicate.survey.setup import UNASKED_REPLICATES, Setup
from replicate.survey.survey import Survey
from replicate.survey.weight_columns import Materializer

Label = TypeVar("Label", str, int)
Setting = TypeVar("Setting")


@dataclass(frozen=True)
class _Part:
    """One of the surveys, ready to be read."""

    label: str | int
    declaration: Declaration
    materializer: Materializer
    labelled_by: str | None  # its own column that the stack's labels take the place of

    @property
    def kept(self) -> list[str]:
        """Its replicates are replaced by those of the stack."""
        replaced = {*self.declaration.replicate_columns, self.labelled_by, self.materializer.sample.row_number}
        return [name for name in self.materializer.sample.source.names if name not in replaced]

    @property
    def units(self) -> Units | None:
        """None if its variance cannot be linearized from the units alone."""
        return None if self.declaration.adjustment else self.materializer.sample.units

    @property
    def members(self) -> Sequence[Member]:
        samples = self.declaration.samples
        return [Member(())] if samples is None else samples.members

    @property
    def sets(self) -> Sequence[ReplicateSet]:
        replicates, samples = self.materializer.replicates, self.declaration.samples
        if replicates is None:
            return ()
        whole = ReplicateSet(len(replicates.coefficients), replicates.method, self.declaration.center)
        return samples.sets if samples is not None and samples.sets else [whole]

    def df(self, member: Member, *, is_counted: bool) -> float | None:
        """A design that the stack cannot keep still gives its degrees of freedom, for the whole sample."""
        declared, units = self.declaration.df or member.df, self.materializer.df_units
        if declared is not None or is_counted or units is None:
            return declared
        own = units.sample_of_stratum == units.sample_keys.index(member.key)
        return float(min((units.psus.lengths[own] - 1).sum(), self.sets[member.replicates].count))


def _labels(surveys: object) -> list[Any]:
    if not isinstance(surveys, Mapping) or not surveys:
        raise ReplicateError("stack takes a dict from each sample's label to its survey, such as {2022: a, 2023: b}.")
    for label, survey in surveys.items():
        if not isinstance(survey, Survey):
            raise ReplicateError(f"Sample {label!r} is a {type(survey).__name__}. Declare it with rp.Survey first.")
    if all(isinstance(label, str) for label in surveys):
        return list(surveys)
    if all(isinstance(label, numbers.Integral) and not isinstance(label, bool) for label in surveys):
        return [int(label) for label in surveys]
    raise ReplicateError(f"The samples' labels must be all text or all whole numbers, not {listing(list(surveys))}.")


def _shares(average: object, labels: Sequence[object]) -> tuple[float, ...] | None:
    if isinstance(average, bool | np.bool_):
        return (1 / len(labels),) * len(labels) if average else None
    given = list(average) if isinstance(average, list | tuple) else []
    if isinstance(average, Mapping) and set(average) == set(labels):
        given = [average[label] for label in labels]
    if len(given) != len(labels) or not all(is_number(each) and 0 < each < math.inf for each in given):
        raise ReplicateError(
            f"average takes True, False, or a positive share for each of {listing(labels)}, as a dict or a list, not "
            f"{average!r}."
        )
    return tuple(float(each / sum(given)) for each in given)


def _fetched(label: object, setup: Setup) -> Setup:
    source, samples = setup.source, setup.declaration.samples
    if source.stays_remote:
        raise NotPushed(
            f"stack reads its samples in Python, and the rows of {source.label} stay in their database",
            "Put the tables together in a view there, and declare a survey of it with samples=.",
        )
    if samples is not None and samples.shares is not None:
        raise ReplicateError(f"Sample {label!r} is itself an average of samples. Stack them all in one call.")
    if setup.declaration.adjustment.estimated:
        raise ReplicateError(
            f"Sample {label!r} has estimated controls, whose error other samples may share, and a stack takes its "
            "samples as independent. Estimate from each on its own."
        )
    if setup.declaration.design is not None and setup.declaration.design.pps:
        raise ReplicateError(
            f"A stack has no form for the pps of sample {label!r}. Put the samples' rows in one frame, and declare a "
            "survey of it with samples=, probability= and pps=."
        )
    warn_of_unused_weights(setup.declaration, source.origin.names)
    return replace(setup, source=source.fetched())


def _with_jackknife(label: object, setup: Setup) -> Setup:
    units = setup.samples(None)[0].units
    assert units is not None
    generator = jackknife(groups=100 if units.strata.size > UNASKED_REPLICATES else None)
    warn(
        f"Sample {label!r} gets the replicates of {generator!r}, since a stack is linearized only if no sample has "
        "replicates or adjusted weights. To choose others, call with_replicates on it first."
    )
    return setup.with_replicates(generator)


def _labelled_by(source: Source, name: str, label: object) -> str | None:
    """A file often has its year in a column already, which may give way to the stack's if it says the same."""
    column = find_name(name, source.names)
    if column is None:
        return None
    values = distinct_keys(source, [column]).table.to_series().to_list()
    if list(map(level_text, values)) != [level_text(label)]:
        raise ReplicateError(
            f"Sample {label!r} already has a column {column!r}, which holds {listing(values, 3)} and not its label. "
            "Give the stack's another name, with name=."
        )
    return column


def _parts(labels: Sequence[Any], surveys: Iterable[Survey], name: str) -> list[_Part]:
    setups = [_fetched(label, survey._setup) for label, survey in zip(labels, surveys, strict=True)]
    warn_of_overlaps([setup.declaration.preset for setup in setups])
    is_replicated = any(setup.replicates is not None or setup.declaration.adjustment for setup in setups)
    parts = []
    for label, setup in zip(labels, setups, strict=True):
        if is_replicated and setup.replicates is None:
            setup = _with_jackknife(label, setup)
        own = _labelled_by(setup.source, name, label)
        parts.append(_Part(label, setup.declaration_in_force, setup.materializer(setup.source), own))
        if not is_replicated and parts[-1].units is None:
            raise ReplicateError(
                f"Nothing tells which rows of sample {label!r} are one respondent's, in its imputations. Name the "
                "column that does, as psu=."
            )
    return parts


def _common(values: Mapping[Any, Setting], subject: str, way_out: str) -> Setting:
    if len(set(values.values())) > 1:
        shown = ", ".join(f"{value!r} in {label!r}" for label, value in values.items())
        raise ReplicateError(f"The samples differ in {subject}: {shown}. {way_out}")
    return next(iter(values.values()))


def _lonely(parts: Sequence[_Part]) -> str:
    """The remedy of the samples that need one. Strata that are collapsed have been so already."""
    remedies = {}
    for part in parts:
        assert part.units is not None
        if part.materializer.replicates is None:
            _ = part.units.strata, part.units.later_scales  # which refuse lonely units under the sample's own names
        first, *later = part.units.stages
        if first.lonely.any() or (first.fraction.any() and any(stage.lonely.any() for stage in later)):
            remedies[part.label] = part.units.design.lonely
    return _common(remedies, "their remedy for lonely PSUs", "Give them the same lonely=.") if remedies else "error"


def _design(parts: Sequence[_Part], samples: str, taken: Sequence[str]) -> Design | None:
    found = [part.units for part in parts if part.units is not None]
    if len(found) < len(parts):
        return None
    has_fpc = any(units.design.fpc for units in found)
    # Without a finite population correction only the first stage counts.
    stages = ["", *map(str, range(2, 1 + max(len(units.stages) for units in found)))] if has_fpc else [""]
    psu, fpc = (tuple(unused_name(f"stack_{kind}{stage}", taken) for stage in stages) for kind in ("psu", "fpc"))
    return Design((samples, unused_name("stack_stratum", taken)), psu, fpc if has_fpc else (), _lonely(parts), 1)


def _design_columns(units: Units, design: Design) -> dict[str, Numbers]:
    """Give each unit's design columns. A stage that a sample lacks draws its one unit with certainty."""
    columns: dict[str, Numbers] = {design.strata[-1]: units.ancestors(0) + 1}
    for stage, name in enumerate(design.psu):
        columns[name] = units.ancestors(stage + 1) + 1
    for stage, name in enumerate(design.fpc):
        has_stage = stage < len(units.stages)
        columns[name] = units.stages[stage].fraction[units.ancestors(stage)] if has_stage else np.ones(len(units))
    return columns


def _sample_number(part: _Part, first: int) -> pl.Expr:
    samples = part.declaration.samples
    if samples is None:
        return pl.lit(first, pl.Int64)
    tests = (among(samples.columns, [member.key])[0] for member in samples.members)
    return pl.coalesce(pl.when(test).then(number) for number, test in enumerate(tests, first)).cast(pl.Int64)


def _samples(parts: Sequence[_Part], column: str, stacked: Stack, *, has_design: bool) -> Samples:
    members: list[Member] = []
    sets: list[ReplicateSet] = []
    for place, part in enumerate(parts):
        for member in part.members:
            key = part.label if column == stacked.column else len(members) + 1
            members.append(Member((key,), part.df(member, is_counted=has_design), len(sets) + member.replicates, place))
        sets += part.sets
    return Samples((column,), tuple(members), tuple(sets), stacked)


def _replicates(parts: Sequence[_Part], names: Sequence[str]) -> SuppliedReplicates | None:
    found = [part.materializer.replicates for part in parts if part.materializer.replicates is not None]
    if not found:
        return None
    coefficients = np.concatenate([each.coefficients for each in found])
    require_few_replicates(len(coefficients), "all the samples", "Stack fewer, or give them fewer replicates.")
    columns = tuple(f"repw{number}" for number in range(1, len(coefficients) + 1))
    if clashes := [name for name in names if name.lower() in columns]:
        raise ReplicateError(
            f"The stack's replicates are repw1, repw2 and so on, and a sample has {listing(clashes, 3)} beside its "
            "own. Rename or drop those columns before declaring it."
        )
    method = common_method(each.method for each in found)
    label = " and ".join(dict.fromkeys(each.label for each in found))
    return SuppliedReplicates(columns, False, method, None, coefficients, f"{label} in each sample")


def _matched_columns(parts: Sequence[_Part]) -> tuple[list[str], list[dict[str, str]]]:
    """The columns of all the samples, which match in any letter case, and each sample's names for them."""
    names: dict[str, None] = {}
    found = []
    for part in parts:
        kept = part.kept
        earlier, exact = {name.casefold(): name for name in reversed(names)}, set(kept)
        own: dict[str, str] = {}
        for name in kept:
            twin = name if name in names else earlier.get(name.casefold(), name)
            own[name if twin in exact or twin in own else twin] = name
        names.update(dict.fromkeys(own))
        found.append(own)
    return list(names), found


def _plausible(parts: Sequence[_Part], names: list[str], columns: list[dict[str, str]]) -> dict[str, tuple[str, ...]]:
    """A variable whose columns have other names in some samples gets new ones, in `names` and `columns`."""
    counts = {part.label: len(each) for part in parts for each in part.declaration.plausible.values()}
    if counts:
        _common(counts, "their number of plausible values", "Declare as many in each, such as the first five.")
    plausible = {}
    for variable in dict.fromkeys(name for part in parts for name in part.declaration.plausible):
        if clash := find_name(variable, names):
            raise ReplicateError(f"{clash!r} is a column in one sample, and plausible in another. Rename one of them.")
        holders = [
            (part, own) for part, own in zip(parts, columns, strict=True) if variable in part.declaration.plausible
        ]
        spellings = set()
        for part, own in holders:
            in_stack = {theirs: name for name, theirs in reversed(own.items())}
            spellings.add(tuple(in_stack[name] for name in part.declaration.plausible[variable]))
        plausible[variable] = first = spellings.pop()
        if spellings:
            plausible[variable] = tuple(unused_name(f"{variable}_{m}", names) for m in range(1, len(first) + 1))
            names += plausible[variable]
            for part, own in holders:
                own.update(zip(plausible[variable], part.declaration.plausible[variable], strict=True))
    return plausible


def _pooling(parts: Sequence[_Part], names: Sequence[str]) -> dict[str, Any]:
    """The fields of a declaration that say how imputations are pooled."""
    imputation = _common(
        {part.label: part.declaration.imputation and find_name(part.declaration.imputation, names) for part in parts},
        "the column that numbers their imputations",
        "Give each the same imputation=.",
    )
    pooled = [part for part in parts if part.declaration.plausible or imputation is not None]
    rules = {part.label: part.declaration.sampling_variance for part in pooled}
    rule = _common(rules, "how they pool imputations", "Give each the same sampling_variance=.") if rules else "mean"
    return {"imputation": imputation, "sampling_variance": rule}


def _made_of_imputations(parts: Sequence[_Part], columns: Sequence[Mapping[str, str]]) -> dict[str, set[str]]:
    """What each column is made of, if a sample derived it from the number of its imputations."""
    found: dict[str, set[str]] = {}
    for part, own in zip(parts, columns, strict=True):
        imputation, in_stack = part.declaration.imputation, {theirs: name for name, theirs in own.items()}
        for name, theirs in own.items() if imputation is not None else ():
            inputs = made_of(part.materializer.sample.source, theirs, imputation)
            if imputation in inputs and theirs != imputation:
                found.setdefault(name, set()).update(in_stack.get(each, each) for each in inputs)
    return found


def _stacked(parts: Sequence[_Part], stacked: Stack) -> Setup:
    names, columns = _matched_columns(parts)
    plausible = _plausible(parts, names, columns)
    if clash := find_name(stacked.column, [*names, *plausible]):
        raise ReplicateError(f"A sample already has a column {clash!r}. Give the stack's another name, with name=.")
    taken = [*names, *plausible, stacked.column]
    is_nested = any(part.declaration.samples is not None for part in parts)
    column = unused_name("stack_sample", taken) if is_nested else stacked.column
    weight, design = unused_name("stack_weight", taken), _design(parts, column, taken)
    supplied = _replicates(parts, taken)
    replicates = () if supplied is None else supplied.columns
    dtype = pl.Enum(map(str, stacked.labels)) if isinstance(stacked.labels[0], str) else pl.Int64()
    added = list(dict.fromkeys([stacked.column, column, weight, *(design.columns if design else ()), *replicates]))
    sources, replicates_before, samples_before = [], 0, 0
    for place, (part, own) in enumerate(zip(parts, columns, strict=True)):
        count = sum(each.count for each in part.sets)
        additions = Additions(
            pl.Series(stacked.column, [part.label], dtype),
            weight,
            replicates[replicates_before : replicates_before + count],
            1.0 if stacked.shares is None else stacked.shares[place],
            {} if design is None or part.units is None else _design_columns(part.units, design),
            (column, _sample_number(part, samples_before + 1)) if is_nested else None,
        )
        rows = SampleRows(part.materializer, part.kept, additions)
        # In the other samples' replicates, its rows keep their main weight.
        present = set(rows.names)
        sources.append((rows, own | {name: name if name in present else weight for name in added}))
        replicates_before += count
        samples_before += len(part.members)
    source = StackedSource(sources, [*names, *added], f"the stack of {listing(stacked.labels)}")
    source.made_of = _made_of_imputations(parts, columns)
    if dtype == pl.Int64 and list(stacked.labels) != sorted(stacked.labels):
        source = source.described({stacked.column: Kind(order=stacked.labels)})
    presets = {part.declaration.preset for part in parts}
    declaration = Declaration(
        weight,
        design,
        supplied,
        "estimate",
        None,
        presets.pop() if len(presets) == 1 else None,
        plausible,
        shows_labels=all(part.declaration.shows_labels for part in parts),
        negative_weights="keep" if any(part.declaration.negative_weights == "keep" for part in parts) else "error",
        samples=_samples(parts, column, stacked, has_design=design is not None),
        **_pooling(parts, names),
    )
    declaration.check(source.names)
    return Setup(as_declared(source, declaration), declaration, Sampler())


@entry_point
@closing_reads()
def stack(
    surveys: Mapping[Label, Survey],
    *,
    name: str = "sample",
    average: bool | Mapping[Label, float] | Sequence[float] = False,
) -> Survey:
    """One survey of several independent samples, such as years, cycles or countries.

    They may differ in their columns, presets and replicates. Each is read in its turn, as it would be alone.

    Args:
        surveys: Each sample's survey, by its label. The labels are all text or all whole numbers.
        name: The new column, which holds the labels. With it in `by`, each sample gets its own estimates.
        average: Whether a total over the samples is their average, as for pooled years, and not their sum. For an
            unequal average, give each sample's share, in any unit.

    Returns:
        A survey in which estimates from different samples have no covariance.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> years = rp.stack({2022: survey, 2023: survey}, name="year", average=True)
    >>> years.estimate(rp.count()).to_polars()["estimate"].round().to_list()
    [149832.0]
    """
    labels = _labels(surveys)
    if not (isinstance(name, str) and name):
        raise ReplicateError(f"name takes the name for a new column, such as 'year', not {name!r}.")
    stacked = Stack(name, tuple(labels), _shares(average, labels))
    first = next(iter(surveys.values()))
    survey = first._with(_stacked(_parts(labels, surveys.values(), name), stacked))
    survey._given = {**dict.fromkeys(first._given), "labels": True}
    return survey
