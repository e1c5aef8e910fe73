"""Everyday jobs on data that has no convenient shape: beside svy once the numbers agree, and beside each other.

python everyday.py [ROWS]
"""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import polars as pl
import svy
from measure import DESIGN, SUPPLIED, Target, duration, print_header, print_row, seconds, summary, times_faster
from peers import REPLICATION, our_numbers, svy_numbers
from workload import assessment_like, census_wide

import replicate as rp

Job = Callable[[], Any]
ITEMS, DECILES = [f"item{number}" for number in range(1, 41)], [each / 10 for each in range(1, 10)]
NUMBERS = ["age", "x1", "x2", "x3", "x4"]
TERMS = " + ".join([*NUMBERS, "C(sex)", "C(education)"])
MODELS = {"least squares": ("income", "gaussian"), "logistic": ("employed", "binomial")}
LOGISTIC = rp.glm(f"employed ~ {TERMS}", "binomial")


def their_numbers(result: Any, groups: int) -> np.ndarray:
    """svy gives a result for each column or probability, and ours go by group first."""
    if hasattr(result, "coefs"):
        return np.array([(each.est, each.se) for each in result.coefs])
    parts = [svy_numbers(each) for each in (result if isinstance(result, list) else [result])]
    return np.stack(parts, axis=1).reshape(groups * len(parts), 2)


def beside_svy(frame: pl.DataFrame) -> Iterator[tuple[str, Job, Job, float]]:
    survey, design = rp.Survey(frame, **SUPPLIED), rp.Survey(frame, **DESIGN)
    sample = svy.Sample(frame, svy.Design(wgt="PWGTP", rep_wgts=svy.SdrWgts(prefix="PWGTP", n_reps=80)))
    clustered = svy.Sample(frame, svy.Design(wgt="PWGTP", stratum="stratum", psu="psu"))
    for title, by, target in ("40 means", None, 15), ("40 means by state", "state", 30):
        theirs = partial(sample.estimation.mean, ITEMS, by=by, drop_nulls=True, **REPLICATION)
        yield title, partial(survey.estimate, rp.mean(ITEMS), by=by), theirs, target
    ours = partial(survey.estimate, rp.quantile("income", DECILES, "replicate"), by="state")
    theirs = partial(sample.estimation.quantile, "income", p=DECILES, by="state", **REPLICATION)
    yield "deciles by state, in every replicate", ours, theirs, 6
    terms, centred = [*NUMBERS, svy.Cat("sex"), svy.Cat("education")], rp.Survey(frame, **SUPPLIED, center="mean")
    # svy centres a model's replicates on their mean, and puts the categories after the numbers as we do here.
    for (title, (response, family)), target in zip(MODELS.items(), (40, 30), strict=True):
        theirs = partial(sample.glm.fit, response, x=terms, family=family, method="replication")
        yield title, partial(centred.estimate, rp.glm(f"{response} ~ {TERMS}", family)), theirs, target
    for title, columns, target in ("a mean", "income", 5), ("40 means", ITEMS, 10):
        theirs = partial(clustered.estimation.mean, columns, method="taylor", drop_nulls=True)
        yield f"linearized: {title}", partial(design.estimate, rp.mean(columns)), theirs, target
    for (title, (response, family)), target in zip(MODELS.items(), (6, 5), strict=True):
        theirs = partial(clustered.glm.fit, response, x=terms, family=family)
        yield f"linearized: {title}", partial(design.estimate, rp.glm(f"{response} ~ {TERMS}", family)), theirs, target


def beside_each_other(frame: pl.DataFrame, folder: Path) -> Iterator[tuple[str, Job, str, Job, float]]:
    options = {"weight": "W_FSTUWT", "replicates": "W_FSTURWT[0-9]+", "method": "brr", "fay": 0.5}
    pupils = rp.Survey(assessment_like(frame.height * 6 // 5), **options, plausible={"math": "PV[0-9]+MATH"})
    for title, make in ("a mean", rp.mean), ("a regression", lambda y: rp.glm(f"{y} ~ ESCS + girl")):
        ten, one = (partial(pupils.estimate, make(each), by="CNT") for each in ("math", "PV1MATH"))
        yield f"ten plausible values by country: {title}", ten, "one value", one, 2.5
    survey = rp.Survey(frame, **SUPPLIED)
    for title, statistic in ("logistic", LOGISTIC), ("Gini", rp.gini("income")):
        whole = partial(survey.estimate, statistic)
        yield f"{title} by state", partial(whole, by="state"), "all the rows", whole, 2
    size = frame["PWGTP"].sum()
    totals = {name: frame.select(pl.col(name).cast(pl.Float64).dot("PWGTP")).item() * 1.01 for name in ("age", "x1")}
    step = rp.calibrate({"sex": {1: 0.49 * size, 2: 0.51 * size}, **totals}, distance="raking")
    fit = partial(survey.estimate, LOGISTIC)
    yield "calibration, then a mean", lambda: survey.adjust(step).estimate(rp.mean("income")), "logistic", fit, 1
    few, connection = frame.head(frame.height // 5), duckdb.connect()
    connection.from_arrow(few.to_arrow()).create("few")
    stored, held = (
        partial(rp.Survey(each, **SUPPLIED).estimate, LOGISTIC) for each in (rp.table(connection, "few"), few)
    )
    yield "logistic on a DuckDB table", stored, "in memory", held, 3
    wide = frame.head(frame.height * 4 // 5)
    wide = wide.with_columns(pl.col("hours").alias(f"spare{number}") for number in range(286 - wide.width))
    read = "pl.scan_{}(sys.argv[1]).select('income', 'sex', '^PWGTP.*$').collect()"
    compileall.compile_dir(Path(rp.__file__).parent, quiet=1)  # as installing does, and has done for Polars
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    for ending, target in ("csv", 2), ("parquet", 2.5):
        getattr(wide, f"write_{ending}")(path := folder / f"wide.{ending}")
        command = ["estimate", path, "mean(income)", "median(income)", "--by", "sex", "--preset", "acs"]
        ours = partial(run, [sys.executable, "-m", "replicate", *command])
        theirs = partial(run, [sys.executable, "-c", f"import sys, polars as pl; {read.format(ending)}", path])
        yield f"the command on 286 columns of {ending}", ours, "Polars reads those it needs", theirs, target
    stored, held = (partial(rp.Survey(each, **SUPPLIED).estimate, LOGISTIC) for each in (folder / "wide.csv", wide))
    yield "a second logistic fit on that CSV", stored, "in memory", held, 2


def other_models(frame: pl.DataFrame) -> None:
    survey, jackknife = rp.Survey(frame, **SUPPLIED), rp.Survey(frame, **DESIGN).with_replicates(rp.jackknife())
    jobs = {
        "logistic": partial(survey.estimate, LOGISTIC),
        "multinomial, four levels": partial(survey.estimate, rp.multinomial(f"health ~ {TERMS}")),
        "ordinal, four levels": partial(survey.estimate, rp.ordinal(f"health ~ {TERMS}")),
        "margins at six levels": partial(survey.estimate, LOGISTIC.margins("education")),
        "logistic under a generated jackknife of 1,000": partial(jackknife.estimate, LOGISTIC),
    }
    print_header("job", "measured", "logistic fits")
    times = seconds(*jobs.values(), budget=2)
    for title, taken in zip(jobs, times, strict=True):
        print_row([title, duration(taken), f"{taken / times[0]:.1f}"])


def compare(rows: int) -> None:
    frame, ratios = census_wide(rows), []
    print_header("job", "replicate", "svy", "times faster", "target")
    for title, ours, theirs, target in beside_svy(frame):
        expected = their_numbers(theirs(), frame["state"].n_unique() if "state" in title else 1)
        np.testing.assert_allclose(our_numbers(ours()), expected, rtol=1e-6, err_msg=title)
        our_time, their_time = seconds(ours, theirs, budget=2)
        ratios.append(ratio := times_faster(our_time, their_time))
        print_row(
            [title, duration(our_time), duration(their_time), f"{ratio:.1f}", Target(target, True).verdict(ratio)]
        )
    print(f"\n{summary(ratios)}")
    print_header("job", "measured", "beside", "ratio", "target")
    with tempfile.TemporaryDirectory() as folder:
        for title, job, name, other, target in beside_each_other(frame, Path(folder)):
            own, others = seconds(job, other, budget=2)
            ratio = own / others
            print_row(
                [title, duration(own), f"{name}, {duration(others)}", f"{ratio:.1f}", Target(target).verdict(ratio)]
            )
    other_models(frame)


if __name__ == "__main__":
    compare(int(sys.argv[1]) if sys.argv[1:] else 500_000)
