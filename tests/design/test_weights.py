"""Weights as agencies write them: by an expression, blank for 0, or negative."""

import numpy as np
import polars as pl
import pytest
from databases import on
from support import column, row, slow_quantile

import replicate as rp
from replicate.cli import main
from replicate.design import presets

RANDOM = np.random.default_rng(5)
Y, W = RANDOM.normal(50, 10, 60), RANDOM.uniform(50, 150, 60)
HALVES = 2 * W[:, None] * (RANDOM.random((60, 8)) < 0.5)
NAMES = [f"half{number}" for number in range(1, 9)]
BLANK = pl.DataFrame({"y": Y, "w": W}).hstack(pl.DataFrame(HALVES, schema=NAMES).select(pl.all().replace(0, None)))
HALF_SAMPLES = {"weight": "w", "replicates": "half[0-9]", "method": "brr"}
SIGNED = np.where(np.arange(60) % 4 == 0, -2 * W, W)


def assert_half_sample_total(survey):
    found = row(survey.estimate(rp.total("y")))
    assert (found["estimate"], found["se"]) == pytest.approx((W @ Y, np.mean((Y @ HALVES - W @ Y) ** 2) ** 0.5))


def test_blank_replicates_are_zeros_on_request_in_frames_and_files(tmp_path):
    with pytest.raises(rp.ReplicateError, match=r"'half1' is missing.*missing_weights='zero'"):
        rp.Survey(BLANK, **HALF_SAMPLES).estimate(rp.total("y"))
    BLANK.write_csv(tmp_path / "blank.csv", null_value=".")
    for data in (BLANK, BLANK.fill_null(np.nan), BLANK.cast({"half2": pl.String}), tmp_path / "blank.csv"):
        assert_half_sample_total(survey := rp.Survey(data, **HALF_SAMPLES, missing_weights="zero"))
    survey.write(tmp_path / "written.parquet")
    assert_half_sample_total(rp.Survey(tmp_path / "written.parquet"))


def test_a_word_among_the_weights_is_no_zero(tmp_path):
    BLANK.with_columns(half3=pl.Series(["lost", *["1"] * 59])).write_csv(tmp_path / "blank.csv")
    with pytest.raises(rp.ReplicateError, match="'half3' is not a number in 1 of 60"):
        rp.Survey(tmp_path / "blank.csv", **HALF_SAMPLES, missing_weights="zero").estimate(rp.total("y"))


@pytest.mark.slow
@on(["duckdb", "postgres"])
def test_all_three_in_a_database(warehouse):
    frame = BLANK.with_columns(pl.col("half1").fill_null(np.nan), pl.col("half2").cast(pl.String), signed=SIGNED * 100)
    table = warehouse.load(frame)
    assert_half_sample_total(rp.Survey(table, **HALF_SAMPLES, missing_weights="zero"))
    survey = rp.Survey(table, weight="signed / 100", negative_weights="keep")
    expected = [SIGNED @ Y, slow_quantile(Y, SIGNED, 0.5)]
    assert column(survey.estimate(rp.total("y"), rp.median("y")), "estimate") == pytest.approx(expected)


def test_negative_weights_keep_their_sign_on_request(tmp_path):
    frame = pl.DataFrame({"y": Y, "x": W, "w": np.where(np.arange(60) == 7, 0, SIGNED)})
    w = frame["w"].to_numpy()
    with pytest.raises(rp.ReplicateError, match=r"is negative in 15 of 60.*negative_weights='keep'"):
        rp.Survey(frame, weight="w").estimate(rp.total("y"))
    rp.Survey(frame, weight="w", negative_weights="keep").write(tmp_path / "signed.parquet")
    survey = rp.Survey(tmp_path / "signed.parquet")
    total = row(survey.estimate(rp.total("y")))
    assert (total["estimate"], total["se"], total["df"]) == pytest.approx((w @ Y, (w * Y).std(ddof=1) * 60**0.5, 58))
    shares, order = np.arange(1, 20) / 20, np.argsort(Y)
    firsts = [Y[order][np.argmax(np.cumsum(w[order]) >= share * w.sum())] for share in shares]
    assert column(survey.estimate(rp.quantile("y", list(shares))), "estimate") == pytest.approx(firsts)
    x = np.column_stack([np.ones(60), Y])
    slopes = np.linalg.solve(x.T * w @ x, x.T * w @ W)
    assert column(survey.estimate(rp.glm("x ~ y")), "estimate") == pytest.approx(slopes)


@pytest.mark.slow
def test_a_weight_may_be_an_expression(tmp_path, capsys):
    frame = pl.DataFrame({"y": Y, "v005": np.rint(W * 1e6), "weight": 1, "a/b": 2})
    for weight in ("v005 / 1e6", pl.col("v005") / 1e6):
        assert row(rp.Survey(frame, weight=weight).estimate(rp.total("y")))["estimate"] == pytest.approx(W @ Y)
    assert row(rp.Survey(frame, weight="a/b").estimate(rp.count()))["estimate"] == 120
    path = tmp_path / "written.parquet"
    rp.Survey(frame, weight="v005 / 1e6").with_replicates(rp.jackknife()).write(path)
    assert "'weight_' (v005 / 1e6)" in repr(rp.Survey(path, weight="v005 / 1e6"))
    frame.write_csv(tmp_path / "dhs.csv")
    assert not main(["estimate", str(tmp_path / "dhs.csv"), "count", "--weight", "v005 / 1e6"])
    assert f"{W.sum():,.0f}"[:4] in capsys.readouterr().out
    for weight, message in (("v05", "Did you mean 'v005'"), ("v05 / 2", "fails as an"), ("(y > 1)", "Boolean")):
        with pytest.raises(rp.ReplicateError, match=message):
            rp.Survey(frame, weight=weight)


def test_a_preset_may_set_them(monkeypatch):
    layouts, constants = [presets.PresetColumns("V005 / 1e6", "half")], {"method": "brr", "missing_weights": "zero"}
    monkeypatch.setitem(presets.all_presets(), "own", presets.Preset("own", "", "", layouts, [8], constants=constants))
    assert_half_sample_total(rp.Survey(BLANK.with_columns(v005=W * 1e6), preset="own"))
