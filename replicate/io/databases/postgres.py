"""PostgreSQL, through psycopg."""

import re
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import polars as pl
import psycopg
from psycopg.rows import tuple_row
from sqlglot import exp

from replicate.errors import ReplicateError, first_line, listing
from replicate.io.databases import trees
from replicate.io.databases.database import Contents, RemoteDatabase, Schema, Uploads, refuse_existing, scratch_name
from replicate.io.databases.postgres_types import as_polars, as_postgres, is_too_wide
from replicate.io.databases.source import Layout, RemoteSource
from replicate.io.plan import named, unused_name
from replicate.io.source import batch_rows
from replicate.io.table import Table

# For one transaction. Compiling a query of a thousand sums takes far longer than running it.
_SETTINGS = "SET LOCAL jit = off; SET LOCAL standard_conforming_strings = on"
_PACKED = "Replicate weights repw1 to repw{}"  # the comment of a column that holds them as an array
_LONGEST_NAME = 63  # bytes; PostgreSQL would cut a longer one short
_locks: "weakref.WeakKeyDictionary[Any, threading.RLock]" = weakref.WeakKeyDictionary()


def _name(parts: Sequence[str]) -> str:
    return trees.table_named(parts).sql("postgres")


class Postgres(RemoteDatabase):
    title, dialect = "PostgreSQL", "postgres"
    most_columns = 1500  # of its 1,664, which the keys share

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    @contextmanager
    def _transaction(self, action: str, *, keep: bool = False) -> Iterator[Any]:
        """A transaction, or a savepoint in the caller's, so that the connection is left as it was found."""
        try:
            with (
                _locks.setdefault(self.connection, threading.RLock()),
                self.connection.transaction(force_rollback=not keep),
                psycopg.RawCursor(self.connection, row_factory=tuple_row) as cursor,
            ):
                cursor.execute(_SETTINGS)
                yield cursor
        except psycopg.Error as error:
            way_out = " The connection to PostgreSQL is gone: connect again." if self.connection.closed else ""
            raise ReplicateError(f"Cannot {action}: {first_line(error)}.{way_out}") from error

    def _bound(self, query: exp.Expr, uploads: Uploads) -> tuple[str, list[Any]]:
        """The query's text, with each small table as arrays that are bound to it."""
        values: list[Any] = []
        tables = []
        for name, frame in uploads.items():
            arrays = [f"CAST(${len(values) + n} AS {as_postgres(each)}[])" for n, each in enumerate(frame, 1)]
            tables.append(f"{name} ({', '.join(frame.columns)}) AS (SELECT * FROM UNNEST({', '.join(arrays)}))")
            values += [each.to_list() for each in frame]
        return f"WITH {', '.join(tables)} " * bool(tables) + query.sql("postgres", copy=False), values

    def fetch(self, query: exp.Expr, schema: Schema, uploads: Uploads) -> pl.DataFrame:
        with self._transaction("compute in PostgreSQL") as cursor:
            rows = cursor.execute(*self._bound(query, uploads), binary=True, prepare=False).fetchall()
        return _frame(rows, schema)

    def stream(self, query: exp.Expr, schema: Schema) -> Iterator[pl.DataFrame]:
        with (
            self._transaction("read from PostgreSQL"),
            psycopg.RawServerCursor(self.connection, scratch_name(), row_factory=tuple_row) as cursor,
        ):
            cursor.execute(query.sql("postgres"), binary=True)
            while rows := cursor.fetchmany(batch_rows(8 * len(schema))):  # as Python objects, values are large
                yield _frame(rows, schema)

    def same_key(self, left: exp.Expr, right: exp.Expr, uploaded: pl.Series) -> exp.Expr:
        # IS NOT DISTINCT FROM would compare each row with every group.
        left = exp.Cast(this=left, to=exp.DataType.build(as_postgres(uploaded), dialect="postgres"))
        return exp.EQ(this=exp.Array(expressions=[left]), expression=exp.Array(expressions=[right]))

    def fenced(self, query: exp.Select) -> exp.Select:
        # A bare 0 is not yet a constant when parallel plans are weighed, and would rule them out.
        return query.offset(trees.text("0"), copy=False)

    def _find(self, cursor: Any, parts: Sequence[str]) -> int | None:
        found: int | None = cursor.execute("SELECT to_regclass($1)::oid", [_name(parts)]).fetchone()[0]
        return found

    def open(self, table: Table) -> RemoteSource:
        label = f"table {table.name!r}"
        with self._transaction(f"read {label}") as cursor:
            # An exact name comes first, and then the name as PostgreSQL folds it.
            for parts in (table._parts, [part.lower() for part in table._parts]):
                if (number := self._find(cursor, parts)) is not None:
                    break
            else:
                raise ReplicateError(f"There is no {label} on this connection. Check its schema, and the search path.")
            columns = cursor.execute(f"SELECT * FROM {_name(parts)} LIMIT 0").description or []
            (comment,) = cursor.execute("SELECT obj_description($1, 'pg_class')", [number]).fetchone()
            remarks = cursor.execute(
                "SELECT attname, col_description(attrelid, attnum) FROM pg_attribute "
                "WHERE attrelid = $1 AND atttypid = 'float8[]'::regtype",
                [number],
            ).fetchall()
        read = {each.name: as_polars(each) for each in columns}
        layout = Layout(trees.table_named(parts), {name: dtype for name, (dtype, _) in read.items()}, comment)
        layout.read_as = {name: tree for name, (_, tree) in read.items() if tree is not None}
        for name, remark in remarks:
            if match := re.fullmatch(_PACKED.format("([0-9]+)"), remark or ""):
                self._unpack(layout, name, int(match[1]))
        return RemoteSource(self, label, parts, layout)

    def _unpack(self, layout: Layout, name: str, count: int) -> None:
        # Taking an element of a stored array decompresses all of it. A slice does so once for the row.
        whole = unused_name("weights", layout.types)
        sliced = {whole: trees.sql(":x[1:]", "postgres", x=trees.stored_column(name))}
        layout.origin = self.fenced(trees.select(sliced, layout.origin, trees.DATA, keep=True))
        array = trees.stored_column(whole)
        unpacked = {f"repw{number + 1}": trees.element(array, number, self.dialect) for number in range(count)}
        del layout.types[name]
        layout.types.update(dict.fromkeys(unpacked, pl.Float64()))
        layout.unpacked = unpacked

    def require_free(self, table: Table) -> None:
        with self._transaction(f"write table {table.name!r}") as cursor:
            if self._find(cursor, table._parts) is not None:
                raise refuse_existing(table)

    @contextmanager
    def _replacing(self, table: Table, contents: Contents, packed: str | None, overwrite: bool) -> Iterator[Any]:
        """Gives a cursor and the name under which to make the table, which may be read from the one it replaces."""
        if long := [name for name in [*table._parts, *contents.kept] if len(name.encode()) > _LONGEST_NAME]:
            raise ReplicateError(f"PostgreSQL takes names of up to 63 bytes, so shorten {listing(long, 3)}.")
        with self._transaction(f"write table {table.name!r}", keep=True) as cursor:
            *place, name = table._parts
            if overwrite and not place:  # the table that the name reads as may be in any schema of the search path
                query = (
                    "SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace "
                    "WHERE pg_class.oid = to_regclass($1)"
                )
                place = [schema for (schema,) in cursor.execute(query, [_name([name])])]
            draft = _name([*place, scratch_name()])
            yield cursor, draft
            cursor.execute(f"COMMENT ON TABLE {draft} IS {trees.text(contents.description).sql('postgres')}")
            if packed is not None:
                cursor.execute(
                    f"COMMENT ON COLUMN {draft}.{_name([packed])} IS '{_PACKED.format(len(contents.weights))}'"
                )
            if overwrite:
                cursor.execute(f"DROP TABLE IF EXISTS {_name([*place, name])}")
            cursor.execute(f"ALTER TABLE {draft} RENAME TO {_name([name])}")

    def create(self, table: Table, rows: exp.Select, uploads: Uploads, contents: Contents, *, overwrite: bool) -> None:
        packed = _packed_name(contents)
        if packed is not None:
            kept, weights = rows.expressions[: len(contents.kept)], rows.expressions[len(contents.kept) :]
            array = exp.Array(expressions=[each.this for each in weights])
            rows.set("expressions", [*kept, exp.Alias(this=array, alias=trees.quoted(packed))])
        with self._replacing(table, contents, packed, overwrite) as (cursor, draft):
            query, values = self._bound(rows, uploads)
            contents.require_rows(cursor.execute(f"CREATE TABLE {draft} AS {query}", values, prepare=False).rowcount)

    def load(self, table: Table, frames: Iterator[pl.DataFrame], contents: Contents, *, overwrite: bool) -> None:
        packed = _packed_name(contents)
        with self._replacing(table, contents, packed, overwrite) as (cursor, draft):
            for place, frame in enumerate(frames):
                if packed is not None:
                    frame = frame.select(named(*contents.kept), pl.concat_list(contents.weights).alias(packed))
                types = [as_postgres(each) for each in frame]
                if not place:
                    columns = (f"{_name([name])} {kind}" for name, kind in zip(frame.columns, types, strict=True))
                    cursor.execute(f"CREATE TABLE {draft} ({', '.join(columns)})")
                with cursor.copy(f"COPY {draft} FROM STDIN") as copy:
                    for row in frame.iter_rows():
                        copy.write_row(row)


def _packed_name(contents: Contents) -> str | None:
    too_wide = contents.weights and is_too_wide(contents.kept.values(), len(contents.weights))
    return unused_name("repw", contents.kept) if too_wide else None


def _frame(rows: list[tuple[Any, ...]], schema: Schema) -> pl.DataFrame:
    columns = zip(*rows, strict=True) if rows else [()] * len(schema)
    return pl.DataFrame(
        [
            pl.Series(name, each, dtype, strict=False)
            for (name, dtype), each in zip(schema.items(), columns, strict=True)
        ]
    )
