"""The t test against differences of means, and rank tests against a regression on scores that are found here."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import DESIGN, ENGINES, as_engine, assert_same, column, sample

import replicate as rp
from replicate.cli import main
from replicate.hypotheses.ranks import normal_quantile
from replicate.totals.program import Known, Program
from replicate.totals.terms import Number

DATA = sample((2, 3, 2, 4, 2, 3), rows=(14, 22)).with_columns(
    y=pl.when(pl.col("id") % 11 > 0).then(pl.col("y").round())
)
SURVEY = rp.Survey(DATA, **DESIGN)
VERSIONS = DATA.select(pl.exclude("y"), y1="y", y2=pl.col("y") + pl.col("id") % 3)
SURVEYS = {
    "linearized": SURVEY,
    "bootstrap": SURVEY.with_replicates(rp.bootstrap(30, seed=1)),
    "imputed": rp.Survey(VERSIONS, **DESIGN, plausible={"y": ["y1", "y2"]}),
    "raked": SURVEY.adjust(rp.poststratify("kind", {1: 9000, 2: 20000})),
}
SCORES = {"wilcoxon": np.asarray, "van_der_waerden": stats.norm.ppf, "median": lambda ranks: 1.0 * (ranks > 0.5)}


def assert_t(tests, estimates, value=0):
    found, (estimate, se, df) = tests.recommended(), (column(estimates, each) for each in ("estimate", "se", "df"))
    expected = {"statistic": (t := (estimate - value) / se), "df": df, "p_value": 2 * stats.t.sf(np.abs(t), df)}
    for name, values in expected.items():
        np.testing.assert_allclose(column(found, name), values, rtol=1e-8)


@pytest.mark.sampled
@pytest.mark.parametrize("survey", SURVEYS.values(), ids=SURVEYS)
def test_one_sample_two_groups_and_pairs(survey):
    assert_t(survey.test(rp.t_test("y", value=28), by="group"), survey.estimate(rp.mean("y"), by="group"), 28)
    means = survey.estimate(rp.mean("y"), by=["group", "kind"], where="x > 3")
    assert_t(survey.test(rp.t_test("y", "kind", 1), by="group", where="x > 3"), means.differences("kind"), 1)
    paired = survey.estimate(rp.mean(["x", "y"]), where="y IS NOT NULL").differences("variable")
    assert_t(survey.test(rp.t_test(["y", "x"], value=20)), paired, 20)


def test_without_a_design_the_statistic_is_welchs():
    rows = DATA.drop_nulls("y")
    found = rp.Survey(rows).test(rp.t_test("y", "kind")).to_polars().row(0, named=True)
    welch = stats.ttest_ind(rows.filter(kind=2)["y"], rows.filter(kind=1)["y"], equal_var=False)
    assert (found["method"], found["statistic"]) == ("unadjusted", pytest.approx(welch.statistic))


def with_scores(frame, score):
    y, w = frame["y"].to_numpy(), frame["w"].to_numpy() * frame["y"].is_not_null().to_numpy()
    ranks = np.array([w[y < each].sum() + w[y == each].sum() / 2 for each in y]) / w.sum()
    return frame.with_columns(pl.Series("score", np.where(np.isnan(y), np.nan, score(ranks))))


@pytest.mark.parametrize("scores", SCORES)
@pytest.mark.parametrize("generator", [None, rp.jackknife()], ids=str)
def test_a_rank_test_is_walds_on_the_scores_of_each_group(scores, generator):
    scored = pl.concat(with_scores(own, SCORES[scores]) for _, own in DATA.group_by("kind")).sort("id")
    survey = rp.Survey(scored, **DESIGN)
    survey = survey.with_replicates(generator) if generator else survey
    expected = survey.estimate(rp.glm("score ~ group"), by="kind").wald().to_polars()
    found = (
        survey.test(rp.rank_test("y", "group", scores), by="kind").to_polars().filter(variance=expected["variance"][0])
    )
    for name in ("statistic", "df", "df_denominator", "p_value"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8)


def test_normal_scores_hold_far_into_the_tails():
    shares = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.77, 1 - 1e-6])
    (found,) = Program([normal_quantile(Number("p"))]).run(Known(len(shares), {Number("p"): shares}))
    np.testing.assert_allclose(found, stats.norm.ppf(shares), atol=1e-9)


def test_ordered_categories_and_dates_are_ranked_in_their_order():
    words = pl.Enum(["low", "middle", "high"])
    frame = DATA.with_columns(code=pl.col("id") % 3).with_columns(
        word=pl.col("code").replace_strict(dict(enumerate(words.categories)), return_dtype=words),
        day=pl.col("code").cast(pl.Date),
    )
    code, *others = (rp.Survey(frame, **DESIGN).test(rp.rank_test(name, "kind")) for name in ("code", "word", "day"))
    for other in others:
        assert_same(other, code)


def ranked(data):
    survey = (
        rp.Survey(data, **DESIGN).with_replicates(rp.bootstrap(12)).adjust(rp.poststratify("kind", {1: 9000, 2: 20000}))
    )
    return survey.test(rp.rank_test("y", "group", "van_der_waerden"), by="kind", where="x > 4")


@pytest.mark.parametrize("engine", ENGINES[1:])
def test_every_engine(engine, tmp_path):
    assert_same(ranked(as_engine(DATA, engine, tmp_path)), ranked(DATA))


@pytest.mark.parametrize("hypothesis", [rp.rank_test("y", "group"), rp.t_test("y", "kind")], ids=["ranks", "t"])
def test_every_database(warehouse, hypothesis):
    warehouse.assert_alike(DATA, lambda data: rp.Survey(data, **DESIGN).test(hypothesis, where="x > 4"))


def test_rows_that_are_their_own_psus_in_a_database(postgres):
    def linearized(data):
        return rp.Survey(data, weight="w", strata="stratum").compare(rp.rank_test("y", "group"), methods=[], by="kind")

    postgres.assert_alike(DATA, linearized)


def test_what_cannot_be_tested_says_why():
    with pytest.raises(rp.ReplicateError, match="compares two levels"):
        SURVEY.test(rp.t_test("y", "group"))
    with pytest.raises(rp.ReplicateError, match="two for a paired test"):
        rp.t_test(["x", "y", "w"])
    wheres = {
        "kind = 1": "fewer than two levels",
        "kind = 1 OR (stratum = 1 AND psu = 1)": "kind = '2' has no standard",
    }
    for where, words in wheres.items():
        found = SURVEY.test(rp.t_test("x", "kind"), where=where).recommended().to_polars().row(0, named=True)
        assert found["p_value"] is None
        assert words in found["note"]


def test_the_command(tmp_path, capsys):
    DATA.write_parquet(tmp_path / "data.parquet")
    options = "--weight w --strata stratum --psu psu --format csv --then recommended"
    for text, hypothesis in {
        "t_test([y, x], value=20)": rp.t_test(["y", "x"], value=20),
        "rank_test(y, kind, median)": rp.rank_test("y", "kind", "median"),
    }.items():
        main(["test", str(tmp_path / "data.parquet"), text, *options.split()])
        found = pl.read_csv(capsys.readouterr().out.encode())["p_value"]
        np.testing.assert_allclose(found, column(SURVEY.test(hypothesis).recommended(), "p_value"))
