"""Delimited text as people save it gives the table that a clean file gives, or a message that names the cause."""

import gzip
import subprocess
import sys
import tempfile

import polars as pl
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import ROOT, quiet, row

import replicate as rp
from replicate.cli import main
from replicate.io import source
from replicate.io.files import encodings as decoding

CLEAN = "id,w,y,town\n007,1.5,10,Genève\n012,2.25,,Bern\n130,1200.5,-3,\n"
TABLE = {"id": ["007", "012", "130"], "w": [1.5, 2.25, 1200.5], "y": [10, None, -3], "town": ["Genève", "Bern", None]}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def read(path, **options):
    return rp.Survey(rp.file(path, **options)).to_polars().to_dict(as_series=False)


FORMS = {
    "clean": CLEAN,
    **{name: ("\ufeff" + CLEAN).encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")},
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "gzip under a plain name": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("Genève\n", "Genève\r").replace("Bern\n", "Bern\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN[:-1],
    "ctrl-z": CLEAN + "\x1a",
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n"),
    "semicolons": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "padded": CLEAN.replace(",", " \xa0, ").replace("\n", "\t\n"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "quoted and padded": "".join('"' + line.replace(",", '" , "') + '"\n' for line in CLEAN.splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "accents apart": CLEAN.replace("è", "e\u0300"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "points": CLEAN.replace(",,", ", . ,").replace(",\n", ",.\n"),
    "extended missing": CLEAN.replace(",,", ",.b,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_unambiguous_form_reads_like_the_clean_file(form, save):
    assert_frame_equal(rp.Survey(save(FORMS[form])).to_polars(), pl.DataFrame(TABLE), check_exact=True)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "cp1252: line 2 has 'Genève'.*encoding=", {"encoding": "cp1252"}),
        ("Survey of towns\n" + CLEAN, "Skipped 1 line.*header_line=2", {"header_line": 2}),
        ("Towns,,,\n,,,\n" + CLEAN, "'Towns'.*header_line=3", {"header_line": 3}),
        ("Towns, 2024\rBy;me\r\r" + SEMICOLONS, "Skipped 2 lines.*header_line=4", {"header_line": 4}),
        (CLEAN.replace(",\n", ",NA\n"), "'town'.*'NA' in 1 row is read as missing", {"missing": "NA"}),
        (
            CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"').replace("1200.5", '"1200,5"'),
            "'w'.*decimal commas",
            {"decimal": ","},
        ),
        (CLEAN + ",,,\n,,,\n", r"Skipped 2 rows.*line 5\)", None),
    ],
)
def test_what_is_assumed_is_said_until_an_option_confirms_it(content, message, options, save):
    with pytest.warns(rp.ReplicateWarning, match=message) as caught:
        assert read(save(content)) == TABLE
    assert len(caught) == 1
    assert options is None or read(save(content), **options) == TABLE


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("a;b\n1.234;1\n", "'1.234'.*decimal=", {"decimal": ","}, {"a": [1234], "b": [1]}),
        ("a;b\n1.234;1\n", "'1.234'.*decimal=", {"decimal": "."}, {"a": [1.234], "b": [1]}),
        ("a;b\n1,234;1\n", "'1,234'.*decimal=", {"decimal": ","}, {"a": [1.234], "b": [1]}),
        ('a,b\n"1,234",1\n', "'1,234'.*decimal=", {"decimal": "."}, {"a": [1234], "b": [1]}),
        ("a\tb\n1.234\t1,5\n", "'1.234'.*decimal=", {"decimal": ","}, {"a": [1234], "b": [1.5]}),
        ("a,b;c\n1,5;2\n", "separator=", {"separator": ";"}, {"a,b": [1.5], "c": [2]}),
        ("a\n1,5\n2,5\n", "Line 2.*separator=", {"separator": ";"}, {"a": [1.5, 2.5]}),
        ("1,2\n3,4\n", "only numbers.*header_line=", {"header_line": 1}, {"1": [3], "2": [4]}),
        ("T\nid,2020\n1,2\n", "Line 2.*header_line=", {"header_line": 2}, {"id": [1], "2020": [2]}),
        ("a\nЖилищ\n".encode("cp1251"), "Line 2.*encoding=", {"encoding": "cp1251"}, {"a": ["Жилищ"]}),
        ("a\n東京都\n".encode("cp932"), "Line 2.*encoding=", {"encoding": "cp932"}, {"a": ["東京都"]}),
    ],
)
def test_an_ambiguous_file_is_refused_until_an_option_settles_it(content, message, options, expected, save):
    with pytest.raises(rp.ReplicateError, match=message):
        read(save(content))
    assert read(save(content), **options) == expected


@pytest.mark.parametrize("name", ["data.csv", "data.csv.gz"])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b"1,2", "Line 404 .* has 2 cells, but the header on line 1 has 3"),
        (b"1,2,3,4\n1,2\n", "Line 404 .* has 4 cells"),
        (b'1,2,"cut\n', "line 404 .* opens a quote"),
        (b'1,"open,3\n2,"b",4\n', "line 404 .* opens a quote"),
        (b"1,2,caf\xe9\n", "Line 404 .* not UTF-8.*other text in it is"),
    ],
)
def test_a_fault_far_down_is_refused_with_its_line_whatever_is_asked(line, message, name, save, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 256)
    content = 'a,b,c\n1,2,"é\nè"\n'.encode() + b"1,2,x\r\n" * 400 + line
    survey = rp.Survey(save(gzip.compress(content) if name.endswith("gz") else content, name))
    with pytest.raises(rp.ReplicateError, match=message):
        survey.estimate(rp.mean("a"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a, a\n1,2\n", "repeats 'a'"),
        ("a,b\nx,y,z\nu,v,w\nr,s,t\n", "Line 2 .* 3 cells"),
        ("a,b,c\nx,y\nu,v\nr,s\n", "Line 2 .* 2 cells"),
        ("a,b,\n" + "1,2,\n" * 200 + "1,2,3\n", "Column 3 .* no name"),
        (b"PK\x03\x04....", "is not text"),
    ],
)
def test_a_file_that_is_no_table_is_refused(content, message, save):
    with pytest.raises(rp.ReplicateError, match=message):
        read(save(content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1.234,2\n", {"a": [1.234], "b": [2]}),
        ("a\tb\n1.234\t2\n", {"a": [1.234], "b": [2]}),
        ("a;b\n1,234;0,5\n", {"a": [1.234], "b": [0.5]}),
        ("a;b\n1.234;0.5\n", {"a": [1.234], "b": [0.5]}),
        ('"say ""hi""",b\n5\'11",x\n6\'1",y\n', {'say "hi"': ["5'11\"", "6'1\""], "b": ["x", "y"]}),
        ("x^2,*,^a$\n1,TRUE,2\n", {"x^2": [1], "*": [True], "^a$": [2]}),
        (",a\n0,5\n", {"column_1": [0], "a": [5]}),
        (
            "a;b\n12345678901234567890;01\n1;2.5\n2;0,5\n",
            {"a": ["12345678901234567890", "1", "2"], "b": ["01", "2.5", "0,5"]},
        ),
        ("a\nx\ny;z\nq\n", {"a": ["x", "y;z", "q"]}),
        ("a,b\n01,12345678901234567890\nNA,1\n", {"a": ["01", None], "b": ["12345678901234567890", "1"]}),
        ('a,b\r\n"x\r\ny",N/A\r\nz,w\r\n', {"a": ["x\ny", "z"], "b": ["N/A", "w"]}),
    ],
)
def test_corners_of_the_format(content, expected, save):
    assert read(save(content)) == expected


def test_namibia_stays_among_country_codes(save):
    path = save("country,y\nNA,1\nZA,NA\n")
    with pytest.warns(rp.ReplicateWarning, match="kept as text"):
        assert read(path) == {"country": ["NA", "ZA"], "y": [1, None]}
    assert read(path, missing="") == {"country": ["NA", "ZA"], "y": [1, None]}
    assert read(path, missing="NA") == {"country": [None, "ZA"], "y": [1, None]}


def test_missing_codes_match_as_text_and_as_numbers(save):
    path = save("a,b,c\n-9,-9.0,refused\n1,0.5,yes\nrefused,2,-9\n")
    assert read(path, missing=[-9, "refused"]) == {"a": [None, 1, None], "b": [None, 0.5, 2], "c": [None, "yes", None]}


def test_a_column_that_contradicts_the_decimal_mark_is_pointed_out(save):
    with pytest.warns(rp.ReplicateWarning, match="'b'.*decimal points"):
        assert read(save("a;b\n1,5;2.5\n"), decimal=",") == {"a": [1.5], "b": ["2.5"]}


def test_a_row_of_totals_is_pointed_out(save):
    with pytest.warns(rp.ReplicateWarning, match="last row .* 'Total'"):
        read(save("id,y\na,1\nb,2\nTotal,3\n"))


def test_a_column_that_turns_to_text_after_a_million_rows(save):
    frame = rp.Survey(save("SERIALNO,y\n" + "2017000000016,1\n" * 1_000_001 + "2018HU0000001,3\n")).to_polars()
    assert frame["SERIALNO"].gather([0, -1]).to_list() == ["2017000000016", "2018HU0000001"]


@pytest.mark.parametrize(("separator", "last"), [(",", '"1,001.0"'), (",", "1 001"), (";", "1.001,0")])
def test_a_replicate_weight_written_another_way_far_down(separator, last, save, monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 50)
    lines = [["y", "w", "r1", "r2"], *[["1", "1000", "1000", "1000"]] * 300, ["2", "1000", last, "997"]]
    path = save("\n".join(map(separator.join, lines)))
    result = row(rp.Survey(path, weight="w", replicates="r[12]", scale=1).estimate(rp.total("y")))
    assert (result["estimate"], result["se"]) == pytest.approx((302_000, (2**2 + 6**2) ** 0.5))


def test_decimal_commas_that_begin_far_down_do_not_leave_the_rows_above_misread(save, monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 50)
    path = save("w\tr1\tr2\n" + "1\t1\t1\n" * 300 + "1000\t1.000\t1000\n" * 300 + "1\t1,5\t1\n")
    with pytest.raises(rp.ReplicateError, match=r"'r1'.*decimal=','"):
        rp.Survey(path, weight="w", replicates="r[12]", scale=1).estimate(rp.count())
    survey = rp.Survey(rp.file(path, decimal=","), weight="w", replicates="r[12]", scale=1)
    assert row(survey.estimate(rp.count()))["se"] == pytest.approx(0.5)


@pytest.mark.parametrize("ending", ["csv", "tsv"])
@pytest.mark.parametrize("columns", [slice(None), slice(1)])
def test_what_the_library_wrote_comes_back_exactly(ending, columns, tmp_path):
    texts = [" a ", "NA", ".", "", None, "1,5", 'x"\r\ny\rz', "e\u0300", "Total"]
    numbers = [1.234, float("inf"), 1e-300, 0.1, None, -9, 1, 2, 3]
    frame = pl.DataFrame({' a;"b" ': texts, "": numbers, "1": [*"1234", None, *"6789"]})[:, columns]
    rp.Survey(frame).write(path := tmp_path / f"out.{ending}")
    assert_frame_equal(rp.Survey(path).to_polars(), frame, check_exact=True)
    packed = tmp_path / f"out.{ending}.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    assert_frame_equal(rp.Survey(packed).to_polars(), frame, check_exact=True)
    with pytest.raises(rp.ReplicateError, match="decimal= does not apply"):
        read(path, decimal=",")


def test_only_an_untidy_file_is_copied_and_only_while_it_is_used(save, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    for form in ("clean", "utf-8", "crlf", "quoted", "semicolons", "no last line end", "utf-16-le", "blank lines"):
        survey = rp.Survey(save(FORMS[form]))
        assert not list(scratch.iterdir())
        survey.to_polars()
        assert len(list(scratch.iterdir())) == (form in ("utf-16-le", "blank lines"))
        del survey
        assert not list(scratch.iterdir())


def test_a_file_that_changes_under_a_survey_is_refused(save):
    survey = rp.Survey(save("a,b\n1,2\n"))
    save("b,a\n20,10\n")
    with pytest.raises(rp.ReplicateError, match="has changed"):
        survey.to_polars()


def test_the_command_takes_the_options_and_names_them(save, capsys):
    path = str(save("Rents\nw;loyer é\n1;1.200\n3;800\n2;-9\n".encode("cp850")))
    command = ["estimate", path, "total('loyer é')", "--weight", "w", "--format", "csv", "--missing", "-9"]
    command += ["--encoding", "cp850", "--header-line", "2", "--separator", ";"]
    assert main(command) == 1
    assert "pass --decimal '.' or --decimal ','.\n" in capsys.readouterr().err
    assert main([*command, "--decimal", ","]) == 0
    assert pl.read_csv(capsys.readouterr().out.encode())["estimate"].item() == 3600
    assert main([*command, "--sheet", "1"]) == 1
    assert "--sheet does not apply" in capsys.readouterr().err


def test_a_decimal_comma_in_every_line_does_not_hide_the_tabs(save):
    with pytest.raises(rp.ReplicateError, match="could be separated"):
        rp.Survey(save(b"id\tmass, kg\n1\t0,5\n2\t1,5\n"))
    assert rp.Survey(save(b"id,\tmass\n1,\t5\n2,\t15\n")).to_polars().rows() == [(1, 5), (2, 15)]


@pytest.mark.slow
def test_a_clean_file_needs_no_heavy_library(save):
    heavy = {"duckdb", "pandas", "pyarrow", "fastexcel", "pyreadstat", "polars_readstat"}
    command = ["estimate", str(save(CLEAN)), "mean(y)", "--weight", "w"]
    code = f"import sys; from replicate.cli import main; sys.exit(main({command}) or {heavy} & set(sys.modules) or 0)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)


WORDS = st.text("abé ,;|\t\"'\n", max_size=6).map(lambda text: f"x{text}z")
VALUES = {
    pl.Int64: st.integers(-(10**12), 10**12),
    pl.Float64: st.floats(allow_nan=False, allow_infinity=False),
    pl.String: WORDS | st.integers(0, 99).map("0{}".format),
}


@st.composite
def tables(draw):
    height, names = draw(st.integers(1, 6)), draw(st.lists(WORDS, min_size=1, max_size=3, unique=True))
    columns = [pl.Series("id", range(height))]
    for name in names:
        dtype = draw(st.sampled_from(list(VALUES)))
        others = st.lists(st.none() | VALUES[dtype], min_size=height - 1, max_size=height - 1)
        columns.append(pl.Series(name, [draw(VALUES[dtype]), *draw(others)], dtype))
    return pl.DataFrame(columns)


@pytest.mark.slow
@seed(20)
@settings(max_examples=120, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(frame=tables(), data=st.data())
def test_any_table_in_any_form_comes_back(frame, data, save, monkeypatch):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    separator, decimal = pick((",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."))
    missing, padding, always_quote = pick("", "NA", "."), pick("", " "), pick(False, True)

    def cell(value):
        text = missing if value is None else str(value).replace(".", decimal)
        if always_quote or set(text) & {separator, '"', "\n"}:
            text = '"' + text.replace('"', '""') + '"'
        return padding + text + padding

    ends = pick(["\n"], ["\r\n"], ["\r"], ["\n", "\r\n", "\r", "\n\n", "\r\n \r\n"])
    lines = [*pick([], ["A title"]), *(separator.join(map(cell, cells)) for cells in [frame.columns, *frame.rows()])]
    text = "".join(line + pick(*ends) for line in lines)
    content = pick(text, text.rstrip("\r\n")).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    path = save(gzip.compress(content), "data.csv.gz") if pick(False, True) else save(content)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", pick(7, 64, 4096))
    with quiet():
        try:
            found = rp.Survey(path).to_polars()
        except rp.ReplicateError as error:
            # Only a true ambiguity may be refused, and then the options must settle it.
            if "could " not in str(error):
                raise
            found = rp.Survey(rp.file(path, separator=separator, decimal=decimal)).to_polars()
    assert_frame_equal(found, frame, check_exact=True)
