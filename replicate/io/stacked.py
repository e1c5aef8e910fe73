"""The rows of several sources, one after another."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import polars as pl

from replicate.columns.kinds import Kind
from replicate.errors import ReplicateError, listing, warn
from replicate.io.files.stacked_columns import Stacked
from replicate.io.plan import Plan, named
from replicate.io.source import AssembledSource, Source, batch_rows

Columns = Mapping[str, str]  # for each column of the stack that a source has, its name there


def _merged_order(orders: Sequence[tuple[object, ...]]) -> tuple[tuple[object, ...], bool]:
    """All the levels, and whether their order keeps each of the given ones."""
    merged = tuple(dict.fromkeys(level for order in sorted(orders, key=len, reverse=True) for level in order))
    return merged, all(order == tuple(filter(set(order).__contains__, merged)) for order in orders)


def _merged_kind(kinds: Sequence[Kind]) -> tuple[Kind, bool]:
    """What all the sources declare of a column, and whether they agree. A code with two meanings gets no label."""
    labels: dict[object, str] = {}
    disputed = set()
    for code, label in (pair for kind in kinds for pair in kind.labels.items()):
        if labels.setdefault(code, label).casefold().split() != label.casefold().split():
            disputed.add(code)
    order, is_kept = _merged_order([kind.order for kind in kinds])
    merged = replace(
        kinds[0],
        labels={code: label for code, label in labels.items() if code not in disputed},
        order=order,
        is_category=any(kind.is_category for kind in kinds),
        is_ordered=is_kept and any(kind.is_ordered for kind in kinds),
        title=next(filter(None, (kind.title for kind in kinds)), None),
    )
    return merged, is_kept and not disputed


class StackedSource(AssembledSource):
    """Each source streams in its turn. A column that one lacks is missing in its rows."""

    def __init__(self, parts: Sequence[tuple[Source, Columns]], names: Sequence[str], label: str) -> None:
        self._parts, self.names, self.label = parts, list(names), label
        self.ordered = all(source.ordered for source, _ in parts)
        self.reads_quickly = all(source.reads_quickly for source, _ in parts)
        self.made_of: Mapping[str, set[str]] = {}  # for a column that the sources derived, what it was made of
        self._columns: dict[str, Stacked] = {}
        kinds, disputed = {}, []
        for name in names:
            if own := [source.kinds[columns[name]] for source, columns in parts if columns.get(name) in source.kinds]:
                kinds[name], agree = _merged_kind(own)
                if not agree:
                    disputed.append(name)
        self.kinds = kinds
        if disputed:
            warn(
                f"The samples give different labels, or another order, to the same codes of {listing(disputed)}. Such "
                "codes are shown without a label. If their meaning changed, recode them in each sample before stacking."
            )

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:
        for source, own in self._parts:
            source.expect({own[name] for name in [*columns, *numbers] if name in own})

    def _settle(self, names: Sequence[str]) -> None:
        """A column's type is settled when it is first needed, since a file of text takes a pass to learn it."""
        if not (fresh := [name for name in names if name not in self._columns]):
            return
        schemas = [
            source.empty(list(dict.fromkeys(columns[name] for name in fresh if name in columns))).schema
            for source, columns in self._parts
        ]
        for name in fresh:
            holders = [
                (source, columns[name], schema[columns[name]])
                for (source, columns), schema in zip(self._parts, schemas, strict=True)
                if name in columns
            ]
            self._columns[name] = _stacked(name, holders, self.label)

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        self._settle(columns)
        return pl.DataFrame(schema={name: self._columns[name].dtype for name in columns})

    def _batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        self._settle(columns)
        for source, own in self._parts:
            read = list(dict.fromkeys(own[name] for name in columns if name in own))
            for batch in source.batches(Plan(read)):
                rows = pl.DataFrame([self._column(batch, name, own.get(name)) for name in columns])
                # Many columns may be one and the same here, and each takes its own room once it is computed with.
                yield from rows.iter_slices(batch_rows(len(columns)))

    def _column(self, batch: pl.DataFrame, name: str, own: str | None) -> pl.Series:
        stacked = self._columns[name]
        if own is None:
            return pl.Series(name, dtype=stacked.dtype).extend_constant(None, batch.height).alias(name)
        column = batch.get_column(own).alias(name)
        if column.dtype == stacked.dtype and stacked.width is None:
            return column
        return pl.DataFrame([column]).select(stacked.convert(name, column.dtype)).to_series()

    def table_sql(self) -> NoReturn:
        raise ReplicateError("The samples were stacked in Python, so no table has their rows. Write the stack to one.")

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> NoReturn:
        self.table_sql()


def _stacked(name: str, holders: Sequence[tuple[Source, str, pl.DataType]], label: str) -> Stacked:
    def distinct(place: int) -> pl.LazyFrame:
        source, own, _ = holders[place]
        batches = source.batches(Plan([own]))
        return pl.concat(batch.select(named(own).unique().alias(name)) for batch in batches).lazy()

    way_out = "Recode it in each sample, with with_columns, before stacking."
    return Stacked.of(name, [dtype for _, _, dtype in holders], distinct, label, way_out)
