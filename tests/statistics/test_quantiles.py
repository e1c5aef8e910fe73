"""Quantiles are exact in the full sample and in every replicate, however the rows arrive."""

import numpy as np
import polars as pl
import pytest
from support import (
    DESIGN,
    GENERATORS,
    as_engine,
    column,
    quiet,
    replicated,
    sample,
    slow_quantile,
    weight_matrix,
    with_columns_of,
)

import replicate as rp
from replicate import limits
from replicate.engines.local import accumulator, quantiles
from replicate.engines.local import quantiles as histogram
from replicate.io import source

SHAPES = {
    "continuous": lambda random, size: random.normal(size=size),
    "ties": lambda random, size: random.choice([1.0, 2, 2, 2, 2, 3, 50], size),
    "constant": lambda random, size: np.full(size, 7.0),
    "zeros": lambda random, size: random.choice([-1, -5e-324, -0.0, -0.0, 0.0, 0.0, 5e-324, 1], size),
    "infinities": lambda random, size: random.choice([-np.inf, np.inf, *random.normal(size=9)], size),
    "huge": lambda random, size: random.uniform(-1, 1, size) * 1.7e308,
    "tiny": lambda random, size: random.integers(-40, 40, size) * 1e-310,
    "magnitudes": lambda random, size: random.choice([-1, 1], size) * 10 ** random.uniform(-300, 300, size),
    "offset": lambda random, size: 1e15 + random.integers(0, 90, size) / 8,
}
SUPPLIED = {"weight": "w", "replicates": "r[0-9]+", "method": "bootstrap"}


def expected_quantile(values, weights, probability):
    """Rows of weight 0 are no candidates, and reaching a share of 0 takes some weight."""
    if weights.sum() <= 1e-11 * np.abs(weights).sum():
        return np.nan
    return slow_quantile(values[weights != 0], weights[weights != 0], max(probability, 1e-12))


def check(monkeypatch, survey, frame, weights, probabilities, by=None, where=None):
    """Estimates.replicates adds deviations to the estimate, which rounds. So look at what the engine found."""
    tables, original = [], quantiles.QuantileSearch.replicate_quantiles
    with monkeypatch.context() as patch, quiet():
        patch.setattr(
            quantiles.QuantileSearch,
            "replicate_quantiles",
            lambda *given: tables.append(original(*given)) or tables[-1],
        )
        result = survey.estimate(rp.quantile("y", probabilities, "replicate"), by=by, where=where)
    inside = np.ones(frame.height, bool) if where is None else frame.select(pl.sql_expr(where)).to_numpy().ravel()
    values, groups = frame["y"].to_numpy(), frame[by].to_numpy() if by else np.zeros(frame.height)
    members = [inside & (groups == group) & ~np.isnan(values) for group in np.unique(groups[inside])]
    expected = np.array(
        [
            [[expected_quantile(values[rows], each[rows], p) for each in (frame["w"].to_numpy(), *weights.T)]]
            for rows in members
            for p in probabilities
        ]
    ).reshape(len(members), len(probabilities), -1)
    full, found = expected[:, :, 0], tables[0].swapaxes(0, 1)
    np.testing.assert_array_equal(column(result, "estimate"), np.where(np.isfinite(full), full, np.nan).ravel())
    np.testing.assert_array_equal(found, expected[:, :, 1:])
    return result, expected


def random_rows(random, shape):
    frame = sample(random.integers(2, 5, 4), int(random.integers(1000)), rows=(2, int(random.choice([4, 14, 30]))))
    size = frame.height
    values, group = SHAPES[shape](random, size), random.choice(5, size, p=[0.6, 0.25, 0.05, 0.05, 0.05])
    values[(random.random(size) < 0.05) | (group == 2)] = np.nan
    weight = random.choice([np.full(size, 30.0), random.integers(0, 4, size) * 20.0, frame["w"].to_numpy()])
    frame = frame.with_columns(y=pl.Series(values, nan_to_null=True), group=group, w=np.where(group == 3, 0, weight))
    order = random.choice(["id", "y", "group", "kind"])
    return frame.sort(order, descending=bool(random.integers(2)), nulls_last=bool(random.integers(2)))


def random_survey(random, frame, kind, engine, folder):
    """A survey, and its weights as rows x replicates."""
    if kind == "generated":
        generator = GENERATORS[random.integers(len(GENERATORS))]
        weights = weight_matrix(replicated(rp.Survey(frame, **DESIGN), generator))
        return replicated(rp.Survey(as_engine(frame, engine, folder), **DESIGN), generator), weights
    choices = [[0.5, 1.5], [0, 0, 1, 3], [-1, -0.5, 1, 2, 3.5]][random.integers(3)]
    factors = random.choice(choices, (frame.height, random.integers(2, 11)))
    # Weights that follow the values carry a replicate's quantile far from the full sample's.
    high = (frame["y"].rank("ordinal") > frame.height * random.random()).fill_null(False).to_numpy()
    factors[:, 0] = np.where(high, 2, 0)
    weights = factors * frame["w"].to_numpy()[:, None]
    data = as_engine(with_columns_of(frame, factors if kind == "factors" else weights), engine, folder)
    columns = {"replicate_factors" if kind == "factors" else "replicates": "r[0-9]+"}
    return rp.Survey(data, weight="w", method="bootstrap", **columns), weights


def fuzz(monkeypatch, folder, shape, kind, seed):
    random = np.random.default_rng([list(SHAPES).index(shape), len(kind), seed])
    frame, engine = random_rows(random, shape), random.choice(["polars", "parquet", "lazy", "relation"])
    for module, name, choices in (
        (source, "BATCH_ROWS", [frame.height // 6, 1000]),
        (source, "RESIDENT_BATCH_ROWS", [frame.height // 6, 1000]),
        (limits, "BLOCK", [1500, 1_000_000]),
        (accumulator, "COMPILED_FROM", [0, 10**9]),
        (quantiles, "_MARGIN", [0.1, 1, 8]),  # a narrow bracket, as a large sample has
        (histogram, "_MOST_RANGES", [1, 8, 1024, 1024]),
        (histogram, "_SAMPLE", [16, 16_384]),
    ):
        monkeypatch.setattr(module, name, choices[random.integers(len(choices))])
    survey, weights = random_survey(random, frame, kind, engine, folder)
    by, where = [None, "group"][random.integers(2)], [None, "kind = 2"][random.integers(2)]
    check(monkeypatch, survey, frame, weights, [0, 0.5, round(random.uniform(0.01, 0.99), 2), 1], by, where)


@pytest.mark.sampled
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["weights", "factors", "generated"])
@pytest.mark.parametrize("shape", SHAPES)
def test_random_samples_match_the_definition(monkeypatch, tmp_path, shape, kind, seed):
    fuzz(monkeypatch, tmp_path, shape, kind, seed)


def test_the_standard_error_comes_from_the_replicates_quantiles(monkeypatch):
    frame = sample()
    survey = replicated(rp.Survey(frame, **DESIGN), rp.brr(fay=0.3))
    result, expected = check(monkeypatch, survey, frame, weight_matrix(survey), [0.25, 0.5], "group")
    expected = expected.reshape(6, -1)
    assert result.replicates() == pytest.approx(expected[:, 1:].T)
    assert column(result, "se") == pytest.approx(
        np.sqrt((expected[:, 1:] - expected[:, :1]) ** 2 @ survey.coefficients)
    )


@pytest.mark.sampled
@pytest.mark.parametrize("compiled_from", [0, 10**9])
@pytest.mark.parametrize("engine", ["polars", "parquet"])
def test_replicates_far_outside_the_first_bracket(monkeypatch, tmp_path, engine, compiled_from):
    monkeypatch.setattr(accumulator, "COMPILED_FROM", compiled_from)
    monkeypatch.setattr(source, "BATCH_ROWS", 500)
    values = np.random.default_rng(0).permutation(4000) // 10.0
    weights = np.full((4000, 4), 10.0)
    weights[values < 390, 0], weights[values > 10, 1] = 0, 0
    # The cumulative weight passes one half at the value 3, and falls back at 5.
    weights[values == 3, 2], weights[values == 5, 2] = 3000, -2980
    frame = pl.DataFrame({"y": values, "w": 10.0})
    for place, median in enumerate([394, 5, 3]):  # one at a time, or any of them widens the bracket for all
        pair = weights[:, [place, 3]]
        survey = rp.Survey(as_engine(with_columns_of(frame, pair), engine, tmp_path), **SUPPLIED)
        _, expected = check(monkeypatch, survey, frame, pair, [0.5])
        assert expected.ravel().tolist() == [199, median, 199]


def test_negative_generated_factors_below_the_bracket(monkeypatch):
    monkeypatch.setattr(quantiles, "_MARGIN", 0.5)
    frame = sample((3, 2, 2, 2), rows=(20, 21)).with_columns(w=1.0)
    weights = weight_matrix(replicated(rp.Survey(frame, **DESIGN), rp.brr()))
    # Halves of three PSUs give one a negative factor. It comes last of them, so a share passes 0.35 and falls back.
    row = np.arange(frame.height)
    frame = frame.with_columns(y=np.where(row < 60, row + 100.0 * (weights.min(axis=1) < 0), 200 + row % 20))
    _, expected = check(monkeypatch, replicated(rp.Survey(frame, **DESIGN), rp.brr()), frame, weights, [0.35])
    assert expected.min() < 60


def test_the_two_zeros_are_one_value(monkeypatch):
    # Taken apart, -0.0 alone would reach one half in the first replicate.
    frame = pl.DataFrame({"y": [-1.0, -0.0, 0.0, 0.0, 0.0, 0.0, 1.0], "w": 10.0})
    weights = np.array([[10.0, 50, -10, -10, -10, -10, 50], [10] * 7]).T
    _, expected = check(monkeypatch, rp.Survey(with_columns_of(frame, weights), **SUPPLIED), frame, weights, [0.5])
    assert expected.ravel().tolist() == [0, 1, 0]


@pytest.mark.parametrize("engine", ["polars", "parquet", "csv", "relation"])
def test_first_batches_without_a_row_of_the_domain(monkeypatch, tmp_path, engine):
    monkeypatch.setattr(source, "BATCH_ROWS", 8)
    monkeypatch.setattr(source, "RESIDENT_BATCH_ROWS", 8)
    frame = sample().with_columns(y=pl.when(pl.col("id") >= 30).then("y"))
    weights = weight_matrix(replicated(rp.Survey(frame, **DESIGN), rp.brr(fay=0.5)))
    survey = rp.Survey(as_engine(with_columns_of(frame, weights), engine, tmp_path), **SUPPLIED)
    check(monkeypatch, survey, frame, weights, [0, 0.5, 1], "group", "id < 5 OR id > 50")
    nothing = survey.estimate(rp.median("y", "replicate"), where="id < 30").to_polars()
    assert nothing.select("estimate", "se", "n").rows() == [(None, None, 0)]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["shuffled", "rising", "falling", "rare at first"])
def test_few_values_are_held_in_whatever_order_they_come(monkeypatch, tmp_path, order):
    monkeypatch.setattr(source, "BATCH_ROWS", 2_000)
    values = np.random.default_rng(0).lognormal(size=100_001)
    values = {"rising": np.sort(values), "falling": np.sort(values)[::-1]}.get(order, values)
    if order == "rare at first":
        values[1:10_001] = np.nan
    held, original = [], quantiles.DistributionCollector.distribution
    monkeypatch.setattr(
        quantiles.DistributionCollector, "distribution", lambda self: held.append(original(self)) or held[-1]
    )
    survey = rp.Survey(
        as_engine(pl.DataFrame({"y": values, "w": 2, "r1": 1, "r2": 3}), "parquet", tmp_path), **SUPPLIED
    )
    assert survey.estimate(rp.median("y", "replicate")).replicates().tolist() == [[np.nanmedian(values)]] * 2
    assert max(len(each.values) for each in held) < 5_000


@pytest.mark.parametrize("unit", [1e-200, 0.1, 1 / 3, 7, 1e100])
def test_a_share_that_equals_p_has_reached_it_at_any_scale_of_the_weights(unit):
    survey = rp.Survey(pl.DataFrame({"y": np.arange(1000, 0, -1), "w": unit}), weight="w")
    result = survey.estimate(rp.quantile("y", [0.1, 0.3, 0.5, 0.7, 1]))
    assert column(result, "estimate").tolist() == [100, 300, 500, 700, 1000]


def test_a_light_group_loses_nothing_to_a_heavy_one(monkeypatch):
    frame = sample().with_columns(w=pl.col("w") * pl.col("group").replace_strict({"a": 1e14, "b": 1e-9, "c": 1.0}))
    survey = replicated(rp.Survey(frame, **DESIGN), rp.bootstrap(12, seed=1))
    check(monkeypatch, survey, frame, weight_matrix(survey), [0, 0.3, 0.5, 1], "group")


@pytest.mark.parametrize("engine", ["polars", "parquet"])
def test_woodruff_ends_are_quantiles_at_the_ends_of_the_shares_interval(monkeypatch, tmp_path, engine):
    from scipy import stats

    monkeypatch.setattr(source, "BATCH_ROWS", 100)
    monkeypatch.setattr(quantiles, "_MARGIN", 0.1)
    frame = sample(rows=(60, 90)).sort("y")
    values, main = frame["y"].to_numpy(), frame["w"].to_numpy()
    survey = replicated(rp.Survey(as_engine(frame, engine, tmp_path), **DESIGN), rp.brr())
    weights, below = weight_matrix(survey), values <= slow_quantile(values, main, 0.5)
    share = main @ below / main.sum()
    margin = stats.t.ppf(0.975, 6) * np.sqrt(np.mean((below @ weights / weights.sum(axis=0) - share) ** 2))
    expected = tuple(slow_quantile(values, main, p) for p in (0.5, share - margin, share + margin))
    assert survey.estimate(rp.median("y")).to_polars().select("estimate", "ci_low", "ci_high").row(0) == expected


def test_a_design_effect_does_not_take_ties_for_one_psu():
    random = np.random.default_rng(2)
    frame = pl.DataFrame({"y": np.tile([1, 2, 2, 2, 3], 40), "w": 1.0})
    replicates = with_columns_of(frame, random.uniform(0.5, 1.5, (frame.height, 8)))
    survey = rp.Survey(replicates, weight="w", replicates="r[0-9]", method="bootstrap")
    assert survey.estimate(rp.median("y", "replicate"), deff=True).to_polars()["se"].item() == 0
