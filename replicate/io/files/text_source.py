"""A source whose cells are text. One pass over a column both learns its type and keeps its values."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import polars as pl

from replicate.errors import ReplicateError
from replicate.io.files.column_types import Column, Typing, gather_evidence, written_column
from replicate.io.files.parsed import ParsedSource
from replicate.io.files.parts import Part
from replicate.io.files.stacked_columns import padded, padded_width
from replicate.io.plan import Plan, named, unused_name
from replicate.io.source import explaining, kept_rows, stream
from replicate.io.store import Keys

Types = Mapping[str, pl.DataType]
# The forms in which a column is kept. Until its type is settled it is text, or the numbers that it began with. A weight
# that reads as plain numbers needs no type.
_TYPED, _TEXT, _GUESSED, _WEIGHT = "typed", "text", "guessed", "weight"


class Cells(Protocol):
    """One file's cells."""

    part: Part

    def cells(self, numbers: Types) -> pl.LazyFrame:
        """All as text but `numbers`, in which what does not parse is null."""

    def number_type(self, name: str) -> pl.DataType | None:
        """The type that a column's first rows suggest, if `cells` can parse it."""


def _keys(form: str, names: Sequence[str]) -> dict[str, tuple[str, str]]:
    return {name: (form, name) for name in names}


class TextSource(ParsedSource):
    def __init__(
        self,
        files: Sequence[Cells],
        names: list[str],
        typing: Typing,
        stored: str | None = None,
        types: Types | None = None,
    ) -> None:
        super().__init__([file.part for file in files], typing.label, stored)
        self._tables, self.names, self._typing = files, names, typing
        self._file_number = unused_name("file", names)
        self._columns = {name: written_column(dtype) for name, dtype in (types or {}).items()}
        self._evidence: dict[str, Counter[str]] = {}
        self._weights: dict[str, pl.DataType | None] = {}  # those that were tried, with None if they are not plain
        self._plain_at_first: set[str] = set()

    def _scan(self, values: Sequence[pl.Expr], numbers: Types, rows: int) -> Iterator[pl.DataFrame]:
        """One pass over the files, in at least one batch."""

        def batches() -> Iterator[pl.DataFrame]:
            cells = pl.concat(
                file.cells(numbers).with_columns(pl.lit(place, pl.Int32).alias(self._file_number)).select(values)
                for place, file in enumerate(self._tables)
            )
            batch = None
            for batch in stream(cells, rows):
                yield batch
            if batch is None:
                yield pl.DataFrame(schema=cells.collect_schema())

        return self._watched(batches(), self._parts)

    def _values(self, names: Sequence[str], weights: Types) -> list[pl.Expr]:
        """Each column as far as its type is known."""

        def value(name: str) -> pl.Expr:
            if name in weights:
                return self._typing.without_codes(named(name), weights[name])
            return self._columns[name].convert(named(name)) if name in self._columns else named(name)

        return [value(name).alias(name) for name in names]

    def _weight_type(self, name: str) -> pl.DataType | None:
        """Weights are nearly always plain numbers, so they are parsed as such with no look at their text."""
        if name in self._columns or name in self._evidence:
            return None
        if name in self._weights:
            return self._weights[name]
        types = {file.number_type(name) for file in self._tables}
        if None in types or (pl.Float64() in types and not self._typing.point_is_safe):
            return None
        return pl.Float64() if pl.Float64() in types else types.pop()

    def _is_parsed(self, name: str, as_weight: bool) -> bool:
        if name in self._columns:
            return self._store.is_full or (_TYPED, name) in self._store
        if as_weight and self._weights.get(name) is not None:
            return self._store.is_full or (_WEIGHT, name) in self._store
        return name in self._evidence

    def _parse(self, wanted: Mapping[str, bool]) -> None:
        """Parse what is new of these columns, each perhaps as a weight, and with it the others that are expected."""
        if all(self._is_parsed(*each) for each in wanted.items()):
            return
        asked = {name: self._expected.get(name, True) and wanted.get(name, True) for name in [*wanted, *self._expected]}
        names = [name for name in asked if not self._is_parsed(name, asked[name])]
        weights = {name: dtype for name in names if asked[name] and (dtype := self._weight_type(name)) is not None}
        unknown = [name for name in names if name not in weights and name not in self._columns]
        if unknown and self._tables[1:] and (_TYPED, self._file_number) not in self._store:
            names.append(self._file_number)
        look = _Look(self._typing, unknown, weights)
        keys = {name: (_WEIGHT if name in weights else _TEXT if name in unknown else _TYPED, name) for name in names}
        batches = map(look.at, self._scan(self._values(names, weights), weights, kept_rows(len(names))))
        self._keep(keys, batches)
        for _ in batches:
            pass  # With no room to keep them, they are still looked at.
        for name in look.guessed:
            self._store.rename((_TEXT, name), (_GUESSED, name))
        self._evidence.update(look.evidence)
        self._weights.update({name: None if name in look.gaps else dtype for name, dtype in weights.items()})
        self._plain_at_first.update(() if any(look.gaps.values()) else look.gaps)

    def _texts(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """The cells of columns whose types are not settled, and the file that each row is from if there are several."""
        keys = _keys(_TEXT, names) | _keys(_TYPED, [self._file_number] if self._tables[1:] else [])
        if all(key in self._store for key in keys.values()):
            return self._store.batches(keys, kept_rows(len(keys)))
        return self._scan([named(name) for name in keys], {}, kept_rows(len(keys)))

    def _learn_types(self, columns: Sequence[str]) -> None:
        """A column that was only expected is settled no earlier than this, since that can warn or fail."""
        if not (unknown := [name for name in dict.fromkeys(columns) if name not in self._columns]):
            return
        self._parse(dict.fromkeys(unknown, False))
        learnt = self._typing.learn({name: self._evidence[name] for name in unknown}, self._texts)
        for name, column in learnt.items():
            if column.decimal == "," and name in self._plain_at_first and self._typing.point_is_safe:
                raise ReplicateError(
                    f"Column {name!r} of {self.label} has decimal commas only far down, so a point above them "
                    "would mark thousands. To confirm that, pass decimal=',' to rp.file."
                )
        self._columns.update({name: self._in_one_spelling(name, column) for name, column in learnt.items()})
        for name, column in learnt.items():
            if column.dtype.is_numeric() and column.decimal is None:
                self._store.rename((_GUESSED, name), (_TYPED, name))
        if texts := [name for name in learnt if (_TEXT, name) in self._store]:
            batches = self._store.batches(_keys(_TEXT, texts), kept_rows(len(texts)))
            self._keep(_keys(_TYPED, texts), (batch.select(self._values(texts, {})) for batch in batches))

    def _in_one_spelling(self, name: str, column: Column) -> Column:
        if not (column.is_padded and self._tables[1:]):
            return column
        values = [column.convert(named(name)).alias(name), named(self._file_number)]
        distinct = pl.concat(batch.select(values).unique() for batch in self._texts([name]))
        width = padded_width([each.lazy() for each in distinct.partition_by(self._file_number)])
        return column if width is None else replace(column, convert=lambda text: padded(column.convert(text), width))

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        with self._store.lock, explaining(f"read {self.label}"):
            self._learn_types(columns)
        return pl.DataFrame(schema={name: self._columns[name].dtype for name in columns})

    def _rows_alone(self) -> Iterator[pl.DataFrame]:
        """Rows to be counted, for which no type is settled."""
        name = self._file_number
        if (_TYPED, name) not in self._store:
            self._keep(_keys(_TYPED, [name]), self._scan([named(name)], {}, kept_rows(1)))
        return self._batches(_keys(_TYPED, [name]), {})

    def _batches(self, keys: Keys, weights: Types) -> Iterator[pl.DataFrame]:
        if all(key in self._store for key in keys.values()):
            return self._store.batches(keys, kept_rows(len(keys)))
        return self._scan(self._values(list(keys), weights), weights, kept_rows(len(keys)))

    def _inputs(self, plan: Plan) -> Iterator[pl.DataFrame]:
        if plan.numbers and not plan.needed(self.names):
            return self._rows_alone()
        # An expression must see a column in its own type.
        typed = replace(plan, columns=[name for name in plan.columns if name not in plan.numbers]).needed(self.names)
        wanted = {name: name in plan.numbers and name not in typed for name in plan.inputs(self.names)}
        self._parse(wanted)
        weights = {name: dtype for name in wanted if wanted[name] and (dtype := self._weight_type(name)) is not None}
        self._learn_types([name for name in wanted if name not in weights])
        self._parse({name: name in weights for name in wanted})  # those that ended otherwise than they began
        return self._batches({name: (_WEIGHT if name in weights else _TYPED, name) for name in wanted}, weights)


class _Look:
    """What one pass finds out about columns of unknown type, and about weights that were taken for plain numbers."""

    def __init__(self, typing: Typing, unknown: Sequence[str], weights: Types) -> None:
        self._typing, self._weights, self._is_first = typing, weights, True
        self.evidence = {name: Counter[str]() for name in unknown}
        self.guessed: list[str] = []
        self.gaps: dict[str, bool] = {}  # for each weight with a cell that did not parse, whether in the first batch

    def at(self, batch: pl.DataFrame) -> pl.DataFrame:
        """The batch as it is to be kept. Columns that begin with plain numbers take less room as those."""
        gather_evidence(batch, self.evidence, self._typing.missing or ())
        if self._is_first:
            self.guessed = [name for name, found in self.evidence.items() if self._typing.are_plain_numbers(found)]
        for name in self._weights:
            if batch.get_column(name).has_nulls():
                self.gaps.setdefault(name, self._is_first)
        self._is_first = False
        return batch.with_columns(
            self._typing.so_far(self.evidence[name]).convert(named(name)).alias(name) for name in self.guessed
        )
