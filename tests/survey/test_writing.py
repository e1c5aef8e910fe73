import json
import os

import duckdb
import numpy as np
import polars as pl
import pytest
from support import (
    ALL_STATISTICS,
    DESIGN,
    ENGINES,
    GENERATORS,
    ROOT,
    as_engine,
    assert_same,
    replicated,
    row,
    sample,
    weight_matrix,
    with_columns_of,
)

import replicate as rp
from replicate import limits
from replicate.survey.weight_columns import Materializer

DATA = sample((2, 3, 1, 4)).with_columns(size=pl.lit(20), code=pl.format("0{}", "kind"))
SURVEY = rp.Survey(DATA, **DESIGN, fpc="size", lonely="center", center="mean")
WEIGHTED = SURVEY.with_replicates(rp.bootstrap(6))
DESTINATIONS = ["parquet", "csv", "tsv", "table"]


def destination(kind, folder, source=None):
    if kind != "table":
        return folder / f"out.{kind}"
    return rp.table(source.connection if isinstance(source, rp.Table) else duckdb.connect(), "out")


def contents(target):
    return rp.Survey(target).to_polars()


def assert_reopens_alike(survey, written):
    reopened = rp.Survey(written)
    assert reopened.coefficients == survey.coefficients
    assert_same(*(each.estimate(*ALL_STATISTICS, by="code") for each in (survey, reopened)))
    assert_same(*(each.test(rp.independence("group", "kind")) for each in (survey, reopened)), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("generator", [None, *GENERATORS], ids=repr)
@pytest.mark.parametrize("kind", ["frame", *DESTINATIONS])
def test_what_was_written_gives_the_same_results_with_no_argument(generator, kind, tmp_path):
    survey = SURVEY if generator is None else replicated(SURVEY, generator)
    if kind == "frame":
        target = survey.to_polars()
    else:
        survey.write(target := destination(kind, tmp_path))
    assert_reopens_alike(survey, target)
    assert_same(*(each.estimate(rp.mean("y"), variance="linearization") for each in (survey, rp.Survey(target))))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["parquet", "csv", "table"])
@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("derived", [False, True])
def test_every_source_writes_the_same_rows_everywhere(engine, kind, psu, derived, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK", 400)

    def weighted(data):
        survey = rp.Survey(data, weight="w", strata="stratum", psu=psu, lonely="collapse")
        return (survey.with_columns(a="-x", y="y + 1") if derived else survey).with_replicates(rp.bootstrap(6))

    frame = DATA.sample(fraction=1, shuffle=True, seed=2)
    source = as_engine(frame, engine, tmp_path)
    weighted(source).write(target := destination(kind, tmp_path, source))
    pl.testing.assert_frame_equal(contents(target), weighted(frame).to_polars(), check_dtypes=False, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["polars", "table"])
@pytest.mark.parametrize("kind", DESTINATIONS)
def test_supplied_factors_are_written_as_finished_weights(engine, kind, tmp_path):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (len(DATA), 5))
    source = as_engine(with_columns_of(DATA, factors), engine, tmp_path)
    survey = rp.Survey(source, weight="w", replicate_factors="r[0-9]", scale=[1, 2, 3, 4, 5], df=17.5)
    survey.write(target := destination(kind, tmp_path, source))
    assert_reopens_alike(survey, target)
    np.testing.assert_allclose(weight_matrix(rp.Survey(target)), factors * DATA["w"].to_numpy()[:, None])


@pytest.mark.parametrize("kind", DESTINATIONS)
def test_nothing_is_replaced_without_overwrite(kind, tmp_path):
    WEIGHTED.write(target := destination(kind, tmp_path))
    other = rp.Survey(target).with_replicates(rp.bootstrap(3))
    with pytest.raises(rp.ReplicateError, match="overwrite=True"):
        other.write(target)
    assert len(rp.Survey(target).coefficients) == 6
    other.write(target, overwrite=True)
    assert contents(target).columns == [*DATA.columns, "repw1", "repw2", "repw3"]


@pytest.mark.sampled
@pytest.mark.parametrize("kind", DESTINATIONS)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, rp.ReplicateError])
def test_a_write_that_fails_midway_leaves_what_was_there(kind, failure, tmp_path, monkeypatch):
    WEIGHTED.write(target := destination(kind, tmp_path))
    before, files, batches = contents(target), sorted(tmp_path.iterdir()), Materializer.checked_batches

    def failing(self, columns):
        yield from batches(self, columns)
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(Materializer, "checked_batches", failing)
        with pytest.raises(failure):
            SURVEY.with_replicates(rp.bootstrap(3)).write(target, overwrite=True)
    assert contents(target).equals(before)
    assert sorted(tmp_path.iterdir()) == files
    if kind == "table":
        assert target.connection.sql("SHOW TABLES").fetchall() == [("out",)]


def test_a_csv_file_keeps_its_description_if_it_cannot_be_replaced(tmp_path, monkeypatch):
    WEIGHTED.write(target := tmp_path / "out.csv")
    replace = os.replace

    def refusing(origin, to):
        if to == target:
            raise PermissionError("in use")
        replace(origin, to)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(rp.ReplicateError, match="in use"):
        SURVEY.with_replicates(rp.bootstrap(3)).write(target, overwrite=True)
    assert_reopens_alike(WEIGHTED, target)


@pytest.mark.slow
def test_a_write_joins_the_callers_transaction():
    connection = duckdb.connect()
    connection.begin()
    WEIGHTED.write(rp.table(connection, "out"))
    assert_reopens_alike(WEIGHTED, rp.table(connection, "out"))
    connection.rollback()
    assert connection.sql("SHOW TABLES").fetchall() == []


def test_rows_that_stay_in_duckdb_keep_their_types():
    connection = duckdb.connect()
    connection.execute(
        """CREATE TABLE data AS SELECT (['n', 's'])[i % 2 + 1]::ENUM('s', 'n') AS stratum,
        md5((i % 8)::TEXT)::UUID AS psu, (i + 0.5)::DECIMAL(9, 1) AS w, i::HUGEINT AS y
        FROM range(40) AS numbers(i)"""
    )
    survey = rp.Survey(rp.table(connection, "data"), **DESIGN).with_replicates(rp.jackknife())
    survey.write(rp.table(connection, "out"))
    assert connection.table("out").dtypes[:4] == connection.table("data").dtypes
    assert_same(*(each.estimate(rp.mean("y")) for each in (survey, rp.Survey(rp.table(connection, "out")))))


@pytest.mark.slow
@pytest.mark.parametrize("name", ['x"; drop table t; --', "it's", 'other."a.b"', "Order"])
def test_names_stay_text_in_sql(name):
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t (i INT); CREATE SCHEMA other")
    odd = "w'); drop table t; --\""
    survey = rp.Survey(DATA.rename({"w": odd, "psu": "*"}), weight=odd, psu="*").with_replicates(rp.jackknife())
    survey.write(rp.table(connection, name))
    rp.Survey(rp.table(connection, name)).with_replicates(rp.jackknife()).write(rp.table(connection, "again"))
    assert_reopens_alike(survey, rp.table(connection, "again"))
    assert connection.sql("SELECT count(*) FROM t").fetchall() == [(0,)]


def test_weights_that_lost_their_description_are_refused(tmp_path):
    WEIGHTED.write(tmp_path / "out.csv")
    (tmp_path / "out.csv.replicate.json").unlink()
    for orphan in (tmp_path / "out.csv", WEIGHTED.to_polars().with_columns(z=1)):
        with pytest.raises(rp.ReplicateError, match="no description"):
            rp.Survey(orphan)


def test_an_argument_replaces_what_was_stored():
    written = WEIGHTED.to_polars()
    assert row(rp.Survey(written, df=3).estimate(rp.mean("y")))["df"] == 3
    assert rp.Survey(written, method="sdr").coefficients == [4 / 6] * 6


def test_other_columns_named_like_the_weights_are_not_replaced():
    with pytest.raises(rp.ReplicateError, match="already has 'REPW2'"):
        WEIGHTED.with_columns(REPW2="1").to_polars()


@pytest.mark.parametrize(("change", "message"), [({"version": 99}, "Upgrade"), ({"replicates": {}}, "damaged")])
def test_a_description_that_cannot_be_read_is_refused(change, message, tmp_path):
    WEIGHTED.write(tmp_path / "out.csv")
    sidecar = tmp_path / "out.csv.replicate.json"
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | change))
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(tmp_path / "out.csv")


@pytest.mark.parametrize("kind", ["parquet", "csv", "sql"])
def test_format_version_1_opens_whole(kind):
    """The fixtures are kept as they were first written. The expected values are worked out in their README."""
    data = ROOT / f"tests/formats/version_1.{kind}"
    if kind == "sql":
        data = rp.table(duckdb.connect().execute(data.read_text()), "weights")
    survey = rp.Survey(data)
    assert survey.coefficients == pytest.approx([0.25, 0.25, 2 / 3, 2 / 3, 2 / 3])
    for variance in ("replication", "linearization"):
        found = row(survey.estimate(rp.total("y"), variance=variance))
        assert (found["estimate"], found["se"] ** 2, found["df"]) == pytest.approx((220, 1400, 3))
    assert survey.to_polars()["stratum"].to_list() == ["01", "01", "02", "02", "02"]
