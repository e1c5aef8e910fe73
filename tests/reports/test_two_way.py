"""The two-way table, its command, and the measures of association."""

import itertools

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats
from support import DESIGN, ENGINES, as_engine, assert_same, column, quiet, replicated, row, weight_matrix
from table_support import DATA, SURVEY, design_covariance, from_counts, logistic, table_of

import replicate as rp
from replicate.cli import main

W = DATA["w"].to_numpy()
GAPPED = DATA.with_columns(
    a=pl.when(pl.col("id") % 9 > 0).then("a"), c=pl.when(pl.col("id") % 11 > 0).then("c")
).with_columns(pair=pl.format("{}{}", "a", "c"))
MEASURES = ["estimate", "se", "ci_low", "ci_high", "df", "n"]
VARIANCES = pytest.mark.parametrize("variance", ["linearization", "replication"])


def slow_gamma(table):
    same = opposite = 0
    for (i, j), (k, m) in itertools.product(np.ndindex(table.shape), repeat=2):
        same += table[i, j] * table[k, m] * ((i - k) * (j - m) > 0)
        opposite += table[i, j] * table[k, m] * ((i - k) * (j - m) < 0)
    return (same - opposite) / (same + opposite)


def slow_v(table):
    return np.sqrt(stats.chi2_contingency(table, correction=False).statistic / table.sum() / (min(table.shape) - 1))


DEFINITIONS = {
    rp.gamma: slow_gamma,
    rp.cramers_v: slow_v,
    rp.odds_ratio: lambda table: table[1:, 1:] * table[0, 0] / table[1:, :1] / table[:1, 1:],
}


@VARIANCES
@pytest.mark.parametrize("names", [("a", "c"), ("b", "c")], ids="".join)
@pytest.mark.parametrize("measure", DEFINITIONS)
def test_a_measure_follows_its_definition(measure, names, variance):
    def value(table):
        return np.ravel(DEFINITIONS[measure](table))

    survey, table = replicated(SURVEY, rp.brr(0.3)), table_of(W, names)
    if variance == "replication":
        changes = np.array([value(table_of(each, names)) - value(table) for each in weight_matrix(survey).T])
        expected = survey.coefficients @ changes**2
    else:
        steps = np.eye(table.size).reshape(-1, *table.shape)
        slopes = np.array([(value(table + step) - value(table - step)) / 2 for step in steps]).reshape(*table.shape, -1)
        expected = np.diag(np.atleast_2d(design_covariance(slopes[DATA[names[0]], DATA[names[1]]])))
    found = survey.estimate(measure(*names), variance=variance)
    assert column(found, "estimate") == pytest.approx(value(table))
    assert column(found, "se") ** 2 == pytest.approx(expected, rel=1e-5)


@VARIANCES
def test_an_odds_ratio_has_the_interval_of_a_logistic_slope(variance):
    survey = replicated(SURVEY, rp.jackknife())
    found, slopes = (
        survey.estimate(each, variance=variance, level=0.9).to_polars().select("estimate", "ci_low", "ci_high")
        for each in (rp.odds_ratio("a", "event"), logistic("event ~ C(a)"))
    )
    assert found.to_numpy() == pytest.approx(np.exp(slopes.to_numpy()[1:]))


def imputed():
    versions = [DATA.with_columns(m=m, event=(pl.col("c") > 0) ^ (pl.col("id") % 17 == m)) for m in (1, 2, 3)]
    return rp.Survey(pl.concat(versions), **DESIGN, imputation="m")


def test_a_pooled_odds_ratio_keeps_the_log_scale_and_is_no_proportion():
    result = imputed().estimate(rp.odds_ratio("b", "event"))
    found = row(result)
    assert found["ci_low"] * found["ci_high"] == pytest.approx(found["estimate"] ** 2)
    with pytest.raises(rp.ReplicateError, match="are for proportions"):
        result.flag("nchs")


@pytest.mark.parametrize("measure", DEFINITIONS)
def test_a_group_is_measured_on_its_own_levels(measure):
    survey = rp.Survey(DATA.filter((pl.col("kind") == 1) | (pl.col("a") < 2)), **DESIGN)
    groups = survey.estimate(measure("a", "c"), by="kind", deff=True).to_polars().filter(kind=2).drop_nulls("estimate")
    alone = survey.estimate(measure("a", "c"), where="kind = 2", deff=True).to_polars()
    assert_frame_equal(groups.drop("kind"), alone)


@pytest.mark.parametrize(
    ("statistic", "table", "estimate", "note"),
    [
        (rp.odds_ratio, [[1, 0], [2, 3]], None, "four cells is empty"),
        (rp.gamma, [[1, 0], [2, 3]], 1, "ordered the same way"),
        (rp.cramers_v, [[1, 2], [2, 4]], pytest.approx(0), "no slope at 0"),
        (rp.cramers_v, [[1, 2]], None, "fewer than two levels"),
        (rp.cramers_v, [[1, 2], [0, 0]], None, "fewer than two levels"),
        (rp.gamma, [[1, 2], [0, 0]], None, "fewer than two levels"),
    ],
)
def test_what_has_no_standard_error_says_why(statistic, table, estimate, note):
    found = row(from_counts(np.array(table)).estimate(statistic("a", "b")))
    assert (found["estimate"], found["se"]) == (estimate, None)
    assert note in found["note"]


@VARIANCES
def test_shares_are_the_proportions_of_the_rows_that_have_both_columns(variance):
    survey, both = replicated(rp.Survey(GAPPED, **DESIGN), rp.brr(0.3)), "pair IS NOT NULL AND x > 3"

    def expected(name, *by):
        found = survey.estimate(rp.proportion(name), by=["kind", *by], where=both, level=0.9, variance=variance)
        return found.to_polars().select(MEASURES)

    def table(shares):
        options = {"by": "kind", "where": "x > 3", "level": 0.9, "variance": variance}
        return rp.two_way(survey, "a", "c", shares=shares, **options).to_polars()

    cells, rows, columns = map(table, ("cell", "row", "column"))
    for found, wanted in [
        (cells.drop_nulls(["a", "c"]), expected("pair")),
        (cells.filter(pl.col("c").is_null()), expected("a")),
        (cells.filter(pl.col("a").is_null()), expected("c")),
        (rows.drop_nulls("a"), expected("c", "a")),
        (rows.filter(pl.col("a").is_null()), expected("c")),
        (columns.drop_nulls("c").sort("kind", "c", "a"), expected("a", "c")),
        (columns.filter(pl.col("c").is_null()), expected("a")),
    ]:
        assert_frame_equal(found.select(MEASURES), wanted)
    assert cells["note"].str.contains("missing a or c left out").all()


def test_it_prints_percentages_with_margins_and_the_tests_beneath():
    table = rp.two_way(SURVEY, "b", "c", shares="row")
    shares, lines = table_of(W, ("b", "c")), repr(table).split("\n\n", 1)[1].splitlines()
    assert [lines[2].split(), lines[4].split()] == [["c"], ["b", "0", "1", "2", "All", "n"]]
    for line, totals in zip(lines[6:9], [*shares, shares.sum(axis=0)], strict=True):
        assert line.split()[1:7:2] == [f"{100 * each / totals.sum():.1f}" for each in totals]
    assert lines[8].split()[-2:] == ["100", str(len(DATA))]
    assert [line.split()[0] for line in lines[-3:-1]] == ["adjusted_wald_f", "fay"]
    assert_same(table.tests, SURVEY.test(rp.independence("b", "c")))


def test_levels_keep_their_order_when_the_first_group_lacks_one():
    frame = DATA.with_columns(a=pl.col("a") * 5 + 5).filter((pl.col("kind") == 2) | (pl.col("a") > 5))
    text = repr(rp.two_way(rp.Survey(frame, **DESIGN), "b", "a", shares="column", by="kind"))
    lines = text.split("\n\n")[2].splitlines()
    assert lines[4].split()[2:6] == ["5", "10", "15", "All"]
    assert lines[9].split()[:2] == ["n", "0"]


@pytest.mark.sampled
@pytest.mark.parametrize("shares", ["cell", "row", "column"])
def test_awkward_names_and_labels_stay_text(shares, tmp_path):
    texts = {0: "<script>", 1: "=1+1\x1b", 2: "All"}
    frame = DATA.select(
        *DESIGN.values(), n=pl.col("a").replace_strict(texts), note=pl.col("c").replace_strict(texts), se="b"
    )
    table = rp.two_way(rp.Survey(frame, **DESIGN), "n", "note", shares=shares, by="se")
    assert table.to_polars().columns[:3] == ["se_by", "n_by", "note_by"]
    assert "\x1b" not in repr(table)
    for ending in ("csv", "json", "parquet", "xlsx", "md", "html", "txt"):
        table.write(tmp_path / f"table.{ending}")
    for page in (table._repr_html_(), (tmp_path / "table.html").read_text()):
        assert ("<script>" in page, "&lt;script&gt;" in page, page.count("<table")) == (False, True, 3)
    assert ",'=1+1" in (tmp_path / "table.csv").read_text()
    assert (tmp_path / "table.txt").read_text() == repr(table) + "\n"
    assert_frame_equal(pl.read_parquet(tmp_path / "table.parquet"), table.to_polars())


@pytest.mark.parametrize("by", [None, "kind"])
@pytest.mark.parametrize("shares", ["cell", "row", "column"])
def test_a_table_of_no_rows_has_no_share(shares, by):
    with quiet():
        table = rp.two_way(SURVEY, "a", "c", shares=shares, by=by, where="x < 0")
    assert table.to_polars()["estimate"].count() == 0
    assert ("no rows" in repr(table)) == (by is None)


def test_imputations_give_pooled_shares_and_tests():
    table = rp.two_way(survey := imputed(), "b", "event", shares="row")
    expected = survey.estimate(rp.proportion("event"), by="b").to_polars()
    assert_frame_equal(table.to_polars().drop_nulls("b").select(MEASURES), expected.select(MEASURES))
    assert_same(table.tests, survey.test(rp.independence("b", "event")))


@pytest.mark.sampled
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_gives_the_same(engine, tmp_path):
    survey = rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN)
    assert_same(*(rp.two_way(each, "group", "c", shares="row") for each in (survey, SURVEY)))
    assert_same(*(each.estimate(*(measure("group", "c") for measure in DEFINITIONS)) for each in (survey, SURVEY)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rp.two_way(DATA, "a", "c"), "takes a Survey"),
        (lambda: rp.two_way(SURVEY, "a", "a"), "two different columns"),
        (lambda: rp.two_way(SURVEY, "a", "c", shares="rows"), "shares"),
        (lambda: rp.two_way(SURVEY, "a", "c", by="c"), "cannot be in by"),
        (lambda: rp.two_way(SURVEY, "a", "absent"), "absent"),
        (lambda: rp.two_way(SURVEY, "x", "y"), "Cells in the"),
        (lambda: rp.two_way(SURVEY, "a", "c").plot(), "nothing to plot"),
        (lambda: rp.gamma("a", "a"), "two different columns"),
    ],
)
def test_mistakes_are_refused(call, message):
    with pytest.raises(rp.ReplicateError, match=message):
        call()


@pytest.mark.slow
def test_the_command_prints_and_saves_the_same(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    design = ["--weight", "w", "--strata", "stratum", "--psu", "psu"]
    arguments = ["table", str(path), "a", "c", *design, "--shares", "column", "--by", "kind", "--where", "x > 3"]
    expected = rp.two_way(SURVEY, "a", "c", shares="column", by="kind", where="x > 3", level=0.9)
    assert main(arguments) == 0
    assert capsys.readouterr().out == repr(expected) + "\n"
    assert main([*arguments, "--level", "0.9", "-o", str(tmp_path / "table.parquet")]) == 0
    assert_frame_equal(pl.read_parquet(tmp_path / "table.parquet"), expected.to_polars())
    measures = [f"{measure.__name__}(a, c)" for measure in DEFINITIONS]
    assert main(["estimate", str(path), *measures, *design]) == 0
    assert capsys.readouterr().out == repr(SURVEY.estimate(*(measure("a", "c") for measure in DEFINITIONS))) + "\n"
