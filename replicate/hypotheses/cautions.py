"""Notes for the kinds of sample in which the corrected tests reject too often. See docs/methods/chi-square.md."""

import numpy as np

from replicate.arrays import Floats
from replicate.statistics.scope import Scope
from replicate.totals.requests import Task, Totals, ask, both
from replicate.totals.terms import ONE
from replicate.variances.replication import Replication

_ENOUGH_ROWS = 25
_ENOUGH_DF = 7
_EVEN = 0.9
_THIN = "a cell is thin, so the p-value may be too small"
_UNEVEN = "the PSUs are few and unequal in weight, so the p-value may be too small"
_ASSUMED_DF = (
    "the df are the bootstrap replicates less 1; if the PSUs are fewer, the p-value may be too small: declare the df"
)


def thin_cell(fitted: Floats, slopes: Floats, size: float, mean_effect: float) -> str | None:
    """A rare cell has a skewed total, which matters as far as the test rests on that cell.

    The rows that count are the whole effective sample where all cells share alike in the test, and one cell's where it
    alone decides. A cell that happens to be small also shows a small design effect, so one below 1 is not believed.
    """
    leverages = (slopes**2).sum(axis=0) * fitted
    rows = size / max(mean_effect, 1) * leverages.sum() ** 2 / (leverages**2 / fitted).sum()
    return _THIN if rows < _ENOUGH_ROWS else None


def overstated_df(scope: Scope) -> Task[list[str | None]]:
    """For each group. A few heavy PSUs may make most of the variance, or a bootstrap may outnumber its PSUs."""
    cells, method = scope.degrees.cells, scope.method
    is_bootstrap = isinstance(method, Replication) and method.replicates.method == "bootstrap"
    if is_bootstrap and cells is None and scope.degrees.declared is None:
        return [_ASSUMED_DF] * len(method.groups)
    if method.is_replication or cells is None or not cells.units.design.psu:
        return [None] * len(method.groups)
    totals, extent = yield from both(ask(Totals(scope.domain, (ONE,))), scope.extent())
    assert totals.cells is not None
    groups, weights = cells.by_psu(totals.cells)
    # Kish's effective number of PSUs, as a share of them. A variance sums squares, and so loses that share twice.
    evenness = groups.sum(weights)[0] ** 2 / groups.sum(weights**2)[0] / extent.psus
    is_uneven = np.logical_and(evenness < _EVEN, extent.df * evenness**2 < _ENOUGH_DF)
    return [_UNEVEN if each else None for each in is_uneven]
