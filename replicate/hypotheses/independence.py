"""Independence in a two-way table."""

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Floats
from replicate.entry import entry_point
from replicate.hypotheses.base import Claim, Departure, Hypothesis, against_first, chi_square
from replicate.hypotheses.chi_square import ChiSquare, Claims, options
from replicate.options import ChiSquareKind
from replicate.statistics.association import two_columns
from replicate.statistics.grid import Grid
from replicate.statistics.levels import Variables
from replicate.totals.requests import Task, at_once


@dataclass(frozen=True, repr=False)
class Independence(ChiSquare):
    def __repr__(self) -> str:
        return f"independence({', '.join(self._columns)})"

    @property
    def _statement(self) -> str:
        return f"{' and '.join(self._columns)} are independent"

    def _claims(self, grid: Grid, variables: Variables) -> Task[Claims]:
        return at_once(lambda table: self._claim(table.reshape(grid.shape)))

    def _claim(self, table: Floats) -> Claim | str:
        taken = np.ix_(np.flatnonzero(table.sum(axis=1) > 0), np.flatnonzero(table.sum(axis=0) > 0))
        cells, table = np.arange(table.size).reshape(table.shape)[taken].ravel(), table[taken]
        rows, columns = table.shape
        if min(rows, columns) < 2:
            return f"no test: {self._columns[0 if rows < 2 else 1]} takes fewer than two levels"

        def statistic(tables: Floats) -> Floats:
            cube = tables.reshape(rows, columns, -1)
            fitted = cube.sum(axis=1, keepdims=True) * cube.sum(axis=0, keepdims=True) / tables.sum(axis=0)
            return chi_square(self._statistic, tables, fitted.reshape(tables.shape))

        whole = table.sum()
        row_shares, column_shares = table.sum(axis=1) / whole, table.sum(axis=0) / whole
        residuals = (table - whole * np.outer(row_shares, column_shares))[1:, 1:].ravel()
        slopes = np.kron(np.eye(rows) - row_shares[:, None], np.eye(columns) - column_shares[:, None])
        jacobian = slopes.reshape(rows, columns, -1)[1:, 1:].reshape(len(residuals), -1)
        fitted = np.outer(row_shares, column_shares).ravel()
        root = np.sqrt(fitted)
        departure = Departure((table.ravel() / whole - fitted) / root, slopes / root[:, None], fitted)
        contrasts = np.kron(against_first(rows), against_first(columns)).astype(np.float64, copy=False)
        return Claim(cells, statistic, contrasts, residuals, jacobian, departure)


@entry_point
def independence(
    a: str, b: str, statistic: ChiSquareKind = "pearson", *, shrink: float = 0.05, mirror: bool = True
) -> Hypothesis:
    """The hypothesis that two categorical columns are independent.

    The defaults of `shrink` and `mirror` keep the size of Fay's test under every kind of replicate. `shrink=1,
    mirror=False` gives the plain form of Fay (1985).

    Args:
        a: The column whose levels are the table's rows.
        b: The column whose levels are its columns.
        statistic: "pearson" or "likelihood_ratio".
        shrink: In Fay's test, each replicate's deviation from the table is multiplied by this, from 0.001 to 1.
        mirror: Whether Fay's test uses each deviation with both signs.

    Returns:
        A hypothesis for `Survey.test` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.test(rp.independence("tenure", "insured")).to_polars()["method"].unique(maintain_order=True).to_list()
    ['unadjusted', 'rao_scott_1', 'rao_scott_2', 'rao_scott_f', 'wald_f', 'adjusted_wald_f', 'fay']
    """
    return Independence(two_columns("independence", a, b), *options(statistic, shrink, mirror))
