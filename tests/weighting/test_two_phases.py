"""A second phase after a first without replacement, against textbook formulas, full matrices and all subsamples."""

import itertools

import numpy as np
import polars as pl
import pytest
from databases import QUICK, on
from numpy.testing import assert_allclose
from support import column

import replicate as rp

_random, ROW = np.random.default_rng(1), np.arange(96)
H, PSU, G = ROW // 48, ROW // 8, _random.integers(0, 2, 96)
Y, DRAWN = 3 + G + _random.normal(size=96), _random.random(96) < 0.4 + 0.3 * G
FRACTION, P = np.where(H, 0.3, 0.75), np.append(1, _random.uniform(0.2, 0.8, 11))[PSU]
DATA = pl.DataFrame(
    {"row": ROW, "h": H, "psu": PSU.astype(str), "g": G, "y": Y, "drawn": DRAWN, "f": FRACTION, "p": P, "half": 0.5}
).sample(fraction=1, shuffle=True, seed=1)
TOTAL, CLUSTERS = rp.total("y"), {"strata": "h", "psu": "psu"}
TWO_STAGES = {"strata": "h", "psu": ["psu", "row"], "fpc": ["f", "half"]}


def same(values):
    return 1.0 * np.equal.outer(values, values)


def stage(parent, unit, probability):
    """Brewer's form as a matrix of rows x rows. With equal probabilities it is that of a simple random sample."""
    share = (probability < 1) / same(unit).sum(axis=1)
    count = same(parent) @ share
    centering = same(unit) - same(parent) * (probability < 1) / count[:, None]
    return centering.T @ np.diag(share * (1 - probability) * count / (count - 1)) @ centering


# Each design with its form, and the rows' probabilities.
DESIGNS = {
    "rows": ({"strata": "h", "fpc": "f"}, stage(H, ROW, FRACTION), FRACTION),
    "clusters": (CLUSTERS | {"fpc": "f"}, stage(H, PSU, FRACTION), FRACTION),
    "two stages": (TWO_STAGES, stage(H, PSU, FRACTION) + FRACTION * stage(PSU, ROW, ROW * 0 + 0.5), FRACTION / 2),
    "brewer": (CLUSTERS | {"probability": "p", "pps": "brewer"}, stage(H, PSU, P), P),
    "poisson": ({"probability": "p", "pps": "poisson"}, np.diag(1 - P), P),
}


def two_phases(data=DATA, **design):
    return rp.Survey(data, **design).second_phase("drawn", "g")


def variances(result):
    return column(result, "se") ** 2


def slowly(z, form, probability):
    n, m = same(G).sum(axis=1), same(G) @ DRAWN
    mean = same(G) @ (z * DRAWN) / m
    residual = DRAWN * (z - mean) * n / m
    scores = mean + residual * np.sqrt((n - 1) * m / (n * (m - 1)))
    return scores @ form @ scores + (probability * (1 - m / n) * m / (m - 1)) @ residual**2


@pytest.mark.parametrize("name", DESIGNS)
def test_both_methods_give_the_variance_of_the_full_matrices(name):
    design, form, probability = DESIGNS[name]
    expected = [slowly(Y * (Y > 2) * (level == H) / probability, form, probability) for level in (0, 1)]
    found = variances(two_phases(**design).compare(TOTAL, by="h", where="y > 2", methods=[rp.generalized()]))
    assert_allclose(found[::2], expected)
    assert_allclose(found[1::2], expected, rtol=0.06)


def test_a_simple_first_phase_has_the_textbook_variance():
    """Double sampling for stratification, as the sum of the two phases' unbiased estimators."""
    n, size, classes = 96, 192, [((level == G).sum(), Y[(level == G) & DRAWN]) for level in (0, 1)]
    mean = sum(rows * y.mean() for rows, y in classes) / n
    second = sum(rows * (rows / len(y) - 1) * y.var(ddof=1) for rows, y in classes) / n**2
    squares = sum((rows - 1) * y.var(ddof=1) + rows * (y.mean() - mean) ** 2 for rows, y in classes)
    between = sum((rows / len(y) - 1) * y.var(ddof=1) * (1 - rows / n) for rows, y in classes)
    expected = (1 / n - 1 / size) * (squares - between) / (n - 1) + second
    found = variances(two_phases(fpc="half").compare(rp.mean("y")))
    assert_allclose(found[0], expected)
    assert_allclose(found[1], expected, rtol=0.03)


@pytest.mark.slow
def test_it_is_unbiased_over_all_subsamples():
    y, estimates, estimated = Y[:6], [], []
    for chosen in itertools.combinations(range(6), 3):
        rows = pl.DataFrame({"y": y, "size": 8, "g": 0, "drawn": np.isin(range(6), chosen)})
        result = two_phases(rows, fpc="size").estimate(rp.mean("y"))
        estimates.append(column(result, "estimate"))
        estimated.append(variances(result))
    assert np.mean(estimated) == pytest.approx((1 / 6 - 1 / 8) * y.var(ddof=1) + np.var(estimates))


def test_a_census_leaves_a_stratified_sample_also_when_it_is_raked():
    step, rows = rp.rake({"h": {0: 40, 1: 56}}), DATA.with_columns(all=1, size=pl.len().over("g"))
    census, plain = two_phases(rows, psu="psu", fpc="all"), rp.Survey(rows.filter("drawn"), strata="g", fpc="size")
    for found, expected in ((census, plain), (census.adjust(step), plain.adjust(step))):
        assert_allclose(*(each.estimate(TOTAL, by="h").covariance() for each in (found, expected)), atol=1e-9)


def test_weighting_the_first_phase_does_not_shrink_the_second():
    census = rp.Survey(DATA.with_columns(all=1), psu="psu", fpc="all")
    with pytest.warns(rp.ReplicateWarning, match="no longer meet"):
        weighted = census.adjust(rp.calibrate({"y": Y.sum()})).second_phase("drawn", "g")
    assert_allclose(variances(weighted.estimate(TOTAL)), slowly(Y, np.zeros((96, 96)), 1))


def test_a_lonely_certain_psu_keeps_its_second_phase():
    rows = DATA.with_columns(one=0)
    found = two_phases(rows, psu="one", lonely="certainty").estimate(TOTAL)
    assert_allclose(variances(found), slowly(Y, np.zeros((96, 96)), 1))


def test_the_spare_replicates_carry_the_remainder_exactly():
    design, form, probability = DESIGNS["clusters"]
    survey = two_phases(**design).with_replicates(rp.jackknife())
    weights = survey.to_polars().sort("row").select("^repw.*$").to_numpy()
    assert weights.shape[1] == len(survey.coefficients) == 12 + DRAWN.sum() + 1
    assert weights[DRAWN, 12:].min() > 0
    deviations = Y @ weights[:, 12:] - column(survey.estimate(TOTAL), "estimate")
    assert deviations**2 @ survey.coefficients[12:] == pytest.approx(slowly(Y / probability, 0 * form, probability))


def test_files_are_adjusted_and_reopen(tmp_path):
    design = CLUSTERS | {"fpc": "f"}
    DATA.write_parquet(tmp_path / "rows.parquet")
    rp.Survey(tmp_path / "rows.parquet", **design).with_replicates(rp.jackknife()).second_phase("drawn", "g").write(
        tmp_path / "written.parquet"
    )
    written, asked = rp.Survey(tmp_path / "written.parquet"), {"by": "h", "where": "y > 2"}
    assert_allclose(*(variances(each.compare(TOTAL, **asked)) for each in (written, two_phases(**design))))
    assert set(written.to_polars().drop("^repw.*$").columns) == {*DATA.columns, "fpc_weight", "fpc_weight_base"}


@pytest.mark.slow
@on(QUICK)
def test_in_a_database(warehouse):
    table, written = (rp.table(warehouse.connection, warehouse.name()) for _ in range(2))
    warehouse.load(DATA, table.name)
    local, remote = (two_phases(data, **TWO_STAGES).with_replicates(rp.generalized(8)) for data in (DATA, table))
    remote.write(written)
    assert_allclose(*(variances(each.compare(TOTAL, by="h")) for each in (rp.Survey(written), local)))
    unnamed, form, probability = DESIGNS["clusters"]
    if warehouse.kind == "duckdb":
        expected = slowly(Y / probability, form, probability)
        assert_allclose(variances(two_phases(table, **unnamed).estimate(TOTAL)), expected)
    else:
        with pytest.raises(rp.ReplicateError, match="identifies the rows"):
            two_phases(table, **unnamed).estimate(TOTAL)


def test_written_replicates_with_a_correction_are_refused():
    written = rp.Survey(DATA, **CLUSTERS, fpc="f").with_replicates(rp.jackknife()).to_polars()
    with pytest.raises(rp.ReplicateError, match="Generate them anew"):
        two_phases(written)


def test_thin_strata_warn_under_replicates_that_understate():
    survey = two_phases(DATA.with_columns(g=pl.col("row") % 8, drawn=pl.col("row") // 8 % 4 == 0), **CLUSTERS)
    survey.with_replicates(rp.jackknife())
    with pytest.warns(rp.ReplicateWarning, match="few rows in each stratum"):
        survey.with_replicates(rp.generalized())
