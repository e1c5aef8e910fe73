"""The engine for rows that stay in a database."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers
from replicate.columns.keys import Keys
from replicate.design.declaration import Design
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import RowPsus, Units, lacking_identity
from replicate.engines.sql import distributions, products
from replicate.engines.sql.compiler import names_of
from replicate.engines.sql.measures import ROWS, aggregated, gather, key_schema
from replicate.engines.sql.moments import Measuring, empty_moments, measures_of, overlaps, pairs_among
from replicate.engines.sql.rows import SqlRows, declared_weight, level_codes
from replicate.engines.sql.terms import Key, python_function
from replicate.engines.sql.totals import Totalling, under_main_weight, under_supplied
from replicate.errors import NotPushed
from replicate.io.databases.view import View
from replicate.io.source import Source, closing_reads
from replicate.totals import requests as asked
from replicate.totals.engine import Answerer, Outlook, Result, Schemes, Selection, Totaller, varies_by_row
from replicate.totals.moments import Block, Moments, NeedsRoom, blocks_of
from replicate.totals.requests import Replicates, Request
from replicate.totals.terms import ONE, HasValue, Term

Answers = dict[Request[Any], Any]


def _first_scan(selection: Selection, design: Design | None, outlook: Outlook, supplied: Replicates | None) -> SqlRows:
    """The rows of a call, with all of the expected totals and counts that the scan for its groups can give."""
    expected, weight = outlook.requests, selection.weight
    measures = [measure for request in expected for measure in under_main_weight(request)]
    totals = [request for request in expected if isinstance(request, asked.Totals) and request.for_variance]
    if design is None and isinstance(supplied, SuppliedReplicates):
        measures += [each for request in totals for each in under_supplied(request, supplied, declared_weight(weight))]
    elif design is not None and not design.psu:
        blocks = list(dict.fromkeys(block for request in totals for block in blocks_of(request)))
        measures += [measure for pair in pairs_among([], blocks) for measure in measures_of(*pair)]
    return SqlRows(selection.source, weight, design, selection.by, selection.where, selection.factor, measures)


def _can_wait(request: Request[Any]) -> bool:
    return isinstance(request, asked.Coverage) or (isinstance(request, asked.Totals) and request.for_variance)


class _Answerer:
    """Answers requests by queries. For row PSUs, totals go into `moments`, and the answer is their coefficients."""

    def __init__(self, rows: SqlRows, supplied: Replicates | None, *, by_cell: bool, moments: Moments | None) -> None:
        self._rows, self._totalling = rows, Totalling(rows, supplied, by_cell)
        self._moments = moments if by_cell else None
        self._known: Answers = {}

    def answer(self, requests: Sequence[Request[Any]]) -> Answers:
        """Answer some requests. Totals for a variance wait until nothing else is pending, so that they share a scan."""
        pending = [request for request in dict.fromkeys(requests) if request not in self._known]
        if len(pending) < len(set(requests)):
            return self._known
        # The totals of a Newton step are asked for once, and can be large.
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
                distributions.reweight_only_remotely(rows.source)
                return distributions.replicate_quantiles(rows, request, self._sums(request)[1])
            case asked.MidRanks():
                return distributions.mid_rank(rows, request)
            case asked.PairTotals():
                if request.draws is not None:
                    distributions.reweight_only_remotely(rows.source)
                return distributions.pair_totals(rows, request, np.divide(*self._sums(request)))
            case asked.Calls() if request.name != "custom":
                way_out = "Bring the rows to Python with rp.Survey(survey.to_polars())."
                raise NotPushed(f"{request.name} needs the rows", way_out)
            case asked.InMemory():
                raise NotPushed(
                    "survival analysis follows the rows in order of time, which is not done in SQL",
                    "Bring the rows to Python with rp.Survey(survey.to_polars()).",
                )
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


class _SqlTotaller(Totaller):
    rows: SqlRows

    def __init__(self, rows: SqlRows, schemes: Schemes, controls: Moments | None) -> None:
        super().__init__(rows, schemes)
        self._controls = controls

    @cached_property
    def moments(self) -> Moments | None:
        is_wanted = isinstance(self.rows.units, RowPsus) and None in self._schemes
        return empty_moments(self.rows, self._controls) if is_wanted else None

    def _answerer(self, replicates: Replicates | None, *, by_cell: bool) -> Answerer:
        return _Answerer(self.rows, replicates, by_cell=by_cell, moments=self.moments).answer

    def retrying(self, work: Callable[[], Result]) -> Result:
        """Call `work`, and again whenever the moments outgrow the places that were set aside for them."""
        while True:
            try:
                return work()
            except NeedsRoom:
                del self.answerers  # their answers have too few places; the rows keep the sums that were fetched

    def extend(self, basis: Moments, blocks: Sequence[Block]) -> None:
        Measuring(self.rows, basis).add(blocks)

    def overlaps(self, domains: Sequence[Term]) -> tuple[Integers, Floats, Floats]:
        return overlaps(self.rows, domains)


class SqlEngine:
    """The `Engine` that has a database compute the totals."""

    def __init__(self) -> None:
        self._scanned: SqlRows | None = None  # the rows of the scan that found the units

    def attempt(self, source: Source, work: Callable[[Source], Result]) -> Result:
        """Do a verb's work. DuckDB is in this process, so what it cannot do in SQL starts again on a stream."""
        try:
            with closing_reads():
                return work(source)
        except NotPushed as refusal:
            if not self.reads_rows(source):
                raise
            reason = refusal.reason
        return work(source.fetched(reason))

    def reads_rows(self, source: Source) -> bool:
        return not source.stays_remote

    def expect(self, source: Source, design: Design | None, outlook: Outlook) -> None:
        if outlook.reweights_values:
            distributions.reweight_only_remotely(source)
        if outlook.has_overall and design is not None and not design.psu and self.reads_rows(source):
            raise NotPushed("overall rows covary with the groups through rows that are their own PSUs", "")

    def for_many_passes(self, source: Source, columns: Callable[[], Sequence[str]]) -> Source:
        return source

    def units(
        self,
        source: Source,
        design: Design,
        columns: Callable[[], Sequence[str]],
        unsorted: Sequence[str] | None,
        first: Callable[[], tuple[Selection, Outlook]] | None,
    ) -> tuple[Source, Units]:
        if unsorted is not None:
            raise lacking_identity()
        names = design.tallied
        if first is None:
            tally = View(source).tally(names)
        else:
            selection, outlook = first()
            self._scanned = rows = _first_scan(selection, design, outlook, None)
            tally = rows.sheet(rows.census).frame(names).filter(rows.sheet(rows.census).filled)
        return source, Units(source, design, tally=tally) if design.psu else RowPsus(source, design, tally)

    def totaller(
        self, selection: Selection, units: Units | None, schemes: Schemes, outlook: Outlook, controls: Moments | None
    ) -> Totaller:
        if outlook.refits:
            products.refit_few_or_remotely(selection.source, schemes)
        rows = self._scanned
        if rows is not None and rows.serves(selection.weight, selection.by, selection.where, selection.factor):
            self._scanned = None  # whoever takes them may change their groups
        else:
            design = None if units is None else units.design
            rows = _first_scan(selection, design, outlook, next(filter(varies_by_row, schemes), None))
        rows.units = units
        return _SqlTotaller(rows, schemes, controls)
