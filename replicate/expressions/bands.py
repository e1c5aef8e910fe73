"""`bands`: an ordered category made by cutting a column at some values."""

import datetime
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from replicate import limits
from replicate.entry import entry_point
from replicate.errors import ReplicateError, counted, require_name

Break = float | datetime.date


@dataclass(frozen=True, repr=False)
class Bands:
    """A column cut into bands, for `with_columns` or `by`. Make one with `bands`.

    >>> import replicate as rp
    >>> rp.bands("persons", [2, 4])
    bands(persons, [2, 4])
    """

    _column: str
    _breaks: tuple[Break, ...]  # all finite
    _labels: tuple[str, ...]  # one more than the breaks

    def __repr__(self) -> str:
        return f"bands({self._column}, [{', '.join(map(_text, self._breaks))}])"


def _text(value: Break) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else str(value)


def _listed(argument: str, given: object, example: str) -> list[Any]:
    if isinstance(given, str | bytes | dict | set) or not isinstance(given, Iterable):
        raise ReplicateError(f"{argument} takes a list, such as {example}, not {given!r}.")
    items = []
    for item in given:
        items.append(item)
        limits.require_within(
            len(items), limits.BANDS, f"Items in the {argument} of bands, or more", "Use fewer bands."
        )
    return items


def _as_break(value: object) -> Break:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and abs(int(value)) < 1e38:
        return int(value)
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and not math.isnan(value):
        return float(str(value)) if "float" in type(value).__name__ else float(value)  # numpy's 32 bits as typed
    if type(value) is datetime.date:
        return value
    try:
        return datetime.date.fromisoformat(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ReplicateError(f"A break of bands is a number or a date such as '2020-12-31', not {value!r}.") from None


def _default_labels(breaks: Sequence[Break]) -> list[str]:
    texts = list(map(_text, breaks))
    below, above = ("before", "and after") if isinstance(breaks[0], datetime.date) else ("under", "and over")
    inner = [f"{low} to {below} {high}" for low, high in pairwise(texts)]
    return [f"{below} {texts[0]}", *inner, f"{texts[-1]} {above}"]


def cut(breaks: object, labels: object) -> tuple[tuple[Break, ...], tuple[str, ...]]:
    """The finite breaks, and a label for the band below each and for the one above them all."""
    given = [_as_break(each) for each in _listed("breaks", breaks, "[18, 65]")]
    finite = [each for each in given if each not in (-math.inf, math.inf)]
    are_dates = {isinstance(each, datetime.date) for each in given}
    if not finite or len(are_dates) > 1 or any(low >= high for low, high in pairwise(given)):  # type: ignore[operator]
        raise ReplicateError(
            f"The breaks of bands must be numbers, or dates, that rise, such as [18, 65], not {given}."
        )
    names = _default_labels(given)
    if labels is not None:
        own = _listed("labels", labels, "['child', 'adult', 'senior']")
        if not all(isinstance(each, str) and each for each in own) or not own or abs(len(own) - len(given)) > 1:
            raise ReplicateError(
                f"With {counted(len(given), 'break')}, bands takes {len(given) + 1} labels of text, the first for the "
                f"values below {_text(given[0])}, not {own!r}."
            )
        # With fewer labels the bands at the ends keep their own, so that no row is left out.
        start = 0 if len(own) > len(given) else 1
        names[start : start + len(own)] = own
    names = names[(given[0] == -math.inf) : len(names) - (given[-1] == math.inf)]
    if len(set(names)) < len(names):
        raise ReplicateError(f"Each band needs a label of its own, and these are {names!r}.")
    return tuple(finite), tuple(names)


@entry_point
def bands(x: str, breaks: Iterable[Break | str], labels: Iterable[str] | None = None) -> Bands:
    """An ordered category that says between which breaks a column's value lies, for `with_columns` and `by`.

    A band holds its lower break and not its upper one. A missing value stays missing.

    Args:
        x: The name of a column of numbers or dates.
        breaks: The values at which a new band starts, in rising order.
        labels: One for each band, so one more than there are breaks. With one or two fewer, they start at the first
            break, and the bands that are left keep labels such as "under 18".

    Returns:
        The bands, whose order holds in groups, comparisons and models.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> sizes = rp.bands("persons", [2, 4], labels=["alone", "small", "large"])
    >>> survey.estimate(rp.mean("income"), by=sizes).to_polars()["persons"].to_list()
    ['alone', 'small', 'large']
    """
    return Bands(require_name("x", x), *cut(breaks, labels))
