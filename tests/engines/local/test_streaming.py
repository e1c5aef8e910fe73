"""Large sources are read in batches, for the needed columns only, and large problems stay linear in size."""

import tracemalloc
from dataclasses import dataclass

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.io.plugins import register_io_source
from support import (
    ALL_STATISTICS,
    DESIGN,
    IS_DUCKDB_1,
    as_engine,
    assert_same,
    column,
    sample,
    weight_matrix,
    with_columns_of,
)

import replicate as rp
from replicate import limits
from replicate.engines.local import accumulator
from replicate.io import source

PLAIN = sample(rows=(30, 40)).with_columns(unused=pl.lit("text"))
WEIGHTS = weight_matrix(rp.Survey(PLAIN, **DESIGN).with_replicates(rp.brr(fay=0.5)))
DATA = with_columns_of(PLAIN, WEIGHTS)
REPLICATES = {f"r{number + 1}" for number in range(WEIGHTS.shape[1])}
SUPPLIED = {"weight": "w", "replicates": "r[0-9]+", "method": "brr", "fay": 0.5}
STREAMED = ["parquet", "csv", "glob", "lazy"]


@dataclass
class Read:
    columns: set
    heights: list


@pytest.fixture
def reads(monkeypatch):
    """Every pass over a source, with what it handed out."""
    seen, original = [], source.Source.batches

    def batches(self, plan):
        seen.append(read := Read(set(), []))
        for batch in original(self, plan):
            read.columns.update(batch.columns)
            read.heights.append(batch.height)
            yield batch

    monkeypatch.setattr(source.Source, "batches", batches)
    return seen


def stored(frame, engine, folder):
    if engine != "glob":
        return as_engine(frame, engine, folder)
    for number, part in enumerate(frame.iter_slices(frame.height // 2 + 1)):
        part.write_parquet(folder / f"part-{number}.parquet")
    return str(folder / "part-*.parquet")


def peak_of(work):
    """The result, and the most bytes that Python and numpy held for it."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("engine", STREAMED)
@pytest.mark.parametrize("way", ["supplied", "linearized", "generated"])
def test_statistics_read_batches_of_the_columns_that_they_need(monkeypatch, tmp_path, reads, engine, way):
    def estimate(data):
        survey = rp.Survey(data, **(SUPPLIED if way == "supplied" else DESIGN))
        survey = survey.with_replicates(rp.bootstrap(10)) if way == "generated" else survey
        median = rp.median("y", "woodruff" if way == "linearized" else "replicate")
        return survey.estimate(*ALL_STATISTICS, median, by="group")

    expected = estimate(DATA)
    reads.clear()
    monkeypatch.setattr(source, "BATCH_ROWS", 50)
    assert_same(estimate(stored(DATA, engine, tmp_path)), expected)
    assert max(height for read in reads for height in read.heights) <= 150
    columns = {name for read in reads for name in read.columns if not name.startswith("where")}
    assert columns == {"x", "y", "kind", "group", "w", *(REPLICATES if way == "supplied" else ("stratum", "psu"))}


@pytest.mark.parametrize("engine", STREAMED)
def test_declaring_and_printing_read_no_rows(tmp_path, reads, engine):
    data = stored(DATA, engine, tmp_path)
    survey = rp.Survey(data, **{**DESIGN, **SUPPLIED}).with_columns(twice="2 * y")
    assert "brr" in repr(survey)
    assert reads == []
    survey.estimate(rp.mean("twice"))
    assert reads


@pytest.mark.parametrize("engine", STREAMED)
def test_where_drops_rows_in_the_reader(tmp_path, reads, engine):
    result = rp.Survey(stored(DATA, engine, tmp_path), **SUPPLIED).estimate(rp.mean("y"), where="kind = 1")
    inside = DATA.filter(kind=1)
    assert [sum(read.heights) for read in reads] == [inside.height]
    assert column(result, "estimate") == pytest.approx(np.average(inside["y"], weights=inside["w"]))


def test_a_lazy_scan_is_asked_for_the_columns_and_the_filter():
    asked = []

    def scan(columns, predicate, *_):
        asked.append((set(columns), predicate is not None))
        yield (DATA if predicate is None else DATA.filter(predicate)).select(columns)

    lazy = register_io_source(scan, schema=DATA.schema)
    surveys = rp.Survey(lazy, **SUPPLIED), rp.Survey(lazy, **DESIGN)
    assert asked == []
    surveys[0].estimate(rp.mean("y"), where="kind = 1")
    assert asked == [({"y", "kind", "w", *REPLICATES}, True)]
    asked.clear()
    surveys[1].estimate(rp.mean("y"), where="kind = 1")
    # The design comes from all the rows, and only the domain's are weighed.
    assert asked[0] == ({"stratum", "psu"}, False)
    assert asked[-1] == ({"stratum", "psu", "y", "kind", "w"}, True)


@pytest.mark.slow
@pytest.mark.skipif(IS_DUCKDB_1, reason="the rows of its relations are read into Python")
def test_duckdb_applies_a_sql_condition_itself():
    connection = duckdb.connect()
    rows = connection.sql("SELECT i, CASE WHEN i < 5 THEN i ELSE error('fetched') END AS y FROM range(9) AS t(i)")
    result = rp.Survey(rows.project("*, i AS psu"), psu="psu").estimate(rp.total("y"), where="i + 1 <= 5")
    assert column(result, "estimate").tolist() == [10]


def test_duckdb_never_computes_a_column_that_is_not_needed():
    connection = duckdb.connect()
    connection.from_arrow(DATA.to_arrow()).create("data")
    survey = rp.Survey(connection.sql("SELECT *, CAST(unused AS INTEGER) AS broken FROM data"), **DESIGN)
    assert_same(survey.estimate(*ALL_STATISTICS), rp.Survey(DATA, **DESIGN).estimate(*ALL_STATISTICS))
    with pytest.raises(rp.ReplicateError, match="Conversion"):
        survey.estimate(rp.mean("broken"))


def test_statistics_of_one_call_share_one_pass_over_the_replicate_weights(tmp_path, reads):
    survey = rp.Survey(as_engine(DATA, "parquet", tmp_path), **SUPPLIED)
    survey.estimate(rp.mean("y"), rp.variance("x"), rp.proportion("kind"), rp.median("y"), by="group")
    assert sum("r1" in read.columns for read in reads) == 1


def long_frame(size):
    random, row = np.random.default_rng(0), np.arange(size)
    values = {"y": random.normal(50, 10, size).round(1), "w": random.uniform(20, 200, size)}
    return pl.DataFrame({"id": row, "stratum": row % 10, "psu": row % 20, "kind": row % 3, **values})


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["parquet", "csv", "relation"])
def test_memory_does_not_grow_with_the_rows(monkeypatch, tmp_path, engine):
    def peak(size):
        survey = rp.Survey(as_engine(long_frame(size), engine, tmp_path), **DESIGN)
        statistics = rp.mean("y"), rp.proportion("kind"), rp.median("y", "replicate"), rp.gini("y")
        return peak_of(lambda: survey.with_replicates(rp.brr()).estimate(*statistics))[1]

    monkeypatch.setattr(source, "BATCH_ROWS", 10_000)
    peak(100)  # imports are not the file's memory
    assert peak(300_000) - peak(100_000) < 4 * 200_000  # half of one column


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_writing_holds_a_block_of_weights_at_a_time(monkeypatch, tmp_path, name):
    frame, generator = long_frame(20_000), rp.bootstrap(50, seed=1)
    survey = rp.Survey(as_engine(frame, "parquet", tmp_path), **DESIGN).with_replicates(generator)
    rp.Survey(frame.head(100), **DESIGN).with_replicates(generator).write(tmp_path / name)
    monkeypatch.setattr(limits, "BLOCK", 60_000)
    _, peak = peak_of(lambda: survey.write(tmp_path / name, overwrite=True))
    assert peak < 8 * 20_000 * 50 / 3
    written = (pl.read_csv if name.endswith("csv") else pl.read_parquet)(tmp_path / name)
    assert written.equals(rp.Survey(frame, **DESIGN).with_replicates(generator).to_polars())


@pytest.mark.parametrize("engine", [*STREAMED, "relation"])
def test_writing_to_duckdb_reads_in_batches(monkeypatch, tmp_path, reads, engine):
    monkeypatch.setattr(source, "BATCH_ROWS", 50)
    connection = duckdb.connect()
    survey = rp.Survey(stored(PLAIN, engine, tmp_path), **DESIGN).with_replicates(rp.brr(fay=0.5))
    survey.write(rp.table(connection, "out"))
    assert max(height for read in reads for height in read.heights) <= 150
    assert connection.sql("SELECT COLUMNS('repw') FROM out ORDER BY id").pl().to_numpy() == pytest.approx(WEIGHTS)


@pytest.mark.parametrize("jackknife", [False, True])
def test_50_000_rows_that_are_psus_in_7_000_groups(tmp_path, reads, jackknife):
    frame = long_frame(50_000).with_columns(group=pl.col("id") % 7_000 // 2 * 2 + pl.col("id") // 7_000 % 2)

    def estimate(rows):
        survey = rp.Survey(as_engine(rows, "parquet", tmp_path), weight="w", strata="stratum")
        survey = survey.with_replicates(rp.jackknife()) if jackknife else survey
        reads.clear()
        return survey.estimate(rp.mean("y"), by="group")

    estimate(frame.head(100))
    result, peak = peak_of(lambda: estimate(frame))
    assert len(result) == 7_000
    assert peak < 7_000**2  # an eighth of a matrix of groups
    # Numbering a jackknife's rows by their content reads columns too, but never with the groups.
    assert sum({"w", "y", "group"} <= read.columns and "id" not in read.columns for read in reads) == 1
    y, w, stratum = (frame[name].to_numpy() for name in ("y", "w", "stratum"))
    for group in (0, 3_333, 6_999):
        inside = frame["group"].to_numpy() == group
        mean, variance = np.average(y[inside], weights=w[inside]), 0.0
        for rows in (stratum == each for each in np.unique(stratum[inside])):
            size = rows.sum()
            if not jackknife:
                variance += size * np.var((inside * w * (y - mean) / w[inside].sum())[rows], ddof=1)
                continue
            for dropped in np.flatnonzero(rows):
                factors = np.where(rows[inside], size / (size - 1), 1) * (np.flatnonzero(inside) != dropped)
                variance += (size - 1) / size * (y[inside] @ (w[inside] * factors) / (w[inside] @ factors) - mean) ** 2
        assert result.to_polars().select("estimate", "se").row(group) == pytest.approx((mean, np.sqrt(variance)))


@pytest.mark.parametrize("jackknife", [False, True])
def test_no_statistic_builds_a_matrix_of_rows_that_are_psus(jackknife):
    statistics = rp.ratio("y", "w"), rp.variance("y"), rp.proportion("kind"), rp.median("y"), rp.gini("y")

    def estimate(size):
        survey = rp.Survey(long_frame(size), weight="w")
        return (survey.with_replicates(rp.jackknife()) if jackknife else survey).estimate(*statistics, by="stratum")

    estimate(100)
    result, peak = peak_of(lambda: estimate(30_000))
    assert peak < 1_000 * 30_000
    assert (column(result, "se") > 0).all()


@pytest.mark.slow
def test_12_000_rows_by_1_600_replicates(monkeypatch, tmp_path, reads):
    monkeypatch.setattr(accumulator, "COMPILED_FROM", 10**9)  # loading the compiler would count as memory
    frame = long_frame(12_000).with_columns(w=pl.col("w").round())
    y, w = frame["y"].to_numpy(), frame["w"].to_numpy()
    weights = np.random.default_rng(1).integers(0, 3, (1_600, 12_000), np.int32) * w.astype(np.int32)
    wide = frame.hstack([pl.Series(f"r{number + 1}", values) for number, values in enumerate(weights)])
    wide.write_parquet(tmp_path / "wide.parquet", compression="uncompressed", statistics=False)
    survey = rp.Survey(tmp_path / "wide.parquet", weight="w", replicates="r[0-9]+", method="bootstrap", scale=1 / 1_600)
    result, peak = peak_of(lambda: survey.estimate(rp.mean("y"), by="kind"))
    assert [sum(read.heights) for read in reads if "r1600" in read.columns] == [12_000]
    assert peak < 8 * 1_600**2
    means, mean = weights[:, ::3] @ y[::3] / weights[:, ::3].sum(axis=1), np.average(y[::3], weights=w[::3])
    assert column(result, "se")[0] == pytest.approx(np.sqrt(np.mean((means - mean) ** 2)))
