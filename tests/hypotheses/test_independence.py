import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import DESIGN, GENERATORS, assert_same, quiet, replicated, sample, weight_matrix

import replicate as rp

DATA = sample((2, 3, 4, 2, 2, 3), rows=(15, 30))
SURVEY = rp.Survey(DATA, **DESIGN)
HYPOTHESIS = rp.independence("group", "kind")


def table_of(weights, frame=DATA):
    cells = frame.select(2 * pl.col("group").replace_strict({"a": 0, "b": 1, "c": 2}) + pl.col("kind") - 1).to_series()
    return np.bincount(cells, weights, 6).reshape(3, 2)


def find(tests, method, variance="replication"):
    rows = tests.to_polars().filter(method=method)
    return (rows if method == "unadjusted" else rows.filter(variance=variance)).row(0, named=True)


@pytest.mark.parametrize(("statistic", "power"), [("pearson", 1), ("likelihood_ratio", 0)])
def test_the_unadjusted_test_is_scipys_on_the_table_scaled_to_the_sample(statistic, power):
    expected = stats.chi2_contingency(table_of(DATA["w"] * len(DATA) / DATA["w"].sum()), lambda_=power)
    found = find(SURVEY.test(rp.independence("group", "kind", statistic)), "unadjusted")
    assert (found["statistic"], found["p_value"], found["df"]) == pytest.approx(
        (expected.statistic, expected.pvalue, 2)
    )


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
@pytest.mark.parametrize(("statistic", "power"), [("pearson", 1), ("likelihood_ratio", 0)])
@pytest.mark.parametrize(("shrink", "mirror"), [(0.05, True), (0.5, False)])
def test_fays_test_follows_its_formula_one_replicate_at_a_time(generator, statistic, power, shrink, mirror):
    survey, table = replicated(SURVEY, generator), table_of(DATA["w"])
    observed, signs = stats.chi2_contingency(table, lambda_=power).statistic, (1, -1)[: 1 + mirror]
    bias = spread = 0
    for weights, coefficient in zip(weight_matrix(survey).T, survey.coefficients, strict=True):
        for sign in signs:
            moved = table + sign * shrink * (table_of(weights) - table)
            change = stats.chi2_contingency(moved, lambda_=power).statistic - observed
            bias += coefficient / shrink**2 / len(signs) * change
            spread += coefficient / shrink**2 / len(signs) * change**2
    expected = (observed**0.5 - max(bias, 0) ** 0.5) / (spread / (8 * observed)) ** 0.5
    found = find(survey.test(rp.independence("group", "kind", statistic, shrink=shrink, mirror=mirror)), "fay")
    assert found["statistic"] == pytest.approx(expected, rel=1e-6)
    assert found["p_value"] == pytest.approx(stats.chi2.sf(max(0, expected / 2**0.5 + 2**0.5) ** 2, 2), rel=1e-6)


def test_under_simple_random_sampling_the_design_effects_are_one():
    tests = rp.Survey(DATA).test(HYPOTHESIS)
    size, plain = len(DATA), find(tests, "unadjusted")["statistic"]
    second = find(tests, "rao_scott_2", "linearization")
    assert (second["statistic"], second["df"]) == pytest.approx((plain * (size - 1) / size, 2))


def test_by_tests_each_group_on_its_own_levels():
    survey = SURVEY.with_columns(part="CASE WHEN \"group\" = 'a' THEN id % 2 ELSE id % 3 END")
    grouped = survey.test(HYPOTHESIS, by="part").to_polars()
    for part, df in enumerate([2, 2, 1]):
        alone = survey.test(HYPOTHESIS, where=f"part = {part}").to_polars()
        pl.testing.assert_frame_equal(grouped.filter(part=part).drop("part"), alone, rel_tol=1e-7)
        assert alone["df"][0] == df


def test_the_order_of_the_two_columns_does_not_matter():
    assert_same(SURVEY.test(HYPOTHESIS), SURVEY.test(rp.independence("kind", "group")), 1e-7)


@pytest.mark.parametrize(
    ("where", "reason"),
    [
        ("kind = 1", "kind takes fewer than two levels"),
        ("id < 0", "no rows"),
        ("stratum = 1 AND psu = 1", "too few PSUs"),
    ],
)
def test_what_cannot_be_tested_is_null_with_its_reason(where, reason):
    adjusted = SURVEY.test(HYPOTHESIS, where=where).to_polars().filter(pl.col("method") != "unadjusted")
    assert adjusted["p_value"].null_count() == len(adjusted) == 11
    assert adjusted["note"].str.contains(reason).all()


def test_a_singular_covariance_gives_no_wald_test():
    # Only one stratum holds rows in the table, so the covariance has rank 1 whatever df is declared.
    tests = rp.Survey(DATA, **DESIGN, df=30).test(HYPOTHESIS, where="stratum = 1")
    assert "singular" in find(tests, "wald_f")["note"]
    assert find(tests, "rao_scott_f")["df"] == pytest.approx(1)


def test_an_exactly_independent_table_is_not_rejected():
    frame = pl.DataFrame({"a": [0, 0, 1, 1] * 5, "b": [0, 1] * 10})
    assert rp.Survey(frame).test(rp.independence("a", "b")).to_polars()["p_value"].to_list() == pytest.approx([1] * 12)


def test_the_plain_form_copes_with_a_row_that_a_replicate_empties():
    survey = SURVEY.with_columns(rare="stratum = 1 AND psu = 1")
    for statistic in ("pearson", "likelihood_ratio"):
        found = find(survey.test(rp.independence("rare", "kind", statistic, shrink=1, mirror=False)), "fay")
        assert 0 < found["p_value"] <= 1
        assert found["note"] is None


def test_compare_takes_a_hypothesis():
    with quiet():
        compared = SURVEY.compare(HYPOTHESIS, methods=GENERATORS).to_polars()
    for generator in GENERATORS:
        own = compared.filter(pl.col("generator").is_null() | (pl.col("generator") == repr(generator)))
        assert own.drop("generator").equals(replicated(SURVEY, generator).test(HYPOTHESIS).to_polars())


@pytest.mark.slow
def test_fays_test_holds_its_size_under_every_generator():
    """A 3 x 3 table under the null, in 31 strata of 2 Dirichlet-multinomial clusters of 30.

    Each group of `by` is one sample. With 3,000 of them a rate has a Monte Carlo error of 0.4 points.
    """
    random, runs, rejected = np.random.default_rng(1985), 500, []
    shares = np.outer([0.5, 0.3, 0.2], [0.4, 0.35, 0.25]).ravel()
    for seed in range(6):
        counts = random.multinomial(30, random.dirichlet(15 * shares, (runs, 62)))
        run, psu, cell = np.indices(counts.shape).reshape(3, -1)
        columns = {"run": run, "stratum": psu // 2, "psu": psu, "a": cell // 3, "b": cell % 3, "w": counts.ravel()}
        generators = [rp.brr(), rp.brr(0.5), rp.jackknife(), rp.jackknife(30), rp.paired_jackknife(), rp.sdr(80)]
        survey = rp.Survey(pl.DataFrame(columns), **DESIGN)
        generators.append(rp.bootstrap(200, seed=seed))
        tests = survey.compare(rp.independence("a", "b"), methods=generators, by="run", tests=["fay"])
        rejected.append(tests.to_polars().filter(method="fay")["p_value"].to_numpy().reshape(runs, -1) < 0.05)
    rates = np.concatenate(rejected).mean(axis=0)
    print("rejection rates:", rates)
    assert ((rates >= 0.035) & (rates <= 0.075)).all()
