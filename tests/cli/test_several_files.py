"""Joins and stacks from the command and from recipes, against the same in Python."""

import zipfile

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import sample

import replicate as rp
from replicate.cli import main

DESIGN = ["--weight", "w", "--strata", "stratum", "--psu", "psu"]
RECIPE = """
data = "people_{year}.csv"
design = { weight = "w", strata = "stratum", psu = "psu" }
stack = { name = "year", samples = { 2021 = "a", 2022 = "b" }, average = [1, 3] }
joins = [{ path = "labs.zip", member = "{year}.csv", separator = ";", on = "id", weight = "lab" }]
"""


@pytest.fixture
def years(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    surveys = {}
    with zipfile.ZipFile("labs.zip", "w") as archive:
        for year, name in ((2021, "a"), (2022, "b")):
            (people := sample(seed=year)).write_csv(f"people_{name}.csv")
            labs = people[::2].select("id", level="x", lab=pl.col("w") * 2)
            archive.writestr(f"{name}.csv", labs.write_csv(separator=";"))
            surveys[year] = rp.Survey(people, weight="w", strata="stratum", psu="psu").join(labs, on="id", weight="lab")
    return surveys


def assert_gives(arguments, expected):
    assert not main(["estimate", *arguments, "--output", "out.parquet", "--overwrite"])
    assert_frame_equal(pl.read_parquet("out.parquet"), expected.to_polars())


@pytest.mark.slow
def test_a_stack_of_joined_files(years, tmp_path):
    expected = rp.stack(years, name="year", average=[1, 3]).estimate(rp.total("level"), by="year", overall=True)
    call = ["total(level)", "--by", "year", "--overall"]
    stack = ["--stack", "year=2021:a,2022:b", "--shares", "1,3"]
    join = ["--join", "labs.zip;member={year}.csv;separator=;;weight=lab", "--on", "id"]
    assert_gives(["people_{year}.csv", *call, *DESIGN, *stack, *join], expected)
    (tmp_path / "both.toml").write_text(RECIPE)
    assert_gives(["both.toml", *call], expected)
    for name in "ab":
        (tmp_path / f"{name}.toml").write_text(RECIPE.replace("{year}", name).replace("stack =", "# stack ="))
    assert_gives(["{year}.toml", *call, *stack], expected)
    assert_gives(["both.toml", *call, "--then", "average(year)"], expected.average())


def test_the_weight_may_be_in_a_joined_file(years):
    arguments = ["people_a.csv", "mean(level)", *DESIGN[2:], "--weight", "lab", "--join", "labs.zip;member=a.csv;on=id"]
    assert_gives(arguments, years[2021].estimate(rp.mean("level")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--join", "labs.zip", "--on", "id"], '--join "FILE;member=..."'),
        (["--join", "labs.zip;membre=a.csv", "--on", "id"], "not 'membre'"),
        (["--stack", "year=1,2"], "with {year}"),
        (["--average"], "--stack"),
    ],
)
def test_refusals_name_an_option_that_helps(arguments, message, years, capsys):
    with zipfile.ZipFile("labs.zip", "a") as archive:
        archive.writestr("other.csv", "a,b\n1,2\n")
    assert main(["estimate", "people_a.csv", "mean(level)", *arguments])
    assert message in capsys.readouterr().err
