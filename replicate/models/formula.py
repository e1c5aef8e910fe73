"""Formulas, parsed by formulaic before any data is seen."""

import keyword
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from replicate.errors import ReplicateError, first_line
from replicate.models.expressions import Factor
from replicate.results.powers import refuse_lone_power

Product = tuple[Factor, ...]
# formulaic takes a name such as `class` for Python's own word, even in backticks, unless it is made odder.
_KEYWORDS, _MARK = re.compile(f"`({'|'.join(keyword.kwlist)})`"), " (a column)"


def term_text(factors: Product) -> str:
    return ":".join(factor.text for factor in factors)


@dataclass(frozen=True)
class Formula:
    text: str
    response: Factor | None
    terms: tuple[Product, ...]
    has_intercept: bool
    offsets: tuple[Factor, ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in (*self.factors, *self.offsets) for name in factor.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(self.response.columns if self.response else ()), *self.predictors]))


def _product(term: Any, text: str) -> Product:
    kinds = [factor.eval_method.value for factor in term.factors]
    if "literal" in kinds:
        raise ReplicateError(f"In the formula {text!r}, {str(term)!r} holds a number. Write arithmetic inside I(...).")
    return tuple(
        (Factor.of_column if kind == "lookup" else Factor.of_expression)(factor.expr.replace(_MARK, ""))
        for factor, kind in zip(term.factors, kinds, strict=True)
    )


@lru_cache(maxsize=256)
def _parse(text: str, with_response: bool) -> Formula:
    import formulaic

    example = "'y ~ x + C(group)'" if with_response else "'(a + b + c)**2'"
    way_out = f"Write it like {example}, with odd names in `backticks`."
    try:
        parsed = formulaic.Formula(_KEYWORDS.sub(rf"`\1{_MARK}`", text))
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        reason = "a dot does not stand for the other columns" if "`.` operator" in str(error) else first_line(error)
        raise ReplicateError(f"Cannot read the formula {text!r}: {reason}. {way_out}") from error
    refuse_lone_power(text)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    sides = [right] if left is None else [left, right]
    if with_response != (left is not None) or not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ReplicateError(f"The formula {text!r} needs {'one' if with_response else 'no'} response. {way_out}")
    responses = [_product(term, text) for term in left or ()]
    if with_response and [len(response) for response in responses] != [1]:
        raise ReplicateError(f"The formula {text!r} needs one response. Write arithmetic inside I(...).")
    products = [_product(term, text) for term in right if str(term) != "1"]
    offsets = [term for term in products if any(factor.function == "offset" for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise ReplicateError(f"In the formula {text!r}, an offset is part of an interaction. Add it on its own.")
    terms, has_intercept = tuple(term for term in products if term not in offsets), len(products) < len(right)
    if not terms and not has_intercept:
        raise ReplicateError(f"The formula {text!r} has no coefficient to estimate. {way_out}")
    response = responses[0][0] if responses else None
    return Formula(text, response, terms, has_intercept, tuple(factor.argument() for (factor,) in offsets))


def parse_formula(text: object, *, with_response: bool = True) -> Formula:
    if not isinstance(text, str):
        raise ReplicateError(f"A formula is text, such as 'y ~ x + C(group)', not a {type(text).__name__}.")
    return _parse(text.strip(), with_response)
