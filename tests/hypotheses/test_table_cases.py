"""Models of awkward tables, and tests on them under every verb."""

from functools import cache

import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from support import DESIGN, ENGINES, as_engine, assert_same, column, prose, quiet, replicated, weight_matrix
from table_support import (
    DATA,
    SURVEY,
    distance,
    effects,
    find,
    from_counts,
    logistic,
    proportional_fit,
    slow_fay,
    table_of,
)
from warehouse_surveys import ROWS

import replicate as rp
from replicate.cli import main

A, B, C = map(pl.col, "abc")
PAIRS, ALL_PAIRS = [(0, 1), (1, 2), (0, 2)], rp.loglinear("(a + b + c)**2")
HYPOTHESES = {
    "loglinear": rp.model_fit(ALL_PAIRS),
    "nested": rp.nested(logistic("event ~ b"), logistic("event ~ b + C(a)")),
    "equal": rp.equal_models(rp.multinomial("c ~ b"), "a"),
    "continuous": rp.nested(logistic("event ~ x"), logistic("event ~ x + C(a)")),
}


def without(condition):
    frame = DATA.filter(~condition)
    return frame, rp.Survey(frame, **DESIGN)


def scaled(frame, names):
    return table_of(frame["w"] * len(frame) / frame["w"].sum(), names, frame)


def test_structural_zeros_give_quasi_independence():
    frame, survey = without(A == C)
    model, table = rp.loglinear("a + c", zeros=[{"a": each, "c": each} for each in range(3)]), scaled(frame, "ac")

    def fit(table):
        return proportional_fit(table, [(0,), (1,)], 1 - np.eye(3))

    def statistic(table):
        return distance("pearson", table, fit(table))

    survey = replicated(survey, rp.jackknife())
    tests, expected = (
        survey.test(rp.model_fit(model)),
        slow_fay(survey, lambda w: table_of(w, "ac", frame), statistic, 0.05, True),
    )
    assert (find(tests, "unadjusted")["statistic"], find(tests, "fay")["df"]) == pytest.approx((statistic(table), 1))
    assert find(tests, "fay")["statistic"] == pytest.approx(expected, rel=1e-6)
    assert column(survey.estimate(model.fitted()), "estimate") == pytest.approx(fit(table).ravel() / len(frame))
    with pytest.raises(rp.ReplicateError, match="'a = 0, c = 0' is a structural zero, and has rows"):
        SURVEY.estimate(model)


def test_scores_are_the_values_unless_they_are_given():
    survey, formula = SURVEY.with_columns(spaced="a * a + a"), "{0} + b + score({0}):score(b)"
    given = survey.estimate(rp.loglinear(formula.format("a"), scores={"a": {0: 0, 1: 2, 2: 6}}))
    own = survey.estimate(rp.loglinear(formula.format("spaced")))
    slope = survey.estimate(logistic("b ~ spaced"))
    for name in ("estimate", "se"):
        assert [column(each, name)[-1] for each in (given, own)] == pytest.approx([column(slope, name)[-1]] * 2)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["pearson", "likelihood_ratio"])
@pytest.mark.parametrize(
    ("condition", "df", "note"),
    [((A == 0) & (B == 0) & (C == 0), 4, "1 empty cell"), ((A == 0) & (C == 0), 3, "2 cells fitted as empty left out")],
    ids=["cell", "margin"],
)
def test_empty_cells_and_margins(condition, df, note, kind):
    def statistic(table):
        return distance(kind, table, proportional_fit(table, PAIRS))

    frame, survey = without(condition)
    tests = (survey := replicated(survey, rp.paired_jackknife())).test(rp.model_fit(ALL_PAIRS, kind))
    assert find(tests, "unadjusted")["statistic"] == pytest.approx(statistic(scaled(frame, "abc")))
    found, expected = find(tests, "fay"), slow_fay(survey, lambda w: table_of(w, frame=frame), statistic, 0.05, True)
    assert (found["statistic"], found["df"], found["note"]) == (pytest.approx(expected, rel=1e-5), df, note)


def test_an_empty_margin_makes_only_its_own_coefficient_undefined():
    found = without((A == 2) & (C == 2))[1].estimate(ALL_PAIRS).to_polars().filter(pl.col("se").is_null())
    assert found.select("term", "note").rows() == [("a[T.2]:c[T.2]", "undefined: empty cells make it infinite")]


def test_a_row_that_one_replicate_empties():
    frame, survey = without((A == 2) & ((pl.col("stratum") > 1) | (pl.col("psu") > 1)))
    survey, model = replicated(survey, rp.jackknife()), logistic("event ~ C(a) + b")
    assert not table_of(weight_matrix(survey)[:, 0], "a", frame)[2]

    def statistic(table):
        return distance("pearson", table, proportional_fit(table, PAIRS))

    expected = slow_fay(survey, lambda w: table_of(w, ("a", "b", "event"), frame), statistic, 1, False)
    for each in (model, rp.loglinear("(a + b + event)**2")):
        found = find(survey.test(rp.model_fit(each, shrink=1, mirror=False)), "fay")
        assert found["statistic"] == pytest.approx(expected, rel=1e-6)
    notes = survey.estimate(model.fitted()).to_polars()["note"]
    assert notes.to_list() == [None] * 8 + ["1 undefined replicate left out"] * 4


def test_a_singular_covariance_leaves_all_but_the_wald_tests():
    tests = SURVEY.test(rp.model_fit(rp.loglinear("a + b + c"))).to_polars()  # 12 contrasts, on 10 degrees of freedom
    assert tests.filter(pl.col("p_value").is_null())["method"].to_list() == ["wald_f", "adjusted_wald_f"] * 2


def test_fays_test_says_when_the_table_is_sparse():
    assert "sparse" in find(SURVEY.test(rp.model_fit(rp.loglinear("a + b + c + group + kind"))), "fay")["note"]
    assert find(SURVEY.test(rp.model_fit(ALL_PAIRS)), "fay")["note"] is None


@pytest.mark.parametrize("power", [1e-9, -1e-9])
def test_box_cox_near_0_is_the_logistic_model(power):
    models = rp.box_cox_logit("event ~ a + b", power), logistic("event ~ a + b")
    assert_same(*(SURVEY.test(rp.model_fit(model)) for model in models), 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("power", [-3, -0.5, 1e-4, 4])
def test_box_cox_finds_the_power_that_made_the_table(power):
    predictor = np.linspace(-0.2, 0.3, 6) * (6 if abs(power) < 1 else 1)
    odds = (1 + power * predictor) ** (1 / power)
    survey = from_counts(np.column_stack([1 / (1 + odds), odds / (1 + odds)]))
    assert column(survey.estimate(rp.box_cox_logit("b ~ a")), "estimate")[-1] == pytest.approx(power, abs=1e-7)
    gain, misfit = (
        find(survey.test(each), "unadjusted")
        for each in (rp.nested(logistic("b ~ a"), rp.box_cox_logit("b ~ a")), rp.model_fit(logistic("b ~ a")))
    )
    assert (gain["statistic"], gain["df"]) == pytest.approx((misfit["statistic"], 1))


@pytest.mark.sampled
@pytest.mark.parametrize("name", HYPOTHESES)
def test_by_and_where_agree_though_a_group_lacks_a_level(name):
    survey = without((pl.col("kind") == 2) & (A == 1))[1]
    groups = survey.test(HYPOTHESES[name], by="kind").to_polars().filter(kind=2).drop("kind", "note")
    alone = survey.test(HYPOTHESES[name], where="kind = 2").to_polars().drop("note")
    assert alone["p_value"].count() >= 11
    assert_frame_equal(groups, alone, rel_tol=1e-5)


@cache
def results_of(survey):
    hypothesis = rp.equal_models(rp.loglinear("group + c"), "kind")
    statistics = ALL_PAIRS, hypothesis.smoothed(), logistic("event ~ group + a").residuals()
    return survey.test(hypothesis), survey.estimate(*statistics)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_gives_the_same(engine, tmp_path):
    survey = rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN)
    for found, expected in zip(results_of(survey), results_of(SURVEY), strict=True):
        assert_same(found, expected, 1e-6)


def test_compare_gives_each_generators_own_tests():
    with quiet():
        compared = SURVEY.compare(HYPOTHESES["nested"], methods=[rp.jackknife(), rp.paired_jackknife()])
    alone = replicated(SURVEY, rp.paired_jackknife()).test(HYPOTHESES["nested"])
    assert_frame_equal(compared.to_polars().tail(6).drop("generator"), alone.to_polars().tail(6))
    assert compared.design_effects()["design_effect"].tail(2).to_numpy() == pytest.approx(effects(alone, "replication"))


@pytest.mark.sampled
@pytest.mark.parametrize("name", HYPOTHESES)
def test_an_adjusted_survey_is_tested_as_its_finished_weights_are(name):
    adjusted = replicated(SURVEY, rp.jackknife()).adjust(
        rp.rake({"a": {0: 3e4, 1: 2e4, 2: 2e4}, "b": {0: 4e4, 1: 3e4}})
    )
    tests, frame = adjusted.test(HYPOTHESES[name]), adjusted.to_polars()
    weight = adjusted._declaration.weight
    finished = rp.Survey(
        frame, weight=weight, replicates="repw[0-9]+", method="jkn", scale=adjusted.coefficients, df=10
    )
    assert_frame_equal(tests.to_polars().tail(6), finished.test(HYPOTHESES[name]).to_polars().tail(6), rel_tol=1e-6)
    assert effects(tests) == pytest.approx(effects(tests, "replication"), rel=0.05)


def test_controlled_proportions_have_no_test():
    adjusted = SURVEY.adjust(rp.poststratify("b", {0: 4e4, 1: 3e4}))
    tests = adjusted.test(rp.goodness_of_fit("b", {0: 0.5, 1: 0.5})).to_polars()
    assert tests["note"][1:].str.contains("no sampling variance").all()


def test_labels_name_levels_and_show_in_cells(tmp_path):
    labels = {"a": {0: "Low", 1: "Middle", 2: "High"}, "b": {0: "No", 1: "Yes"}}
    pyreadstat.write_sav(DATA.to_pandas(), str(path := tmp_path / "data.sav"), variable_value_labels=labels)
    survey = rp.Survey(path, **DESIGN)
    by_label = survey.test(rp.goodness_of_fit("a", {"High": 0.4, "Low": 0.35, "Middle": 0.25}))
    assert_same(by_label, SURVEY.test(rp.goodness_of_fit("a", {0: 0.35, 1: 0.25, 2: 0.4})))
    assert column(survey.estimate(rp.loglinear("a + b").fitted()), "term")[-1] == "a = High, b = Yes"
    for shares in ("cell", "row", "column"):
        cells = rp.two_way(survey, "a", "b", shares=shares).to_polars().drop_nulls(["a", "b"])
        assert cells.select("a", "b").rows() == [(a, b) for a in labels["a"].values() for b in labels["b"].values()]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.nested(ALL_PAIRS, rp.loglinear("a*b + c")), "not a special case"),
        (lambda: rp.nested(logistic("event ~ a"), logistic("event ~ b + kind")), "not a special case"),
        (lambda: rp.nested(logistic("event ~ x"), logistic("event ~ y + a")), "not a special case"),
        (lambda: rp.nested(rp.ordinal("c ~ a"), rp.multinomial("c ~ a + b")), "not a special case"),
        (lambda: rp.nested(logistic("event ~ a"), ALL_PAIRS), "same response"),
        (lambda: rp.model_fit(rp.glm("y ~ a")), "not a model of a table"),
        (lambda: rp.model_fit(logistic("c ~ a")), "must be 0 or 1"),
        (lambda: rp.equal_models(logistic("event ~ a"), "a"), "tells the periods apart"),
        (lambda: rp.goodness_of_fit("a", {0: 0.5, 1: 0.5}), "give nothing"),
        (lambda: rp.goodness_of_fit("a", {0: 0.5, 1: 0.6}), "sum to 1.1"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.test(make())


def test_a_predictor_of_few_values_forms_cells_and_one_of_many_does_not():
    assert "x is continuous" in find(SURVEY.test(rp.model_fit(logistic("event ~ x"))), "fay")["note"]
    binned = SURVEY.with_columns(bin="least(floor(x / 3), 3)")
    assert find(binned.test(rp.model_fit(logistic("event ~ bin"))), "fay")["df"] == 2


def test_the_command_line_takes_models_in_hypotheses(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    text = "nested(glm('event ~ b', family=binomial), glm('event ~ b + C(a)', family=binomial))"
    assert main(["test", str(path), text, "--weight", "w", "--strata", "stratum", "--psu", "psu"]) == 0
    assert capsys.readouterr().out == repr(SURVEY.test(HYPOTHESES["nested"])) + "\n"


def test_a_fit_that_is_only_a_limit_is_found():
    """Two opposite corners are empty and no margin is, so proportional fitting only creeps towards the table."""
    table = np.array([0, 3, 2, 5, 4, 1, 6, 0.0]).reshape(2, 2, 2)
    assert column(from_counts(table).estimate(ALL_PAIRS.fitted()), "estimate") == pytest.approx(table.ravel() / 21)
    thin = np.zeros(27)
    thin[[6, 7, 12, 15, 19, 24]] = [0.13, 0.239, 5.965, 0.112, 0.192, 0.205]
    fitted = column(from_counts(thin.reshape(3, 3, 3)).estimate(ALL_PAIRS.fitted()), "estimate")
    assert fitted == pytest.approx(thin / thin.sum())


@pytest.mark.slow
def test_a_fit_at_the_edge_of_its_range_has_the_same_estimates_under_both_methods():
    survey = rp.Survey(ROWS.with_columns(high=pl.col("id") % 11 < pl.col("id") / 20), **DESIGN)
    model = rp.box_cox_logit("high ~ x")
    linearized, refitted = (each.estimate(model) for each in (survey, replicated(survey, rp.brr(fay=0.5))))
    for result in linearized, refitted:
        assert result.to_polars()["se"].is_null().all()
        assert "at the edge" in prose(result)
    assert column(linearized, "estimate") == pytest.approx(column(refitted, "estimate"))


def test_scores_name_levels_by_their_codes_or_by_their_labels():
    homes = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    homes = homes.with_labels(insured={0: "no", 1: "yes"})

    def slope(scores):
        model = rp.loglinear("tenure + insured + score(insured):score(persons) + persons", scores=scores)
        return homes.estimate(model, where="persons < 4").to_polars()["estimate"][-1]

    # Scores three times as far apart give a third of the slope.
    assert slope({"insured": {0: 0, 1: 3, 9: 5}}) == pytest.approx(slope(None) / 3)
    assert slope({"insured": {"no": 0, "yes": 3}}) == pytest.approx(slope(None) / 3)
    with pytest.raises(rp.ReplicateError, match="none for the level 'yes'"):
        slope({"insured": {"no": 0, "maybe": 3}})
