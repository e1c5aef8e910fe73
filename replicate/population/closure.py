"""How far estimates were from the census that followed them (Verma and Raby 1989, Tables 4 and 5)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import count_by, sum_by
from replicate.columns.keys import Keys, key_column
from replicate.columns.names import resolve_names
from replicate.entry import entry_point
from replicate.errors import as_names, counted
from replicate.io.frames import read_frame, read_numbers, with_nulls
from replicate.population.sheet import Sheet
from replicate.results.groups import group_columns
from replicate.statistics.notes import Note, render


@entry_point
def error_of_closure(data: Any, *, census: str, estimate: str = "estimate") -> pl.DataFrame:
    """Compare estimates with the counts of a census.

    Args:
        data: A frame or file with one row for each area.
        census: The column of census counts.
        estimate: The column of estimates for the same date.

    Returns:
        The data with `error_of_closure`: the estimate less the count, in percent of the count.

    >>> import polars as pl
    >>> from replicate.population import error_of_closure
    >>> error_of_closure(pl.DataFrame({"estimate": [5100], "counted": [5000]}), census="counted").row(0)
    (5100, 5000, 2.0, None)
    """
    sheet = Sheet(data)
    estimated, count = sheet.numbers("estimate", estimate), sheet.divisor("census", census)
    return sheet.with_results(error_of_closure=100 * (estimated - count) / count)


@entry_point
def closure_summary(
    data: Any, *, error: str = "error_of_closure", by: str | Sequence[str] | None = None
) -> pl.DataFrame:
    """Summarize the errors of closure over the areas.

    Args:
        data: A frame or file with one row for each area.
        error: The column of errors, as `error_of_closure` makes it.
        by: Columns whose groups of areas are summarized apart.

    Returns:
        A Polars frame with the `mean_absolute_error`, the `se` of that mean, and `cv`, the second over the first.

    >>> import polars as pl
    >>> from replicate.population import closure_summary
    >>> closure_summary(pl.DataFrame({"error_of_closure": [-1.0, 3.0]})).row(0, named=True)
    {'mean_absolute_error': 2.0, 'se': 1.0, 'cv': 0.5, 'n': 2, 'note': None}
    """
    frame = read_frame(data, "data")
    names = resolve_names(as_names("by", by), frame.columns)
    keys = [key_column(frame, name) for name in names]
    groups = Keys.find([keys]) if keys else None
    codes, size = (np.zeros(frame.height, dtype=np.intp), 1) if groups is None else (groups.encode(keys), len(groups))
    errors = np.abs(read_numbers(frame, "error", error, signed=True))
    gaps = np.isnan(errors)
    left_out, codes, errors = count_by(codes[gaps], size), codes[~gaps], errors[~gaps]
    areas = count_by(codes, size)
    with np.errstate(invalid="ignore"):
        mean = sum_by(codes, errors, size) / areas
        se = np.sqrt(sum_by(codes, (errors - mean[codes]) ** 2, size) / (areas * (areas - 1)))
        results = {"mean_absolute_error": mean, "se": se, "cv": se / mean}
    notes = [
        Note(left_out, lambda number: f"{counted(number, 'missing value')} left out"),
        Note(areas == 1, "no se from one area"),
        Note(mean == 0, "no cv where all errors are 0"),
    ]
    return pl.DataFrame(
        [
            *(key.alias(f"{key.name}_by") if key.name in results else key for key in group_columns(names, groups, {})),
            *(with_nulls(name, values) for name, values in results.items()),
            pl.Series("n", areas, dtype=pl.Int64),
            pl.Series("note", render(notes, (1, size)), dtype=pl.String),
        ]
    )
