"""What an engine is: the one thing that reads rows, and that answers requests for totals of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from replicate.arrays import Floats, Integers
from replicate.columns.keys import Keys
from replicate.design.declaration import Design
from replicate.design.units import Units
from replicate.generators.base import GeneratedReplicates
from replicate.io.source import Source
from replicate.totals.moments import Block, Moments
from replicate.totals.requests import Answers, Cells, Replicates, Request, Task, run, together
from replicate.totals.terms import ONE, Condition, Term

Result = TypeVar("Result")
Schemes = Sequence[Replicates | None]  # one for each variance method of a call; None is linearization
Answerer = Callable[[Sequence[Request[Any]]], Answers]


@dataclass(frozen=True)
class Selection:
    """Which rows are totalled, under which weight, and in which groups."""

    source: Source
    weight: str | None
    by: tuple[str, ...] = ()
    where: Condition | None = None
    factor: Term = ONE  # by which weighting steps multiply the weight


@dataclass(frozen=True)
class Outlook:
    """What a call is known to need before any row is read. It saves an engine work, and changes no result."""

    requests: Sequence[Request[Any]] = ()  # those that will be made first, whatever the groups turn out to be
    reweights_values: bool = False  # whether a quantile is found again in each replicate
    refits: bool = False  # whether a model is fitted to the rows
    has_overall: bool = False  # whether the groups will be set beside all the rows together


class Rows(Protocol):
    """The groups and cells that an engine has found."""

    groups: Keys | None  # a caller may widen or reorder them before its first request

    @property
    def group_count(self) -> int: ...

    @property
    def cells(self) -> Cells | None: ...


def varies_by_row(replicates: Replicates | None) -> bool:
    """Linearization and generated replicates work from totals by PSU. Other replicates need each row's weights."""
    return not (replicates is None or isinstance(replicates, GeneratedReplicates))


class Totaller(ABC):
    """An engine at work on one selection, for the variance methods of one call."""

    def __init__(self, rows: Rows, schemes: Schemes) -> None:
        self.rows, self._schemes = rows, schemes

    @abstractmethod
    def _answerer(self, replicates: Replicates | None, *, by_cell: bool) -> Answerer:
        """Make a function that answers at least one of its requests, and as many as one pass allows."""

    @cached_property
    def answerers(self) -> list[Answerer]:
        """An answerer for each scheme. Schemes that work from totals by PSU share the first answerer's passes."""
        by_row = list(dict.fromkeys(filter(varies_by_row, self._schemes)))
        first = self._answerer(by_row[0] if by_row else None, by_cell=not all(map(varies_by_row, self._schemes)))
        others = {each: self._answerer(each, by_cell=False) for each in by_row[1:]}
        return [others.get(each, first) for each in self._schemes]

    def run(
        self, tasks: Sequence[Sequence[Task[Result]]], through: Callable[[Answerer], Answerer]
    ) -> list[list[Result]]:
        """Run a list of tasks for each scheme. `through` may answer requests in the engine's place."""
        results: list[list[Result]] = [[] for _ in tasks]
        for answerer in dict.fromkeys(self.answerers):
            places = [place for place, each in enumerate(self.answerers) if each is answerer]
            # What is undefined becomes NaN here, and a null with its reason in the result.
            with np.errstate(all="ignore"):
                found = run(together([together(tasks[place]) for place in places]), through(answerer))
            for place, each in zip(places, found, strict=True):
                results[place] = each
        return results

    def retrying(self, work: Callable[[], Result]) -> Result:
        """Call `work`, which makes tasks and runs them. An engine may call it again."""
        return work()

    # The rest is for an engine that cannot number rows which are their own PSUs, and keeps their moments instead.

    @property
    def moments(self) -> Moments | None:
        return None

    def extend(self, basis: Moments, blocks: Sequence[Block]) -> None:
        """Add some weighted terms to a basis."""
        raise NotImplementedError

    def overlaps(self, domains: Sequence[Term]) -> tuple[Integers, Floats, Floats]:
        """Count each cell's rows by the domains that hold them. Gives the cells, the patterns and the counts."""
        raise NotImplementedError


class Engine(Protocol):
    """Reads a sample's rows. Each sample has its own, which may keep what it read while it found the units."""

    def attempt(self, source: Source, work: Callable[[Source], Result]) -> Result:
        """Do a verb's work. An engine that meets something it cannot do may hand the rows to the other."""

    def reads_rows(self, source: Source) -> bool:
        """Whether the rows can be read one by one, if need be by falling back to the other engine."""

    def expect(self, source: Source, design: Design | None, outlook: Outlook) -> None:
        """Learn what a call will need before any row is read, so that any fallback happens at once."""

    def for_many_passes(self, source: Source, columns: Callable[[], Sequence[str]]) -> Source:
        """The rows in a form that is quick to read again, with at least these columns."""

    def units(
        self,
        source: Source,
        design: Design,
        columns: Callable[[], Sequence[str]],
        unsorted: Sequence[str] | None,
        first: Callable[[], tuple[Selection, Outlook]] | None,
    ) -> tuple[Source, Units]:
        """The sampling units, and the source whose rows they belong to, with at least `columns`.

        Rows that are their own PSUs are numbered by their content, less the columns `unsorted`, unless that is None.
        `first` gives the selection that will be totalled next, if it holds every row under its final weight.
        """

    def totaller(
        self, selection: Selection, units: Units | None, schemes: Schemes, outlook: Outlook, controls: Moments | None
    ) -> Totaller:
        """Start work on a selection. `controls` is the basis of any weighting steps, if the engine keeps moments."""
