"""Statistics, hypotheses and generators as they are typed in a shell: "mean(income)", "brr(fay=0.5)".

The text is parsed as Python and never run. Only the library's constructors can be named.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import replicate as rp
from replicate.errors import ReplicateError, listing

_MODELS = ("glm", "multinomial", "ordinal", "box_cox_logit", "loglinear")
_HYPOTHESES = ("independence", "goodness_of_fit", "model_fit", "nested", "equal_models", "weights_ignorable")
_STATISTICS = (
    *("count", "total", "mean", "ratio", "proportion", "quantile", "median", "variance", "correlation", "gini"),
    *("odds_ratio", "cramers_v", "gamma"),
    *_MODELS,
    "r_squared",
    "randomized_response",
)
_OF_FUNCTIONS = ("custom", "nonlinear", "estimating_equation")
_METHODS = (
    *("where", "alias", "standardize"),
    *("margins", "predict", "fitted", "residuals", "design_effect", "smoothed", "effective_size"),
)
_STEPS = ("poststratify", "rake", "calibrate", "nonresponse", "trim")
_GENERATORS = ("brr", "jackknife", "paired_jackknife", "bootstrap", "sdr")
_FOLLOW_UPS = ("wald", "odds_ratios", "exponentiate", "satterthwaite", "contrast", "simultaneous", "wls")
_FOLLOWS = dict.fromkeys(("model_fit", "fitted", "residuals"), "wls") | {"design_effects": "the test of a hypothesis"}
_OPERATORS: dict[type[ast.AST], Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class _Reader:
    def __init__(self, text: str, constructors: tuple[str, ...], example: str) -> None:
        self._text, self._constructors, self._example = text.strip(), constructors, example

    def _refusal(self, reason: str) -> ReplicateError:
        return ReplicateError(
            f"Cannot read {self._text!r}: {reason}. Write it like {self._example!r}, with quotes around a column's "
            f"name if it is not one plain word. The choices are {listing(self._constructors, 40)}."
        )

    def read(self) -> Any:
        if "glm" in self._constructors and re.match(r"""([^'"]|'[^']*'|"[^"]*")*~""", self._text):
            if re.match(rf"({'|'.join(self._constructors)})\(", self._text):
                raise self._refusal("a formula goes in quotes, as in glm('y ~ x', family=binomial)")
            return rp.glm(self._text)
        value = self._value(self._tree())
        if not isinstance(value, rp.Statistic | rp.Hypothesis | rp.Generator | rp.Step):
            raise self._refusal("it names nothing to compute")
        return value

    def _tree(self) -> ast.expr:
        try:
            tree = ast.parse(self._text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError) as error:
            raise self._refusal("it is not well formed") from error
        # With no arguments, the parentheses may be left out.
        return ast.Call(tree, [], []) if isinstance(tree, ast.Name) else tree

    def follow_up(self) -> Callable[[Any], Any]:
        """Read now, so that a slip wastes no work, and applied to a result later."""
        tree = self._tree()
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id in self._constructors):
            raise self._refusal("it is not one method of a result")
        if any(isinstance(node, ast.Call) for node in ast.walk(tree) if node is not tree):
            raise self._refusal("a term or a formula goes in quotes")
        name, (arguments, keywords) = tree.func.id, self._arguments(tree)

        def apply(result: Any) -> Any:
            if not hasattr(result, name):
                raise self._refusal(f"it follows {_FOLLOWS.get(name, 'estimates, not tests')}")
            method = result._effects_table if name == "design_effects" else getattr(result, name)
            return self._called(method, arguments, keywords)

        return apply

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name():
                # From the text, because Python normalizes identifiers and a column's name must stay as it is.
                name = ast.get_source_segment(self._text, node) or node.id
                return {"true": True, "false": False}.get(name, name)
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.Dict(keys, values) if all(keys):
                pairs = {self._key(key): self._value(value) for key, value in zip(keys, values, strict=True) if key}
                if len(pairs) < len(keys):
                    raise self._refusal("it names a level twice")
                return pairs
            case ast.UnaryOp(ast.USub(), operand):
                return self._arithmetic(operator.mul, -1, self._value(operand))
            case ast.BinOp(left, symbol, right) if type(symbol) in _OPERATORS:
                return self._arithmetic(_OPERATORS[type(symbol)], self._value(left), self._value(right))
            case ast.Call():
                return self._call(node)
        raise self._refusal(f"{ast.unparse(node)!r} is not understood")

    def _key(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Tuple):
            return tuple(map(self._key, node.elts))
        if not isinstance(node, ast.Constant | ast.Name | ast.UnaryOp):
            raise self._refusal(f"{ast.unparse(node)!r} is not a column or a level")
        return self._value(node)

    def _arithmetic(self, operation: Callable[[Any, Any], Any], *operands: Any) -> Any:
        if not all(isinstance(operand, rp.Statistic | int | float) for operand in operands):
            raise self._refusal("arithmetic goes between statistics; to derive a column, use --column")
        try:
            return operation(
                *(float(each) if operation is operator.pow and isinstance(each, int) else each for each in operands)
            )
        except (ArithmeticError, TypeError) as error:
            raise self._refusal("its arithmetic is undefined") from error

    def _call(self, node: ast.Call) -> Any:
        match node.func:
            case ast.Name(name) if name in _OF_FUNCTIONS:
                raise self._refusal(f"{name} takes a Python function, so it cannot be used in the shell")
            case ast.Name("randomized_response" as name) if name in self._constructors:
                devices = _Distributions(self._text, (name,), "randomized_response(z, yes=norm(50, 6), no=norm(40, 6))")
                return self._called(rp.randomized_response, *devices._arguments(node))
            case ast.Name(name) if name in self._constructors:
                function = getattr(rp, name)
            case ast.Attribute(owner, name) if name in _METHODS and hasattr(subject := self._value(owner), name):
                function = getattr(subject, name)
            case ast.Attribute(_, name) if name in (*_FOLLOW_UPS, "design_effects"):
                raise ReplicateError(f"{name} applies to a result, not to a statistic. Give it as --then {name}.")
            case other:
                raise self._refusal(f"{ast.unparse(other)!r} is not known here")
        return self._called(function, *self._arguments(node))

    def _arguments(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        arguments = [self._value(argument) for argument in node.args]
        return arguments, {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}

    def _called(self, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            raise self._refusal(str(error)) from error


class _Distributions(_Reader):
    """Here a call names one of scipy's distributions."""

    def _call(self, node: ast.Call) -> Any:
        from scipy import stats

        family = getattr(stats, node.func.id, None) if isinstance(node.func, ast.Name) else None
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise self._refusal(f"{ast.unparse(node.func)!r} is not a distribution in scipy.stats")
        return self._called(family, *self._arguments(node))


def statistic(text: str) -> Any:
    return _Reader(text, (*_STATISTICS, "equal_models"), "mean(income)").read()


def hypothesis(text: str) -> Any:
    return _Reader(text, _HYPOTHESES + _MODELS, "independence(tenure, insured)").read()


def statistic_or_hypothesis(text: str) -> Any:
    return _Reader(text, _STATISTICS + _HYPOTHESES, "mean(income)").read()


def generator(text: str) -> Any:
    return _Reader(text, _GENERATORS, "brr(fay=0.5)").read()


def step(text: str) -> Any:
    return _Reader(text, _STEPS, "poststratify(sex, {1: 4900, 2: 5100})").read()


def follow_up(text: str) -> Callable[[Any], Any]:
    return _Reader(text, (*_FOLLOW_UPS, *_FOLLOWS), "wald('C(race)')").follow_up()


def split_list(text: str) -> list[str]:
    """Split at the commas outside any brackets or quotes."""
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return [text]
    items = tree.elts if isinstance(tree, ast.Tuple) else [tree]
    return [ast.get_source_segment(text.strip(), item) or text for item in items]
