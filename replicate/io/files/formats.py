"""From a file's ending to its reader."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from replicate.errors import ReplicateError, listing, warn
from replicate.io import stored
from replicate.io.files import ddi
from replicate.io.files.column_types import Typing
from replicate.io.files.decimals import Decimals, marks_shown
from replicate.io.files.delimited import Delimited
from replicate.io.files.excel import Sheet
from replicate.io.files.fields import Codebook, codebook_of_table
from replicate.io.files.file import File
from replicate.io.files.fixed_width import FixedWidthFile, FixedWidthSource
from replicate.io.files.parquet import ParquetFile, ParquetSource, open_arrow
from replicate.io.files.parsed import ParsedSource
from replicate.io.files.partitions import typed_partitions
from replicate.io.files.parts import R_ENDINGS, Part, find_parts, require_same_columns, way_to_choose
from replicate.io.files.r_data import read_r
from replicate.io.files.stamp import Stamp
from replicate.io.files.statistical import (
    READERS,
    LoadedFile,
    StatisticalFile,
    StatisticalSource,
    merged_kinds,
    read_portable,
)
from replicate.io.files.text_source import TextSource
from replicate.io.plan import Plan
from replicate.io.source import Source, explaining

Opener = Callable[[list[Part], File, str], Source]
_DELIMITED = (".csv", ".tsv", ".tab", ".psv")


def _common(descriptions: list[str | None], label: str) -> str | None:
    if len(set(descriptions)) > 1:
        raise ReplicateError(f"The files of {label} were written with different weights. Open them one at a time.")
    return descriptions[0]


def _open_parquet(parts: list[Part], file: File, label: str) -> Source:
    is_arrow = parts[0].ending not in stored.PARQUET_SUFFIXES
    file._allow_only([], "Arrow IPC" if is_arrow else "Parquet")
    partitions = typed_partitions([part.partition for part in parts])
    files = [open_arrow(*each) if is_arrow else ParquetFile(*each) for each in zip(parts, partitions, strict=True)]
    return ParquetSource(files, label, _common([each.stored for each in files], label))


def _open_arrow(parts: list[Part], file: File, label: str) -> Source:
    """An opener of its own, so that a pattern which matches Parquet files too is refused."""
    return _open_parquet(parts, file, label)


def _open_text(parts: list[Part], file: File, label: str) -> Source:
    if _is_ddi(file.layout):  # IPUMS gives a codebook with a CSV extract too
        kinds = {field.name: field.kind for field in _given_codebook(str(file.layout)).fields}
        source = _open_text(parts, replace(file, layout=None), label)
        return source.described({name: kinds[name] for name in source.names if name in kinds})
    file._allow_only(["separator", "decimal", "encoding", "header_line", "data_line", "missing"], "delimited text")
    sidecars = [stored.parse_sidecar(*found) if (found := part.sidecar()) else (None, {}) for part in parts]
    description = _common([description for description, _ in sidecars], label)
    tables = [Delimited(part, file, list(types)) for part, (_, types) in zip(parts, sidecars, strict=True)]
    names = [list(dict.fromkeys([*table.names, *table.part.partition])) for table in tables]
    require_same_columns(parts, names)
    layouts, types = [table.layout for table in tables], {}
    if all(layout.exact for layout in layouts):
        file._allow_only([], "read exactly as this library wrote it")
        types = {name: dtype for name, dtype in sidecars[0][1].items() if all(s[name] == dtype for _, s in sidecars)}
    shown = marks_shown(cell for layout in layouts for row in layout.sample for cell in row.cells)
    separators = frozenset(layout.separator for layout in layouts)
    typing = Typing(label, file.missing, Decimals(file.decimal, separators, frozenset(shown)))
    return TextSource(tables, names[0], typing, description, types)


def _open_workbooks(parts: list[Part], file: File, label: str) -> Source:
    file._allow_only(["sheet", "header_line", "data_line", "missing", "decimal"], "a workbook")
    sheets = [Sheet(part, file) for part in parts]
    require_same_columns(parts, [sheet.names for sheet in sheets])
    return TextSource(sheets, sheets[0].names, Typing(label, file.missing, None))


def _open_statistical(parts: list[Part], file: File, label: str) -> Source:
    file._allow_only(["encoding"], "a Stata, SPSS or SAS file")
    files = [StatisticalFile(part, file.encoding) for part in parts]
    return StatisticalSource(files, label, _common([each.notes.description for each in files], label))


def _open_portable(parts: list[Part], file: File, label: str) -> Source:
    file._allow_only([], "an SPSS portable file")
    return StatisticalSource(list(map(read_portable, parts)), label)


def _open_r(parts: list[Part], file: File, label: str) -> Source:
    file._allow_only(["encoding"], "a file of R")
    return StatisticalSource([LoadedFile(part, *read_r(part, file)) for part in parts], label)


def _is_ddi(path: object) -> bool:
    return isinstance(path, str) and path.lower().endswith(".xml")


def _given_codebook(path: str) -> Codebook:
    if not os.path.isfile(path):
        raise ReplicateError(f"There is no file {path!r}. Pass as layout= a DDI codebook or a table of positions.")
    if _is_ddi(path):
        return ddi.read_codebook(Path(path).read_bytes(), Path(path).name)
    table = open_file(File(path, missing=None if Path(path).suffix.lower() not in _DELIMITED else ("",)))
    return codebook_of_table(pl.concat(table.batches(Plan(table.names))), f"the layout {Path(path).name!r}")


def _codebook_beside(part: Part) -> Codebook | None:
    found = part.beside(".xml")
    return ddi.read_codebook(found[1], found[0]) if found and ddi.is_codebook(found[1]) else None


def _open_fixed_width(parts: list[Part], file: File, label: str) -> Source:
    file._allow_only(["layout", "record", "encoding", "missing", "data_line"], "fixed-width text")
    given = _given_codebook(file.layout) if isinstance(file.layout, str) else file.layout
    files = []
    for part in parts:
        if (codebook := given or _codebook_beside(part)) is None:
            raise ReplicateError(
                f"Cannot tell the columns of {part.label}. For an IPUMS extract, save its DDI codebook beside it, with "
                "the same name and the ending .xml. For other fixed-width text pass layout= to rp.file; for delimited "
                "text, separator=; for another format, format=."
            )
        files.append(FixedWidthFile(part, codebook, file))
    require_same_columns(parts, [list(each.fields) for each in files])
    if len({tuple((name, f.holds, f.decimals) for name, f in sorted(each.fields.items())) for each in files}) > 1:
        raise ReplicateError(
            f"The codebooks of {label} give some column other decimals or types. {way_to_choose(parts)}"
        )
    source = FixedWidthSource(files, Typing(label, file.missing, Decimals(None, frozenset(), frozenset())))
    source.kinds = merged_kinds([each.kinds for each in files], label)
    return source


_OPENERS: dict[str, Opener] = {
    **dict.fromkeys([*_DELIMITED, ".txt"], _open_text),
    ".dat": _open_fixed_width,
    **dict.fromkeys(stored.PARQUET_SUFFIXES, _open_parquet),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], _open_arrow),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], _open_workbooks),
    **dict.fromkeys(READERS, _open_statistical),
    ".por": _open_portable,
    **dict.fromkeys(R_ENDINGS, _open_r),
}


def _opener(part: Part, file: File) -> Opener | None:
    if file.layout is not None and not (_is_ddi(file.layout) and part.ending in _DELIMITED):
        return _open_fixed_width if _OPENERS.get(part.ending, _open_text) is _open_text else _OPENERS[part.ending]
    if file.separator is not None and file.format != "fixed" and _OPENERS.get(part.ending) in (None, _open_fixed_width):
        return _open_text
    return _OPENERS.get(part.ending)


def _is_readable(part: Part, file: File) -> bool:
    """Whether a member of a zip could be the data, by the options that were given."""
    if file.format is not None:
        return part.ending in (_ending(file.format), ".dat", ".txt") or part.ending not in _OPENERS
    opener = _opener(part, file)
    if file.layout is not None:
        return part.ending not in _DELIMITED and opener is _open_fixed_width
    return opener is not None and (opener is not _open_fixed_width or part.beside(".xml") is not None)


def _ending(format: str) -> str:
    return ".dat" if format == "fixed" else f".{format}"


def _extract_of(file: File) -> File:
    """The data that a DDI codebook describes, which lies beside it."""
    path, codebook = Path(file.path), _given_codebook(file.path)
    names = [path.with_suffix(ending).name for ending in (".dat", ".csv")] + [codebook.data_name or path.stem]
    for data in (path.with_name(name + packing) for name in names for packing in ("", ".gz")):
        if data.is_file():
            return replace(file, path=str(data), layout=file.path)
    raise ReplicateError(f"{file.path!r} is a codebook, and its data, {names[-1]!r}, is not beside it. Fetch that too.")


def open_file(file: File) -> Source:
    label = repr(file.path)
    with explaining(f"read {label}"):
        if _is_ddi(file.path) and file.format is None and file.separator is None and os.path.isfile(file.path):
            file = _extract_of(file)
        parts = find_parts(file, partial(_is_readable, file=file))
        for part in parts:
            part.ending = part.ending if file.format is None else _ending(file.format)
        openers = [_opener(part, file) for part in parts]
        if None in openers or openers[0] is None:
            raise ReplicateError(
                f"Cannot tell how to read {parts[openers.index(None)].label}. The known endings are "
                f"{', '.join(_OPENERS)}, also with .gz or in a .zip. For another, pass format= to rp.file, or for text "
                "separator= or layout=; for a DuckDB file, pass rp.table(connection, name)."
            )
        if len(set(openers)) > 1:
            endings = listing(sorted({part.ending for part in parts}))
            raise ReplicateError(f"{label} holds files of several formats: {endings}. {way_to_choose(parts)}")
        if isinstance(file.layout, str) and os.path.isfile(file.layout):
            parts[0].companions.append(Stamp(Path(file.layout)))
            file = replace(file, layout=os.path.abspath(file.layout))
        opening = partial(openers[0], parts, file, label)
        if isinstance(source := opening(), ParsedSource):
            source.reopen = opening
    if lost := [name for name in parts[0].partition if name not in source.names]:
        warn(f"The folders of {label} name {listing(lost)}, which only CSV, Parquet and Arrow files get as columns.")
    return source
