"""Published values give what the survey behind them gives, and what the papers print."""

import shlex

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import DESIGN, assert_same, column, row, sample

import replicate as rp
from replicate.cli import main

FRAME = sample((3,) * 20, seed=7).with_columns(high=(pl.col("y") > 28).cast(pl.Int64))
SURVEY, COLUMNS, N, DF = rp.Survey(FRAME, **DESIGN), ["group", "kind", "high"], FRAME.height, 40
TOTALS = SURVEY.estimate(rp.count(), by=COLUMNS)
LOGISTIC = rp.glm("high ~ group", family="binomial")
HYPOTHESES = {
    "independence": rp.independence("group", "high", "likelihood_ratio"),
    "goodness_of_fit": rp.goodness_of_fit("group", {"a": 0.3, "b": 0.3, "c": 0.39, "d": 0.01}),
    "model_fit": rp.model_fit(rp.loglinear("(group + kind + high)**2")),
    "nested": rp.nested(LOGISTIC, rp.glm("high ~ group + kind", family="binomial")),
    "ordinal": rp.model_fit(rp.ordinal("group ~ kind + high")),
    "equal_models": rp.equal_models(LOGISTIC, "kind"),
}
# Rao, Kumar and Roberts (1989), Table 1: the Canada Health Survey of 1978-79.
TABLE_1 = {
    "smoker": [1, 1, 1, 2, 2, 2, 3, 3, 3],
    "fitness": [1, 2, 3] * 3,
    "estimate": [0.22005, 0.14951, 0.16998, 0.02301, 0.00962, 0.01146, 0.20329, 0.09933, 0.11374],
}
SMALL = {"a": [1, 1, 2, 2], "b": [1, 2, 1, 2], "estimate": [0.3, 0.2, 0.1, 0.4]}
MULTINOMIAL = (np.diag(SMALL["estimate"]) - np.outer(SMALL["estimate"], SMALL["estimate"])) / 100


def method(tests, name):
    return tests.to_polars().filter(method=name).row(0, named=True)


def assert_same_tests(published, own):
    found = published.to_polars().filter(pl.col("method") != "fay").drop("variance")
    expected = own.to_polars().filter(pl.col("variance").ne_missing("replication")).drop("variance")
    assert_frame_equal(found, expected, rel_tol=1e-6)
    effects = own.design_effects().filter(variance="linearization")["design_effect"].to_list()
    assert published.design_effects()["design_effect"].to_list() == pytest.approx(effects)
    assert "replicate" in method(published, "fay")["note"]


def by_kind():
    totals = SURVEY.estimate(rp.count(), by=["kind", "group", "high"])
    sizes = dict(FRAME["kind"].value_counts().rows())
    return rp.published(totals.to_polars(), totals.covariance(), kind="total", by="kind", n=sizes, df=DF)


@pytest.mark.sampled
@pytest.mark.parametrize("name", HYPOTHESES)
def test_a_surveys_own_table_gives_its_own_tests(name):
    table = rp.published(TOTALS.to_polars(), TOTALS.covariance(), kind="total", n=N, df=DF)
    table = by_kind() if name in ("equal_models", "nested") else table
    assert_same_tests(table.test(HYPOTHESES[name]), SURVEY.test(HYPOTHESES[name]))


def test_groups_are_tested_apart():
    hypothesis = HYPOTHESES["independence"]
    found, own = by_kind().test(hypothesis), SURVEY.test(hypothesis, by="kind")
    frames = [
        each.to_polars().filter(method="rao_scott_2", variance=name)
        for each, name in [(found, "published"), (own, "linearization")]
    ]
    assert_frame_equal(*(frame.drop("variance") for frame in frames))


def test_published_shares_do_what_the_surveys_own_do():
    own = SURVEY.estimate(rp.proportion("group"))
    table = rp.published(own.to_polars(), own.covariance(), kind="proportion", n=N)
    for use in [
        lambda shares: shares,
        lambda shares: shares.simultaneous(),
        lambda shares: shares.simultaneous("quesenberry_hurst_2"),
        lambda shares: shares.contrast([1, -1, 0]),
        lambda shares: shares.transform(lambda p: np.log(p[0] / p[1])),
        lambda shares: shares.wls("1", "log", smoothed=True),
    ]:
        assert_same(use(table), use(own), 1e-7, drop=["n"])
    assert_same(table.wald("a = b"), own.wald("a = b"), drop=["variance"])
    hypothesis = rp.goodness_of_fit("group", {"a": 0.3, "b": 0.3, "c": 0.4})
    assert_same_tests(table.test(hypothesis), SURVEY.test(hypothesis))
    errors_alone = rp.published(own.to_polars(), kind="proportion", n=N)
    assert_same(errors_alone.simultaneous("quesenberry_hurst_1"), own.simultaneous("quesenberry_hurst_1"))
    expected = method(SURVEY.test(hypothesis), "rao_scott_1")["statistic"]
    assert method(errors_alone.test(hypothesis), "rao_scott_1")["statistic"] == pytest.approx(expected)
    with pytest.raises(rp.ReplicateError, match="without a covariance"):
        errors_alone.wls("1")


def test_without_a_sample_size_only_the_unadjusted_test_is_lost():
    tables = [rp.published(SMALL, 2 * MULTINOMIAL, kind="proportion", n=n) for n in (None, 100)]
    without, known = (table.test(rp.independence("a", "b")).to_polars() for table in tables)
    assert_frame_equal(without[1:], known[1:])
    assert without["statistic"][0] is None
    assert known["statistic"][1] == pytest.approx(stats.chi2_contingency([[30, 20], [10, 40]], False).statistic / 2)


def near_independence():
    """A table close to the null, where the formula for direct models holds, with a covariance of no special form."""
    random, cells = np.random.default_rng(1), pl.DataFrame(np.indices((2, 3, 2)).reshape(3, -1).T, ["a", "b", "c"])
    shares = np.einsum("i,j,k->ijk", [0.3, 0.7], [0.2, 0.3, 0.5], [0.4, 0.6]).ravel() * random.normal(1, 1e-4, 12)
    shares /= shares.sum()
    root = (np.eye(12) - shares[:, None]) @ (np.sqrt(shares)[:, None] * random.normal(size=(12, 20))) / 100
    covariance = root @ root.T

    def margin(names):
        levels = cells.select(list(names)).unique(maintain_order=True)
        adding = np.array([[own == level for own in cells.select(list(names)).rows()] for level in levels.rows()])
        own = adding @ shares
        return levels.with_columns(estimate=own, deff=np.diag(adding @ covariance @ adding.T) * 900 / (own * (1 - own)))

    full = rp.published(cells.with_columns(estimate=shares), covariance, kind="proportion", n=900)
    return full, margin


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("hypothesis", "margins", "is_exact"),
    [
        (rp.independence("a", "b"), "a b ab", True),
        (rp.model_fit(rp.loglinear("a + b + c")), "a b c", True),
        (rp.model_fit(rp.loglinear("a * b + b * c")), "a b c ab ac bc", True),
        (rp.nested(rp.loglinear("a * b + c"), rp.loglinear("a * b + b * c")), "b c ab bc", True),
        (rp.nested(rp.glm("c ~ b", family="binomial"), rp.glm("c ~ a * C(b)", family="binomial")), "b ab bc", False),
        (rp.nested(rp.glm("c ~ C(b)", family="binomial"), rp.glm("c ~ a * C(b)", family="binomial")), "b ab bc", True),
        (rp.model_fit(rp.loglinear("(a + b + c)**2")), "a b c ab ac bc", False),
        (rp.model_fit(rp.loglinear("a + b + c")), "", False),
    ],
    ids=["two-way", "mutual", "conditional", "nested", "trend", "logistic", "no closed form", "no margins"],
)
def test_the_first_order_correction_from_design_effects(hypothesis, margins, is_exact):
    full, margin = near_independence()
    table = rp.published(margin("abc"), kind="proportion", n=900, margins=[margin(each) for each in margins.split()])
    found, expected = (method(each.test(hypothesis), "rao_scott_1") for each in (table, full))
    if is_exact:
        assert (found["statistic"], found["note"]) == (pytest.approx(expected["statistic"], rel=1e-3), None)
    else:
        assert found["statistic"] < expected["statistic"]
        assert "upper bound" in found["note"]
    assert "needs the covariance" in method(table.test(hypothesis), "rao_scott_2")["note"]


@pytest.mark.parametrize("statistic", ["pearson", "likelihood_ratio"])
def test_the_f_test_of_the_reply(statistic):
    table = rp.published(TABLE_1, kind="proportion", n=2505)
    smaller, larger = rp.loglinear("smoker + fitness"), rp.loglinear("smoker + fitness + score(smoker):score(fitness)")
    tests = table.test(rp.nested(smaller, larger, statistic))
    found = method(tests, "dispersion_f")
    # The reply prints 6.63, from 18.22 and 5.68; the table as printed gives 18.09 and 5.57.
    assert found["statistic"] == pytest.approx((18.09 - 5.57) / (5.57 / 3), rel=0.01)
    assert (found["df"], found["df_denominator"]) == (1, 3)
    assert found["p_value"] == pytest.approx(stats.f(1, 3).sf(found["statistic"]))
    assert "needs the design effects" in method(tests, "rao_scott_1")["note"]
    assert "needs nested models" in method(table.test(rp.model_fit(larger)), "dispersion_f")["note"]


def test_shares_within_groups_are_tested_as_separate_samples():
    counts = np.array([[30, 20, 50], [60, 90, 50]])
    shares, covariance = counts / [[100], [200]], np.zeros((6, 6))
    for at, (own, size) in enumerate(zip(shares, (100, 200), strict=True)):
        covariance[3 * at : 3 * at + 3, 3 * at : 3 * at + 3] = (np.diag(own) - np.outer(own, own)) / size
    cells = {"year": [1, 1, 1, 2, 2, 2], "level": list("xyzxyz"), "estimate": shares.ravel()}
    tests = rp.published(cells, covariance, kind="proportion", by="year", n={1: 100, 2: 200}).test(
        rp.independence("year", "level")
    )
    assert row(tests)["statistic"] == pytest.approx(stats.chi2_contingency(counts).statistic)
    assert tests.design_effects()["design_effect"].to_list() == pytest.approx([1, 1])


def test_rounding_is_mended_and_said():
    exact = rp.published(SMALL, MULTINOMIAL * 1.37, kind="proportion")
    rounded = rp.published(
        {**SMALL, "estimate": [0.3, 0.2, 0.1, 0.401]}, (MULTINOMIAL * 1.37).round(5), kind="proportion"
    )
    fits = [table.wls("a + b", "log").model_fit() for table in (exact, rounded)]
    assert_same(*fits, 0.1)
    assert ("rescaled" in rounded.footnote, "rounding" in rounded.footnote) == (True, True)
    assert exact.footnote.count(".") == 1


def test_an_empty_cell():
    cells = {**SMALL, "estimate": [0.5, 0.2, 0.0, 0.3], "deff": [2, 2, None, 2]}
    table = rp.published(cells, kind="proportion", n=100)
    assert column(table, "ci_high")[2] == pytest.approx(1 - 0.025 ** (1 / 100))
    assert "1 empty cell" in method(table.test(rp.independence("a", "b")), "rao_scott_1")["note"]


SHARES = {"kind": "proportion"}


@pytest.mark.parametrize(
    ("changes", "covariance", "options", "message"),
    [
        ({}, np.triu(MULTINOMIAL), {}, "not symmetric"),
        ({}, np.eye(4) * 2 - 1, {}, "not positive semi-definite"),
        ({}, np.eye(3), {}, "4 x 4"),
        ({}, -np.eye(4), {}, "negative variance"),
        ({}, np.diag(np.diag(MULTINOMIAL)), SHARES, "sums to 0"),
        ({}, MULTINOMIAL * 1e6, SHARES, "too large for shares"),
        ({"se": [0.04, 0.05, 0.03, 0.04]}, MULTINOMIAL, {}, "one order"),
        ({"estimate": [30, 20, 10, 40]}, None, SHARES, "sum to 100"),
        ({"estimate": [0.3, None, 0.1, 0.4]}, None, {}, "a = 1, b = 2"),
        ({"estimate": list("1234")}, None, {}, "must hold numbers"),
        ({"b": [1, 1, 1, 2]}, None, {}, "same labels"),
        ({"b": [1, None, 1, 2]}, None, SHARES, "'b' is missing"),
        ({"se": [3, 2, 1, 4]}, None, SHARES, "not in percent"),
        ({"deff": [2] * 4}, None, SHARES, "n="),
        ({}, None, {"by": "b"}, "must be together"),
        ({}, None, {"by": "a", "n": 100}, "one for each group"),
        ({}, None, {"by": "estimate"}, "label columns"),
        ({}, None, {**SHARES, "margins": [{}]}, "a table with rows"),
        ({}, None, {"df": 0}, "df must be"),
        ({}, None, {**SHARES, "margins": [{"a": [1], "se": [0.1]}]}, "each level"),
        ({}, None, {**SHARES, "margins": [{"a": [1, 2], "estimate": [0.2, 0.8], "se": [0.1] * 2}]}, "not the sum"),
        ({}, None, {}, "Say kind="),
        ({"b": [1, 2, 1, 3]}, None, SHARES, "no row for a = 1, b = 3"),
        ({"estimate": [0.5] * 4}, None, {**SHARES, "by": "a"}, "sample size at each level"),
    ],
)
def test_refusals(changes, covariance, options, message):
    with pytest.raises(rp.ReplicateError, match=message):
        rp.published({**SMALL, **changes}, covariance, **options).test(rp.independence("a", "b"))


MEANS = "estimate data.parquet 'mean(high)' --by group,kind --weight w --strata stratum --psu psu"
PUBLISHED = "published cells.csv --covariance v.txt --kind proportion --n 100 --df 9"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("REPLICATE_TRACEBACK", raising=False)
    FRAME.write_parquet("data.parquet")
    pl.DataFrame(SMALL).write_csv("cells.csv")
    np.savetxt("v.txt", MULTINOMIAL, delimiter=",")
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.slow
def test_the_commands_give_what_the_library_gives(command):
    means = SURVEY.estimate(rp.mean("high"), by=["group", "kind"])
    fit, table = means.wls("group + kind", "logit"), rp.published(SMALL, MULTINOMIAL, kind="proportion", n=100, df=9)
    wls = f"""{MEANS} --then "wls('group + kind', logit)" """
    for line, expected in {
        f"{MEANS} --then satterthwaite --then 'simultaneous(family=all)'": means.satterthwaite().simultaneous(
            family="all"
        ),
        f"{MEANS} --then 'contrast({{gap: [1, -1, 0, 0, 0, 0]}})'": means.contrast({"gap": [1, -1, 0, 0, 0, 0]}),
        f"{wls} --then 'wald(group)'": fit.wald("group"),
        f"{wls} --then odds_ratios": fit.odds_ratios(),
        f"{wls} --then model_fit": fit.model_fit(),
        f"{PUBLISHED} 'independence(a, b)'": table.test(rp.independence("a", "b")),
        f"{PUBLISHED} --then simultaneous": table.simultaneous(),
    }.items():
        assert command(line) == (0, f"{expected}\n", "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{MEANS} --then 'write(file)'", "not one method"),
        (f"{MEANS} --then 'wald(C(kind))'", "goes in quotes"),
        (f"{MEANS} --then fitted", "follows wls"),
        (f"{MEANS} --then 'simultaneous(size=2)'", "fit simultaneous(method, scale="),
        (f"{PUBLISHED} 'independence(a, b)' --then wald", "not tests"),
        ("published cells.csv --covariance cells.csv", "no header"),
        ("published cells.csv --by a --n 1=50,2=x", "--n takes"),
    ],
)
def test_the_commands_refuse(command, line, message):
    status, printed, error = command(line)
    assert (status != 0, printed) == (True, "")
    assert message in " ".join(error.split())


def test_a_surveys_own_shares_serve_as_margins():
    cells = SURVEY.with_columns(cell="kind * 2 + high").estimate(rp.proportion("cell")).to_polars()
    table = {"kind": [1, 1, 2, 2], "high": [0, 1, 0, 1], "estimate": cells["estimate"], "se": cells["se"]}
    margins = [SURVEY.estimate(rp.proportion(name)).to_polars() for name in ("kind", "high")]
    hypothesis = rp.independence("kind", "high")
    found = rp.published(table, kind="proportion", margins=margins).test(hypothesis)
    expected = method(SURVEY.test(hypothesis), "rao_scott_1")["statistic"]
    assert method(found, "rao_scott_1")["statistic"] == pytest.approx(expected, rel=0.1)


def test_the_columns_of_numbers_match_in_any_letter_case():
    table = rp.published({"Year": [1, 2], "Estimate": [4.0, 5.0], "SE": [0.5, 0.5], "DF": [5, 5]}, by="year")
    assert column(table, "ci_high") == pytest.approx(np.array([4, 5]) + 0.5 * stats.t.ppf(0.975, 5))


def test_a_printed_tables_totals_are_not_tested_as_a_level():
    cells = {"a": [1, 1, 1, 2, 2, 2], "b": ["no", "yes", "Total"] * 2, "estimate": [10, 20, 30, 30, 15, 45]}
    with pytest.raises(rp.ReplicateError, match="b = Total are the sum of the others"):
        rp.published(cells, kind="total")
    assert len(rp.published({**cells, "b": ["none", "some", "all"] * 2, "estimate": [9] * 6}, kind="total")) == 6


def test_text_among_the_numbers_is_named():
    with pytest.raises(rp.ReplicateError, match="'#DIV/0!' in row 2"):
        rp.published({"year": [1, 2], "estimate": ["4", "#DIV/0!"]})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,64\t\N{MINUS SIGN}0,2\r\n-0,2\t0,76\r\n".encode("utf-16"), None),
        (b'"0,64";"-0,2"\n-0,2;0,76\n;\n', None),
        (b"0,64\n-0,2;0,76\n", "line 1 has 1 number, and there are 2 lines"),
        (b"0,64;x\n-0,2;0,76\n", "line 1 has 'x'"),
        (b"1.000;0\n0;1.000\n", "line 1 has '1.000'"),
    ],
)
def test_the_command_reads_a_spreadsheets_files(command, tmp_path, content, message):
    (tmp_path / "years.csv").write_bytes("год;estimate\n1;41,000\n2;43,500\n".encode("cp1251"))
    (tmp_path / "v.txt").write_bytes(content)
    line = "published years.csv --covariance v.txt --decimal , --encoding cp1251 --then 'contrast([1, 1])' --format csv"
    status, printed, error = command(line)
    if message is None:
        assert pl.read_csv(printed.encode()).select("estimate", "se").row(0) == pytest.approx((84.5, 1))
    else:
        assert (status, message in error) == (1, True)
