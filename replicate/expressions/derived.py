"""Sources made from another: with computed columns, or with some of its rows."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import polars as pl

from replicate import limits
from replicate.columns.kinds import PLAIN
from replicate.columns.spelling import Spelling
from replicate.errors import NotPushed, listing
from replicate.expressions.compiled import columns_in, copied_column, in_dialect, kind_of
from replicate.io.joined import JoinedSource
from replicate.io.plan import Computed, Plan, named
from replicate.io.source import FrameSource, Source, explaining
from replicate.io.stacked import StackedSource

if TYPE_CHECKING:
    from sqlglot import exp


class _Wrapper(Source):
    def __init__(self, base: Source) -> None:
        self.base, self.label, self.names = base, base.label, base.names
        self.ordered, self.reads_quickly = base.ordered, base.reads_quickly
        self.database, self.table_parts, self.kinds = base.database, base.table_parts, base.kinds
        self.layers: int = base.layers + 1 if isinstance(base, _Wrapper) else 1
        self.written_out: dict[str, tuple[int, int]] = dict(base.written_out) if isinstance(base, _Wrapper) else {}
        self.fetched_for = base.fetched_for

    def fetched(self, reason: str = "") -> Self:
        fetched = super().fetched(reason)
        fetched.base = self.base.fetched(reason)
        return fetched

    def spelling(self, name: str) -> Spelling:
        return self.base.spelling(name)

    def forget(self) -> None:
        if self.frame is None:
            super().forget()
            self.base.forget()

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:
        if self.frame is None:
            self.base.expect(columns, numbers)

    def table_sql(self) -> "exp.Expr":
        return self.base.table_sql()

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> "exp.Expr":
        return self.base.column_sql(name, dialect, as_stored=as_stored)

    def rows_sql(self, dialect: str) -> "exp.Expr | None":
        return self.base.rows_sql(dialect)

    @abstractmethod
    def _below(self, plan: Plan) -> Plan:
        """The plan that asks the base for the same."""

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        return self.base._read(self._below(plan)) if self.frame is None else FrameSource(self.frame)._read(plan)


def _with_columns(frame: pl.DataFrame, derivations: Sequence[Computed], added: Sequence[str]) -> pl.DataFrame:
    """A new name for a column, as each plausible value has, needs no query."""
    only = derivations[0] if len(derivations) == 1 else {}
    if all(name in only and only[name].meta.is_column() for name in added) and set(added).isdisjoint(frame.columns):
        return frame.hstack([frame.get_column(only[name].meta.output_name()).alias(name) for name in added])
    return frame.with_columns(Plan(added, derivations).apply(frame.lazy()).collect())


class DerivedSource(_Wrapper):
    """Computed once if the rows are in memory, else on each read. Of the derived columns, only `added` are shown."""

    def __init__(self, base: Source, derivations: Sequence[Computed], added: Sequence[str]) -> None:
        super().__init__(base)
        self._derivations, self._added, self.names = derivations, added, list(dict.fromkeys([*base.names, *added]))
        self._trees: dict[tuple[str, str], exp.Expr] = {}
        self._origin = base.origin
        self._count_written_out()
        with explaining(f"compute {listing(added)}"):
            if base.frame is not None:
                self.frame = _with_columns(base.frame, derivations, added)
        kinds, names = dict(base.kinds), list(base.names)
        for derivation in derivations:
            kinds |= {name: kind_of(expression, names, kinds) for name, expression in derivation.items()}
            names += derivation
        own = {name: kinds[name] for name in added}
        self.kinds = {name: kind for name, kind in {**base.kinds, **own}.items() if kind != PLAIN}

    def _count_written_out(self) -> None:
        """SQL repeats a derived column wherever it is used. For each: how deep that goes, and the columns in it."""
        known = dict(self.written_out)
        for derivation in self._derivations:
            used = {name: [known.get(each, (0, 1)) for each in columns_in(derivation[name])] for name in derivation}
            for name, parts in used.items():
                known[name] = 1 + max((depth for depth, _ in parts), default=0), sum(size for _, size in parts)
        self.written_out |= {name: known[name] for name in self._added}

    def spelling(self, name: str) -> Spelling:
        if self.layers > limits.CHAINED_CALLS and self.frame is not None:  # too deep to ask each layer below
            return Source.spelling(self, name)
        if name not in self._added:
            return self.base.spelling(name)
        copied = None if self._derivations[1:] else copied_column(self._derivations[0][name], self.base.names)
        return Source.spelling(self, name) if copied is None else self.base.spelling(copied)

    @property
    def origin(self) -> Source:
        return self._origin

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> "exp.Expr":
        from replicate.io.databases.trees import cast

        # A derived column that is not shown must not hide the base's.
        places = [
            place for place, derivation in enumerate(self._derivations) if name in derivation and name in self._added
        ]
        if not places:
            return super().column_sql(name, dialect, as_stored=as_stored)
        depth, size = self.written_out.get(name, (0, 1))
        if dialect == "duckdb" and depth > 2:
            size *= 4**depth  # the time that it takes to bind one NULLIF inside another grows about so
        if depth > limits.CHAINED_IN_SQL or (depth > 1 and size > limits.EXPRESSION_PARTS):
            raise NotPushed(
                f"{name!r} is derived through a chain of {depth} columns, which is too long to write out",
                "Derive it in fewer steps, or store a column along the way in the table.",
            )
        if (name, dialect) not in self._trees:
            earlier = self._derivations[: places[-1]]
            before = DerivedSource(self.base, earlier, [each for derivation in earlier for each in derivation])
            tree = in_dialect(self._derivations[places[-1]][name], before if earlier else self.base, dialect)
            dtype = self.empty([name]).dtypes[0]
            kind = "DOUBLE" if dtype == pl.Float64 else "BIGINT" if dtype.is_signed_integer() else None
            self._trees[name, dialect] = tree if kind is None else cast(tree, kind)
        return self._trees[name, dialect]

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        if not columns:
            return pl.DataFrame()
        if self.frame is not None:
            return FrameSource(self.frame).empty(columns)
        if set(self._added).isdisjoint(columns):
            return self.base.empty(columns)
        plan = Plan(columns, self._derivations)
        return pl.DataFrame(schema=plan.apply(self.base.empty(plan.inputs(self.base.names)).lazy()).collect_schema())

    def _below(self, plan: Plan) -> Plan:
        # A column that is computed here may hold numbers though the base's column of that name does not.
        numbers = [name for name in plan.numbers if name not in self._added]
        return replace(plan, derivations=[*self._derivations, *plan.derivations], numbers=numbers, keep_sql=None)

    def copied(self, columns: Sequence[str]) -> Source:
        copy = self.base.copied(Plan(columns, self._derivations).inputs(self.base.names))
        return DerivedSource(copy, self._derivations, [name for name in self._added if name in columns]).described(
            self.kinds
        )


def with_derived(source: Source, computed: Computed) -> Source:
    return DerivedSource(source, [computed], list(computed)) if computed else source


def traced(source: Source, name: str, kept: str | None) -> set[str] | None:
    """The columns of the origin that a column is computed from; None if it looks across rows.

    The column `kept` stands for itself, though it may be derived too.
    """
    names = {name}
    while isinstance(source, DerivedSource | JoinedSource):
        if isinstance(source, DerivedSource):
            own = [each for each in names if each in source._added and each != kept]
            plan = Plan(own, source._derivations)
            if own and not plan.by_row(source.base.empty(plan.inputs(source.base.names))):
                return None
            names = names.difference(own) | plan.needed(source.base.names)
        source = source.base
    known = source.made_of if isinstance(source, StackedSource) else {}
    return {each for name in names for each in known.get(name, [name])}


def recomputed(source: Source, name: str, value: pl.Expr) -> Source:
    """The source as it would be if a column had other values, from where that column first appears."""
    if isinstance(source, JoinedSource) and name in source.base.names:
        return source.on_base(recomputed(source.base, name, value))
    if isinstance(source, DerivedSource) and name not in source._added:
        base = recomputed(source.base, name, value)
        return DerivedSource(base, source._derivations, source._added).described(source.kinds)
    return with_derived(source, {name: value})


class FilteredSource(_Wrapper):
    def __init__(self, base: Source, keep: pl.Expr) -> None:
        super().__init__(base)
        self._keep, self.frame = keep, None if base.frame is None else base.frame.filter(keep)

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return self.base.empty(columns)

    def rows_sql(self, dialect: str) -> "exp.Expr | None":
        from replicate.io.databases.trees import all_of

        return all_of([super().rows_sql(dialect), in_dialect(self._keep, self.base, dialect)])

    def _below(self, plan: Plan) -> Plan:
        return replace(plan, keep=self._keep if plan.keep is None else self._keep & plan.keep, keep_sql=None)

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        inputs = plan.inputs(self.names)
        if self.frame is not None or plan.by_row(self.empty(inputs)):
            return super()._read(plan)
        # What looks across rows must see these rows alone, and the base would filter them afterwards.
        return FrameSource(pl.concat(batch.select(named(*inputs)) for batch in self.batches(Plan(inputs))))._read(plan)
