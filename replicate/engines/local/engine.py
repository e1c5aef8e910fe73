"""The engine for rows that come to Python, from memory or in a stream."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from replicate.design.declaration import Design
from replicate.design.units import Units
from replicate.engines.checks import is_signed
from replicate.engines.local.collectors import (
    Answers,
    Collector,
    CoverageCollector,
    LevelsCollector,
    TallyCollector,
    TotalsCollector,
)
from replicate.engines.local.distribution import Distributed, DistributionCollector, Parts
from replicate.engines.local.functions import call_function
from replicate.engines.local.held import Held, Hold
from replicate.engines.local.life_table import LifeTable, Lifetimes
from replicate.engines.local.pairs import pair_totals
from replicate.engines.local.patterns import Patterns
from replicate.engines.local.products import FunctionCollector, PeaksCollector, ProductCollector
from replicate.engines.local.quantiles import HistogramCollector, Histogrammed, QuantileSearch
from replicate.engines.local.ranks import MidRank
from replicate.engines.local.rows import LocalRows
from replicate.engines.local.weights import ReplicateWeights
from replicate.io.source import Source
from replicate.totals import requests as asked
from replicate.totals.engine import Answerer, Outlook, Result, Schemes, Selection, Totaller
from replicate.totals.moments import Moments
from replicate.totals.requests import Draws, Replicates, Request
from replicate.totals.terms import ONE, Coded


def _is_for_variance(request: Request[Any]) -> bool:
    return isinstance(request, asked.Totals) and request.for_variance


def _is_in_draws(request: Request[Any]) -> bool:
    return isinstance(request, asked.AtParameters) and request.draws is not None


class _Answerer:
    """Answers requests by passes over batches.

    It takes each total under the `supplied` (or adjusted) replicates, or `by_cell`, or both, as the call's schemes
    need.
    """

    def __init__(self, rows: LocalRows, supplied: Replicates | None, *, by_cell: bool) -> None:
        self._rows, self._by_cell = rows, by_cell
        self._weights: dict[Replicates, ReplicateWeights] = {}
        self._supplied = None if supplied is None else self._weights_of(supplied)
        self._known: Answers = {}
        self._patterns: dict[object, Patterns | None] = {}
        self._selections: dict[Request[Any], QuantileSearch] = {}

    def _weights_of(self, replicates: Replicates) -> ReplicateWeights:
        if replicates not in self._weights:
            self._weights[replicates] = ReplicateWeights(self._rows, replicates)
        return self._weights[replicates]

    def _weights_for(self, draws: Draws | None) -> ReplicateWeights | None:
        return None if draws is None else self._weights_of(draws.replicates)

    def answer(self, requests: Sequence[Request[Any]]) -> Answers:
        """Answer at least one request, and as many as one pass allows.

        Totals for a variance read every replicate weight. They wait until nothing cheaper is pending, so that
        statistics which need an earlier pass (levels, a mean to centre on) still share that pass with the others.
        """
        pending = [request for request in dict.fromkeys(requests) if request not in self._known]
        if len(pending) < len(set(requests)):
            return self._known
        # The totals of a Newton step are asked for once, and can be large.
        self._known = {each: answer for each, answer in self._known.items() if not _is_in_draws(each)}
        cheap = [request for request in pending if not _is_for_variance(request)]
        if not all(isinstance(request, asked.Coverage) for request in cheap):
            pending = cheap
        self._run_pass(pending)
        if quantiles := [request for request in pending if isinstance(request, asked.Quantiles)]:
            self._look_for_quantiles(quantiles)
        for request in pending:
            if request not in self._known:
                self._known[request] = self._finish(request)
        return self._known

    def _collector(self, request: Request[Any]) -> Collector:
        match request:
            case asked.FunctionTotals():
                return FunctionCollector(self._rows, request, self._weights_for(request.draws))
            case asked.Peaks():
                return PeaksCollector(self._rows, request)
            case asked.Tally():
                return TallyCollector(request)
            case asked.Coverage():
                return CoverageCollector(self._rows, request)
            case asked.Levels():
                return LevelsCollector(request)
            case Distributed():
                return DistributionCollector(request, Parts.groups(request.domain, self._rows.group_count))
            case Histogrammed():
                signed = is_signed(self._rows.source, self._rows.weight)
                return HistogramCollector(request, self._rows.group_count, is_signed=signed)
        raise TypeError(f"unknown request {request!r}")

    def _product_collectors(self, requests: Sequence[asked.ProductTotals]) -> Iterator[Collector]:
        """Yield the collectors that need a pass. The others have answered from the rows' patterns."""
        alike: dict[object, list[asked.ProductTotals]] = {}
        for request in requests:
            has_own_points = request.draws is not None and not request.shared
            alike.setdefault(request if has_own_points else (request.products.features, request.draws), []).append(
                request
            )
        for each in alike.values():
            collector = ProductCollector(self._rows, each, self._weights_for(each[0].draws))
            if collector.add_all(self._patterns):
                self._known.update(collector.answers())
            else:
                yield collector

    def _run_pass(self, requests: Sequence[Request[Any]]) -> None:
        needs = [need for request in requests for need in _needs(request)]
        if self._supplied is not None and any(map(_is_in_draws, requests)):
            needs.append(asked.Totals(ONE, (ONE,)))  # this is where faulty replicate weights are noticed
        needed = [need for need in dict.fromkeys(needs) if need not in self._known]
        collectors = [
            self._collector(each) for each in needed if not isinstance(each, asked.Totals | asked.ProductTotals)
        ]
        collectors += self._product_collectors([each for each in needed if isinstance(each, asked.ProductTotals)])
        totals: dict[tuple[Coded, ...], list[asked.Totals]] = {}
        for request in needed:
            if isinstance(request, asked.Totals):
                totals.setdefault(request.levels, []).append(request)
        for_variance = any(map(_is_for_variance, needed))
        supplied = self._supplied if for_variance else None
        collectors += [
            TotalsCollector(self._rows, each, supplied, for_variance and self._by_cell) for each in totals.values()
        ]
        if not collectors:
            return
        drawn = (each.draws for each in needed if isinstance(each, asked.AtParameters) and each not in self._known)
        used = [weights for weights in (*map(self._weights_for, drawn), supplied) if weights is not None]
        terms = [term for each in collectors for term in each.terms] + [term for each in used for term in each.terms]
        for batch in self._rows.batches(terms, weights=[name for each in used for name in each.columns]):
            for collector in collectors:
                collector.add(batch)
        for collector in collectors:
            self._known.update(collector.answers())

    def _selection(self, request: Request[Any]) -> QuantileSearch:
        histogram, coverage = _needs(request)
        if histogram not in self._selections:
            self._selections[histogram] = QuantileSearch(
                self._rows, self._known[histogram], self._known[coverage].rows, self._supplied
            )
        return self._selections[histogram]

    def _look_for_quantiles(self, requests: Sequence[asked.Quantiles]) -> None:
        """Read the values around all the requested quantiles in one pass."""
        for request in requests:
            for probabilities in request.probabilities:
                self._selection(request).expect(probabilities.values)
        QuantileSearch.look([self._selection(request) for request in requests])

    def _finish(self, request: Request[Any]) -> Any:
        match request:
            case asked.Calls():
                return call_function(self._rows, request, self._weights_for(request.draws))
            case Hold():
                return Held(self._rows, request, self._weights_for(request.draws))
            case Lifetimes():
                return LifeTable(self._rows, request, self._known[_needs(request)[0]], self._weights_for(request.draws))
            case asked.PairTotals():
                return pair_totals(
                    self._rows, self._known[_needs(request)[0]], request.draws, self._weights_for(request.draws)
                )
            case asked.MidRanks():
                return MidRank(self._known[_needs(request)[0]])
            case asked.Quantiles():
                return np.stack([self._selection(request).quantiles(each.values) for each in request.probabilities])
            case asked.ReplicateQuantiles(draws=draws):
                weights = self._weights_of(draws.replicates)
                tables = self._selection(request).replicate_quantiles(request.probabilities, weights)
                return tables[:, draws.groups.index, draws.replicate]
        raise TypeError(f"unknown request {request!r}")


def _needs(request: Request[Any]) -> list[Request[Any]]:
    """What a pass must collect for the request."""
    if isinstance(request, asked.PairTotals | asked.MidRanks):
        return [Distributed(request.domain, request.value)]
    if isinstance(request, asked.InMemory):
        return [Distributed(request.domain, request.time)] if isinstance(request, Lifetimes) else []
    if isinstance(request, asked.OnDistribution):
        return [Histogrammed(request.domain, request.value), asked.Coverage(request.domain)]
    return [] if isinstance(request, asked.Calls) else [request]


class _LocalTotaller(Totaller):
    rows: LocalRows

    def _answerer(self, replicates: Replicates | None, *, by_cell: bool) -> Answerer:
        return _Answerer(self.rows, replicates, by_cell=by_cell).answer


class LocalEngine:
    """The `Engine` that works on batches of rows, from any source."""

    def attempt(self, source: Source, work: Callable[[Source], Result]) -> Result:
        return work(source)

    def reads_rows(self, source: Source) -> bool:
        return True

    def expect(self, source: Source, design: Design | None, outlook: Outlook) -> None:
        """Do nothing, since this engine can answer any call."""

    def for_many_passes(self, source: Source, columns: Callable[[], Sequence[str]]) -> Source:
        return source if source.frame is not None or source.reads_quickly else source.copied(columns())

    def units(
        self,
        source: Source,
        design: Design,
        columns: Callable[[], Sequence[str]],
        unsorted: Sequence[str] | None,
        first: Callable[[], tuple[Selection, Outlook]] | None,
    ) -> tuple[Source, Units]:
        if not design.psu and not source.ordered:
            # Position alone tells these PSUs apart, so every pass must see the rows in one order.
            source = source.pinned(columns())
        return source, Units(source, design, unsorted)

    def totaller(
        self, selection: Selection, units: Units | None, schemes: Schemes, outlook: Outlook, controls: Moments | None
    ) -> Totaller:
        rows = LocalRows(selection.source, selection.weight, units, selection.by, selection.where, selection.factor)
        return _LocalTotaller(rows, schemes)
