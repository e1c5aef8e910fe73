"""Columns that were costly to read, kept for later passes.

The first megabytes stay in memory. The rest goes to a temporary file that has no name, so no other user can open it,
and the system removes it however the process ends.
"""

import io
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replicate.errors import ReplicateError

IN_MEMORY = 1 << 24  # bytes of one store
_ALIGNMENT = 64
_MAPPED = {pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.Float32, pl.Float64}

Keys = Mapping[str, Hashable]  # for each column of a batch, what it is kept under


class NoRoom(ReplicateError):
    """The temporary folder is full, or cannot be written."""

    @classmethod
    def of(cls, label: str, cause: object) -> "NoRoom":
        return cls(
            f"Cannot keep a copy of {label} in the temporary folder: {str(cause).rstrip('.')}. Set TMPDIR to a folder "
            "that has room."
        )


def regrouped(frames: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """The same rows in frames of one height, but for the last. An empty frame comes only if there is no other."""
    waiting, has_given = list[pl.DataFrame](), False
    for frame in frames:
        waiting.append(frame)
        if (height := sum(map(len, waiting))) >= rows:
            whole = pl.concat(waiting, how="vertical_relaxed", rechunk=False) if waiting[1:] else frame
            yield from (whole.slice(start, rows) for start in range(0, height - rows + 1, rows))
            waiting, has_given = [whole.tail(height % rows)] if height % rows else [], True
    if waiting and (any(map(len, waiting)) or not has_given):
        yield pl.concat(waiting, how="vertical_relaxed", rechunk=False)


class _Spill:
    """A temporary file that grows at its end, and is read through a memory map."""

    def __init__(self, share: float) -> None:
        self.room = share * shutil.disk_usage(tempfile.gettempdir()).free
        self._file = tempfile.TemporaryFile(prefix="replicate-", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.process, self.size = os.getpid(), 0
        self._map: mmap.mmap | None = None
        self._series: dict[int, pl.Series] = {}

    def write(self, column: pl.Series) -> "_Piece":
        """Numbers are written as they lie in memory, so that they are read with no copy."""
        if type(column.dtype) in _MAPPED and not column.has_nulls():
            numbers = np.ascontiguousarray(column.to_numpy())
            content, dtype = numbers.view(np.uint8).data, numbers.dtype
        else:
            column.to_frame().write_ipc(buffer := io.BytesIO())
            content, dtype = buffer.getbuffer(), None
        piece = _Piece(self, self.size + -self.size % _ALIGNMENT, len(content), dtype)
        if piece.start + piece.size > self.room:
            raise OSError("it would take too much of the free space")
        self._file.seek(piece.start)
        while content:
            content = content[self._file.write(content) :]
        self.size = piece.start + piece.size
        return piece

    def cut(self, size: int) -> None:
        self.size = size
        with suppress(OSError):  # Windows cuts no file that is mapped
            self._file.truncate(size)

    def map(self) -> None:
        if self.size:
            self._map, self._series = mmap.mmap(self._file.fileno(), self.size, access=mmap.ACCESS_READ), {}

    def read(self, piece: "_Piece") -> pl.Series:
        assert self._map is not None
        if piece.dtype is None:
            return pl.read_ipc(io.BytesIO(self._map[piece.start : piece.start + piece.size])).to_series()
        if (series := self._series.get(piece.start)) is None:
            numbers = np.frombuffer(self._map, piece.dtype, piece.size // piece.dtype.itemsize, piece.start)
            series = self._series[piece.start] = pl.Series("values", numbers)
        return series

    def release(self) -> None:
        """Take the pages that were read out of the process. They come back from the system's cache when touched."""
        if self._map is not None and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)


class _Piece(NamedTuple):
    spill: _Spill
    start: int
    size: int
    dtype: np.dtype[Any] | None  # None for Arrow IPC


class _Column(NamedTuple):
    dtype: pl.DataType
    pieces: list[pl.Series | _Piece]

    def slices(self, rows: int) -> Iterator[pl.Series]:
        """So many rows at a time, whatever the size of the pieces, so that no sum depends on earlier calls."""
        waiting: pl.Series | None = None
        for piece in self.pieces:
            values = piece.spill.read(piece) if isinstance(piece, _Piece) else piece
            values = values if values.dtype == self.dtype else values.cast(self.dtype)
            waiting = values if waiting is None else pl.concat([waiting, values], rechunk=False)
            while waiting is not None and len(waiting) >= rows:
                yield waiting if len(waiting) == rows else waiting.slice(0, rows)
                waiting = None if len(waiting) == rows else waiting.slice(rows)
        if waiting is not None:
            yield waiting


class Store:
    def __init__(self, label: str, share: float = 1) -> None:
        """It may take that `share` of the temporary folder's free space."""
        self._label, self._share = label, share
        self.lock = threading.RLock()
        self._columns: dict[Hashable, _Column] = {}
        self._spill: _Spill | None = None
        self._held = 0
        self.is_full = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process starts with nothing kept."""
        return Store, (self._label, self._share)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._columns

    def clear(self) -> None:
        with self.lock:
            self._columns, self._spill, self._held = {}, None, 0

    def _put(self, column: pl.Series) -> pl.Series | _Piece:
        column = column.alias("values")  # Polars takes some names for patterns.
        size = int(column.estimated_size()) + (0 if column.dtype.is_numeric() else 16 * len(column))
        if self._held + size <= IN_MEMORY or column.is_empty():
            self._held += size
            return column.rechunk()
        try:
            self._spill = self._spill or _Spill(self._share)
            return self._spill.write(column)
        except OSError as error:
            raise self._no_room(error) from error

    def _no_room(self, error: OSError) -> NoRoom:
        self.is_full = True
        return NoRoom.of(self._label, error)

    def _map(self) -> None:
        try:
            if self._spill is not None:
                self._spill.map()
        except OSError as error:
            raise self._no_room(error) from error

    def add(self, keys: Keys, batches: Iterable[pl.DataFrame]) -> None:
        """Keep the columns whole, or not at all. There is at least one batch, and the last one gives the types."""
        with self.lock:
            if self._spill is not None and self._spill.process != os.getpid():
                self._spill = None  # A fork may read its parent's file, but must not write to it.
            held, size = self._held, self._spill.size if self._spill else 0
            pieces: dict[str, list[pl.Series | _Piece]] = {name: [] for name in keys}
            try:
                for batch in batches:
                    for name in keys:
                        pieces[name].append(self._put(batch.get_column(name)))
                self._map()
            except BaseException:
                self._held = held
                if self._spill is not None:
                    self._spill.cut(size)
                raise
            types = batch.schema
            self._columns.update({key: _Column(types[name], pieces[name]) for name, key in keys.items()})

    def rename(self, key: Hashable, new: Hashable) -> None:
        """Do nothing if the column was not kept."""
        if key in self._columns:
            self._columns[new] = self._columns.pop(key)

    def batches(self, keys: Keys, rows: int) -> Iterator[pl.DataFrame]:
        """The columns as they are now, whatever is added or cleared during the pass."""
        return _side_by_side({name: self._columns[key] for name, key in keys.items()}, rows)


def _side_by_side(columns: Mapping[str, _Column], rows: int) -> Iterator[pl.DataFrame]:
    spills = {piece.spill for column in columns.values() for piece in column.pieces if isinstance(piece, _Piece)}
    for parts in zip(*(column.slices(rows) for column in columns.values()), strict=True):
        yield pl.DataFrame(dict(zip(columns, parts, strict=True)))
        for spill in spills:
            spill.release()
