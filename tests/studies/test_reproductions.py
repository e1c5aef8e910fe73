"""The studies in examples/studies: a seeded part of each reproduction against its paper, and each script run small."""

import importlib

import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from support import ROOT

import replicate as rp


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "studies")
    return importlib.import_module


def assert_within_three_errors(found, printed):
    assert found["failures"].sum() == 0
    rate, printed = found["rate"].to_numpy(), np.array(printed)
    error = np.sqrt(printed * (1 - printed) * (1 / found["runs"].to_numpy() + 1 / 1000))
    assert (np.abs(rate - printed) < 3 * error).all(), rate


@pytest.mark.slow
def test_thomas_tables_1_to_3_with_five_categories_in_fifteen_clusters(script):
    found = script("thomas").error_rates(categories=5, deff_cv=0.5, clusters=15, runs=200)
    assert_within_three_errors(found, [0.088, 0.052, 0.043, 0.150, 0.097, 0.064, 0.047, 0.046])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "relative_biases"),
    [((1, 30, 0.05), [9.84, 1.20, 13.74]), ((2, 30, 0.4), [14.84, -0.72, 9.32])],
    ids=["table 3.1", "table 3.5"],
)
def test_morel_with_thirty_clusters(script, setting, relative_biases):
    assert_within_three_errors(script("morel").sizes(*setting, runs=40), 0.05 * (1 + np.array(relative_biases)))


@pytest.mark.sampled
@pytest.mark.parametrize(("clusters", "correlation"), [(30, 0), (30, 0.6), (60, 0.6)])
def test_morels_other_two_tests_follow_from_one_fit(script, clusters, correlation):
    draw, morel = rp.studies.morel_scheme(2, clusters=clusters, correlation=correlation), script("morel")
    survey = draw(np.random.default_rng(1))
    mle, _, taylor = morel.three_tests(survey, draw.coefficients)["statistic"]
    fit = survey.estimate(rp.multinomial(morel.FORMULA, correction="fuller"))
    assert taylor == pytest.approx(12 * fit.wald(np.eye(12), draw.coefficients).to_polars()["statistic"][0])

    # The information along the error is the second derivative of the likelihood's normalizing term.
    x = survey.to_polars().select(pl.lit(1.0), "x1", "x2", "x3").to_numpy()
    estimates = fit.to_polars()["estimate"].to_numpy()
    points = [estimates + step * (estimates - draw.coefficients) for step in (-1e-3, 0, 1e-3)]
    terms = [special.logsumexp(x @ np.r_[np.zeros(4), each].reshape(4, 4).T, axis=1).sum() for each in points]
    assert mle == pytest.approx(np.diff(terms, 2)[0] / 1e-6, rel=1e-4)


def test_the_side_of_morels_relative_biases(script):
    ours = pl.DataFrame({"scheme": [1, 2], "clusters": 20, "correlation": 0.0, "procedure": "CPLX"})
    found = script("morel").with_paper(ours.with_columns(rate=0.05, runs=10, our_mean=12, our_variance=24))
    # He prints 0.60 and 0.46, with statistics of mean 12.0 and variance 32.7, and of 10.2 and 19.7.
    assert found["paper"].to_list() == pytest.approx([0.080, 0.027])


def test_the_unequal_design_effects_are_those_of_the_test_of_independence(script):
    study = script("chi_square")
    rows = study.draw(study.Setting(strata=10_000, **study.UNEQUAL), 1, np.random.default_rng(0))
    cells = rows.select(18 * pl.col("stratum") + 9 * pl.col("psu") + 3 * pl.col("a") + pl.col("b")).to_series()
    contrasts = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
    interactions = np.bincount(cells, minlength=180_000).reshape(-1, 9) @ np.kron(contrasts, contrasts).T
    assert np.linalg.eigvalsh(np.cov(interactions.T)) * 9 / 20 == pytest.approx([1.5, 1.5, 1.5, 6], rel=0.05)


@pytest.mark.parametrize(("departure", "effect"), [("along", 6), ("across", 1.5)])
def test_a_departure_keeps_the_margins_and_has_the_stated_power(script, departure, effect):
    table = script("chi_square").POWERS[f"5 x 5, unequal design effects, {departure}"].shares
    assert np.r_[table.sum(axis=0), table.sum(axis=1)] == pytest.approx(0.2)
    noncentrality = 320 * ((table - 0.04) ** 2 / 0.04).sum() / effect
    assert stats.ncx2.sf(stats.chi2.isf(0.05, 16), 16, noncentrality) == pytest.approx(0.7)


@pytest.mark.slow
def test_the_corrected_tests_hold_their_size_where_the_others_do_not(script):
    """With 1,000 samples, a rate of 5% has a Monte Carlo error of 0.7 points."""
    study = script("chi_square")
    found = study.p_values("5 x 5", runs=1000).with_columns(name=0)
    rates = dict(study.rates(found, 0.05)["method", "rate"].rows())
    assert 0.035 <= rates["fay_corrected"] <= 0.065
    assert 0.03 <= rates["rao_scott_corrected"] <= 0.065
    assert rates["fay"] > 0.09
    assert rates["rao_scott_f"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments", "tables"),
    [
        ("thomas", ["--only", "categories = 5 and clusters = 50"], 5),
        ("thomas", ["--sensitivity", "--only", "categories = 5"], 2),
        ("morel", ["--only", "clusters = 40 and correlation = 0"], 5),
        ("chi_square", ["--only", "name LIKE '%2 x 2, 30 df' OR name LIKE '3 x 3%' OR name LIKE 'raked, F%'"], 5),
    ],
    ids=["thomas", "sensitivity", "morel", "tests"],
)
def test_a_script_prints_its_tables(script, name, arguments, tables, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = [*arguments, "--runs", "3", "--workers", "1", "--keep", "kept"]
    script(name).main(arguments)
    output = capsys.readouterr().out
    assert output.count("\n| --- ") == tables
    assert "nan" not in output.lower()

    monkeypatch.setattr(rp, "simulate", None)  # what was kept is not simulated again
    monkeypatch.setattr(rp, "Survey", None)
    script(name).main(arguments)
    assert capsys.readouterr().out == output
