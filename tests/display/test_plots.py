"""Plots show the table's numbers, and the report is one page in which labels stay text."""

import shlex
import sys
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from support import DESIGN, column, sample

import replicate as rp
from replicate.cli import main

ODD = {"a": "$5 to $10 \\frac{", "b": "<script>x</script>", "c": "long " * 40 + "end"}
DATA = sample().with_columns(odd=pl.col("group").replace(ODD))
SURVEY, MEAN = rp.Survey(DATA, **DESIGN), rp.mean("y")


def dots(axes):
    """Their places along the axis, from top to bottom."""
    found = np.vstack([line.get_xydata() for line in axes.lines if line.get_linestyle() == "None"])
    return found[np.argsort(found[:, 1]), 0]


def bars(axes):
    found = np.array([segment for lines in axes.collections for segment in lines.get_segments()])
    return found[np.argsort(found[:, 0, 1]), :, 0]


def dashes(axes):
    return [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == "--"]


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


@pytest.mark.slow
def test_intervals_have_a_panel_for_each_statistic():
    result = SURVEY.compare(MEAN, rp.total("x"), by="kind", overall=True)
    figure = result.plot("intervals")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["linearization", "jackknife()"]
    for axes, name in zip(figure.axes, ["mean", "total"], strict=True):
        rows = result.to_polars().filter(statistic=name)
        assert labels(axes) == ["kind = 1", "kind = 2", "All"]
        np.testing.assert_array_equal(dots(axes), rows["estimate"])
        np.testing.assert_array_equal(bars(axes), rows.select("ci_low", "ci_high"))


def test_standard_errors_are_ratios_in_a_comparison():
    compared, alone = SURVEY.compare(MEAN, by="kind", methods=[rp.bootstrap(9)]), SURVEY.estimate(MEAN, by="kind")
    np.testing.assert_array_equal(dots(compared.plot().axes[0]), column(compared, "se_ratio"))
    np.testing.assert_array_equal(dots(alone.plot("se").axes[0]), column(alone, "se"))


def test_replicates_are_all_counted_and_what_is_suppressed_stays_so():
    result = SURVEY.with_replicates(rp.bootstrap(40)).estimate(MEAN, by="kind")
    sizes = column(result, "n")
    figure = result.flag(min_n=int(sizes.max()), suppress=True).plot("replicates")
    assert [sum(bar.get_height() for bar in axes.patches) for axes in figure.axes] == list(40 * (sizes == sizes.max()))
    shown = figure.axes[sizes.argmax()]
    assert shown.patches[0].get_x() == pytest.approx(result.replicates()[:, sizes.argmax()].min())


def test_p_values_of_0_are_drawn_at_the_edge():
    tests = SURVEY.with_columns(same="kind").test(rp.independence("kind", "same"))
    (axes,) = tests.plot().axes
    np.testing.assert_array_equal(np.sort(dots(axes)), np.sort(np.maximum(column(tests, "p_value"), 1e-8)))
    assert axes.get_xticklabels()[0].get_text() == "≤ 1e-8"


@pytest.mark.slow
def test_a_study_is_held_to_its_nominal_rates():
    draw = rp.studies.dirichlet_mixture(np.full((2, 2), 0.25), clusters=9)
    study, tests = (rp.simulate(draw, each, level=0.8, runs=8) for each in (rp.mean("a"), rp.independence("a", "b")))
    for result, kind, name, ideal in [
        (study, None, "coverage", 0.8),
        (study.joint(), "above", "above", 0.1),
        (study, "relative_bias", "relative_bias", 0),
        (tests, None, "rejection_rate", 0.2),
    ]:
        (axes,) = result.plot(kind).axes
        np.testing.assert_array_equal(np.sort(dots(axes)), np.sort(column(result, name)))
        assert dashes(axes) == pytest.approx([ideal])


def test_odd_labels_are_drawn_as_they_are():
    figure = SURVEY.estimate(MEAN.alias("$\\frac{$"), by="odd").plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    first, _, long = labels(figure.axes[0])
    assert first == f"odd = {ODD['a']}"
    assert long.endswith("long end")
    assert len(long) < 70


def test_a_plot_says_what_it_leaves_out():
    (axes,) = SURVEY.estimate(MEAN, by="id").plot().axes
    assert axes.get_ylabel().startswith(f"{DATA.height} rows")
    assert "a hollow mark has none" in axes.get_xlabel()
    assert "first 12 of 13" in SURVEY.estimate(*(MEAN.alias(str(each)) for each in range(13))).plot().get_suptitle()


def test_refusals(monkeypatch):
    result = SURVEY.estimate(MEAN)
    with pytest.raises(rp.ReplicateError, match="kind must be one of 'intervals', 'se', 'replicates'"):
        result.plot("coverage")
    with pytest.raises(rp.ReplicateError, match="no replicates"):
        result.plot("replicates")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(rp.ReplicateError, match=r"replicate-survey\[plot\]"):
        result.plot()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1], data))

    def within(self, tag):
        return [text for owner, text in self.texts if owner == tag]


@pytest.fixture
def compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.with_columns(pl.col("odd").replace(ODD["c"], "東京")).write_parquet("data.parquet")

    def run(words):
        return main(["compare", "data.parquet", *shlex.split(words), "--weight", "w"]), capsys.readouterr()

    return run


def test_the_report_holds_statistics_and_tests_and_needs_nothing_else(compare, tmp_path):
    status, printed = compare(
        "'independence(kind, psu)' 'mean(y)' --by odd --level 0.9 --methods brr --strata kind --report r.html"
    )
    page = Page(tmp_path / "r.html")
    assert status == 0
    assert "90% intervals" in printed.out
    assert "Tests of independence" in printed.out
    assert page.within("h2") == ["Answer", "Design", "Warnings", "Estimates", "Standard errors", "Tests"]
    assert [f"warning: {text}" for text in page.within("li")] == printed.err.splitlines()
    assert (page.tags.count("table"), page.tags.count("svg")) == (4, 3)
    assert page.within("p")[0].startswith("The hypothesis that kind and psu are independent")
    assert not {"script", "img", "link", "image"} & set(page.tags)
    assert all(value.startswith("#") for name, value in page.attributes if name.endswith(("href", "src")))
    identifiers = [value for name, value in page.attributes if name == "id"]
    assert len(identifiers) == len(set(identifiers))
    for label in ODD["a"], ODD["b"], "東京":
        assert label in page.within("td")
        assert f"odd = {label}" in page.within("text")


def test_the_report_sets_standard_errors_side_by_side(compare, tmp_path):
    compare("'mean(y)' --by kind --methods 'bootstrap(9)' --strata stratum --psu psu --report r.html -o r.csv")
    errors = [f"{each:.4g}" for each in pl.read_csv("r.csv")["se"]]
    assert Page(tmp_path / "r.html").within("td")[-10:] == [
        "1",
        "mean",
        "y",
        *errors[:2],
        "2",
        "mean",
        "y",
        *errors[2:],
    ]


def test_a_report_replaces_a_file_only_if_asked_and_only_if_it_succeeds(compare, tmp_path):
    (report := tmp_path / "r.html").write_text("old")
    assert "--overwrite" in compare("count --report r.html")[1].err
    assert compare("'mean(absent)' --report r.html --overwrite")[0] == 1
    assert report.read_text() == "old"
    assert compare("'mean(y)' --by kind --where 'x < 0' --report r.html --overwrite")[0] == 0
    assert Page(report).within("li") == ["No row meets the condition in where, so there are no groups."]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.parquet", "r.html"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("count --report data.parquet --overwrite", "End it in .html"),
        ("count --report absent/r.html", "no folder"),
        ("count --report r.html -o r.html", "the same file"),
        ("count 'independence(kind, psu)' --report r.html -o r.csv", "take one table"),
        ("'independence(kind, psu)' --report r.html --level 0.9", "not to a hypothesis"),
        ("--report r.html", "at least one statistic"),
    ],
)
def test_a_report_is_refused(compare, tmp_path, words, message):
    status, printed = compare(words)
    assert (status, [path.name for path in tmp_path.iterdir()]) == (1, ["data.parquet"])
    assert message in printed.err


def test_ratios_have_a_log_axis_no_intercept_and_a_colour_for_each_group():
    result = SURVEY.estimate(rp.glm("I(y > 28) ~ x + id", family="binomial"), by="kind").odds_ratios()
    figure = result.plot()
    (axes,) = figure.axes
    assert (axes.get_xscale(), labels(axes), dashes(axes)) == ("log", ["x", "id"], [1])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["kind = 1", "kind = 2"]
    np.testing.assert_array_equal(dots(axes), column(result, "estimate")[[1, 4, 2, 5]])


def test_margins_along_a_number_are_curves_but_those_of_codes_are_not():
    model = rp.glm("y ~ x * C(stratum)")
    result = SURVEY.estimate(model.margins({"stratum": [1, 2, 3], "x": [9, 3, 6]}))
    curves = [line.get_xydata() for line in result.plot().axes[0].lines]
    np.testing.assert_array_equal(curves[1], np.column_stack([[3, 6, 9], column(result, "estimate")[[4, 5, 3]]]))
    assert len(curves) == 3
    assert labels(SURVEY.estimate(model.margins("stratum")).plot().axes[0])[0] == "stratum = 1"


def test_histograms_and_boxes_are_drawn_in_the_users_axes():
    from matplotlib.figure import Figure

    figure = Figure()
    left, right = figure.subplots(1, 2)
    edges = [0, 4, 6, 40]
    assert SURVEY.estimate(rp.histogram("x", edges)).plot(ax=left) is figure
    np.testing.assert_allclose(
        left.patches[0].get_data().values, np.histogram(DATA["x"], edges, density=True, weights=DATA["w"])[0]
    )
    boxes = SURVEY.estimate(rp.box_plot("x"), by="odd")
    boxes.plot(ax=right)
    drawn = {value for line in right.lines for value in line.get_xdata()}
    assert drawn == set(column(boxes, "estimate"))
    assert (len(figure.axes), figure.get_suptitle()) == (2, "")
    with pytest.raises(rp.ReplicateError, match="has 2 panels"):
        SURVEY.estimate(rp.mean(["x", "y"])).plot(ax=left)


def test_the_command_draws_its_result(tmp_path):
    DATA.write_parquet(tmp_path / "data.parquet")
    main(
        [
            "estimate",
            str(tmp_path / "data.parquet"),
            "histogram(x)",
            "--weight",
            "w",
            "--by",
            "odd",
            "--plot",
            str(tmp_path / "x.png"),
        ]
    )
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
