"""Fixed-width files. The first read checks every line and copies it to disk, and columns are then cut from the copy."""

import io
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from replicate import progress
from replicate.columns.kinds import PLAIN
from replicate.errors import ReplicateError, counted, listing
from replicate.io.files import encodings as decoding
from replicate.io.files.column_types import Column, Typing
from replicate.io.files.fields import Codebook, Field, Record
from replicate.io.files.file import File
from replicate.io.files.header import PADDING
from replicate.io.files.parts import Part
from replicate.io.files.text_source import TextSource
from replicate.io.plan import Plan

PIECE_BYTES = 1 << 22
_LINE, _TEXT, _ABOVE = pl.col("line"), pl.col("text"), pl.col("above")
_FILLER = "\0"  # stands for the further bytes of a character, where positions count bytes


def _choose_record(codebook: Codebook, wanted: str | None) -> tuple[Record | None, Record | None]:
    """The type of record that makes the rows, and the top one, whose columns each row also gets."""
    records = codebook.records
    if not records:
        if wanted is not None:
            raise ReplicateError(f"record= does not apply, since {codebook.label} has one type of line. Leave it out.")
        return None, None
    tops = [record for record in records if not record.keys]
    top = tops[0] if len(tops) == 1 else None
    if wanted is None:
        chosen = [record for record in records if record != top] or tops
    else:
        names = {record: (record.code, record.title, record.title.partition(" ")[0]) for record in records}
        chosen = [record for record in records if wanted.lower() in map(str.lower, names[record])]
    if len(chosen) != 1:
        kinds = ", ".join(f"{record.code!r} ({record.title})" for record in records)
        raise ReplicateError(
            f"The types of record in {codebook.label} are {kinds}. To say which makes the rows, pass record= "
            "to rp.file."
        )
    return chosen[0], None if chosen[0] == top else top


def _has(record: Record | None, field: Field) -> bool:
    return record is None or not field.records or record.code in field.records


class FixedWidthFile:
    def __init__(self, part: Part, codebook: Codebook, file: File) -> None:
        self.part, self._codebook, self._first_line = part, codebook, file.data_line or 1
        self._encoding = decoding.find_encoding(part, file.encoding or codebook.encoding)
        self._record, self._top = _choose_record(codebook, file.record)
        self.fields = {
            field.name: field
            for field in codebook.fields
            if _has(self._record, field) or (self._top is not None and _has(self._top, field))
        }
        self.kinds = {name: field.kind for name, field in self.fields.items() if field.kind != PLAIN}
        self._pieces: list[Path] = []

    def cell(self, name: str) -> pl.Expr:
        field = self.fields[name]
        cell = field.cut(_TEXT if _has(self._record, field) else _ABOVE)
        return cell if field.holds == "number" else cell.str.replace_all(_FILLER, "", literal=True)

    def lines(self) -> pl.LazyFrame:
        """The number and the text of each row's line, and the text of the top record above it."""
        self._pieces = self._pieces or self._copy()
        return pl.scan_parquet(self._pieces, glob=False)

    def number_type(self, name: str) -> None:
        """A weight must not be parsed unseen, as in a CSV file, since it may have implied decimals."""

    def cells(self, numbers: Mapping[str, pl.DataType]) -> pl.LazyFrame:
        return self.lines().select(self.cell(name).alias(name) for name in self.fields)

    def _texts(self) -> Iterator[str]:
        blocks = list[bytes]()
        for block in decoding.utf8_blocks(self.part, self._encoding):
            blocks.append(block)
            if sum(map(len, blocks)) >= PIECE_BYTES:
                yield b"".join(blocks).decode()
                blocks.clear()
        yield b"".join(blocks).decode()

    def _copy(self) -> list[Path]:
        pieces, done, above = list[Path](), 0, None
        for text in self._texts():
            text = text if done else text.removeprefix("\ufeff")
            texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")[:-1]
            lines = pl.DataFrame({"text": texts}, {"text": pl.String}).with_row_index("line", done + 1)
            lines = lines.filter(self._first_line <= _LINE, _TEXT.str.strip_chars(PADDING) != "")
            lines = lines if text.isascii() else self._aligned(lines)
            lines, above = self._rows(lines, above)
            self._check_lengths(lines, self._record)
            lines.write_parquet(piece := io.BytesIO(), compression="lz4", statistics=False)
            pieces.append(self.part.copy(".parquet", [piece.getbuffer()]))
            done += len(texts)
            progress.report("Copying lines", done)
        return pieces

    def _aligned(self, lines: pl.DataFrame) -> pl.DataFrame:
        """In UTF-8 some programs count characters and others bytes. The lengths of the lines show which."""
        chars, size = lines["text"].str.len_chars(), lines["text"].str.len_bytes()
        usual = chars.filter(chars == size).unique().to_list() or [max(each.end for each in self.fields.values())]
        by_chars, by_bytes = chars.is_in(usual).all(), size.is_in(usual).all()
        if self._encoding not in (None, "utf-8") or (by_chars and not by_bytes) or (chars == size).all():
            return lines
        if by_bytes and not by_chars:
            wide = {"[\x80-\u07ff]": 1, "[\u0800-\uffff]": 2, "[\U00010000-\U0010ffff]": 3}
            text = _TEXT
            for letters, more in wide.items():
                text = text.str.replace_all(letters, "${0}" + _FILLER * more)
            return lines.with_columns(text)
        self.part.warn_once(
            "positions",
            f"Line {lines['line'].filter(chars != size)[0]:,} of {self.part.label} has accents, and the lines differ "
            "in length. Positions were taken to count characters, not bytes. Check the columns after such text.",
        )
        return lines

    def _rows(self, lines: pl.DataFrame, above: str | None) -> tuple[pl.DataFrame, str | None]:
        """The lines of the chosen type, each with the top record above it; and the last top record so far."""
        codebook, record, top = self._codebook, self._record, self._top
        if record is None:
            return lines, None
        (teller,) = (field for field in codebook.fields if field.name == codebook.record_column)
        code = teller.cut(_TEXT).str.strip_chars(PADDING)
        codes = [each.code for each in codebook.records]
        for line, found in lines.filter(~code.is_in(codes)).select(_LINE, code).head(1).rows():
            raise ReplicateError(
                f"Line {line:,} of {self.part.label} is a record of the type {found!r}, and {codebook.label} has only "
                f"{listing(codes)}. Check that it is this extract's codebook."
            )
        if top is None:
            return lines.filter(code == record.code), None
        self._check_lengths(lines.filter(code == top.code), top)
        carried = pl.when(code == top.code).then(_TEXT).forward_fill().fill_null(pl.lit(above, pl.String))
        lines = lines.with_columns(above=carried)
        rows = lines.filter(code == record.code)
        keys = [field for field in codebook.fields if field.name in record.keys and _has(top, field)]
        differs = (key.cut(_TEXT) != key.cut(_ABOVE) for key in keys if _has(record, key))
        for line in rows.filter(pl.any_horizontal(_ABOVE.is_null(), *differs))["line"].head(1):
            raise ReplicateError(
                f"Line {line:,} of {self.part.label} does not follow its own record of the type {top.code!r}. If the "
                "lines were sorted or filtered, fetch the extract again."
            )
        return rows, lines["above"][-1] if lines.height else above

    def _check_lengths(self, lines: pl.DataFrame, record: Record | None) -> None:
        """An editor may trim the spaces at the end of a line. A number that is cut would be read as a smaller one."""
        codebook, length = self._codebook, _TEXT.str.len_chars()
        fields = [field for field in codebook.fields if _has(record, field)]
        end, last_start = max(field.end for field in fields), max(field.start for field in fields)
        if (short := lines.filter(length < end)).height:
            self._refuse_cut_numbers(short, fields)
            for line in short.filter(length < last_start)["line"].head(1):
                self.part.warn_once(
                    "short",
                    f"Some lines of {self.part.label} end before the last column of {codebook.label} (first: line "
                    f"{line:,}). What they lack is read as missing. Check that the file is whole.",
                )
        if codebook.is_complete:
            for line in lines.filter(_TEXT.str.strip_chars_end(PADDING).str.len_chars() > end)["line"].head(1):
                self.part.warn_once(
                    "long",
                    f"Line {line:,} of {self.part.label} goes on past position {end:,}, where {codebook.label} ends. "
                    "If that is another extract's codebook, the values are wrong.",
                )

    def _refuse_cut_numbers(self, short: pl.DataFrame, fields: Sequence[Field]) -> None:
        length = _TEXT.str.len_chars()
        lengths = short.select(length.unique()).to_series().to_list()
        for field in fields:
            if field.holds != "text" and any(field.start <= each < field.end for each in lengths):
                cut = length.is_between(field.start, field.end - 1) & field.cut(_TEXT).str.contains(r"^[-+ .0-9]*\d$")
                for line in short.filter(cut)["line"].head(1):
                    raise ReplicateError(
                        f"Line {line:,} of {self.part.label} ends inside {field.name!r}, which takes the positions "
                        f"{field.start:,} to {field.end:,}. If the file is cut short, fetch it again; otherwise check "
                        f"{self._codebook.label}, in which such a column can be declared as text."
                    )


class FixedWidthSource(TextSource):
    def __init__(self, files: Sequence[FixedWidthFile], typing: Typing) -> None:
        self._files, self._fields = files, files[0].fields
        super().__init__(files, list(self._fields), typing)
        texts = (name for name, field in self._fields.items() if field.holds == "text")
        self._columns.update(dict.fromkeys(texts, typing.declared_text()))

    def expect(self, columns: Collection[str], numbers: Collection[str] = ()) -> None:
        """Columns are cut from the copy one by one, so nothing is gained by cutting them together."""

    def _learn_types(self, columns: Sequence[str]) -> None:
        unknown = [name for name in dict.fromkeys(columns) if name not in self._columns]
        if numbers := [name for name in unknown if self._fields[name].holds == "number"]:
            self._require_unchanged(self._parts)
            found = [self._check_numbers(file, numbers) for file in self._files]
            for name in numbers:
                self._columns[name] = self._number(self._fields[name], all(name in whole for whole in found))
        super()._learn_types(columns)

    def _check_numbers(self, file: FixedWidthFile, names: Sequence[str]) -> set[str]:
        """Refuse a cell that is no number, and give the columns whose numbers are all whole."""
        cells = file.lines().select(
            _LINE, *(self._typing.value(file.cell(name)).alias(str(place)) for place, name in enumerate(names))
        )
        values = [pl.col(str(place)) for place in range(len(names))]
        failures = (
            (value.is_not_null() & value.cast(dtype, strict=False).is_null()).any().alias(f"{dtype}{place}")
            for place, value in enumerate(values)
            for dtype in (pl.Float64, pl.Int64)
        )
        fails = cells.select(failures).collect(engine="streaming").row(0)
        for name, value, is_bad in zip(names, values, fails[::2], strict=True):
            if is_bad:
                bad = cells.filter(value.is_not_null(), value.cast(pl.Float64, strict=False).is_null())
                (line, text), rows = bad.select(_LINE, value).head(1).collect().row(0), bad.select(pl.len()).collect()
                raise ReplicateError(
                    f"Column {name!r} of {file.part.label} is not a number in {counted(rows.item(), 'row')} (first: "
                    f"{text!r} on line {line:,}). Check that the layout is this file's. Pass missing= to rp.file if "
                    "that means missing, or data_line= if the rows start lower."
                )
        return {name for name, has_fraction in zip(names, fails[1::2], strict=True) if not has_fraction}

    def _number(self, field: Field, is_whole: bool) -> Column:
        if not field.decimals:
            # A float would merge long identifiers.
            if not is_whole and field.end - field.start >= 18 and self._are_digits(field.name):
                return self._typing.declared_text()
            return self._typing.numbers(pl.Int64() if is_whole else pl.Float64())
        written = self._typing.numbers(pl.Float64()).convert

        def convert(text: pl.Expr) -> pl.Expr:
            # Parsing 12345e-2 gives the very float that 123.45 does, which a division need not.
            scaled = (text.str.strip_chars(PADDING) + f"e-{field.decimals}").cast(pl.Float64, strict=False)
            if is_whole and not self._typing.missing:
                return scaled
            is_implied = written(text).is_not_null() & ~text.str.contains("[.eE]")
            return pl.when(is_implied).then(scaled).otherwise(written(text))

        return Column(pl.Float64(), convert)

    def _are_digits(self, name: str) -> bool:
        digits = self._typing.value(pl.first()).str.contains("^[0-9]+$").all()
        return all(file.lines().select(file.cell(name)).select(digits).collect().item() for file in self._files)

    def _inputs(self, plan: Plan) -> Iterator[pl.DataFrame]:
        self._learn_types(plan.inputs(self.names))  # The layout settles most, with no look at their text.
        return super()._inputs(plan)
