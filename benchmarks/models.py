"""Least squares and logistic regression in 80 replicates, beside svy. Each is timed only after the numbers agree.

python models.py [ROWS]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import svy
from measure import SUPPLIED, Target, duration, in_new_process, print_header, print_row, seconds, times_faster
from workload import census_like

import replicate as rp

TERMS, COLUMNS = "age + hours + C(sex) + C(education)", 9
JOBS = {"least squares": ("income", "gaussian", 30), "logistic": ("insured", "binomial", 12)}


def extra_memory(path: Path, response: str, family: str) -> float:
    """How far the fit raises the resident memory of a process that holds the data and has its libraries loaded."""
    code = f"""
import polars as pl, replicate as rp
frame, model = pl.read_parquet({str(path)!r}), rp.glm("{response} ~ {TERMS}", "{family}")
from replicate.engines.local import accumulator
usual, accumulator.COMPILED_FROM = accumulator.COMPILED_FROM, 0  # so that a few rows load numba too
rp.Survey(frame.head(2000), **{SUPPLIED}).estimate(model)
accumulator.COMPILED_FROM = usual
survey = rp.Survey(frame, **{SUPPLIED})
open("/proc/self/clear_refs", "w").write("5")
before = memory("VmRSS")
survey.estimate(model)
print(memory("VmHWM") - before)
"""
    return in_new_process(code)[0]


def compare(rows: int) -> None:
    frame = census_like(rows)
    # svy centres a model's replicates on their mean.
    survey = rp.Survey(frame, **SUPPLIED, center="mean")
    sample = svy.Sample(frame, svy.Design(wgt="PWGTP", rep_wgts=svy.SdrWgts(prefix="PWGTP", n_reps=80)))
    terms = ["age", "hours", svy.Cat("sex"), svy.Cat("education")]
    print_header("job", "replicate", "svy", "times faster", "target", "extra memory", "of the model matrix", "target")
    with tempfile.TemporaryDirectory() as folder:
        frame.write_parquet(path := Path(folder) / "rows.parquet")
        for title, (response, family, target) in JOBS.items():
            ours = partial(survey.estimate, rp.glm(f"{response} ~ {TERMS}", family))
            theirs = partial(sample.glm.fit, response, x=terms, family=family, method="replication")
            expected = [(coefficient.est, coefficient.se) for coefficient in theirs().coefs]
            np.testing.assert_allclose(ours().to_polars().select("estimate", "se"), expected, rtol=1e-6)
            our_time, their_time = seconds(ours, theirs)
            extra = extra_memory(path, response, family)
            ratio, share = times_faster(our_time, their_time), extra / (8 * COLUMNS * rows)
            speed = [duration(our_time), duration(their_time), f"{ratio:.1f}", Target(target, True).verdict(ratio)]
            print_row([title, *speed, f"{extra / 1e6:.0f} MB", f"{share:.2f}", Target(2).verdict(share)])


if __name__ == "__main__":
    compare(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
