"""A survey's rows joined to its design, and the passes over them that one call makes under its variance methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import polars as pl

from replicate import limits
from replicate.columns.keys import Keys, key_column, warn_of_twins
from replicate.columns.kinds import PLAIN
from replicate.columns.levels import Labels
from replicate.design.declaration import Declaration, Design
from replicate.design.fpc_weights import require_same_weights
from replicate.design.imputations import unstack, versions
from replicate.design.independent_samples import Samples
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import RowPsus, Units
from replicate.engines.choice import engine_for
from replicate.errors import ReplicateError, warn
from replicate.expressions.derived import with_derived
from replicate.generators.base import Deletions, GeneratedReplicates, Generator, UnitReplicates
from replicate.io.numbered import NumberedSource
from replicate.io.source import Source
from replicate.statistics.scope import Extents, Scope
from replicate.survey.call import Call
from replicate.totals.engine import Answerer, Engine, Outlook, Schemes, Selection
from replicate.totals.moments import RowPresence
from replicate.totals.requests import Answers, Coverage, Levels, Replicates, Request, Task, ask, unadjusted
from replicate.totals.terms import ONE, Condition, JointLevel, Term
from replicate.variances.degrees import Degrees
from replicate.variances.independent import Membership, ReplicationBySet
from replicate.variances.linearization import Calibrated, Controls, Linearization
from replicate.variances.method import SlotCells, VarianceMethod
from replicate.variances.pps import PpsLinearization
from replicate.variances.replication import FactorReplication, Jackknife, Replication, UnitReplication
from replicate.variances.row_psus import Overlaps, RowControls, RowDegrees, RowLinearization

Result = TypeVar("Result")


@dataclass(frozen=True)
class Sample:
    """The rows of one imputation, with their sampling units and the engine that totals them."""

    source: Source
    units: Units | None
    engine: Engine
    factor: Term = ONE  # by which weighting steps multiply the main weight
    controls: Controls | None = None  # what linearization needs to know of those steps
    row_key: tuple[str, ...] = ()  # the columns that tell the rows apart, if a second phase needs them
    row_number: str | None = None  # a column that was added for that, and is not the user's


class Sampler:
    """Finds the sampling units. It keeps those of rows in memory, but reads a file or a table again each time."""

    def __init__(self) -> None:
        self._units: dict[bool, Units] = {}
        self._row_units: Units | None = None

    def sample(
        self,
        source: Source,
        declaration: Declaration,
        columns: Callable[[], Sequence[str]],
        *,
        numbered: bool,
        call: Call | None = None,
    ) -> Sample:
        """Find one sample's units. With `numbered`, row PSUs are numbered by their content, as a generator needs."""
        found = self._as_declared(source, declaration, columns, numbered=numbered, call=call)
        has_remainder = declaration.adjustment.phases and found.units is not None and found.units.is_corrected
        return self._by_row(found) if has_remainder else found

    def _by_row(self, sample: Sample) -> Sample:
        """Make each row a unit, and find columns that tell them apart. A database's rows can only have their own."""
        source, units = sample.source, sample.units
        assert units is not None
        if units.design.psu and len(units) == source.count_rows():
            return replace(sample, row_key=units.design.identifiers)
        if source.database is not None and source.fetched_for is None:
            return sample
        rows = NumberedSource(source)
        if not units.design.psu:
            return replace(sample, source=rows, row_key=(rows.column,), row_number=rows.column)
        design = units.design.down_to_rows(rows.column)
        units = self._row_units
        if units is None or units.design != design:
            units = Units(rows, design)
        if rows.frame is not None:
            self._row_units = units
        return replace(sample, source=rows, units=units, row_key=design.identifiers, row_number=rows.column)

    def _as_declared(
        self,
        source: Source,
        declaration: Declaration,
        columns: Callable[[], Sequence[str]],
        *,
        numbered: bool,
        call: Call | None,
    ) -> Sample:
        design, engine = declaration.design, engine_for(source)
        if design is None:
            return Sample(source, None, engine)
        numbered = numbered and not design.psu
        if numbered in self._units:
            return Sample(source, self._units[numbered], engine)

        def needed() -> Sequence[str]:
            return source.names if numbered else [*columns(), *declaration.columns]

        def first() -> tuple[Selection, Outlook]:
            assert call is not None
            return Selection(call.with_its_names(source), declaration.weight, call.by), call.outlook

        is_plain = call is not None and call.where is None and not call.plausible and not declaration.adjustment.steps
        is_plain = is_plain and (declaration.samples is None or declaration.samples.shares is None)
        unsorted = declaration.replicate_columns if numbered else None
        found, units = engine.units(source, design, needed, unsorted, first if is_plain else None)
        require_same_weights(declaration, units)
        if source.frame is not None:
            self._units[numbered] = units
        return Sample(found, units, engine)

    def _must_number(self, source: Source, design: Design | None, generators: Sequence[Generator]) -> bool:
        """Whether the rows must be numbered by their content.

        That takes a slow sort, which is skipped for a jackknife that has too many replicates ever to be written.
        """
        if not generators or design is None or design.psu or any(each._depends_on_order() for each in generators):
            return bool(generators)
        return source.count_rows() <= limits.REPLICATES

    def samples(
        self, source: Source, declaration: Declaration, call: Call | None, generators: Sequence[Generator]
    ) -> list[Sample]:
        """Make one sample, or one for each imputation that the call has to pool."""
        engine = engine_for(source)
        if call is not None:
            engine.expect(source, declaration.design, call.outlook)
        numbered = self._must_number(source, declaration.design, generators)
        plausible = {} if call is None else call.plausible
        columns: Callable[[], Sequence[str]] = (lambda: source.names) if call is None else call.columns
        repeats = call is not None and (plausible or declaration.imputation is not None or call.refits)
        original = source
        if repeats:
            # Each imputation, and each Newton step, takes its own passes, so parse the file once. A generator may read
            # any column.
            names = source.names
            source = engine.for_many_passes(source, lambda: names if numbered else [*columns(), *declaration.columns])
        if declaration.imputation is not None:
            where = None if call is None else call.condition_on_imputations
            parts = unstack(source, declaration.imputation, where, original)[: 1 if call is None else None]
            return [Sampler().sample(part, declaration, columns, numbered=numbered, call=call) for part in parts]
        sample = self.sample(source, declaration, columns, numbered=numbered, call=call)
        each_version = versions(plausible, sample.source)
        return [replace(sample, source=with_derived(sample.source, version)) for version in each_version] or [sample]


def require_design(declaration: Declaration, purpose: str) -> None:
    if declaration.design is None:
        raise ReplicateError(
            f"{purpose} needs the design, and this survey has only its replicate weights. Declare strata= and psu= "
            "too. (Treating the rows as independent would give standard errors that look right and are not.)"
        )


def require_generator(value: object) -> Generator:
    if not isinstance(value, Generator):
        raise ReplicateError(
            f"Expected a generator such as rp.brr(), rp.jackknife() or rp.bootstrap(500), not {value!r}."
        )
    return value


def generate(generator: Generator, sample: Sample, *, quietly: bool = False) -> GeneratedReplicates:
    assert sample.units is not None
    replicates = GeneratedReplicates.of(generator, sample.units, sample.source)
    for caveat in () if quietly else replicates.caveats():
        warn(caveat)
    return replicates


@dataclass(frozen=True)
class _Columns:
    source: Source
    declaration: Declaration

    def others(self) -> tuple[str, ...]:
        return tuple(name for name in self.source.names if name not in self.declaration.replicate_columns)


class Passes:
    """The passes over one sample for one call. It makes a scope for each scheme, and runs tasks on the engine."""

    def __init__(
        self,
        sample: Sample,
        schemes: Schemes,
        declaration: Declaration,
        by: Sequence[str],
        where: Condition | None,
        call: Call | None = None,
    ) -> None:
        """The `call` tells the engine what it can total while it finds the groups."""
        self._sample, self._schemes, self._declaration = sample, schemes, declaration
        self._overlaps, self._looked_at = Overlaps(), set[str]()
        selection = Selection(sample.source, declaration.weight, tuple(by), where, sample.factor)
        basis = sample.controls.basis if isinstance(sample.controls, RowControls) else None
        outlook = Outlook() if call is None else call.outlook
        self.totaller = sample.engine.totaller(selection, sample.units, schemes, outlook, basis)
        self.rows = self.totaller.rows
        self._where = where

    @property
    def has_row_psus(self) -> bool:
        """Whether each row of a database is its own PSU."""
        return isinstance(self._sample.units, RowPsus)

    @cached_property
    def _slots(self) -> SlotCells:
        assert self.rows.cells is not None
        return SlotCells(self.rows.cells)

    def _samples_under(self, scheme: Replicates | None) -> Samples | None:
        samples = self._declaration.samples
        is_own = isinstance(unadjusted(scheme), SuppliedReplicates)
        return samples if samples is None or is_own else samples.with_other_replicates()

    @cached_property
    def _sample_level(self) -> JointLevel:
        """The samples' keys, in the types in which this engine finds them."""
        samples, source = self._declaration.samples, self._sample.source
        assert samples is not None
        view = source.view(samples.columns) if source.fetched_for is None else None
        types = [key_column(source.empty([name]), name).dtype for name in samples.columns]
        schema = {f"key{place}": dtype for place, dtype in enumerate(types)}
        keys = [member.key for member in samples.members]
        table = pl.DataFrame(keys, schema if view is None else view.key_types(samples.columns), orient="row")
        return JointLevel(samples.columns, Keys(table, is_sorted=False))

    def _membership(self, scheme: Replicates | None, count: int | None) -> Membership | None:
        samples = self._samples_under(scheme)
        return None if samples is None else Membership(samples, count, self._sample_level)

    def _method(self, scheme: Replicates | None) -> VarianceMethod:
        center, controls = self._declaration.center, self._sample.controls
        if scheme is None and self.totaller.moments is not None:
            assert controls is None or isinstance(controls, RowControls)
            return RowLinearization(self.totaller.moments, controls)
        if scheme is None:
            cells = self.rows.cells
            plain = PpsLinearization(cells) if cells and cells.units.design.pps else Linearization(self._slots)
            return plain if controls is None else Calibrated(plain, controls)
        if not isinstance(scheme, GeneratedReplicates):
            if (samples := self._samples_under(scheme)) is not None and samples.sets:
                return ReplicationBySet(scheme, samples.sets, self.rows.group_count)
            return Replication(scheme, center, self.rows.group_count)
        if isinstance(scheme, UnitReplicates):
            assert self.rows.cells is not None
            return UnitReplication(scheme, center, self.rows.cells)
        if isinstance(scheme.factors, Deletions):
            return Jackknife(scheme, scheme.factors, center, self._slots)
        return FactorReplication(scheme, center, self._slots)

    def scopes(self, level: float = 0.95, deff: bool = False, labels: Labels | None = None) -> list[Scope]:
        declaration, sample = self._declaration, self._sample
        adjusted = self._sample.factor != ONE or bool(declaration.adjustment.done)
        counts = [None if scheme is None else len(scheme.coefficients) for scheme in self._schemes]
        memberships = map(self._membership, self._schemes, counts)
        kind = partial(RowDegrees, overlaps=self._overlaps) if self.has_row_psus else Degrees
        degrees = [
            kind(self.rows.cells, count, declaration.df, adjusted, membership)
            for count, membership in zip(counts, memberships, strict=True)
        ]
        return [
            Scope(
                self._method(scheme),
                each,
                level,
                deff,
                labels or {},
                _Columns(sample.source, declaration),
                ungrouped=partial(self._ungrouped, sample, scheme),
            )
            for scheme, each in zip(self._schemes, degrees, strict=True)
        ]

    def for_version(self, scopes: Sequence[Scope], sample: Sample) -> list[Scope]:
        """The scopes for another version of the plausible variables. They keep their draws, to share passes."""
        columns = _Columns(sample.source, self._declaration)
        return [
            replace(scope, columns=columns, extents=Extents(), ungrouped=partial(self._ungrouped, sample, scheme))
            for scope, scheme in zip(scopes, self._schemes, strict=True)
        ]

    def _ungrouped(self, sample: Sample, scheme: Replicates | None, task: Callable[[Scope], Task[Result]]) -> Result:
        passes = Passes(sample, [scheme], self._declaration, (), self._where)
        return passes.run_one(task(passes.scopes()[0]))

    def in_declared_order(self, names: Sequence[str], keys: Keys) -> Keys:
        """Put keys in their columns' declared order. Engines know nothing of kinds, and find keys in sort order."""
        for name, column in zip(names, keys.table, strict=True):
            if name not in self._looked_at:
                warn_of_twins(name, column)
                self._looked_at.add(name)
        return keys.in_declared_order([self._sample.source.kinds.get(name, PLAIN) for name in names])

    def ordering(self, answer: Answerer) -> Answerer:
        def answer_in_order(requests: Sequence[Request[Any]]) -> Answers:
            found = answer(requests)
            levels = [each for each in requests if isinstance(each, Levels) and each in found]
            ordered: Answers = {each: self.in_declared_order([each.name], found[each]) for each in levels}
            return {**found, **ordered} if ordered else found

        return answer_in_order

    def run(
        self, tasks: Sequence[Sequence[Task[Result]]], through: Callable[[Answerer], Answerer] = lambda answer: answer
    ) -> list[list[Result]]:
        """Run a list of tasks for each scheme. `through` may answer requests in the engine's place."""
        return self.totaller.run(tasks, lambda answer: self.ordering(through(answer)))

    def count_overlaps(self, domains: Sequence[Term]) -> None:
        """Count the rows that the domains share, where rows are PSUs in a database.

        A contrast's degrees of freedom are those of the union of its domains. The domains' own counts give that only if
        they are nested.
        """
        if not self.has_row_psus or not domains[1:]:
            return
        counts, every = self._overlaps.counts, self.run_one(ask(Coverage(ONE)))
        assert isinstance(every, RowPresence)
        split = [each for each in dict.fromkeys(domains) if ((counts[each] > 0) & (counts[each] < every.counts)).any()]
        if 1 < len(split) <= limits.OVERLAPPING_DOMAINS:
            self._overlaps.domains, self._overlaps.patterns = split, self.totaller.overlaps(split)

    def run_one(self, task: Task[Result]) -> Result:
        return self.run([[task], *([] for _ in self._schemes[1:])])[0][0]
