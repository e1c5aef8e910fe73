"""A slip is answered where it was made, in the words of the place."""

import traceback
from functools import partial

import polars as pl
import pytest
from support import DESIGN, sample

import replicate as rp
from replicate.cli import main

DATA = sample()


def test_other_programs_names_for_arguments_get_ours():
    for given, ours in ("weights", "weight"), ("cluster", "psu"), ("stratum", "strata"):
        with pytest.raises(TypeError, match=f"Did you mean {ours}="):
            rp.Survey(DATA, **{given: "w"})
    with pytest.raises(TypeError, match="Did you mean where="):
        rp.Survey(DATA, **DESIGN).estimate(rp.mean("y"), subset="x > 1")


def test_plausible_values_are_suggested_together():
    with pytest.raises(rp.ReplicateError, match=r"plausible=\{'math': 'PV\[0-9\]\+MATH'\}"):
        rp.Survey(DATA.with_columns(pv1math=pl.col("x"), pv2math=pl.col("y")), **DESIGN).estimate(rp.mean("math"))


@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (rp.Survey.estimate, [rp.mean("group")]),
        (partial(rp.Survey.with_columns, a="x +"), []),
        (rp.Survey.write, ["a.unknown"]),
        (rp.Survey.sql, [rp.mean("y")]),
        (partial(rp.Survey.join, on="id"), ["absent.csv"]),
        (rp.summary_table, [["absent"]]),
    ],
)
def test_a_refusal_points_at_the_users_line(monkeypatch, function, arguments, is_whole):
    monkeypatch.setenv("REPLICATE_TRACEBACK", "1" if is_whole else "")
    with pytest.raises(rp.ReplicateError) as caught:
        function(rp.Survey(DATA, **DESIGN), *arguments)
    frames = traceback.extract_tb(caught.value.__traceback__)
    assert frames[0].filename == __file__
    assert (len(frames) > 2) == is_whole


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("estimate mean(y) --cluster psu", "Did you mean --psu?"),
        ("estimate mean(y) --by kind group", "--by sex,race"),
        ("test independence(kind,group) --by psu stratum", "--by sex,race"),
    ],
)
def test_slips_in_the_shell(tmp_path, capsys, command, words):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    name, *others = command.split()
    assert main([name, str(path), *others, "--weight", "w"]) > 0
    assert words in capsys.readouterr().err
