"""Columns as numbers, and the refusals that name the rows at fault."""

import sys
from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Numbers
from replicate.columns.kinds import holds_text
from replicate.columns.spelling import MISSING_MARKS
from replicate.errors import ReplicateError

_NATIVE = {pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64}
_MANY = 20_000  # rows


class NotNumbers(Exception):
    """A column of text holds something other than numbers. The caller finds the rows and says so."""


def is_text(column: pl.Series) -> bool:
    return holds_text(column.dtype)


def _parse(column: pl.Series) -> tuple[pl.Series, Flags]:
    """The numbers in a column of text, and the rows that hold something else."""
    text = column.alias("text").cast(pl.String).str.strip_chars()
    numbers = text.cast(pl.Float64, strict=False)
    return numbers, (numbers.is_null() & ~text.is_in(MISSING_MARKS)).fill_null(False).to_numpy()


def unreadable(column: pl.Series) -> Flags:
    return _parse(column)[1] if is_text(column) else np.zeros(len(column), dtype=bool)


def as_numbers(column: pl.Series) -> Numbers:
    """The column where it lies, if its type allows; a missing value becomes NaN."""
    dtype = column.dtype
    if type(dtype) in _NATIVE and not column.has_nulls():
        return column.to_numpy()
    if is_text(column):
        numbers, bad = _parse(column)
        if bad.any():
            raise NotNumbers(column.name)
        return numbers.to_numpy()
    if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
        raise ReplicateError(
            f"Column {column.name!r} holds {dtype} values, and numbers are needed. "
            "Derive a numeric column from it with with_columns."
        )
    # Left to itself, to_numpy fills the nulls one by one, which takes five times as long.
    return column.alias("numbers").cast(pl.Float64).fill_null(np.nan).to_numpy()


def not_null(column: pl.Series) -> Flags:
    """Mark the values that are present. numpy unpacks Arrow's bits faster than Polars does."""
    flags = column.alias("flags").is_not_null()
    if len(column) < _MANY or "pyarrow" not in sys.modules:
        return flags.to_numpy()
    array = flags.rechunk().to_arrow()
    bits = np.unpackbits(np.frombuffer(array.buffers()[1], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)


def under_nulls(column: pl.Series) -> Numbers:
    """A column of integers where it lies, with any number in the place of a null."""
    if type(column.dtype) not in _NATIVE:
        return as_numbers(column)
    array = column.rechunk().to_arrow()
    kind = np.dtype(f"int{array.type.bit_width}")
    return np.frombuffer(array.buffers()[1], kind, len(array), array.offset * kind.itemsize)


def refuse_rows(
    columns: Iterable[pl.Series], subject: str, faults: dict[str, Callable[[pl.Series], Flags]], way_out: str
) -> NoReturn:
    """Read a column that is known to have a fault, and refuse it with the count and the first row.

    `faults` maps a phrase such as "is missing" to the test for it. The first fault that is found is named.
    """
    rows = 0
    counts = dict.fromkeys(faults, 0)
    firsts: dict[str, str] = {}
    for column in columns:
        for phrase, test in faults.items():
            found = np.flatnonzero(test(column))
            counts[phrase] += len(found)
            if len(found):
                value = column[int(found[0])]
                shown = "" if value is None else f", {value!r}"
                firsts.setdefault(phrase, f"row {rows + found[0] + 1:,}{shown}")
                break
        rows += len(column)
    for phrase, count in counts.items():
        if count:
            raise ReplicateError(
                f"{subject} {phrase} in {count:,} of {rows:,} rows (first: {firsts[phrase]}). {way_out}"
            )
    raise ReplicateError(f"{subject} changed while it was being read. Run this again on data that stands still.")


def values_of(rows: pl.DataFrame, name: str) -> Floats:
    """A column of a result, with NaN for null."""
    return rows.get_column(name).cast(pl.Float64).to_numpy()
