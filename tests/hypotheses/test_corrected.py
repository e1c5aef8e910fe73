"""The corrected tests against their definitions, and the choice of one answer among all the tests."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import DESIGN, ENGINES, as_engine, prose, quiet, replicated
from table_support import DATA, NAMES, SHAPE, SURVEY, design_covariance, find, logistic, proportional_fit, table_of

import replicate as rp
from replicate.cli import main
from replicate.hypotheses.corrected import fay_tail

CORRECTED = ["rao_scott_corrected", "fay_corrected"]
INDEPENDENCE = rp.independence("a", "c")
W, DF = DATA["w"].to_numpy(), 10  # 16 PSUs in 6 strata


def tail_by_definition(x, k, v):
    """The mean over both chi-squares, on a grid of their logarithms."""
    grids = [np.exp(np.linspace(*ends, 500)) for ends in ((-22, 3), (np.log(k - 1) - 22, np.log(k - 1) + 3))]
    masses = [stats.chi2.pdf(grid * v, df) * grid for grid, df in zip(grids, (v, (k - 1) * v), strict=True)]
    a, b = np.meshgrid(*grids, indexing="ij")
    tails = stats.chi2.sf(np.maximum(0, x * np.sqrt(a / 2) + np.sqrt(a + b)) ** 2, k)
    return masses[0] @ tails @ masses[1] / masses[0].sum() / masses[1].sum()


@pytest.mark.parametrize(("x", "k", "v"), [(-1, 4, 8), (2, 2, 3), (3, 16, 8), (60, 4, 8), (40, 3, 31), (500, 9, 15)])
def test_the_p_value_is_its_double_integral_however_small(x, k, v):
    assert fay_tail(x, k, v) == pytest.approx(tail_by_definition(x, k, v), rel=1e-5, abs=0)


@pytest.mark.parametrize("v", [1e8, np.inf])
def test_many_degrees_of_freedom_give_fays_own_reference(v):
    assert fay_tail(5, 6, v) == pytest.approx(stats.chi2.sf((5 / 2**0.5 + 6**0.5) ** 2, 6), rel=1e-4)


@pytest.mark.parametrize("survey", [SURVEY, replicated(SURVEY, rp.bootstrap(30, seed=1))], ids=["design", "bootstrap"])
def test_one_degree_of_freedom_gives_the_t_test(survey):
    share = survey.estimate(rp.mean("b")).to_polars().row(0, named=True)
    for claimed in (0.47, 0.01):
        tests = survey.test(rp.goodness_of_fit("b", {0: 1 - claimed, 1: claimed}), methods="all")
        expected = 2 * stats.t.sf(abs(share["estimate"] - claimed) / share["se"], share["df"])
        variance = tests.recommended().to_polars()["variance"].item()
        assert [find(tests, name, variance)["p_value"] for name in CORRECTED] == pytest.approx(
            [expected] * 2, rel=1e-9, abs=0
        )


def test_one_continuous_term_gets_the_t_test_of_its_coefficient():
    tests = SURVEY.test(rp.nested(logistic("event ~ b"), logistic("event ~ b + x")))
    expected = SURVEY.estimate(logistic("event ~ b + x")).to_polars()["p_value"][-1]
    assert tests.recommended().to_polars()["p_value"].item() == pytest.approx(expected)


def slow_rows(shares, covariance, smaller, larger, k, v):
    """From fits to the shares, and their slopes by differences."""
    steps = 1e-6 * np.eye(shares.size).reshape(-1, *shares.shape)
    changes = [larger(shares + s) - smaller(shares + s) - larger(shares - s) + smaller(shares - s) for s in steps]
    root = np.sqrt(smaller(shares)).ravel()
    slopes = np.reshape(changes, (shares.size, -1)).T / 2e-6 / root[:, None]
    z, m = (larger(shares) - smaller(shares)).ravel() / root, slopes @ covariance @ slopes.T
    x = np.sqrt(2 * z @ z / (z @ m @ z)) * (np.sqrt(z @ z) - np.sqrt(np.trace(m)))
    c = np.trace(m) ** 2 / np.trace(m @ m)
    d = np.clip(((v + 1) * c - 2) / (v - c), 1, k)
    return [z @ z / np.trace(m), d, stats.f.sf(z @ z / np.trace(m), d, d * v), x, k, fay_tail(x, k, v)]


def shares_and_covariance(frame):
    shares = table_of(W, frame=frame) / W.sum()
    cells = np.eye(shares.size)[np.ravel_multi_index([frame[name].to_numpy() for name in NAMES], SHAPE)]
    return shares, design_covariance((cells - shares.ravel()) / W.sum(), frame)


def fit(*margins):
    return lambda table: proportional_fit(table, margins)


def found_rows(tests):
    rows = [find(tests, name, "linearization") for name in CORRECTED]
    return [row[name] for row in rows for name in ("statistic", "df", "p_value")]


PAIRS = fit((0, 1), (0, 2), (1, 2))
CASES = {
    "log-linear": (rp.model_fit(rp.loglinear("a + b + c")), fit((0,), (1,), (2,)), np.copy, 12),
    "logistic": (rp.model_fit(rp.multinomial("c ~ C(a) + b"), "likelihood_ratio"), PAIRS, np.copy, 4),
    "nested": (
        rp.nested(rp.loglinear("a * b + b * c"), rp.loglinear("(a + b + c)**2")),
        fit((0, 1), (1, 2)),
        PAIRS,
        4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_rows_follow_their_formulas(name):
    hypothesis, *models = CASES[name]
    expected = slow_rows(*shares_and_covariance(DATA), *models, DF)
    assert found_rows(SURVEY.test(hypothesis, methods=CORRECTED)) == pytest.approx(expected, rel=1e-5)


def test_independence_is_the_fit_of_its_model():
    rows = [
        found_rows(SURVEY.test(each, methods="all")) for each in (INDEPENDENCE, rp.model_fit(rp.loglinear("a + c")))
    ]
    assert rows[0] == pytest.approx(rows[1], rel=1e-7)


@pytest.mark.parametrize("rule", ["mean", "first"])
def test_imputations_pool_the_table_and_its_covariance(rule):
    random = np.random.default_rng(2)
    redrawn = [np.where(random.random(len(W)) < 0.6, random.integers(3, size=len(W)), DATA["c"]) for _ in range(2)]
    frames = [DATA.with_columns(c=values) for values in redrawn]
    shares, covariances = zip(*map(shares_and_covariance, frames), strict=True)
    within = covariances[0] if rule == "first" else np.mean(covariances, axis=0)
    between = 1.5 * np.cov(np.reshape(shares, (2, -1)).T)
    hypothesis, *models = CASES["log-linear"]
    mean = np.mean(shares, axis=0)
    # X over the trace is the first of the slow rows, so two of them give the share that imputing adds.
    share = slow_rows(mean, within + between, *models, DF)[0] / slow_rows(mean, between, *models, DF)[0]
    df = 1 / (share**2 + (1 - share) ** 2 / DF)
    assert df < DF
    rows = DATA.drop("c").with_columns(c1=redrawn[0], c2=redrawn[1])
    tests = rp.Survey(rows, **DESIGN, plausible={"c": "c[12]"}, sampling_variance=rule).test(hypothesis, methods="all")
    assert found_rows(tests) == pytest.approx(slow_rows(mean, within + between, *models, df), rel=1e-5)
    assert find(tests, "fay")["p_value"] is None


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_gives_the_same(engine, tmp_path):
    rows = DATA.with_columns(w=pl.col("w") * pl.col("stratum") ** 2)  # which earns a caution
    with quiet():
        found, expected = (
            rp.Survey(data, **DESIGN).test(INDEPENDENCE, by="b", methods=CORRECTED).to_polars()
            for data in (as_engine(rows, engine, tmp_path), rows)
        )
    assert_frame_equal(found, expected, check_dtypes=False)
    assert found["note"].str.contains("few and unequal").to_list() == [True] * 8


def test_a_published_covariance_gives_the_surveys_own_rows():
    totals = SURVEY.estimate(rp.count(), by=["a", "c"])
    table = rp.published(totals.to_polars(), totals.covariance(), kind="total", df=DF)
    found, expected = (each.test(INDEPENDENCE).recommended().to_polars() for each in (table, SURVEY))
    assert_frame_equal(found.drop("variance", "note"), expected.drop("variance", "note"))


def test_without_a_covariance_the_first_order_correction_is_recommended():
    cells = {"a": [1, 1, 2, 2], "c": [1, 2, 1, 2], "estimate": [0.3, 0.2, 0.2, 0.3], "deff": [2] * 4}
    margins = [{name: [1, 2], "deff": [2, 2]} for name in "ac"]
    tests = rp.published(cells, kind="proportion", n=500, margins=margins).test(INDEPENDENCE)
    assert tests.recommended().to_polars().select("method", "statistic").row(0) == ("rao_scott_1", pytest.approx(10))
    assert "needs the covariance" in repr(
        rp.published(cells, kind="proportion", n=500).test(INDEPENDENCE, methods="all")
    )


def test_a_thin_cell_is_cautioned_on_the_corrected_rows_alone():
    survey = SURVEY.with_columns(rare="id % 50 = 0")
    notes = dict(survey.test(rp.independence("rare", "b"), methods="all").to_polars()["method", "note"].rows())
    assert [name for name, note in notes.items() if "a cell is thin" in (note or "")] == CORRECTED
    assert "thin" not in repr(SURVEY.test(rp.independence("event", "b")))


def test_bootstrap_columns_are_cautioned_until_their_degrees_of_freedom_are_known():
    columns = replicated(SURVEY, rp.bootstrap(30, seed=1)).to_polars().select("a", "c", "w", "^repw.*$")
    for df in (None, DF):
        survey = rp.Survey(columns, weight="w", replicates="repw[0-9]+", method="bootstrap", df=df)
        assert ("declare the df" in prose(survey.test(INDEPENDENCE))) == (df is None)


def test_methods_choose_rows_and_change_none():
    every = SURVEY.test(INDEPENDENCE, by="b", methods="all").to_polars()
    assert every.height == 2 * 16
    released = every.filter(~pl.col("method").is_in(CORRECTED))
    assert_frame_equal(SURVEY.test(INDEPENDENCE, by="b").to_polars(), released)
    for methods in ("fay", ["fay_corrected", "unadjusted"]):
        chosen = every.filter(pl.col("method").is_in(np.atleast_1d(methods).tolist()))
        assert_frame_equal(SURVEY.test(INDEPENDENCE, by="b", methods=methods).to_polars(), chosen)
    compared = SURVEY.compare(INDEPENDENCE, by="b", tests="all").to_polars()
    assert_frame_equal(compared.drop("generator"), every)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SURVEY.test(INDEPENDENCE, methods="fay_correct"), "'fay_corrected'; not 'fay_correct'"),
        (lambda: SURVEY.test(INDEPENDENCE, methods=[]), "not \\[\\]"),
        (lambda: SURVEY.test(INDEPENDENCE, methods=[rp.brr()]), "use compare"),
        (lambda: SURVEY.test(rp.weights_ignorable("y ~ x"), methods="fay"), "'unadjusted', 'wald_f'; not"),
        (lambda: SURVEY.compare(rp.mean("y"), tests="all"), "statistics have none"),
        (lambda: rp.simulate(lambda rng: SURVEY, rp.mean("y"), tests="all"), "there is none"),
    ],
)
def test_wrong_methods_are_refused(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()


def test_the_recommended_row_is_by_the_surveys_own_variance_method():
    for survey, variance in ((SURVEY, "linearization"), (replicated(SURVEY, rp.brr(0.5)), "replication")):
        expected = survey.test(INDEPENDENCE, by="b", methods="fay_corrected").to_polars().filter(variance=variance)
        assert_frame_equal(survey.test(INDEPENDENCE, by="b", methods="wald_f").recommended().to_polars(), expected)
    table = rp.two_way(survey, "a", "c", variance="linearization")
    assert table.tests.recommended().to_polars()["variance"].item() == "linearization"
    assert SURVEY.test(rp.weights_ignorable("y ~ x")).recommended().to_polars()["method"].item() == "wald_f"
    terms = SURVEY.estimate(rp.glm("y ~ x + C(a)")).wald().recommended().to_polars()
    assert terms["term", "method"].rows() == [("x", "adjusted_wald_f"), ("C(a)", "adjusted_wald_f")]


def test_what_is_printed_opens_with_the_answer(tmp_path):
    survey = SURVEY.with_columns(**{"<b>": "c"})
    tests = survey.test(rp.independence("a", "<b>"))
    p_value = tests.recommended().to_polars()["p_value"].item()
    assert p_value < 0.05
    opening = f"The hypothesis that a and <b> are independent is rejected at the 5% level: p = {p_value:.4g} (fay_corr"
    for result in (tests, rp.two_way(survey, "a", "<b>")):
        assert prose(result).startswith(opening)
        assert result._repr_html_().startswith("<p>The hypothesis that a and &lt;b&gt; are")
        result.write(tmp_path / "tests.md", overwrite=True)
        assert (tmp_path / "tests.md").read_text().startswith("The hypothesis that a and \\<b\\> are")
    assert "is not rejected" in repr(SURVEY.test(rp.independence("a", "b")))
    assert "has no p-value (no test: a takes fewer than two" in prose(SURVEY.test(INDEPENDENCE, where="a = 1"))


def test_groups_are_counted_in_the_answer():
    tests = SURVEY.with_columns(part="if(a = 0 AND b = 0, NULL, b)").test(INDEPENDENCE, by="part")
    p_values = tests.recommended().to_polars()["p_value"]
    assert p_values.is_null().to_list() == [False, False, True]
    sentence, recommended, _ = map(prose, repr(tests).split("\n\n"))
    assert f"in {(p_values <= 0.05).sum()} of 2 groups" in sentence
    assert sentence.endswith("There is no test in 1 more.")
    assert recommended.startswith("Recommended tests method = fay_corrected;")


@pytest.mark.slow
def test_the_commands(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")

    def printed(command, *arguments):
        assert main([command, str(path), *arguments, "--weight", "w", "--strata", "stratum", "--psu", "psu"]) == 0
        return capsys.readouterr().out[:-1]

    text, chosen = "independence(a, c)", ["--methods", "fay_corrected,wald_f"]
    assert printed("test", text, *chosen) == repr(SURVEY.test(INDEPENDENCE, methods=["wald_f", "fay_corrected"]))
    assert printed("test", text, "--then", "recommended") == repr(SURVEY.test(INDEPENDENCE).recommended())
    assert printed("table", "a", "c", "--methods", "all") == repr(rp.two_way(SURVEY, "a", "c", methods="all"))
    assert printed("compare", text, "--tests", "all") == repr(SURVEY.compare(INDEPENDENCE, tests="all"))


def test_a_study_takes_the_tests_that_it_is_given():
    draw = rp.studies.dirichlet_mixture(np.full((2, 2), 0.25), strata=8, clusters=2, cluster_size=20, deff=2)
    study = rp.simulate(draw, rp.independence("a", "b"), tests="fay_corrected", runs=2, workers=1)
    assert study.to_polars()["method", "generator"].rows() == [
        ("fay_corrected", None),
        ("fay_corrected", "jackknife()"),
    ]
