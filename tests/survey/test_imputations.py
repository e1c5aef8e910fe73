"""Plausible values and stacked imputations, against Rubin's rules worked out from the imputations one at a time."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special, stats
from support import (
    ALL_STATISTICS,
    DESIGN,
    ENGINES,
    GENERATORS,
    ROOT,
    as_engine,
    column,
    replicated,
    row,
    sample,
    slow_quantile,
)

import replicate as rp
from replicate.cli import main

M = 3
BASE = sample(rows=(8, 14), seed=3)
_RANDOM = np.random.default_rng(1)
# y and kind are imputed. x and group are complete.
COMPLETE = [
    BASE.with_columns(
        y=pl.col("y") + _RANDOM.normal(0, 2, BASE.height),
        kind=np.where(_RANDOM.random(BASE.height) < 0.15, 3 - BASE["kind"].to_numpy(), BASE["kind"].to_numpy()),
    )
    for _ in range(M)
]
PLAUSIBLE = {"y": "pv[0-9]+y", "kind": "pv[0-9]+kind"}
FORMS = ["plausible", "stacked"]


def laid_out(form, frames=COMPLETE):
    if form == "stacked":
        stacked = pl.concat(frame.with_columns(imp=m) for m, frame in enumerate(frames, 1))
        return stacked.sort("id", -pl.col("imp")), {"imputation": "imp"}
    values = [frame[name].alias(f"pv{m}{name}") for m, frame in enumerate(frames, 1) for name in PLAUSIBLE]
    return frames[0].drop(*PLAUSIBLE).with_columns(values), {"plausible": PLAUSIBLE}


def imputed(form, frames=COMPLETE, **arguments):
    frame, declared = laid_out(form, frames)
    return rp.Survey(frame, **{**DESIGN, **declared, **arguments})


def singly(ask, frames=COMPLETE, **arguments):
    return [ask(rp.Survey(frame, **{**DESIGN, **arguments})) for frame in frames]


def rubin(estimates, errors, complete, first=False):
    estimates, variances, count = np.array(estimates), np.array(errors) ** 2, len(estimates)
    between = ((estimates - estimates.mean(0)) ** 2).sum(0) / (count - 1)
    total = (variances[0] if first else variances.mean(0)) + (1 + 1 / count) * between
    share = (1 + 1 / count) * between / total
    with np.errstate(all="ignore"):
        large, observed = (count - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
        df = np.where(share > 1e-20, large * observed / (large + observed), complete)
    return estimates.mean(0), np.sqrt(total), df


def assert_pooled(result, singles, first=False):
    estimates, errors, dfs = ([column(each, name) for each in singles] for name in ("estimate", "se", "df"))
    for name, expected in zip(("estimate", "se", "df"), rubin(estimates, errors, np.mean(dfs, 0), first), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(column(result, name), expected, rtol=1e-8, err_msg=name)


def check(form, ask, **arguments):
    assert_pooled(ask(imputed(form, **arguments)), singly(ask, **arguments))


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.mark.slow
@pytest.mark.parametrize("generator", [None, rp.brr(fay=0.3)], ids=str)
def test_every_statistic_is_pooled(form, generator):
    standardized = rp.mean("y").standardize("kind", {1: 0.3, 2: 0.7})
    statistics = [*ALL_STATISTICS, standardized, rp.mean("x").standardize("kind", {1: 0.5, 2: 0.5}), rp.median("y")]
    check(form, lambda survey: (survey.with_replicates(generator) if generator else survey).estimate(*statistics))


@pytest.mark.sampled
@pytest.mark.parametrize("generator", GENERATORS, ids=str)
def test_every_generator(form, generator):
    check(form, lambda survey: replicated(survey, generator).estimate(rp.mean("y"), rp.total("x"), by="kind"))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "domain",
    [{"by": "kind"}, {"by": ["group", "kind"]}, {"where": "y > 27"}, {"where": pl.col("kind") == 1, "by": "group"}],
    ids=["by", "by two", "where", "expression and by"],
)
def test_a_complete_variable_in_an_imputed_domain(form, domain):
    check(form, lambda survey: survey.estimate(rp.mean("x"), rp.count(), **domain))


def test_derived_variables(form):
    def ask(survey):
        derived = survey.with_columns(high="y > 28", twice=pl.col("x") * 2).with_columns(part="high::int * twice")
        return derived.estimate(rp.mean("part"), rp.proportion("high"), rp.mean("x").where("high"), by="kind")

    check(form, ask)


def test_a_statistic_of_complete_variables_is_left_as_it_is(form):
    result = imputed(form).estimate(rp.median("x"), rp.proportion("group"), rp.mean("y")).to_polars().head(4)
    expected = rp.Survey(BASE, **DESIGN).estimate(rp.median("x"), rp.proportion("group")).to_polars()
    for name in ("estimate", "se", "ci_low", "ci_high", "df", "n"):
        np.testing.assert_allclose(result[name], expected[name])


def test_the_sampling_variance_of_the_first(form):
    def ask(survey):
        return survey.estimate(rp.mean("y"), by="group")

    result = ask(imputed(form, sampling_variance="first"))
    assert_pooled(result, singly(ask), first=True)
    np.testing.assert_allclose(np.diag(result.covariance()), column(result, "se") ** 2)
    assert "sampling variance of the first" in result.footnote


def test_intervals_use_the_pooled_df(form):
    mean, share, _ = imputed(form).estimate(rp.mean("y"), rp.proportion("kind"), level=0.9).to_polars().rows(named=True)
    assert mean["ci_high"] == pytest.approx(mean["estimate"] + stats.t.ppf(0.95, mean["df"]) * mean["se"])
    p, margin = share["estimate"], stats.t.ppf(0.95, share["df"]) * share["se"]
    assert share["ci_low"] == pytest.approx(special.expit(special.logit(p) - margin / (p * (1 - p))))


def test_infinite_df_give_rubins_own(form):
    singles = singly(lambda survey: row(survey.estimate(rp.mean("y"))))
    within, between = np.mean([s["se"] ** 2 for s in singles]), np.var([s["estimate"] for s in singles], ddof=1)
    expected = (M - 1) * (1 + within / ((1 + 1 / M) * between)) ** 2
    assert row(imputed(form, df=np.inf).estimate(rp.mean("y")))["df"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_group_or_level_of_some_imputations_only(form):
    rare = pl.when(pl.col("id") % 9 == 0).then(0).otherwise("kind").alias("kind")
    frames = [COMPLETE[0], COMPLETE[1].with_columns(rare), COMPLETE[2]]
    survey = imputed(form, frames).with_replicates(rp.jackknife())

    def shares(survey):
        marked = survey.with_columns(**{f"is{k}": f"(kind = {k})::int" for k in range(3)})
        return marked.with_replicates(rp.jackknife()).estimate(*(rp.mean(f"is{k}") for k in range(3)))

    result = survey.estimate(rp.proportion("kind"))
    assert column(result, "term").tolist() == ["0", "1", "2"]
    assert_pooled(result, singly(shares, frames))
    assert result.to_polars()["note"].null_count() == 3

    grouped = survey.estimate(rp.count(), rp.mean("x"), by="kind").to_polars()
    count, mean = grouped.filter(kind=0).rows(named=True)
    alone = row(rp.Survey(frames[1], **DESIGN).estimate(rp.count(), where="kind = 0"))
    estimate, se, _ = rubin([0, alone["estimate"], 0], [0, alone["se"], 0], 1)
    assert (count["estimate"], count["se"]) == pytest.approx((estimate, se))
    assert "no interval" not in (count["note"] or "")
    assert (mean["estimate"], mean["se"]) == (None, None)
    assert "in some imputations" in mean["note"]
    others = singly(lambda survey: survey.estimate(rp.count(), rp.mean("x"), by="kind", where="kind > 0"), frames)
    np.testing.assert_allclose(grouped["estimate"][2:], np.mean([column(each, "estimate") for each in others], 0))


def test_a_domain_that_is_empty_in_the_first_imputation_or_in_all(form):
    frames = [COMPLETE[0].with_columns(y=0.0), *COMPLETE[1:]]
    result = imputed(form, frames).estimate(rp.count(), by="group", where="y > 1")
    np.testing.assert_allclose(column(result, "estimate"), BASE.group_by("group").sum().sort("group")["w"] * 2 / 3)
    with pytest.warns(rp.ReplicateWarning, match="No row meets"):
        assert imputed(form).estimate(rp.proportion("kind"), by="group", where="y > 999").to_polars().is_empty()


def test_plausible_columns_of_different_types():
    frame, declared = laid_out("plausible")
    mixed = frame.with_columns(pl.col("pv1kind").cast(pl.Int8), pl.col("pv2kind").cast(pl.Float64))

    def ask(survey):
        return survey.estimate(rp.mean("y"), rp.proportion("group"), by="kind")

    assert_pooled(ask(rp.Survey(mixed, **DESIGN, **declared)), singly(ask))


def test_with_no_sampling_variance_the_note_says_why_there_is_no_interval(form):
    census = [frame.with_columns(population=2) for frame in COMPLETE]
    result = row(imputed(form, census, fpc="population").estimate(rp.median("y")))
    medians = [slow_quantile(frame["y"].to_numpy(), frame["w"].to_numpy(), 0.5) for frame in COMPLETE]
    assert (result["se"] ** 2, result["ci_low"]) == (pytest.approx((1 + 1 / M) * np.var(medians, ddof=1)), None)
    assert result["note"] == "no interval: pooling leaves no degrees of freedom"


def test_compare_and_overall(form):
    def ask(survey):
        return survey.compare(rp.mean("y"), methods=[rp.brr(), rp.bootstrap(20, seed=2)], by="kind", overall=True)

    result = ask(imputed(form))
    assert_pooled(result, singly(ask))
    errors = column(result, "se").reshape(3, 3)
    np.testing.assert_allclose(column(result, "se_ratio").reshape(3, 3), errors / errors[:, :1])


def test_design_effects(form):
    result = row(imputed(form).estimate(rp.mean("y"), precision=True))
    w = BASE["w"].to_numpy()
    simple = np.mean([np.cov(frame["y"], aweights=w, ddof=0) / (len(w) - 1) for frame in COMPLETE])
    assert result["deff"] == pytest.approx(result["se"] ** 2 / simple)
    assert result["n_effective"] == pytest.approx(len(w) / result["deff"])
    assert result["cv"] == pytest.approx(result["se"] / result["estimate"])


@pytest.mark.parametrize("variance", ["linearization", "replication"])
def test_covariance_contrast_and_transform(form, variance):
    def ask(survey):
        return survey.with_replicates(rp.brr()).estimate(rp.mean("y"), by="kind", overall=True, variance=variance)

    result, singles = ask(imputed(form)), singly(ask)
    assert_pooled(result, singles)
    between = np.cov([column(each, "estimate") for each in singles], rowvar=False)
    expected = np.mean([each.covariance() for each in singles], 0) + (1 + 1 / M) * between
    np.testing.assert_allclose(result.covariance(), expected)
    gap = np.array([1, 0, -1])
    assert row(result.contrast(gap))["se"] ** 2 == pytest.approx(gap @ expected @ gap)
    assert_pooled(result.contrast(gap), [each.contrast(gap) for each in singles])

    def ratio(means):
        return np.log(means[0] / means[1])

    assert_pooled(result.transform(ratio), [each.transform(ratio) for each in singles])
    with pytest.raises(rp.ReplicateError, match="Each imputation"):
        result.replicates()


@pytest.mark.sampled
@pytest.mark.parametrize("columns", [None, ["y"]])
def test_custom_and_re_estimated_quantiles(form, columns):
    own = rp.custom(lambda rows, w: {"log": np.average(np.log(rows["y"]), weights=w)}, columns=columns)
    check(form, lambda survey: survey.with_replicates(rp.brr(fay=0.5)).estimate(own, rp.median("y", "replicate")))


def derived_and_sorted(survey):
    derived = replicated(survey.with_columns(high="y > 28"), rp.sdr(8, order_by="x"))
    return derived.estimate(rp.mean("y"), rp.proportion("high"), by="kind", where="y > 22")


@pytest.fixture(scope="module")
def in_memory():
    return singly(derived_and_sorted)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine(form, engine, in_memory, tmp_path):
    frame, declared = laid_out(form)
    assert_pooled(derived_and_sorted(rp.Survey(as_engine(frame, engine, tmp_path), **DESIGN, **declared)), in_memory)


@pytest.mark.sampled
@pytest.mark.parametrize("engine", ["polars", "table"])
def test_rows_that_are_their_own_psus(form, engine, tmp_path):
    def ask(survey):
        return survey.compare(rp.mean("y"), methods=[rp.jackknife()], by="kind")

    frame, declared = laid_out(form)
    survey = rp.Survey(as_engine(frame, engine, tmp_path), weight="w", strata="stratum", **declared)
    assert_pooled(ask(survey), singly(ask, psu=None))


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:.*ignores the weights")
@pytest.mark.parametrize("engine", ["polars", "parquet"])
def test_an_expression_across_rows_sees_one_imputation(form, engine, tmp_path):
    frames = [frame.with_columns(pl.col("y") + 3 * m) for m, frame in enumerate(COMPLETE)]

    def ask(survey):
        derived = survey.with_columns(
            summed=pl.col("y").sum().over("group"), gap=pl.col("y") - pl.col("y").min(), one="1"
        )
        return derived.estimate(rp.mean("summed"), rp.ratio("gap", "one"), where=pl.col("y") > pl.col("y").median())

    frame, declared = laid_out(form, frames)
    assert_pooled(ask(rp.Survey(as_engine(frame, engine, tmp_path), **DESIGN, **declared)), singly(ask, frames))


@pytest.mark.parametrize("engine", ["polars", "parquet"])
@pytest.mark.parametrize("dtype", [pl.Float32, pl.String, pl.Categorical])
def test_imputations_numbered_in_any_type(dtype, engine, tmp_path):
    frame, declared = laid_out("stacked")
    numbers = pl.col("imp") if dtype == pl.Float32 else pl.format("{} ", "imp")
    data = as_engine(frame.with_columns(imp=numbers.cast(dtype)), engine, tmp_path)
    result = rp.Survey(data, **DESIGN, **declared, sampling_variance="first").estimate(rp.mean("y"))
    assert_pooled(result, singly(lambda survey: survey.estimate(rp.mean("y"))), first=True)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["frame", "out.parquet", "out.csv", "table"])
def test_written_and_reopened(form, place, tmp_path):
    def prepared(survey):
        return survey.with_columns(high="y > 28").with_replicates(rp.brr(fay=0.5))

    def ask(survey):
        return survey.estimate(rp.mean("y"), by="high")

    frame, declared = laid_out(form)
    data = as_engine(frame, "table" if place == "table" else "polars", tmp_path)
    survey = prepared(rp.Survey(data, **DESIGN, **declared, sampling_variance="first"))
    if place == "frame":
        written = survey.to_polars()
    else:
        written = tmp_path / place if "." in place else rp.table(data.connection, "out")
        survey.write(written)
    assert_pooled(ask(rp.Survey(written)), singly(lambda survey: ask(prepared(survey))), first=True)


def test_the_stored_format():
    """tests/formats/README.md works these out."""
    survey = rp.Survey(ROOT / "tests/formats/version_1_imputed.parquet")
    result = survey.estimate(rp.total("score"), by="sex")
    assert column(result, "sex").tolist() == ["girl", "boy"]
    np.testing.assert_allclose(column(result, "estimate"), [50, 80])
    np.testing.assert_allclose(column(result, "se") ** 2, [1300, 2800])
    np.testing.assert_allclose(column(result, "df"), [1 / (9 / 169 + 13 / 12), 1 / (9 / 784 + 14 / 15)])
    assert "Preset timss-2011" in result.footnote
    codes = rp.Survey(ROOT / "tests/formats/version_1_imputed.parquet", labels=False).estimate(rp.count(), by="sex")
    assert column(codes, "sex").tolist() == [1, 2]


def test_the_command(form, tmp_path):
    path = as_engine(laid_out(form)[0], "csv", tmp_path)
    declared = (
        "--imputation IMP" if form == "stacked" else "--plausible y=PV[0-9]+Y --plausible kind=pv1kind,pv2kind,pv3kind"
    )
    options = f"--weight w --strata stratum --psu psu --by high --sampling-variance first {declared}".split()
    output = tmp_path / "result.csv"
    assert main(["estimate", str(path), "mean(y)", *options, "--column", "high=kind > 1", "-o", str(output)]) == 0
    result = SimpleNamespace(to_polars=lambda: pl.read_csv(output))
    assert_pooled(result, singly(lambda survey: survey.estimate(rp.mean("y"), by="kind")), first=True)


HYPOTHESES = {
    "table": rp.independence("group", "kind"),
    "rows": rp.nested(rp.glm("high ~ x", family="binomial"), rp.glm("high ~ x + y", family="binomial")),
    "weights": rp.weights_ignorable("x ~ y"),
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", HYPOTHESES)
def test_columns_that_are_equal_in_all_imputations_give_the_plain_tests(form, name):
    pooled, plain = (
        survey.with_columns(high="id % 3 = 0").test(HYPOTHESES[name], methods="all").to_polars()
        for survey in (imputed(form, [BASE] * M), rp.Survey(BASE, **DESIGN))
    )
    assert plain["p_value"].count() > plain.height / 2
    assert_frame_equal(pooled, plain)


def test_a_pooled_test_of_one_coefficient_has_the_pooled_t_statistic():
    survey = imputed("plausible").with_columns(high="id % 3 = 0")
    slope = survey.estimate(rp.glm("high ~ x + y", family="binomial")).to_polars().row(-1, named=True)
    rows = survey.test(HYPOTHESES["rows"], methods="all").to_polars().filter(variance="linearization")
    for method in ("rao_scott_f", "wald_f", "rao_scott_corrected"):
        assert rows.filter(method=method)["statistic"].item() == pytest.approx((slope["estimate"] / slope["se"]) ** 2)
    assert rows.filter(method="wald_f")["p_value"].item() == pytest.approx(slope["p_value"])


def test_the_pooled_test_of_weights_is_the_wald_test_of_the_added_terms():
    unweighted = imputed("plausible", weight=None).estimate(rp.glm("x ~ y + w + w:y")).wald(["w", "w:y"])
    found = imputed("plausible").test(HYPOTHESES["weights"]).recommended()
    fuller = (BASE.height - 1) / (BASE.height - 4)  # it multiplies the sampling covariance alone
    assert 1 < column(unweighted, "statistic")[0] / column(found, "statistic")[0] < fuller


def test_a_group_that_one_imputation_lacks_has_no_test():
    frames = [COMPLETE[0], COMPLETE[1].with_columns(kind=pl.lit(1, pl.Int64))]
    tests = imputed("stacked", frames).with_columns(high="x > 5").test(rp.independence("group", "high"), by="kind")
    rows = tests.recommended().to_polars()
    assert rows["p_value"].is_null().to_list() == [False, True]
    assert rows["note"][1] == "no test: no rows; in some imputations"


def reiter(v, r, k, m):
    """His (1) and (2), term by term."""
    t = k * (m - 1)
    a, v = r * t / (t - 2), v * (v + 1) / (v + 3)
    two, four = v - 2 * (1 + a), v - 4 * (1 + a)
    terms = [
        a**2 * two / ((1 + a) ** 2 * four),
        8 * a**2 * two / ((1 + a) * four**2) + 4 * a**2 / ((1 + a) * four),
        4 * a**2 / (four * two) + 16 * a**2 * two / four**3 + 8 * a**2 / four**2,
    ]
    return 4 + 1 / (1 / four + sum(terms) / (t - 4))


def test_a_joint_wald_test_has_reiters_degrees_of_freedom():
    model = rp.glm("y ~ x + group + kind")
    singles, pooled = singly(lambda survey: survey.estimate(model)), imputed("plausible").estimate(model)
    estimates = np.array([column(each, "estimate")[1:] for each in singles])
    within, mean, k = np.mean([each.covariance()[1:, 1:] for each in singles], axis=0), estimates.mean(0), 4
    r = (1 + 1 / M) * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / k
    statistic = mean @ np.linalg.solve(within, mean) / k / (1 + r)
    tests = pooled.wald(["x", "group", "kind"], df=40)
    assert column(tests, "statistic") == pytest.approx([statistic, statistic * 37 / 40])
    assert column(tests, "df_denominator") == pytest.approx([reiter(40, r, k, M), reiter(37, r, k, M)])
    # With no limit on the complete data's, they are those of Li, Raghunathan and Rubin.
    unlimited = column(pooled.wald(["x", "group", "kind"], df=np.inf), "df_denominator")
    assert unlimited == pytest.approx(4 + 4 * (1 + 0.75 / r) ** 2)
    # Where his formula does not exist, the test still has fewer than the complete data.
    assert 0 < column(pooled.wald(["x", "group", "kind"], df=5), "df_denominator")[0] < 5
    assert 0 < column(pooled.wald("group", df=40), "df_denominator")[0] < 40


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plausible": "pv[0-9]y"}, "takes a dict"),
        ({"plausible": {"X": "pv[0-9]y"}}, "has a column 'x'"),
        ({"plausible": {"y": "pv1y"}}, "1 column"),
        ({"plausible": {"y": ["pv1y", "PV1Y"]}}, "more than once"),
        ({"plausible": {"y": ["pv1y", "pv9y"]}}, "pv9y"),
        ({"plausible": {"y": ["pv1y", "pv2y"], "kind": "pv.kind"}}, "'y' has 2, 'kind' has 3"),
        ({"imputation": "psu"}, "not both"),
        ({"sampling_variance": "last"}, "sampling_variance"),
    ],
)
def test_wrong_declarations(arguments, message):
    with pytest.raises(rp.ReplicateError, match=message):
        imputed("plausible", **arguments)


@pytest.mark.parametrize(("pattern", "message"), [("pv[0-9].*", "several families"), ("pv[12]y", "leaves out 'pv3y'")])
def test_a_pattern_that_is_too_wide_or_too_narrow_warns(pattern, message):
    with pytest.warns(rp.ReplicateWarning, match=message):
        imputed("plausible", plausible={"y": pattern})


@pytest.mark.parametrize("name", ["y", "Y", "pv1y"])
def test_plausible_values_cannot_be_replaced(name):
    with pytest.raises(rp.ReplicateError, match="Choose another"):
        imputed("plausible").with_columns(**{name: "x + 1"})


def test_stacks_that_are_not_imputations_of_the_same_rows():
    frame, declared = laid_out("stacked")
    for faulty, message in [
        (frame.slice(1), "same rows"),
        (frame.filter(imp=1), "two or more"),
        (frame.with_columns(pl.col("imp").replace(3, None)), "missing"),
    ]:
        with pytest.raises(rp.ReplicateError, match=message):
            rp.Survey(faulty, **DESIGN, **declared).estimate(rp.mean("y"))
    with pytest.warns(rp.ReplicateWarning, match="imp = 0"):
        rp.Survey(frame.with_columns(pl.col("imp") - 1), **DESIGN, **declared).estimate(rp.mean("y"))


def test_counts_in_notes_become_a_range():
    frame = pl.DataFrame({"a1": [1, None, 3, 4, 5], "a2": [1, None, None, None, 6]})
    result = rp.Survey(frame, plausible={"a": "a[12]"}).estimate(rp.total("a"))
    assert result.to_polars()["note"].item() == "1 to 3 rows with missing a left out"


def test_a_written_stack_of_elements_counts_the_rows_of_one_imputation(tmp_path):
    frame = pl.DataFrame({"m": [1] * 4 + [2] * 4, "y": [1, 2, 3, 4, 2, 2, 3, 5], "size": 6})
    rp.Survey(frame, fpc="size", imputation="m").write(tmp_path / "stack.parquet")
    assert '"full_sample_df": 3.0' in pl.read_parquet_metadata(tmp_path / "stack.parquet")["replicate"]
