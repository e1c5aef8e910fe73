"""Slips that look like results: a forgotten weight, a code among amounts, one imputation of several."""

import json
import pickle

import duckdb
import numpy as np
import polars as pl
import pytest
from databases import QUICK
from support import DESIGN, ENGINES, as_engine, assert_same, column, quiet, replicated, row, sample

import replicate as rp
from replicate.cli import main
from replicate.statistics.descriptive import special_codes

ROWS = sample([3, 2, 4]).with_columns(
    people=500 * pl.col("stratum") ** 2,
    psus=10 + pl.col("stratum"),
    members=20 + 7 * pl.col("psu") + pl.col("stratum"),
    share=pl.col("stratum") / 10,
    name=pl.format("it's {}", "stratum").cast(pl.Categorical),
)
PSU_WEIGHT = pl.col("psus") / pl.col("psu").n_unique().over("stratum")
# Each design, with its weights written out.
FPC = {
    "rows": ({"strata": "stratum", "fpc": "people"}, pl.col("people") / pl.len().over("stratum")),
    "text": ({"strata": "name", "fpc": "people"}, pl.col("people") / pl.len().over("stratum")),
    "fractions": ({"strata": "stratum", "fpc": "share"}, 1 / pl.col("share")),
    "clusters": ({"strata": "stratum", "psu": "psu", "fpc": "psus"}, PSU_WEIGHT),
    "two stages": (
        {"strata": "stratum", "psu": ["psu", "id"], "fpc": ["psus", "members"]},
        PSU_WEIGHT * pl.col("members") / pl.len().over("stratum", "psu"),
    ),
}


def totals(survey):
    return survey.estimate(rp.total("y"), rp.median("y"), by="kind", where="x > 4")


def by_hand(name, rows=ROWS):
    design, weight = FPC[name]
    return rp.Survey(rows.with_columns(w=weight), weight="w", **design)


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "polars") for name in FPC), *zip([*FPC] * 2, ENGINES[1:], strict=False)]
)
def test_an_fpc_with_no_weight_gives_the_weights(name, engine, tmp_path):
    found = totals(rp.Survey(as_engine(ROWS, engine, tmp_path), **FPC[name][0]))
    assert_same(found, totals(by_hand(name)))
    assert "unweighted" not in str(found)
    assert "N/n" in found.footnote


@pytest.mark.slow
@pytest.mark.parametrize("warehouse", QUICK, indirect=True)
@pytest.mark.parametrize("name", ["text", "two stages"])
def test_those_weights_in_a_database(name, warehouse):
    rows = ROWS.cast({"name": pl.String})
    survey = rp.Survey(warehouse.load(rows), **FPC[name][0])
    found = totals(survey)
    assert_same(found, totals(by_hand(name)))
    assert "read from DuckDB" not in found.footnote
    queried, expected = warehouse.query(survey.sql(rp.total("y"))), row(by_hand(name).estimate(rp.total("y")))
    assert queried.select("estimate", "se").row(0) == pytest.approx((expected["estimate"], expected["se"]))
    survey.write(written := rp.table(warehouse.connection, warehouse.name()))
    assert_same(totals(rp.Survey(written)), found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rows", "two stages"])
@pytest.mark.parametrize("destination", ["a.parquet", "a.csv", "table"])
def test_those_weights_go_into_replicates_and_are_written(name, destination, tmp_path):
    survey, expected = (replicated(each, rp.jackknife()) for each in (rp.Survey(ROWS, **FPC[name][0]), by_hand(name)))
    survey.write(place := rp.table(duckdb.connect(), "t") if destination == "table" else tmp_path / destination)
    with quiet():
        for each in (survey, rp.Survey(place), pickle.loads(pickle.dumps(survey))):
            assert_same(totals(each), totals(expected))


def test_those_weights_with_no_strata_lonely_strata_imputations_and_steps():
    assert row(rp.Survey(ROWS.with_columns(size=900), fpc="size").estimate(rp.count()))["estimate"] == pytest.approx(
        900
    )
    lonely = ROWS.filter((pl.col("stratum") != 2) | (pl.col("psu") == 1))
    collapsed = rp.Survey(lonely, **FPC["clusters"][0], lonely="collapse").estimate(rp.count())
    assert row(collapsed)["estimate"] == pytest.approx(lonely.select(PSU_WEIGHT.sum()).item())
    stacked = pl.concat(ROWS.with_columns(m=m) for m in (1, 2))
    assert row(rp.Survey(stacked, **FPC["rows"][0], imputation="m").estimate(rp.count()))["estimate"] == pytest.approx(
        7000
    )
    step = rp.poststratify("group", {"a": 2000, "b": 3000, "c": 2500})
    assert_same(totals(rp.Survey(ROWS, **FPC["rows"][0]).adjust(step)), totals(by_hand("rows").adjust(step)))


def test_those_weights_do_not_outlive_their_rows(tmp_path):
    ROWS.write_parquet(path := tmp_path / "a.parquet")
    survey = rp.Survey(path, **FPC["rows"][0])
    query = survey.sql(rp.count(), table="t")
    ROWS[1:].write_parquet(path)
    with pytest.raises(rp.ReplicateError, match="declare the survey again"):
        survey.estimate(rp.count())
    connection = duckdb.connect()
    connection.read_parquet(str(path)).create("t")
    assert connection.sql(query).pl()["estimate"].item() is None


def test_a_fraction_of_0_gives_no_weights():
    with pytest.warns(rp.ReplicateWarning, match="fraction of 0"):
        survey = rp.Survey(ROWS.with_columns(share=0), **FPC["fractions"][0])
    assert row(survey.estimate(rp.count()))["estimate"] == len(ROWS)


def test_what_was_stored_with_an_fpc_and_no_weight_stays_unweighted(tmp_path):
    by_hand("rows").write(path := tmp_path / "a.parquet")
    stored = json.loads(pl.read_parquet_metadata(path)["replicate"]) | {"weight": None}
    ROWS.write_parquet(path, metadata={"replicate": json.dumps(stored)})
    found = rp.Survey(path).estimate(rp.count())
    assert row(found)["estimate"] == len(ROWS)
    assert "(unweighted)" in str(found)


def test_the_command_derives_the_weights(tmp_path, capsys):
    ROWS.write_csv(path := tmp_path / "a.csv")
    main(["estimate", str(path), "count", "--strata", "stratum", "--fpc", "people", "--format", "json"])
    assert json.loads(capsys.readouterr().out)[0]["estimate"] == pytest.approx(500 + 2000 + 4500)


def results_of(survey):
    means, tests = survey.estimate(rp.mean("y"), by="group"), survey.test(rp.independence("group", "kind"))
    fit = means.wls("1")
    yield from (means, means.contrast([1, -1, 0]), means.wald([1, -1, 0]), means.simultaneous(), means.flag(min_n=3))
    yield from (means.satterthwaite(), means.exponentiate(), fit, fit.fitted(), fit.model_fit(), tests)
    yield from (survey.compare(rp.mean("y")), rp.two_way(survey, "group", "kind"))


@pytest.mark.parametrize("weight", [None, "w"])
def test_every_title_says_if_there_is_no_weight(weight):
    for result in results_of(rp.Survey(ROWS, **DESIGN | {"weight": weight})):
        assert str(result).partition("\n--")[0].count("(unweighted)") == (weight is None)
        assert ("unweighted" in result._repr_html_()) == (weight is None)


def test_unused_weights_are_pointed_out():
    nhanes = ROWS.rename({"w": "WTMEC2YR", "stratum": "SDMVSTRA", "psu": "SDMVPSU"})
    with pytest.warns(rp.ReplicateWarning, match="unweighted.*preset='nhanes"):
        rp.Survey(nhanes).estimate(rp.mean("y"))
    rows = ROWS.with_columns(**{f"bsw{r}": pl.col("w") * (1 + (pl.col("id") + r) % 3) / 2 for r in range(1, 10)})
    for weight, slip in ((None, "unweighted"), ("w", "as independent")):
        with pytest.warns(rp.ReplicateWarning, match=f"{slip}.*'bsw1' to 'bsw9'"):
            rp.Survey(rows, weight=weight).test(rp.independence("group", "kind"))
    # Warnings are errors here, so these have none.
    rp.Survey(rows, **DESIGN).estimate(rp.mean("y"))
    rp.Survey(rows, weight="w", replicates="bsw[0-9]", method="bootstrap").estimate(rp.mean("y"))


@pytest.mark.parametrize(
    ("labels", "special"),
    [
        ({9999999: "N/A"}, [9999999]),
        ({0: "no", 1: "yes"}, []),
        ({1: "poor", 2: "fair", 3: "good"}, []),
        ({0: "left", 10: "right", 88: "weiß nicht"}, [88]),
        ({-2: "--", -1: "-", 0: "0", 1: "+", 2: "++"}, []),
        ({-1: "keine Angabe", 1: "ja", 2: "nein", 9: "entfällt"}, [-1, 9]),
        ({1: "yes", 2: "no", 3: "Don't know"}, [3]),
        ({0: "NIU", "a": "refused"}, [0]),
        ({0: "none"}, []),
    ],
)
def test_which_codes_are_no_amounts(labels, special):
    assert list(special_codes(labels)) == special


@pytest.mark.parametrize("in_table", [False, True])
def test_a_labelled_code_among_amounts_is_noted_where_rows_hold_it(in_table, tmp_path):
    coded = (pl.col("group") == "b") & (pl.col("id") % 3 == 0)
    rp.Survey(ROWS.with_columns(y=pl.when(coded).then(9999999).otherwise("y")), **DESIGN).write(
        path := tmp_path / "a.parquet"
    )
    stored = json.loads(pl.read_parquet_metadata(path)["replicate"]) | {"labels": {"y": [[9999999, "N/A"]]}}
    pl.read_parquet(path).write_parquet(other := tmp_path / "b.parquet", metadata={"replicate": json.dumps(stored)})
    survey, note = rp.Survey(other), "the code 9999999 (N/A) of y is counted as a number"
    if in_table:
        survey.write(table := rp.table(duckdb.connect(), "t"))
        survey = rp.Survey(table)
    statistics = rp.mean("y"), rp.total("y") / 2, rp.ratio("x", "y"), rp.median("y"), rp.glm("y ~ 1")
    found = survey.estimate(*statistics, by="group")
    assert [note in (each or "") for each in column(found, "note")] == [False] * 5 + [True] * 5 + [False] * 5
    means = survey.estimate(rp.mean("y"), by="group")
    assert list(column(means.contrast([[1, -1, 0], [1, 0, -1]]), "note")) == [note, None]
    assert row(survey.estimate(rp.mean("y"), where="y < 9999999"))["note"] is None


STACKED = pl.concat(ROWS.with_columns(m=m, y=pl.col("y") + m * pl.col("x")) for m in (1, 2, 3))


@pytest.mark.parametrize("engine", ["polars", "csv", "table"])
def test_where_on_the_imputation_column_picks_imputations(engine, tmp_path):
    survey, statistics = (
        rp.Survey(as_engine(STACKED, engine, tmp_path), **DESIGN, imputation="m"),
        (rp.total("y"), rp.mean("y")),
    )
    one = survey.estimate(*statistics, where="m = 2 AND x > 4")
    assert_same(one, rp.Survey(STACKED.filter(m=2), **DESIGN).estimate(*statistics, where="x > 4"))
    assert "One imputation alone" in one.footnote
    two = rp.Survey(STACKED.filter(pl.col("m") > 1), **DESIGN, imputation="m").estimate(*statistics)
    assert_same(survey.estimate(*statistics, where=pl.col("m") > 1), two)


@pytest.mark.parametrize("engine", ["polars", "csv", "table"])
def test_a_column_made_of_the_imputation_column_picks_imputations_too(engine, tmp_path):
    survey = rp.Survey(as_engine(STACKED, engine, tmp_path), **DESIGN, imputation="m")
    survey = survey.with_columns(copy="m").with_columns(picked="copy = 2 AND x > 4")
    alone = rp.Survey(STACKED.filter(m=2), **DESIGN).estimate(rp.total("y"), where="x > 4")
    assert_same(survey.estimate(rp.total("y"), where="picked"), alone)
    with pytest.raises(rp.ReplicateError, match="numbers the imputations"):
        survey.estimate(rp.count(), by="copy")
    across = survey.with_columns(size=pl.len().over("stratum"))
    with pytest.raises(rp.ReplicateError, match="on 'm' itself"):
        across.estimate(rp.count(), where="picked AND size > 0")


def test_a_domain_that_one_imputation_lacks_by_chance_is_still_pooled():
    top = STACKED.filter(m=1)["y"].max()
    found = rp.Survey(STACKED, **DESIGN, imputation="m").estimate(rp.count(), where=f"m < 3 AND y > {top}")
    assert row(found)["estimate"] == pytest.approx(np.sum(STACKED.filter(pl.col("y") > top, m=2)["w"].to_numpy()) / 2)


def test_the_imputation_column_makes_no_groups():
    survey = rp.Survey(STACKED, **DESIGN, imputation="m")
    for statistic, by in ((rp.count(), "M"), (rp.count().where("m = 1"), None)):
        with pytest.raises(rp.ReplicateError, match="numbers the imputations"):
            survey.estimate(statistic, by=by)
