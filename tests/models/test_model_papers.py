"""The figures of Fuller (1984), and the formulas of Morel (1989), Kott and Binder (1983) worked by hand."""

import numpy as np
import polars as pl
import pytest
from plain_models import (
    MODELS,
    assert_fit,
    design_covariance,
    logistic_scores,
    matrix,
    notes,
    people,
    psu_totals,
    replicate_covariance,
)
from scipy import optimize, special, stats
from support import DESIGN, ROOT, assert_same, column, row, weight_matrix

import replicate as rp

SOYBEAN = pl.read_csv(ROOT / "examples/soybean.csv").rename({"interview_ha": "y", "satellite_ha": "x"})
DATA = people()
WEIGHTS = DATA["w"].to_numpy()
SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
LABELS = ["statistic", "variable", "term", "note"]


@pytest.mark.parametrize(
    ("design", "coefficients", "errors"),
    [
        ({"strata": "county", "weight": "weight"}, (-11.845, 1.1602), (8.332, 0.0922)),
        ({"psu": "county", "weight": "weight"}, (-11.845, 1.1602), (11.121, 0.0823)),
        ({"strata": "county"}, (-3.927, 1.0850), (9.282, 0.0963)),
        ({"psu": "county"}, (-3.927, 1.0850), (13.256, 0.1071)),
    ],
)
def test_fullers_table_2(design, coefficients, errors):
    result = rp.Survey(SOYBEAN, **design).estimate(rp.glm("y ~ x", correction="fuller"))
    for name, printed in (("estimate", coefficients), ("se", errors)):
        assert tuple(map(round, column(result, name), (3, 4))) == printed


def test_fullers_tests_of_the_weights():
    tests = rp.Survey(SOYBEAN, strata="county", weight="weight").test(rp.weights_ignorable("y ~ x")).to_polars()
    found = tests.select("method", pl.col("statistic").round(2), "df", "df_denominator").rows()
    assert found[:2] == [("unadjusted", 0.68, 2, 33), ("wald_f", 2.81, 2, 23)]
    assert tests["p_value"][1] == pytest.approx(stats.f.sf(2.81, 2, 23), rel=0.01)


def test_the_test_of_the_weights_in_a_domain_under_replication():
    inside, columns = (DATA["kind"] == 1).to_numpy(), matrix(DATA)[:, :2]
    wide = np.hstack([columns, columns * WEIGHTS[:, None]])
    factors = np.column_stack([WEIGHTS, weight_matrix(JACKKNIFE)]).T / WEIGHTS * inside
    point, *refits = (
        np.linalg.solve(wide.T * each @ wide, wide.T * each @ DATA["y"].to_numpy())[2:] for each in factors
    )
    covariance = replicate_covariance(point, refits, JACKKNIFE.coefficients) * (inside.sum() - 1) / (inside.sum() - 4)
    for options in ({"where": "kind = 1"}, {"by": "kind"}):
        found = JACKKNIFE.test(rp.weights_ignorable("y ~ x"), **options).to_polars().filter(variance="replication")
        assert found["statistic"][0] == pytest.approx(point @ np.linalg.solve(covariance, point) / 2)
        assert found["df_denominator"][0] == 16 - 6 - 4


@pytest.mark.parametrize(
    ("change", "formula", "reason"),
    [
        ({"w": 5.0}, "y ~ x", "the weights add nothing"),
        ({"y": 3 * pl.col("x") + 1}, "y ~ x", "the fit is exact"),
        ({}, "y ~ x * group", "use up the degrees of freedom"),
    ],
)
def test_the_test_of_the_weights_says_why_it_is_missing(change, formula, reason):
    tests = rp.Survey(DATA.with_columns(**change), **DESIGN).test(rp.weights_ignorable(formula)).to_polars()
    assert tests["p_value"][1] is None
    assert reason in tests["note"][1]


def test_fullers_leverage_of_67_percent():
    x, weights = SOYBEAN["x"].to_numpy(), SOYBEAN["weight"].to_numpy()
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(37), x, (x - x.mean()) * weights, weights]))
    residuals = dict(zip(["centred", "RWX", "RW"], (basis * triangle.diagonal()).T[1:], strict=True))
    survey = rp.Survey(SOYBEAN.with_columns(**residuals), strata="county")
    result = survey.estimate(rp.glm("y ~ centred + RWX + RW", correction="fuller"))
    assert (column(result, "se") * [1, 1, 100, 1]).round(3)[1:].tolist() == [0.093, 0.044, 0.023]
    assert [note[:33] for note in notes(result)] == ["", "", "one PSU holds 67% of the leverage", ""]


def test_leverage_is_summed_within_psus_and_weighted_by_the_information():
    data = DATA.with_columns(x=pl.when(stratum=1, psu=1).then(pl.col("x") * 5).otherwise(pl.col("x") / 2))
    plain, columns = MODELS["logistic"], matrix(data)
    means = plain.means(data, plain.fit(data))[:, 0]
    information = WEIGHTS * means * (1 - means)
    own = (columns @ np.linalg.inv(columns.T * information @ columns)[:, 1]) ** 2 * information
    share = np.concatenate(psu_totals(data, own)).max() / own.sum()
    assert f"one PSU holds {share:.0%} of" in notes(rp.Survey(data, **DESIGN).estimate(plain.model))[1]


def test_fullers_effective_degrees_of_freedom():
    sizes, weights = SOYBEAN.group_by("county").agg(pl.len(), pl.first("weight")).sort("county").to_numpy().T[1:]
    assert round(rp.effective_df(sizes), 1) == 26.6
    # His table has other figures for these two, which disagree with his text as well.
    assert round(rp.effective_df(sizes, weights), 1) == 8.2
    assert round(rp.effective_df(sizes, weights, [0.5] + [1] * 9), 1) == 14.1


@pytest.mark.parametrize("arguments", [([],), ([1, 2],), ([2, 2], [1]), ([2], [1], [-1]), (["a"],), ([2.5, 3],)])
def test_effective_df_refuses_what_is_no_design(arguments):
    with pytest.raises(rp.ReplicateError, match="for each stratum"):
        rp.effective_df(*arguments)


def test_satterthwaites_degrees_of_freedom_of_coefficients():
    point, influence = MODELS["logistic"].influence(DATA)
    strata = psu_totals(DATA, WEIGHTS[:, None] * influence)
    parts, sizes = np.array([len(each) * each.var(axis=0, ddof=1) for each in strata]), np.array([*map(len, strata)])
    df, errors = parts.sum(axis=0) ** 2 / (1 / (sizes - 1) @ parts**2), np.sqrt(parts.sum(axis=0))
    result = SURVEY.estimate(MODELS["logistic"].model).satterthwaite()
    assert column(result, "df") == pytest.approx(df)
    assert column(result, "ci_low") == pytest.approx(point - stats.t.ppf(0.975, df) * errors)
    assert column(result, "p_value") == pytest.approx(2 * stats.t.sf(np.abs(point / errors), df))
    assert row(result.wald("x"))["df_denominator"] == pytest.approx(df[1])
    with pytest.raises(rp.ReplicateError, match="linearization"):
        JACKKNIFE.estimate(MODELS["linear"].model).satterthwaite()


def morel(plain, covariance):
    """His (2.13), (2.14) and (3.1.8), from the plain covariance."""
    information = plain.parts(DATA, plain.fit(DATA), WEIGHTS / WEIGHTS.mean())[1]
    count, simple = len(covariance), np.linalg.inv(information)
    covariance = covariance * (DATA.height - 1) / (DATA.height - 4)
    share = (count - 1) / (16 - count) if 3 * count - 2 < 16 else 0.5
    corrected = covariance + share * max(1, np.trace(information @ covariance) / count) * simple
    return corrected, np.mean(np.diag(corrected) / np.diag(simple))


@pytest.mark.sampled
@pytest.mark.parametrize("way", ["stratified", "finite", "clustered", "jackknifed"])
@pytest.mark.parametrize("name", ["logistic", "multinomial"])  # above his bound on the PSUs, and below it
def test_morels_correction_and_design_effect(name, way):
    plain, survey = MODELS[name], SURVEY
    point, covariance = plain.linearized(DATA)
    if way == "finite":
        survey, covariance = rp.Survey(DATA.with_columns(f=0.7), **DESIGN, fpc="f"), 0.3 * covariance
    elif way == "clustered":
        data = DATA.with_columns(psu=10 * pl.col("stratum") + pl.col("psu"), stratum=1)
        survey, covariance = rp.Survey(data, weight="w", psu="psu"), plain.linearized(data)[1]
    elif way == "jackknifed":
        refits = plain.refitted(DATA, weight_matrix(JACKKNIFE))
        survey, covariance = JACKKNIFE, replicate_covariance(*refits, JACKKNIFE.coefficients)
    model = rp.multinomial("choice ~ x + group", "morel")
    model = model if name == "multinomial" else rp.glm("event ~ x + group", "binomial", correction="morel")
    corrected, effect = morel(plain, covariance)
    assert_fit(survey.estimate(model), point, corrected)
    assert row(survey.estimate(model.design_effect()))["estimate"] == pytest.approx(effect)


def test_morels_covariance_can_be_inverted_when_the_sandwich_cannot():
    survey = rp.Survey(people((2, 2), rows=(50, 60)), **DESIGN)
    plain, corrected = (survey.estimate(rp.multinomial("choice ~ x", each), deff=True) for each in (None, "morel"))
    assert row(plain.wald(np.eye(4), df=np.inf))["p_value"] is None
    point = column(corrected, "estimate")
    form = point @ np.linalg.solve(corrected.covariance(), point)
    assert row(corrected.wald(np.eye(4), df=np.inf))["p_value"] == pytest.approx(stats.chi2.sf(form, 4))
    ratios = column(corrected, "deff") / column(plain, "deff")
    assert ratios == pytest.approx((column(corrected, "se") / column(plain, "se")) ** 2)
    with pytest.raises(rp.ReplicateError, match="one model and one group"):
        survey.estimate(rp.multinomial("choice ~ x", "morel"), by="kind").covariance()


def test_steps_are_halved_where_whole_ones_would_diverge():
    data = DATA.with_columns(visits=pl.when(pl.col("id") % 60 == 0).then(1e7 + pl.col("id")).otherwise("visits"))
    data = data.with_columns(rare=(pl.col("id") % 60 == 0).cast(int), w=pl.when(pl.col("id") % 60 == 0).then(1e-4))
    survey = rp.Survey(data.with_columns(pl.col("w").fill_null(1)), **DESIGN)
    means = column(survey.estimate(rp.mean("visits"), by="rare"), "estimate")
    found = column(survey.estimate(rp.glm("visits ~ rare", "poisson")), "estimate")
    assert found == pytest.approx(np.log([means[0], means[1] / means[0]]))


def power_curve(rows, b):
    return b[0] * rows["exposure"].to_numpy() ** b[1]


def kott(weights):
    """The root of his (2), and each row's influence on it."""
    z, y = DATA["exposure"].to_numpy(), DATA["visits"].to_numpy()
    x = np.column_stack([np.ones(len(z)), z])
    b = optimize.root(lambda b: weights * (y - power_curve(DATA, b)) @ x, [1, 1], tol=1e-13).x
    slopes = np.column_stack([z ** b[1], power_curve(DATA, b) * np.log(z)])
    return b, x * (y - power_curve(DATA, b))[:, None] @ np.linalg.inv(x.T * weights @ slopes).T


def test_kotts_two_variances():
    point, influence = kott(WEIGHTS)
    with_strata, without = (
        rp.nonlinear("visits ~ exposure", power_curve, [0, 0.3], form=form) for form in ("stratified", "unstratified")
    )
    assert_fit(SURVEY.estimate(with_strata), point, design_covariance(DATA, WEIGHTS[:, None] * influence))
    totals = np.vstack(psu_totals(DATA, WEIGHTS[:, None] * influence))
    assert_fit(SURVEY.estimate(without), point, totals.T @ totals)
    refits = np.array([kott(each)[0] for each in weight_matrix(JACKKNIFE).T])
    assert_fit(JACKKNIFE.estimate(with_strata), point, replicate_covariance(point, refits, JACKKNIFE.coefficients))
    found = row(JACKKNIFE.estimate(without))
    assert (found["se"], found["note"]) == (None, "no standard error: Kott's form (5) needs variance='linearization'")
    grouped = SURVEY.estimate(without, by="kind")
    assert column(grouped, "se")[2:] == pytest.approx(column(SURVEY.estimate(without, where="kind = 2"), "se"))


@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_kotts_two_targets_through_the_origin(survey):
    line = rp.nonlinear("visits ~ 1", lambda rows, b: b[0] * rows["exposure"], [1], columns="exposure")
    ignored = [*LABELS, "p_value"]
    for model, plain in ((line, rp.ratio("visits", "exposure")), (rp.glm("I(visits / exposure) ~ 1"), rp.mean("rate"))):
        both = survey.with_columns(rate="visits / exposure").estimate(model, plain).to_polars().drop(ignored)
        assert both.row(0) == pytest.approx(both.row(1))


def logistic_jacobian(frame, point):
    means = special.expit((columns := matrix(frame)) @ point)
    return -np.einsum("n,ni,nj->nij", means * (1 - means), columns, columns)


@pytest.mark.sampled
@pytest.mark.parametrize("jacobian", [None, logistic_jacobian], ids=["numerical", "analytic"])
@pytest.mark.parametrize("start", [[0, 0, 0, 0], [4, -5, 3, 3], [1e-14, 1e-300, 0, -1e-9]], ids=str)
def test_an_estimating_equation_gives_the_model(start, jacobian):
    equation = rp.estimating_equation(logistic_scores, start, jacobian=jacobian)
    for survey in (SURVEY, JACKKNIFE):
        assert_same(*(survey.estimate(each, deff=True) for each in (equation, MODELS["logistic"].model)), 1e-6, LABELS)


def test_parameters_and_equations_of_any_scale():
    units, sizes = np.array([1e-9, 1e12, 1, 1e5]), np.array([1e10, 1e-10, 1, 1e3])
    equation = rp.estimating_equation(lambda rows, b: logistic_scores(rows, b / units) * sizes, [0] * 4)
    point, covariance = MODELS["logistic"].linearized(DATA)
    assert_fit(SURVEY.estimate(equation), point * units, covariance * np.outer(units, units), 1e-6)


@pytest.mark.slow
def test_groups_of_different_scales_each_have_their_own_differences():
    survey = SURVEY.with_columns(cost=pl.col("cost") * 1e-6 ** (2 * pl.col("kind") - 3))
    equation = rp.estimating_equation(lambda rows, b: np.log(rows["cost"].to_numpy() / b[0]), [1])
    logarithms = survey.with_columns(z=pl.col("cost").log()).estimate(rp.mean("z"), by="kind").exponentiate()
    for name in ("estimate", "se"):
        assert column(survey.estimate(equation, by="kind"), name) / column(logarithms, name) == pytest.approx(1)


@pytest.mark.parametrize("start", [-3, 0, 40])
def test_a_far_start(start):
    equation = rp.estimating_equation(lambda rows, b: 1e6 * rows["cost"].to_numpy() - np.exp(b[0]), start)
    found, mean = row(SURVEY.estimate(equation)), row(SURVEY.estimate(rp.mean("cost")))
    expected = np.log(1e6 * mean["estimate"]), mean["se"] / mean["estimate"]
    assert (found["estimate"], found["se"]) == pytest.approx(expected)


@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_an_equation_that_holds_in_every_row_defines_a_parameter(survey):
    def scores(rows, b):
        return [rows["y"] - b[0], rows["cost"] - b[1], np.full(rows.height, b[2] - b[0] / b[1])]

    expected = survey.estimate(rp.mean("y"), rp.mean("cost"), rp.ratio("y", "cost"))
    found = survey.estimate(rp.estimating_equation(scores, [1, 1, 1]))
    assert_fit(found, column(expected, "estimate"), expected.covariance())


def test_a_curved_equation_near_1e9_keeps_its_standard_error():
    def robust(shift):
        equation = rp.estimating_equation(lambda rows, b: np.tanh(rows["y"].to_numpy() - b[0]), shift + 3)
        return row(SURVEY.with_columns(y=pl.col("y") + shift).estimate(equation))

    assert robust(1e9)["se"] == pytest.approx(robust(0)["se"], rel=1e-5)
    assert robust(1e9)["estimate"] - 1e9 == pytest.approx(robust(0)["estimate"], abs=1e-6)


def line_scores(x, event, b):
    residuals = event.to_numpy() - special.expit(b[0] + b[1] * x.to_numpy())
    return [residuals, residuals * x.to_numpy()]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("function", "count", "reason"),
    [
        (lambda rows, b: np.full(rows.height, 1 + b[0] ** 2), 1, "no fit"),
        (lambda rows, b: np.log(rows["x"].to_numpy()) - b[0], 1, "missing or infinite"),
        (lambda rows, b: [rows["y"] - b[0] - b[1], rows["y"] - b[1] - b[0]], 2, "singular"),
        (lambda rows, b: line_scores(rows["x"], rows["x"] > 0, b), 2, "no fit"),
        (lambda rows, b: line_scores(rows["kind"] - 1, rows["event"] * (rows["kind"] == 2), b), 2, "no fit"),
        (lambda rows, b: line_scores(rows["kind"] - 1, rows["event"] * (rows["kind"] == 1), b), 2, "no fit"),
    ],
    ids=["no root", "undefined", "collinear", "separated", "separated reference", "separated level"],
)
def test_equations_without_one_root_give_nulls(function, count, reason):
    result = SURVEY.estimate(rp.estimating_equation(function, [0.5] * count))
    assert np.isnan(column(result, "estimate")).all()
    assert reason in notes(result)[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.estimating_equation("y", [0]), "must be a function"),
        (lambda: rp.estimating_equation(logistic_scores, []), "start takes"),
        (lambda: rp.estimating_equation(logistic_scores, [[0, 1], [np.nan]]), "start takes"),
        (lambda: rp.estimating_equation(lambda rows, b: 1.0, [0]), "array of shape"),
        (lambda: rp.estimating_equation(lambda rows, b: rows["y"] - b[0], [0], columns="x"), "function failed"),
        (lambda: rp.estimating_equation(logistic_scores, [0] * 4, jacobian=logistic_scores), "Jacobian must give"),
        (lambda: rp.nonlinear("y ~ exposure", power_curve, [1]), "1 parameter and 2 regressors"),
        (lambda: rp.nonlinear("y ~ exposure", power_curve, [1, 1], form=5), "form"),
    ],
    ids=range(8),
)
def test_mistakes_in_functions_are_refused(make, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(make())
