"""One sample's rows in the groups of one call, with the engines that read them and a scope for each variance method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from replicate.design.declaration import Declaration
from replicate.engines.local import LocalEngine
from replicate.engines.requests import Replicates, Request
from replicate.engines.rows import Rows
from replicate.engines.terms import ONE, Condition
from replicate.generators.base import GeneratedReplicates
from replicate.generators.factors import Deletions
from replicate.io.numbers import is_text
from replicate.io.source import Source
from replicate.results.groups import Labels
from replicate.statistics.scope import Scope
from replicate.statistics.steps import Answers, Steps, run, together
from replicate.survey.sample import Sample
from replicate.variances.calibrated import Calibrated
from replicate.variances.degrees import Degrees
from replicate.variances.jackknife import Jackknife
from replicate.variances.linearization import Linearization
from replicate.variances.method import Method
from replicate.variances.replication import FactorReplication, Replication
from replicate.variances.slots import SlotCells

Result = TypeVar("Result")
Ways = Sequence[Replicates | None]  # the variance methods: some replicates, or None for linearization
Answerer = Callable[[Sequence[Request[Any]]], Answers]


@dataclass(frozen=True)
class _Columns:
    source: Source
    declaration: Declaration

    def is_text(self, name: str) -> bool:
        return is_text(self.source.empty([name]).to_series())

    def others(self) -> tuple[str, ...]:
        return tuple(name for name in self.source.names if name not in self.declaration.replicate_columns)


def _by_row(way: Replicates | None) -> bool:
    return not (way is None or isinstance(way, GeneratedReplicates))


class Passes:
    def __init__(
        self, sample: Sample, ways: Ways, declaration: Declaration, by: Sequence[str], where: Condition | None
    ) -> None:
        self._sample, self._ways, self._declaration = sample, ways, declaration
        self.rows = Rows(sample.source, declaration.weight, sample.units, by, where, sample.factor)

    @cached_property
    def _slots(self) -> SlotCells:
        assert self.rows.cells is not None
        return SlotCells(self.rows.cells)

    def _method(self, way: Replicates | None) -> Method:
        center, controls = self._declaration.center, self._sample.controls
        if way is None:
            return Linearization(self._slots) if controls is None else Calibrated(Linearization(self._slots), controls)
        if not isinstance(way, GeneratedReplicates):
            return Replication(way, center, self.rows.group_count)
        if isinstance(way.factors, Deletions):
            return Jackknife(way, way.factors, center, self._slots)
        return FactorReplication(way, center, self._slots)

    def scopes(self, level: float = 0.95, deff: bool = False, labels: Labels | None = None) -> list[Scope]:
        declaration, columns = self._declaration, _Columns(self._sample.source, self._declaration)
        adjusted = self._sample.factor != ONE or bool(declaration.adjustment.done)
        counts = [None if way is None else len(way.coefficients) for way in self._ways]
        degrees = [Degrees(self.rows.cells, count, declaration.df, adjusted) for count in counts]
        return [
            Scope(self._method(way), each, level, deff, labels or {}, columns)
            for way, each in zip(self._ways, degrees, strict=True)
        ]

    @cached_property
    def engines(self) -> list[LocalEngine]:
        """One for each way. Those that work from totals by PSU share theirs with the first that does not."""
        by_row = list(dict.fromkeys(way for way in self._ways if _by_row(way)))
        first = LocalEngine(self.rows, by_row[0] if by_row else None, by_cell=not all(map(_by_row, self._ways)))
        others = {way: LocalEngine(self.rows, way, by_cell=False) for way in by_row[1:]}
        return [others.get(way, first) for way in self._ways]

    def run(
        self, tasks: Sequence[Sequence[Steps[Result]]], through: Callable[[Answerer], Answerer] = lambda answer: answer
    ) -> list[list[Result]]:
        """Some tasks for each way. `through` may answer requests in an engine's place."""
        results: list[list[Result]] = [[] for _ in tasks]
        for engine in dict.fromkeys(self.engines):
            places = [place for place, each in enumerate(self.engines) if each is engine]
            # What is undefined becomes NaN here, and a null with its reason in the result.
            with np.errstate(all="ignore"):
                found = run(together([together(tasks[place]) for place in places]), through(engine.answer))
            for place, each in zip(places, found, strict=True):
                results[place] = each
        return results

    def run_one(self, task: Steps[Result]) -> Result:
        return self.run([[task]])[0][0]
