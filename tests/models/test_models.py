"""Each model against a plain fit: its sandwich by hand, and the fit repeated in every replicate."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from plain_models import (
    MEANS,
    MODELS,
    VARIANCES,
    assert_fit,
    design_covariance,
    logistic_scores,
    matrix,
    people,
    plain_glm,
    replicate_covariance,
)
from polars.testing import assert_frame_equal
from scipy import stats
from support import (
    DESIGN,
    ENGINES,
    GENERATORS,
    as_engine,
    assert_same,
    column,
    replicated,
    weight_matrix,
    with_columns_of,
)

import replicate as rp
from replicate.cli import main
from replicate.io import source
from replicate.models import likelihoods
from replicate.totals.program import Known, Program
from replicate.totals.terms import as_term

DATA = people()
WEIGHTS = DATA["w"].to_numpy()
SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
FACTORS = np.random.default_rng(0).uniform(0.4, 1.6, (DATA.height, 6))
SUPPLIED = {"weight": "w", "replicates": "r[0-9]+", "method": "bootstrap"}
PAIRS = list(itertools.product(VARIANCES, MEANS))
each_model = pytest.mark.parametrize("plain", MODELS.values(), ids=MODELS)


def assert_refits(survey, plain, replicates, **options):
    point, refits = plain.refitted(DATA, replicates)
    result = survey.estimate(plain.model, **options)
    np.testing.assert_allclose(result.replicates(), refits, rtol=0, atol=1e-8)
    assert_fit(result, point, replicate_covariance(point, refits, survey.coefficients))


@pytest.mark.sampled
@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_every_family_with_every_link(family, link):
    plain = plain_glm("share", family, link)
    assert_fit(SURVEY.estimate(plain.model), *plain.linearized(DATA))


@pytest.mark.sampled
@each_model
def test_the_sandwich_with_its_intervals_and_design_effects(plain):
    result, (point, covariance) = SURVEY.estimate(plain.model, deff=True, level=0.9), plain.linearized(DATA)
    assert_fit(result, point, covariance)
    errors, influence = np.sqrt(np.diag(covariance)), plain.influence(DATA)[1]
    assert column(result, "p_value") == pytest.approx(2 * stats.t.sf(np.abs(point / errors), 10))
    assert column(result, "ci_high") == pytest.approx(point + stats.t.ppf(0.95, 10) * errors)
    simple = WEIGHTS @ influence**2 * WEIGHTS.sum() / (DATA.height - 1)
    assert column(result, "deff") == pytest.approx(errors**2 / simple)
    jackknifed = JACKKNIFE.estimate(plain.model, deff=True)
    assert column(jackknifed, "deff") == pytest.approx(column(jackknifed, "se") ** 2 / simple)


@pytest.mark.sampled
@each_model
def test_replicate_weights_keep_their_sign(plain):
    factors = FACTORS[:, :3].copy()
    factors[:20, 1] = -0.5
    survey = rp.Survey(with_columns_of(DATA, factors), weight="w", replicate_factors="r[0-9]+", method="bootstrap")
    assert_refits(survey, plain, WEIGHTS[:, None] * factors)


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
@pytest.mark.parametrize("name", ["linear", "logistic"])
def test_every_generator(name, generator):
    survey = replicated(SURVEY, generator)
    assert_refits(survey, MODELS[name], weight_matrix(survey))


@pytest.mark.parametrize("name", ["linear", "logistic"])
def test_raked_weights_are_raked_again_in_each_replicate(name):
    survey = JACKKNIFE.adjust(rp.rake({"kind": {1: 20_000, 2: 12_000}, "group": {"a": 9000, "b": 9000, "c": 14_000}}))
    point, refits = MODELS[name].refitted(DATA, weight_matrix(survey), survey.to_polars()["w"].to_numpy())
    assert_fit(survey.estimate(MODELS[name].model), point, replicate_covariance(point, refits, survey.coefficients))


@pytest.mark.sampled
@each_model
def test_a_domain_keeps_the_design_and_rows_of_weight_0_add_nothing(plain):
    inside = (pl.col("kind") == 1) & ((pl.col("stratum") != 2) | (pl.col("psu") != 1))
    data = DATA.with_columns(inside=inside, zeroed=pl.col("w") * inside, holed=pl.when(inside).then("x"))
    expected = plain.linearized(DATA, data["zeroed"].to_numpy())
    assert_fit(rp.Survey(data, **DESIGN).estimate(plain.model, where="inside"), *expected)
    assert_fit(rp.Survey(data.with_columns(w="zeroed"), **DESIGN).estimate(plain.model), *expected)
    assert_fit(missing := rp.Survey(data.with_columns(x="holed"), **DESIGN).estimate(plain.model), *expected)
    assert column(missing, "note")[0].startswith(f"{(~data['inside']).sum()} rows with missing")


OTHERS = {
    "r_squared": rp.r_squared("y ~ x + group"),
    "margins": MODELS["logistic"].model.margins("group"),
    "equation": rp.estimating_equation(logistic_scores, [0] * 4, columns=["x", "group", "event"]),
    "nonlinear": rp.nonlinear("cost ~ x", lambda rows, b: np.exp(b[0] + b[1] * rows["x"].to_numpy()), [0, 0]),
}
EVERYTHING = {**{name: plain.model for name, plain in MODELS.items()}, **OTHERS}


@pytest.mark.slow
@pytest.mark.parametrize("survey", [SURVEY, JACKKNIFE], ids=["linearized", "jackknifed"])
def test_by_where_and_overall_give_the_same_people_the_same_rows(survey):
    statistics = [EVERYTHING[name] for name in ("linear", "ordinal", "r_squared", "margins", "nonlinear")]
    statistics.append(rp.multinomial("choice ~ x", correction="morel"))
    table = survey.estimate(*statistics, by="kind", overall=True).to_polars()
    first, second, whole = table.drop("overall").partition_by("kind", include_key=False)
    assert_frame_equal(second, survey.estimate(*statistics, where="kind = 2").to_polars(), rel_tol=1e-6)
    assert_frame_equal(whole, survey.estimate(*statistics).to_polars(), rel_tol=1e-6)
    assert first["se"].null_count() == 0


def test_a_difference_between_groups_has_their_covariance():
    plain, weights = MODELS["logistic"], [WEIGHTS * (DATA["kind"] == kind).to_numpy() for kind in (1, 2)]
    (first, one), (second, other) = (plain.influence(DATA, each) for each in weights)
    covariance = design_covariance(DATA, weights[0][:, None] * one - weights[1][:, None] * other)
    difference = plain.model.where("kind = 1") - plain.model.where("kind = 2")
    assert_fit(SURVEY.estimate(difference), first - second, covariance)
    contrast = SURVEY.estimate(plain.model, by="kind").contrast(np.hstack([np.eye(4), -np.eye(4)]))
    assert_fit(contrast, first - second, covariance)


@pytest.mark.sampled
@pytest.mark.parametrize("name", EVERYTHING)
def test_linearization_and_the_jackknife_agree_on_a_large_sample(name, large):
    compared = large.compare(EVERYTHING[name], methods=[rp.jackknife()]).to_polars().filter(method="jackknife()")
    assert compared["se_ratio"].to_numpy() == pytest.approx(1, abs=0.03)
    assert (compared["se_ratio"] != 1).all()


@pytest.fixture(scope="module")
def large():
    return rp.Survey(people((5,) * 8, (140, 160)), **DESIGN)


@pytest.mark.slow
def test_the_box_cox_power_is_estimated_with_the_coefficients():
    def means(frame, point):
        odds = (1 + point[4] * matrix(frame) @ point[:4]) ** (1 / point[4])
        return (odds / (1 + odds))[:, None]

    truth = [0.1, 1, 0.5, 0, 0.3]
    data = DATA.with_columns(event=(means(DATA, np.array(truth))[:, 0] + 0.1 * (FACTORS[:, 0] - 1)))
    plain = replace(MODELS["logistic"], model=rp.box_cox_logit("event ~ x + group"), means=means, start=truth)
    assert_fit(rp.Survey(data, **DESIGN).estimate(plain.model), *plain.linearized(data))
    survey = rp.Survey(data, **DESIGN).with_replicates(rp.jackknife(groups=3))
    point, refits = plain.refitted(data, weight_matrix(survey))
    assert_fit(survey.estimate(plain.model), point, replicate_covariance(point, refits, survey.coefficients))


STREAMED = [
    rp.glm("y ~ center(x) + group"),
    rp.glm("event ~ x", "binomial").margins({"x": [0, 1]}),
    rp.estimating_equation(lambda rows, b: rows["y"].to_numpy() - b[0], [0]),
]
WIDE = with_columns_of(DATA, WEIGHTS[:, None] * FACTORS)


def streamed(data):
    survey = rp.Survey(data, **{**DESIGN, **SUPPLIED})
    return survey.estimate(*STREAMED, by="kind"), survey.estimate(*STREAMED[::2], variance="linearization")


@pytest.fixture(scope="module")
def in_one_batch():
    return streamed(WIDE)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_in_several_batches(engine, tmp_path, monkeypatch, in_one_batch):
    monkeypatch.setattr(source, "BATCH_ROWS", 100)
    monkeypatch.setattr(source, "RESIDENT_BATCH_ROWS", 100)
    for found, wanted in zip(streamed(as_engine(WIDE, engine, tmp_path)), in_one_batch, strict=True):
        assert_same(found, wanted, 1e-7)


def plain_r_squared(weights):
    y, columns = DATA["y"].to_numpy(), matrix(DATA)
    residuals = y - columns @ np.linalg.solve(columns.T * weights @ columns, columns.T * weights @ y)
    return np.array([1 - weights @ residuals**2 / (weights @ (y - weights @ y / weights.sum()) ** 2)])


def test_r_squared_has_the_derivative_of_its_definition_and_is_refitted():
    point = plain_r_squared(WEIGHTS)
    slopes = np.array([plain_r_squared(WEIGHTS + 1e-30j * step).imag / 1e-30 for step in np.eye(DATA.height)])
    assert_fit(SURVEY.estimate(OTHERS["r_squared"]), point, design_covariance(DATA, WEIGHTS[:, None] * slopes))
    refits = np.array([plain_r_squared(each) for each in weight_matrix(JACKKNIFE).T])
    covariance = replicate_covariance(point, refits, JACKKNIFE.coefficients)
    assert_fit(JACKKNIFE.estimate(OTHERS["r_squared"]), point, covariance)


def assert_derivatives(likelihood_of, response, point):
    """The scores are the objective's slopes, and the information is minus theirs where the response is its mean."""

    def values(terms, at):
        with np.errstate(invalid="ignore"):
            found = list(Program(terms).run(Known(1, {}, 0).with_predictors(at[:, None])))
        return np.array([np.ravel(each)[0] for each in found], dtype=float)

    def slopes(terms):
        return np.array([values(terms, point + h) - values(terms, point - h) for h in 1e-6 * np.eye(len(point))]) / 2e-6

    point, likelihood = np.array(point), likelihood_of([as_term(each) for each in response])
    assert values(likelihood.scores, point) == pytest.approx(slopes([likelihood.objective])[:, 0], rel=1e-6, abs=1e-9)
    found = np.array([values(row, point) for row in likelihood.slopes])
    assert found == pytest.approx(slopes(likelihood.means).T, rel=1e-6, abs=1e-9)
    information = np.zeros((len(point), len(point)))
    for (one, other), term in likelihood.information.items():
        information[one, other] = information[other, one] = values([term], point)[0]
    at_mean = likelihood_of([as_term(each) for each in values(likelihood.means, point)])
    assert information == pytest.approx(-slopes(at_mean.scores), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_the_derivatives_of_each_glm(family, link):
    for predictor in {"identity": [0.1, 0.7], "log": [-3, -0.4], "inverse": [1.3, 6]}.get(link, [-8, -0.5, 1.2]):
        assert_derivatives(
            lambda y: likelihoods.generalized_linear(family, link, y[0], as_term(0.1)), [0.3], [predictor]
        )


@pytest.mark.parametrize("level", range(4))
def test_the_derivatives_of_the_models_of_categories(level):
    assert_derivatives(likelihoods.multinomial, np.eye(4)[level], [0.3, -1.2, 2])
    assert_derivatives(lambda y: likelihoods.ordinal(y, as_term(0.2)), np.eye(4)[level], [-1, 0.3, 2])


@pytest.mark.parametrize("power", [0, 0.01, 0.02, -0.4, 0.7])
def test_the_derivatives_of_the_box_cox_model(power):
    assert_derivatives(lambda y: likelihoods.box_cox(y[0], as_term(0.2), None), [1], [0.9, power])
    assert_derivatives(lambda y: likelihoods.box_cox(y[0], as_term(0.2), power), [0], [-0.9])


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("text", "statistic"),
    [
        ("y ~ x + C(kind)", rp.glm("y ~ x + C(kind)")),
        ("I(choice == 'car') ~ x", rp.glm("I(choice == 'car') ~ x")),
        ("glm('event ~ x', family=binomial, correction=morel)", rp.glm("event ~ x", "binomial", correction="morel")),
        ("glm('y ~ group').margins(group)", rp.glm("y ~ group").margins("group")),
        ("glm('y ~ x').predict({x: [0, -1]})", rp.glm("y ~ x").predict({"x": [0, -1]})),
        ("r_squared('y ~ x')", rp.r_squared("y ~ x")),
    ],
    ids=range(6),
)
def test_the_command_takes_formulas(text, statistic, tmp_path):
    DATA.write_parquet(tmp_path / "data.parquet")
    options = ["--weight", "w", "--strata", "stratum", "--psu", "psu", "--output", str(tmp_path / "out.parquet")]
    assert main(["estimate", str(tmp_path / "data.parquet"), text, *options]) == 0
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), SURVEY.estimate(statistic).to_polars())


@pytest.mark.slow
def test_wald_skips_intercepts_by_what_they_are_and_not_by_their_name():
    homes = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    homes = homes.with_columns(Intercept="persons", size="least(persons, 3)")

    def tested(model):
        return homes.estimate(model).wald().to_polars().filter(method="wald_f")["term"].to_list()

    assert tested(rp.glm("income ~ 0 + Intercept")) == ["Intercept"]
    assert tested(rp.ordinal("size ~ insured")) == ["insured"]
    assert len(tested(rp.box_cox_logit("insured ~ persons"))) == 2  # the slope and the power


@pytest.mark.slow
@pytest.mark.parametrize("model", [rp.ordinal("grade ~ x"), rp.glm("count ~ x", "negative_binomial")], ids=repr)
def test_the_observed_jacobian_agrees_with_the_jackknife_when_the_model_is_wrong(model):
    random, size = np.random.default_rng(4), 2000
    x = random.normal(size=size)
    latent = x + np.exp(0.7 * x) * random.logistic(size=size)
    counts = random.poisson((1 + 2 * x**2 + x) * random.gamma(2, 1, size))
    frame = pl.DataFrame(
        {"x": x, "grade": np.digitize(latent, [-1, 0, 1]), "count": counts, "psu": np.arange(size) % 16}
    )
    survey = rp.Survey(frame.with_columns(w=1.0), weight="w", psu="psu")
    assert column(survey.compare(model, methods=[rp.jackknife()]), "se_ratio") == pytest.approx(1, abs=0.03)
