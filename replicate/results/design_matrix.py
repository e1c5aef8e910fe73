"""The design matrix of a model of a result's rows: given as numbers, or as a formula on the rows' labels."""

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from replicate.arrays import Floats
from replicate.errors import ReplicateError, first_line, listing
from replicate.results.powers import refuse_caret, refuse_lone_power

_CALLS = ("C", "I", "Q", "number", "log", "exp", "sqrt", "center", "poly")
_CONTRASTS = r"(contr\.)?(Treatment|Sum|Helmert|Diff|Poly|treatment|sum|helmert|diff|poly)"
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.keyword)
_SYMBOLS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass(frozen=True)
class DesignMatrix:
    values: Floats
    names: list[str]  # of the coefficients
    terms: list[str]  # what each is tested with
    text: str | None = None


def _columns_of(node: ast.AST, formula: str) -> list[str]:
    """formulaic runs a factor as Python, so all but arithmetic and the known functions is refused first."""
    refuse_caret(node, formula)
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            return [str(name)]
        case ast.Attribute() if re.fullmatch(_CONTRASTS, ast.unparse(node)):
            return []
        case ast.Name(name):
            return [] if name.istitle() and re.fullmatch(_CONTRASTS, name) else [name]
        case ast.Call(called, given, keywords) if re.fullmatch("|".join([*_CALLS, _CONTRASTS]), ast.unparse(called)):
            parts: list[ast.AST] = [*given, *keywords]
        case _ if isinstance(node, (*_ARITHMETIC, *_SYMBOLS)):
            parts = list(ast.iter_child_nodes(node))
        case _:
            raise ReplicateError(
                f"In the formula {formula!r}, {ast.unparse(node)!r} is not understood. Here a formula takes "
                f"arithmetic and {listing(_CALLS, 20)}. For more, give a matrix."
            )
    return [name for part in parts for name in _columns_of(part, formula)]


def _of_formula(text: str, labels: pl.DataFrame) -> DesignMatrix:
    import formulaic
    import pandas

    try:
        formula, used = formulaic.Formula(text), []
        if not isinstance(formula, formulaic.SimpleFormula):
            raise ValueError("the estimates are the response, so it takes none")
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "lookup":
                used.append(factor.expr)
            elif factor.eval_method.value == "python":
                source = re.sub(r"`([\w .-]*)`", lambda found: f"Q({found[1]!r})", factor.expr)
                if "`" in source:
                    raise ValueError("write Q('name') for a name with odd marks")
                used += _columns_of(ast.parse(source, mode="eval").body, text)
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise ReplicateError(
            f"Cannot read the formula {text!r}: {first_line(error)}. Write it like 'a + b'."
        ) from error
    refuse_lone_power(text)
    if labels.schema.get("overall") == pl.Boolean and labels.get_column("overall").any():
        raise ReplicateError(
            "The overall rows are made of the groups' rows, and would distort a fit to them. Estimate without overall=."
        )
    columns = {}
    for name in used:
        if name not in labels.columns:
            raise ReplicateError(f"The rows have no label {name!r}. Theirs are {listing(labels.columns, 20)}.")
        column = labels.get_column(name).alias("label")
        if column.has_nulls():
            raise ReplicateError(
                f"{name!r} is null in {column.null_count():,} of the rows. Leave out missing values with where=."
            )
        # The rows' own order keeps the first code as the reference level, even where labels are shown.
        levels = None if column.dtype.is_numeric() else column.unique(maintain_order=True).to_list()
        columns[name] = column.to_list() if levels is None else pandas.Categorical(column.to_list(), levels)
    context = {"number": lambda values: np.array(list(values), dtype=np.float64), "sqrt": np.sqrt}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pandas.DataFrame(columns, index=range(labels.height))
            matrix = formula.get_model_matrix(frame, context=context, output="numpy", na_action="ignore")
    except Exception as error:  # formulaic passes on whatever its functions raise
        raise ReplicateError(
            f"Cannot evaluate the formula {text!r}: {first_line(error.__cause__ or error)}."
        ) from error
    spec = matrix.model_spec
    terms = [str(term) for term, places in spec.term_indices.items() for _ in places]
    terms = ["Intercept" if term == "1" else term for term in terms]
    return DesignMatrix(np.asarray(matrix, np.float64), list(spec.column_names), terms, text)


def _of_numbers(given: Any) -> DesignMatrix:
    named = given if isinstance(given, Mapping) else None
    if hasattr(given, "columns") and hasattr(given, "shape"):
        named = {name: given[name] for name in given.columns}
    try:
        values = np.array(given, np.float64) if named is None else np.array(list(named.values()), np.float64).T
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    values = values[:, None] if values.ndim == 1 else values if values.ndim == 2 else np.zeros((0, 0))
    names = [f"b{place + 1}" for place in range(values.shape[1])] if named is None else list(map(str, named))
    return DesignMatrix(values, names, names)


def design_matrix(given: Any, labels: pl.DataFrame, rows: int) -> DesignMatrix:
    if isinstance(given, str) and rows != labels.height:
        raise ReplicateError(
            f"A formula needs one value for each of the {labels.height:,} rows, and the function gives {rows:,}. "
            "Give a matrix."
        )
    found = _of_formula(given.strip(), labels) if isinstance(given, str) else _of_numbers(given)
    if len(found.values) != rows or not found.values.size or not np.isfinite(found.values).all():
        raise ReplicateError(
            f"The design must have a row of finite numbers for each of the {rows:,} values. Give a formula, a matrix, "
            "a dict of columns by name, or a function with start=."
        )
    return found
