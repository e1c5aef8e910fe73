"""Stata, SPSS and SAS files, with their value labels.

polars-readstat streams the numbers, and is many times faster. It cuts accented text short and takes no encoding, so
text and labels come from pyreadstat.
"""

import codecs
import mmap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, zip_longest
from typing import Any

import polars as pl

from replicate.columns.kinds import PLAIN, Kind, Kinds
from replicate.errors import ReplicateError, first_line, listing, warn
from replicate.io.files import stata_dates
from replicate.io.files.header import PADDING
from replicate.io.files.notes import Notes
from replicate.io.files.parsed import ParsedSource
from replicate.io.files.parts import Part, require_same_columns, way_to_choose
from replicate.io.files.stacked_columns import Stacked
from replicate.io.plan import Plan, named
from replicate.io.source import explaining, in_chunks, kept_rows, stream
from replicate.io.store import regrouped

READERS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".ssp": "xport"}
TEXT_CELLS = 4_000_000  # how many are held at a time
_CARD = 80  # a transport file is a run of 80-byte records
_BYTES = "iso8859-1"  # the encoding in which each byte is a character


def _is_about_encoding(error: BaseException) -> bool:
    return isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error)


@contextmanager
def reading(label: str) -> Iterator[None]:
    from pyreadstat import PyreadstatError, ReadstatError

    try:
        yield
    except (RuntimeError, UnicodeError, ReadstatError, PyreadstatError, pl.exceptions.PanicException) as error:
        way_out = "Check that the file is whole, and that its ending names its format."
        if _is_about_encoding(error):
            way_out = "To name the encoding of its text, such as 'cp1252', pass encoding= to rp.file."
        raise ReplicateError(f"Cannot read {label}: {first_line(error)}. {way_out}") from error


def _is_missing(code: Any, ranges: Sequence[Mapping[str, Any]]) -> bool:
    return any(type(span["lo"]) is type(code) and span["lo"] <= code <= span["hi"] for span in ranges)


def _from_1960(number: pl.Expr, dtype: pl.DataType, milliseconds: int) -> pl.Expr:
    """A number as the date or time that it stands for. A time's unit is so many `milliseconds`."""
    if dtype == pl.Date:
        return (number.floor() - stata_dates.DAYS_TO_1970).cast(pl.Int32).cast(pl.Date)
    if not dtype.is_temporal():
        return number.cast(dtype)
    times = pl.datetime(1960, 1, 1, time_unit="ms") + pl.duration(milliseconds=(number * milliseconds).round())
    return times.dt.time() if dtype == pl.Time else times.cast(dtype)


def _fast_column(
    value: pl.Expr, dtype: pl.DataType, unit: str | None, is_labelled: bool
) -> tuple[pl.Expr, pl.DataType]:
    if unit in (None, "c", "C"):
        # Stata stores small numbers in single bytes, where a product would wrap around.
        return (value.cast(pl.Int64), pl.Int64()) if dtype.is_integer() else (value, dtype)
    # The fast reader takes each of Stata's periods for a day.
    number = value.cast(pl.Int32) + stata_dates.DAYS_TO_1970 if dtype == pl.Date else value
    if is_labelled or unit not in stata_dates.IN_A_YEAR:
        return number.cast(pl.Int64), pl.Int64()
    return stata_dates.first_day(number, str(unit)), pl.Date()


class StatisticalFile:
    def __init__(self, part: Part, encoding: str | None) -> None:
        from polars_readstat import ScanReadstat

        self.part, self._encoding = part, encoding and codecs.lookup(encoding).name
        self._format = READERS[part.ending]
        self._path = part.with_ending(".xpt" if self._format == "xport" else part.ending)
        self._unchecked = True
        self._recoded: str | None = None  # the file's encoding, if its text has to be read as bytes and decoded here
        self._refuse_cport()
        with reading(part.label):
            self._reader = ScanReadstat(str(self._path), preserve_order=True)
            schema, facts = pl.Schema(self._reader.schema), self._reader.metadata
            self._require_whole(facts)
            # Before version 14, Stata kept no record of its encoding.
            self._assumed = encoding is None and self._format == "dta" and facts["version"] < 118
            about = None if self._format == "xport" else self._read_about(facts)
        raw_names: list[str] = list(schema) if about is None else about.column_names
        self.notes = Notes.among([] if about is None else about.notes, part.label)
        self._raw_names = dict(zip(self._names(raw_names), raw_names, strict=True))  # as pyreadstat has them
        self._values: dict[str, pl.Expr] = {}  # from the fast reader's columns. All others come from the slow one.
        self.schema: dict[str, pl.DataType] = {}
        self._settle_columns(schema, about)
        self.kinds: Kinds = {} if about is None else self._kinds(about)

    def _refuse_cport(self) -> None:
        with open(self._path, "rb") as file:
            if file.read(14) == b"**COMPRESSED**":
                raise ReplicateError(
                    f"{self.part.label} was written by SAS's PROC CPORT, which only SAS reads. Fetch the data in "
                    "another format, such as Stata's."
                )

    def _read_slowly(self, **options: Any) -> Any:
        import pyreadstat

        read = getattr(pyreadstat, f"read_{self._format}")
        encoding = self._encoding if self._recoded is None else _BYTES
        return read(self._path, encoding=encoding, output_format="dict", disable_datetime_conversion=True, **options)

    def _read_about(self, facts: Mapping[str, Any]) -> Any:
        """pyreadstat refuses a whole file for one bad byte, as is left where a long label was cut inside a letter."""
        from pyreadstat import ReadstatError

        try:
            return self._read_slowly(metadataonly=True, user_missing=True)[1]
        except (UnicodeError, ReadstatError) as error:
            if not _is_about_encoding(error):
                raise
            try:
                self._recoded = codecs.lookup(self._encoding or facts.get("encoding") or facts["file_encoding"]).name
            except LookupError:
                raise error from None
        return self._read_slowly(metadataonly=True, user_missing=True)[1]

    def _decoded(self, text: str) -> str:
        return text if self._recoded is None else text.encode(_BYTES).decode(self._recoded)

    def _label(self, text: str) -> str:
        try:
            return self._decoded(text).strip(PADDING)
        except UnicodeError:
            label = text.encode(_BYTES).decode(str(self._recoded), "replace").strip(PADDING)
        self.part.warn_once(
            "label",
            f"A label in {self.part.label} has bytes that are not {self._recoded}, and is shown as {label[:60]!r}. If "
            "the file is in another encoding, such as 'cp1252', pass encoding= to rp.file.",
        )
        return label

    def _names(self, raw_names: Sequence[str]) -> list[str]:
        """A name that was changed to write the file is changed back, unless a newer column has taken it."""
        with reading(self.part.label):
            names = list(map(self._decoded, raw_names))
        earlier = {name: old for name, old in self.notes.names.items() if old not in names}
        return [earlier.get(name, name) for name in names]

    def _settle_columns(self, schema: pl.Schema, about: Any) -> None:
        # The fast reader garbles the names of some SAS 8 files, and then cannot select their columns.
        is_garbled = self._format == "sas7bdat" and schema.names() != list(self._raw_names)
        if len(schema) != len(self._raw_names):
            is_garbled, types = True, about.readstat_variable_types
            schema = pl.Schema({name: pl.String if types[name] == "string" else pl.Float64 for name in types})
        for (name, raw), (own, dtype) in zip(self._raw_names.items(), schema.items(), strict=True):
            display = about.original_variable_types[raw] if self._format == "dta" else None
            unit = stata_dates.unit_of(display)
            if dtype == pl.String or is_garbled:
                self.schema[name] = dtype
            elif unit in ("c", "C") and dtype == pl.Time and stata_dates.shows_date(str(display)):
                self.schema[name] = pl.Datetime("ms")  # which the fast reader takes for a time of day, and loses
            elif name in self.notes.booleans and dtype.is_numeric():
                truths = named(own).cast(pl.Float64).replace_strict({0.0: False, 1.0: True}, return_dtype=pl.Boolean)
                self._values[name], self.schema[name] = truths, pl.Boolean()
            else:
                is_labelled = unit is not None and raw in about.variable_value_labels
                self._values[name], self.schema[name] = _fast_column(named(own), dtype, unit, is_labelled)

    def _require_whole(self, facts: Mapping[str, Any]) -> None:
        """The reader takes the end of a SAS file for the end of its rows."""
        size = self._path.stat().st_size
        if self._format == "sas7bdat":
            whole = size >= facts["header_length"] + facts["page_count"] * facts["page_size"]
        else:
            whole = self._format != "xport" or size % _CARD == 0
        if not whole:
            raise ReplicateError(f"{self.part.label} is cut short. Fetch it again.")

    def _require_one_table(self, row_length: int) -> None:
        """A transport file has no count of rows, and a second table in it would be read as more of them."""
        with open(self._path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            start = content.find(b"HEADER RECORD*******OBS") + _CARD
            if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
                raise ReplicateError(f"{self.part.label} holds several tables. Export each to a file of its own.")
            if content[len(content) - (len(content) - start) % row_length :].strip(b" \0"):
                raise ReplicateError(f"{self.part.label} is cut short. Fetch it again.")

    def _kinds(self, about: Any) -> Kinds:
        kinds: dict[str, Kind] = {}
        for name, raw in self._raw_names.items():
            given = about.variable_value_labels.get(raw, {})
            text, missing = self.schema[name] == pl.String, about.missing_ranges.get(raw, ())
            # Stata's extended missing codes come as letters.
            kept = (code for code in given if isinstance(code, str) == text and not _is_missing(code, missing))
            if codes := sorted(kept):
                kinds[name] = Kind({self._label(code) if text else code: self._label(given[code]) for code in codes})
        self._notice_encoding([label for kind in kinds.values() for label in kind.labels.values()])
        return kinds

    def _notice_encoding(self, texts: Sequence[str | None]) -> None:
        if self._assumed and (example := next((text for text in texts if text and not text.isascii()), None)):
            self.part.warn_once(
                "encoding",
                f"{self.part.label} does not say what its encoding is, and was read in the Windows code page cp1252: "
                f"it has {example[:40]!r}. To confirm or change that, pass encoding= to rp.file.",
            )

    def _slow_column(self, name: str, values: Sequence[Any]) -> pl.Series:
        if self.schema[name] != pl.String:
            numbers = pl.Series(values, dtype=pl.Float64, strict=False).fill_nan(None)
            value = _from_1960(pl.first(), self.schema[name], 1 if self._format == "dta" else 1000)
            return numbers.to_frame().select(value.alias(name)).to_series()
        texts = [self._decoded(value) if isinstance(value, str) else None for value in values]
        self._notice_encoding(texts)
        return pl.Series(texts, dtype=pl.String).str.strip_chars(PADDING).replace("", None).alias(name)

    def _slow_batches(self, names: list[str]) -> Iterator[pl.DataFrame]:
        rows, raw_names = max(1, TEXT_CELLS // len(names)), [self._raw_names[name] for name in names]
        for piece in count():
            values, _ = self._read_slowly(usecols=raw_names, row_offset=piece * rows, row_limit=rows)
            frame = pl.DataFrame([self._slow_column(name, values[self._raw_names[name]]) for name in names])
            yield frame
            if frame.height < rows:
                break

    def is_fast(self, name: str) -> bool:
        """Whether the fast reader has the column, which then cannot warn or fail on its own."""
        return name in self._values

    def batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """One pass, in at least one batch."""
        fast, slow = [name for name in names if self.is_fast(name)], [name for name in names if not self.is_fast(name)]
        rows, batch = kept_rows(len(names)), None
        with reading(self.part.label):
            if self._format == "xport" and self._unchecked:
                self._require_one_table(self._reader.metadata["row_length"])
                self._unchecked = False
            readers = [self._slow_batches(slow)] if slow else []
            if fast:
                readers.append(stream(self._reader.df.select(self._values[name].alias(name) for name in fast), rows))
            for frames in zip_longest(*(regrouped(each, rows) for each in readers), fillvalue=pl.DataFrame()):
                if any(map(len, frames)):
                    yield (batch := pl.concat(frames, how="horizontal"))
        if batch is None:
            yield pl.DataFrame(schema={name: self.schema[name] for name in names})


class LoadedFile:
    """A file of a format that can only be read whole."""

    notes = Notes()

    def __init__(self, part: Part, frame: pl.DataFrame, kinds: Kinds) -> None:
        self.part, self._frame, self.kinds, self.schema = part, frame, kinds, dict(frame.schema)
        part.is_loaded = True

    def batches(self, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        return in_chunks(self._frame.select(named(*names)))


def read_portable(part: Part) -> LoadedFile:
    """SPSS's portable format."""
    import pyreadstat

    with reading(part.label):
        frame, about = pyreadstat.read_por(part.unpacked, output_format="polars")
    kinds = {}
    for name, title in zip(about.column_names, about.column_labels, strict=True):
        given = sorted(about.variable_value_labels.get(name, {}).items())
        labels = {code.strip() if isinstance(code, str) else code: label.strip(PADDING) for code, label in given}
        kinds[name] = Kind(labels, title=title or None)
    frame = frame.with_columns(pl.col(pl.String).str.strip_chars(PADDING).replace("", None))
    return LoadedFile(part, frame, {name: kind for name, kind in kinds.items() if kind != PLAIN})


def merged_kinds(each: Sequence[Kinds], label: str) -> Kinds:
    """Of several files. All but the labels are those of the first file that declares any."""
    merged: dict[str, Kind] = {}
    disputed: set[str] = set()
    for kinds in each:
        for name, kind in kinds.items():
            known = merged.setdefault(name, kind)
            if any(known.labels.get(code, text) != text for code, text in kind.labels.items()):
                disputed.add(name)
            merged[name] = replace(known, labels={**known.labels, **kind.labels})
    if disputed:
        warn(
            f"The files of {label} give different labels to the same codes of {listing(sorted(disputed))}, so those "
            "columns have none. Check that the codes mean the same in each file."
        )
    return {name: kind for name, kind in merged.items() if name not in disputed}


class StatisticalSource(ParsedSource):
    def __init__(self, files: Sequence[StatisticalFile | LoadedFile], label: str, stored: str | None = None) -> None:
        super().__init__([file.part for file in files], label, stored)
        require_same_columns([file.part for file in files], [list(file.schema) for file in files])
        self._files, self.names, self._stacked = files, list(files[0].schema), dict[str, Stacked]()
        self.kinds = merged_kinds([file.kinds for file in files], label)

    def _own_batches(self, place: int, names: Sequence[str]) -> Iterator[pl.DataFrame]:
        """Some columns of one file, in its own types."""
        file = self._files[place]
        if isinstance(file, LoadedFile):
            return file.batches(names)
        if any((place, name) not in self._store for name in names):
            likely = dict.fromkeys([*names, *filter(file.is_fast, self._expected)])
            fresh = {name: (place, name) for name in likely if (place, name) not in self._store}
            self._keep(fresh, self._watched(file.batches(list(fresh)), [file.part]))
        if all((place, name) in self._store for name in names):
            return self._store.batches({name: (place, name) for name in names}, kept_rows(len(names)))
        return self._watched(file.batches(names), [file.part])

    def _stacking(self, name: str) -> Stacked:
        def values(place: int) -> pl.LazyFrame:
            """The first rows as they are, and then each batch's distinct values."""
            found = [pl.DataFrame(schema={name: self._files[place].schema[name]})]
            for batch in self._own_batches(place, [name]):
                found += [batch.head(100), batch.unique()]
            return pl.concat(found).lazy()

        if name not in self._stacked:
            types, way_out = [file.schema[name] for file in self._files], way_to_choose(list(self._parts))
            self._stacked[name] = Stacked.of(name, types, values, self.label, way_out)
        return self._stacked[name]

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        with self._store.lock, explaining(f"read {self.label}"):
            return pl.DataFrame(schema={name: self._stacking(name).dtype for name in columns})

    def _converted(self, place: int, batch: pl.DataFrame) -> pl.DataFrame:
        own, stacked = self._files[place].schema, self._stacked
        changed = [name for name in batch.columns if stacked[name] != Stacked(own[name])]
        return batch.with_columns(stacked[name].convert(name, own[name]) for name in changed) if changed else batch

    def _inputs(self, plan: Plan) -> Iterator[pl.DataFrame]:
        names = self.empty(plan.inputs(self.names)).columns
        each = [self._own_batches(place, names) for place in range(len(self._files))]
        return (self._converted(place, batch) for place, batches in enumerate(each) for batch in batches)
