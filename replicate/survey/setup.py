"""A survey's source, declaration and replicates, from which each call gets its samples and schemes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from replicate.columns.names import resolve_names
from replicate.design import description
from replicate.design.declaration import Declaration
from replicate.design.units import RowPsus
from replicate.engines.choice import engine_for
from replicate.errors import ReplicateError, warn
from replicate.generators.base import GeneratedReplicates, Generator
from replicate.generators.jackknife import jackknife
from replicate.generators.spares import WithSpares
from replicate.io.source import Source, closing_reads
from replicate.survey.adjustment import Adjuster, undone
from replicate.survey.call import Call
from replicate.survey.samples import Sample, Sampler, generate, require_design, require_generator
from replicate.survey.weight_columns import Materializer, column_count
from replicate.totals.engine import Schemes
from replicate.totals.requests import Replicates
from replicate.weighting.base import Step

# Where every replicate takes a pass over the rows, a jackknife that nobody asked for has at most this many.
UNASKED_REPLICATES = 500
Result = TypeVar("Result")


def _meaning(comment: str | None, label: str, *, with_replicates: bool) -> object:
    """Take from a table's comment the part that describes the weights in use. Any other comment gives None."""
    stored, _ = description.decode(comment, label) or (None, None)
    if stored is None:
        return None
    return comment if with_replicates else (stored.weight, stored.design, stored.adjustment)


def _require_same_weights(before: str | None, now: str | None, label: str, *, with_replicates: bool) -> None:
    old, new = (_meaning(each, label, with_replicates=with_replicates) for each in (before, now))
    stored, _ = description.decode(now, label) or (None, None)
    # A survey that was declared by its arguments alone is not affected by replicates that have been added.
    only_gained = old is None and not with_replicates and stored is not None and not stored.adjustment
    if old != new and not only_gained:
        raise ReplicateError(
            f"The weights of {label} have been written anew since this survey was declared, so its coefficients may "
            "not be theirs. Declare the survey again."
        )


@contextmanager
def snapshot(source: Source, *, with_replicates: bool = False) -> Iterator[None]:
    """All reads inside see the same rows, or are refused. `with_replicates` says that the table's own are used."""
    if source.database is None:
        with closing_reads():
            yield
        return
    with source.database.snapshot() as comment, closing_reads():
        if comment != source.database.opened.comment:
            _require_same_weights(
                source.database.opened.comment, comment, source.label, with_replicates=with_replicates
            )
        yield


@dataclass(frozen=True)
class Setup:
    source: Source
    declaration: Declaration
    sampler: Sampler
    generated: GeneratedReplicates | None = None

    @property
    def replicates(self) -> Replicates | None:
        return self.generated or self.declaration.supplied

    @property
    def declaration_in_force(self) -> Declaration:
        """Generated replicates span all the samples, whatever sets of supplied ones those had."""
        samples = self.declaration.samples
        if samples is None or self.generated is not None or self.declaration.supplied is None:
            return replace(self.declaration, samples=samples and samples.with_other_replicates())
        return self.declaration

    def snapshot(self) -> AbstractContextManager[None]:
        """Hold the source's rows still for the length of one call."""
        return snapshot(self.source, with_replicates=self.generated is None and self.declaration.supplied is not None)

    def attempt(self, work: Callable[["Setup"], Result]) -> Result:
        """Do a verb's work on one snapshot. The engine may start it again on another form of the source."""

        def on(source: Source) -> Result:
            return work(self if source is self.source else replace(self, source=source))

        with self.snapshot():
            return engine_for(self.source).attempt(self.source, on)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    @cached_property
    def _kept(self) -> Adjuster:
        return Adjuster(self.declaration)

    def adjuster(self) -> Adjuster:
        """Give the adjuster for one call. Only rows in memory keep their solutions, since others may change."""
        if self.source.frame is None or self.declaration.imputation is not None:
            return Adjuster(self.declaration)
        self._kept.keep_only(self.replicates)
        return self._kept

    def samples(self, call: Call | None, generators: Sequence[Generator] = ()) -> list[Sample]:
        own = [] if self.generated is None else [self.generated.generator]
        return self.sampler.samples(self.source, self.declaration, call, [*own, *generators])

    def replicates_for(self, sample: Sample) -> Replicates | None:
        if self.generated is not None and sample.units is not self.generated.units:
            return generate(self.generated.generator, sample, quietly=True)  # a file is read anew for each call
        return self.replicates

    def prepared(
        self, call: Call | None, schemes: Callable[[Sample, bool], Schemes], generators: Sequence[Generator] = ()
    ) -> list[tuple[Sample, Schemes]]:
        """Give each sample with its schemes, after any weighting steps.

        `schemes` takes a sample, and whether to be quiet because it has already warned about an earlier one.
        """
        found, adjuster, stacked = [], self.adjuster(), self.declaration.imputation is not None
        chosen: Schemes = []
        for place, sample in enumerate(self.samples(call, generators)):
            if stacked or not place:  # plausible values share their rows, and so their replicates
                chosen = schemes(sample, place > 0)
            found.append((self.adjuster() if stacked else adjuster).apply(sample, chosen))
        return found

    def check_generators(self, generators: Sequence[object]) -> None:
        for generator in generators:
            resolve_names(require_generator(generator)._columns(), self.source.names)
            require_design(self.declaration, "Generating replicates")

    def unwound(self) -> "Setup":
        """Go back to the base of written weights, since new replicates must go through the same steps."""
        declaration = self.declaration.unwound()
        return self if declaration is self.declaration else replace(self, declaration=declaration)

    def _solved_now(self, *, report: bool = False) -> "Setup":
        """Solve the steps at once, so that one which cannot be met is refused where it is given."""
        if self.declaration.adjustment.steps:
            sample = self.samples(None)[0]
            solved = self.adjuster().solved(sample, self.replicates_for(sample))
            for text in undone(solved) if report else ():
                warn(text)
            if isinstance(replicates := solved[0].before.base, WithSpares) and replicates is not self.generated:
                return replace(self, generated=replicates)
        return self

    def with_replicates(self, generator: Generator) -> "Setup":
        self.check_generators([generator])
        generated = generate(generator, self.samples(None, [generator])[0])
        return replace(self.unwound(), generated=generated)._solved_now()

    def without_replicates(self) -> "Setup":
        return replace(self, declaration=replace(self.declaration, supplied=None), generated=None)

    def with_steps(self, given: Sequence[object]) -> "Setup":
        steps, old = [], self.declaration.adjustment
        for step in given or [None]:
            if not isinstance(step, Step):
                raise ReplicateError(f"adjust takes steps such as rp.rake(...) or rp.trim(upper=900), not {step!r}.")
            step = step._beside(self.source.names)
            actual = resolve_names(step._columns, self.source.names, "Weighting column")
            steps.append(step._renamed(dict(zip(step._columns, actual, strict=True))))
        columns = tuple(dict.fromkeys([*old.columns, *(name for step in steps for name in step._columns)]))
        adjustment = replace(old, steps=(*old.steps, *(step._stored() for step in steps)), columns=columns)
        return replace(self, declaration=replace(self.declaration, adjustment=adjustment))._solved_now(report=True)

    def schemes_for_tests(self, sample: Sample, call: Call) -> Schemes:
        """Choose the schemes for a test. A survey with only a design gets a jackknife, for Fay's test."""
        if sample.units is None:
            return [self.replicates]
        if self.replicates is not None:
            return [None, self.replicates_for(sample)]
        if isinstance(sample.units, RowPsus) and not sample.engine.reads_rows(sample.source):
            return [None]
        if sample.units.design.pps or not sample.units.strata.size:
            return [None]
        by_row = bool(self.declaration.adjustment) or call.refits
        too_many = by_row and sample.units.strata.size > UNASKED_REPLICATES
        return [None, generate(jackknife(groups=100 if too_many else None), sample)]

    def materializer(self, source: Source) -> Materializer:
        column_count(self.replicates)  # before any row is read
        declaration, design = self.declaration_in_force, self.declaration.design
        if declaration.imputation is not None and declaration.adjustment.steps:
            raise ReplicateError(
                "Each stacked imputation is adjusted on its own, and they cannot be written together. Declare, adjust "
                "and write the rows of one imputation at a time."
            )
        if declaration.imputation is None or design is None or design.psu:
            numbered = self.generated is not None
            sample = self.sampler.sample(source, declaration, lambda: source.names, numbered=numbered)
            replicates = self.replicates_for(sample)
            if declaration.adjustment.steps:
                last = Adjuster(declaration).solved(sample, replicates)[-1].after
                sample, replicates = last.sample, last.replicates
            return Materializer(sample, declaration, replicates, sample.units)
        if self.generated is not None:
            raise ReplicateError(
                "A respondent needs the same replicate weights in every imputation, and nothing tells which rows are "
                "the same respondent's. Name the column that does, as psu=."
            )
        # The rows of one imputation are the PSUs.
        return Materializer(
            Sample(source, None, engine_for(source)),
            declaration,
            self.replicates,
            replace(self, source=source).samples(None)[0].units,
        )
