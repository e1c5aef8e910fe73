"""A table in a database."""

import re
import sys
from dataclasses import dataclass
from typing import Any

from replicate.errors import ReplicateError

_PART = r'"(?:[^"]|"")+"|[^.]+'


def quote(identifier: str) -> str:
    """As DuckDB reads a name."""
    return '"' + identifier.replace('"', '""') + '"'


def literal(value: object) -> str:
    """A key as DuckDB reads it. Quoted text takes the type of the column that it is compared with."""
    return "'" + str(value).replace("'", "''") + "'"


def is_duckdb(value: object, class_name: str) -> bool:
    # Whoever holds a DuckDB object has imported DuckDB, so nobody else need pay for the import.
    return "duckdb" in sys.modules and isinstance(value, getattr(sys.modules["duckdb"], class_name))


def name_parts(name: object) -> list[str]:
    if not isinstance(name, str) or not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        raise ReplicateError(f"{name!r} is not a table's name. Write 'table' or 'schema.table'.")
    parts: list[str] = re.findall(_PART, name)
    return [part[1:-1].replace('""', '"') if re.fullmatch('".+"', part) else part for part in parts]


def kind_of(connection: object) -> str | None:
    """The dialect of a connection. Each library is looked for only if it has been imported."""
    if is_duckdb(connection, "DuckDBPyConnection"):
        return "duckdb"
    if "psycopg" in sys.modules and isinstance(connection, sys.modules["psycopg"].Connection):
        return "postgres"
    is_spark = (
        each.__name__ == "SparkSession" and each.__module__.startswith("pyspark.") for each in type(connection).__mro__
    )
    return "spark" if any(is_spark) else None


@dataclass(frozen=True, repr=False)
class Table:
    """A table or view to read, or a table to write. Make one with `table`."""

    connection: Any
    name: str

    def __repr__(self) -> str:
        return f"Table(connection=<{kind_of(self.connection)}>, name={self.name!r})"

    @property
    def _parts(self) -> list[str]:
        return name_parts(self.name)

    @property
    def _sql(self) -> str:
        return ".".join(quote(part) for part in self._parts)


def table(connection: Any, name: str) -> Table:
    """A table or view in DuckDB, PostgreSQL or Spark, for `Survey` to read or to write.

    `connection` is a DuckDB connection, a psycopg connection or a Spark session. Estimates are computed there.
    A dot separates the schema from the table. A part that holds a dot goes in double quotes.

    >>> import duckdb
    >>> connection = duckdb.connect()
    >>> survey.with_replicates(rp.brr()).write(rp.table(connection, "main.weighted"))
    >>> reopened = rp.Survey(rp.table(connection, "weighted"))
    """
    if kind_of(connection) is None:
        raise ReplicateError(
            f"rp.table takes a DuckDB connection, a psycopg connection or a Spark session, not a "
            f"{type(connection).__name__}. Use duckdb.connect(path), psycopg.connect(url) or SparkSession.builder."
        )
    name_parts(name)
    return Table(connection, name)
