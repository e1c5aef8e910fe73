"""Raking 80 supplied replicates to three margins, and then a mean, beside svy. Timed only after the numbers agree.

python weighting.py [--rows ROWS]
"""

import argparse

import numpy as np
import polars as pl
import svy
from measure import SUPPLIED, WEIGHTS, Target, duration, print_header, print_row, seconds, times_faster
from workload import census_like

import replicate as rp

MARGINS = ("state", "sex", "education")
# svy's tolerance where the numbers are compared. It is timed at its default of 1e-4, which takes fewer sweeps.
CLOSE = 1e-10


def controls_for(frame: pl.DataFrame) -> dict[str, dict[int, float]]:
    """Each level's total is up to a tenth away from the sample's."""
    random, size, controls = np.random.default_rng(1), float(frame["PWGTP"].cast(pl.Float64).sum()), {}
    for name in MARGINS:
        levels, totals = frame.group_by(name).agg(pl.col("PWGTP").cast(pl.Float64).sum()).sort(name)
        moved = totals.to_numpy() * random.uniform(0.9, 1.1, len(totals))
        controls[name] = dict(zip(levels, (moved * size / moved.sum()).tolist(), strict=True))
    return controls


def measure(rows: int) -> None:
    frame = census_like(rows)
    controls, survey = controls_for(frame), rp.Survey(frame, **SUPPLIED)
    design = svy.Design(wgt="PWGTP", rep_wgts=svy.SdrWgts(prefix="PWGTP", n_reps=80))
    sample = svy.Sample(frame.cast(dict.fromkeys(WEIGHTS, pl.Float64)), design)  # it cannot rake integers

    def ours() -> pl.DataFrame:
        return survey.adjust(rp.rake(controls)).estimate(rp.mean("income")).to_polars()

    def theirs(**options: float) -> pl.DataFrame:
        raked = sample.weighting.rake(controls=controls, **options)
        return raked.estimation.mean("income", method="replication", variance_center="estimate").to_polars()

    np.testing.assert_allclose(ours().select("estimate", "se"), theirs(tol=CLOSE).select("est", "se"), rtol=1e-6)
    own, other = seconds(ours, theirs)
    print_header("job", "replicate", "svy", "times faster", "target")
    job, ratio = f"rake {rows:,} rows x 80 replicates to 3 margins, then a mean", times_faster(own, other)
    print_row([job, duration(own), duration(other), f"{ratio:.3g}", Target(20, at_least=True).verdict(ratio)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="the target is set for the default")
    measure(parser.parse_args().rows)
