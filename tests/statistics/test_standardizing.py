"""Direct standardization, against R's svystandardize and against plain sums on synthetic samples."""

import io
import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special, stats
from support import (
    DESIGN,
    ENGINES,
    GENERATORS,
    ROOT,
    as_engine,
    column,
    replicated,
    row,
    sample,
    weight_matrix,
)

import replicate as rp
from replicate.cli import main

FOLDER = ROOT / "tests" / "reference"
FROM_R = json.loads((FOLDER / "values.json").read_text())["standardized"]
DESIGNS = {
    "stratified": {"strata": "stratum", "psu": "psu"},
    "two_stage_fpc": {
        "strata": "stratum",
        "psu": ["psu", "household"],
        "fpc": ["population_psus", "population_households"],
    },
    "fay_estimate": {"replicates": "fay_[0-9]+", "method": "brr", "fay": 0.3},
    "jackknife_estimate": {"strata": "stratum", "psu": "psu"},
}
DATA = sample(seed=5, rows=(10, 16))
SURVEY = rp.Survey(DATA, **DESIGN)
W, X, Y, GROUP, KIND, STRATUM, PSU = (
    DATA[name].to_numpy() for name in ["w", "x", "y", "group", "kind", "stratum", "psu"]
)
STANDARD = {"c": 20, "a": 50, "b": 30}
MEAN = rp.mean("y").standardize("group", STANDARD)


def adjusted(weights, above=Y, below=1):
    cells = {level: weights * (level == GROUP) for level in STANDARD}
    return sum(STANDARD[level] / 100 * (cell * above).sum() / (cell * below).sum() for level, cell in cells.items())


def scores(function):
    """The derivative in each row's weight, by a complex step."""
    return np.array([function(W + 1e-20j * step).imag / 1e-20 for step in np.eye(len(W))])


def linearized_se(function):
    signed = W * scores(function) * np.where(PSU == 1, 1, -1)
    return np.sqrt((np.bincount(STRATUM, signed) ** 2).sum())


DEFINITIONS = {
    "mean": (MEAN, adjusted),
    "ratio": (rp.ratio("y", "x").standardize("group", STANDARD), lambda w: adjusted(w, Y, X)),
    "where before": (rp.mean("y").where("x > 6").standardize("group", STANDARD), lambda w: adjusted(w * (X > 6))),
    "where after": (MEAN.where("x > 6"), lambda w: adjusted(w * (X > 6))),
    "gap": (
        (100 * (rp.mean("y").where("kind = 1") - rp.mean("y").where("kind = 2"))).standardize("group", STANDARD),
        lambda w: 100 * (adjusted(w * (KIND == 1)) - adjusted(w * (KIND == 2))),
    ),
    "each side of a quotient": (
        (rp.mean("y") / rp.mean("x")).alias("quotient").standardize("group", STANDARD),
        lambda w: adjusted(w) / adjusted(w, X),
    ),
    "less the crude mean": (MEAN - rp.mean("y"), lambda w: adjusted(w) - w @ Y / w.sum()),
}


@pytest.mark.sampled
@pytest.mark.parametrize("design", DESIGNS)
def test_agreement_with_svystandardize(design):
    people = pl.read_csv(FOLDER / "sample.csv", infer_schema_length=None).with_columns(half=pl.col("household") % 2)
    survey = rp.Survey(people, weight="weight", **DESIGNS[design])
    survey = survey.with_replicates(rp.jackknife()) if design.startswith("jackknife") else survey
    standard, expected = {"east": 5, "north": 3, "west": 2}, FROM_R[design]
    mean, shares = (each.standardize("region", standard) for each in (rp.mean("y"), rp.proportion("answer")))
    for result, values in [
        (survey.estimate(mean), expected["whole"]["mean"]),
        (survey.estimate(shares), expected["whole"]["proportion"]),
        (survey.estimate(mean, by="half"), expected["whole"]["by"]),
        (survey.estimate(mean, where="x > 5"), expected["where"]["mean"]),
        (survey.estimate(shares, where="x > 5"), expected["where"]["proportion"]),
    ]:
        for name in ("estimate", "se"):
            np.testing.assert_allclose(column(result, name), values[name], rtol=1e-10)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_linearized_errors_and_design_effects(name):
    statistic, definition = DEFINITIONS[name]
    found, used = row(SURVEY.estimate(statistic, deff=True)), X > 6 if "where" in name else W > 0
    se, simple = linearized_se(definition), W @ scores(definition) ** 2 * W[used].sum() / (used.sum() - 1)
    expected = (definition(W), se, se**2 / simple, used.sum())
    assert (found["estimate"], found["se"], found["deff"], found["n"]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
def test_each_replicate_is_standardized_anew(generator):
    survey = replicated(SURVEY, generator)
    result, weights = survey.estimate(*(statistic for statistic, _ in DEFINITIONS.values())), weight_matrix(survey).T
    deviations = np.array([[define(each) - define(W) for each in weights] for _, define in DEFINITIONS.values()])
    assert column(result, "se") == pytest.approx(np.sqrt(deviations**2 @ survey.coefficients), rel=1e-9)


def test_a_proportion_keeps_its_kind_of_interval():
    found = row(SURVEY.estimate(rp.proportion("kind").standardize("group", STANDARD)))
    share, se = adjusted(W, KIND == 1), linearized_se(lambda w: adjusted(w, KIND == 1))
    ends = special.expit(special.logit(share) + stats.t.ppf([0.025, 0.975], 6) * se / (share * (1 - share)))
    assert [found["ci_low"], found["ci_high"]] == pytest.approx(ends)
    assert (found["statistic"], found["variable"], found["term"]) == ("proportion standardized over group", "kind", "1")


def test_a_share_of_one_is_exactly_one_and_has_an_interval():
    survey = SURVEY.with_columns(yes="x > 0", tenth="id % 10")
    result = survey.estimate(rp.proportion("yes").standardize("tenth", dict.fromkeys(range(10), 0.1)))
    found = row(result.flag("nchs"))
    assert (found["estimate"], found["ci_high"], found["reliability"]) == (1, 1, "review")
    assert found["ci_low"] < 0.99


def test_a_level_of_the_proportion_that_one_cell_lacks_is_a_share_of_zero_there():
    survey = SURVEY.with_columns(rare=(pl.col("group") == "b") & (pl.col("kind") == 1))
    share = adjusted(W, (GROUP == "b") & (KIND == 1))
    result = survey.estimate(rp.proportion("rare").standardize("group", STANDARD))
    assert column(result, "estimate") == pytest.approx([1 - share, share])


def test_rows_that_lack_the_value_or_the_level_are_left_out_and_counted():
    number = np.arange(len(W))
    gaps = DATA.with_columns(pl.when(pl.col("id") % 9 > 0).then("y"), pl.when(pl.col("id") % 7 > 0).then("group"))
    found, used = row(rp.Survey(gaps, **DESIGN).estimate(MEAN)), (number % 9 > 0) & (number % 7 > 0)
    expected = (adjusted(W * used), linearized_se(lambda w: adjusted(w * used)), used.sum())
    assert (found["estimate"], found["se"], found["n"]) == pytest.approx(expected)
    assert found["note"] == f"{(~used).sum()} rows with missing y or group left out"


@pytest.mark.parametrize("statistic", [MEAN, rp.proportion("kind").standardize("group", STANDARD)], ids=repr)
def test_an_empty_cell_gives_a_null_under_by_and_under_where(statistic):
    survey = SURVEY.with_columns(part=(pl.col("group") != "b") & (pl.col("x") > 6))
    groups = survey.estimate(statistic, by="part", deff=True).to_polars()
    assert groups.filter(part=False)["se"].null_count() == 0
    empty = groups.filter("part").drop("part")
    assert set(empty.select("estimate", "se", "note").rows()) == {(None, None, "undefined: no rows with group = b")}
    assert_frame_equal(survey.estimate(statistic, where="part", deff=True).to_polars(), empty)
    assert row(survey.estimate(statistic, where="x < 0"))["note"] == "no rows"


def test_a_cell_in_one_psu_is_noted_and_its_undefined_replicate_left_out():
    where = (pl.col("group") != "b") | ((pl.col("stratum") == 1) & (pl.col("psu") == 1))
    assert row(SURVEY.estimate(MEAN, where=where))["note"] == "group = b lies in one PSU, and adds no variance"
    assert "1 undefined replicate" in row(SURVEY.with_replicates(rp.jackknife()).estimate(MEAN, where=where))["note"]


def test_lonely_strata_are_averaged_over_the_whole_domain():
    # The last stratum has one PSU, and the level "b" misses the first two strata.
    where, used = (pl.col("group") != "b") | (pl.col("stratum") > 2), (GROUP != "b") | (STRATUM > 2)
    lonely = DATA.with_columns(psu=pl.when(pl.col("stratum") == 6).then(1).otherwise("psu"))
    found = row(rp.Survey(lonely, **DESIGN, lonely="average").estimate(MEAN, where=where))
    signed = W * scores(lambda w: adjusted(w * used)) * np.where(PSU == 1, 1, -1)
    assert found["se"] == pytest.approx(np.sqrt((np.bincount(STRATUM, signed)[:6] ** 2).sum() * 6 / 5))
    where = (pl.col("group") != "b") | (pl.col("stratum") == 6)
    found = row(rp.Survey(lonely, **DESIGN, lonely="average").estimate(MEAN, where=where))
    assert (found["se"], "group = b lies in lonely strata only" in found["note"]) == (None, True)


def test_a_level_with_a_share_of_zero_needs_no_rows():
    found = row(SURVEY.estimate(rp.mean("y").standardize("group", {"a": 1, "b": 0, "c": 0, "d": 0})))
    assert found["estimate"] == pytest.approx(np.average(Y, weights=W * (GROUP == "a")))
    assert found["note"] == f"n includes {(GROUP != 'a').sum()} rows with a share of 0 in the standard"


@pytest.mark.parametrize(
    ("codes", "standard"),
    [
        (pl.col("kind").cast(pl.Float64), {1: 3, 2: 1}),
        (pl.col("kind"), {np.float64(1): np.int64(3), "2": 1}),
        (pl.col("kind") == 1, {True: 0.75, False: 0.25}),
        (pl.col("kind").cast(pl.String).cast(pl.Categorical), {"1": 3, "2": 1}),
    ],
)
def test_levels_of_any_type_in_a_column_named_in_any_case(codes, standard):
    result = rp.Survey(DATA.with_columns(age=codes), **DESIGN).estimate(rp.mean("y").standardize("AGE", standard))
    first, second = (np.average(Y, weights=W * (kind == KIND)) for kind in (1, 2))
    assert row(result)["estimate"] == pytest.approx(0.75 * first + 0.25 * second)


@pytest.mark.parametrize(
    ("statistic", "standard", "message"),
    [
        (rp.mean("y"), {"a": 1, "b": 1, "C": 1}, "lacks the level 'c'"),
        (rp.mean("y"), {"a": 1, 1: 1, "1": 1}, "names a level twice"),
        *((rp.mean("y"), bad, "a dict from each level") for bad in ([1, 2], {}, {"a": 0}, {"a": -1}, {"a": np.nan})),
        *((bad, STANDARD, "Cannot standardize") for bad in (rp.total("y"), rp.median("y"), MEAN, 2 * rp.count())),
    ],
)
def test_what_is_refused(statistic, standard, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(statistic.standardize("group", standard))


@cache
def errors_by_kind():
    return [
        linearized_se(lambda w, rows=rows, values=values: adjusted(w * rows, values))
        for rows in (KIND == 1, KIND == 2, 1)
        for values in (Y, PSU == 1, PSU == 2)
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_standardizes_alike(engine, tmp_path):
    statistics, options = (MEAN, rp.proportion("psu").standardize("group", STANDARD)), {"by": "kind", "overall": True}
    result = rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN).estimate(*statistics, **options)
    assert column(result, "se") == pytest.approx(errors_by_kind())


def test_the_command_standardizes(tmp_path, capsys):
    command = ["estimate", str(as_engine(DATA, "parquet", tmp_path)), "--weight=w", "--strata=stratum", "--psu=psu"]
    assert main([*command, "mean(y).standardize(group, {a: 0.5, 'b': 3 / 10, c: 0.2})", "--format=csv"]) == 0
    found = pl.read_csv(io.StringIO(capsys.readouterr().out)).select("estimate", "se").row(0)
    assert found == pytest.approx((adjusted(W), linearized_se(adjusted)))
    assert main([*command, "mean(y).standardize(kind, {1: 5, 2: 3, 2: 2})"]) == 1
    assert "names a level twice" in capsys.readouterr().err
