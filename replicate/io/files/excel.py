"""The cells of one sheet of a workbook, as text. A sheet is loaded whole."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import polars as pl

from replicate.errors import ReplicateError, counted, first_line, listing, warn
from replicate.io.files import header
from replicate.io.files.decimals import as_number
from replicate.io.files.file import File
from replicate.io.files.parts import Part

if TYPE_CHECKING:
    from fastexcel import ExcelReader


def _choose_sheet(book: "ExcelReader", wanted: str | int | None, part: Part) -> str:
    names = book.sheet_names
    if wanted is None:
        sheets = (book.load_sheet(name, header_row=None, n_rows=1) for name in names)
        used = {sheet.name: sheet.visible == "visible" for sheet in sheets if sheet.width}
        choices = [name for name, visible in used.items() if visible] or list(used) or names[:1]
        if len(choices) > 1:
            raise ReplicateError(
                f"{part.label} has the sheets {listing(choices)}. To name one, pass sheet= to rp.file."
            )
        if hidden := [name for name in used if name not in choices]:
            warn(f"Read the sheet {choices[0]!r} of {part.label}, not the hidden {listing(hidden)}. See sheet=.")
        return choices[0]
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise ReplicateError(f"{part.label} has no sheet {wanted!r}. Its sheets are {listing(names, 20)}.")


def _exact(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """As text, the reader rounds a number to nine decimals, and gives every date a time."""
    rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
    exact = numbers.cast(pl.String).zip_with(rounded, text)
    return exact.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "$1")


def _typed_as_text(text: pl.Series, is_text: pl.Series, decimal: str) -> pl.Series:
    """True numbers always have a point, so the user's decimal mark applies only to cells of text."""
    cells = pl.DataFrame({"text": text, "is_text": is_text})
    number = as_number(pl.col("text").str.strip_chars(header.PADDING), decimal)
    return cells.select(pl.coalesce(pl.when("is_text").then(number), "text")).to_series()


def _load(part: Part, wanted: str | int | None, decimal: str | None) -> pl.DataFrame:
    """Every row from the first, with columns named by their places."""
    import fastexcel

    try:
        book = fastexcel.read_excel(part.with_ending(part.ending))
        name = _choose_sheet(book, wanted, part)
        cells, errors = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_arrow_with_errors()
        numbers = pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float"))
        # Only a true number can be read as a Boolean.
        truths = decimal and pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes="boolean"))
    except fastexcel.FastExcelError as error:
        raise ReplicateError(
            f"Cannot read {part.label}: {first_line(error)}. Save it again as a workbook with no password, or as CSV."
        ) from error
    if errors is not None and errors.errors:
        warn(
            f"{part.label} has an error such as #DIV/0! in {counted(len(errors.errors), 'cell')} (first: row "
            f"{min(error.position[0] for error in errors.errors) + 1:,}). Such cells are read as missing."
        )
    columns = [_exact(*pair) for pair in zip(pl.DataFrame(cells), numbers, strict=True)]
    if decimal is not None and isinstance(truths, pl.DataFrame):
        columns = [_typed_as_text(text, truth.is_null(), decimal) for text, truth in zip(columns, truths, strict=True)]
    return pl.DataFrame([column.alias(str(place)) for place, column in enumerate(columns)])


def _read_sheet(part: Part, file: File) -> pl.DataFrame:
    grid = _load(part, file.sheet, file.decimal)
    if grid.is_empty():
        raise ReplicateError(f"The sheet of {part.label} is empty. To name another, pass sheet= to rp.file.")
    filled = pl.any_horizontal(pl.all().str.strip_chars(header.PADDING) != "")
    grid = grid.with_columns(line=pl.int_range(1, pl.len() + 1)).filter(
        grid.select(filled).to_series(), pl.col("line") >= (file.header_line or 1)
    )

    def rows(frame: pl.DataFrame) -> list[header.Row]:
        return [header.Row(line, [cell or "" for cell in cells]) for *cells, line in frame.iter_rows()]

    head = rows(grid.head(header.HEAD_ROWS))
    place = header.choose_header(head, part, file.header_line)
    first = place + 1 + header.first_row(head[place], head[place + 1 :], part, file)
    names = header.column_names(head[place], head[first:], part)
    body = grid.slice(first).filter(pl.col("line") >= (file.data_line or 1))
    header.require_unnamed_empty(body.lazy(), names, part)
    header.notice_totals(rows(body.tail(20)), part)
    if body.height and (skipped := body["line"][-1] - max(head[place].line, (file.data_line or 1) - 1) - body.height):
        warn(f"Skipped {counted(skipped, 'row')} of {part.label} with no values.")
    return header.by_name(body.lazy(), names).collect()


class Sheet:
    def __init__(self, part: Part, file: File) -> None:
        self.part, self._cells = part, _read_sheet(part, file)
        self.names, part.is_loaded = self._cells.columns, True

    def number_type(self, name: str) -> None:
        """Its cells are text already."""

    def cells(self, numbers: Mapping[str, pl.DataType]) -> pl.LazyFrame:
        return self._cells.lazy()
