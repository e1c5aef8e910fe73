"""Collectors for models. They take a batch group by group in numpy, or hand a large one to the interpreter."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Flags, Floats, Integers, Numbers, Runs, add_by, all_finite, count_by
from replicate.engines.local import accumulator
from replicate.engines.local.collectors import Answers
from replicate.engines.local.cross_totals import OwnTotals
from replicate.engines.local.kernel import Kernel
from replicate.engines.local.patterns import Patterns
from replicate.engines.local.product_crossings import CrossedProducts, Wanted
from replicate.engines.local.rows import Batch, LocalRows
from replicate.engines.local.weights import ReplicateWeights, Take
from replicate.io.plan import named
from replicate.totals.program import Known, Program
from replicate.totals.requests import AtParameters, FunctionTotals, Peaks, ProductTotals
from replicate.totals.terms import HasValue, Term

Piece = tuple[int, slice | Integers]  # a group, and some of its rows
_FEWER = "Use linearization, fewer terms or groups, or fewer replicates, as with rp.jackknife(groups=100)."
_HELD = 700_000  # numbers in one array of a piece


def _pieces(order: Integers | None, runs: Runs, wanted: Flags, most: int) -> Iterator[Piece]:
    for group in np.flatnonzero(wanted & (runs.lengths > 0)).tolist():
        span = runs.span(group)
        for start in range(span.start, span.stop, most):
            part = slice(start, min(start + most, span.stop))
            yield group, part if order is None else order[part]


def pieces(batch: Batch, domain: Term, wanted: Flags, most: int) -> Iterator[Piece]:
    return _pieces(*batch.members(domain), wanted, most)


def frame_of(batch: Batch, columns: Sequence[str], rows: slice | Integers) -> pl.DataFrame:
    return batch.frame.select(named(*columns))[rows]


class _AtParameters:
    def __init__(
        self, rows: LocalRows, request: AtParameters[Any], weights: ReplicateWeights | None, width: int
    ) -> None:
        self._request, self._weights, self._parameters = request, weights, request.parameters.values
        wanted = all_finite(self._parameters)
        draws = request.draws
        if draws is None:
            self._wanted = self._groups = wanted
        else:
            self._wanted = draws.groups.repeat(wanted) if request.shared else wanted
            self._groups = draws.groups.sum(self._wanted) > 0
        self._most = 1 if draws is None else int(draws.groups.sum(self._wanted).max())
        self._work = 0
        limits.require_within(len(self._wanted) * width, limits.NUMBERS, "Sums needed for the model", _FEWER)
        self.totals = np.zeros((len(self._wanted), width))

    def _problems(self, group: int) -> Integers:
        if self._request.draws is None:
            return np.array([group])
        span = self._request.draws.groups.span(group)
        return np.arange(span.start, span.stop)[self._wanted[span]]

    def count_work(self, batch: Batch) -> None:
        if self._request.draws is None:
            return
        draws = self._request.draws.groups.sum(self._wanted)
        if (draws == self._most).all():
            self._work += batch.count(self._request.domain) * self._most
        else:
            self._work += int(count_by(batch.groups_in(self._request.domain), len(draws)) @ draws)
        limits.require_within(self._work, limits.REWEIGHTED // 10, "Rows times replicates to refit", _FEWER)

    def _take_from(self, batch: Batch) -> Take | None:
        return None if self._weights is None else self._weights.of(batch).take

    def _blocks(
        self, weight: Numbers, take: Take | None, piece: Piece
    ) -> Iterator[tuple[Floats, Floats, Integers | None]]:
        """The weights, the parameters and the replicates of the group's problems, some at a time."""
        (group, rows), draws = piece, self._request.draws
        main = weight[rows]
        if take is None or draws is None:
            yield main.astype(np.float64, copy=False)[None], self._parameters[group][None], None
            return
        problems = self._problems(group)
        step = max(1, _HELD // len(main))
        for start in range(0, len(problems), step):
            chosen = problems[start : start + step]
            parameters = self._parameters[[group] if self._request.shared else chosen]
            yield take(rows, draws.replicate[chosen]), parameters, draws.replicate[chosen]


class _Products(_AtParameters):
    def __init__(self, rows: LocalRows, request: ProductTotals, weights: ReplicateWeights | None) -> None:
        self.kernel = Kernel(request.products)
        super().__init__(rows, request, weights, self.kernel.width)
        self.wanted = Wanted(request, self.kernel, self._wanted)
        self._per_row = max(min(self._most, 512), self.kernel.width if weights else 4 * len(request.products.features))

    def add(self, batch: Batch) -> None:
        known = Known.read(batch, self.kernel.features, self.kernel.factors)
        self._add(known, batch.weight, self._take_from(batch), *batch.members(self._request.domain))

    def add_patterns(self, patterns: Patterns) -> None:
        self._add(patterns.known, np.zeros(patterns.known.size), patterns.take, None, patterns.groups)

    def _add(self, known: Known, weight: Numbers, take: Take | None, order: Integers | None, groups: Runs) -> None:
        def task(piece: Piece) -> Floats:
            rows = known.part(piece[1], piece[0])
            return np.vstack([self.kernel.sums(rows, *block) for block in self._blocks(weight, take, piece)])

        work = list(_pieces(order, groups, self._groups, max(64, min(32_768, _HELD // self._per_row))))
        large = len(work) > 1 and groups.lengths.sum() * self._per_row > len(work) * _HELD // 16
        for (group, _), sums in accumulator.in_order(task, work, large):
            self.totals[self._problems(group)] += sums


class ProductCollector:
    """The totals of models that have the same features and draws, as those of plausible values do."""

    def __init__(self, rows: LocalRows, requests: Sequence[ProductTotals], weights: ReplicateWeights | None) -> None:
        self._requests, self._parts = requests, [_Products(rows, request, weights) for request in requests]
        self._weights = weights
        self._crossed = CrossedProducts(rows, [part.wanted for part in self._parts], weights)
        self.terms: Sequence[Term] = [
            term for each in requests for kind in ((each.domain,), *vars(each.products).values()) for term in kind
        ]

    def add_all(self, found: dict[object, Patterns | None]) -> bool:
        """Total from the rows' patterns if they are few, with no pass. `found` keeps those between Newton steps."""
        if self._weights is None or self._parts[1:]:
            return False
        (part,), domain = self._parts, self._requests[0].domain
        leaves = Known.wanted(part.kernel.features, part.kernel.factors)
        if (key := (self._weights, domain, frozenset(leaves))) not in found:
            found[key] = Patterns.find(self._weights, domain, leaves)
        if (patterns := found[key]) is not None:
            part.add_patterns(patterns)
        return patterns is not None

    def add(self, batch: Batch) -> None:
        for part in self._parts:
            part.count_work(batch)
        if self._crossed.repays(batch):
            self._crossed.add(batch)
        else:
            for part in self._parts:
                part.add(batch)

    def answers(self) -> Answers:
        for part, totals in zip(self._parts, self._crossed.results(), strict=False):
            part.totals += totals
        return {
            request: part.kernel.unpack(part.totals) for request, part in zip(self._requests, self._parts, strict=True)
        }


class FunctionCollector(_AtParameters):
    def __init__(self, rows: LocalRows, request: FunctionTotals, weights: ReplicateWeights | None) -> None:
        super().__init__(rows, request, weights, request.width)
        self._function, self._columns, self._width = request.function, request.columns, request.width
        self.terms: Sequence[Term] = [request.domain, *map(HasValue, request.columns)]

    def add(self, batch: Batch) -> None:
        self.count_work(batch)
        take = self._take_from(batch)
        for piece in pieces(batch, self._request.domain, self._groups, max(64, 4 * _HELD // self._width)):
            frame, sums = frame_of(batch, self._columns, piece[1]), []
            for matrix, parameters, _ in self._blocks(batch.weight, take, piece):
                parts = np.split(matrix, len(parameters))
                sums += [part @ self._function(frame, each) for part, each in zip(parts, parameters, strict=True)]
            self.totals[self._problems(piece[0])] += np.vstack(sums)

    def answers(self) -> Answers:
        return {self._request: self.totals}


class PeaksCollector:
    def __init__(self, rows: LocalRows, request: Peaks) -> None:
        assert rows.cells is not None
        self.terms: Sequence[Term] = [request.domain, *request.terms]
        self._request, self._program, self._cells = request, Program(request.terms), rows.cells
        self._by_row = not rows.cells.units.design.psu
        places = rows.group_count if self._by_row else len(rows.cells.unit)
        limits.require_within(len(request.terms) * places, limits.NUMBERS, "Totals of the terms by PSU", _FEWER)
        self._totals = np.zeros((len(request.terms), places))
        self._crossed = OwnTotals(request.terms, places, per_term=4)

    def add(self, batch: Batch) -> None:
        if not self._by_row and self._crossed.repays(batch):
            return self._crossed.add(batch, batch.restrict(batch.cell, self._request.domain, len(self._cells.unit)))
        known, every = Known.read(batch, self._program), np.ones(batch.rows.group_count, dtype=bool)
        for group, rows in pieces(batch, self._request.domain, every, max(64, _HELD // 4 // self._program.count)):
            values = self._program.matrix(known.part(rows, group)) * batch.weight[rows]
            if self._by_row:
                self._totals[:, group] = np.maximum(self._totals[:, group], values.max(axis=1))
                continue
            span = self._cells.groups.span(group)
            cells = batch.cell[rows] - span.start
            for totals, each in zip(self._totals, values, strict=True):
                add_by(totals[span], cells, each)

    def answers(self) -> Answers:
        if self._by_row:
            return {self._request: self._totals}
        groups, totals = self._cells.by_psu(self._totals + self._crossed.result())
        return {self._request: groups.reduce(np.maximum, totals, 0.0)}
