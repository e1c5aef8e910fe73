"""What takes another path under Polars 1 or DuckDB 1, which `make lowest` installs."""

import datetime

import duckdb
import polars as pl
import pytest
from support import IS_DUCKDB_1, row

import replicate as rp
from replicate.io.plan import is_by_row

ROWS = pl.DataFrame({"kept": [3, 1, 2, None], "result": ["a", "b", "a", "a"]})
NUMBER, WORD = pl.col("kept"), pl.col("result")
only_duckdb_1 = pytest.mark.skipif(not IS_DUCKDB_1, reason="DuckDB 2 has no such limit")


@pytest.mark.parametrize(
    "expression",
    [
        *(NUMBER + 1, NUMBER.is_in([1, 2]), WORD.replace_strict({"a": 1}, default=0), NUMBER.fill_null(0)),
        *(NUMBER - NUMBER.mean(), NUMBER.cum_sum(), NUMBER.shift(), NUMBER.sum().over(WORD), pl.int_range(pl.len())),
        *(NUMBER.fill_null(strategy="forward"), WORD.is_duplicated(), NUMBER.map_batches(pl.Series.reverse, pl.Int64)),
    ],
    ids=str,
)
def test_an_expression_is_by_row_if_each_row_alone_gives_its_value(expression):
    alone = pl.concat(each.select(expression) for each in ROWS.iter_slices(1))
    assert is_by_row(expression, ROWS.schema) == alone.equals(ROWS.select(expression))


def test_a_relation_on_a_read_only_database_keeps_its_values(tmp_path):
    with duckdb.connect(tmp_path / "data.duckdb") as connection:
        connection.execute(
            "CREATE TABLE t AS SELECT 2 AS _con, '1' || repeat('0', 38) AS digits, "
            "INTERVAL 2 DAY AS days, INTERVAL 1 MONTH AS months"
        )
    with duckdb.connect(tmp_path / "data.duckdb", read_only=True) as connection:
        survey = rp.Survey(connection.sql("SELECT _con, digits::HUGEINT AS huge, days, months FROM t"))
        assert survey.to_polars().row(0) == (2, str(10**38), datetime.timedelta(days=2), "1 month")


@only_duckdb_1
def test_a_relation_of_duckdb_1_is_refused_under_a_setting_that_changes_its_types(duck):
    survey = rp.Survey(duck.connection.sql("SELECT range AS y FROM range(3)"))
    duck.run("SET arrow_lossless_conversion = true")
    with pytest.raises(rp.ReplicateError, match="arrow_lossless_conversion is set"):
        survey.estimate(rp.total("y"))


@only_duckdb_1
def test_the_logarithm_of_0_is_refused_with_a_way_out_that_works():
    survey = rp.Survey(pl.DataFrame({"x": [0.0, 1.0, 9.0]}))
    with pytest.raises(rp.ReplicateError, match=r"CASE WHEN x > 0 THEN ln\(x\) END"):
        survey.estimate(rp.count(), where="ln(x) > 1")
    assert row(survey.estimate(rp.count(), where="CASE WHEN x > 0 THEN ln(x) END > 1"))["n"] == 1
