"""Terms evaluated on arrays. A part that they share is computed once, and dropped after its last use."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from replicate.arrays import Floats, Integers, Numbers
from replicate.totals import terms
from replicate.totals.terms import Term

_COMPUTED = (terms.Operation, terms.Constant, terms.PerGroup, terms.IsLevel, terms.Lookup, terms.Combination)


class Context(Protocol):
    """The rows on which a program is evaluated."""

    @property
    def size(self) -> int: ...

    def value(self, term: Term) -> Any:
        """Read a term that is not computed from others, for each row or as one scalar for all."""

    def of_group(self, values: Numbers) -> Any:
        """Spread one value for each group over the rows. It may stay a scalar if all the rows share it."""


def _normal_cdf(values: Any) -> Any:
    from scipy import special

    return special.ndtr(values, dtype=np.float64)  # numpy 1 would take 32 bits for a constant


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(getattr(np, name), dtype=np.float64)
        for name in (
            "add",
            "subtract",
            "multiply",
            "divide",
            "power",
            "maximum",
            "minimum",
            "exp",
            "log",
            "sqrt",
            "abs",
        )
    },
    "normal_cdf": _normal_cdf,
    "at_most": np.less_equal,
    "less": np.less,
    "equal": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "inside": lambda value, domain: value if np.ndim(domain) == 0 and domain else np.where(domain, value, 0.0),
    "choose": np.where,
}


def is_computed(term: Term) -> bool:
    return isinstance(term, _COMPUTED)


def stacked(values: Iterable[Any], count: int, size: int) -> Floats:
    """Stack the terms' values as a matrix of terms x rows."""
    matrix = np.empty((count, size))
    for row, value in zip(matrix, values, strict=True):
        row[:] = value
    return matrix


@dataclass(frozen=True)
class _Stack(Term):
    """Features as one matrix, which all their combinations share."""

    features: tuple[Term, ...]


def _combine(coefficients: Floats, context: Context, features: Floats) -> Any:
    own = context.of_group(coefficients)
    return own @ features if own.ndim == 1 else np.einsum("rf,fr->r", own, features)


def _instruction(term: Term) -> tuple[Callable[..., Any], tuple[Term, ...]]:
    """Give the function that computes a term from the context and its operands' values, and those operands."""
    match term:
        case terms.Operation(name, operands):
            operation = OPERATIONS[name]
            return lambda _, *values: operation(*values), operands
        case terms.Constant(value):
            return lambda _: value, ()
        case terms.PerGroup():
            return lambda context: context.of_group(term.values), ()
        case terms.IsLevel(level, code):
            return lambda _, codes: codes == code, (level,)
        case terms.Lookup(level, packed):
            table = np.append(packed.values, 0.0)
            return lambda _, codes: table.take(codes), (level,)
        case terms.Combination(features, coefficients):
            return partial(_combine, coefficients.values), (_Stack(features),)
        case _Stack(features):
            return lambda context, *values: stacked(values, len(values), context.size), features
    return lambda context: context.value(term), ()


class Program:
    def __init__(self, outputs: Sequence[Term]) -> None:
        self.count = len(outputs)
        self.leaves: list[Term] = []
        self._places: dict[Term, int] = {}
        # An instruction makes the value at its own place. One with no function hands out its operand's value.
        self._instructions: list[tuple[Callable[..., Any] | None, list[int]]] = []
        for term in outputs:
            operand = self._place(term)
            self._instructions.append((None, [operand]))
        last = {operand: place for place, (_, operands) in enumerate(self._instructions) for operand in operands}
        self._spent: list[list[int]] = [[] for _ in self._instructions]
        for operand, place in last.items():
            self._spent[place].append(operand)

    def _place(self, term: Term) -> int:
        place = self._places.get(term)
        if place is None:
            function, operands = _instruction(term)
            if not is_computed(term) and not operands:
                self.leaves.append(term)
            places = [self._place(operand) for operand in operands]
            self._places[term] = place = len(self._instructions)
            self._instructions.append((function, places))
        return place

    def run(self, context: Context) -> Iterator[Any]:
        values: list[Any] = [None] * len(self._instructions)
        for place, (function, operands) in enumerate(self._instructions):
            if function is None:
                yield values[operands[0]]
            else:
                values[place] = function(context, *[values[operand] for operand in operands])
            for operand in self._spent[place]:
                values[operand] = None

    def matrix(self, context: Context) -> Floats:
        return stacked(self.run(context), self.count, context.size)


def _grid_shape(levels: Sequence[terms.Coded]) -> list[int]:
    return [len(level.levels) + 1 for level in levels]


def grid_size(levels: Sequence[terms.Coded]) -> int:
    """The number of combinations of some levels, each with its code for the rows that have none."""
    return math.prod(_grid_shape(levels))


def place_in_grid(rows: Context, levels: Sequence[terms.Coded]) -> Integers:
    places: Integers = rows.value(levels[0]).astype(np.intp, copy=len(levels) > 1)
    for level, size in zip(levels[1:], _grid_shape(levels[1:]), strict=True):
        places *= size
        places += rows.value(level)
    return places


@dataclass(frozen=True)
class Known:
    """Rows of one group whose terms have been read. Some values may have a row for each of several replicates."""

    size: int
    values: Mapping[Term, Any]
    group: int = 0

    def value(self, term: Term) -> Any:
        return True if term == terms.ONE else self.values[term]

    def of_group(self, values: Numbers) -> Any:
        return values[self.group]

    def with_predictors(self, predictors: Iterable[Floats]) -> "Known":
        found: dict[Term, Floats] = {terms.Predictor(index): values for index, values in enumerate(predictors)}
        return Known(self.size, {**self.values, **found}, self.group)

    def part(self, rows: slice | Integers, group: int = 0) -> "Known":
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return Known(size, {term: each[rows] if np.ndim(each) else each for term, each in self.values.items()}, group)

    def in_replicates(self, program: Program, replicates: Integers) -> "Known":
        """Add the values of the program's `PerReplicate` terms, whose levels must be known."""
        found: dict[Term, Any] = {}
        for term in program.leaves:
            if isinstance(term, terms.PerReplicate):
                table = term.table[replicates]
                if term.level is not None:
                    codes = self.values[term.level]
                    inside = codes < table.shape[1]
                    table = table.take(codes, axis=1, mode="clip")
                    table = table if inside.all() else table * inside
                found[term] = table
        return Known(self.size, {**self.values, **found}, self.group) if found else self

    @staticmethod
    def wanted(*programs: Program) -> list[Term]:
        """List the terms that the programs need from the rows, apart from predictors and replicates."""
        wanted: list[Term] = []
        for term in (leaf for program in programs for leaf in program.leaves):
            if not isinstance(term, terms.Predictor | terms.One):
                wanted += term.children() if isinstance(term, terms.PerReplicate) else [term]
        return list(dict.fromkeys(wanted))

    @classmethod
    def read(cls, context: Context, *programs: Program) -> "Known":
        return cls(context.size, {term: context.value(term) for term in cls.wanted(*programs)})

    @classmethod
    def grid(cls, levels: Sequence[terms.Coded]) -> "Known":
        """A row for each combination of the levels."""
        size = grid_size(levels)
        return cls(size, dict(zip(levels, np.unravel_index(np.arange(size), _grid_shape(levels)), strict=True)))
