"""Table 1: its numbers against plain arithmetic on the rows, and its tests against the verbs."""

import numpy as np
import polars as pl
import pytest
from databases import on
from polars.testing import assert_frame_equal
from support import DESIGN, as_engine, assert_same, row, sample, slow_covariance, slow_quantile

import replicate as rp
from replicate.cli import main

DATA = sample((2,) * 12, rows=(8, 16)).with_columns(
    y=pl.when(pl.col("id") % 7 > 0).then("y"),
    kind=pl.when(pl.col("id") % 31 > 0).then("kind"),
    high=(pl.col("x") > 9).cast(pl.Int64),
    rating=pl.col("id") % 5 + 1,
)
SURVEY = rp.Survey(DATA, **DESIGN)
VARIABLES = {"y": "mean_sd", "x": "median", "group": None, "high": None}


def lines_of(table):
    return [" ".join(line.split()) for line in repr(table).splitlines()]


def p_value(tests):
    return pytest.approx(row(tests.recommended())["p_value"], rel=1e-7)


def test_each_cell_is_what_the_rows_give():
    table = rp.summary_table(SURVEY, VARIABLES, by="kind")
    frame, cells = table.to_polars(), {"y": [], "x": [], "b": [], "high": [], "missing": []}
    for group, overall in [(None, True), ("1", False), ("2", False)]:
        rows = DATA if overall else DATA.filter(pl.col("kind").cast(str).eq_missing(group))
        own = frame.filter(pl.col("group").eq_missing(group), overall=overall)
        y, w = rows.drop_nulls("y").select("y", "w").to_numpy().T
        mean, deviation = np.average(y, weights=w), np.sqrt(slow_covariance(y, y, w) * len(y) / (len(y) - 1))
        assert own.filter(variable="y").select("estimate", "sd").row(0) == pytest.approx((mean, deviation))
        cells["y"].append(f"{mean:.2f} ({deviation:.2f})")
        cells["missing"].append(str(rows["y"].null_count()))
        quartiles = [slow_quantile(rows["x"].to_numpy(), rows["w"].to_numpy(), p) for p in (0.5, 0.25, 0.75)]
        cells["x"].append("{:.2f} [{:.2f}, {:.2f}]".format(*quartiles))
        for name, kept in (("b", rows.filter(group="b")), ("high", rows.filter(high=1))):
            cells[name].append(f"{len(kept)} ({kept['w'].sum() / rows['w'].sum():.1%})")
    labels = ["y, mean (SD)", "x, median [Q1, Q3]", "b", "high, n (%)", "Missing, n"]
    for label, texts in zip(labels, cells.values(), strict=True):
        assert any(line.startswith(" ".join([label, *texts])) for line in lines_of(table)), label
    assert "Characteristic All 1 2 p-value" in lines_of(table)
    assert f"kind is missing in {DATA['kind'].null_count()} rows" in " ".join(lines_of(table))


@pytest.mark.sampled
@pytest.mark.parametrize(("replicated", "variance"), [(False, None), (True, None), (True, "linearization")])
def test_each_variable_has_the_test_that_fits_it(replicated, variance):
    survey = SURVEY.with_replicates(rp.brr(fay=0.5)) if replicated else SURVEY
    same, where = SURVEY if variance else survey, "x > 3"
    table = rp.summary_table(survey, VARIABLES, by="kind", where=where, variance=variance)
    found = dict(table.to_polars().select("variable", "p_value").rows())
    assert found["y"] == p_value(same.test(rp.t_test("y", between="kind"), where=where))
    assert found["x"] == p_value(same.test(rp.rank_test("x", "kind"), where=where))
    for name in ("group", "high"):
        assert found[name] == p_value(same.test(rp.independence(name, "kind"), where=where))


def test_three_means_are_tested_as_a_regression_tests_them():
    found = row(rp.summary_table(SURVEY, "y", by="group"))
    assert found["p_value"] == p_value(SURVEY.estimate(rp.glm("y ~ group")).wald())
    assert found["se"] == pytest.approx(row(SURVEY.estimate(rp.mean("y")))["se"])


def test_labels_and_titles_decide_the_rows():
    survey = SURVEY.with_labels(kind={2: "Late", 1: "Early"}, rating={1: "Never", 5: "Always"}).with_labels(x="Size")
    table = rp.summary_table(
        survey, ["KIND", "rating", rp.bands("x", [8], ["small", "large"])], categorical="percent_se"
    )
    assert table.to_polars().select("variable", "level", "summary").rows() == [
        ("kind", "Late", "percent_se"),
        ("kind", "Early", "percent_se"),
        ("rating", None, "mean_se"),
        ("x", "small", "percent_se"),
        ("x", "large", "percent_se"),
    ]
    assert "Size, % (SE)" in lines_of(table)
    banded = rp.summary_table(survey, ["x", "group"], by=rp.bands("x", [8], ["small", "large"]), overall=False)
    assert "Characteristic small large p-value" in lines_of(banded)


@pytest.mark.slow
def test_an_unreliable_cell_loses_all_its_numbers_and_no_other_does():
    by = rp.bands("id", [20])
    table = rp.summary_table(SURVEY, VARIABLES, by=by, min_n=30, suppress=True)
    frame, numbers = table.to_polars(), ["estimate", "se", "ci_low", "ci_high", "sd", "q1", "q3", "count"]
    small = pl.col("n") < 30
    assert frame.filter(small).select(numbers).count().row(0) == (0,) * 8
    assert frame.filter(small)["reliability"].to_list() == ["unreliable"] * 7
    plain = rp.summary_table(SURVEY, VARIABLES, by=by).to_polars()
    assert_frame_equal(frame.filter(~small).select(numbers), plain.filter(~small).select(numbers))
    assert "Unreliable." in repr(table)


def test_a_variable_that_a_group_lacks_has_no_value_there_and_no_test():
    survey = SURVEY.with_columns(part="CASE WHEN high = 1 THEN x END", none="CASE WHEN x < 0 THEN 'a' END")
    frame = rp.summary_table(survey, ["part", "none"], by="high").to_polars()
    assert frame["estimate"].is_null().to_list() == [False, True, False, True, True, True]
    assert frame["p_value"].count() == 0
    assert frame["missing"].to_list()[:3] == [len(DATA.filter(high=0))] * 2 + [0]


@pytest.mark.slow
def test_plausible_values_are_pooled():
    frame = DATA.with_columns(**{f"pv{m}": pl.col("x") + (pl.col("id") * m % 5) for m in (1, 2, 3)})
    survey = rp.Survey(frame, **DESIGN, plausible={"score": "pv[0-9]"}).with_columns(top="score > 10")
    found = rp.summary_table(survey, ["score", "top", "group", ("score", "median")], by="high").to_polars()
    means = survey.estimate(rp.mean("score"), by="high").to_polars()
    assert_frame_equal(found[1:3].select("estimate", "se"), means.select("estimate", "se"))
    assert found.filter(variable="top")["p_value"][0] == p_value(survey.test(rp.independence("top", "high")))
    assert found.filter(variable="group")["p_value"][0] == p_value(SURVEY.test(rp.independence("group", "high")))
    assert found["p_value"][0] == p_value(survey.test(rp.t_test("score", between="high")))
    assert found["p_value"][-1] == p_value(survey.test(rp.rank_test("score", "high")))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["csv", "table"])
def test_other_sources_give_the_same(engine, tmp_path):
    survey = rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN)
    assert_same(*(rp.summary_table(each, VARIABLES, by="kind") for each in (survey, SURVEY)), 1e-7)


@pytest.mark.slow
@on(["postgres"])
def test_a_warehouse_gives_the_same(warehouse):
    warehouse.assert_alike(DATA, lambda data: rp.summary_table(rp.Survey(data, **DESIGN), VARIABLES, by="kind"), 1e-7)


def test_more_variables_take_no_more_passes(monkeypatch):
    from replicate.survey.samples import Passes

    rounds, run = [], Passes.run

    def counting(self, tasks, through=lambda answer: answer):
        return run(self, tasks, lambda answer: lambda requests: rounds.append(1) or through(answer)(requests))

    monkeypatch.setattr(Passes, "run", counting)
    rp.summary_table(SURVEY, ["y", "group"], by="kind")
    few = len(rounds)
    rp.summary_table(SURVEY, ["y", "x", "id", "group", "high", ("rating", "n_percent")], by="kind")
    assert 0 < few == len(rounds) - few


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ([], {}, "at least one variable"),
        (["absent"], {}, "absent"),
        ([rp.mean("x")], {}, "name of a column"),
        ({"x": "average"}, {}, "summary of 'x'"),
        (["x", "kind"], {"by": "KIND"}, "cannot be a variable too"),
        (["x"], {"by": ["kind", "group"]}, "one column"),
        (["x"], {"digits": {"y": 1}}, "digits"),
        (["x"], {"digits": -1}, "digits"),
        (["x"], {"suppress": True}, "need a rule"),
        (["day"], {}, "dates or times"),
    ],
)
def test_mistakes_are_refused(variables, options, message):
    survey = rp.Survey(DATA.with_columns(day=pl.col("id").cast(pl.Date)), **DESIGN)
    with pytest.raises(rp.ReplicateError, match=message):
        rp.summary_table(survey, variables, **options)


@pytest.mark.slow
def test_the_command_prints_the_same(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    design = ["--weight", "w", "--strata", "stratum", "--psu", "psu"]
    variables = ["y=mean_ci", "group", "bands(x, [8])"]
    assert main(["summary", str(path), *variables, "--by", "kind", "--no-overall", "--digits", "3", *design]) == 0
    expected = rp.summary_table(
        SURVEY, [("y", "mean_ci"), "group", rp.bands("x", [8])], "kind", overall=False, digits=3
    )
    assert capsys.readouterr().out == f"{expected!r}\n"
