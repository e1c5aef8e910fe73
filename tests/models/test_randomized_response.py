"""Franklin (1989), with Warner's closed form and a plain search of the likelihood as the references."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats
from support import DESIGN, ENGINES, GENERATORS, as_engine, assert_same, column, replicated, row, sample, weight_matrix

import replicate as rp
from replicate.cli import main

YES, NO = [stats.norm(50, 6), stats.uniform(0, 2)], [stats.norm(40, 9), stats.uniform(0.5, 2)]
TRIALS = rp.randomized_response(["first", "second"], yes=YES, no=NO)
WARNER = rp.randomized_response("said", stats.bernoulli(0.75), stats.bernoulli(0.25))


def answers():
    frame, random = sample(rows=(30, 50)), np.random.default_rng(1)
    member = random.random(frame.height) < 0.4
    drawn = [
        np.where(member, yes.rvs(frame.height, random), no.rvs(frame.height, random))
        for yes, no in zip(YES, NO, strict=True)
    ]
    return frame.with_columns(first=drawn[0], second=drawn[1], said=member == (random.random(frame.height) < 0.75))


FRAME = answers()


def slow_share(weights):
    yes, no = (each[0].pdf(FRAME["first"]) * each[1].pdf(FRAME["second"]) for each in (YES, NO))
    return optimize.brentq(
        lambda share: weights @ ((yes - no) / (share * yes + (1 - share) * no)), 1e-9, 1 - 1e-9, xtol=1e-15
    )


@pytest.mark.parametrize("generator", [None, *GENERATORS], ids=repr)
def test_one_binary_trial_is_warners_estimator(generator):
    survey = rp.Survey(FRAME, **DESIGN)
    survey = survey if generator is None else replicated(survey, generator)
    found, closed = (survey.estimate(each, deff=True) for each in (WARNER, (rp.mean("said") - 0.25) / 0.5))
    for name in ("estimate", "se", "ci_low", "ci_high", "deff"):
        assert column(found, name) == pytest.approx(column(closed, name), rel=1e-8)


def test_each_replicate_is_at_the_top_of_its_own_likelihood():
    survey = replicated(rp.Survey(FRAME, **DESIGN), rp.bootstrap(12, seed=3))
    found = survey.estimate(TRIALS)
    assert row(found)["estimate"] == pytest.approx(slow_share(FRAME["w"].to_numpy()), rel=1e-10)
    assert found.replicates()[:, 0] == pytest.approx([slow_share(each) for each in weight_matrix(survey).T], rel=1e-9)


def test_linearization_is_the_derivative_in_each_psu():
    weights, psu = FRAME["w"].to_numpy(), (FRAME["stratum"] * 2 + FRAME["psu"]).to_numpy()
    slopes = np.array(
        [
            np.diff([slow_share(weights * (1 + step * (psu == each))) for step in (-1e-5, 1e-5)])[0] / 2e-5
            for each in np.unique(psu)
        ]
    )
    expected = np.sqrt((np.diff(slopes.reshape(-1, 2)) ** 2).sum())
    assert row(rp.Survey(FRAME, **DESIGN).estimate(TRIALS))["se"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("engine", ENGINES)
def test_groups_and_domains_agree_on_every_engine(engine, tmp_path):
    frame = FRAME.with_columns(first=pl.when(pl.col("id") % 9 > 0).then("first"))
    grouped = replicated(rp.Survey(as_engine(frame, engine, tmp_path), **DESIGN), rp.jackknife()).estimate(
        TRIALS, by="kind"
    )
    alone = replicated(rp.Survey(frame, **DESIGN), rp.jackknife()).estimate(TRIALS, where="kind = 2")
    assert "missing first or second" in row(alone)["note"]
    assert_frame_equal(grouped.to_polars().drop("kind")[1:], alone.to_polars(), rel_tol=1e-9)


@pytest.mark.parametrize("generator", [None, rp.jackknife(), rp.brr(fay=0.3)], ids=repr)
def test_an_estimate_at_a_limit_has_a_one_sided_interval(generator):
    survey = rp.Survey(FRAME.with_columns(said=pl.col("id") % 10 == 0, denied=pl.col("id") % 10 > 0), **DESIGN)
    survey = survey if generator is None else replicated(survey, generator)
    low = row(survey.estimate(WARNER))
    high = row(survey.estimate(rp.randomized_response("denied", stats.bernoulli(0.75), stats.bernoulli(0.25))))
    assert (low["estimate"], low["ci_low"], high["estimate"], high["ci_high"]) == (0, 0, 1, 1)
    assert 0 < low["ci_high"] == pytest.approx(1 - high["ci_low"], rel=1e-3)
    assert "highest at this limit" in low["note"]


def test_a_direct_question_that_all_deny_has_the_exact_binomial_interval():
    direct = rp.randomized_response("said", stats.bernoulli(1), stats.bernoulli(0))
    found = row(rp.Survey(pl.DataFrame({"said": [0] * 20})).estimate(direct))
    assert (found["estimate"], found["ci_high"]) == (0, pytest.approx(stats.binomtest(0, 20).proportion_ci().high))


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="they came with scipy 1.15")
def test_the_newer_scipy_distributions_are_the_same():
    survey = rp.Survey(FRAME, **DESIGN)
    newer = rp.randomized_response("first", stats.Normal(mu=50, sigma=6), stats.Normal(mu=40, sigma=9))
    assert_same(survey.estimate(newer), survey.estimate(rp.randomized_response("first", YES[0], NO[0])))
    assert_same(
        survey.estimate(rp.randomized_response("said", stats.Binomial(n=1, p=0.75), stats.Binomial(n=1, p=0.25))),
        survey.estimate(WARNER),
    )


def test_the_z_values_of_table_2():
    found = rp.direct_questioning_test(
        [0.2013, 0.2941, 0.1207, 0.1942, 0.0355],
        [394.5, 408.1, 384.8, 409.5, 339.0],
        [0.0634, 0.1797, 0.1078, 0.1882, 0.0042],
        473,
    )
    assert found["z"].to_list() == pytest.approx([6.098, 3.997, 0.583, 0.234, 3.341], abs=0.04)
    assert found["p_value"][2:].to_list() == pytest.approx([0.2810, 0.4091, 0.0004], abs=0.005)


# Table 1: the mean n* of 25 samples, by n and k, for (share, sigma) of (.10, 6), (.10, 9), (.25, 6) and (.25, 9).
TABLE_1 = {
    (50, 1): (16.2, 7.0, 17.3, 9.2),
    (50, 2): (27.3, 13.1, 30.6, 17.8),
    (50, 3): (32.6, 18.1, 38.2, 23.6),
    (200, 1): (58.3, 24.8, 79.0, 41.2),
    (200, 2): (103.1, 49.6, 124.4, 72.9),
    (200, 3): (136.6, 77.7, 151.0, 97.7),
    (500, 1): (148.4, 59.6, 196.9, 103.6),
    (500, 2): (261.1, 129.3, 309.5, 181.2),
    (500, 3): (345.8, 193.1, 375.6, 242.7),
}


@pytest.mark.slow
def test_the_effective_sizes_of_table_1():
    random, runs, misses = np.random.default_rng(0), 50, []
    for (size, trials), printed in TABLE_1.items():
        for (share, sigma), expected in zip([(0.1, 6), (0.1, 9), (0.25, 6), (0.25, 9)], printed, strict=True):
            member = random.random(size * runs) < share
            drawn = {f"z{trial}": random.normal(40 + 10 * member, sigma).round() for trial in range(trials)}
            survey = rp.Survey(pl.DataFrame({"run": np.arange(size * runs) // size, **drawn}))
            statistic = rp.randomized_response(list(drawn), stats.norm(50, sigma), stats.norm(40, sigma))
            sizes = survey.estimate(statistic.effective_size(), by="run").to_polars()["estimate"].drop_nulls()
            misses.append((sizes.mean() - expected) / (sizes.std() * np.sqrt(1 / 25 + 1 / len(sizes))))
    assert np.abs(misses).max() < 3.5
    assert np.sqrt(np.mean(np.square(misses))) < 1.4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rp.randomized_response(["first", "second"], YES[:1], NO), "2 columns, 1 in yes"),
        (lambda: rp.randomized_response("first", stats.norm(0, -1), NO[0]), "valid parameters"),
        (lambda: rp.randomized_response("first", 0.7, 0.3), "scipy distributions"),
        (lambda: rp.randomized_response("first", stats.poisson(3), NO[0]), "both continuous"),
        (lambda: rp.randomized_response("kind", stats.bernoulli(0.7), stats.bernoulli(0.3)), "the answer 2"),
        (lambda: rp.randomized_response("group", YES[0], NO[0]), "is not a number"),
        (lambda: rp.randomized_response(["said", "low"], stats.bernoulli(1), stats.bernoulli(0)), "only a member"),
        (lambda: rp.direct_questioning_test(20, 400, 10, 470), "from 0 to 1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.Survey(FRAME.with_columns(low=pl.col("x") < 5), **DESIGN).estimate(make())


def test_equal_distributions_and_empty_domains_give_nulls_with_their_reasons():
    survey = replicated(rp.Survey(FRAME, **DESIGN), rp.jackknife())
    blind = row(survey.estimate(rp.randomized_response("first", YES[0], YES[0])))
    assert (blind["estimate"], blind["note"]) == (None, "undefined: the answers say nothing of the share")
    assert row(survey.estimate(TRIALS, where="id < 0"))["note"] == "no rows"


def test_the_command_reads_distributions(tmp_path, capsys):
    FRAME.write_parquet(path := tmp_path / "answers.parquet")
    options = ["--weight", "w", "--strata", "stratum", "--psu", "psu", "--format", "csv"]
    text = "randomized_response([first, second], yes=[norm(50, 6), uniform(0, 2)], no=[norm(40, 9), uniform(0.5, 2)])"
    assert main(["estimate", str(path), text, *options]) == 0
    found = pl.read_csv(capsys.readouterr().out.encode())
    assert found["estimate"].item() == pytest.approx(slow_share(FRAME["w"].to_numpy()))
    assert main(["estimate", str(path), "randomized_response(first, describe(1), norm(0, 1))", *options]) == 1
    assert "'describe' is not a distribution" in capsys.readouterr().err
