"""Independent samples within one file, against each one's rows alone; and the slips that a file shows."""

import math

import numpy as np
import polars as pl
import pytest
from databases import on
from support import assert_same, column, row, sample

import replicate as rp

NUMBERS = ["estimate", "se", "ci_low", "ci_high", "df", "n"]
SCORE = {"plausible": {"score": "pv[1-3]"}}


def country(name, seed, zones):
    random, size = np.random.default_rng(seed), zones * 6
    y = random.normal(500, 80, size)
    design = {"JKZONE": np.arange(size) // 6 + 1, "JKREP": np.arange(size) % 2, "TOTWGT": random.uniform(5, 20, size)}
    scores = {f"pv{m}": y + random.normal(0, 60, size) for m in (1, 2, 3)}
    return pl.DataFrame({"IDCNTRY": name, "girl": np.arange(size) // 2 % 2, "y": y, **design, **scores})


COUNTRIES = [country(10 * place + 10, place, zones) for place, zones in enumerate((5, 12, 8))]
ALL = pl.concat(COUNTRIES)


def numbers(result):
    return result.to_polars().select(NUMBERS).to_numpy().astype(float)


def each_alone(frames, *statistics, by=None, **arguments):
    return np.vstack([numbers(rp.Survey(frame, **arguments).estimate(*statistics, by=by)) for frame in frames])


@pytest.mark.parametrize("variable", ["y", "score"])
def test_countries_have_their_own_df_and_no_covariance(variable):
    found = rp.Survey(ALL, preset="timss", **SCORE).estimate(rp.mean(variable), by="IDCNTRY")
    own = each_alone(COUNTRIES, rp.mean(variable), preset="timss", **SCORE)
    means, se = own[:, 0], own[:, 1]
    assert numbers(found) == pytest.approx(own)
    assert found.covariance() == pytest.approx(np.diag(se**2))
    for difference in (found.contrast([1, 0, -1]), found.transform(lambda each: each[0] - each[2])):
        assert row(difference)["se"] == pytest.approx(math.hypot(se[0], se[2]), rel=1e-6)
    average = row(found.average())
    assert (average["estimate"], average["se"]) == pytest.approx((means.mean(), math.hypot(*se) / 3))
    if variable == "y":
        assert (row(found.contrast([1, 0, -1]))["df"], average["df"]) == (13, 25)
        assert found.replicates().shape == (24, 3)


def test_an_estimate_across_countries_keeps_the_replicates_as_given():
    separate, given = (rp.Survey(ALL, preset="timss", **SCORE, samples=each) for each in (None, []))
    assert_same(*(each.estimate(rp.mean("score"), rp.glm("y ~ girl")) for each in (separate, given)))
    found, plain = (each.estimate(rp.mean("y"), by="IDCNTRY", overall=True) for each in (separate, given))
    assert_same(found.contrast([1, 1, 0, -2]), plain.contrast([1, 1, 0, -2]))
    assert found.replicates() == pytest.approx(plain.replicates())
    assert row(found.transform(lambda each: each[0] - each[1]))["se"] == pytest.approx(
        math.hypot(*column(found, "se")[:2])
    )
    assert row(separate.estimate(rp.count()))["note"] == "a total over 3 samples"
    assert row(separate.estimate(rp.count(), where="IDCNTRY = 10"))["df"] == 5


def test_the_average_of_countries_keeps_the_other_groups_and_names_what_it_leaves_out():
    frame = ALL.with_columns(y=pl.when((pl.col("IDCNTRY") != 20) | (pl.col("girl") == 0)).then("y"))
    found = rp.Survey(frame, preset="timss").estimate(rp.mean("y"), by=["IDCNTRY", "girl"], overall=True)
    own, averages = each_alone(COUNTRIES, rp.mean("y"), by="girl", preset="timss"), found.average("idcntry")
    assert averages.to_polars().select("girl", "statistic", "variable", "note").rows() == [
        (0, "average of mean", "y", None),
        (1, "average of mean", "y", "1 group with no estimate left out of the average"),
    ]
    assert column(averages, "estimate") == pytest.approx([own[::2, 0].mean(), own[[1, 5], 0].mean()])
    assert column(averages, "se") == pytest.approx([math.hypot(*own[::2, 1]) / 3, math.hypot(*own[[1, 5], 1]) / 2])
    with pytest.raises(rp.ReplicateError, match="one of 'IDCNTRY', 'girl'"):
        found.average()


def test_the_column_of_countries_may_be_recoded():
    recoded = rp.Survey(ALL, preset="timss").with_columns(IDCNTRY="IDCNTRY > 10")
    assert column(recoded.estimate(rp.mean("y"), by="IDCNTRY"), "df").tolist() == [5, 12]


def test_cycles_of_several_countries_stack():
    later = [country(10, 7, 6), country(20, 8, 4)]
    surveys = {2019: rp.Survey(ALL, preset="timss"), 2023: rp.Survey(pl.concat(later), preset="timss-2011")}
    found = rp.stack(surveys, name="cycle", average=True).estimate(rp.total("y"), by=["cycle", "IDCNTRY"])
    own = np.vstack(
        [each_alone(COUNTRIES, rp.total("y"), preset="timss"), each_alone(later, rp.total("y"), preset="timss-2011")]
    )
    assert numbers(found) == pytest.approx(own)
    assert found.covariance() == pytest.approx(np.diag(own[:, 1] ** 2), abs=1e-3)


def adults(name, method, count, fay):
    random = np.random.default_rng(count)
    w = random.uniform(50, 150, 30)
    weights = {f"SPFWT{r}": w * random.uniform(0.6, 1.4, 30) * (r <= count) for r in range(1, 9)}
    fields = {"CNTRYID": name, "VEMETHOD": method, "VENREPS": count, "VEFAYFAC": fay}
    return pl.DataFrame({"y": random.normal(270, 40, 30), "SPFWT0": w, **fields, **weights})


@pytest.mark.slow
@on(["duckdb", "postgres"])
def test_each_piaac_country_has_its_own_method(warehouse, tmp_path):
    frames = [
        adults(*each)
        for each in [("a", "JK1", 8, 0.0), ("b", "JK2", 5, 0.0), ("c", "FAY", 4, 0.3), ("d", "JK2", 7, 0.0)]
    ]
    own, every = each_alone(frames, rp.mean("y"), preset="piaac"), pl.concat(frames)
    rp.Survey(every, preset="piaac").write(tmp_path / "piaac.parquet")
    for survey in (rp.Survey(warehouse.load(every), preset="piaac"), rp.Survey(tmp_path / "piaac.parquet")):
        found = survey.estimate(rp.mean("y"), by="CNTRYID")
        assert numbers(found) == pytest.approx(own)
        assert found.covariance() == pytest.approx(np.diag(own[:, 1] ** 2))
    with pytest.raises(rp.ReplicateError, match="as samples="):
        rp.Survey(every.drop("CNTRYID"), preset="piaac")


@pytest.mark.sampled
@on(["duckdb"])
@pytest.mark.parametrize("psu", ["psu", None])
@pytest.mark.parametrize("lonely", ["center", "collapse"])
def test_a_design_is_nested_in_its_samples(psu, lonely, warehouse):
    frames = [
        sample((2, 3, 1), year, rows=(1, 2) if psu is None else (3, 6)).with_columns(year=year) for year in (1, 2)
    ]
    design = {"weight": "w", "strata": "stratum", "psu": psu, "lonely": lonely}
    own = each_alone(frames, rp.total("y"), **design)
    for data in (pl.concat(frames), warehouse.load(pl.concat(frames))):
        found = rp.Survey(data, **design, samples="year").estimate(rp.total("y"), by="year")
        assert numbers(found) == pytest.approx(own)
        change = row(found.contrast([-1, 1]))
        assert (change["se"], change["df"]) == pytest.approx((math.hypot(*own[:, 1]), own[:, 4].sum()))


def test_samples_do_not_pass_for_a_design_when_replicates_are_joined():
    weights = rp.Survey(ALL.with_row_index("id"), preset="timss").to_polars().select("id", "^repw.*$")
    main = rp.Survey(ALL.with_row_index("id"), weight="TOTWGT", samples="IDCNTRY")
    joined = main.join_replicates(weights, on="id", replicates="repw[0-9]+", scale=0.5)
    assert row(joined.estimate(rp.mean("y"), by="IDCNTRY").contrast([1, -1, 0]))["df"] == 46
    with pytest.raises(rp.ReplicateError, match="needs the design"):
        joined.estimate(rp.mean("y"), variance="linearization")


def test_cycles_under_a_preset_for_one_warn():
    cycles = [
        sample((2,) * 15, cycle).select(
            WTMEC2YR="w", SDMVSTRA=pl.col("stratum") + 15 * cycle, SDMVPSU="psu", SDDSRVYR=cycle
        )
        for cycle in (8, 9)
    ]
    both = pl.concat(cycles)
    for frame, seen in ((both, "'SDDSRVYR' has 2 values"), (both.drop("SDDSRVYR"), "30 strata")):
        with pytest.warns(rp.ReplicateWarning, match=f"{seen}.*rp.stack"):
            rp.Survey(frame, preset="nhanes-mec")
    rp.Survey(cycles[0], preset="nhanes-mec")
    rp.Survey(both, preset="nhanes-mec", weight="WTMEC2YR / 2")
    assert row(rp.Survey(both, preset="nhanes-mec", samples="SDDSRVYR").estimate(rp.count()))["note"]


def test_years_that_share_their_psus_are_not_stacked_silently():
    years = {year: sample(seed=year).select(WTFA_A="w", PSTRAT="stratum", PPSU="psu", SRVY_YR=year) for year in (1, 2)}
    with pytest.warns(rp.ReplicateWarning, match="years of 'nhis' share PSUs"):
        rp.stack({year: rp.Survey(frame, preset="nhis") for year, frame in years.items()})
    with pytest.warns(rp.ReplicateWarning, match="Pool such years in one survey"):
        rp.Survey(pl.concat(years.values()), preset="nhis")


def family(prefix, weights, count):
    factors = np.random.default_rng(0).choice([0.3, 1, 1, 1.7], (count, len(weights)))
    return {f"{prefix}{number}": weights * each for number, each in enumerate(factors, 1)}


W = np.linspace(50, 150, 40)


@pytest.mark.sampled
@on(["duckdb"])
@pytest.mark.parametrize("years", [2, 3, 0.5])
def test_replicates_that_were_not_divided_with_their_weight_warn(years, warehouse):
    frame = pl.DataFrame({"PWGTP": W / years, **family("PWGTP", W, 80)})
    for data in (frame, warehouse.load(frame)):
        with pytest.warns(rp.ReplicateWarning, match="divide the replicates too"):
            rp.Survey(data, preset="acs").estimate(rp.count())


def test_replicates_of_another_weight_warn():
    frame = pl.DataFrame({"PWGTP": W, "WGTP": W[::-1], **family("PWGTP", W, 80), **family("WGTP", W[::-1], 80)})
    for data, arguments in (
        (frame, {"preset": "acs"}),
        (frame.drop("WGTP"), {"preset": "acs"}),
        (frame, {"weight": "PWGTP", "method": "sdr"}),
    ):
        with pytest.warns(rp.ReplicateWarning, match="but the main weight is 'PWGTP'"):
            rp.Survey(data, replicates="WGTP[0-9]+", **arguments)
    rp.Survey(frame, preset="acs", weight="WGTP", replicates="WGTP[0-9]+")


def test_scf_replicates_without_their_multiplicities_warn():
    frame = pl.DataFrame({"X42001": W, **family("WT1B", W, 9), **family("MM", np.ones(40), 9)})
    with pytest.warns(rp.ReplicateWarning, match="without their multiplicities"):
        rp.Survey(frame, weight="X42001", replicates="WT1B[0-9]+", method="bootstrap")
