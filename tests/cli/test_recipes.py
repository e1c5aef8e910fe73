"""Recipes, --adjust and the command weighting give what the library gives."""

import io
import shlex
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import DESIGN, weight_matrix, with_columns_of
from weighting_support import DATA, GROUPS, JOINT, X_TOTAL

import replicate as rp
from replicate.cli import main

HEAD = """
data = "data.csv"
read.separator = ";"
columns.replied = "answered"
design = { weight = "w", strata = ["stratum"], psu = "psu" }
replicates.generate = "jackknife"
output.path = "out.parquet"
"""
STEPS = """
[[steps]]
step = "nonresponse"
responded = "replied"
within = "kind"

[[steps]]
step = "trim"
upper = 200

[[steps]]
step = "calibrate"
distance = "logit"
bounds = [0.3, 2.5]
files = [{ path = "groups.csv", decimal = "," }]
controls.x = 129_000
controls."kind, old" = { 1 = { 0 = 2900, 1 = 4300 }, 2 = { 0 = 4250, 1 = 4150 } }
"""
SURVEY = rp.Survey(DATA, **DESIGN).with_columns(replied="answered").with_replicates(rp.jackknife())
RAKE = "[[steps]]\nstep = 'rake'\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The recipe is in a folder of its own, from which its paths are taken."""
    monkeypatch.chdir(tmp_path)
    Path("job").mkdir()
    DATA.write_csv("job/data.csv", separator=";")
    Path("job/groups.csv").write_text("group;total\na;6.000\nb;5.400\nc;4.200\n")
    Path("job/bad.csv").write_text("group,total\na,5\nb,\n")

    def run(command, recipe=HEAD + STEPS, encoding="utf-8"):
        Path("job/recipe.toml").write_text(recipe, encoding)
        return main(shlex.split(command)), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_recipe_runs_from_the_data_to_the_written_file(run):
    last = rp.calibrate({"x": X_TOTAL, ("kind", "old"): JOINT, "group": GROUPS}, "logit", (0.3, 2.5))
    assert run("weights job/recipe.toml", encoding="utf-16")[0] == 0
    expected = SURVEY.adjust(rp.nonresponse("replied", "kind"), rp.trim(200), last).to_polars()
    assert_frame_equal(pl.read_parquet("job/out.parquet"), expected, check_dtypes=False)
    assert "--overwrite" in run("weights job/recipe.toml", HEAD)[2]
    assert run("weights job/recipe.toml", HEAD + "output.overwrite = true")[0] == 0


def test_options_overrule_a_recipe_and_add_steps_after_its_own(run):
    options = "--generate 'bootstrap(3, seed=1)' --adjust 'poststratify(kind, {1: 0.5, 2: 0.5})' -o other.parquet"
    assert (
        run(f"weights job/recipe.toml {options}", HEAD + "[[steps]]\nstep = 'trim'\nupper = 150", "utf-8-sig")[0] == 0
    )
    expected = SURVEY.with_replicates(rp.bootstrap(3, seed=1)).adjust(rp.trim(150), rp.rake({"kind": {1: 0.5, 2: 0.5}}))
    assert_frame_equal(pl.read_parquet("other.parquet"), expected.to_polars(), check_dtypes=False)


def test_supplied_replicates_in_a_recipe(run):
    frame = with_columns_of(DATA, weight_matrix(SURVEY)[:, :2])
    frame.write_parquet("job/supplied.parquet")
    recipe = "data = 'supplied.parquet'\ndesign.weight = 'w'\n[replicates]\nreplicates = ['r1', 'r2']\nscale = [0.5, 2]"
    expected = rp.Survey(frame, weight="w", replicates=["r1", "r2"], scale=[0.5, 2]).estimate(rp.mean("y"))
    assert run("estimate job/recipe.toml 'mean(y)'", recipe)[1] == f"{expected}\n"


def test_adjust_takes_steps_as_text_and_from_a_recipe(run):
    recipe = "[[steps]]\nstep = 'poststratify'\ncontrols.group = { a = 6000, b = 5400, c = 4200 }"
    command = "job/data.csv 'mean(y)' --weight w --psu psu --adjust 'trim(150)' --adjust job/recipe.toml"
    expected = rp.Survey(DATA, weight="w", psu="psu").adjust(rp.trim(150), rp.poststratify("group", GROUPS))
    assert run(f"estimate {command}", recipe)[1] == f"{expected.estimate(rp.mean('y'))}\n"


@pytest.mark.slow
def test_the_report_as_text_and_by_part(run):
    report, command = rp.weighting_report(SURVEY.adjust(rp.trim(150)), "group"), "weighting job/recipe.toml group"
    assert run(f"{command} --adjust 'trim(150)'", HEAD)[1] == f"{report}\n"
    rows = pl.read_csv(io.StringIO(run(f"{command} --adjust 'trim(150)' --part covariance --format csv", HEAD)[1]))
    found = rows.filter(variance="replication", weights="after", row=2, column=3)["covariance"].item()
    assert found == pytest.approx(report.covariance("replication")[1, 2])
    assert "Choose it with --part" in run(f"{command} --format csv")[2]


FAULTS = {
    "The key 'dta' is not known. Did you mean 'data'?": "dta = 'x'",
    "The key 'weight' is not known. It belongs in [design].": "weight = 'w'",
    "[design] in 'job/recipe.toml': The key 'psu' takes text in quotes or a list of such, not 3.": "design.psu = 3",
    "[columns] in 'job/recipe.toml': The key 'one' takes text": "columns.one = 1",
    "The key 'overwrite' takes true or false, not 'no'": "output.overwrite = 'no'",
    "each headed [[steps]]": "[steps]\nstep = 'trim'",
    "not valid TOML: Invalid value (at line 2": "\ndata = homes.csv\n",
    "names no data": "design.weight = 'w'",
    "Step 1 in 'job/recipe.toml': The key 'step' must be one of": "[[steps]]\nupper = 3",
    "The key 'responded' is missing": "[[steps]]\nstep = 'nonresponse'",
    "The key 'bounds' is not known": RAKE + "bounds = [0, 2]",
    "It has no controls": RAKE,
    "Put a level with a point in quotes": RAKE + "controls.x = { 1.5 = 3 }",
    "'bad.csv': The control for group = b must be a number": RAKE + "files = 'bad.csv'",
    "absent.csv": RAKE + "files = ['absent.csv']",
    "given twice": RAKE + "files = [{ path = 'groups.csv', decimal = ',' }]\ncontrols.group = { a = 1 }",
    "takes one margin": "[[steps]]\nstep = 'poststratify'\ncontrols = { a = { x = 1 }, b = { x = 1 } }",
}


@pytest.mark.sampled
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_in_a_recipe_is_named(message, run):
    status, _, error = run("weights job/recipe.toml", FAULTS[message])
    assert status == 1
    assert message in error


def test_no_output_in_a_recipe_or_on_the_line_is_wrong_usage(run):
    status, _, error = run("weights job/recipe.toml", "data = 'data.csv'")
    assert status == 2
    assert "Say where to write" in error
