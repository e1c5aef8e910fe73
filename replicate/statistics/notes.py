"""Notes on the rows of a result. What becomes of a note depends on its kind, and never on its words."""

import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
import polars as pl

from replicate.arrays import Flags, Integers
from replicate.errors import counted

FROM_THE_ROWS = "Korn-Graubard interval, from the number of rows"


class NoteKind(IntEnum):
    """What a note is about, as far as pooling, contrasts, tests and other intervals need to know."""

    OTHER = auto()
    ROWS_LEFT_OUT = auto()  # The text begins with their number.
    REPLICATES_LEFT_OUT = auto()  # The text begins with their number.
    MEANING = auto()  # The estimate may not mean what it seems to.
    DOUBT = auto()  # The estimate or its variance is approximate.
    LEVERAGE = auto()  # The number is the percentage that one PSU holds.
    ALIASED = auto()  # The coefficient's column adds nothing to the model's other columns.
    ZERO_SE = auto()
    INTERVAL = auto()  # The note says how this interval was made, and is untrue of another.
    EDGE_INTERVAL = auto()  # A share of 0 or 1 has its interval from the number of rows.
    NO_INTERVAL = auto()


# These hold as well for whatever is computed from the row.
_INHERITED = (NoteKind.MEANING, NoteKind.DOUBT, NoteKind.LEVERAGE, NoteKind.REPLICATES_LEFT_OUT)
_NUMBERED = (NoteKind.ROWS_LEFT_OUT, NoteKind.REPLICATES_LEFT_OUT, NoteKind.LEVERAGE)


@dataclass(frozen=True, eq=False)
class Note:
    """A note on some rows of a statistic.

    `where` is per group, or terms x groups. If the text is a function, it is given the numbers in `where`.
    """

    where: Flags | Integers
    text: str | Callable[[int], str]
    explains_null: bool = False
    kind: NoteKind = NoteKind.OTHER
    columns: tuple[str, ...] = ()  # those whose missing values it counts

    @property
    def about_interval(self) -> bool:
        return self.kind in (NoteKind.INTERVAL, NoteKind.EDGE_INTERVAL)

    def on_row(self, number: int) -> "RowNote":
        text = self.text if isinstance(self.text, str) else self.text(number)
        return RowNote(text, self.kind, int(number) if self.kind in _NUMBERED else 1, self.columns)


class RowNote(NamedTuple):
    """A note as one row has it."""

    text: str
    kind: NoteKind = NoteKind.OTHER
    number: int = 1
    columns: tuple[str, ...] = ()

    @property
    def subject(self) -> tuple[NoteKind, tuple[str, ...] | str]:
        """Notes that differ only in their number have the same subject."""
        return self.kind, self.columns if self.kind in _NUMBERED else self.text

    def on(self, where: Flags) -> Note:
        return Note(where * self.number, self.text, kind=self.kind, columns=self.columns)


RowNotes = tuple[RowNote, ...]


def replicates_left_out(count: int) -> str:
    return f"{counted(count, 'undefined replicate')} left out"


def left_out_note(counts: Integers) -> Note:
    return Note(counts, replicates_left_out, kind=NoteKind.REPLICATES_LEFT_OUT)


def by_row(notes: Sequence[Note], shape: tuple[int, int]) -> list[RowNotes]:
    """The notes of each term and group, flattened. No row says the same thing twice."""
    rows: list[RowNotes] = [()] * (shape[0] * shape[1])
    for note in notes:
        if not np.count_nonzero(note.where):
            continue
        numbers = np.broadcast_to(note.where, shape).ravel()
        places = np.flatnonzero(numbers)
        counts = numbers[places].tolist()
        worded = {number: note.on_row(number) for number in set(counts)}
        for place, number in zip(places.tolist(), counts, strict=True):
            if worded[number] not in rows[place]:
                rows[place] += (worded[number],)
    return rows


def in_words(notes: Iterable[RowNote]) -> str | None:
    return "; ".join(dict.fromkeys(note.text for note in notes)) or None


def render(notes: Sequence[Note], shape: tuple[int, int]) -> list[str | None]:
    """One text, or None, for each term and group, flattened."""
    return [in_words(own) if own else None for own in by_row(notes, shape)]


def note_columns(notes: Sequence[RowNotes]) -> list[pl.Series]:
    """The column `note` for people to read, and the hidden `_notes` for `notes_of`.

    The second holds the notes pickled, since a column of nested lists would take longer to build than the estimates.
    """
    distinct: dict[RowNotes, int] = {}
    places = [distinct.setdefault(own, len(distinct)) for own in notes]
    texts = [in_words(own) for own in distinct]
    pickles = [pickle.dumps(own) if own else None for own in distinct]
    return [
        pl.Series("note", [texts[place] for place in places], dtype=pl.String),
        pl.Series("_notes", [pickles[place] for place in places], dtype=pl.Binary),
    ]


def notes_of(rows: pl.DataFrame, places: Integers | None = None) -> list[RowNotes]:
    """The notes of each row of a result, or of the rows in `places`."""
    if "_notes" not in rows.columns:
        return [()] * (rows.height if places is None else len(places))
    column = rows.get_column("_notes")
    pickles = (column if places is None else column.gather(places)).to_list()
    distinct = {each: () if each is None else pickle.loads(each) for each in set(pickles)}
    return [distinct[each] for each in pickles]


def with_note(rows: pl.DataFrame, where: Flags, text: str, kind: NoteKind = NoteKind.OTHER) -> pl.DataFrame:
    """The rows, with one more note on some of them."""
    if not where.any():
        return rows
    notes = [(*own, RowNote(text, kind)) if added else own for own, added in zip(notes_of(rows), where, strict=True)]
    return rows.with_columns(note_columns(notes))


def inherited(rows: pl.DataFrame, places: Integers, *, is_replicated: bool = False) -> list[RowNote]:
    """The notes that hold for whatever is computed from some rows, with those on their meaning first.

    Of notes that differ only in a number, it keeps the one with the largest. A new row that `is_replicated`
    counts its own undefined replicates.
    """
    alike: dict[object, list[RowNote]] = {}
    for own in notes_of(rows, places):
        for note in own:
            if note.kind in _INHERITED and not (is_replicated and note.kind == NoteKind.REPLICATES_LEFT_OUT):
                alike.setdefault(note.subject, []).append(note)
    largest = [max(notes, key=lambda note: note.number) for notes in alike.values()]
    return sorted(largest, key=lambda note: note.kind != NoteKind.MEANING)
