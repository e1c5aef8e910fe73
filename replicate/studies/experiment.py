"""One run of a study: a sample, analysed under each method. A run depends on the seed and its number alone."""

import dataclasses
import hashlib
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from replicate.errors import ReplicateError
from replicate.expressions.compiled import Expression
from replicate.generators.base import Generator
from replicate.hypotheses.base import Hypothesis
from replicate.options import TestMethods
from replicate.results.estimates import Estimates
from replicate.results.tests import Tests
from replicate.studies.records import LINEARIZATION, Record, record
from replicate.survey.survey import Groups, Survey


@dataclass
class Run:
    number: int
    records: list[Record] = field(default_factory=list)
    refusals: list[tuple[str | None, str, str]] = field(default_factory=list)  # the analysis, the method and why
    warnings: list[str] = field(default_factory=list)
    has_pps: bool = False


def _without_replicates(survey: Survey) -> Survey:
    if not survey.coefficients:
        return survey
    if survey._declaration.design is None:
        raise ReplicateError("Linearization needs the design. Declare strata= and psu= in the draw.")
    return survey._with(survey._setup.without_replicates())


@dataclass(frozen=True)
class Experiment:
    draw: Callable[[np.random.Generator], Survey]
    subjects: Mapping[str | None, Any]  # by name: a function, a hypothesis, or a tuple of statistics
    methods: Mapping[str, Generator | str]  # by label
    by: Groups
    where: Expression | None
    level: float
    seed: int
    tests: TestMethods = None

    def __call__(self, number: int) -> Run:
        run = Run(number)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                self._fill(run)
            except Exception as error:
                error.add_note(f"This happened in run {number} of the study with seed {self.seed}.")
                raise
        run.warnings = list(dict.fromkeys(self._relabelled(str(each.message), number) for each in caught))
        return run

    def _fill(self, run: Run) -> None:
        try:
            survey = self.draw(np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(run.number,))))
        except ReplicateError as error:
            run.refusals += [
                (name, label, str(error)) for name in self.subjects for label in (LINEARIZATION, *self.methods)
            ]
            return
        if not isinstance(survey, Survey):
            raise ReplicateError(f"draw must give a Survey, not a {type(survey).__name__}. Wrap it in rp.Survey(...).")
        design = survey._declaration.design
        run.has_pps = design is not None and bool(design.pps)
        methods = {label: self._fresh(label, run.number) for label in self.methods}
        for name, subject in self.subjects.items():
            if not callable(subject):
                try:
                    run.records.append(self._compared(survey, name, methods))
                    continue
                except ReplicateError:
                    pass  # one at a time, below, so that a refusal costs only the method that it concerns
            for label, method in {LINEARIZATION: None, **methods}.items():
                try:
                    result = self._apply(survey, subject, method)
                except ReplicateError as error:
                    run.refusals.append((name, label, self._relabelled(str(error), run.number)))
                else:
                    run.records += self._records(result, name, name, label)

    def _fresh(self, label: str, number: int) -> Generator | str:
        """The method with a seed of this run's own, which does not depend on the other methods."""
        method: Any = self.methods[label]
        if not hasattr(method, "seed"):
            return self.methods[label]
        digest = hashlib.sha256(f"{self.seed} {number} {label}".encode()).digest()
        fresh: Generator = dataclasses.replace(method, seed=int.from_bytes(digest[:8], "little"))
        return fresh

    def _relabelled(self, message: str, number: int) -> str:
        for label in self.methods:
            message = message.replace(str(self._fresh(label, number)), label)
        return message

    def _compared(self, survey: Survey, name: str | None, methods: Mapping[str, Generator | str]) -> Record:
        """All the methods from one pass over the rows. They are known by their order, since their seeds change."""
        subject, schemes = self.subjects[name], list(methods.values())
        result: Estimates | Tests
        if isinstance(subject, Hypothesis):
            result = survey.compare(subject, methods=schemes, by=self.by, where=self.where, tests=self.tests)
            turns = defaultdict[str, Iterator[str]](lambda: itertools.cycle(methods))
            tests = zip(*map(result.to_polars().get_column, ("method", "generator")), strict=True)
            labels = [LINEARIZATION if generator is None else next(turns[test]) for test, generator in tests]
        else:
            result = survey.compare(*subject, methods=schemes, by=self.by, where=self.where, level=self.level)
            labels = [LINEARIZATION, *methods] * (len(result) // (len(methods) + 1))
        return record(result, name, name, labels, self.level)

    def _apply(self, survey: Survey, subject: Any, method: Generator | str | None) -> Any:
        if method is None:
            survey = _without_replicates(survey)
        elif isinstance(method, Generator):
            survey = survey.with_replicates(method)
        elif not survey.coefficients:
            raise ReplicateError("The drawn survey has no replicates of its own. Take 'own' out of methods.")
        if isinstance(subject, Hypothesis):
            return survey.test(subject, by=self.by, where=self.where, methods=self.tests)
        if callable(subject):
            return subject(survey)
        return survey.estimate(*subject, by=self.by, where=self.where, level=self.level)

    def _records(self, result: Any, subject: str | None, name: str | None, label: str) -> Iterator[Record]:
        if isinstance(result, Mapping):
            for key, each in result.items():
                yield from self._records(each, subject, str(key) if name is None else f"{name}: {key}", label)
            return
        level = result._presentation.level if isinstance(result, Estimates) else self.level
        if self.level not in (level, 0.95):
            raise ReplicateError(
                f"level is {self.level:g}, but the function gave {level:g} intervals. Pass the level inside it."
            )
        yield record(result, subject, name, label, level)

    def on(self, census: Survey) -> Sequence[Record]:
        """The analyses of a whole population, whose standard errors and warnings are of no interest."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = {name: self._apply(census, subject, None) for name, subject in self.subjects.items()}
        return [each for name, result in results.items() for each in self._records(result, name, name, LINEARIZATION)]
