"""A model's replicates are the same whether or not the engine takes equal rows together."""

import numpy as np
import polars as pl
import pytest
from support import DESIGN, as_engine, assert_same, replicated, sample

import replicate as rp
from replicate.engines.local import patterns
from replicate.io import source

FRAME = sample(rows=(60, 80)).with_columns(
    age=(pl.col("x") // 4).cast(pl.Int64),
    half=pl.when(pl.col("id") % 50 > 0).then(pl.col("id") % 3 / 2),
    late=pl.when(pl.col("id") > 700).then(0.5).otherwise(pl.col("id") % 2),
    high=pl.col("y") > 28,
)
MODELS = [
    rp.glm("high ~ age + half + C(kind)", family="binomial"),
    rp.glm("age ~ late + C(kind)"),
    rp.glm("high ~ age + C(kind)", family="binomial").margins("kind"),
]


@pytest.mark.parametrize("engine", ["polars", pytest.param("parquet", marks=pytest.mark.slow)])
def test_patterns_change_no_result(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 400)
    monkeypatch.setattr(source, "RESIDENT_BATCH_ROWS", 400)
    supplied = replicated(rp.Survey(FRAME, **DESIGN), rp.bootstrap(20, seed=2)).to_polars()
    design, found, find = rp.Survey(as_engine(FRAME, engine, tmp_path), **DESIGN), [], patterns.Patterns.find
    for survey in [
        replicated(design, rp.jackknife()),
        replicated(design, rp.bootstrap(20, seed=1)).adjust(rp.poststratify("kind", {1: 0.4, 2: 0.6})),
        rp.Survey(as_engine(supplied, engine, tmp_path), weight="w", replicates="repw[0-9]+", method="bootstrap"),
    ]:
        by_row = survey.estimate(*MODELS, by="group", where="id > 10")
        with monkeypatch.context() as patch:
            patch.setattr(patterns, "FEWEST_ROWS", 0)
            patch.setattr(patterns, "_SAMPLED_EACH", 1)
            patch.setattr(patterns, "_ROWS_EACH", 1)
            patch.setattr(patterns.Patterns, "find", lambda *given: found.append(find(*given)) or found[-1])
            assert_same(survey.estimate(*MODELS, by="group", where="id > 10"), by_row)
        assert np.isfinite(by_row.to_polars()["se"].to_numpy()).all()
    assert sum(each is not None for each in found) >= 8
