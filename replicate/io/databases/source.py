"""A table in PostgreSQL or Spark. Its rows are read only for a verb that asks for rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl
from sqlglot import exp

from replicate.errors import NotPushed, ReplicateError
from replicate.io.databases import trees
from replicate.io.databases.column_types import ColumnType, ColumnTypes, Undecided
from replicate.io.databases.database import RemoteDatabase
from replicate.io.plan import Plan
from replicate.io.source import Source


@dataclass
class TableLayout:
    """A table's columns as this library sees them."""

    origin: trees.Tree  # for FROM
    columns: dict[str, ColumnType | Undecided]
    unpacked: Mapping[str, trees.Tree] = field(default_factory=dict)  # columns that are elements of an array


class RemoteSource(Source):
    ordered = False
    database: RemoteDatabase

    def __init__(self, database: RemoteDatabase, parts: Sequence[str] | None, layout: TableLayout) -> None:
        self.database, self.label, self.table_parts, self._layout = database, database.label, parts, layout
        self.names, self.stored = list(layout.columns), database.opened.comment
        self._types = ColumnTypes(database.fetch, layout.origin, layout.columns)
        if not self.names:
            raise ReplicateError(f"There are no columns in {self.label}. Name another table.")

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: each.dtype for name, each in self._types.of(columns).items()})

    def table_sql(self) -> trees.Tree:
        return self._layout.origin.copy()

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> trees.Tree:
        layout, is_own = self._layout, dialect == self.database.dialect
        if name in layout.unpacked:
            if not is_own:
                raise NotPushed(
                    f"the replicate weights of {self.label} are packed in an array",
                    f"Ask for the dialect {self.database.dialect!r}.",
                )
            return layout.unpacked[name]
        return self._types.column(name) if is_own and not as_stored else trees.stored_column(name)

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        if self.stays_remote:
            raise NotPushed(
                f"it needs the rows of {self.label}, and only totals leave {self.database.title}",
                "To bring the rows to Python, declare a survey of survey.to_polars(), or of a file from survey.write.",
            )
        inputs = plan.inputs(self.names)
        schema = self.empty(inputs).schema
        columns = {f"c{place}": self.column_sql(name, self.database.dialect) for place, name in enumerate(inputs)}
        query: exp.Select = trees.select(columns, self.table_sql(), trees.DATA)
        batches = self.database.stream(query, schema)
        for batch in batches if plan.by_row(self.empty(inputs)) else [pl.concat([self.empty(inputs), *batches])]:
            yield plan.apply(batch.lazy()).collect()
