"""Totals by the compiled interpreter: products of terms, under one weight or under a slab of replicates at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import LANES, Flags, Floats, Integers, Numbers
from replicate.engines.checks import weights_or_nan
from replicate.engines.local import accumulator
from replicate.engines.local.accumulator import aligned_zeros, in_threads, read_only
from replicate.engines.local.assembler import GROUP, LANE, Assembly, Crossing, Leaf
from replicate.engines.local.instructions import COLUMN_TYPES
from replicate.engines.local.rows import Batch, LocalRows, LocalTerm
from replicate.engines.local.weights import ReplicateWeights
from replicate.generators.base import GeneratedReplicates
from replicate.totals import terms
from replicate.totals.program import is_computed
from replicate.totals.terms import ONE, WEIGHT, Number, PerReplicate, Term, apply

_SLAB = 128  # replicates in the lanes of one run
_RUN = 14  # rows of one code that sorting aims at
_WORK = 4e9  # multiplications, after which a thread comes back to see whether it was interrupted
_ROWS_PER_SHARE = 8192
_SMALL = 1_000_000  # totals of all the shares of one thread
_FEW_CODES, _ROWS_PER_CODE = 20_000, 8


@dataclass(frozen=True)
class _ReplicateColumn(Term):
    """It is read anew in each pass, so that no converted copy of the weights is kept."""

    name: str


@dataclass(frozen=True)
class _Declared(LocalTerm):
    def evaluate(self, batch: Batch) -> Numbers:
        return batch.declared_weight


@dataclass(frozen=True)
class _Carrier(LocalTerm):
    """The PSU, or the later unit, whose factor a row takes."""

    replicates: GeneratedReplicates

    def evaluate(self, batch: Batch) -> Numbers:
        return self.replicates.carrier_of_unit[batch.unit]


def _leaves(crossing: Crossing) -> list[Term]:
    lanes = () if isinstance(crossing.lanes, int) else crossing.lanes
    waiting = [*lanes, *crossing.features, *(term for pair in crossing.sums for term in pair)]
    found, seen = [], {ONE, LANE}
    while waiting:
        if (term := waiting.pop()) in seen:
            continue
        seen.add(term)
        if is_computed(term) or isinstance(term, PerReplicate | terms.Predictor):
            waiting += [*term.children(), *([GROUP] if isinstance(term, terms.PerGroup | terms.Combination) else [])]
        else:
            found.append(term)
    return found


def _read(batch: Batch, term: Term) -> tuple[Leaf, Numbers]:
    """Find a term's values where they lie, if the interpreter can read their type."""
    present = None
    if isinstance(term, _ReplicateColumn):
        values = weights_or_nan(batch.frame.get_column(term.name))
    elif isinstance(term, Number):
        values, present = batch.stored(term.name)
    elif term == GROUP:
        values = np.array(0) if batch.rows.group_count == 1 else batch.group
    else:
        values = batch.weight if term == WEIGHT else np.asarray(batch.value(term))
    if not values.ndim:
        return Leaf(None, float(values)), values
    values = np.require(values, values.dtype if values.dtype in COLUMN_TYPES else np.float64, ["C", "A"])
    assert values.shape == (batch.size,)  # The interpreter checks no bounds.
    return Leaf(values.dtype, present=present), values


class _Runner:
    """An assembly with the totals of each share of the rows. Shares are fixed, so results repeat to the last bit."""

    def __init__(self, assembly: Assembly, size: int) -> None:
        self._assembly, self._size, layout = assembly, size, assembly.layout
        self._shape, self._shares = (size + 1, layout.sums, layout.lanes), list[Floats]()
        # One sum for each lane is added as fast to any code. More are faster in runs of one code.
        self._sorts = size > 1 and (layout.sums > 1 or layout.instructions > layout.row_instructions + 1)
        self._window = layout.block * (-(-_RUN * size // layout.block) if self._sorts else 1)

    def _run(self, columns: Sequence[Numbers], codes: Integers, wanted: Flags, ends: Sequence[int], share: int) -> None:
        """The thread itself holds the columns, since after Ctrl-C it may read them for longer than its caller lives."""
        from replicate.engines.local.interpreter import run

        assembly, totals, span = self._assembly, self._shares[share], (ends[share], ends[share + 1])
        addresses = np.array([column.ctypes.data for column in columns], dtype=np.int64)
        window = np.empty(min(self._window, len(codes) + 1), dtype=np.int64)
        counts = np.empty(len(wanted) if self._sorts else 0, dtype=np.int64)
        run(
            assembly.program, assembly.layout, assembly.memory(), addresses, codes, wanted, span, window, counts, totals
        )

    def add(self, values: Mapping[Term, Numbers], codes: Integers, wanted: Flags) -> None:
        assembly, rows, layout = self._assembly, len(codes), self._assembly.layout
        # With more shares than threads, one that is held up delays the others less. That suits only small totals.
        size, threads = math.prod(self._shape), pl.thread_pool_size()
        shares = min(threads * int(np.clip(_SMALL // size, 1, 4)), limits.BLOCK // size)
        shares = max(1, min(shares, rows // max(_ROWS_PER_SHARE, self._size)))
        self._shares += [aligned_zeros(*self._shape) for _ in range(len(self._shares), shares)]
        turns = int(rows * layout.lanes * (layout.sums + layout.instructions) / shares // _WORK) + 1
        ends = [rows * part // (shares * turns) for part in range(shares * turns + 1)]
        columns = [values[term] for term in assembly.columns]
        for turn in range(turns):
            in_threads(partial(self._run, columns, codes, wanted, ends[turn * shares :]), shares)

    def result(self) -> Floats:
        totals, *others = self._shares
        for other in others:
            totals += other
        return self._assembly.as_asked(totals)


class CrossTotals:
    """Adds up a crossing by code. The code `size` takes the rows that do not count."""

    def __init__(self, crossing: Crossing, size: int) -> None:
        self._crossing, self._size, self._leaves = crossing, size, _leaves(crossing)
        self._latest: tuple[dict[Term, Leaf], _Runner] | None = None
        self._earlier: Floats | None = None  # the totals of batches that held their leaves in other ways

    def add(self, batch: Batch, codes: Integers, wanted: Flags) -> None:
        """Only the rows whose codes are `wanted` are read."""
        leaves, columns = {}, {}
        for term in (waiting := list(self._leaves)):
            leaves[term], columns[term] = _read(batch, term)
            if (present := leaves[term].present) is not None and present not in waiting:
                waiting.append(present)
        if self._latest is None or self._latest[0] != leaves:
            self._earlier = None if self._latest is None else self.result()
            self._latest = leaves, _Runner(Assembly(self._crossing, leaves), self._size)
        self._latest[1].add(columns, read_only(codes.astype(np.int64, copy=False)), wanted)

    def result(self) -> Floats:
        """The totals as codes x sums x lanes. It can be called once, after the last batch was added."""
        assert self._latest is not None
        totals = self._latest[1].result()
        return totals if self._earlier is None else totals + self._earlier


def _are_few(codes: int, rows: LocalRows) -> bool:
    """The interpreter copies a table by code several times. With nearly a code for each row, that gains no time."""
    return codes <= max(_FEW_CODES, rows.at_least // _ROWS_PER_CODE)


class OwnTotals:
    """The totals of terms under the main weight, by code. `per_term` is the work that one takes in a row."""

    def __init__(self, summed: Sequence[Term], size: int, per_term: int = 2) -> None:
        self._summed, self._size, self._work = summed, size, per_term * len(summed)
        self._totals: CrossTotals | None = None

    def repays(self, batch: Batch) -> bool:
        has_room = self._size * (len(self._summed) + LANES) <= limits.BLOCK // 2
        is_large = batch.rows.at_least * self._work >= accumulator.COMPILED_FROM
        return has_room and is_large and _are_few(self._size, batch.rows)

    def add(self, batch: Batch, codes: Integers) -> None:
        self._totals = self._totals or CrossTotals(Crossing([(WEIGHT, LANE)], self._summed), self._size)
        self._totals.add(batch, codes, np.arange(self._size + 1) < self._size)

    def result(self) -> Floats | float:
        """The totals as terms x codes, or 0 if no batch came this way."""
        return 0.0 if self._totals is None else self._totals.result()[:-1, 0].T


def can_cross(weights: ReplicateWeights) -> bool:
    """Whether the replicates' weights follow from columns, or from a table of factors that can be held."""
    if not isinstance(base := weights.base, GeneratedReplicates):
        return True
    return base.carriers * weights.count <= limits.BLOCK // 2 and _are_few(base.carriers, weights.rows)


def _slab(weights: ReplicateWeights, replicates: Integers, *, with_main: bool) -> tuple[Sequence[Term] | int, Term]:
    """Give the lanes of some replicates, and the term for their weights. The main weight may follow them."""
    base = weights.base
    lanes: Sequence[Term] | int = len(replicates) + with_main
    if isinstance(base, GeneratedReplicates):
        weight = PerReplicate(_Carrier(base), weights.generated_factors) * _Declared()  # type: ignore[arg-type]
    else:
        lanes = [*(_ReplicateColumn(weights.columns[each]) for each in replicates), *([WEIGHT] if with_main else [])]
        weight = LANE * _Declared() if base.are_factors else LANE
    for factor in weights.terms:
        weight = weight * factor
    if with_main and weight != LANE:
        # Tables have no column for the main weight, and give 0 in its lane.
        weight = apply("choose", PerReplicate(None, np.ones((weights.count, 1))), weight, WEIGHT)
    return lanes, weight


class ReplicateTotals:
    """Adds up a crossing in a lane for each of some replicates, and then perhaps in one for the main weight."""

    def __init__(
        self,
        weights: ReplicateWeights,
        replicates: Integers,
        crossing: Crossing,
        size: int,
        *,
        with_main: bool = False,
    ) -> None:
        """The crossing's right terms are yet to be multiplied by the weights."""
        self._weights, self._slabs = weights, []
        vectors = -(-(len(replicates) + with_main) // LANES)
        step = LANES * math.ceil(vectors / math.ceil(vectors * LANES / _SLAB))  # so that the slabs are about equal
        for start in range(0, len(replicates), step):
            own = slice(start, start + step)
            lanes, weight = _slab(weights, replicates[own], with_main=with_main and own.stop >= len(replicates))
            rights = {right: weight * right for _, right in crossing.sums}
            sums = [(left, rights[right]) for left, right in crossing.sums]
            coefficients = None if crossing.coefficients is None else crossing.coefficients[..., own]
            slab = Crossing(sums, lanes, replicates[own], crossing.features, coefficients)
            self._slabs.append(CrossTotals(slab, size))

    def add(self, batch: Batch, codes: Integers, wanted: Flags) -> None:
        self._weights.check_scale(batch, self._weights.columns)
        for slab in self._slabs:
            slab.add(batch, codes, wanted)

    def result(self) -> Floats:
        parts = [slab.result() for slab in self._slabs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
