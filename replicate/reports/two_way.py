"""A two-way table: the shares of its cells, rows or columns, with its margins and its tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
import polars as pl

from replicate.columns.levels import level_text
from replicate.display import export, plots
from replicate.display.exhibit import Cell, Exhibit, Row, count_cell, estimate_cell, p_value_cell
from replicate.display.text import Caption, Section, TextLayout
from replicate.display.writers import markdown, terminal, web
from replicate.entry import entry_point
from replicate.errors import ReplicateError, require_choice
from replicate.expressions.compiled import Expression
from replicate.hypotheses.independence import independence
from replicate.models.tables import combined
from replicate.options import Shares, TestMethods, VarianceName
from replicate.results import finished
from replicate.results.base import Result, Sectioned
from replicate.results.estimates import Estimates
from replicate.results.finished import Record
from replicate.results.tests import Tests
from replicate.statistics.association import two_columns
from replicate.statistics.grid import Grid
from replicate.statistics.levels import texts_of
from replicate.statistics.notes import Note, NoteKind, RowNotes, notes_of
from replicate.statistics.outcome import Outcome
from replicate.statistics.proportion import Proportion
from replicate.statistics.scope import Scope
from replicate.survey.call import listed_groups
from replicate.survey.survey import Groups, Survey
from replicate.totals.requests import Task


@dataclass(frozen=True, kw_only=True)
class _Finished(Section):
    exhibit: Exhibit

    def text(self) -> str:
        return terminal.text(self.exhibit)

    def markdown(self) -> str:
        return markdown.text(self.exhibit)

    def html(self) -> str:
        return web.fragment(self.exhibit)


def _title(shares: str, unit: str, names: Sequence[str], variance: str) -> str:
    return f"{shares.capitalize()} {unit} of {names[0]} by {names[1]}, with standard errors by {variance}"


def _p_value(test: Record) -> Cell:
    return p_value_cell(test["p_value"], [finished.chi_square_name(test["method"]), *filter(None, [test["note"]])])


class TwoWay(Sectioned):
    """Shares with their margins and standard errors, and the tests of independence. Make one with `two_way`.

    It prints as a table of percentages. `to_polars` has a row for each share, where a null level marks a margin.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> rp.two_way(survey, "tenure", "insured").to_polars().columns
    ['tenure', 'insured', 'estimate', 'se', 'ci_low', 'ci_high', 'df', 'n', 'note']
    """

    def __init__(
        self,
        frame: pl.DataFrame,
        notes: list[RowNotes],
        caption: Caption,
        shares: str,
        levels: list[str],
        tests: Tests,
        variance: str,
        names: Sequence[str],
        titles: Mapping[str, str],
    ) -> None:
        """`notes` are by row. `levels` are those across the top. `names` are of the columns down and across."""
        super().__init__(frame, caption)
        self._notes, self._names, self._titles = notes, names, titles
        self._headings = [titles.get(name, name) for name in (*frame.columns[: caption.keys], *names)]
        self._shares, self._levels, self._tests, self._variance = shares, levels, tests, variance

    @property
    def tests(self) -> Tests:
        """All the tests of independence. Those printed are for the table's variance method, and Fay's.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> rp.two_way(survey, "tenure", "insured").tests.to_polars().height
        12
        """
        return self._tests

    def _decimals(self) -> int:
        """Enough for two digits of a typical standard error."""
        errors = sorted(se for se in self._frame.get_column("se") if se and se > 1e-9)
        return min(4, max(1, -1 - math.floor(math.log10(errors[len(errors) // 2])))) if errors else 1

    def _rows(self, *, with_tests: bool) -> list[Row]:
        """Each has its group, its level, a cell for each level across and for the margin, and any count and p-value."""
        keys, decimals, across = self._caption.keys, self._decimals(), [*self._levels, None]
        groups: dict[tuple[Any, ...], dict[str | None, dict[str | None, Record]]] = {}
        for values, record, notes in zip(self._frame.iter_rows(), self._frame.to_dicts(), self._notes, strict=True):
            record["note"] = notes
            groups.setdefault(values[:keys], {}).setdefault(values[keys], {})[values[keys + 1]] = record
        recommended = self._tests.recommended().to_polars()
        tests = {row[:keys]: test for row, test in zip(recommended.iter_rows(), recommended.to_dicts(), strict=True)}

        def share(record: Record | None) -> Cell:
            if record is None:
                return Cell()
            values = [None if record[name] is None else 100 * record[name] for name in ("estimate", "se")]
            return estimate_cell(values, decimals, finished.remarks(record, intervals=False, missing=False))

        def whole(record: Record | None) -> Cell:
            return count_cell(None if record is None or record["estimate"] is None else 100)

        found: list[Row] = []
        for group, by_level in groups.items():
            lines = []
            for level, records in by_level.items():
                cells, any_record = [share(records.get(each)) for each in across], next(iter(records.values()))
                if self._shares == "row" or (self._shares == "cell" and level is None):
                    cells[-1] = whole(any_record)
                if self._shares != "column":
                    cells.append(count_cell(any_record["n"] if self._shares == "row" or level is None else None))
                lines.append([Cell(finished.ALL if level is None else level), *cells])
            first, last = next(iter(by_level.values())), list(by_level.values())[-1]
            if self._shares == "column":
                lines.append([Cell(finished.ALL), *(whole(first.get(each)) for each in across)])
                lines.append([Cell("n"), *(count_cell(first[each]["n"] if each in first else 0) for each in across)])
            # The margin comes last, and counts all the rows that the group has lost.
            left_out = [each.text for each in list(last.values())[-1]["note"] if each.kind == NoteKind.ROWS_LEFT_OUT]
            lines[-1][-1] = replace(lines[-1][-1], notes=(*lines[-1][-1].notes, *left_out))
            for place, cells in enumerate(lines):
                if with_tests:
                    cells.append(Cell() if place or group not in tests else _p_value(tests[group]))
                labels = [Cell("" if place else finished.group_text(value)) for value in group]
                found.append(Row([*labels, *cells], starts_block=bool(found) and not place))
        return found

    def _exhibit(self, footnote: bool, *, with_tests: bool = True) -> Exhibit:
        *labels, top = self._headings
        after = [*([] if self._shares == "column" else ["n"]), *(["p-value"] if with_tests else [])]
        header = [Cell(text) for text in (*labels, *self._levels, finished.ALL, *after)]
        spanners = [(Cell(), len(labels)), (Cell(top), len(self._levels)), (Cell(), 1 + len(after))]
        rows = self._rows(with_tests=with_tests)
        method = finished.method_of(self._caption, self._titles, intervals=False).footnote if footnote else ""
        return Exhibit(self._caption.heading, [header], rows, len(labels), spanners if self._levels else [], [], method)

    def _sections(self, most: int | None) -> list[Section]:
        """The recommended test, the table, and the other tests."""
        tests = self._tests.to_polars()
        shown = tests.filter(pl.col("method").is_in(["unadjusted", "fay"]) | (pl.col("variance") == self._variance))
        return [
            *self._tests._opening(most),
            _Finished(self._caption.heading, exhibit=self._exhibit(False, with_tests=False).head(most)),
            Section(self._tests._caption.heading, TextLayout(shown, self._caption.keys, most)),
        ]

    def _bytes(self, kind: str, *, raw: bool, footnote: bool | None) -> bytes:
        if kind not in ("csv", "json", "parquet", "xlsx"):
            return super()._bytes(kind, raw=raw, footnote=footnote)
        caption = self._caption.titled(_title(self._shares, "shares (fractions of 1)", self._names, self._variance))
        if kind == "xlsx":
            return export.workbook(self._frame, caption, footnote is not False, self._exhibit(footnote is not False))
        return Result(self._frame, caption)._bytes(kind, raw=raw, footnote=footnote)

    def _plots(self) -> dict[str, plots.Drawing]:
        return {}


_MEASURES = ["estimate", "se", "ci_low", "ci_high", "df", "n", "note"]


@dataclass(frozen=True, repr=False)
class _Shares(Proportion):
    """Among the rows that have both columns. Each share has a pair of levels, with None for a column summed over."""

    axes: tuple[int, ...]  # the columns whose levels share the whole; both also give the margins

    def compute(self, scope: Scope) -> Task[Outcome]:
        grid = Grid((yield from scope.levels(*self.columns)))
        if not grid.size:
            return Outcome((yield from scope.totals(scope.domain)), levels=[[None, None]])
        counts, whole = yield from scope.table([grid.levels[axis] for axis in self.axes])
        down, across = (
            [*texts_of(level, scope.labels), None] if axis in self.axes else [None]
            for axis, level in enumerate(grid.levels)
        )
        if len(self.axes) == 2:
            sums = np.kron(*(np.vstack([np.eye(size), np.ones(size)]) for size in grid.shape))[:-1]
            counts = combined(counts, sums)
        levels = [[row, column] for row in down for column in across][:-1]
        note = Note(whole.estimate == 0, "undefined: all the weights are 0", explains_null=True)
        outcome = Outcome(counts / whole, [None] * len(levels), [note], levels=levels)
        return self.with_interval(outcome, (yield from scope.extent()), scope.level)


def _places(values: list[Any]) -> dict[Any, int]:
    return {value: place for place, value in enumerate(dict.fromkeys(values))}


class _Share(NamedTuple):
    group: tuple[Any, ...]
    levels: list[str | None]  # down and across
    measures: dict[str, Any]
    notes: RowNotes


def _shares_in(estimates: Estimates, keys: int) -> list[_Share]:
    rows = estimates._rows
    groups = [row[:keys] for row in estimates.to_polars().iter_rows()]
    measures = rows.select(_MEASURES).iter_rows(named=True)
    return [_Share(*each) for each in zip(groups, rows["_levels"].to_list(), measures, notes_of(rows), strict=True)]


def _within_levels(shares: list[_Share], given: int) -> list[_Share]:
    """These shares have one key more, in front: the level of the column that is `given`. It moves to their levels."""
    found = []
    for share in shares:
        if share.group[0] is not None and share.measures["n"]:
            levels = list(share.levels)
            levels[given] = level_text(share.group[0])
            found.append(share._replace(group=share.group[1:], levels=levels))
    return found


@entry_point
def two_way(
    survey: Survey,
    rows: str,
    columns: str,
    *,
    shares: Shares = "cell",
    by: Groups = None,
    where: Expression | None = None,
    level: float = 0.95,
    variance: VarianceName | None = None,
    methods: TestMethods = None,
) -> TwoWay:
    """A table of two categorical columns, with margins, standard errors and the tests of independence.

    Rows that lack either value are left out and counted.

    Args:
        survey: The survey to tabulate.
        rows: The column whose levels are the table's rows.
        columns: The column whose levels are its columns.
        shares: What sums to 1: all the cells ("cell"), each "row" or each "column".
        by: A column, `bands`, or a list of them. Each group gets a table.
        where: The domain, as SQL text or a Polars expression.
        level: The confidence level of the intervals.
        variance: "replication" or "linearization". The default is the first if the survey has replicates.
        methods: The tests to show below the table, as for `Survey.test`.

    Returns:
        The table, which prints as percentages and has the `tests`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> rp.two_way(survey, "tenure", "insured", shares="row").to_polars()["tenure"].to_list()
    ['other', 'other', 'own', 'own', 'rent', 'rent', None, None]
    """
    if not isinstance(survey, Survey):
        raise ReplicateError(f"two_way takes a Survey first, not a {type(survey).__name__}. Make one with rp.Survey.")
    require_choice("shares", shares, get_args(Shares))
    names, groups = two_columns("two_way", rows, columns), listed_groups(by)
    if shared := [name for name in names if name in groups]:
        raise ReplicateError(f"{shared[0]!r} is a side of the table, so it cannot be in by too. Take it out.")
    axes, keys = {"cell": (0, 1), "row": (1,), "column": (0,)}[shares], len(groups)
    statistic = _Shares("proportion", names, "logit", axes)
    with survey._setup.snapshot():
        whole = survey.estimate(statistic, by=groups, where=where, level=level, variance=variance)
        frame = whole.to_polars()
        found = _shares_in(whole, keys)
        group_places = _places([share.group for share in found])
        if shares != "cell" and frame.get_column("n").sum():
            # Each row or column is a domain, with its own degrees of freedom. As the first key it comes in sort order.
            given = 1 - axes[0]
            inner = survey.estimate(statistic, by=[names[given], *groups], where=where, level=level, variance=variance)
            found = [*_within_levels(_shares_in(inner, keys + 1), given), *found]
        tests = survey.test(independence(rows, columns), by=groups, where=where, methods=methods)
    down, across = (
        _places([*(each.levels[axis] for each in found if each.levels[axis] is not None), None]) for axis in (0, 1)
    )
    found.sort(key=lambda share: (group_places[share.group], down[share.levels[0]], across[share.levels[1]]))
    cells = [(*share.group, *share.levels, *share.measures.values()) for share in found]
    schema = dict(list(frame.schema.items())[:keys])
    for name in names:
        while name in schema or name in _MEASURES:
            name += "_by"
        schema[name] = pl.String()
    method = variance or ("linearization" if survey._replicates is None else "replication")
    titles = whole._presentation.titles
    return TwoWay(
        pl.DataFrame(cells, schema=schema | dict(frame.select(_MEASURES).schema), orient="row"),
        [share.notes for share in found],
        whole._caption.titled(_title(shares, "percentages", [titles.get(name, name) for name in names], method)),
        shares,
        list(across)[:-1],
        tests._preferring(method),
        method,
        names,
        titles,
    )
