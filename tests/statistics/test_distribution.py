"""The shares behind a weighted histogram."""

import re

import numpy as np
import polars as pl
import pytest
from support import DESIGN, assert_same, column, sample

import replicate as rp

DATA = sample()
SURVEY = rp.Survey(DATA, **DESIGN)


def edges_of(result):
    return sorted({float(each) for term in result.to_polars()["term"] for each in re.findall(r"-?[\d.]+", term)})


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_bins_are_bands_with_round_edges_that_lose_no_row(dtype):
    survey = rp.Survey(DATA.with_columns((pl.col("x") / 10).round(1).cast(dtype)), **DESIGN)
    found = survey.estimate(rp.histogram("x", 8), by="kind")
    edges = edges_of(found)
    np.testing.assert_allclose(np.diff(edges), 0.2)
    bands = survey.with_columns(band=rp.bands("x", edges[1:-1])).estimate(rp.proportion("band"), by="kind")
    for name in ("estimate", "se"):
        own = column(found, name)
        np.testing.assert_allclose(own[own > 0], column(bands, name)[column(bands, name) > 0])


def test_rows_outside_given_edges_are_noted():
    found = SURVEY.estimate(rp.histogram("x", [4, 6, 8]))
    np.testing.assert_allclose(
        column(found, "estimate"), np.histogram(DATA["x"], [4, 6, 8], weights=DATA["w"])[0] / DATA["w"].sum()
    )
    assert "outside the bins" in found.to_polars()["note"][0]
    with pytest.raises(rp.ReplicateError, match="rising edges"):
        rp.histogram("x", [2, 1])


def test_imputations_share_their_bins():
    survey = rp.Survey(DATA.with_columns(v1="x", v2=pl.col("x") + 30), **DESIGN, plausible={"v": ["v1", "v2"]})
    found = survey.estimate(rp.histogram("v"))
    assert_same(found, survey.estimate(rp.histogram("v", edges_of(found))))
    assert column(found, "estimate").sum() == pytest.approx(1)


@pytest.mark.slow
def test_every_database_gives_the_same(warehouse):
    statistics = rp.histogram("x", 5), rp.box_plot("y"), rp.sd("y")
    warehouse.assert_alike(DATA, lambda data: rp.Survey(data, **DESIGN).estimate(*statistics, by="kind"))
