"""Array types, and sums over runs of equal keys."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from replicate import limits

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
Flags = NDArray[np.bool_]
Numbers = NDArray[Any]  # weights, in the type in which they are stored
Element = TypeVar("Element", bound=np.generic)
LANES = 8  # numbers that compiled loops take at once


@dataclass(frozen=True)
class Packed:
    """An array that compares and hashes by its values."""

    shape: tuple[int, ...]
    content: bytes

    @classmethod
    def of(cls, values: Numbers) -> "Packed":
        return cls(values.shape, np.asarray(values, dtype=np.float64).tobytes())

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.content).reshape(self.shape)


def all_finite(values: Floats) -> Flags:
    """For each row, over all the other axes."""
    return np.asarray(np.isfinite(values).all(axis=tuple(range(1, values.ndim))), np.bool_)


def sum_by(codes: Integers, values: Numbers, size: int) -> Floats:
    """Sum `values` by code. The code `size` is the bin for rows that do not count."""
    return np.bincount(codes, values, size + 1)[:size].astype(np.float64, copy=False)


def count_by(codes: Integers, size: int) -> Integers:
    return np.bincount(codes, minlength=size + 1)[:size]


def add_by(totals: Numbers, codes: Integers, values: Numbers | None = None) -> None:
    """Add `values`, or 1, to totals by code, at a cost that does not grow with the number of totals."""
    if len(totals) <= 2 * len(codes):
        totals += count_by(codes, len(totals)) if values is None else sum_by(codes, values, len(totals))
    else:
        counts = codes < len(totals)
        np.add.at(totals, codes[counts], 1 if values is None else values[counts].astype(totals.dtype, copy=False))


def stable_order(codes: Integers, size: int) -> Integers:
    """The order of codes below `size`. numpy sorts 16-bit numbers in linear time, so go by such digits."""
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    for shift in range(16, (size - 1).bit_length(), 16):
        order = order[np.argsort((codes[order] >> shift).astype(np.uint16), kind="stable")]
    return order


def blocks(count: int, numbers_each: int) -> Iterator[range]:
    """Split `count` items into ranges that hold a bounded amount of numbers."""
    step = max(1, limits.BLOCK // max(1, numbers_each))
    for start in range(0, count, step):
        yield range(start, min(count, start + step))


@dataclass(frozen=True)
class Runs:
    """Consecutive stretches of an array's last axis. A run may be empty."""

    lengths: Integers

    @classmethod
    def of_equal(cls, *keys: Numbers) -> "Runs":
        """The stretches in which no key changes."""
        changes = np.zeros(len(keys[0]) + 1, dtype=bool)
        changes[0] = changes[-1] = True
        for key in keys:
            changes[1:-1] |= key[1:] != key[:-1]
        (edges,) = changes.nonzero()
        return cls(edges[1:] - edges[:-1])

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Integers:
        return self.lengths.cumsum() - self.lengths

    @cached_property
    def index(self) -> Integers:
        """The run that each element lies in."""
        return self.repeat(np.arange(len(self)))

    @cached_property
    def position(self) -> Integers:
        """Each element's place within its run."""
        return np.arange(self.lengths.sum()) - self.repeat(self.starts)

    def span(self, run: int) -> slice:
        return slice(self.starts[run], self.starts[run] + self.lengths[run])

    def repeat(self, values: NDArray[Element]) -> NDArray[Element]:
        return np.asarray(values).repeat(self.lengths, axis=-1)

    def sum(self, values: Numbers) -> Floats:
        return self.reduce(np.add, values, 0.0)

    def reduce(self, operation: np.ufunc, values: Numbers, empty: float) -> Floats:
        if len(self) and self.lengths.all():
            reduced: Floats = operation.reduceat(values, self.starts, axis=-1, dtype=np.float64)
            return reduced
        result = np.full((*values.shape[:-1], len(self)), empty, dtype=np.float64)
        filled = np.flatnonzero(self.lengths)
        if len(filled):
            result[..., filled] = operation.reduceat(values, self.starts[filled], axis=-1, dtype=np.float64)
        return result

    def cumulative(self, values: Floats) -> Floats:
        """Running sums of finite values that restart in each run."""
        # Runs are scaled alike, and each one's sum is taken off again, so that none loses digits to those before it.
        sizes = self.sum(np.abs(values))
        scale = self.repeat(np.where(sizes > 0, sizes, 1))
        steps: Floats = values / scale
        filled = self.lengths > 0
        steps[..., self.starts[filled][1:]] -= self.sum(steps)[..., filled][..., :-1]
        np.cumsum(steps, axis=-1, out=steps)
        steps *= scale
        return steps


@cache
def _blas_pools(with_scipy: bool) -> Any:
    """The search finds only the libraries that are loaded, so it is made again once SciPy has brought its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit holds for the whole process, so contexts that overlap share it, and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = threading.Lock(), 0, dict[bool, Any]()

    def __enter__(self) -> None:
        with self._lock:
            if (with_scipy := "scipy.linalg" in sys.modules) not in self._limits:
                self._limits[with_scipy] = _blas_pools(with_scipy).limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._limits and not self._users:
                self._limits.popitem()[1].restore_original_limits()


@cache
def _blas_limit(process: int) -> _BlasLimit:
    """A forked child needs its own, since another thread may have held the lock."""
    return _BlasLimit()


def one_blas_thread() -> AbstractContextManager[object]:
    """A context in which matrix products start no threads of their own."""
    return _blas_limit(os.getpid())
