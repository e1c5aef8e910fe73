"""A formula's factors as columns of numbers.

Arithmetic becomes a term. Anything else is a function of one column, which formulaic evaluates once for each of its
distinct values. So levels, contrasts and knots are the same in every group and replicate, and on every engine.
"""

import ast
import copy
import re
import string
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import polars as pl

from replicate import limits
from replicate.arrays import Floats, Integers, Packed
from replicate.engines.requests import Levels, Tally
from replicate.engines.terms import IsLevel, Level, Lookup, Number, Term, as_term
from replicate.errors import ReplicateError, first_line, is_number, listing, warn
from replicate.models.expressions import Factor, placeholder
from replicate.results.groups import Labels, level_texts
from replicate.results.text import level_text
from replicate.statistics.scope import Scope
from replicate.statistics.steps import Steps, ask

Settings = Mapping[str, Any]  # values that some columns are set to in every row
FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}  # beside those of formulaic


class Variables(Protocol):
    """What a formula needs to know of the data's columns."""

    @property
    def labels(self) -> Labels: ...

    def is_text(self, name: str) -> bool: ...

    def level(self, name: str, enough: int | None = None) -> Steps[Level]: ...

    def tally(self, level: Level) -> Steps[Integers]: ...


@dataclass(frozen=True)
class ScopeVariables:
    scope: Scope

    @property
    def labels(self) -> Labels:
        return self.scope.labels

    def is_text(self, name: str) -> bool:
        assert self.scope.columns is not None
        return self.scope.columns.is_text(name)

    def level(self, name: str, enough: int | None = None) -> Steps[Level]:
        return Level(name, (yield from ask(Levels(self.scope.level_domain or self.scope.domain, name, enough))))

    def tally(self, level: Level) -> Steps[Integers]:
        return ask(Tally(self.scope.level_domain or self.scope.domain, level))


def texts_of(level: Level, labels: Labels) -> list[str]:
    return [text or "" for text in level_texts(level.levels.table.to_series(), labels.get(level.name))]


def code_of(level: Level, value: Any, labels: Labels) -> int:
    """Of a level that the user names, by its value or else by its label."""
    for texts in (texts_of(level, {}), texts_of(level, labels)):
        if level_text(value) in texts:
            return texts.index(level_text(value))
    raise ReplicateError(f"{level.name!r} has no level {value!r} in the model's rows. Its levels are {listing(texts)}.")


def categories(variables: Variables, name: str) -> Steps[Level]:
    level = yield from variables.level(name, limits.COEFFICIENTS)
    way_out = "Merge levels with with_columns, or enter it as a number. (Counting may have stopped there.)"
    limits.require_within(len(level.levels), limits.COEFFICIENTS, f"Levels of {name!r} in the model", way_out)
    return level


def warn_of_text_order(level: Level, user: str) -> None:
    """Text sorts high before low, and 10 before 9. Letters, and text that starts with rising numbers, are in order."""
    column = level.levels.table.to_series()
    if not isinstance(column.dtype, pl.String | pl.Categorical) or len(column) < 3:
        return
    texts = column.cast(pl.String).to_list()
    numbers = [float(found[0]) for text in texts if (found := re.match(r"\d+(\.\d+)?", text))]
    are_numbered = len(numbers) == len(texts) and numbers == sorted(set(numbers))
    if not are_numbered and "".join(texts).lower() != string.ascii_lowercase[: len(texts)]:
        warn(
            f"{user} takes the levels of {level.name!r} in alphabetical order: {listing(texts)}. To give their "
            "order, number them with with_columns, or make the column a Polars Enum."
        )


def _set_number(name: str, settings: Settings) -> Term:
    if name not in settings:
        return Number(name)
    if not (is_number(settings[name]) or isinstance(settings[name], bool)) or np.isinf(settings[name]):
        raise ReplicateError(f"{name!r} is a number in the model, and cannot be set to {settings[name]!r}.")
    return as_term(float(settings[name]))


@dataclass(frozen=True)
class Arithmetic:
    factor: Factor
    is_category = False

    def names(self, reduced: bool) -> list[str]:
        return [self.factor.text]

    def terms(self, reduced: bool, settings: Settings) -> list[Term]:
        term = self.factor.term({name: _set_number(name, settings) for name in self.factor.columns})
        assert term is not None
        return [term]


@contextmanager
def _evaluating(text: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", import_formulaic().errors.DataMismatchWarning)  # it would code them as 0
            yield
    except Exception as error:  # formulaic passes on whatever its functions raise
        reason = first_line(error.__cause__ or error).replace(placeholder(0), "the column")
        raise ReplicateError(f"Cannot evaluate {text!r} in the formula: {reason}.") from error


def import_formulaic() -> Any:
    import formulaic

    return formulaic


@dataclass(frozen=True)
class _Table:
    endings: list[str]  # of the columns' names
    values: Floats  # levels x columns


def _frame(values: Sequence[Any], as_category: bool) -> Any:
    import pandas

    return pandas.DataFrame({placeholder(0): pandas.Categorical(values, values) if as_category else list(values)})


def _evaluate(
    code: str, values: tuple[Any, ...], as_category: bool, counts: tuple[int, ...] | None, _types: tuple[type, ...]
) -> tuple[Any, _Table, _Table | None]:
    """How to evaluate it again, its columns, and if it is a category, those that go with an intercept."""
    formulaic, frame = import_formulaic(), _frame(values, as_category)
    options = {"output": "numpy", "na_action": "ignore", "context": FUNCTIONS}
    rows = frame if counts is None else frame.iloc[np.repeat(np.arange(len(values)), counts)]

    def table(intercept: int) -> tuple[Any, _Table]:
        spec = formulaic.model_matrix(f"{intercept} + {code}", rows, **options).model_spec
        own = str(list(spec.formula)[-1])
        matrix = np.asarray(spec.get_model_matrix(frame, context=FUNCTIONS), np.float64)[:, intercept:]
        return spec, _Table([name.removeprefix(own) for name in spec.column_names[intercept:]], matrix)

    spec, full = table(0)
    is_category = any(kind.value == "categorical" for kind, _ in spec.encoder_state.values())
    return spec, full, table(1)[1] if is_category else None


_evaluate_few = lru_cache(maxsize=64)(_evaluate)  # `_types` keeps 1, 1.0 and True apart


@dataclass(frozen=True)
class Tabulated:
    factor: Factor
    level: Level
    labels: Labels
    spec: Any
    full: _Table
    reduced: _Table | None

    @classmethod
    def of(cls, factor: Factor, variables: Variables) -> Steps["Tabulated"]:
        if len(factor.columns) > 1:
            raise ReplicateError(
                f"In the formula, {factor.text!r} is more than arithmetic on several columns. Add it as a column "
                "first, with with_columns."
            )
        (name,) = factor.columns
        plainly_category = factor.is_column or (factor.function == "C" and _is_of_column(factor))
        level = yield from (categories(variables, name) if plainly_category else variables.level(name))
        counts = tuple((yield from variables.tally(level)).tolist()) if factor.learns else None
        column = level.levels.table.to_series()
        is_whole = column.dtype.is_float() and plainly_category and all(value.is_integer() for value in column)
        values = tuple(map(int, column) if is_whole else column)
        if not values:
            return cls(factor, level, {}, None, _Table([], np.zeros((0, 0))), None)
        code = ast.unparse(_with_codes(factor, level, values, variables.labels))
        evaluate = _evaluate_few if len(values) <= limits.COEFFICIENTS else _evaluate
        with _evaluating(factor.text):
            found = evaluate(
                code if factor.is_column or factor.function else f"I({code})",
                values,
                factor.is_column or (plainly_category and variables.is_text(name)),
                counts,
                (type(values[0]),),
            )
        return cls(factor, level, variables.labels, *found)

    @property
    def is_category(self) -> bool:
        return self.reduced is not None

    def _table(self, reduced: bool) -> _Table:
        return self.reduced if reduced and self.reduced else self.full

    def names(self, reduced: bool) -> list[str]:
        shown = {}
        if self.level.name in self.labels and (self.factor.is_column or _is_of_column(self.factor)):
            pairs = zip(texts_of(self.level, {}), texts_of(self.level, self.labels), strict=True)
            shown = {f"[{mark}{code}]": f"[{mark}{label}]" for code, label in pairs for mark in ("", "T.", "S.")}
        return [self.factor.text + shown.get(ending, ending) for ending in self._table(reduced).endings]

    def terms(self, reduced: bool, settings: Settings) -> list[Term]:
        table, name = self._table(reduced).values, self.level.name
        if name not in settings:
            return [self._term(column) for column in table.T]
        if self.is_category or isinstance(settings[name], str):
            return list(map(as_term, table[code_of(self.level, settings[name], self.labels)]))
        _set_number(name, settings)
        with _evaluating(f"{self.factor.text} at {settings[name]!r}"):
            row = self.spec.get_model_matrix(_frame([settings[name]], False), context=FUNCTIONS)
        return list(map(as_term, np.asarray(row, np.float64)[0]))

    def _term(self, column: Floats) -> Term:
        (taken,) = np.nonzero(column)
        if len(taken) == 1 and column[taken[0]] == 1:
            return IsLevel(self.level, int(taken[0]))
        return Lookup(self.level, Packed.of(column))


def _with_codes(factor: Factor, level: Level, values: Sequence[Any], labels: Labels) -> ast.expr:
    """Text that names a level of a column of numbers is a label, and stands for its code."""
    if not level.levels.table.to_series().dtype.is_numeric():
        return factor.tree
    tree = copy.deepcopy(factor.tree)
    for part in ast.walk(tree):
        if isinstance(part, ast.Compare) or (part is tree and _is_of_column(factor)):
            for node in ast.walk(part):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    node.value = values[code_of(level, node.value, labels)]
    return tree


def _is_of_column(factor: Factor) -> bool:
    return factor.function == "C" and isinstance(factor.tree, ast.Call) and isinstance(factor.tree.args[0], ast.Name)


Coding = Arithmetic | Tabulated


def code(factor: Factor, variables: Variables, *, as_category: bool = False) -> Steps[Coding]:
    """`as_category` makes a plain column a category even if it holds numbers."""
    if factor.function == "score":
        raise ReplicateError(f"{factor.text!r} is for loglinear. In other models a column of numbers is its own score.")
    is_category = factor.is_column and (as_category or variables.is_text(factor.columns[0]))
    if not is_category and factor.term({name: Number(name) for name in factor.columns}) is not None:
        return Arithmetic(factor)
    return (yield from Tabulated.of(factor, variables))
