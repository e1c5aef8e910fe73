"""The rows of one call: read in batches on which terms are evaluated, and numbered by group and by cell."""

import weakref
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Flags, Floats, Integers, Numbers, Runs, count_by, stable_order
from replicate.columns.keys import KeyFinder, Keys, key_column, with_nulls_for_nan
from replicate.columns.numbers import not_null, under_nulls
from replicate.design.units import Units
from replicate.engines.checks import checked_numbers, checked_weights
from replicate.expressions.compiled import as_sql, translate
from replicate.io.plan import Plan, unused_name
from replicate.io.source import Source, explaining
from replicate.totals import terms
from replicate.totals.program import Program, is_computed
from replicate.totals.requests import Cells
from replicate.totals.terms import ONE, Condition, OfColumn, Operation, Term


class LocalTerm(Term):
    """A term that this engine made for its own use."""

    @abstractmethod
    def evaluate(self, batch: "Batch") -> Numbers: ...


def _days(column: pl.Series) -> Floats:
    ticks = {None: 1, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}[getattr(column.dtype, "time_unit", None)]
    return column.alias("ticks").to_physical().cast(pl.Float64).to_numpy() / ticks


def _has_no_nan(dtype: pl.DataType) -> bool:
    return dtype.is_integer() or terms.has_days(dtype)


class Batch:
    """Some rows of a pass. Those outside the call's `where` have codes one past the last group and the last cell."""

    def __init__(self, rows: "LocalRows", frame: pl.DataFrame, offset: int) -> None:
        self.rows, self.frame, self.offset, self.size = rows, frame, offset, frame.height
        self.known: dict[Term, Any] = {terms.ONE: True}
        self._members: dict[Term, tuple[Integers | None, Runs]] = {}
        self._latest: tuple[Term, Integers] | None = None
        self._stored: dict[str, tuple[Numbers, Term | None]] = {}

    def value(self, term: Term) -> Any:
        """The term in each row, or one scalar for all rows. A domain that holds everywhere is the scalar True."""
        if term in self.known:
            return self.known[term]
        if is_computed(term):
            return next(Program([term]).run(self))
        self.known[term] = value = self._read(term)
        return value

    def stored(self, name: str) -> tuple[Numbers, Term | None]:
        """A column's numbers in their own type. For integers with nulls, the term tells which of them mean anything."""
        if name not in self._stored:
            column = self.frame.get_column(name)
            if column.dtype.is_integer() and column.has_nulls():
                self._stored[name] = under_nulls(column), terms.HasNumber(name)
            else:
                self._stored[name] = checked_numbers(self.rows.source, self.frame, name), None
        return self._stored[name]

    def _read(self, term: Term) -> Any:
        match term:
            case terms.Number(name) if self.frame.get_column(name).dtype.is_integer():
                return checked_numbers(self.rows.source, self.frame, name).astype(np.float64, copy=False)
            case terms.Number(name):
                return self.stored(name)[0].astype(np.float64, copy=False)
            case terms.Days(name):
                return _days(self.frame.get_column(name))
            case terms.HasNumber(name) if _has_no_nan(self.frame.get_column(name).dtype):
                return self.value(terms.HasValue(name))
            case terms.TypedNumber(name):
                return key_column(self.frame, name).cast(pl.Float64).to_numpy()
            case terms.HasNumber(name):
                values = self.stored(name)[0]
                return ~np.isnan(values) if self.size and np.isnan(values.min()) else True
            case terms.HasValue(name) if self.frame.get_column(name).dtype.is_float():
                return self.value(terms.HasNumber(name))
            case terms.HasValue(name):
                column = with_nulls_for_nan(self.frame, name)
                return not_null(column) if column.has_nulls() else True
            case terms.Weightless():
                return self.weight == 0 if self._weights[1] <= 0 else False
            case terms.Weight():
                return self.weight.astype(np.float64, copy=False)
            case terms.Level(name, levels):
                return levels.encode([key_column(self.frame, name)])
            case terms.JointLevel(names, levels):
                return levels.encode([key_column(self.frame, name) for name in names])
            case LocalTerm():
                return term.evaluate(self)
        raise TypeError(f"unknown term {term!r}")

    def floats(self, program: Program) -> Iterator[Floats | None]:
        """Each of the program's terms as an array, or None if it is 1 in every row."""
        for value in program.run(self):
            if np.ndim(value):
                yield np.ascontiguousarray(value, dtype=np.float64)
            else:
                yield None if value == 1 else np.full(self.size, value, dtype=np.float64)

    def of_group(self, values: Numbers) -> Any:
        """Spread one value per group over the rows. Rows outside every group get any of them."""
        return values[0] if len(values) == 1 else values.take(self.group, axis=0, mode="clip")

    def selected(self, domain: Term) -> Flags | None:
        """The rows of a domain within the call's `where`; None if that is all of them."""
        flags: Flags = self.value(domain & self.rows.within)
        return flags if np.ndim(flags) else None

    def count(self, domain: Term) -> int:
        flags = self.selected(domain)
        return self.size if flags is None else int(np.count_nonzero(flags))

    def groups_in(self, domain: Term) -> Integers:
        """Each row's group, or one past the last if it is outside the domain. The latest domain's are kept."""
        if self._latest is None or self._latest[0] != domain:
            self._latest = domain, self.restrict(self.group, domain, self.rows.group_count)
        return self._latest[1]

    def restrict(self, codes: Integers, domain: Term, outside: int) -> Integers:
        flags = self.selected(domain)
        return codes if flags is None else np.where(flags, codes, outside)

    def keys(self, names: Sequence[str], domain: Term) -> list[pl.Series]:
        flags = self.selected(domain)
        columns = [key_column(self.frame, name) for name in names]
        return columns if flags is None else [column.filter(flags) for column in columns]

    def members(self, domain: Term) -> tuple[Integers | None, Runs]:
        """The rows of a domain in one run for each group. None stands for all the rows as they are."""
        if domain not in self._members:
            count = self.rows.group_count
            if count == 1:
                flags = self.selected(domain)
                order = None if flags is None else np.flatnonzero(flags)
                self._members[domain] = order, Runs(np.array([self.size if order is None else len(order)]))
            else:
                codes = self.groups_in(domain)
                self._members[domain] = stable_order(codes, count + 1), Runs(count_by(codes, count))
        return self._members[domain]

    @cached_property
    def _declared(self) -> tuple[Numbers, float]:
        if self.rows.weight is None:
            return np.ones(self.size), 1.0
        return checked_weights(self.rows.source, self.frame, self.rows.weight)

    @property
    def declared_weight(self) -> Numbers:
        """The main weight before any adjustment."""
        return self._declared[0]

    @cached_property
    def _weights(self) -> tuple[Numbers, float]:
        if self.rows.factor == terms.ONE:
            return self._declared
        weights = np.multiply(self.declared_weight, self.value(self.rows.factor), dtype=np.float64)
        return weights, float(weights.min(initial=1))

    @property
    def weight(self) -> Numbers:
        return self._weights[0]

    @property
    def is_one_group(self) -> bool:
        return not self.rows.by and self.selected(terms.ONE) is None

    @cached_property
    def group(self) -> Integers:
        groups = self.rows.groups
        if groups is None:
            return self.restrict(np.zeros(self.size, dtype=np.intp), terms.ONE, 1)
        codes = groups.encode([key_column(self.frame, name) for name in self.rows.by])
        return self.restrict(codes, terms.ONE, len(groups))

    @cached_property
    def unit(self) -> Integers:
        assert self.rows.units is not None
        return self.rows.units.codes(self.frame, self.offset)

    @cached_property
    def pair(self) -> pl.Series:
        """Encode each row's group and unit as one number."""
        assert self.rows.units is not None
        return pl.Series(self.unit if self.is_one_group else self.group * len(self.rows.units) + self.unit)

    @cached_property
    def cell(self) -> Integers:
        assert self.rows.units is not None
        if self.rows.cells_are_units:
            return self.unit
        if self.rows.units.design.psu:
            return self.rows.pairs.encode([self.pair])
        return self.rows.cell_of_unit.take(self.unit)

    @cached_property
    def counts(self) -> Integers:
        """Count its rows in each cell, or with no design in each group."""
        cells = self.rows.cells
        if cells is not None and self.rows.cells_are_units and cells.units.is_held_in(self.size):
            return cells.units.sizes
        return count_by(self.group, self.rows.group_count) if cells is None else count_by(self.cell, len(cells.unit))


class LocalRows:
    """The rows of one call. Those in memory keep their batches and computed terms; others are read on each pass."""

    def __init__(
        self,
        source: Source,
        weight: str | None,
        units: Units | None,
        by: Sequence[str],
        where: Condition | None,
        factor: Term = ONE,
    ) -> None:
        """`factor` adjusts the main weight."""
        self.source, self.weight, self.units, self.by, self.factor = source, weight, units, by, factor
        self._expressions: dict[Condition, pl.Expr] = {}
        self.within: Term = ONE if where is None else where
        self._keep: pl.Expr | None = None
        self._keep_sql: str | None = None
        # The reader can drop the rows outside `where`, unless their position is what tells units apart.
        if where is not None and source.frame is None and (units is None or units.design.psu):
            self.within, self._keep = ONE, self._expression(where)
            self._keep_sql = as_sql(self._keep, source)
        self._resident: list[Batch] = []
        # As many rows as a pass is known to have. It tells whether compiled code will repay its loading.
        self.at_least = 0 if source.frame is None else source.frame.height
        self.groups = self._find_groups() if by else None

    def _find_groups(self) -> Keys:
        finder, way_out = KeyFinder(), "Group by fewer columns, or bin a continuous one."
        early = f"{way_out} (Counting stopped there.)"
        for batch in self._read([], self.by):
            finder.add(batch.keys(self.by, ONE))
            limits.require_within(finder.at_least, limits.RESULT_ROWS, "Groups in by", early)
        groups = finder.keys()
        limits.require_within(len(groups), limits.RESULT_ROWS, "Groups in by", way_out)
        return groups

    @property
    def group_count(self) -> int:
        return 1 if self.groups is None else len(self.groups)

    @property
    def cells_are_units(self) -> bool:
        """Whether the call takes all the rows as one group, so that there are no cells to look for."""
        return not self.by and self.within == ONE and self._keep is None

    @cached_property
    def pairs(self) -> Keys:
        def selected(batch: Batch) -> list[pl.Series]:
            flags = batch.selected(ONE)
            return [batch.pair if flags is None else batch.pair.filter(flags)]

        assert self.units is not None
        return Keys.find(selected(batch) for batch in self._read([], [*self.by, *self.units.columns]))

    @cached_property
    def cells(self) -> Cells | None:
        if self.units is None:
            return None
        if self.cells_are_units:
            return Cells(self.units, Runs(np.array([len(self.units)])), np.arange(len(self.units)))
        if self.units.design.psu:
            group, unit = np.divmod(self.pairs.table.to_series().to_numpy(), len(self.units))
            return Cells(self.units, Runs(count_by(group, self.group_count)), unit)
        # Each row is a unit, and so a cell: there are no pairs to look for.
        group = np.empty(len(self.units), dtype=np.intp)
        for batch in self._read([], self.by):
            group[batch.unit] = batch.group
        groups = Runs(count_by(group, self.group_count))
        return Cells(self.units, groups, stable_order(group, self.group_count + 1)[: groups.lengths.sum()])

    @cached_property
    def cell_of_unit(self) -> Integers:
        """Give the cell of each unit, for a design in which each row is a unit."""
        assert self.cells is not None
        cells = np.full(len(self.cells.units), len(self.cells.unit))
        cells[self.cells.unit] = np.arange(len(self.cells.unit))
        return cells

    def _expression(self, condition: Condition) -> pl.Expr:
        if condition not in self._expressions:
            self._expressions[condition] = translate(condition.expression, self.source, condition=True)
        return self._expressions[condition]

    def batches(
        self, terms: Iterable[Term], columns: Sequence[str] = (), weights: Sequence[str] = ()
    ) -> Iterator[Batch]:
        """One pass, with what is needed for the terms, the codes, the main weight and some replicate `weights`."""
        units = () if self.units is None else self.units.columns
        main = [] if self.weight is None else [self.weight]
        return self._read([*terms, self.factor], [*columns, *self.by, *units], [*weights, *main])

    def _read(self, terms: Iterable[Term], columns: Sequence[str], weights: Sequence[str] = ()) -> Iterator[Batch]:
        parts = list(Operation("and", (*terms, self.within)).walk())
        conditions = list(dict.fromkeys(part for part in parts if isinstance(part, Condition)))
        if self.source.frame is not None:
            return self._read_resident(self.source.frame, conditions)
        columns = [*columns, *(part.name for part in parts if isinstance(part, OfColumn))]
        return self._read_stream(conditions, columns, weights)

    def _read_resident(self, frame: pl.DataFrame, conditions: list[Condition]) -> Iterator[Batch]:
        if not self._resident:
            offset = 0
            for part in self.source.batches(Plan([])):
                # With no circle of references, the batches' arrays are freed as soon as these rows are.
                self._resident.append(Batch(weakref.proxy(self), part, offset))
                offset += part.height
        for condition in conditions:
            if condition not in self._resident[0].known:
                with explaining(f"evaluate {str(condition.expression)!r}"):
                    column = frame.select(self._expression(condition).fill_null(False).alias("flags")).to_series()
                flags = np.broadcast_to(column.to_numpy(), frame.height)
                for batch in self._resident:
                    batch.known[condition] = flags[batch.offset : batch.offset + batch.size]
        return iter(self._resident)

    def _read_stream(self, conditions: list[Condition], columns: list[str], weights: Sequence[str]) -> Iterator[Batch]:
        names = {
            condition: unused_name(f"where{place}", self.source.names) for place, condition in enumerate(conditions)
        }
        computed = {name: self._expression(condition).fill_null(False) for condition, name in names.items()}
        numbers = [name for name in weights if name not in columns]
        plan = Plan(
            list(dict.fromkeys([*columns, *weights, *computed])), [computed], self._keep, numbers, self._keep_sql
        )
        offset = 0
        for frame in self.source.batches(plan):
            batch = Batch(self, frame, offset)
            batch.known.update({condition: frame.get_column(name).to_numpy() for condition, name in names.items()})
            offset += frame.height
            self.at_least = max(self.at_least, offset)
            yield batch
