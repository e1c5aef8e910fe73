"""The cells of one text file. Its first read checks every row, with a fast proof where Polars will read it rightly."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from replicate import progress
from replicate.arrays import Flags, Integers
from replicate.errors import ReplicateError, counted
from replicate.io.files import encodings as decoding
from replicate.io.files.file import File
from replicate.io.files.header import Row, by_name, notice_totals, require_unnamed_empty
from replicate.io.files.layout import bad_quote, find_layout, written_layout
from replicate.io.files.parts import Part
from replicate.io.files.records import BadQuote, Record, records

_LF, _CR, _QUOTE = b'\n\r"'
# Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
BLANKS = b' \t"\0\x1a'
_SMALL_INTEGER, _NUMBER = re.compile(r" *-?[0-9]{1,8}"), re.compile(r" *-?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?")


@cache
def _blank_row(separator: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"[%s]*+\r?\n" % re.escape(BLANKS + separator))


@cache
def _blank_bytes(separator: bytes) -> Flags:
    return np.isin(np.arange(256), list(BLANKS + separator + b"\r\n"))


def _ones(words: Any) -> Any:
    """The bits that are set in each word. numpy 1 has no function for that, and Polars is slower to call."""
    if hasattr(np, "bitwise_count"):
        return np.bitwise_count(words)
    return pl.Series(words).bitwise_count_ones().to_numpy()


def _count_before(flags: Flags, positions: Integers) -> Integers:
    """Counting bits, 64 at a time, is several times faster than summing flags."""
    packed = np.packbits(flags, bitorder="little")
    words = np.concatenate([packed, np.zeros(-len(packed) % 8, dtype=np.uint8)]).view("<u8")
    running = np.cumsum(_ones(words), dtype=np.intp)
    word, bit = np.divmod(positions, 64)
    counts: Integers = running[word] - _ones(words[word] >> bit.astype(np.uint64))
    return counts


def regular_length(block: bytes, separator: bytes, width: int, *, allow_blank: bool) -> int | None:
    """The length of the whole rows in a block of whole lines, or None unless all are strict CSV with `width` cells."""
    codes = np.frombuffer(block, dtype=np.uint8)
    line_ends, separators = codes == _LF, codes == ord(separator)
    returns = codes == _CR if b"\r" in block else None
    if b'"' in block:
        quotes = codes == _QUOTE
        outside = ~np.logical_xor.accumulate(quotes)
        # An opening quote follows an edge, and a closing one comes before an edge. A doubled quote is one of each.
        text = ~(line_ends | separators | quotes) & outside
        if returns is not None:
            returns &= outside
            text &= ~returns
        if (text[:-1] & quotes[1:]).any() or (quotes[:-1] & text[1:]).any():
            return None
        line_ends &= outside
        separators &= outside
    if returns is not None and (returns[-1] or (returns[:-1] > line_ends[1:]).any()):
        return None
    ends = np.flatnonzero(line_ends)
    if not len(ends):
        return 0
    if (_count_before(separators, ends) != np.arange(1, len(ends) + 1) * (width - 1)).any():
        return None
    if not allow_blank:
        starts = np.concatenate([[0], ends[:-1] + 1])
        # Only a row with nothing in its first two places can be blank, which spares nearly all from the pattern.
        empty = _blank_bytes(separator)
        suspects = starts[empty[codes[starts]] & empty[codes[np.minimum(starts + 1, ends)]]]
        if any(_blank_row(separator).match(block, start) for start in suspects.tolist()):
            return None
    return int(ends[-1]) + 1


# Polars takes a file that starts so for a zlib stream, as one does whose first column is x^2.
_ZLIB_STARTS = (b"x^", b"x\x01")


def _after(blocks: Iterable[bytes], skipped: int) -> Iterator[bytes]:
    for block in blocks:
        if len(block) > skipped:
            yield block[skipped:]
        skipped = max(0, skipped - len(block))


class Delimited:
    def __init__(self, part: Part, file: File, written_names: Sequence[str]) -> None:
        self.part = part
        written = written_layout(part, written_names) if written_names else None
        self._encoding = "utf-8" if written else decoding.find_encoding(part, file.encoding)
        self.layout = written or find_layout(part, file, self._encoding)
        self.names = [name for name in self.layout.names if name is not None]
        self._separator, self._width = self.layout.separator.encode(), len(self.layout.names)
        self._checked: tuple[Path, int] | None = None  # the file to scan, and the lines before its rows

    def number_type(self, name: str) -> pl.DataType | None:
        if name not in self.names:
            return None
        place = self.layout.names.index(name)
        cells = [row.cells[place] for row in self.layout.sample if place < len(row.cells)]
        if all(map(_SMALL_INTEGER.fullmatch, cells)):
            return pl.Int32()
        return pl.Float64() if all(map(_NUMBER.fullmatch, cells)) else None

    def cells(self, numbers: Mapping[str, pl.DataType]) -> pl.LazyFrame:
        if self._checked is None:
            if self._is_regular():
                checked = self.part.path, self.layout.preamble.count(b"\n")
            else:
                checked = self.part.copy(".csv", self._tidy_blocks()), 1
            require_unnamed_empty(self._scan(*checked, {}), self.layout.names, self.part)
            self._checked = checked
        cells = by_name(self._scan(*self._checked, numbers), self.layout.names)
        folders = {name: value for name, value in self.part.partition.items() if name not in self.names}
        return cells.with_columns(pl.lit(value, pl.String).alias(name) for name, value in folders.items())

    def _scan(self, path: Path, lines: int, numbers: Mapping[str, pl.DataType]) -> pl.LazyFrame:
        types = (pl.String() if name is None else numbers.get(name, pl.String()) for name in self.layout.names)
        return pl.scan_csv(
            path,
            has_header=False,
            skip_lines=lines,
            schema={str(place): dtype for place, dtype in enumerate(types)},
            separator=self.layout.separator,
            ignore_errors=bool(numbers),  # Every row was checked, so only a number can fail.
            glob=False,
        )

    def _regular_length(self, block: bytes) -> int | None:
        return regular_length(block, self._separator, self._width, allow_blank=self.layout.exact)

    def _is_regular(self) -> bool:
        part, preamble = self.part, self.layout.preamble
        if part.packed or self._encoding not in (None, "utf-8"):
            return False
        with part.open() as stream:
            if stream.read(len(preamble)) != preamble or preamble[-1:] != b"\n" or preamble.startswith(_ZLIB_STARTS):
                return False
        block, rest, done = b"", b"", 0
        for lines in _after(decoding.whole_lines(decoding.read_chunks(part), part), len(preamble)):
            block = rest + lines
            length = self._regular_length(block) if decoding.is_utf8(lines) else None
            if length is None or len(block) > decoding.LONGEST_ROW:
                return False
            rest, done = block[length:], done + length
            progress.report("Checking megabytes", done >> 20, part.stamp.status.st_size >> 20)
        if not rest:
            self._notice_totals(block)
        return not rest

    def _tidy_blocks(self) -> Iterator[bytes]:
        part, preamble = self.part, self.layout.preamble
        block, rest, line = b"", b"", decoding.count_lines(preamble) + 1
        skipped: list[int] = [0, 0]  # how many rows of empty cells, and the line of the first
        yield b"rows\n"
        for lines in _after(decoding.utf8_blocks(part, self._encoding), len(preamble)):
            block = rest + lines
            if (length := self._regular_length(block)) is None:
                tidy, length = self._tidy(block, line, skipped)
                yield tidy
            else:
                yield block[:length]
            rest, line = block[length:], line + decoding.count_lines(block[:length])
            if len(rest) > decoding.LONGEST_ROW:
                break
            progress.report("Copying lines", line)
        if rest:
            raise bad_quote(part, line)
        if skipped[0]:
            rows = counted(skipped[0], "row")
            part.warn_once("empty", f"Skipped {rows} of {part.label} with no values (first: line {skipped[1]:,}).")
        self._notice_totals(block)

    def _tidy(self, block: bytes, line: int, skipped: list[int]) -> tuple[bytes, int]:
        """The whole rows of a block as strict CSV, and the length that they had."""
        rows, length = list[bytes](), 0
        try:
            for record in records(block, self._separator, line):
                text, length, fits = self._separator.join(record.cells), record.end, len(record.cells) == self._width
                if (fits and self.layout.exact) or text.strip(BLANKS + self._separator) or b'"""' in text:
                    if not fits:
                        raise self._ragged(record)
                    rows.append(text + b"\n")
                elif fits:  # unlike a blank line, this could be a respondent who gave no answers
                    skipped[:] = skipped[0] + 1, skipped[1] or record.line
        except BadQuote as fault:
            raise bad_quote(self.part, fault.line) from None
        return b"".join(rows), length

    def _ragged(self, record: Record) -> ReplicateError:
        separator, text = self.layout.separator, self._separator.join(record.cells).decode()
        if len(record.cells) < self._width:
            way_out = "If the file is cut short, fetch it again; otherwise complete or delete that line."
        else:
            way_out = f"Put double quotes around a value that holds {separator!r}."
        return ReplicateError(
            f"Line {record.line:,} of {self.part.label} has {counted(len(record.cells), 'cell')}, but the header on "
            f"line {self.layout.header_line:,} has {self._width:,}: {text[:60]!r}. {way_out} If the header or the "
            "separator is another, pass header_line= or separator= to rp.file."
        )

    def _notice_totals(self, last_block: bytes) -> None:
        if not self.layout.exact:
            with suppress(BadQuote):
                tail = b"".join(last_block.splitlines(keepends=True)[-20:])
                notice_totals([Row(row.line, row.texts()) for row in records(tail, self._separator)], self.part)
