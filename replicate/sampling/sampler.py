"""From the numbers of sampled units to a survey of their rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers
from replicate.errors import ReplicateError, counted, warn
from replicate.io.frames import get_column, read_complete, read_frame, refuse_where
from replicate.io.plan import unused_name
from replicate.options import PpsMethod
from replicate.studies.draws import Draw
from replicate.survey.survey import Survey


class Sampler(Draw):
    def __init__(
        self,
        draw: Callable[[np.random.Generator], Integers],
        inclusion: Floats,
        population: Any,
        unit: str | None,
        pps: PpsMethod | Callable[[Integers], Floats] | None,
    ) -> None:
        """`pps` names the form of the variance, or gives some units' joint probabilities."""
        self._draw, self._inclusion, self._pps = draw, inclusion, pps
        self._population = read_frame(population, "population")
        self._units = _unit_of_each_row(self._population, unit, inclusion)
        added = ("weight", "psu", *(("probability",) if pps else ("certain", "fpc")))
        self._names = [unused_name(name, self._population.columns) for name in added]
        if unreachable := int((inclusion[self._units] == 0).sum()):
            warn(
                f"Units of size 0 are never drawn, so estimates leave out {counted(unreachable, 'row')} of the "
                "population. Give those units a positive size if they belong to it."
            )

    def _rows(self, rng: np.random.Generator) -> pl.DataFrame:
        drawn = np.zeros(len(self._inclusion), dtype=bool)
        drawn[self._draw(rng)] = True
        rows = np.flatnonzero(drawn[self._units])
        units = self._units[rows]
        inclusion = self._inclusion[units]
        certain = inclusion == 1
        # With no pps, the certain units are a stratum taken whole, and the others get no correction.
        design = (inclusion,) if self._pps else (certain, certain * 1.0)
        added = map(pl.Series, self._names, (1 / inclusion, units, *design))
        return self._population[rows].hstack(list(added))

    def _declare(self, rows: pl.DataFrame) -> Survey:
        if self._pps is None:
            weight, psu, strata, fpc = self._names
            return Survey(rows, weight=weight, psu=psu, strata=strata, fpc=fpc)
        weight, psu, probability = self._names
        pps = self._pps(np.unique(rows.get_column(psu))) if callable(self._pps) else self._pps
        return Survey(rows, weight=weight, psu=psu, probability=probability, pps=pps)

    def __repr__(self) -> str:
        count = round(float(self._inclusion.sum()))
        form = "joint probabilities" if callable(self._pps) else f"pps={self._pps!r}"
        declared = f"with {form}" if self._pps else "as drawn with replacement"
        return f"{counted(count, 'unit')} of {len(self._inclusion):,} with unequal probabilities, declared {declared}"

    def _census(self) -> Survey:
        return Survey(self._population)


def _unit_of_each_row(population: pl.DataFrame, unit: str | None, inclusion: Floats) -> Integers:
    count = len(inclusion)
    if unit is None:
        if population.height != count:
            raise ReplicateError(
                f"The population has {counted(population.height, 'row')}, but there are {counted(count, 'size')}. "
                "Give one row for each unit, in the order of the sizes, or name the column of unit numbers in unit=."
            )
        return np.arange(count)
    numbers = read_complete(population, "unit", unit)
    refuse_where(
        (numbers % 1 != 0) | (numbers >= count),
        get_column(population, "unit", unit),
        "is not a unit's number",
        f"Number the units from 0 to {count - 1}, in the order of the sizes.",
    )
    units = numbers.astype(np.intp)
    empty = np.setdiff1d(np.flatnonzero(inclusion), units)
    if len(empty):
        raise ReplicateError(
            f"The population has no rows for {counted(len(empty), 'unit')} that can be drawn (first: unit {empty[0]}). "
            "Add their rows, or give them the size 0."
        )
    return units
