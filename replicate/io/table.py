"""A table in a database."""

import re
from dataclasses import dataclass
from typing import Any

from replicate.entry import entry_point
from replicate.errors import ReplicateError
from replicate.io.databases.connections import kind_of, refuse_connection

_PART = r'"(?:[^"]|"")+"|[^.]+'


def quote(identifier: str) -> str:
    """As DuckDB reads a name."""
    return '"' + identifier.replace('"', '""') + '"'


def literal(value: object) -> str:
    """A key as DuckDB reads it. Quoted text takes the type of the column that it is compared with."""
    return "'" + str(value).replace("'", "''") + "'"


def name_parts(name: object) -> list[str]:
    if not isinstance(name, str) or not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        raise ReplicateError(f"{name!r} is not a table's name. Write 'table' or 'schema.table'.")
    parts: list[str] = re.findall(_PART, name)
    return [part[1:-1].replace('""', '"') if re.fullmatch('".+"', part) else part for part in parts]


@dataclass(frozen=True, repr=False)
class Table:
    """A table or view to read, or a table to write. Make one with `table`.

    >>> import duckdb
    >>> import replicate as rp
    >>> rp.table(duckdb.connect(), "main.weighted").name
    'main.weighted'
    """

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


@entry_point
def table(connection: Any, name: str) -> Table:
    """A table or view in DuckDB, PostgreSQL or Spark, for `Survey` to read or to write.

    Args:
        connection: A DuckDB connection, a psycopg connection, a SQLAlchemy engine or connection on one of those, or a
            Spark session. Estimates are computed there. An engine lends a connection for the length of each call.
        name: A dot separates the schema from the table. A part that holds a dot goes in double quotes.

    Returns:
        The table. Nothing is read until a survey is declared on it.

    >>> import duckdb
    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> connection = duckdb.connect()
    >>> survey.with_replicates(rp.brr()).write(rp.table(connection, "main.weighted"))
    >>> reopened = rp.Survey(rp.table(connection, "weighted"))
    """
    if kind_of(connection) is None:
        raise refuse_connection(connection)
    name_parts(name)
    return Table(connection, name)
