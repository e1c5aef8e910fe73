"""Weights written to a database, and the command line on one."""

import polars as pl
import pytest
from databases import QUICK, also_unusual, cases, on
from polars.testing import assert_frame_equal
from support import DESIGN, assert_same
from warehouse_surveys import DATA, ROWS, SURVEYS, spoiled

import replicate as rp
from replicate.cli import main
from replicate.io.databases import database
from replicate.io.source import Source
from replicate.survey.weight_columns import Materializer

WAYS = {
    **{name: SURVEYS[name] for name in ("linearized", "factors", "jackknife", "bootstrap")},
    "adjusted": lambda data: SURVEYS["bootstrap"](data).adjust(
        rp.poststratify("kind", {1: 900, 2: 700}), rp.trim(upper=12)
    ),
}


def fresh(warehouse):
    return rp.table(warehouse.connection, warehouse.name())


def assert_holds(warehouse, table, expected):
    stored = warehouse.query(f"SELECT * FROM {table.name} ORDER BY id ASC")
    assert_frame_equal(stored, expected.to_polars(), check_dtypes=False, rel_tol=1e-12)
    assert rp.Survey(table).coefficients == expected.coefficients
    assert_same(rp.Survey(table).estimate(rp.mean("y")), expected.estimate(rp.mean("y")))


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:The weights no longer meet")
@cases("declare", WAYS, spark=["bootstrap"], in_turn=True)
@also_unusual("spark")
def test_rows_are_joined_to_their_factors_where_they_are(warehouse, declare, monkeypatch):
    survey, target = declare(warehouse.load(ROWS)).with_columns(half="y / 2"), fresh(warehouse)
    with monkeypatch.context() as patch:
        patch.delattr(Source, "batches")
        survey.write(target)
    assert_holds(warehouse, target, declare(ROWS).with_columns(half="y / 2"))


@pytest.mark.slow
@also_unusual()
def test_a_frame_is_written_replaced_and_read_back(warehouse):
    frame = DATA.with_columns(
        pl.col("group").cast(pl.Categorical), pl.col("kind").cast(pl.UInt8), note=pl.lit("a\t'\\")
    )
    survey, target = SURVEYS["jackknife"](frame), fresh(warehouse)
    survey.write(target)
    assert_frame_equal(rp.Survey(target).to_polars().sort("id"), survey.to_polars(), check_dtypes=False)
    again, tables = rp.Survey(target).with_replicates(rp.bootstrap(3)), warehouse.tables()
    with pytest.raises(rp.ReplicateError, match="overwrite=True"):
        again.write(target)
    again.write(target, overwrite=True)
    assert_holds(warehouse, target, survey.with_replicates(rp.bootstrap(3)))
    assert warehouse.tables() == tables


@cases("inside", {"inside": True, "outside": False}, spark=["inside"])
def test_a_write_that_fails_leaves_what_was_there(warehouse, inside, monkeypatch):
    rp.Survey(DATA.head(3)).write(target := fresh(warehouse))
    survey = SURVEYS["jackknife"](warehouse.load(DATA) if inside else DATA)
    tables, batches = warehouse.tables(), Materializer.checked_batches

    def interrupt(*_):
        raise KeyboardInterrupt

    def failing(self, columns):
        yield from batches(self, columns)
        interrupt()

    monkeypatch.setattr(database.Contents, "require_rows", interrupt)
    monkeypatch.setattr(Materializer, "checked_batches", failing)
    with pytest.raises(KeyboardInterrupt):
        survey.write(target, overwrite=True)
    assert warehouse.tables() == tables
    assert warehouse.query(f"SELECT COUNT(*) AS n FROM {target.name}").item() == 3


@on(QUICK)
def test_faulty_weights_are_not_written(warehouse):
    survey, tables = SURVEYS["supplied"](warehouse.load(spoiled(ROWS, "r2", None))), warehouse.tables()
    with pytest.raises(rp.ReplicateError, match="'r2' is missing in 2 of"):
        survey.write(fresh(warehouse))
    assert warehouse.tables() == tables


@pytest.mark.parametrize("inside", [True, False])
def test_a_thousand_bootstrap_replicates_fit_a_row_of_postgres(postgres, inside):
    def declare(data):
        return rp.Survey(data, **DESIGN).with_replicates(rp.bootstrap(1000, seed=1))

    declare(postgres.load(ROWS) if inside else ROWS).write(target := fresh(postgres))
    expected = declare(ROWS)
    stored = postgres.query(f"SELECT repw[1] AS a, repw[1000] AS b FROM {target.name} ORDER BY id ASC")
    assert stored.rows() == expected.to_polars().select("repw1", "repw1000").rows()
    expected = expected.estimate(rp.mean("y"), by="kind")
    if inside:
        assert_same(rp.Survey(target).estimate(rp.mean("y"), by="kind"), expected)
    else:
        found = postgres.query(rp.Survey(target).sql(rp.mean("y"), by="kind"))
        assert found["se"].to_list() == pytest.approx(expected.to_polars()["se"].to_list(), rel=1e-9)


def test_a_write_joins_the_callers_transaction_and_names_stay_text(postgres):
    odd, tables = "w'); drop table t; -- %s \\\"", postgres.tables()
    survey = rp.Survey(DATA.rename({"w": odd}), weight=odd, psu="id").with_replicates(rp.bootstrap(3))
    with postgres.connection.transaction(force_rollback=True):
        survey.write(first := rp.table(postgres.connection, 'public."A.b; --"'))
        rp.Survey(first).write(second := rp.table(postgres.connection, "it's"))
        assert_same(*(each.estimate(rp.mean("y")) for each in (rp.Survey(second), survey)))
        assert postgres.tables() == tables | {"A.b; --", "it's"}
    assert postgres.tables() == tables
    with pytest.raises(rp.ReplicateError, match="up to 63 bytes"):
        survey.write(rp.table(postgres.connection, "é" * 32))


def test_a_connection_that_drops_during_a_write_leaves_no_table(postgres, postgres_url, monkeypatch):
    import psycopg

    name, tables = postgres.load(DATA).name, postgres.tables()
    with psycopg.connect(postgres_url) as connection:
        ending = f"SELECT pg_terminate_backend({connection.info.backend_pid}, 5000)"
        monkeypatch.setattr(database.Contents, "require_rows", lambda *_: postgres.run(ending))
        with pytest.raises(rp.ReplicateError, match=r"Cannot write table 'halved'.* PostgreSQL is gone"):
            SURVEYS["jackknife"](rp.table(connection, name)).write(rp.table(connection, "halved"))
    assert postgres.tables() == tables


def test_the_commands_take_a_url_and_print_no_password(postgres, postgres_url, capsys):
    def run(*arguments, status=0):
        assert main(list(arguments)) == status
        printed = capsys.readouterr()
        assert "s3cret" not in printed.out + printed.err
        return printed.out or printed.err

    url, name, out = postgres_url.replace(":@", ":s3cret@"), postgres.load(DATA).name, postgres.name()
    assert "s3cret" in url
    declared = ["--table", name, "--weight", "w", "--strata", "stratum", "--psu", "psu"]
    assert "in PostgreSQL" in run("weights", url, *declared, "--generate", "jackknife", "--output-table", out)
    expected = SURVEYS["jackknife"](DATA).estimate(rp.mean("y")).to_polars()["se"].item()
    printed = pl.read_csv(run("estimate", url, "--table", out, "mean(y)", "--format", "csv").encode())
    assert printed["se"].item() == pytest.approx(expected, rel=1e-9)
    assert postgres.query(run("sql", url, "--table", out, "mean(y)"))["se"].item() == pytest.approx(expected, rel=1e-9)
    assert "needs --table" in run("estimate", url, "count", status=1)
    assert "Cannot connect" in run("estimate", url.replace("/postgres?", "/absent?"), "--table", "t", "count", status=1)
    for password in ("s3cret%zz", "a@s3cret", "s3cret/a"):
        assert "malformed" in run("estimate", url.replace("s3cret", password), "--table", "t", "count", status=1)
