"""A slip is answered where it was made, in the words of the place."""

import inspect
import pickle
import traceback
from functools import partial

import polars as pl
import pytest
from support import DESIGN, sample

import replicate as rp
from replicate.cli import main
from replicate.entry import entry_point

DATA = sample()


def test_other_programs_names_for_arguments_get_ours():
    for given, ours in ("weights", "weight"), ("cluster", "psu"), ("stratum", "strata"):
        with pytest.raises(TypeError, match=f"Did you mean {ours}="):
            rp.Survey(DATA, **{given: "w"})
    with pytest.raises(TypeError, match="Did you mean where="):
        rp.Survey(DATA, **DESIGN).estimate(rp.mean("y"), subset="x > 1")


def test_an_argument_with_no_counterpart_gets_the_list():
    with pytest.raises(TypeError, match=r"no argument by=\. It takes 'data', 'on', 'weight'"):
        rp.Survey(DATA, **DESIGN).join(DATA, by="id")


def test_statas_factor_is_not_taken_for_the_bare_column():
    with pytest.raises(rp.ReplicateError, match=r"i\.stratum is written C\(stratum\)"):
        rp.Survey(DATA, **DESIGN).estimate(rp.glm("y ~ i.stratum"))


def test_margins_of_a_result_lead_to_the_model():
    fit = rp.Survey(DATA, **DESIGN).estimate(rp.glm("y ~ x"))
    with pytest.raises(AttributeError, match=r"survey\.estimate\(model\.slopes\("):
        fit.slopes()
    with pytest.raises(AttributeError, match="has no attribute 'absent'"):
        fit.absent()


def test_every_public_function_is_an_entry_point_and_can_be_pickled():
    modules = rp, rp.studies, rp.sampling, rp.small_area, rp.population
    public = [getattr(module, name) for module in modules for name in module.__all__]
    functions = [each for each in public if inspect.isfunction(each)]
    assert [each for each in functions if each.__code__ is not rp.Survey.estimate.__code__] == []
    assert pickle.loads(pickle.dumps(functions)) == functions


@pytest.mark.parametrize(
    "slip",
    [
        lambda result: rp.glm("bad ~~"),
        lambda result: rp.brr(fay=2),
        lambda result: result.differences("absent"),
        lambda result: result.write("a.unknown"),
        lambda result: rp.Survey(DATA, **DESIGN).estimate(rp.count(), where="x != ."),
    ],
)
def test_neither_a_refusal_nor_its_cause_shows_a_librarys_lines(monkeypatch, slip):
    monkeypatch.delenv("REPLICATE_TRACEBACK", raising=False)
    with pytest.raises(rp.ReplicateError) as caught:
        slip(rp.Survey(DATA, **DESIGN).estimate(rp.mean("y")))
    places = [part for part in traceback.format_exception(caught.value) if part.startswith("  File")]
    assert [__file__ in place for place in places] == [True, True]


def test_a_cause_in_the_users_function_keeps_its_line(monkeypatch):
    monkeypatch.delenv("REPLICATE_TRACEBACK", raising=False)

    @entry_point
    def refuse():
        try:
            return 1 / 0
        except ZeroDivisionError as error:
            raise rp.ReplicateError("The function failed.") from error

    with pytest.raises(rp.ReplicateError) as caught:
        refuse()
    assert "return 1 / 0" in "".join(traceback.format_exception(caught.value))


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
