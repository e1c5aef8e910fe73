"""Synthetic samples, and slow, plain calculations to hold the library to."""

import warnings
from collections import deque
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

import replicate as rp

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
DESIGN = {"weight": "w", "strata": "stratum", "psu": "psu"}
GENERATORS = [
    rp.brr(),
    rp.brr(fay=0.3),
    rp.jackknife(),
    rp.jackknife(groups=5),
    rp.paired_jackknife(),
    rp.bootstrap(30, seed=1),
    rp.sdr(8, order_by="x"),
]
ENGINES = ["polars", "lazy", "pandas", "arrow", "parquet", "csv", "relation", "table"]
IS_DUCKDB_1 = duckdb.__version__.startswith("1.")
_connections = deque(maxlen=8)  # A relation of DuckDB 1 does not keep its connection open.


def sample(sizes=(2, 2, 2, 2, 2, 2), seed=0, rows=(4, 12)):
    """Strata with these numbers of PSUs, numbered from 1 in each."""
    random = np.random.default_rng(seed)
    units = [(stratum, psu) for stratum, size in enumerate(sizes, 1) for psu in range(1, size + 1)]
    unit = np.repeat(np.arange(len(units)), random.integers(*rows, len(units)))
    size, effect = len(unit), random.normal(size=len(units))[unit]
    x = random.gamma(4, 2, size).round(2)
    return pl.DataFrame(
        {
            "id": np.arange(size),
            "stratum": np.array(units)[unit, 0],
            "psu": np.array(units)[unit, 1],
            "w": random.uniform(20, 200, size).round(1),
            "x": x,
            "y": (20 + x + 2 * effect + random.normal(0, 3, size)).round(1),
            "group": random.choice(["a", "b", "c"], size),
            "kind": random.integers(1, 3, size),
        }
    )


def as_engine(frame, engine, folder):
    if engine in ("parquet", "csv"):
        path = folder / f"data-{len(list(folder.iterdir()))}.{engine}"
        getattr(frame, f"write_{engine}")(path)
        return path
    if engine in ("relation", "table"):
        _connections.append(connection := duckdb.connect())
        connection.from_arrow(frame.to_arrow()).create("data")
        return rp.table(connection, "data") if engine == "table" else connection.sql("SELECT * FROM data")
    return {"polars": frame.clone, "lazy": frame.lazy, "pandas": frame.to_pandas, "arrow": frame.to_arrow}[engine]()


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rp.ReplicateWarning)
        yield


def replicated(survey, generator):
    with quiet():
        return survey.with_replicates(generator)


def weight_matrix(survey):
    """Rows x replicates."""
    return survey.to_polars().select(f"repw{r + 1}" for r in range(len(survey.coefficients))).to_numpy()


def with_columns_of(frame, weights):
    return frame.hstack(pl.DataFrame(weights, schema=[f"r{r + 1}" for r in range(weights.shape[1])], orient="row"))


def prose(result):
    """What it prints, on one line."""
    return " ".join(str(result).split())


def row(result):
    return result.to_polars().row(0, named=True)


def column(result, name):
    return result.to_polars()[name].to_numpy()


def assert_same(first, second, tolerance=1e-9, drop=()):
    frames = (result.to_polars().drop(drop) for result in (first, second))
    assert_frame_equal(*frames, rel_tol=tolerance, abs_tol=1e-11, check_dtypes=False)


def slow_quantile(values, weights, probability):
    for value in np.unique(values):
        if weights[values <= value].sum() >= probability * weights.sum() * (1 - 1e-12):
            return value
    return np.nan


def slow_gini(values, weights):
    differences = np.abs(values[:, None] - values[None, :])
    return weights @ differences @ weights / (2 * weights.sum() * (weights @ values))


def slow_covariance(first, second, weights):
    first, second = (values - weights @ values / weights.sum() for values in (first, second))
    return weights @ (first * second) / weights.sum()


# Each smooth statistic, with its definition on arrays.
DEFINITIONS = {
    "count": (rp.count(), lambda x, y, w: w.sum()),
    "total": (rp.total("y"), lambda x, y, w: w @ y),
    "mean": (rp.mean("y"), lambda x, y, w: w @ y / w.sum()),
    "ratio": (rp.ratio("y", "x"), lambda x, y, w: w @ y / (w @ x)),
    "variance": (rp.variance("y"), lambda x, y, w: slow_covariance(y, y, w) * len(y) / (len(y) - 1)),
    "correlation": (
        rp.correlation("x", "y"),
        lambda x, y, w: slow_covariance(x, y, w) / np.sqrt(slow_covariance(x, x, w) * slow_covariance(y, y, w)),
    ),
    "gini": (rp.gini("y"), lambda x, y, w: slow_gini(y, w)),
    "arithmetic": (
        (2 - rp.mean("y") * rp.mean("x")) ** 2 / rp.total("x") + 3 / rp.count() - -rp.mean("x") / 4,
        lambda x, y, w: (2 - (w @ y) * (w @ x) / w.sum() ** 2) ** 2 / (w @ x) + 3 / w.sum() + w @ x / w.sum() / 4,
    ),
}
ALL_STATISTICS = [
    *(statistic for statistic, _ in DEFINITIONS.values()),
    rp.proportion("kind"),
    rp.quantile("y", [0.4, 0.6]),
    rp.mean("y").where("kind = 1") - rp.mean("y").where("kind = 2"),
]
