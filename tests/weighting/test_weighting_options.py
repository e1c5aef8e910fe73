"""Estimated controls, households, propensities, caps and second phases, against slow calculations and identities."""

import duckdb
import numpy as np
import polars as pl
import pytest
from databases import SINGLE, on
from numpy.testing import assert_allclose
from support import ROOT, column

import replicate as rp
from replicate.cli import language
from replicate.cli.recipe import Recipe


def synthetic(seed, rows=240):
    random, row = np.random.default_rng(seed), np.arange(rows)
    x = random.normal(5, 1, rows).round(1)
    return pl.DataFrame(
        {
            "psu": row // 12,
            "home": row // 3,
            "w": random.uniform(5, 15, rows // 3).repeat(3),
            "a": random.choice(["p", "q", "r"], rows),
            "b": random.integers(0, 2, rows),
            "x": x,
            "y": x + random.normal(0, 1, rows),
            "r": (random.random(rows) < 1 / (1 + np.exp(4 - x))).astype(int),
        }
    )


def declared(data):
    return rp.Survey(data, weight="w", psu="psu")


DATA = synthetic(1)
SURVEY, OTHER = declared(DATA), declared(synthetic(2))
W, X, Y, R, PSU = (DATA[name].to_numpy() for name in ("w", "x", "y", "r", "psu"))
MARGINS = {"a": {"p": 900, "q": 800, "r": 700}, "b": {0: 1100, 1: 1300}}
LEVELS = np.column_stack([DATA["a"] == "p", DATA["a"] == "q", DATA["a"] == "r", DATA["b"] == 1]).astype(float)
TARGETS = np.array([900, 800, 700, 1300])
COUNTS = OTHER.estimate(rp.count(), by="a")


def by_households(factors):
    means = np.column_stack([LEVELS, X]).reshape(-1, 3, 5).mean(axis=1).repeat(3, axis=0)
    w = W * factors
    return w * (1 + means @ np.linalg.solve((means.T * w) @ means, [*TARGETS, 12_000] - w @ means))


def by_propensity(factors):
    x, w, beta = np.column_stack([LEVELS[:, :3], X]), W * factors, np.zeros(4)
    for _ in range(12):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve((x.T * w * p * (1 - p)) @ x, (w * (R - p)) @ x)
    return w * R / p


def by_capping(factors):
    u = np.zeros(4)
    for _ in range(20):
        free = W * np.exp(LEVELS @ u)
        w = np.minimum(free, 14) * factors
        u += np.linalg.solve((LEVELS.T * w * (free < 14)) @ LEVELS, TARGETS - w @ LEVELS)
    return w


def by_chain(factors):
    w = by_propensity(factors)
    return w * (LEVELS[:, :3] @ (TARGETS[:3] / (w @ LEVELS[:, :3])))


MODEL = rp.nonresponse("r", model="a + x")
CASES = {
    "households": ([rp.calibrate({**MARGINS, "x": 12_000}, equal_within="home")], by_households),
    "propensity": ([MODEL], by_propensity),
    "cap": ([rp.rake(MARGINS, cap=14)], by_capping),
    "chain": ([MODEL, rp.poststratify("a", MARGINS["a"])], by_chain),
}
ADJUSTED = {name: lambda survey, steps=steps: survey.adjust(*steps) for name, (steps, _) in CASES.items()} | {
    "estimated": lambda survey: survey.adjust(rp.rake(COUNTS)),
    "phases": lambda survey: survey.second_phase("r", "b"),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_weights_replicates_and_derivatives_are_those_of_a_slow_calculation(name):
    steps, slowly = CASES[name]
    survey = SURVEY.adjust(*steps)
    written = survey.with_replicates(rp.jackknife()).to_polars()
    assert_allclose(written["w"], slowly(np.ones(240)), rtol=1e-7)
    assert_allclose(written["repw3"], slowly((PSU != 2) * 20 / 19), rtol=1e-7)
    slopes = [(slowly(1 + 1e-6 * (psu == PSU)) - slowly(1 - 1e-6 * (psu == PSU))) @ Y / 2e-6 for psu in range(20)]
    assert_allclose(column(survey.estimate(rp.total("y")), "se"), np.sqrt(20 * np.var(slopes, ddof=1)), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ADJUSTED)
def test_a_database_and_written_weights_give_the_same(name, tmp_path):
    def errors(survey):
        return column(survey.compare(rp.mean("y"), by="b"), "se")

    def adjusted(survey):
        return ADJUSTED[name](survey.with_replicates(rp.jackknife()))

    survey = adjusted(SURVEY)
    survey.write(tmp_path / "written.parquet")
    assert_allclose(errors(rp.Survey(tmp_path / "written.parquet")), errors(survey), rtol=1e-7)
    assert '"version": 3' in str(pl.read_parquet_metadata(tmp_path / "written.parquet"))
    with duckdb.connect() as connection:
        connection.register("rows", DATA.to_arrow())
        connection.execute("CREATE TABLE t AS SELECT * FROM rows")
        table = declared(rp.table(connection, "t"))
        assert_allclose(errors(adjusted(table)), errors(survey), rtol=1e-7)
        by_row = (rp.Survey(rp.table(connection, "t"), weight="w"), rp.Survey(DATA, weight="w"))
        assert_allclose(*(column(ADJUSTED[name](each).estimate(rp.mean("y")), "se") for each in by_row), rtol=1e-7)


@on(SINGLE)
@pytest.mark.parametrize("name", ADJUSTED)
def test_a_warehouse_adjusts_and_writes_in_place(name, warehouse):
    def errors(survey):
        return column(survey.estimate(rp.mean("y"), by="b", where="x > 4"), "se")

    table, written = (rp.table(warehouse.connection, warehouse.name()) for _ in range(2))
    warehouse.load(DATA, table.name)
    local, remote = (ADJUSTED[name](declared(data).with_replicates(rp.jackknife())) for data in (DATA, table))
    remote.write(written)
    assert_allclose(errors(rp.Survey(written)), errors(local), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ADJUSTED)
def test_a_study_has_the_errors_of_its_samples(name):
    survey, asked = ADJUSTED[name](SURVEY), {"by": "b", "where": "x > 4"}
    study = rp.simulate(lambda _: survey, rp.mean("y"), runs=2, workers=1, **asked)
    assert_allclose(study.runs().filter(run=0)["se"], column(survey.compare(rp.mean("y"), **asked), "se"))


@pytest.mark.sampled
@pytest.mark.parametrize("generator", [None, rp.jackknife(), rp.bootstrap(30)])
@pytest.mark.parametrize(
    ("statistics", "by"), [([rp.count()], ["a", "b"]), ([rp.total("x"), rp.proportion(["b", "a"])], None)]
)
def test_estimated_controls_keep_their_own_covariance(generator, statistics, by):
    controls = OTHER.estimate(*statistics, by=by)
    survey = SURVEY if generator is None else SURVEY.with_replicates(generator)
    found = survey.adjust(rp.calibrate(controls)).estimate(*statistics, by=by)
    assert_allclose(column(found, "estimate"), column(controls, "estimate"))
    assert_allclose(found.covariance(), controls.covariance(), rtol=1e-6, atol=1e-9)


def test_estimated_controls_add_their_variance_through_the_class_means():
    known = SURVEY.adjust(rp.poststratify("a", dict(zip("pqr", column(COUNTS, "estimate"), strict=True))))
    means = (W * Y) @ LEVELS[:, :3] / (W @ LEVELS[:, :3])
    expected = known.estimate(rp.total("y")).covariance() + means @ COUNTS.covariance() @ means
    assert_allclose(SURVEY.adjust(rp.rake(COUNTS)).estimate(rp.total("y")).covariance(), expected)


def test_two_phases_have_the_textbook_variance():
    """Double sampling for stratification in a large population (Cochran 1977, section 12.4)."""
    classes = [(level.sum(), Y[(level * R) > 0]) for level in LEVELS[:, :3].T]
    mean = sum(rows * y.mean() for rows, y in classes) / 240
    variance = sum(rows * ((rows - 1) * y.var(ddof=1) / len(y) + (y.mean() - mean) ** 2) for rows, y in classes)
    found = rp.Survey(DATA).second_phase("r", "a").estimate(rp.mean("y"))
    assert_allclose([column(found, "estimate")[0], found.covariance()[0, 0]], [mean, variance / 240 / 239])


def test_the_weights_of_two_phases_multiply():
    found = SURVEY.with_replicates(rp.jackknife()).second_phase("r").to_polars()
    assert_allclose(found["w"], W * R / R.mean())
    assert_allclose(found["repw1"], W * R * (PSU > 0) * 20 / 19 / R[PSU > 0].mean())


@pytest.mark.slow
def test_the_simulation_error_is_the_spread_over_seeds():
    results = [SURVEY.with_replicates(rp.bootstrap(100, seed)).estimate(rp.mean("y")) for seed in range(60)]
    found = pl.concat([each.simulation_error().to_polars() for each in results])
    assert found["se_error"].mean() == pytest.approx(found["se"].std(), rel=0.25)
    squares = (results[0].replicates()[:, 0] - found["estimate"][0]) ** 2
    assert found["se_error"][0] == pytest.approx(squares.std(ddof=1) / 10 / (2 * found["se"][0]))
    assert "se_error" in str(results[0].simulation_error())


REFUSED = {
    "Only one step": lambda: SURVEY.adjust(rp.rake(COUNTS), rp.rake(COUNTS)),
    "joint covariance": lambda: rp.rake([COUNTS, COUNTS]),
    "These have 'mean'": lambda: rp.calibrate(OTHER.estimate(rp.mean("x"))),
    "at least 4 replicates": lambda: SURVEY.with_replicates(rp.bootstrap(3)).adjust(rp.rake(COUNTS)),
    "other samples may share": lambda: rp.stack({1: SURVEY.adjust(rp.rake(COUNTS)), 2: OTHER}),
    "tie independent": lambda: rp.Survey(DATA, weight="w", samples="b").adjust(rp.rake(COUNTS)),
    "one positive weight": lambda: SURVEY.adjust(rp.rake(MARGINS, equal_within="psu")),
    "within one PSU": lambda: (
        rp.Survey(DATA, weight="w").with_replicates(rp.bootstrap(5)).adjust(*CASES["households"][0])
    ),
    "cap may be too low": lambda: SURVEY.adjust(rp.rake(MARGINS, cap=9)),
    "needs a mean weight of": lambda: SURVEY.adjust(rp.rake(MARGINS, cap=0.5)),
    "positive number": lambda: rp.rake(MARGINS, cap=0),
    "not both": lambda: rp.nonresponse("r", "a", model="x"),
    "no chance": lambda: SURVEY.with_columns(s="r = 1 AND a <> 'p'").adjust(rp.nonresponse("s", model="a + x")),
    "is missing in": lambda: SURVEY.with_columns(z="NULLIF(b, 0)").adjust(rp.nonresponse("r", model="z")),
    "fewer than 2": lambda: SURVEY.second_phase("r", "home"),
    "rows twice": lambda: rp.rake(OTHER.estimate(rp.count(), by="a", overall=True)),
    "a third": lambda: SURVEY.second_phase("r").second_phase("b"),
    "not from one": lambda: SURVEY.with_replicates(rp.jackknife()).estimate(rp.mean("y")).simulation_error(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_supported_is_refused(words):
    with pytest.raises(rp.ReplicateError, match=words):
        REFUSED[words]()


def test_a_level_in_which_all_responded_keeps_its_weights():
    full = SURVEY.with_columns(s="r = 1 OR a = 'p'").with_replicates(rp.jackknife())
    by_model, by_class = (full.adjust(rp.nonresponse("s", **each)) for each in ({"model": "a"}, {"within": "a"}))
    assert_allclose(*(column(each.compare(rp.total("y")), "se") for each in (by_model, by_class)), rtol=1e-6)


def test_a_recipe_and_the_command_name_the_new_steps(tmp_path):
    OTHER.with_replicates(rp.jackknife()).write(tmp_path / "other.parquet")
    (tmp_path / "steps.toml").write_text(
        '[[steps]]\nstep = "second_phase"\nincluded = "r"\nstrata = "b"\n'
        '[[steps]]\nstep = "rake"\ncap = 40\nestimates = { data = "other.parquet", by = "a" }\n'
    )
    steps = Recipe.read(str(tmp_path / "steps.toml")).steps
    assert steps[0] == language.step("second_phase(r, strata=b)")
    assert_allclose(SURVEY.adjust(*steps).estimate(rp.count(), by="a").covariance(), COUNTS.covariance(), rtol=1e-6)


def test_stored_estimated_controls_open():
    found = rp.Survey(ROOT / "tests/formats/version_3_estimated.parquet").estimate(
        rp.total("y"), variance="linearization"
    )
    assert_allclose([column(found, "estimate")[0], found.covariance()[0, 0]], [120, 5200])
