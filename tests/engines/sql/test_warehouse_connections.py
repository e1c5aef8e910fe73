"""What users have in hand works, and is left as it was found."""

import sqlite3
import struct
from contextlib import closing, nullcontext

import duckdb
import polars as pl
import psycopg
import pytest
import sqlalchemy
from databases import UNUSUAL, Warehouse, also_unusual, on
from support import DESIGN, assert_same
from warehouse_surveys import DATA

import replicate as rp
from replicate.cli import data as cli_data
from replicate.cli import main
from replicate.io.source import Source

MEDIAN = rp.median("y")
EXPECTED = rp.Survey(DATA, **DESIGN).estimate(MEDIAN, by="group")


def use(connection, name, out):
    """Estimates, is refused, writes in the database and from Python, and reads the rows."""
    survey, written = rp.Survey(rp.table(connection, name), **DESIGN), rp.table(connection, out)
    assert_same(survey.estimate(MEDIAN, by="group"), EXPECTED)
    with pytest.raises(rp.ReplicateError, match="not a number"):
        survey.estimate(rp.mean("group"))
    survey.with_replicates(rp.jackknife()).write(written)
    rp.Survey(rp.Survey(written).to_polars()).write(written, overwrite=True)
    assert_same(rp.Survey(written).estimate(MEDIAN, by="group", variance="linearization"), EXPECTED)


@pytest.mark.slow
@on(["duckdb", "postgres"])
@also_unusual()
@pytest.mark.parametrize("in_transaction", [False, True])
def test_settings_and_the_transaction_are_left_as_they_were(warehouse, in_transaction):
    name, out = warehouse.load(DATA).name, warehouse.name()
    if in_transaction:
        warehouse.run("BEGIN")
    settings = warehouse.settings()
    use(warehouse.connection, name, out)
    assert warehouse.settings() == settings
    warehouse.run("ROLLBACK" if in_transaction else "BEGIN")
    assert (
        warehouse.query(f"SELECT 1 FROM information_schema.tables WHERE table_name = '{out}'").height != in_transaction
    )


def test_spark_keeps_its_settings(spark):
    table = spark.load(DATA.select("y"))
    with spark.with_settings(UNUSUAL["spark"]):
        settings = spark.settings()
        with pytest.raises(rp.ReplicateError, match=r"(?i)overflow"):
            rp.Survey(table).estimate(rp.count(), where="CAST(y AS BIGINT) * 9000000000000000000 > 0")
        assert spark.settings() == settings


def test_a_view_shows_what_it_shows_under_the_connections_own_settings(duck, postgres):
    view = "SELECT EXTRACT(DAY FROM TIMESTAMPTZ '2020-01-01 20:00:00+00') AS y FROM generate_series(1, 3)"
    for warehouse in (duck, postgres):
        warehouse.run(f"SET TimeZone = 'Asia/Tokyo'; CREATE VIEW {(name := warehouse.name())} AS {view}")
        assert rp.Survey(rp.table(warehouse.connection, name)).estimate(rp.total("y")).to_polars()["estimate"][0] == 6


def test_a_failure_that_aborts_the_callers_duckdb_transaction_says_so(duck):
    survey = rp.Survey(duck.load(DATA), **DESIGN)
    duck.run("BEGIN")
    with pytest.raises(rp.ReplicateError, match="not a number") as refusal:
        survey.estimate(rp.mean("group"))
    assert "aborted" not in str(refusal.value)
    with pytest.raises(rp.ReplicateError, match="aborted your open transaction"):
        survey.estimate(rp.count(), where="CAST('x' || id AS INT) > 0")


def test_a_table_that_is_only_of_use_in_memory_is_fetched(postgres):
    weights = postgres.load(DATA.select("id", r1="w", r2=2 * pl.col("w")))
    joined = rp.Survey(DATA, weight="w").join_replicates(weights, on="id", replicates="r[12]", scale=1)
    assert joined.estimate(rp.count()).to_polars()["se"].item() == pytest.approx(DATA["w"].sum())


@pytest.mark.slow
def test_a_locked_duckdb_configuration_is_no_obstacle(duck):
    name = duck.load(DATA).name
    duck.run("SET default_order = 'DESC'; SET preserve_insertion_order = false; SET lock_configuration = true")
    use(duck.connection, name, "out")


@pytest.mark.parametrize("autocommit", [True, False])
@pytest.mark.parametrize("way", ["prepared", "pipeline"])
def test_prepared_statements_and_pipelines(postgres, postgres_url, autocommit, way):
    name, prepared = postgres.load(DATA).name, "SELECT name, statement FROM pg_prepared_statements ORDER BY name"
    with psycopg.connect(postgres_url, autocommit=autocommit, prepare_threshold=0) as connection:
        connection.execute("PREPARE mine AS SELECT 1")
        connection.commit()
        before = connection.execute(prepared).fetchall()
        connection.commit()
        with connection.pipeline() if way == "pipeline" else nullcontext():
            use(connection, name, postgres.name())
        assert (connection.info.transaction_status.name, connection.prepare_threshold) == ("IDLE", 0)
        assert connection.execute(prepared).fetchall() == before
        assert connection.execute("EXECUTE mine").fetchone() == (1,)


def test_a_query_that_psycopg_has_prepared_still_runs_on_a_table_that_was_replaced(postgres):
    table, connection = postgres.load(DATA), postgres.connection
    connection.execute("PREPARE mine AS SELECT 1")
    for query in ("SELECT 2", f"SELECT * FROM {table.name}"):
        connection.execute(query, prepare=True)
    rp.Survey(table, **DESIGN).with_replicates(rp.bootstrap(3)).write(table, overwrite=True)
    assert len(connection.execute(query, prepare=True).description) == DATA.width + 3
    assert (connection.execute("EXECUTE mine").fetchone(), connection.prepared_max) == ((1,), 100)


def test_a_connections_own_loaders_round_nothing(postgres):
    class Rounding(psycopg.adapt.Loader):
        format = psycopg.pq.Format.BINARY

        def load(self, data):
            return round(*struct.unpack("!d", data))

    survey = rp.Survey(postgres.load(DATA), **DESIGN)
    postgres.connection.adapters.register_loader("float8", Rounding)
    assert_same(survey.estimate(MEDIAN, by="group"), EXPECTED)


@pytest.mark.parametrize("replicates", [3, 1000], ids=["columns", "array"])
def test_grants_on_the_columns_of_an_estimate_are_enough(postgres, replicates):
    survey = rp.Survey(DATA, **DESIGN).with_replicates(rp.bootstrap(replicates, seed=1))
    survey.write(table := rp.table(postgres.connection, name := postgres.name()))
    weights = "repw1, repw2, repw3" if replicates == 3 else "repw"
    postgres.run(f"CREATE ROLE {name}; GRANT SELECT (stratum, psu, w, y, {weights}) ON {name} TO {name}")
    with postgres.connection.transaction():
        postgres.run(f"SET LOCAL ROLE {name}")
        assert_same(rp.Survey(table).estimate(rp.total("y")), survey.estimate(rp.total("y")))
        for call in (lambda: rp.Survey(table).estimate(rp.total("x")), rp.Survey(table).to_polars):
            with pytest.raises(rp.ReplicateError, match=r"may not read .*'x'.*view"):
                call()


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_text_keeps_its_values_in_any_encoding_or_is_refused(postgres, postgres_url, encoding):
    postgres.run(f"CREATE DATABASE {(name := postgres.name())} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    frame = pl.DataFrame({"città": ["Genève", "Zürich", "Genève", None], "y": [1, 2, 4, 8]})
    with psycopg.connect(postgres_url, dbname=name, autocommit=True) as connection:
        rp.Survey(frame).write(table := rp.table(connection, "t"))
        survey = rp.Survey(table)
        totals = survey.estimate(rp.total("y"), by="città", where="città <> 'Zürich' OR y = 8").to_polars()
        assert totals.select("città", "estimate").rows() == [("Genève", 5), (None, 8)]
        assert survey.to_polars().equals(frame)
        if encoding == "LATIN1":
            with pytest.raises(rp.ReplicateError, match="encoding"):
                rp.Survey(pl.DataFrame({"city": ["Łódź"]})).write(table, overwrite=True)
            return
        with pytest.raises(rp.ReplicateError, match="count bytes"):
            survey.estimate(rp.count(), where="length(città) = 6")
        connection.execute(rb"INSERT INTO t VALUES (E'\xe9', 16)")
        with pytest.raises(rp.ReplicateError, match="encoding"):
            survey.to_polars()


@pytest.fixture(params=["duckdb", "postgres"])
def engine(request, postgres_url, tmp_path):
    is_duckdb = request.param == "duckdb"
    url = f"duckdb:///{tmp_path}/a.duckdb" if is_duckdb else postgres_url.replace("postgresql:", "postgresql+psycopg:")
    yield (made := sqlalchemy.create_engine(url))
    made.dispose()


def test_a_sqlalchemy_engine_lends_a_connection_for_each_call(engine, monkeypatch):
    names = Warehouse(None, None)
    rp.Survey(DATA).write(table := rp.table(engine, names.name()))
    use(engine, table.name, names.name())
    survey = rp.Survey(table, **DESIGN)
    monkeypatch.delattr(Source, "batches")
    survey.with_replicates(rp.jackknife()).write(table, overwrite=True)
    assert engine.pool.checkedout() == 0


def test_a_write_joins_the_transaction_of_a_sqlalchemy_connection(engine):
    names = Warehouse(None, None)
    with engine.connect() as connection:
        rp.Survey(DATA).write(table := rp.table(connection, names.name()))
        transaction = connection.begin()
        use(connection, table.name, out := names.name())
        transaction.rollback()
    with pytest.raises(rp.ReplicateError, match="connection is closed"):
        rp.Survey(table)
    assert rp.Survey(rp.table(engine, table.name)).to_polars().height == len(DATA)
    with pytest.raises(rp.ReplicateError, match="no table"):
        rp.Survey(rp.table(engine, out))


def test_anything_else_is_refused_by_its_modules_name(duck):
    with closing(sqlite3.connect(":memory:")) as connection:
        with pytest.raises(rp.ReplicateError, match=r"not a sqlite3\.Connection\. Read the rows into a data frame"):
            rp.table(connection, "t")
        with pytest.raises(rp.ReplicateError, match=r"from a sqlite3\.Connection\..*rp\.table"):
            rp.Survey(connection)
    with pytest.raises(rp.ReplicateError, match=r"not a sqlalchemy\.Engine on sqlite\+pysqlite\. Read the rows"):
        rp.table(sqlalchemy.create_engine("sqlite://"), "t")


def test_a_spark_data_frame_is_computed_in_place_and_stays_cached(spark, monkeypatch):
    frame = spark.connection.table(spark.load(DATA.select("stratum", "psu", "w", "y")).name).where("y > 0").cache()
    tables = spark.tables()
    monkeypatch.delattr(Source, "batches")
    found = rp.Survey(frame, **DESIGN).estimate(rp.mean("y"))
    monkeypatch.undo()
    assert_same(found, rp.Survey(DATA, **DESIGN).estimate(rp.mean("y")))
    assert (spark.tables(), frame.storageLevel.useMemory) == (tables, True)
    frame.unpersist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_ibis_table_is_computed_in_place_or_says_that_it_is_fetched(duck, monkeypatch):
    import ibis

    rp.Survey(DATA, **DESIGN).write(rp.table(duck.connection, "homes"))
    homes = ibis.duckdb.from_connection(duck.connection).table("homes")
    with pytest.warns(rp.ReplicateWarning, match="fetched into memory"):
        survey = rp.Survey(homes.filter(homes.id >= 0), **DESIGN)
    assert_same(survey.estimate(MEDIAN, by="group"), EXPECTED)
    monkeypatch.delattr(Source, "batches")
    assert_same(rp.Survey(homes).estimate(MEDIAN, by="group"), EXPECTED)


def test_the_command_installs_no_extension(tmp_path, capsys, monkeypatch):
    with cli_data.connect(tmp_path / "a.duckdb", read_only=False) as connection:
        assert connection.sql("SELECT current_setting('autoinstall_known_extensions')").fetchall() == [(False,)]
    with closing(sqlite3.connect(tmp_path / "b.db")) as connection:
        connection.execute("CREATE TABLE t (y)")
    monkeypatch.delattr(duckdb, "connect")
    assert main(["estimate", str(tmp_path / "b.db"), "--table", "t", "count"]) == 1
    assert "is a SQLite database" in capsys.readouterr().err
