"""Imports point down the layers, and the heavy libraries wait until they are used."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

import replicate as rp

PACKAGE = ROOT / "replicate"
# From the top. Parts of one layer may import each other.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"studies", "sampling", "small_area", "population"},
    {"reports"},
    {"survey"},
    {"sql_export"},
    {"publications"},
    {"hypotheses", "weighting"},
    {"results"},
    {"models"},
    {"formulas"},
    {"statistics"},
    {"display"},
    {"variances"},
    {"engines"},
    {"totals"},
    {"generators", "design"},
    {"expressions"},
    {"io"},
    {"columns"},
    {"errors", "entry", "arrays", "limits", "options", "progress", "version"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
HEAVY = {"scipy", "numba", "duckdb", "sqlglot", "pandas", "pyarrow", "rich", "cyclopts", "formulaic", "matplotlib"}
SLOW_TO_LOAD = HEAVY | {"charset_normalizer", "cloudpickle", "fastexcel", "loky", "threadpoolctl", "xlsxwriter"}
SLOW_TO_LOAD |= {"docx", "great_tables", "polars_readstat", "psycopg", "pyreadstat", "pyspark", "rdata"}


def imported_parts(text, package):
    """The line and the part of each import from this library, wherever in the module it stands."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for top, *rest in (name.split(".") for name in names):
            if top == "replicate":
                yield node.lineno, rest[0] if rest and rest[0] not in [*rp.__all__, "__version__", "*"] else "__init__"


def modules():
    """Each module's path in the package, with the part that it belongs to."""
    paths = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    return [(path, path.parts[0].removesuffix(".py")) for path in paths]


def test_every_part_of_the_package_has_a_layer():
    assert {part for _, part in modules()} <= set(DEPTH)


def test_imports_point_down_only():
    upward = [
        f"{path}:{line} imports {imported}"
        for path, part in modules()
        for line, imported in imported_parts(
            (PACKAGE / path).read_text(encoding="utf-8"), ".".join(["replicate", *path.parts[:-1]])
        )
        if DEPTH[imported] < DEPTH[part]
    ]
    assert upward == []


def module_name(path):
    return ".".join(["replicate", *path.with_suffix("").parts]).removesuffix(".__init__")


@cache
def imports():
    """For each module, what it imports: at its top, for type checkers alone, and inside functions."""
    known, found = {module_name(path) for path, _ in modules()}, {}

    def visit(node, own, place):
        if isinstance(node, ast.Import):
            own[place].update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            own[place].update(name if name in known else node.module for name in names)
        elif isinstance(node, ast.FunctionDef):
            place = "inside"
        elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            place = "typing"
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, ast.expr):  # which can hold no import
                visit(child, own, place)

    for path, _ in modules():
        found[module_name(path)] = own = {"top": set(), "typing": set(), "inside": set()}
        visit(ast.parse((PACKAGE / path).read_text(encoding="utf-8")), own, "top")
    return found


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set().union(*places.values()) & imports().keys() for name, places in imports().items()}
    assert set(TopologicalSorter(graph).static_order()) == imports().keys()


@cache
def is_heavy(name):
    return name.partition(".")[0] in SLOW_TO_LOAD or (name in imports() and any(map(is_heavy, imports()[name]["top"])))


def test_an_import_hides_in_a_function_only_to_defer_a_heavy_library():
    hidden = [(name, each) for name, places in imports().items() for each in places["inside"] if not is_heavy(each)]
    # The command loads nothing at all before it is ready for Ctrl-C.
    assert [pair for pair in hidden if pair[0] not in ("replicate.cli", "replicate.errors")] == []


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("import replicate.survey.call as call", "survey"),
        ("def later():\n    from replicate.survey.call import Call", "survey"),
        ("from replicate import survey", "survey"),
        ("from ..survey import call", "survey"),
        ("from . import table", "io"),
        ("from replicate import Survey", "__init__"),
        ("import numpy, replicate", "__init__"),
    ],
)
def test_every_way_to_write_an_import_is_seen(text, part):
    assert [found for _, found in imported_parts(text, "replicate.io")] == [part]


def test_every_public_name_loads_and_no_other_does():
    assert set(rp.__all__).isdisjoint(DEPTH)  # a package would take the place of a function with its name
    assert [getattr(rp, name).__name__ for name in rp.__all__] == rp.__all__
    with pytest.raises(AttributeError, match="average"):
        _ = rp.average


def test_importing_the_package_loads_no_heavy_library():
    program = "import sys; from replicate import *; print(*sys.modules)"
    finished = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = {name.partition(".")[0] for name in finished.stdout.split()}
    assert "replicate" in loaded
    assert loaded & HEAVY == set()


def test_the_command_loads_no_library_before_it_handles_ctrl_c():
    program = "import sys, replicate.cli; print(*sys.modules)"
    finished = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    assert {"numpy", "polars"}.isdisjoint(finished.stdout.split())
