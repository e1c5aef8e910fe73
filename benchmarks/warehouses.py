"""The mean by state in each database, beside a query written by hand for the same totals.

python benchmarks/warehouses.py [ROWS [duckdb] [postgres] [spark]]
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import psycopg
from measure import DESIGN, SUPPLIED, WEIGHTS, Target, duration, print_header, print_row, seconds
from workload import census_like

import replicate as rp

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from databases import KINDS, Warehouse, postgres_server, spark_session

TARGET = Target(1.2)


@contextmanager
def loaded(kind: str, frame: pl.DataFrame) -> Iterator[Warehouse]:
    """A database that holds the frame as the table people, in its own storage."""
    if kind == "duckdb":
        with duckdb.connect() as connection:
            (warehouse := Warehouse(kind, connection)).load(frame, "people")
            yield warehouse
    elif kind == "postgres":
        with postgres_server() as url, psycopg.connect(url, autocommit=True) as connection:
            (warehouse := Warehouse(kind, connection)).load(frame, "people")
            warehouse.run("VACUUM ANALYZE people")
            yield warehouse
    else:
        with spark_session(cores=2, small=False) as session:
            folder = session.conf.get("spark.sql.warehouse.dir").removeprefix("file:")
            frame.write_parquet(path := Path(folder).parent / "people.parquet", row_group_size=frame.height // 8)
            session.sql(f"CREATE TABLE people USING parquet LOCATION '{path}'")
            yield Warehouse(kind, session)


def by_replicates(warehouse: Warehouse) -> np.ndarray:
    """Like the library, it leaves out rows with no income. Unlike it, it checks no weight."""
    sums = ", ".join(f"SUM({name} * income) AS above{n}, SUM({name}) AS below{n}" for n, name in enumerate(WEIGHTS))
    totals = warehouse.query(f"SELECT state, {sums} FROM people WHERE income IS NOT NULL GROUP BY state").sort("state")
    values = totals.drop("state").cast(pl.Float64).to_numpy()
    means = values[:, ::2] / values[:, 1::2]
    return np.sqrt(4 / 80 * ((means[:, 1:] - means[:, :1]) ** 2).sum(axis=1))


def by_linearization(warehouse: Warehouse) -> np.ndarray:
    totals = warehouse.query(
        "SELECT state, stratum, psu, SUM(pwgtp * income) AS above, SUM(pwgtp) AS below, COUNT(income) AS n "
        "FROM people GROUP BY state, stratum, psu"
    ).cast({"below": pl.Float64})
    above, below = pl.col("above"), pl.col("below")
    score = ((above - below * above.sum() / below.sum()) / below.sum()).over("state")
    scores = totals.with_columns(score=score, size=pl.col("psu").n_unique().over("stratum"))
    score, size = pl.col("score"), pl.col("size").first()
    parts = scores.group_by("state", "stratum").agg(
        part=((score**2).sum() - score.sum() ** 2 / size) * size / (size - 1)
    )
    return parts.group_by("state").agg(pl.col("part").sum().sqrt()).sort("state")["part"].to_numpy()


def main(rows: int = 1_000_000, kinds: list[str] = KINDS) -> None:
    frame = census_like(rows).rename(str.lower)
    print_header("database", f"mean by state, {rows:,} rows", "by hand", "replicate", "ratio", "target")
    for kind in kinds:
        with loaded(kind, frame) as warehouse:
            for label, options, by_hand in (
                ("80 replicates", SUPPLIED, by_replicates),
                ("linearization", DESIGN, by_linearization),
            ):
                survey = rp.Survey(rp.table(warehouse.connection, "people"), **options)

                def ours(survey: rp.Survey = survey) -> np.ndarray:
                    return survey.estimate(rp.mean("income"), by="state").to_polars()["se"].to_numpy()

                np.testing.assert_allclose(ours(), by_hand(warehouse), rtol=1e-9)
                theirs, own = seconds(lambda: by_hand(warehouse), ours)  # noqa: B023 (it is called at once)
                ratio = own / theirs
                print_row([kind, label, duration(theirs), duration(own), f"{ratio:.2f}", TARGET.verdict(ratio)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), kinds=sys.argv[2:] or KINDS)
