"""Results as files: the numbers come back, the footnote says the method, and users' text stays text."""

import csv
import io
import json
import re
import string
import zipfile
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGN, ENGINES, as_engine, sample

import replicate as rp
from replicate.cli import main

DATA = sample().with_columns(pl.when(pl.col("id") % 8 > 0).then("group"))
SURVEY = rp.Survey(DATA, **DESIGN)
ENDINGS = ["csv", "json", "parquet", "xlsx", "md", "html", "txt"]
METHOD = "Weight 'w'. Domain: x > 3. Variance by linearization (strata 'stratum', PSUs 'psu'). 95% intervals from"
FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(1)", " =1+1", "\t=1+1"]
# Each text, with how it shows where control characters are spelled out.
TEXTS = {
    **{text: text for text in ("=1+1", "{=1+1}", "<script>x</script>", "a|b", "a\\|b", "*a* _b_ `c` [d](e) ~f~ $g$")},
    **{text: text for text in ('a,"b" &amp;', "<r>a & b</r>", "_x0041_", "20\u00a0000 €", "東京\u3000都", "a\u200cb")},
    "a\nb": "a\\nb",
    "\x1b[31ma\x07": "\\x1b[31ma\\x07",
    "a\u202eb": "a\\u202eb",
}


@cache
def table(survey):
    options = {"by": "group", "where": "x > 3", "overall": True, "precision": True}
    return survey.estimate(rp.mean("y"), rp.proportion("kind"), **options).flag(min_n=15, suppress=True)


@pytest.fixture
def written(tmp_path):
    def write(result, ending, **options):
        result.write(path := tmp_path / f"result.{ending}", overwrite=True, **options)
        return path.read_bytes()

    return write


def csv_rows(content):
    return list(csv.reader(io.StringIO(content.decode(), newline="")))


def sheet_rows(content):
    """Read from the XML itself, where a formula or a link would show."""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        sheet, shared = (
            ElementTree.fromstring(book.read(f"xl/{name}.xml")) for name in ("worksheets/sheet1", "sharedStrings")
        )
    assert sheet.find(".//{*}f") is None
    assert sheet.find(".//{*}hyperlink") is None
    texts = ["".join(part.text or "" for part in item.iterfind(".//{*}t")) for item in shared]
    texts = [re.sub("_x([0-9A-F]{4})_", lambda found: chr(int(found[1], 16)), text) for text in texts]
    kinds = {"s": lambda value: texts[int(value)], "b": lambda value: value == "1", None: float}
    return [
        {ord(cell.get("r")[0]) - ord("A"): kinds[cell.get("t")](cell.findtext("{*}v")) for cell in cells}
        for cells in sheet.iterfind(".//{*}row")
    ]


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(content.decode())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def from_markdown(text):
    """Plain text, after checking that no markup is left active. An underscore inside a word is none."""
    assert not re.search(r"[\\`*\[\]<>|&~$]|\b_|_\b", re.sub(r"\\.", "", text)), text
    return re.sub(rf"\\([{re.escape(string.punctuation)}])", r"\1", text)


def markdown_rows(content):
    lines = [line for line in content.decode().split("\n") if line.startswith("|")]
    return [[from_markdown(cell.strip(" ")) for cell in re.findall(r"((?:\\.|[^\\|])+)\|", line)] for line in lines]


def test_formats_for_programs_give_back_every_digit(written):
    result = table(SURVEY)
    frame = result.to_polars()
    assert 0 < frame["estimate"].null_count() < len(frame)
    assert_frame_equal(pl.read_csv(written(result, "csv"), schema=frame.schema), frame, check_exact=True)
    assert_frame_equal(pl.read_parquet(written(result, "parquet")), frame, check_exact=True)
    assert json.loads(written(result, "json")) == frame.to_dicts()
    header, *rows, _ = sheet_rows(written(result, "xlsx"))
    assert list(header.values()) == frame.columns
    for cells, values in zip(rows, frame.rows(), strict=True):
        expected = [pytest.approx(each, rel=1e-15) if isinstance(each, float) else each for each in values]
        assert [cells.get(place) for place in header] == expected


def test_formats_for_people_round_to_the_standard_error(written):
    # The mean is 2,500 and its variance 4/3 * (2 * 1500^2 + 2 * 500^2) / 16; t on 3 df is 3.18245.
    survey = rp.Survey(pl.DataFrame({"y": [1000, 2000, 3000, 4000], "g": "a"}))
    result = survey.estimate(rp.mean("y"), by="g", overall=True).flag(min_n=5)
    header = ["g", "statistic", "variable", "estimate", "se", "ci_low", "ci_high", "df", "n", "reliability", "note"]
    numbers = ["mean", "y", "2,500.0", "645.5", "445.7", "4,554.3", "3", "4", "unreliable", "[1]"]
    expected, note = [header, ["a", *numbers], ["All", *numbers]], "[1] unreliable: n is below 5"
    first, _, *rest = markdown_rows(written(result, "md"))
    assert [first, *rest] == expected
    _, shared, first, _, *rest, last = written(result, "txt").decode().splitlines()
    assert [line.split() for line in (first, *rest)] == [[cells[0], *cells[3:7]] for cells in expected]
    assert (shared, last) == ("mean: y; df = 3; n = 4; reliability = unreliable", "Note: unreliable: n is below 5")
    texts = Page(written(result, "html")).texts
    assert texts[texts.index("g") :][:34] == [*header, "a", *numbers, "All", *numbers, note]


FOOTNOTES = {
    "csv": lambda content: csv_rows(content)[-1][0],
    "json": lambda content: json.loads(content)["footnote"] if content.startswith(b"{") else "",
    "parquet": lambda content: pl.read_parquet_metadata(io.BytesIO(content)).get("footnote", ""),
    "xlsx": lambda content: sheet_rows(content)[-1].get(0, ""),
    "md": lambda content: content.decode().splitlines()[-1].replace("\\>", ">"),
    "html": lambda content: "".join(Page(content).texts),
    "txt": lambda content: content.decode().splitlines()[-1],
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_footnote_is_there_by_default_or_on_request(ending, written):
    result = table(SURVEY)
    for footnote, expected in {True: True, False: False, None: ending not in ("csv", "json", "txt")}.items():
        text = FOOTNOTES[ending](written(result, ending, footnote=footnote))
        assert (METHOD in text, "Reliability by n of at least 15" in text) == (expected, expected)


def test_the_footnote_names_the_method_that_was_used():
    survey = rp.Survey(DATA, **DESIGN, center="mean", df=float("inf")).with_replicates(rp.brr(fay=0.5))
    replication = "replication (brr(fay=0.5), 8 replicates, coefficient 0.5, centred on their mean)"
    linearization = "linearization (strata 'stratum', PSUs 'psu')"
    assert survey.estimate(rp.mean("y"), level=0.9).footnote == (
        f"Weight 'w'. Variance by {replication}. 90% intervals from the normal distribution."
    )
    assert f"by {linearization}. 95%" in survey.estimate(rp.mean("y"), variance="linearization").footnote
    tests = survey.test(rp.independence("group", "kind"))
    assert tests.footnote == f"Weight 'w'. Variance by {linearization} and by {replication}."
    assert rp.Survey(DATA).estimate(rp.mean("y")).footnote.startswith("Unweighted. Variance by linearization (each row")


def everywhere(text):
    """A result with the text as a column's name, a group, an alias and a term, and in its condition."""
    frame = DATA.with_columns(pl.lit(text).alias(text), level=pl.lit(text))
    statistic = rp.proportion("level").alias(text)
    return rp.Survey(frame, **DESIGN).estimate(statistic, by=text, where=f"level = '{text}'")


@pytest.mark.sampled
@pytest.mark.parametrize("text", TEXTS, ids=ascii)
def test_text_stays_text_in_every_format(text, written):
    result, shown = everywhere(text), TEXTS[text]
    exact, domain = [text, text, "level", text], f"Domain: level = '{shown}'."
    header, cells, (footnote,) = csv_rows(written(result, "csv", raw=True, footnote=True))
    assert (header[0], cells[:4], domain in footnote) == (text, exact, True)
    content = json.loads(written(result, "json", footnote=True))
    assert (content["rows"][0][text], content["rows"][0]["term"], domain in content["footnote"]) == (text, text, True)
    frame = pl.read_parquet(written(result, "parquet"))
    assert (frame.columns[0], list(frame.row(0)[:4])) == (text, exact)
    header, cells, footnote = sheet_rows(written(result, "xlsx"))
    assert (header[0], list(cells.values())[:4], domain in footnote[0]) == (text, exact, True)

    header, _, cells = markdown_rows(content := written(result, "md"))
    assert (header[0], cells[:4], len(cells)) == (shown, [shown, shown, "level", shown], len(header))
    assert domain in from_markdown(content.decode().split("\n")[-2])
    page = Page(written(result, "html"))
    assert (page.texts.count(shown), "script" in page.tags, domain in "".join(page.texts)) == (4, False, True)
    *table, footnote, _ = written(result, "txt", footnote=True).decode().split("\n")
    assert (" ".join(table).count(shown), footnote.count(shown)) == (4, 1)


def test_text_in_a_title_or_a_note_stays_text(written):
    name, shown = "<b>*a*\x1b\n", "<b>*a*\\x1b\\n"
    survey = rp.Survey(DATA.rename({"group": name}), **DESIGN)
    for result in (survey.test(rp.independence(name, "kind")), survey.estimate(rp.proportion(name))):
        contents = {ending: written(result, ending) for ending in ("html", "md", "txt")}
        assert not any(b"\x1b" in content for content in (*contents.values(), result._repr_html_().encode()))
        assert "b" not in Page(contents["html"]).tags
        assert shown in "".join(Page(contents["html"]).texts)
        assert rb"\<b\>\*a\*\\x1b\\n" in contents["md"]


@pytest.mark.parametrize("text", FORMULAS, ids=ascii)
def test_csv_guards_what_a_spreadsheet_would_run(text, written):
    header, cells = csv_rows(written(everywhere(text), "csv"))
    assert [header[0], *cells[:4]] == [f"'{text}", f"'{text}", f"'{text}", "level", f"'{text}"]


def test_csv_leaves_negative_numbers_alone_and_guards_categories(written):
    frame = DATA.with_columns(code=-pl.col("kind") / 2, label=pl.lit("=A1").cast(pl.Categorical))
    result = rp.Survey(frame, **DESIGN).estimate(rp.proportion("code"), by=["label", "code"])
    assert [(cells[0], cells[1], cells[4]) for cells in csv_rows(written(result, "csv"))[1:3]] == [
        ("'=A1", "-1.0", "-1"),
        ("'=A1", "-1.0", "-0.5"),
    ]


def test_excel_keeps_long_identifiers_and_refuses_text_that_it_would_cut(written):
    survey = rp.Survey(DATA.with_columns(long=10**17 + 1, zeros=pl.lit("007")), **DESIGN, df=float("inf"))
    cells = sheet_rows(written(survey.estimate(rp.mean("y"), by=["long", "zeros"]), "xlsx"))[1]
    assert (cells[0], cells[1], cells[9]) == ("100000000000000001", "007", "inf")
    with pytest.raises(rp.ReplicateError, match="Characters in one cell"):
        written(survey.estimate(rp.mean("y").alias("a" * 40_000)), "xlsx")


def test_groups_of_bytes_or_durations_are_written_as_text(written):
    frame = DATA.with_columns(key=pl.lit(b"ab"), wait=pl.duration(hours=2))
    result = rp.Survey(frame, **DESIGN).estimate(rp.count(), by=["key", "wait"])
    assert csv_rows(written(result, "csv"))[1][:2] == ["b'ab'", "2:00:00"]
    assert list(json.loads(written(result, "json"))[0].values())[:2] == ["b'ab'", "2:00:00"]


def test_a_file_has_every_row_though_the_screen_does_not(written):
    result = SURVEY.estimate(rp.count(), by="id")
    assert f"and {len(DATA) - 60} more rows" in repr(result)
    assert len(markdown_rows(written(result, "md"))) == len(DATA) + 2


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_table_with_no_rows_keeps_its_header(ending, written):
    with pytest.warns(rp.ReplicateWarning, match="no groups"):
        content = written(SURVEY.estimate(rp.mean("y"), by="group", where="x < 0"), ending)
    if ending == "json":
        assert json.loads(content) == []
    else:
        assert "ci_low" in (sheet_rows(content)[0].values() if ending == "xlsx" else content.decode("latin-1"))


def test_destinations_that_are_refused(tmp_path):
    result, taken = SURVEY.estimate(rp.count()), tmp_path / "taken.CSV"
    taken.write_text("mine")
    for path, message in [(taken, "exists"), (tmp_path / "a.doc", r"\.xlsx"), (tmp_path / "a/b.md", "no folder")]:
        with pytest.raises(rp.ReplicateError, match=message):
            result.write(path)
    assert (list(tmp_path.iterdir()), taken.read_text()) == ([taken], "mine")


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_writes_the_same_page(engine, written, tmp_path):
    survey = rp.Survey(as_engine(DATA, engine, tmp_path), **DESIGN)
    assert written(table(survey), "html") == written(table(SURVEY), "html")


@pytest.mark.sampled
@pytest.mark.parametrize("ending", ENDINGS)
def test_the_command_writes_what_the_library_writes(ending, written, tmp_path):
    data, output = as_engine(DATA, "parquet", tmp_path), tmp_path / f"command.{ending}"
    command = ["estimate", str(data), "mean(y).alias('=1+1')", "--where=x > 3", "--weight=w", "--overwrite"]
    result = rp.Survey(data, weight="w").estimate(rp.mean("y").alias("=1+1"), where="x > 3")
    read = sheet_rows if ending == "xlsx" else bytes  # a workbook records when it was made
    for flags, options in [
        ([], {}),
        (["--footnote", "--raw"], {"footnote": True, "raw": True}),
        (["--no-footnote"], {"footnote": False}),
    ]:
        assert main([*command, "-o", str(output), *flags]) == 0
        assert read(output.read_bytes()) == read(written(result, ending, **options))
