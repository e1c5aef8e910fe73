"""Expressions that every dialect must give the values that they have in memory, and synthetic rows for them."""

import datetime
import math
import re
from decimal import Decimal
from functools import cache

import polars as pl
import pytest
from support import IS_DUCKDB_1

import replicate as rp

FRAME = pl.DataFrame(
    {
        "id": range(7),
        "a": pl.Series([2_000_000_000, -7, 3, 0, None, 25, -15], dtype=pl.Int32),
        "x": [2.5, -3.5, 1000.0, 0.0, math.nan, None, 0.125],
        "small": pl.Series([0.1, 0.2, 0.7, 1, None, math.nan, 3], dtype=pl.Float32),
        "cents": pl.Series([Decimal(n) / 100 for n in (250, -350, 10, 0, 199, 5, 7)], dtype=pl.Decimal(9, 2)),
        "word": ["ab", "B", "c\\d", " it's ", None, "${env:HOME}", "100%"],
        "code": ["01", "7", "12", None, "3", "4", "5"],
        "flag": [True, False, None, True, False, True, True],
        "day": [datetime.date(2020 + n, 1 + n, 9 + n) for n in range(7)],
    }
)
EXPRESSIONS = [
    *("flag IS TRUE", "flag IS FALSE", "flag IS NOT FALSE", "greatest(a, x, cents)", "least(word, 'a')", "day::TEXT"),
    *("sqrt(x) > 1", "sqrt(x) IS NULL", "coalesce(a / x * 0, 7)", "sign(ln(x))", "log(x) = 3", "a * 0.1 = 0.3"),
    *("right(word, 3)", "trim(word || chr(9))", "word = 'ab' OR word = 'b'", "word NOT ILIKE 'A%'", "(a / 2) / 2"),
    *("a + a", "a * a", "-a - (1 - a)", "a / 2", "1 / a", "a / x", "a // 2", "a % 4", "x % 2", "x // 2", "a * 1.5"),
    *("a ^ 2", "power(x, 0.5)", "power(x, -1)", "sqrt(x)", "ln(x)", "log(x)", "log2(x)", "exp(x)", "exp(-x)"),
    *("abs(a)", "sign(x)", "floor(x)", "ceil(x)", "floor(cents)", "floor(1 / x)", "floor(a / 10)", "cents / 3"),
    *("round(x)", "round(x, 2)", "round(x, -1)", "round(cents)", "round(cents, 1)", "round(a, -1)", "cents * 2 + a"),
    *("x::INT", "cents::INT", "flag::INT", "code::INT", "code::DOUBLE", "a::TEXT", "a::BOOLEAN", "(small * 3)::DOUBLE"),
    *("coalesce(x, a, 0)", "nullif(a, 3)", "greatest(a, x)", "least(a, 2)", "isnan(a / x)", "x IS NULL"),
    *("x > 1", "small = 0.1", "small <= 0.2", "cents >= 0.1", "a BETWEEN -7 AND 3", "a NOT IN (3, 0)", "a + 0 = '3'"),
    *(
        "a IN (3, NULL)",
        "flag = 1 + 0",
        "flag AND a + 0",
        "NOT flag OR x < 0",
        "flag IS NOT TRUE",
        "a IS DISTINCT FROM 3",
    ),
    *("CASE WHEN a > 0 THEN x WHEN flag THEN 1 END", "CASE a WHEN 3 THEN 'three' ELSE word END", "if(flag, 1, 2.5)"),
    *("word < 'a'", "word IN ('B', ' it''s ')", "word = '${env:HOME}'", "word LIKE 'c\\d'", "word NOT LIKE '%b'"),
    *("word ILIKE 'b%'", "word LIKE '100%'", "length(word)", "upper(word)", "trim(word)", "word || a", "left(word, 1)"),
    *("substr(word, 2, 2)", "starts_with(word, 'c\\')", "contains(word, '%')", "replace(word, 'b', 'z')"),
    *(
        "day > '2022-03-01'",
        "day < DATE '2022-01-01' + INTERVAL 1 YEAR",
        "year(day)",
        "extract(month FROM day)",
        "2 * 3",
    ),
]
if IS_DUCKDB_1:  # which refuses the root or the logarithm of a negative number
    EXPRESSIONS = [re.sub(r"(sqrt|ln|log2?)\(x\)", r"\1(abs(x) + 1)", text) for text in EXPRESSIONS]


def agree(found, expected):
    if isinstance(expected, float) and found is not None:
        return found == pytest.approx(expected, rel=1e-14, nan_ok=True)
    return found == expected


COLUMNS = {text: f"z{place}" for place, text in enumerate(EXPRESSIONS)}


def derived(data):
    return rp.Survey(data).with_columns(**{name: text for text, name in COLUMNS.items()})


@cache
def in_memory():
    return derived(FRAME)


def disagreements(found, expected, expressions=EXPRESSIONS):
    assert found["id"].to_list() == FRAME["id"].to_list()
    pairs = {text: (found[COLUMNS[text]].to_list(), expected[COLUMNS[text]].to_list()) for text in expressions}
    return {text: pair for text, pair in pairs.items() if not all(map(agree, *pair))}


def disagreements_of_query(dialect, run, expressions=EXPRESSIONS, table="people"):
    """`run` gives the result of a standalone query on FRAME's rows, which has each expression as a key."""
    by = ["id", *(COLUMNS[text] for text in expressions)]
    found = run(in_memory().sql(rp.count(), by=by, dialect=dialect, table=table))
    return disagreements(found, in_memory().estimate(rp.count(), by=by).to_polars(), expressions)
