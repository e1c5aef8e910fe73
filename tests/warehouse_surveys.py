"""One synthetic sample with gaps and weights of 0, and the ways to declare it, for the tests on databases."""

import numpy as np
import polars as pl
from support import DESIGN, sample, with_columns_of

import replicate as rp

DATA = sample((2, 3, 2, 4, 2, 2), rows=(8, 16)).with_columns(
    pl.when(pl.col("id") % 11 > 0).then("x").alias("x"),
    pl.when(pl.col("id") % 7 > 0).then("group").alias("group"),
    pl.when(pl.col("id") % 29 > 0).then("w").otherwise(0).alias("w"),
    size=pl.col("stratum") * 40,
    members=pl.lit(30),
    yes=pl.col("y") > 28,
)
FACTORS = np.random.default_rng(1).choice([0.5, 1.5], (len(DATA), 6))
ROWS = with_columns_of(DATA, FACTORS * DATA["w"].to_numpy()[:, None]).hstack(
    pl.DataFrame(FACTORS, schema=[f"f{number}" for number in range(1, 7)], orient="row")
)
SUPPLIED = {"weight": "w", "replicates": "r[0-9]+", "method": "brr", "fay": 0.5}
SURVEYS = {
    "linearized": lambda data: rp.Survey(data, **DESIGN),
    "two stages": lambda data: rp.Survey(
        data, weight="w", strata="stratum", psu=["psu", "id"], fpc=["size", "members"]
    ),
    "rows as PSUs": lambda data: rp.Survey(data, weight="w", strata="stratum", fpc="size"),
    "no design": rp.Survey,
    "supplied": lambda data: rp.Survey(data, **SUPPLIED),
    "factors": lambda data: rp.Survey(data, **DESIGN, replicate_factors="f[0-9]", method="sdr", center="mean"),
    "jackknife": lambda data: rp.Survey(data, **DESIGN).with_replicates(rp.jackknife()),
    "bootstrap": lambda data: rp.Survey(data, **DESIGN).with_replicates(rp.bootstrap(12, seed=1)),
    "sdr": lambda data: rp.Survey(data, **DESIGN).with_replicates(rp.sdr(8, order_by=["kind", "y"])),
}


def spoiled(frame, name, value, rows=(8, 20)):
    return frame.with_columns(pl.when(pl.col("id").is_in(rows)).then(pl.lit(value)).otherwise(name).alias(name))
