"""Survival analysis, against slow calculations from the definitions and their numerical slopes in the weights."""

from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import replicate as rp
from replicate.engines.local import accumulator
from replicate.models.partial_likelihood import Lives, PartialLikelihood

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
AT = [0.5, 2, 3.5, 6]


def cohort(rows=72, psus=8, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=rows), rng.integers(0, 3, rows)
    death, censoring = rng.exponential(6 * np.exp(-0.5 * x)), rng.exponential(12, rows)
    time, psu = np.ceil(np.minimum(death, censoring)), np.arange(rows) % psus
    columns = {"time": time, "died": (death < censoring).astype(int), "start": np.floor(time * rng.random(rows) ** 3)}
    columns |= {"x": x, "z": rng.random(rows), "arm": arm, "sex": rng.integers(0, 2, rows)}
    return pl.DataFrame(columns | {"w": rng.uniform(1, 4, rows), "psu": psu, "stratum": psu % 2})


ROWS = cohort()
SURVEY = rp.Survey(ROWS, **DESIGN)
TIME, DIED, START, SEX, PSU, W = (ROWS[name].to_numpy() for name in ("time", "died", "start", "sex", "psu", "w"))


def curve(weights, start):
    hazards = {t: weights @ (DIED * (t == TIME)) / (weights @ ((start < t) & (t <= TIME))) for t in range(1, 7)}
    return np.array([np.prod([1 - hazard for t, hazard in hazards.items() if t <= end]) for end in AT])


def score(beta, weights, x, start, baseline, ties, offset=0):
    total, risks = 0, weights * np.exp(x @ beta + offset)
    for own, t in set(zip(baseline[DIED == 1], TIME[DIED == 1], strict=True)):
        at_risk = (baseline == own) & (start < t) & (t <= TIME)
        dying = at_risk & (t == TIME) & (DIED == 1) & (weights > 0)
        for k in range(count := dying.sum()):
            left = risks * (at_risk - dying * (k / count if ties == "efron" else 0))
            total += (weights[dying] @ x[dying] - weights[dying].sum() * left @ x / left.sum()) / count
    return total


def covariance(function, method):
    """The stratified jackknife, or the same with tiny changes of the weights, which is linearization."""
    size, moves = 1 if method == "replication" else 1e-4, []
    for psu in range(8):
        change = np.where(psu == PSU, -1, (psu % 2 == PSU % 2) / 3) * size
        ahead = function(W * (1 + change))
        moves.append(ahead - function(W) if size == 1 else (ahead - function(W * (1 - change))) / (2 * size))
    return 0.75 * np.transpose(moves) @ moves


def estimated(statistic, method, survey=SURVEY, **options):
    return (survey.with_replicates(rp.jackknife()) if method == "replication" else survey).estimate(
        statistic, **options
    )


def numbers(result):
    return result.to_polars().select("estimate", "se").to_numpy()


methods = pytest.mark.parametrize("method", ["linearization", "replication"])
STATISTICS = [
    rp.kaplan_meier("time", event="died", at=AT, entry="start"),
    rp.kaplan_meier("time", event="died").median(),
    rp.cox("time ~ x + C(arm)", event="died", entry="start"),
]


@methods
@pytest.mark.parametrize("entry", [None, "start"])
def test_curve_follows_its_definition(method, entry):
    slow = partial(curve, start=START if entry else -1)
    result = estimated(rp.kaplan_meier("time", event="died", at=AT, entry=entry), method)
    np.testing.assert_allclose(numbers(result)[:, 0], slow(W))
    np.testing.assert_allclose(result.covariance(), covariance(slow, method), rtol=1e-6, atol=1e-14)


@methods
@pytest.mark.parametrize(("ties", "entry", "baseline"), [("efron", "start", "sex"), ("breslow", None, None)])
@pytest.mark.slow
def test_cox_solves_its_equations(method, ties, entry, baseline):
    rest = ROWS.select("x", "arm").to_numpy(), START if entry else -1, SEX * bool(baseline), ties, ROWS["z"].to_numpy()

    def slow(weights):
        return optimize.fsolve(score, [0.5, 0], (weights, *rest), xtol=1e-11)

    model = rp.cox("time ~ x + arm + offset(z)", event="died", entry=entry, baseline=baseline, ties=ties)
    result = estimated(model, method)
    np.testing.assert_allclose(numbers(result)[:, 0], slow(W), rtol=1e-8)
    np.testing.assert_allclose(result.covariance(), covariance(slow, method), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("ties", "has_entry"), [("efron", True), ("efron", False), ("breslow", True)])
def test_the_scores_of_replicates_follow_their_definition_in_compiled_code_too(ties, has_entry):
    x, moves = ROWS.select("x", "arm").to_numpy(), np.random.default_rng(1).normal(0, 0.3, (8, 2))
    lives = Lives(TIME, DIED * 1.0, SEX * 1.0, np.zeros(len(W)), START if has_entry else None, x.T.copy())
    likelihood = PartialLikelihood(lives, W, is_efron=ties == "efron")
    weights, ratios = np.arange(8)[:, None] != PSU, np.ones(len(W))
    expected = [score(*each, x, START if has_entry else -1, SEX, ties) for each in zip(moves, weights * W, strict=True)]
    ordered = (weights * W)[:, likelihood.order]
    for scores in likelihood.scores(ordered, ratios), likelihood.compiled_scores(ordered.T.copy(), ratios):
        np.testing.assert_allclose(scores(moves, np.arange(1, 8)), expected[1:], rtol=1e-10)


@pytest.mark.parametrize("compiled_from", [0, np.inf])
@pytest.mark.slow
def test_replicates_in_threads_are_whole_fits(monkeypatch, compiled_from):
    monkeypatch.setattr(accumulator, "COMPILED_FROM", compiled_from)
    rows = cohort(12_000).with_columns(r1=pl.col("w") * (1 + pl.col("z")), r2=pl.col("w") * pl.col("sex"))
    model = rp.cox("time ~ x + C(arm)", event="died")
    full, *others = (
        numbers(rp.Survey(rows, weight=name, psu="psu").estimate(model))[:, 0] for name in ("w", "r1", "r2")
    )
    found = rp.Survey(rows, weight="w", replicates=["r1", "r2"], method="brr").estimate(model)
    np.testing.assert_allclose(numbers(found)[:, 1] ** 2, np.mean((others - full) ** 2, axis=0), rtol=1e-5)


def test_log_rank_is_walds_test_of_the_score():
    levels = ROWS["arm"].to_numpy()[:, None] == [1, 2]
    slow = partial(score, np.zeros(2), x=levels * 1.0, start=START, baseline=0 * SEX, ties="breslow")
    tests = SURVEY.test(rp.log_rank("time", event="died", between="arm", entry="start")).to_polars()
    expected = slow(W) @ np.linalg.solve(covariance(slow, "linearization"), slow(W)) / 2
    assert tests.filter(method="wald_f", variance="linearization")["statistic"].item() == pytest.approx(
        expected, rel=1e-6
    )


@methods
@pytest.mark.parametrize("raked", [False, True])
def test_without_censoring_the_curve_is_a_share_and_its_median_is_the_median(method, raked):
    survey = rp.Survey(cohort(600, 20).with_columns(died=True, time="z"), **DESIGN).with_columns(late="z > 0.3")
    survey = survey.with_replicates(rp.jackknife()) if method == "replication" else survey
    survey = survey.adjust(rp.poststratify("sex", {0: 500, 1: 900})) if raked else survey
    survival = rp.kaplan_meier("time", event="died", at=0.3)
    for ours, usual, more in ((survival, rp.mean("late"), ["deff"]), (survival.median(), rp.median("z"), ["ci_low"])):
        one, other = (survey.estimate(each, by="arm", deff=True).to_polars() for each in (ours, usual))
        np.testing.assert_allclose(*(each.select("estimate", "se", *more) for each in (one, other)), rtol=1e-8)


def test_interval_is_symmetric_in_log_log_and_survives_pooling():
    stacked = pl.concat(
        [ROWS.with_columns(pl.col("time") + number * (pl.col("z") < 0.2), number=number) for number in (1, 2)]
    )
    twice = rp.Survey(stacked, **DESIGN, imputation="number")
    for survey in (SURVEY, twice):
        row = survey.estimate(rp.kaplan_meier("time", event="died", at=4)).to_polars().row(0, named=True)
        margin = stats.t.ppf(0.975, row["df"]) * row["se"] / (row["estimate"] * np.log(row["estimate"]))
        ends = np.log(-np.log([row["ci_low"], row["ci_high"]])) - np.log(-np.log(row["estimate"]))
        np.testing.assert_allclose(ends, [-margin, margin])
    assert twice.test(rp.log_rank("time", event="died", between="arm")).recommended().to_polars()["p_value"][0] > 0


@pytest.mark.slow
@methods
def test_groups_are_domains_on_every_local_source(method, tmp_path, duck):
    ROWS.write_parquet(path := tmp_path / "rows.parquet")
    duck.run(f"create table cohort as select * from '{path}'")
    for statistic in STATISTICS:
        expected = numbers(estimated(statistic, method, where="sex = 1 and z > 0.1"))
        for source in (ROWS, path, rp.table(duck.connection, "cohort")):
            found = estimated(statistic, method, rp.Survey(source, **DESIGN), by="sex", where="z > 0.1").to_polars()
            np.testing.assert_allclose(found.filter(sex=1).select("estimate", "se"), expected, rtol=1e-6)


def test_the_curve_ends_with_the_follow_up():
    rows = pl.DataFrame({"t": [0.1 + 0.2, 0.3, 1, 2], "d": [1, 0, 0, 0], "g": [1, 1, 1, 1]})
    survey, survival = rp.Survey(rows.with_columns(w=1), weight="w", psu="t"), partial(rp.kaplan_meier, "t", event="d")
    found = survey.estimate(survival(at=[0, 0.3, 2, 3])).to_polars()
    assert found["estimate"].to_list() == [1, 0.75, 0.75, None]  # The row censored at 0.3 was still at risk.
    assert "followed for so long" in found["note"][3]
    assert "does not fall so far" in survey.estimate(survival().median()).to_polars()["note"].item()


def test_coefficients_that_the_rows_cannot_give_are_null():
    survey = SURVEY.with_columns(twice="2 * x", safe="died = 0 and z > 0.5", rare="psu = 0 and z > 0.3")
    found = survey.estimate(rp.cox("time ~ x + twice + sex + safe", event="died", baseline="sex")).to_polars()
    assert found["estimate"].is_null().to_list() == [False, True, True, True]
    assert "infinite" in found["note"][3]
    limit = survey.estimate(rp.cox("time ~ x", event="died", baseline="sex"), where="not safe")
    np.testing.assert_allclose(found.select("estimate", "se")[0], numbers(limit), rtol=1e-5)
    notes = estimated(rp.cox("time ~ x + rare", event="died"), "replication", survey).to_polars()["note"]
    assert notes.to_list() == [None, "1 undefined replicate left out"]


@pytest.mark.parametrize(
    ("change", "words"),
    [({"died": "died + 1"}, "neither 0 nor 1"), ({"start": "time"}, "not after the entry 'start', in 72 rows")],
)
def test_impossible_rows_are_refused(change, words):
    rows = ROWS.with_columns(**{name: pl.sql_expr(text) for name, text in change.items()})
    with pytest.raises(rp.ReplicateError, match=words):
        rp.Survey(rows, **DESIGN).estimate(STATISTICS[2])


@pytest.mark.slow
def test_results_go_on_to_tables_tests_and_plots():
    fit = SURVEY.estimate(STATISTICS[2])
    assert "Hazard ratio" in str(rp.regression_table(fit.exponentiate()))
    assert fit.wald(columns="arm").to_polars()["df"][0] == 2
    curves = SURVEY.estimate(STATISTICS[0], by="sex")
    values = curves.to_polars().sort("sex", "term")["estimate"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(numbers(curves.differences("sex"))[:, 0], values[1] - values[0])
    (axes,) = curves.plot().axes
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], values)
    assert axes.lines[0].get_drawstyle() == "steps-post"


@pytest.mark.slow
def test_a_remote_database_refuses_with_the_reason(postgres):
    name = postgres.name()
    postgres.run(f"create table {name} as select i as time, i % 2 as died, i % 3 as x from generate_series(1, 9) i")
    survey = rp.Survey(rp.table(postgres.connection, name), weight="time", psu="x")
    for statistic in (rp.kaplan_meier("time", event="died"), rp.cox("time ~ x", event="died")):
        with pytest.raises(rp.ReplicateError, match="in order of time"):
            survey.estimate(statistic)


def test_a_curve_of_imputed_times_asks_for_at_and_is_then_pooled():
    rows = ROWS.with_columns(t1="time", t2=3 * pl.col("time") + 0.5)
    imputed = rp.Survey(rows, **DESIGN, plausible={"t": ["t1", "t2"]})
    with pytest.raises(rp.ReplicateError, match=r"event times differ between the imputations.* at=\["):
        imputed.estimate(rp.mean("x"), rp.kaplan_meier("t", event="died"), by="sex")
    each = [rp.Survey(rows, **DESIGN).estimate(rp.kaplan_meier(name, event="died", at=AT)) for name in ("t1", "t2")]
    found = imputed.estimate(rp.kaplan_meier("t", event="died", at=AT)).to_polars()["estimate"]
    np.testing.assert_allclose(found, np.mean([one.to_polars()["estimate"] for one in each], axis=0))
