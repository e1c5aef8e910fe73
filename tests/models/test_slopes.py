"""Average marginal effects, measures of fit and natural splines, against plain calculations."""

import numpy as np
import polars as pl
import pytest
from plain_models import people
from scipy import interpolate, stats
from support import DESIGN, as_engine, assert_same, column

import replicate as rp
from replicate.cli import main

DATA = people().with_columns(z=pl.col("exposure").round(1), flag=pl.col("kind") == 2)
W = DATA["w"].to_numpy()
SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
STEP = 1e-4


def quotient(survey, model, name, value):
    """The slope at one value, from two margins beside it."""
    margins = survey.estimate(model.margins({name: [value - STEP, value + STEP]}))
    return margins.contrast(np.kron([-1, 1], np.eye(len(margins) // 2)) / (2 * STEP))


def assert_close(found, expected, tolerance=1e-6):
    for name in ("estimate", "se"):
        np.testing.assert_allclose(column(found, name), column(expected, name), rtol=tolerance)


MODELS = [
    rp.glm("y ~ z * x + I(z ** 2)"),
    rp.glm("event ~ ns(z, df=3) * flag + x", family="binomial"),
    rp.glm("event ~ bs(z, df=4) + x", family="binomial", link="probit"),
    rp.glm("event ~ I(sqrt(z) / (x + 3)) + np.sin(z)", family="binomial", link="cloglog"),
    rp.glm("visits ~ x + offset(log(z))", family="poisson"),
    rp.glm("cost ~ poly(z, 2) + x", family="gamma"),
    rp.multinomial("choice ~ z * x"),
    rp.ordinal("grade ~ center(z):x + abs(z - 2)"),
    rp.box_cox_logit("event ~ z + x", power=0.2),
]


@pytest.mark.sampled
@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_a_slope_at_a_value_is_that_of_the_margins_there(survey, model):
    assert_close(survey.estimate(model.slopes("z", at={"z": 1.73})), quotient(survey, model, "z", 1.73), 1e-5)


def test_the_mean_slope_and_its_linearized_error_by_hand():
    x, z, y = (DATA[name].to_numpy() for name in ("x", "z", "event"))
    matrix, rises = np.column_stack([x**0, x, z, x * z]), np.column_stack([0 * x, x**0, 0 * x, z])

    def mean_slope(weights):
        beta = np.zeros(4)
        for _ in range(12):
            p = 1 / (1 + np.exp(-matrix @ beta))
            beta += np.linalg.solve(matrix.T * (weights * p * (1 - p)) @ matrix, matrix.T @ (weights * (y - p)))
        return np.average(p * (1 - p) * (rises @ beta), weights=weights)

    variance = 0
    for _, stratum in DATA.group_by("stratum"):
        psus = [np.isin(DATA["id"], own["id"]) for _, own in stratum.group_by("psu")]
        scores = [(mean_slope(W * (1 + STEP * each)) - mean_slope(W * (1 - STEP * each))) / 2 / STEP for each in psus]
        variance += len(scores) * np.var(scores, ddof=1)
    found = SURVEY.estimate(rp.glm("event ~ x * z", family="binomial").slopes("x")).to_polars()
    assert found["estimate"].item() == pytest.approx(mean_slope(W), rel=1e-9)
    assert found["se"].item() == pytest.approx(variance**0.5, rel=1e-6)


def test_a_basis_has_the_slopes_of_the_same_curve_in_arithmetic():
    plain = JACKKNIFE.estimate(rp.glm("y ~ z + I(z ** 2) + I(z ** 3)").slopes("z"), by="kind")
    for basis in ("poly(z, 3)", "bs(z, df=3)"):
        assert_close(JACKKNIFE.estimate(rp.glm(f"y ~ {basis}").slopes("z"), by="kind"), plain, 1e-7)


@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_a_category_is_compared_with_its_reference_level(survey):
    model = rp.glm("event ~ x * C(group, Treatment('b')) + flag", family="binomial")
    found = survey.estimate(model.slopes(["group", "flag"]))
    margins = survey.estimate(model.margins("group"), model.margins("flag"))
    assert_close(found, margins.contrast([[1, -1, 0, 0, 0], [0, -1, 1, 0, 0], [0, 0, 0, -1, 1]]), 1e-9)
    assert found.to_polars()["term"].to_list() == ["group: a - b", "group: c - b", "flag: true - false"]


def test_steps_have_no_slope():
    found = SURVEY.estimate(rp.glm("y ~ z + I(z >= 2) + np.floor(z * 3)").slopes("z")).to_polars()
    fit = SURVEY.estimate(rp.glm("y ~ z + I(z >= 2) + np.floor(z * 3)")).to_polars().filter(term="z")
    assert found["estimate"].item() == pytest.approx(fit["estimate"].item())
    assert "in steps" in found["note"].item()
    with pytest.raises(rp.ReplicateError, match="only in steps"):
        SURVEY.estimate(rp.glm("y ~ C(z >= 2)").slopes("z"))


def test_a_slope_is_undefined_only_if_it_depends_on_a_collinear_term():
    found = SURVEY.with_columns(twice="2 * z").estimate(rp.glm("y ~ x + z + twice").slopes())
    assert np.isnan(column(found, "estimate")).tolist() == [False, True, True]


def test_slips_are_refused():
    with pytest.raises(rp.ReplicateError, match="some predictors"):
        rp.glm("y ~ x").slopes("z")
    with pytest.raises(rp.ReplicateError, match="cannot be in at"):
        SURVEY.estimate(rp.glm("y ~ group").slopes("group", at={"group": "a"}))
    with pytest.raises(rp.ReplicateError, match="for regressions"):
        rp.loglinear("group + kind").fit_statistics()
    with pytest.raises(rp.ReplicateError, match="must rise"):
        SURVEY.estimate(rp.glm("y ~ ns(kind, df=4)"))
    with pytest.raises(rp.ReplicateError, match="either df"):
        SURVEY.estimate(rp.glm("y ~ ns(x)"))


def after_a_fit(data):
    model = rp.glm("event ~ ns(z, df=2) + x * group", family="binomial")
    return rp.Survey(data, **DESIGN).estimate(model.slopes(), model.fit_statistics(), by="kind", where="y > 1")


@pytest.mark.slow
def test_every_database_gives_the_same(warehouse):
    warehouse.assert_alike(DATA, after_a_fit, 1e-7)


def test_padded_digits_in_a_file_have_slopes(tmp_path):
    whole = DATA.with_columns(age=(pl.col("z") * 20 - 15).round().cast(pl.Int64))
    padded = as_engine(whole.with_columns(pl.col("age").cast(pl.String).str.zfill(3)), "csv", tmp_path)
    slopes = rp.glm("y ~ ns(age, df=2)").slopes("age")
    assert_same(*(rp.Survey(each, **DESIGN).estimate(slopes) for each in (padded, whole)), 1e-7)


def test_a_natural_spline_is_the_one_through_its_values_at_the_knots():
    knots = np.quantile(DATA["x"], [0, 1 / 3, 2 / 3, 1])
    points = [*knots, -0.3, 0.4, knots[-1] + 1]
    fitted = column(SURVEY.estimate(rp.glm("y ~ ns(x, df=3)").predict({"x": points})), "estimate")
    basis = interpolate.CubicSpline(knots, np.eye(4), bc_type="natural")
    at_knots = np.linalg.lstsq(basis(DATA["x"]) * W[:, None] ** 0.5, DATA["y"] * W**0.5, rcond=None)[0]
    beyond = basis(knots[-1]) + basis(knots[-1], 1)
    np.testing.assert_allclose(fitted, np.vstack([basis(points[:-1]), beyond]) @ at_knots, rtol=1e-9)


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("y", "gaussian", "identity"),
        ("event", "binomial", "logit"),
        ("visits", "poisson", "log"),
        ("cost", "gamma", "log"),
    ],
)
def test_measures_of_fit_come_from_the_likelihood(response, family, link):
    from scipy import optimize, special

    model, y, w = rp.glm(f"{response} ~ x + z", family, link), DATA[response].to_numpy(), W / W.mean()
    fit, matrix = SURVEY.estimate(model), np.column_stack([W**0, DATA["x"], DATA["z"]])
    mean = {"identity": np.asarray, "logit": special.expit, "log": np.exp}[link](matrix @ column(fit, "estimate"))

    def loss(mean):
        """With the dispersion."""
        if family in ("binomial", "poisson"):
            density = stats.bernoulli.logpmf if family == "binomial" else stats.poisson.logpmf
            return -2 * w @ (density(y, mean) - density(y, y)), 1

        def at(dispersion):
            normal = stats.norm(mean, dispersion**0.5)
            return (
                -2
                * w
                @ (normal if family == "gaussian" else stats.gamma(1 / dispersion, scale=mean * dispersion)).logpdf(y)
            )

        best = optimize.minimize_scalar(at, bounds=(0.01, 10), options={"xatol": 1e-10})
        return best.fun, best.x

    (own, dispersion), (null, _) = loss(mean), loss(np.average(y, weights=w))
    information = {"binomial": mean * (1 - mean), "poisson": mean}.get(family, 1) * w / dispersion
    simple = np.linalg.inv(matrix.T * information @ matrix)
    effects = np.trace(np.linalg.solve(simple[1:, 1:], fit.covariance()[1:, 1:]))
    cox_snell = 1 - np.exp((own - null) / len(y))
    nagelkerke = cox_snell / (1 - np.exp(-null / len(y))) if dispersion == 1 else np.nan
    found = column(SURVEY.estimate(model.fit_statistics()), "estimate")
    np.testing.assert_allclose(found, [own + 2 * effects, cox_snell, nagelkerke], rtol=1e-6)


def test_two_levels_fit_alike_in_every_family_of_categories():
    models = rp.glm("event ~ x", family="binomial"), rp.multinomial("event ~ x"), rp.ordinal("event ~ x")
    found = column(JACKKNIFE.estimate(*(each.fit_statistics() for each in models)), "estimate").reshape(3, 3)
    np.testing.assert_allclose(found, found[[0, 0, 0]], rtol=1e-7)


def test_the_command(tmp_path, capsys):
    DATA.write_parquet(tmp_path / "data.parquet")
    design = ["--weight", "w", "--strata", "stratum", "--psu", "psu", "--format", "csv"]
    statistics = ["glm('y ~ x').slopes(x)", "glm('y ~ x').fit_statistics()", "glm('y ~ x')", "r_squared('y ~ x')"]
    main(["estimate", str(tmp_path / "data.parquet"), *statistics, *design])
    found = pl.read_csv(capsys.readouterr().out.encode())["estimate"]
    assert [found[0], found[2]] == pytest.approx([found[5], found[6]])
