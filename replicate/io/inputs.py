"""From whatever the user holds to a source."""

import os
import sys
from typing import TYPE_CHECKING, Any

import polars as pl

from replicate.errors import ReplicateError, first_line, warn
from replicate.io import stored
from replicate.io.databases.connections import is_duckdb, is_instance, is_spark, kind_of, library_of, type_name
from replicate.io.files.file import File, file
from replicate.io.files.formats import open_file
from replicate.io.foreign_frames import as_arrow_table, from_arrow, from_pandas
from replicate.io.private_names import connection_of_ibis, connection_of_relation
from replicate.io.source import FrameSource, LazySource, Source
from replicate.io.table import Table, quote

if TYPE_CHECKING:
    from replicate.io.databases.duckdb import DuckDB
    from replicate.io.databases.postgres import Postgres
    from replicate.io.databases.spark import Spark


def database_of(connection: Any) -> "DuckDB | Postgres | Spark":
    kind = kind_of(connection)
    if kind == "postgres":
        from replicate.io.databases.postgres import Postgres

        return Postgres(connection)
    if kind == "spark":
        from replicate.io.databases.spark import Spark

        return Spark(connection)
    from replicate.io.databases.duckdb import DuckDB

    return DuckDB(connection)


def open_source(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pl.DataFrame):
        return FrameSource(data, stored=getattr(data, stored.FRAME_ATTRIBUTE, None))
    if isinstance(data, pl.LazyFrame):
        return LazySource(data.clone, "the lazy frame", ordered=False)
    if isinstance(data, str | os.PathLike | File):
        return open_file(data if isinstance(data, File) else file(data))
    if isinstance(data, Table):
        return database_of(data.connection).open(data)
    if is_duckdb(data, "DuckDBPyRelation"):
        return _open_relation(data)
    if is_spark(data, "DataFrame"):
        from replicate.io.databases.spark import Spark

        return Spark(data.sparkSession).open_frame(data)
    if is_instance(data, "ibis.expr.types", "Table"):
        return _open_ibis_table(data)
    return _open_foreign_frame(data)


def _open_relation(relation: Any) -> Source:
    from replicate.io.databases.duckdb import OfRelation
    from replicate.io.databases.duckdb_relation import RelationRows

    connection = connection_of_relation(relation)
    return RelationRows(relation) if connection is None else OfRelation(relation, connection).source()


def _open_ibis_table(data: Any) -> Source:
    """A whole table of a database that can compute stays there."""
    node = data.op()
    if is_instance(node, "ibis.expr.operations", "DatabaseTable"):
        connection = connection_of_ibis(node.source)
        if kind_of(connection) is not None:
            parts = filter(None, (node.namespace.catalog, node.namespace.database, node.name))
            return open_source(Table(connection, ".".join(map(quote, parts))))
    warn(
        "All the rows of this Ibis table are fetched into memory. Only a whole table or view of DuckDB, PostgreSQL or "
        "Spark is computed in place, so make it one with create_view, or pass table.to_pyarrow() to fetch it yourself."
    )
    try:
        rows = data.to_pyarrow()
    except sys.modules["ibis.common.exceptions"].IbisError as error:
        raise ReplicateError(f"Cannot read the Ibis table: {first_line(error)}.") from error
    return _open_foreign_frame(rows)


def _open_foreign_frame(data: Any) -> Source:
    if library_of(data) == "pyspark" and hasattr(data, "to_spark"):
        raise ReplicateError(f"Cannot read a survey from a {type_name(data)} of pandas on Spark. Pass its to_spark().")
    try:
        if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
            frame, kinds = from_pandas(data)
            return FrameSource(frame).described(kinds)
        if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
            metadata = getattr(getattr(data, "schema", None), "metadata", None) or {}
            description = metadata.get(stored.PARQUET_KEY.encode())
            table = as_arrow_table(data)
            frame, kinds = (pl.DataFrame(data), {}) if table is None else from_arrow(table)
            return FrameSource(frame, stored=description and description.decode()).described(kinds)
    except (ValueError, TypeError, pl.exceptions.PolarsError) as error:
        raise ReplicateError(
            f"Cannot read the data frame: {first_line(error)}. Give each column one type and a name of its own."
        ) from error
    raise ReplicateError(
        f"Cannot read a survey from a {type_name(data)}. Pass a path, rp.file(path, ...), a Polars, pandas "
        "or Arrow table, a DuckDB relation, a Spark DataFrame, or rp.table(connection, name)."
    )
