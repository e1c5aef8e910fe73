"""A DuckDB table or relation: queries on it, and its rows as a stream for what SQL cannot do."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from types import FunctionType
from typing import Any

import duckdb
import polars as pl
from sqlglot import exp

from replicate.errors import ReplicateError, first_line
from replicate.io.databases import trees
from replicate.io.databases.database import Database, Schema, Uploads, with_schema
from replicate.io.plan import Plan
from replicate.io.source import NotPushed, Source, batch_rows
from replicate.io.table import Table, quote

RELATION = "replicate_relation"  # what a query calls a relation
# A connection holds one open result, and a relation does not tell which connection it is on.
_ONE_QUERY_AT_A_TIME = threading.RLock()
_open_readers: list[Any] = []  # at most one, of the thread that holds the lock


def _close_reader() -> None:
    while _open_readers:
        _open_readers.pop().close()


@contextmanager
def querying(action: str) -> Iterator[None]:
    with _ONE_QUERY_AT_A_TIME:
        try:
            _close_reader()  # a pass that finds a fault reads the column again, to describe it
            yield
        except duckdb.InterruptException as error:
            raise KeyboardInterrupt from error
        except duckdb.Error as error:
            advice = " Cast a column to DOUBLE first." if isinstance(error, duckdb.OutOfRangeException) else ""
            raise ReplicateError(f"Cannot {action}: {first_line(error)}.{advice}") from error
        except RuntimeError as error:
            if isinstance(error.__cause__, KeyboardInterrupt) or str(error) == "Query interrupted":
                raise KeyboardInterrupt from error
            raise


def find_comment(table: Table) -> tuple[bool, str | None]:
    """Whether the table exists, and its comment. Of tables with one name, the one that DuckDB would read counts."""
    *qualifiers, name = table._parts
    found = table.connection.execute(
        """
        WITH candidates AS (
            SELECT lower(database_name) AS catalog, lower(schema_name) AS schema, temporary, comment,
                   in_search_path(database_name, schema_name) AS reachable,
                   database_name = current_database() AS current, schema_name = current_schema() AS home
            FROM (SELECT database_name, schema_name, table_name, temporary, comment FROM duckdb_tables()
                  UNION ALL SELECT database_name, schema_name, view_name, temporary, comment FROM duckdb_views())
            WHERE lower(table_name) = lower($name))
        SELECT comment FROM candidates
        WHERE CASE len($path::TEXT[])
            WHEN 0 THEN reachable
            WHEN 1 THEN (schema = $path[1] AND (current OR reachable)) OR (catalog = $path[1] AND schema = 'main')
            ELSE catalog = $path[1] AND schema = $path[2] END
        ORDER BY temporary DESC, current DESC, home DESC
        """,
        {"name": name, "path": [part.lower() for part in qualifiers]},
    ).fetchall()
    return bool(found), found[0][0] if found else None


class DuckDB(Database):
    title, dialect, most_columns, is_remote = "DuckDB", "duckdb", 4000, False

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    @contextmanager
    def uploaded(self, uploads: Uploads) -> Iterator[None]:
        def unregister(name: str) -> None:
            with suppress(duckdb.Error):  # a failed transaction takes the view with it
                self.connection.unregister(name)

        with ExitStack() as stack:
            for name, frame in uploads.items():
                self.connection.register(name, frame.to_arrow())
                stack.callback(unregister, name)
            yield

    def barrier(self) -> exp.Expr:
        # To push a sum below a join, DuckDB merges the subqueries between them, in time exponential in their number.
        return trees.sql("RANDOM() >= 0")

    def _run(self, text: str, uploads: Uploads) -> Any:
        with self.uploaded(uploads), warnings.catch_warnings():
            # The copy that it warns of is of a few totals. A relation would plan the query twice, which costs more.
            warnings.filterwarnings("ignore", "Arrow output on a DB-API result")
            return self.connection.execute(text).to_arrow_table()

    def fetch(self, query: exp.Expr, schema: Schema, uploads: Uploads) -> pl.DataFrame:
        with querying("compute in DuckDB"):
            return with_schema(pl.DataFrame(self._run(query.sql("duckdb", copy=False), uploads)), schema)


class _OfRelation(DuckDB):
    """A relation runs queries on its connection, but does not give that connection out."""

    def __init__(self, relation: Any) -> None:
        self.connection, self._relation = None, relation

    def _run(self, text: str, uploads: Uploads) -> Any:
        # Nothing can be registered, but DuckDB finds Arrow tables among the variables of the function that calls it.
        settings = "current_setting('python_enable_replacements') AND current_setting('enable_external_access')"
        if uploads and not self._run(f"SELECT {settings}", {})[0][0].as_py():
            raise NotPushed("the settings of the relation's connection keep out small tables", "Use rp.table.")
        tables = {name: frame.to_arrow() for name, frame in uploads.items()}
        return FunctionType(_query.__code__, tables)(self._relation, RELATION, text)


def _query(relation: Any, name: str, text: str) -> Any:
    return relation.query(name, text).to_arrow_table()


class DuckDBSource(Source):
    ordered = False
    database: DuckDB

    def __init__(self, relation: Any, label: str = "the DuckDB relation", stored: str | None = None) -> None:
        self.relation, self.label, self.stored = relation, label, stored
        self.database, self._types = _OfRelation(relation), dict[str, pl.DataType]()
        with querying(f"read {label}"):
            self.names = list(relation.columns)
        if len(set(self.names)) < len(self.names):
            raise ReplicateError(f"Two columns of {label} have the same name. Give each its own, with AS.")

    @classmethod
    def of_table(cls, table: Table) -> "DuckDBSource":
        label = f"table {table.name!r}"
        with querying(f"read {label}"):
            exists, comment = find_comment(table)
            if not exists:
                raise ReplicateError(f"There is no {label} on this connection. SHOW ALL TABLES lists those there are.")
            source = cls(table.connection.sql(f"SELECT * FROM {table._sql}"), label, comment)
        source.database, source.table_parts = DuckDB(table.connection), table._parts
        return source

    def table_sql(self) -> exp.Expr:
        return trees.table_named(self.table_parts or [RELATION])

    def _select(self, columns: Sequence[str]) -> Any:
        return self.relation.project(", ".join(quote(name) for name in columns))

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        if fresh := [name for name in dict.fromkeys(columns) if name not in self._types]:
            with querying(f"read {self.label}"):
                self._types.update(pl.DataFrame(self._select(fresh).limit(0).to_arrow_table()).schema)
        return pl.DataFrame(schema={name: self._types[name] for name in columns})

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        if plan.keep_sql is not None and replace(plan, keep=None).by_row(self.empty(plan.inputs(self.names))):
            with querying(f"read {self.label}"):
                narrowed = DuckDBSource(self.relation.filter(plan.keep_sql), self.label)
            yield from narrowed._read(replace(plan, keep=None, keep_sql=None))
            return
        inputs = plan.inputs(self.names)
        by_row = plan.by_row(self.empty(inputs))
        with querying(f"read {self.label}"):
            reader = self._select(inputs).to_arrow_reader(batch_rows(len(inputs)))
            _open_readers.append(reader)
            try:
                for batch in reader if by_row else [reader.read_all()]:
                    yield plan.apply(pl.DataFrame(batch).lazy()).collect()
                    if reader not in _open_readers:
                        raise ReplicateError(f"Another query interrupted the read of {self.label}. Run this again.")
            finally:
                _close_reader()
