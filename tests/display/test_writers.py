"""Finished tables in each format: numbers are rounded as journals do, and users' text stays text."""

import io
import re
import shutil
import subprocess
import sys
import zipfile
from html.parser import HTMLParser

import docx
import polars as pl
import pytest
from support import DESIGN, sample

import replicate as rp
from replicate.display import export
from replicate.display.exhibit import Cell, Exhibit, Number, Row, estimate_cell, p_value_cell
from replicate.display.writers import great_table

AWKWARD = ["=1+1", "<script>x</script>", r"\input{x} 5% $a_b^c$ & #1 ~", "[1] *a* | b -- c", "<r>a</r>"]
SURVEY = rp.Survey(sample(), **DESIGN)


def exhibit(text, rows=1):
    """With the text in every place that a user's can reach."""
    row = Row([Cell(text), estimate_cell([-1.23456, -2.5, 1234.5], 2, [text]), p_value_cell(1e-9)], is_indented=True)
    header = [Cell(text), Cell(text), Cell("p")]
    return Exhibit(text, [header], [row] * rows, 1, [(Cell(), 1), (Cell(text), 2)], [text], text)


def text_of(page):
    parser, texts = HTMLParser(), []
    parser.handle_data = texts.append
    parser.feed(page)
    return "\n".join(texts)


@pytest.mark.parametrize(
    ("number", "text"),
    [
        (Number(-0.004, 2), "0.00"),
        (Number(0.12345, 1, "(", ")", is_percent=True), "(12.3%)"),
        *((Number(p, 3, is_p_value=True), text) for p, text in {9.9e-4: "<0.001", 0.001: "0.001", 1: ">0.999"}.items()),
    ],
)
def test_numbers_are_rounded_as_journals_do(number, text):
    assert number.text() == text


@pytest.mark.sampled
@pytest.mark.parametrize("text", AWKWARD)
def test_text_stays_text(text):
    def written(kind):
        return export.FINISHED[kind](exhibit(text))

    assert written("table").decode().count(text) == 8
    assert text_of(written("html").decode().partition("<body>")[2]).count(text) == 8
    assert text_of(great_table.table(exhibit(text)).as_raw_html()).count(text) == 8
    assert re.sub(r"\\(.)", r"\1", written("markdown").decode()).count(text) == 9  # Its spanner comes twice.
    assert not re.search(r"(?<!\\)<", written("markdown").decode())
    document = docx.Document(io.BytesIO(written("docx")))
    assert [each.text for each in document.paragraphs] == [text, text, f"a {text}.", text]
    assert [each.text for each in document.tables[0].rows[2].cells] == [
        text,
        "\u22121.23 (\u22122.50, 1,234.50)a",
        "<0.001",
    ]
    assert pl.read_excel(written("xlsx"), has_header=False).to_series().to_list().count(text) == 5


def test_latex_has_no_command_of_the_users():
    text = export.FINISHED["latex"](exhibit(AWKWARD[2])).decode()
    escaped = r"\textbackslash{}input\{x\} 5\% \$a\_b\textasciicircum{}c\$ \& \#1 \textasciitilde{}"
    assert (text.count(escaped), r"\input" in text) == (8, False)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(tmp_path):
    tables = [exhibit(text) for text in AWKWARD] + [exhibit(AWKWARD[3], 70)]
    body = "".join(export.FINISHED["latex"](each).decode() for each in tables)
    start = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{body}\\end{{document}}", encoding="utf-8")
    run = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_excel_has_unrounded_numbers_with_formats():
    book = zipfile.ZipFile(io.BytesIO(export.FINISHED["xlsx"](exhibit("a"))))
    numbers = re.findall(r'<c r="[A-Z]4" s="\d+"><v>(.*?)</v>', book.read("xl/worksheets/sheet1.xml").decode())
    assert list(map(float, numbers)) == [-1.23456, -2.5, 1234.5, 1e-9]
    formats = book.read("xl/styles.xml").decode().replace("&quot;", '"')
    assert '"("#,##0.00",";"("-#,##0.00","' in formats
    assert '[&lt;0.001]"&lt;0.001"' in formats


def test_a_two_way_table_keeps_its_sheet_of_fractions_and_gains_a_finished_one(tmp_path):
    table = rp.two_way(SURVEY, "group", "kind", shares="column")
    table.write(tmp_path / "table.xlsx")
    sheets, first = pl.read_excel(tmp_path / "table.xlsx", sheet_id=0, has_header=False), table.to_polars().row(0)
    assert list(sheets) == ["results", "table"]
    assert list(sheets["results"].row(0)) == table.to_polars().columns
    assert sheets["results"].row(-1)[0].startswith("Column shares (fractions of 1) of group by kind")
    assert list(map(float, sheets["table"].row(3)[1:3])) == pytest.approx([100 * first[2], 100 * first[3]], abs=1e-6)
    table.write(tmp_path / "table.docx")
    p_value = table.tests.recommended().to_polars()["p_value"].item()
    assert docx.Document(tmp_path / "table.docx").tables[0].rows[2].cells[-1].text.startswith(f"{p_value:.3f}a")


def test_any_result_can_go_to_word_or_says_what_to_install(tmp_path, monkeypatch):
    result = SURVEY.estimate(rp.mean("x"), by="group")
    result.write(tmp_path / "means.docx")
    column = docx.Document(tmp_path / "means.docx").tables[0].columns[0]
    assert [cell.text for cell in column.cells] == ["group", "a", "b", "c"]
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(rp.ReplicateError, match="pip install python-docx"):
        result.write(tmp_path / "other.docx")
    assert [path.name for path in tmp_path.iterdir()] == ["means.docx"]


def test_a_narrow_terminal_gets_the_models_one_below_the_other(monkeypatch):
    table = rp.regression_table(SURVEY.estimate(rp.glm("y ~ x"), rp.glm("y ~ x + kind")))
    whole = repr(table)
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert max(map(len, repr(table).splitlines())) <= 60 < max(map(len, whole.splitlines()))
    assert sorted(re.findall(r"[0-9.]+", repr(table))) == sorted(re.findall(r"[0-9.]+", whole))
    assert repr(table).count("Intercept") == 2
