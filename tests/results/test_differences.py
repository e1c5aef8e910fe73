"""Comparisons by name, against contrasts that are written out by hand."""

import pickle
import tracemalloc

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import DESIGN, assert_same, column, sample, with_columns_of

import replicate as rp
from replicate.cli import main

DATA = sample((2, 3, 2, 4, 2, 3), rows=(14, 22))
SURVEY = rp.Survey(DATA, **DESIGN)
BRR = rp.Survey(sample(rows=(14, 22)), **DESIGN).with_replicates(rp.brr(fay=0.5))
IMPUTED = rp.Survey(
    DATA.select(pl.exclude("y"), y1="y", y2=pl.col("y") + pl.col("id") % 3), **DESIGN, plausible={"y": ["y1", "y2"]}
)
SURVEYS = {
    "linearized": SURVEY,
    "jackknife": SURVEY.with_replicates(rp.jackknife()),
    "brr": BRR,
    "imputed": IMPUTED,
    "raked": SURVEY.adjust(rp.poststratify("kind", {1: 9000, 2: 20000})),
}
AGAINST = {
    "first": ([[-1, 1, 0, 0], [-1, 0, 1, 0]], [("b", "a"), ("c", "a")]),
    "b": ([[1, -1, 0, 0], [0, -1, 1, 0]], [("a", "b"), ("c", "b")]),
    "previous": ([[-1, 1, 0, 0], [0, -1, 1, 0]], [("b", "a"), ("c", "b")]),
    "overall": ([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1]], [("a", "All"), ("b", "All"), ("c", "All")]),
    "all": ([[-1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 1, 0]], [("b", "a"), ("c", "a"), ("c", "b")]),
}


def assert_numbers(found, expected, tolerance=1e-9):
    for name in ("estimate", "se", "ci_low", "ci_high", "df"):
        np.testing.assert_allclose(column(found, name), column(expected, name), rtol=tolerance)


@pytest.mark.sampled
@pytest.mark.parametrize("against", AGAINST)
@pytest.mark.parametrize("survey", SURVEYS.values(), ids=SURVEYS)
def test_each_rule_is_its_contrast(survey, against):
    means, (matrix, names) = survey.estimate(rp.mean("y"), by="group", overall=True), AGAINST[against]
    found, expected = means.differences("group", against), means.contrast(matrix)
    assert_numbers(found, expected)
    assert found.to_polars().select("group", "against").rows() == names
    ratios = column(expected, "estimate") / column(expected, "se")
    np.testing.assert_allclose(column(found, "p_value"), 2 * stats.t.sf(np.abs(ratios), column(expected, "df")))
    np.testing.assert_allclose(found.covariance(), expected.covariance(), atol=1e-12)
    relative = means.transform(lambda each: dict(enumerate(matrix @ each / (np.less(matrix, 0) @ each))))
    assert_numbers(means.differences("group", against, relative=True), relative, 1e-6)


def test_other_groups_and_terms_are_kept_apart_and_can_be_compared_in_turn():
    quartiles = BRR.estimate(rp.quantile("y", [0.25, 0.75]), by=["group", "kind"])
    once = quartiles.differences("kind")
    assert_numbers(once, quartiles.contrast(np.kron(np.eye(3), np.kron([-1, 1], np.eye(2)))))
    twice = pickle.loads(pickle.dumps(once)).differences("group")
    assert_numbers(twice, quartiles.contrast(np.kron([[-1, 1, 0], [-1, 0, 1]], np.kron([-1, 1], np.eye(2)))))
    np.testing.assert_allclose(once.replicates()[:, 0], np.diff(quartiles.replicates()[:, [0, 2]])[:, 0])


def test_the_first_level_is_the_columns_own_even_if_a_group_lacks_it():
    labelled = SURVEY.with_labels(group={"c": "Third", "a": "First", "b": "Second"})
    means = labelled.estimate(rp.mean("y"), by=["kind", "group"], where="NOT (kind = 1 AND \"group\" = 'c')")
    found = means.differences("group").to_polars()
    assert found["against"].unique().to_list() == ["Third"]
    assert found["estimate"].is_null().to_list() == [True, True, False, False]
    assert "no row to compare with" in found["note"][0]
    assert_same(means.differences("group", "a"), means.differences("group", "First"))


def test_margins_shares_and_variables():
    margins = SURVEY.estimate(100 * rp.glm("y ~ x + group * C(kind)").margins(["group", "kind"]))
    found = margins.differences("kind", against=2)
    assert_numbers(found, margins.contrast(np.kron(np.eye(3), [1, -1])))
    assert found.to_polars().select("kind", "against", "term").row(0) == ("1", "2", "group = a")
    shares = SURVEY.estimate(rp.proportion("group"), rp.mean("x"))
    assert_numbers(shares.differences("group"), shares.contrast([[-1, 1, 0, 0], [-1, 0, 1, 0]]))
    paired = SURVEY.with_columns(gap="y - x").estimate(rp.mean("gap"))
    assert_numbers(SURVEY.estimate(rp.mean(["x", "y"])).differences("variable"), paired)


def test_adjusted_p_values():
    survey = SURVEY.with_columns(part="id % 6", shifted="y + 0.8 * (id % 6)")
    means = survey.estimate(rp.mean("shifted"), by="part")
    plain = column(means.differences("part", "all"), "p_value")
    holm = [min(1, max(p * (plain >= p).sum() for p in plain[plain <= own])) for own in plain]
    expected = {
        "bonferroni": np.minimum(15 * plain, 1),
        "holm": holm,
        "benjamini_hochberg": stats.false_discovery_control(plain),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(column(means.differences("part", "all", adjust=name), "p_value"), values)
    assert len(set(holm)) > 5


def test_independent_samples_share_no_covariance():
    frame = BRR.to_polars().with_columns(y1="y", y2=pl.col("y") + pl.col("id") % 3).drop("y")
    options = {"replicates": "repw[0-9]+", "method": "brr", "fay": 0.5, "plausible": {"y": ["y1", "y2"]}}
    survey = rp.Survey(frame, weight="w", samples="kind", **options)
    means = survey.estimate(rp.mean("y"), by="kind")
    found = means.differences("kind")
    assert column(found, "se") ** 2 == pytest.approx((column(means, "se") ** 2).sum())
    test = survey.test(rp.t_test("y", between="kind")).recommended()
    assert column(test, "p_value") == pytest.approx(column(found, "p_value"))


@pytest.mark.slow
def test_many_areas_need_no_square_matrix():
    random, areas = np.random.default_rng(1), 1500
    frame = pl.DataFrame({"area": np.repeat(np.arange(areas), 3), "y": random.normal(size=3 * areas), "w": 1.0})
    survey = rp.Survey(
        with_columns_of(frame, random.uniform(0.5, 1.5, (3 * areas, 4))),
        weight="w",
        replicates="r[0-9]",
        method="bootstrap",
    )
    means = survey.estimate(rp.mean("y"), by="area", overall=True)
    tracemalloc.start()
    found = means.differences("area", "overall")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * areas**2 / 4
    assert column(found, "se")[-1] == pytest.approx(column(means.contrast([0] * (areas - 1) + [1, -1]), "se")[0])


def test_a_row_without_an_error_gives_a_difference_without_one():
    means = SURVEY.estimate(rp.mean("y"), by="kind", where="kind = 1 OR (stratum = 1 AND psu = 1)")
    found = means.differences("kind").to_polars().row(0, named=True)
    assert (found["se"], found["p_value"], found["note"]) == (None, None, "it uses a row that has no standard error")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("kind",), "no groups of 'kind'"),
        (("word", "z"), "The levels are"),
        (("word", "overall"), "overall=True"),
        (("word", "all"), r"against=\['all'\]"),
        (("word", "first", False, "fdr"), "benjamini_hochberg"),
    ],
)
def test_slips_are_refused(arguments, words):
    means = SURVEY.with_columns(word=pl.col("group").replace("b", "all")).estimate(rp.mean("y"), by="word")
    with pytest.raises(rp.ReplicateError, match=words):
        means.differences(*arguments)
    assert means.differences("word", ["all"]).to_polars()["word"].to_list() == ["a", "c"]


def test_wald_tests_by_a_columns_name():
    fit = SURVEY.estimate(rp.glm("y ~ ns(x, df=2) * C(kind) + id + I(id ** 2)"))
    terms = {"x": ["ns(x, df=2)", "ns(x, df=2):C(kind)"], "id": ["id", "I(id ** 2)"]}
    for name, own in terms.items():
        assert_same(fit.wald(columns=name), fit.wald(own), drop=["term"])
    assert_same(fit.wald("x"), fit.wald(terms["x"]))
    assert fit.wald("id").to_polars()["df"][0] == 1
    with pytest.raises(rp.ReplicateError, match="has a term of 'group'"):
        fit.wald(columns=["x", "group"])


def test_every_database_gives_the_same(warehouse):
    def differences(data):
        return (
            rp.Survey(data, weight="w", strata="stratum")
            .estimate(rp.mean("y"), by=["kind", "group"])
            .differences("group", "all")
        )

    warehouse.assert_alike(DATA, differences)


def test_the_command(tmp_path, capsys):
    DATA.write_parquet(tmp_path / "data.parquet")
    options = "--weight w --strata stratum --psu psu --by group --overall --format csv --then"
    main(
        [
            "estimate",
            str(tmp_path / "data.parquet"),
            "mean(y)",
            *options.split(),
            "differences(group, overall, adjust=holm)",
        ]
    )
    expected = SURVEY.estimate(rp.mean("y"), by="group", overall=True).differences("group", "overall", adjust="holm")
    np.testing.assert_allclose(pl.read_csv(capsys.readouterr().out.encode())["p_value"], column(expected, "p_value"))


@pytest.mark.slow
def test_differences_between_samples_build_no_square_matrix():
    groups = 600
    rng, place = np.random.default_rng(4), np.arange(8 * groups)
    rows = pl.DataFrame({"area": place // 8, "country": place % 2, "psu": place % 8, "y": rng.normal(size=len(place))})
    means = rp.Survey(rows, psu="psu", samples="country").estimate(rp.mean("y"), by=["area", "country"])
    tracemalloc.start()
    try:
        found = means.differences("country")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(found) * len(means) * 8 / 2
    np.testing.assert_allclose(column(found, "se") ** 2, (column(means, "se") ** 2).reshape(groups, 2).sum(axis=1))


@pytest.mark.parametrize("relative", [False, True])
def test_pooled_differences_between_samples_are_those_of_a_transformation(relative):
    rows = DATA.select(pl.exclude("y"), y1="y", y2=pl.col("y") + pl.col("id") % 3, land=pl.col("stratum") % 2)
    means = rp.Survey(rows, **DESIGN, samples="land", plausible={"y": ["y1", "y2"]}).estimate(rp.mean("y"), by="land")
    expected = means.transform(lambda both: both[1] / both[0] - 1 if relative else both[1] - both[0])
    assert_numbers(pickle.loads(pickle.dumps(means.differences("land", relative=relative))), expected, 1e-6)
