"""Statistics, hypotheses and generators as they are typed in a shell: "mean(income)", "brr(fay=0.5)".

The text is parsed as Python and never run. Only the library's constructors can be named.
"""

import ast
import inspect
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, get_origin

import replicate as rp
from replicate import limits
from replicate.errors import ReplicateError, first_line, is_number, listing
from replicate.results.estimates import OF_MODELS
from replicate.weighting.phases import SecondPhase

COMMAS = "Several columns for one option take commas and no spaces, as in --by sex,race."
_FOLLOW_UPS = (
    "wald",
    "odds_ratios",
    "exponentiate",
    "satterthwaite",
    "simulation_error",
    "contrast",
    "differences",
    "average",
    "simultaneous",
    "wls",
    "wide",
)
_ON_TESTS = ("recommended", "design_effects")
_FOLLOWS = dict.fromkeys(("model_fit", "fitted", "residuals"), "wls") | dict.fromkeys(
    _ON_TESTS, "the test of a hypothesis"
)
_ON_RESULTS = (*_FOLLOW_UPS, *_ON_TESTS)
_OPERATORS: dict[type[ast.AST], Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_QUOTED = 300  # characters of the text that a refusal repeats


@dataclass(frozen=True)
class _Constructors:
    """The public functions whose result is of one of some public classes. So a new one needs no line here."""

    classes: tuple[str, ...]

    def __contains__(self, name: object) -> bool:
        function = getattr(rp, name) if isinstance(name, str) and name in rp.__all__ else None
        result = function.__annotations__.get("return") if inspect.isfunction(function) else None
        return isinstance(result, type) and any(issubclass(result, getattr(rp, each)) for each in self.classes)

    def __iter__(self) -> Iterator[str]:
        return (name for name in rp.__all__ if name in self and not _takes_function(name))


def _takes_function(name: str) -> bool:
    parameters = inspect.signature(getattr(rp, name)).parameters.values()
    return any(get_origin(each.annotation) is Callable for each in parameters)


def _verbs(subject: object) -> list[str]:
    """The methods that may follow a statistic or a hypothesis."""
    return (
        [name for name in dir(subject) if name[0] != "_"] if isinstance(subject, rp.Statistic | rp.Hypothesis) else []
    )


def _misfit(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> str | None:
    """Say which arguments a function has, if those given do not fit them. Python's own message is for programmers."""
    signature = inspect.signature(function)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        names = [f"{name}=" if each.kind == each.KEYWORD_ONLY else name for name, each in signature.parameters.items()]
        return f"its arguments do not fit {function.__name__}({', '.join(names)})"
    return None


def _shortened(text: str) -> str:
    return text if len(text) <= _QUOTED else f"{text[:_QUOTED]}..."


def _parsed(text: str) -> ast.expr | None:
    """The tree of some text, if it is well formed. Python's parser runs out of memory on very deep nesting."""
    limits.require_within(len(text), limits.COMMAND_TEXT, "Characters in one argument", "Use the library from Python.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's advice on backslashes and the like is for programs
            return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _depth(tree: ast.AST) -> int:
    """How deeply it is nested. A chain such as a + b + c is read in a loop, and counts once."""
    deepest, waiting = 0, [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        deepest = max(deepest, depth)
        for child in ast.iter_child_nodes(node):
            waiting.append((child, depth if isinstance(node, ast.BinOp) and child is node.left else depth + 1))
    return deepest


def _as_typed(lines: list[bytes], node: ast.expr) -> str:
    """A node's own text. `ast.get_source_segment` would split the whole text again for each."""
    own = lines[node.lineno - 1 : node.end_lineno]
    own[-1] = own[-1][: node.end_col_offset]
    own[0] = own[0][node.col_offset :]
    return b"".join(own).decode()


def _is_unicode(text: str) -> bool:
    return text.encode(errors="replace").decode() == text


def _lines(text: str) -> list[bytes]:
    return text.encode(errors="replace").splitlines(keepends=True)


class _Reader:
    def __init__(self, text: str, constructors: _Constructors | tuple[str, ...], example: str) -> None:
        self._text, self._constructors, self._example = text.strip(), constructors, example
        self._lines = _lines(self._text)

    def _quoted(self, node: ast.expr) -> str:
        return repr(_shortened(_as_typed(self._lines, node)))

    def _refusal(self, reason: str, advice: str | None = None) -> ReplicateError:
        usual = f"Write it like {self._example!r}, with quotes around a name or a label that is not one plain word."
        return ReplicateError(f"Cannot read {_shortened(self._text)!r}: {reason}. {advice or usual}")

    def _unknown(self, reason: str) -> ReplicateError:
        """A refusal that lists what can be named here."""
        choices = list(self._constructors)
        advice = f"Write it like {self._example!r}. The choices are {listing(choices, 60)}."
        return self._refusal(reason, advice if choices else None)

    def read(self) -> Any:
        if re.match(r"""([^'"]|'[^']*'|"[^"]*")*~""", self._text) and "glm" in self._constructors:
            if re.match(rf"({'|'.join(self._constructors)})\(", self._text):
                raise self._refusal("a formula goes in quotes", "Write it like glm('y ~ x', family=binomial).")
            return rp.glm(self._text)
        value = self._value(self._tree())
        if not isinstance(value, rp.Statistic | rp.Hypothesis | rp.Generator | rp.Step | rp.Bands):
            raise self._unknown("it names nothing to compute")
        return value

    def literal(self) -> Any:
        return self._value(self._tree())

    def _tree(self) -> ast.expr:
        tree = _parsed(self._text)
        if tree is None:
            raise self._refusal("it is not well formed")
        if _depth(tree) > limits.STATISTIC_DEPTH:
            raise self._refusal(f"it is nested more than {limits.STATISTIC_DEPTH} deep")
        # With no arguments, the parentheses may be left out.
        return ast.Call(tree, [], []) if isinstance(tree, ast.Name) else tree

    def follow_up(self) -> Callable[[Any], Any]:
        """Read now, so that a slip wastes no work, and applied to a result later."""
        tree = self._tree()
        if self._text.partition("(")[0] in OF_MODELS:
            call = self._text if "(" in self._text else f"{self._text}()"
            advice = f"Put it after the model, as in \"glm('y ~ x').{_shortened(call)}\"."
            raise self._refusal("it belongs to a model, not to its result", advice)
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id in self._constructors):
            raise self._unknown("it is not one method of a result")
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
            case ast.Constant(int() as value) if not isinstance(value, bool) and not is_number(value):
                raise self._refusal("a number in it is too large")
            case ast.Constant(str() as value) if not _is_unicode(value):
                raise self._refusal("some text in it is not valid Unicode")
            case ast.Constant(value):
                return value
            case ast.Name():
                # From the text, because Python normalizes identifiers and a column's name must stay as it is.
                name = _as_typed(self._lines, node)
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
            case ast.BinOp(_, symbol) if type(symbol) in _OPERATORS:
                return self._chain(node)
            case ast.Call():
                return self._call(node)
        raise self._refusal(f"{self._quoted(node)} is not understood")

    def _chain(self, node: ast.expr) -> Any:
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            steps.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        value = self._value(node)
        for operation, right in reversed(steps):
            value = self._arithmetic(operation, value, self._value(right))
        return value

    def _key(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Tuple):
            return tuple(map(self._key, node.elts))
        if not isinstance(node, ast.Constant | ast.Name | ast.UnaryOp):
            raise self._refusal(f"{self._quoted(node)} is not a column or a level")
        return self._value(node)

    def _arithmetic(self, operation: Callable[[Any, Any], Any], *operands: Any) -> Any:
        if not all(isinstance(operand, rp.Statistic | int | float) for operand in operands):
            raise self._refusal("arithmetic goes between statistics; to derive a column, use --column")
        try:
            result = operation(
                *(float(each) if operation is operator.pow and isinstance(each, int) else each for each in operands)
            )
        except (ArithmeticError, TypeError) as error:
            raise self._refusal("its arithmetic is undefined") from error
        if not (isinstance(result, rp.Statistic) or is_number(result)):
            raise self._refusal("its arithmetic is undefined")
        return result

    def _call(self, node: ast.Call) -> Any:
        match node.func:
            case ast.Name(name) if name in self._constructors and _takes_function(name):
                raise self._refusal(f"{name} takes a Python function, so it cannot be used in the shell")
            case ast.Name("randomized_response" as name) if name in self._constructors:
                devices = _Distributions(self._text, (name,), "randomized_response(z, yes=norm(50, 6), no=norm(40, 6))")
                return self._called(rp.randomized_response, *devices._arguments(node))
            case ast.Name("second_phase") if "nonresponse" in self._constructors:
                return self._called(SecondPhase.of, *self._arguments(node))
            case ast.Name(name) if name in self._constructors:
                function = getattr(rp, name)
            case ast.Attribute(owner, name) if name not in _ON_RESULTS and name in _verbs(
                subject := self._value(owner)
            ):
                function = getattr(subject, name)
            case ast.Attribute(_, name) if name in _ON_RESULTS:
                raise ReplicateError(f"{name} applies to a result, not to a statistic. Give it as --then {name}.")
            case ast.Name(name) if name == self._text and "mean" in self._constructors:
                raise ReplicateError(f"{name!r} is no statistic. Write one like 'mean({name})'. {COMMAS}")
            case other:
                raise self._unknown(f"{self._quoted(other)} is not known here")
        return self._called(function, *self._arguments(node))

    def _arguments(self, node: ast.Call) -> tuple[list[Any], dict[str, Any]]:
        arguments = [self._value(argument) for argument in node.args]
        return arguments, {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}

    def _called(self, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            raise self._refusal(_shortened(_misfit(function, arguments, keywords) or first_line(error))) from error


class _Distributions(_Reader):
    """Here a call names one of scipy's distributions."""

    def _call(self, node: ast.Call) -> Any:
        from scipy import stats

        family = getattr(stats, node.func.id, None) if isinstance(node.func, ast.Name) else None
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise self._refusal(f"{self._quoted(node.func)} is not a distribution in scipy.stats")
        try:
            return self._called(family, *self._arguments(node))
        except (ValueError, ArithmeticError) as error:
            raise self._refusal(f"the parameters of {self._quoted(node.func)} are not valid") from error


def statistic(text: str) -> Any:
    return _Reader(text, _Constructors(("Statistic", "EqualModels")), "mean(income)").read()


def hypothesis(text: str) -> Any:
    return _Reader(text, _Constructors(("Hypothesis", "Model")), "independence(tenure, insured)").read()


def statistic_or_hypothesis(text: str) -> Any:
    return _Reader(text, _Constructors(("Statistic", "Hypothesis")), "mean(income)").read()


def generator(text: str) -> Any:
    return _Reader(text, _Constructors(("Generator",)), "brr(fay=0.5)").read()


def step(text: str) -> Any:
    return _Reader(text, _Constructors(("Step",)), "poststratify(sex, {1: 4900, 2: 5100})").read()


def bands(text: str) -> Any:
    return _Reader(text, ("bands",), "bands(age, [18, 65])").read()


def labels(text: str) -> Any:
    """A dict of labels. Any other text is a title."""
    return _Reader(text, (), "{1: Yes, 2: 'Not sure'}").literal() if text.lstrip().startswith("{") else text


def follow_up(text: str) -> Callable[[Any], Any]:
    return _Reader(text, (*_FOLLOW_UPS, *_FOLLOWS), "wald('C(race)')").follow_up()


def split_list(text: str) -> list[str]:
    """Split at the commas outside any brackets or quotes."""
    tree, lines = _parsed(text.strip()), _lines(text.strip())
    if tree is None:
        return [text]
    return [_as_typed(lines, item) for item in (tree.elts if isinstance(tree, ast.Tuple) else [tree])]
