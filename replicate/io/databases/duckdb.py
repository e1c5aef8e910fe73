"""DuckDB, through a connection or a relation: queries on a table, and its rows as a stream."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import duckdb
import polars as pl
from sqlglot import exp

from replicate.errors import ReplicateError
from replicate.io.databases import duckdb_catalog, trees
from replicate.io.databases.column_types import ColumnTypes
from replicate.io.databases.database import (
    Database,
    Definition,
    Schema,
    Uploads,
    refuse_existing,
    require_replaceable,
    scratch_name,
    with_schema,
)
from replicate.io.databases.duckdb_errors import explained
from replicate.io.databases.duckdb_types import column_types, from_arrow
from replicate.io.plan import Plan
from replicate.io.source import Source, batch_rows
from replicate.io.table import Table, literal, quote

RELATION = "replicate_relation"  # what a query calls a relation
# The user's views may depend on the time zone, the collation, the default order and integer division. So those
# settings stay as they are, and queries are written to mean the same under all of them.
SETTINGS = {
    "Calendar": "gregorian",
    "arrow_lossless_conversion": False,
    "arrow_output_list_view": False,
    "ieee_floating_point_ops": True,
    "preserve_insertion_order": True,
}
# A connection holds one open result.
_ONE_CALL_AT_A_TIME = threading.RLock()
_open_readers: list[Any] = []  # at most one, of the thread that holds the lock


def column_names(relation: Any, label: str) -> list[str]:
    names = list(relation.columns)
    if len(set(names)) < len(names):
        raise ReplicateError(f"Two columns of {label} have the same name. Give each its own, with AS.")
    return names


class DuckDBSource(Source):
    ordered = False
    database: Database

    def __init__(self, database: Database, parts: Sequence[str] | None, relation: Any) -> None:
        """The database has the table open, and `relation` shows its columns."""
        self.database, self.table_parts = database, parts
        self.label, self.stored = database.label, database.opened.comment
        self.names = column_names(relation, self.label)
        self._types = ColumnTypes(database.fetch, self.table_sql(), column_types(relation))

    def table_sql(self) -> exp.Expr:
        return trees.table_named(self.table_parts or [RELATION])

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> exp.Expr:
        return self._types.column(name) if dialect == "duckdb" and not as_stored else trees.stored_column(name)

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: each.dtype for name, each in self._types.of(columns).items()})

    def _select(self, columns: Sequence[str]) -> exp.Select:
        query = trees.select({}, self.table_sql(), trees.DATA)
        named = [exp.Alias(this=self.column_sql(name, "duckdb"), alias=trees.quoted(name)) for name in columns]
        return query.select(*named, copy=False)

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        inputs = plan.inputs(self.names)
        empty, query = self.empty(inputs), self._select(inputs)
        if plan.keep_sql is not None and replace(plan, keep=None).by_row(empty):
            condition, plan = exp.Var(this=plan.keep_sql), replace(plan, keep=None, keep_sql=None)
            inputs = plan.inputs(self.names)
            query = trees.select({}, query, where=condition).select(*map(trees.quoted, inputs), copy=False)
            empty = self.empty(inputs)
        batches = self.database.stream(query, empty.schema)
        for batch in batches if plan.by_row(empty) else [pl.concat([empty, *batches])]:
            yield plan.apply(batch.lazy()).collect()


def _close_reader() -> None:
    while _open_readers:
        _open_readers.pop().close()


@contextmanager
def _explaining(action: str) -> Iterator[None]:
    try:
        _close_reader()  # a pass that finds a fault reads the column again, to describe it
        yield
    except duckdb.InterruptException as error:
        raise KeyboardInterrupt from error
    except duckdb.Error as error:
        raise explained(error, action) from error
    except RuntimeError as error:
        if isinstance(error.__cause__, KeyboardInterrupt) or str(error) == "Query interrupted":
            raise KeyboardInterrupt from error
        raise


@contextmanager
def alone(action: str) -> Iterator[None]:
    """For a query outside a session: no other runs meanwhile, and its failure is explained."""
    with _ONE_CALL_AT_A_TIME, _explaining(action):
        yield


class DuckDB(Database):
    title, dialect, most_columns, is_remote = "DuckDB", "duckdb", 4000, False
    _table: Table

    def _lock(self) -> AbstractContextManager[Any]:
        return _ONE_CALL_AT_A_TIME

    def _explaining(self, action: str) -> AbstractContextManager[None]:
        return _explaining(action)

    def _ask(self, statement: str) -> list[tuple[Any, ...]]:
        return list(self.driver.execute(statement).fetchall())

    def _scope(self, setting: str) -> str | None:
        """Where a setting's value comes from, or None if the configuration is locked."""
        found = self._ask(
            f"SELECT scope FROM duckdb_settings() WHERE name = {literal(setting)} "
            "AND NOT current_setting('lock_configuration')"
        )
        return found[0][0] if found else None

    @contextmanager
    def _settings(self) -> Iterator[None]:
        [found] = self._ask(f"SELECT {', '.join(f'current_setting({literal(name)})' for name in SETTINGS)}")
        with ExitStack() as stack:
            for (name, value), own in zip(SETTINGS.items(), found, strict=True):
                if own != value and (scope := self._scope(name)) is not None:
                    self._ask(f"SET SESSION {name} = {literal(value)}")
                    undo = f"SET SESSION {name} = {literal(own)}" if scope == "LOCAL" else f"RESET SESSION {name}"
                    stack.callback(self._try, undo)
            yield

    def _try(self, statement: str) -> None:
        with suppress(duckdb.Error):  # after a failure, the caller's transaction takes no statement but its end
            self._ask(statement)

    @contextmanager
    def _reporting_an_abort(self) -> Iterator[None]:
        """Committing an aborted transaction rolls it back without a word, and the caller's own work with it."""
        try:
            yield
        except ReplicateError as error:
            try:
                self._ask("SELECT 1")
            except duckdb.Error:
                raise ReplicateError(f"{error} DuckDB has aborted your open transaction, so roll it back.") from error
            raise

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """A transaction, which has one snapshot, unless the caller has one open. Then committing is theirs."""
        if self._ask("SELECT txid_current()") == self._ask("SELECT txid_current()"):
            with self._reporting_an_abort():
                yield
            return
        try:
            self.driver.begin()
            yield
        except BaseException:
            self._try("ROLLBACK")
            raise
        self.driver.commit()

    @contextmanager
    def _configured(self) -> Iterator[None]:
        with self._settings(), self._transaction():
            yield

    def open(self, table: Table) -> DuckDBSource:
        self.label, self._table = f"table {table.name!r}", table
        with self.session(f"read {self.label}"):
            self.opened = self._definition()
            return DuckDBSource(self, table._parts, self.rows())

    def rows(self) -> Any:
        """The table as a relation, during a session."""
        return self.driver.sql(f"SELECT * FROM {self._table._sql}")

    def _definition(self) -> Definition:
        if (entry := duckdb_catalog.find(self.driver, self._table)) is None:
            raise ReplicateError(f"There is no {self.label} on this connection. SHOW ALL TABLES lists those there are.")
        return Definition(entry.comment, types_of(self.rows()))

    @contextmanager
    def uploaded(self, uploads: Uploads) -> Iterator[None]:
        def unregister(name: str) -> None:
            with suppress(duckdb.Error):  # a failed transaction takes the view with it
                self.driver.unregister(name)

        with ExitStack() as stack:
            for name, frame in uploads.items():
                self.driver.register(name, frame.to_arrow())
                stack.callback(unregister, name)
            yield

    def barrier(self) -> exp.Expr:
        # To push a sum below a join, DuckDB merges the subqueries between them, in time exponential in their number.
        return trees.sql("RANDOM() >= 0")

    def _run(self, text: str, uploads: Uploads) -> Any:
        with self.uploaded(uploads), warnings.catch_warnings():
            # The copy that it warns of is of a few totals. A relation would plan the query twice, which costs more.
            warnings.filterwarnings("ignore", "Arrow output on a DB-API result")
            result = self.driver.execute(text)
            # DuckDB 1.4 has only the second name, and DuckDB 2 only the first.
            return result.to_arrow_table() if hasattr(result, "to_arrow_table") else result.fetch_arrow_table()

    def fetch(self, query: exp.Expr, schema: Schema, uploads: Uploads) -> pl.DataFrame:
        with self.session("compute in DuckDB"):
            return with_schema(from_arrow(self._run(query.sql("duckdb", copy=False), uploads)), schema)

    def _reader(self, query: exp.Expr, size: int) -> Any:
        return self.driver.sql(query.sql("duckdb")).arrow(size)

    def stream(self, query: exp.Expr, schema: Schema) -> Iterator[pl.DataFrame]:
        with self.session(f"read {self.label}"):
            _open_readers.append(reader := self._reader(query, batch_rows(len(schema))))
            try:
                for batch in reader:
                    yield with_schema(from_arrow(batch), schema)
                    if reader not in _open_readers:
                        raise ReplicateError(f"Another query interrupted the read of {self.label}. Run this again.")
            finally:
                _close_reader()

    def _destination(self, table: Table, overwrite: bool) -> tuple[duckdb_catalog.Place, duckdb_catalog.Entry | None]:
        old = duckdb_catalog.find(self.driver, table)
        if old is not None and not overwrite:
            raise refuse_existing(table)
        require_replaceable(table, [] if old is None else duckdb_catalog.obstacles(self.driver, old))
        return duckdb_catalog.place_to_write(self.driver, table, old), old

    def require_writable(self, table: Table, *, overwrite: bool) -> None:
        with self.session(f"write table {table.name!r}"):
            self._destination(table, overwrite)

    @contextmanager
    def replacing(self, table: Table, description: str, *, overwrite: bool) -> Iterator[tuple[str, str]]:
        """Gives the words that create a draft, and its name. The draft becomes the table once it is whole.

        DuckDB has no savepoints, so in the caller's transaction nothing else could undo a part of a write.
        """
        with self.session(f"write table {table.name!r}"):
            place, old = self._destination(table, overwrite)
            name = table._parts[-1] if old is None else old.name
            draft, final = (".".join(map(quote, [*place, last])) for last in (scratch_name(), name))
            try:
                yield f"CREATE {'TEMP ' if place[0] == 'temp' else ''}TABLE {draft}", draft
                self._ask(f"COMMENT ON TABLE {draft} IS {literal(description)}")
                self._ask(f"DROP TABLE IF EXISTS {final}; ALTER TABLE {draft} RENAME TO {quote(name)}")
            except BaseException:
                self._try(f"DROP TABLE IF EXISTS {draft}")
                raise


def types_of(relation: Any) -> dict[str, str]:
    return {name: str(kind) for name, kind in zip(relation.columns, relation.dtypes, strict=True)}


class OfRelation(DuckDB):
    """Queries go through the relation, under the name that `DuckDBSource` gives it."""

    label = "the DuckDB relation"

    def __init__(self, relation: Any, connection: Any) -> None:
        # The connection is needed because a relation cannot roll back a transaction that has failed.
        super().__init__(connection)
        self._relation = relation

    def source(self) -> DuckDBSource:
        with self.session(f"read {self.label}"):
            self.opened = self._definition()
            return DuckDBSource(self, None, self.rows())

    def rows(self) -> Any:
        return self._relation

    def _definition(self) -> Definition:
        return Definition(None, types_of(self._relation))

    def _run(self, text: str, uploads: Uploads) -> Any:
        with self.uploaded(uploads):
            return self._relation.query(RELATION, text).to_arrow_table()

    def _reader(self, query: exp.Expr, size: int) -> Any:
        return self._relation.query(RELATION, query.sql("duckdb")).to_arrow_reader(size)
