"""The engine for rows that stay in a database."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from replicate import limits
from replicate.arrays import Floats
from replicate.design.declaration import Design
from replicate.design.supplied import SuppliedReplicates
from replicate.engines import requests as asked
from replicate.engines.moments import Moments
from replicate.engines.requests import Replicates, Request
from replicate.engines.terms import ONE, Condition, HasValue, Term
from replicate.io.keys import Keys
from replicate.io.source import NotPushed, Source
from replicate.warehouses import distributions, products
from replicate.warehouses.compiler import names_of
from replicate.warehouses.measures import ROWS, aggregated, gather, key_schema
from replicate.warehouses.moments import Measuring, blocks_of, measures_of, pairs_among
from replicate.warehouses.operations import python_function
from replicate.warehouses.rows import SqlRows, declared_weight, level_codes
from replicate.warehouses.terms import Key
from replicate.warehouses.totals import Totalling, under_main_weight, under_supplied

Answers = dict[Request[Any], Any]


def first_scan(
    source: Source,
    weight: str | None,
    design: Design | None,
    by: Sequence[str],
    expected: Sequence[Request[Any]],
    where: Condition | None = None,
    factor: Term = ONE,
    supplied: Replicates | None = None,
) -> SqlRows:
    """The rows of a call, with all of the `expected` totals and counts that the scan for its groups can give."""
    measures = [measure for request in expected for measure in under_main_weight(request)]
    totals = [request for request in expected if isinstance(request, asked.Totals) and request.for_variance]
    if design is None and isinstance(supplied, SuppliedReplicates):
        measures += [each for request in totals for each in under_supplied(request, supplied, declared_weight(weight))]
    elif design is not None and not design.psu:
        blocks = list(dict.fromkeys(block for request in totals for block in blocks_of(request)))
        measures += [measure for pair in pairs_among([], blocks) for measure in measures_of(*pair)]
    return SqlRows(source, weight, design, by, where, factor, measures)


def _can_wait(request: Request[Any]) -> bool:
    return isinstance(request, asked.Coverage) or (isinstance(request, asked.Totals) and request.for_variance)


class SqlEngine:
    """As `LocalEngine`. Where rows are their own PSUs, totals by cell go into `moments`, and stand for themselves."""

    def __init__(self, rows: SqlRows, supplied: Replicates | None, *, by_cell: bool, moments: Moments | None) -> None:
        self._rows, self._totalling = rows, Totalling(rows, supplied, by_cell)
        self._moments = moments if by_cell else None
        self._known: Answers = {}

    def answer(self, requests: Sequence[Request[Any]]) -> Answers:
        """Totals for a variance wait until nothing else is pending, so that all the statistics share their scan."""
        pending = [request for request in dict.fromkeys(requests) if request not in self._known]
        if len(pending) < len(set(requests)):
            return self._known
        # The steps of a fit are asked for once, and can be large.
        self._known = {each: found for each, found in self._known.items() if not isinstance(each, asked.AtParameters)}
        if not all(map(_can_wait, pending)):
            pending = [each for each in pending if isinstance(each, asked.Coverage) or not _can_wait(each)]
        self._total([each for each in pending if isinstance(each, asked.Coverage | asked.Totals)])
        quantiles = [each for each in pending if isinstance(each, asked.Quantiles)]
        for subject in dict.fromkeys((each.domain, each.value) for each in quantiles):
            alike = [each for each in quantiles if (each.domain, each.value) == subject]
            self._known.update(distributions.quantiles(self._rows, alike).items())
        for request in pending:
            if request not in self._known:
                self._known[request] = self._alone(request)
        return self._known

    def _total(self, requests: Sequence[asked.Coverage | asked.Totals]) -> None:
        totals = [request for request in requests if isinstance(request, asked.Totals)]
        measured = [request for request in totals if request.for_variance]
        wanted = [each for request in requests for each in self._totalling.wanted(request)]
        symbols = {}
        if self._moments is not None and measured:
            measuring = Measuring(self._rows, self._moments)
            blocks = [block for request in measured for block in blocks_of(request)]
            self._rows.require([*wanted, *measuring.wanted(blocks)])
            measuring.add(blocks)
            symbols = {request: self._moments.coefficients(blocks_of(request)) for request in measured}
        self._rows.require(wanted)
        adjusted = self._totalling.under_adjusted(totals)
        for request in requests:
            if isinstance(request, asked.Coverage):
                self._known[request] = self._totalling.presence(request)
            else:
                reduction = self._totalling.reduction(request, adjusted.get(request))
                self._known[request] = replace(reduction, cells=symbols.get(request, reduction.cells))

    def _sums(self, request: asked.OnDistribution[Any]) -> Floats:
        self._total([sums := asked.Totals(request.domain, (request.value, ONE), for_variance=False)])
        full: Floats = self._known[sums].full
        return full

    def _alone(self, request: Request[Any]) -> Any:
        rows = self._rows
        match request:
            case asked.Levels():
                return self._levels(request)
            case asked.Tally(domain, level):
                keys, (counts,) = gather(rows.context, [Key(name) for name in names_of(level)], [ROWS], domain)
                codes, width = level_codes([level], dict(zip(names_of(level), keys, strict=True)), keys.height)
                return np.bincount(codes, counts, width + 1)[:width].astype(np.intp)
            case asked.ProductTotals():
                return products.product_totals(rows, request)
            case asked.Peaks():
                return products.peaks(rows, request)
            case asked.ReplicateQuantiles():
                return distributions.replicate_quantiles(rows, request, self._sums(request)[1])
            case asked.PairTotals():
                if request.draws is not None:
                    distributions.reweight_only_remotely(rows.source)
                return distributions.pair_totals(rows, request, np.divide(*self._sums(request)))
            case asked.Calls() | asked.FunctionTotals():
                raise python_function()
        raise TypeError(f"unknown request {request!r}")

    def _levels(self, request: asked.Levels) -> Keys:
        context, keys = self._rows.context, [Key(request.name)]
        query, uploads = aggregated(context, keys, [], request.domain & HasValue(request.name))
        most = limits.FETCHED_LEVELS
        query = query.limit(min(most, request.enough or most) + 1, copy=False)
        found = context.view.fetch(query, key_schema(context, keys), uploads)
        if found.height > most:
            raise NotPushed(
                f"{request.name!r} has more than {most:,} distinct values, which would all have to be fetched",
                "Round or bin it with with_columns.",
            )
        return Keys.find([found.get_columns()])
