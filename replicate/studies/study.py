"""The result of a Monte Carlo study."""

import math
from dataclasses import replace
from functools import partial

import polars as pl

from replicate.display import plots
from replicate.display.text import Caption, TextLayout
from replicate.entry import entry_point
from replicate.errors import ReplicateError
from replicate.results.base import ROWS_SHOWN, Result
from replicate.studies.records import MEASURES
from replicate.studies.tally import Tally

_NOT_SHOWN = ("nominal", "truth", "true_se", "bias", "runs")


def _with_error(name: str, value: float | None, error: float | None) -> str | None:
    if value is None or error is None:
        return None
    if name != "length":
        return f"{value:.3f} ({error:.3f})"
    decimals = max(0, 1 - math.floor(math.log10(max(error, value / 1e4) or 1)))
    return f"{value:,.{decimals}f} ({error:,.{decimals}f})" if decimals <= 9 else f"{value:.4g} ({error:.2g})"


class Study(Result):
    """What `simulate` found: one row for each term and method. docs/reference/studies.md lists the columns.

    It prints the main measures, each with its Monte Carlo standard error in brackets; `to_polars` has them all.

    >>> import replicate as rp
    >>> draw = rp.studies.dirichlet_mixture([0.2, 0.3, 0.5], clusters=30)
    >>> study = rp.simulate(draw, rp.proportion("category"), methods=[], runs=20)
    >>> study.to_polars()["truth"].round(9).to_list()
    [0.2, 0.3, 0.5]
    """

    def __init__(self, frame: pl.DataFrame, caption: Caption, tally: Tally) -> None:
        groups = plots.labels_before(frame, "statistic", "term", "method", "generator")
        super().__init__(frame, replace(caption, keys=len(groups)))
        self._tally = tally

    def _layout(self) -> TextLayout:
        columns, frame = [], self._frame
        for column in frame.get_columns():
            if column.name in _NOT_SHOWN or column.name.removesuffix("_mcse") in set(MEASURES) - {column.name}:
                continue
            if column.name in MEASURES:
                pairs = zip(column, frame.get_column(f"{column.name}_mcse"), strict=True)
                column = pl.Series(column.name, [_with_error(column.name, *pair) for pair in pairs], pl.String)
            columns.append(column)
        layout = TextLayout(pl.DataFrame(columns), self._caption.keys, ROWS_SHOWN)
        layout.numeric = [name in (*MEASURES, "failures") for name in layout.header]
        return layout

    def _plots(self) -> dict[str, plots.Drawing]:
        names = [name for name in ("coverage", *MEASURES) if name in self._frame.columns]
        return {name: partial(plots.measure, self._frame, name) for name in names}

    @entry_point
    def joint(self) -> "Study":
        """How often all the intervals of a result covered at once, for each analysis and method.

        A run that misses counts as `above` if more of its intervals lie above the truth than below it, as `below` if
        fewer do, and as half of each otherwise (Thomas 1989). A run in which any row failed is a failure.

        Returns:
            A study with one row for each analysis and method.

        >>> import replicate as rp
        >>> draw = rp.studies.dirichlet_mixture([0.2, 0.3, 0.5], clusters=30)
        >>> rp.simulate(draw, rp.proportion("category"), runs=20).joint().to_polars()["method"].to_list()
        ['linearization', 'jackknife()']
        """
        if self._tally.is_test:
            raise ReplicateError("Tests have no intervals. For how often they reject together, see runs().")
        caption = replace(self._caption, title=f"All intervals at once. {self._caption.title}")
        return Study(self._tally.joint(), caption, self._tally)

    @entry_point
    def runs(self) -> pl.DataFrame:
        """The results of every run: estimates and intervals, or test statistics and p-values.

        Returns:
            A Polars frame, whose column `run` counts from 0.

        >>> import replicate as rp
        >>> draw = rp.studies.dirichlet_mixture([0.2, 0.8], clusters=30)
        >>> rp.simulate(draw, rp.mean("category"), runs=20).runs().select("run", "method", "estimate", "se").shape
        (40, 4)
        """
        return self._tally.tidy(self._tally.rows).clone()
