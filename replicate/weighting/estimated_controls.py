"""Controls that another survey has estimated, and how their errors are shared out among the replicates."""

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats
from replicate.errors import ReplicateError, counted
from replicate.results.estimates import Estimates

_KINDS = (
    "Estimated controls are counts by some columns, such as rp.count() by sex, or else proportions and "
    "totals of the whole population, such as rp.proportion(['sex', 'age']) with rp.total('income')."
)


@dataclass(frozen=True)
class EstimatedControls:
    margins: dict[tuple[str, ...], dict[tuple[object, ...], float]]
    totals: dict[str, float]
    are_shares: bool
    errors: Floats  # a root of the covariance, with a row for each level of the margins and then for each total


def _root(covariance: Floats) -> Floats:
    """Give a column for each direction that varies. Correlations are decomposed, so that units do not matter."""
    scale = np.sqrt(np.diag(covariance))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    kept = values > 1e-10
    root: Floats = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root


def read_estimates(estimates: Estimates) -> EstimatedControls:
    rows, covariance = estimates.to_polars(), estimates.covariance()
    by = tuple(rows.columns[: estimates._unflagged.keys])
    if rows["estimate"].has_nulls() or not np.isfinite(covariance).all():
        raise ReplicateError("Some of the estimated controls have no estimate or no standard error. Merge levels.")
    margins: dict[tuple[str, ...], dict[tuple[object, ...], float]] = {}
    totals: dict[str, float] = {}
    places: dict[tuple[str, ...] | None, list[int]] = {}
    for place, row in enumerate(rows.iter_rows(named=True)):
        statistic, columns = row.get("statistic"), None
        if statistic == "count" and by:
            columns = by
            margins.setdefault(columns, {})[tuple(row[name] for name in by)] = row["estimate"]
        elif statistic == "proportion" and not by:
            columns = (row["variable"],)
            margins.setdefault(columns, {})[(row["term"],)] = row["estimate"]
        elif statistic == "total" and not by and row["term"] is None:
            totals[row["variable"]] = row["estimate"]
        else:
            raise ReplicateError(f"{_KINDS} These have {statistic!r} {'with' if by else 'without'} by.")
        places.setdefault(columns, []).append(place)
    has_overall = estimates._joint is not None and len(estimates._joint.blocks) > 1
    if has_overall or len(totals) + sum(map(len, margins.values())) < len(rows):
        raise ReplicateError("The estimated controls count some rows twice. Ask for each once, without overall=.")
    order = [place for columns in [*margins, None] for place in places.get(columns, [])]
    return EstimatedControls(margins, totals, not by, _root(covariance[np.ix_(order, order)]))


def error_draws(label: str, coefficients: Floats, count: int) -> Floats:
    """Give each set of weights a value of each independent error, so that their replicate covariance is the identity.

    Fuller (1998) gives each error to one replicate. Here it is spread over them all, which keeps every replicate's
    controls near the estimates. The values sum to 0, so they serve for either centre.
    """
    draws, used = np.zeros((1 + len(coefficients), count)), np.flatnonzero(coefficients > 0)
    if not count or not len(coefficients):
        return draws
    if len(used) <= count:
        raise ReplicateError(
            f"{label} needs at least {counted(count + 1, 'replicate')} to carry the errors of its controls, and the "
            f"survey has {len(used):,}. Use more, as with rp.bootstrap(500), or fewer controls."
        )
    scale = 1 / np.sqrt(coefficients[used])
    # The directions are random so that they follow no pattern in the replicates, such as the order of the PSUs.
    directions = np.random.default_rng(1998).random((len(used), count)) - 0.5
    basis, triangle = np.linalg.qr(np.column_stack([scale, directions]))
    draws[1 + used] = scale[:, None] * (basis * np.sign(np.diag(triangle)))[:, 1:]
    return draws
