"""Which rows of a result are compared with which, and the labels of their differences."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Integers
from replicate.columns.levels import Labels, level_text, place_of
from replicate.columns.names import find_name
from replicate.errors import ReplicateError, listing, require_name
from replicate.results.groups import RESERVED, GroupColumn
from replicate.results.presentation import Presentation
from replicate.statistics.outcome import setting_text, settings_of

ABSENT = -1  # in place of a row that the result lacks
_RULES = ("first", "previous", "overall", "all", "pairs")
_OWN = ("statistic", "variable", "term")


@dataclass(frozen=True)
class _Split:
    """A result's labels, split into the one whose levels are compared and the others, which the rows must share."""

    levels: pl.Series
    keys: list[pl.Series]
    own: dict[str, pl.Series]
    is_compared: list[bool]

    @classmethod
    def of(cls, rows: pl.DataFrame, count: int, between: str) -> "_Split":
        keys, own = rows.get_columns()[:count], {name: rows.get_column(name) for name in _OWN}
        names, settings, nothing = (
            rows.columns[:count],
            settings_of(rows),
            pl.Series([None] * rows.height, dtype=pl.String),
        )
        if name := find_name(f"{between}_by", names) or find_name(between, names):
            others = [each for each in keys if each.name != name]
            return cls(rows.get_column(name), others, own, [True] * rows.height)
        set_names = list(dict.fromkeys(name for setting in settings for name, _ in setting if name is not None))
        with_terms = rows.filter(pl.col("term").is_not_null()).get_column("variable").drop_nulls().unique().to_list()
        if name := find_name(between, set_names):
            values = [dict(setting).get(name) for setting in settings]
            levels = pl.Series(name, [None if each is None else level_text(each) for each in values], dtype=pl.String)
            rest = [setting_text(tuple(pair for pair in setting if pair[0] != name)) for setting in settings]
            own["term"] = pl.Series(rest, dtype=pl.String)
        elif name := find_name(between, with_terms):
            levels, own["term"] = own["term"].zip_with(own["variable"].eq_missing(name), nothing).alias(name), nothing
        elif between in ("variable", "term"):
            levels, own[between] = own[between].alias("of"), nothing
        else:
            raise ReplicateError(
                f"This result has no groups of {between!r} to compare. Estimate with by={between!r}, or name one of "
                f"{listing([*names, *set_names, 'variable', 'term'], 20)}."
            )
        return cls(levels, keys, own, levels.is_not_null().to_list())


def _shown(value: Any) -> str:
    return "null" if value is None else level_text(value)


def _place(named: Any, name: str, values: Sequence[Any], labels: Labels) -> int:
    """Find a level by its code or its label, whichever of them the result shows."""
    known = labels.get(name) or labels.get(name.removesuffix("_by")) or {}
    place = values.index(None) if named is None and None in values else place_of(named, values, known)
    if place is None and (code := place_of(named, list(known), {})) is not None:
        place = place_of(list(known.values())[code], values, {})
    if place is None:
        raise ReplicateError(
            f"against takes 'first', 'previous', 'overall', 'all' or a level of {name!r}, not {named!r}. The levels "
            f"are {listing(list(map(_shown, values)), 20)}."
        )
    return place


def _labels(presentation: Presentation) -> Labels:
    return {**presentation.labels, **{name: own.kind.labels for name, own in presentation.groups.items()}}


def _compared(against: Any, name: str, values: Sequence[Any], labels: Labels) -> list[tuple[int, int]]:
    """List the pairs of a level and its base, by their places. The overall row comes after the levels."""
    count, rule = len(values), against if isinstance(against, str) and against in _RULES else None
    if rule is not None and rule in values[rule == "first" :]:
        raise ReplicateError(f"{rule!r} is also a level of {name!r}. To compare with it, write against=[{rule!r}].")
    if rule in ("all", "pairs"):
        limits.require_within(count * (count - 1) // 2, limits.DIFFERENCES, "Pairs", "Compare with one level instead.")
        return [(level, base) for base, level in itertools.combinations(range(count), 2)]
    if rule == "previous":
        return [(level, level - 1) for level in range(1, count)]
    if rule is None:
        is_listed = isinstance(against, list | tuple) and len(against) == 1
        base = _place(against[0] if is_listed else against, name, values, labels)
    else:
        base = count if rule == "overall" else 0
    return [(level, base) for level in range(count) if level != base]


def _numbered(split: _Split, is_base: Sequence[bool], group: GroupColumn | None) -> tuple[list[Any], list[int]]:
    """The levels in order, and each row's place among them. That of an overall row comes after the last."""
    levels = split.levels.to_list()
    own = zip(levels, split.is_compared, is_base, strict=True)
    values = list(dict.fromkeys(level for level, is_compared, is_overall in own if is_compared and not is_overall))
    if group is not None:
        # With several columns of `by`, a level that the first groups lack turns up late.
        values = list(filter(set(values).__contains__, group.levels()))
    places = {value: place for place, value in enumerate(values)}
    return values, [len(values) if is_base[row] else places.get(level, ABSENT) for row, level in enumerate(levels)]


def _wanted(levels: Sequence[int], compared: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """List each row with each level that it is compared against."""
    bases: dict[int, list[int]] = {}
    for level, base in compared:
        bases.setdefault(level, []).append(base)
    count = sum(len(bases.get(level, ())) for level in levels)
    limits.require_within(count, limits.DIFFERENCES, "Differences", "Estimate fewer groups, with where.")
    return [(row, base) for row, level in enumerate(levels) for base in bases.get(level, ())]


def _matched(
    wanted: Sequence[tuple[int, int]], split: _Split, shared: Sequence[pl.Series], levels: Sequence[int], overall: int
) -> Integers:
    """Pair each row with the one at the base's level that has the same other labels. An overall row has no group."""
    groups = list(zip(*shared, strict=True)) if shared else [()] * len(levels)
    turns: Counter[object] = Counter()
    found: dict[object, int] = {}
    kinds: list[object] = []
    for row, (level, own) in enumerate(zip(levels, zip(*split.own.values(), strict=True), strict=True)):
        # Two models of one formula have the same labels, and differ only in their turn.
        turns[groups[row], level, own] += 1
        kinds.append((own, turns[groups[row], level, own]))
        found[None if level == overall else groups[row], level, kinds[row]] = row
    return np.array(
        [(row, found.get((None if base == overall else groups[row], base, kinds[row]), ABSENT)) for row, base in wanted]
    )


def _pair_labels(split: _Split, shared: Sequence[pl.Series], rows: Integers, bases: list[str]) -> pl.DataFrame:
    columns = [column.alias("label").gather(rows) for column in (*shared, split.levels, *split.own.values())]
    columns.insert(len(shared) + 1, pl.Series(bases))
    names = [f"{each.name}_by" if each.name == "against" else each.name for each in (*shared, split.levels)]
    if names[-1] in (*names[:-1], *RESERVED):
        names[-1] = "of"
    return pl.DataFrame(dict(zip([*names, "against", *_OWN], columns, strict=True)))


@dataclass(frozen=True)
class Pairs:
    rows: Integers  # pairs x 2: a row, and the base that is taken from it, which may be ABSENT
    labels: pl.DataFrame  # the other groups, the level, `against`, and then statistic, variable and term
    is_wider: bool  # whether the bases are overall rows that span other columns of `by` too

    @classmethod
    def of(cls, rows: pl.DataFrame, keys: int, between: object, against: Any, presentation: Presentation) -> "Pairs":
        """The first `keys` columns of the rows are their groups."""
        split = _Split.of(rows, keys, require_name("between", between))
        name, of_groups = split.levels.name, len(split.keys) < keys
        has_overall = "overall" in rows.columns[: keys + 1] and rows.get_column("overall").any()
        if isinstance(against, str) and against == "overall" and not (of_groups and has_overall):
            raise ReplicateError(f"There is no overall row. Estimate with by={between!r} and overall=True.")
        # Overall rows are a level of their own if groups are compared, and otherwise one more group.
        is_base = rows.get_column("overall").to_list() if has_overall and of_groups else [False] * rows.height
        shared = [*split.keys, rows.get_column("overall")] if has_overall and not of_groups else split.keys
        values, levels = _numbered(split, is_base, presentation.groups.get(name) if of_groups else None)
        compared = _compared(against, name, values, _labels(presentation))
        wanted = _wanted(levels, compared)
        if not wanted:
            raise ReplicateError(f"{name!r} has only one level in this result, so there is nothing to compare.")
        pairs = _matched(wanted, split, shared, levels, len(values))
        texts = [*map(_shown, values), "All"]
        labels = _pair_labels(split, shared, pairs[:, 0], [texts[base] for _, base in wanted])
        return cls(pairs, labels, compared[0][1] == len(values) and bool(shared))
