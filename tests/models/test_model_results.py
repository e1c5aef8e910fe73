"""After a fit: Wald tests, odds ratios, predictions, margins and pooling; and the same from R's survey package."""

import json

import numpy as np
import polars as pl
import pytest
from plain_models import MODELS, assert_fit, derivatives, design_covariance, people, replicate_covariance
from scipy import stats
from support import DESIGN, ROOT, assert_same, column, row, weight_matrix

import replicate as rp

DATA = people()
WEIGHTS = DATA["w"].to_numpy()
SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
LOGISTIC = MODELS["logistic"]


def wald_f(constraints, point, covariance, values=0):
    gaps = (constraints := np.array(constraints, ndmin=2)) @ point - values
    return gaps @ np.linalg.solve(constraints @ covariance @ constraints.T, gaps) / len(gaps)


@pytest.mark.parametrize(
    ("arguments", "constraints", "values"),
    [
        (["group"], np.eye(4)[2:], 0),
        ([["x", "group[T.c]"], [1, 0.5]], np.eye(4)[[1, 3]], [1, 0.5]),
        ([["group[T.c]", "x"], [0.5, 1]], np.eye(4)[[1, 3]], [1, 0.5]),
        (["`group[T.b]` = 2 * x + 0.1, Intercept = 0"], [[0, -2, 1, 0], [1, 0, 0, 0]], [0.1, 0]),
        ([[[0, 1, -1, 0], [0, 0, 1, -1], [0, 1, 0, -1]]], [[0, 1, -1, 0], [0, 0, 1, -1]], 0),
    ],
    ids=["term", "names", "names in another order", "equations", "redundant matrix"],
)
def test_wald_tests(arguments, constraints, values):
    statistic = wald_f(constraints, *LOGISTIC.linearized(DATA), values)
    plain, adjusted = SURVEY.estimate(LOGISTIC.model).wald(*arguments).to_polars().rows(named=True)
    assert (plain["statistic"], plain["p_value"]) == pytest.approx((statistic, stats.f.sf(statistic, 2, 10)))
    assert adjusted["p_value"] == pytest.approx(stats.f.sf(statistic * 9 / 10, 2, 9))


@pytest.mark.slow
def test_each_term_of_each_model_is_tested_in_each_group():
    models = [MODELS[name] for name in ("multinomial", "ordinal", "logistic", "probit")]
    tests = SURVEY.estimate(rp.mean("y"), *(each.model for each in models), by="kind").wald().to_polars()
    tests = tests.filter(method="wald_f", kind=2)
    assert tests["term"].to_list() == ["x", "group"] * 4
    fits = [each.linearized(DATA, WEIGHTS * (DATA["kind"] == 2).to_numpy()) for each in models]
    rows = [[[1, 5], [2, 3, 6, 7]], [[0], [1, 2]], [[1], [2, 3]], [[1], [2, 3]]]
    expected = [wald_f(np.eye(len(fit[0]))[term], *fit) for fit, own in zip(fits, rows, strict=True) for term in own]
    assert tests["statistic"].to_list() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["age"], "No statistic here has 'age'"),
        (["x * x = 1"], "Cannot read"),
        (["x = age"], "Cannot read"),
        (["x = 1", 2], "their own values"),
        (["x = 1, x = 2"], "contradict"),
        (["group", [1, 2, 3]], "values takes"),
        ([[1, 0]], "a column for each"),
        ([[0, 0, 0, 0]], "all 0"),
    ],
    ids=range(8),
)
def test_bad_hypotheses_are_refused(arguments, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(MODELS["linear"].model).wald(*arguments)


def test_odds_ratios():
    point, covariance = LOGISTIC.linearized(DATA)
    fit, errors = SURVEY.estimate(LOGISTIC.model), np.sqrt(np.diag(covariance))
    assert column(fit.odds_ratios(), "estimate") == pytest.approx(np.exp(point))
    assert column(fit.odds_ratios(), "se") == pytest.approx(np.exp(point) * errors)
    assert column(fit.odds_ratios(), "ci_low") == pytest.approx(np.exp(point - stats.t.ppf(0.975, 10) * errors))
    assert column(fit.odds_ratios(), "p_value") == pytest.approx(2 * stats.t.sf(np.abs(point / errors), 10))
    assert row(fit.contrast([0, 0, 1, -1]).odds_ratios())["estimate"] == pytest.approx(np.exp(point[2] - point[3]))
    with pytest.raises(rp.ReplicateError, match="exponentiate"):
        SURVEY.estimate(MODELS["probit"].model).odds_ratios()
    with pytest.raises(rp.ReplicateError, match="before that"):
        fit.odds_ratios().wald()


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "at"),
    [
        *((name, {"group": "c"}) for name in ("linear", "logistic", "poisson", "ordinal")),
        *((name, {"group": "b", "x": 0.4}) for name in ("probit", "gamma", "multinomial", "box_cox")),
    ],
)
def test_margins_vary_with_the_coefficients_and_with_the_rows(name, at):
    plain, changed = MODELS[name], DATA.with_columns(pl.lit(value).alias(key) for key, value in at.items())
    statistic = plain.model.predict(at) if "x" in at else plain.model.margins(at)

    def margin(point, weights=WEIGHTS):
        return weights @ plain.means(changed, point) / weights.sum()

    point, influence = plain.influence(DATA)
    own = (plain.means(changed, point) - margin(point)) / WEIGHTS.sum()
    scores = WEIGHTS[:, None] * (own + influence @ derivatives(margin, point).T)
    assert_fit(SURVEY.estimate(statistic), margin(point), design_covariance(DATA, scores))
    survey = SURVEY.with_replicates(rp.jackknife(groups=3))
    refits = np.array([margin(plain.fit(DATA, each, point), each) for each in weight_matrix(survey).T])
    assert_fit(
        survey.estimate(statistic), margin(point), replicate_covariance(margin(point), refits, survey.coefficients)
    )


@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_the_margins_of_a_saturated_model_are_the_shares_in_each_level(survey):
    margins = survey.estimate(rp.multinomial("choice ~ group").margins("group"), deff=True)
    shares = survey.estimate(rp.proportion("choice"), by="group")
    assert list(column(margins, "term"))[:2] == ["group = a, choice = bus", "group = a, choice = car"]
    assert_fit(margins, column(shares, "estimate"), shares.covariance())
    overall = survey.estimate(LOGISTIC.model.margins(), rp.mean("event"), deff=True)
    assert column(overall, "deff")[0] == pytest.approx(column(overall, "deff")[1])


def test_settings_come_from_a_frame_or_a_dict():
    frame = pl.DataFrame({"x": [0, 0, 1, 1], "group": ["a", "b", "a", "b"]})
    expected = SURVEY.estimate(LOGISTIC.model.predict({"x": range(2), "group": ["a", "b"]}))
    for at in (frame, frame.to_pandas()):
        assert_same(SURVEY.estimate(LOGISTIC.model.predict(at)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("stacked", [False, True], ids=["plausible", "stacked"])
def test_imputations_are_pooled_by_rubins_rules(stacked):
    random = np.random.default_rng(1)
    versions = [DATA.with_columns(pl.col("x") + random.normal(0, 0.3, DATA.height), copy=copy + 1) for copy in range(3)]
    if stacked:
        survey = rp.Survey(pl.concat(versions), **DESIGN, imputation="copy")
    else:
        wide = DATA.drop("x").with_columns(each["x"].alias(f"x{copy + 1}") for copy, each in enumerate(versions))
        survey = rp.Survey(wide, **DESIGN, plausible={"x": "x[0-9]"})
    points, covariances = map(np.array, zip(*map(LOGISTIC.linearized, versions), strict=True))
    point, between = points.mean(axis=0), 4 / 3 * np.cov(points.T)
    total, result = covariances.mean(axis=0) + between, survey.estimate(LOGISTIC.model)
    assert_fit(result, point, total)
    share = np.diag(between) / np.diag(total)
    df = 1 / (share**2 / 2 + 1 / (10 * 11 / 13 * (1 - share)))
    for each in (result, result.odds_ratios()):
        assert column(each, "p_value") == pytest.approx(2 * stats.t.sf(np.abs(point) / np.sqrt(np.diag(total)), df))
    assert column(result.odds_ratios(), "estimate") == pytest.approx(np.exp(point))
    within = covariances.mean(axis=0)
    increase = np.trace(np.linalg.solve(within[1:, 1:], between[1:, 1:])) / 3
    statistic = wald_f(np.eye(4)[1:], point, within * (1 + increase))
    assert row(result.wald(["x", "group"]))["statistic"] == pytest.approx(statistic)
    for statistic in (LOGISTIC.model.margins("group"), rp.r_squared("y ~ x")):
        each = [column(rp.Survey(version, **DESIGN).estimate(statistic), "estimate") for version in versions]
        assert column(survey.estimate(statistic), "estimate") == pytest.approx(np.mean(each, axis=0))


FROM_R = json.loads((ROOT / "tests/reference/model_values.json").read_text())
SAMPLE = pl.read_csv(ROOT / "tests/reference/sample.csv").drop_nulls(["x", "y", "answer", "region"])
IN_R = {
    "linear": rp.glm("y ~ x * region"),
    "logistic": rp.glm("inside ~ x + region", "binomial"),
    "probit": rp.glm("inside ~ x + region", "binomial", "probit"),
    "cloglog": rp.glm("inside ~ x + region", "binomial", "cloglog"),
    "poisson": rp.glm("y ~ region + offset(log(x))", "poisson"),
    "gamma": rp.glm("y ~ x + region", "gamma"),
    "gaussian_log": rp.glm("y ~ x + region", link="log"),
    "margins": rp.glm("inside ~ x + region", "binomial").margins("region"),
    "prediction": rp.glm("inside ~ x + region", "binomial").predict({"x": [2, 9], "region": "north"}),
    "multinomial": rp.multinomial("region ~ x"),
    "ordinal": rp.ordinal("region ~ x"),
}


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:ordinal takes the levels of 'region' in alphabetical order")  # as R does
@pytest.mark.parametrize("key", [key for key in FROM_R if "/" in key])
def test_the_values_of_r(key):
    (way, name), expected = key.split("/"), FROM_R[key]
    declared = {
        "two_stage": {"psu": ["psu", "household"], "fpc": ["population_psus", "population_households"]},
        "one_stage": {"psu": "psu"},
        "fay": {"replicates": "fay_[0-9]+", "method": "brr", "fay": 0.3},
    }[way]
    strata = {} if way == "fay" else {"strata": "stratum"}
    result = rp.Survey(SAMPLE, weight="weight", **strata, **declared).estimate(IN_R[name])
    tolerance = 1e-4 if name in ("multinomial", "ordinal") else 1e-6  # R finds these two by a general optimizer
    assert_fit(result, expected["estimate"], np.array(expected["covariance"]), tolerance)
    if "wald" in expected:
        assert row(result.wald("region"))["statistic"] == pytest.approx(expected["wald"], rel=1e-6)
