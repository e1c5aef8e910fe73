"""The small-area model, against lme4, against the paper's steps on whole matrices, and by simulation."""

import json
import tracemalloc

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import integrate, stats
from scipy.optimize import brentq
from scipy.special import expit, logit
from support import ENGINES, ROOT, as_engine

import replicate as rp
from replicate.small_area import empirical_bayes

REFERENCE = ROOT / "tests/reference"
SAMPLE, POPULATION = pl.read_csv(REFERENCE / "areas.csv"), pl.read_csv(REFERENCE / "area_population.csv")
LME4 = json.loads((REFERENCE / "area_values.json").read_text())
FORMULA = "employed ~ sex + age"
FIXED = {"area": {"variance": 0.5}, "nested": {"nested": "block", "variance": (0.5, 0.3)}}
each_model = pytest.mark.parametrize("kind", FIXED)


def fit(sample=SAMPLE, formula=FORMULA, **options):
    return empirical_bayes(sample, formula, **{"area": "area", **options})


def table(sample=SAMPLE, population=POPULATION, formula=FORMULA, **options):
    return fit(sample, formula, **{"variance": 0.5, **options}).proportions(population, count="people")


def assert_close(first, second, tolerance=1e-7):
    assert_frame_equal(first, second, rel_tol=tolerance, check_dtypes=False)


@each_model
def test_a_fit_at_fixed_variances_is_lme4s(kind):
    model, expected = fit(**FIXED[kind]), LME4[kind]
    assert model.coefficients["term"].to_list() == ["Intercept", "sex[T.male]", "age"]
    np.testing.assert_allclose(model.coefficients["estimate"], expected["coefficients"], rtol=1e-8)
    np.testing.assert_allclose(model.coefficients["se"], expected["coefficient_se"], rtol=1e-8)
    sampled = POPULATION.join(SAMPLE, on=["area", "block"] if kind == "nested" else "area", how="semi")
    found = model.proportions(sampled, count="people")
    for name in ("estimate", "se"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8)


def test_the_synthetic_estimate_is_rs_glm_and_so_is_the_model_at_variance_0():
    np.testing.assert_allclose(table()["synthetic"], LME4["synthetic"], rtol=1e-8)
    np.testing.assert_allclose(table(variance=0)["estimate"], LME4["synthetic"], rtol=1e-8)


@each_model
def test_the_direct_estimate_is_the_surveys_mean(kind):
    survey = rp.Survey(SAMPLE, strata="area", psu=FIXED[kind].get("nested"))
    expected = survey.estimate(rp.mean("employed"), by="area").to_polars()
    found = table(**FIXED[kind]).head(11).select("area", "n", estimate="direct", se="direct_se")
    assert_close(found, expected.select(found.columns))


# Whole matrices ------------------------------------------------------------------------------------------------------


def columns(frame):
    """The fixed terms, 12 areas and 48 blocks, as in (3.16)."""
    area, block = frame["area"].to_numpy() - 1, frame["block"].to_numpy() - 1
    fixed = [np.ones(len(area)), frame["sex"] == "male", frame["age"]]
    return np.column_stack([*fixed, np.eye(12)[area], np.eye(48)[4 * area + block]])


def slow_posterior(sample, variances, start=None):
    z, y = columns(sample), sample["employed"].to_numpy()
    prior, mode = np.repeat([0, *(1 / np.array(variances))], [3, 12, 48]), np.zeros(63) if start is None else start
    for _ in range(30):
        chances = expit(z @ mode)
        covariance = np.linalg.inv(z.T * chances * (1 - chances) @ z + np.diag(prior))
        step = covariance @ (z.T @ (y - chances) - prior * mode)
        mode = mode + step
        if np.abs(step).max() < 1e-11:
            return mode, covariance
    raise AssertionError("no convergence")


@each_model
def test_areas_and_units_without_a_sample_agree_with_whole_matrices(kind):
    mode, covariance = slow_posterior(SAMPLE, (0.5, 0.3 if kind == "nested" else 1e-14))
    seen = columns(SAMPLE)[:, 15:].any(axis=0)
    z, spread = columns(POPULATION), np.sqrt(np.mean(mode[15:][seen] ** 2))
    unseen = ~z[:, 15:][:, seen].any(axis=1)

    def at(effect):
        chances = expit(z @ mode + unseen * spread * effect)
        return np.array([chances, chances * (1 - chances)]) * stats.norm.pdf(effect)

    chances, slopes = integrate.quad_vec(at, -9, 9)[0]
    shares = z[:, 3:15].T * POPULATION["people"].to_numpy()
    shares /= shares.sum(axis=1, keepdims=True)
    estimate, gradients = shares @ chances, shares * slopes @ z
    se = np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    found = fit(**FIXED[kind]).proportions(POPULATION, count="people", level=0.8)
    low, high = expit(stats.norm.interval(0.8, logit(estimate), se / (estimate * (1 - estimate))))
    np.testing.assert_allclose(
        found.select("estimate", "se", "ci_low", "ci_high"), np.c_[estimate, se, low, high], 1e-7
    )
    assert found.row(-1)[5:] == (None, None, pytest.approx(LME4["synthetic"][-1]), 0, "no sample")


@pytest.mark.slow
@pytest.mark.parametrize("given", [(None, 1e-14), (None, None), (0.2, None), (None, 0.2)], ids=str)
def test_estimated_variances_are_where_the_steps_of_em_end(given):
    rng = np.random.default_rng(3)
    chances = expit(columns(SAMPLE)[:, 3:] @ rng.normal(0, 1, 60))
    sample = SAMPLE.with_columns(employed=rng.binomial(1, chances))
    seen = columns(sample).any(axis=0)
    variances, mode = [each or 1.0 for each in given], None
    for _ in range(150):
        mode, covariance = slow_posterior(sample, variances, mode)
        expected = np.where(seen, mode**2 + covariance.diagonal(), np.nan)
        variances = [given[0] or np.nanmean(expected[3:15]), given[1] or np.nanmean(expected[15:])]
    model = fit(sample) if given[1] == 1e-14 else fit(sample, nested="block", variance=given)
    found = model.variances["variance"].to_list()
    assert found == pytest.approx(variances[: len(found)], rel=1e-6)
    assert model.variances.row(0)[2:] == (11, "fixed" if given[0] else "EM")
    np.testing.assert_allclose(model.coefficients["estimate"], mode[:3], rtol=1e-5)


def test_areas_that_are_all_alike_have_variance_0_and_a_note():
    sample = pl.DataFrame({"area": np.repeat(np.arange(6), 4), "y": [0, 1, 1, 1] * 6})
    model = fit(sample, "y ~ 1")
    found = model.proportions(sample)
    assert model.variances["variance"].item() == 0
    assert found.row(0)[1:3] == pytest.approx((0.75, np.sqrt(0.75 * 0.25 / 24)))
    assert "estimated as 0" in found["note"][0]


@pytest.mark.parametrize(("areas", "rows", "doubt"), [(29, 10, "30 areas"), (30, 9, "10 rows"), (30, 10, None)])
def test_a_variance_estimated_from_little_is_noted(areas, rows, doubt):
    area, person = np.indices((areas, rows)).reshape(2, -1)
    sample = pl.DataFrame({"area": area, "y": person <= area % 8})
    note = fit(sample, "y ~ 1").proportions(sample)["note"][0]
    assert doubt in note if doubt else note is None


# Simulations ---------------------------------------------------------------------------------------------------------


@pytest.mark.slow
def test_the_papers_simulation_orders_the_errors_as_it_did():
    """MacGibbon and Tomberlin (1989), section 4, with the areas' effects set to give the rates of Table 1."""
    rates = np.array([0.79, 0.79, 0.96, 0.88, 0.90, 0.95, 0.86, 0.96, 0.61, 0.87, 0.81, 0.91, 0.94, 0.92, 0.83])
    cells = pl.DataFrame({"male": [0, 1]}).join(pl.DataFrame({"age": np.arange(20.5, 40)}), how="cross")
    fixed = (-1 + 0.5 * cells["male"] + 0.1 * cells["age"]).to_numpy()
    effects = np.array([brentq(lambda u, rate: expit(fixed + u).mean() - rate, -5, 5, (rate,)) for rate in rates])
    population = pl.DataFrame({"area": np.arange(15)}).join(cells, how="cross")
    rng, area, tables = np.random.default_rng(1), np.repeat(np.arange(15), 25), []
    for _ in range(80):
        cell = rng.integers(len(fixed), size=375)
        sample = cells[cell].with_columns(area=area, y=rng.binomial(1, expit(fixed[cell] + effects[area])))
        found = fit(sample, "y ~ male + age", variance=effects.var()).proportions(population)
        tables.append(found.select("estimate", "direct", "synthetic", "se").to_numpy().T)
    errors = np.array(tables)[:, :3] - rates
    (model, direct, synthetic), bias = np.sqrt((errors**2).mean(axis=0)), np.abs(errors.mean(axis=0)).mean(axis=1)
    assert model.mean() < min(direct.mean(), synthetic.mean())
    assert bias[1] < bias[0] < bias[2]
    assert direct[8] < model[8] < synthetic[8]  # the outlying area
    assert (synthetic < np.minimum(model, direct))[[6, 9]].all()  # those nearest the middle
    assert (model < direct).sum() >= 11
    assert np.array(tables)[:, 3].mean() == pytest.approx(model.mean(), rel=0.15)


@pytest.mark.slow
def test_3000_areas_need_no_square_matrix_and_their_intervals_cover():
    rng = np.random.default_rng(2)
    area, block = np.indices((3000, 10)).reshape(2, -1)
    chances = expit(-1.5 + rng.normal(0, 0.6, 3000)[area] + rng.normal(0, 0.6, 30_000))
    population = pl.DataFrame({"area": area, "block": block})
    rows = np.repeat(np.flatnonzero(block < 4), 25)
    sample = population[rows].with_columns(y=rng.binomial(1, chances[rows]))
    fit(variance=1).proportions(POPULATION)  # imports are not to be counted
    tracemalloc.start()
    try:
        model = fit(sample, "y ~ 1", nested="block", variance=(None, 0.36))
        found = model.proportions(population)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3000**2 * 8
    truth = chances.reshape(3000, 10).mean(axis=1)
    assert model.variances["variance"][0] == pytest.approx(0.36, rel=0.15)
    assert (found["estimate"] - truth).mean() == pytest.approx(0, abs=0.003)
    assert found.select(pl.lit(truth).is_between("ci_low", "ci_high").mean()).item() == pytest.approx(0.95, abs=0.02)


# Input ---------------------------------------------------------------------------------------------------------------


@pytest.mark.parametrize("engine", ENGINES)
def test_every_kind_of_table_gives_the_same(engine, tmp_path):
    assert_close(table(as_engine(SAMPLE, engine, tmp_path), as_engine(POPULATION, engine, tmp_path)), table())


def test_counts_stand_for_repeated_rows_in_any_order():
    people = POPULATION[np.random.default_rng(0).permutation(np.repeat(np.arange(288), POPULATION["people"]))]
    assert_close(fit(**FIXED["nested"]).proportions(people), table(**FIXED["nested"]))


@pytest.mark.parametrize(
    ("formula", "change"),
    [
        ("employed ~ sex + age", pl.col("age") + 1_000_000_000),
        ("employed ~ sex + age", pl.col("sex").cast(pl.Categorical)),
        ("employed ~ sex + age", pl.col("sex") == "male"),
        ("employed ~ 0 + C(sex) + scale(age)", pl.col("age").cast(pl.Float32)),
        ("I(employed == 1) ~ sex + center(`my age`)", pl.col("age").alias("my age")),
        ("employed ~ C(sex, contr.sum) + np.log(scale)", pl.col("age").exp().alias("scale")),
        ("employed ~ sex + np.sqrt(age**2)", pl.col("age").cast(pl.Int8)),
    ],
    ids=["far_from_0", "categorical", "boolean", "no_intercept", "quoted", "named_as_a_function", "narrow"],
)
def test_the_same_model_written_otherwise_gives_the_same(formula, change):
    assert_close(table(SAMPLE.with_columns(change), POPULATION.with_columns(change), formula), table())


def test_a_year_and_its_square_lose_nothing():
    formula, year = "employed ~ age + I(age**2)", pl.col("age") + 1980
    assert_close(table(SAMPLE.with_columns(year), POPULATION.with_columns(year), formula), table(formula=formula))


@pytest.mark.parametrize(("name", "shown"), [("n", "n_by"), ("direct", "direct_by"), ("^x$", "^x$"), ("*", "*")])
def test_any_name_serves_for_the_area(name, shown):
    found = table(SAMPLE.rename({"area": name}), POPULATION.rename({"area": name}), area=name)
    assert found.columns[0] == shown
    assert found["estimate"].to_list() == pytest.approx(table()["estimate"].to_list())


def test_keys_match_across_types_and_letter_case():
    assert_close(table(population=POPULATION.cast({"area": pl.Float64}).rename({"area": "AREA"})), table())
    text = pl.col("area").cast(pl.String).str.zfill(2)
    found = table(SAMPLE.with_columns(text.cast(pl.Categorical)), POPULATION.with_columns(text))
    assert_close(found.drop("area"), table().drop("area"))


def test_rows_with_missing_values_are_left_out_and_counted():
    gaps = pl.DataFrame({"area": [3, 3, 12], "block": 1, "sex": [None, "male", "male"], "age": [30.0, np.nan, 30.0]})
    sample = pl.concat([SAMPLE, gaps.with_columns(employed=pl.Series([1, 1, None]))], how="vertical_relaxed")
    assert_close(fit(sample).variances, fit().variances)
    found = table(sample)
    assert_close(found.drop("note"), table().drop("note"))
    assert found["note"].drop_nulls().to_list() == [
        "2 rows with missing values left out",
        "no sample; 1 row with missing values left out",
    ]
    assert "3 more left out" in repr(fit(sample))


def test_sampled_places_that_the_population_lacks_are_noted():
    lacking = POPULATION.filter(pl.col("area") != 2, (pl.col("area") != 3) | (pl.col("block") != 1))
    found = table(population=lacking, **FIXED["nested"])
    assert found.select("estimate", "synthetic", "n", "note").row(1) == (None, None, 12, "not in the population")
    assert found["note"][2] == "1 sampled unit not in the population"


def test_an_area_of_one_row_or_of_one_outcome_has_an_interval():
    extra = pl.DataFrame({"area": [12] + [13] * 6, "block": 1, "sex": "male", "age": 30, "employed": 1})
    sample = pl.concat([SAMPLE, extra], how="vertical_relaxed")
    one, alike = fit(sample, variance=0.5).proportions(sample).tail(2).rows(named=True)
    assert (one["direct_se"], one["note"]) == (None, "no direct se from one row")
    assert 0.3 < alike["ci_low"] < alike["estimate"] < alike["ci_high"] < alike["direct"] == 1


def test_a_variance_beyond_the_largest_is_refused(monkeypatch):
    monkeypatch.setattr("replicate.small_area.components.LARGEST_VARIANCE", 1)
    with pytest.raises(rp.ReplicateError, match="between areas is above 1"):
        fit(changed(employed=(AREA % 2 == 1) | (AGE == 30)))


def changed(**columns):
    return SAMPLE.with_columns(**columns)


AGE, AREA, EMPLOYED = pl.col("age"), pl.col("area"), pl.col("employed")
REFUSALS = {
    "not a Survey": lambda: fit(rp.Survey(SAMPLE)),
    "sample has no rows": lambda: fit(SAMPLE.clear()),
    "area takes the name": lambda: fit(area=["area"]),
    "both name 'area'": lambda: fit(nested="area"),
    "'area' is missing in 6 of 400": lambda: fit(changed(area=AREA.replace(1, None))),
    "A formula is text": lambda: fit(formula=None),
    "needs one response": lambda: fit(formula="sex + age"),
    "only fixed terms": lambda: fit(formula="employed ~ age + (1 | area)"),
    "Cannot read the formula": lambda: fit(formula="employed ~ age +* ("),
    "'smooth' is not understood": lambda: fit(formula="employed ~ smooth(age)"),
    "Did you mean 'age'": lambda: fit(formula="employed ~ np.log(ages)"),
    "'SAMPLE.age' is not in the data": lambda: fit(formula="employed ~ I(SAMPLE.age)"),
    "'age' must be 0 or 1": lambda: fit(formula="age ~ 1"),
    "'sex' must be 0 or 1": lambda: fit(formula="sex ~ 1"),
    "is 1 in every row": lambda: fit(changed(employed=1)),
    "Every row of the sample lacks": lambda: fit(changed(age=None)),
    "infinite or undefined in 6 of 400": lambda: fit(formula="employed ~ np.log(area - 1)"),
    "'twice' is constant, or a combination": lambda: fit(changed(twice=2 * AGE + 1), "employed ~ age + twice"),
    "'age' is constant": lambda: fit(changed(age=0.1)),
    "predict some outcomes perfectly": lambda: fit(changed(employed=AGE > 30)),
    "all outcomes are the same": lambda: fit(changed(employed=(EMPLOYED == 1) | (pl.col("sex") == "male"))),
    "never varies within": lambda: fit(changed(employed=AREA % 2), "employed ~ 1"),
    "it has one value": lambda: fit(changed(area=1)),
    "already tell": lambda: fit(formula="employed ~ C(block)", area="block"),
    "'block' cannot be estimated: the outcome never varies": lambda: fit(
        changed(block=pl.int_range(400)), nested="block"
    ),
    "has one value of 'block'": lambda: fit(changed(block=1), nested="block"),
    "variance takes a pair": lambda: fit(nested="block", variance=0.5),
    "not -1": lambda: fit(variance=-1),
    "level must be": lambda: fit().proportions(POPULATION, level=95),
    "'block' is not in the data": lambda: table(population=POPULATION.drop("block"), **FIXED["nested"]),
    "'people' is negative": lambda: table(population=POPULATION.with_columns(people=-1)),
    "'people' is missing": lambda: table(population=POPULATION.with_columns(people=None)),
    "'age' is missing in 96 of 288": lambda: table(population=POPULATION.with_columns(AGE.replace(30, None))),
    "levels that the sample lacks.*'other'": lambda: table(population=POPULATION.with_columns(sex=pl.lit("other"))),
    "'sex' holds text in only one": lambda: table(population=POPULATION.with_columns(sex=1)),
    "Int64 and String values": lambda: table(population=POPULATION.cast({"area": pl.String})),
}


@pytest.mark.sampled
@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(rp.ReplicateError, match=message):
        REFUSALS[message]()
