"""Margins of error, rows for all groups together, and reliability flags, on synthetic samples."""

import io
import shlex
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import DESIGN, ENGINES, GENERATORS, as_engine, assert_same, column, replicated, row, sample, weight_matrix

import replicate as rp
from replicate.cli import main

# The group "c" misses the first stratum and half of the second, and some rows have no group.
DATA = sample((2, 3, 2, 4, 2, 2), seed=3).with_columns(
    group=pl.when((pl.col("group") == "c") & (10 * pl.col("stratum") + pl.col("psu") < 22))
    .then(pl.lit("a"))
    .when(pl.col("id") % 7 != 0)
    .then("group")
)
SURVEY = rp.Survey(DATA, **DESIGN)
W, Y = DATA["w"].to_numpy(), DATA["y"].to_numpy()
# As a result sorts them, and then all together.
MEMBERS = np.array([*(DATA["group"].eq_missing(name).to_numpy() for name in ("a", "b", "c", None)), W > 0])


def means(weights):
    return MEMBERS @ (weights * Y) / (MEMBERS @ weights)


def linearized_covariance(units=None):
    units = (10 * DATA["stratum"] + DATA["psu"]).to_numpy() if units is None else units
    strata = DATA["stratum"].to_numpy()
    scores, result = MEMBERS * W * (Y - means(W)[:, None]) / (MEMBERS @ W)[:, None], 0
    for stratum in np.unique(strata):
        totals = np.array([scores[:, units == unit].sum(axis=1) for unit in np.unique(units[strata == stratum])])
        result = result + len(totals) * np.cov(totals.T)
    return result


def test_precision_follows_from_the_standard_error():
    result = SURVEY.with_columns(loss="-y").estimate(rp.mean("loss"), level=0.9, precision=True)
    mean, variance = means(W)[-1], linearized_covariance()[-1, -1]
    simple = W @ (Y - mean) ** 2 / W.sum() / (len(Y) - 1)
    expected = {
        "moe": stats.t.ppf(0.95, 15 - 6) * variance**0.5,
        "cv": variance**0.5 / mean,
        "deff": variance / simple,
        "n_effective": len(Y) * simple / variance,
    }
    assert {name: row(result)[name] for name in expected} == pytest.approx(expected)


def test_precision_that_is_undefined_is_null():
    survey = SURVEY.with_columns(zero="0 * y")
    found = row(survey.estimate(rp.mean("zero"), precision=True))
    assert [found[name] for name in ("moe", "cv", "deff", "n_effective")] == [0, None, None, None]
    found = row(survey.estimate(rp.mean("y"), where="id = 1", precision=True))
    assert [found[name] for name in ("moe", "cv", "deff", "n_effective")] == [None] * 4


def test_rows_of_weight_zero_add_nothing_to_the_effective_size():
    padded = rp.Survey(pl.concat([DATA, DATA.with_columns(w=0.0)]), **DESIGN)
    assert_same(*(each.estimate(rp.mean("y"), precision=True) for each in (padded, SURVEY)), drop=["n"])


def test_the_overall_row_is_told_from_a_null_group():
    result = SURVEY.estimate(rp.mean("y"), by="group", overall=True)
    expected = [("a", False), ("b", False), ("c", False), (None, False), (None, True)]
    assert result.to_polars()[:, :2].rows() == expected
    assert column(result, "estimate") == pytest.approx(means(W))
    assert column(result, "n").tolist() == MEMBERS.sum(axis=1).tolist()
    assert [line.split()[0] for line in repr(result).splitlines()[4:]] == ["a", "b", "c", "null", "All"]


def test_groups_covary_with_the_whole_under_linearization():
    result = SURVEY.estimate(rp.mean("y"), by="group", overall=True)
    np.testing.assert_allclose(result.covariance(), linearized_covariance(), rtol=1e-9)
    gap, against = np.array([0, 0, 1, 0, -1]), row(result.contrast([0, 0, 1, 0, -1]))
    assert against["estimate"] == pytest.approx(gap @ means(W))
    assert against["se"] == pytest.approx((gap @ linearized_covariance() @ gap) ** 0.5)
    assert (against["df"], against["n"]) == (15 - 6, None)  # the rows overlap, so their counts do not add up


@pytest.mark.parametrize("engine", ["polars", "parquet", "table"])
def test_groups_covary_with_the_whole_when_each_row_is_a_psu(engine, tmp_path):
    survey = rp.Survey(as_engine(DATA, engine, tmp_path), weight="w", strata="stratum")
    found = survey.estimate(rp.mean("y"), by="group", overall=True).covariance()
    np.testing.assert_allclose(found, linearized_covariance(np.arange(len(W))), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
def test_groups_covary_with_the_whole_under_replication(generator):
    generated = replicated(SURVEY, generator)
    deviations = np.array([means(weights) for weights in weight_matrix(generated).T]) - means(W)
    expected = deviations.T * generated.coefficients @ deviations
    for survey in (generated, rp.Survey(generated.to_polars())):
        result = survey.estimate(rp.mean("y"), by="group", overall=True)
        np.testing.assert_allclose(result.covariance(), expected, rtol=1e-8, atol=1e-12)
        ratios = (deviations + means(W))[:, 2] / (deviations + means(W))[:, 4] - means(W)[2] / means(W)[4]
        found = row(result.transform(lambda values: values[2] / values[4]))
        assert found["se"] == pytest.approx((ratios**2 @ generated.coefficients) ** 0.5)


def test_totals_of_the_groups_add_up_to_the_whole_with_no_variance_left():
    result = SURVEY.estimate(rp.proportion("kind"), rp.total("y"), by="group", where="x > 4", overall=True)
    left = row(result.contrast([0, 0, 1] * 4 + [0, 0, -1]))
    assert (left["estimate"], left["se"]) == pytest.approx((0, 0), abs=1e-7)
    assert row(result.contrast([0] * 14 + [1]))["estimate"] == pytest.approx(W @ (Y * (DATA["x"].to_numpy() > 4)))


def test_a_comparison_has_overall_rows_for_each_method():
    options = {"methods": [rp.jackknife(), rp.bootstrap(20, seed=1)], "precision": True}
    frame = SURVEY.compare(rp.mean("y"), by=["group", "kind"], overall=True, **options).to_polars()
    whole = frame.filter("overall")
    assert whole.select("group", "kind").rows() == [(None, None)] * 3
    assert_frame_equal(whole[:, 3:], SURVEY.compare(rp.mean("y"), **options).to_polars())
    assert whole["se_ratio"].to_numpy() == pytest.approx(whole["se"].to_numpy() / linearized_covariance()[4, 4] ** 0.5)


def test_the_overall_row_stays_when_there_are_no_groups():
    with pytest.warns(rp.ReplicateWarning, match="no groups"):
        result = SURVEY.estimate(rp.mean("y"), by="group", where="x < 0", overall=True, precision=True)
    assert result.flag(min_n=1).to_polars().select("overall", "n", "reliability").rows() == [(True, 0, "unreliable")]


@pytest.mark.parametrize("name", ["overall", "moe", "cv", "n_effective", "reliability", "_size", "*", "^x$"])
def test_a_by_column_may_have_any_name(name):
    def table(survey, by):
        return survey.estimate(rp.mean("y"), by=by, overall=True, precision=True).flag(min_n=25, suppress=True)

    found = table(rp.Survey(DATA.rename({"group": name}), **DESIGN), name)
    assert found.to_polars().columns[0] == (name if name in ("*", "^x$") else f"{name}_by")
    assert found.to_polars().rows() == table(SURVEY, "group").to_polars().rows()
    assert "All" in repr(found)


def shares_with(cases, df):
    """A group for each (n, events, design effect), with one replicate made to give it that variance."""
    frames = []
    for case, (size, events, deff) in enumerate(cases):
        share, event = events / size, np.arange(size) < events
        moved = share + (deff * share * (1 - share) / size) ** 0.5
        factors = np.where(event, moved / share, (1 - moved) / (1 - share)) if 0 < share < 1 else np.ones(size)
        frames.append(pl.DataFrame({"event": event, "r1": factors}).with_columns(case=case, w=1.0, r2=1.0))
    return rp.Survey(pl.concat(frames), weight="w", replicates=["r1", "r2"], scale=1, df=df)


def by_the_standards(size, events, deff, df):
    """Parker and others (2017), in the order of their flow chart: the flag, and its first reason."""
    share, edge = events / size, events in (0, size)
    effective = size if edge else min(size, size / deff)
    adjusted = size if edge else min(size, effective * (stats.t.ppf(0.975, size - 1) / stats.t.ppf(0.975, df)) ** 2)
    low = stats.beta.ppf(0.025, adjusted * share, adjusted * (1 - share) + 1) if events else 0
    width = (stats.beta.ppf(0.975, adjusted * share + 1, adjusted * (1 - share)) if events < size else 1) - low
    if size < 30:
        return "unreliable", "unreliable: n is below 30"
    if effective < 30:
        return "unreliable", "the effective n is below 30"
    if width >= 0.3:
        return "unreliable", "0.30 or more wide"
    if edge:
        return "review", "the share is 0 or 1"
    if width > 0.05 and width / share > 1.3:
        return "unreliable", "wider than 130%"
    if df < 8:
        return "review", "fewer than 8 degrees of freedom"
    return "reliable", "complement may be unreliable" if width > 0.05 and width / (1 - share) > 1.3 else None


CASES = [
    (size, events, deff)
    for size in (29, 30, 47, 52, 120, 600)
    for events in sorted({0, 1, 3, 8, 9, 10, 11, 12, size // 2, size - 6, size})
    for deff in (0.5, 1.03, 1.1, 2.5)
]


@pytest.mark.sampled
@pytest.mark.parametrize("df", [2, 7, 8, 30, 1000])
def test_each_rule_of_the_nchs_standards(df):
    # The standards have their own interval and level, whatever the table shows.
    result = shares_with(CASES, df).estimate(rp.proportion("event", "wald"), by="case", level=0.8).flag("nchs")
    found = result.to_polars().filter(term="true").select("reliability", "note").rows()
    expected = [by_the_standards(*case, df) for case in CASES]
    for case, (flag, note), (expected_flag, reason) in zip(CASES, found, expected, strict=True):
        assert flag == expected_flag, case
        assert note is None if reason is None else reason in note, case
    assert len(set(expected)) == {2: 6, 7: 6}.get(df, 7)  # the cases reach every rule that these df allow


def test_a_share_with_no_degrees_of_freedom_is_unreliable():
    frame = pl.DataFrame(
        {"stratum": [1, 2] * 100 + [1, 2], "psu": [1] * 200 + [2, 2], "event": [0, 0, 1, 1] * 50 + [0, 0]}
    )
    result = rp.Survey(frame, strata="stratum", psu="psu").estimate(rp.proportion("event"), where="psu = 1")
    assert result.flag("nchs").to_polars().select("df", "reliability").rows() == [(0, "unreliable")] * 2


def test_the_standards_say_where_they_do_not_apply():
    result = shares_with([(600, 300, 1)], 30).estimate(rp.proportion("event"), rp.proportion("event") ** 2)
    alone, with_limit = (result.flag("nchs", min_n=limit).to_polars() for limit in (None, 10))
    assert alone["reliability"].to_list() == ["reliable", "reliable", None, None]
    assert with_limit["reliability"].to_list() == ["reliable"] * 4
    for frame in (alone, with_limit):
        assert ["are for proportions" in (note or "") for note in frame["note"]] == [False, False, True, True]


def test_limits_on_n_and_on_the_coefficient_of_variation():
    result, sizes = SURVEY.estimate(-rp.mean("y"), by="group", overall=True), MEMBERS.sum(axis=1)
    for limit in (int(sizes[2]), int(sizes[2]) + 1):
        assert (column(result.flag(min_n=limit), "reliability") == "unreliable").tolist() == (sizes < limit).tolist()
    variation = np.diag(linearized_covariance()) ** 0.5 / means(W)
    for limit in np.median(variation) * np.array([0.999, 1.001]):
        flags = column(result.flag(max_cv=limit), "reliability")
        assert flags.tolist() == np.where(variation > limit, "unreliable", "reliable").tolist()


def test_what_a_limit_cannot_judge_is_never_reliable():
    against = SURVEY.estimate(rp.mean("y"), by="kind", overall=True).contrast([1, 0, -1])
    assert row(against.flag(min_n=5))["note"] == "review: n is unknown"
    assert row(SURVEY.estimate(0 * rp.mean("y")).flag(max_cv=0.3))["reliability"] == "review"
    assert row(SURVEY.estimate(rp.mean("y"), where="id = 1").flag(max_cv=0.3))["reliability"] == "unreliable"


def test_suppression_hides_every_number_of_unreliable_rows_and_no_other():
    result = SURVEY.compare(rp.mean("y"), by="group", precision=True, overall=True)
    before, flagged = result.to_polars(), result.flag(min_n=60, suppress=True)
    frame = flagged.to_polars()
    assert_frame_equal(frame.filter("overall").drop("reliability"), before.filter("overall"))
    kept = [each.name for each in frame.filter(~pl.col("overall")) if each.dtype.is_numeric() and each.count()]
    assert kept == ["df", "n"]
    assert flagged.footnote.endswith("Reliability by n of at least 60; unreliable estimates are suppressed.")
    assert_frame_equal(result.to_polars(), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "need a rule"),
        ({"suppress": True}, "need a rule"),
        ({"standard": "cdc"}, "one of 'nchs'"),
        ({"standard": "nchs"}, "are for proportions"),
        ({"min_n": 2.5}, "whole number"),
        ({"max_cv": 30}, "0.3 for 30%"),
    ],
)
def test_rules_that_are_refused(options, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(rp.mean("y")).flag(**options)


@cache
def published(survey):
    result = survey.estimate(rp.mean("y"), rp.proportion("kind"), by="group", overall=True, precision=True)
    return result.flag("nchs", min_n=25, max_cv=0.2, suppress=True)


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_publishes_the_same_table(engine, tmp_path):
    result = published(rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN))
    assert_same(result, published(SURVEY))
    np.testing.assert_allclose(result.covariance()[::3, ::3], linearized_covariance(), rtol=1e-9)


@pytest.mark.slow
def test_the_command_publishes_the_same_table(tmp_path, capsys):
    path, declared = str(as_engine(DATA, "csv", tmp_path)), "--weight w --strata stratum --psu psu --format csv"
    options = f"{declared} --by group --overall --precision --reliability nchs --min-n 25 --max-cv 0.2 --suppress"
    compared = SURVEY.compare(rp.mean("y"), rp.proportion("kind"), by="group", overall=True, precision=True)
    tables = {"estimate": published(SURVEY), "compare": compared.flag("nchs", min_n=25, max_cv=0.2, suppress=True)}
    for verb, result in tables.items():
        assert main([verb, path, "mean(y)", "proportion(kind)", *shlex.split(options)]) == 0
        expected = result.to_polars()
        assert_frame_equal(pl.read_csv(io.StringIO(capsys.readouterr().out), schema=expected.schema), expected)
    assert main(["estimate", path, "mean(y)", "--suppress", *shlex.split(declared)]) != 0
    assert "--reliability nchs, or a limit in --min-n or --max-cv." in capsys.readouterr().err
