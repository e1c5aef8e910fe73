"""Files whose columns have to be parsed. Each column is parsed when it is first needed, and then kept."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, Self, SupportsIndex

import polars as pl

from replicate import progress
from replicate.errors import ReplicateError, warn
from replicate.io.files.parts import Part
from replicate.io.plan import Plan
from replicate.io.source import Source, applied
from replicate.io.store import Keys, NoRoom, Store

SHARE_OF_DISK = 0.5  # of its free space. With no more room the file is parsed in every pass.


class ParsedSource(Source):
    """What it learns lies in containers that `described` shares, and changes only under the store's lock."""

    reads_quickly = True
    reopen: Callable[[], Source]

    def __init__(self, parts: Sequence[Part], label: str, stored: str | None) -> None:
        self._parts, self.label, self.stored = parts, label, stored
        self._store = Store(label, SHARE_OF_DISK)
        self._expected: dict[str, bool] = {}  # by column, whether it is needed only as a weight
        self._changes: list[str] = []

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Another process opens the files for itself, and refuses them too if they have changed."""
        if all(part.is_loaded for part in self._parts):
            return super().__reduce_ex__(protocol)
        return self.reopen, (), {"kinds": dict(self.kinds), "reopen": self.reopen}

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:
        either = {*columns, *numbers}
        with self._store.lock:
            self._expected.clear()
            self._expected.update({name: name not in columns for name in self.names if name in either})

    def forget(self) -> None:
        """Such a file is refused once it has changed, so what was learnt of it holds."""

    def _require_unchanged(self, parts: Sequence[Part]) -> None:
        """Once a file has changed, all that was kept is dropped for good."""
        if self._changes:
            raise ReplicateError(self._changes[0])
        try:
            for part in parts:
                part.require_unchanged()
        except ReplicateError as error:
            self._changes.append(str(error))
            self._store.clear()
            for part in self._parts:
                part.remove_copies()
            raise

    def _watched(self, batches: Iterable[pl.DataFrame], parts: Sequence[Part]) -> Iterator[pl.DataFrame]:
        """A pass over the files themselves, which must stand still from its start to its end."""
        self._require_unchanged(parts)
        rows = 0
        try:
            for batch in batches:
                rows += batch.height
                progress.report("Parsing rows", rows)
                yield batch
        except Exception:
            self._require_unchanged(parts)  # That would be the cause.
            raise
        self._require_unchanged(parts)

    def _keep(self, keys: Keys, batches: Iterator[pl.DataFrame]) -> None:
        """Keep the columns, if there is room. If not, the batches that are left can still be read."""
        if not self._store.is_full:
            try:
                self._store.add(keys, batches)
            except NoRoom as error:
                if not self._store.is_full:
                    raise  # The reader itself needs a copy of the file.
                warn(f"{error} Until then the file is parsed again in every pass, which is slower.")

    @abstractmethod
    def _inputs(self, plan: Plan) -> Iterator[pl.DataFrame]:
        """The columns that a plan starts from. It is called under the lock, and its batches are read outside it."""

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        self._require_unchanged(self._parts)
        with self._store.lock:
            batches = self._inputs(plan)
        yield from applied(plan, batches)
