"""The negative binomial family against scipy's distribution, and a plain fit that uses the digamma function."""

import numpy as np
import polars as pl
import pytest
from plain_models import assert_fit, design_covariance, matrix, notes, people, replicate_covariance
from scipy import optimize, special, stats
from support import DESIGN, assert_same, column, weight_matrix

import replicate as rp
from replicate.models.negative_binomial import negative_binomial
from replicate.totals.program import Known, Program
from replicate.totals.terms import ZERO, as_term

DATA = people()
MEAN = DATA["exposure"].to_numpy() * np.exp(1 + DATA["x"].to_numpy())
DATA = DATA.with_columns(count=np.random.default_rng(1).negative_binomial(1.5, 1.5 / (1.5 + MEAN)))
SURVEY, WEIGHTS = rp.Survey(DATA, **DESIGN), DATA["w"].to_numpy()
MODEL = rp.glm("count ~ x + group + offset(log(exposure))", "negative_binomial")


def scores(point):
    y, size = DATA["count"].to_numpy(), np.exp(-point[-1])
    mean = DATA["exposure"].to_numpy() * np.exp(matrix(DATA) @ point[:-1])
    of_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size) + (mean - y) / (size + mean)
    return np.column_stack([matrix(DATA) * ((y - mean) / (1 + mean / size))[:, None], -size * of_size])


def plain_fit(weights):
    return optimize.fsolve(lambda point: weights @ scores(point), [1, 1, 0, 0, -0.4], xtol=1e-11)


@pytest.mark.parametrize("dispersion", [1e-4, 0.003, 0.4, 30])
@pytest.mark.parametrize(("y", "mean"), [(0, 0.3), (1, 4), (7, 4), (2500, 900)])
def test_the_likelihood_is_scipys(y, mean, dispersion):
    likelihood = negative_binomial(as_term(y), ZERO)
    program = Program([likelihood.objective, likelihood.scores[1], likelihood.information[1, 1]])
    around = dispersion * np.array([1, 1 - 1e-4, 1 + 1e-4])
    value, slope, curvature = program.run(Known(3, {}).with_predictors([np.full(3, np.log(mean)), around]))
    expected = stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * mean)) + special.gammaln(y + 1)
    assert value[0] == pytest.approx(expected, abs=1e-9)
    assert slope[0] == pytest.approx((value[2] - value[1]) / (2e-4 * dispersion), rel=1e-4)
    assert curvature[0] == pytest.approx((slope[1] - slope[2]) / (2e-4 * dispersion), rel=1e-4)


def test_the_sandwich_has_the_observed_jacobian():
    point = plain_fit(WEIGHTS)
    jacobian = np.array([WEIGHTS @ (scores(point - h) - scores(point + h)) / 2e-5 for h in 1e-5 * np.eye(5)])
    influence = WEIGHTS[:, None] * scores(point) @ np.linalg.inv(jacobian)
    assert_fit(SURVEY.estimate(MODEL), point, design_covariance(DATA, influence), 1e-6)


@pytest.mark.slow
def test_each_replicate_has_its_own_dispersion():
    survey, point = SURVEY.with_replicates(rp.jackknife()), plain_fit(WEIGHTS)
    refits = np.array([plain_fit(each) for each in weight_matrix(survey).T])
    assert_fit(survey.estimate(MODEL), point, replicate_covariance(point, refits, survey.coefficients), 1e-6)


@pytest.mark.parametrize("survey", [SURVEY, SURVEY.with_replicates(rp.jackknife())])
def test_counts_that_vary_little_get_the_poisson_fit(survey):
    result, poisson = (survey.estimate(rp.glm("grade ~ x", family)) for family in ("negative_binomial", "poisson"))
    for name in ("estimate", "se"):
        np.testing.assert_allclose(column(result, name)[:2], column(poisson, name), rtol=1e-7)
    assert "the fit is Poisson's" in notes(result)[2]
    assert_same(result.wald(), poisson.wald())


@pytest.mark.slow
def test_a_level_without_counts_leaves_the_fit_of_the_other_rows():
    survey = rp.Survey(DATA.with_columns(pl.col("count") * (pl.col("group") != "c")), **DESIGN)
    result, others = survey.estimate(MODEL), survey.estimate(MODEL, where="\"group\" <> 'c'")
    assert "separation" in notes(result)[3]
    for name in ("estimate", "se"):
        np.testing.assert_allclose(np.delete(column(result, name), 3), column(others, name), rtol=1e-6)


@pytest.mark.slow
def test_what_follows_a_fit():
    point, result = plain_fit(WEIGHTS), SURVEY.estimate(MODEL)
    mean = np.average(DATA["exposure"].to_numpy() * np.exp(matrix(DATA) @ point[:-1]), weights=WEIGHTS)
    found = SURVEY.estimate(MODEL.margins(), MODEL.slopes("x"))
    assert column(found, "estimate") == pytest.approx([mean, mean * point[1]])
    assert set(result.wald().to_polars()["term"]) == {"x", "group"}
    assert "Rate ratio" in str(rp.regression_table(result))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (MODEL.fit_statistics, "different dispersions"),
        (lambda: rp.glm("count ~ x", "negative_binomial", "identity"), "only the log link"),
        (lambda: SURVEY.estimate(rp.glm("x ~ 1", "negative_binomial")), "0 or more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()
