"""What a database has to offer: answers to queries, and new tables."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import polars as pl

from replicate.errors import ReplicateError
from replicate.io.table import Table

if TYPE_CHECKING:
    from sqlglot import exp

Schema = Mapping[str, pl.DataType | type[pl.DataType]]
Uploads = Mapping[str, pl.DataFrame]  # small tables that go with one query, by the names that it has for them


def scratch_name() -> str:
    return f"replicate_{uuid.uuid4().hex}"


def refuse_existing(table: Table) -> ReplicateError:
    return ReplicateError(f"Table {table.name!r} exists. Pass overwrite=True to replace it, or use another name.")


class Database(ABC):
    title: str
    dialect: str
    most_columns: int  # of aggregates in one query
    is_remote = True  # whether rows would have to leave another process to be read
    connection: Any

    @abstractmethod
    def fetch(self, query: "exp.Expr", schema: Schema, uploads: Uploads) -> pl.DataFrame:
        """The whole result, whose columns take the names and types of `schema`. It needs only read access."""

    def same_key(self, left: "exp.Expr", right: "exp.Expr", uploaded: pl.Series) -> "exp.Expr":
        """Equality under which null matches null, in a form that can be joined by hashing. `right` is `uploaded`."""
        from sqlglot import exp

        return exp.NullSafeEQ(this=left, expression=right)

    def fenced(self, query: "exp.Select") -> "exp.Select":
        """A subquery whose expressions are computed once, and not copied to each place that uses them."""
        return query

    def barrier(self) -> "exp.Expr | None":
        """A condition that always holds, if one is needed to keep aggregates apart from the joins below them."""
        return None


def with_schema(frame: pl.DataFrame, schema: Schema) -> pl.DataFrame:
    columns = zip(frame.get_columns(), schema.items(), strict=True)
    return pl.DataFrame(
        {name: each if each.dtype == dtype else each.alias("column").cast(dtype) for each, (name, dtype) in columns}
    )


class RemoteDatabase(Database):
    @abstractmethod
    def stream(self, query: "exp.Expr", schema: Schema) -> Iterator[pl.DataFrame]: ...

    @abstractmethod
    def require_free(self, table: Table) -> None: ...

    @abstractmethod
    def create(
        self, table: Table, rows: "exp.Select", uploads: Uploads, contents: "Contents", *, overwrite: bool
    ) -> None:
        """Make a table from a query on this connection, whole or not at all."""

    @abstractmethod
    def load(self, table: Table, frames: Iterator[pl.DataFrame], contents: "Contents", *, overwrite: bool) -> None:
        """The same from rows in Python."""


class Contents:
    """What a new table holds: the survey's columns, and then the replicate weights."""

    def __init__(self, kept: Schema, weights: list[str], description: str, rows: int | None = None) -> None:
        self.kept, self.weights, self.description, self._rows = kept, weights, description, rows

    def require_rows(self, written: int) -> None:
        if written != self._rows:
            raise ReplicateError(
                f"Joining the factors gave {written:,} rows from {self._rows:,}, so the data changed while it was "
                "being read. Run this again on data that stands still."
            )
