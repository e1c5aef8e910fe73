"""A source with one more column, which numbers its rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from replicate.io.plan import Plan, unused_name
from replicate.io.source import AssembledSource, Source, in_chunks


class NumberedSource(AssembledSource):
    def __init__(self, base: Source) -> None:
        self._base, self._origin = base.pinned(base.names), base.origin
        self.column = unused_name("numbered_row", base.names)
        self.label, self.names = base.label, [*base.names, self.column]
        self.kinds, self.fetched_for = base.kinds, base.fetched_for
        self.frame = None if base.frame is None else self._numbered(base.frame, 0)

    def _numbered(self, rows: pl.DataFrame, offset: int) -> pl.DataFrame:
        return rows.hstack([pl.Series(self.column, np.arange(offset, offset + rows.height), dtype=pl.Int64)])

    def _of_base(self, columns: Sequence[str]) -> list[str]:
        return Plan(columns).inputs(self._base.names)

    @property
    def origin(self) -> Source:
        return self._origin

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        rows = self._numbered(self._base.empty(self._of_base(columns)), 0)
        return pl.DataFrame([rows.get_column(name) for name in columns])

    def _batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        if self.frame is not None:
            yield from in_chunks(self.frame)
            return
        offset = 0
        for batch in self._base.batches(Plan(self._of_base(columns))):
            yield self._numbered(batch, offset)
            offset += batch.height
