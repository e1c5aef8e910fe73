"""A survey written to a table. Rows that are on the same connection stay there, and are joined to their factors."""

from contextlib import suppress
from typing import TYPE_CHECKING

from replicate.engines.terms import WEIGHT, Term
from replicate.errors import ReplicateError
from replicate.io.databases.database import Contents, Uploads
from replicate.io.opening import remote_database
from replicate.io.source import NotPushed, fetching_rows
from replicate.io.table import Table
from replicate.survey.materialize import Materializer
from replicate.survey.setup import Setup
from replicate.warehouses.measures import ROWS
from replicate.warehouses.rows import SqlRows
from replicate.warehouses.terms import Stored
from replicate.warehouses.writing import weighted_rows

if TYPE_CHECKING:
    from sqlglot import exp


def _contents(materializer: Materializer, rows: int | None = None) -> Contents:
    return Contents(materializer.schema, materializer.names, materializer.description(), rows)


def _query(setup: Setup, *, ordered: bool) -> tuple["exp.Select", Uploads, Contents]:
    materializer = setup.materializer(setup.source)
    rows = SqlRows(setup.source, setup.declaration.weight, None, (), None, materializer.sample.factor)
    if not (count := int(rows.sheet(rows.census).values[ROWS].sum())):
        raise ReplicateError(f"There are no rows in {setup.source.label}, so there is nothing to write.")
    kept: dict[str, Term] = {name: Stored(name) for name in materializer.kept}
    if materializer.adjusted is not None:
        kept[materializer.adjusted] = WEIGHT
        kept |= {} if materializer.base is None else {materializer.base: Stored(materializer.adjusted)}
    query = weighted_rows(rows, kept, materializer.replicates, materializer.names, ordered=ordered)
    return *query, _contents(materializer, count)


def write_table(setup: Setup, table: Table, *, overwrite: bool) -> None:
    source, database = setup.source, remote_database(table)
    if database is None:
        from replicate.survey import materialize_duckdb

        with suppress(NotPushed):
            if materialize_duckdb.write_inside(source, lambda: _query(setup, ordered=True), table, overwrite=overwrite):
                return
        with fetching_rows():
            materialize_duckdb.write_rows(source, setup.declaration, setup.materializer, table, overwrite=overwrite)
        return
    if not overwrite:
        database.require_free(table)
    if source.database is not None and source.database.connection is table.connection:
        database.create(table, *_query(setup, ordered=False), overwrite=overwrite)
        return
    with fetching_rows():
        materializer = setup.materializer(source)
        database.load(table, materializer.batches(), _contents(materializer), overwrite=overwrite)
