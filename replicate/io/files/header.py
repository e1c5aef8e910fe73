"""Which row of a text file or a sheet holds the column names, and what the names are."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from replicate.columns.spelling import MISSING_MARKS
from replicate.errors import ReplicateError, counted, listing
from replicate.io.files.file import File
from replicate.io.files.parts import Part
from replicate.io.plan import named, unused_name

HEAD_ROWS = 100
_MOST_SUBHEADINGS = 3
# Spaces of every kind, and what cannot be seen: NUL, Ctrl-Z, the zero-width space and the byte-order mark.
PADDING = " \t\r\n\v\f\0\x1a\xa0\u2002\u2003\u2007\u2009\u200b\u202f\u3000\ufeff"
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?")
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum):?", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    line: int
    cells: Sequence[str]

    @cached_property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell.strip(PADDING))]


def find_header(rows: Sequence[Row]) -> int:
    """The place of the header among rows that are not blank: the first, unless those above another are a title."""
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    if not widths:
        return 0
    width = widths.most_common(1)[0][0]
    sparse = max(1, max(len(row.filled) for row in rows if len(row.cells) == width) // 2)
    place = next((place for place, row in enumerate(rows) if len(row.cells) == width and len(row.filled) > sparse), 0)
    below = rows[place + 1 :]
    if not place or any(map(_NUMBER.fullmatch, rows[place].filled)):
        return 0
    if 2 * sum(len(row.cells) == width for row in below) <= len(below):
        return 0
    set_apart = rows[place].line > rows[place - 1].line + 1 and len(rows[0].filled) < len(rows[place].filled) - 1
    titles = all(len(row.filled) <= sparse or row.filled[0].startswith("#") for row in rows[:place])
    return place if titles or set_apart else 0


def choose_header(rows: Sequence[Row], part: Part, header_line: int | None) -> int:
    """`rows` begin at `header_line`, if there is one."""
    if header_line is not None:
        if not rows or rows[0].line != header_line:
            raise ReplicateError(f"Line {header_line:,} of {part.label} holds nothing. Count header_line= from 1.")
        return 0
    if not rows:
        raise ReplicateError(f"{part.label} is empty. Export or fetch it again.")
    place = find_header(rows)
    header = rows[place]
    if all(map(_NUMBER.fullmatch, header.filled)):
        raise ReplicateError(
            f"Line {header.line:,} of {part.label} holds only numbers, where the column names should be. Add a "
            "header, or if one is there, pass its number as header_line= to rp.file. For a fixed-width file, "
            "pass layout=."
        )
    if place:
        part.warn_once(
            "title",
            f"Skipped {counted(place, 'line')} above the header of {part.label}, from {rows[0].filled[0][:40]!r} on, "
            f"and took the names from line {header.line:,}. To confirm, pass header_line={header.line} to rp.file.",
        )
    return place


def _subheadings(below: Sequence[Row], missing: Sequence[str]) -> int:
    """How many of the first rows have words and no number, in columns where all the later ones have numbers."""
    marks = {*MISSING_MARKS, *missing}
    rows = [[cell.strip(PADDING) for cell in row.cells] for row in below]
    for count in range(1, min(_MOST_SUBHEADINGS, len(rows) - 2) + 1):
        above, numeric = [], 0
        for column in zip(*rows, strict=False):
            later = [cell for cell in column[count:] if cell not in marks]
            if later and all(map(_NUMBER.fullmatch, later)):
                above += [cell for cell in column[:count] if cell not in marks]
                numeric += 1
        if numeric > 1 and above and not any(map(_NUMBER.fullmatch, above)):
            return count
    return 0


def first_row(header: Row, below: Sequence[Row], part: Part, file: File) -> int:
    """The place of the first respondent among the rows below the header. A row of units is not taken for one."""
    if file.data_line is not None:
        if file.data_line <= header.line:
            raise ReplicateError(
                f"data_line={file.data_line} is not below the header of {part.label}, which is on line {header.line:,}."
            )
        return sum(row.line < file.data_line for row in below)
    if count := _subheadings(below, file.missing or ()):
        raise ReplicateError(
            f"Line {below[0].line:,} of {part.label} looks like a row of units or labels: it has "
            f"{listing([cell[:30] for cell in below[0].filled], 4)} above columns of numbers. To skip it, pass "
            f"data_line={below[count].line} to rp.file; if it is a respondent, data_line={below[0].line}."
        )
    return 0


def column_names(header: Row, below: Sequence[Row], part: Part) -> list[str | None]:
    """None for a column with neither a name nor values in the head, as a separator at the end of each line leaves."""
    given = [unicodedata.normalize("NFC", cell.strip(PADDING)) for cell in header.cells]
    if repeated := [name for name, count in Counter(given).items() if name and count > 1]:
        raise ReplicateError(
            f"The header of {part.label} repeats {listing(repeated)}. Rename those columns, or if the names are "
            f"not on line {header.line:,}, pass header_line= to rp.file."
        )
    names: list[str | None] = []
    for place, name in enumerate(given):
        if not name and any(place < len(row.cells) and row.cells[place].strip(PADDING) for row in below):
            name = unused_name(f"column_{place + 1}", given)
        names.append(name or None)
    return names


def require_unnamed_empty(cells: pl.LazyFrame, names: Sequence[str | None], part: Part) -> None:
    """The columns of `cells` are named by their places, from 0."""
    unnamed = [str(place) for place, name in enumerate(names) if name is None]
    if unnamed:
        used = cells.select((named(*unnamed).str.strip_chars(PADDING) != "").any()).collect(engine="streaming")
        if places := [int(place) + 1 for place in unnamed if used[place].item()]:
            raise ReplicateError(f"Column {places[0]} of {part.label} has values but no name. Name it in the header.")


def by_name(cells: pl.LazyFrame, names: Sequence[str | None]) -> pl.LazyFrame:
    return cells.select(pl.col(str(place)).alias(name) for place, name in enumerate(names) if name is not None)


def notice_totals(last_rows: Sequence[Row], part: Part) -> None:
    starts = [row.filled[0] for row in last_rows if row.filled]
    # Where other rows start with the word too, it is a category.
    if starts and _TOTAL.fullmatch(starts[-1]) and starts.count(starts[-1]) == 1:
        part.warn_once(
            "totals",
            f"The last row of {part.label} starts with {starts[-1]!r}, and is read as one more respondent. If it "
            "holds the totals of the other rows, delete it.",
        )
