"""A file, with the options that settle what it leaves open."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import get_args

from replicate.entry import entry_point
from replicate.errors import ReplicateError, is_number, require_choice, require_whole_number
from replicate.io.files.fields import Codebook, codebook_of_mapping
from replicate.options import DecimalMark, FileFormat


@dataclass(frozen=True)
class File:
    """A file or glob, and how to read it. Make one with `file`.

    >>> import replicate as rp
    >>> rp.file(rp.example("households"), missing=-9).missing
    ('-9',)
    """

    path: str
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    missing: tuple[str, ...] | None = None
    sheet: str | int | None = None
    member: str | None = None
    data_line: int | None = None
    format: str | None = None
    layout: str | Codebook | None = None
    record: str | None = None

    def _allow_only(self, options: Collection[str], kind: str) -> None:
        for option in (field.name for field in fields(self)):
            if option not in ("path", "member", "format", *options) and getattr(self, option) is not None:
                raise ReplicateError(f"{option}= does not apply to {self.path!r}, which is {kind}. Leave it out.")


def _separator(given: object) -> str:
    # A tab is hard to type in a shell.
    text = "\t" if isinstance(given, str) and given in ("tab", r"\t") else given
    if not isinstance(text, str) or len(text) != 1 or not text.isascii() or text.isalnum() or text in '"\r\n':
        raise ReplicateError(f"separator must be one character, such as ';' or '|', or 'tab', not {given!r}.")
    return text


def _require_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError) as error:
        raise ReplicateError(
            f"{name!r} is not an encoding. Use a name such as 'utf-8', 'cp1252', 'cp1251' or 'shift_jis'."
        ) from error


def _marks(given: object) -> tuple[str, ...]:
    marks = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(mark, str) or is_number(mark) for mark in marks):
        raise ReplicateError(f"missing takes text or a number, or a list of them, such as ['NA', -9], not {given!r}.")
    if any(re.search("[\ud800-\udfff]", str(mark)) for mark in marks):
        raise ReplicateError(f"missing={given!r} holds a character that is not text. Check the terminal's encoding.")
    return tuple(str(mark).strip() for mark in marks)


def _layout(given: object) -> str | Codebook:
    if isinstance(given, Mapping):
        return codebook_of_mapping(given)
    if not isinstance(given, str | os.PathLike):
        raise ReplicateError(
            "layout takes a dict such as {'age': (1, 3)}, or the path of a DDI codebook or of a table of positions, "
            f"not a {type(given).__name__}."
        )
    return os.path.expanduser(given)


@entry_point
def file(
    path: str | os.PathLike[str],
    *,
    separator: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    data_line: int | None = None,
    format: FileFormat | None = None,
    layout: str | os.PathLike[str] | Mapping[str, Sequence[int | str]] | None = None,
    record: str | None = None,
) -> File:
    r"""A file or glob for `Survey` to read, with options. Most files need none: a message asks for the one that is.

    Args:
        path: The file's path, a glob for several files, or a partitioned folder.
        separator: The character between the cells of a text file, or "tab".
        decimal: "." or ",". The other one may then group thousands. In a workbook it reads numbers typed as text.
        encoding: That of a text file with no byte-order mark, such as "cp1250".
        header_line: The line or spreadsheet row that holds the column names, counted from 1.
        missing: Values that mean missing in every column. In columns of text they take the place of NA and ".".
        sheet: The name of a workbook's sheet, or its number, counted from 1.
        member: The name of a file in a zip, or a pattern such as "psam_p*.csv". Or that of a data frame in an
            .rda file.
        data_line: The line or spreadsheet row of the first respondent, counted from 1, as below a row of units.
        format: The format, named by its usual ending, for a file that has another. "fixed" is fixed-width text.
        layout: The columns of a fixed-width file. A dict gives each name its first and last position, counted from
            1, and then perhaps "text", "number" or a count of implied decimals. A path names a DDI codebook, or a
            table of positions.
        record: In a hierarchical extract, the type of record that makes the rows, such as "H".

    Returns:
        The path with its options. Nothing is read yet.

    >>> import pathlib, tempfile
    >>> import replicate as rp
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "rents.csv").write_text("weight;rent\n1;1.200\n3;800\n2;-9\n")
    >>> rents = rp.Survey(rp.file(folder / "rents.csv", decimal=",", missing=-9), weight="weight")
    >>> rents.to_polars()["rent"].to_list()
    [1200, 800, None]
    """
    if not isinstance(path, str | os.PathLike):
        raise ReplicateError(f"A file is named by its path, not by a {type(path).__name__}. Pass a frame as it is.")
    if decimal is not None:
        require_choice("decimal", decimal, get_args(DecimalMark))
    if encoding is not None:
        _require_encoding(encoding)
    if header_line is not None:
        require_whole_number("header_line", header_line, 1)
    if sheet is not None and not isinstance(sheet, str):
        require_whole_number("sheet", sheet, 1)
    if member is not None and not isinstance(member, str):
        raise ReplicateError(f"member takes the name of a file in the zip, or a pattern, not {member!r}.")
    if data_line is not None:
        require_whole_number("data_line", data_line, 1)
    if format is not None:
        require_choice("format", format, get_args(FileFormat))
    return File(
        os.path.expanduser(path),
        None if separator is None else _separator(separator),
        decimal,
        encoding,
        header_line,
        None if missing is None else _marks(missing),
        sheet,
        member,
        data_line,
        format,
        None if layout is None else _layout(layout),
        None if record is None else str(record),
    )
