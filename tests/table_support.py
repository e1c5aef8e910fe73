"""A synthetic three-way table, and slow fits to hold the tests on tables to."""

import numpy as np
import polars as pl
from scipy import optimize, special
from support import DESIGN, sample, weight_matrix

import replicate as rp

SHAPE = (3, 2, 3)
NAMES = ("a", "b", "c")


def _data():
    frame = sample((2, 3, 4, 2, 2, 3), rows=(40, 60))
    random = np.random.default_rng(7)
    a, b = random.integers(3, size=len(frame)), random.integers(2, size=len(frame))
    latent = 0.5 * a - 0.4 * b + random.logistic(size=len(frame)) + 0.3 * frame["psu"].to_numpy()
    c = np.digitize(latent, [0.3, 1.6])
    return frame.with_columns(a=a, b=b, c=c, event=(c > 0).astype(int))


DATA = _data()
SURVEY = rp.Survey(DATA, **DESIGN)


def logistic(formula):
    return rp.glm(formula, family="binomial")


def find(tests, method, variance="replication"):
    rows = tests.to_polars().filter(method=method)
    return (rows if method == "unadjusted" else rows.filter(variance=variance)).row(0, named=True)


def effects(tests, variance="linearization"):
    return tests.design_effects().filter(variance=variance)["design_effect"].to_numpy()


def table_of(weights, names=NAMES, frame=DATA):
    shape = [frame[name].max() + 1 for name in names]
    cells = np.ravel_multi_index([frame[name].to_numpy() for name in names], shape)
    return np.bincount(cells, weights, np.prod(shape)).reshape(shape)


def proportional_fit(table, margins, start=None):
    """Iterative proportional fitting. Each margin lists the axes that it keeps."""
    fitted = np.ones(table.shape) if start is None else start.astype(float)
    for _ in range(2000):
        before = fitted
        for kept in margins:
            others = tuple(set(range(table.ndim)) - set(kept))
            wanted, found = (each.sum(axis=others, keepdims=True) for each in (table, fitted))
            fitted = fitted * wanted / np.where(found > 0, found, 1)
        if np.abs(fitted - before).max() < 1e-15 * table.sum():
            break
    return fitted


def slopes(chances, point):
    """By a complex step, which is exact. The parameters come last."""
    return np.stack([chances(point + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(point))], axis=-1)


def likelihood_fit(table, chances, start):
    """The parameters and the fitted totals. `chances` gives those of the last axis's levels in each cell."""

    def score(point):
        return np.tensordot(table / table.sum() / chances(point), slopes(chances, point), table.ndim)

    point = optimize.root(score, start, tol=1e-14).x
    assert np.abs(score(point)).max() < 1e-12
    return point, chances(point) * table.sum(axis=-1, keepdims=True)


def cumulative(*log_odds):
    """The chances of all the levels, from the log odds of being at or below each but the last."""
    return np.diff(1 / (1 + np.exp(-np.stack(log_odds, axis=-1))), prepend=0, append=1)


def distance(kind, observed, fitted):
    observed, fitted = observed[fitted > 0], fitted[fitted > 0]
    if kind == "pearson":
        return ((observed - fitted) ** 2 / fitted).sum()
    return 2 * special.xlogy(observed, observed / fitted).sum()


def slow_fay(survey, tabulate, statistic, shrink, mirror):
    table, signs = tabulate(survey.to_polars()["w"].to_numpy()), (1, -1)[: 1 + mirror]
    observed, bias, spread = statistic(table), 0, 0
    for weights, coefficient in zip(weight_matrix(survey).T, survey.coefficients, strict=True):
        for sign in signs:
            change = statistic(table + sign * shrink * (tabulate(weights) - table)) - observed
            bias += coefficient / shrink**2 / len(signs) * change
            spread += coefficient / shrink**2 / len(signs) * change**2
    return (observed**0.5 - max(bias, 0) ** 0.5) / (spread / (8 * observed)) ** 0.5


def design_covariance(scores, frame=DATA):
    """Of the weighted totals of rows x terms, from their PSU totals within strata."""
    covariance, weighted = 0, scores * frame["w"].to_numpy()[:, None]
    strata, psus = frame["stratum"].to_numpy(), frame["psu"].to_numpy()
    for stratum in np.unique(strata):
        totals = [weighted[(strata == stratum) & (psus == psu)].sum(0) for psu in np.unique(psus[strata == stratum])]
        covariance = covariance + len(totals) * np.cov(np.array(totals).T)
    return covariance


def from_counts(table, **design):
    """A survey with a row, and a PSU, for each cell."""
    columns = dict(zip(NAMES, np.indices(table.shape).reshape(table.ndim, -1), strict=False))
    return rp.Survey(
        pl.DataFrame({**columns, "w": table.ravel()}).with_row_index("psu"), weight="w", psu="psu", **design
    )
