"""Statistics as values: restricted, renamed and combined by arithmetic before any data is seen."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from replicate import limits
from replicate.columns.levels import level_text
from replicate.entry import entry_point
from replicate.errors import ReplicateError, as_names, is_number, listing, require_name
from replicate.expressions.compiled import Expression, require_expression
from replicate.statistics.notes import Note
from replicate.statistics.outcome import Outcome
from replicate.statistics.scope import Scope
from replicate.totals.requests import Coverage, Request, Task, Totals, together
from replicate.totals.terms import ONE, Condition, Term
from replicate.variances.intervals import PROPORTION_INTERVALS
from replicate.variances.method import ALONE
from replicate.variances.widened import widened_alike

Columns = str | Sequence[str]
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


class Statistic(ABC):
    """Something to estimate. Statistics combine with `+`, `-`, `*` and `/`, and with numbers; `**` takes a number.

    >>> import replicate as rp
    >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
    >>> gap = (rp.mean("income").where("tenure = 'own'") - rp.mean("income").where("tenure = 'rent'")).alias("gap")
    >>> survey.estimate(gap).to_polars()["statistic"].to_list()
    ['gap']
    """

    __array_ufunc__ = None  # a numpy number on the left defers to the operators here

    _verbs: ClassVar[tuple[str, ...]] = ("alias", "standardize", "where")

    def __dir__(self) -> list[str]:
        """What users may call. The other members are for the statistics that build on it."""
        return list(self._verbs)

    @abstractmethod
    def _evaluate(self, scope: Scope) -> Task[Outcome]: ...

    @abstractmethod
    def _domain(self) -> Term:
        """The rows that the statistic uses."""

    def _first_requests(self, within: Term) -> list[Request[Any]] | None:
        """The requests that the statistic makes first in a domain, whatever the groups; None if they are unknown."""
        found = [operand._first_requests(within) for operand in self._operands()]
        return None if None in found else [request for requests in found for request in requests or ()]

    def _operands(self) -> list["Statistic"]:
        return []

    def _walk(self) -> list["Statistic"]:
        return [self, *(part for operand in self._operands() for part in operand._walk())]

    @cached_property
    def _shape(self) -> tuple[int, int]:
        """How many plain statistics it is made of, and how deeply they are nested."""
        shapes = [operand._shape for operand in self._operands()] or [(1, -1)]
        return sum(parts for parts, _ in shapes), 1 + max(depth for _, depth in shapes)

    def _require_computable(self) -> None:
        way_out = "Estimate the statistics side by side, and use contrast or transform on the result."
        parts, depth = self._shape
        limits.require_within(parts, limits.STATISTIC_PARTS, "Statistics combined in one", way_out)
        limits.require_within(depth, limits.STATISTIC_DEPTH, "Levels of nesting in a statistic", way_out)

    def _labels(self) -> tuple[str, str | None]:
        """The texts for the columns `statistic` and `variable` of a result."""
        return repr(self), None

    @entry_point
    def where(self, condition: Expression) -> "Statistic":
        """The statistic on the rows that meet a condition.

        Args:
            condition: SQL text or a Polars expression.

        Returns:
            A new statistic for that domain. The design stays whole.

        >>> import replicate as rp
        >>> rp.mean("income").where("persons > 2")
        mean(income) where persons > 2
        """
        require_expression("where", condition)

        return Restricted(self, Condition.of(condition))

    @entry_point
    def alias(self, name: str) -> "Statistic":
        """The statistic under another name in the `statistic` column.

        Args:
            name: The name to show.

        Returns:
            A new statistic with the same values.

        >>> import replicate as rp
        >>> (100 * rp.mean("insured")).alias("percent insured")
        percent insured
        """
        if not isinstance(name, str):
            raise ReplicateError(f"alias takes text, not a {type(name).__name__}.")
        if any("\ud800" <= character <= "\udfff" for character in name):
            raise ReplicateError(f"The alias {name!r} is not valid Unicode. Check the encoding that it was read in.")

        return Aliased(self, name)

    @entry_point
    def standardize(self, over: str, standard: Mapping[Any, float]) -> "Statistic":
        """A mean, ratio or proportion as it would be if the levels of `over` had the shares of a standard population.

        Args:
            over: The categorical column, such as an age group.
            standard: The size or share of each level, by its value or its label. Every group gets the same.

        Returns:
            The directly standardized statistic.

        >>> import replicate as rp
        >>> survey = rp.Survey(rp.example("households"), weight="weight", strata="stratum", psu="psu")
        >>> adjusted = rp.mean("insured").standardize("tenure", {"own": 60, "rent": 35, "other": 5})
        >>> survey.estimate(adjusted, by="region").to_polars()["statistic"][0]
        'mean standardized over tenure'
        """
        raise ReplicateError(
            f"Cannot standardize {self!r}: that is for a mean, a ratio or a proportion, and only once."
        )

    def __add__(self, other: "Statistic | float") -> "Statistic":
        return _combine("+", self, other)

    def __radd__(self, other: float) -> "Statistic":
        return _combine("+", other, self)

    def __sub__(self, other: "Statistic | float") -> "Statistic":
        return _combine("-", self, other)

    def __rsub__(self, other: float) -> "Statistic":
        return _combine("-", other, self)

    def __mul__(self, other: "Statistic | float") -> "Statistic":
        return _combine("*", self, other)

    def __rmul__(self, other: float) -> "Statistic":
        return _combine("*", other, self)

    def __truediv__(self, other: "Statistic | float") -> "Statistic":
        return _combine("/", self, other)

    def __rtruediv__(self, other: float) -> "Statistic":
        return _combine("/", other, self)

    def __neg__(self) -> "Statistic":
        return _combine("*", -1, self)

    def __pow__(self, exponent: float) -> "Statistic":
        if not is_number(exponent):
            raise ReplicateError("The exponent of a statistic must be a number. For other functions, see transform.")
        return _combine("**", self, exponent)


def first_requests(statistics: Sequence[Statistic]) -> list[Request[Any]]:
    """Collect the statistics' first requests, which an engine can total while it finds the groups."""
    found = [statistic._first_requests(ONE) for statistic in statistics]
    if None in found:
        return []
    requests = [request for each in found for request in each or ()]
    totals = [each for each in requests if isinstance(each, Totals)]
    leaves = sum(not part._operands() for statistic in statistics for part in statistic._walk())
    # If any statistic takes more than one pass, the totals for a variance wait, to share its last.
    if sum(each.for_variance for each in totals) < leaves:
        totals = [each for each in totals if not each.for_variance]
    counts = [each for each in requests if isinstance(each, Coverage)]
    return [*(Coverage(statistic._domain()) for statistic in statistics), *counts, *totals]


def _combine(symbol: str, left: Statistic | float, right: Statistic | float) -> Statistic:
    lists = [each for each in (left, right) if isinstance(each, Several)]
    if not lists:
        return Combination.of(symbol, left, right)
    if len(lists[0].parts) != len(lists[-1].parts):
        raise ReplicateError(f"Cannot form {left!r} {symbol} {right!r}. Give both sides as many columns.")
    sides = (each.parts if isinstance(each, Several) else [each] * len(lists[0].parts) for each in (left, right))
    return replace(lists[0], parts=tuple(Combination.of(symbol, *pair) for pair in zip(*sides, strict=True)))


@dataclass(frozen=True, repr=False)
class Several(Statistic):
    """One statistic for each of some columns. A call takes it apart, so each leaves out its own missing values."""

    columns: tuple[str, ...]
    parts: tuple[Statistic, ...]

    def __repr__(self) -> str:
        return repr(list(self.parts))

    def _evaluate(self, scope: Scope) -> Task[Outcome]:
        raise TypeError("a call estimates the parts")

    def _domain(self) -> Term:
        return _union([part._domain() for part in self.parts])

    def _operands(self) -> list[Statistic]:
        return list(self.parts)

    def where(self, condition: Expression) -> Statistic:
        return replace(self, parts=tuple(part.where(condition) for part in self.parts))

    def alias(self, name: str) -> Statistic:
        # Arithmetic leaves no variable to tell the rows apart by, so the columns take its place.
        parts = (Aliased(part.alias(name), name, column) for part, column in zip(self.parts, self.columns, strict=True))
        return replace(self, parts=tuple(parts))

    def standardize(self, over: str, standard: Mapping[Any, float]) -> Statistic:
        return replace(self, parts=tuple(part.standardize(over, standard) for part in self.parts))


def for_each(argument: str, x: Columns, make: Callable[[str], Statistic]) -> Statistic:
    """Make the statistic of one column, or of each in a list."""
    if not isinstance(x, list | tuple):
        return make(require_name(argument, x))
    if not (names := as_names(argument, x)):
        raise ReplicateError(f"{argument} was given an empty list. Name at least one column.")
    return Several(names, tuple(map(make, names)))


def taken_apart(statistics: Sequence[Statistic]) -> list[Statistic]:
    return [part for each in statistics for part in (each.parts if isinstance(each, Several) else [each])]


@dataclass(frozen=True, repr=False)
class _Wrapper(Statistic):
    """A restricted or renamed statistic. It passes on the inner one's methods, and wraps their results alike."""

    inner: Statistic

    def __post_init__(self) -> None:
        self._require_computable()

    def __dir__(self) -> list[str]:
        return dir(self.inner)

    def __getattr__(self, name: str) -> Callable[..., Statistic]:
        if name.startswith("_") or name == "inner" or name not in dir(self.inner):
            raise AttributeError(f"A statistic has no attribute {name!r}.")
        method = getattr(self.inner, name)
        return lambda *arguments, **keywords: replace(self, inner=method(*arguments, **keywords))

    def _operands(self) -> list[Statistic]:
        return [self.inner]

    def standardize(self, over: str, standard: Mapping[Any, float]) -> Statistic:
        return replace(self, inner=self.inner.standardize(over, standard))


@dataclass(frozen=True, repr=False)
class Aliased(_Wrapper):
    name: str
    variable: str | None = None  # to show if the inner statistic has none

    def __repr__(self) -> str:
        return self.name

    def _labels(self) -> tuple[str, str | None]:
        return self.name, self.inner._labels()[1] or self.variable

    def _domain(self) -> Term:
        return self.inner._domain()

    def _evaluate(self, scope: Scope) -> Task[Outcome]:
        return self.inner._evaluate(scope)

    def where(self, condition: Expression) -> Statistic:
        return replace(self, inner=self.inner.where(condition))


def _as_operand(value: object) -> str:
    return f"({value!r})" if isinstance(value, Combination | Restricted) else level_text(value)


@dataclass(frozen=True, repr=False)
class Restricted(_Wrapper):
    condition: Condition

    def __repr__(self) -> str:
        return f"{_as_operand(self.inner)} where {self.condition.expression}"

    def _labels(self) -> tuple[str, str | None]:
        name, variable = self.inner._labels()
        return (repr(self) if variable is None else f"{name} where {self.condition.expression}"), variable

    def _domain(self) -> Term:
        return self.condition & self.inner._domain()

    def _first_requests(self, within: Term) -> list[Request[Any]] | None:
        return self.inner._first_requests(within & self.condition)

    def _evaluate(self, scope: Scope) -> Task[Outcome]:
        return self.inner._evaluate(scope.within(self.condition))


def _union(domains: Sequence[Term]) -> Term:
    """Join domains by "or". They are joined in pairs, so that many of them do not nest deeply."""
    half = len(domains) // 2
    return _union(domains[:half]) | _union(domains[half:]) if half else domains[0]


def _with_number(symbol: str, operand: Outcome, number: float, *, number_first: bool) -> Outcome:
    """Combine an outcome with a number. It keeps its kind of interval if it is only shifted or rescaled."""

    def applied(values: Any) -> Any:
        return _OPERATORS[symbol](*((np.float64(number), values) if number_first else (values, np.float64(number))))

    combined = Outcome(
        applied(operand.value), operand.terms, _notes_without_interval(operand), settings=operand.settings
    )
    if operand.bounds is None or symbol == "**" or (symbol == "/" and number_first):
        return combined
    origin = float(applied(operand.origin))
    if symbol in ("*", "/"):
        scale = float(applied(operand.scale))
    else:
        scale = -operand.scale if symbol == "-" and number_first else operand.scale
    low, high = map(applied, operand.bounds)
    bounds = (high, low) if scale * operand.scale < 0 else (low, high)
    combined = replace(combined, notes=operand.notes, bounds=bounds, one_sided=operand.one_sided)
    if operand.share_interval is None or not 0 < abs(scale) < np.inf:
        return combined
    if scale < 0 and operand.share_interval in PROPORTION_INTERVALS:
        origin, scale = origin + scale, -scale  # it is a multiple of the complement, which is a share too
    return replace(combined, share_interval=operand.share_interval, origin=origin, scale=scale)


def _notes_without_interval(outcome: Outcome) -> list[Note]:
    return [note for note in outcome.notes if not note.about_interval]


@dataclass(frozen=True, repr=False)
class Combination(Statistic):
    """Operands that are combined from left to right. A long sum is one flat list, and not a deep tree."""

    operands: tuple[Statistic | float, ...]
    symbols: tuple[str, ...]  # between them

    @classmethod
    def of(cls, symbol: str, left: Statistic | float, right: Statistic | float) -> "Combination":
        for operand in (left, right):
            if not (isinstance(operand, Statistic) or is_number(operand)):
                raise ReplicateError(f"A statistic combines with a statistic or a number, not with {operand!r}.")
        if isinstance(left, Combination):
            return cls((*left.operands, right), (*left.symbols, symbol))
        return cls((left, right), (symbol,))

    def __post_init__(self) -> None:
        limits.require_within(len(self.symbols), 2 * limits.STATISTIC_PARTS, "Operations in a statistic", "Use fewer.")
        self._require_computable()

    def __repr__(self) -> str:
        first, *others = map(_as_operand, self.operands)
        tails = (f" {symbol} {other}" for symbol, other in zip(self.symbols, others, strict=True))
        return "(" * (len(others) - 1) + first + ")".join(tails)

    def _operands(self) -> list[Statistic]:
        return [operand for operand in self.operands if isinstance(operand, Statistic)]

    def _domain(self) -> Term:
        return _union(list(dict.fromkeys(operand._domain() for operand in self._operands())))

    def _evaluate(self, scope: Scope) -> Task[Outcome]:
        scope = replace(scope, level_domain=scope.level_domain or scope.domain & self._domain())
        outcomes = iter((yield from together([operand._evaluate(scope) for operand in self._operands()])))
        result, *others = (next(outcomes) if isinstance(each, Statistic) else float(each) for each in self.operands)
        for symbol, other in zip(self.symbols, others, strict=True):
            result = self._step(symbol, result, other)
        assert isinstance(result, Outcome)
        return result

    def _step(self, symbol: str, left: Outcome | float, right: Outcome | float) -> Outcome:
        if not isinstance(left, Outcome):
            assert isinstance(right, Outcome)
            return _with_number(symbol, right, left, number_first=True)
        if not isinstance(right, Outcome):
            return _with_number(symbol, left, right, number_first=False)
        first, second = widened_alike(left.value, right.value)
        if first.method is not second.method:
            raise ReplicateError(f"Cannot form {self!r}. {ALONE}")
        terms = self._common_terms(list(left.terms), list(right.terms))
        notes = [*_notes_without_interval(left), *_notes_without_interval(right)]
        return Outcome(_OPERATORS[symbol](first, second), terms, notes)

    def standardize(self, over: str, standard: Mapping[Any, float]) -> Statistic:
        operands = (each.standardize(over, standard) if isinstance(each, Statistic) else each for each in self.operands)
        return replace(self, operands=tuple(operands))

    def _common_terms(self, left: list[str | None], right: list[str | None]) -> list[str | None]:
        if left == right:
            return left
        if len(left) == len(right) == 1:
            return [None]
        if 1 in (len(left), len(right)):
            return left if len(right) == 1 else right
        raise ReplicateError(
            f"Cannot form {self!r}: one side has the terms {listing(left)}, and the other {listing(right)}. "
            "Estimate them together, and use contrast on the result."
        )
