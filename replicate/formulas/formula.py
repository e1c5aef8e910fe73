"""A formula's terms, found before any data is seen.

formulaic expands the products and powers. It is given a made-up name for each factor, and never a user's text.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

from replicate import limits
from replicate.errors import ReplicateError, first_line
from replicate.expressions.size import descending, require_shallow, require_short, shortened

if TYPE_CHECKING:
    from replicate.formulas.factors import Factor

Product = tuple["Factor", ...]
_PIECE = re.compile(r"`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)|(?P<operator>%in%|[-+*/:^~|()\s])|(?P<other>.)", re.S)
_INSIDE = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|[()\[\]{}]""", re.S)
_FEWER = "Write fewer interactions, as (a + b + c)**2 does."


def term_text(factors: Product) -> str:
    return ":".join(factor.text for factor in factors)


@dataclass(frozen=True)
class Formula:
    text: str
    response: "Factor | None"
    terms: tuple[Product, ...]
    has_intercept: bool
    offsets: tuple["Factor", ...]

    @cached_property
    def factors(self) -> "list[Factor]":
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in (*self.factors, *self.offsets) for name in factor.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(self.response.columns if self.response else ()), *self.predictors]))

    @cached_property
    def columns_of_terms(self) -> dict[str, list[str]]:
        return {term_text(term): [name for factor in term for name in factor.columns] for term in self.terms}


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for found in _INSIDE.finditer(text, start):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if not depth:
            return found.end()
    raise ValueError("a bracket is not closed")


def _skeleton(text: str) -> "tuple[str, dict[str, Factor]]":
    """The formula with a made-up name for each factor, and the factor that each stands for."""
    # sqlglot is slow to load, and a call with no formula does without it.
    from replicate.formulas.factors import Factor

    parts, names, place, depth = list[str](), dict[Factor, str](), 0, 0
    while found := _PIECE.match(text, place):
        start, place, factor = place, found.end(), None
        if found["word"] and text[place : place + 1] in ("(", "["):
            factor = Factor.of_expression(text[start : (place := _end_of_brackets(text, place))])
        elif found["other"] == "{":
            factor = Factor.of_expression(text[start + 1 : (place := _end_of_brackets(text, start)) - 1])
        elif found["word"] == ".":
            raise ValueError("a dot does not stand for the other columns")
        elif found["quoted"] or (found["word"] and not re.fullmatch("[0-9.]+", found["word"])):
            factor = Factor.of_column(found["quoted"] or found["word"])
        elif found["other"] is not None or found["quoted"] is not None:
            where = "a condition goes inside I(...)" if found[0] in "<>=!&" else "it is no operator of a formula"
            raise ValueError(f"{found[0]!r} is out of place: {where}")
        depth += (found[0] == "(") - (found[0] == ")")
        require_shallow(text, depth)
        if factor is not None or not found[0].isspace():
            parts.append(found[0] if factor is None else f" {names.setdefault(factor, f'f{len(names)}')} ")
        elif parts and parts[-1][-1].isdigit():
            parts.append(" ")
        limits.require_within(len(parts), 3 * limits.FORMULA_TERMS, f"Parts of {shortened(text)}, or more", _FEWER)
    return "".join(parts), {name: factor for factor, name in names.items()}


def _bounded_parser(text: str) -> Any:
    """formulaic's parser, which would multiply out any product, with each step checked before it is taken."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    what, products = f"Terms of {shortened(text)}, or more", [0]

    def bounded(symbol: str, expand: Callable[..., Any]) -> Callable[..., Any]:
        def expanded(left: Any, right: Any) -> Any:
            products[0] += len(left) * len(right)
            if products[0] > 20 * limits.FORMULA_TERMS:
                limits.require_within(products[0], limits.FORMULA_TERMS, what, _FEWER)
            terms = expand(left, right)
            limits.require_within(len(terms), limits.FORMULA_TERMS, what, _FEWER)
            order = max((len(term.factors) for term in terms), default=0)
            limits.require_within(order, limits.INTERACTION, f"Factors in one term of {shortened(text)}", _FEWER)
            return terms

        return expanded

    usual = DefaultOperatorResolver().operators
    crossed = bounded(":", next(each for each in usual if each.symbol == ":").to_terms)

    def power(base: Any, exponent: Any) -> Any:
        if not re.fullmatch("[0-9]{1,9}", times := "+".join(map(str, exponent))) or not int(times):
            raise ValueError("a power of terms is a whole number of at least 1")
        terms = base
        for _ in range(min(int(times), len(base)) - 1):  # crossing them more often than that adds nothing
            terms = crossed(terms, base)
        return terms

    def limited(each: Any) -> Any:
        if each.symbol not in ("*", "/", "in", ":", "**", "^"):
            return each
        expand = power if each.symbol in ("**", "^") else bounded(each.symbol, each.to_terms)
        return Operator(
            each.symbol, arity=2, precedence=each.precedence, associativity=each.associativity, to_terms=expand
        )

    resolver = type("Bounded", (DefaultOperatorResolver,), {"operators": list(map(limited, usual))})
    return DefaultFormulaParser(operator_resolver=resolver())


def _expanded(text: str, way_out: str) -> "tuple[Any, dict[str, Factor]]":
    import formulaic

    factors: dict[str, Factor] = {}
    try:
        skeleton, factors = _skeleton(text)
        # Outside a call a power crosses terms, and one factor crossed with itself is that factor.
        if re.search(r"(f[0-9]+ |\( f[0-9]+ \))(\*\*|\^)", skeleton):
            raise ReplicateError(
                f"In the formula {shortened(text)}, a power of one term leaves it as it is. For a square write "
                "I(x ** 2), and for interactions (a + b + c)**2."
            )
        with descending(text):
            return formulaic.Formula(skeleton, _parser=_bounded_parser(text)), factors
    except ReplicateError:
        raise
    except Exception as error:  # formulaic meets a misplaced operator with errors of every sort
        is_told = isinstance(error, formulaic.errors.FormulaicError | ValueError)
        reason = first_line(error) if is_told else "an operator has no terms to work on"
        reason = re.sub(r"\bf[0-9]+\b", lambda name: factors[name[0]].text if name[0] in factors else name[0], reason)
        raise ReplicateError(f"Cannot read the formula {shortened(text)}: {reason[:300]}. {way_out}") from None


@lru_cache(maxsize=256)
def _parse(text: str, with_response: bool) -> Formula:
    import formulaic

    require_short(text)
    example, shown = "'y ~ x + C(group)'" if with_response else "'(a + b + c)**2'", shortened(text)
    way_out = f"Write it like {example}, with odd names in `backticks`."
    parsed, factors = _expanded(text, way_out)

    def product(term: Any) -> Product:
        if any(factor.expr not in factors for factor in term.factors):
            written = ":".join(factors[each.expr].text if each.expr in factors else each.expr for each in term.factors)
            raise ReplicateError(f"In the formula {shown}, {written!r} holds a number. Write arithmetic inside I(...).")
        return tuple(factors[factor.expr] for factor in term.factors)

    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    sides = [right] if left is None else [left, right]
    if with_response != (left is not None) or not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ReplicateError(f"The formula {shown} needs {'one' if with_response else 'no'} response. {way_out}")
    responses = [product(term) for term in left or ()]
    if with_response and [len(response) for response in responses] != [1]:
        raise ReplicateError(f"The formula {shown} needs one response. Write arithmetic inside I(...).")
    products = [product(term) for term in right if str(term) != "1"]
    limits.require_within(len(products), limits.FORMULA_TERMS, f"Terms of {shown}", _FEWER)
    offsets = [term for term in products if any(factor.wrapper == "offset" for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise ReplicateError(f"In the formula {shown}, an offset is part of an interaction. Add it on its own.")
    terms, has_intercept = tuple(term for term in products if term not in offsets), len(products) < len(right)
    if not terms and not has_intercept:
        raise ReplicateError(f"The formula {shown} has no coefficient to estimate. {way_out}")
    response = responses[0][0] if responses else None
    if response is not None and response.wrapper == "offset":
        raise ReplicateError(f"In the formula {shown}, the response is an offset. Put that on the right.")
    return Formula(text, response, terms, has_intercept, tuple(factor.unwrapped() for (factor,) in offsets))


def parse_formula(text: object, *, with_response: bool = True) -> Formula:
    if not isinstance(text, str):
        raise ReplicateError(f"A formula is text, such as 'y ~ x + C(group)', not a {type(text).__name__}.")
    return _parse(text.strip(), with_response)
