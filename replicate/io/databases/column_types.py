"""How each column of a table is read, so that no value is lost on its way to Polars."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from replicate.io.databases import trees
from replicate.io.databases.database import Schema, Uploads
from replicate.io.databases.trees import Tree

Fetch = Callable[[Tree, Schema, Uploads], pl.DataFrame]  # such as `Database.fetch`
_COLUMNS_PER_SCAN = 400
_LONGEST_DURATION = 9_000_000_000  # seconds. Arrow carries an interval as nanoseconds, in 64 bits.


@dataclass(frozen=True)
class ColumnType:
    dtype: pl.DataType
    tree: Tree | None = None  # what is selected, if not the column as it is stored


@dataclass(frozen=True)
class Undecided:
    """A column whose type alone does not tell what can hold its values. `choose` is given those of the `probes`."""

    probes: Sequence[tuple[Tree, pl.DataType]]  # aggregates
    choose: Callable[..., ColumnType]


def as_text(stored: Tree) -> ColumnType:
    return ColumnType(pl.String(), trees.cast(stored, "TEXT"))


def text_if_any(is_unfit: Tree, stored: Tree, otherwise: pl.DataType) -> Undecided:
    probe = trees.sql("COUNT(CASE WHEN :x THEN 1 END)", x=is_unfit)
    return Undecided([(probe, pl.Int64())], lambda unfit: as_text(stored) if unfit else ColumnType(otherwise))


def of_interval(stored: Tree) -> Undecided:
    """A duration, or text if any value has months, which are of no fixed length."""
    template = "EXTRACT(YEAR FROM :x) <> 0 OR EXTRACT(MONTH FROM :x) <> 0 OR ABS(EXTRACT(EPOCH FROM :x)) > :most"
    return text_if_any(trees.sql(template, x=stored, most=_LONGEST_DURATION), stored, pl.Duration("us"))


class ColumnTypes:
    """Undecided columns are settled when they are first used, by one scan for all that are asked for together."""

    def __init__(self, fetch: Fetch, origin: Tree, columns: Mapping[str, ColumnType | Undecided]) -> None:
        self._fetch, self._origin = fetch, origin
        self._undecided = {name: each for name, each in columns.items() if isinstance(each, Undecided)}
        self._settled = {name: each for name, each in columns.items() if isinstance(each, ColumnType)}

    def _settle(self, names: Sequence[str]) -> None:
        probes = {f"p{place}": probe for place, probe in enumerate(p for n in names for p in self._undecided[n].probes)}
        query = trees.select({name: tree for name, (tree, _) in probes.items()}, self._origin.copy(), trees.DATA)
        found = iter(self._fetch(query, {name: dtype for name, (_, dtype) in probes.items()}, {}).row(0))
        for name in names:
            column = self._undecided[name]
            self._settled[name] = column.choose(*islice(found, len(column.probes)))

    def of(self, names: Iterable[str]) -> dict[str, ColumnType]:
        names = list(dict.fromkeys(names))
        fresh = [name for name in names if name not in self._settled]
        for start in range(0, len(fresh), _COLUMNS_PER_SCAN):
            self._settle(fresh[start : start + _COLUMNS_PER_SCAN])
        return {name: self._settled[name] for name in names}

    def column(self, name: str) -> Tree:
        return self.of([name])[name].tree or trees.stored_column(name)
