"""The Python expressions inside a formula: which columns they read, and the terms that they stand for."""

import ast
import copy
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from replicate.engines.terms import Term, apply, as_term
from replicate.errors import ReplicateError, listing
from replicate.results.powers import refuse_caret

# These take their constants, such as a mean or knots, from the rows.
LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs")
_FUNCTIONS: dict[str, Callable[..., Term]] = {
    "I": lambda x: x,
    **{name: partial(apply, name) for name in ("exp", "log", "sqrt", "abs")},
    "log10": lambda x: apply("log", x) / math.log(10),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log1p": lambda x: apply("log", x + 1),
    "square": lambda x: x * x,
    "minimum": lambda x, y: apply("minimum", x, y),
    "maximum": lambda x, y: apply("maximum", x, y),
}
_CALLS = ("C", "I", "offset", "score", "log", "log10", "log2", "exp", "sqrt", "abs", *LEARNING)
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_OPERATORS: dict[type[ast.AST], Callable[[Term, Term], Term]] = {
    ast.Add: Term.__add__,
    ast.Sub: Term.__sub__,
    ast.Mult: Term.__mul__,
    ast.Div: Term.__truediv__,
    ast.Pow: lambda x, y: x * x if y == as_term(2) else apply("power", x, y),
    ast.Lt: Term.__lt__,
    ast.LtE: Term.__le__,
    ast.Gt: lambda x, y: y < x,
    ast.GtE: lambda x, y: y <= x,
    ast.Eq: lambda x, y: apply("equal", x, y),
    ast.NotEq: lambda x, y: 1 - apply("equal", x, y),
    ast.BitAnd: lambda x, y: apply("and", x, y),
    ast.BitOr: lambda x, y: apply("or", x, y),
}
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_PARTS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def placeholder(place: int) -> str:
    return f"_column{place}"


class _Columns(ast.NodeTransformer):
    """Puts a placeholder for each column, and refuses all that is not arithmetic or a known function."""

    def __init__(self, text: str) -> None:
        self._text, self.found = text, dict[str, int]()

    def _column(self, name: str) -> ast.Name:
        return ast.Name(placeholder(self.found.setdefault(name, len(self.found))), ast.Load())

    def _refuse(self, node: ast.AST) -> ReplicateError:
        return ReplicateError(
            f"In the formula's {self._text!r}, {ast.unparse(node)!r} is not understood. A formula takes arithmetic, "
            f"comparisons, numpy's functions of numbers, and {listing(_CALLS, 20)}. C(x) makes a category. Derive "
            "other columns with with_columns."
        )

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        is_numpy = name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc) and not node.keywords
        if not (is_numpy or name in _CALLS or name in _CONTRASTS or re.fullmatch(r"contr\.[A-Za-z]+", name)):
            raise self._refuse(node.func)
        node.args, node.keywords = list(map(self.visit, node.args)), list(map(self.visit, node.keywords))
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in _CONTRASTS else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        name = ast.unparse(node)
        if not re.fullmatch(r"[\w.]+", name):
            raise self._refuse(node)
        return node if re.fullmatch(r"contr\.[A-Za-z]+", name) else self._column(name)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        refuse_caret(node, self._text)
        if not isinstance(node, (*_PLAIN, *_PARTS)):
            raise self._refuse(node)
        return super().generic_visit(node)


@dataclass(frozen=True)
class Factor:
    """A column, or an expression of columns. In `tree` they are placeholders."""

    text: str
    columns: tuple[str, ...]
    tree: ast.expr = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, (name,), ast.Name(placeholder(0), ast.Load()))

    @classmethod
    def of_expression(cls, text: str) -> "Factor":
        quoted = r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`"""
        source, reader = re.sub(quoted, lambda found: found[1] or f"Q({found[2]!r})", text), _Columns(text)
        try:
            tree = reader.visit(ast.parse(source.strip(), mode="eval").body)
        except SyntaxError as error:
            raise ReplicateError(
                f"In the formula, {text!r} is not well formed. Put odd names in `backticks`."
            ) from error
        if not reader.found:
            raise ReplicateError(f"In the formula, {text!r} reads no column. Take it out.")
        return cls(text, tuple(reader.found), tree)

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def function(self) -> str | None:
        return ast.unparse(self.tree.func) if isinstance(self.tree, ast.Call) else None

    @property
    def learns(self) -> bool:
        return any(isinstance(node, ast.Call) and ast.unparse(node.func) in LEARNING for node in ast.walk(self.tree))

    def argument(self) -> "Factor":
        """Of offset(...) or score(...)."""
        if not (isinstance(self.tree, ast.Call) and len(self.tree.args) == 1 and not self.tree.keywords):
            raise ReplicateError(f"In the formula, {self.text!r} takes exactly one argument.")
        return Factor(self.text, self.columns, copy.deepcopy(self.tree.args[0]))

    def term(self, columns: Mapping[str, Term]) -> Term | None:
        """The factor as arithmetic on the columns' terms, which any engine can do; None if it is more than that."""
        values = {placeholder(place): columns[name] for place, name in enumerate(self.columns)}

        def translate(node: ast.expr) -> Term:
            match node:
                case ast.Name(name):
                    return values[name]
                case ast.Constant(int() | float() as number):
                    return as_term(number)
                case ast.UnaryOp(ast.USub(), operand):
                    return -translate(operand)
                case ast.BinOp(left, symbol, right) | ast.Compare(left, [symbol], [right]):
                    return _OPERATORS[type(symbol)](translate(left), translate(right))
                case ast.Call(function, arguments, []):
                    return _FUNCTIONS[ast.unparse(function).removeprefix("np.")](*map(translate, arguments))
            raise KeyError(node)

        try:
            return translate(self.tree)
        except (KeyError, TypeError):
            return None
