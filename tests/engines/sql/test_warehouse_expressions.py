"""SQL text has one meaning, DuckDB's, in every database."""

import os
import re
import subprocess
import sys

import polars as pl
import pytest
import sqlglot
from databases import also_unusual, on
from expression_cases import EXPRESSIONS, FRAME, derived, disagreements, disagreements_of_query, in_memory

import replicate as rp

# What a dialect's documentation says that it does not have.
LACKING = {"snowflake": r"LOG10\(|IS (TRUE|FALSE)", "trino": r"IS (TRUE|FALSE)|ILIKE|RIGHT\(", "bigquery": "ILIKE"}
# Snowflake refuses these. sqlglot drops BigQuery's escape in LIKE, which `make bigquery` runs.
NOT_READ_BACK = {"snowflake": ["(small * 3)::DOUBLE"], "trino": [], "bigquery": ["word LIKE 'c\\d'"]}
pytestmark = pytest.mark.filterwarnings("ignore:.*(to base 10|does not round down)")


@pytest.mark.slow
@also_unusual()
def test_every_expression_has_the_value_that_it_has_in_memory(warehouse):
    derived(warehouse.load(FRAME)).write(written := rp.table(warehouse.connection, warehouse.name()))
    found = warehouse.query(f"SELECT * FROM {written.name} ORDER BY id ASC")
    assert disagreements(found, in_memory().to_polars()) == {}


@on(["duckdb", "postgres"])
@also_unusual()
def test_every_expression_means_the_same_in_a_standalone_query(warehouse):
    table = warehouse.load(FRAME)
    if warehouse.kind == "postgres":
        warehouse.run("SET jit = off; RESET extra_float_digits")
    else:
        warehouse.run("RESET ieee_floating_point_ops; RESET Calendar")
    assert disagreements_of_query(warehouse.kind, warehouse.query, table=table.name) == {}


@pytest.mark.slow
@pytest.mark.parametrize("dialect", ["snowflake", "bigquery", "trino"])
def test_every_expression_means_the_same_when_sqlglot_reads_the_dialect_back(duck, dialect):
    def run(text):
        assert not re.search(LACKING[dialect], text)
        return duck.query(sqlglot.transpile(text, dialect, "duckdb")[0])

    duck.load(FRAME, "people")
    expressions = [text for text in EXPRESSIONS if text not in NOT_READ_BACK[dialect]]
    assert disagreements_of_query(dialect, run, expressions) == {}


def test_snowflake_refuses_arithmetic_on_32_bit_floats():
    with pytest.raises(rp.ReplicateError, match="'small' holds 32-bit floats"):
        rp.Survey(FRAME).sql(rp.count(), where="small * 3 > 1", dialect="snowflake", table="people")


# The hours 0 to 71 after the start of 2020 in UTC, and the number of them that each condition picks.
HOURS = pl.DataFrame({"hour": range(72)}).with_columns(
    seen=pl.datetime(2020, 1, 1, time_zone="UTC") + pl.duration(hours="hour"), day=pl.date(2020, 1, 3)
)
SHARED = {"seen >= '2020-01-03'": 24, "seen < '2020-01-01 12:00:00+02'": 10, "seen >= TIMESTAMP '2020-01-02 01:00'": 47}
IN_DUCKDB = {
    "seen >= day": 24,
    "day(seen) = 3 AND hour(seen) < 5 AND hour >= 48": 5,
    "seen::DATE = '2020-01-01' AND year(seen) = 2020": 24,
    "date_trunc('day', seen) = seen - to_hours(hour)": 24,
    "day::TIMESTAMPTZ = seen AND hour = 48": 1,
    "coalesce(CASE WHEN hour < 7 THEN seen END, day) < '2020-01-03'": 7,
    "strftime(seen, '%d') = '01'": 24,
    "day(seen AT TIME ZONE 'Asia/Tokyo') = 1": 15,
    "day(to_timestamp(3600 * hour)) = 1": 24,
}
IN_PYTHON = {"seen::TEXT LIKE '2020-01-01%+00'": 24, "make_timestamptz(2020, 1, 1, 3, 0, 0) > seen": 3}


def counts(data, conditions):
    result = rp.Survey(data).estimate(*(rp.count().where(text) for text in conditions))
    return dict(zip(conditions, result.to_polars()["n"], strict=True)), "read from DuckDB" in result.footnote


@pytest.mark.slow
@also_unusual("spark")
def test_a_time_with_no_zone_is_in_utc(warehouse):
    table, conditions = warehouse.load(HOURS), SHARED | (IN_DUCKDB if warehouse.kind == "duckdb" else {})
    assert counts(table, conditions) == (conditions, False)
    for text, expected in IN_PYTHON.items() if warehouse.kind == "duckdb" else ():
        assert rp.Survey(table).estimate(rp.count(), where=text).to_polars()["n"].item() == expected


@pytest.mark.slow
def test_in_memory_neither_the_columns_zone_nor_the_machines_counts(tmp_path):
    HOURS.with_columns(pl.col("seen").dt.convert_time_zone("Asia/Tokyo")).write_parquet(path := tmp_path / "a.parquet")
    conditions = SHARED | IN_DUCKDB | IN_PYTHON
    program = (
        f"import replicate as rp; statistics = [rp.count().where(text) for text in {list(conditions)!r}]\n"
        f"print(*rp.Survey({str(path)!r}).estimate(*statistics).to_polars()['n'])"
    )
    environment = os.environ | {"TZ": "Pacific/Chatham"}
    printed = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, check=True).stdout
    assert list(map(int, printed.split())) == list(conditions.values())


COLLATED = {
    "duckdb": "TEXT COLLATE NOCASE.NOACCENT",
    "postgres": 'TEXT COLLATE "C"',
    "spark": "STRING COLLATE UNICODE_CI_AI",
}


@also_unusual("spark")
def test_a_columns_collation_changes_no_condition(warehouse):
    words = "VALUES ('e'), ('E'), ('é'), ('É'), ('na')"
    kind = COLLATED[warehouse.kind]
    if warehouse.kind == "spark":
        warehouse.run(f"CREATE OR REPLACE TEMP VIEW words AS SELECT CAST(col1 AS {kind}) AS x FROM {words}")
    else:
        warehouse.run(f"CREATE TEMP TABLE words (x {kind}); INSERT INTO words {words}")
    conditions = {
        **dict.fromkeys(["x = 'e'", "x IN ('e', 'f')", "x LIKE 'e%'", "contains(x, 'e')", "x || 'a' = 'ea'"], 1),
        **dict.fromkeys(["upper(x) = 'É'", "lower(x) = 'e'", "x ILIKE 'é'", "x > 'z'"], 2),
        "CASE WHEN length(x) = 1 THEN 'a' ELSE 'A' END = 'A'": 1,
    }
    conditions["x <> 'e'' OR \\'"] = 5
    assert counts(rp.table(warehouse.connection, "words"), conditions) == (conditions, False)
