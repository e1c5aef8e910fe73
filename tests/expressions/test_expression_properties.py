"""A drawn condition on a drawn kind of column picks the rows that plain Python picks, wherever it is written.

Row i weighs 2 ** i, so a total of weights tells exactly which rows it holds.
"""

import datetime
import operator
import random
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import duckdb
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from support import as_engine, column

import replicate as rp

ROWS = 24
GRADES, LABELS = ["low", "middle", "high"], {1: "Male", 2: "Female", 3: "Other"}
DAYS = [datetime.date(2020, month, day) for month, day in ((1, 9), (1, 10), (2, 29), (11, 1))]
# By column: the values as the user thinks of them, and the type that holds them.
COLUMNS = {
    "tiny": ([-128, -7, 0, 100, 127], pl.Int8),
    "unsigned": ([0, 3, 200, 255], pl.UInt8),
    "large": ([-5, 7, 2_000_000_000], pl.Int32),
    "single": ([0.1, 12.9, 15.1, 24.9, 16.0], pl.Float32),
    "double": ([-2.5, 0.1, 12.9, 40.0], pl.Float64),
    "padded": ([0, 6, 9, 18, 120], pl.String),
    "coded": (list(LABELS), pl.Int16),
    "grade": (GRADES, pl.Enum(GRADES)),
    "word": (["ab", "B", "it's", "a & b | c"], pl.String),
    "day": (DAYS, pl.Date),
    "flag": ([True, False], pl.Boolean),
}
NUMBERS = list(COLUMNS)[:7]
OPERATORS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_draw = random.Random(0)
TRUE_ROWS = [
    {name: None if _draw.random() < 0.06 else _draw.choice(values) for name, (values, _) in COLUMNS.items()}
    for _ in range(ROWS)
]


def stored(name, value):
    return f"{value:03d}" if name == "padded" and value is not None else value


FRAME = pl.DataFrame(
    [pl.Series(name, [stored(name, row[name]) for row in TRUE_ROWS], dtype) for name, (_, dtype) in COLUMNS.items()]
).with_columns(w=pl.Series([2.0**place for place in range(ROWS)]), id=pl.int_range(ROWS))


@dataclass
class Drawn:
    sql: str
    formula: str
    holds: object  # a function of a row: true, false, or None where SQL's logic gives null
    columns: set


def known(function, *names):
    return lambda row: None if any(row[name] is None for name in names) else function(*(row[name] for name in names))


def exact(value):
    return Fraction(str(value)) if isinstance(value, float) else value


def spelled(draw, name, value):
    """A constant as a user might write it, in SQL and in a formula."""
    if name == "coded" and draw.random() < 0.6:
        value = LABELS[value]
    elif name == "padded" and draw.random() < 0.5:
        value = draw.choice([str(value), stored(name, value)])
    if isinstance(value, str | datetime.date):
        return "'" + str(value).replace("'", "''") + "'", repr(str(value))
    return str(value), str(value)


def comparison(draw):
    name, symbol = draw.choice(list(COLUMNS)), draw.choice(list(OPERATORS))
    values, test, shape = COLUMNS[name][0], OPERATORS[symbol], draw.random()
    rank = GRADES.index if name == "grade" else exact
    first, second = sorted(draw.sample(values, 2), key=rank)
    low, high = spelled(draw, name, first), spelled(draw, name, second)
    if name == "flag":
        return Drawn(name, name, known(bool, name), {name})
    if shape < 0.2:
        sql = draw.choice([f"{low[0]} <= {name} <= {high[0]}", f"{name} BETWEEN {low[0]} AND {high[0]}"])
        holds = known(lambda x: rank(first) <= rank(x) <= rank(second), name)
        return Drawn(sql, f"{low[1]} <= {name} <= {high[1]}", holds, {name})
    if shape < 0.35:
        form = draw.choice(["{} in [{}, {}]", "{} %in% c({}, {})", "{} in ({}, {})"])
        texts = (form.format(name, low[side], high[side]) for side in (0, 1))
        return Drawn(*texts, known(lambda x: x in (first, second), name), {name})
    if name in NUMBERS and shape < 0.5:
        other = draw.choice(NUMBERS)
        text = f"{name} {symbol} {other}"
        return Drawn(text, text, known(lambda x, y: test(exact(x), exact(y)), name, other), {name, other})
    if name in NUMBERS and shape < 0.7:
        other, sign = draw.choice(NUMBERS), draw.choice("*-+")
        apply = {"*": operator.mul, "-": operator.sub, "+": operator.add}[sign]
        bound = apply(first, draw.choice(COLUMNS[other][0]))
        text = (
            f"{name} {sign} {other} {symbol} {bound:e}"
            if abs(bound) > 1e15
            else f"{name} {sign} {other} {symbol} {bound!r}"
        )
        bound = float(text.split()[-1]) if abs(bound) > 1e15 else bound
        return Drawn(text, text, known(lambda x, y: test(apply(x, y), bound), name, other), {name, other})
    texts = (f"{name} {symbol} {low[side]}" for side in (0, 1))
    return Drawn(*texts, known(lambda x: test(rank(x), rank(first)), name), {name})


def condition(draw, depth=2):
    """`&` and `|` stand between comparisons with no brackets, as in R and Stata."""
    if not depth or draw.random() < 0.35:
        return comparison(draw)
    if draw.random() < 0.2:
        inner, word = condition(draw, depth - 1), draw.choice(["not ", "!", "~"])
        negated = lambda row: None if (found := inner.holds(row)) is None else not found  # noqa: E731
        return Drawn(f"{word}({inner.sql})", f"{word}({inner.formula})", negated, inner.columns)
    is_and = draw.random() < 0.5
    word = draw.choice(["and", "&", "&&"] if is_and else ["or", "|"])
    parts = [condition(draw, depth - 1) for _ in range(2)]

    def holds(row):
        found = [part.holds(row) for part in parts]
        return (not is_and) if (not is_and) in found else None if None in found else is_and

    def joined(texts):
        return f" {word} ".join(text if depth == 1 else f"({text})" for text in texts)

    return Drawn(
        joined(p.sql for p in parts), joined(p.formula for p in parts), holds, parts[0].columns | parts[1].columns
    )


def weight_of(test):
    return sum(2.0**place for place, row in enumerate(TRUE_ROWS) if test(row))


def assert_rows_are_pythons(survey, seed, count):
    draw = random.Random(seed)
    drawn = [condition(draw) for _ in range(count)]
    expected = {each.sql: weight_of(each.holds) for each in drawn}
    within = survey.estimate(*(rp.count().where(text) for text in expected))
    assert dict(zip(expected, column(within, "estimate"), strict=True)) == expected
    assert column(survey.estimate(rp.count(), where=drawn[0].sql), "estimate").item() == expected[drawn[0].sql]
    derived = survey.with_columns(**{f"z{place}": text for place, text in enumerate(expected)})
    totals = derived.estimate(*(rp.total(f"z{place}") for place in range(len(expected))))
    assert dict(zip(expected, column(totals, "estimate"), strict=True)) == expected
    # A model leaves out the rows that lack any of its columns, and its intercept is the share of the rest.
    shares = column(survey.estimate(*(rp.glm(f"I({each.formula}) ~ 1") for each in drawn)), "estimate")
    for each, share in zip(drawn, shares, strict=True):
        whole = known(lambda *_: True, *each.columns)
        wanted = weight_of(lambda row, each=each, whole=whole: whole(row) and each.holds(row))
        assert round(share * weight_of(whole)) == wanted, each.formula


def declared(data, *, has_order=True):
    survey = rp.Survey(data, weight="w", psu="id").with_labels(coded=LABELS)
    return survey if has_order else survey.with_labels(grade=dict(zip(GRADES, GRADES, strict=True)))


@cache
def in_pandas():
    frame = FRAME.to_pandas(use_pyarrow_extension_array=True)
    return frame.assign(grade=pd.Categorical(FRAME["grade"].to_list(), GRADES, ordered=True))


def opened(form, folder):
    if form in ("polars", "lazy", "arrow", "parquet"):
        return declared(as_engine(FRAME, form, folder))
    if form == "pandas":
        return declared(in_pandas())
    if form == "parquet of pandas":
        in_pandas().to_parquet(path := folder / "data.parquet")
        return declared(path)
    if form == "csv":
        return declared(as_engine(FRAME, form, folder), has_order=False)
    if form.startswith("glob"):  # the second file has lost its zeros
        ending = form.split()[-1]
        for place, part in enumerate([FRAME[:12], FRAME[12:].cast({"padded": pl.Int64})]):
            getattr(part, f"write_{ending}")(folder / f"part{place}.{ending}")
        return declared(folder / f"part*.{ending}", has_order=ending == "parquet")
    if form == "spss":
        plain = FRAME.with_columns(pl.col("single").cast(pl.String).cast(pl.Float64), pl.col("grade").cast(pl.String))
        pyreadstat.write_sav(
            plain.cast({"flag": pl.Int8}), path := folder / "data.sav", variable_value_labels={"coded": LABELS}
        )
        survey = rp.Survey(path, weight="w", psu="id").with_columns(flag="flag = 1")
        return survey.with_labels(grade=dict(zip(GRADES, GRADES, strict=True)))
    place = rp.table(duckdb.connect(), "written") if form == "written table" else folder / f"written.{form.split()[-1]}"
    declared(FRAME).write(place)
    return rp.Survey(place)


FORMS = ["polars", "lazy", "pandas", "arrow", "parquet", "parquet of pandas", "csv", "glob of csv", "glob of parquet"]
FORMS += ["spss", "written parquet", "written csv", "written table"]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_condition_picks_pythons_rows_from_every_source(form, tmp_path):
    assert_rows_are_pythons(opened(form, tmp_path), form, 40 if form == "polars" else 10)


@pytest.mark.slow
def test_a_condition_picks_pythons_rows_in_every_database(warehouse):
    declared(FRAME).write(table := rp.table(warehouse.connection, warehouse.name()))
    assert_rows_are_pythons(rp.Survey(table), warehouse.kind, 4 if warehouse.kind == "spark" else 16)
