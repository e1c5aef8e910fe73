"""From whatever the user holds to a source."""

import os
import sys
from typing import TYPE_CHECKING, Any

import polars as pl

from replicate.errors import ReplicateError, first_line
from replicate.io import stored
from replicate.io.files.file import File, file
from replicate.io.files.formats import open_file
from replicate.io.source import FrameSource, LazySource, Source
from replicate.io.table import Table, is_duckdb, kind_of

if TYPE_CHECKING:
    from replicate.io.databases.postgres import Postgres
    from replicate.io.databases.spark import Spark


def remote_database(table: Table) -> "Postgres | Spark | None":
    """The database of a table, unless it is DuckDB."""
    kind = kind_of(table.connection)
    if kind == "postgres":
        from replicate.io.databases.postgres import Postgres

        return Postgres(table.connection)
    if kind == "spark":
        from replicate.io.databases.spark import Spark

        return Spark(table.connection)
    return None


def open_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pl.DataFrame):
        return FrameSource(data, stored=getattr(data, stored.FRAME_ATTRIBUTE, None))
    if isinstance(data, pl.LazyFrame):
        return LazySource(data.clone, "the lazy frame", ordered=False)
    if isinstance(data, str | os.PathLike | File):
        return open_file(data if isinstance(data, File) else file(data))
    if isinstance(data, Table) and (database := remote_database(data)) is not None:
        return database.open(data)
    if isinstance(data, Table) or is_duckdb(data, "DuckDBPyRelation"):
        from replicate.io.duckdb_source import DuckDBSource

        return DuckDBSource.of_table(data) if isinstance(data, Table) else DuckDBSource(data)
    return _open_foreign_frame(data)


def _open_foreign_frame(data: Any) -> Source:
    try:
        if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
            return FrameSource(pl.from_pandas(data))
        if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
            metadata = getattr(getattr(data, "schema", None), "metadata", None) or {}
            description = metadata.get(stored.PARQUET_KEY.encode())
            return FrameSource(pl.DataFrame(data), stored=description and description.decode())
    except (ValueError, TypeError, pl.exceptions.PolarsError) as error:
        raise ReplicateError(
            f"Cannot read the data frame: {first_line(error)}. Give each column one type and a name of its own."
        ) from error
    raise ReplicateError(
        f"Cannot read a survey from a {type(data).__name__}. Pass a path, rp.file(path, ...), a Polars, pandas "
        "or Arrow table, a DuckDB relation, or rp.table(connection, name)."
    )
