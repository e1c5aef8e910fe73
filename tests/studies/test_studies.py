"""A study gives what a plain loop gives, says what failed, and its Monte Carlo errors are the true ones."""

import itertools
import sys

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGN, column, quiet, row, sample

import replicate as rp
from replicate.studies import measures, simulation

MEAN, TABLE = rp.mean("y"), rp.independence("group", "kind")


def frame_of(rng):
    return sample(seed=rng.integers(1 << 30))


def draw(rng):
    return rp.Survey(frame_of(rng), **DESIGN)


def generators(runs, seed=0):
    return np.random.default_rng(seed).spawn(runs)


def study(subject=MEAN, source=draw, **options):
    return rp.simulate(source, subject, **{"methods": [], "runs": 6, "workers": 1} | options)


def scripted(*results):
    """A function that gives these results in turn, and then the last again."""
    turns = itertools.chain(results, itertools.repeat(results[-1]))
    return lambda survey: next(turns)


def intervals(*centres):
    terms = [str(place) for place in range(len(centres))]
    frame = pl.DataFrame({"term": terms, "estimate": pl.Series(centres, dtype=pl.Float64), "se": 1.0})
    return frame.with_columns(ci_low=pl.col("estimate") - 1, ci_high=pl.col("estimate") + 1)


@pytest.mark.slow
def test_the_measures_are_those_of_a_plain_loop():
    options = {"by": "kind", "where": "x > 4", "level": 0.6}
    found = study(methods=[rp.jackknife()], truth=[29, 28.5], runs=25, seed=3, **options).to_polars()
    loop = [draw(rng).compare(MEAN, **options).to_polars() for rng in generators(25, seed=3)]
    t, se, low, high = (np.array([each[name] for each in loop]) for name in ("estimate", "se", "ci_low", "ci_high"))
    truth, variance = np.array([29, 29, 28.5, 28.5]), t.var(axis=0, ddof=1)
    coverage = ((low <= truth) & (truth <= high)).mean(axis=0)
    expected = {
        "truth": truth,
        "nominal": 0.6,
        "true_se": np.sqrt(variance),
        "bias": t.mean(axis=0) - truth,
        "relative_bias": (se**2).mean(axis=0) / variance - 1,
        "stability": np.sqrt(((se**2 - variance) ** 2).mean(axis=0)) / variance,
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / 24),
        "below": (high < truth).mean(axis=0),
        "above": (low > truth).mean(axis=0),
        "length": (high - low).mean(axis=0),
        "runs": 25,
        "failures": 0,
    }
    assert found.select("kind", "method").rows() == loop[0].select("kind", "method").rows()
    assert (expected["below"] != expected["above"]).any()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, err_msg=name)


@pytest.mark.slow
def test_rejection_rates_are_those_of_a_plain_loop():
    found = study(TABLE, methods=[rp.jackknife()], level=0.6, runs=12, where="x > 3").to_polars()
    loop = [draw(rng).compare(TABLE, where="x > 3").to_polars() for rng in generators(12)]
    assert_frame_equal(found[:, :3], loop[0][:, :3])
    np.testing.assert_allclose(found["rejection_rate"], np.mean([each["p_value"] <= 0.4 for each in loop], axis=0))


@pytest.mark.slow
def test_monte_carlo_errors_match_the_spread_of_many_studies():
    # Skewed data tie the variance estimate to the estimate, and the bias makes every term of the influence count.
    data = np.random.default_rng(1).gamma(3, size=(1000, 400, 6))
    found = [measures.of_variances(each.mean(axis=1), each.std(axis=1, ddof=1) * 0.6) for each in data]
    for name in "relative_bias", "stability":
        values, errors = np.array([each[name] for each in found]).T
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.07)


def test_monte_carlo_errors_agree_with_a_jackknife_over_the_runs():
    data = np.random.default_rng(2).gamma(3, size=(1500, 6))
    t, se = data.mean(axis=1), data.std(axis=1, ddof=1) * 0.6
    without = [measures.of_variances(np.delete(t, run), np.delete(se, run)) for run in range(len(t))]
    for name, found in measures.of_variances(t, se).items():
        assert found.error == pytest.approx(np.std([each[name].value for each in without]) * 1499**0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("subject", [MEAN, TABLE], ids=["statistic", "hypothesis"])
def test_a_function_is_run_under_each_method(subject):
    def replicated(rng):
        return draw(rng).with_replicates(rp.brr(fay=0.4)).adjust(rp.poststratify("kind", {1: 4000, 2: 6000}))

    def function(survey):
        return survey.estimate(MEAN) if subject is MEAN else survey.test(TABLE)

    options = {"source": replicated, "methods": [rp.bootstrap(20), "own", rp.brr(fay=0.4)], "runs": 3}
    assert_frame_equal(study(function, **options).runs(), study(subject, **options).runs())


def test_a_function_is_linearized_even_if_the_draw_supplies_replicates():
    def supplied(rng):
        return rp.Survey(draw(rng).with_replicates(rp.bootstrap(5)).to_polars())

    assert_frame_equal(study(lambda survey: survey.estimate(MEAN), supplied, runs=2).runs(), study(runs=2).runs())


@pytest.mark.slow
def test_morels_coefficients_come_in_the_order_of_a_models_terms():
    scheme, model = rp.studies.morel_scheme(1, clusters=300), rp.multinomial("y ~ x1 + x2 + x3")
    assert np.abs(column(study(model, scheme, truth=scheme.coefficients, runs=4), "bias")).max() < 0.1


def test_analyses_go_by_name_and_have_truths_of_their_own():
    def both(survey):
        return {level: survey.estimate(MEAN, level=level) for level in (0.5, 0.9)}

    found = study({"x": rp.mean("x"), "y": both}, truth={"x": 8, "y: 0.5": 28, "y: 0.9": [27]}).to_polars()
    assert found.select("analysis", "nominal", "truth").rows() == [
        ("x", 0.95, 8),
        ("y: 0.5", 0.5, 28),
        ("y: 0.9", 0.9, 27),
    ]


@pytest.mark.slow
def test_generators_are_fresh_in_each_run_whatever_the_other_methods():
    fixed, methods = rp.Survey(sample(sizes=(9, 9, 9)), **DESIGN), [rp.brr(), rp.bootstrap(20)]
    with quiet():
        first, alone, other = (
            study(source=lambda rng: fixed, methods=ways, seed=seed).runs()
            for ways, seed in [(methods, 0), (methods[1:], 0), (methods, 1)]
        )
    assert first.group_by("method", maintain_order=True).agg(pl.col("se").n_unique())["se"].to_list() == [1, 6, 6]
    assert_frame_equal(first.filter(pl.col("method") != "brr()"), alone)
    assert (first["se"] != other["se"]).sum() == 12


def test_all_intervals_at_once_follow_thomas():
    runs = [(0, 0, 0), (5, 5, -5), (5, -5, 0), (0, 0, -5), (0, 5, 0), (0, None, 5)]
    found = row(study(scripted(*(intervals(*each) for each in runs)), truth=[0, 0, 0]).joint())
    assert [found[name] for name in ("coverage", "above", "below", "failures")] == [0.2, 0.5, 0.3, 1]


@pytest.mark.parametrize(
    "truth",
    [
        [0.25, 0.75],
        np.array([0.25, 0.75]),
        {2: 0.75, "1": 0.25},
        pl.DataFrame({"term": [2, 1, 3], "truth": [0.75, 0.25, 0]}),
        rp.Survey(pl.DataFrame({"kind": [1, 2, 2, 2]})),
        rp.Survey(pl.DataFrame({"kind": [1, 2, 2, 2]})).estimate(rp.proportion("kind")),
    ],
    ids=["list", "array", "dict", "frame", "survey", "estimates"],
)
def test_every_form_of_truth(truth):
    assert column(study(rp.proportion("kind"), truth=truth, runs=2), "truth").tolist() == [0.25, 0.75]


def test_without_a_truth_the_mean_stands_in_and_is_said_to():
    found = study()
    assert row(found)["truth"] == pytest.approx(found.runs()["estimate"].mean())
    assert row(found)["bias"] is None
    assert "the mean of the estimates stands in for the truth" in repr(found).splitlines()[0]


def test_a_row_without_a_truth_has_no_coverage():
    found = study(rp.proportion("kind"), truth={1: 0.5})
    assert found.to_polars()["coverage"].is_null().to_list() == [False, True]
    assert "truth has no value" in column(found, "note")[1]
    assert row(found.joint())["coverage"] is None


def test_failures_are_counted_with_their_reasons():
    def uneven(rng):
        frame, fate = frame_of(rng), rng.integers(4)
        dropped = [False, pl.col("group") == "a", (pl.col("stratum") == 1) & (pl.col("psu") == 1)]
        dropped.append((pl.col("group") == "a") & (pl.int_range(pl.len()).over("group") > 0))
        return rp.Survey(frame.remove(dropped[fate]), **DESIGN)

    fates = [(rng.integers(1 << 30), rng.integers(4))[1] for rng in generators(20, seed=5)]
    assert fates[0] == 1  # so the first run lacks the first group, which must still come first
    a, b, _ = study(source=uneven, by="group", runs=20, seed=5, truth=[1, 2, 3]).to_polars().rows(named=True)
    assert (a["group"], a["truth"], a["runs"], a["failures"]) == ("a", 1, fates.count(0), 20 - fates.count(0))
    assert f"{fates.count(1)} failed: the sample has no such group or level" in a["note"]
    assert f"{fates.count(3)} failed: no standard error: only one row" in a["note"]
    assert b["failures"] == fates.count(2)
    assert "lonely" in b["note"]


def test_a_refused_method_costs_only_itself():
    with pytest.warns(rp.ReplicateWarning, match=r"In 6 of 6 runs: jackknife\(groups=99\) gave no result. groups=99"):
        found = study(methods=[rp.jackknife(99), rp.brr()])
    assert_frame_equal(found.to_polars(), study(methods=[rp.brr()]).to_polars())


def test_a_warning_comes_once_with_its_count():
    with pytest.warns(rp.ReplicateWarning, match=r"In 6 of 6 runs: brr\(\) needs two PSUs") as caught:
        found = study(
            source=lambda rng: rp.Survey(sample(sizes=[4] * rng.integers(2, 9)), **DESIGN), methods=[rp.brr()]
        )
    assert len(caught) == 1
    assert str(caught[0].message) in found.footnote


def test_an_estimate_that_never_varies_has_no_relative_bias():
    found = row(study(rp.count(), rp.studies.stratified(sample(), strata="group", n=7)))
    assert (found["relative_bias"], found["stability"], found["coverage"]) == (None, None, 1)
    assert "the same in every run" in found["note"]


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["run", "truth", "coverage", "method", "row", "^x$", "*"])
def test_a_group_may_have_any_name(name):
    def renamed(rng):
        return rp.Survey(frame_of(rng).rename({"kind": name}), **DESIGN)

    found = study(source=renamed, by=name, runs=2)
    assert found.to_polars().rows() == study(by="kind", runs=2).to_polars().rows()
    assert repr(found).splitlines()[1].startswith(name)


def test_an_error_of_the_callers_own_names_its_run():
    with pytest.raises(ZeroDivisionError) as caught:
        study(lambda survey: 1 / 0)
    assert "run 0" in caught.value.__notes__[0]


def test_progress_is_shown_in_a_terminal_alone(capsys, monkeypatch):
    monkeypatch.setattr(simulation, "_DELAY", 0)
    study(runs=2)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    study(runs=2, progress=False)
    assert capsys.readouterr().err == ""
    study(runs=2)
    assert "Run 2 of 2" in capsys.readouterr().err


REFUSALS = {
    "draw must be a function": {"source": sample()},
    "draw must give a Survey": {"source": frame_of},
    "simulate studies a statistic": {"subject": "y"},
    "The first 6 runs all failed. Column 'z'": {"subject": rp.mean("z")},
    "They have no rows": {"by": "kind", "where": "x < 0"},
    "must give Estimates, Tests": {"subject": lambda survey: 1},
    "A frame needs the column": {"subject": lambda survey: sample()},
    "must hold numbers": {"subject": lambda survey: pl.DataFrame({"p_value": ["low"]})},
    "not of both": {"subject": {"a": MEAN, "b": TABLE}},
    "the same labels": {"subject": [MEAN, MEAN]},
    "cannot reach into a function": {"subject": lambda survey: survey.estimate(MEAN), "by": "kind"},
    "Pass the level inside": {"subject": lambda survey: survey.estimate(MEAN), "level": 0.9},
    "methods takes a list": {"methods": rp.brr()},
    "Expected a generator": {"methods": ["brr"]},
    "runs must be": {"runs": 1},
    "seed must be": {"seed": -1},
    "workers must be": {"workers": 0},
    "level must be": {"level": 95},
    "A test has no truth": {"subject": TABLE, "truth": 0},
    "truth has 1 number, and the result has 2 rows": {"by": "kind", "truth": 1},
    "truth has 2 numbers": {"truth": [1, 2]},
    "truth takes finite numbers": {"truth": "high"},
    "none of the rows": {"truth": {"y": 1}},
    "cannot be matched": {"subject": rp.proportion("kind"), "by": "group", "truth": {1: 0.5, 2: 0.5}},
    "Cannot find the truth": {"truth": rp.Survey(sample().drop("y"))},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(rp.ReplicateError, match=message):
        study(**REFUSALS[message])


@pytest.mark.slow
def test_coefficients_say_how_many_runs_lacked_a_level():
    frame = sample()

    def draw(rng):
        return rp.Survey(frame.filter(pl.col("group") != "a") if rng.random() < 0.5 else frame, **DESIGN)

    lacking = sum(rng.random() < 0.5 for rng in np.random.default_rng(0).spawn(8))
    study = rp.simulate(draw, [rp.glm("y ~ group"), rp.mean("y")], runs=8, workers=1, progress=False).to_polars()
    noted = study.filter(pl.col("note").str.contains(f"^{lacking} lacked a level"))
    assert noted["term"].unique(maintain_order=True).to_list() == ["Intercept", "group[T.c]"]
