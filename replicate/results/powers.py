"""Powers that a formula would take for something else, and so fit another model without a word."""

import ast

from replicate.errors import ReplicateError


def refuse_caret(node: ast.AST, text: str) -> None:
    if isinstance(node, ast.BitXor):
        raise ReplicateError(f"In {text!r}, ^ is not a power. Write it like I(x ** 2).")


def refuse_lone_power(formula: str) -> None:
    """Outside a call a power crosses terms, and one factor crossed with itself is that factor."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = [token.token if token.kind.value in ("operator", "context") else "x" for token in tokenize(formula)]
    if any(f"{base}{power}" in "".join(tokens) for base in ("x", "(x)") for power in ("**", "^")):
        raise ReplicateError(
            f"In the formula {formula!r}, a power of one term leaves it as it is. For a square write I(x ** 2), and "
            "for interactions (a + b + c)**2."
        )
