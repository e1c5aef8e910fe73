"""Replicate weights into a DuckDB table: the factors are uploaded, and the rows are joined to them there."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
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
from replicate.io.databases.database import Contents, Database, Uploads, require_microseconds, scratch_name
from replicate.io.databases.duckdb import RELATION, DuckDB, DuckDBSource
from replicate.io.file_writer import for_arrow
from replicate.io.plan import named, unused_name
from replicate.io.source import Source
from replicate.io.table import Table, quote
from replicate.survey.weight_columns import Materializer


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
            require_microseconds(frame, DuckDB.title, (pl.Duration,))
            view = self.view(for_arrow(frame).to_arrow())
            self.connection.execute((f"INSERT INTO {name} " if place else f"{create} AS ") + query(view))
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

        self._workspace.load(frames(), f"CREATE TEMP TABLE {table}", table, lambda view: f"SELECT * FROM {view}")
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
        order = f"ORDER BY data.{quote(self._position)} ASC" if join else ""
        return f"SELECT {', '.join(columns)} FROM {numbered} {join} {order}"

    def by_position(self, rows: str, create: str) -> None:
        """Write row PSUs. They are read to be numbered, and are joined in DuckDB so that they keep their types."""
        assert self._generated is not None
        count = sum(batch.size for batch in self._materializer.checked_batches(()))
        keys = pl.DataFrame({"position": np.arange(count)})
        factors = self._upload_factors(self._generated, keys, self._generated.units.numbering)
        join = f"JOIN {factors} AS factors ON data.{quote(self._position)} = factors.position"
        self._workspace.connection.execute(f"{create} AS {self._query(rows, join)}")

    def from_outside(self, create: str, name: str) -> None:
        materializer, generated, join = self._materializer, self._generated, ""
        names = materializer.sample.source.names
        if generated is not None:
            psus = np.arange(generated.carriers)
            factors = self._upload_factors(generated, pl.DataFrame({"psu": psus}), psus)
            join = f"JOIN {factors} AS factors ON data.{quote(self._psu)} = factors.psu"

        def frames() -> Iterator[pl.DataFrame]:
            for batch in materializer.checked_batches(names):
                codes = [] if generated is None else [pl.Series(self._psu, generated.carrier_of_unit[batch.unit])]
                yield batch.frame.select(named(*names)).hstack(codes)

        self._workspace.load(frames(), create, name, lambda view: self._query(view, join))


def _require_distinct(names: Sequence[str]) -> None:
    lowered = [name.lower() for name in names]
    if alike := [name for name in names if lowered.count(name.lower()) > 1]:
        raise ReplicateError(f"DuckDB cannot tell the columns {listing(alike)} apart. Rename one of them.")


class Destination:
    """A table to be written. `done` is called once the rows have been read, before the draft takes its name."""

    def __init__(self, database: Database, table: Table, overwrite: bool, done: Callable[[], object]) -> None:
        assert isinstance(database, DuckDB)
        self._database, self._table, self._overwrite, self._done = database, table, overwrite, done

    def write_inside(self, source: Source, query: Callable[[], tuple[exp.Select, Uploads, Contents]]) -> bool:
        """Write the table by one query if the rows are on its connection, and say whether they were."""
        database, origin = self._database, source.origin
        if not isinstance(origin, DuckDBSource) or origin.database is not database:
            return False
        with database.session(f"write table {self._table.name!r}"), ExitStack() as stack:
            if origin.table_parts is None:
                _Workspace(database.driver, stack).view(database.rows(), RELATION)
            rows, uploads, contents = query()
            _require_distinct(list(contents.kept))
            replacing = database.replacing(self._table, contents.description, overwrite=self._overwrite)
            with database.uploaded(uploads), replacing as (create, _):
                [(written,)] = database.driver.execute(f"{create} AS {rows.sql('duckdb', copy=False)}").fetchall()
                contents.require_rows(written)
        return True

    def write_rows(self, source: Source, declaration: Declaration, prepare: Callable[[Source], Materializer]) -> None:
        """Write the table from rows that pass through Python."""
        database, design = self._database, declaration.design
        with database.session(f"write table {self._table.name!r}"), ExitStack() as stack:
            connection = database.driver
            workspace = _Workspace(connection, stack)
            is_unnamed = design is not None and not design.psu and not declaration.adjustment.steps
            rows = None
            if is_unnamed and isinstance(source, DuckDBSource) and source.database is database:
                # Rows that are their own PSUs join by position, which only a table keeps.
                copy = workspace.table()
                connection.execute(f"CREATE TEMP TABLE {copy} AS SELECT * FROM {workspace.view(database.rows())}")
                rows = f"(SELECT * FROM {copy} ORDER BY {copy}.rowid ASC)"
                in_order = DuckDB(connection).open(Table(connection, workspace.view(connection.sql(rows))))
                in_order.label, in_order.ordered = source.label, True
                source = in_order.described(source.kinds).fetched()
            elif source.database is database:
                source = source.pinned(source.names)  # a connection cannot write while it streams
            materializer = prepare(source)
            _require_distinct(materializer.kept)
            writer = _Writer(materializer, workspace)
            replacing = database.replacing(self._table, materializer.description(), overwrite=self._overwrite)
            with replacing as (create, draft):
                if materializer.adjusted is not None:
                    workspace.load(materializer.batches(), create, draft, lambda view: f"SELECT * FROM {view}")
                elif rows is not None:
                    writer.by_position(rows, create)
                else:
                    writer.from_outside(create, draft)
                self._done()
