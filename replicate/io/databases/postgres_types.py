"""PostgreSQL's types as Polars's, and the reverse."""

from collections.abc import Iterable
from typing import Any

import polars as pl

from replicate.errors import ReplicateError
from replicate.io.databases import trees

_NUMERIC = 1700
# By the type's number, which is the same in every database.
_READ: dict[int, pl.DataType] = {
    16: pl.Boolean(),
    17: pl.Binary(),
    20: pl.Int64(),
    21: pl.Int16(),
    23: pl.Int32(),
    25: pl.String(),
    700: pl.Float32(),
    701: pl.Float64(),
    1043: pl.String(),
    1082: pl.Date(),
    1083: pl.Time(),
    1114: pl.Datetime("us"),
    1184: pl.Datetime("us", "UTC"),
}
_WRITTEN: dict[type, str] = {
    pl.Boolean: "boolean",
    pl.Binary: "bytea",
    **dict.fromkeys([pl.Int8, pl.Int16, pl.UInt8], "smallint"),
    **dict.fromkeys([pl.Int32, pl.UInt16], "integer"),
    **dict.fromkeys([pl.Int64, pl.UInt32], "bigint"),
    **dict.fromkeys([pl.UInt64, pl.Int128], "numeric(38, 0)"),
    pl.Float32: "real",
    pl.Float64: "double precision",
    **dict.fromkeys([pl.String, pl.Categorical, pl.Enum, pl.Null], "text"),
    pl.Date: "date",
    pl.Time: "time",
    pl.Duration: "interval",
}
_PAGE = 7900  # bytes of values in a row, with room for its header


def as_polars(column: Any) -> tuple[pl.DataType, trees.Tree | None]:
    """The type of a cursor's column, and how to read it if not as it is. What Polars lacks is read as text."""
    stored = trees.stored_column(column.name)
    if column.type_code in _READ:
        return _READ[column.type_code], None
    if column.type_code != _NUMERIC:
        return pl.String(), trees.cast(stored, "TEXT")
    if column.precision is None or not 0 <= column.scale <= column.precision <= 38:
        return pl.Float64(), trees.cast(stored, "DOUBLE")
    return pl.Decimal(column.precision, column.scale), trees.sql("NULLIF(:x, 'NaN')", x=stored)


def _written(dtype: Any) -> str | None:
    if isinstance(dtype, pl.Decimal):
        return f"numeric({dtype.precision}, {dtype.scale})"
    if isinstance(dtype, pl.Datetime):
        return "timestamp" if dtype.time_zone is None else "timestamptz"
    if isinstance(dtype, pl.List | pl.Array):
        inner = _written(dtype.inner)
        return inner and f"{inner}[]"
    return _WRITTEN.get(dtype.base_type())


def as_postgres(column: pl.Series) -> str:
    written = _written(column.dtype)
    if written is None:
        raise ReplicateError(
            f"Column {column.name!r} holds {column.dtype} values, for which PostgreSQL has no type. Drop or convert it."
        )
    return written


def is_too_wide(kept: Iterable[Any], weights: int) -> bool:
    """A row must fit one page. Numbers stay in it; a long value, an array too, leaves a pointer of 18 bytes."""
    return sum(8 if each.is_integer() or each.is_float() else 24 for each in kept) + 8 * weights > _PAGE
