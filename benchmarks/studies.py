"""A Monte Carlo study by rp.simulate, and the same loop in svy, on the same samples of a synthetic population."""

import argparse
import time

import numpy as np
import polars as pl
import svy
from measure import Target, duration, print_header, print_row, times_faster

import replicate as rp

STRATA, PSUS, ROWS, REPLICATES = 30, 20, 100, 200  # PSUs in a stratum, and rows in a PSU
METHODS = [rp.brr(), rp.jackknife(), rp.bootstrap(REPLICATES)]
REPLICATION = {"method": "replication", "variance_center": "estimate"}


def two_stage_draw() -> rp.studies.Draw:
    """2,040 rows in 60 PSUs."""
    random, psu = np.random.default_rng(1), np.arange(STRATA * PSUS).repeat(ROWS)
    x = random.gamma(4, 2, len(psu))
    y = 2 * x + random.normal(size=STRATA * PSUS)[psu] + random.normal(0, 3, len(psu))
    population = pl.DataFrame({"stratum": psu // PSUS, "psu": psu, "x": x, "y": y})
    return rp.studies.two_stage(population, strata="stratum", psu="psu", n=2, m=34, replace=True)


def in_svy(draw: rp.studies.Draw, runs: int) -> np.ndarray:
    """Runs x methods x (estimate, standard error)."""
    design, found = svy.Design(wgt="sample_weight", stratum="stratum", psu="sample_psu"), []
    for random in np.random.default_rng(0).spawn(runs):
        sample = svy.Sample(draw.frame(random), design)
        results = [
            sample.estimation.ratio("y", "x", method="taylor"),
            sample.weighting.create_brr_wgts().estimation.ratio("y", "x", **REPLICATION),
            sample.weighting.create_jk_wgts().estimation.ratio("y", "x", **REPLICATION),
            sample.weighting.create_bs_wgts(REPLICATES, rstate=random).estimation.ratio("y", "x", **REPLICATION),
        ]
        found.append([(result.estimates[0].est, result.estimates[0].se) for result in results])
    return np.array(found)


def require_agreement(study: rp.Study, theirs: np.ndarray) -> None:
    ours = study.runs().select("estimate", "se").to_numpy().reshape(theirs.shape)
    np.testing.assert_allclose(ours[..., 0], theirs[..., 0], rtol=1e-9)
    # The half-samples differ, which matters little to a ratio; so do the bootstrap's draws, by up to 6 errors here.
    for method, tolerance in enumerate((1e-6, 0.02, 1e-6, 0.5)):
        np.testing.assert_allclose(ours[:, method, 1], theirs[:, method, 1], rtol=tolerance)


def measure(runs: int = 1000) -> None:
    draw, ratio = two_stage_draw(), rp.ratio("y", "x")
    in_svy(draw, 2)  # neither side is timed while it loads its modules
    rp.simulate(draw, ratio, methods=METHODS, runs=2)
    start = time.perf_counter()
    theirs = in_svy(draw, runs)
    svy_seconds = time.perf_counter() - start
    print_header(f"{runs:,} samples, four methods", "replicate", "svy", "times faster", "target")
    for title, workers in ("all cores, starting the workers", None), ("all cores, again", None), ("one process", 1):
        start = time.perf_counter()
        study = rp.simulate(draw, ratio, methods=METHODS, runs=runs, workers=workers, progress=False)
        taken = time.perf_counter() - start
        require_agreement(study, theirs)
        verdict = "" if workers else Target(6, at_least=True).verdict(times_faster(taken, svy_seconds))
        print_row([title, duration(taken), duration(svy_seconds), f"{svy_seconds / taken:.1f}", verdict])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="the target is set for the default")
    measure(parser.parse_args().runs)
