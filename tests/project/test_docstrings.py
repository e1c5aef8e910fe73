"""Every public name says what it takes and what it gives, and has an example. conftest.py runs those as if pasted."""

import inspect
import re

import pytest
from listings import members

import replicate as rp

MODULES = [rp, rp.population, rp.sampling, rp.small_area, rp.studies]
CALLED_BY_USERS = (rp.Survey, rp.population.RatioCorrelation, rp.sampling.Sunter)  # functions make the other classes


def public():
    for module in MODULES:
        for name in module.__all__:
            yield name, (value := getattr(module, name))
            if inspect.isclass(value):
                yield from ((f"{name}.{member}", inspect.getattr_static(value, member)) for member in members(value))


def lacking(value):
    # As in `help`, a method that overrides another has its docstring. A class needs its own.
    text = inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value) or ""
    wanted = {"an example": r"^>>> "}
    if inspect.isfunction(value) or value in CALLED_BY_USERS:
        signature = inspect.signature(value)
        for name in signature.parameters.keys() - {"self"}:
            wanted[name] = rf"^Args:\n(    .*\n)*    \**{name}: \S"
        if inspect.isfunction(value) and signature.return_annotation is not None:
            wanted["the result"] = r"^Returns:\n    \S"
    return sorted(what for what, pattern in wanted.items() if not re.search(pattern, text, re.MULTILINE))


def test_every_public_name_documents_its_parameters_and_result_with_an_example():
    found = dict(public())
    assert {"mean", "Survey.estimate", "Model.predict", "Estimates.footnote", "Sunter.draw"} <= found.keys()
    assert {name: missing for name, value in found.items() if (missing := lacking(value))} == {}


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        (None, ["an example", "the result", "x"]),
        ("Of `x`.\n\nReturns:\n    x: Doubled.\n\n>>> 1\n1", ["x"]),
        ("Double.\n\nArgs:\n    x: A number.\n\n>>> 1\n1", ["the result"]),
    ],
)
def test_what_a_docstring_lacks_is_noticed(text, missing):
    def double(x: int) -> int: ...

    double.__doc__ = text
    assert lacking(double) == missing
