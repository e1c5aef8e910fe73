"""The balance of births, deaths and migration, solved for the population or for one flow (Verma and Raby 1989)."""

from typing import Any, get_args

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, require_choice
from replicate.io.frames import get_column, refuse_where
from replicate.options import Flow
from replicate.population.sheet import Sheet

_SIGNS = {"births": 1, "deaths": -1, "immigrants": 1, "emigrants": -1, "net_migration": 1}


@entry_point
def component_method(
    data: Any,
    *,
    base: str,
    births: str,
    deaths: str,
    immigrants: str | None = None,
    emigrants: str | None = None,
    net_migration: str | None = None,
) -> pl.DataFrame:
    """Carry each area's count forward by its births, deaths and migration. A flow that is not named does not enter.

    Args:
        data: A frame or file with one row for each area.
        base: The column of counts at the last census.
        births: The column of births since the base count.
        deaths: The column of deaths.
        immigrants: The column of arrivals from abroad.
        emigrants: The column of departures abroad.
        net_migration: The column of net migration from other areas.

    Returns:
        The data with `estimate`: the base count, plus births, immigrants and net migration, less deaths and emigrants.

    >>> import polars as pl
    >>> from replicate.population import component_method
    >>> areas = pl.DataFrame({"census": [5000], "born": [400], "died": [250], "moved": [-30]})
    >>> component_method(areas, base="census", births="born", deaths="died", net_migration="moved")["estimate"].item()
    5120.0
    """
    sheet = Sheet(data)
    estimate = sheet.numbers("base", base) + _growth(sheet, births, deaths, immigrants, emigrants, net_migration)
    sheet.note(estimate < 0, "more people left or died than there were")
    return sheet.with_results(estimate=np.where(estimate < 0, np.nan, estimate))


@entry_point
def residual_method(
    data: Any,
    solve_for: Flow,
    *,
    base: str,
    end: str,
    births: str,
    deaths: str,
    immigrants: str | None = None,
    emigrants: str | None = None,
    net_migration: str | None = None,
    undercoverage: tuple[float | str, float | str] = (0, 0),
) -> pl.DataFrame:
    """Find the flow that would take each area from one census count to the next.

    Args:
        data: A frame or file with one row for each area.
        solve_for: The unknown flow: "emigrants" or "net_migration".
        base: The column of counts at the first census.
        end: The column of counts at the second.
        births: The column of births since the base count.
        deaths: The column of deaths.
        immigrants: The column of arrivals from abroad.
        emigrants: The column of departures abroad.
        net_migration: The column of net migration from other areas.
        undercoverage: The share of the population that each census missed, net of double counts, as a number or a
            column. Each count is divided by 1 less its share.

    Returns:
        The data with that flow as `residual`.

    >>> import polars as pl
    >>> from replicate.population import residual_method
    >>> areas = pl.DataFrame({"first": [5000], "second": [5120], "born": [400], "died": [250]})
    >>> residual_method(areas, "net_migration", base="first", end="second", births="born", deaths="died").row(0)
    (5000, 5120, 400, 250, -30.0, None)
    """
    flows = {"emigrants": emigrants, "net_migration": net_migration}
    require_choice("solve_for", solve_for, get_args(Flow))
    if flows[solve_for] is not None:
        raise ReplicateError(f"{solve_for} is the flow to solve for, so leave out {solve_for}=.")
    if not isinstance(undercoverage, tuple | list) or len(undercoverage) != 2:
        raise ReplicateError(
            f"undercoverage takes a share for each census, such as (0.02, 0.03), not {undercoverage!r}."
        )
    sheet = Sheet(data)
    first = sheet.numbers("base", base) / _coverage(sheet, undercoverage[0])
    second = sheet.numbers("end", end) / _coverage(sheet, undercoverage[1])
    unexplained = second - first - _growth(sheet, births, deaths, immigrants, emigrants, net_migration)
    if solve_for == "emigrants":
        sheet.note(unexplained > 0, "below 0: the counts grew by more than the other flows explain")
    return sheet.with_results(residual=_SIGNS[solve_for] * unexplained + 0.0)  # the sum turns -0 into 0


def _growth(sheet: Sheet, *names: str | None) -> Floats:
    growth = np.zeros(sheet.frame.height)
    for (flow, sign), name in zip(_SIGNS.items(), names, strict=True):
        if name is not None or flow in ("births", "deaths"):
            growth += sign * sheet.numbers(flow, name, signed=flow == "net_migration")
    return growth


def _coverage(sheet: Sheet, missed: float | str) -> Floats | float:
    way_out = "undercoverage takes shares between -1 and 1, such as 0.02 for 2%."
    if isinstance(missed, str):
        shares = sheet.numbers("undercoverage", missed, signed=True)
        refuse_where(np.abs(shares) >= 1, get_column(sheet.frame, "undercoverage", missed), "is no share", way_out)
        return 1 - shares
    if not (is_number(missed) and abs(missed) < 1):
        raise ReplicateError(f"{missed!r} is no share. {way_out}")
    return 1 - missed
