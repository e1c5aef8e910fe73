"""Estimates from a publication, with no microdata behind them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.columns.keys import Keys
from replicate.display.text import Caption, Sentence
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_level, require_columns
from replicate.hypotheses.base import Hypothesis
from replicate.hypotheses.chi_square import ChiSquare
from replicate.options import PublishedKind, TestMethods
from replicate.publications.tests import VARIANCE, PublishedTable
from replicate.publications.values import PublishedValues, cell_text, codes_of, row_keys
from replicate.results.estimates import Estimates
from replicate.results.groups import group_columns
from replicate.results.joint import GivenRows
from replicate.results.presentation import Presentation, with_df
from replicate.results.tests import METHODS, SCHEMA, Answer, Tests, chosen_methods
from replicate.results.wls import labelled
from replicate.statistics.notes import FROM_THE_ROWS, NoteKind, RowNote, note_columns, with_note


def _group_labels(frame: pl.DataFrame, names: Sequence[str]) -> list[pl.Series]:
    return group_columns(tuple(names), Keys(pl.DataFrame([frame.get_column(name) for name in names])), {})


def _rows_labels(values: PublishedValues) -> pl.DataFrame:
    names = values.labels
    terms = [key[0] if len(key) == 1 else cell_text(names, key) or None for key in row_keys(values.frame, names)]
    variable = None if names == ("term",) else ", ".join(names) or None
    return pl.DataFrame([*_group_labels(values.frame, values.by), *labelled(values.kind, variable, terms)])


def _with_share_intervals(rows: pl.DataFrame, values: PublishedValues, level: float) -> pl.DataFrame:
    rows = rows.with_columns(_interval=pl.lit("logit"), _size=pl.col("n"))
    with np.errstate(all="ignore"):
        rows = with_df(rows, np.full(rows.height, values.df), level)
    at_edge = np.isin(values.values, (0, 1)) & np.isfinite(values.variances)
    if values.sizes is None:
        return with_note(rows, at_edge, "no interval: at 0 or 1 it needs the sample size", NoteKind.NO_INTERVAL)
    return with_note(rows, at_edge, FROM_THE_ROWS, NoteKind.EDGE_INTERVAL)


class Published(Estimates):
    """Published values. Beside the methods of `Estimates`, a table of them has `test`. Make one with `published`.

    >>> import replicate as rp
    >>> isinstance(rp.published({"year": [2020, 2021], "estimate": [41.0, 43.5], "se": [0.8, 0.9]}), rp.Published)
    True
    """

    _why_no_joint = (
        "These values were published without a covariance. Give one with covariance=; for independent estimates it "
        "has the squared standard errors on its diagonal."
    )

    def __init__(self, values: PublishedValues, margins: Sequence[Any], level: float) -> None:
        self._published, self._margins = values, dict[frozenset[str], Floats]()
        if values.kind == "proportion" and values.covariance is None:
            self._margins = dict(map(values.margin, margins))
            self._margins[frozenset(values.labels)] = values.spread(values.values, values.variances, values.group)
        elif margins:
            raise ReplicateError("margins= is for kind='proportion' with no covariance. Leave it out.")
        covariance = np.diag(values.variances) if values.covariance is None else values.covariance
        rows, joint = GivenRows(values.df, VARIANCE, level).of(_rows_labels(values), values.values, covariance)
        unpublished = (RowNote("no standard error was published"),)
        rows = rows.with_columns(note_columns([unpublished if se is None else () for se in rows.get_column("se")]))
        if values.sizes is not None:
            rows = rows.with_columns(pl.Series("n", np.rint(values.sizes[values.group]).astype(np.int64)))
        if values.kind == "proportion":
            rows = _with_share_intervals(rows, values, level)
        known = "their covariance" if values.covariance is not None else "no covariance"
        df = "no limit on the" if math.isinf(values.df) else f"{values.df:g}"
        sentences = [f"Published values with {known}, and {df} degrees of freedom", *values.changes]
        caption = Caption(
            "Published estimates", tuple(Sentence(f"{each}.") for each in sentences), len(values.by), level
        )
        super().__init__(rows, caption, Presentation(level, False, None), None if values.covariance is None else joint)

    @property
    def _labels(self) -> pl.DataFrame:
        own = [self._published.frame.get_column(name) for name in (*self._published.by, *self._published.labels)]
        return pl.DataFrame(list({column.name: column for column in (*super()._labels, *own)}.values()))

    @entry_point
    def test(self, hypothesis: Hypothesis, *, methods: TestMethods = None) -> Tests:
        """Test a hypothesis on a table of shares or totals, as `Survey.test` does, but for Fay's plain test.

        With design effects and no covariance there is the first-order correction; with neither, the F test for nested
        models. Labels that the hypothesis does not name are summed over, and columns of `by` stay groups.

        Args:
            hypothesis: What to test, such as `independence("a", "b")`.
            methods: The rows to give, by name, or "all", as for `Survey.test`.

        Returns:
            One row for each group and method of testing.

        >>> import replicate as rp
        >>> cells = {"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "estimate": [0.3, 0.2, 0.2, 0.3], "deff": [2, 2, 2, 2]}
        >>> margins = [{"a": [1, 2], "deff": [2, 2]}, {"b": [1, 2], "deff": [2, 2]}]
        >>> table = rp.published(cells, kind="proportion", n=500, margins=margins)
        >>> table.test(rp.independence("a", "b")).to_polars()["statistic"].round(1).to_list()[:2]
        [20.0, 10.0]
        """
        values = self._published
        if not isinstance(hypothesis, ChiSquare):
            raise ReplicateError(
                f"A published table takes independence, goodness_of_fit, model_fit, nested or equal_models, not "
                f"{hypothesis!r}."
            )
        if values.kind == "estimate":
            raise ReplicateError("A hypothesis is on a table of cells. Say kind='proportion' or 'total', or use wald.")
        offered = [name for name in METHODS if name != "t"] if values.covariance is None else hypothesis._methods
        chosen = chosen_methods(methods, offered)
        require_columns(hypothesis._columns, [*values.by, *values.labels])
        kept = [name for name in values.by if name not in hypothesis._columns]
        group = codes_of(row_keys(values.frame, kept))
        members = [np.flatnonzero(group == code) for code in range(group.max() + 1)]
        with np.errstate(all="ignore"):
            found = [PublishedTable(values, rows, hypothesis).tests(self._margins) for rows in members]

        def of_groups(frame: pl.DataFrame, counts: list[int]) -> pl.DataFrame:
            places = np.repeat([rows[0] for rows in members], counts)
            return pl.DataFrame([*_group_labels(values.frame[places], kept), *frame])

        rows = [row for tests in found for row in (tests.unadjusted, *tests.adjusted)]
        frame = of_groups(pl.DataFrame(rows, schema=SCHEMA, orient="row"), [len(each.adjusted) + 1 for each in found])
        sizes = np.maximum(np.concatenate([tests.effects[::-1] for tests in found]), 0)
        effects = pl.DataFrame({"variance": [VARIANCE] * len(sizes), "design_effect": sizes})
        caption = replace(self._unflagged.titled(f"Tests of {hypothesis!r}"), keys=len(kept))
        effects = of_groups(effects, [len(tests.effects) for tests in found])
        return Answer(frame, hypothesis._statement, VARIANCE).among(chosen, caption, effects)


@entry_point
def published(
    data: Any,
    covariance: Any = None,
    *,
    kind: PublishedKind = "estimate",
    by: str | Sequence[str] | None = None,
    n: float | Mapping[Any, float] | None = None,
    df: float | None = None,
    margins: Sequence[Any] = (),
    level: float = 0.95,
) -> Published:
    """Estimates from published values, to contrast, model and test without the survey's rows.

    Args:
        data: A frame, a file or a dict with label columns, `estimate`, and `se` or `deff`.
        covariance: The estimates' covariance matrix, in the order of the rows.
        kind: "proportion" or "total" for the cells of a table, and else "estimate".
        by: The columns of the groups, in each of which shares sum to 1.
        n: The sample size, or a dict with each group's.
        df: The design's degrees of freedom.
        margins: Tables with some of the label columns, and their `deff` or `se`.
        level: The confidence level of the intervals.

    Returns:
        The values as `Estimates`, which also have `test`.

    >>> import polars as pl
    >>> import replicate as rp
    >>> years = rp.published({"year": [2020, 2021], "estimate": [41.0, 43.5]}, [[0.64, 0.2], [0.2, 0.76]], df=30)
    >>> years.contrast([-1, 1]).to_polars().select("estimate", pl.col("se").round(6)).row(0)
    (2.5, 1.0)
    """
    level = as_level(level)
    if not isinstance(margins, list | tuple):
        raise ReplicateError("margins takes a list of tables, such as [{'sex': [1, 2], 'deff': [1.8, 1.8]}].")
    return Published(PublishedValues.of(data, covariance, kind, by, n, df), margins, level)
