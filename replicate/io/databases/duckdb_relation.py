"""A relation of DuckDB 1, whose rows are read into Python.

It does not give out its connection, and a query on it would leave a view in the user's database. So only its own
methods are called, and each read is whole: any other query on the connection would cut a stream short.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import polars as pl
from sqlglot import exp

from replicate.errors import ReplicateError
from replicate.io.databases import trees
from replicate.io.databases.column_types import ColumnTypes
from replicate.io.databases.database import Schema, Uploads, with_schema
from replicate.io.databases.duckdb import RELATION, SETTINGS, alone, column_names
from replicate.io.databases.duckdb_types import column_types, from_arrow
from replicate.io.plan import Plan
from replicate.io.source import Source, batch_rows
from replicate.io.table import literal


class RelationRows(Source):
    label = "the DuckDB relation"
    ordered = False
    is_relation = True

    def __init__(self, relation: Any) -> None:
        self.names = column_names(relation, self.label)
        with alone(f"read {self.label}"):
            self._relation = relation.set_alias(trees.DATA)
            self._require_usual_output()
            self._types = ColumnTypes(self._probe, trees.table_named([RELATION]), column_types(relation))

    def _require_usual_output(self) -> None:
        """These settings change the types that arrive, and cannot be put aside without the connection."""
        for name in ("arrow_lossless_conversion", "arrow_output_list_view"):
            asked = self._relation.limit(0).aggregate(f"count(*), current_setting({literal(name)})")
            if asked.fetchall()[0][1] != SETTINGS[name]:
                raise ReplicateError(
                    f"A relation of DuckDB 1 cannot be read while {name} is set. Reset it, or make the relation a "
                    "view and pass rp.table(connection, name)."
                )

    def _fetch(self, select: Callable[[str], Any], values: Iterable[exp.Expr], schema: Schema) -> pl.DataFrame:
        text = ", ".join(f"{value.unalias().sql('duckdb')} AS c{place}" for place, value in enumerate(values))
        with alone(f"read {self.label}"):
            self._require_usual_output()
            rows = select(text).to_arrow_table()
        return with_schema(from_arrow(rows.rename_columns(list(schema))), schema)

    def _probe(self, query: exp.Expr, schema: Schema, uploads: Uploads) -> pl.DataFrame:
        return self._fetch(self._relation.aggregate, query.expressions, schema)

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: each.dtype for name, each in self._types.of(columns).items()})

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        inputs = plan.inputs(self.names)
        rows = self._fetch(self._relation.project, map(self._types.column, inputs), self.empty(inputs).schema)
        return plan.apply(rows.lazy()).collect().iter_slices(batch_rows(len(inputs)))
