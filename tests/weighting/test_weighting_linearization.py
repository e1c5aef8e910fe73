"""Linearization after weighting, against numerical derivatives of the slow steps, and against R."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import DEFINITIONS, DESIGN, ROOT, column, quiet, row, slow_quantile
from weighting_support import CASES, DATA, Case, adjusted, control_matrix, slowly

import replicate as rp

SURVEY = rp.Survey(DATA, **DESIGN)
W, X, Y = (DATA[name].to_numpy() for name in "wxy")
CHAINS = [
    "nonresponse+shares+trim+rake+linear",
    "logit+trim+shares and a total+nonresponse",
    "rake+trim+poststratify+trim+exponential",
]
STEP = 1e-6


def as_regression(case, before):
    """The same weights, which move as those of a regression with the weights from before the step would."""
    factors = np.divide(case.slow(DATA, before, None), before, out=np.zeros(len(before)), where=before > 0)
    matrix, totals = control_matrix(DATA, case.controls)

    def slow(_, weights, __):
        missed = totals - (weights * factors) @ matrix
        return weights * (factors + matrix @ np.linalg.pinv(matrix.T @ (matrix * weights[:, None]), 1e-12) @ missed)

    return Case(case.step, slow)


def cases_of(chain):
    return [CASES[name] for name in chain.split("+")]


@cache
def nudged(chain, by=("stratum", "psu"), exactly=False):
    """The final weights, the units, and the final weights with each unit's own weights moved up and down."""
    cases = []
    for case in cases_of(chain):
        cases.append(case if exactly or not case.controls else as_regression(case, slowly(cases, DATA, W)))
    units = DATA.select(by).unique().sort(by)
    inside = np.array([(DATA.select(by).to_numpy() == unit).all(axis=1) for unit in units.rows()])
    moved = [[slowly(cases, DATA, W * (1 + sign * STEP * rows)) for sign in (1, -1)] for rows in inside]
    return slowly(cases, DATA, W), units, moved


def scores(function, moved):
    return np.array([np.atleast_1d(function(up) - function(down)) / (2 * STEP) for up, down in moved])


def covariance(chain, function, exactly=False):
    _, units, moved = nudged(chain, exactly=exactly)
    found, strata = scores(function, moved), units["stratum"].to_numpy()
    return sum((strata == each).sum() * np.atleast_2d(np.cov(found[strata == each].T)) for each in set(strata))


def assert_linearized(chain, result, function):
    assert_allclose(column(result, "estimate"), function(nudged(chain)[0]), rtol=1e-8)
    expected = covariance(chain, function)
    assert_allclose(result.covariance(), expected, rtol=2e-5, atol=1e-7 * expected.max())


@cache
def survey_of(chain):
    return adjusted(SURVEY, cases_of(chain))


def means_by_group(weights):
    inside = np.array([(DATA["group"] == group) & (DATA["x"] > 4) for group in "abc"]) * weights
    return inside @ Y / inside.sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("chain", [*CASES, *CHAINS])
def test_means_by_group_and_a_total(chain):
    survey = survey_of(chain)
    assert_linearized(chain, survey.estimate(rp.mean("y"), by="group", where="x > 4"), means_by_group)
    assert_linearized(chain, survey.estimate(rp.total("y")), lambda weights: weights @ Y)


def test_raking_is_near_its_exact_derivative():
    found = survey_of("rake").estimate(rp.mean("y"), by="group", where="x > 4")
    assert_allclose(column(found, "se"), np.diag(covariance("rake", means_by_group, exactly=True)) ** 0.5, rtol=0.05)


@pytest.mark.parametrize("name", ["ratio", "correlation", "gini"])
def test_other_statistics(name):
    statistic, define = DEFINITIONS[name]
    assert_linearized(CHAINS[0], survey_of(CHAINS[0]).estimate(statistic), lambda weights: define(X, Y, weights))


def test_a_median_by_woodruffs_method():
    weights = nudged(CHAINS[0])[0]
    below = slow_quantile(Y, weights, 0.5) >= Y
    margin = stats.t.ppf(0.975, 7) * np.sqrt(covariance(CHAINS[0], lambda w: w @ below / w.sum()).item())
    found = row(survey_of(CHAINS[0]).estimate(rp.median("y")))
    ends = [slow_quantile(Y, weights, weights @ below / weights.sum() + sign * margin) for sign in (-1, 1)]
    assert [found["ci_low"], found["ci_high"]] == ends


def test_a_logistic_model():
    matrix, outcome = np.column_stack([np.ones(len(Y)), Y - 28]), DATA["old"].to_numpy()

    def fitted(weights):
        found = np.zeros(2)
        for _ in range(12):
            means = special.expit(matrix @ found)
            information = matrix.T @ (matrix * (weights * means * (1 - means))[:, None])
            found += np.linalg.solve(information, (weights * (outcome - means)) @ matrix)
        return np.array([found[0] - 28 * found[1], found[1]])

    assert_linearized(CHAINS[0], survey_of(CHAINS[0]).estimate(rp.glm("old ~ y", family="binomial")), fitted)


def test_a_wald_test_and_its_note():
    cells = control_matrix(DATA, {("group", "kind"): {(group, kind): 0 for group in "abc" for kind in (1, 2)}})[0]

    def contrasts(weights):
        table = (weights @ cells).reshape(3, 2)
        return (table - np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum())[:2, 0]

    values = contrasts(nudged(CHAINS[1])[0])
    tests = survey_of(CHAINS[1]).compare(rp.independence("group", "kind"), methods=[]).to_polars()
    found = tests.filter(method="wald_f").row(0, named=True)
    assert_allclose(found["statistic"], values @ np.linalg.solve(covariance(CHAINS[1], contrasts), values) / 2, 1e-5)
    assert "trimming is approximate" in found["note"]
    assert "nonresponse is approximate" in found["note"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    "design",
    [
        {"weight": "w"},
        {**DESIGN, "psu": ["psu", "id"], "fpc": ["psus", "people"]},
        *(
            {**DESIGN, "strata": "lonely", "lonely": remedy}
            for remedy in ("certainty", "center", "average", "collapse")
        ),
    ],
    ids=["rows", "two stages", "certainty", "center", "average", "collapse"],
)
def test_other_designs_take_the_variance_of_the_total_of_the_scores(design):
    chain, lonely = "nonresponse+linear", pl.when(stratum=3, psu=1).then(9).otherwise("stratum")
    frame = DATA.with_columns(psus=5, people=30, lonely=lonely)
    found = scores(lambda weights: means_by_group(weights)[0], nudged(chain, ("id",))[2])[:, 0]
    with quiet():
        expected = rp.Survey(frame.with_columns(score=found / W), **design).estimate(rp.total("score"))
        result = adjusted(rp.Survey(frame, **design), cases_of(chain)).estimate(rp.mean("y"), by="group", where="x > 4")
    assert_allclose(row(result)["se"], row(expected)["se"], rtol=1e-6)


FROM_R = json.loads((ROOT / "tests/reference/weighting_values.json").read_text())
PEOPLE = pl.read_csv(ROOT / "tests/reference/weighting.csv")
KNOWN = {"group": {"a": 6_000, "b": 5_400, "c": 4_200}, "kind": {1: 7_200, 2: 8_400}, "x": 129_000}
STEPS_IN_R = {
    "poststratify": rp.poststratify("group", KNOWN["group"]),
    "rake": rp.rake({name: KNOWN[name] for name in ("group", "kind")}),
    "linear": rp.calibrate(KNOWN),
    "raking": rp.calibrate(KNOWN, "raking"),
    "logit": rp.calibrate(KNOWN, "logit", (0.3, 2.5)),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", STEPS_IN_R)
def test_r_survey_agrees_by_both_methods(name):
    survey = rp.Survey(PEOPLE, **DESIGN).with_replicates(rp.jackknife()).adjust(STEPS_IN_R[name])
    for variance, expected in FROM_R["steps"][name].items():
        whole = survey.estimate(rp.total("y"), rp.glm("y ~ x"), variance=variance)
        parts = survey.estimate(rp.mean("y"), by="old", variance=variance)
        for key, values in expected.items():
            assert_allclose([*column(whole, key), *column(parts, key)], values, rtol=1e-7)
