"""Intervals that hold together, after Thomas (1989)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Integers
from replicate.columns.numbers import values_of
from replicate.errors import ReplicateError, require_choice
from replicate.options import IntervalFamily, IntervalScale, SimultaneousMethod
from replicate.results.wald import blocks_of
from replicate.statistics.notes import Note, NoteKind, by_row, note_columns, notes_of
from replicate.statistics.outcome import Unscaled, are_shares, numbers
from replicate.variances import intervals

_NAMES = {
    "bonferroni": "Bonferroni's",
    "scheffe": "Scheffe's",
    "quesenberry_hurst_1": "Quesenberry and Hurst's, corrected to first order",
    "quesenberry_hurst_2": "Quesenberry and Hurst's, corrected to second order",
}
_FAMILIES = {"statistic": "the rows of each statistic in each group", "all": "all the rows"}
_ALONE = "not adjusted: its family has only this row"
_ROUNDING = 0.005  # published shares can miss a sum of 1 by this much


def _scheffe(dimensions: Floats, df: Floats, level: float) -> Floats:
    """The multiple of the standard error: the root of a chi-square quantile, or of a scaled F one for finite df."""
    from scipy import special

    left = np.where(df >= dimensions, df - dimensions + 1, np.nan)
    finite = dimensions * df / left * special.fdtri(dimensions, left, level)
    return np.asarray(np.sqrt(np.where(np.isinf(df), special.chdtri(dimensions, 1 - level), finite)))


def _quesenberry_hurst(share: Floats, se: Floats, covariance: Floats | None, level: float) -> Floats:
    """As Thomas (1989) corrects them, to second order if there is a covariance. The sample size cancels."""
    from scipy import special

    filled, cells = share > 0, len(share) - 1
    trace, df = (se[filled] ** 2 / share[filled]).sum(), float(cells)
    mean = trace / (filled.sum() - 1)  # an empty cell tells nothing of the design effects
    if covariance is not None:
        squares = (covariance[np.ix_(filled, filled)] ** 2 / np.outer(share[filled], share[filled])).sum()
        df /= squares / (trace * mean)
    ratio = mean * cells / df * special.chdtri(df, 1 - level)
    margin = np.sqrt(ratio * (share * (1 - share) + ratio / 4))
    return np.asarray(np.clip((share + ratio / 2 + np.array([-margin, margin])) / (1 + ratio), 0, 1))


@dataclass(frozen=True)
class Simultaneous:
    method: str
    scale: str | None
    asymptotic: bool
    family: str

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(SimultaneousMethod))
        require_choice("family", self.family, get_args(IntervalFamily))
        if self.scale is not None:
            require_choice("scale", self.scale, get_args(IntervalScale))
        if not isinstance(self.asymptotic, bool):
            raise ReplicateError(f"asymptotic must be True or False, not {self.asymptotic!r}.")
        if self._inverts_chi_square and (self.scale is not None or self.family == "all"):
            raise ReplicateError(
                "Quesenberry and Hurst's intervals are for one set of shares, on their own scale. Leave out the scale "
                "and the family, or use Bonferroni's."
            )

    @property
    def _inverts_chi_square(self) -> bool:
        return self.method in ("quesenberry_hurst_1", "quesenberry_hurst_2")

    def __str__(self) -> str:
        scale = f", on the {self.scale} scale" if self.scale else ""
        points = ", with large-sample critical values" if self.asymptotic else ""
        return (
            f"The intervals hold together for {_FAMILIES[self.family]}: they are {_NAMES[self.method]}{scale}{points}."
        )

    def apply(self, rows: pl.DataFrame, level: float, covariance: Callable[[Integers], Floats]) -> pl.DataFrame:
        unscaled = Unscaled(rows)
        estimate, se, design_df = unscaled.estimate, unscaled.se, values_of(rows, "df")
        is_share, known = are_shares(rows), np.isfinite(se)
        df = np.where(self.asymptotic & (design_df > 0), np.inf, design_df)
        blocks = [block[known[block]] for block in blocks_of(rows) if known[block].any()]
        members, dimensions, ends = np.ones(len(se)), np.ones(len(se)), np.full((2, len(se)), np.nan)
        whole = [is_share[block].all() and abs(estimate[block].sum() - 1) < _ROUNDING for block in blocks]
        for block, sums_to_1 in zip(blocks, whole, strict=True):
            members[block], dimensions[block] = len(block), max(len(block) - sums_to_1, 1)
        if self.family == "all" and blocks:
            members[:], dimensions[:] = known.sum(), max(known.sum() - sum(whole), 1)
        each_level = 1 - (1 - level) / members
        edge = is_share & known & ((estimate == 0) | (estimate == 1))
        if self._inverts_chi_square:
            if not all(whole):
                raise ReplicateError(
                    "Quesenberry and Hurst's intervals are for shares that sum to 1, and not all these rows are such. "
                    "Estimate the proportion alone, or use Bonferroni's or Scheffe's."
                )
            for block in blocks:
                if (se[block] > 0).any() and (estimate[block] > 0).sum() > 1:
                    to_second_order = self.method == "quesenberry_hurst_2"
                    joint = covariance(block) / unscaled.scale[block] ** 2 if to_second_order else None
                    ends[:, block], edge[block] = _quesenberry_hurst(estimate[block], se[block], joint, level), False
                else:
                    ends[:, block] = estimate[block]
        else:
            critical = _scheffe(dimensions, df, level) if self.method == "scheffe" else np.full(len(se), np.nan)
            for own_level in np.unique(each_level) if self.method == "bonferroni" else ():
                critical[each_level == own_level] = intervals.critical_value(df[each_level == own_level], own_level)
            usual = np.where(is_share & (self.method == "bonferroni"), "logit", "plain")
            usual[rows.get_column("_interval").eq_missing("log").to_numpy()] = "log"
            scales = np.full(len(se), self.scale) if self.scale else usual
            for scale in np.unique(scales):
                ends[:, scales == scale] = intervals.on_scale(scale, estimate, critical * se)[:, scales == scale]
        size = values_of(rows, "_size")
        for own_level in np.unique(each_level[edge]):
            own = edge & (each_level == own_level)
            ends[:, own] = intervals.for_proportion("beta", estimate[own], se[own], df[own], size[own], own_level)
        cut = is_share & ((ends[0] < 0) | (ends[1] > 1))
        ends[:, cut] = np.clip(ends[:, cut], 0, 1)
        lacking = known & (df > 0) & ~np.isfinite(ends).all(axis=0)
        too_many = lacking & (self.method == "scheffe") & (df < dimensions)
        ends[:, lacking | ~(df > 0)] = np.nan
        reasons = {
            "the interval is cut at 0 or 1": cut,
            "no interval: the family has more dimensions than degrees of freedom": too_many,
            "no interval: the estimate is off this scale": lacking & ~too_many & ~edge,
            _ALONE: known & (members == 1) & (known.sum() == 1),
            f"{_ALONE} (family='all' takes all the rows together)": known & (members == 1) & (known.sum() > 1),
        }
        low, high = unscaled.rescaled(*ends)
        return rows.with_columns(numbers("ci_low", low), numbers("ci_high", high), *_notes(rows, edge, reasons))


def _notes(rows: pl.DataFrame, edge: Flags, reasons: dict[str, Flags]) -> list[pl.Series]:
    """The rows' notes with the `reasons`, and without what was said of the intervals that these replace."""
    added = by_row([Note(where, text, kind=NoteKind.INTERVAL) for text, where in reasons.items()], (1, rows.height))
    notes = []
    for old, new, at_edge in zip(notes_of(rows), added, edge, strict=True):
        untrue = [NoteKind.INTERVAL] if at_edge else [NoteKind.INTERVAL, NoteKind.EDGE_INTERVAL]
        notes.append((*(note for note in old if note.kind not in untrue), *new))
    return note_columns(notes)
