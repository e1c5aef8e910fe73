"""The compiled interpreter, against plain numpy: operator by operator, and through whole calls."""

from functools import partial
from typing import get_args

import numpy as np
import polars as pl
import pytest
from support import DESIGN, as_engine, assert_same, column, quiet, replicated, sample, weight_matrix, with_columns_of

import replicate as rp
from replicate.arrays import Packed
from replicate.engines.local import accumulator, cross_totals
from replicate.engines.local.assembler import LANE, Crossing
from replicate.engines.local.rows import LocalRows
from replicate.io import source
from replicate.totals import terms
from replicate.totals.program import Program

# The first of these tests compiles the interpreter, so one worker takes them all.
pytestmark = pytest.mark.xdist_group("interpreter")

DATA = sample(rows=(40, 60)).with_columns(
    *(pl.when(pl.col("id") % (7 + item) > 0).then(pl.col("id") % (3 + item)).alias(f"item{item}") for item in range(5)),
    high=pl.col("y") > 28,
    late=pl.when(pl.col("id") < 600).then(pl.col("id") % 11).cast(pl.Int16),
)
WEIGHTS = weight_matrix(rp.Survey(DATA, **DESIGN).with_replicates(rp.brr(fay=0.5)))
OPTIONS = {"weight": "w", "method": "brr", "fay": 0.5}
ITEMS = [f"item{item}" for item in range(5)]
STATISTICS = rp.mean([*ITEMS, "late"]), rp.variance("y"), rp.total("x").where("y > 28"), rp.proportion("kind")
MODELS = [
    rp.glm("y ~ 0 + C(kind, Sum) * x + item2 + I(item1 + 1e4)"),
    rp.glm("high ~ x + C(kind)", "binomial").margins("kind"),
    rp.glm("y ~ x + C(kind)").margins("kind"),
    rp.glm("high ~ x + late", "binomial", "probit"),
    rp.glm("item3 ~ sqrt(item4) + offset(log(w))", "poisson"),
    rp.multinomial("item0 ~ x + C(kind)"),
    rp.ordinal("item1 ~ x"),
]


def crossed(frame, lanes):
    """Each term's value in each row, as totals with a code for each row."""
    rows = LocalRows(source.FrameSource(frame), None, None, (), None)
    (batch,) = rows.batches(lanes)
    totals = cross_totals.CrossTotals(Crossing([(terms.ONE, LANE)], lanes), batch.size)
    totals.add(batch, np.arange(batch.size), np.ones(batch.size + 1, dtype=bool))
    with np.errstate(all="ignore"):
        return totals.result()[:-1, 0].T, Program(lanes).matrix(batch)


@pytest.mark.parametrize("name", get_args(terms.Operator))
def test_each_operator_is_numpys_on_every_kind_of_number(name):
    odd = [0, -0.0, 1, -1, 0.5, 3, 5e-324, 1e-310, 1e308, -745.1, -746.5, 709.7, 709.9, np.inf, -np.inf, np.nan]
    random = np.random.default_rng(0)
    a, b = (
        np.append(each, random.normal(size=3000) * 10 ** random.uniform(-8, 2.8, 3000))
        for each in np.meshgrid(odd, odd)
    )
    a = np.append(a[:-500], 1 + random.normal(size=500) * 1e-5)
    count = 3 if name == "choose" else 1 if name in ("exp", "log", "sqrt", "abs", "normal_cdf") else 2
    first, second = terms.Number("a"), terms.Number("b")
    given = [(first, second, first * 2), (first, 2.0, 0.0), (0.0, second, 1.0), (1.0, second, second), (4.0, 2.0, 1.0)]
    found, expected = crossed(pl.DataFrame({"a": a, "b": b}), [terms.apply(name, *each[:count]) for each in given])
    np.testing.assert_allclose(found, expected, rtol=1e-12 if name == "normal_cdf" else 7e-16, atol=1e-307)


@pytest.mark.parametrize("dtype", [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt64, pl.Float32, pl.Boolean, pl.String])
@pytest.mark.parametrize("values", [[1, 0, 1], [1, None, 0]])
def test_columns_of_each_type_are_read(dtype, values):
    found, _ = crossed(pl.DataFrame({"a": values * 7}).cast(dtype), [terms.Number("a") - 3])
    np.testing.assert_array_equal(found[0], np.array(values * 7, dtype=float) - 3)


@pytest.fixture
def compiled(monkeypatch):
    """Runs a call through the interpreter at any size, in small slabs and on threads, and checks that it did."""

    def run(call):
        used, add = [], cross_totals.CrossTotals.add
        with monkeypatch.context() as patch:
            patch.setattr(accumulator, "COMPILED_FROM", 0)
            patch.setattr(cross_totals, "_SLAB", 16)
            patch.setattr(cross_totals, "_ROWS_PER_SHARE", 100)
            patch.setattr(cross_totals, "_WORK", 1e5)
            patch.setattr(cross_totals.CrossTotals, "add", lambda *given: used.append(add(*given)))
            found = call()
        assert used
        return found

    monkeypatch.setattr(source, "BATCH_ROWS", 500)
    monkeypatch.setattr(source, "RESIDENT_BATCH_ROWS", 500)
    return run


def survey_of(kind, folder):
    design = rp.Survey(DATA, **DESIGN)
    if kind in ("linearized", "jackknife", "bootstrap"):
        generators = {"jackknife": rp.jackknife(), "bootstrap": rp.bootstrap(32, seed=1)}
        return replicated(design, generators[kind]) if kind in generators else design
    frame = with_columns_of(DATA, WEIGHTS / DATA["w"].to_numpy()[:, None] if "factors" in kind else WEIGHTS)
    replicates = {"replicate_factors" if "factors" in kind else "replicates": "r[0-9]+"}
    return rp.Survey(as_engine(frame, "parquet", folder) if kind == "file" else frame, **OPTIONS, **replicates)


@pytest.mark.parametrize(("by", "where"), [(None, None), ("group", "x > 3")])
@pytest.mark.parametrize("kind", ["linearized", "weights", "factors", "file", "jackknife", "bootstrap"])
@pytest.mark.slow
def test_statistics_and_models_are_the_same(compiled, tmp_path, kind, by, where):
    call = partial(survey_of(kind, tmp_path).estimate, *STATISTICS, *MODELS, by=by, where=where)
    assert_same(compiled(call), call(), 1e-7)


@pytest.mark.parametrize("kind", ["linearized", "weights", "factors", "jackknife"])
@pytest.mark.slow
def test_adjusted_weights_are_the_same(compiled, tmp_path, kind):
    size, total = DATA["w"].sum(), DATA["w"].dot(DATA["x"])
    steps = rp.calibrate({"kind": {1: 0.55 * size, 2: 0.45 * size}, "x": 1.02 * total}, "raking"), rp.trim(upper=150)

    def call():
        with quiet():
            return survey_of(kind, tmp_path).adjust(*steps).estimate(*STATISTICS, *MODELS[:2], by="group")

    assert_same(compiled(call), call(), 1e-7)


def test_least_squares_is_least_squares_in_each_replicate(compiled, tmp_path):
    found = compiled(lambda: survey_of("weights", tmp_path).estimate(rp.glm("y ~ x + C(group) + C(kind)")))
    matrix = DATA.select(1.0, "x", b=pl.col("group") == "b", c=pl.col("group") == "c", two=pl.col("kind") == 2)
    matrix, roots = matrix.cast(pl.Float64).to_numpy(), np.sqrt(WEIGHTS.T)
    expected = [np.linalg.lstsq(matrix * root[:, None], DATA["y"].to_numpy() * root, rcond=None)[0] for root in roots]
    np.testing.assert_allclose(found.replicates(), expected, rtol=1e-9)


def test_an_infinite_value_spoils_only_its_own_group(compiled):
    frame = with_columns_of(DATA, WEIGHTS).with_columns(x=pl.when(pl.col("id") == 5).then(np.inf).otherwise("x"))
    call = partial(rp.Survey(frame, replicates="r[0-9]+", **OPTIONS).estimate, rp.glm("y ~ x"), *STATISTICS, by="group")
    assert_same(found := compiled(call), call(), 1e-8)
    assert found.to_polars().filter(pl.col("statistic") == "glm")["se"].count() == 4


def test_weights_that_do_not_vary_give_no_variance_and_a_fault_is_noticed(compiled):
    still = np.where(DATA["kind"].to_numpy()[:, None] == 1, DATA["w"].to_numpy()[:, None], WEIGHTS)

    def call(**options):
        survey = rp.Survey(with_columns_of(DATA, still), replicates="r[0-9]+", **OPTIONS)
        return compiled(lambda: survey.estimate(rp.total([*ITEMS, "x", "y", "id"]), **options))

    assert (column(call(by="kind"), "se") > 0).tolist() == [False] * 8 + [True] * 8
    still[5, 2] = np.nan
    with pytest.raises(rp.ReplicateError, match="'r3'"):
        call(where="id <> 5")


def test_nearly_a_code_for_each_row_is_left_to_the_plain_loops(monkeypatch):
    """There the interpreter took up to three times the time, or four times the memory."""
    used, add = [], cross_totals.CrossTotals.add
    monkeypatch.setattr(accumulator, "COMPILED_FROM", 0)
    monkeypatch.setattr(cross_totals, "_FEW_CODES", 100)
    monkeypatch.setattr(cross_totals.CrossTotals, "add", lambda *given: used.append(add(*given)))

    def is_interpreted(survey, statistic, **options):
        used.clear()
        survey.estimate(statistic, **options)
        return bool(used)

    means, supplied = rp.mean(ITEMS), survey_of("weights", None)
    assert [is_interpreted(supplied, means, by=by) for by in ("group", "id")] == [True, False]
    by_psu, by_row = rp.Survey(DATA, **DESIGN), rp.Survey(DATA, weight="w")
    assert [is_interpreted(each, means) for each in (by_psu, by_row)] == [True, False]
    slabs = []
    monkeypatch.setattr(
        cross_totals, "_slab", lambda *given, slab=cross_totals._slab, **named: slabs.append(1) or slab(*given, **named)
    )
    for survey, has_slabs in (by_row, False), (by_psu, True):
        replicated(survey, rp.bootstrap(16, seed=1)).estimate(rp.glm("high ~ x", "binomial"))
        assert bool(slabs) == has_slabs


def test_one_set_of_numbers_serves_all_the_groups():
    """numpy spreads it over the rows. Indexed by group, it would be read past its end."""
    x = terms.Number("x")
    lanes = [terms.PerGroup.of(np.array([2.0])) * x, terms.Combination((x, terms.ONE), Packed.of(np.array([[3.0, 1]])))]
    rows = LocalRows(source.FrameSource(DATA), None, None, ["group"], None)
    (batch,) = rows.batches(lanes)
    totals = cross_totals.OwnTotals(lanes, 3)
    totals.add(batch, batch.group)
    expected = DATA.group_by("group").agg(a=2 * pl.sum("x"), b=3 * pl.sum("x") + pl.len()).sort("group")
    np.testing.assert_allclose(totals.result().T, expected.drop("group").to_numpy(), rtol=1e-12)
