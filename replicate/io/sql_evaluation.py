"""A SQL expression evaluated by DuckDB, as a Polars expression.

Polars reads SQL too, but its integers wrap around, and it rounds and casts in its own way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import duckdb
import polars as pl

from replicate.errors import ReplicateError, first_line
from replicate.io.plan import named


@cache
def _database() -> Any:
    return duckdb.connect(config={"enable_external_access": False, "autoload_known_extensions": False})


@contextmanager
def evaluating(rows: pl.DataFrame) -> Iterator[Any]:
    """A cursor that knows a frame as `rows`."""
    with _database().cursor() as cursor:
        cursor.register("rows", rows.to_arrow())
        yield cursor


def placeholder(place: int) -> str:
    return f"column{place}"


def evaluated_by_duckdb(text: str, sql: str, empty: pl.DataFrame) -> pl.Expr:
    """`sql` is the user's `text`, with each column of `empty` replaced by its placeholder."""

    def evaluate(rows: pl.DataFrame) -> pl.Series:
        try:
            with evaluating(rows) as cursor:
                result = pl.DataFrame(cursor.sql(f"SELECT {sql} FROM rows").to_arrow_table())
        except duckdb.Error as error:
            advice = " Cast a column to DOUBLE first." if isinstance(error, duckdb.OutOfRangeException) else ""
            raise ReplicateError(f"Cannot evaluate {text!r}: {first_line(error)}.{advice}") from error
        if result.shape != (rows.height, 1):
            raise ReplicateError(f"{text!r} does not give one value for each row. Write an expression on one row.")
        values = result.to_series()
        return values.cast(pl.Float64) if values.dtype.is_decimal() else values

    if not empty.width:
        constant = evaluate(pl.DataFrame({"row": [0]}))
        return pl.lit(constant.item(), constant.dtype)
    inputs = pl.struct(named(name).alias(placeholder(place)) for place, name in enumerate(empty.columns))
    dtype = evaluate(empty.select(inputs).to_series().struct.unnest()).dtype
    return inputs.map_batches(lambda rows: evaluate(rows.struct.unnest()), dtype, is_elementwise=True)
