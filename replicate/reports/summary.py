"""A journal's "Table 1": the characteristics of a sample, by group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import polars as pl

from replicate import limits
from replicate.columns.kinds import PLAIN, holds_text
from replicate.columns.names import resolve_names
from replicate.display.exhibit import (
    Cell,
    Exhibit,
    Number,
    Row,
    count_cell,
    decimals_for,
    decimals_of_errors,
    estimate_cell,
    p_value_cell,
)
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_flag, as_names, counted, listing, require_choice, require_name
from replicate.expressions.bands import Bands
from replicate.expressions.compiled import Expression
from replicate.hypotheses.base import Hypothesis
from replicate.hypotheses.independence import independence
from replicate.hypotheses.means import t_test
from replicate.hypotheses.ranks import rank_test
from replicate.io.plan import unused_name
from replicate.options import CategoricalSummary, ContinuousSummary, ReliabilityStandard, Summary, VarianceName
from replicate.reports.summary_statistics import Census, LevelCounts
from replicate.results import finished
from replicate.results.estimates import Estimates
from replicate.results.finished import FinishedTable, Record
from replicate.results.reliability import Rules
from replicate.statistics.base import Statistic
from replicate.statistics.moments import count, mean, sd
from replicate.statistics.notes import NoteKind, in_words
from replicate.statistics.proportion import proportion
from replicate.statistics.quantile import quantile
from replicate.survey.battery import recommended_tests
from replicate.survey.call import listed_groups
from replicate.survey.survey import Survey

_WORDS = {
    "mean_se": "mean (SE)",
    "mean_sd": "mean (SD)",
    "mean_ci": "mean ({})",
    "median": "median [Q1, Q3]",
    "n_percent": "n (%)",
    "percent_se": "% (SE)",
    "percent_ci": "% ({})",
}
_MEASURES = ("estimate", "se", "ci_low", "ci_high", "sd", "q1", "q3")
_SCHEMA = pl.Schema(
    {
        **dict.fromkeys(("variable", "level", "group"), pl.String()),
        "overall": pl.Boolean(),
        "summary": pl.String(),
        **dict.fromkeys(_MEASURES, pl.Float64()),
        **dict.fromkeys(("count", "n", "missing"), pl.Int64()),
        "p_value": pl.Float64(),
        **dict.fromkeys(("test", "reliability", "note"), pl.String()),
    }
)
_MOST_LEVELS = 500


@dataclass(frozen=True)
class _Variable:
    name: str  # as the user knows it
    column: str  # another one, if it is cut into bands
    title: str
    summary: str
    is_indicator: bool  # It holds 0 and 1 without labels, and needs only the line for 1.

    @property
    def is_categorical(self) -> bool:
        return self.summary in get_args(CategoricalSummary)

    def statistics(self) -> dict[str, Statistic]:
        if self.is_categorical:
            return {"main": proportion(self.column), "count": LevelCounts("count", (self.column,))}
        if self.summary == "median":
            return {"main": quantile(self.column, [0.5, 0.25, 0.75])}
        return {"main": mean(self.column)} | ({"sd": sd(self.column)} if self.summary == "mean_sd" else {})


class _Group(NamedTuple):
    value: Any
    is_overall: bool


class _Test(NamedTuple):
    name: str | None
    p_value: float | None
    note: str | None


def _requested(variables: object) -> list[tuple[str | Bands, str | None]]:
    if isinstance(variables, Mapping):
        given = list(variables.items())
    else:
        listed = variables if isinstance(variables, list | tuple) else [variables]
        given = [each if isinstance(each, tuple) and len(each) == 2 else (each, None) for each in listed]
    if not given:
        raise ReplicateError("summary_table needs at least one variable. List the columns to describe.")
    for name, summary in given:
        if not isinstance(name, Bands):
            require_name("variables", name)
        if summary is not None:
            require_choice(f"The summary of {name!r}", summary, get_args(Summary))
    return given


def _as_column(survey: Survey, given: str | Bands) -> tuple[Survey, str, str]:
    """The survey with any bands as a column, the name that the user knows, and the column to read."""
    names = [*survey._source.names, *survey._declaration.plausible]
    (name,) = resolve_names([given._column if isinstance(given, Bands) else given], names)
    if not isinstance(given, Bands):
        return survey, name, name
    column = unused_name(f"{name} in bands", names)
    return survey.with_columns(**{column: given}), name, column


def _stored(survey: Survey, name: str) -> str:
    """The column that has a variable's type and title."""
    return survey._declaration.plausible.get(name, [name])[0]


def _title(survey: Survey, name: str) -> str:
    return survey._source.kinds.get(_stored(survey, name), PLAIN).title or name


def _variables(
    survey: Survey, given: Sequence[tuple[str, str, str | None]], continuous: str, categorical: str, options: Any
) -> list[_Variable]:
    """`given` has each one's name, its column, and any summary that the user chose. One pass settles the others."""
    source, censuses = survey._source, []
    kinds = [source.kinds.get(_stored(survey, column), PLAIN) for _, column, _ in given]
    types = [source.empty([_stored(survey, column)]).dtypes[0] for _, column, _ in given]
    declared = [
        kind.is_category or holds_text(own) or own == pl.Boolean for kind, own in zip(kinds, types, strict=True)
    ]
    for (name, column, summary), kind, dtype, is_category in zip(given, kinds, types, declared, strict=True):
        is_categorical = summary in get_args(CategoricalSummary) or (summary is None and is_category)
        if dtype.is_temporal() and not is_categorical:
            raise ReplicateError(
                f"{name!r} holds dates or times. Derive a number or a category from it with with_columns."
            )
        censuses.append(Census("census", (column,), _MOST_LEVELS if is_categorical else 2 * len(kind.labels) + 2))
    counts = survey.estimate(*censuses, **options)._rows.get_column("estimate").fill_null(0).to_numpy().reshape(-1, 3)
    found = []
    for (name, column, summary), kind, is_category, census, (values, labelled, binary) in zip(
        given, kinds, declared, censuses, counts, strict=True
    ):
        is_indicator = values == binary > 0 and not labelled
        if summary is None:
            has_labels = values <= census.enough and labelled > values / 2
            summary = categorical if is_category or is_indicator or has_labels else continuous
        variable = _Variable(name, column, _title(survey, name), summary, is_indicator and not kind.is_category)
        if variable.is_categorical:
            way_out = "Cut it into bands, merge levels with with_columns, or ask for its mean."
            limits.require_within(int(values), max(_MOST_LEVELS, labelled), f"Levels of {name!r}, or more", way_out)
        found.append(variable)
    return found


def _test_of_means(estimates: Estimates, compared: Sequence[Record]) -> _Test:
    """The table's own covariance serves, so this takes no pass."""
    matrix = np.zeros((len(compared) - 1, len(estimates)))
    matrix[:, compared[0]["place"]] = -1
    matrix[np.arange(len(matrix)), [each["place"] for each in compared[1:]]] = 1
    row = estimates.wald(matrix).recommended().to_polars().row(0, named=True)
    return _Test("Adjusted Wald test of equal means", row["p_value"], row["note"])


def _tests(
    survey: Survey,
    variables: Sequence[_Variable],
    by: str,
    estimates: Estimates,
    compared: Sequence[Sequence[Record]],
    options: Any,
) -> list[_Test]:
    """`compared` has each variable's first record in each group that has values of it."""
    tests, batches = dict[int, _Test](), dict[bool, dict[int, Hypothesis]]()
    for place, (variable, own) in enumerate(zip(variables, compared, strict=True)):
        if len(own) < 2:
            tests[place] = _Test(None, None, "no test: fewer than two groups have values")
        elif variable.is_categorical or variable.summary == "median" or len(own) == 2:
            claim = independence if variable.is_categorical else rank_test if variable.summary == "median" else t_test
            hypothesis = claim(variable.column, by)
            # Only the tests of plausible variables need be repeated for each of their versions.
            batches.setdefault(variable.column in survey._declaration.plausible, {})[place] = hypothesis
        else:
            tests[place] = _test_of_means(estimates, own)
    variance = options["variance"] or ("linearization" if survey._replicates is None else "replication")
    for batch in batches.values():
        rows = recommended_tests(survey, list(batch.values()), options["where"], variance)
        for place, row in zip(batch, rows, strict=True):
            name = "t test"
            if variables[place].is_categorical:
                name = finished.chi_square_name(row["method"])
            elif variables[place].summary == "median":
                name = "Wilcoxon rank-sum test" if len(compared[place]) == 2 else "Kruskal-Wallis test"
            tests[place] = _Test(name, row["p_value"], row["note"])
    return [tests[place] for place in range(len(variables))]


def _summaries(variable: _Variable, parts: Mapping[str, list[Record]], size: int) -> list[Record]:
    """For one group, a record for each of the variable's lines, with all the numbers of its cell."""
    main = parts["main"]
    if variable.is_categorical:
        counts = [round(each["estimate"] or 0) for each in parts["count"]]
        found = [{**each, "level": each["term"], "count": own} for each, own in zip(main, counts, strict=True)]
    elif variable.summary == "median":
        # The median's standard error is not shown, so neither is what is said of it.
        notes = [note for note in main[0]["note"] if note.kind != NoteKind.ZERO_SE]
        found = [{**main[0], "q1": main[1]["estimate"], "q3": main[2]["estimate"], "note": notes}]
    else:
        found = [{**main[0], "sd": parts["sd"][0]["estimate"] if "sd" in parts else None}]
    for record in found:
        record["missing"] = size - record["n"]
        if record["estimate"] is None:  # A suppressed estimate takes the rest of its cell with it.
            record.update(dict.fromkeys(("sd", "q1", "q3", "count")))
    return found


def _decimals(variable: _Variable, records: Sequence[Record]) -> int:
    shown = [each for each in records if each["estimate"] is not None]
    if variable.is_categorical:
        return 1
    if variable.summary == "mean_sd":
        return decimals_for((each["sd"] for each in shown), 3)
    if variable.summary != "median":
        return decimals_of_errors([each["se"] for each in shown])
    # Quantiles are values of the data, and need no more decimals than those have.
    values = [each[name] for each in shown for name in ("estimate", "q1", "q3") if each[name] is not None]
    most = decimals_for(values, 3)
    return next(
        (
            own
            for own in range(most)
            if all(abs(round(each, own) - each) < 1e-6 * abs(each) or not each for each in values)
        ),
        most,
    )


def _cell(variable: _Variable, record: Record, decimals: int, shows_missing: bool) -> Cell:
    summary = variable.summary
    notes = finished.remarks(record, intervals=summary.endswith("_ci"), missing=not shows_missing)
    if summary == "n_percent" and record["estimate"] is not None:
        share = Number(record["estimate"], decimals, "(", ")", is_percent=True)
        return Cell(numbers=(Number(record["count"]), share), notes=notes)
    others = {"se": ["se"], "sd": ["sd"], "ci": ["ci_low", "ci_high"], "median": ["q1", "q3"], "percent": []}
    values = [record[name] for name in ("estimate", *others[summary.rpartition("_")[2]])]
    brackets = "[]" if summary == "median" else "()"
    return estimate_cell(values, decimals, notes, is_percent=variable.is_categorical, brackets=brackets)


def _rows(
    variable: _Variable,
    columns: Sequence[list[Record]],
    test: _Test | None,
    digits: int | None,
    shows_missing: bool,
    interval: str,
) -> list[Row]:
    """`columns` has the variable's records in each group."""
    decimals = _decimals(variable, [each for own in columns for each in own]) if digits is None else digits
    lines = [
        [_cell(variable, record, decimals, shows_missing) for record in line] for line in zip(*columns, strict=True)
    ]
    levels = [record.get("level") for record in columns[0]]
    heading, end = Cell(f"{variable.title}, {_WORDS[variable.summary].format(interval)}"), []
    if test is not None:
        end = [p_value_cell(test.p_value, [text for text in (test.name, test.note) if text])]
    blank = [Cell()] * len(end)
    if levels == [None] or (variable.is_indicator and levels[-1] in ("1", "true")):
        rows = [Row([heading, *lines[-1], *end])]
    else:
        rows = [Row([heading, *[Cell()] * len(columns), *end])]
        rows += [
            Row([Cell(level or ""), *line, *blank], is_indented=True) for level, line in zip(levels, lines, strict=True)
        ]
    missing = [own[0]["missing"] for own in columns]
    if shows_missing and any(missing):
        rows.append(Row([Cell(f"{finished.MISSING}, n"), *map(count_cell, missing), *blank], is_indented=True))
    return rows


def _digits(digits: object, names: Sequence[str]) -> dict[str, Any]:
    given = digits if isinstance(digits, Mapping) else dict.fromkeys(names, digits)
    for each in given.values():
        finished.require_layout(each, None)
    actual = resolve_names(as_names("digits", list(given)), list(dict.fromkeys(names)), "In digits, the variable")
    return dict(zip(actual, given.values(), strict=True))


@entry_point
def summary_table(
    survey: Survey,
    variables: str | Sequence[str | Bands | tuple[str | Bands, Summary]] | Mapping[str, Summary | None],
    by: str | Bands | None = None,
    *,
    where: Expression | None = None,
    continuous: ContinuousSummary = "mean_se",
    categorical: CategoricalSummary = "n_percent",
    overall: bool = True,
    missing: bool = True,
    p_values: bool = True,
    reliability: ReliabilityStandard | None = None,
    min_n: int | None = None,
    max_cv: float | None = None,
    suppress: bool = False,
    level: float = 0.95,
    variance: VarianceName | None = None,
    digits: int | Mapping[str, int] | None = None,
    title: str | None = None,
) -> FinishedTable:
    """A journal's "Table 1", with a row for each variable or level and a column for each group.

    Text, declared categories, columns of 0 and 1, and codes that mostly have labels are categorical. Counts are of
    rows, and all else is weighted. A percentage is of the group's rows that have a value.

    Args:
        survey: The survey to describe.
        variables: Columns or `bands`. A pair such as ("income", "median") chooses one's summary, and so does a dict.
        by: The column, or the `bands`, whose groups go across the top.
        where: The domain, as SQL text or a Polars expression. The design stays whole.
        continuous: The summary of numbers: "mean_se", "mean_sd", "mean_ci", or "median" with its quartiles.
        categorical: The summary of categories: "n_percent", "percent_se" or "percent_ci".
        overall: Whether to add a column for all the groups together.
        missing: Whether a variable with missing values gets a row that counts them.
        p_values: Whether to test each variable for a difference between the groups.
        reliability: "nchs" marks the percentages that fail the NCHS standards.
        min_n: Marks the estimates that rest on fewer rows than this.
        max_cv: Marks the estimates whose standard error is more than this fraction of them.
        suppress: Whether to leave out the numbers of the cells that are marked as unreliable.
        level: The confidence level of the intervals.
        variance: "replication" or "linearization". The default is the first if the survey has replicates.
        digits: The decimals to show, for all the variables or in a dict for some.
        title: The table's title.

    Returns:
        The table, to print or to `write`. Its frame has a row for each variable, level and group.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> table = rp.summary_table(survey, [("income", "median"), "tenure"], by="insured")
    >>> table.to_polars().filter("overall")["level"].to_list()
    [None, 'other', 'own', 'rent']
    """
    if not isinstance(survey, Survey):
        raise ReplicateError(
            f"summary_table takes a Survey first, not a {type(survey).__name__}. Make one with rp.Survey."
        )
    require_choice("continuous", continuous, get_args(ContinuousSummary))
    require_choice("categorical", categorical, get_args(CategoricalSummary))
    finished.require_layout(None, title)
    overall, missing = as_flag("overall", overall), as_flag("missing", missing)
    p_values, suppress = as_flag("p_values", p_values), as_flag("suppress", suppress)
    has_rules = (reliability, min_n, max_cv, suppress) != (None, None, None, False)
    rules = Rules(reliability, min_n, max_cv, suppress) if has_rules else None
    given, by_name, by_column = [], None, None
    for each, summary in _requested(variables):
        survey, name, column = _as_column(survey, each)
        given.append((name, column, summary))
    if len(keys := listed_groups(by)) > 1:
        raise ReplicateError(f"by takes one column here, not {listing(keys)}. Combine them with with_columns.")
    if keys:
        survey, by_name, by_column = _as_column(survey, keys[0])
    if any(column == by_column for _, column, _ in given):
        raise ReplicateError(f"{by_name!r} makes the table's columns, so it cannot be a variable too. Take it out.")
    decimals = _digits(digits, [name for name, _, _ in given])
    options: dict[str, Any] = {"where": where, "level": level, "variance": variance}

    with survey._setup.snapshot():
        described = _variables(survey, given, continuous, categorical, options)
        parts = {
            f"{part} {place}": (place, part, statistic)
            for place, each in enumerate(described)
            for part, statistic in each.statistics().items()
        }
        statistics = [statistic.alias(alias) for alias, (_, _, statistic) in parts.items()]
        estimates = survey.estimate(count(), *statistics, by=by_column, overall=overall and bool(keys), **options)
        shown = estimates if rules is None else estimates._shown(estimates._rows, None, rules)
        sizes, found = dict[_Group, int](), dict[tuple[int, _Group], dict[str, list[Record]]]()
        flagged, plain = (finished.records(each._rows, each._frame) for each in (shown, estimates))
        for place, record in enumerate(flagged):
            group = _Group(record[shown._frame.columns[0]] if keys else None, record.get("overall", not keys))
            if record["statistic"] not in parts:
                sizes[group] = record["n"]
                continue
            number, part, _ = parts[record["statistic"]]
            own = found.setdefault((number, group), {}).setdefault(part, [])
            # The flags are for a cell's estimate, and not for the counts, deviations and quartiles beside it.
            is_estimate = part == "main" and (described[number].is_categorical or not own)
            own.append({**(record if is_estimate else plain[place]), "place": place})
        ungrouped = sizes.pop(_Group(None, False), 0)
        if not sizes:
            raise ReplicateError(f"The table would have no column, since no row of the domain has a {by_name!r}.")
        groups = sorted(sizes, key=lambda group: not group.is_overall)
        tests: Sequence[_Test | None] = [None] * len(described)
        if p_values and by_column is not None:
            named = [group for group in groups if group.value is not None]
            firsts = [[found[number, group]["main"][0] for group in named] for number in range(len(described))]
            compared = [[each for each in own if each["n"]] for own in firsts]
            tests = _tests(survey, described, by_column, estimates, compared, options)

    rows, numbers, interval = [], [], finished.interval_text(shown._caption, level)
    for number, (variable, test) in enumerate(zip(described, tests, strict=True)):
        columns = [_summaries(variable, found[number, group], sizes[group]) for group in groups]
        rows += _rows(variable, columns, test, decimals.get(variable.name), missing, interval)
        for line in zip(*columns, strict=True):
            for group, record in zip(groups, line, strict=True):
                own_numbers = {name: record.get(name) for name in _SCHEMA}
                own_numbers.update(variable=variable.name, summary=variable.summary, note=in_words(record["note"]))
                own_numbers.update(group=None if group.value is None else finished.group_text(group.value))
                own_numbers.update(overall=group.is_overall, p_value=test and test.p_value, test=test and test.name)
                numbers.append(own_numbers)

    end = [Cell("p-value")] if tests[0] else []
    header = [
        [Cell("Characteristic"), *(Cell(finished.group_text(*group)) for group in groups), *end],
        [Cell(), *(Cell(f"n = {sizes[group]:,}") for group in groups), *[Cell()] * len(end)],
    ]
    by_title, inner = by_name and _title(survey, by_name), sum(not group.is_overall for group in groups)
    spanners = [(Cell(), 1 + len(groups) - inner), (Cell(by_title or ""), inner), *[(Cell(), 1)] * len(end)]
    legend = [] if shown._caption.is_unweighted else ["Counts (n) are unweighted, and all else is weighted."]
    if ungrouped:
        fate = f"counted in the column {finished.ALL} alone" if overall else "left out"
        legend.append(f"{by_title} is missing in {counted(ungrouped, 'row')}, {fate}.")
    if suppress:
        legend.append("A dash stands for an estimate that is suppressed or undefined.")
    if title is None:
        title = f"Characteristics by {by_title}" if keys else "Characteristics"
    has_intervals = any(each.summary.endswith("_ci") for each in described)
    caption = finished.method_of(shown._caption, shown._presentation.titles, intervals=has_intervals)
    exhibit = Exhibit(title, header, rows, spanners=spanners if inner else [], legend=legend)
    return FinishedTable(pl.DataFrame(numbers, schema=_SCHEMA), caption, exhibit)
