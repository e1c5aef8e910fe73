"""Component files joined by key, against the same rows joined beforehand."""

import polars as pl
import pytest
from support import as_engine, assert_same, row, sample

import replicate as rp

DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
PEOPLE = sample()
LABS = PEOPLE.filter(pl.col("id") % 3 > 0).select("id", level=pl.col("x") * 2, lab_weight=pl.col("w") * 1.5).reverse()
BY_HAND = PEOPLE.join(LABS, on="id", how="left").with_columns(pl.col("lab_weight").fill_null(0))


@pytest.mark.sampled
@pytest.mark.parametrize("engine", ["polars", "csv", "table"])
@pytest.mark.parametrize("weight", [None, "lab_weight", "lab_weight / 2"])
def test_every_row_of_the_design_stays(engine, weight, tmp_path):
    survey = rp.Survey(as_engine(PEOPLE, engine, tmp_path), **DESIGN).with_replicates(rp.brr())
    joined = survey.join(as_engine(LABS.cast({"id": pl.Float64}), engine, tmp_path), on="id", weight=weight)
    joined.write(tmp_path / "joined.parquet")
    expected = rp.Survey(BY_HAND, **DESIGN | {"weight": weight or "w"}).with_replicates(rp.brr())
    for each in (joined, rp.Survey(tmp_path / "joined.parquet")):
        assert_same(*(one.estimate(rp.total("level"), rp.count(), by="group") for one in (each, expected)))


def test_households_go_to_persons_with_their_kinds_and_no_column_is_lost():
    homes = pl.DataFrame(
        {"HOME": ["01", "02", "09"], "size": pl.Series(["small", "large", "large"], dtype=pl.Enum(["small", "large"]))}
    )
    homes = homes.with_columns(state=53.0, record=pl.lit("H"), w=pl.Series([5, 6, 7]))
    persons = rp.Survey(pl.DataFrame({"home": [1, 1, 2, 3], "state": 53, "record": "P", "w": 1}), weight="w")
    with pytest.warns(rp.ReplicateWarning) as said:
        joined = persons.join(homes, on="home", weight="w")
    assert [str(each.message)[:30] for each in said] == [
        "1 of the 3 rows in the data fr",
        "The survey already has 'record",
    ]
    assert joined.to_polars().columns == ["home", "state", "record", "w", "size", "record_joined", "w_joined"]
    found = joined.estimate(rp.count(), by="size").to_polars().select("size", "estimate").rows()
    assert found == [("small", 10), ("large", 6), (None, 0)]


def test_bad_joins_are_refused():
    survey = rp.Survey(PEOPLE, **DESIGN)
    with pytest.raises(rp.ReplicateError, match="several rows for 2 keys"):
        survey.join(pl.concat([LABS, LABS[:2]]), on="id")
    with pytest.raises(rp.ReplicateError, match="No row of the survey has its key"):
        survey.join(LABS.with_columns(pl.col("id") + 1000), on="id")
    with pytest.raises(rp.ReplicateError, match="'x' is not in the data frame"):
        survey.join(LABS, on="id", weight="x")
    with pytest.raises(rp.ReplicateError, match="replicates belong to the weight 'w'"):
        rp.Survey(survey.with_replicates(rp.brr()).to_polars()).join(LABS, on="id", weight="lab_weight")
    blank = LABS.with_columns(pl.col("lab_weight").shift())
    with pytest.raises(rp.ReplicateError, match=r"is missing in 1 of.*missing_weights"):
        survey.join(blank, on="id", weight="lab_weight").estimate(rp.count())
    joined = rp.Survey(PEOPLE, **DESIGN, missing_weights="zero").join(blank, on="id", weight="lab_weight")
    assert row(joined.estimate(rp.count()))["estimate"] == pytest.approx(blank["lab_weight"].sum())


@pytest.mark.parametrize("engine", ["polars", "parquet"])
def test_a_column_made_of_the_imputations_number_is_known_after_a_join(engine, tmp_path):
    frame = pl.concat(PEOPLE.with_columns(m=m) for m in (1, 2))
    survey = rp.Survey(as_engine(frame, engine, tmp_path), **DESIGN, imputation="m").with_columns(is_first="m = 1")
    joined = survey.join(LABS, on="id")
    expected = rp.Survey(BY_HAND, **DESIGN).estimate(rp.total("level"), where="level > 9")
    assert_same(joined.estimate(rp.total("level"), where="is_first AND level > 9"), expected)
    with pytest.raises(rp.ReplicateError, match="numbers the imputations"):
        joined.estimate(rp.count(), by="is_first")
