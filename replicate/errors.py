"""The error and the warning, and the checks and phrases that their messages share."""

import difflib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any


class ReplicateError(Exception):
    """A request that cannot be met. The message names the cause and the way out.

    >>> import replicate as rp
    >>> try:
    ...     rp.brr(fay=2)
    ... except rp.ReplicateError as error:
    ...     print(error)
    fay must be at least 0 and below 1, not 2.
    """


class NotPushed(ReplicateError):
    """What SQL cannot do. DuckDB then streams its rows to Python, and any other database refuses."""

    def __init__(self, reason: str, way_out: str) -> None:
        super().__init__(reason, way_out)
        self.reason, self.way_out = reason, way_out

    def __str__(self) -> str:
        return f"This cannot be done in SQL: {self.reason}. {self.way_out}"


class ReplicateWarning(UserWarning):
    """A result that was computed, but rests on something that the caller should know.

    >>> import warnings
    >>> import replicate as rp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", rp.ReplicateWarning)
    """


def warn(message: str) -> None:
    """Warn at the line that called into the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("replicate", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReplicateWarning, stacklevel=level)


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def first_line(error: BaseException) -> str:
    """The gist of another library's message, without its query plan."""
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(".") if lines else type(error).__name__


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ReplicateError(f"{argument} must be one of {listing(list(choices), 20)}, not {value!r}.")


def require_flag(argument: str, value: object) -> None:
    """Any text would count as true, "no" and a column's name too."""
    import numpy as np  # the command loads this module before it is ready for Ctrl-C

    if not isinstance(value, bool | np.bool_):
        raise ReplicateError(f"{argument} must be True or False, not {value!r}.")


def is_number(value: object) -> bool:
    """Whether it is real and a float can hold it. Infinity counts, and NaN does not."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
    except OverflowError:
        return False


def as_level(level: Any) -> float:
    if not (is_number(level) and 0 < level < 1):
        raise ReplicateError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def as_flag(argument: str, value: object) -> bool:
    """As `require_flag`, for an argument that also takes 1, 0 and None."""
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) in (0, 1)):
        require_flag(argument, value)
    return bool(value)


def require_whole_number(argument: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or not is_number(value) or int(value) < least:
        raise ReplicateError(f"{argument} must be a whole number of at least {least}, not {value!r}.")


def require_name(argument: str, value: object) -> str:
    if not isinstance(value, str):
        raise ReplicateError(
            f"{argument} takes the name of a column, not a {type(value).__name__}. "
            "To use an expression, add it as a column first: survey.with_columns(name=expression)."
        )
    return value


def as_names(argument: str, value: object) -> tuple[str, ...]:
    """None, a name or a list of names, as a tuple."""
    if value is None:
        return ()
    names = tuple(require_name(argument, item) for item in (value if isinstance(value, list | tuple) else [value]))
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ReplicateError(f"{argument} names {repeated!r} more than once. Name each column once.")
    return names


def _plausible_pattern(name: str, available: Sequence[str]) -> str | None:
    """The pattern of the columns that look like a variable's plausible values, as PV1MATH and PVLIT1 do."""
    for pattern in (f"PV[0-9]+{re.escape(name.upper())}", f"PV{re.escape(name.upper())}[0-9]+"):
        if sum(bool(re.fullmatch(pattern, each, re.IGNORECASE)) for each in available) > 1:
            return pattern
    return None


def require_columns(wanted: Collection[str], available: Sequence[str], role: str = "Column") -> None:
    known = set(available)
    missing = [name for name in dict.fromkeys(wanted) if name not in known]
    if not missing:
        return
    by_lower_case = {name.lower(): name for name in available}
    close = difflib.get_close_matches(missing[0].lower(), by_lower_case, n=1)
    hint = f"Did you mean {by_lower_case[close[0]]!r}?" if close else f"The columns are {listing(available, 20)}."
    if pattern := _plausible_pattern(missing[0], available):
        hint = f"To pool its plausible values, pass plausible={{{missing[0]!r}: {pattern!r}}}."
    elif coded := re.fullmatch(r"i(?:b\d+)?\.(.+)", missing[0]):
        # The nearest name would be the bare column, whose codes a formula takes for numbers.
        hint = f"In a formula, Stata's {missing[0]} is written C({coded[1]})."
    others = f" (nor {listing(missing[1:])})" if missing[1:] else ""
    raise ReplicateError(f"{role} {missing[0]!r} is not in the data{others}. {hint}")
