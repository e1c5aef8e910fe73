"""Each database gives the results that the same rows give in memory."""

import numpy as np
import polars as pl
import pytest
from databases import EVERY_CASE, SINGLE, also_unusual, cases, on
from scipy import stats
from support import ALL_STATISTICS, DESIGN, assert_same, column, sample
from warehouse_surveys import DATA, ROWS, SUPPLIED, SURVEYS, spoiled

import replicate as rp
from replicate import limits
from replicate.engines.sql import products
from replicate.io.databases import duckdb as duckdb_source
from replicate.io.databases.duckdb import DuckDB
from replicate.io.databases.postgres import Postgres
from replicate.io.databases.spark import Spark
from replicate.reports.weighting import weighting_report

TOTALS = {1: 9000, 2: 7000}
ADJUSTED = [
    rp.nonresponse("answered", within="kind"),
    rp.trim(upper=220),
    rp.calibrate({"kind": TOTALS, "y": 450_000}, distance="raking"),
]


def some(*names):
    return {name: SURVEYS[name] for name in names}


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(*[np.diag(expected.covariance())] * 2))
    assert np.array_equal(np.isnan(found.covariance()), np.isnan(scale))
    assert np.nanmax(np.abs(found.covariance() - expected.covariance()) - 1e-9 * scale) <= 1e-20


@pytest.mark.sampled
@cases("declare", SURVEYS, spark=["rows as PSUs"], in_turn=True)
@also_unusual()
def test_every_statistic(warehouse, declare):
    # For gini in replicates, DuckDB would stream its rows, and the other statistics would not be tried in SQL.
    streams = warehouse.kind == "duckdb" and declare(ROWS)._setup.replicates is not None
    statistics = [each for each in ALL_STATISTICS if not (streams and repr(each) == "gini(y)")]

    def call(data):
        return declare(data).estimate(*statistics, by="group", deff=warehouse.kind in SINGLE)

    assert_same_covariance(*warehouse.assert_alike(ROWS, call))


@pytest.mark.slow
@cases("declare", some("factors", "supplied", "bootstrap", "jackknife"), spark=["supplied"], in_turn=True)
@also_unusual()
def test_statistics_that_reweigh_each_value(warehouse, declare):
    def call(data):
        survey = declare(data)
        quantiles = rp.quantile("y", [0, 0.3, 1], "woodruff" if "jackknife" in repr(survey) else "replicate")
        return survey.estimate(quantiles, rp.gini("x"), by="kind", where="id % 5 > 0")

    warehouse.assert_alike(ROWS, call, duckdb_streams=True)


@on(["duckdb"])
def test_duckdb_streams_for_a_re_estimated_quantile_before_any_scan(warehouse, monkeypatch):
    monkeypatch.delattr(DuckDB, "_run")
    median = rp.median("y", "replicate")
    warehouse.assert_alike(ROWS, lambda data: rp.Survey(data, **SUPPLIED).estimate(median), duckdb_streams=True)


@on(["duckdb"])
def test_duckdb_streams_for_gini_in_replicates(warehouse):
    warehouse.assert_alike(ROWS, lambda data: SURVEYS["jackknife"](data).estimate(rp.gini("y")), duckdb_streams=True)


@cases("declare", some("linearized", "supplied"), spark=["linearized"])
def test_tests_on_tables(warehouse, declare):
    warehouse.assert_alike(ROWS, lambda data: declare(data).test(rp.independence("group", "yes"), by="kind"))


@on(SINGLE)
def test_comparisons_overall_rows_and_standardizing(warehouse):
    statistics = rp.mean("Y").standardize("kind", TOTALS), rp.proportion("yes")

    def call(data):
        return SURVEYS["factors"](data).compare(*statistics, methods=["own", rp.jackknife()], by="GROUP", overall=True)

    warehouse.assert_alike(ROWS, call)


MODELS = {
    "linear": rp.glm("y ~ x + group"),
    "probit": rp.glm("yes ~ log(x) + C(kind)", "binomial", "probit"),
    "poisson": rp.glm("kind ~ x", "poisson"),
    "multinomial": rp.multinomial("group ~ x"),
    "ordinal": rp.ordinal("group ~ x"),
}


@pytest.mark.slow
@cases("model", MODELS, spark=["linear"], in_turn=True, few=3)
def test_models_in_supplied_replicates(warehouse, model):
    warehouse.assert_alike(ROWS, lambda data: rp.Survey(data, **SUPPLIED).estimate(model))


@pytest.mark.slow
@cases("declare", some("rows as PSUs", "jackknife", "bootstrap", "linearized"), spark=[], in_turn=True, few=2)
def test_a_logistic_model_by_group(warehouse, declare):
    warehouse.assert_alike(ROWS, lambda data: declare(data).estimate(rp.glm("yes ~ x", "binomial"), by="kind"))


@pytest.mark.slow
@cases("declare", some("supplied", "rows as PSUs", "linearized", "jackknife"), spark=[], in_turn=True, few=2)
def test_adjusted_weights(warehouse, declare):
    def call(data):
        survey = declare(data).with_columns(answered="id % 6 > 0").adjust(*ADJUSTED)
        return survey.estimate(rp.mean("x"), rp.proportion("yes"), by="group", where="id > 9")

    assert_same_covariance(*warehouse.assert_alike(ROWS, call))


@pytest.mark.slow
@cases("declare", some("rows as PSUs", "bootstrap"), spark=["bootstrap"])
def test_a_controlled_total_has_no_variance(warehouse, declare):
    def call(data):
        return declare(data).adjust(rp.poststratify("kind", TOTALS)).estimate(rp.count(), rp.mean("y"), by="kind")

    assert column(warehouse.assert_alike(ROWS, call)[0], "se")[::2].tolist() == [0, 0]


@on(SINGLE)
@pytest.mark.parametrize("lonely", ["certainty", "center", "average", "collapse"])
def test_lonely_rows_that_are_psus(warehouse, lonely):
    frame = sample((1, 3, 1, 2, 1, 1), rows=(1, 2)).vstack(sample((2, 2, 2, 2)).filter(pl.col("stratum") % 2 == 0))
    frame = frame.with_columns(size=pl.when(stratum=6).then(1).otherwise(pl.col("stratum") * 40))

    def call(data):
        survey = rp.Survey(data, weight="w", strata="stratum", fpc="size", lonely=lonely)
        return survey.estimate(rp.total("y"), rp.proportion("kind"), by="group", where="x > 3")

    found, expected = warehouse.assert_alike(frame, call)
    assert_same_covariance(found, expected)
    assert_same(found.satterthwaite(), expected.satterthwaite())


@on(SINGLE)
def test_a_contrast_of_rows_that_are_psus_counts_the_union_of_its_domains(warehouse):
    def call(data):
        statistics = rp.mean("x"), rp.mean("y").where("id % 3 = 0"), rp.mean("y").where("id % 2 = 0")
        return (
            SURVEYS["rows as PSUs"](data)
            .estimate(*statistics, by="kind")
            .contrast([[1, -1, 0, 0, 1, -1], [0, 1, -1, 0, 0, 0]])
        )

    warehouse.assert_alike(ROWS, call)


def test_with_too_many_overlapping_domains_a_contrast_counts_the_largest(postgres, monkeypatch):
    monkeypatch.setattr(limits, "OVERLAPPING_DOMAINS", 1)
    survey = rp.Survey(postgres.load(pl.DataFrame({"id": range(12)})))
    result = survey.estimate(rp.mean("id").where("id < 5"), rp.mean("id").where("id >= 3"))
    assert column(result.contrast([1, -1]), "df").tolist() == [9 - 1]


@on(SINGLE)
def test_rows_that_are_psus_with_more_levels_than_were_foreseen(warehouse):
    frame = DATA.with_columns(level=pl.col("id") % 150)
    warehouse.assert_alike(
        frame, lambda data: rp.Survey(data, weight="w").estimate(rp.proportion("level"), rp.mean("y"))
    )


@on(SINGLE)
def test_plausible_values_and_stacked_imputations(warehouse):
    def pooled(data):
        survey = rp.Survey(data, **SUPPLIED, plausible={"score": ["y", "id"]}).with_columns(high="score > 28")
        return survey.estimate(rp.mean("score"), rp.proportion("high"), by="kind")

    warehouse.assert_alike(ROWS, pooled)
    stacked = pl.concat(DATA.with_columns(pl.col("y") + pl.col("id") % m, m=m) for m in (2, 3))
    warehouse.assert_alike(stacked, lambda data: rp.Survey(data, **DESIGN, imputation="m").estimate(rp.mean("y")))


@on(SINGLE)
def test_a_preset_that_derives_its_replicates(warehouse):
    frame = DATA.select("y", TOTWGT="w", JKZONE=pl.col("stratum").cast(pl.Float64), JKREP=pl.col("psu") % 2)
    warehouse.assert_alike(frame, lambda data: rp.Survey(data, preset="timss").estimate(rp.mean("y")))


@pytest.fixture
def fetched(monkeypatch):
    """The height of each result that a database gives. No stream of rows may be read."""
    heights = []

    def watch(database):
        def fetch(self, *arguments, original=database.fetch):
            heights.append((result := original(self, *arguments)).height)
            return result

        monkeypatch.setattr(database, "fetch", fetch)

    for database in (DuckDB, Postgres, Spark):
        watch(database)
    monkeypatch.delattr(duckdb_source.DuckDBSource, "_read")
    monkeypatch.delattr(Postgres, "stream")
    return heights


@pytest.mark.slow
@cases("declare", some("linearized", "rows as PSUs", "supplied", "sdr"), spark=["supplied"], in_turn=True)
def test_the_rows_fetched_do_not_grow_with_the_table(warehouse, declare, fetched):
    def heights(copies):
        frame = pl.concat([ROWS] * copies).with_columns(y=pl.col("y") + pl.int_range(pl.len()) / 1e4, size=10**6)
        fetched.clear()
        declare(warehouse.load(frame)).estimate(rp.mean("x"), rp.median("y"), by="kind")
        return list(fetched)

    small, large = heights(1), heights(20)
    assert small == large
    assert 0 < max(large) <= 2 * 15  # groups and PSUs


@pytest.mark.sampled
@cases("declare", some("linearized", "rows as PSUs", "supplied"), spark=[])
def test_means_by_group_take_one_scan(warehouse, declare, fetched):
    declare(warehouse.load(ROWS)).estimate(rp.mean("x"), rp.total("y") / rp.count(), by="group")
    assert len(fetched) == 1


@on(["postgres"])
def test_the_queries_of_a_fit_do_not_grow_with_the_replicates(warehouse, fetched):
    def queries(replicates):
        survey = rp.Survey(warehouse.load(DATA), **DESIGN).with_replicates(rp.bootstrap(replicates))
        fetched.clear()
        survey.estimate(rp.glm("yes ~ 1", "binomial"))
        return len(fetched)

    assert queries(100) < 2 * queries(10) < 100


NOT_PUSHED = {
    "function": (lambda survey: survey.estimate(rp.custom(lambda _, weights: weights.sum())), "a Python function"),
    "where": (lambda survey: survey.estimate(rp.mean("y"), where=pl.col("x") > 5), "is a Polars expression"),
    "column": (
        lambda survey: survey.with_columns(z=pl.col("y").rank()).estimate(rp.mean("z")),
        "is a Polars expression",
    ),
    "identity": (
        lambda survey: rp.Survey(survey._source, weight="w").with_replicates(rp.bootstrap(5)).estimate(rp.mean("y")),
        "need a column that identifies it",
    ),
    "join": (
        lambda survey: survey.join_replicates(
            ROWS.select("id", a1="r1", a2="r2"), on="id", replicates="a[12]", scale=1
        ).estimate(rp.mean("y")),
        "in Python",
    ),
}


def test_duckdb_hands_over_the_rows_of_a_large_refit_and_says_so(duck, monkeypatch):
    survey, model = rp.Survey(duck.load(ROWS), **SUPPLIED), rp.glm("I(y > 28) ~ x", "binomial")
    in_sql = survey.estimate(model, by="group")
    monkeypatch.setattr(products, "_MOST_REFITTED", ROWS.height)
    assert_same(fetched := survey.estimate(model, by="group"), in_sql, 1e-8)
    linearized = rp.Survey(duck.load(DATA), **DESIGN).estimate(model)
    assert ["read from DuckDB" in each.footnote for each in (in_sql, fetched, linearized)] == [False, True, False]


@pytest.mark.sampled
@pytest.mark.parametrize(("call", "reason"), NOT_PUSHED.values(), ids=NOT_PUSHED)
def test_what_sql_cannot_do_is_refused_or_said(warehouse, call, reason):
    survey = rp.Survey(warehouse.load(ROWS), **SUPPLIED)
    if warehouse.kind != "duckdb":
        with pytest.raises(rp.ReplicateError, match=f"cannot be done in SQL: .*{reason}"):
            call(survey)
        return
    assert_same(found := call(survey), call(rp.Survey(ROWS, **SUPPLIED)))
    assert reason in found.footnote.partition("The rows were read from DuckDB into Python, since")[2]


def test_too_many_levels_or_factors_are_refused(postgres, monkeypatch):
    survey = rp.Survey(postgres.load(DATA), **DESIGN).with_replicates(rp.bootstrap(4))
    for name, size, call, message in (
        ("FETCHED_LEVELS", 1, lambda: survey.estimate(rp.proportion("kind")), "'kind' has more than 1 distinct"),
        ("UPLOADED_FACTORS", 59, lambda: survey.estimate(rp.gini("y")), "15 PSUs in 4 replicates are more than the 59"),
        ("FACTORS_IN_TEXT", 59, lambda: survey.sql(rp.count()), "60, above the limit of 59"),
    ):
        monkeypatch.setattr(limits, name, size)
        with pytest.raises(rp.ReplicateError, match=message):
            call()


def test_spark_compiles_short_methods_and_keeps_its_settings(spark, monkeypatch):
    session, name, seen = spark.connection, "spark.sql.codegen.hugeMethodLimit", []
    survey, run = rp.Survey(spark.load(DATA.select("y"))), session.sql
    monkeypatch.setattr(Spark, "_query", lambda *_: (seen.append(session.conf.get(name)), run("not SQL")))
    for own in (None, "9000"):
        if own:
            session.conf.set(name, own)
        with pytest.raises(rp.ReplicateError, match="Cannot compute in Spark"):
            survey.estimate(rp.count())
        assert session.conf.get(name, None) == own
    session.conf.unset(name)
    assert seen == ["8000", "9000"]


def test_rows_that_are_psus_get_the_linearized_tests_and_no_fay_test(postgres):
    found, expected = (
        SURVEYS["rows as PSUs"](data).test(rp.independence("group", "yes")).to_polars()
        for data in (postgres.load(ROWS), ROWS)
    )
    pl.testing.assert_frame_equal(
        found[:-1], expected.filter(pl.col("variance").ne_missing("replication")), rel_tol=1e-9
    )
    assert found.select("method", "p_value").row(-1) == ("fay", None)
    assert "declare one as the PSU" in found["note"][-1]


def test_overall_rows_of_rows_that_are_psus_have_no_covariances(postgres):
    found, _ = postgres.assert_alike(ROWS, lambda data: rp.Survey(data).estimate(rp.mean("y"), by="kind", overall=True))
    with pytest.raises(rp.ReplicateError, match="overall rows are not known"):
        found.covariance()


@pytest.mark.slow
def test_a_relation_computes_where_it_is_even_without_external_access():
    import duckdb

    for settings in ({}, {"enable_external_access": False}):
        with duckdb.connect(config=settings) as connection:
            relation = connection.from_arrow(DATA.to_arrow())
            found, expected = (
                rp.Survey(data, **DESIGN).estimate(rp.median("y"), by="group") for data in (relation, DATA)
            )
            assert_same(found, expected)
            assert "read from DuckDB" not in found.footnote


@on(["postgres"])
def test_inspecting_and_reporting_on_weights(warehouse):
    frame = spoiled(DATA, "x", -1.0).rename({"x": "wgt", "group": "weight_class"})
    warehouse.assert_alike(frame, rp.inspect)

    def report(data):
        return weighting_report(rp.Survey(data, weight="w").adjust(rp.poststratify("kind", TOTALS)), table="yes")

    found, expected = (report(data).to_polars("cells") for data in (warehouse.load(DATA), DATA))
    pl.testing.assert_frame_equal(found[:, :5], expected[:, :5], rel_tol=1e-9)


FITTED = {
    "r_squared": lambda survey: survey.estimate(rp.r_squared("y ~ x")),
    "offset": lambda survey: survey.estimate(rp.glm("kind ~ offset(log(x))", "poisson"), where="id > 9"),
    "model_fit": lambda survey: survey.test(rp.model_fit(rp.loglinear("kind + yes"))),
    "weights_ignorable": lambda survey: survey.test(rp.weights_ignorable("y ~ x")),
}


@cases("call", FITTED, spark=[], in_turn=True, few=2)
def test_statistics_and_hypotheses_of_models(warehouse, call):
    warehouse.assert_alike(ROWS, lambda data: call(rp.Survey(data, **SUPPLIED)))


TRIALS = rp.randomized_response(
    ["y", "x"], [stats.norm(32, 6), stats.norm(6, 3)], [stats.norm(24, 6), stats.norm(4, 3)]
)
OTHERS = {
    "nested": lambda survey: survey.test(
        rp.nested(rp.loglinear("kind + yes + group"), rp.loglinear("kind * yes + group"))
    ),
    "rake": lambda survey: survey.adjust(rp.rake({"kind": TOTALS, "yes": {True: 8000, False: 8000}})).estimate(
        rp.mean("x"), by="group"
    ),
    "randomized_response": lambda survey: survey.estimate(TRIALS, by="kind"),
    "margins": lambda survey: survey.estimate(rp.glm("yes ~ x + group", "binomial").margins("group")),
    "box_cox_logit": lambda survey: survey.estimate(rp.box_cox_logit("yes ~ group", power=0.5)),
    "box_cox_logit's power": lambda survey: survey.with_columns(high="y > 26 + id % 5").estimate(
        rp.box_cox_logit("high ~ x")
    ),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["linearized", "supplied"] if EVERY_CASE else ["linearized"])
@cases("call", OTHERS, spark=[], in_turn=True, few=5)
def test_what_builds_on_models_and_steps(warehouse, call, name):
    found, _ = warehouse.assert_alike(ROWS, lambda data: call(SURVEYS[name](data)))
    assert np.isfinite(column(found, "p_value" if isinstance(found, rp.Tests) else "se")).all()


@pytest.mark.slow
@cases("declare", some("linearized", "supplied"), spark=[], in_turn=True, few=1)
def test_a_negative_binomial_model(warehouse, declare):
    warehouse.assert_alike(ROWS, lambda data: declare(data).estimate(rp.glm("I(kind ** 4) ~ x", "negative_binomial")))


@on(["postgres"])
def test_quantile_regression_is_refused_where_the_rows_cannot_be_streamed(warehouse):
    model = rp.quantile_regression("y ~ x")
    with pytest.raises(rp.ReplicateError, match="quantile_regression needs the rows"):
        warehouse.assert_alike(ROWS, lambda data: rp.Survey(data, **SUPPLIED).estimate(model))
