"""A sample's weights between two weighting steps, and totals under them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers, Packed, Runs
from replicate.columns.keys import Keys
from replicate.columns.kinds import Kinds
from replicate.columns.levels import Labels
from replicate.design.declaration import Declaration
from replicate.design.supplied import SuppliedReplicates
from replicate.design.units import Units
from replicate.errors import NotPushed
from replicate.generators.base import GeneratedReplicates
from replicate.survey.samples import Passes, Sample
from replicate.totals import requests
from replicate.totals.requests import (
    AdjustedReplicates,
    Coverage,
    Draws,
    Products,
    ProductTotals,
    Replicates,
    Sums,
    Totals,
    ask,
    together,
)
from replicate.totals.terms import ONE, Coded, JointLevel, Lookup, Number, PerReplicate, Term, as_term
from replicate.weighting.base import Solution, Step, Subsample
from replicate.weighting.remainder import Remainder

FEWER = "Use fewer levels, or fewer replicates, as with rp.jackknife(groups=100)."


def in_sample(level: Coded | None, table: Floats) -> Term:
    return as_term(table[0, 0]) if level is None else Lookup(level, Packed.of(table[0]))


def in_replicates(level: Coded | None, table: Floats) -> Term:
    return PerReplicate(level, np.ascontiguousarray(table[1:]))


@dataclass(frozen=True)
class SampleState:
    """A sample's main and replicate weights between two weighting steps."""

    sample: Sample  # with the factor of the main weight
    declaration: Declaration
    base: SuppliedReplicates | GeneratedReplicates | None
    factor: Term = ONE  # of the replicates
    drawn: Term = ONE  # by which a second phase varies the spare replicates; it is sampling, and no adjustment

    @property
    def labels(self) -> Labels:
        return self.sample.source.labels if self.declaration.shows_labels else {}

    @property
    def replicates(self) -> Replicates | None:
        factor = self.factor * self.drawn
        return self.base if self.base is None or factor == ONE else AdjustedReplicates(self.base, factor)

    @property
    def kinds(self) -> Kinds:
        return self.sample.source.kinds

    @property
    def coefficients(self) -> Floats:
        return np.zeros(0) if self.base is None else self.base.coefficients

    @property
    def _declared(self) -> Term:
        return ONE if self.declaration.weight is None else Number(self.declaration.weight)

    @property
    def weight(self) -> Term:
        return self._declared * self.sample.factor

    @property
    def replicate_weight(self) -> Term:
        """The declared weight times the replicates' adjustments. The engine multiplies in each replicate's factor."""
        return self._declared * self.factor

    def after(self, solution: Solution) -> "SampleState":
        sample = replace(self.sample, factor=self.sample.factor * solution.factor(in_sample, self.weight))
        return replace(self, sample=sample, factor=self.factor * solution.factor(in_replicates, self.replicate_weight))

    def passes(self, by: Sequence[str] = ()) -> Passes:
        """Prepare passes under these weights. The units are left out unless generated replicates need them."""
        sample = self.sample if isinstance(self.base, GeneratedReplicates) else replace(self.sample, units=None)
        return Passes(sample, [self.replicates], self.declaration, by, None)

    def cells(self, columns: Sequence[str]) -> "StateCells":
        return StateCells(self, tuple(columns))


class StateCells:
    """Totals in the cells of some columns, under a state's main weight and then under each replicate."""

    def __init__(self, state: SampleState, columns: tuple[str, ...]) -> None:
        self._state, self._passes, self._replicates = state, state.passes(columns), state.replicates
        keys, self._count = self._passes.rows.groups, self._passes.rows.group_count
        self.level: Coded | None = None if keys is None else JointLevel(columns, keys)
        self.values = (
            pl.DataFrame() if keys is None else keys.table.rename(dict(zip(keys.table.columns, columns, strict=True)))
        )
        self._sets = 1 + (0 if self._replicates is None else len(self._replicates.coefficients))
        limits.require_within(self._sets * self._count, limits.NUMBERS // 8, "Weighting cells times replicates", FEWER)

    def rows(self, domain: Term = ONE) -> Integers:
        return self._passes.run_one(ask(requests.Coverage(domain))).weighted

    def totals(self, *terms: Term) -> Floats:
        if self._replicates is None:
            return self._passes.run_one(ask(requests.Totals(ONE, terms, for_variance=False))).full[:, None]
        (scope,) = self._passes.scopes()
        found, totals = self._passes.run_one(scope.totals(*terms)), np.empty((len(terms), self._sets, self._count))
        totals[:, 0] = found.estimate
        for own, values in zip(totals, found.replicates, strict=True):
            for cell in range(self._count):
                own[1:, cell] = scope.method.spread(values, cell)
        return totals

    def sums(self, products: Callable[[Term], Products], coefficients: Floats) -> Sums:
        by_set, replicates = coefficients.reshape(self._sets, self._count, *coefficients.shape[1:]), self._sets - 1
        asked = [ProductTotals(ONE, Packed.of(by_set[0]), None, False, products(self._state.weight))]
        if self._replicates is not None:
            groups = Runs(np.full(self._count, replicates))
            shared = bool((by_set == by_set[0]).all())  # as they are at the start
            by_cell = Packed.of(by_set[0] if shared else by_set[1:].swapaxes(0, 1).reshape(-1, *coefficients.shape[1:]))
            draws = Draws(self._replicates, groups, groups.position)
            asked.append(ProductTotals(ONE, by_cell, draws, shared, products(self._state.replicate_weight)))
        main, *drawn = self._passes.run_one(together([ask(each) for each in asked]))
        if not drawn:
            return main
        order = np.arange(self._count * replicates).reshape(self._count, replicates).T.ravel()
        pairs = zip(vars(main).values(), vars(drawn[0]).values(), strict=True)
        return Sums(*(np.concatenate([first, others[order]]) for first, others in pairs))


@dataclass(frozen=True)
class Solved:
    """A weighting step with its solution, and the states before and after it."""

    step: Step
    solution: Solution
    before: SampleState
    after: SampleState


def levels_of(*levels: Coded | None) -> tuple[Coded, ...]:
    return tuple(level for level in levels if level is not None)


def full_totals(state: SampleState, wanted: Sequence[tuple[Term, tuple[Coded, ...]]]) -> list[Floats]:
    """Total each term in its levels, under the main weight alone."""
    tasks = [ask(Totals(ONE, (term,), levels, for_variance=False)) for term, levels in wanted]
    return [each.full[:, 0] for each in replace(state, base=None).passes().run_one(together(tasks))]


def count_rows(state: SampleState, *domains: Term) -> list[int]:
    found = replace(state, base=None).passes().run_one(together([ask(Coverage(domain)) for domain in domains]))
    return [int(each.rows[0]) for each in found]


def require_row_key(sample: Sample) -> None:
    if not sample.row_key:
        raise NotPushed(
            "a second phase after a first without replacement needs a column that identifies the rows",
            "Name one as the last stage of psu=. If that stage is new, give it an fpc or a probability of 1.",
        )


def remainder_of(state: SampleState, subsample: Subsample, units: Units) -> Remainder:
    require_row_key(state.sample)
    key = state.sample.row_key
    cells = replace(state, base=None).cells(key)
    weights, numbers = cells.totals(ONE, subsample.stratum)[:, 0]
    chosen = numbers != 0
    rows, stratum = cells.values.filter(chosen), np.rint(numbers[chosen] / weights[chosen]).astype(np.intp) - 1
    unit = units.of_identifiers(rows, key) if units.design.psu else units.numbering[rows.to_series().to_numpy()]
    assert cells.level is not None
    level = JointLevel(key, Keys(cells.level.levels.table.filter(chosen)))
    return Remainder(level, unit, stratum, np.sqrt(units.shortfall[unit] * subsample.scale[stratum]))
