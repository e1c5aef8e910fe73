"""`simulate`: its arguments, its progress, and what it says of the runs."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from replicate import limits
from replicate.display.text import Caption, Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_level, require_flag, require_whole_number, warn
from replicate.expressions.compiled import Expression
from replicate.generators.base import Generator
from replicate.generators.generalized import generalized
from replicate.generators.jackknife import jackknife
from replicate.hypotheses.base import Hypothesis
from replicate.options import TestMethods
from replicate.results.tests import chosen_methods
from replicate.statistics.base import Statistic
from replicate.studies.draws import Draw
from replicate.studies.experiment import Experiment, Run
from replicate.studies.records import LINEARIZATION, stack
from replicate.studies.study import Study
from replicate.studies.tally import Tally, grouped
from replicate.studies.workers import Team
from replicate.survey.samples import require_generator
from replicate.survey.survey import Groups, Survey

Subject = Statistic | Sequence[Statistic] | Hypothesis | Callable[[Survey], Any]
_PATIENCE = 50  # runs that may all be refused, before the refusal is taken for a mistake in the call
_WARNINGS_SHOWN = 10
_DELAY = 1.0  # seconds of work before progress is shown


def _subject(given: object) -> Any:
    if isinstance(given, Hypothesis) or callable(given):
        return given
    statistics = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not statistics or not all(isinstance(each, Statistic) for each in statistics):
        raise ReplicateError(
            "simulate studies a statistic, a list of them, a hypothesis, a function of a Survey, or a dict of those "
            f"by name; not {given!r}."
        )
    return statistics


def _methods(given: Sequence[Generator | str] | None) -> dict[str, Generator | str]:
    if given is None:
        given = [jackknife()]
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise ReplicateError(f"methods takes a list, such as [rp.brr(), rp.jackknife()], not {given!r}.")
    schemes = [each if each == "own" else require_generator(each) for each in given if each != LINEARIZATION]
    return {str(scheme): scheme for scheme in schemes}


@contextmanager
def _counter(total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A line on standard error that is rewritten, which terminals and notebooks both can show."""
    stream, start = sys.stderr, time.monotonic()
    seen = wanted and stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))
    due, width = start + _DELAY, 0

    def report(done: int) -> None:
        nonlocal due, width
        if seen and (now := time.monotonic()) >= due:
            text = f"Run {done:,} of {total:,}, about {(now - start) * (total - done) / done:,.0f} s left"
            due, width = now + 0.2, max(width, len(text))
            print(f"\r{text:{width}}", end="", file=stream, flush=True)

    try:
        yield report
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)


def _first_runs(experiment: Experiment, total: int) -> list[Run]:
    """Up to the first that gives a row."""
    runs = []
    for number in range(min(total, _PATIENCE)):
        runs.append(experiment(number))
        if any(each.methods for each in runs[-1].records):
            return runs
    reasons = [reason for run in runs for _, _, reason in run.refusals] or ["They have no rows. Check where."]
    raise ReplicateError(f"The first {len(runs)} runs all failed. {reasons[0]}")


def _truth(truth: Any, experiment: Experiment, is_test: bool) -> tuple[Any, str]:
    """The true values, and where they come from."""
    if is_test:
        if truth is not None:
            raise ReplicateError("A test has no truth: whether its hypothesis holds is up to the draw. Leave it out.")
        return None, ""
    if truth is None and isinstance(experiment.draw, Draw):
        truth = experiment.draw._census()
    if truth is None:
        return None, "; the mean of the estimates stands in for the truth"
    if not isinstance(truth, Survey):
        return truth, "; truth as given"
    try:
        records = experiment.on(truth)
    except ReplicateError as error:
        raise ReplicateError(f"Cannot find the truth from the population, so pass truth=. {error}") from error
    return stack(records, [0] * len(records)), "; truth from the population"


def _caveats(runs: list[Run]) -> list[str]:
    """Each warning once, and the refusals that no row of the table tells of."""
    answered = {(each.subject, label) for run in runs for each in run.records for label in set(each.methods)}

    def is_told(name: str | None, label: str) -> bool:
        return any(method == label and name in (None, subject) for subject, method in answered)

    messages = [message for run in runs for message in run.warnings] + [
        f"{label} gave no result{'' if name is None else f' for {name!r}'}. {reason}"
        for run in runs
        for name, label, reason in run.refusals
        if not is_told(name, label)
    ]
    found = [f"In {min(count, len(runs)):,} of {len(runs):,} runs: {text}" for text, count in grouped(messages)]
    more = len(found) - _WARNINGS_SHOWN
    return [*found[:_WARNINGS_SHOWN], f"The runs gave {more:,} more kinds of warning."] if more > 0 else found


@entry_point
def simulate(
    draw: Callable[[np.random.Generator], Survey],
    subject: Subject | Mapping[str, Subject],
    /,
    *,
    methods: Sequence[Generator | str] | None = None,
    tests: TestMethods = None,
    truth: Any = None,
    runs: int = 1000,
    seed: int = 0,
    by: Groups = None,
    where: Expression | None = None,
    level: float = 0.95,
    workers: int | None = None,
    progress: bool = True,
) -> Study:
    """Draw many samples, and measure how linearization and each of `methods` do on them.

    Args:
        draw: A function from a NumPy random generator to a `Survey`. `rp.studies` has ready-made ones.
        subject: A statistic or a list of them; a hypothesis; a function from a `Survey` to `Estimates` or `Tests`,
            which is called under each method; or a dict of any of those by name.
        methods: Generators, which get fresh seeds in each run, or "own" for the replicates of the drawn survey. The
            default is the jackknife, or `generalized()` under `pps`, and [] leaves linearization alone.
        tests: For a hypothesis, the tests to study, as with `methods` of `Survey.test`.
        truth: A number, a list in the order of the rows, a dict by term, a frame, or a `Survey` of the population.
            With none, a ready-made draw that knows its population gives it; else the mean of the estimates stands in.
        runs: How many samples to draw.
        seed: With the run's number, it decides the sample, whatever the methods and the workers.
        by: The columns whose groups are studied, as for `Survey.estimate`.
        where: The domain, likewise.
        level: Of the intervals. A test rejects where its p-value is at most 1 - level.
        workers: The most processes to use, this one among them. The default is one for each core.
        progress: Whether a study that takes over a second counts its runs in a terminal or a notebook.

    Returns:
        A study with one row for each term and method.

    >>> import polars as pl
    >>> import replicate as rp
    >>> draw = rp.studies.stratified(pl.read_csv(rp.example("households")), strata="region", n=20)
    >>> study = rp.simulate(draw, rp.ratio("income", "persons"), methods=[rp.bootstrap(50)], runs=20)
    >>> study.to_polars().select("method", "runs").rows()
    [('linearization', 20), ('bootstrap(50, seed=0)', 20)]
    """
    if not callable(draw):
        raise ReplicateError(
            f"draw must be a function from a random generator to a Survey, not a {type(draw).__name__}. "
            "rp.studies has ready-made ones."
        )
    require_whole_number("runs", runs, 2)
    limits.require_within(runs, limits.RESULT_ROWS, "Runs of a study", "Ask for fewer.")
    require_whole_number("seed", seed, 0)
    require_whole_number("workers", 1 if workers is None else workers, 1)
    require_flag("progress", progress)
    level = as_level(level)
    subjects: dict[str | None, Any] = (
        {str(name): _subject(each) for name, each in subject.items()}
        if isinstance(subject, Mapping) and subject
        else {None: _subject(subject)}
    )
    if (by is not None or where is not None) and any(map(callable, subjects.values())):
        raise ReplicateError("by and where cannot reach into a function. Pass them to estimate or test inside it.")
    hypotheses = [each for each in subjects.values() if isinstance(each, Hypothesis)]
    if tests is not None and not hypotheses:
        raise ReplicateError("tests chooses among the tests of a hypothesis, and there is none. Leave it out.")
    for hypothesis in hypotheses:
        chosen_methods(tests, hypothesis._methods, "tests")
    experiment = Experiment(draw, subjects, _methods(methods), by, where, level, int(seed), tests)
    done = _first_runs(experiment, runs)
    if methods is None and done[-1].has_pps:  # which only a drawn survey can tell
        experiment = replace(experiment, methods=_methods([generalized()]))
        done = _first_runs(experiment, runs)
    truth, origin = _truth(truth, experiment, done[-1].records[0].is_test)
    Tally(done, truth, complete=False)  # what it would refuse at the end, it refuses now
    with _counter(runs, progress) as report:
        done = Team(experiment, done, runs, workers).finish(report)
    tally, caveats = Tally(done, truth), _caveats(done)
    for caveat in caveats:
        warn(caveat)
    nominal = ", ".join(f"{100 * each:g}%" for each in tally.labels.get_column("nominal").unique(maintain_order=True))
    title = f"{runs:,} runs, " + (f"tests at the {nominal} level" if tally.is_test else f"{nominal} intervals{origin}")
    sentences = [f"Samples of {draw!r}."] if isinstance(draw, Draw) else []
    if where is not None:
        sentences.append(f"Domain: {where}.")
    footnote = " ".join([*sentences, f"Seed {seed}. Each measure has its Monte Carlo standard error.", *caveats])
    return Study(tally.summary(), Caption(title, (Sentence(footnote),), 0), tally)
