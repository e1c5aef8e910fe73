"""Quantile regression against a linear program, and against the quantiles of groups."""

import numpy as np
import polars as pl
import pytest
from plain_models import assert_fit, matrix, notes, people, replicate_covariance
from scipy import optimize
from support import DESIGN, assert_same, column, weight_matrix

import replicate as rp
from replicate.models.simplex import Rows, Solution

DATA = people()
SURVEY = rp.Survey(DATA, **DESIGN).with_replicates(rp.bootstrap(8, seed=1))
MODEL = rp.quantile_regression("cost ~ x + group", 0.7)


def linear_program(features, y, weights, p):
    """The coefficients are the multipliers of the dual program."""
    bounds = np.column_stack([(p - 1) * weights, p * weights])
    return -optimize.linprog(-y, A_eq=features.T, b_eq=np.zeros(features.shape[1]), bounds=bounds).eqlin.marginals


def test_each_replicate_solves_the_linear_program():
    point, *refits = (
        linear_program(matrix(DATA), DATA["cost"].to_numpy(), weights, 0.7)
        for weights in (DATA["w"].to_numpy(), *weight_matrix(SURVEY).T)
    )
    assert_fit(SURVEY.estimate(MODEL), point, replicate_covariance(point, np.array(refits), SURVEY.coefficients))


@pytest.mark.parametrize("p", [0.03, 0.5])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_least_loss_is_found_from_a_far_start_and_among_ties(p, is_tied):
    random = np.random.default_rng(2)
    raw = np.column_stack([np.ones(1500), random.integers(0, 4, (1500, 3))])
    y = raw[:, 1] + 2 * random.standard_t(3, 1500)
    y, features = y.round() if is_tied else y, np.linalg.qr(raw)[0] * np.sqrt(1500)
    solution = Solution.of(Rows.of(features, y, p), np.full(1500, 1 / 1500))
    for weights in (random.poisson(1, 1500) / 1500, np.where(y > raw[:, 2], 5, 0.2) / 1500):
        fits = solution.rows.coefficients(solution.again(weights)), linear_program(features, y, 1500 * weights, p)
        ours, least = (weights @ ((y - features @ fit) * (p - (y < features @ fit))) for fit in fits)
        assert ours == pytest.approx(least, rel=1e-9)


def test_of_equally_good_fits_it_takes_the_lowest_in_any_order():
    frame = pl.DataFrame({"y": np.arange(16.0) ** 2, "g": ["a", "b"] * 8, "w": 1.0})
    for rows in (frame, frame.reverse()):
        survey = rp.Survey(rows, weight="w").with_replicates(rp.bootstrap(20, seed=1))
        assert column(survey.estimate(rp.quantile_regression("y ~ 0 + g")), "estimate") == pytest.approx([36, 49])


def test_a_group_is_fitted_as_a_domain():
    model = rp.quantile_regression("cost ~ x")
    grouped, alone = SURVEY.estimate(model, by="event"), SURVEY.estimate(model, where="event = 1")
    for name in ("estimate", "se"):
        assert column(grouped, name)[2:] == pytest.approx(column(alone, name))


@pytest.mark.slow
def test_large_origins_and_collinear_terms_leave_the_slopes():
    shifted = SURVEY.with_columns(far="x + 1e6", twice="2 * (x + 1e6)", high="cost + 1e7")
    result = shifted.estimate(rp.quantile_regression("high ~ far + twice + group", 0.7))
    for name in ("estimate", "se"):
        assert column(result, name)[[1, 3, 4]] == pytest.approx(column(SURVEY.estimate(MODEL), name)[1:], rel=1e-5)
    assert "effect of a collinear term" in notes(result)[1]
    assert "collinear with earlier terms" in notes(result)[2]


def test_a_fit_that_ties_hold_still_has_no_standard_error():
    result = SURVEY.estimate(rp.quantile_regression("event ~ x", 0.97))
    assert column(result, "estimate") == pytest.approx([1, 0])
    assert result.to_polars()["se"].null_count() == 2


def test_what_follows_a_fit():
    result = SURVEY.estimate(MODEL)
    assert_same(result.wald(columns=["group"]), result.wald("group"))
    assert "group" in str(rp.regression_table(result))
    for call in (MODEL.margins, MODEL.slopes, MODEL.fit_statistics, MODEL.fitted, MODEL.design_effect):
        with pytest.raises(rp.ReplicateError, match="only its coefficients"):
            call()


def test_the_variance_methods_that_do_not_suit():
    with pytest.raises(rp.ReplicateError, match="replication"):
        rp.Survey(DATA, **DESIGN).estimate(MODEL)
    with pytest.warns(UserWarning, match="inconsistent"):
        rp.Survey(DATA, **DESIGN).with_replicates(rp.jackknife()).estimate(MODEL)


@pytest.mark.parametrize("p", [0, 1, 50, [0.25, 0.5], "0.5", float("nan")])
def test_a_probability_is_one_number_inside_the_unit_interval(p):
    with pytest.raises(rp.ReplicateError, match="one number"):
        rp.quantile_regression("y ~ x", p)
