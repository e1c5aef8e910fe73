"""Stratified, clustered and two-stage samples of a finite population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Integers, Runs
from replicate.entry import entry_point
from replicate.errors import (
    ReplicateError,
    counted,
    listing,
    require_columns,
    require_flag,
    require_name,
    require_whole_number,
)
from replicate.io.plan import named
from replicate.studies.draws import Draw
from replicate.survey.survey import Survey

Sizes = int | Mapping[Any, int]
_WEIGHT, _PSU, _ROW, _PSUS, _ROWS = _ADDED = "sample_weight", "sample_psu", "sample_row", "stratum_psus", "psu_rows"


def choose(rng: np.random.Generator, starts: Integers, lengths: Integers, wanted: Integers) -> Integers:
    """A simple random sample from each range of places, range by range. The work grows with the sample alone."""
    taken = Runs(wanted)
    choices, offsets = taken.repeat(lengths), taken.repeat(np.cumsum(lengths) - lengths)
    positions, dense = np.empty(len(choices), dtype=np.intp), 4 * wanted > lengths
    if dense.any():
        every = Runs(lengths[dense])
        shuffled = every.position[np.argsort(every.index + rng.random(len(every.index)))]
        positions[taken.repeat(dense)] = shuffled[every.position < every.repeat(wanted[dense])]
    # Elsewhere a repeat is drawn again. That treats all places alike, so all samples are equally likely.
    sparse = again = np.flatnonzero(~taken.repeat(dense))
    while len(again):
        positions[again] = rng.random(len(again)) * choices[again]
        places = (positions + offsets)[sparse]
        order = np.argsort(places, kind="stable")
        again = sparse[order[1:][np.diff(places[order]) == 0]]
    return positions + taken.repeat(starts)


def _as_frame(population: Any, design: list[str]) -> pl.DataFrame:
    if type(population).__module__.partition(".")[0] in ("pandas", "pyarrow"):
        population = pl.DataFrame(population)
    if not isinstance(population, pl.DataFrame | pl.LazyFrame):
        raise ReplicateError(
            f"A population is a Polars, pandas or Arrow table, not a {type(population).__name__}. Read it into one."
        )
    frame = population.lazy().collect()
    require_columns(design, frame.columns)
    if frame.is_empty():
        raise ReplicateError("The population has no rows. Check how it was read or filtered.")
    if taken := [name for name in _ADDED if name in frame.columns]:
        raise ReplicateError(f"Each sample gets a column {taken[0]!r}, and the population has one. Rename that.")
    for name in design:
        column = frame.get_column(name)
        if missing := (column.fill_nan(None) if column.dtype.is_float() else column).null_count():
            raise ReplicateError(f"{name!r} is missing in {counted(missing, 'row')} of the population. Fill or drop.")
    return (frame.sort([named(name) for name in design], maintain_order=True) if design else frame).rechunk()


def _starts(frame: pl.DataFrame, names: list[str]) -> Integers:
    """Where the values change, in a sorted frame."""
    changes = np.arange(frame.height) == 0
    for name in names:
        changes[1:] |= np.diff(frame.get_column(name).rle_id().to_numpy()) != 0
    return np.flatnonzero(changes)


def _allocation(n: Sizes, labels: list[Any]) -> Integers:
    if isinstance(n, Mapping) and set(n) != set(labels):
        raise ReplicateError(f"n needs a number for each of the strata {listing(labels)}, and has {listing(list(n))}.")
    sizes = [n[label] if isinstance(n, Mapping) else n for label in labels]
    for size in sizes:
        require_whole_number("n", size, 1)
    return np.array(sizes, dtype=np.intp)


class Finite(Draw):
    def __init__(
        self, population: Any, strata: str | None, psu: str | None, n: Sizes, m: int | None, replace: bool, fpc: bool
    ) -> None:
        require_flag("replace", replace)
        require_flag("fpc", fpc)
        self._strata = [] if strata is None else [require_name("strata", strata)]
        design = list(dict.fromkeys(self._strata + ([] if psu is None else [psu])))
        self._frame = frame = _as_frame(population, design)
        self._m, self._replace, self._fpc = m, replace, fpc and not replace
        stratum_starts = _starts(frame, self._strata)
        self._first_row = np.arange(frame.height) if psu is None else _starts(frame, design)
        self._row_counts = np.diff(self._first_row, append=frame.height)
        self._first_psu = np.searchsorted(self._first_row, stratum_starts)
        self._psu_counts = np.diff(self._first_psu, append=len(self._first_row))
        labels = ["all"] if strata is None else frame.get_column(strata).gather(stratum_starts).to_list()
        self._n, self._unit = _allocation(n, labels), "row" if psu is None else "PSU"
        if not replace and len(short := np.flatnonzero(self._n > self._psu_counts)):
            place = "the population" if strata is None else f"stratum {labels[short[0]]!r}"
            raise ReplicateError(
                f"n asks for {counted(int(self._n[short[0]]), self._unit)} of the {self._psu_counts[short[0]]:,} in "
                f"{place}. Ask for fewer, give n by stratum as a dict, or pass replace=True."
            )

    def __repr__(self) -> str:
        text = f"{counted(int(self._n.sum()), self._unit)} of {len(self._first_row):,}"
        text += f" in {counted(len(self._n), 'stratum', 'strata')}, with{'' if self._replace else 'out'} replacement"
        return text + ("" if self._m is None else f", then up to {counted(self._m, 'row')} of each")

    def _rows(self, rng: np.random.Generator) -> pl.DataFrame:
        available = self._psu_counts.repeat(self._n)
        if self._replace:
            psus = self._first_psu.repeat(self._n) + (rng.random(len(available)) * available).astype(np.intp)
        else:
            psus = choose(rng, self._first_psu, self._psu_counts, self._n)
        starts, lengths = self._first_row[psus], self._row_counts[psus]
        taken = Runs(lengths if self._m is None else np.minimum(lengths, self._m))
        rows = taken.repeat(starts) + taken.position if self._m is None else choose(rng, starts, lengths, taken.lengths)
        added = {
            _WEIGHT: taken.repeat(available / self._n.repeat(self._n) * lengths / taken.lengths),
            _PSU: taken.index + 1,  # a PSU that is drawn twice counts as two
            _PSUS: taken.repeat(available),
        }
        if self._m is not None:
            added |= {_ROW: taken.position + 1, _ROWS: taken.repeat(lengths)}
        return self._frame[rows].hstack([pl.Series(name, values) for name, values in added.items()])

    def _declare(self, rows: pl.DataFrame) -> Survey:
        stages = 2 if self._fpc and self._m is not None else 1
        fpc = [_PSUS, _ROWS][:stages] if self._fpc else None
        return Survey(rows, weight=_WEIGHT, strata=self._strata or None, psu=[_PSU, _ROW][:stages], fpc=fpc)

    def _census(self) -> Survey:
        return Survey(self._frame)


@entry_point
def stratified(population: Any, *, strata: str | None, n: Sizes, replace: bool = False, fpc: bool = True) -> Draw:
    """Draw rows at random from each stratum of a population.

    Args:
        population: A Polars, pandas or Arrow table of the whole population. Its own values are the truth of a study.
        strata: The stratum's column, or None for one stratum.
        n: How many rows to draw from each stratum: one number, or a dict of them by stratum.
        replace: Whether to draw with replacement.
        fpc: Whether a sample drawn without replacement declares a finite population correction.

    Returns:
        A draw for `simulate`.

    >>> import polars as pl
    >>> import replicate as rp
    >>> rp.studies.stratified(pl.read_csv(rp.example("households")), strata="region", n=20)
    80 rows of 1,049 in 4 strata, without replacement
    """
    return Finite(population, strata, None, n, None, replace, fpc)


@entry_point
def clustered(
    population: Any, *, psu: str, n: Sizes, strata: str | None = None, replace: bool = False, fpc: bool = True
) -> Draw:
    """Draw PSUs at random from each stratum of a population, and keep all their rows.

    Args:
        population: A Polars, pandas or Arrow table of the whole population. Its own values are the truth of a study.
        psu: The PSU's column.
        n: How many PSUs to draw from each stratum: one number, or a dict of them by stratum.
        strata: The stratum's column. With none, there is one stratum.
        replace: Whether to draw with replacement.
        fpc: Whether a sample drawn without replacement declares a finite population correction.

    Returns:
        A draw for `simulate`.

    >>> import polars as pl
    >>> import replicate as rp
    >>> rp.studies.clustered(pl.read_csv(rp.example("households")), psu="stratum", n=8)
    8 PSUs of 20 in 1 stratum, without replacement
    """
    return Finite(population, strata, require_name("psu", psu), n, None, replace, fpc)


@entry_point
def two_stage(
    population: Any, *, psu: str, n: Sizes, m: int, strata: str | None = None, replace: bool = False, fpc: bool = True
) -> Draw:
    """Draw PSUs at random from each stratum of a population, and then rows from each of those.

    Args:
        population: A Polars, pandas or Arrow table of the whole population. Its own values are the truth of a study.
        psu: The PSU's column.
        n: How many PSUs to draw from each stratum: one number, or a dict of them by stratum.
        m: How many rows to draw from each PSU. One that has fewer gives them all.
        strata: The stratum's column. With none, there is one stratum.
        replace: Whether to draw the PSUs with replacement. Rows are always drawn without.
        fpc: Whether a sample drawn without replacement declares a finite population correction.

    Returns:
        A draw for `simulate`.

    >>> import polars as pl
    >>> import replicate as rp
    >>> rp.studies.two_stage(pl.read_csv(rp.example("households")), psu="stratum", n=8, m=10, replace=True)
    8 PSUs of 20 in 1 stratum, with replacement, then up to 10 rows of each
    """
    require_whole_number("m", m, 1)
    return Finite(population, strata, require_name("psu", psu), n, int(m), replace, fpc)
