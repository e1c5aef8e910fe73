"""Adjusted weights are those of a slow calculation, in the full sample and in each replicate."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import (
    DESIGN,
    ENGINES,
    GENERATORS,
    as_engine,
    assert_same,
    column,
    replicated,
    row,
    slow_gini,
    slow_quantile,
    weight_matrix,
    with_columns_of,
)
from weighting_support import (
    CASES,
    CHAIN,
    DATA,
    GROUPS,
    KINDS,
    MARGINS,
    MIXED,
    SIZE,
    X_TOTAL,
    adjusted,
    control_matrix,
    main_weight,
    people,
    slow_calibrate,
    slow_greg,
    slow_rake,
    slowly,
)

import replicate as rp
from replicate.engines.local import accumulator
from replicate.engines.local.weights import SuppliedTotals
from replicate.io import source

SURVEY = rp.Survey(DATA, **DESIGN)
FAY = replicated(SURVEY, rp.brr(fay=0.7))
W, X, Y = (DATA[name].to_numpy() for name in "wxy")
SHORT = [CASES["nonresponse"], CASES["linear"]]
FEW = settings(max_examples=6, deadline=None, derandomize=True)


def all_weights(survey):
    frame = survey.to_polars()
    return frame.select("w", "^repw[0-9]+$").to_numpy().T


def assert_as_slowly(survey, cases):
    expected = [slowly(cases, DATA, weights) for weights in all_weights(survey)]
    assert_allclose(all_weights(adjusted(survey, cases)), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_each_step_in_every_replicate(name):
    assert_as_slowly(FAY, [CASES[name]])


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
def test_a_chain_under_every_generator_in_either_order(generator):
    cases = [CASES[name] for name in ("nonresponse", "trim", "rake")]
    survey, later = replicated(SURVEY, generator), replicated(adjusted(SURVEY, cases), generator)
    expected = np.array([slowly(cases, DATA, weights) for weights in all_weights(survey)])
    assert_allclose(all_weights(later), expected, rtol=1e-8)
    means = expected @ Y / expected.sum(axis=1)
    found = row(adjusted(survey, cases).estimate(rp.mean("y")))
    assert_allclose(
        [found["estimate"], found["se"] ** 2], [means[0], survey.coefficients @ (means[1:] - means[0]) ** 2]
    )


@pytest.mark.parametrize(("distance", "bounds"), [("linear", (0.9, 1.25)), ("raking", (0.9, 1.25))])
def test_bounds_that_bind_are_met_and_noted(distance, bounds):
    controls = {"group": GROUPS, "x": X_TOTAL}
    survey = SURVEY.adjust(rp.calibrate(controls, distance, bounds))
    factors = main_weight(survey) / W
    assert np.isclose(factors[:, None], bounds).any()
    assert_allclose(factors, slow_calibrate(DATA, W, controls, distance, bounds) / W, rtol=1e-9)
    assert "the bounds hold some factors" in row(survey.estimate(rp.mean("y")))["note"]
    assert row(SURVEY.adjust(rp.calibrate(controls, distance, (0.1, 9))).estimate(rp.mean("y")))["note"] is None


@pytest.mark.slow
@pytest.mark.parametrize("as_factors", [False, True])
def test_supplied_replicates_with_negative_weights(as_factors):
    factors = np.random.default_rng(0).choice([0.5, 1, 1.5], (len(DATA), 4))
    factors[:5, 0] = -0.3
    frame = with_columns_of(DATA, factors if as_factors else factors * W[:, None])
    survey = rp.Survey(
        frame, weight="w", method="sdr", **{"replicate_factors" if as_factors else "replicates": "r[0-9]"}
    )
    assert_as_slowly(survey, CHAIN)
    assert weight_matrix(adjusted(survey))[1:5, 0].max() < 0


@pytest.mark.slow
@pytest.mark.parametrize("compiled_from", [0, np.inf])
@pytest.mark.parametrize("as_factors", [False, True])
def test_supplied_replicates_are_totalled_with_a_table_of_factors(as_factors, compiled_from, monkeypatch):
    monkeypatch.setattr(accumulator, "COMPILED_FROM", compiled_from)
    monkeypatch.delattr(SuppliedTotals, "_add_computed")
    factors, cases = (
        np.random.default_rng(0).choice([0.5, 1, 1.5], (len(DATA), 9)),
        [CASES["nonresponse"], CASES["rake"]],
    )
    frame = with_columns_of(DATA, factors if as_factors else factors * W[:, None])
    declared = {"replicate_factors" if as_factors else "replicates": "r[0-9]"}
    survey = adjusted(rp.Survey(frame, weight="w", method="sdr", **declared), cases)
    weights = np.array([slowly(cases, DATA, W * each) for each in [1, *factors.T]])
    for by, inside in (None, np.ones((len(DATA), 1))), ("old", DATA["old"].to_numpy()[:, None] == [0, 1]):
        found, means = survey.estimate(rp.mean("y"), by=by), weights * Y @ inside / (weights @ inside)
        assert_allclose([column(found, "estimate"), *found.replicates()], means, rtol=1e-9)


def test_statistics_that_visit_each_row_in_each_replicate():
    weights = np.array([slowly(SHORT, DATA, each) for each in all_weights(FAY)])
    definitions = {
        rp.gini("y"): lambda w: slow_gini(Y, w),
        rp.median("y", interval="replicate"): lambda w: slow_quantile(Y, w, 0.5),
        rp.custom(lambda frame, w: w @ frame["y"].to_numpy() ** 3): lambda w: w @ Y**3,
        rp.glm("y ~ 0 + x"): lambda w: w @ (X * Y) / (w @ X**2),
    }
    values = np.array([[define(each) for define in definitions.values()] for each in weights])
    result = adjusted(FAY, SHORT).estimate(*definitions)
    assert_allclose(column(result, "estimate"), values[0])
    assert_allclose(column(result, "se") ** 2, FAY.coefficients @ (values[1:] - values[0]) ** 2)


@pytest.mark.slow
def test_compare_adjusts_each_generator():
    methods, survey = [rp.jackknife(), rp.bootstrap(12, seed=2), "own"], adjusted(FAY, SHORT)
    each = [survey.estimate(rp.mean("y"), variance="linearization")]
    each += [(survey if way == "own" else survey.with_replicates(way)).estimate(rp.mean("y")) for way in methods]
    assert_allclose(column(survey.compare(rp.mean("y"), methods=methods), "se"), [row(one)["se"] for one in each])


def test_a_test_is_that_of_the_finished_weights():
    survey, hypothesis = SURVEY.adjust(CASES["linear"].step), rp.independence("group", "old")
    weights = np.array([slow_greg(DATA, each, MIXED) for each in all_weights(SURVEY.with_replicates(rp.jackknife()))])
    frame = with_columns_of(DATA.with_columns(w=weights[0]), weights[1:].T)
    scale = SURVEY.with_replicates(rp.jackknife()).coefficients
    plain = rp.Survey(frame, **DESIGN, replicates="r[0-9]+", method="jkn", scale=scale)
    found, expected = (each.test(hypothesis).to_polars().filter(variance="replication") for each in (survey, plain))
    assert_allclose(found["p_value"], expected["p_value"])


def test_an_unasked_jackknife_is_grouped_above_500_psus():
    survey = rp.Survey(pl.concat([DATA] * 4), weight="w").adjust(CASES["shares"].step)
    assert "replication by jackknife(groups=100" in repr(survey.test(rp.independence("kind", "old")))


@cache
def chain_on(steps, engine=None, folder=None):
    survey = rp.Survey(DATA if engine is None else as_engine(DATA, engine, folder), **DESIGN)
    survey = adjusted(survey.with_replicates(rp.jackknife(groups=3)), [CASES[name] for name in steps])
    return survey.compare(rp.mean("y"), by="group", where="x > 3")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_in_several_batches(engine, tmp_path, monkeypatch):
    # In a database each iteration is a query, so each way into DuckDB takes one of the steps.
    steps = {"relation": ("trim",), "table": ("linear",)}.get(engine, ("trim", "linear"))
    expected = chain_on(steps)
    for name in ("BATCH_ROWS", "RESIDENT_BATCH_ROWS"):
        monkeypatch.setattr(source, name, 75)
    assert_same(chain_on(steps, engine, tmp_path), expected)


@pytest.mark.slow
@FEW
@given(st.integers(0, 10_000), st.sampled_from(["linear", "raking", "logit"]), st.booleans())
def test_every_replicate_meets_every_control_and_a_controlled_total_has_no_error(seed, distance, with_total):
    frame = people(seed=seed)
    moved = frame["w"].to_numpy() * np.random.default_rng(seed).uniform(0.8, 1.3, len(frame))
    controls = {
        name: {level: moved @ (frame[name] == level).to_numpy() for level in levels}
        for name, levels in (("group", GROUPS), ("kind", KINDS))
    } | ({"x": moved @ frame["x"].to_numpy()} if with_total else {})
    step = rp.calibrate(controls, distance, (0.1, 8) if distance == "logit" else None)
    survey = rp.Survey(frame, **DESIGN).with_replicates(rp.jackknife()).adjust(step)
    matrix, totals = control_matrix(frame, controls)
    assert_allclose(all_weights(survey) @ matrix / totals, 1, rtol=1e-10)
    controlled = [rp.count().where("kind = 1"), rp.count(), *[rp.total("x")] * with_total]
    assert column(survey.compare(*controlled), "se").tolist() == [0] * 2 * len(controlled)


@FEW
@given(st.lists(st.floats(1, 1000), min_size=3, max_size=3), st.floats(0.05, 0.95))
def test_raking_preserves_odds_ratios(totals, share):
    step = rp.rake({"group": dict(zip("abc", totals, strict=True)), "kind": {1: share, 2: 1 - share}})
    cells = control_matrix(DATA, {("group", "kind"): {(group, kind): 0 for group in GROUPS for kind in KINDS}})[0]
    before, after = ((all_weights(each) @ cells).reshape(-1, 3, 2) for each in (FAY, FAY.adjust(step)))
    assert_allclose(after[:, 0].sum(axis=1), totals[0])
    odds = [table[:, :, 0] / table[:, :, 1] for table in (before, after)]
    assert_allclose(odds[1] / odds[1][:, :1], odds[0] / odds[0][:, :1])


@pytest.mark.slow
@FEW
@given(st.lists(st.floats(1, 1e9), min_size=3, max_size=3))
def test_raking_one_margin_is_poststratification(totals):
    controls, inside = dict(zip("abc", totals, strict=True)), control_matrix(DATA, {"group": GROUPS})[0]
    before = all_weights(FAY)
    for step in (rp.rake({"group": controls}), rp.poststratify("group", controls)):
        assert_allclose(all_weights(FAY.adjust(step)), before * ((totals / (before @ inside)) @ inside.T))


@pytest.mark.sampled
@pytest.mark.parametrize("numbers", [{}, {"x": 80_000}], ids=["cells", "rows"])
@pytest.mark.parametrize(
    ("distance", "bounds"), [("linear", None), ("raking", None), ("linear", (0, 3)), ("logit", (0, 3))]
)
def test_a_control_of_0_takes_its_rows_out(distance, bounds, numbers):
    others, kept = {"kind": {1: 4_400, 2: 5_200}, **numbers}, (DATA["group"] != "a").to_numpy()
    groups = {"b": 5_400, "c": 4_200}
    survey = FAY.adjust(rp.calibrate({"group": {"a": 0, "absent": 0, **groups}, **others}, distance, bounds))
    expected = [
        slow_calibrate(DATA, each * kept, {"group": groups, **others}, distance, bounds) for each in all_weights(FAY)
    ]
    assert_allclose(all_weights(survey), expected, rtol=1e-8, atol=0)
    without = rp.Survey(DATA.with_columns(pl.col("w") * kept), **DESIGN)
    without = without.adjust(rp.calibrate({"group": groups, **others}, distance, bounds))
    assert_same(survey.estimate(rp.mean("y"), variance="linearization"), without.estimate(rp.mean("y")))


@pytest.mark.parametrize("code", [None, 1e12])
def test_a_large_column_whose_nonrespondents_hold_anything(code):
    frame = DATA.with_columns(x=pl.when("answered").then(pl.col("x") + 1e7).otherwise(code))
    step = rp.calibrate({**MIXED, "x": X_TOTAL + 1e7 * SIZE}, "raking")
    survey = rp.Survey(frame, **DESIGN).adjust(CASES["nonresponse"].step, step)
    assert_allclose(main_weight(survey), slowly([CASES["nonresponse"], CASES["exponential"]], DATA, W), rtol=1e-7)
    expected = adjusted(SURVEY, [CASES["nonresponse"], CASES["exponential"]]).estimate(rp.mean("y"))
    assert_same(survey.estimate(rp.mean("y")), expected, 1e-6)


def test_a_controlled_share_has_no_error_and_the_size_keeps_its_own():
    survey = FAY.adjust(CASES["shares"].step)
    assert column(survey.compare(rp.proportion("group")), "se").tolist() == [0] * 6
    assert_same(survey.compare(rp.count()), FAY.compare(rp.count()))


def test_a_relative_trim_within_classes():
    weights, ceiling = main_weight(SURVEY.adjust(rp.trim(1.5, within="kind", relative=True))), 1.5 * W.mean()
    for kind in KINDS:
        inside = (DATA["kind"] == kind).to_numpy()
        scale = (weights / W)[inside].max()
        assert_allclose(weights[inside], np.minimum(scale * W[inside], ceiling))
        assert_allclose(weights[inside].sum(), W[inside].sum())
    assert weights.max() == pytest.approx(ceiling)


def test_the_ways_to_give_controls():
    groups = pl.DataFrame({"group": list(GROUPS), "total": list(GROUPS.values())})
    joint = pl.DataFrame(
        [(*level, total) for level, total in MARGINS["kind", "old"].items()], ["kind", "old", "n"], orient="row"
    )
    shares = {level: total / SIZE for level, total in GROUPS.items()}
    for step in (
        rp.rake([groups, joint]),
        rp.rake({"group": groups.to_pandas(), ("kind", "old"): joint.select("n", "old", "kind")}),
        rp.rake({"GROUP": shares, ("kind", "old"): {(str(a), float(b)): n for a, b, n in joint.rows()}}),
    ):
        assert_allclose(main_weight(SURVEY.adjust(step)), slow_rake(DATA, W, MARGINS))
    percent = rp.poststratify("answered", {np.True_: 75, False: 25}, shares=True)
    assert_allclose(main_weight(SURVEY.adjust(percent)) @ DATA["answered"].to_numpy(), 0.75 * W.sum())
    assert_allclose(main_weight(SURVEY.adjust(rp.poststratify("group", shares, shares=False))).sum(), 1)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["n", "^x$", "*", "a.b", "Âge moyen", 'x"; drop table t; --'])
def test_odd_names_and_a_missing_level(name):
    frame = DATA.with_columns(pl.col("group").replace("a", None)).rename({"group": name, "x": f"{name} 2"})
    step = rp.calibrate({name: {None: 6_000, "b": 5_400, "c": 4_200}, "kind": KINDS, f"{name} 2": X_TOTAL})
    survey = rp.Survey(frame, **DESIGN).adjust(step)
    expected = SURVEY.adjust(CASES["linear"].step).estimate(rp.mean("y"))
    assert_same(rp.Survey(survey.to_polars()).estimate(rp.mean("y")), expected)


def test_levels_go_by_their_codes_or_by_their_labels(tmp_path):
    frame = DATA.drop("answered").to_pandas()
    frame["kind"] = pd.to_numeric(frame["kind"]).astype("int32")
    frame.to_stata(tmp_path / "data.dta", write_index=False, value_labels={"kind": {1: "town", 2: "country"}})
    survey = rp.Survey(tmp_path / "data.dta", **DESIGN)
    for controls in (KINDS, {"town": KINDS[1], "country": KINDS[2]}):
        assert_allclose(
            main_weight(survey.adjust(rp.poststratify("kind", controls))), slow_rake(DATA, W, {"kind": KINDS})
        )


@pytest.mark.parametrize("stacked", [False, True])
def test_imputations_are_pooled_after_adjusting(stacked):
    versions = [DATA, DATA.with_columns(pl.col("y").reverse(), *[pl.col("group").reverse()] * stacked)]
    if stacked:
        frame = pl.concat(each.with_columns(m=m) for m, each in enumerate(versions, 1))
        survey = rp.Survey(frame, **DESIGN, imputation="m")
    else:
        survey = rp.Survey(DATA.with_columns(y1="y", y2=versions[1]["y"]).drop("y"), **DESIGN, plausible={"y": "y[12]"})
    step = CASES["rake"].step
    each = [rp.Survey(frame, **DESIGN).adjust(step).compare(rp.mean("y")) for frame in versions]
    means, errors = (np.array([column(one, name) for one in each]) for name in ("estimate", "se"))
    pooled = survey.adjust(step).compare(rp.mean("y"))
    assert_allclose(column(pooled, "se") ** 2, (errors**2).mean(axis=0) + 1.5 * means.var(axis=0, ddof=1))


@pytest.mark.slow
def test_an_adjusted_survey_can_be_extended_and_pickled():
    survey = adjusted(FAY, SHORT)
    expected = survey.compare(rp.mean("y"))
    assert_same(pickle.loads(pickle.dumps(survey)).compare(rp.mean("y")), expected)
    assert_same(survey.with_columns(z="y").compare(rp.mean("z")), expected, drop=["variable"])
    weights = FAY.to_polars().select("id", "^repw.*$").reverse()
    joined = adjusted(SURVEY, SHORT).join_replicates(weights, on="id", replicates="repw[0-9]+", method="brr", fay=0.7)
    assert_same(joined.compare(rp.mean("y")), expected, drop=["method"])
    with pytest.raises(rp.ReplicateError, match="'kind' is part of the design or the weights"):
        survey.with_columns(kind="1")
