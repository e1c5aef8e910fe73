"""Freeman and Koch's Q, their (25) and (26): how far a table's shares are from equal, measured by their covariance."""

from typing import NamedTuple

import numpy as np

from replicate.arrays import Floats


class Variation(NamedTuple):
    q: float | None = None
    df: int | None = None
    note: str | None = None


def _free_cells(covariance: Floats) -> list[int]:
    """The first cells that are not fixed by the cells before them, the controls and the shares' sum of 1."""
    left, free = covariance.copy(), []
    for cell in range(len(covariance)):
        if left[cell, cell] > 1e-8 * covariance[cell, cell]:
            free.append(cell)
            left[cell:, cell:] -= np.outer(left[cell:, cell], left[cell, cell:] / left[cell, cell])
    return free


def variation(shares: Floats, covariance: Floats, design_df: float) -> Variation:
    """The residual sum of squares when one constant is fitted to the free cells by weighted least squares."""
    if not np.isfinite(covariance).all():
        return Variation(note="no Q: the covariance is undefined")
    free = _free_cells(covariance)
    # Too few degrees of freedom make cells look fixed that are not.
    if len(free) > design_df or design_df == len(free) < np.count_nonzero(shares) - 1:
        return Variation(note=f"no Q: the table has too many cells for {design_df:g} degrees of freedom")
    if len(free) < 2:
        return Variation(note="no Q: fewer than two cells are free to vary")
    root = np.linalg.cholesky(covariance[np.ix_(free, free)])
    values, ones = np.linalg.solve(root, np.column_stack([shares[free], np.ones(len(free))])).T
    residuals = values - ones * (ones @ values) / (ones @ ones)
    return Variation(float(residuals @ residuals), len(free) - 1)
