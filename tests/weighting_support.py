"""Weighting steps done slowly on one column of weights at a time, each beside the library's step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import optimize
from support import quiet, sample

import replicate as rp


def people(sizes=(2, 2, 3, 2, 3), seed=3):
    frame = sample(sizes, seed, rows=(10, 16))
    return frame.with_columns(answered=pl.col("id") % 7 > 0, old=(pl.col("x") > 7).cast(pl.Int8))


DATA = people()
SIZE = 15_600
GROUPS = {"a": 6_000, "b": 5_400, "c": 4_200}
KINDS = {1: 7_200, 2: 8_400}
JOINT = {(1, 0): 2_900, (1, 1): 4_300, (2, 0): 4_250, (2, 1): 4_150}
X_TOTAL = 129_000


def control_matrix(frame, controls):
    """A column for each level or numeric control, and their totals."""
    columns, totals = [], []
    for names, given in controls.items():
        if isinstance(given, dict):
            values = frame.select(names).rows() if isinstance(names, tuple) else frame[names].to_list()
            columns += [[value == level for value in values] for level in given]
            totals += given.values()
        else:
            columns.append(frame[names].to_list())
            totals.append(given)
    return np.array(columns, dtype=float).T, np.array(totals, dtype=float)


def slow_rake(frame, weights, controls):
    matrix, totals = control_matrix(frame, controls)
    weights = weights.astype(float)
    for _ in range(1000):
        for inside, total in zip(matrix.T == 1, totals, strict=True):
            weights[inside] *= total and total / weights[inside].sum()
        if np.allclose(weights @ matrix, totals, rtol=1e-14, atol=0):
            return weights
    raise AssertionError("no convergence")


def slow_greg(frame, weights, controls):
    matrix, totals = control_matrix(frame, controls)
    multipliers = np.linalg.pinv(matrix.T @ (matrix * weights[:, None]), rcond=1e-12) @ (totals - weights @ matrix)
    return weights * (1 + matrix @ multipliers)


def slow_calibrate(frame, weights, controls, distance, bounds=None):
    """Deville and Särndal's functions, solved by SciPy."""
    (matrix, totals), (low, high) = control_matrix(frame, controls), bounds or (-np.inf, np.inf)

    def factors(multipliers):
        u = matrix @ (multipliers / matrix.max(axis=0))
        if distance != "logit":
            return np.clip(1 + u if distance == "linear" else np.exp(u), low, high)
        grown = np.exp(u * (high - low) / ((1 - low) * (high - 1)))
        return (low * (high - 1) + high * (1 - low) * grown) / (high - 1 + (1 - low) * grown)

    def misses(multipliers):
        return (weights * factors(multipliers)) @ matrix / totals - 1

    found = optimize.least_squares(misses, np.zeros(len(totals)), xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert np.abs(found.fun).max() < 1e-11
    return weights * factors(found.x)


def slow_nonresponse(frame, weights, within):
    classes, answered, adjusted = frame[within].to_numpy(), frame["answered"].to_numpy(), np.zeros(len(frame))
    for value in set(classes):
        inside = classes == value
        if weights[inside].any():
            adjusted[inside & answered] = (
                weights[inside & answered] * weights[inside].sum() / (weights @ (inside & answered))
            )
    return adjusted


def slow_trim(weights, own, lower, upper):
    """`own` is the replicate's own factor, to which the bounds do not apply."""
    bare = np.divide(weights, own, out=np.zeros(len(own)), where=own != 0)

    def trimmed(scale):
        return own * np.clip(scale * bare, lower, upper) * (bare > 0)

    return trimmed(optimize.brentq(lambda scale: trimmed(scale).sum() - weights.sum(), 0.01, 100, xtol=1e-15))


@dataclass
class Case:
    step: rp.Step
    slow: Callable  # of the frame, the weights so far, and the replicate's own factors
    controls: dict | None = None


def calibration(controls, distance, bounds=None):
    def slow(frame, weights, _):
        if (distance, bounds) == ("linear", None):
            return slow_greg(frame, weights, controls)
        return slow_calibrate(frame, weights, controls, distance, bounds)

    return Case(rp.calibrate(controls, distance, bounds), slow, controls)


MARGINS, MIXED = {"group": GROUPS, ("kind", "old"): JOINT}, {"group": GROUPS, "kind": KINDS, "x": X_TOTAL}
SHARES = {level: total / SIZE for level, total in GROUPS.items()}
CASES = {
    "poststratify": Case(rp.poststratify("group", GROUPS), lambda f, w, _: slow_rake(f, w, {"group": GROUPS})),
    "shares": Case(
        rp.poststratify("group", SHARES), lambda f, w, _: slow_rake(f, w, {"group": GROUPS}) * w.sum() / SIZE
    ),
    "rake": Case(rp.rake(MARGINS), lambda f, w, _: slow_rake(f, w, MARGINS), MARGINS),
    "linear": calibration(MIXED, "linear"),
    "linear cells": calibration(MARGINS, "linear"),
    "numbers only": calibration({"x": X_TOTAL, "id": 1_100_000}, "linear"),
    "shares and a total": Case(
        rp.calibrate({"group": SHARES, "x": X_TOTAL}),
        lambda f, w, _: slow_greg(f, w, {"group": {k: v * w.sum() for k, v in SHARES.items()}, "x": X_TOTAL}),
    ),
    "exponential": calibration(MIXED, "raking"),
    "logit": calibration(MIXED, "logit", (0.3, 2.5)),
    "logit cells": calibration(MARGINS, "logit", (0.3, 2.5)),
    "nonresponse": Case(rp.nonresponse("answered", "kind"), lambda f, w, _: slow_nonresponse(f, w, "kind")),
    "trim": Case(rp.trim(170, 40), lambda _, w, own: slow_trim(w, own, 40, 170)),
}
CHAIN = [CASES[name] for name in ("nonresponse", "shares", "trim", "rake", "linear")]


def adjusted(survey, cases=CHAIN):
    """Later steps of a chain undo the controls of earlier ones, which warns."""
    with quiet():
        return survey.adjust(*(case.step for case in cases))


def slowly(cases, frame, weights, main="w"):
    own = weights / frame[main].to_numpy()
    for case in cases:
        weights = case.slow(frame, weights, own)
    return weights


def main_weight(survey):
    return survey.to_polars()["w"].to_numpy()
