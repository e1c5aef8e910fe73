"""Agreement with R's survey package on a synthetic sample. reference/README.md says how the values were made."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from support import ROOT, column

import replicate as rp

# The design of weights alone leaves the file's replicates unused on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:These standard errors take the rows as independent")
FOLDER = ROOT / "tests" / "reference"
VALUES = json.loads((FOLDER / "values.json").read_text())
EXPECTED = VALUES["designs"]
PEOPLE = pl.read_csv(FOLDER / "sample.csv", infer_schema_length=None).with_columns(
    unit=100 * pl.col("stratum") + pl.col("psu")
)
TOLERANCE = 1e-10

STRATIFIED = {"strata": "stratum", "psu": "psu"}
TWO_STAGE = {"strata": "stratum", "psu": ["psu", "household"]}
LONELY = {"strata": "lonely_stratum", "psu": "psu"}
SUPPLIED = {
    "brr": {"replicate_factors": "brr_[0-9]+", "method": "brr"},
    "fay": {"replicates": "fay_[0-9]+", "method": "brr", "fay": 0.3},
    "jk1": {"replicate_factors": "jk1_[0-9]+", "method": "jk1"},
    "jkn": {
        "replicate_factors": "jkn_[0-9]+",
        "method": "jkn",
        "scale": [(size - 1) / size for size in (2, 3, 7, 2, 3, 7) for _ in range(size)],
    },
    "jk2": {"replicate_factors": "jk2_[0-9]+", "method": "jk2"},
    "sdr": {"replicates": "sdr_[0-9]+", "method": "sdr"},
    "bootstrap": {"replicates": "bootstrap_[0-9]+", "method": "bootstrap"},
    "own": {"replicates": "bootstrap_[0-9]+", "scale": np.arange(1, 21) / 200},
}
DESIGNS = {
    "weights_only": {},
    "strata_only": {"strata": "stratum"},
    "clusters_only": {"psu": "unit"},
    "stratified": STRATIFIED,
    "one_stage_fpc": {**STRATIFIED, "fpc": "population_psus"},
    "two_stage": TWO_STAGE,
    "two_stage_fpc": {**TWO_STAGE, "fpc": ["population_psus", "population_households"]},
    "lonely_certainty": {**LONELY, "lonely": "certainty"},
    "lonely_collapse": {**LONELY, "lonely": "collapse"},
    **{
        f"{name}_{center}": {**options, "center": center}
        for name, options in {**SUPPLIED, "jackknife": STRATIFIED}.items()
        for center in ("estimate", "mean")
    },
    "jackknife_fpc": {**STRATIFIED, "fpc": "population_psus"},
    "jackknife_clusters": {"psu": "unit"},
}
QUARTILES = [0.25, 0.5, 0.75]
STATISTICS = {
    "count": rp.count(),
    "total": rp.total("y"),
    "mean": rp.mean("y"),
    "ratio": rp.ratio("y", "x"),
    "variance": rp.variance("y"),
    "correlation": rp.correlation("x", "y"),
    "proportion_logit": rp.proportion("answer"),
    "proportion_beta": rp.proportion("answer", interval="beta"),
    "proportion_wald": rp.proportion("answer", interval="wald"),
    "quantile": rp.quantile("y", QUARTILES),
}
SCOPES = {"whole": {}, "where": {"where": "inside = 1"}, "by": {"by": "region"}}


@cache
def survey(design):
    declared = rp.Survey(PEOPLE, weight="weight", **DESIGNS[design])
    return declared.with_replicates(rp.jackknife()) if design.startswith("jackknife") else declared


def assert_close(found, expected, label=""):
    # A null here must be an NA in R, and both become NaN.
    found, expected = (np.array(values, dtype=float).ravel() for values in (found, expected))
    assert np.shape(found) == np.shape(expected), label
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE, err_msg=label)


def assert_columns(frame, expected, label=""):
    for name, values in expected.items():
        assert_close(frame[name].to_numpy(), values, f"{label} {name}")


def having(key):
    return [design for design in EXPECTED if key in EXPECTED[design]]


@pytest.mark.parametrize(("design", "scope"), [(design, scope) for scope in SCOPES for design in having(scope)])
def test_estimates_errors_intervals_and_design_effects(design, scope):
    named = [statistic.alias(name) for name, statistic in STATISTICS.items()]
    frame = survey(design).estimate(*named, deff=True, **SCOPES[scope]).to_polars()
    for name in STATISTICS:
        assert_columns(frame.filter(statistic=name), EXPECTED[design][scope][name], name)


@pytest.mark.parametrize("design", having("replicate_quantile"))
def test_quantiles_estimated_again_in_each_replicate(design):
    result = survey(design).estimate(rp.quantile("y", QUARTILES, interval="replicate"))
    assert_columns(result.to_polars(), EXPECTED[design]["replicate_quantile"])


@pytest.mark.parametrize("design", DESIGNS)
def test_covariance_and_contrasts_across_groups(design):
    means, expected = survey(design).estimate(rp.mean("y"), by="region"), EXPECTED[design]["across"]
    # Without clusters or strata the groups are uncorrelated, and a relative error of 0 means nothing.
    floor = 1e-15 * np.max(expected["covariance"])
    np.testing.assert_allclose(means.covariance(), expected["covariance"], rtol=TOLERANCE, atol=floor)
    assert_columns(means.contrast([[1, -1, 0], [0.5, 0.5, -1]]).to_polars(), expected["contrast"])


@pytest.mark.parametrize("design", DESIGNS)
def test_a_function_of_several_groups(design):
    means, expected = survey(design).estimate(rp.mean("y"), by="region"), EXPECTED[design]["across"]["log_ratio"]
    result = means.transform(lambda values: np.log(values[0] / values[2]))
    assert_close(column(result, "estimate"), expected["estimate"])
    # R differentiates symbolically. A central difference with step h is off by (h / mean)^2 / 3, about 3e-10 here.
    tolerance = TOLERANCE if survey(design).coefficients else 1e-9
    assert column(result, "se")[0] == pytest.approx(expected["se"], rel=tolerance)


@pytest.mark.parametrize("scope", ["whole", "where"])
@pytest.mark.parametrize("design", DESIGNS)
def test_rao_scott_and_wald_tests_of_independence(design, scope):
    # Linearization is asked for through compare, since test would add a jackknife and warn of later stages.
    declared, hypothesis = survey(design), rp.independence("region", "answer")
    if declared.coefficients:
        frame = declared.test(hypothesis, **SCOPES[scope]).to_polars().filter(variance="replication")
    else:
        frame = declared.compare(hypothesis, methods=[], **SCOPES[scope]).to_polars()
    rows, expected = frame.rows_by_key("method", named=True, unique=True), EXPECTED[design]["independence"][scope]
    for method, name in {"rao_scott_f": "F", "wald_f": "Wald", "adjusted_wald_f": "adjWald"}.items():
        found = [rows[method][key] for key in ("statistic", "df", "df_denominator", "p_value")]
        assert_close(found, [expected[name]["statistic"], *expected[name]["df"], expected[name]["p_value"]], method)
    # R prints the uncorrected statistic beside the corrected p-value.
    assert_close(rows["rao_scott_1"]["p_value"], expected["Chisq"]["p_value"])
    if not declared.coefficients:
        assert_close(rows["unadjusted"]["statistic"], expected["Chisq"]["statistic"])


@pytest.mark.parametrize("scope", ["whole", "where"])
@pytest.mark.parametrize("remedy", ["center", "average"])
def test_lonely_psus_centred_or_averaged(remedy, scope):
    declared, expected = rp.Survey(PEOPLE, weight="weight", **LONELY, lonely=remedy), VALUES["lonely"][remedy][scope]
    result = declared.estimate(rp.total("y"), rp.mean("y"), **SCOPES[scope])
    assert_close(column(result, "se"), [expected["total"], expected["mean"]])


def test_sampling_fractions_give_what_population_counts_give_in_r():
    frame = PEOPLE.with_columns(
        first=pl.col("psu").n_unique().over("stratum") / pl.col("population_psus"),
        second=pl.col("household").n_unique().over("unit") / pl.col("population_households"),
    )
    result = rp.Survey(frame, weight="weight", **TWO_STAGE, fpc=["first", "second"]).estimate(rp.total("y"), deff=True)
    assert_columns(result.to_polars(), EXPECTED["two_stage_fpc"]["whole"]["total"])
