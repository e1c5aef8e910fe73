"""Per-row quantities, described apart from any engine. Equal terms compare equal, so each is totalled once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from replicate.arrays import Floats, Packed
from replicate.columns.keys import Keys
from replicate.expressions.compiled import Expression

Operator = Literal[
    "add", "subtract", "multiply", "divide", "power", "maximum", "minimum",
    "at_most", "less", "equal", "and", "or", "inside",
    "exp", "log", "sqrt", "abs", "normal_cdf",
    "choose",
]  # fmt: skip


class Term:
    """A value for each row. True counts as 1, and what is undefined is NaN or infinite, never an error."""

    __array_ufunc__ = None  # a numpy number on the left defers to the operators here

    def children(self) -> tuple["Term", ...]:
        return ()

    def walk(self) -> Iterator["Term"]:
        """This term and all below it. A part that is shared comes once."""
        seen, waiting = {id(self)}, [self]
        visited = []  # keeps the ids in `seen` from being reused
        while waiting:
            visited.append(term := waiting.pop())
            yield term
            for child in reversed(term.children()):
                if id(child) not in seen:
                    seen.add(id(child))
                    waiting.append(child)

    def __add__(self, other: "Term | float") -> "Term":
        return self if other == ZERO else as_term(other) if self == ZERO else Operation("add", (self, as_term(other)))

    def __sub__(self, other: "Term | float") -> "Term":
        return self if other == ZERO else Operation("subtract", (self, as_term(other)))

    def __rsub__(self, other: float) -> "Term":
        return as_term(other) - self

    def __neg__(self) -> "Term":
        return self * -1.0

    def __mul__(self, other: "Term | float") -> "Term":
        other = as_term(other)
        return self if other == ONE else other if self == ONE else Operation("multiply", (self, other))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Term | float") -> "Term":
        return self if other == ONE else Operation("divide", (self, as_term(other)))

    def __rtruediv__(self, other: float) -> "Term":
        return as_term(other) / self

    def __le__(self, other: "Term | float") -> "Term":
        return Operation("at_most", (self, as_term(other)))

    def __lt__(self, other: "Term | float") -> "Term":
        return Operation("less", (self, as_term(other)))

    def __gt__(self, other: "Term | float") -> "Term":
        return as_term(other) < self

    def __and__(self, other: "Term") -> "Term":
        return self if other in (ONE, self) else other if self == ONE else Operation("and", (self, other))

    def __or__(self, other: "Term") -> "Term":
        return ONE if ONE in (self, other) else self if other == self else Operation("or", (self, other))

    def inside(self, domain: "Term") -> "Term":
        """This term where `domain` holds, and 0 elsewhere, even where its value is missing."""
        return self if domain == ONE else domain if self == ONE else Operation("inside", (self, domain))

    def between(self, low: float, high: float) -> "Term":
        """This term, or the nearer bound where it lies outside."""
        raised = self if low == -np.inf else Operation("maximum", (self, as_term(low)))
        return raised if high == np.inf else Operation("minimum", (raised, as_term(high)))


@dataclass(frozen=True)
class One(Term):
    """1 in every row; as a domain, all rows."""


@dataclass(frozen=True)
class Constant(Term):
    value: float


@dataclass(frozen=True)
class Weight(Term):
    """The main weight, after any adjustment. It is the same in every replicate."""


@dataclass(frozen=True)
class Weightless(Term):
    """Whether the main weight is 0."""


ONE: Term = One()
ZERO, UNDEFINED, WEIGHT, WEIGHTLESS = Constant(0.0), Constant(np.nan), Weight(), Weightless()


def as_term(value: Term | float) -> Term:
    return value if isinstance(value, Term) else ONE if value == 1 else Constant(float(value))


@dataclass(frozen=True)
class Operation(Term):
    """An operator on terms. "choose" takes a condition, the value where it holds, and the value elsewhere."""

    name: Operator
    operands: tuple[Term, ...]

    def children(self) -> tuple[Term, ...]:
        return self.operands

    @cached_property
    def _hash(self) -> int:
        """The hash is cached, since terms share their parts and would hash each of them many times."""
        return hash((self.name, self.operands))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Operation, (self.name, self.operands)  # another process hashes text differently


def apply(name: Operator, *operands: Term | float) -> Term:
    return Operation(name, tuple(map(as_term, operands)))


def total_of(terms: Sequence[Term]) -> Term:
    """Add up terms. They are added in pairs, so that many of them do not nest deeply."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return total_of(terms[: len(terms) // 2]) + total_of(terms[len(terms) // 2 :])


@dataclass(frozen=True)
class OfColumn(Term):
    name: str


@dataclass(frozen=True)
class Number(OfColumn):
    """The column's value as a float."""


@dataclass(frozen=True)
class TypedNumber(OfColumn):
    """A column of 32-bit floats as the decimals that were typed, which is slower to read and right to compare."""


@dataclass(frozen=True)
class Days(OfColumn):
    """A column of durations in days, or of dates or datetimes in days since 1970-01-01 (UTC, if it has a zone)."""


def has_days(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Date | pl.Datetime | pl.Duration)


@dataclass(frozen=True)
class HasNumber(OfColumn):
    """Whether the column, read as numbers or as days, is not missing."""


@dataclass(frozen=True)
class HasValue(OfColumn):
    """Whether the column is neither null nor NaN."""


@dataclass(frozen=True)
class Level(OfColumn):
    """The code of the column's value among `levels`."""

    levels: Keys


@dataclass(frozen=True)
class JointLevel(Term):
    """The code of several columns' values among the rows of `levels`. A missing value is a value here."""

    names: tuple[str, ...]
    levels: Keys

    def children(self) -> tuple[Term, ...]:
        return tuple(map(HasValue, self.names))


Coded = Level | JointLevel  # a row that is not among the levels has the code len(levels)


@dataclass(frozen=True)
class IsLevel(Term):
    level: Coded
    code: int

    def children(self) -> tuple[Term, ...]:
        return (self.level,)


@dataclass(frozen=True)
class Lookup(Term):
    """One number for each level, and 0 for a row that has none of them."""

    level: Coded
    table: Packed

    def children(self) -> tuple[Term, ...]:
        return (self.level,)


@dataclass(frozen=True, eq=False)
class Condition(Term):
    """A user's `where`."""

    expression: Expression

    @classmethod
    def of(cls, expression: Expression) -> "Condition":
        return cls(expression)

    def __eq__(self, other: object) -> bool:
        """`==` on Polars expressions builds another, so one equals only itself."""
        if not isinstance(other, Condition):
            return False
        own, theirs = self.expression, other.expression
        return own == theirs if isinstance(own, str) and isinstance(theirs, str) else own is theirs

    def __hash__(self) -> int:
        # The address is never stored: a copy has another, and the original's may be given to a new expression.
        return hash(self.expression) if isinstance(self.expression, str) else id(self.expression)


@dataclass(frozen=True)
class PerGroup(Term):
    """One number for each `by` group, such as its mean from an earlier pass."""

    packed: bytes

    @classmethod
    def of(cls, values: Floats) -> "PerGroup":
        return cls(np.asarray(values, dtype=np.float64).tobytes())

    @property
    def values(self) -> Floats:
        return np.frombuffer(self.packed)


@dataclass(frozen=True)
class Combination(Term):
    """The sum of `features` times coefficients (groups x features)."""

    features: tuple[Term, ...]
    coefficients: Packed

    def children(self) -> tuple[Term, ...]:
        return self.features


@dataclass(frozen=True)
class Predictor(Term):
    """In `Products` only: a combination of the features, with coefficients that the request supplies."""

    index: int


@dataclass(frozen=True, eq=False)
class PerReplicate(Term):
    """The current replicate's number for the row's level, or for all rows. It is 0 outside the levels."""

    level: Coded | None
    table: Floats  # replicates x levels

    def children(self) -> tuple[Term, ...]:
        return () if self.level is None else (self.level,)


def at_coefficients(terms: Sequence[Term], features: tuple[Term, ...], coefficients: Floats) -> list[Term]:
    """The terms with each predictor at its group's coefficients (groups x predictors x features)."""
    known = np.nan_to_num(coefficients, posinf=0, neginf=0)
    done: dict[Term, Term] = {
        Predictor(index): Combination(features, Packed.of(known[:, index])) for index in range(known.shape[1])
    }

    def substituted(term: Term) -> Term:
        if term not in done and isinstance(term, Operation):
            done[term] = Operation(term.name, tuple(map(substituted, term.operands)))
        return done.get(term, term)

    return list(map(substituted, terms))
