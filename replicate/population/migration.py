"""Migrants of all ages from records that cover only children (Verma and Raby 1989, equations 2 to 7)."""

import math
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import sum_by
from replicate.columns.keys import Keys
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number
from replicate.io.frames import column_name, read_frame, read_keys, read_numbers, stacked_keys, with_nulls
from replicate.population.sheet import Sheet


@entry_point
def adult_child_ratio(
    data: Any, *, adult_migrants: str, child_migrants: str, adults: str, children: str
) -> pl.DataFrame:
    """Compare the adults' rate of leaving with the children's, from a source that covers both, such as tax files.

    Args:
        data: A frame or file with one row for each flow.
        adult_migrants: The column of adults who left.
        child_migrants: The column of children who left.
        adults: The column of adults in the place that is left.
        children: The column of children in that place.

    Returns:
        The data with `ratio`: the adults' rate over the children's.

    >>> import polars as pl
    >>> from replicate.population import adult_child_ratio
    >>> tax = pl.DataFrame({"a_left": [90], "c_left": [20], "a": [3000], "c": [1000]})
    >>> adult_child_ratio(tax, adult_migrants="a_left", child_migrants="c_left", adults="a", children="c").row(0)
    (90, 20, 3000, 1000, 1.5, None)
    """
    sheet = Sheet(data)
    adult_rate = sheet.numbers("adult_migrants", adult_migrants) / sheet.divisor("adults", adults)
    child_rate = sheet.divisor("child_migrants", child_migrants) / sheet.divisor("children", children)
    return sheet.with_results(ratio=adult_rate / child_rate)


@entry_point
def migration_from_children(
    data: Any, *, child_migrants: str, adults: str, children: str, ratio: str | float
) -> pl.DataFrame:
    """Estimate all migrants from the children among them.

    Args:
        data: A frame or file with one row for each flow.
        child_migrants: The column of children who left.
        adults: The column of adults in the place that is left.
        children: The column of children in that place.
        ratio: The adults' rate of leaving over the children's: a column, as for each pair of provinces, or one number,
            as for a country's emigrants.

    Returns:
        The data with `migrants`: the children who left, and the adults at `ratio` times their rate.

    >>> import polars as pl
    >>> from replicate.population import migration_from_children
    >>> moves = pl.DataFrame({"c_left": [25], "a": [3200], "c": [1000]})
    >>> migration_from_children(moves, child_migrants="c_left", adults="a", children="c", ratio=1.5).row(0)
    (25, 3200, 1000, 145.0, None)
    """
    if not isinstance(ratio, str) and not (is_number(ratio) and 0 <= ratio < math.inf):
        raise ReplicateError(f"ratio takes the name of a column, or a number of 0 or more, not {ratio!r}.")
    sheet = Sheet(data)
    moved = sheet.numbers("child_migrants", child_migrants)
    adult_rate = moved / sheet.divisor("children", children)
    adult_rate *= sheet.numbers("ratio", ratio) if isinstance(ratio, str) else ratio
    return sheet.with_results(migrants=moved + adult_rate * sheet.numbers("adults", adults))


@entry_point
def net_migration(flows: Any, *, origin: str, destination: str, migrants: str = "migrants") -> pl.DataFrame:
    """Sum the flows between areas into each area's net migration.

    Args:
        flows: A frame or file with one row for each flow.
        origin: The column of the areas that are left.
        destination: The column of the areas that are entered.
        migrants: The column of the numbers who moved.

    Returns:
        A Polars frame with a row for each `area`, and its `arrivals`, `departures` and `net_migration`.

    >>> import polars as pl
    >>> from replicate.population import net_migration
    >>> flows = pl.DataFrame({"from": ["east", "west"], "to": ["west", "east"], "migrants": [145, 100]})
    >>> net_migration(flows, origin="from", destination="to").row(0)
    ('east', 100.0, 145.0, -45.0, None)
    """
    frame = read_frame(flows, "flows")
    names = (column_name(frame.columns, "origin", origin), column_name(frame.columns, "destination", destination))
    origins, destinations = read_keys(frame, names)
    ends = stacked_keys(origins, destinations, f"Columns {names[0]!r} and {names[1]!r}")
    areas = Keys.find([[ends]])
    left, reached = areas.encode([ends]).reshape(2, -1)
    people = read_numbers(frame, "migrants", migrants)
    # A move within an area is neither an arrival nor a departure.
    arrivals, departures = (
        sum_by(codes, np.where(left == reached, 0, people), len(areas)) for codes in (reached, left)
    )
    net = arrivals - departures
    return pl.DataFrame(
        [
            areas.table.to_series().alias("area"),
            *map(with_nulls, ("arrivals", "departures", "net_migration"), (arrivals, departures, net)),
            pl.Series("note", ["a flow is missing" if gap else None for gap in np.isnan(net)], dtype=pl.String),
        ]
    )
