"""The main operation: totals[term, code, column] = sum over the rows with that code of weight[row, column] * term."""

import math
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from replicate.arrays import LANES, Flags, Floats, Integers, Numbers, one_blas_thread, sum_by
from replicate.engines.checks import weights_or_nan

Column = pl.Series | Numbers
Piece = TypeVar("Piece")
Found = TypeVar("Found")
_WAVE = 16  # pieces whose results are held at one time
# Below this many weights, numpy is done before numba would have loaded.
COMPILED_FROM = 8_000_000
_FEW_TOTALS = 24  # terms times codes, which numpy takes as one product with each column
_IN_CACHE = 100_000
_ONE_THREAD = 5_000  # rows, up to which BLAS starts no threads anyway


def compiled_from(totals: int, *, is_streamed: bool) -> float:
    """The number of weights that repays compiled code. Few totals cost numpy less than reading a stream's rows does."""
    return COMPILED_FROM * (25 if is_streamed and totals <= _FEW_TOTALS else 1)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Give this process's thread pool. A forked child needs its own, since it inherits no threads."""
    return ThreadPoolExecutor(pl.thread_pool_size(), thread_name_prefix="replicate")


def in_threads(task: Callable[[int], None], count: int) -> None:
    """Run `count` jobs in the pool and in the calling thread. Each thread takes the next job when it is free."""
    waiting = iter(range(count))

    def work() -> None:
        for number in waiting:
            task(number)

    others = [_pool(os.getpid()).submit(work) for _ in range(min(count, pl.thread_pool_size()) - 1)]
    try:
        work()
    finally:
        deque(waiting, maxlen=0)  # after a failure or Ctrl-C, the others stop at their next task
    for other in others:
        other.result()


def in_order(task: Callable[[Piece], Found], work: list[Piece], large: bool) -> Iterator[tuple[Piece, Found]]:
    """Yield each piece with its result, in the pieces' order, so that their sum does not depend on the threads."""
    if not large:
        yield from ((piece, task(piece)) for piece in work)
        return
    with one_blas_thread():  # its threads would fight with ours
        for start in range(0, len(work), _WAVE):
            wave, found = work[start : start + _WAVE], dict[int, Found]()

            def run(place: int, wave: list[Piece] = wave, found: dict[int, Found] = found) -> None:
                with np.errstate(all="ignore"):
                    found[place] = task(wave[place])

            in_threads(run, len(wave))
            yield from ((piece, found[place]) for place, piece in enumerate(wave))


def read_only(array: Numbers) -> Numbers:
    """Give a read-only view, since numba compiles anew for each mix of writable and read-only arrays."""
    if array.flags.writeable or not array.flags.c_contiguous:
        array = np.ascontiguousarray(array).view()
        array.flags.writeable = False
    return array


def aligned_zeros(*shape: int) -> Floats:
    """Make zeros that start on a cache line. The loops are much slower where eight numbers straddle two."""
    room = np.zeros(math.prod(shape) + LANES)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + len(room) - LANES].reshape(shape)


def lanes_of(columns: Sequence[Numbers] | Floats) -> tuple[Numbers, ...]:
    """Up to eight columns as the loops take them: of one type, and with the last in the spare lanes."""
    if len({column.dtype for column in columns}) > 1:
        columns = [column.astype(np.float64) for column in columns]
    return tuple(read_only(columns[min(lane, len(columns) - 1)]) for lane in range(LANES))


def _numbers(column: Column) -> Numbers:
    return weights_or_nan(column) if isinstance(column, pl.Series) else column


class _WeightedSums:
    """Sums of one weight by code. numpy and the compiled loop add in one order, so either gives the very same bits.

    No single call repays loading the loop. A process takes it once it is loaded anyway, or after many calls.
    """

    def __init__(self) -> None:
        self._rows = 0

    def is_compiled(self, rows: int) -> bool:
        return rows >= COMPILED_FROM / 80 and ("numba" in sys.modules or self._rows >= 10 * COMPILED_FROM)

    def __call__(self, codes: Integers, weights: Numbers, terms: Sequence[Floats | None], size: int) -> Floats:
        """Total one or two terms, as terms x codes. The code `size` takes the rows that do not count."""
        self._rows += len(codes) * len(terms)
        if not self.is_compiled(len(codes)):
            return np.array([sum_by(codes, weights if term is None else weights * term, size) for term in terms])
        from replicate.engines.local import loops

        first, second, *_ = (*(1.0 if term is None else read_only(term) for term in terms), None)
        totals = np.zeros((size + 1, len(terms)))
        loops.add_weighted(totals.ravel(), read_only(codes), read_only(weights), first, second)
        return totals[:size].T


weighted_sums = _WeightedSums()


class Factors(NamedTuple):
    """The factors that multiply the weights, as table[column, cells[row]]."""

    table: Floats
    cells: Integers


class Accumulator:
    """Adds up batches. The code `size` takes the rows that do not count, so that all weights are seen."""

    def __init__(
        self, terms: int, size: int, columns: int, enough: float | None = None, spent: "Accumulator | None" = None
    ) -> None:
        """It turns to compiled code once it has seen `enough` weights. Fresh memory is slow, so it may take `spent`."""
        self._size, self._compiled_from = size, COMPILED_FROM if enough is None else enough
        self._columns, self._weights_seen = columns, 0
        self._blocks = -(-columns // LANES)
        # One array for each pair of terms; a thread owns a block of columns, and so never shares a total.
        if spent is None or spent._blocks < self._blocks:
            widths = [min(2, terms - first) for first in range(0, terms, 2)]
            self._totals: list[Floats] = [aligned_zeros(self._blocks, size + 1, width, LANES) for width in widths]
        else:
            self._totals = [totals[: self._blocks] for totals in spent._totals]
            in_threads(self._clear, self._blocks)

    def _clear(self, block: int) -> None:
        for totals in self._totals:
            totals[block].fill(0)

    @property
    def is_empty(self) -> bool:
        return not self._weights_seen

    @property
    def is_compiled(self) -> bool:
        return self._weights_seen >= self._compiled_from

    def add(
        self,
        columns: Sequence[Column],
        terms: Sequence[Floats | None],
        codes: Integers | None,
        negative: Flags | None = None,
        factors: Factors | None = None,
    ) -> None:
        """Add one batch to the totals. A term of None is 1 in every row, and codes of None are all 0.

        With codes, `negative` is set in each row that has a weight below 0.
        """
        self._weights_seen += len(columns[0]) * len(columns) * len(self._totals)
        add = self._add_compiled if self.is_compiled else self._add_plain
        add(columns, terms, codes, negative, factors)

    def _add_plain(
        self,
        columns: Sequence[Column],
        terms: Sequence[Floats | None],
        codes: Integers | None,
        negative: Flags | None,
        factors: Factors | None,
    ) -> None:
        if factors is None and negative is None and len(terms) * self._size <= _FEW_TOTALS:
            # These products are too small for BLAS's threads, which can then wait for each other a long time.
            with one_blas_thread() if len(columns[0]) > _ONE_THREAD else nullcontext():
                return self._add_few(list(map(_numbers, columns)), terms, codes)
        for place, column in enumerate(columns):
            weights = _numbers(column).astype(np.float64, copy=False)
            if factors is not None:
                weights = weights * factors.table[place].take(factors.cells)
            if negative is not None:
                negative |= weights < 0
            for number, term in enumerate(terms):
                products = weights if term is None else weights * term
                totals = self._totals[number // 2][place // LANES, :, number % 2, place % LANES]
                if codes is None:
                    totals[0] += products.sum()
                else:
                    totals += np.bincount(codes, products, len(totals))

    def _add_few(self, columns: Sequence[Numbers], terms: Sequence[Floats | None], codes: Integers | None) -> None:
        """Write each term once for each code, with 0 in the other rows, and multiply that matrix by each column."""
        count = 1 if codes is None else self._size + 1
        step, found = _IN_CACHE // (len(terms) * count), np.zeros((self._blocks * LANES, len(terms), count))
        for start in range(0, len(columns[0]), step):
            rows = slice(start, start + step)
            weights = np.empty(len(columns[0][rows]))
            inside = (
                np.ones((1, len(weights)), dtype=bool) if codes is None else codes[rows] == np.arange(count)[:, None]
            )
            matrix = np.vstack([np.where(inside, 1.0 if term is None else term[rows], 0.0) for term in terms])
            for totals, column in zip(found, columns, strict=False):
                weights[:] = column[rows]
                totals += (matrix @ weights).reshape(totals.shape)
        by_lane = found.reshape(self._blocks, LANES, len(terms), count).transpose(0, 3, 2, 1)
        for pair, totals in enumerate(self._totals):
            totals[:, :count] += by_lane[:, :, 2 * pair : 2 * pair + 2]

    def _add_compiled(
        self,
        columns: Sequence[Column],
        terms: Sequence[Floats | None],
        codes: Integers | None,
        negative: Flags | None,
        factors: Factors | None,
    ) -> None:
        from replicate.engines.local import loops as compiled

        values = [1.0 if term is None else read_only(term) for term in terms]
        if factors is not None and codes is None:
            codes = np.zeros(len(factors.cells), dtype=np.intp)
        codes, cells = (None if each is None else read_only(each) for each in (codes, factors and factors.cells))

        def add_block(block: int) -> None:
            own = slice(block * LANES, (block + 1) * LANES)
            arrays = [_numbers(column) for column in columns[own]]
            lanes, table = lanes_of(arrays), None if factors is None else np.column_stack(lanes_of(factors.table[own]))
            for totals, first, second in zip(self._totals, values[0::2], [*values[1::2], None], strict=False):
                if codes is None:
                    compiled.add_all(lanes, len(arrays), first, second, totals[block])
                else:
                    compiled.add_by_code(lanes, first, second, codes, totals[block], negative, table, cells)

        in_threads(add_block, self._blocks)

    def in_parts(self) -> Iterator[tuple[slice, Floats]]:
        """Give the first term's totals for some columns at a time, as codes x columns. Large ones are not copied."""
        if not self.is_compiled or self._totals[0].size <= _IN_CACHE:
            yield slice(None), self.result()[0]
            return
        for first, totals in zip(range(0, self._columns, LANES), self._totals[0], strict=True):
            yield slice(first, first + LANES), totals[:, 0, : self._columns - first]

    def result(self) -> Floats:
        """Give the totals as terms x codes x columns, the extra code included."""
        pairs = [totals.transpose(2, 1, 0, 3).reshape(totals.shape[2], totals.shape[1], -1) for totals in self._totals]
        return (pairs[0] if len(pairs) == 1 else np.concatenate(pairs))[:, :, : self._columns]
