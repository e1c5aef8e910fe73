"""A file's columns are parsed once, and what is kept of them is private, bounded, and never stale."""

import errno
import gc
import gzip
import os
import pickle
import signal
import stat
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal
from support import ROOT

import replicate as rp
from replicate import progress
from replicate.io import source, store
from replicate.io.files import stamp, statistical
from replicate.io.files.text_source import TextSource

ROWS = np.arange(150)
DATA = pl.DataFrame(
    {
        "y": ROWS % 7 + 0.5,
        "x": pl.Series(ROWS % 5).scatter(3, None),
        "g": np.array(["a", "b", "c"])[ROWS % 3],
        "w": ROWS % 4 + 1,
        "r1": ROWS % 3 + 1,
        "r2": ROWS % 5 + 1,
    }
)
WEIGHTS = {"weight": "w", "replicates": ["r1", "r2"], "scale": 1}
LAYOUT = "name,width\n" + "".join(f"{name},4\n" for name in DATA.columns)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


def write(folder, form, frame=DATA):
    """What to open, with the rows of `frame` in files of that form."""
    path = folder / f"data.{form}"
    if form == "glob":
        frame[:70].write_csv(folder / "data.1.csv")
        frame[70:].write_csv(folder / "data.2.csv")
        return folder / "data.*.csv"
    if form == "dat":
        (folder / "layout.csv").write_text(LAYOUT)
        path.write_text("".join("".join(f"{'' if v is None else v:>4}" for v in row) + "\n" for row in frame.rows()))
        return rp.file(path, layout=folder / "layout.csv")
    if form in ("dta", "sav"):
        getattr(pyreadstat, f"write_{form}")(frame.cast({pl.Int64: pl.Float64}).to_pandas(), path)
    elif form == "xlsx":
        frame.write_excel(path)
    else:
        text = frame.write_csv().encode()
        path.write_bytes(gzip.compress(text) if form == "csv.gz" else text)
    return path


def numbers(survey, statistic, **options):
    return survey.estimate(statistic, **options).to_polars().select("estimate", "se").to_numpy()


def agrees(survey, statistic=rp.mean("y"), **options):  # noqa: B008
    expected = numbers(rp.Survey(DATA, **WEIGHTS), statistic, **options)
    np.testing.assert_allclose(numbers(survey, statistic, **options), expected, rtol=1e-9, atol=1e-12)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Everything is kept on disk, in several pieces."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(store, "IN_MEMORY", 0)
    monkeypatch.setattr(source, "BATCH_ROWS", 64)
    return folder


@pytest.fixture
def passes(monkeypatch):
    """The columns of each pass over the files."""
    found, scan, batches = [], TextSource._scan, statistical.StatisticalFile.batches

    def of_text(self, values, *others):
        found.append({each.meta.output_name() for each in values} & set(DATA.columns))
        return scan(self, values, *others)

    monkeypatch.setattr(TextSource, "_scan", of_text)
    monkeypatch.setattr(
        statistical.StatisticalFile, "batches", lambda self, names: found.append(set(names)) or batches(self, names)
    )
    return found


@pytest.mark.parametrize("form", ["csv", "csv.gz", "glob", "dat", "dta", "sav"])
def test_no_column_is_parsed_twice(form, tmp_path, passes):
    survey = rp.Survey(write(tmp_path, form), **WEIGHTS)
    agrees(survey, rp.median("y"))
    agrees(survey, rp.glm("y ~ x"))
    agrees(survey, by="g", where="x > 1")
    assert Counter(name for each in passes for name in each) == dict.fromkeys(DATA.columns, 1)


def test_one_pass_parses_all_that_a_call_names(tmp_path, passes):
    agrees(rp.Survey(write(tmp_path, "csv"), **WEIGHTS), rp.median("y"), by="g", where="X > 1")
    assert passes == [set(DATA.columns)]


def test_a_column_that_is_only_expected_does_not_warn(tmp_path):
    path = write(tmp_path, "csv", DATA.with_columns(a=pl.lit("NA").append(pl.repeat("word", 149))))
    agrees(survey := rp.Survey(path, **WEIGHTS), where="g = 'a'")
    with pytest.warns(rp.ReplicateWarning, match="'a'.*'NA' in 1 row"):
        survey.estimate(rp.count(), by="a")


@pytest.mark.parametrize(
    ("last", "first", "expected"),
    [("2.5", 1.0, 2.5), ("007", "1", "007"), ("word", "1", "word"), ('"1,200.5"', 1.0, 1200.5), ("NA", 1, None)],
)
def test_the_last_row_can_change_the_type_of_those_kept(last, first, expected, tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n" + "1,1\n" * 150 + f"{last},1\n")
    column = rp.Survey(path).to_polars()["a"]
    assert (column[0], type(column[0]), column[-1]) == (first, type(first), expected)


@pytest.mark.parametrize("last", ["2.5", "3000000000", "1e3", "+4", " 4 ", '"4"', "004"])
def test_a_weight_that_is_no_small_integer_far_down(last, tmp_path):
    (path := tmp_path / "data.csv").write_text("y,w\n" + "1,1\n" * 150 + f"1,{last}\n")
    assert numbers(rp.Survey(path, weight="w"), rp.total("y"))[0, 0] == 150 + float(last.strip('"'))


@pytest.mark.parametrize("first", ["1", "1.5"])
@pytest.mark.parametrize("last", ["4x", "4 5", "0x10", "-", "", "99"])
def test_a_weight_that_is_no_number_far_down(first, last, tmp_path):
    (path := tmp_path / "data.csv").write_text("y,w\n" + f"1,{first}\n" * 150 + f"1,{last}\n")
    with pytest.raises(rp.ReplicateError, match=r"Weight 'w' is (not a number|missing) in 1 of 151"):
        rp.Survey(rp.file(path, missing=99), weight="w").estimate(rp.total("y"))


def rewrite(path, *, by_rename=False):
    """Other content of the same size, with the same time."""
    before, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    (target := path.with_name("new") if by_rename else path).write_bytes(content)
    os.utime(target, ns=(before.st_atime_ns, before.st_mtime_ns))
    target.replace(path)


@pytest.mark.parametrize("form", ["csv.gz", "dat", "dta", "xlsx"])
def test_a_file_that_changes_is_refused_and_its_copies_go(form, tmp_path, scratch):
    agrees(survey := rp.Survey(write(tmp_path, form), **WEIGHTS))
    rewrite(tmp_path / f"data.{form}")
    for _ in range(2):
        with pytest.raises(rp.ReplicateError, match="has changed"):
            agrees(survey)
    assert not list(scratch.iterdir())


@posix
@pytest.mark.parametrize("by_rename", [False, True])
def test_a_change_is_seen_where_the_checksum_does_not_reach(by_rename, tmp_path, monkeypatch):
    monkeypatch.setattr(stamp, "SUMMED_BYTES", 8)
    agrees(survey := rp.Survey(path := write(tmp_path, "csv"), **WEIGHTS))
    path.chmod(0o400)
    agrees(survey)
    path.chmod(0o600)
    agrees(survey)
    rewrite(path, by_rename=by_rename)
    with pytest.raises(rp.ReplicateError, match="has changed"):
        agrees(survey)


def test_a_change_is_seen_though_the_clock_stood_still(tmp_path, monkeypatch):
    path = write(tmp_path, "csv")
    seen, status = stamp.Stamp(path), path.stat()
    rewrite(path)
    monkeypatch.setattr(type(path), "stat", lambda *_, **__: status)
    with pytest.raises(rp.ReplicateError, match="has changed"):
        seen.require_unchanged()


def test_a_changed_layout_is_refused(tmp_path):
    agrees(survey := rp.Survey(write(tmp_path, "dat"), **WEIGHTS))
    (tmp_path / "layout.csv").write_text(LAYOUT.replace("y", "z"))
    with pytest.raises(rp.ReplicateError, match=r"'layout\.csv' has changed"):
        agrees(survey)


def test_only_a_file_that_was_loaded_whole_may_be_deleted(tmp_path):
    paths = write(tmp_path, "csv"), write(tmp_path, "xlsx")
    text, workbook = (rp.Survey(path, **WEIGHTS) for path in paths)
    agrees(text)
    for path in paths:
        path.unlink()
    agrees(workbook)
    with pytest.raises(rp.ReplicateError, match="moved or deleted"):
        agrees(text)


def during_the_parse(action):
    return progress.listening(lambda task, done, _: action() if task == "Parsing rows" and done > 64 else None)


def test_a_change_during_the_parse_is_refused(tmp_path):
    survey = rp.Survey(path := write(tmp_path, "csv"), **WEIGHTS)
    with during_the_parse(lambda: os.utime(path, (1, 1))), pytest.raises(rp.ReplicateError, match="has changed"):
        agrees(survey)


@pytest.mark.parametrize("form", ["csv", "dta"])
def test_an_interrupted_parse_keeps_nothing(form, tmp_path):
    agrees(survey := rp.Survey(write(tmp_path, form), **WEIGHTS))
    with during_the_parse(lambda: signal.raise_signal(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        agrees(survey, by="x")
    agrees(survey, by="g")
    agrees(survey, by="x")


def fill_disk_after(pieces, monkeypatch):
    write_piece, left = store._Spill.write, iter(range(pieces))

    def failing(self, column):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_piece(self, column)

    monkeypatch.setattr(store._Spill, "write", failing)


@pytest.mark.parametrize(("form", "pieces"), [("csv", 0), ("csv", 7), ("csv", 16), ("glob", 9), ("sav", 7)])
def test_with_no_room_the_file_is_parsed_again(form, pieces, tmp_path, monkeypatch):
    fill_disk_after(pieces, monkeypatch)
    survey = rp.Survey(write(tmp_path, form), **WEIGHTS)
    with pytest.warns(rp.ReplicateWarning, match="No space left.*TMPDIR") as caught:
        agrees(survey, rp.median("y"), by="g")
    assert len(caught) == 1
    agrees(survey, where="x > 1")


def test_with_no_temporary_folder_only_what_needs_a_copy_is_refused(tmp_path, scratch):
    scratch.rmdir()
    with pytest.warns(rp.ReplicateWarning, match="TMPDIR"):
        agrees(rp.Survey(write(tmp_path, "csv"), **WEIGHTS))
    survey = rp.Survey(write(tmp_path, "csv.gz"), **WEIGHTS)
    with pytest.raises(rp.ReplicateError, match=r"Cannot keep a copy of 'data\.csv\.gz'.*TMPDIR"):
        agrees(survey)
    scratch.mkdir()
    agrees(survey)


def test_threads_share_one_parse(tmp_path, passes):
    survey = rp.Survey(write(tmp_path, "csv"), **WEIGHTS)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda by: agrees(survey, by=by), ["g", "x", None, "g"]))
    assert Counter(name for each in passes for name in each) == dict.fromkeys(DATA.columns, 1)


@pytest.mark.parametrize("form", ["csv.gz", "dat", "sav"])
def test_a_pickled_survey_opens_its_file_for_itself(form, tmp_path, scratch):
    agrees(survey := rp.Survey(write(tmp_path, form), **WEIGHTS))
    pickled = pickle.dumps(survey)
    del survey
    gc.collect()
    assert not list(scratch.iterdir())
    agrees(pickle.loads(pickled), by="g")
    os.utime(tmp_path / f"data.{form}", (1, 1))
    with pytest.raises(rp.ReplicateError, match="has changed"):
        agrees(pickle.loads(pickled))


def test_a_fork_writes_to_its_own_file_and_leaves_its_parents(tmp_path, scratch, monkeypatch):
    agrees(survey := rp.Survey(write(tmp_path, "csv.gz"), **WEIGHTS))
    spill = survey._source._store._spill
    size = spill.size
    monkeypatch.setattr(os, "getpid", lambda: -1)
    agrees(survey, by="g")
    del survey
    gc.collect()
    assert spill.size == size
    assert list(scratch.iterdir())


@posix
@pytest.mark.parametrize("form", ["csv.gz", "dat"])
def test_copies_are_private(form, tmp_path, scratch):
    agrees(survey := rp.Survey(write(tmp_path, form), **WEIGHTS))
    assert {stat.filemode(path.stat().st_mode) for path in scratch.rglob("*")} == {"drwx------", "-rw-------"}
    kept = os.fstat(survey._source._store._spill._file.fileno())
    assert (stat.filemode(kept.st_mode), kept.st_nlink) == ("-rw-------", 0)


@posix
@pytest.mark.slow
def test_the_command_removes_its_copies_when_it_is_terminated(tmp_path, scratch):
    program = """
import os, signal, sys
from replicate import cli, progress
def stop(task, *_):
    if task == "Parsing rows" and os.listdir(os.environ["TMPDIR"]):
        os.kill(os.getpid(), signal.SIGTERM)
with progress.listening(stop):
    cli.main(["estimate", sys.argv[1], "mean(y)", "--weight", "w"])
"""
    command = [sys.executable, "-c", program, write(tmp_path, "csv.gz")]
    assert subprocess.run(command, cwd=ROOT, env={**os.environ, "TMPDIR": str(scratch)}, check=False).returncode == 143
    assert not list(scratch.iterdir())


def test_columns_kept_in_other_pieces_come_back_side_by_side():
    frame = DATA.with_columns(
        pl.col("g").cast(pl.Enum(["c", "b", "a"])).alias("^e$"),
        day=pl.col("w").cast(pl.Date),
        odd=pl.col("w") % 2 == 1,
        level=pl.col("g").cast(pl.Categorical),
    )
    kept = store.Store("the rows")
    for place, name in enumerate(frame.columns):
        kept.add({name: place}, frame.iter_slices(7 + 20 * place))
    batches = list(kept.batches({name: place for place, name in enumerate(frame.columns)}, 64))
    assert [batch.height for batch in batches] == [64, 64, 22]
    assert_frame_equal(pl.concat(batches), frame, check_exact=True)
