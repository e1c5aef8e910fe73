"""The sampling units found in the data, numbered so that each stratum and each PSU is a run of them."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Integers, Runs, count_by, stable_order, sum_by
from replicate.columns.keys import Keys, key_column, require_unchanged
from replicate.columns.kinds import PLAIN
from replicate.columns.numbers import NotNumbers, as_numbers, unreadable
from replicate.design.declaration import Design
from replicate.design.forms import Form
from replicate.design.probabilities import aligned, read_probabilities
from replicate.design.row_order import order_by_content
from replicate.design.stages import (
    Stage,
    Strata,
    collapse_lonely,
    inverse_fractions,
    later_stage_scales,
    merge_lonely,
    spread_over_others,
)
from replicate.errors import NotPushed, ReplicateError, counted, listing
from replicate.io.faults import refuse_column
from replicate.io.plan import Plan
from replicate.io.source import Source

LACKING_IDENTITY = "where each row of a table is its own PSU, generated replicates need a column that identifies it"


def design_keys(frame: pl.DataFrame, names: Sequence[str]) -> list[pl.Series]:
    """Identifiers, with categories as text so that their order is the same in every format."""
    columns = [key_column(frame, name) for name in names]
    columns = [key.cast(pl.String) if isinstance(key.dtype, pl.Categorical | pl.Enum) else key for key in columns]
    return columns or [pl.Series(np.zeros(frame.height, dtype=np.int64))]


def tallied_keys(tally: pl.DataFrame) -> list[pl.Series]:
    """The identifiers in a database's tally, whose last column counts the rows."""
    return design_keys(tally, tally.columns[:-1])


def distinct_keys(source: Source, names: Sequence[str]) -> Keys:
    if (view := source.view(names)) is not None:
        return Keys.find([tallied_keys(view.tally(names))])
    return Keys.find(design_keys(batch, names) for batch in source.batches(Plan(list(dict.fromkeys(names)))))


def _require_present(source: Source, names: Sequence[str], columns: Sequence[pl.Series], role: str) -> None:
    for name, column in zip(names, columns, strict=False):
        if column.has_nulls():
            refuse_column(
                source,
                name,
                f"{role} {name!r}",
                {"is missing": lambda column: column.is_null().to_numpy()},
                "Fill it in, or filter those rows out before declaring the survey.",
                as_key=True,
            )


def find_keys(source: Source, names: Sequence[str], role: str, tally: pl.DataFrame | None = None) -> Keys:
    """The distinct rows of columns that may not be missing. A `tally` of them spares the read."""
    keys = distinct_keys(source, names) if tally is None else Keys.find([tallied_keys(tally)])
    _require_present(source, names, keys.table.get_columns(), role)
    return keys


class Units:
    """Strata, PSUs and later units. A "unit" is one of the last stage.

    Rows that are their own PSUs are numbered by their content if `by_content` is given (it names the columns to
    consult last), and else by their position. A database may have made a `tally` of the identifiers and the fpc.
    """

    def __init__(
        self,
        source: Source,
        design: Design,
        by_content: Collection[str] | None = None,
        tally: pl.DataFrame | None = None,
    ) -> None:
        self.design = design
        nesting, sizes = self._read_keys(source, tally)
        order = self._key_of_unit = np.arange(len(self.keys))
        if not design.psu:
            strata = np.concatenate([self._encode(batch) for batch in source.batches(Plan(design.strata))])
            if by_content is None:
                order = stable_order(strata, len(self.keys))
            else:
                order = order_by_content(source.origin, strata, by_content)
            self._key_of_unit = strata[order]
            nesting, sizes = [self._key_of_unit, np.arange(len(order))], [size[self._key_of_unit] for size in sizes]
            if design.probability:
                (name,) = design.probability
                column = pl.concat([batch.get_column(name) for batch in source.batches(Plan([name]))])
                sizes = [read_probabilities(source, name, column)[order]]
        self._row_order = order
        self.stages = self._build_stages(nesting, sizes)
        self.fpc_weights = inverse_fractions(self.stages)
        if design.lonely == "collapse":
            self.stages, moved = collapse_lonely(self.stages, self._samples_of(self._keys_of_parents(0)))
            order, self._key_of_unit = order[moved], self._key_of_unit[moved]
        self.sample_of_stratum = np.zeros(len(self.psus), dtype=np.intp)
        if design.sample_depth:
            self.sample_of_stratum = self._samples_of(self._keys_of_parents(0))
        # From a key's code, or from a row's position where rows are PSUs, to the unit.
        self.numbering = np.empty(len(order), dtype=np.intp)
        self.numbering[order] = np.arange(len(order))
        self._row_codes: Integers | None = None if design.psu else self.numbering
        if design.psu and source.frame is not None:
            self._row_codes = self.codes(source.frame, 0)

    def _read_keys(self, source: Source, tally: pl.DataFrame | None) -> tuple[list[Integers], list[Floats]]:
        """Find the distinct identifiers. For each, give the numbers of its stratum, PSU and so on, and its fpc."""
        design, depth = self.design, len(self.design.identifiers)
        found = find_keys(source, design.tallied, "Design column", tally)
        if not len(found):
            raise ReplicateError(f"There are no rows in {source.label}. Check the file, or the filter that made it.")
        columns, constant = found.table.get_columns(), np.zeros(len(found), dtype=np.intp)
        self.keys = Keys(pl.DataFrame(columns[:depth] or {"key0": constant}))
        changes = [column.rle_id().to_numpy() for column in columns[:depth]]
        nesting = [Runs.of_equal(constant, *changes[:level]).index for level in range(len(design.strata), depth + 1)]
        sizes = self._population_sizes(source, columns[depth:], nesting)
        if design.probability and design.psu:
            sizes = self._probabilities(source, columns[depth:], nesting)
        distinct = Runs.of_equal(nesting[-1]).starts  # as text, one fpc can be spelled in two ways
        self.keys = Keys(self.keys.table[distinct])
        return [numbers[distinct] for numbers in nesting], [size[distinct] for size in sizes]

    @cached_property
    def _samples(self) -> Runs:
        """The keys of each independent sample."""
        columns = self.keys.table.get_columns()[: self.design.sample_depth]
        return Runs.of_equal(np.zeros(len(self.keys), np.intp), *(column.rle_id().to_numpy() for column in columns))

    def _samples_of(self, keys: Integers) -> Integers:
        return self._samples.index[keys]

    @property
    def sample_keys(self) -> list[tuple[object, ...]]:
        """Of the samples that `sample_of_stratum` numbers."""
        return [row[: self.design.sample_depth] for row in self.keys.table[self._samples.starts].rows()]

    def _encode(self, frame: pl.DataFrame) -> Integers:
        return self._encode_keys(design_keys(frame, self.design.identifiers))

    def _encode_keys(self, keys: Sequence[pl.Series]) -> Integers:
        codes = self.keys.encode(keys)
        require_unchanged(codes.max(initial=0) < len(self.keys))
        return codes

    def of_identifiers(self, frame: pl.DataFrame, names: Sequence[str]) -> Integers:
        """The unit of each row of a frame in which the identifiers have these names."""
        return self.numbering.take(self._encode_keys(design_keys(frame, names)))

    def _population_sizes(self, source: Source, columns: list[pl.Series], nesting: list[Integers]) -> list[Floats]:
        sizes = []
        for stage, (name, column) in enumerate(zip(self.design.fpc, columns, strict=False)):
            try:
                values = as_numbers(column.alias(name)).astype(np.float64)
            except NotNumbers:
                values = np.array([np.nan])
            if not (values >= 0).all():
                refuse_column(
                    source,
                    name,
                    f"fpc column {name!r}",
                    {"is not a number": unreadable, "is missing or negative": lambda rows: ~(as_numbers(rows) >= 0)},
                    "It takes the number of units in the population, or the sampling fraction.",
                )
            parents = Runs.of_equal(nesting[stage])
            varying = parents.reduce(np.minimum, values, 0) != parents.reduce(np.maximum, values, 0)
            if varying.any():
                raise ReplicateError(
                    f"fpc column {name!r} varies within {self._name_parents(stage, parents.starts[varying])}. "
                    "It must be one value for all the units drawn from the same stratum or PSU."
                )
            sizes.append(values)
        return sizes

    def _probabilities(self, source: Source, columns: list[pl.Series], nesting: list[Integers]) -> list[Floats]:
        found = []
        for stage, (name, column) in enumerate(zip(self.design.probability, columns, strict=True), start=1):
            values, units = read_probabilities(source, name, column), Runs.of_equal(nesting[stage])
            varying = units.reduce(np.minimum, values, 0) != units.reduce(np.maximum, values, 0)
            if varying.any():
                firsts = units.starts[varying]
                raise ReplicateError(
                    f"Probability column {name!r} varies within {self._name_parents(stage, firsts)}. It takes the "
                    "probability of its own stage's unit. Give later stages their own columns, in psu and probability."
                )
            found.append(values)
        return found

    def _build_stages(self, nesting: list[Integers], sizes: list[Floats]) -> list[Stage]:
        stages = []
        for stage in range(len(nesting) - 1):
            members = Runs.of_equal(nesting[stage][Runs.of_equal(nesting[stage + 1]).starts])
            if self.design.ends_with_rows and stage == len(nesting) - 2:
                stages.append(Stage(members, np.ones(len(members))))
                continue
            if self.design.probability:
                probability = sizes[stage][Runs.of_equal(nesting[stage + 1]).starts]
                stages.append(Stage(members, members.sum(probability) / members.lengths, probability))
                continue
            first_units = Runs.of_equal(nesting[stage]).starts
            fraction = sizes[stage][first_units] if sizes else np.zeros(len(members))
            stages.append(self._stage(stage, members, fraction, self._key_of_unit[first_units]))
        return stages

    def _stage(self, stage: int, members: Runs, fpc: Floats, key_of_parent: Integers) -> Stage:
        if not (fpc > 1).any():
            return Stage(members, fpc)
        if (short := fpc < members.lengths).any():
            raise ReplicateError(
                f"fpc column {self.design.fpc[stage]!r} is below the number of sampled units in "
                f"{self._name_parents(stage, key_of_parent[short])}. It takes population "
                "counts of the units of its stage, or else fractions, which must all be at most 1."
            )
        return Stage(members, members.lengths / fpc)

    def _name_parents(self, stage: int, keys: Integers) -> str:
        depth = len(self.design.strata) + stage
        if not depth:
            return "the sample"
        rows = [self.keys.table.row(int(key))[:depth] for key in keys[:8]]
        labels = [row[0] if depth == 1 else row for row in rows] + [None] * (len(keys) - len(rows))
        kind = ("stratum", "strata") if stage == 0 else ("PSU", "PSUs") if stage == 1 else ("unit", "units")
        return f"{counted(len(keys), *kind)} ({listing(labels)})"

    def __len__(self) -> int:
        return len(self.numbering)

    @property
    def columns(self) -> tuple[str, ...]:
        """What `codes` reads."""
        return self.design.identifiers if self._row_codes is None else ()

    def codes(self, frame: pl.DataFrame, offset: int) -> Integers:
        """The unit of each row of a batch that starts at row `offset`."""
        if self._row_codes is None:
            return self.numbering.take(self._encode(frame))
        return self._row_codes[offset : offset + frame.height]

    def is_held_in(self, rows: int) -> bool:
        """Whether a batch of so many rows is all of the rows, and their units are kept."""
        return self._row_codes is not None and len(self._row_codes) == rows

    @cached_property
    def sizes(self) -> Integers:
        """The number of rows in each unit, if the rows' units are kept."""
        assert self._row_codes is not None
        return count_by(self._row_codes, len(self))

    def ancestors(self, stage: int) -> Integers:
        """For each unit, the number of the stratum (stage 0), the PSU (stage 1) or the later unit that holds it."""
        ancestors = np.arange(len(self._key_of_unit))
        for later in reversed(self.stages[stage:]):
            ancestors = later.members.index[ancestors]
        return ancestors

    @cached_property
    def psu_of_unit(self) -> Integers:
        return self.ancestors(1)

    @property
    def psus(self) -> Runs:
        """The PSUs of each stratum."""
        return self.stages[0].members

    def unit_identifiers(self) -> pl.DataFrame:
        """The stratum's columns and those of all the stages, with a row for each unit in order."""
        return self.keys.table[self._key_of_unit]

    def psu_identifiers(self) -> pl.DataFrame:
        """The stratum and PSU columns, with a row for each PSU in order."""
        first_units = Runs.of_equal(self.psu_of_unit).starts
        return self.keys.table[self._key_of_unit[first_units], : len(self.design.strata) + 1]

    @property
    def df(self) -> int:
        return int(self.psus.lengths.sum()) - len(self.psus)

    def _keys_of_parents(self, stage: int) -> Integers:
        return self._key_of_unit[Runs.of_equal(self.ancestors(stage)).starts]

    def _refuse_lonely(self, stage: int, lonely: Flags) -> None:
        if self.design.lonely != "error" or not lonely.any():
            return
        where = self._name_parents(stage, self._keys_of_parents(stage)[lonely])
        if self.design.probability:
            raise ReplicateError(
                f"Only one {'unit' if stage else 'PSU'} has a probability below 1 in {where}, so the variance there "
                "cannot be estimated. Merge strata in the data, or pass lonely='certainty'. If you filtered rows to "
                "study a subgroup, keep them all and use where= instead."
            )
        raise ReplicateError(
            f"There is only one {'unit' if stage else 'PSU'} in {where}, so the variance there cannot be estimated. "
            "Choose a remedy with lonely='certainty', 'center', 'average' or 'collapse'. If you filtered rows to "
            "study a subgroup, keep them all and use where= instead."
        )

    @cached_property
    def strata(self) -> Strata:
        """The first stage as every variance method sees it, with lonely PSUs refused or remedied."""
        if self.design.probability:
            raise ReplicateError(
                "These replicates assume equal probabilities within a stratum, and would ignore pps. Use "
                "rp.generalized(), rp.bootstrap(500, stages='all') or linearization."
            )
        self._refuse_lonely(0, self.stages[0].lonely)
        return Strata.of(self.stages[0], self.design.lonely, self.sample_of_stratum)

    @cached_property
    def inflation(self) -> float:
        return self.strata.inflation

    @cached_property
    def later_scales(self) -> list[Floats]:
        """For each stage after the first, what multiplies the sum of squares within each unit of the stage above."""
        scales = []
        for stage, (scale, lonely) in enumerate(later_stage_scales(self.stages, self.design.lonely), start=1):
            self._refuse_lonely(stage, lonely)
            scales.append(scale)
        return scales

    def _form(self, number: int, reach: Floats) -> Form:
        """One stage's form. `reach` is each parent's probability over the stages above."""
        stage, design = self.stages[number], self.design
        method, probability = design.pps[number] if design.pps else "brewer", stage.member_probability
        is_drawn = (probability < 1) & stage.members.repeat(reach > 0)
        count = stage.members.sum(is_drawn).astype(np.intp)
        lonely = (count == 1) & (method != "poisson")
        self._refuse_lonely(number, lonely)
        if design.lonely == "average" or (number and design.lonely not in ("error", "certainty")):
            reach = reach * spread_over_others(lonely, reach > 0)
        is_member, varies = is_drawn & ~stage.members.repeat(lonely), (count > 0) & ~lonely
        joint = None
        if design.joint is not None and not number:
            places = np.arange(len(probability)) if design.psu else self._row_order
            joint = aligned(design.joint, probability, stage.members.index, places)
        return Form(method, is_member, Runs(count[varies]), probability[is_member], reach[varies], joint)

    @cached_property
    def first_form(self) -> Form:
        return self._form(0, np.ones(len(self.psus)))

    @cached_property
    def forms(self) -> list[Form]:
        """The variance of a total, stage by stage, but for the terms that lonely="center" adds to the first."""
        forms, reach = [self.first_form], self.stages[0].member_probability
        for number, stage in enumerate(self.stages[1:], start=1):
            forms.append(self._form(number, reach))
            reach = stage.members.repeat(reach) * stage.member_probability
        return forms

    @property
    def is_corrected(self) -> bool:
        """Whether some PSU's variance is less than it would be if the PSUs were drawn with replacement."""
        first = self.stages[0]
        return bool((first.fraction > 0).any() or (self.design.lonely == "certainty" and first.lonely.any()))

    @cached_property
    def shortfall(self) -> Floats:
        """For each unit, the share of its own square that the corrections take out of a variance.

        That is its overall probability, or more where a lonely unit is taken as certain.
        """
        held, reach = np.zeros(len(self.psus)), np.ones(len(self.psus))
        for stage, form in zip(self.stages, self.forms, strict=True):
            held, reach = stage.members.repeat(held), stage.members.repeat(reach)
            held += reach * (1 - stage.member_probability) * (form.is_member | (self.design.lonely != "certainty"))
            reach *= stage.member_probability
        return np.maximum(1 - held, 0)

    def psu_ranks(self, source: Source, order_by: Sequence[str]) -> Integers:
        """Each PSU's place in the order of some columns: that of its first row."""
        identifiers = self.design.identifiers
        # The order of mere labels is for show, and must not change a variance.
        kinds = [kind if kind.is_ordered else PLAIN for kind in map(source.kind, order_by)]
        is_declared = any(kind.is_ordered for kind in kinds)

        def in_order(keys: Keys) -> Keys:
            return keys.in_declared_order(kinds) if is_declared else keys

        if self.design.psu and (view := source.view([*identifiers, *order_by])) is not None:
            names = [*identifiers, *order_by]
            firsts = view.tally(names).drop("rows") if is_declared else view.firsts(identifiers, order_by)
            columns = design_keys(firsts, firsts.columns[len(identifiers) :])
            _require_present(source, order_by, columns, "order_by column")
            psus = self.psu_of_unit[self.of_identifiers(firsts, firsts.columns[: len(identifiers)])]
            ranks = np.full(self.psus.lengths.sum(), firsts.height)
            np.minimum.at(ranks, psus, in_order(Keys.find([columns])).encode(columns))
            return ranks
        keys = in_order(find_keys(source, order_by, "order_by column"))
        ranks = np.full(self.psus.lengths.sum(), len(keys))
        offset = 0
        for batch in source.batches(Plan(list(dict.fromkeys([*order_by, *self.columns])))):
            np.minimum.at(ranks, self.psu_of_unit[self.codes(batch, offset)], keys.encode(design_keys(batch, order_by)))
            offset += batch.height
        return ranks


def lacking_identity() -> NotPushed:
    return NotPushed(LACKING_IDENTITY, "Name one as psu=.")


class RowPsus(Units):
    """Nothing here grows with the rows. Where `Units` has the number of a unit, this has that of a stratum."""

    def __init__(self, source: Source, design: Design, tally: pl.DataFrame) -> None:
        self.design = design
        _, sizes = self._read_keys(source, tally)
        self.numbering = self._key_of_unit = np.arange(len(self.keys))
        strata = self.of_identifiers(tally, tally.columns[: len(design.strata)])
        counts = sum_by(strata, tally.get_column("rows").to_numpy(), len(self.keys)).astype(np.intp)
        first = self._stage(0, Runs(counts), sizes[0] if sizes else np.zeros(len(counts)), self.numbering)
        self.fpc_weights = inverse_fractions([first])
        self.sample_of_stratum = self._samples_of(self.numbering)
        if design.lonely == "center" and design.sample_depth and first.lonely.any():
            raise NotPushed("a lonely row is centred within its own sample", "Name a column of the rows as psu=.")
        if design.lonely == "collapse":
            first, moved, unions = merge_lonely(first, self.sample_of_stratum)
            self.sample_of_stratum = self.sample_of_stratum[moved][unions.starts]
            self.numbering = unions.index[np.argsort(moved)]
        self.stages = [first]

    def __len__(self) -> int:
        return len(self.psus)

    def _keys_of_parents(self, stage: int) -> Integers:
        return self._key_of_unit

    @cached_property
    def strata(self) -> Strata:
        raise lacking_identity()

    def _form(self, number: int, reach: Floats) -> Form:
        raise lacking_identity()

    @cached_property
    def inflation(self) -> float:
        """What multiplies all variances, with lonely PSUs refused or remedied."""
        if self.design.probability:
            raise NotPushed("pps needs each row's probability, and nothing identifies a row", "Name a column as psu=.")
        lonely = self.stages[0].lonely
        self._refuse_lonely(0, lonely)
        return spread_over_others(lonely, np.ones_like(lonely)) if self.design.lonely == "average" else 1.0

    @cached_property
    def centering(self) -> Floats:
        """What multiplies a lonely PSU's squared distance from the mean of all PSUs."""
        first = self.stages[0]
        return np.where(first.lonely & (self.design.lonely == "center"), 1 - first.fraction, 0)

    @cached_property
    def scales(self) -> Floats:
        """What multiplies the sum of squares within each stratum."""
        count = self.psus.lengths
        scales: Floats = (1 - self.stages[0].fraction) * np.where(count > 1, count / np.maximum(count - 1, 1), 0)
        return self.inflation * scales
