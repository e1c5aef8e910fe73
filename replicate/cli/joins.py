"""The files that --join names, each with its own options."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import replicate as rp
from replicate.cli.options import split_names
from replicate.cli.recipe import JOIN_KEYS
from replicate.cli.wording import as_option, in_shell_terms
from replicate.columns.names import find_name, matching_names
from replicate.design.presets import find_preset
from replicate.errors import ReplicateError, listing
from replicate.io.inputs import open_source
from replicate.io.source import Source


def _parsed(text: str) -> dict[str, Any]:
    """FILE;KEY=VALUE;KEY=VALUE. A semicolon that no key follows belongs to the name or the value before it."""
    path, *pieces = re.split(r";\s*([a-z_-]+)=", text)
    options: dict[str, Any] = {"path": path}
    for written, value in zip(pieces[::2], pieces[1::2], strict=True):
        if (key := written.replace("-", "_")) not in JOIN_KEYS or key == "path":
            raise ReplicateError(f"--join takes after its file {listing(list(JOIN_KEYS)[1:], 20)}, not {written!r}.")
        if key == "missing":
            options.setdefault(key, []).append(value)
        else:
            options[key] = int(value) if key.endswith("_line") and value.isdecimal() else value
    return options


def _as_own_option(name: str, value: str) -> str:
    bare = value.strip("'") if value else "..."
    return f'--join "FILE;{name}={bare}"' if name in JOIN_KEYS else as_option(name, value)


def _opened(path: str, options: Mapping[str, Any]) -> Source:
    """The options for reading are the data's, so a message about this file must not send the user to one of those."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            return open_source(rp.file(path, **options))
    except ReplicateError as error:
        raise ReplicateError(in_shell_terms(str(error), _as_own_option)) from error
    finally:
        for each in caught:
            warnings.warn(in_shell_terms(str(each.message), _as_own_option), each.category, stacklevel=1)


@dataclass(frozen=True, eq=False)
class Join:
    source: Source
    on: dict[str, str]
    weight: str | None

    @classmethod
    def of(cls, given: str | Mapping[str, Any], on: Sequence[str] | None, names: Sequence[str]) -> "Join":
        """`on` is the key of the files that name none, among the data's `names`."""
        options = _parsed(given) if isinstance(given, str) else dict(given)
        path, weight, keys = options.pop("path"), options.pop("weight", None), options.pop("on", on)
        if keys is None:
            raise ReplicateError("--join FILE and --on KEY go together.")
        source = _opened(path, options)
        pairs = (key.partition("=") for key in split_names([keys] if isinstance(keys, str) else keys, names) or ())
        return cls(source, {own.strip(): (theirs or own).strip() for own, _, theirs in pairs}, weight)


def _holds(wanted: str | Sequence[str], names: Sequence[str]) -> bool:
    """Whether there is a column that a pattern, a list with commas or a list names."""
    listed = [part.strip() for part in wanted.split(",")] if isinstance(wanted, str) else wanted
    if any(find_name(each, names) for each in listed):
        return True
    return isinstance(wanted, str) and len(matching_names("replicates", wanted, names)) > 1


def of_replicates(
    joins: Sequence[Join], names: Sequence[str], replicates: str | Sequence[str] | None, preset: str | None
) -> Join | None:
    """The file that has the replicates, or the columns of a preset that the data lacks. None if the data has them."""
    if not joins:
        return None
    if replicates is None and preset is not None:
        layout = find_preset(preset).layout_of([*names, *(name for join in joins for name in join.source.names)])
        if layout.prefix is not None:
            replicates = f"{re.escape(layout.prefix)}[0-9]+"
        else:
            lacking = [name for name in layout.columns if not find_name(name, names)]
            return next((join for join in joins if _holds(lacking, join.source.names)), None)
    if replicates is None:
        return None
    found = next((join for join in joins if _holds(replicates, join.source.names)), None)
    # If no file has them, the refusal comes from the one where they were most likely sought.
    return found or (None if _holds(replicates, names) else joins[-1])
