"""Ratio-correlation: an area's share of the population changes as its shares of some indicators do (Swanson 1989)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number, listing, require_whole_number
from replicate.io.frames import get_column, read_complete, read_frame, refuse_where, require_level
from replicate.population.sheet import Sheet
from replicate.variances.intervals import wald

Dates = tuple[str, str]  # the columns for an earlier and a later date


@dataclass(frozen=True, kw_only=True)
class RatioCorrelation:
    """A model from `ratio_correlation`, or one whose figures you supply.

    Swanson's rank-order procedure is not spelled out in his 1989 paper, and is not implemented. To use the
    coefficients that it gives, supply them here, with `se` from `swanson_se` and `df` 2 below the number of areas.

    Args:
        intercept: Of the regression of the change in population share.
        coefficients: By the name of the indicator.
        se: The standard error of estimate: the standard deviation of the regression's errors.
        df: Its degrees of freedom.
        r_squared: For the record; no estimate uses it.

    >>> from replicate.population import RatioCorrelation
    >>> RatioCorrelation(intercept=0.05, coefficients={"voters": 0.95}, se=0.06, df=37).coefficients
    {'voters': 0.95}
    """

    intercept: float
    coefficients: Mapping[str, float]
    se: float
    df: int
    r_squared: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping) or not self.coefficients:
            raise ReplicateError("coefficients takes a number for each indicator, such as {'voters': 0.95}.")
        # The model keeps a copy, so that it cannot change with the caller's dict. This is its only assignment.
        object.__setattr__(self, "coefficients", dict(self.coefficients))
        for name, value in [("intercept", self.intercept), ("se", self.se), *self.coefficients.items()]:
            if not (is_number(value) and math.isfinite(value)):
                raise ReplicateError(f"{name!r} must be a finite number, not {value!r}.")
        if self.se < 0:
            raise ReplicateError(f"se must be 0 or more, not {self.se!r}.")
        require_whole_number("df", self.df, 1)

    @entry_point
    def estimate(
        self, data: Any, *, base: str, indicators: Mapping[str, Dates], total: float, level: float = 0.95
    ) -> pl.DataFrame:
        """Estimate each area's population from the change in its indicators since the last census.

        Args:
            data: A frame or file with one row for each of the areas that make up `total`.
            base: The column of counts at the last census.
            indicators: For each indicator, its columns at that census and at the date of the estimate.
            total: The population of all the areas, to which the estimates are scaled.
            level: The confidence level of the intervals.

        Returns:
            The data with `estimate`, `se`, `ci_low` and `ci_high`.

        >>> import polars as pl
        >>> from replicate.population import RatioCorrelation
        >>> model = RatioCorrelation(intercept=0, coefficients={"voters": 1}, se=0.06, df=37)
        >>> areas = pl.DataFrame({"census": [100, 300], "then": [50, 150], "now": [100, 100]})
        >>> model.estimate(areas, base="census", indicators={"voters": ("then", "now")}, total=500)["estimate"][0]
        250.0
        """
        require_level(level)
        if not (is_number(total) and 0 < total < math.inf):
            raise ReplicateError(f"total must be a positive number, the population of all the areas, not {total!r}.")
        sheet = Sheet(data)
        changes = _changes(sheet.frame, indicators)
        if set(changes) != set(self.coefficients):
            raise ReplicateError(
                f"indicators has {listing(list(changes))}, and the model has {listing(list(self.coefficients))}. "
                "Give the columns of each of the model's indicators."
            )
        ratios = self.intercept + np.sum([self.coefficients[name] * changes[name] for name in changes], axis=0)
        if (ratios <= 0).any():
            raise ReplicateError(
                f"The model predicts a population of 0 or less in {(ratios <= 0).sum():,} of {len(ratios):,} rows "
                f"(first: row {(ratios <= 0).argmax() + 1:,}). Check the indicators there, and the coefficients."
            )
        unchanged = total * _shares(sheet.frame, "base", base, divides=True)
        estimate, se = total * unchanged * ratios / (unchanged @ ratios), unchanged * self.se
        low, high = wald(estimate, se, np.array([float(self.df)]), level)
        sheet.note(low < 0, "the interval reaches below 0")
        return sheet.with_results(estimate=estimate, se=se, ci_low=low, ci_high=high)


@entry_point
def ratio_correlation(data: Any, *, population: Dates, indicators: Mapping[str, Dates]) -> RatioCorrelation:
    """Regress the change in the areas' shares of the population, between two censuses, on those of the indicators.

    Args:
        data: A frame or file with one row for each area.
        population: The columns of counts at the earlier and the later census.
        indicators: For each indicator, its columns at those two dates.

    Returns:
        The fitted model, whose `estimate` applies it to a later date.

    >>> import polars as pl
    >>> from replicate.population import ratio_correlation
    >>> areas = pl.DataFrame({"p0": [10, 20, 30], "p1": [14, 21, 29], "v0": [5, 9, 16], "v1": [8, 10, 15]})
    >>> ratio_correlation(areas, population=("p0", "p1"), indicators={"voters": ("v0", "v1")}).df
    1
    """
    frame = read_frame(data, "data")
    outcome, changes = _change(frame, "population", population), _changes(frame, indicators)
    df = frame.height - len(changes) - 1
    if df < 1:
        raise ReplicateError(
            f"A model of {counted(len(changes), 'indicator')} needs at least {len(changes) + 2} areas, "
            f"and there are {frame.height}. Use fewer indicators."
        )
    terms = np.column_stack([np.ones(frame.height), *changes.values()])
    for place, name in enumerate(changes, 2):
        if np.linalg.matrix_rank(terms[:, :place], tol=1e-10 * np.linalg.norm(terms[:, :place], 2)) < place:
            raise ReplicateError(
                f"The change in {name!r} is the same in every area, or follows from the indicators before it. Drop it."
            )
    if np.ptp(outcome) < 1e-12:
        raise ReplicateError("No area's share of the population changed. Name the columns of two different censuses.")
    solution = np.linalg.lstsq(terms, outcome, rcond=None)[0]
    squares = float(((outcome - terms @ solution) ** 2).sum())
    return RatioCorrelation(
        intercept=float(solution[0]),
        coefficients=dict(zip(changes, solution[1:].tolist(), strict=True)),
        se=math.sqrt(squares / df),
        df=df,
        r_squared=1 - squares / float(frame.height * outcome.var()),
    )


def _shares(frame: pl.DataFrame, argument: str, name: str, *, divides: bool) -> Floats:
    # One missing number would change every area's share, so it is refused and not noted.
    values = read_complete(frame, argument, name)
    if divides or not values.any():
        way_out = "A change in share needs a share to start from: merge such an area with another."
        refuse_where(
            values == 0, get_column(frame, argument, name), "is 0", way_out if divides else "Check the column."
        )
    return values / float(values.sum())


def _change(frame: pl.DataFrame, argument: str, dates: Dates) -> Floats:
    if not isinstance(dates, tuple | list) or len(dates) != 2:
        raise ReplicateError(f"{argument} takes two columns, the earlier and the later, not {dates!r}.")
    return _shares(frame, argument, dates[1], divides=False) / _shares(frame, argument, dates[0], divides=True)


def _changes(frame: pl.DataFrame, indicators: Mapping[str, Dates]) -> dict[str, Floats]:
    if not isinstance(indicators, Mapping) or not indicators:
        raise ReplicateError("indicators takes two columns for each one, such as {'voters': ('v1960', 'v1970')}.")
    return {name: _change(frame, f"The indicator {name!r}", dates) for name, dates in indicators.items()}
