"""Fay's generalized replication.

A root of the design's quadratic form has a column for each direction in which a total varies. Each direction gets a row
of Hartley's matrix, cos + sin, which is orthogonal at any order. Each replicate moves along all directions at once.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from replicate import limits
from replicate.arrays import Floats, Integers, Runs, blocks
from replicate.design.forms import Form
from replicate.design.stages import Strata
from replicate.design.units import Units
from replicate.entry import entry_point
from replicate.errors import require_whole_number
from replicate.generators.base import Factors, Generator, Pattern, require_few_replicates, require_variation
from replicate.io.source import Source

_LEAST_FACTOR = 0.1  # so that no domain vanishes from a replicate
_ROUNDING = 1e-11


class _Columns:
    """A sparse root of one stage's form, gathered some columns at a time."""

    def __init__(self, size: int) -> None:
        self.size, self.count = size, 0
        self._entries = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]

    def add(self, columns: Runs, rows: Integers, values: Floats) -> None:
        self._entries.append((values, rows, self.count + columns.index))
        self.count += len(columns)

    def matrix(self) -> Any:
        from scipy import sparse

        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(self.size, self.count))


class _Root:
    """A form as PP' - NN'. Replicates can carry only P."""

    def __init__(self, row_of_unit: Integers) -> None:
        self.row_of_unit, size = row_of_unit, int(row_of_unit[-1]) + 1
        self.positive, self.negative = _Columns(size), _Columns(size)


def _add_halves(root: _Columns, form: Form) -> None:
    """A simple random sample is halved again and again, and each cut is a contrast. That takes n log n numbers."""
    starts, lengths = form.parents.starts[form.is_simple], form.parents.lengths[form.is_simple]
    scale = form.multiplier[form.is_simple] * (1 - form.probability[starts]) * lengths / (lengths - 1)
    while len(starts):
        parts, first = Runs(lengths), lengths // 2
        balance = parts.repeat(np.sqrt((lengths - first) / first))
        contrast = np.where(parts.position < parts.repeat(first), balance, -1 / balance)
        rows = form.members[parts.repeat(starts) + parts.position]
        root.add(parts, rows, contrast * parts.repeat(np.sqrt(scale / lengths)))
        starts, lengths = np.append(starts, starts + first), np.append(first, lengths - first)
        starts, scale, lengths = starts[lengths > 1], np.tile(scale, 2)[lengths > 1], lengths[lengths > 1]


def _require_small(size: int) -> None:
    limits.require_within(
        size,
        limits.PPS_STRATUM,
        "Units with unequal probabilities in one stratum, for generalized replicates",
        "Use linearization, or rp.bootstrap(500, stages='all').",
    )


def _add_eigenvectors(root: _Root, members: Integers, matrix: Floats) -> None:
    values, vectors = np.linalg.eigh(matrix)
    rounding = _ROUNDING * np.abs(values).max()
    # An eigenvector's sign is the linear algebra library's whim, so fix it by a sum that is seldom 0.
    signs = np.where(np.sqrt(np.arange(1, len(members) + 1)) @ vectors < 0, -1, 1)
    for part, kept in ((root.positive, values > rounding), (root.negative, values < -rounding)):
        columns = (vectors[:, kept] * signs[kept] * np.sqrt(np.abs(values[kept]))).T
        part.add(Runs(np.full(len(columns), len(members))), np.tile(members, len(columns)), columns.ravel())


def _add_centered(root: _Columns, units: Units) -> None:
    """Each lonely PSU is contrasted with the mean of its sample's PSUs."""
    first, sample = units.stages[0], units.strata.sample_of_psu
    for psu, fraction in zip(first.members.starts[first.lonely], first.fraction[first.lonely], strict=True):
        rows = np.flatnonzero(sample == sample[psu])
        root.add(Runs(np.array([len(rows)])), rows, np.sqrt(1 - fraction) * ((rows == psu) - 1 / len(rows)))


def _stage_root(form: Form, row_of_unit: Integers) -> _Root:
    root = _Root(row_of_unit)
    if form.method == "poisson":
        values = np.sqrt(form.parents.repeat(form.multiplier) * (1 - form.probability))
        root.positive.add(Runs(np.ones(len(values), dtype=np.intp)), form.members, values)
        return root
    _add_halves(root.positive, form)
    for parent in np.flatnonzero(~form.is_simple).tolist():
        members = form.members[form.parents.span(parent)]
        _require_small(len(members))
        _add_eigenvectors(root, members, form.matrix(parent))
    return root


def _joined(roots: list[_Root], strata: Runs) -> _Root:
    """The root of the stages' sum, one stratum at a time."""
    joined = _Root(np.arange(len(strata.index)))
    parts = [(root.row_of_unit, root.positive.matrix(), root.negative.matrix()) for root in roots]
    for stratum in range(len(strata)):
        members = joined.row_of_unit[strata.span(stratum)]
        matrix = np.zeros((len(members), len(members)))
        for rows, positive, negative in parts:
            added, taken = positive[rows[members]], negative[rows[members]]
            matrix += (added @ added.T - taken @ taken.T).toarray()
        _add_eigenvectors(joined, members, matrix)
    return joined


def _roots(units: Units) -> list[_Root]:
    roots = [_stage_root(form, units.ancestors(stage)) for stage, form in enumerate(units.forms, start=1)]
    if units.design.lonely == "center":
        _add_centered(roots[0].positive, units)
    # Only a Poisson stage can make up for another's negative part: the others give a constant no variance.
    if "poisson" in units.design.pps and any(root.negative.count for root in roots):
        strata = Runs.of_equal(units.ancestors(0))
        if strata.lengths.max() <= limits.PPS_STRATUM:
            return [_joined(roots, strata)]
    return roots


def hartley(order: int) -> Floats:
    """Hartley's matrix has this wave's entry (row x column) % order."""
    angles = 2 * np.pi * np.arange(order) / order
    return np.cos(angles) + np.sin(angles)


def hartley_rows(directions: int, order: int, seed: int) -> tuple[Integers, Floats]:
    """Give each direction a row of Hartley's matrix, and a sign. They share rows only if there are too few."""
    random = np.random.default_rng(seed)
    # Row 0 is constant. Without it the replicates' mean is the estimate, so it is used only to stay exact.
    rows = np.argsort(random.random(directions)) % (order if order == directions else order - 1)
    return (rows + 1) % order, np.where(random.random(directions) < 0.5, -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Mixtures(Factors):
    """Factors that are computed when they are wanted, since a table of them would be about units x units."""

    roots: list[tuple[Integers, Any]]  # for each stage: each unit's row of its root, and the root
    rows: list[Integers]  # for each stage: each direction's row of Hartley's matrix
    signs: list[Floats]
    step: float = 1.0

    def take(self, slots: Integers, replicates: range) -> Floats:
        count = len(self.coefficients)
        wave, factors = self.step * hartley(count), np.ones((len(slots), len(replicates)))
        for (ancestors, root), rows, signs in zip(self.roots, self.rows, self.signs, strict=True):
            distinct, places = np.unique(ancestors[slots], return_inverse=True)
            part = root[distinct]
            used = np.unique(part.indices)
            part = part[:, used]
            for block in blocks(len(replicates), 4 * len(used)):
                numbers = replicates.start + np.arange(block.start, block.stop)
                moves = wave[rows[used, None] * numbers % count] * signs[used, None]
                factors[:, block.start : block.stop] += (part @ moves)[places]
        return factors


@dataclass(frozen=True, repr=False)
class Generalized(Generator):
    replicates: int | None
    seed: int

    def __repr__(self) -> str:
        options = [] if self.replicates is None else [str(self.replicates)]
        if self.seed:
            options.append(f"seed={self.seed}")
        return f"generalized({', '.join(options)})"

    def _factors(self, strata: Strata, units: Units, source: Source) -> Factors:
        raise AssertionError("generalized replicates always have factors by unit")

    def _unit_factors(self, units: Units) -> tuple[Factors, list[str]]:
        roots = _roots(units)
        rank = sum(root.positive.count for root in roots)
        require_variation(rank > 0)
        count = self.replicates or rank + 1
        require_few_replicates(count, "exact generalized replication", "Ask for fewer, as in rp.generalized(500).")
        rows, signs = hartley_rows(rank, count, self.seed)
        cuts = np.cumsum([root.positive.count for root in roots])[:-1]
        mixtures = Mixtures(
            method=None,
            coefficients=np.full(count, 1 / count),
            roots=[(root.row_of_unit, root.positive.matrix()) for root in roots],
            rows=np.split(rows, cuts),
            signs=np.split(signs, cuts),
        )
        is_exact = not any(root.negative.count for root in roots)
        return _shrunk(mixtures, len(units)), [] if is_exact else [self._inexact(units)]

    def _inexact(self, units: Units) -> str:
        cause = "Hartley and Rao's variance is negative for some data wherever probabilities are unequal"
        if units.design.joint is not None:
            cause = "Some pair of PSUs is likelier than if they were drawn independently, and makes Yates and Grundy's "
            cause += "variance negative for some data"
        return (
            f"{cause}. A variance from replicates never is, so none can equal it. {self!r} leaves out its negative "
            "part, which makes a total's standard error at least the linearized one. With pps='brewer' the two are "
            "equal."
        )


def _shrunk(mixtures: Mixtures, size: int) -> Factors:
    """Bring the factors nearer to 1 until all are positive, and raise the coefficients to match."""
    every, count, least = np.arange(size), len(mixtures.coefficients), _LEAST_FACTOR
    for block in blocks(count, 2 * size):
        table = mixtures.take(every, block)
        least = min(least, float(table.min()))
    step = (1 - _LEAST_FACTOR) / (1 - least)
    coefficients = mixtures.coefficients / step**2
    if table.shape[1] == count:  # which is small enough to keep
        return Pattern(mixtures.method, coefficients, table, every, np.full(size, 1 - step), np.full(size, step))
    return replace(mixtures, coefficients=coefficients, step=step)


@entry_point
def generalized(replicates: int | None = None, *, seed: int = 0) -> Generator:
    """Fay's (1989) generalized replication, for every stage of any design, with positive factors.

    A total gets exactly its linearized variance. No replicates can equal a variance that is negative for some data,
    as Hartley and Rao's is and a matrix's may be. Its negative part is then left out, with a warning.

    Args:
        replicates: How many replicates to make. The default is one more than the rank of the design's variance: PSUs
            less strata, and likewise at each later stage that counts. With fewer than the rank, a total's variance is
            right on average over the seeds, and has a Monte Carlo error like a bootstrap's.
        seed: It decides how the directions of the variance are mixed into replicates.

    Returns:
        A generator for `Survey.with_replicates` or `Survey.compare`.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> survey.compare(rp.total("persons"), methods=[rp.generalized()]).to_polars()["se_ratio"].round(9).to_list()
    [1.0, 1.0]
    """
    require_whole_number("seed", seed, 0)
    if replicates is None:
        return Generalized(None, int(seed))
    require_whole_number("replicates", replicates, 2)
    require_few_replicates(replicates, "this generator", "A few thousand are enough for any standard error.")
    return Generalized(int(replicates), int(seed))
