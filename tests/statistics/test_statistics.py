"""Each statistic against its definition, applied to one set of weights at a time."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import (
    ALL_STATISTICS,
    DEFINITIONS,
    DESIGN,
    GENERATORS,
    assert_same,
    column,
    quiet,
    replicated,
    row,
    sample,
    slow_quantile,
    weight_matrix,
    with_columns_of,
)

import replicate as rp
from replicate.engines.local.rows import LocalRows

DATA = sample((2, 3, 7, 2, 4))
SURVEY = rp.Survey(DATA, **DESIGN)
X, Y, W = (DATA[name].to_numpy() for name in "xyw")
GROUPS = [(DATA["group"] == name).to_numpy() for name in "abc"]


def scores(definition, members):
    """Each row's derivative with respect to its own weight."""
    result = np.zeros(len(DATA))
    for place, number in enumerate(np.flatnonzero(members)):
        step = 1e-2 * (np.arange(members.sum()) == place)
        above, below = (definition(X[members], Y[members], W[members] + sign * step) for sign in (1, -1))
        result[number] = (above - below) / 2e-2
    return result


def variance_of_total(values):
    totals = DATA.with_columns(z=values).group_by("stratum", "psu").agg(pl.col("z").sum())
    return totals.group_by("stratum").agg(pl.len() * pl.col("z").var().alias("z"))["len"].sum()


@pytest.mark.parametrize("name", DEFINITIONS)
def test_linearization_and_design_effects_follow_the_numerical_derivative(name):
    statistic, definition = DEFINITIONS[name]
    result = SURVEY.estimate(statistic, by="group", deff=True).to_polars()
    for members, found in zip(GROUPS, result.iter_rows(named=True), strict=True):
        score = scores(definition, members)
        variance = variance_of_total(W * score)
        assert found["estimate"] == pytest.approx(definition(X[members], Y[members], W[members]), rel=1e-12)
        assert found["se"] == pytest.approx(np.sqrt(variance), rel=1e-6)
        simple = np.cov(score[members], aweights=W[members], ddof=0) * W[members].sum() ** 2 / (members.sum() - 1)
        assert found["deff"] == (None if name == "count" else pytest.approx(variance / simple, rel=1e-6))


@pytest.mark.sampled
@pytest.mark.parametrize("center", ["estimate", "mean"])
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
@pytest.mark.parametrize("name", DEFINITIONS)
def test_replication_applies_the_definition_to_each_replicate(name, generator, center):
    statistic, definition = DEFINITIONS[name]
    survey = replicated(rp.Survey(DATA, **DESIGN, center=center), generator)
    result, weights = survey.estimate(statistic, by="group"), weight_matrix(survey)
    expected = np.array([[definition(X[rows], Y[rows], each[rows]) for rows in GROUPS] for each in weights.T])
    np.testing.assert_allclose(result.replicates(), expected, rtol=1e-9)
    deviations = expected - (expected.mean(axis=0) if center == "mean" else column(result, "estimate"))
    covariance = deviations.T * survey.coefficients @ deviations
    np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-7)
    np.testing.assert_allclose(column(result, "se"), np.sqrt(np.diag(covariance)), rtol=1e-8)


@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
def test_quantiles_are_re_estimated_in_each_replicate(generator):
    survey, probabilities = replicated(SURVEY, generator), [0.1, 0.5, 0.95]
    with quiet():
        result = survey.estimate(rp.quantile("y", probabilities, interval="replicate"), by="group")
    expected = [
        [slow_quantile(Y[rows], each[rows], p) for rows in GROUPS for p in probabilities]
        for each in weight_matrix(survey).T
    ]
    np.testing.assert_allclose(result.replicates(), expected, rtol=1e-12)


@pytest.mark.parametrize("argument", ["replicates", "replicate_factors"])
def test_replicate_quantiles_far_from_the_estimate_and_with_negative_weights(argument):
    random = np.random.default_rng(3)
    values, weights = np.sort(random.integers(0, 3000, 6000)).astype(float), random.uniform(5, 10, 6000)
    factors = random.uniform(0.5, 1.5, (6000, 5))
    factors[:1500, 1], factors[4500:, 2] = 5, 5  # far below the bracket, and far above it
    factors[10, 3], factors[20, 3] = 9000, -9000 * weights[10] / weights[20]  # reaches one half early, and falls back
    columns = factors * weights[:, None] if argument == "replicates" else factors
    frame = with_columns_of(pl.DataFrame({"y": values, "w": weights}), columns)
    survey = rp.Survey(frame, weight="w", method="sdr", **{argument: "r[0-9]+"})
    expected = [slow_quantile(values, weights * each, 0.5) for each in factors.T]
    assert expected[3] == values[10]
    assert survey.estimate(rp.median("y", interval="replicate")).replicates()[:, 0].tolist() == expected


def test_woodruff_interval_maps_the_share_back():
    found = row(SURVEY.estimate(rp.quantile("y", 0.4), level=0.9))
    estimate = slow_quantile(Y, W, 0.4)
    share, t = W @ (estimate >= Y) / W.sum(), stats.t.ppf(0.95, 13)
    margin = t * np.sqrt(variance_of_total(W * ((estimate >= Y) - share) / W.sum()))
    low, high = slow_quantile(Y, W, share - margin), slow_quantile(Y, W, share + margin)
    assert (found["estimate"], found["ci_low"], found["ci_high"]) == (estimate, low, high)
    assert found["se"] == pytest.approx((high - low) / (2 * t))


def test_woodruff_interval_that_runs_off_the_data_is_null():
    found = row(SURVEY.estimate(rp.quantile("y", 0.985)))
    assert found["estimate"] == slow_quantile(Y, W, 0.985)
    assert (found["se"], found["ci_high"]) == (None, None)
    assert "too few rows" in found["note"]


def test_quantile_at_an_exact_share_is_the_lower_value():
    survey = rp.Survey(pl.DataFrame({"y": range(1, 11), "w": 0.1}), weight="w")
    assert column(survey.estimate(rp.quantile("y", [0, 0.3, 0.8, 1])), "estimate").tolist() == [1, 3, 8, 10]


def test_re_estimated_quantile_warns_under_a_jackknife_and_cannot_be_linearized():
    median = rp.median("y", interval="replicate")
    with pytest.warns(rp.ReplicateWarning, match="inconsistent"):
        SURVEY.with_replicates(rp.jackknife()).estimate(median)
    with pytest.raises(rp.ReplicateError, match="needs replicates"):
        SURVEY.estimate(median)


@pytest.mark.parametrize("generator", [None, *GENERATORS], ids=repr)
def test_a_proportion_is_the_mean_of_an_indicator(generator):
    survey = SURVEY.with_columns(**{name: pl.col("group") == name for name in "abc"})
    survey = survey if generator is None else replicated(survey, generator)
    shares = survey.estimate(rp.proportion("group", interval="wald"), by="kind", deff=True)
    means = survey.estimate(*map(rp.mean, "abc"), by="kind", deff=True)
    assert_same(shares, means, drop=["statistic", "variable", "term"])


@pytest.mark.parametrize("interval", ["wilson", "beta"])
def test_proportion_intervals_reduce_to_the_binomial_ones(interval):
    # With no clustering, the effective size is n - 1.
    survey = rp.Survey(pl.DataFrame({"yes": [1] * 12 + [0] * 28}))
    found = survey.estimate(rp.proportion("yes", interval=interval)).to_polars().row(1, named=True)
    if interval == "beta":
        expected = stats.beta.ppf(0.025, 0.3 * 39, 0.7 * 39 + 1), stats.beta.ppf(0.975, 0.3 * 39 + 1, 0.7 * 39)
    else:
        ratio = stats.t.ppf(0.975, 39) ** 2 / 39
        expected = sorted(np.roots([1 + ratio, -0.6 - ratio, 0.09]))  # (p - 0.3)^2 = ratio p (1 - p)
    assert (found["ci_low"], found["ci_high"]) == pytest.approx(expected)


@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
def test_custom_gives_what_the_built_in_statistic_gives(generator):
    def both(rows, weights):
        return {"mean": np.average(rows["y"], weights=weights), "total": weights @ rows["y"].to_numpy()}

    survey, options = replicated(SURVEY, generator), {"by": "group", "where": "stratum > 1"}
    custom = survey.estimate(rp.custom(both), **options)
    assert column(custom, "term").tolist() == ["mean", "total"] * 3
    assert_same(custom, survey.estimate(rp.mean("y"), rp.total("y"), **options), drop=["statistic", "variable", "term"])


def test_custom_says_that_it_runs_by_replication_only():
    custom = rp.custom(lambda rows, weights: weights.sum())
    with pytest.raises(rp.ReplicateError, match="replication only"):
        SURVEY.estimate(custom)
    linearized, jackknifed = SURVEY.compare(custom).to_polars().iter_rows(named=True)
    assert (linearized["estimate"], linearized["se"]) == (pytest.approx(W.sum()), None)
    assert "replication only" in linearized["note"]
    assert jackknifed["se"] == pytest.approx(np.sqrt(variance_of_total(W)))


def test_custom_failures_are_reported():
    survey = SURVEY.with_replicates(rp.jackknife())
    with pytest.raises(rp.ReplicateError, match="ColumnNotFoundError"):
        survey.estimate(rp.custom(lambda rows, weights: rows["absent"].sum()))
    with pytest.raises(rp.ReplicateError, match="number or a dict"):
        survey.estimate(rp.custom(lambda rows, weights: weights))
    partly = survey.estimate(rp.custom(lambda rows, w: w.sum() / 1 if rows["kind"][0] == 1 else 1 / 0), by="kind")
    assert partly.to_polars()["note"].to_list() == [None, "the function failed (ZeroDivisionError: division by zero)"]


def test_proportions_of_two_domains_subtract_level_by_level():
    survey = rp.Survey(DATA.filter((pl.col("kind") == 1) | (pl.col("group") != "b")), **DESIGN)
    gap = survey.estimate(rp.proportion("group").where("kind = 1") - rp.proportion("group").where("kind = 2"))
    contrasts = survey.estimate(rp.proportion("group"), by="kind").contrast(np.hstack([np.eye(3), -np.eye(3)]))
    assert column(gap, "term").tolist() == ["a", "b", "c"]
    assert_same(gap, contrasts, drop=["statistic", "term", "note"])


def test_statistics_with_unlike_terms_do_not_combine():
    with pytest.raises(rp.ReplicateError, match="contrast"):
        SURVEY.estimate(rp.proportion("group") - rp.proportion("kind"))


def test_statistics_of_one_call_read_the_replicate_weights_once(monkeypatch):
    survey = rp.Survey(replicated(SURVEY, rp.brr()).to_polars())
    passes, batches = [], LocalRows.batches

    def counting(self, terms, columns=(), weights=()):
        passes.append(bool(weights))
        return batches(self, terms, columns, weights)

    monkeypatch.setattr(LocalRows, "batches", counting)
    survey.estimate(rp.mean("y"), rp.proportion("group"), rp.variance("x"), rp.median("y"), by="kind")
    assert sum(passes) == 1


@pytest.mark.slow
def test_compare_gives_each_method_what_estimate_gives_it():
    with quiet():
        compared = SURVEY.compare(*ALL_STATISTICS, methods=GENERATORS, by="group").to_polars()
    linearized = SURVEY.estimate(*ALL_STATISTICS, by="group").to_polars()
    for generator in GENERATORS:
        alone = replicated(SURVEY, generator).estimate(*ALL_STATISTICS, by="group").to_polars()
        found = compared.filter(method=repr(generator))
        assert found.drop("method", "se_ratio").equals(alone)
        np.testing.assert_allclose(found["se_ratio"], alone["se"] / linearized["se"])


def test_compare_sets_supplied_replicates_beside_generated_ones():
    survey = rp.Survey(replicated(SURVEY, rp.bootstrap(20)).to_polars())
    errors = column(survey.compare(rp.gini("y"), methods=["own", rp.bootstrap(20), rp.bootstrap(20, seed=1)]), "se")
    assert errors[1] == pytest.approx(errors[2])
    assert errors[1] != pytest.approx(errors[3])
