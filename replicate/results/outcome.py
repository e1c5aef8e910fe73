"""From an evaluated statistic to the columns of a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats
from replicate.engines.requests import Presence
from replicate.results.notes import Note, render, replicates_left_out
from replicate.variances import intervals
from replicate.variances.quantity import Quantity

# What pooling, flags and tests need to know of a row.
HIDDEN = ("_size", "_interval", "_term", "_log_odds", "_p_value")


@dataclass(frozen=True)
class Outcome:
    value: Quantity
    terms: Sequence[str | None] = (None,)
    notes: Sequence[Note] = ()
    bounds: intervals.Bounds | None = None  # if not the symmetric t interval
    basis: Quantity | None = None  # the smooth quantity that a rough one's variance is read from
    share_interval: str | None = None  # the kind of `bounds`, if the values are shares; "log" for ratios
    formula_terms: Sequence[str | None] | None = None  # what each value is tested with, if they are a model's
    is_log_odds: bool = False


def numbers(name: str, values: Floats, defined: Flags | bool = True) -> pl.Series:
    known = np.isfinite(values) & defined
    return pl.Series(name, np.where(known, values, np.nan).ravel(), nan_to_null=not known.all())


@lru_cache(256)
def _single(name: str, value: object, dtype: type[pl.DataType]) -> pl.Series:
    return pl.Series(name, [value], dtype=dtype)


def values_of(rows: pl.DataFrame, name: str) -> Floats:
    """A column of a result, with NaN for null."""
    return rows.get_column(name).cast(pl.Float64).to_numpy()


def are_shares(rows: pl.DataFrame) -> Flags:
    return rows.get_column("_interval").is_in(intervals.PROPORTION_INTERVALS).fill_null(False).to_numpy()


def tabulate(
    outcome: Outcome,
    texts: Mapping[str, str | None],
    df: Floats,
    presence: Presence | None,
    level: float,
    simple_variance: Floats | None = None,
) -> pl.DataFrame:
    """A row for each term and group, the groups varying fastest. The columns in HIDDEN come last."""
    value, (width, groups) = outcome.value, outcome.value.estimate.shape
    has_estimate, se = np.isfinite(value.estimate), np.sqrt(value.variance)
    has_se = has_estimate & np.isfinite(se)
    low, high = outcome.bounds or intervals.wald(value.estimate, se, df, level)
    unexplained = np.ones((width, groups), dtype=bool)
    for note in outcome.notes:
        if note.explains_null:
            unexplained &= note.where == 0
    notes = [
        *outcome.notes,
        Note(~has_estimate & unexplained, "undefined: a denominator is 0 or a value is infinite"),
        Note(has_estimate & ~has_se & unexplained, "no standard error: the statistic is undefined near this estimate"),
        Note(value.method.left_out(value.deviations) * has_se, replicates_left_out),
        Note(has_se & (df <= 0), "no interval: there are no degrees of freedom"),
        *(Note(has_se, text) for text in value.method.notes),
    ]

    def constant(name: str, value: object, dtype: type[pl.DataType] = pl.String) -> pl.Series:
        return _single(name, value, dtype).new_from_index(0, width * groups)

    def counts(name: str, field: str) -> pl.Series:
        if presence is None:
            return constant(name, None, pl.Int64)
        return pl.Series(name, np.concatenate([getattr(presence, field)] * width or [[]]).astype(np.int64))

    terms = pl.Series("term", outcome.terms, dtype=pl.String)
    columns = [
        *(constant(name, text) for name, text in texts.items()),
        terms if groups == 1 else terms.gather(np.repeat(np.arange(width), groups)),
        numbers("estimate", value.estimate),
        numbers("se", se, has_se),
        numbers("ci_low", low, has_se),
        numbers("ci_high", high, has_se),
        pl.Series("df", np.tile(df, width)),
        counts("n", "rows"),
    ]
    if simple_variance is not None:
        columns.append(numbers("deff", value.variance / simple_variance, has_se))
        notes.append(Note(has_se & (simple_variance == 0), "no deff: a simple random sample would have no variance"))
        notes.append(Note(has_se & np.isnan(simple_variance), "no deff: its simple random variance is unknown"))
    columns.append(pl.Series("note", render(notes, (width, groups)), dtype=pl.String))
    columns += [counts("_size", "weighted"), constant("_interval", outcome.share_interval)]
    if outcome.formula_terms is not None:
        columns.append(
            pl.Series("_term", outcome.formula_terms, dtype=pl.String).gather(np.repeat(np.arange(width), groups))
        )
        columns.append(constant("_log_odds", outcome.is_log_odds, pl.Boolean))
    return pl.DataFrame(columns)
