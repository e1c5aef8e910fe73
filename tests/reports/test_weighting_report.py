"""The report of what weighting did, against slow weights and Freeman and Koch's formulas."""

import itertools

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from support import DESIGN, as_engine, quiet, weight_matrix, with_columns_of
from weighting_support import CASES, DATA, GROUPS, KINDS, SHARES, adjusted, control_matrix, slow_rake, slowly

import replicate as rp

SURVEY = rp.Survey(DATA, **DESIGN)
JACKKNIFE = SURVEY.with_replicates(rp.jackknife())
W, REPLICATES = DATA["w"].to_numpy(), weight_matrix(JACKKNIFE).T
MARGINS, TABLE = {"group": GROUPS, "kind": KINDS}, ["group", "kind"]
CELLS = control_matrix(DATA, {tuple(TABLE): {(group, kind): 0 for group in GROUPS for kind in KINDS}})[0]


@pytest.fixture(scope="module")
def report():
    return rp.weighting_report(SURVEY.adjust(rp.rake(MARGINS)), TABLE)


def shares(weights):
    return weights @ CELLS / weights.sum()


def q(values, covariance):
    inverse = np.linalg.inv(covariance)
    residuals = values - (inverse @ values).sum() / inverse.sum()
    return residuals @ inverse @ residuals


def test_factors_kish_and_the_controls_of_a_chain():
    cases = [CASES[name] for name in ("nonresponse", "shares", "trim")]
    found = rp.weighting_report(adjusted(JACKKNIFE, cases))
    stages, expected = [slowly(cases[:count], DATA, W) for count in range(4)], []
    for before, after in itertools.pairwise(stages):
        factors = after[after > 0] / before[after > 0]
        kish = [1 + each[each > 0].var() / each[each > 0].mean() ** 2 for each in (before, after)]
        expected.append([len(factors), factors.min(), factors.max(), *kish])
    assert_allclose(found.to_polars("steps").drop("step").to_numpy(), expected)

    groups, controls = control_matrix(DATA, {"group": SHARES})
    final = np.array([slowly(cases, DATA, weights) for weights in (W, *REPLICATES)])
    met = final @ groups / final.sum(axis=1, keepdims=True)
    expected = [[2] * 3, controls, stages[1] @ groups / W.sum(), met[0], np.abs(met / controls - 1).max(axis=0)]
    assert_allclose(found.to_polars("controls").drop("level").to_numpy().T, expected)


def test_the_covariance_by_replication(report):
    for is_adjusted, adjust in ((False, lambda w: w), (True, lambda w: slow_rake(DATA, w, MARGINS))):
        deviations = np.array([shares(adjust(each)) for each in REPLICATES]) - shares(adjust(W))
        expected = deviations.T * JACKKNIFE.coefficients @ deviations
        assert_allclose(report.covariance("replication", adjusted=is_adjusted), expected, atol=1e-14)
    assert_allclose(report.to_polars("cells")["replication_after"] ** 2, np.diag(expected))
    assert report.to_polars("controls")["worst_miss"].to_list() == [0] * 5


def test_the_linearized_covariance_is_freeman_and_kochs_where_the_sample_meets_the_margins():
    """Their (24) with the whole information matrix, for the interactions that raking leaves as they are."""
    frame = DATA.with_columns(w=slow_rake(DATA, W, MARGINS))
    found = rp.weighting_report(rp.Survey(frame, **DESIGN).adjust(rp.rake(MARGINS)), TABLE)
    plain = rp.Survey(frame, **DESIGN).with_columns(cell=pl.concat_str(TABLE)).estimate(rp.proportion("cell"))
    interactions = np.array([[1, -1, -1, 1, 0, 0], [1, -1, 0, 0, -1, 1]]).T
    scaled = interactions.T / shares(frame["w"].to_numpy())
    slopes = interactions @ np.linalg.solve(scaled @ interactions, scaled)
    assert_allclose(found.covariance("linearization", adjusted=False), plain.covariance())
    assert_allclose(found.covariance("linearization"), slopes @ plain.covariance() @ slopes.T, atol=1e-14)


def test_q_leaves_out_the_cells_that_are_fixed(report):
    free, values = {"before": [0, 1, 2, 3, 4], "after": [0, 2]}, {"before": W, "after": slow_rake(DATA, W, MARGINS)}
    rows = report.to_polars("variation").rows()
    assert len(rows) == 4
    for variance, weights, found, df, note in rows:
        cells, covariance = free[weights], report.covariance(variance, adjusted=weights == "after")
        assert_allclose(found, q(shares(values[weights])[cells], covariance[np.ix_(cells, cells)]))
        assert (df, note) == (len(cells) - 1, None)


def test_where_there_is_no_q():
    survey = JACKKNIFE.adjust(rp.poststratify("group", SHARES))
    controlled = rp.weighting_report(survey, "group")
    assert not controlled.covariance("replication").any()
    assert "fewer than two cells" in controlled.to_polars("variation")["note"][1]
    large = rp.weighting_report(survey, [*TABLE, "old"]).to_polars("variation")
    assert set(large["note"]) == {"no Q: the table has too many cells for 7 degrees of freedom"}


def test_what_a_survey_cannot_give_is_said(report):
    frame = with_columns_of(DATA, REPLICATES.T)
    survey = rp.Survey(frame, weight="w", replicates="r[0-9]+", method="jkn", scale=JACKKNIFE.coefficients)
    found = rp.weighting_report(rp.Survey(survey.adjust(rp.rake(MARGINS)).to_polars()), TABLE)
    known = [*TABLE, "before", "after", "replication_after"]
    assert_frame_equal(found.to_polars("cells").select(known), report.to_polars("cells").select(known))
    assert_frame_equal(found.to_polars("steps"), report.to_polars("steps"))
    with pytest.raises(rp.ReplicateError, match="the survey has no design"):
        found.covariance("linearization")
    with pytest.raises(rp.ReplicateError, match="from before the written steps"):
        found.covariance("replication", adjusted=False)


def test_a_jackknife_that_cannot_be_adjusted_and_awkward_columns():
    frame = DATA.with_columns(rare=(pl.col("id") == 0), after=pl.when(pl.col("kind") == 1).then(pl.lit("<b>")))
    with quiet():
        found = rp.weighting_report(
            rp.Survey(frame, **DESIGN).adjust(rp.rake({"rare": {True: 90, False: 15_000}})), "after"
        )
    assert "rare = true, and replicate 1" in found.to_polars("variation")["note"][3]
    assert found.to_polars("cells").select("after_by", "after", "replication_after").rows() == [("<b>", 1, None)]
    assert "&lt;b&gt;" in found._repr_html_()


@pytest.mark.slow
def test_a_database_gives_the_same_report(tmp_path):
    cases = [CASES["poststratify"]]
    found, expected = (
        rp.weighting_report(adjusted(rp.Survey(data, **DESIGN), cases), "old")
        for data in (as_engine(DATA, "table", tmp_path), DATA)
    )
    for part in ("steps", "controls", "cells"):
        assert_frame_equal(found.to_polars(part), expected.to_polars(part), rel_tol=1e-8)


def test_refusals(report):
    with pytest.raises(rp.ReplicateError, match="needs a survey with steps"):
        rp.weighting_report(SURVEY)
    with pytest.raises(rp.ReplicateError, match="part must be one of"):
        report.to_polars("factors")
    survey = SURVEY.with_columns(nothing=pl.lit(None, pl.Int8)).adjust(rp.trim(190))
    with pytest.raises(rp.ReplicateError, match="has no table"):
        rp.weighting_report(survey).to_polars("cells")
    with pytest.raises(rp.ReplicateError, match="No row with weight has a value"):
        rp.weighting_report(survey, "nothing")
