"""Which table a name stands for in DuckDB.

Asking DuckDB to try a name would not do, since any failed statement ends the transaction that the caller has open.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import duckdb

from replicate.errors import ReplicateError
from replicate.io.table import Table, name_parts

Place = tuple[str, str]  # a catalog and a schema
_AT = "database_name = $1 AND schema_name = $2"
_OBSTACLES = {
    "has keys or checks": (
        f"EXISTS (FROM duckdb_constraints() WHERE {_AT} AND $3 IN (table_name, referenced_table) "
        f"AND constraint_type <> 'NOT NULL') OR EXISTS (FROM duckdb_indexes() WHERE {_AT} AND table_name = $3 "
        "AND is_unique)"
    ),
}
if not duckdb.__version__.startswith("1."):  # DuckDB 1 has no triggers
    _OBSTACLES["has triggers"] = f"EXISTS (FROM duckdb_triggers() WHERE {_AT} AND table_name = $3)"


@dataclass(frozen=True)
class Entry:
    place: Place
    name: str
    is_view: bool
    comment: str | None


def _folded(names: Sequence[str]) -> tuple[bytes, ...]:
    """DuckDB ignores the case of ASCII letters only."""
    return tuple(name.encode().lower() for name in names)


def _places(connection: Any, qualifiers: Sequence[str]) -> list[Place]:
    """Where DuckDB looks for a name with these qualifiers, in its order."""
    if len(qualifiers) == 2:
        return [(qualifiers[0], qualifiers[1])]
    [(default, setting)] = connection.execute("SELECT current_database(), current_setting('search_path')").fetchall()
    entries = [name_parts(each) for each in re.findall(r'(?:"[^"]*"|[^,"])+', setting)]
    path = [["temp", "main"], *entries, ["main"]]
    places = [(entry[0] if entry[1:] else default, entry[-1]) for entry in path]
    if not qualifiers:
        return places
    wanted = _folded(qualifiers)
    catalogs = connection.execute("SELECT database_name FROM duckdb_databases()").fetchall()
    if wanted in map(_folded, catalogs):
        schemas = [entry[1] for entry in path if _folded(entry[:-1]) == wanted]
        return [(qualifiers[0], schema) for schema in schemas or ["main"]]
    return [place for place in places if _folded(place[1:]) == wanted] or [(default, qualifiers[0])]


def find(connection: Any, table: Table) -> Entry | None:
    *qualifiers, name = table._parts
    found = connection.execute(
        "SELECT * FROM (SELECT database_name, schema_name, table_name, false, comment FROM duckdb_tables() "
        "UNION ALL SELECT database_name, schema_name, view_name, true, comment FROM duckdb_views()) "
        "WHERE lower(table_name) = lower($1)",
        [name],
    ).fetchall()
    entries = {_folded(row[:3]): Entry(row[:2], *row[2:]) for row in found}
    candidates = (entries.get(_folded([*place, name])) for place in _places(connection, qualifiers))
    return next(filter(None, candidates), None)


def obstacles(connection: Any, entry: Entry) -> list[str]:
    """What a new table in its place would lack."""
    if entry.is_view:
        return ["is a view"]
    [holds] = connection.execute(f"SELECT {', '.join(_OBSTACLES.values())}", [*entry.place, entry.name]).fetchall()
    return [phrase for phrase, held in zip(_OBSTACLES, holds, strict=True) if held]


def place_to_write(connection: Any, table: Table, old: Entry | None) -> Place:
    """That of the table to be replaced, or else where DuckDB would make a table of this name."""
    places = [old.place] if old else _places(connection, table._parts[:-1])
    # A new table is temporary only if its name says so.
    place = next((each for each in places if each[0] != "temp"), places[0])
    schemas = (
        "SELECT database_name, schema_name, readonly "
        "FROM duckdb_schemas() JOIN duckdb_databases() USING (database_name)"
    )
    for catalog, schema, is_read_only in connection.execute(schemas).fetchall():
        if _folded([catalog, schema]) == _folded(place):
            if is_read_only:
                raise ReplicateError(
                    f"Cannot write table {table.name!r}: the database {catalog!r} is read-only. Connect without "
                    "read_only, or write to another."
                )
            return catalog, schema
    raise ReplicateError(
        f"Cannot write table {table.name!r}: there is no schema {place[1]!r} in the database {place[0]!r}. "
        "Create it first."
    )
