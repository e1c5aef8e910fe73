"""DuckDB's errors as this library's."""

import duckdb

from replicate.errors import ReplicateError, first_line


def explained(error: duckdb.Error, action: str) -> ReplicateError:
    advice = ""
    if isinstance(error, duckdb.OutOfRangeException):
        advice = " Cast a column to DOUBLE first."
        if "cannot take" in str(error):  # a root or a logarithm, for which DuckDB 2 gives NaN or an infinity
            advice = " Leave those values out, as in CASE WHEN x > 0 THEN ln(x) END."
    return ReplicateError(f"Cannot {action}: {first_line(error)}.{advice}")
