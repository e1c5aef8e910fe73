"""Plausible values share their passes, and give what an analysis of each one's own columns gives."""

import numpy as np
import polars as pl
import pytest
from support import DESIGN, as_engine, column, quiet, replicated, sample

import replicate as rp
from replicate.engines.local.rows import LocalRows

RANDOM = np.random.default_rng(4)
ROWS = sample(rows=(15, 25))
ROWS = ROWS.with_columns(
    pl.when(pl.col("id") % (20 + k) > 0).then(pl.col("y") + RANDOM.normal(0, 4, ROWS.height)).alias(f"pv{k}")
    for k in range(3)
).with_columns((pl.col(f"pv{k}") > 28).cast(pl.Int64).alias(f"level{k}") for k in range(3))
PLAUSIBLE = {"math": "pv[0-9]", "level": "level[0-9]"}


def statistics(score, level):
    yield from (rp.mean(score.upper()), rp.variance(score), rp.median(score), rp.gini(score), rp.proportion(level))
    yield from (rp.mean("x").where(f"{score} > 28"), rp.mean(score).where("x > 4"), rp.glm(f"{score} ~ x + C(group)"))
    yield from (rp.glm(f"x ~ {score}"), rp.glm(f"{level} ~ x", "binomial"))


@pytest.mark.parametrize("engine", ["polars", "relation", "lazy"])
@pytest.mark.parametrize("generator", [None, rp.brr(fay=0.5)], ids=str)
def test_the_results_are_rubins_pooling_of_each_value_alone(tmp_path, engine, generator):
    def declared(data, **options):
        survey = rp.Survey(data, **DESIGN, **options)
        return survey if generator is None else replicated(survey, generator)

    call = {"by": "kind", "where": "id > 3"}
    with quiet():
        pooled = declared(as_engine(ROWS, engine, tmp_path), plausible=PLAUSIBLE)
        pooled = pooled.estimate(*statistics("math", "level"), **call)
        alone = [declared(ROWS).estimate(*statistics(f"pv{k}", f"level{k}"), **call) for k in range(3)]
    estimates, errors = (np.array([column(each, name) for each in alone]) for name in ("estimate", "se"))
    assert column(pooled, "estimate") == pytest.approx(estimates.mean(axis=0), rel=1e-8)
    variances = (errors**2).mean(axis=0) + 4 / 3 * estimates.var(axis=0, ddof=1)
    assert column(pooled, "se") == pytest.approx(np.sqrt(variances), rel=1e-7)


def test_three_values_take_no_more_passes_than_one(monkeypatch):
    frame = replicated(rp.Survey(ROWS, **DESIGN), rp.brr(fay=0.5)).to_polars()
    survey = rp.Survey(frame, weight="w", replicates="repw[0-9]+", method="brr", fay=0.5, plausible=PLAUSIBLE)
    passes, read = [], LocalRows._read
    monkeypatch.setattr(LocalRows, "_read", lambda *given: passes.append(1) or read(*given))

    def count(name):
        passes.clear()
        survey.estimate(rp.mean(name), rp.glm(f"{name} ~ x"), by="kind")
        return len(passes)

    assert count("math") <= count("pv0")
