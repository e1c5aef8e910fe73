"""The same jobs in replicate, svy and R survey. Each is timed only after its numbers agree with ours."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import svy
from measure import DESIGN, SUPPLIED, WEIGHTS, Target, duration, print_header, print_row, seconds, times_faster
from workload import census_like

import replicate as rp

REPLICATION = {"method": "replication", "variance_center": "estimate"}
R_SECONDS = 60


@dataclass(frozen=True)
class Job:
    key: str  # its name in survey.R
    title: str
    data: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    target: float
    se_tolerance: float = 1e-6


@dataclass(frozen=True)
class Timing:
    title: str
    ours: float
    svy: float
    r: float | None  # infinite if it was stopped


def frames(rows: int) -> dict[str, pl.DataFrame]:
    clustered = census_like(rows // 5).drop(WEIGHTS[1:])
    grouped = census_like(50_000).with_columns(group=np.random.default_rng(1).permutation(50_000) % 7000)
    return {"large": census_like(rows), "clustered": clustered, "grouped": grouped}


def jobs(data: dict[str, pl.DataFrame]) -> list[Job]:
    supplied = svy.Design(wgt="PWGTP", rep_wgts=svy.SdrWgts(prefix="PWGTP", n_reps=80))
    design = svy.Design(wgt="PWGTP", stratum="stratum", psu="psu")
    mean, median = rp.mean("income"), rp.median("income", interval="replicate")

    def estimating(key: str, title: str, name: str, statistic: rp.Statistic, by: str | None, target: float) -> Job:
        survey, sample = rp.Survey(data[name], **SUPPLIED), svy.Sample(data[name], supplied)
        function = {mean: "mean", median: "median"}.get(statistic, "prop")
        column = "education" if function == "prop" else "income"
        return Job(
            key,
            title,
            name,
            lambda: survey.estimate(statistic, by=by),
            lambda: getattr(sample.estimation, function)(column, by=by, **REPLICATION),
            target,
        )

    # svy's test centres the replicates on their mean.
    tested, tabulated = rp.Survey(data["large"], **SUPPLIED, center="mean"), svy.Sample(data["large"], supplied)
    clustered, weighting = rp.Survey(data["clustered"], **DESIGN), svy.Sample(data["clustered"], design).weighting
    grouped, linearized = rp.Survey(data["grouped"], **DESIGN), svy.Sample(data["grouped"], design)
    return [
        estimating("mean", "mean", "large", mean, None, 4),
        estimating("state", "mean by state", "large", mean, "state", 4),
        estimating("area", "mean by area", "large", mean, "area", 12),
        estimating("shares", "proportions by state", "large", rp.proportion("education"), "state", 8),
        Job(
            "test",
            "test of education x sex",
            "large",
            lambda: tested.test(rp.independence("education", "sex")),
            lambda: tabulated.categorical.tabulate("education", "sex", method="replication"),
            8,
        ),
        estimating("median", "median in every replicate", "large", median, None, 25),
        estimating("medians", "median in every replicate by state", "large", median, "state", 6),
        Job(
            "bootstrap",
            "generate 500 bootstrap replicates, mean by state",
            "clustered",
            lambda: clustered.with_replicates(rp.bootstrap(500, seed=1)).estimate(mean, by="state"),
            lambda: weighting.create_bs_wgts(500, rstate=1).estimation.mean("income", by="state", **REPLICATION),
            50,
            se_tolerance=0.2,  # the draws differ; this is 4.5 Monte Carlo errors
        ),
        Job(
            "jackknife",
            "generate the jackknife, mean by state",
            "clustered",
            lambda: clustered.with_replicates(rp.jackknife()).estimate(mean, by="state"),
            lambda: weighting.create_jk_wgts().estimation.mean("income", by="state", **REPLICATION),
            100,
        ),
        estimating("groups", "7,000 groups, by 80 replicates", "grouped", mean, "group", 100),
        Job(
            "linearized",
            "7,000 groups, linearized",
            "grouped",
            lambda: grouped.estimate(mean, by="group"),
            lambda: linearized.estimation.mean("income", by="group", method="taylor"),
            100,
        ),
    ]


def our_numbers(result: rp.Estimates | rp.Tests) -> np.ndarray:
    """Estimates and standard errors; for a test, the Rao-Scott F and its degrees of freedom."""
    frame = result.to_polars()
    if isinstance(result, rp.Tests):
        return frame.filter(method="rao_scott_f").select("statistic", "df").to_numpy()
    return frame.select("estimate", "se").to_numpy()


def svy_numbers(result: Any) -> np.ndarray:
    if hasattr(result, "stats"):
        return np.array([[result.stats.f.value, result.stats.f.df_num]])
    frame = result.to_polars()
    keys = frame.columns[: frame.columns.index("est")]
    return (frame.sort(pl.col(keys).cast(pl.Int64)) if keys else frame).select("est", "se").to_numpy()


def require_agreement(job: Job, peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    for place, tolerance in enumerate((1e-6, job.se_tolerance)):
        np.testing.assert_allclose(ours[:, place], theirs[:, place], rtol=tolerance, err_msg=f"{peer}: {job.title}")


def time_in_r(job: Job, folder: Path, ours: np.ndarray) -> float:
    command = ["Rscript", str(Path(__file__).with_name("survey.R")), job.key, str(folder / job.data), str(R_SECONDS)]
    first, *rest = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    if rest:
        require_agreement(job, "R survey", ours, np.array(rest, dtype=float).reshape(2, -1).T)
    return float(first)


def compare(rows: int, with_r: bool) -> list[Timing]:
    data, timings = frames(rows), []
    with_r = with_r and shutil.which("Rscript") is not None
    print_header("job", "replicate", "svy", "times faster", "target", *(["R survey", "times faster"] * with_r))
    with tempfile.TemporaryDirectory() as temporary:
        for name, frame in data.items() if with_r else ():
            (Path(temporary) / name).mkdir()
            for column in frame.get_columns():
                column.to_numpy().astype(np.float64).tofile(Path(temporary) / name / column.name)
        for job in jobs(data):
            numbers = our_numbers(job.ours())
            require_agreement(job, "svy", numbers, svy_numbers(job.theirs()))
            ours, theirs = seconds(job.ours, job.theirs)
            cells = [job.title, duration(ours), duration(theirs), f"{theirs / ours:,.1f}"]
            cells.append(Target(job.target, at_least=True).verdict(times_faster(ours, theirs)))
            in_r = time_in_r(job, Path(temporary), numbers) if with_r else None
            if in_r is not None:
                over, shown = "over " * (in_r > R_SECONDS), min(in_r, R_SECONDS)
                cells += [over + duration(shown), f"{over}{shown / ours:,.0f}"]
            print_row(cells)
            timings.append(Timing(job.title, ours, theirs, in_r))
    return timings
