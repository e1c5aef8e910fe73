"""The examples and macros come with the package, and the command writes copies of them."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from support import ROOT

import replicate as rp
from replicate.cli import main
from replicate.options import ExampleName

HOUSEHOLDS = (ROOT / "examples/households.csv").read_bytes()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_list_has_every_name_and_writes_nothing(capsys):
    assert main(["example"]) == 0
    listed = dict(re.findall(r"(?m)^(\w+) +((?:examples|sql)\S*)", capsys.readouterr().out))
    assert {name: ROOT / path for name, path in listed.items()} == {n: rp.example(n) for n in get_args(ExampleName)}
    assert files_in(".") == set()


def test_all_is_every_data_file_recipe_and_macro():
    assert main(["example", "all", "--to", "a/b"]) == 0
    wanted = {f"{top}/{name}" for top in ("examples", "sql") for name in files_in(ROOT / top)}
    assert {name for name in wanted if name.endswith((".csv", ".toml", ".sql"))} <= files_in("a/b")
    assert all(Path("a/b", name).read_bytes() == (ROOT / name).read_bytes() for name in files_in("a/b"))


@pytest.mark.slow
def test_the_macros_load_as_the_command_says_and_their_example_runs(capsys, duck):
    assert main(["example", "sql"]) == 0
    for path in [*re.findall(r"\.read (\S+)", capsys.readouterr().err), "sql/example.sql"]:
        duck.connection.execute(Path(path).read_text())
    assert [row[0] for row in duck.connection.fetchall()] == ["East", "North", "South", "West"]


def test_a_changed_copy_is_replaced_only_on_request(capsys):
    copy = Path("examples/households.csv")
    assert main(["example", "households"]) == main(["example", "households"]) == 0
    assert "Wrote 0 files, and found 1 already there" in capsys.readouterr().err
    copy.write_text("mine")
    assert main(["example", "weighting"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (files_in("."), copy.read_text()) == ({copy.as_posix()}, "mine")
    assert main(["example", "weighting", "--overwrite"]) == 0
    assert copy.read_bytes() == HOUSEHOLDS


def test_bad_names_and_places_are_refused(capsys):
    Path("taken").write_text("")
    assert main(["example", "household"]) == 2
    assert main(["example", "soybean", "--to", "taken"]) == 1
    assert re.search(r"households.*\nerror: Cannot write in 'taken'", capsys.readouterr().err, re.DOTALL)
    with pytest.raises(rp.ReplicateError, match="'households', 'soybean'"):
        rp.example("../pyproject")


@pytest.mark.slow
def test_they_are_found_where_the_wheel_puts_them(tmp_path):
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    for origin, place in {"replicate": "replicate", **wheel["force-include"]}.items():
        shutil.copytree(ROOT / origin, tmp_path / "site" / place)
    script = f"import replicate as rp; print(*map(rp.example, {get_args(ExampleName)}), sep='\\n')"
    done = subprocess.run([sys.executable, "-c", script], cwd="site", capture_output=True, text=True, check=True)
    paths = [Path(line) for line in done.stdout.splitlines()]
    assert all(path.exists() and path.is_relative_to(tmp_path / "site/replicate") for path in paths)
    assert paths[0].read_bytes() == HOUSEHOLDS
