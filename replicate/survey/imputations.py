"""The imputations of one call, with the same groups and levels. Plausible values also share their passes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl

from replicate import limits
from replicate.columns.keys import Keys
from replicate.design.declaration import Declaration
from replicate.design.independent_samples import without_shares
from replicate.expressions.derived import with_derived
from replicate.statistics.scope import Scope
from replicate.survey.call import Call
from replicate.survey.samples import Passes, Sample
from replicate.totals.engine import Answerer, Schemes
from replicate.totals.requests import Answers, Extremes, Levels, Request, Tally, Task, Totals, together

Result = TypeVar("Result")


def _union(keys: Sequence[Keys]) -> Keys:
    if len(keys) == 1:
        return keys[0]
    return Keys.find([pl.concat([each.table for each in keys], how="vertical_relaxed").get_columns()])


def _own_weights(sample: Sample, declaration: Declaration, by: Sequence[str]) -> tuple[Sample, Declaration]:
    """By the name of averaged samples each has its own weights again, unless weighting steps have built on these."""
    samples = declaration.samples
    stack = None if samples is None else samples.stack
    if samples is None or stack is None or stack.shares is None or stack.column not in by or declaration.adjustment:
        return sample, declaration
    assert declaration.weight is not None
    computed = {name: without_shares(stack, name) for name in (declaration.weight, *declaration.replicate_columns)}
    source = with_derived(sample.source, computed).described(sample.source.kinds)
    samples = replace(samples, stack=replace(stack, shares=None))
    return replace(sample, source=source), replace(declaration, samples=samples)


class Imputations:
    """Runs the same tasks on each of a call's samples. Most calls have only one."""

    def __init__(
        self, samples: Sequence[tuple[Sample, Schemes]], declaration: Declaration, call: Call, by: tuple[str, ...]
    ) -> None:
        own = [_own_weights(sample, declaration, call.columns_of(by)) for sample, _ in samples]
        self.samples = [replace(sample, source=call.with_its_names(sample.source)) for sample, _ in own]
        self.by, self.schemes, self._call, self._declaration = by, samples[0][1], call, own[0][1]
        self._schemes_of = [schemes for _, schemes in samples]
        self._passes, self._levels = dict[int, Passes](), dict[Request[Any], Any]()
        self.groups: Keys | None = None
        first = self._own_passes(0)
        can_share = declaration.imputation is None and not first.has_row_psus and (not by or first.rows.group_count)
        self._renamings = call.renamings(by) if can_share else []
        searched = [first] if self._renamings else list(map(self._own_passes, range(len(samples))))
        found = [each.rows.groups for each in searched if each.rows.groups is not None]
        self.groups = first.in_declared_order(by, _union(found)) if found else None
        self.labels = [] if self.groups is None else call.group_columns(self.groups)
        for place, passes in enumerate(searched):
            passes.rows.groups = self.groups
            if self.groups is not None and not len(self.groups):
                # Without groups the same tasks still give the columns, and refuse the same mistakes.
                self._passes[place] = Passes(
                    self.samples[place], self._schemes_of[place], self._declaration, (), call.where
                )

    def _own_passes(self, place: int) -> Passes:
        if place not in self._passes:
            sample, schemes, call = self.samples[place], self._schemes_of[place], self._call
            self._passes[place] = passes = Passes(sample, schemes, self._declaration, self.by, call.where, call)
            if self.groups is not None:
                passes.rows.groups = self.groups
        return self._passes[place]

    def passes_of(self, place: int) -> Passes:
        """The passes whose groups and cells an imputation's results refer to."""
        return self._own_passes(0 if self._renamings else place)

    def _answer_of(self, place: int, request: Request[Any]) -> Any:
        shared = self._renamings[place].of(request) if self._renamings else None
        passes, asked = (self._own_passes(place), request) if shared is None else (self._own_passes(0), shared)
        return passes.totaller.answerers[0]([asked])[asked]

    def _to_align(self, requests: Sequence[Request[Any]]) -> list[Request[Any]]:
        return [each for each in requests if isinstance(each, Levels | Tally | Extremes)] if self.samples[1:] else []

    def _for_all(self, requests: Sequence[Request[Any]]) -> Answers:
        for request in requests:
            if request not in self._levels:
                # Knots and centres come from the first imputation, so that coefficients mean the same in all.
                count = 1 if isinstance(request, Tally) else len(self.samples)
                found = [self._answer_of(place, request) for place in range(count)]
                self._levels[request] = _union(found) if isinstance(request, Levels) else np.concatenate(found)
        return self._levels

    def _aligned(self, answer: Answerer) -> Answerer:
        return lambda requests: self._for_all(wanted) if (wanted := self._to_align(requests)) else answer(requests)

    def _have_room(self, requests: Sequence[Request[Any]]) -> bool:
        """Whether all the plausible values' totals fit in one table."""
        rows, replicates = self._own_passes(0).rows, [len(each.coefficients) for each in self.schemes if each]
        places = max(rows.group_count * max(replicates, default=1), 0 if rows.cells is None else len(rows.cells.unit))
        totals = [each for each in requests if isinstance(each, Totals)]
        count = sum(len(each.terms) * math.prod(len(level.levels) for level in each.levels) for each in totals)
        return count * places * len(self.samples) <= limits.NUMBERS // 2

    def _through_first(self, place: int, scheme: int, task: Task[Result]) -> Task[Result]:
        """Put a plausible value's requests to the first one's engine. What cannot be rewritten goes to its own."""
        renaming, answers = self._renamings[place], None
        while True:
            try:
                requests = next(task) if answers is None else task.send(answers)
            except StopIteration as stop:
                result: Result = stop.value
                return result
            if wanted := self._to_align(requests):
                answers = self._own_passes(0).ordering(self._for_all)(wanted)
                continue
            renamed = {request: renaming.of(request) for request in requests}
            shared = {own: other for own, other in renamed.items() if other is not None}
            apart = [each for each in requests if each not in shared] if self._have_room(requests) else requests
            if apart:
                answers = self._own_passes(place).totaller.answerers[scheme](apart)
            else:
                found = yield list(shared.values())
                answers = {own: found[other] for own, other in shared.items() if other in found}

    def _scopes(self, place: int, deff: bool) -> list[Scope]:
        return self.passes_of(place).scopes(self._call.level, deff, self._call.labels)

    def run(self, tasks: Callable[[Scope], list[Task[Result]]], deff: bool = False) -> list[list[list[Result]]]:
        """Make and run the tasks of each scope. The results are by imputation, then by task, then by scheme."""

        def alone(place: int) -> list[list[Result]]:
            return self._own_passes(place).run(list(map(tasks, self._scopes(place, deff))), self._aligned)

        def shared(place: int) -> list[Task[list[Result]]]:
            scopes = enumerate(self._own_passes(0).for_version(first, self.samples[place]))
            return [self._through_first(place, scheme, together(tasks(scope))) for scheme, scope in scopes]

        places = range(len(self.samples))
        if self._renamings:
            first = self._scopes(0, deff)
            by_scheme = self._own_passes(0).run(list(zip(*map(shared, places), strict=True)))
            found = list(map(list, zip(*by_scheme, strict=True)))
        else:
            found = [self._own_passes(place).totaller.retrying(partial(alone, place)) for place in places]
        return [list(map(list, zip(*each, strict=True))) for each in found]
