"""From columns of text to typed ones. A column's type is settled by all of its values."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from replicate.columns.spelling import MISSING_MARKS
from replicate.errors import counted, warn
from replicate.io.files.decimals import COULD_BE_NUMBER, Decimals, mark_evidence, merged_evidence, plain
from replicate.io.files.header import PADDING
from replicate.io.plan import named

TRUTHS = {spelling: word == "true" for word in ("true", "false") for spelling in (word, word.title(), word.upper())}
# As numbers, codes would lose their leading zeros, and long ones their last digits.
_PADDED, _LONG = "0[0-9]+", "[0-9]{16,}"


def _look_closely(cells: pl.Series, missing: Sequence[str]) -> dict[str, int]:
    """Each distinct value counts once, except for NA."""
    trimmed = cells.str.strip_chars(PADDING)
    values = trimmed.unique()
    values = values.filter(~values.is_in([*MISSING_MARKS, *missing]))
    words = values.filter(values.cast(pl.Float64, strict=False).is_null())
    counts = {
        "values": len(values),
        "integers": values.cast(pl.Int64, strict=False).count(),
        "padded": values.str.contains(f"^{_PADDED}$").sum(),
        "long": values.str.contains(f"^{_LONG}$").sum(),
        "words": len(words),
        "truths": words.is_in(list(TRUTHS)).sum(),
        "capitals": words.str.contains("^[A-Z]{2}$").sum(),
        "numerals": words.str.contains(COULD_BE_NUMBER).sum(),
        "unusual": words.str.contains("[^ -~]").sum(),
        "NA": (trimmed == "NA").sum(),
    }
    return {kind: int(count) for kind, count in counts.items()}


def gather_evidence(cells: pl.DataFrame, found: Mapping[str, Counter[str]], missing: Sequence[str]) -> None:
    """Add a batch to each column's counts of kinds of value. Bare numbers, which are most cells, are only counted."""
    questions: list[pl.Expr] = []
    for place, name in enumerate(found):
        text = named(name)
        odd = text.cast(pl.Float64, strict=False).is_null() | text.str.contains(f"^(?:{_PADDED}|{_LONG})$")
        odd = odd | text.is_in(missing) if missing else odd
        whole = text.cast(pl.Int64, strict=False).is_not_null()
        questions += [text.alias(f"text{place}"), odd.alias(f"odd{place}"), whole.alias(f"whole{place}")]
    answers = cells.select(questions)
    for place, counts in enumerate(found.values()):
        texts, odds, wholes = (answers.get_column(f"{kind}{place}") for kind in ("text", "odd", "whole"))
        others = texts.filter(odds).drop_nulls()
        counts.update(values=texts.count() - len(others), integers=int((wholes & ~odds).sum()))
        if len(others):
            counts.update(_look_closely(others, missing))


Conversion = Callable[[pl.Expr], pl.Expr]


@dataclass(frozen=True)
class Column:
    dtype: pl.DataType
    convert: Conversion
    decimal: str | None = None
    is_padded: bool = False  # whether it is digits, some with leading zeros


def written_column(dtype: pl.DataType) -> Column:
    """A column as this library wrote it: nothing is trimmed, and only an empty cell is missing."""
    if dtype == pl.Boolean:
        return Column(dtype, lambda text: text.replace_strict(TRUTHS, return_dtype=dtype))
    if isinstance(dtype, pl.Date | pl.Datetime | pl.Time):
        return Column(dtype, lambda text: text.str.strptime(dtype))
    return Column(dtype, lambda text: text.cast(dtype))


def _without(value: pl.Expr, marks: Sequence[object]) -> pl.Expr:
    return pl.when(~value.is_in(list(marks))).then(value) if marks else value


def _are_codes(found: Mapping[str, int]) -> bool:
    return not found["words"] and bool(found["padded"] or found["long"])


@dataclass(frozen=True)
class Typing:
    label: str
    missing: tuple[str, ...] | None
    decimals: Decimals | None  # None where true numbers are not stored as text

    @property
    def point_is_safe(self) -> bool:
        return self.decimals is None or self.decimals.point_is_safe

    def value(self, text: pl.Expr) -> pl.Expr:
        return _without(text.str.strip_chars(PADDING), [*MISSING_MARKS, *(self.missing or ())])

    def declared_text(self) -> Column:
        """Only a blank is missing, and what the user says is."""
        return Column(pl.String(), lambda text: _without(text.str.strip_chars(PADDING), ["", *(self.missing or ())]))

    def numbers(self, dtype: pl.DataType, decimal: str | None = None) -> Column:
        """What does not parse is null."""

        def convert(text: pl.Expr) -> pl.Expr:
            value = self.value(text) if self.missing or decimal else text.str.strip_chars(PADDING)
            value = value if decimal is None else plain(value, decimal)
            return self.without_codes(value.cast(dtype, strict=False), dtype)

        return Column(dtype, convert, decimal)

    def without_codes(self, number: pl.Expr, dtype: pl.DataType) -> pl.Expr:
        """The code -9 is missing too where it is written -9.0."""
        if not self.missing:
            return number
        codes = pl.Series(self.missing, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
        codes = (codes.filter(codes % 1 == 0) if dtype.is_integer() else codes).cast(dtype, strict=False)
        return _without(number, codes.drop_nulls().to_list())

    def are_plain_numbers(self, found: Mapping[str, int]) -> bool:
        is_clear = found["integers"] == found["values"] or self.point_is_safe
        return is_clear and not (found["words"] or found["padded"] or found["long"])

    def so_far(self, found: Mapping[str, int]) -> Column:
        """Plain numbers, in the type that the values up to here need."""
        return self.numbers(pl.Int64() if found["integers"] == found["values"] else pl.Float64())

    def _text(self, name: str, found: Mapping[str, int]) -> Column:
        marks: Sequence[str] = self.missing or ()
        if found["values"] and not found["words"]:
            marks = [*marks, *MISSING_MARKS]  # among codes made of digits, NA is no code
        elif self.missing is None:
            countries = found["capitals"] == found["values"]
            marks = ["."] if countries else [".", "NA"]
            if found["NA"]:
                reading = "kept as text, like its other codes of two capitals" if countries else "read as missing"
                warn(
                    f"Column {name!r} of {self.label} holds text, and 'NA' in {counted(found['NA'], 'row')} is "
                    f"{reading}. If NA means missing, pass missing='NA' to rp.file; if it is a code, missing=''."
                )

        def convert(text: pl.Expr) -> pl.Expr:
            value = text.str.strip_chars(PADDING)
            if found["unusual"]:
                # macOS stores accents apart from their letters, and Windows breaks lines its own way.
                value = value.str.normalize("NFC").str.replace_all("\r\n?", "\n")
            return _without(value, ["", *marks])

        return Column(pl.String(), convert, is_padded=bool(found["padded"]) and not found["words"])

    def _settle(self, name: str, found: Mapping[str, int]) -> Column | None:
        """None if the decimal mark has to be looked into."""
        if found["integers"] == found["values"]:
            # One country's file may hold nothing but the code NA.
            text = found["padded"] or (self.missing is not None and found["NA"] and not found["values"])
            return self._text(name, found) if text else self.numbers(pl.Int64())
        if not found["words"] and self.point_is_safe:
            return self._text(name, found) if _are_codes(found) else self.numbers(pl.Float64())
        if found["truths"] == found["values"]:
            return Column(pl.Boolean(), lambda text: self.value(text).replace_strict(TRUTHS, return_dtype=pl.Boolean))
        if found["numerals"] != found["words"]:
            return self._text(name, found)
        if self.decimals is not None:
            return None
        warn(
            f"Column {name!r} of {self.label} has numbers that were typed as text, with commas or marks between "
            "thousands, and is read as text. To read them as numbers, pass decimal=',' or decimal='.' to rp.file."
        )
        return self._text(name, found)

    def learn(
        self, evidence: Mapping[str, Mapping[str, int]], texts: Callable[[Sequence[str]], Iterable[pl.DataFrame]]
    ) -> dict[str, Column]:
        """`texts` gives the cells of some columns. It is asked for those whose numbers are not written plainly."""
        columns = {name: column for name, found in evidence.items() if (column := self._settle(name, found))}
        doubtful = [name for name in evidence if name not in columns]
        questions = [mark_evidence(self.value(named(name))).alias(name) for name in doubtful]
        answers = [batch.select(questions).row(0, named=True) for batch in texts(doubtful)] if doubtful else []
        for name in doubtful:
            found = merged_evidence([each[name] for each in answers])
            assert self.decimals is not None
            mark = self.decimals.choose(found, f"Column {name!r} of {self.label}")
            if mark is None or (mark == "." and _are_codes(evidence[name])):
                columns[name] = self._text(name, evidence[name])
            else:
                columns[name] = self.numbers(pl.Int64() if found[f"whole{mark}"] else pl.Float64(), mark)
        return columns
