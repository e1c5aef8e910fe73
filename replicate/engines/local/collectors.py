"""Collectors: each watches the batches of a pass, and then answers its requests."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, Protocol

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers, add_by, count_by
from replicate.columns.keys import KeyFinder
from replicate.engines.local import accumulator
from replicate.engines.local.assembler import Crossing
from replicate.engines.local.cross_totals import OwnTotals, ReplicateTotals, can_cross
from replicate.engines.local.rows import Batch, LocalRows
from replicate.engines.local.weights import ReplicateWeights, SuppliedTotals
from replicate.totals.program import Program
from replicate.totals.requests import Coverage, Levels, Presence, Reduction, Request, Tally, Totals
from replicate.totals.terms import ONE, WEIGHTLESS, Coded, HasValue, Term

Answers = dict[Request[Any], Any]


def _fewest_terms(codes: int) -> int:
    """With fewer terms, the loops that read each weight where it lies are faster than the interpreter.

    That takes the rows in the order of their codes, and with more codes it must gather them from further apart.
    """
    return min(5 + codes // 40, 32)


class Collector(Protocol):
    terms: Sequence[Term]

    def add(self, batch: Batch) -> None: ...

    def answers(self) -> Answers: ...


class CoverageCollector:
    def __init__(self, rows: LocalRows, request: Coverage) -> None:
        self.terms: Sequence[Term] = [request.domain]
        self._request, self._cells = request, rows.cells
        size = rows.group_count if rows.cells is None else len(rows.cells.unit)
        self._rows, self._weightless = np.zeros((2, size), dtype=np.intp)

    def _count(self, counts: Integers, batch: Batch, domain: Term) -> None:
        flags = batch.selected(domain)
        inside = batch.size if flags is None else np.count_nonzero(flags)
        if self._cells is None and not batch.rows.by:
            counts += inside
            return
        codes = batch.group if self._cells is None else batch.cell
        if 2 * inside < batch.size or len(counts) > batch.size:
            add_by(counts, codes if flags is None else codes[flags])
            return
        if flags is not None and accumulator.weighted_sums.is_compiled(batch.size):
            counts += accumulator.weighted_sums(codes, flags.view(np.uint8), [None], len(counts))[0].astype(np.intp)
            return
        # Most domains only lack the rows with a missing value, which are fewer to count.
        counts += batch.counts
        if flags is not None:
            counts -= count_by(codes[np.flatnonzero(~flags)], len(counts))

    def add(self, batch: Batch) -> None:
        self._count(self._rows, batch, self._request.domain)
        if np.ndim(batch.value(WEIGHTLESS)):
            self._count(self._weightless, batch, self._request.domain & WEIGHTLESS)

    def answers(self) -> Answers:
        weighted = self._rows - self._weightless
        if self._cells is None:
            return {self._request: Presence(self._rows, weighted, None)}
        rows, size = (self._cells.groups.sum(counts).astype(np.intp) for counts in (self._rows, weighted))
        return {self._request: Presence(rows, size, weighted > 0)}


class LevelsCollector:
    def __init__(self, request: Levels) -> None:
        self._request, self._domain = request, request.domain & HasValue(request.name)
        self.terms: Sequence[Term] = [self._domain]
        self._finder, self._has_enough = KeyFinder(), False

    def add(self, batch: Batch) -> None:
        if not self._has_enough:
            self._finder.add(batch.keys([self._request.name], self._domain))
            self._has_enough = self._request.enough is not None and self._finder.at_least > self._request.enough

    def answers(self) -> Answers:
        return {self._request: self._finder.keys()}


class TallyCollector:
    def __init__(self, request: Tally) -> None:
        self.terms: Sequence[Term] = [request.domain, request.level]
        self._request, self._counts = request, np.zeros(len(request.level.levels), dtype=np.intp)

    def add(self, batch: Batch) -> None:
        add_by(self._counts, batch.restrict(batch.value(self._request.level), self._request.domain, len(self._counts)))

    def answers(self) -> Answers:
        return {self._request: self._counts}


class _UnderReplicates:
    """Totals under all the replicates. Many terms, or weights that must be computed, go to the interpreter."""

    def __init__(self, weights: ReplicateWeights, summed: Sequence[Term], size: int) -> None:
        self._weights, self._summed, self._size = weights, summed, size
        self._plain = SuppliedTotals(weights, range(weights.count), len(summed), size)
        self._crossed: ReplicateTotals | None = None
        has_room = size * len(summed) * weights.count <= limits.BLOCK // 2 and can_cross(weights)
        self._suits = has_room and (len(summed) >= _fewest_terms(size) or self._plain.computes_weights)

    def add(self, batch: Batch, program: Program, codes: Integers | None) -> None:
        weights, count = self._weights, len(self._summed)
        enough = accumulator.compiled_from(count * self._size, is_streamed=batch.rows.source.frame is None)
        if not self._suits or batch.rows.at_least * weights.count * count < 2 * enough:
            return self._plain.add(batch, list(batch.floats(program)), codes)
        if self._crossed is None:
            crossing = Crossing([(term, ONE) for term in self._summed], ())
            self._crossed = ReplicateTotals(weights, np.arange(weights.count), crossing, self._size, with_main=True)
        # Rows that do not count are read too, so that all weights are seen.
        self._crossed.add(batch, batch.group if codes is None else codes, np.ones(self._size + 1, dtype=bool))

    def result(self) -> tuple[Floats, Floats]:
        return self._plain.result(None if self._crossed is None else self._crossed.result().swapaxes(0, 1))


class TotalsCollector:
    """All the totals that are split by the same levels, so that the weights are read once for them."""

    def __init__(
        self, rows: LocalRows, requests: Sequence[Totals], supplied: ReplicateWeights | None, by_cell: bool
    ) -> None:
        self._rows, self._requests = rows, requests
        self._levels: Sequence[Coded] = requests[0].levels
        self._summed = list(dict.fromkeys(term.inside(each.domain) for each in requests for term in each.terms))
        self.terms: Sequence[Term] = [*self._summed, *self._levels]
        self._program = Program(self._summed)
        self._width = math.prod(len(level.levels) for level in self._levels)
        self._cells = rows.cells if by_cell else None
        replicates = 0 if supplied is None else supplied.count
        places = rows.group_count if self._cells is None else len(self._cells.unit)
        limits.require_within(
            len(self._summed) * self._width * max(places, rows.group_count * replicates),
            limits.NUMBERS,
            "Totals needed (groups times levels times replicates or PSUs)",
            "Use fewer groups or levels, bin a continuous variable, or split the call with where.",
        )
        self._supplied = (
            None if supplied is None else _UnderReplicates(supplied, self._summed, rows.group_count * self._width)
        )
        self._crossed = OwnTotals(self._summed, places * self._width)
        needs_own = self._cells is not None or supplied is None
        self._own = np.zeros((len(self._summed), places * self._width)) if needs_own else None

    def _split(self, batch: Batch, codes: Integers, size: int) -> Integers:
        """Codes within the combinations of levels, with one code past the end for rows that do not count."""
        if not self._levels:
            return codes
        outside = codes == size
        for level in self._levels:
            within = batch.value(level)
            codes = codes * len(level.levels) + within
            outside |= within == len(level.levels)
        codes[outside] = size * self._width
        return codes

    def add(self, batch: Batch) -> None:
        groups = self._rows.group_count
        if self._supplied is not None:
            places = None if batch.is_one_group and not self._levels else self._split(batch, batch.group, groups)
            self._supplied.add(batch, self._program, places)
        if self._own is not None:
            if self._cells is None:
                codes = self._split(batch, batch.group, groups)
            else:
                codes = self._split(batch, batch.cell, len(self._cells.unit))
            self._add_own(self._own, batch, codes)

    def _add_own(self, own: Floats, batch: Batch, codes: Integers) -> None:
        terms = batch.floats(self._program)  # They are computed as they are needed, and not all held at once.
        if self._crossed.repays(batch):
            self._crossed.add(batch, codes)
        elif 8 * own.shape[1] > batch.size:  # as where each row is a PSU
            for totals, term in zip(own, terms, strict=True):
                add_by(totals, codes, batch.weight if term is None else batch.weight * term)
        else:
            for first in range(0, len(own), 2):
                own[first : first + 2] += accumulator.weighted_sums(
                    codes, batch.weight, [*islice(terms, 2)], own.shape[1]
                )

    def _levels_first(self, totals: Floats, places: int) -> Floats:
        """Reshape totals from terms x (places x levels) x ... to terms x levels x places x ..."""
        return totals.reshape(len(totals), places, self._width, *totals.shape[2:]).swapaxes(1, 2)

    def answers(self) -> Answers:
        groups, cells, supplied = self._rows.group_count, None, None
        if self._own is not None:
            self._own += self._crossed.result()
        if self._own is not None and self._cells is not None:
            cells = self._levels_first(self._own, len(self._cells.unit))
            full = self._cells.groups.sum(cells)
        elif self._own is not None:
            full = self._levels_first(self._own, groups)
        if self._supplied is not None:
            full, supplied = (self._levels_first(totals, groups) for totals in self._supplied.result())
        answers: Answers = {}
        places = {term: place for place, term in enumerate(self._summed)}
        for request in self._requests:
            wanted = [places[term.inside(request.domain)] for term in request.terms]
            answers[request] = Reduction(
                _select(full, wanted),
                None if cells is None else _select(cells, wanted),
                None if supplied is None else _select(supplied, wanted),
            )
        return answers


def _select(totals: Floats, terms: list[int]) -> Floats:
    chosen = totals if terms == list(range(len(totals))) else totals[terms]
    return chosen.reshape(len(terms) * totals.shape[1], *totals.shape[2:])
