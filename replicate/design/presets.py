"""Agencies' ways of declaring a survey, read from presets.toml and checked against a file's columns."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from replicate.columns.names import find_name
from replicate.design.preset_files import read_preset
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, counted, listing

Arguments = dict[str, Any]  # of `Survey`


def is_expression(weight: str) -> bool:
    """Whether a weight that names no column is meant as arithmetic, and is not just misspelled."""
    return bool(re.search(r"[-+*/(]|::|^\s*case\s", weight, re.IGNORECASE))


@dataclass(frozen=True)
class PresetColumns:
    weight: str  # a column, or an expression such as "v005 / 1e6"
    prefix: str | None = None  # of the replicate weights, which are numbered from 1
    strata: str | list[str] | None = None
    psu: str | list[str] | None = None
    zone: str | None = None
    half: str | None = None
    digits: int = 1  # to which the replicates' numbers are padded

    @property
    def first_replicate(self) -> str | None:
        return self.prefix and f"{self.prefix}{1:0{self.digits}}"

    def needed(self, argument: str) -> list[str]:
        """The columns that `weight`, `strata` or `psu` reads."""
        return self.weight_columns if argument == "weight" else list(as_names(argument, getattr(self, argument)))

    def by_year(self) -> "list[PresetColumns]":
        """{yy} in a weight is any year's last two digits. The first, which no file has, is for messages."""
        years = ["yy", *(f"{year:02}" for year in range(100))] if "{yy}" in self.weight else [""]
        return [replace(self, weight=self.weight.replace("{yy}", year)) for year in years]

    @property
    def weight_columns(self) -> list[str]:
        """The columns that the weight reads."""
        return re.findall(r"\b[A-Za-z_]\w*\b(?!\s*\()", self.weight) if is_expression(self.weight) else [self.weight]

    @property
    def columns(self) -> list[str]:
        """Those that mark a file as having this layout."""
        design = *self.needed("strata"), *self.needed("psu"), self.zone, self.half
        parts = *self.weight_columns, self.first_replicate, *design
        return [name for name in parts if name]


@dataclass(frozen=True)
class Preset:
    name: str
    title: str
    source: str
    layouts: Sequence[PresetColumns]
    counts: Sequence[int] = ()  # of the replicates, in one release or another
    recipe: str | None = None  # for what constants cannot say; see preset_arguments.py
    constants: Mapping[str, Any] = field(default_factory=dict)
    person: str | None = None  # the column that numbers a household's persons, in a file that should have no more
    is_recognizable: bool = True  # whether its columns' names are its own, so that it can be suggested
    samples: Sequence[str] = ()  # the names that releases give the column of independent samples
    period: str | None = None  # the column that shows a file to hold several years or cycles
    most_strata: int = 0  # in one period, for a file without that column
    overlaps: bool = False  # whether neighbouring periods share PSUs or respondents, and so are not independent

    def layout_of(self, names: Sequence[str], weight: object = None) -> PresetColumns:
        """Of the layouts that the file has whole, or else has the most of: that of the user's weight, or the first."""
        lowered = {name.lower() for name in names}

        def found(layout: PresetColumns) -> tuple[float, bool]:
            there = [name.lower() in lowered for name in layout.columns]
            return math.inf if all(there) else sum(there), str(weight).lower() == layout.weight.lower()

        return max(self.layouts, key=found)

    def column(self, name: str | None, names: Sequence[str], argument: str | None = None) -> str:
        found = None if name is None else find_name(name, names)
        if found is None:
            way_out = "" if argument is None else f" Name another with {argument}=, or check the preset."
            raise ReplicateError(
                f"Preset {self.name!r} ({self.title}) needs the column {name!r}, which is not in the data.{way_out} "
                "rp.inspect shows what fits a file."
            )
        return found

    def numbered(self, prefix: str, names: Sequence[str], count: int | None = None) -> list[str]:
        """The columns from PREFIX1 on: `count` of them, or else all, which must be as many as some release has."""
        pattern = re.compile(f"{re.escape(prefix)}([0-9]+)", re.IGNORECASE)
        numbers = [(int(match[1]), name) for name in names if (match := pattern.fullmatch(name)) and int(match[1])]
        found = dict(numbers)
        if len(found) < len(numbers):
            twins = [name for number, name in numbers if number == next(n for n, each in numbers if found[n] != each)]
            raise ReplicateError(
                f"The columns {listing(twins)} are the same replicate. List the right ones in replicates=."
            )
        last = max(found, default=max(self.counts, default=0))
        expected = count or min((each for each in self.counts if each >= last), default=max(self.counts, default=0))
        digits = next((each.digits for each in self.layouts if each.prefix == prefix), 1)
        first = f"{prefix}{1:0{digits}}"
        wanted = f"Preset {self.name!r} expects the {expected} replicate weights {first} to {prefix}{expected}"
        if not found:
            raise ReplicateError(
                f"{wanted}, and the data has none. If they come in a file of their own, declare the survey without "
                f"the preset, and then call .join_replicates(file, on=..., preset={self.name!r})."
            )
        if absent := [f"{prefix}{number:0{digits}}" for number in range(1, expected + 1) if number not in found]:
            raise ReplicateError(
                f"{wanted}, and the data lacks {counted(len(absent), 'column')}: {listing(absent)}. "
                "Standard errors need them all, so make the extract again."
            )
        if count is None and last > expected:
            raise ReplicateError(f"{wanted}, but the data goes on to {found[last]!r}. Check the preset.")
        return [found[number] for number in range(1, expected + 1)]


def _preset(name: str, table: Mapping[str, Any]) -> Preset:
    """What is not a field of `Preset` is an argument of `Survey`."""
    own = {each.name: table[each.name] for each in fields(Preset) if each.name in table}
    constants = {key: value for key, value in table.items() if key not in own}
    own["layouts"] = [layout for each in table["layouts"] for layout in PresetColumns(**each).by_year()]
    return Preset(name, constants=constants, **own)


@cache
def all_presets() -> dict[str, Preset]:
    tables = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return {name: _preset(name, table) for name, table in tables.items()}


def find_preset(name: object) -> Preset:
    """By its name, or by the path of a user's file, as in "ours.toml" or, for one of several, "ours.toml:adults"."""
    if in_file := re.fullmatch(r"(.*\.toml)(?::([^/\\]*))?", str(name), re.IGNORECASE):
        own, table = read_preset(in_file[1], in_file[2] or "")
        # Under a name of its own, a result never claims an agency's constants for the user's.
        return _preset(f"{Path(in_file[1]).name}:{own}" if in_file[2] else Path(in_file[1]).name, table)
    known, key = all_presets(), str(name).lower().replace("_", "-")
    if key not in known:
        close = difflib.get_close_matches(key, known, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ReplicateError(
            f"There is no preset {name!r}. {hint}The presets are {listing(list(known), 50)}. For your own, give the "
            "path of its .toml file."
        )
    return known[key]


def _variance(preset: Preset) -> str:
    layout, constants = preset.layouts[0], preset.constants
    if layout.strata or layout.psu:
        text = (
            f"strata {' x '.join(layout.needed('strata')) or 'none'}, PSUs {', '.join(layout.needed('psu')) or 'none'}"
        )
    elif layout.zone:
        text = f"a replicate for {preset.recipe} ({layout.zone}, {layout.half})"
    elif layout.prefix is None:
        text = "no design"
    else:
        text = f"{layout.first_replicate} to {layout.prefix}{' or '.join(map(str, preset.counts)) or 'R'}"
    options = (
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in constants.items()
    )
    return ", ".join([text, *options])


def described(chosen: Iterable[Preset]) -> pl.DataFrame:
    rows = [(each.name, each.title, each.layouts[0].weight, _variance(each), each.source) for each in chosen]
    return pl.DataFrame(rows, schema=["preset", "survey", "weight", "variance", "source"], orient="row")


@entry_point
def presets() -> pl.DataFrame:
    """The presets that `Survey` takes: what each declares, and where its constants were read.

    Returns:
        A Polars frame with the columns `preset`, `survey`, `weight`, `variance` and `source`.

    >>> import replicate as rp
    >>> rp.presets().filter(preset="acs").select("weight", "variance").row(0)
    ('PWGTP', 'PWGTP1 to PWGTP80, method=sdr')
    """
    return described(all_presets().values())
