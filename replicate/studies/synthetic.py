"""Clusters from the models of two published studies: Thomas (1989) and Morel (1989)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats, Integers
from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, require_whole_number
from replicate.studies.draws import Draw
from replicate.survey.survey import Survey

# By scheme: the covariates' means, their variances between and within clusters, and the size of a cluster.
_COVARIATES = {1: ((-2, 1, 5), (25, 25, 25), (0, 0, 0), 21), 2: ((-6, 4, 8), (25, 25, 49), (25, 36, 36), 6)}
_COEFFICIENTS = {
    1: ((-0.3, -0.1, 0.1, 0.2), (0.2, -0.2, -0.2, 0.1), (-0.1, 0.3, -0.3, 0.1)),
    2: ((0.30, -0.05, -0.06, 0.08), (0.06, -0.08, -0.10, 0.07), (0.70, -0.08, -0.10, 0.11)),
}


def _categories(rng: np.random.Generator, probabilities: Floats, size: int) -> Integers:
    """Clusters x size, from probabilities that are clusters x (1 or size) x categories."""
    uniform = rng.random((len(probabilities), size, 1))
    categories: Integers = (uniform >= probabilities.cumsum(axis=2)[..., :-1]).sum(axis=2)
    return categories


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Draw):
    _probabilities: Floats
    _classes: Floats  # 2 x categories: the mean of each class of clusters
    _share: float  # of the first class
    _correlation: float  # of two rows of a cluster, within its class
    _strata: int
    _clusters: int
    _size: int

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self._probabilities.shape))
        return f"{self._strata * self._clusters:,} Dirichlet clusters of {self._size:,} rows in {shape} categories"

    def _labels(self, cells: Integers) -> dict[str, Integers]:
        names = ["category"] if self._probabilities.ndim == 1 else ["a", "b"]
        places = np.unravel_index(cells, self._probabilities.shape)
        return {name: place + 1 for name, place in zip(names, places, strict=True)}

    def _rows(self, rng: np.random.Generator) -> pl.DataFrame:
        count = self._strata * self._clusters
        second = (rng.random(count) >= self._share).astype(np.intp)
        chances = self._classes[second]
        for kind, mean in enumerate(self._classes) if self._correlation else ():
            chances[second == kind] = rng.dirichlet(mean * (1 / self._correlation - 1), int((second == kind).sum()))
        cluster = np.arange(count).repeat(self._size)
        cells = _categories(rng, chances[:, None], self._size).ravel()
        return pl.DataFrame({"stratum": cluster // self._clusters + 1, "cluster": cluster + 1, **self._labels(cells)})

    def _declare(self, rows: pl.DataFrame) -> Survey:
        return Survey(rows, strata="stratum", psu="cluster")

    def _census(self) -> Survey:
        # Each cell is spread over as many rows as a sample has, so that a factor n / (n - 1) is all but 1.
        size = self._strata * self._clusters * self._size
        cells = np.arange(self._probabilities.size).repeat(size)
        return Survey(pl.DataFrame({"w": self._probabilities.ravel()[cells], **self._labels(cells)}), weight="w")


def _as_probabilities(given: Any) -> Floats:
    try:
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim not in (1, 2) or values.size < 2 or not (values > 0).all() or abs(values.sum() - 1) > 1e-8:
        raise ReplicateError(
            f"probabilities must be a list or a table of positive numbers that add up to 1, not {given!r}."
        )
    return values


@entry_point
def dirichlet_mixture(
    probabilities: Any,
    *,
    clusters: int,
    cluster_size: int = 10,
    deff: float = 2,
    deff_cv: float = 0,
    leading: int = 1,
    share: float | None = None,
    strata: int = 1,
) -> Draw:
    """Clusters whose category probabilities follow a mixture of two Dirichlet distributions (Thomas 1989).

    The columns are `stratum`, `cluster` and `category`, numbered from 1.

    Args:
        probabilities: The categories' probabilities, which are the truth of a study. A table of them gives the columns
            `a` and `b` in place of `category`.
        clusters: The number of clusters in each stratum.
        cluster_size: The number of rows in each cluster.
        deff: The mean of the generalized design effects.
        deff_cv: Their coefficient of variation. If it is above 0, some clusters favour the leading categories, and the
            others avoid them.
        leading: How many of the first categories those are.
        share: The share of the clusters that favours them. The default is those categories' probability, with which
            every attainable `deff_cv` can be had.
        strata: The number of strata.

    Returns:
        A draw for `simulate`.

    >>> import replicate as rp
    >>> rp.studies.dirichlet_mixture([0.2] * 5, clusters=30, deff=2, deff_cv=0.5)
    30 Dirichlet clusters of 10 rows in 5 categories
    """
    table = _as_probabilities(probabilities)
    chances, others = table.ravel(), table.size - 2
    for name, value, least in ("clusters", clusters, 2), ("cluster_size", cluster_size, 2), ("strata", strata, 1):
        require_whole_number(name, value, least)
    require_whole_number("leading", leading, 1)
    if leading >= table.size:
        raise ReplicateError(f"leading must be below the number of categories, {table.size}, not {leading}.")
    if not (is_number(deff) and 1 <= deff < cluster_size):
        raise ReplicateError(f"deff must be at least 1 and below cluster_size, {cluster_size}, not {deff!r}.")
    # One design effect is deff (1 + cv sqrt(others)), the others are deff (1 - cv / sqrt(others)), and all must lie
    # between 1 and the size of a cluster.
    most = min((1 - 1 / deff) * math.sqrt(others), (cluster_size / deff - 1) / math.sqrt(others)) if others else 0
    if not (is_number(deff_cv) and (deff_cv == 0 or 0 < deff_cv < most)):
        limit = f"at least 0 and below {most:.4g}" if most else "0"
        raise ReplicateError(f"With these categories, deff and cluster_size, deff_cv must be {limit}, not {deff_cv!r}.")
    spread = deff_cv / math.sqrt(others) if others else 0
    largest, rest = deff * (1 + spread * others), deff * (1 - spread)
    between = (largest - rest) / (cluster_size - rest)  # the part of the leading categories' variance between classes
    favoured = np.arange(table.size) < leading
    lead = float(chances[favoured].sum())
    share = lead if share is None else share
    odds = lead / (1 - lead)
    low, high = odds * between / (1 + odds * between), odds / (odds + between)
    if not (is_number(share) and low < share < high):
        raise ReplicateError(f"For this deff_cv, share must be between {low:.4g} and {high:.4g}, not {share!r}.")
    step = math.sqrt(between * lead * (1 - lead)) * chances * np.where(favoured, 1 / lead, -1 / (1 - lead))
    balance = math.sqrt((1 - share) / share)
    classes = chances + np.array([[balance], [-1 / balance]]) * step
    return Mixture(table, classes, share, (rest - 1) / (cluster_size - 1), strata, clusters, cluster_size)


@dataclass(frozen=True, repr=False)
class MorelScheme(Draw):
    _scheme: int
    _clusters: int
    _correlation: float

    def __repr__(self) -> str:
        return f"{self._clusters:,} clusters by Morel's scheme {self._scheme}, with correlation {self._correlation:g}"

    @property
    def coefficients(self) -> list[float]:
        """The true intercept and three slopes of category 1, then those of 2 and of 3, each against category 0."""
        return [value for category in _COEFFICIENTS[self._scheme] for value in category]

    def _rows(self, rng: np.random.Generator) -> pl.DataFrame:
        (mean, between, within, size), count = _COVARIATES[self._scheme], self._clusters
        coefficients = np.array([(0, 0, 0, 0), *_COEFFICIENTS[self._scheme]])
        # A cluster has one more member than it shows: the first, which each of the others may copy.
        x = rng.normal(mean, np.sqrt(between), (count, 1, 3)) + rng.normal(0, np.sqrt(within), (count, size + 1, 3))
        odds = np.exp(coefficients[:, 0] + x @ coefficients[:, 1:].T)
        y = _categories(rng, odds / odds.sum(axis=2, keepdims=True), size + 1)
        member = np.where(rng.random((count, size)) < math.sqrt(self._correlation), 0, np.arange(1, size + 1)).ravel()
        cluster = np.arange(count).repeat(size)
        covariates = {f"x{place + 1}": x[cluster, member, place] for place in range(3)}
        return pl.DataFrame({"cluster": cluster + 1, "y": y[cluster, member], **covariates})

    def _declare(self, rows: pl.DataFrame) -> Survey:
        return Survey(rows, psu="cluster")


@entry_point
def morel_scheme(scheme: int, *, clusters: int, correlation: float = 0) -> MorelScheme:
    """Clusters from a multinomial logit model, by a scheme of Morel (1989) and with his parameters.

    The columns are `cluster`, `x1`, `x2`, `x3` and `y`, which is 0 (the reference category) to 3.

    Args:
        scheme: In scheme 1 the 21 rows of a cluster share their covariates; in scheme 2 the 6 rows have their own.
        clusters: The number of clusters.
        correlation: The correlation within clusters, his zeta squared.

    Returns:
        A draw for `simulate`, whose `coefficients` are the true ones.

    >>> import replicate as rp
    >>> rp.studies.morel_scheme(2, clusters=50, correlation=0.2).coefficients[:4]
    [0.3, -0.05, -0.06, 0.08]
    """
    if not is_number(scheme) or scheme not in _COVARIATES:
        raise ReplicateError(f"scheme must be 1 or 2, not {scheme!r}.")
    require_whole_number("clusters", clusters, 2)
    if not (is_number(correlation) and 0 <= correlation <= 1):
        raise ReplicateError(f"correlation must be from 0 to 1, not {correlation!r}.")
    return MorelScheme(scheme, int(clusters), float(correlation))
