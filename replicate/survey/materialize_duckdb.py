"""Replicate weights into a DuckDB table: the factors are uploaded, and the rows are joined to them there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import duckdb
import numpy as np
import polars as pl
from sqlglot import exp

from replicate.arrays import blocks
from replicate.design.declaration import Declaration
from replicate.design.supplied import SuppliedReplicates
from replicate.errors import ReplicateError, listing
from replicate.generators.base import GeneratedReplicates
from replicate.io.databases.database import Contents, Uploads, refuse_existing, scratch_name
from replicate.io.duckdb_source import RELATION, DuckDB, DuckDBSource, find_comment, querying
from replicate.io.plan import named, unused_name
from replicate.io.source import Source
from replicate.io.table import Table, literal, quote
from replicate.survey.materialize import Materializer


@contextmanager
def _transaction(connection: Any) -> Iterator[None]:
    """A transaction, unless the caller has one open; then committing is theirs."""
    first, second = (connection.execute("SELECT txid_current()").fetchall() for _ in range(2))
    if first == second:
        yield
        return
    connection.begin()
    try:
        yield
    except BaseException:
        connection.rollback()
        raise
    connection.commit()


class _Workspace:
    """Temporary views and tables, which are gone when the stack closes."""

    def __init__(self, connection: Any, stack: ExitStack) -> None:
        self.connection, self._stack = connection, stack

    def _name(self, drop: Callable[[str], Any], name: str | None = None) -> str:
        name = name or scratch_name()

        def tidy() -> None:
            with suppress(duckdb.Error):  # a failed transaction takes them with it
                drop(name)

        self._stack.callback(tidy)
        return name

    def view(self, data: Any, name: str | None = None) -> str:
        name = self._name(self.connection.unregister, name)
        self.connection.register(name, data)
        return name

    def table(self) -> str:
        return self._name(lambda name: self.connection.execute(f"DROP TABLE IF EXISTS {name}"))

    def load(self, frames: Iterator[pl.DataFrame], create: str, name: str, query: Callable[[str], str]) -> None:
        """Fill a table with the result of a query on each frame."""
        for place, frame in enumerate(frames):
            view = self.view(frame.to_arrow())
            self.connection.execute((f"INSERT INTO {name} " if place else f"{create} {name} AS ") + query(view))
            self.connection.unregister(view)


class _Writer:
    def __init__(self, materializer: Materializer, workspace: _Workspace) -> None:
        self._materializer, self._workspace = materializer, workspace
        replicates = materializer.replicates
        self._generated = replicates if isinstance(replicates, GeneratedReplicates) else None
        self._position, self._psu = (unused_name(name, materializer.sample.source.names) for name in ("row", "unit"))

    def _upload_factors(self, generated: GeneratedReplicates, keys: pl.DataFrame, psus: Any) -> str:
        names, table = self._materializer.names, self._workspace.table()

        def frames() -> Iterator[pl.DataFrame]:
            for block in blocks(len(psus), 2 * len(names)):
                factors = generated.take(psus[block.start : block.stop], range(len(names)))
                yield keys[block.start : block.stop].hstack(pl.DataFrame(factors, schema=names, orient="row"))

        self._workspace.load(frames(), "CREATE TEMP TABLE", table, lambda view: f"SELECT * FROM {view}")
        return table

    def _query(self, rows: str, join: str) -> str:
        materializer, replicates = self._materializer, self._materializer.replicates
        main = materializer.declaration.weight
        weight = "1" if main is None else f"CAST(data.{quote(main)} AS DOUBLE)"
        if isinstance(replicates, SuppliedReplicates):
            scale = f" * {weight}" if replicates.are_factors else ""
            values = [f"CAST(data.{quote(name)} AS DOUBLE){scale}" for name in replicates.columns]
        else:
            values = [f"factors.{name} * {weight}" for name in materializer.names]
        columns = [f"data.{quote(name)}" for name in materializer.kept]
        columns += [f"{value} AS {name}" for value, name in zip(values, materializer.names, strict=True)]
        numbered = f"(SELECT *, row_number() OVER () - 1 AS {quote(self._position)} FROM {rows}) AS data"
        # A join gives its rows in any order.
        order = f"ORDER BY data.{quote(self._position)}" if join else ""
        return f"SELECT {', '.join(columns)} FROM {numbered} {join} {order}"

    def by_position(self, rows: str, create: str, name: str) -> None:
        """Rows that are their own PSUs are read to be numbered, and keep their types by being joined in DuckDB."""
        assert self._generated is not None
        count = sum(batch.size for batch in self._materializer.checked_batches(()))
        keys = pl.DataFrame({"position": np.arange(count)})
        factors = self._upload_factors(self._generated, keys, self._generated.units.numbering)
        join = f"JOIN {factors} AS factors ON data.{quote(self._position)} = factors.position"
        self._workspace.connection.execute(f"{create} {name} AS {self._query(rows, join)}")

    def from_outside(self, create: str, name: str) -> None:
        materializer, generated, join = self._materializer, self._generated, ""
        names = materializer.sample.source.names
        if generated is not None:
            psus = np.arange(len(generated.strata.slot_of_psu))
            factors = self._upload_factors(generated, pl.DataFrame({"psu": psus}), psus)
            join = f"JOIN {factors} AS factors ON data.{quote(self._psu)} = factors.psu"

        def frames() -> Iterator[pl.DataFrame]:
            for batch in materializer.checked_batches(names):
                codes = [] if generated is None else [pl.Series(self._psu, generated.units.psu_of_unit[batch.unit])]
                yield batch.frame.select(named(*names)).hstack(codes)

        self._workspace.load(frames(), create, name, lambda view: self._query(view, join))


def _view_if_on_connection(source: Source, workspace: _Workspace, name: str | None = None) -> str | None:
    if isinstance(source, DuckDBSource):
        with suppress(duckdb.InvalidInputException):  # the relation is on another connection
            return workspace.view(source.relation, name)
    return None


def _require_free(table: Table, overwrite: bool) -> str:
    if not overwrite and find_comment(table)[0]:
        raise refuse_existing(table)
    return "CREATE OR REPLACE TABLE" if overwrite else "CREATE TABLE"


def _describe(table: Table, description: str) -> None:
    table.connection.execute(f"COMMENT ON TABLE {table._sql} IS {literal(description)}")


def _require_distinct(names: Sequence[str]) -> None:
    lowered = [name.lower() for name in names]
    if alike := [name for name in names if lowered.count(name.lower()) > 1]:
        raise ReplicateError(f"DuckDB cannot tell the columns {listing(alike)} apart. Rename one of them.")


def write_inside(
    source: Source, query: Callable[[], tuple[exp.Select, Uploads, Contents]], table: Table, *, overwrite: bool
) -> bool:
    """By one query, if the rows are on the table's connection."""
    connection, origin = table.connection, source.origin
    if not isinstance(origin, DuckDBSource):
        return False
    with querying(f"write table {table.name!r}"), ExitStack() as stack:
        create = _require_free(table, overwrite)
        if origin.database.connection is not connection and (
            origin.table_parts or _view_if_on_connection(origin, _Workspace(connection, stack), RELATION) is None
        ):
            return False
        rows, uploads, contents = query()
        _require_distinct(list(contents.kept))
        with DuckDB(connection).uploaded(uploads), _transaction(connection):
            [(written,)] = connection.execute(f"{create} {table._sql} AS {rows.sql('duckdb', copy=False)}").fetchall()
            contents.require_rows(written)
            _describe(table, contents.description)
    return True


def write_rows(
    source: Source,
    declaration: Declaration,
    prepare: Callable[[Source], Materializer],
    table: Table,
    *,
    overwrite: bool,
) -> None:
    """From rows that pass through Python."""
    connection, design = table.connection, declaration.design
    with querying(f"write table {table.name!r}"), ExitStack() as stack:
        create, workspace = _require_free(table, overwrite), _Workspace(connection, stack)
        is_unnamed = design is not None and not design.psu and not declaration.adjustment.steps
        rows = _view_if_on_connection(source, workspace) if is_unnamed else None
        if rows is not None:
            # Rows that are their own PSUs join by position, which only a table keeps.
            copy = workspace.table()
            connection.execute(f"CREATE TEMP TABLE {copy} AS SELECT * FROM {rows}")
            rows = f"(SELECT * FROM {copy} ORDER BY {copy}.rowid)"
            source = DuckDBSource(connection.sql(rows), source.label)
            source.ordered = True
        elif isinstance(source.origin, DuckDBSource):
            source = source.pinned(source.names)  # a connection cannot write while it streams
        materializer = prepare(source)
        _require_distinct(materializer.kept)
        writer = _Writer(materializer, workspace)
        with _transaction(connection):
            if materializer.adjusted is not None:
                workspace.load(materializer.batches(), create, table._sql, lambda view: f"SELECT * FROM {view}")
            elif rows is not None:
                writer.by_position(rows, create, table._sql)
            else:
                writer.from_outside(create, table._sql)
            _describe(table, materializer.description())
