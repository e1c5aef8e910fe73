"""Spark, through pyspark."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import polars as pl
from sqlglot import exp

from replicate.errors import ReplicateError, first_line, listing
from replicate.io.databases import trees
from replicate.io.databases.database import (
    Contents,
    RemoteDatabase,
    Schema,
    Uploads,
    refuse_existing,
    scratch_name,
    with_schema,
)
from replicate.io.databases.source import Layout, RemoteSource
from replicate.io.table import Table

# The description is in hexadecimal, since Spark hides a property whose value holds a word such as "token".
_PROPERTY = "replicate.description.{}"
_PROPERTY_LENGTH = 3000  # a Hive metastore may keep no more than 4,000 characters of one
_LONGEST_METHOD = "spark.sql.codegen.hugeMethodLimit"
_READ: dict[str, pl.DataType] = {
    "boolean": pl.Boolean(),
    "binary": pl.Binary(),
    "tinyint": pl.Int8(),
    "smallint": pl.Int16(),
    "int": pl.Int32(),
    "bigint": pl.Int64(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "string": pl.String(),
    "date": pl.Date(),
    "timestamp": pl.Datetime("us", "UTC"),
    "timestamp_ntz": pl.Datetime("us"),
    "void": pl.Null(),
}
_WIDER: dict[Any, Any] = {
    pl.UInt8: pl.Int16,
    pl.UInt16: pl.Int32,
    pl.UInt32: pl.Int64,
    **dict.fromkeys([pl.UInt64, pl.Int128], pl.Decimal(38, 0)),
    **dict.fromkeys([pl.Categorical, pl.Enum, pl.Null], pl.String),
}


def spark_text(tree: exp.Expr, *, pretty: bool = False) -> str:
    """Spark replaces ${name} with a setting or an environment variable, even between quotes."""
    text = tree.sql("spark", pretty=pretty, copy=False)
    if "${" in text and (names := [each.name for each in tree.find_all(exp.Identifier) if "${" in each.name]):
        raise ReplicateError(f"Spark would read a part of the name {names[0]!r} as a variable. Rename it.")
    return text.replace("${", "$\\{")


def _name(parts: Sequence[str]) -> str:
    return spark_text(trees.table_named(parts))


class Spark(RemoteDatabase):
    title, dialect = "Spark", "spark"
    most_columns = 2500  # planning time grows faster than the columns

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    @contextmanager
    def _working(self, action: str) -> Iterator[None]:
        try:
            yield
        except ReplicateError:
            raise
        except Exception as error:
            # Failures come from pyspark, from py4j, from gRPC, or from a socket to a JVM that is gone.
            origin = type(error).__module__.partition(".")[0]
            if origin not in ("pyspark", "py4j", "grpc") and not isinstance(error, OSError | AttributeError):
                raise
            stopped = getattr(getattr(self.connection, "_sc", None), "_jsc", True) is None
            if isinstance(error, AttributeError) and not stopped:
                raise
            cause = "the Spark session has stopped. Start another" if stopped else _gist(error)
            raise ReplicateError(f"Cannot {action}: {cause}.") from error

    def _frame(self, frame: pl.DataFrame) -> Any:
        from pyspark.sql.pandas.types import from_arrow_schema

        wider = {name: _WIDER.get(dtype.base_type(), dtype) for name, dtype in frame.schema.items()}
        table = with_schema(frame, wider).to_arrow(compat_level=pl.CompatLevel.oldest())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of pyspark about pandas, which plays no part here
            return self.connection.createDataFrame(table, from_arrow_schema(table.schema, prefer_timestamp_ntz=True))

    @contextmanager
    def _uploaded(self, uploads: Uploads) -> Iterator[None]:
        with ExitStack() as stack:
            for name, frame in uploads.items():
                self._frame(frame).hint("broadcast").createOrReplaceTempView(name)
                stack.callback(self.connection.catalog.dropTempView, name)
            yield

    @contextmanager
    def _compilable(self) -> Iterator[None]:
        """Spark fuses a stage into one method, and Java only interprets one above 8,000 bytes, as 80 weights make."""
        settings = self.connection.conf
        with ExitStack() as stack:
            with suppress(Exception):  # a managed session may keep its settings to itself
                if settings.get(_LONGEST_METHOD, None) is None:
                    settings.set(_LONGEST_METHOD, "8000")
                    stack.callback(settings.unset, _LONGEST_METHOD)
            yield

    def fetch(self, query: exp.Expr, schema: Schema, uploads: Uploads) -> pl.DataFrame:
        with self._working("compute in Spark"), self._compilable(), self._uploaded(uploads):
            return with_schema(pl.DataFrame(self.connection.sql(spark_text(query)).toArrow()), schema)

    def stream(self, query: exp.Expr, schema: Schema) -> Iterator[pl.DataFrame]:
        yield self.fetch(query, schema, {})

    def _exists(self, parts: Sequence[str]) -> bool:
        return bool(self.connection.catalog.tableExists(_name(parts)))

    def open(self, table: Table) -> RemoteSource:
        label, name = f"table {table.name!r}", _name(table._parts)
        with self._working(f"read {label}"):
            if not self._exists(table._parts):
                raise ReplicateError(f"There is no {label} in this session. SHOW TABLES lists those there are.")
            fields = self.connection.table(name).schema.fields
            properties = dict(self.connection.sql(f"SHOW TBLPROPERTIES {name}").collect())
        pieces: list[str] = []
        while (piece := properties.get(_PROPERTY.format(len(pieces)))) is not None:
            pieces.append(piece)
        types, read_as = dict[str, pl.DataType](), {}
        for field in fields:
            kind, stored = field.dataType.simpleString(), trees.stored_column(field.name)
            if kind.startswith("decimal"):
                types[field.name] = pl.Decimal(field.dataType.precision, field.dataType.scale)
            elif kind not in _READ:  # text under another collation too
                read_as[field.name] = trees.sql("CAST(:x AS STRING) COLLATE UTF8_BINARY", "spark", x=stored)
            types.setdefault(field.name, _READ.get(kind, pl.String()))
        if len({name.lower() for name in types}) < len(fields):
            raise ReplicateError(f"Two columns of {label} have the same name. Give each its own, with AS.")
        layout = Layout(trees.table_named(table._parts), types, _description(pieces, label), read_as)
        return RemoteSource(self, label, table._parts, layout)

    def require_free(self, table: Table) -> None:
        with self._working(f"write table {table.name!r}"):
            if self._exists(table._parts):
                raise refuse_existing(table)

    @contextmanager
    def _replacing(self, table: Table, contents: Contents, overwrite: bool) -> Iterator[str]:
        """Spark has no transactions. So the table is made under another name, and takes its own when it is whole."""
        lowered = [name.lower() for name in contents.kept]
        if alike := [name for name in contents.kept if lowered.count(name.lower()) > 1]:
            raise ReplicateError(f"Spark cannot tell the columns {listing(alike)} apart. Rename one of them.")
        run, name = self.connection.sql, _name(table._parts)
        draft, old = (_name([*table._parts[:-1], scratch_name()]) for _ in range(2))
        with self._working(f"write table {table.name!r}"), ExitStack() as undo:
            if self._exists(table._parts) and self.connection.catalog.getTable(name).tableType in ("VIEW", "TEMPORARY"):
                raise ReplicateError(f"{table.name!r} is a view, which a table cannot replace. Use another name.")
            undo.callback(self._try, f"DROP TABLE IF EXISTS {draft}")
            yield draft
            description = contents.description.encode().hex()
            pieces = (description[at : at + _PROPERTY_LENGTH] for at in range(0, len(description), _PROPERTY_LENGTH))
            pairs = (f"'{_PROPERTY.format(place)}' = '{piece}'" for place, piece in enumerate(pieces))
            run(f"ALTER TABLE {draft} SET TBLPROPERTIES ({', '.join(pairs)})")
            if overwrite and self._exists(table._parts):
                run(f"ALTER TABLE {name} RENAME TO {old}")
                undo.callback(self._try, f"ALTER TABLE {old} RENAME TO {name}")
            run(f"ALTER TABLE {draft} RENAME TO {name}")
            undo.pop_all()
            run(f"DROP TABLE IF EXISTS {old}")

    def _try(self, statement: str) -> None:
        with suppress(Exception):  # the failure that led here is the one to report
            self.connection.sql(statement)

    def create(self, table: Table, rows: exp.Select, uploads: Uploads, contents: Contents, *, overwrite: bool) -> None:
        with self._replacing(table, contents, overwrite) as draft, self._compilable(), self._uploaded(uploads):
            self.connection.sql(spark_text(rows)).write.saveAsTable(draft)
            contents.require_rows(self.connection.table(draft).count())

    def load(self, table: Table, frames: Iterator[pl.DataFrame], contents: Contents, *, overwrite: bool) -> None:
        with self._replacing(table, contents, overwrite) as draft:
            for frame in frames:
                plain = self._frame(pl.DataFrame([each.alias(f"c{place}") for place, each in enumerate(frame)]))
                plain.toDF(*frame.columns).write.mode("append").saveAsTable(draft)


def _gist(error: Exception) -> str:
    """py4j's first line names only the call that failed."""
    lines = str(error).strip().splitlines()
    return lines[1].strip(": .") if type(error).__name__ == "Py4JJavaError" and lines[1:] else first_line(error)


def _description(pieces: list[str], label: str) -> str | None:
    try:
        return bytes.fromhex("".join(pieces)).decode() or None
    except ValueError as error:
        raise ReplicateError(f"The description stored with {label} is damaged. Write the survey again.") from error
