"""A DuckDB database of this library's own, which reads no file and loads no extension."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import polars as pl

from replicate.errors import ReplicateError
from replicate.expressions.size import shortened


@cache
def _database() -> Any:
    import duckdb

    settings = ("enable_external_access", "autoload_known_extensions", "autoinstall_known_extensions")
    database = duckdb.connect(config=dict.fromkeys(settings, False))
    # DuckDB would take both from the machine.
    database.execute("SET GLOBAL TimeZone = 'UTC'; SET GLOBAL Calendar = 'gregorian'")
    return database


@contextmanager
def private_cursor() -> Iterator[Any]:
    with _database().cursor() as cursor:
        yield cursor


@contextmanager
def evaluating(text: str, rows: pl.DataFrame) -> Iterator[Any]:
    """A cursor that knows a frame as `rows`, on which to evaluate parts of the user's `text`."""
    import duckdb

    from replicate.io.databases.duckdb_errors import explained

    try:
        with private_cursor() as cursor:
            cursor.register("rows", (rows if rows.width else pl.DataFrame({"row": [0]})).to_arrow())
            yield cursor
    except duckdb.Error as error:
        raise explained(error, f"evaluate {shortened(text)}") from error


def evaluate(text: str, sql: str, rows: pl.DataFrame) -> pl.Series:
    """One value for each row; for a frame with no column, one in all."""
    from replicate.io.databases.duckdb_types import from_arrow, is_lacking

    with evaluating(text, rows) as cursor:
        relation = cursor.sql(f"SELECT {sql} AS result FROM rows")
        (own,), table = relation.dtypes, relation.to_arrow_table()
    try:
        result = None if is_lacking(own) and own.id != "interval" else from_arrow(table)
    except ReplicateError:  # an interval of months has no fixed length
        result = None
    if result is None:
        raise ReplicateError(
            f"{shortened(text)} gives values of the type {own}, which a column cannot hold. Make them numbers, as "
            "date_diff('day', a, b) does."
        )
    if result.shape != (rows.height if rows.width else 1, 1):
        raise ReplicateError(f"{shortened(text)} does not give one value for each row. Write an expression on one row.")
    return result.to_series()
