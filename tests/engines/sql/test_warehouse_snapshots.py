"""One call sees one state of a table, and a survey notices that its table has been written anew."""

import polars as pl
import psycopg
import pytest
from databases import on
from support import DESIGN, IS_DUCKDB_1, assert_same
from warehouse_surveys import DATA

import replicate as rp
from replicate.io.databases.duckdb import DuckDB
from replicate.io.databases.postgres import Postgres
from replicate.io.databases.spark import Spark

VARIANCE = rp.variance("y")
EXPECTED = rp.Survey(DATA, **DESIGN).estimate(VARIANCE)
# None changes a count, a group or a PSU, which the scans would notice by themselves.
CHANGES = ["SET w = 3 * w", "SET y = y + 100 WHERE id = 5"]


@pytest.fixture
def after_a_scan(monkeypatch):
    """Takes a function, and calls it once the next scan of any database is over."""
    waiting = []

    def watch(database):
        def fetch(*arguments, original=database.fetch):
            result = original(*arguments)
            while waiting:
                waiting.pop()()
            return result

        monkeypatch.setattr(database, "fetch", fetch)

    for database in (DuckDB, Postgres, Spark):
        watch(database)
    yield waiting.append
    assert not waiting


@pytest.fixture
def other(warehouse, postgres_url):
    """A second connection to the same database."""
    is_duckdb = warehouse.kind == "duckdb"
    with warehouse.connection.cursor() if is_duckdb else psycopg.connect(postgres_url, autocommit=True) as connection:
        yield connection


@on(["duckdb", "postgres"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_call_has_one_snapshot(warehouse, other, after_a_scan, change):
    survey = rp.Survey(table := warehouse.load(DATA), **DESIGN)
    after_a_scan(lambda: other.execute(f"UPDATE {table.name} {change}"))
    assert_same(survey.estimate(VARIANCE), EXPECTED)
    assert_same(survey.estimate(rp.total("y")), rp.Survey(survey.to_polars()).estimate(rp.total("y")))
    assert survey.to_polars().select(pl.col("w").dot("y")).item() > DATA["w"].dot(DATA["y"]) + 1


@on(["duckdb", "postgres"])
def test_the_parts_of_a_two_way_table_and_of_a_write_share_a_snapshot(warehouse, other, after_a_scan):
    survey = rp.Survey(table := warehouse.load(DATA), **DESIGN)
    after_a_scan(lambda: other.execute(f"UPDATE {table.name} SET w = w * kind"))
    found, expected = (rp.two_way(each, "kind", "yes") for each in (survey, rp.Survey(DATA, **DESIGN)))
    assert_same(found.tests, expected.tests)
    replicated = survey.with_replicates(rp.jackknife())
    after_a_scan(lambda: other.execute(f"UPDATE {table.name} SET w = -1"))
    replicated.write(written := rp.table(warehouse.connection, warehouse.name()))
    assert warehouse.query(f"SELECT MIN(w) FROM {written.name}").item() == 0


@on(["postgres"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("is_view", [False, True])
def test_in_a_read_committed_transaction_a_change_is_refused(warehouse, other, after_a_scan, change, is_view):
    name, elsewhere = warehouse.load(DATA).name, warehouse.load(DATA).name
    warehouse.run(f"CREATE VIEW {name}_view AS SELECT * FROM {name}")
    survey = rp.Survey(rp.table(warehouse.connection, f"{name}_view" if is_view else name), **DESIGN)
    with warehouse.connection.transaction():
        after_a_scan(lambda: other.execute(f"UPDATE {elsewhere} {change}"))
        assert_same(survey.estimate(VARIANCE), EXPECTED)
        after_a_scan(lambda: other.execute(f"UPDATE {name} {change}"))
        with pytest.raises(rp.ReplicateError, match=r"changed while.*REPEATABLE READ"):
            survey.estimate(VARIANCE)
        assert warehouse.query("SELECT name FROM pg_cursors WHERE name <> ''").is_empty()


@on(["postgres"])
@pytest.mark.parametrize("place", ["inside", "duckdb", "file"])
def test_a_write_from_rows_that_changed_is_not_kept(warehouse, other, duck, place, tmp_path, monkeypatch):
    table, scan = warehouse.load(DATA), Postgres._scan
    survey, tables = rp.Survey(table, **DESIGN).with_replicates(rp.jackknife()), warehouse.tables()
    connection = duck.connection if place == "duckdb" else warehouse.connection
    monkeypatch.setattr(
        Postgres, "_scan", lambda *all: (scan(*all), other.execute(f"UPDATE {table.name} SET y = y + 1"))[0]
    )
    with warehouse.connection.transaction(), pytest.raises(rp.ReplicateError, match="changed while"):
        survey.write(tmp_path / "out.parquet" if place == "file" else rp.table(connection, "out"))
    assert (warehouse.tables(), duck.tables(), list(tmp_path.iterdir())) == (tables, set(), [])


@on(["duckdb"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.skipif(IS_DUCKDB_1, reason="the rows of its relations are read into Python")
def test_a_relation_has_a_snapshot_too_and_leaves_no_transaction(warehouse, other, after_a_scan, change):
    name = warehouse.load(DATA).name
    survey = rp.Survey(warehouse.connection.sql(f"SELECT *, CAST('x' || id AS INT) AS broken FROM {name}"), **DESIGN)
    with pytest.raises(rp.ReplicateError, match="Conversion"):
        survey.estimate(rp.mean("broken"))
    after_a_scan(lambda: other.execute(f"UPDATE {name} {change}"))
    assert_same(survey.estimate(VARIANCE), EXPECTED)


def test_spark_refuses_a_table_whose_files_have_changed(spark, after_a_scan):
    spark.run(f"CREATE TABLE {(name := spark.name())} USING parquet AS SELECT id AS y FROM range(6)")
    survey = rp.Survey(rp.table(spark.connection, name))
    after_a_scan(lambda: spark.run(f"INSERT OVERWRITE {name} SELECT id + 100 FROM range(6)"))
    with pytest.raises(rp.ReplicateError, match="changed while"):
        survey.estimate(VARIANCE)


def test_spark_takes_checksums_of_what_is_not_files(spark, after_a_scan):
    spark.run(f"CREATE TABLE {(name := spark.name())} USING parquet AS SELECT id AS y FROM range(6)")
    survey = rp.Survey(rp.table(spark.connection, name))
    spark.run(f"CACHE LAZY TABLE {name}")
    assert survey.estimate(VARIANCE).to_polars()["estimate"].item() == pytest.approx(3.5)
    after_a_scan(lambda: spark.run(f"INSERT OVERWRITE {name} SELECT id + 100 FROM range(6)"))
    with pytest.raises(rp.ReplicateError, match="changed while"):
        survey.estimate(VARIANCE)


@pytest.mark.slow
def test_a_survey_refuses_a_table_that_has_other_coefficients_now(warehouse, tmp_path):
    design = rp.Survey(DATA.select("stratum", "psu", "w", "y"), **DESIGN)
    table = rp.table(warehouse.connection, warehouse.name())
    design.with_replicates(rp.bootstrap(4)).write(table)
    opened = rp.Survey(table)
    design.with_replicates(rp.sdr(4, order_by="y")).write(table, overwrite=True)
    for call in (
        lambda: opened.estimate(rp.total("y")),
        lambda: opened.sql(rp.total("y")),
        lambda: opened.write(tmp_path / "out.parquet"),
        opened.to_polars,
    ):
        with pytest.raises(rp.ReplicateError, match=r"written anew.*Declare the survey again"):
            call()


@pytest.mark.slow
@on(["duckdb", "postgres"])
def test_a_survey_outlives_a_write_that_changes_nothing_that_it_uses(warehouse):
    rp.Survey(DATA).write(table := rp.table(warehouse.connection, warehouse.name()))
    warehouse.run(f"COMMENT ON TABLE {table.name} IS 'Households'")
    design = rp.Survey(table, **DESIGN)
    design.with_replicates(rp.bootstrap(4)).write(table, overwrite=True)
    assert_same(design.estimate(VARIANCE), EXPECTED)
    (again := rp.Survey(table).with_replicates(rp.jackknife())).write(table, overwrite=True)
    assert_same(again.estimate(VARIANCE), rp.Survey(table).estimate(VARIANCE))
    again.adjust(rp.trim(upper=150)).write(table, overwrite=True)
    for survey in (design, again):
        with pytest.raises(rp.ReplicateError, match="written anew"):
            survey.estimate(VARIANCE)


@on(["duckdb", "postgres"])
def test_a_survey_refuses_a_column_of_another_type(warehouse):
    survey = rp.Survey(table := warehouse.load(DATA), **DESIGN)
    warehouse.run(f"ALTER TABLE {table.name} ADD COLUMN more INT")
    assert_same(survey.estimate(VARIANCE), EXPECTED)
    warehouse.run(f"ALTER TABLE {table.name} ALTER kind TYPE float8; UPDATE {table.name} SET kind = id / 100.0")
    with pytest.raises(rp.ReplicateError, match=r"type of 'kind' .* has changed"):
        survey.estimate(rp.mean("y"), by="kind")
