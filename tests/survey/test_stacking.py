"""A stack of independent samples, against the separate surveys combined by hand."""

import math
import pickle

import numpy as np
import polars as pl
import pytest
from databases import on
from support import ROOT, as_engine, assert_same, column, row, sample

import replicate as rp

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
NUMBERS = ["estimate", "se", "ci_low", "ci_high", "df", "n"]
STATISTICS = rp.total("y"), rp.mean("y"), rp.median("y"), rp.glm("y ~ x"), rp.glm("I(y > 28) ~ x", family="binomial")


def supplied(seed, generator, **arguments):
    frame = sample(seed=seed)
    made = rp.Survey(frame, **DESIGN).with_replicates(generator)
    weights = made.to_polars().select(pl.col("^repw.*$").name.replace("repw", "r"))
    return rp.Survey(frame.hstack(weights), weight="w", replicates="r[0-9]+", **arguments)


def two_stages(seed):
    frame = sample((2, 3, 4), seed).with_columns(psus=10, rows=40)
    return rp.Survey(frame, weight="w", strata="stratum", psu=["psu", "id"], fpc=["psus", "rows"])


KINDS = {
    "design": lambda seed: rp.Survey(sample(seed=seed), **DESIGN),
    "rows": lambda seed: rp.Survey(sample(seed=seed), weight="w"),
    "stages": two_stages,
    "center": lambda seed: rp.Survey(sample((2, 1, 3, 2), seed), **DESIGN, lonely="center"),
    "average": lambda seed: rp.Survey(sample((2, 1, 3, 2)[seed - 1 :], seed), **DESIGN, lonely="average"),
    "collapse": lambda seed: rp.Survey(sample((2, 3, 2, 1), seed), **DESIGN, lonely="collapse"),
    "fay": lambda seed: supplied(seed, rp.brr(fay=0.5), method="brr", fay=0.5),
    "bootstrap": lambda seed: supplied(seed, rp.bootstrap(20), method="bootstrap", center="mean", df=15),
    "generated": lambda seed: KINDS["design"](seed).with_replicates(rp.jackknife()),
    "raked": lambda seed: KINDS["generated"](seed).adjust(rp.rake({"kind": {1: 5000, 2: 4000}})),
}
PAIRS = [
    ("design", "design"),
    ("rows", "stages"),
    ("center", "center"),
    ("collapse", "center"),
    ("fay", "bootstrap"),
    ("generated", "generated"),
    ("raked", "fay"),
]


def numbers(result):
    return result.to_polars().select(NUMBERS).to_numpy().astype(float)


def pair(first, second, **options):
    surveys = {"early": KINDS[first](1), "late": KINDS[second](2)}
    return rp.stack(surveys, name="wave", **options), *surveys.values()


@pytest.mark.sampled
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_each_sample_keeps_its_estimates_and_they_are_independent(first, second):
    stacked, *alone = pair(first, second, average={"early": 1, "late": 3})
    found, own = stacked.estimate(*STATISTICS, by="wave"), [each.estimate(*STATISTICS) for each in alone]
    assert numbers(found) == pytest.approx(np.vstack([numbers(each) for each in own]), rel=1e-6)
    size = len(own[0])
    expected = np.zeros((2 * size, 2 * size))
    expected[:size, :size], expected[size:, size:] = (each.covariance() for each in own)
    scale = np.outer(*[column(found, "se")] * 2)
    assert found.covariance() / scale == pytest.approx(expected / scale, abs=1e-6)
    (early, late), se, df = ([row(each)[name] for each in own] for name in ("estimate", "se", "df"))
    change = row(found.contrast(np.eye(2 * size)[size] - np.eye(2 * size)[0]))
    assert (change["estimate"], change["se"], change["df"]) == pytest.approx((late - early, math.hypot(*se), sum(df)))
    pooled = row(stacked.estimate(rp.total("y")))
    by_hand = early / 4 + late * 3 / 4, math.hypot(se[0] / 4, se[1] * 3 / 4), sum(df), None
    assert (pooled["estimate"], pooled["se"], pooled["df"], pooled["note"]) == pytest.approx(by_hand)


def test_lonely_strata_are_averaged_within_each_sample():
    stacked, *alone = pair("average", "average")
    own = np.vstack([numbers(each.estimate(rp.mean("y"))) for each in alone])
    assert numbers(stacked.estimate(rp.mean("y"), by="wave")) == pytest.approx(own)


def test_a_mean_across_designs_is_linearized_in_each():
    stacked, *alone = pair("center", "stages")
    found = row(stacked.estimate(rp.mean("y")))
    totals = [each.estimate(rp.total("y"), rp.count()) for each in alone]
    above, below = sum(column(each, "estimate") for each in totals)
    slopes = np.array([1, -above / below]) / below
    variance = sum(slopes @ each.covariance() @ slopes for each in totals)
    assert (found["estimate"], found["se"]) == pytest.approx((above / below, variance**0.5))


def test_a_mean_across_replicates_moves_one_sample_at_a_time():
    stacked, *alone = pair("fay", "bootstrap")
    totals = [each.estimate(rp.total("y"), rp.count()) for each in alone]
    full, variance = [column(each, "estimate") for each in totals], 0
    mean = np.divide(*sum(full))
    for survey, own, other in zip(alone, totals, full[::-1], strict=True):
        means = np.divide(*(own.replicates() + other).T)
        variance += survey.coefficients @ (means - (mean if survey is alone[0] else means.mean())) ** 2
    assert row(stacked.estimate(rp.mean("y")))["se"] == pytest.approx(variance**0.5)
    # A model across the samples: the slope of the sample is the change in the mean.
    slope = stacked.estimate(rp.glm("y ~ wave")).to_polars().row(1, named=True)
    assert slope["se"] == pytest.approx(math.hypot(*(row(each.estimate(rp.mean("y")))["se"] for each in alone)))


def test_undefined_replicates_are_made_up_for_within_their_own_sample():
    half = supplied(1, rp.brr(), method="brr")
    stacked, where = rp.stack({1: half, 2: KINDS["bootstrap"](2)}), "stratum <= 2 AND psu = 1"
    found, own = (
        row(stacked.estimate(rp.mean("y"), by="sample", where=where)),
        row(half.estimate(rp.mean("y"), where=where)),
    )
    assert "undefined replicates" in own["note"]
    assert (found["se"], found["note"]) == pytest.approx((own["se"], own["note"]))


def test_a_design_beside_replicates_gets_a_jackknife():
    with pytest.warns(rp.ReplicateWarning, match=r"'early' gets the replicates of jackknife\(\)"):
        stacked, *alone = pair("design", "fay")
    own = np.vstack([numbers(each.estimate(rp.total("y"))) for each in alone])
    assert numbers(stacked.estimate(rp.total("y"), by="wave")) == pytest.approx(own)
    with pytest.raises(rp.ReplicateError, match="needs the design"):
        stacked.estimate(rp.total("y"), variance="linearization")


@pytest.mark.parametrize(("first", "second"), [("design", "design"), ("fay", "bootstrap")])
def test_tests_by_sample_are_each_ones_own(first, second):
    stacked, *alone = pair(first, second)
    hypothesis, shown = rp.independence("group", "kind"), ["statistic", "df", "df_denominator", "p_value"]
    own = pl.concat(each.test(hypothesis).to_polars().select(shown) for each in alone).to_numpy()
    found = stacked.test(hypothesis, by="wave").to_polars().select(shown).to_numpy()
    assert found == pytest.approx(own, rel=1e-6, nan_ok=True)


def test_generated_replicates_centre_a_lonely_psu_in_its_sample():
    stacked, *alone = pair("center", "center")
    own = np.vstack([numbers(each.estimate(rp.total("y"))) for each in alone])
    generated = stacked.with_replicates(rp.jackknife())
    for survey in (generated, rp.Survey(generated.to_polars())):
        assert numbers(survey.estimate(rp.total("y"), by="wave")) == pytest.approx(own)


def test_a_total_says_what_it_is_over():
    added, averaged = (pair("fay", "bootstrap", average=each)[0] for each in (False, True))
    assert column(added.estimate(rp.count(), rp.mean("y")), "note").tolist() == ["a total over 2 samples", None]
    assert column(added.estimate(rp.count(), by="wave"), "note").tolist() == [None, None]
    assert "'early', 'late', by 'wave', averaged" in repr(averaged)
    assert "with 0 for 1 that had no such rows" in row(averaged.estimate(rp.count(), where="wave = 'late'"))["note"]
    early, late, both = column(averaged.estimate(rp.count(), by="WAVE", overall=True), "estimate")
    assert both == pytest.approx((early + late) / 2)


def scores(seed, name, **arguments):
    frame, noise = sample(seed=seed), np.random.default_rng(seed).normal
    frame = frame.with_columns(
        (pl.col("y") + pl.Series(noise(0, 9, frame.height))).alias(f"{name}{m}") for m in (1, 2, 3)
    )
    return rp.Survey(frame, **DESIGN, plausible={"score": f"{name}[1-3]"}, **arguments)


def test_plausible_values_of_different_samples_are_not_paired():
    alone = [scores(1, "pv"), scores(2, "math")]
    found = rp.stack(dict(enumerate(alone))).estimate(rp.mean("score"), by="sample")
    own = np.vstack([numbers(each.estimate(rp.mean("score"))) for each in alone])
    assert numbers(found) == pytest.approx(own)
    assert found.covariance() == pytest.approx(np.diag(own[:, 1] ** 2))
    assert row(pickle.loads(pickle.dumps(found)).contrast([1, -1]))["se"] == pytest.approx(math.hypot(*own[:, 1]))
    sum_and_difference = found.contrast([[1, 1], [1, -1]])
    assert row(sum_and_difference.contrast([0.5, 0.5]))["se"] == pytest.approx(own[0, 1])
    with pytest.raises(rp.ReplicateError, match="differ in how they pool"):
        rp.stack({1: alone[0], 2: scores(2, "pv", sampling_variance="first")})


def test_corrected_tests_of_plausible_values_by_sample_are_each_ones_own():
    alone = [scores(seed, name).with_columns(high="score > 28") for seed, name in ((1, "pv"), (2, "math"))]
    hypothesis, methods = rp.independence("high", "group"), ["fay_corrected", "rao_scott_corrected"]
    own = np.concatenate([column(each.test(hypothesis, methods=methods), "p_value") for each in alone])
    found = rp.stack(dict(enumerate(alone))).test(hypothesis, by="sample", methods=methods)
    assert column(found, "p_value") == pytest.approx(own)


def test_stacked_imputations_and_what_is_derived_from_their_number():
    def imputed(seed):
        frame = pl.concat(sample(seed=seed).with_columns(m=m, y=pl.col("y") + m * seed * pl.col("x")) for m in (1, 2))
        return rp.Survey(frame, **DESIGN, imputation="m").with_columns(is_first="m = 1")

    stacked = rp.stack({1: imputed(1), 2: imputed(2)})
    own = np.vstack([numbers(imputed(seed).estimate(rp.mean("y"))) for seed in (1, 2)])
    assert numbers(stacked.estimate(rp.mean("y"), by="sample")) == pytest.approx(own)
    with pytest.raises(rp.ReplicateError, match="derived from 'm'"):
        stacked.estimate(rp.total("y"), where="is_first")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["csv", "table"])
def test_samples_stream_from_files_and_tables(engine, tmp_path):
    surveys = {seed: rp.Survey(as_engine(sample(seed=seed), engine, tmp_path), **DESIGN) for seed in (1, 2)}
    in_memory = rp.stack({seed: KINDS["design"](seed) for seed in (1, 2)})
    assert_same(*(each.estimate(rp.mean("y"), by="group", where="x > 5") for each in (rp.stack(surveys), in_memory)))


@pytest.mark.slow
@on(["duckdb", "postgres"])
@pytest.mark.parametrize(("first", "second"), [("center", "stages"), ("fay", "bootstrap")])
def test_a_stack_is_written_and_reopened(first, second, warehouse, tmp_path):
    stacked = pair(first, second, average=[1, 2])[0]
    table = rp.table(warehouse.connection, warehouse.name())
    for place in (tmp_path / "stack.csv", table):
        stacked.write(place)
        found = [
            each.estimate(rp.total("y"), rp.mean("y"), by="wave", overall=True) for each in (stacked, rp.Survey(place))
        ]
        assert_same(*found)
    with pytest.raises(rp.ReplicateError, match="One query cannot"):
        rp.Survey(table).sql(rp.mean("y"))
    if warehouse.kind == "postgres":
        with pytest.raises(rp.ReplicateError, match="declare a survey of it with samples="):
            rp.stack({1: rp.Survey(warehouse.load(sample()), weight="w")})


def test_a_column_that_holds_the_label_gives_way_to_the_stacks():
    surveys = {year: rp.Survey(sample(seed=year).with_columns(YEAR=float(year)), **DESIGN) for year in (2021, 2022)}
    assert column(rp.stack(surveys, name="year").estimate(rp.count(), by="year"), "year").tolist() == [2021, 2022]


def test_columns_keep_their_kinds():
    health = pl.Enum(["poor", "fair", "good"])
    first = pl.DataFrame({"sex": [1, 2], "area": ["07", "12"], "health": pl.Series(["good", "poor"], dtype=health)})
    second = pl.DataFrame({"SEX": [2.0, 3.0], "area": [7, 7], "new": [1.5, 2.5]})
    first = rp.Survey(first).with_labels(sex={2: "woman", 1: "man"})
    stacked = rp.stack({2024: first, 2019: rp.Survey(second).with_labels(SEX={2: "Woman", 3: "other"})}, name="year")

    def counts(name):
        return stacked.estimate(rp.count(), by=name).to_polars().select(name, "n").rows()

    assert counts("year") == [(2024, 2), (2019, 2)]
    assert counts("sex") == [("woman", 2), ("man", 1), ("other", 1)]
    assert counts("area") == [("07", 3), ("12", 1)]
    assert counts("health") == [("poor", 1), ("good", 1), (None, 2)]
    assert row(stacked.estimate(rp.mean("new")))["note"] == "2 rows with missing new left out"
    with pytest.warns(rp.ReplicateWarning, match="different labels.*'sex'"):
        rp.stack({1: first, 2: rp.Survey(second).with_labels(SEX={2: "man"})})


@pytest.mark.parametrize(
    ("surveys", "options", "message"),
    [
        (lambda one: [one, one], {}, "takes a dict"),
        (lambda one: {1: one, 2: "a.csv"}, {}, "Sample 2 is a str"),
        (lambda one: {1: one, "b": one}, {}, "all text or all whole numbers"),
        (lambda one: {1: one}, {"name": "GROUP"}, "already has a column 'group'"),
        (lambda one: {1: one, 2: one}, {"average": {1: 1, 3: 1}}, "a positive share for each"),
        (lambda one: {1: one, 2: one}, {"average": [1, 0]}, "a positive share for each"),
        (lambda one: {1: one, 2: rp.Survey(sample((2, 1)), **DESIGN)}, {}, r"only one PSU in 1 stratum \(2\)"),
        (lambda one: {1: KINDS["center"](1), 2: KINDS["average"](1)}, {}, "differ in their remedy"),
    ],
)
def test_bad_stacks_are_refused(surveys, options, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.stack(surveys(KINDS["design"](1)), **options)


def test_format_version_3_opens_whole():
    found = rp.Survey(ROOT / "tests/formats/version_3.parquet").estimate(rp.total("y"), by="year", overall=True)
    expected = [[40, 20, 5], [80, 20, 1], [60, 200**0.5, 6]]
    assert found.to_polars().select("estimate", "se", "df").to_numpy() == pytest.approx(np.array(expected))
