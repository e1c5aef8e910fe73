"""The differences between pairs of a result's rows. Their deviations are made as needed, and never all at once."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Flags, Floats, Integers, Runs
from replicate.columns.numbers import values_of
from replicate.results.joint import Joint
from replicate.results.pairs import ABSENT, Pairs
from replicate.statistics.notes import Note, NoteKind, RowNote, inherited, left_out_note
from replicate.statistics.outcome import Outcome, tabulate
from replicate.totals.requests import Presence
from replicate.variances.given import Given
from replicate.variances.method import Quantity, VarianceMethod


@dataclass(frozen=True)
class Differences(Joint):
    """The joint variation of the differences, in terms of that of the rows. It has the same blocks as those."""

    source: Joint
    pairs: Integers
    values: Floats  # of the source's rows
    is_relative: bool

    def _used(self, rows: Integers) -> Integers:
        used: Integers = self.pairs[rows].ravel()
        return np.compress(used != ABSENT, used)

    def method(self, rows: Integers) -> VarianceMethod:
        return self.source.method(self._used(rows))

    def of_pair(self, row: int) -> Quantity:
        used = self._used(np.array([row]))
        both = Quantity(self.source.method(used), self.values[used, None], self.source.deviations(used), None)
        if len(used) < 2:
            return both * np.nan
        return (both[0] - both[1]) / both[1] if self.is_relative else both[0] - both[1]

    def _deviations(self, rows: Integers) -> Floats:
        draws = int(self.method(rows).groups.lengths[0])
        what = f"Values for {len(rows):,} differences in {draws:,} replicates or PSUs"
        limits.require_within(len(rows) * draws, limits.NUMBERS, what, "Estimate fewer groups at a time, with where.")
        with np.errstate(all="ignore"):
            return np.concatenate([self.of_pair(row).deviations for row in rows.tolist()])

    def _lines_up(self, count: int) -> Flags:
        return np.array([not self.method(row).stands_alone for row in np.arange(count)[:, None]])

    def samples(self, count: int) -> None:
        return None

    def extent_of_union(self, rows: Integers) -> tuple[float, Presence | None]:
        return self.source.extent_of_union(self._used(rows))

    def slopes(self, row: int) -> Floats:
        """One difference's slopes in the source's rows."""
        slopes, (own, base) = np.zeros(len(self.values)), self.pairs[row]
        scale = 1 / self.values[base] if self.is_relative else 1.0
        slopes[own] = scale
        if base != ABSENT:
            slopes[base] = -self.values[own] * scale**2 if self.is_relative else -1
        return slopes


def _inherited(rows: pl.DataFrame, pairs: Integers, is_replication: bool) -> list[Note]:
    """The notes that the differences take over from their two rows."""
    places: dict[RowNote, Flags] = {}
    is_noted = rows.get_column("note").is_not_null().to_numpy()[pairs].any(axis=1) & (pairs[:, 1] != ABSENT)
    for place in np.flatnonzero(is_noted).tolist():
        for note in inherited(rows, pairs[place], is_replicated=is_replication):
            if note not in places:
                places[note] = np.zeros(len(pairs), dtype=bool)
            places[note][place] = True
    return [note.on(where) for note, where in places.items()]


def difference_rows(rows: pl.DataFrame, pairs: Pairs, joint: Differences, level: float) -> pl.DataFrame:
    count, places = len(pairs.rows), pairs.rows
    estimate, se, df, left_out, sizes = *np.zeros((4, count)), np.full((2, count), np.nan)
    for place in range(count):
        value = joint.of_pair(place)
        estimate[place], se[place] = value.estimate.item(), np.sqrt(value.variance.item())
        left_out[place] = value.method.left_out(value.deviations).item()
        df[place], presence = joint.extent_of_union(np.array([place]))
        if presence is not None:
            sizes[:, place] = presence.rows.item(), presence.weighted.item()
    is_absent, base = places[:, 1] == ABSENT, joint.values[places[:, 1]]
    lacks_estimate, lacks_se = (
        np.isnan(values_of(rows, name)[places]).any(axis=1) & ~is_absent for name in ("estimate", "se")
    )
    se[lacks_se] = np.nan
    wider = "against all the groups together, whatever their other columns"
    notes = [
        Note(is_absent, "undefined: there is no row to compare with", explains_null=True),
        Note(lacks_estimate, "undefined: it uses a row that has no estimate", explains_null=True),
        Note(lacks_se & ~lacks_estimate, "it uses a row that has no standard error", explains_null=True),
        Note(
            joint.is_relative & (base < 0) & ~is_absent,
            "the base is negative, which turns the sign",
            kind=NoteKind.MEANING,
        ),
        Note(np.array(pairs.is_wider), wider, kind=NoteKind.MEANING),
        left_out_note(left_out.astype(np.intp) * np.isfinite(se)),
        *_inherited(rows, places, value.method.is_replication),
    ]
    # Each difference is tabulated as a group of its own, whose one deviation is its standard error.
    alone = Quantity(Given(Runs(np.ones(count, dtype=np.intp)), "", ""), estimate[None], se[None], None)
    found = tabulate(Outcome(alone, notes=notes, formula_terms=["difference"]), {}, df, None, level).drop("term")
    counts = (
        pl.Series(name, each, nan_to_null=True).cast(pl.Int64) for name, each in zip(("n", "_size"), sizes, strict=True)
    )
    found = found.with_columns(counts)
    if "_log_odds" in rows.columns and not joint.is_relative:
        found = found.with_columns(rows.get_column("_log_odds").gather(places[:, 0]))
    name = pl.lit("relative difference of " if joint.is_relative else "difference of ") + pl.col("statistic")
    return pl.DataFrame([*pairs.labels, *found]).with_columns(statistic=name)
