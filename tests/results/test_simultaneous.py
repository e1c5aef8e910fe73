"""Thomas's simultaneous intervals, against his formulas written out."""

import numpy as np
import polars as pl
import pytest
from scipy import special, stats
from support import DESIGN, column, sample

import replicate as rp

FRAME = sample((3,) * 8, seed=3)
SURVEY = rp.Survey(FRAME, **DESIGN)
SHARES = SURVEY.estimate(rp.proportion("group"))
SHARE, SE, DF, N = column(SHARES, "estimate"), column(SHARES, "se"), 16, FRAME.height
SIGNS = np.array([[-1], [1]])


def ends(result):
    return np.array([column(result, "ci_low"), column(result, "ci_high")])


@pytest.mark.parametrize("asymptotic", [False, True])
@pytest.mark.parametrize(
    ("scale", "forth", "back"),
    [
        (None, special.logit, special.expit),
        ("log", np.log, np.exp),
        ("sqrt", np.sqrt, np.square),
        ("plain", np.array, np.array),
    ],
    ids=["logit", "log", "sqrt", "plain"],
)
def test_bonferroni(scale, forth, back, asymptotic):
    critical = (stats.norm if asymptotic else stats.t(DF)).isf(0.05 / 6)
    slope = (forth(SHARE + 1e-6) - forth(SHARE - 1e-6)) / 2e-6
    expected = back(forth(SHARE) + SIGNS * critical * slope * SE)
    assert ends(SHARES.simultaneous(scale=scale, asymptotic=asymptotic)) == pytest.approx(expected)


def test_scheffe():
    for asymptotic, bound in [(True, stats.chi2(2).isf(0.05)), (False, 2 * DF / 15 * stats.f(2, 15).isf(0.05))]:
        found = ends(SHARES.simultaneous("scheffe", asymptotic=asymptotic))
        assert found == pytest.approx(SHARE + SIGNS * np.sqrt(bound) * SE)


@pytest.mark.parametrize("order", [1, 2])
def test_the_ends_of_quesenberry_and_hurst_solve_their_equation(order):
    multinomial = (np.diag(SHARE) - np.outer(SHARE, SHARE))[1:, 1:] / N
    effects = np.linalg.eigvals(np.linalg.solve(multinomial, SHARES.covariance()[1:, 1:])).real
    spread = 1 + (order - 1) * effects.var() / effects.mean() ** 2
    low, high = found = ends(SHARES.simultaneous(f"quesenberry_hurst_{order}"))
    bound = effects.mean() * spread * stats.chi2(2 / spread).isf(0.05)
    assert N * (SHARE - found) ** 2 / (found * (1 - found)) == pytest.approx(np.full((2, 3), bound))
    assert (low < high).all()


def test_a_family_is_one_statistic_in_one_group_or_all_the_rows():
    def estimate(level):
        return SURVEY.estimate(rp.proportion("group"), rp.mean("y"), by="kind", level=level)

    shares, found = column(estimate(0.9), "statistic") == "proportion", ends(estimate(0.9).simultaneous())
    assert found == pytest.approx(np.where(shares, ends(estimate(1 - 0.1 / 3)), ends(estimate(0.9))))
    together = estimate(0.9).simultaneous(family="all")
    assert ends(together) == pytest.approx(ends(estimate(1 - 0.1 / 8)))
    assert "hold together for all the rows" in together.footnote
    assert "hold together" not in together.contrast(np.ones(8)).footnote


@pytest.mark.parametrize("method", ["bonferroni", "scheffe", "quesenberry_hurst_1", "quesenberry_hurst_2"])
def test_shares_of_0_and_1_have_intervals_of_some_width(method):
    cell = pl.when(pl.col("group") == "a").then(0).when(pl.col("group") == "b").then("kind").otherwise(1)
    shares = SURVEY.with_columns(cell=cell).estimate(rp.proportion("cell"), by="group")
    (low, high), estimate = ends(shares.simultaneous(method)), column(shares, "estimate")
    assert {0, 1} < set(estimate)
    assert ((low >= 0) & (low <= estimate + 1e-12) & (estimate <= high + 1e-12) & (high <= 1) & (low < high)).all()
    assert high[1] > column(shares, "ci_high")[1]


def test_odds_ratios_before_or_after():
    fit = SURVEY.with_columns(high="y > 28").estimate(rp.glm("high ~ group", family="binomial"))
    assert ends(fit.odds_ratios().simultaneous()) == pytest.approx(np.exp(ends(fit.simultaneous())))
    assert "hold together" in fit.simultaneous().odds_ratios().footnote


def test_pooled_results():
    frames = [FRAME.with_columns(pl.col("group").shuffle(seed), copy=seed) for seed in (1, 2, 3)]
    survey = rp.Survey(pl.concat(frames), **DESIGN, imputation="copy")
    pooled = survey.estimate(rp.proportion("group"))
    expected = survey.estimate(rp.proportion("group"), level=1 - 0.05 / 3)
    assert ends(pooled.simultaneous()) == pytest.approx(ends(expected))
    first, second = (np.ptp(ends(pooled.simultaneous(f"quesenberry_hurst_{order}")), axis=0) for order in (1, 2))
    assert (second > first).all()


def test_what_has_no_interval_says_why_and_what_is_suppressed_stays_so():
    means = SURVEY.estimate(-rp.mean("y"), by=["stratum", "group"])
    assert "off this scale" in column(means.simultaneous(scale="log"), "note")[0]
    assert "more dimensions" in column(means.simultaneous("scheffe", family="all"), "note")[0]
    assert np.isnan(ends(means.flag(min_n=100, suppress=True).simultaneous())).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "tukey"}, "method must be"),
        ({"scale": "probit"}, "scale must be"),
        ({"method": "quesenberry_hurst_1"}, "sum to 1"),
        ({"method": "quesenberry_hurst_1", "family": "all"}, "one set of shares"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rp.ReplicateError, match=message):
        SURVEY.estimate(rp.mean("y")).simultaneous(**options)
