"""A request that cannot be met raises ReplicateError, and no other exception."""

import copy
import functools
import itertools
import json
import pickle
import random
import time
from contextlib import suppress
from fractions import Fraction

import duckdb
import numpy as np
import polars as pl
import pytest
from support import DESIGN, assert_same, column, quiet, row, sample

import replicate as rp
from replicate.cli import language

ROWS = sample().with_columns(p1="y", p2="x")
SURVEY = rp.Survey(ROWS, **DESIGN)
MEAN = rp.mean("y")
MEANS = SURVEY.estimate(MEAN, by="group")
HUGE = 10**400


@pytest.mark.slow
def test_a_long_sum_is_the_statistic_of_the_sum():
    survey = rp.Survey(ROWS.with_columns(**{f"x{k}": pl.col("x") + k * pl.col("y") for k in range(400)}), **DESIGN)
    long = pickle.loads(pickle.dumps(sum(rp.mean(f"x{k}") for k in range(400))))
    expected = survey.with_columns(all=f"400 * x + {sum(range(400))} * y").estimate(rp.mean("all"))
    assert_same(survey.estimate(long), expected, drop=["statistic", "variable"])
    with pytest.raises(rp.ReplicateError, match="leave out deff"):
        survey.estimate(long, deff=True)


def test_a_chain_keeps_its_order_and_its_brackets():
    x, y = column(SURVEY.estimate(rp.mean("x"), MEAN), "estimate")
    found = row(SURVEY.estimate((2 / MEAN - rp.mean("x")) ** 2 / (MEAN - 3) - 1))
    assert found["estimate"] == pytest.approx((2 / y - x) ** 2 / (y - 3) - 1)
    assert found["statistic"] == "((((2 / mean(y)) - mean(x)) ** 2) / (mean(y) - 3)) - 1"


REFUSED = {
    "doubling": (lambda: functools.reduce(lambda a, _: a + a, range(60), MEAN), "Statistics combined"),
    "brackets": (lambda: functools.reduce(lambda a, _: 1 - a, range(900), MEAN), "nesting"),
    "conditions": (lambda: functools.reduce(lambda a, _: a.where("x > 0"), range(900), MEAN), "nesting"),
    "a grid": (
        lambda: rp.glm("y ~ x + p1 + p2").predict(dict.fromkeys(["x", "p1", "p2"], range(5000))),
        "125,000,000,000",
    ),
    "an endless grid": (lambda: rp.glm("y ~ x").margins({"x": itertools.count()}), "Settings in at"),
    "a long frame": (lambda: rp.glm("y ~ x").predict(pl.DataFrame({"x": range(10_001)})), "Settings in at: 10,001"),
    "probabilities": (lambda: rp.quantile("y", itertools.repeat(0.5)), "Probabilities"),
    "a huge factor": (lambda: HUGE * MEAN, "a number"),
    "a huge contrast": (lambda: MEANS.contrast([HUGE, 1, 1]), "one number for each"),
    "a huge df": (lambda: rp.Survey(ROWS, df=HUGE), "df must be"),
    "a huge limit": (lambda: MEANS.flag(min_n=HUGE), "whole number"),
    "a word for a flag": (lambda: SURVEY.write("unwritten.parquet", overwrite="no"), "True or False"),
    "an array for a flag": (lambda: SURVEY.estimate(MEAN, deff=np.ones(2)), "True or False"),
    "half a character": (lambda: MEAN.alias("\ud800"), "Unicode"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_too_large_or_of_the_wrong_type_is_refused(name):
    call, message = REFUSED[name]
    with pytest.raises(rp.ReplicateError, match=message):
        call()


def test_any_real_number_will_do_and_1_is_true():
    found = rp.Survey(ROWS, **DESIGN, df=Fraction(9, 2)).estimate(MEAN, level=Fraction(9, 10), deff=1)
    assert_same(found, rp.Survey(ROWS, **DESIGN, df=4.5).estimate(MEAN, level=0.9, deff=True))


def places(value, path=()):
    """Of each field in a description, and of the first item of each list."""
    keys = value if isinstance(value, dict) else range(len(value[:1])) if isinstance(value, list) else ()
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


@pytest.mark.slow
def test_a_description_that_is_damaged_in_any_field_opens_or_is_refused():
    steps = rp.trim(190, within="kind"), rp.calibrate({"kind": {1: 5e3, 2: 5e3}, "x": 8e4})
    survey = rp.Survey(ROWS, **DESIGN, plausible={"p": "p[12]"}).with_replicates(rp.brr(fay=0.5)).adjust(*steps)
    frame = survey.to_polars()
    stored, refused = json.loads(frame._replicate_description) | {"labels": {"kind": [[1, "one"]]}}, set()
    for path, value in itertools.product(places(stored), [HUGE, "other", [[1]], {"a": 1}]):
        damaged = copy.deepcopy(stored)
        functools.reduce(lambda part, key: part[key], path[:-1], damaged)[path[-1]] = value
        frame._replicate_description = json.dumps(damaged)
        try:
            with quiet():
                opened = rp.Survey(frame)
                repr(opened)
                str(opened.estimate(rp.mean("p"), by="kind", variance="linearization"))
        except rp.ReplicateError:
            refused.add(path[0])
    assert refused == set(stored) - {"full_sample_df"}  # which is only for other readers


@pytest.mark.parametrize("destination", ["a.parquet", "a.csv", "table"])
def test_integers_of_128_bits_are_written_whole(destination, tmp_path):
    survey = rp.Survey(ROWS.with_columns(wide=pl.lit(10**30 + 1, pl.Int128)), **DESIGN)
    survey.write(place := rp.table(duckdb.connect(), "t") if destination == "table" else tmp_path / destination)
    assert rp.Survey(place).to_polars()["wide"][0] == 10**30 + 1
    assert survey.estimate(MEAN, by="wide").to_pandas()["wide"][0] == 10**30 + 1


@pytest.mark.parametrize(
    "odd",
    [
        pl.lit(2**127 - 1, pl.Int128),
        pl.concat_list(pl.lit(1, pl.Int128)),
        pl.Series([print] * len(ROWS), dtype=pl.Object),
    ],
    ids=["39 digits", "a list", "objects"],
)
def test_a_column_that_cannot_be_stored_is_named(odd, tmp_path):
    with pytest.raises(rp.ReplicateError, match="'odd' holds"):
        rp.Survey(ROWS.with_columns(odd=odd), **DESIGN).write(tmp_path / "a.parquet")
    assert not list(tmp_path.iterdir())


READERS = [language.statistic_or_hypothesis, language.generator, language.step, language.follow_up, language.split_list]
ATOMS = [
    "y",
    "kind",
    "1",
    "0",
    "0.5",
    "-3",
    "1e308",
    "1e999",
    "9" * 400,
    "0x" + "f" * 5000,
    "1j",
    "None",
    "true",
    "...",
]
ATOMS += ["'a'", "b'a'", "'\\d'", "'\\ud800'", "'x > 1'", "'y ~ x'", "é", "[]", "{}", "()", "mean(y)", "norm(0, 1)"]
CALLS = ["mean", "quantile", "ratio", "glm", "goodness_of_fit", "independence", "randomized_response", "brr", "sdr"]
CALLS += ["bootstrap", "rake", "poststratify", "calibrate", "trim", "wald", "contrast", "norm", "binom", "nested"]
FORMS = [
    "{} + {}",
    "{} * {}",
    "({}) / {}",
    "({}) ** {}",
    "-{}",
    "[{}, {}]",
    "({}, {})",
    "{{{}: {}}}",
    "{} < {}",
    "{}[{}]",
]
FORMS += ["{}.where({})", "{}.alias({})", "{}.standardize(kind, {})", "glm('y ~ x').predict({{x: {}}})", "(\n{}\r+ {})"]
FORMS += [f"{name}({inside})" for name in CALLS for inside in ("{}", "y, {}", "{}, {}, {}", "*{}, **{}")]
EXTREME = [
    "(" * 5000 + "mean(y)" + ")" * 5000,
    "-" * 50_000 + "mean(y)",
    "[" * 150 + "]" * 150,
    "mean(y)" + ".alias(a)" * 900,
    "mean(y)" + " ** 2" * 900,
    "mean(y) * 9 ** 9 ** 9 ** 9",
    "mean(y) * (" + " * ".join(["9" * 300] * 600) + ")",
    "mean(y) * (-8) ** 0.5",
    " + ".join(["mean(y)"] * 500),
    " + ".join(["mean(y)"] * 15_000),
    "rake({a: {" + ", ".join(f"level{k}: 1" for k in range(5000)) + "}})",
    "randomized_response(y, kstwo(0, 0), poisson_binom(1))",
    "1 if " * 3000 + "1",
    "'" * 100_001,
    "y" * 1_000_000,
    "mean(\0)",
    "mean('\udcff')",
]


def drawn(draw, depth):
    if not depth or draw.random() < 0.25:
        return draw.choice(ATOMS if draw.random() < 0.5 else ["mean(y)", "proportion(kind)", "median(x)", "2"])
    form = draw.choice(FORMS[: draw.choice([5, 15, len(FORMS)])])
    return form.format(*(drawn(draw, depth - 1) for _ in range(3)))


def texts(seed, count):
    draw = random.Random(seed)
    for _ in range(count):
        text = drawn(draw, 3)
        place = draw.randrange(len(text))
        yield text if draw.random() < 0.8 else text[:place] + draw.choice("()'\",=\\#\f") + text[place + 1 :]


@pytest.mark.slow
def test_any_text_in_the_commands_language_is_read_or_refused_at_once():
    rp.glm("y ~ x"), language.statistic("randomized_response(y, norm(0, 1), norm(1, 1))")  # these load libraries
    read = 0
    for text, reader in itertools.product([*EXTREME, *texts(0, 600)], READERS):
        start = time.process_time()
        with suppress(rp.ReplicateError), quiet():
            if isinstance(value := reader(text), rp.Statistic):
                read += 1
                str(SURVEY.estimate(value))
        assert time.process_time() - start < 1, text[:80]
    assert read > 50
