"""Numbers written with a decimal comma, or with marks between thousands."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from replicate.errors import ReplicateError, warn

_SIGN, _SPACES = "[-+\u2212]?", " '\xa0\u2009\u2019\u202f"
COULD_BE_NUMBER = rf"^{_SIGN}[0-9.,{_SPACES}]+(?:[eE][-+]?[0-9]+)?$"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_OTHER[decimal]}{_SPACES}][0-9]{{3}})+)"
    return rf"^{_SIGN}(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    patterns = {mark: re.compile(_pattern(mark)) for mark in _OTHER}
    marked = {cell.strip() for cell in cells if "," in cell or "." in cell}
    readings = ([mark for mark, pattern in patterns.items() if pattern.match(cell)] for cell in marked)
    return {marks[0] for marks in readings if len(marks) == 1}


def plain(value: pl.Expr, decimal: str) -> pl.Expr:
    """The same number as Polars reads it."""
    return value.str.replace_many({**dict.fromkeys(_OTHER[decimal] + _SPACES, ""), decimal: ".", "\u2212": "-"})


def as_number(value: pl.Expr, decimal: str) -> pl.Expr:
    """As `plain`, and null for what is not a number with this decimal mark."""
    return pl.when(value.str.contains(_pattern(decimal))).then(plain(value, decimal))


def mark_evidence(value: pl.Expr) -> pl.Expr:
    """What the values of a column say of its decimal mark. Missing values are null."""
    unbounded = value.str.contains(r"(?i)^[-+]?(?:nan|inf|infinity)$")
    return pl.struct(
        *((value.str.contains(_pattern(mark)) | unbounded).all().alias(f"fits{mark}") for mark in _OTHER),
        *(pl.when(value.str.contains(mark, literal=True)).then(value).max().alias(f"with{mark}") for mark in _OTHER),
        *(
            (value.is_null() | plain(value, mark).cast(pl.Int64, strict=False).is_not_null())
            .all()
            .alias(f"whole{mark}")
            for mark in _OTHER
        ),
    )


def merged_evidence(batches: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What `mark_evidence` says of a column, from what it says of each batch."""
    answers = {question: [batch[question] for batch in batches] for question in batches[0]}
    return {
        question: max(filter(None, each), default=None) if question.startswith("with") else all(each)
        for question, each in answers.items()
    }


@dataclass(frozen=True)
class Decimals:
    """What is known of a file's decimal mark before any column is read in full."""

    given: str | None
    separators: frozenset[str]
    shown: frozenset[str]  # by the head of the file

    @property
    def point_is_safe(self) -> bool:
        """Whether 1.234 can be taken at its face value."""
        if self.given is not None:
            return self.given == "."
        if ";" in self.separators:
            return self.shown == {"."}
        return self.shown != {","}

    def choose(self, found: Mapping[str, Any], subject: str) -> str | None:
        """The decimal mark of one column, or None if it is text."""
        fitting = [mark for mark in _OTHER if found[f"fits{mark}"]]
        if self.given == "," and fitting == ["."]:
            warn(f"{subject} has decimal points, as in {found['with.']!r}, so decimal=',' was not applied to it.")
        if self.given is not None:
            return self.given if self.given in fitting else None
        if fitting == [","] and "," in self.separators and found["with,"]:
            warn(
                f"{subject} was read with decimal commas, as in {found['with,']!r}. To confirm that, pass decimal=',' "
                "to rp.file; to keep the column as text, decimal='.'."
            )
        if len(fitting) < 2:
            return next(iter(fitting), None)
        example = found["with,"] or found["with."]
        if example is None or (not found["with,"] and self.point_is_safe):
            return "."
        if not found["with."] and self.shown == {","} and "," not in self.separators:
            return ","
        mark = "," if found["with,"] else "."
        raise ReplicateError(
            f"{subject} has values such as {example!r}, in which {mark!r} could mark decimals or thousands. To say "
            "which is the decimal mark, pass decimal='.' or decimal=',' to rp.file."
        )
