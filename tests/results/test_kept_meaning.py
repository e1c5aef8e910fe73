"""Statistics and results mean the same after they are copied, rescaled, pooled or given other degrees of freedom."""

import copy
import datetime
import pickle

import numpy as np
import polars as pl
import pytest
from databases import QUICK
from support import DESIGN, as_engine, assert_same, column, quiet, row, sample, slow_quantile

import replicate as rp

ROWS = sample(rows=(15, 25)).with_columns(
    rare=pl.col("x") > 14, pv1=pl.col("y") + pl.col("x") / 4, pv2=pl.col("y") + pl.col("kind"), always=1
)
SURVEY = rp.Survey(ROWS, **DESIGN)
POOLED = rp.Survey(ROWS.drop("rare"), **DESIGN, plausible={"score": "pv[12]"}).with_columns(rare="score > 37")
COPIES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


def ends(result):
    return result.to_polars().select("ci_low", "ci_high").to_numpy()


@pytest.mark.sampled
@pytest.mark.parametrize("copied", COPIES)
def test_a_copied_statistic_keeps_its_condition(copied):
    expected = [(ROWS["x"] > 8).sum(), (ROWS["x"] <= 8).sum()]
    for _ in range(20):
        # The original is gone, so the next expression is likely to get its address.
        high = copied(rp.mean("y").where(pl.col("x") > 8))
        assert list(column(SURVEY.estimate(high, rp.mean("y").where(pl.col("x") <= 8)), "n")) == expected


@pytest.mark.sampled
@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("survey", [SURVEY, POOLED, SURVEY.with_replicates(rp.brr())], ids=["plain", "pooled", "brr"])
def test_a_copied_result_gives_what_the_original_does(survey, copied):
    found = survey.estimate((100 * rp.proportion("rare")).where(pl.col("x") > 3), by="kind", overall=True)
    for result in (found, found.flag("nchs").simultaneous()):
        again = copied(result)
        assert str(again) == str(result)
        assert again.footnote == result.footnote
        assert_same(again.contrast([0, 1, 0, -1, 0, 0]), result.contrast([0, 1, 0, -1, 0, 0]))


@pytest.mark.sampled
@pytest.mark.parametrize("survey", [SURVEY, POOLED], ids=["plain", "pooled"])
@pytest.mark.parametrize(
    "statistic",
    [rp.proportion("rare"), rp.proportion("rare", "beta"), rp.proportion("always"), rp.odds_ratio("rare", "kind")],
    ids=repr,
)
def test_a_rescaled_interval_is_the_interval_rescaled(survey, statistic):
    lines = [lambda p: 100 * p, lambda p: 1 - p, lambda p: 0.3 - (p / 7 + 0.1) * 3]
    plain, *rescaled = (survey.estimate(line(statistic)) for line in [lambda p: p, *lines])
    for step in (lambda same: same, lambda each: each.satterthwaite(), lambda each: each.simultaneous()):
        for line, found in zip(lines, rescaled, strict=True):
            assert ends(step(found)) == pytest.approx(np.sort(line(ends(step(plain)))))


def test_percentages_are_flagged_and_bounded_together_as_shares_are():
    shares, percent = (SURVEY.estimate(each * rp.proportion("group"), by="rare") for each in (1, 100))
    assert list(column(percent.flag("nchs"), "note")) == list(column(shares.flag("nchs"), "note"))
    shares, percent = (SURVEY.estimate(each * rp.proportion("group")) for each in (1, 100))
    method = "quesenberry_hurst_2"
    assert ends(percent.simultaneous(method)) == pytest.approx(100 * ends(shares.simultaneous(method)))


def test_satterthwaite_keeps_a_family_and_reaches_contrasts():
    means = SURVEY.estimate(rp.mean("y"), by="kind")
    one, other = means.simultaneous(family="all").satterthwaite(), means.satterthwaite().simultaneous(family="all")
    assert str(one) == str(other)
    assert_same(means.satterthwaite().contrast([1, -1]), means.contrast([1, -1]).satterthwaite())


def test_a_family_of_one_row_says_that_nothing_is_adjusted():
    means = SURVEY.estimate(rp.mean("y"), by="group")
    assert all("not adjusted" in note and "family='all'" in note for note in column(means.simultaneous(), "note"))
    assert list(column(means.simultaneous().simultaneous(family="all"), "note")) == [None] * 3


@pytest.mark.parametrize("empty", [("a", 2), ("c", 2), ("c", 1)])
def test_an_interaction_with_an_empty_cell_is_tested_on_what_can_be_estimated(empty):
    rows = ROWS.filter((pl.col("group") != empty[0]) | (pl.col("kind") != empty[1]))
    survey = rp.Survey(rows, **DESIGN)
    found = survey.estimate(rp.glm("y ~ group * C(kind)")).wald("group:C(kind)")
    # What is left is the difference of differences in the two groups that have both kinds.
    means = survey.estimate(rp.mean("y"), by=["group", "kind"], where=f"\"group\" <> '{empty[0]}'")
    difference = row(means.contrast([1, -1, -1, 1]))
    assert row(found)["statistic"] == pytest.approx((difference["estimate"] / difference["se"]) ** 2)
    assert row(found)["df"] == 1
    assert "1 coefficient that cannot be estimated left out" in row(found)["note"]


def test_a_coefficient_that_is_infinite_is_not_left_out_of_a_test():
    rows = ROWS.with_columns(flag=(pl.col("id") % 2 == 0) | (pl.col("group") == "c"))
    found = rp.Survey(rows, **DESIGN).estimate(rp.glm("flag ~ group", family="binomial")).wald()
    assert row(found)["p_value"] is None


@pytest.mark.parametrize(("p", "side"), [(0.005, 1), (0.99, 0)])
def test_the_one_good_end_of_a_woodruff_interval_is_given(p, side):
    y, w = ROWS["y"].to_numpy(), ROWS["w"].to_numpy()
    share = row(SURVEY.with_columns(low=f"y <= {slow_quantile(y, w, p)}").estimate(rp.mean("low")))
    expected = [np.nan, np.nan]
    expected[side] = slow_quantile(y, w, share[("ci_low", "ci_high")[side]])
    found = SURVEY.estimate(rp.quantile("y", p), -rp.quantile("y", p))
    assert ends(found) == pytest.approx(np.array([expected, -np.array(expected[::-1])]), nan_ok=True)
    assert row(found)["se"] is None
    assert_same(found.satterthwaite(), found)


DAYS = (18_000 + pl.col("y") * 10).cast(pl.Int32)
TIMES = ROWS.with_columns(days=pl.when(pl.col("id") != 3).then(DAYS)).with_columns(
    date=pl.col("days").cast(pl.Date),
    moment=pl.col("days").cast(pl.Date).cast(pl.Datetime("us")) + pl.duration(hours=6),
)


def assert_counted_in_days(survey, names):
    expected = row(rp.Survey(TIMES, **DESIGN).estimate(rp.median("days")))
    date = datetime.date(1970, 1, 1) + datetime.timedelta(expected["estimate"])
    found = survey.estimate(*map(rp.median, names)).to_polars().iter_rows(named=True)
    for (name, (shift, text)), own in zip(names.items(), found, strict=True):
        assert [own[each] - shift for each in ("estimate", "ci_low", "ci_high")] == pytest.approx(
            [expected[each] for each in ("estimate", "ci_low", "ci_high")], abs=1e-9
        )
        assert own["note"].startswith(text.format(date))
        assert f"{name} is counted in days" in own["note"]


@pytest.mark.parametrize("engine", ["polars", "pandas", "parquet", "table"])
def test_dates_datetimes_and_durations_have_quantiles(engine, tmp_path):
    rows = TIMES.with_columns(
        zoned=pl.col("moment").dt.cast_time_unit("ms").dt.replace_time_zone("Etc/GMT-3"),
        span=pl.duration(days="days", hours=12),
    )
    names = {
        "date": (0, "{}"),
        "moment": (0.25, "{} 06:00:00 ("),
        "zoned": (0.125, "{} 03:00:00 UTC"),
        "span": (0.5, ""),
    }
    assert_counted_in_days(rp.Survey(as_engine(rows, engine, tmp_path), **DESIGN), names)


@pytest.mark.parametrize("warehouse", QUICK[1:], indirect=True)
def test_dates_have_quantiles_in_a_database(warehouse):
    survey = rp.Survey(warehouse.load(TIMES), **DESIGN)
    assert_counted_in_days(survey, {"date": (0, "{} (interval from"), "moment": (0.25, "{} 06:00:00")})


def test_the_dates_in_a_note_follow_the_numbers():
    survey = rp.Survey(TIMES, **DESIGN)
    found = survey.estimate(rp.median("date"))
    assert "2020-" in row(found)["note"]
    assert "2020-" not in row(found.flag(min_n=1000, suppress=True))["note"]
    assert "2020-" not in row(survey.estimate(rp.median("date") - rp.quantile("date", 0.3)))["note"]
    with quiet():
        replicated = survey.with_replicates(rp.brr()).estimate(*(rp.median(x, "replicate") for x in ("date", "days")))
    assert len(set(column(replicated, "se"))) == 1
    for statistic in (rp.mean("date"), rp.total("moment"), rp.gini("date")):
        with pytest.raises(rp.ReplicateError, match="with_columns"):
            survey.estimate(statistic)


def by_name(name):
    """What the methods of a result give, where the column of the groups has this name."""
    survey = rp.Survey(ROWS.rename({"group": name}), **DESIGN)
    shares = survey.estimate(100 * rp.proportion("rare"), by=name, overall=True, precision=True)
    means, tests = survey.estimate(rp.mean("y"), by=name), survey.test(rp.independence("rare", "kind"), by=name)
    results = [shares.flag("nchs"), shares.simultaneous().satterthwaite(), means.wls("1").fitted(), tests]
    results += [means.wald([1, -1, 0]), rp.two_way(survey, "rare", "kind", by=name, shares="row")]
    assert all(map(str, results))
    return [frame.rows() for frame in (tests.design_effects(), *(result.to_polars() for result in results))]


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["design_effect", "_scale", "label", "overall", "^x$", "*"])
def test_the_name_of_a_by_column_changes_no_number(name):
    assert by_name(name) == by_name("plain")
