"""Estimates from several imputations, pooled by the rules of Rubin (1987)."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Flags, Floats, Integers
from replicate.columns.numbers import values_of
from replicate.errors import ReplicateError
from replicate.results.estimates import Coefficients, Estimates
from replicate.results.pairs import Pairs
from replicate.results.rubin import Covariance
from replicate.results.sample_moves import SampleMoves
from replicate.statistics.notes import NoteKind, RowNote, RowNotes, note_columns, notes_of
from replicate.statistics.outcome import Unscaled, are_shares, interval_of, numbers

_NO_DF = RowNote("no interval: pooling leaves no degrees of freedom", NoteKind.NO_INTERVAL)


def _barnard_rubin(complete: Floats, missing_share: Floats, count: int) -> Floats:
    """The degrees of freedom of Barnard and Rubin (1999), which never pass those of the complete data."""
    observed = np.where(np.isinf(complete), np.inf, complete * (complete + 1) / (complete + 3) * (1 - missing_share))
    df: Floats = 1 / (missing_share**2 / (count - 1) + 1 / observed)
    return df


def _summarized(notes: Sequence[RowNote], imputations: int) -> Iterator[RowNote]:
    """Each note once. Those that differ only in how many were left out become one, with the range of the counts."""
    alike: dict[object, list[RowNote]] = {}
    for note in notes:
        has_range = note.kind in (NoteKind.ROWS_LEFT_OUT, NoteKind.REPLICATES_LEFT_OUT)
        alike.setdefault(note.subject if has_range else note.text, []).append(note)
    for own in alike.values():
        least, most = (choose(own, key=lambda note: note.number) for choose in (min, max))
        text = most.text if least.text == most.text else f"{least.number:,} to {most.text}"
        yield most._replace(text=text if len(own) >= imputations else f"{text} (in some imputations)")


def _merged_notes(
    frames: Sequence[pl.DataFrame], varies: Flags, at_edge: Flags, se: Floats, df: Floats
) -> Iterator[RowNotes]:
    @cache  # Many groups have the same notes.
    def merged(by_imputation: tuple[RowNotes, ...], untrue: tuple[NoteKind, ...]) -> RowNotes:
        kept = [note for own in by_imputation for note in own if note.kind not in untrue]
        return tuple(_summarized(kept, len(frames)))

    lacks_df = varies & np.isfinite(se) & (df <= 0)
    for row, by_imputation in enumerate(zip(*map(notes_of, frames), strict=True)):
        untrue = []
        if varies[row]:
            # The pooled row has an interval and a standard error of its own, of which these need not be true.
            untrue.append(NoteKind.NO_INTERVAL)
            if not at_edge[row]:
                untrue.append(NoteKind.EDGE_INTERVAL)
            if se[row] != 0:
                untrue.append(NoteKind.ZERO_SE)
        notes = merged(by_imputation, tuple(untrue))
        yield (*notes, _NO_DF) if lacks_df[row] else notes


def _merged_facts(frames: Sequence[pl.DataFrame]) -> Iterator[pl.Series]:
    """A coefficient is aliased if it is so in every imputation."""
    if all("_aliased" in frame.columns for frame in frames):
        yield pl.Series("_aliased", np.all([values_of(frame, "_aliased") == 1 for frame in frames], axis=0))
    elif "_aliased" in frames[0].columns:
        yield pl.Series("_aliased", np.zeros(frames[0].height, dtype=bool))


def _require_same_terms(frames: Sequence[pl.DataFrame]) -> None:
    def differ(parts: Iterable[pl.DataFrame]) -> bool:
        return len({tuple(each.get_column("term")) for each in parts}) > 1

    if not differ(frames):
        return
    if differ(each.filter(pl.col("_shape") == "survival") for each in frames if "_shape" in each.columns):
        raise ReplicateError(
            "The event times differ between the imputations, so their curves cannot be pooled. Give kaplan_meier the "
            "times to use in all, as in at=[1, 2, 5]."
        )
    raise ReplicateError("The statistic has other terms in some imputations. Make it give the same ones in all.")


def _pool(frames: Sequence[pl.DataFrame], rule: str, level: float, spread: Floats | None) -> pl.DataFrame:
    """`spread` is each row's variance between the imputations, where it is not that of its estimates."""
    first, count = frames[0], len(frames)
    _require_same_terms(frames)

    def stacked(name: str) -> Floats:
        return np.array([values_of(frame, name) for frame in frames])

    estimates, variances = stacked("estimate"), stacked("se") ** 2
    estimate = estimates.mean(axis=0)
    between = (1 + 1 / count) * (estimates.var(axis=0, ddof=1) if spread is None else spread)
    total = (variances[0] if rule == "first" else variances.mean(axis=0)) + between
    # A statistic of complete variables is the same in every imputation, and stays as it is.
    both = np.array([estimates, variances])
    varies = np.asarray(~np.isclose(both, both[:, :1], rtol=1e-12, atol=0, equal_nan=True).all(axis=(0, 1)))
    varies |= False if spread is None else between > 1e-20 * total
    complete, se, size = stacked("df").mean(axis=0), np.sqrt(total), np.rint(stacked("_size").mean(axis=0))
    df = np.where(total > 0, _barnard_rubin(complete, between / total, count), complete)
    rows = first.with_columns(numbers("estimate", estimate), numbers("se", se), numbers("_size", size))
    low, high = interval_of(rows, df, level)
    at_edge = are_shares(rows) & np.isin(Unscaled(rows).estimate, (0, 1))
    pooled = {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high}
    if "deff" in first.columns:
        pooled["deff"] = total / (variances / stacked("deff")).mean(axis=0)
    return first.with_columns(
        *(numbers(name, np.where(varies, values, stacked(name)[0])) for name, values in pooled.items()),
        *(numbers(name, np.rint(stacked(name).mean(axis=0))).cast(pl.Int64) for name in ("n", "_size")),
        pl.Series("df", np.where(varies, df, complete)),
        *note_columns(list(_merged_notes(frames, varies, at_edge, se, df))),
        *_merged_facts(frames),
    )


class PooledEstimates(Estimates):
    """Contrasts and transformations are made in each imputation, and then pooled."""

    def __init__(
        self, imputed: Sequence[Estimates], rule: str, derived: tuple[SampleMoves, Floats] | None = None
    ) -> None:
        """`derived` is from `SampleMoves.mapped`, for rows that are computed from those of independent samples."""
        self._derived = derived
        self._imputed, self._rule, first = imputed, rule, imputed[0]
        with np.errstate(all="ignore"):
            rows = _pool(
                [each._rows for each in imputed], rule, first._presentation.level, derived[1] if derived else None
            )
        super().__init__(rows, first._caption, first._presentation, None)

    @cached_property
    def _moves(self) -> SampleMoves | None:
        """None unless the survey has independent samples."""
        if self._derived is not None:
            return self._derived[0]
        found = [each._joint.samples(len(self)) for each in self._imputed if each._joint is not None]
        reached = [each for each in found if each is not None]
        return (
            SampleMoves.of_estimates(np.array([each._values for each in self._imputed]), reached) if reached else None
        )

    def _pooled(self, derived: Sequence[Estimates]) -> "PooledEstimates":
        if self._moves is None:
            return PooledEstimates(derived, self._rule)
        of_row = [each._slopes for each in derived if each._slopes is not None]
        slopes = (np.mean([each(row) for each in of_row], axis=0) for row in range(len(derived[0])))
        with np.errstate(all="ignore"):
            moves = self._moves.mapped(slopes, np.array([each._values for each in derived]))
        return PooledEstimates(derived, self._rule, moves)

    def _wald_covariance(self, rows: Integers) -> tuple[Covariance, str]:
        covariances, variances = zip(*(each._wald_covariance(rows) for each in self._imputed), strict=True)
        pooled = Covariance.pooled([each._values[rows] for each in self._imputed], covariances, self._rule)
        if self._moves is not None:
            pooled = replace(pooled, between=(1 + 1 / len(covariances)) * self._moves.covariance(rows))
        return pooled, variances[0]

    def _spread(self, rows: Integers) -> tuple[Floats, float, str]:
        covariance, variance = self._wald_covariance(rows)
        return covariance.total, float(values_of(self._rows, "df")[rows].min()), variance

    def satterthwaite(self) -> Estimates:
        changed = PooledEstimates([each.satterthwaite() for each in self._imputed], self._rule, self._derived)
        return changed._shown_like(self)

    def simulation_error(self) -> Estimates:
        raise ReplicateError("A pooled standard error has no simulation error here. Ask for that of one imputation.")

    def replicates(self) -> Floats:
        raise ReplicateError(
            "Each imputation has replicate estimates of its own. Estimate one of them, by its own column or rows."
        )

    def contrast(self, coefficients: Coefficients | Sequence[Coefficients] | Mapping[str, Coefficients]) -> Estimates:
        return self._pooled([each.contrast(coefficients) for each in self._imputed])

    def _differences(self, pairs: Pairs, is_relative: bool, adjust: str | None) -> Estimates:
        return self._pooled([each._differences(pairs, is_relative, adjust) for each in self._imputed])

    def transform(self, function: Callable[[Floats], Any]) -> Estimates:
        return self._pooled([each.transform(function) for each in self._imputed])
