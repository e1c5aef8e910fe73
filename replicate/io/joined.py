"""A source with the columns of a second one, matched by key."""

import copy
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import polars as pl

from replicate.arrays import Integers, count_by
from replicate.columns.keys import Keys, key_column, require_unchanged
from replicate.errors import NotPushed, ReplicateError, counted, warn
from replicate.io.plan import Plan, named
from replicate.io.source import AssembledSource, FrameSource, Source

if TYPE_CHECKING:
    from sqlglot import exp

_JOIN_THERE = "Join the two tables in a view in the database, and declare the survey on that view."


def _common_type(first: pl.DataType, second: pl.DataType) -> pl.DataType | None:
    """Keys match by value, though one file holds 7, and the other 7.0 or "007"."""
    if first.is_numeric() or second.is_numeric():
        return pl.Float64() if first.is_float() or second.is_float() else pl.Int64()
    return pl.String() if first != second or isinstance(first, pl.Categorical | pl.Enum) else None


class JoinedSource(AssembledSource):
    """The first source streams. The columns of the second are held in memory, from when they are first read."""

    def __init__(
        self,
        base: Source,
        other: Source,
        on: Mapping[str, str],
        joined: Mapping[str, str],
        *,
        is_complete: bool,
        weight: str | None = None,
    ) -> None:
        """`joined` maps each new column to its name in `other`.

        A row with no match is refused if the join `is_complete`. Otherwise it has nulls, and 0 as its `weight`.
        """
        if base.database is not None and base.database.is_remote:
            raise NotPushed(
                f"a join matches rows in Python, and those of {base.label} stay in {base.database.title}",
                _JOIN_THERE,
            )
        self.base, self._on, self._their_on = base, list(on), list(on.values())
        self.label, self.ordered, self.database = base.label, base.ordered, base.database
        self.joined, self._is_complete, self._weight = joined, is_complete, weight
        self.names, self._lock, self._loaded = [*base.names, *self.joined], threading.Lock(), dict[str, pl.Series]()
        self.kinds = {
            **{name: other.kinds[theirs] for name, theirs in joined.items() if theirs in other.kinds},
            **base.kinds,
        }
        sides = zip(base.empty(list(on)).dtypes, other.empty(list(on.values())).dtypes, strict=True)
        self._types = [_common_type(*types) for types in sides]
        self._other = other.fetched().pinned(other.names)
        self._match(
            pl.concat(self._keys_of(batch, self._their_on) for batch in self._other.batches(Plan(self._their_on)))
        )

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:
        self.base.expect(columns, numbers)

    def _keys_of(self, batch: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        columns = []
        for place, (name, dtype) in enumerate(zip(names, self._types, strict=True)):
            column = key_column(batch, name).alias(f"key{place}")
            column = column if column.dtype.is_numeric() or dtype is None else column.cast(pl.String)
            columns.append(column if dtype is None else column.cast(dtype, strict=False))
        return pl.DataFrame(columns)

    def _match(self, theirs: pl.DataFrame) -> None:
        self._keys = Keys.find([theirs.drop_nulls().get_columns()])  # a missing key matches nothing
        codes, size = self._keys.encode(theirs.get_columns()), len(self._keys)
        self._codes, self._row_of_key = codes, np.zeros(size + 1, dtype=np.intp)
        self._row_of_key[codes] = np.arange(len(codes))
        self._row_of_key[size] = len(codes)  # the row of nulls that follows the second source's
        repeated = np.flatnonzero(count_by(codes, size) > 1)
        used, rows, lacking, first = np.zeros(size + 1, dtype=bool), 0, 0, ""
        for batch in self.base.batches(Plan(self._on)):
            found = self._encode(batch)
            absent = np.flatnonzero(found == size)
            if len(absent) and not first:
                key = batch.select(named(*self._on)).row(int(absent[0]))
                first = f" (first: row {rows + absent[0] + 1:,}, {key[0] if len(key) == 1 else key!r})"
            used[found], rows, lacking = True, rows + batch.height, lacking + len(absent)
        example = f" (first: {self._keys.label(int(repeated[0]))!r})" if len(repeated) else ""
        file = "the replicate file" if self._is_complete else self._other.label
        if not self._is_complete and len(repeated):
            raise ReplicateError(
                f"There are several rows for {counted(len(repeated), 'key')} in {file}{example}, and a row of the "
                "survey can take only one. Name every column of the key in on=, or first reduce that file to one row "
                "for each. To analyse its own rows, declare the survey on it, and join the other file."
            )
        if not self._is_complete and lacking == rows:
            raise ReplicateError(
                f"No row of the survey has its key in {file}{first}. Check that the files are of one release, and that "
                "on= names the key."
            )
        if self._is_complete and (lacking or len(repeated)):
            raise ReplicateError(
                f"The replicate file lacks the keys of {lacking:,} of {rows:,} rows{first}, and repeats "
                f"{counted(len(repeated), 'key')}{example}. Each row needs exactly one match: check that the files are "
                "of one release, and that on= names every column of the key."
            )
        if unused := len(codes) - int(used[:size].sum()):
            warn(
                f"{counted(unused, 'row')} of {file}'s {len(codes):,} match no row of the data, and are "
                "not used. That is as it should be only if the data is part of the sample."
                if self._is_complete
                else f"{unused:,} of the {len(codes):,} rows in {file} match no row of the survey, and are not used."
            )

    def _encode(self, batch: pl.DataFrame) -> Integers:
        return self._keys.encode(self._keys_of(batch, self._on).get_columns())

    @property
    def origin(self) -> Source:
        return self.base.origin

    def table_sql(self) -> NoReturn:
        raise NotPushed("a file was joined in Python", _JOIN_THERE)

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> "exp.Expr":
        return self.table_sql() if name in self.joined else self.base.column_sql(name, dialect, as_stored=as_stored)

    def _split(self, columns: Sequence[str]) -> tuple[list[str], list[str]]:
        joined = set(self.joined)
        return [name for name in columns if name not in joined], [name for name in columns if name in joined]

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        own, joined = self._split(columns)
        types = dict(self.base.empty(own).schema) if own else {}
        if joined:
            theirs = self._other.empty([self.joined[name] for name in joined]).schema
            types |= {name: theirs[self.joined[name]] for name in joined}
        return pl.DataFrame(schema={name: types[name] for name in columns})

    def _load(self, names: list[str]) -> pl.DataFrame:
        with self._lock:
            if fresh := [name for name in names if name not in self._loaded]:
                columns = list(dict.fromkeys([*(self.joined[name] for name in fresh), *self._their_on]))
                read = pl.concat(
                    (batch.select(named(*columns)) for batch in self._other.batches(Plan(columns))), rechunk=True
                )
                # Rows are taken by their position, which a file that was saved again may not have kept.
                codes = self._keys.encode(self._keys_of(read, self._their_on).get_columns())
                if not np.array_equal(codes, self._codes):
                    raise ReplicateError(
                        f"The keys in {self._other.label} have changed since it was joined. Join it again."
                    )
                for name in fresh:
                    column = read.get_column(self.joined[name]).alias(name)
                    if not self._is_complete:
                        last = pl.Series([0 if name == self._weight else None]).cast(column.dtype)
                        column = pl.concat([column.alias("values"), last.alias("values")], rechunk=True).alias(name)
                    self._loaded[name] = column
            return pl.DataFrame([self._loaded[name] for name in names])

    def _batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        own, joined = self._split(columns)
        if not joined:
            yield from self.base.batches(Plan(own))
            return
        theirs, own = self._load(joined), list(dict.fromkeys([*own, *self._on]))
        for batch in self.base.batches(Plan(own)):
            codes = self._encode(batch)
            require_unchanged(not self._is_complete or codes.max(initial=-1) < len(self._keys))
            yield batch.select(named(*own)).hstack(theirs[self._row_of_key[codes]])

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        return super()._read(plan) if self.frame is None else FrameSource(self.frame)._read(plan)

    def on_base(self, base: Source) -> "JoinedSource":
        """The same join, of the same rows with other values."""
        joined = copy.copy(self)
        joined.base, joined.frame = base, None
        return joined.settled()

    def without(self, names: Collection[str]) -> "JoinedSource":
        """With fewer of the second source's columns."""
        fewer = copy.copy(self)
        fewer.joined = {name: theirs for name, theirs in self.joined.items() if name not in names}
        fewer.names = [name for name in self.names if name not in names]
        fewer.kinds = {name: kind for name, kind in self.kinds.items() if name not in names}
        return fewer

    def settled(self) -> "JoinedSource":
        """Rows that were in memory stay there."""
        if self.base.frame is not None:
            self.frame = pl.concat(self._batches(self.names)).select(named(*self.names))
        return self
