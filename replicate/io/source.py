"""Sources of rows. Each hands out batches of the columns that a plan asks for."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import accumulate, chain, pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import polars as pl

from replicate import progress
from replicate.columns.kinds import PLAIN, Kind, Kinds
from replicate.columns.spelling import Spelling
from replicate.errors import NotPushed, ReplicateError, first_line
from replicate.io.plan import Plan, named
from replicate.io.store import Store, regrouped

if TYPE_CHECKING:
    from sqlglot import exp

    from replicate.io.databases.database import Database
    from replicate.io.databases.view import View

BATCH_ROWS = 262_144
BATCH_VALUES = 8_000_000
RESIDENT_BATCH_ROWS = 1_048_576
_reads: ContextVar[ExitStack | None] = ContextVar("reads", default=None)


@contextmanager
def explaining(action: str) -> Iterator[None]:
    """Turn a failure of Polars or of the file system into one message."""
    try:
        yield
    except (pl.exceptions.PolarsError, OSError) as error:
        raise ReplicateError(f"Cannot {action}: {first_line(error)}.") from error


@contextmanager
def closing_reads() -> Iterator[None]:
    """End every read that began inside. A traceback would keep an abandoned one alive, and its connection busy."""
    with ExitStack() as stack:
        token = _reads.set(stack)
        try:
            yield
        finally:
            _reads.reset(token)


class Source(ABC):
    label: str
    names: list[str]
    stored: str | None = None  # the description that was written with the data
    ordered = True  # whether every read gives the rows in the same order
    reads_quickly = False  # whether reading again costs no more than reading a copy would
    frame: pl.DataFrame | None = None  # the rows, if they are in memory
    kinds: Kinds = MappingProxyType({})  # what is declared of the columns, beyond their types
    database: "Database | None" = None  # where queries on the rows can run
    # None while a database's rows stay there. Else why they are read, which is empty if the user asked for rows.
    fetched_for: str | None = None
    is_relation = False  # whether the rows come from a database that takes no queries, and so have no order
    table_parts: Sequence[str] | None = None  # the name of their table there, if they have one

    @abstractmethod
    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        """No rows, with the types of `columns`."""

    @abstractmethod
    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]: ...

    def batches(self, plan: Plan) -> Iterator[pl.DataFrame]:
        """At least one batch, which may be empty and may hold more columns than were asked for."""
        rows, stack = 0, _reads.get()
        with explaining(f"read {self.label}"):
            read = self._read(plan)
            if stack is not None and isinstance(read, Generator):
                stack.callback(read.close)
            for batch in read:
                if batch.height:
                    rows += batch.height
                    progress.report("Reading rows", rows)
                    yield batch
            if not rows:
                yield plan.apply(self.empty(plan.inputs(self.names)).lazy()).collect()

    @property
    def labels(self) -> dict[str, Mapping[Any, str]]:
        """By column, the label of each code."""
        return {name: kind.labels for name, kind in self.kinds.items() if kind.labels}

    def kind(self, name: str) -> Kind:
        return self.kinds.get(name, PLAIN).of_type(self.empty([name]).dtypes[0])

    def described(self, kinds: Kinds) -> Self:
        """The same rows, with other kinds for some columns."""
        described = copy.copy(self)
        described.kinds = {**self.kinds, **kinds}
        return described

    def fetched(self, reason: str = "") -> Self:
        """The same rows, read into Python even if they are in a database. A result gives any `reason`."""
        if self.database is None:
            return self
        fetched = copy.copy(self)
        fetched.fetched_for = reason
        return fetched

    @property
    def stays_remote(self) -> bool:
        """Whether the rows are in another process, and must not leave it."""
        return self.database is not None and self.database.is_remote and self.fetched_for is None

    @cached_property
    def _spellings(self) -> dict[str, Spelling]:
        return {}

    def spelling(self, name: str) -> Spelling:
        """What a column of text spells. Finding out can take a pass, so it is asked only where it matters."""
        if name not in self._spellings:
            dtype = self.empty([name]).dtypes[0]
            if isinstance(dtype, pl.Enum):
                self._spellings[name] = Spelling.of([dtype.categories])
            elif (view := self.view([name])) is not None:
                self._spellings[name] = view.spelling(name)
            else:
                self._spellings[name] = Spelling.of(batch.get_column(name) for batch in self.batches(Plan([name])))
        return self._spellings[name]

    def forget(self) -> None:
        """Drop what was learnt of the values, if they can have changed since the last call."""
        if self.frame is None:
            self._spellings.clear()

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:  # noqa: B027
        """Hear which columns and weights a call is likely to read, so that one pass over a file can parse them all."""

    def table_sql(self) -> "exp.Expr":
        """What follows FROM, for a source with a database."""
        raise NotImplementedError

    def column_sql(self, name: str, dialect: str, *, as_stored: bool = False) -> "exp.Expr":
        """A column, from those of the table. `as_stored` keeps a type that would be read as another."""
        from replicate.io.databases.trees import stored_column

        return stored_column(name)

    def rows_sql(self, dialect: str) -> "exp.Expr | None":
        """The condition that picks its rows from the table's."""
        return None

    def view(self, columns: Sequence[str]) -> "View | None":
        """The source as SQL, or None if these columns are to be read as rows."""
        if self.database is None:
            return None
        from replicate.io.databases.view import View

        view = View(self)
        try:
            view.select({f"c{place}": view.value(name) for place, name in enumerate(columns)})
        except NotPushed:
            if self.stays_remote:
                raise
            return None
        return view

    def count_rows(self) -> int:
        if (view := self.view([])) is not None:
            return int(view.tally([])["rows"].sum())
        return sum(batch.height for batch in self.batches(Plan([], numbers=self.names[:1])))

    @property
    def origin(self) -> "Source":
        """The rows as they were declared, before any column was derived."""
        return self

    def pinned(self, columns: Sequence[str]) -> "Source":
        """The same rows, with at least `columns`, in an order that holds from one read to the next."""
        return self if self.ordered else self.copied(columns)

    def copied(self, columns: Sequence[str]) -> "Source":
        """A copy of these columns, which goes when the result does."""
        copied = _Copy(self, Plan(columns).inputs(self.names))
        copied.kinds, copied.fetched_for = self.kinds, self.fetched_for
        return copied


class _Copy(Source):
    reads_quickly = True

    def __init__(self, source: Source, names: list[str]) -> None:
        self.label, self.names, self._store = source.label, names, Store(source.label)
        self._store.add({name: name for name in names}, regrouped(source.batches(Plan(names)), kept_rows(len(names))))
        self._schema = next(self._batches(names)).schema

    def _batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return self._store.batches({name: name for name in names}, kept_rows(len(names)))

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: self._schema[name] for name in columns})

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        return applied(plan, self._batches(plan.inputs(self.names)))


class FrameSource(Source):
    frame: pl.DataFrame

    def __init__(self, frame: pl.DataFrame, label: str = "the data frame", stored: str | None = None) -> None:
        # The clone shares the buffers, and keeps the caller's later edits out.
        self.frame, self.label, self.stored, self.names = frame.clone(), label, stored, frame.columns

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return self.frame.clear().select(named(*columns)) if columns else pl.DataFrame()

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        frame = plan.apply(self.frame.lazy()).collect() if plan.derivations or plan.keep is not None else self.frame
        return in_chunks(frame)


class AssembledSource(Source):
    """Its batches are put together in Python from those of other sources, and a plan is then applied to them."""

    @abstractmethod
    def _batches(self, columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        """With at least these columns."""

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        return applied(plan, self._batches(plan.inputs(self.names)))


def applied(plan: Plan, batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """A plan's result, from batches of its inputs."""
    if not plan.derivations and plan.keep is None:
        yield from batches
    elif (first := next(batches, None)) is not None:
        if plan.by_row(first.clear()):
            yield from (plan.apply(batch.lazy()).collect() for batch in chain([first], batches))
        else:
            yield from stream(plan.apply(pl.concat([first, *batches], rechunk=False).lazy()))


def in_chunks(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """A slice within one chunk reaches numpy without a copy, so cut where most columns' chunks end."""
    columns = [frame.to_series(place) for place in range(0, frame.width, frame.width // 8 + 1)]
    layouts = [column.chunk_lengths() for column in columns]
    chunks = max(layouts, key=layouts.count)
    if len(chunks) * 16_384 > frame.height:
        chunks = [frame.height]
    for start, stop in pairwise(accumulate(chunks, initial=0)):
        for offset in range(start, stop, RESIDENT_BATCH_ROWS):
            yield frame.slice(offset, min(RESIDENT_BATCH_ROWS, stop - offset))


def batch_rows(columns: int) -> int:
    return min(BATCH_ROWS, BATCH_VALUES // max(1, columns) + 1)


def kept_rows(columns: int) -> int:
    """A power of two, so that columns which were kept by different passes can be cut alike with no copy."""
    return 1 << (batch_rows(columns).bit_length() - 1)


def stream(frame: pl.LazyFrame, rows: int | None = None) -> Iterator[pl.DataFrame]:
    yield from frame.collect_batches(chunk_size=rows or batch_rows(len(frame.collect_schema())), engine="streaming")


class LazySource(Source):
    """`scan` is called for each read: a scan that is kept remembers the layout of a file that may have changed."""

    def __init__(
        self, scan: Callable[[], pl.LazyFrame], label: str, *, ordered: bool, stored: str | None = None
    ) -> None:
        self.scan, self.label, self.ordered, self.stored = scan, label, ordered, stored
        with explaining(f"read {label}"):
            self._schema = scan().collect_schema()
        self.names = self._schema.names()

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: self._schema[name] for name in columns})

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        return stream(plan.apply(self.scan()))
