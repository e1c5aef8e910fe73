"""What a user's call passes through first: hints at misnamed arguments, and short tracebacks."""

import difflib
import functools
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Collection, Mapping
from pathlib import PurePath
from types import FrameType
from typing import Any, TypeVar, cast

from replicate.errors import ReplicateError, listing

Function = TypeVar("Function", bound=Callable[..., Any])
# What R survey, Stata and svy call our arguments.
_ELSEWHERE = {
    "psu": ("cluster", "clusters", "id", "ids"),
    "weight": ("weights", "wgt", "pweight"),
    "replicates": ("repweights", "rep_wgts"),
    "method": ("type",),
    "fay": ("rho",),
    "by": ("over", "group_by"),
    "where": ("subset", "subpop", "domain"),
}
_INSTALLED = {"site-packages", "dist-packages"}


def meant(name: str, known: Collection[str]) -> str | None:
    """Guess which argument an unknown one stands for, by other programs' names and then by its spelling."""
    translated = [ours for ours, theirs in _ELSEWHERE.items() if name in theirs and ours in known]
    return next(iter(translated or difflib.get_close_matches(name, known, n=1)), None)


def _is_users(frame: FrameType) -> bool:
    """Whether it runs code that is not ours, Python's or an installed package's."""
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    is_installed = not _INSTALLED.isdisjoint(PurePath(frame.f_code.co_filename).parts)
    return not (is_installed or package == "replicate" or package in sys.stdlib_module_names)


def _shorten(error: BaseException, earlier: BaseException | None) -> None:
    """Drop our frames from an error and its causes. A cause in the user's own function keeps the way there.

    `earlier` is what the caller was handling already, and is left alone.
    """
    error.__traceback__ = None
    seen = [error, earlier]
    while (cause := error.__cause__ or error.__context__) is not None and cause not in seen:
        if not any(_is_users(frame) for frame, _ in traceback.walk_tb(cause.__traceback__)):
            cause.__traceback__ = None
        seen.append(error := cause)


def _misnamed(name: str, parameters: Mapping[str, inspect.Parameter]) -> TypeError:
    known = [key for key, each in parameters.items() if key != "self" and each.kind != each.VAR_POSITIONAL]
    if hint := meant(name, known):
        return TypeError(f"There is no argument {name}=. Did you mean {hint}=?")
    return TypeError(f"There is no argument {name}=. It takes {listing(known, 40) or 'none by name'}.")


def entry_point(function: Function) -> Function:
    """A refusal then points at the user's own line. REPLICATE_TRACEBACK=1 keeps the whole traceback."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters.values())

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Any:
        for name in () if takes_any else options.keys() - parameters.keys():
            raise _misnamed(name, parameters)
        earlier = sys.exception()
        try:
            return function(*arguments, **options)
        except ReplicateError as error:
            if not os.environ.get("REPLICATE_TRACEBACK"):
                _shorten(error, earlier)
            raise

    return cast(Function, run)
