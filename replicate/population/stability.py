"""Whether a ratio-correlation model still holds, and the standard error of one that replaces it (Swanson 1989)."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, is_number, require_whole_number
from replicate.io.frames import read_complete, read_frame

_FEW_AREAS = 20


@entry_point
def stability_test(data: Any, *, unmodified: str, modified: str) -> pl.DataFrame:
    """Wilcoxon's signed-rank test of two columns of estimates: by the census model, and by modified coefficients.

    Areas with equal estimates are left out.

    Args:
        data: A frame or file with one row for each area.
        unmodified: The column of estimates by the census model.
        modified: The column of estimates by the modified coefficients.

    Returns:
        A Polars frame of one row. `statistic` is the smaller sum of ranks, and `z` its normal deviate, corrected for
        ties but not for continuity.

    >>> import polars as pl
    >>> from replicate.population import stability_test
    >>> areas = pl.DataFrame({"old": [100, 200, 300, 400], "new": [101, 202, 303, 394]})
    >>> stability_test(areas, unmodified="old", modified="new").select("statistic", "n").row(0)
    (4.0, 4)
    """
    from scipy import stats

    frame = read_frame(data, "data")
    first, second = read_complete(frame, "unmodified", unmodified), read_complete(frame, "modified", modified)
    # Ranks take no account of size, so differences that are only rounding would count in full.
    differences = (second - first)[np.abs(second - first) > 1e-12 * first]
    areas, notes, results = len(differences), [], [None, None, None]
    if areas < frame.height:
        notes.append(f"{counted(frame.height - areas, 'area')} with equal estimates left out")
    if areas:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sample size too small")  # of an older scipy; a note below says so
            test: Any = stats.wilcoxon(differences, correction=False, method="approx", keepdims=True)
        results = [value.item() for value in (test.statistic, test.zstatistic, test.pvalue)]
    if 0 < areas < _FEW_AREAS:
        notes.append(f"the normal approximation is rough below {_FEW_AREAS} areas")
    return pl.DataFrame(
        [(*results, areas, "; ".join(notes) or None)],
        schema={"statistic": pl.Float64, "z": pl.Float64, "p_value": pl.Float64, "n": pl.Int64, "note": pl.String},
        orient="row",
    )


@entry_point
def swanson_r_squared(standardized: Sequence[float], correlations: Sequence[float]) -> float:
    """Swanson's R-squared of a model whose coefficients have been modified.

    Args:
        standardized: Each indicator's standardized coefficient.
        correlations: Each indicator's correlation with the change in population.

    Returns:
        The sum of their products.

    >>> from replicate.population import swanson_r_squared
    >>> round(swanson_r_squared([0.07533, 0.47085, 0.49481], [0.75290, 0.92146, 0.88082]), 3)
    0.926
    """
    try:
        pairs = list(zip(standardized, correlations, strict=True))
    except (TypeError, ValueError, OverflowError):
        pairs = []
    if not pairs or not all(is_number(first) and is_number(second) and abs(second) <= 1 for first, second in pairs):
        raise ReplicateError(
            "standardized and correlations each take one number an indicator, the second from -1 to 1."
        )
    r_squared = float(sum(first * second for first, second in pairs))
    if not 0 <= r_squared <= 1:
        raise ReplicateError(
            f"These give an R-squared of {r_squared:.4g}, which is not from 0 to 1. "
            "Check that the coefficients are the standardized ones, in the order of the correlations."
        )
    return r_squared


@entry_point
def swanson_se(r_squared: float, *, sd: float, n: int) -> float:
    """Swanson's standard error of estimate, for a model whose coefficients have been modified.

    Args:
        r_squared: The model's R-squared, as from `swanson_r_squared`.
        sd: The standard deviation, with the divisor n, of the change in population share.
        n: The number of areas.

    Returns:
        sqrt(n sd^2 (1 - R-squared) / (n - 2)).

    >>> from replicate.population import swanson_se
    >>> round(swanson_se(0.926, sd=0.2145, n=39), 4)
    0.0599
    """
    require_whole_number("n", n, 3)
    if not (is_number(r_squared) and 0 <= r_squared <= 1):
        raise ReplicateError(f"r_squared must be from 0 to 1, not {r_squared!r}.")
    if not (is_number(sd) and 0 < sd < math.inf):
        raise ReplicateError(f"sd must be a positive number, not {sd!r}.")
    return sd * math.sqrt(n * (1 - r_squared) / (n - 2))
