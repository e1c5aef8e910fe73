"""Adjusted weights that are written reopen with the same results, or refuse what they can no longer give."""

import json
import shutil

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import DESIGN, ROOT, assert_same, column, quiet, weight_matrix, with_columns_of
from weighting_support import CASES, CHAIN, DATA, adjusted, slowly

import replicate as rp

SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
FIRST, SECOND = [CASES["nonresponse"]], [CASES["linear"]]
FORMATS = ROOT / "tests/formats"


def both_ways(survey):
    return survey.compare(rp.mean("y"), by="old")


def reopened(survey, place):
    survey.write(place)
    return rp.Survey(place)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.parquet", "out.csv", "table"])
def test_a_chain_reopens_with_the_same_results(name, tmp_path):
    survey = adjusted(JACKKNIFE, FIRST if name == "table" else [*FIRST, CASES["trim"], *SECOND])
    again = reopened(survey, rp.table(duckdb.connect(), name) if name == "table" else tmp_path / name)
    assert_same(both_ways(again), both_ways(survey), 1e-8)
    assert "nonresponse(answered, within=kind)" in repr(again)


def test_the_adjusted_weight_takes_the_declared_column():
    frame = adjusted(SURVEY).to_polars()
    assert frame["w_base"].to_list() == DATA["w"].to_list()
    assert_allclose(frame["w"], slowly(CHAIN, DATA, DATA["w"].to_numpy()))


@pytest.mark.slow
def test_written_weights_are_adjusted_regenerated_and_written_again(tmp_path):
    whole = adjusted(JACKKNIFE, FIRST + SECOND)
    further = adjusted(reopened(adjusted(JACKKNIFE, FIRST), tmp_path / "1.parquet"), SECOND)
    twice = reopened(further, tmp_path / "2.parquet")
    for survey in (further, twice):
        assert_same(both_ways(survey), both_ways(whole))
    other = rp.bootstrap(5, seed=1)
    regenerated = reopened(twice.with_replicates(other), tmp_path / "3.parquet")
    assert_same(both_ways(regenerated), both_ways(whole.with_replicates(other)))
    assert regenerated.to_polars().columns == [*DATA.columns, "w_base", *(f"repw{r}" for r in range(1, 6))]


def test_weights_written_without_replicates_or_a_base_weight():
    survey = rp.Survey(DATA.drop("w"), strata="stratum", psu="psu").adjust(CASES["rake"].step)
    again, hypothesis = rp.Survey(survey.to_polars()), rp.independence("group", "old")
    assert_same(both_ways(again), both_ways(survey))
    assert_same(again.test(hypothesis), survey.test(hypothesis))


def test_a_step_that_undoes_a_written_one_warns():
    written = rp.Survey(SURVEY.adjust(CASES["rake"].step).to_polars())
    with pytest.warns(rp.ReplicateWarning, match=r"no longer meet the controls of rake\(group, kind x old\)"):
        written.adjust(rp.trim(150))


def test_the_replicates_from_before_the_steps_are_not_taken_silently():
    supplied = {"weight": "w", "replicates": "r[0-9]+", "method": "jk1"}
    written = adjusted(rp.Survey(with_columns_of(DATA, weight_matrix(JACKKNIFE)), **supplied), FIRST).to_polars()
    with pytest.warns(rp.ReplicateWarning, match="not the replicates that were adjusted"):
        rp.Survey(written, **supplied)


EDITS = {
    "a row dropped": (lambda table: table.slice(1), "not what their steps give, in [0-9]+ rows"),
    "a level dropped": (lambda table: table.filter(np.array(table["sex"]) == "f"), "cannot be made again.*sex = m"),
    "a weight set to 0": (lambda table: table.set_column(2, "w", [[0.0, 10, *[20, 10] * 3]]), "in 1 row"),
    "the base weight dropped": (lambda table: table.drop_columns("w_base"), "need 'w_base', which the data no longer"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_rows_edited_afterwards_keep_only_their_replicates(edit):
    change, message = EDITS[edit]
    table = change(pq.read_table(FORMATS / "version_2.parquet"))
    survey = rp.Survey(table.replace_schema_metadata(pl.read_parquet_metadata(FORMATS / "version_2.parquet")))
    assert_allclose(column(survey.estimate(rp.total("y")), "estimate"), np.dot(table["w"], table["y"]))
    with pytest.raises(rp.ReplicateError, match=message):
        survey.estimate(rp.total("y"), variance="linearization")
    with quiet(), pytest.raises(rp.ReplicateError):
        survey.with_replicates(rp.brr(fay=0.5))


@pytest.mark.parametrize("name", ["version_2.parquet", "version_2.csv"])
def test_version_2_opens(name):
    found = rp.Survey(FORMATS / name).compare(rp.total("y"))
    assert_allclose([column(found, "estimate"), column(found, "se") ** 2], [[480, 480], [8000, 8000]])


def test_only_adjusted_weights_need_version_2(tmp_path):
    for version, survey in enumerate([JACKKNIFE, adjusted(JACKKNIFE, FIRST)], 1):
        survey.write(path := tmp_path / f"{version}.parquet")
        assert json.loads(pl.read_parquet_metadata(path)["replicate"])["version"] == version


@pytest.mark.parametrize(("old", "new"), [('"adjustment"', '"other"'), ('"margins"', '"other"'), ('"raking"', "7")])
def test_a_damaged_description_is_refused(old, new, tmp_path):
    shutil.copy(FORMATS / "version_2.csv", tmp_path)
    stored = (FORMATS / "version_2.csv.replicate.json").read_text()
    (tmp_path / "version_2.csv.replicate.json").write_text(stored.replace(old, new))
    with pytest.raises(rp.ReplicateError, match="damaged"):
        rp.Survey(tmp_path / "version_2.csv").estimate(rp.total("y"))
