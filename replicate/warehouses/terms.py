"""Terms that only SQL has, and others spelled with fewer kinds of term."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from replicate.arrays import Floats, Packed
from replicate.engines.terms import OfColumn, Term, apply, as_term


@dataclass(frozen=True)
class Key(OfColumn):
    """A column as rows are grouped by it."""


@dataclass(frozen=True)
class Stored(OfColumn):
    """A column as it is, to be written to another table."""


@dataclass(frozen=True)
class Unchecked(OfColumn):
    """A column of weights. A fault of any kind is NaN, and shows in the totals at no cost."""


@dataclass(frozen=True)
class NumberOrZero(OfColumn):
    """A variable inside its own domain, in a form that reads it once."""


@dataclass(frozen=True)
class Holds(Term):
    """A condition as true or false, and not as a number, so that a planner knows that it makes only two groups."""

    condition: Term


@dataclass(frozen=True)
class Position(Term):
    """The number of the row, in a database whose tables have an order."""


@dataclass(frozen=True)
class OfProblem(Term):
    """Where each row is repeated for some replicates: one number for each of those problems."""

    values: Packed


@dataclass(frozen=True)
class Element(Term):
    """Of some columns of weights, that of the replicate at hand."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class WindowSum(Term):
    """The sum over the rows that are equal in `parts`; with an `order`, over those up to this row and its ties."""

    term: Term
    parts: tuple[Term, ...]
    order: Term | None = None

    def children(self) -> tuple[Term, ...]:
        return (self.term, *self.parts, *([] if self.order is None else [self.order]))


def distance(value: Term, weight: Term, parts: tuple[Term, ...]) -> Term:
    """A row's weighted sum of absolute differences from the rows of its part. Centre the value, to keep its digits."""

    def below_less_above(term: Term) -> Term:
        return 2 * WindowSum(term, parts, value) - WindowSum(term, parts)

    return value * below_less_above(weight) - below_less_above(weight * value)


@cache
def _tail_polynomial() -> Floats:
    """log(erfcx(z) / t) as a polynomial in 2t - 1, where t = 2 / (2 + z). It is right to 14 digits for all z >= 0."""
    from scipy import special

    def exact(u: Any) -> Any:
        t = (u + 1) / 2
        return np.asarray(np.log(special.erfcx(2 / t - 2) / t))

    series = np.polynomial.Chebyshev.interpolate(exact, 24)
    return np.asarray(series.convert(kind=np.polynomial.Polynomial).coef, dtype=np.float64)


def normal_cdf(value: Term) -> Term:
    """Neither DuckDB nor Spark has an error function."""
    z = apply("abs", value) * 0.5**0.5
    t = 2 / (z + 2)
    u, (highest, *others) = 2 * t - 1, _tail_polynomial()[::-1]
    polynomial = reduce(lambda so_far, coefficient: so_far * u + coefficient, others, as_term(highest))
    tail = 0.5 * t * apply("exp", polynomial - z * z)
    return apply("choose", value < 0, tail, 1 - tail)
