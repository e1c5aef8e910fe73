"""Poverty, inequality, agreement and the quantile rules, held to their definitions on arrays."""

import numpy as np
import polars as pl
import pytest
from support import DESIGN, assert_same, column, replicated, row, sample, slow_quantile, weight_matrix

import replicate as rp

FRAME = sample(rows=(10, 20)).with_columns(other=1 + (pl.col("y") > 27).cast(int) + (pl.col("id") % 9 == 0))
SURVEY = rp.Survey(FRAME, **DESIGN)
X, Y, W, KIND, OTHER, GROUP = (FRAME[name].to_numpy() for name in ("x", "y", "w", "kind", "other", "group"))


def mean(values, w):
    return w @ values / w.sum()


def poor(line, power, w):
    return mean(np.where(line >= X, np.abs(1 - X / line) ** power, 0), w)


def relative(w):
    return X / mean(X, w)


def lorenz(share, w):
    order = np.argsort(X)
    return np.interp(share, np.r_[0, w[order].cumsum()] / w.sum(), np.r_[0, (w * X)[order].cumsum()] / (w @ X))


def share_ratio(w):
    return w @ (X * (slow_quantile(X, w, 0.8) < X)) / (w @ (X * (slow_quantile(X, w, 0.2) >= X)))


def kappa(w):
    chance = sum(mean(level == KIND, w) * mean(level == OTHER, w) for level in (1, 2, 3))
    return (mean(KIND == OTHER, w) - chance) / (1 - chance)


def alpha(w):
    covariance = np.cov([X, Y, KIND], aweights=w)
    return 1.5 * (1 - np.trace(covariance) / covariance.sum())


# Each definition takes the group's weights and those of all the rows.
SMOOTH = [
    (rp.cdf("x", 7), lambda w, _: mean(X <= 7, w)),
    *((rp.poverty("x", 6, power=power), lambda w, _, power=power: poor(6, power, w)) for power in (0, 1, 2, 2.5)),
    (rp.generalized_entropy("x", 0), lambda w, _: mean(-np.log(relative(w)), w)),
    (rp.generalized_entropy("x", 1), lambda w, _: mean(relative(w) * np.log(relative(w)), w)),
    (rp.generalized_entropy("x", 2), lambda w, _: (mean(relative(w) ** 2, w) - 1) / 2),
    (rp.generalized_entropy("x", -1), lambda w, _: (mean(1 / relative(w), w) - 1) / 2),
    (rp.atkinson("x", 0.5), lambda w, _: 1 - mean(relative(w) ** 0.5, w) ** 2),
    (rp.atkinson("x", 1), lambda w, _: 1 - np.exp(mean(np.log(relative(w)), w))),
    (rp.lorenz("x", 0.4), lambda w, _: lorenz(0.4, w)),
    (rp.kappa("kind", "other"), lambda w, _: kappa(w)),
    (rp.cronbach_alpha(["x", "y", "kind"]), lambda w, _: alpha(w)),
]
ROUGH = [
    (rp.share_ratio("x"), lambda w, _: share_ratio(w)),
    (rp.poverty("x", of_median=0.8), lambda w, every: poor(0.8 * slow_quantile(X, every, 0.5) + 1e-12, 0, w)),
    (rp.poverty("x", of_median=0.8, power=2), lambda w, every: poor(0.8 * slow_quantile(X, every, 0.5), 2, w)),
]
EVERY = [statistic for statistic, _ in SMOOTH + ROUGH]


def defined(definitions, w):
    return np.array([function(w * (group == GROUP), w) for group in "abc" for _, function in definitions])


def test_each_replicate_follows_the_definition():
    survey = replicated(SURVEY, rp.brr(fay=0.3))
    result, expected = survey.estimate(*EVERY, by="group"), defined(SMOOTH + ROUGH, W)
    changes = np.array([defined(SMOOTH + ROUGH, w) for w in weight_matrix(survey).T]) - expected
    np.testing.assert_allclose(column(result, "estimate"), expected, rtol=1e-9)
    np.testing.assert_allclose(result.covariance(), (changes.T * survey.coefficients) @ changes, rtol=1e-6, atol=1e-12)


def test_linearization_is_the_derivative_in_each_psu():
    def slope(stratum):
        side = np.where(FRAME["psu"] == 1, 1e-6, -1e-6) * (FRAME["stratum"] == stratum).to_numpy()
        return (defined(SMOOTH, W * (1 + side)) - defined(SMOOTH, W * (1 - side))) / 2e-6

    result = SURVEY.estimate(*EVERY[: len(SMOOTH)], by="group")
    np.testing.assert_allclose(column(result, "se") ** 2, sum(slope(each) ** 2 for each in range(1, 7)), rtol=1e-6)


def incomes(rows, seed):
    """Two regions that share no PSU, so that each moves the other's rate through the line alone."""
    random, psu = np.random.default_rng(seed), np.arange(rows) % 200
    income = np.exp(random.normal(0.7 * (psu % 2) + random.normal(0, 0.1, 200)[psu], 0.6))
    return pl.DataFrame({"stratum": psu % 2, "psu": psu, "w": random.uniform(1, 3, rows), "x": income})


@pytest.mark.slow
def test_errors_with_an_estimated_cut_agree_between_methods():
    survey, rate = rp.Survey(incomes(20_000, 1), **DESIGN), rp.poverty("x", of_median=0.6)
    statistics = [rate, rp.poverty("x", of_median=0.6, power=1), rp.share_ratio("x"), rate - rp.cdf("x", 0.8)]
    result = survey.compare(*statistics, by="stratum", methods=[rp.bootstrap(400, seed=1), rp.jackknife()]).to_polars()
    ratios = result["se_ratio"].to_numpy().reshape(2, 4, 3)
    np.testing.assert_allclose(ratios[:, :3, 1], 1, atol=0.12)
    np.testing.assert_allclose(ratios[:, :, 2], 1, atol=0.01)


@pytest.mark.parametrize("generator", [None, rp.jackknife(), rp.bootstrap(20, seed=1)])
def test_groups_and_conditions_share_the_line(generator):
    survey, rate = rp.Survey(incomes(2000, 2), **DESIGN), rp.poverty("x", of_median=0.6)
    survey = survey if generator is None else replicated(survey, generator)
    grouped, apart = survey.estimate(rate, by="stratum"), survey.estimate(*(rate.where(f"stratum = {h}") for h in "01"))
    np.testing.assert_allclose(column(grouped, "estimate"), column(apart, "estimate"))
    np.testing.assert_allclose(grouped.covariance(), apart.covariance())
    assert grouped.covariance()[0, 1] != 0
    alone = rp.Survey(incomes(2000, 2).filter(stratum=0), **DESIGN).estimate(rate)
    assert row(survey.estimate(rate, where="stratum = 0"))["estimate"] == pytest.approx(row(alone)["estimate"])


@pytest.mark.slow
@pytest.mark.parametrize("generator", [None, rp.brr(fay=0.3)])
def test_a_database_agrees(generator, postgres):
    surveys = [SURVEY, rp.Survey(postgres.load(FRAME), **DESIGN)]
    surveys = [each if generator is None else replicated(each, generator) for each in surveys]
    assert_same(*(each.estimate(*EVERY, rp.median("y", rule="hf7"), by="group") for each in surveys))


@pytest.mark.slow
def test_a_remote_table_of_row_psus_cannot_share_a_line_among_groups(postgres):
    with pytest.raises(rp.ReplicateError, match="as psu="):
        rp.Survey(postgres.load(FRAME), weight="w").estimate(rp.poverty("x", of_median=0.6), by="group")


def test_values_that_an_index_cannot_take_are_counted():
    frame = pl.DataFrame({"g": [1] * 4 + [2] * 4, "x": [0.0, 0, 1, 3, -1, 2, 3, 4]})
    indices = [rp.generalized_entropy("x", each) for each in (0, 1, 2)]
    result = rp.Survey(frame).estimate(*indices, by="g").to_polars()
    assert result["estimate"].to_list() == pytest.approx([None, 0.75 * np.log(3), 0.75, None, None, 0.4375])
    starts = [
        "undefined: 2 values of 0 or less",
        "",
        "",
        "undefined: 1 value of 0",
        "undefined: 1 value below",
        "1 neg",
    ]
    assert all((note or "").startswith(start) for note, start in zip(result["note"], starts, strict=True))
    nothing = rp.Survey(frame).estimate(rp.poverty("x", of_median=0.6), rp.share_ratio("x"), where="g = 1").to_polars()
    assert nothing["estimate"].null_count() == 2
    assert nothing["note"].str.contains("not (a )?positive").all()


RULES = {
    "school": "averaged_inverted_cdf",
    "hf4": "interpolated_inverted_cdf",
    "hf5": "hazen",
    "hf6": "weibull",
    "hf7": "linear",
    "hf8": "median_unbiased",
    "hf9": "normal_unbiased",
}


@pytest.mark.sampled
@pytest.mark.parametrize("rule", RULES)
def test_equal_weights_give_numpys_quantiles(rule):
    values, shares = [1.0, 1, 2, 4, 4, 4, 7, 9, 3], np.arange(33) / 32
    frame = pl.DataFrame({"x": values, "g": [1] * 8 + [2], "w": 2.5})
    found = column(rp.Survey(frame, weight="w").estimate(rp.quantile("x", shares, rule=rule), by="g"), "estimate")
    np.testing.assert_allclose(found, [*np.quantile(values[:8], shares, method=RULES[rule]), *[3] * 33])


def test_an_infinite_value_leaves_the_middle_alone():
    survey = rp.Survey(pl.DataFrame({"x": [1.0, 2, 3, 4, 5, np.inf]}))
    assert row(survey.estimate(rp.median("x", rule="hf7")))["estimate"] == pytest.approx(3.5)


def test_tied_rows_count_with_their_mean_weight():
    # The rows lie at (C - w / 2) / 10, which is 0.1, 0.35, 0.65 and 0.9 once the tied weights are both 3.
    frame = pl.DataFrame({"x": [10.0, 20, 20, 30, 15], "w": [2.0, 1, 5, 2, 0]})
    for each in (frame, frame.reverse()):
        result = rp.Survey(each, weight="w").estimate(rp.quantile("x", [0.2, 0.5, 0.8], rule="hf5"))
        np.testing.assert_allclose(column(result, "estimate"), [14, 20, 26])


@pytest.mark.slow
def test_the_lorenz_curve_is_drawn_from_corner_to_corner():
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    SURVEY.estimate(rp.lorenz("x", [0.5, 0.25])).plot(ax=axes)
    expected = [[share, lorenz(share, W)] for share in (0, 0.25, 0.5, 1)]
    np.testing.assert_allclose(axes.lines[-1].get_xydata(), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.poverty("x"), "exactly one line"),
        (lambda: rp.poverty("x", 0), "positive"),
        (lambda: rp.poverty("x", of_median=60), "as 0.6 is"),
        (lambda: rp.poverty("x", 1, power=-1), "power"),
        (lambda: rp.lorenz("x", [40]), "from 0 to 1"),
        (lambda: rp.cdf("x", "a"), "finite number"),
        (lambda: rp.atkinson("x", 0), "positive"),
        (lambda: rp.cronbach_alpha(["x"]), "two or more"),
        (lambda: rp.median("x", "replicate", "hf7"), "Woodruff"),
        (lambda: SURVEY.estimate(rp.kappa("kind", "group")), "one scale"),
        (lambda: SURVEY.sql(rp.cdf("x", 5), table="rows"), "One query"),
        (lambda: SURVEY.sql(rp.histogram("x"), table="rows"), "One query"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()
