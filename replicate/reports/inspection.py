"""A first look at a file: its weights, their diagnostics, and the presets that fit. Nothing found here is applied."""

import html
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from replicate.columns.numbers import NotNumbers, as_numbers
from replicate.design import description
from replicate.design.presets import all_presets
from replicate.design.unused_weights import WEIGHT_NAME, replicate_families
from replicate.display.text import Caption, Sentence, printable
from replicate.entry import entry_point
from replicate.errors import ReplicateError
from replicate.io.inputs import open_source
from replicate.io.plan import Plan
from replicate.io.source import Source, closing_reads
from replicate.results.base import Result
from replicate.survey.setup import snapshot
from replicate.survey.survey import Survey

_SCHEMA = {
    **dict.fromkeys(["role", "columns"], pl.String),
    "count": pl.Int64,
    **dict.fromkeys(["sum_min", "sum_max"], pl.Float64),
    **dict.fromkeys(["zeros", "negatives", "missing"], pl.Int64),
    "kish_deff": pl.Float64,
    "note": pl.String,
}


class Inspection(Result):
    """One row for each weight and each family of replicate weights. docs/reference/presets.md lists the columns.

    >>> import replicate as rp
    >>> rp.inspect(rp.example("households")).presets
    []
    """

    def __init__(self, frame: pl.DataFrame, caption: Caption, presets: list[str]) -> None:
        super().__init__(frame, caption)
        self.presets = presets

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{printable(self.footnote)}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{html.escape(self.footnote)}</p>"


def _diagnose(source: Source, names: list[str]) -> tuple[int, Mapping[str, Any]]:
    """The rows, and for each column of numbers its sum, sum of squares, zeros, negatives and missing values."""
    if source.stays_remote:
        from replicate.engines.sql.diagnostics import diagnose

        return diagnose(source, names)
    rows, found = 0, {name: np.zeros(5) for name in names}
    for batch in source.batches(Plan(names, numbers=names or source.names[:1])):
        rows += batch.height
        for name in list(found):
            try:
                values = as_numbers(batch.get_column(name)).astype(np.float64)
            except (NotNumbers, ReplicateError):
                del found[name]
                continue
            known = values[np.isfinite(values)]
            counts = (known == 0).sum(), (known < 0).sum(), len(values) - len(known)
            found[name] += np.array([known.sum(), (known**2).sum(), *counts])
    return rows, {name: sums for name, sums in found.items() if sums[4] < rows}


def _row(role: str, label: str, sums: Any, rows: int, note: str | None) -> tuple[Any, ...]:
    zeros, negatives, missing = (int(number) for number in sums[:, 2:].sum(axis=0))
    total, squares = sums[0, :2]
    kish = (rows - zeros - missing) * squares / total**2 if role == "weight" and total else None
    return role, label, len(sums), sums[:, 0].min(), sums[:, 0].max(), zeros, negatives, missing, kish, note


def _fitting(source: Source) -> tuple[list[str], list[str]]:
    """The presets under which the file can be declared, and why others whose weight it has cannot."""
    fitting, misses, lowered = [], [], {name.lower() for name in source.names}
    for name, preset in all_presets().items():
        layout = preset.layout_of(source.names)
        if preset.is_recognizable and lowered.issuperset(map(str.lower, layout.weight_columns)):
            try:
                Survey(source, preset=name)
                fitting.append(name)
            except ReplicateError as error:
                if str(layout.first_replicate).lower() in lowered:
                    misses.append(str(error))
    return fitting, misses


def _advice(source: Source, fitting: list[str], misses: list[str]) -> str:
    if description.decode(source.stored, source.label) is not None:
        return "It carries the description of its weights, and opens with no argument."
    if not fitting:
        general = (
            "No preset fits. The survey's documentation gives its weight, and its replicates' method or its design."
        )
        return " ".join([general, *misses])
    titles = "; ".join(f"{name} ({all_presets()[name].title})" for name in fitting)
    return f"Presets that fit the columns: {titles}. Names alone prove nothing, so check the survey and its year."


@entry_point
@closing_reads()
def inspect(data: Any) -> Inspection:
    """Look for weights by their names, and for the presets that fit. It applies none.

    Args:
        data: Anything that `Survey` takes.

    Returns:
        A table of the weights found. Its `presets` are the names of those that fit.

    >>> import replicate as rp
    >>> rp.inspect(rp.example("households")).to_polars().select("role", "columns", "zeros").rows()
    [('weight', 'weight', 0)]
    """
    source = open_source(data)
    if not source.names:
        raise ReplicateError(f"There are no columns in {source.label}. Pass the survey's rows.")
    families = replicate_families(source.names)
    members = [name for family in families.values() for name in family]
    singles = [name for name in source.names if WEIGHT_NAME.search(name) and name not in members]
    with snapshot(source):
        count, sums = _diagnose(source, [*singles, *members])
    weights = {name: sums[name] for name in singles if name in sums}
    rows = [_row("weight", name, values[None], count, None) for name, values in weights.items()]
    for pattern, family in families.items():
        if known := [sums[name] for name in family if name in sums]:
            typical = np.mean(known, axis=0)[0]
            alike = [name for name, values in weights.items() if abs(typical - values[0]) <= 0.05 * values[0]]
            note = f"sums like {' and '.join(alike)}" if alike else "sums like no weight found"
            note = "averages 1, as factors do" if not alike and abs(typical - count) <= 0.05 * count else note
            rows.append(
                _row("replicates", f"{family[0]} to {family[-1]}", np.array(known), count, f"{note}; pattern {pattern}")
            )
    fitting, misses = _fitting(source)
    title = f"Columns named like weights in {source.label} ({count:,} rows, {len(source.names):,} columns)"
    frame = pl.DataFrame(rows, schema=_SCHEMA, orient="row")
    return Inspection(frame, Caption(title, (Sentence(_advice(source, fitting, misses)),), 0), fitting)
