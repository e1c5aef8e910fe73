"""A recipe: the way from a data file to written weights, as a TOML file. docs/reference/weighting.md lists its keys."""

import difflib
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

import replicate as rp
from replicate.cli import language
from replicate.columns.names import resolve_names
from replicate.design import description
from replicate.errors import ReplicateError, is_number, listing, require_choice
from replicate.io.files.encodings import decoded
from replicate.io.inputs import open_source
from replicate.io.plan import Plan
from replicate.weighting.control_tables import ControlTable
from replicate.weighting.phases import SecondPhase


@dataclass(frozen=True)
class _Kind:
    """What a key's value must be."""

    name: str
    fits: Callable[[Any], bool]

    def __or__(self, other: "_Kind") -> "_Kind":
        return _Kind(f"{self.name} or {other.name}", lambda value: self.fits(value) or other.fits(value))

    def listed(self, name: str) -> "_Kind":
        return _Kind(name, lambda value: isinstance(value, list) and all(map(self.fits, value)))


_TEXT = _Kind("text in quotes", lambda value: isinstance(value, str))
_NUMBER = _Kind("a number", is_number)
_FLAG = _Kind("true or false", lambda value: isinstance(value, bool))
_TABLE = _Kind("a table", lambda value: isinstance(value, dict))
_NAMES, _NUMBERS = _TEXT | _TEXT.listed("a list of such"), _NUMBER.listed("a list of numbers")

_FILE = dict.fromkeys(["separator", "decimal", "encoding", "member", "format", "record"], _TEXT) | {
    "data_line": _NUMBER,
    "layout": _TEXT | _TABLE,
    "header_line": _NUMBER,
    "sheet": _TEXT | _NUMBER,
    "missing": _TEXT | _NUMBER | (_TEXT | _NUMBER).listed("a list of such"),
}
# The keys of these sections are the names of the commands' options.
_SECTIONS = {
    "read": _FILE | {"input_format": _TEXT, "table": _TEXT, "codes": _FLAG},
    "design": dict.fromkeys(["preset", "weight", "lonely", "imputation", "sampling_variance"], _TEXT)
    | dict.fromkeys(["missing_weights", "negative_weights"], _TEXT)
    | dict.fromkeys(["strata", "psu", "fpc", "probability", "pps", "samples"], _NAMES)
    | {"df": _NUMBER, "plausible": _TABLE},
    "replicates": dict.fromkeys(["generate", "method", "center", "join"], _TEXT)
    | dict.fromkeys(["replicates", "replicate_factors", "on"], _NAMES)
    | {"fay": _NUMBER, "scale": _NUMBER | _NUMBERS},
}
JOIN_KEYS = {"path": _TEXT, "on": _NAMES, "weight": _TEXT} | _FILE
_STACK = {
    "name": _TEXT,
    "samples": (_TEXT | _NUMBER).listed("a list of labels") | _TABLE,
    "average": _FLAG | _NUMBERS,
}
_OUTPUT = {"path": _TEXT, "table": _TEXT, "overwrite": _FLAG}
_TOP = dict.fromkeys([*_SECTIONS, "columns", "labels", "stack", "output"], _TABLE) | {
    "data": _TEXT,
    "joins": _TABLE.listed("tables, each headed [[joins]]"),
    "steps": _TABLE.listed("tables, each headed [[steps]]"),
}
_CONTROLS = {"controls": _TABLE, "files": _TEXT | (_TEXT | _TABLE).listed("a list of paths"), "shares": _FLAG}
_CONTROL_FILE = {"path": _TEXT, "total": _TEXT}
_ESTIMATES = {"data": _TEXT, "statistics": _NAMES, "by": _NAMES}
_STEPS = {
    "poststratify": _CONTROLS,
    "rake": _CONTROLS | {"estimates": _TABLE, "equal_within": _NAMES, "cap": _NUMBER},
    "calibrate": _CONTROLS | {"estimates": _TABLE, "equal_within": _NAMES, "distance": _TEXT, "bounds": _NUMBERS},
    "nonresponse": {"responded": _TEXT, "within": _NAMES, "model": _TEXT},
    "second_phase": {"included": _TEXT, "strata": _NAMES},
    "trim": {"upper": _NUMBER, "lower": _NUMBER, "within": _NAMES, "relative": _FLAG},
}


def is_recipe(place: str) -> bool:
    return place.lower().endswith(".toml")


@contextmanager
def _inside(place: str) -> Iterator[None]:
    try:
        yield
    except ReplicateError as error:
        raise ReplicateError(f"{place}: {error}") from error


def _checked(given: Mapping[str, Any], kinds: Mapping[str, _Kind], required: str | None = None) -> dict[str, Any]:
    for key, value in given.items():
        if key not in kinds:
            close = difflib.get_close_matches(key.lower(), kinds, n=1, cutoff=0.75)
            homes = [name for name, keys in _SECTIONS.items() if key in keys]
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys here are {listing(list(kinds), 20)}."
            raise ReplicateError(f"The key {key!r} is not known. {f'It belongs in [{homes[0]}].' if homes else hint}")
        if not kinds[key].fits(value):
            raise ReplicateError(f"The key {key!r} takes {kinds[key].name}, not {value!r}.")
    if required is not None and required not in given:
        raise ReplicateError(f"The key {required!r} is missing. Add it.")
    return dict(given)


def _parsed(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        return tomllib.loads(decoded(content))
    except OSError as error:
        raise ReplicateError(f"It cannot be read ({error.strerror}). Check its path.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ReplicateError(f"Line {line} is not UTF-8. Save the recipe in that encoding.") from error
    except tomllib.TOMLDecodeError as error:
        hint = "Text goes in straight quotes, a path with \\ in single ones, and a number has no commas."
        raise ReplicateError(f"It is not valid TOML: {error}. {hint}") from error


def _beside(recipe: Path, place: str) -> str:
    return place if "://" in place else str(recipe.parent / Path(place).expanduser())


def _flattened(controls: Mapping[str, Any], levels: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for level, inner in controls.items():
        yield from _flattened(inner, (*levels, level)) if isinstance(inner, dict) else [((*levels, level), inner)]


def _inline(name: str, given: Any) -> tuple[Any, Any]:
    """A joint margin is named with commas between its columns, and its tables nest in that order."""
    if not isinstance(given, dict):
        return name, given
    controls = dict(_flattened(given))
    is_joint = any(len(levels) > 1 for levels in controls)
    if is_joint and "," not in name:
        raise ReplicateError(
            f'The controls of {name!r} hold tables. Put a level with a point in quotes, as in "1.5" = 300, and name '
            'a joint margin with commas, as in "age, sex".'
        )
    return tuple(map(str.strip, name.split(","))) if is_joint else (name,), controls


def _from_file(recipe: Path, given: str | dict[str, Any]) -> tuple[Any, Any]:
    options = _checked({"path": given} if isinstance(given, str) else given, _FILE | _CONTROL_FILE, "path")
    path, total = options.pop("path"), options.pop("total", None)
    source = open_source(rp.file(_beside(recipe, path), **options))
    frame = pl.concat(list(source.batches(Plan(source.names))))
    with _inside(repr(path)):
        if frame.width < 2:
            raise ReplicateError("A file of controls has the margin's columns, and one of totals or shares.")
        table = ControlTable(frame, repr(path), total and resolve_names([total], frame.columns)[0])
        columns = tuple(table.rearranged().columns[:-1])
        rp.rake({columns: table}, shares=True)  # so that a fault is told with the file's name
    return columns, table


def _estimates(recipe: Path, given: dict[str, Any]) -> rp.Estimates:
    """Estimate controls from another survey's written weights, which bring their design with them."""
    path = _beside(recipe, _checked(given, _ESTIMATES, "data")["data"])
    source = open_source(path)
    if description.decode(source.stored, source.label) is None:
        raise ReplicateError(f"{path!r} does not describe its design. Write it with 'replicate weights' first.")
    texts = given.get("statistics", "count()")
    statistics = map(language.statistic, [texts] if isinstance(texts, str) else texts)
    return rp.Survey(source).estimate(*statistics, by=given.get("by"))


def _step(recipe: Path, given: dict[str, Any]) -> rp.Step:
    name = given.pop("step", None)
    require_choice("The key 'step'", name, _STEPS)
    arguments = _checked(given, _STEPS[name], {"nonresponse": "responded", "second_phase": "included"}.get(name))
    if name == "second_phase":
        return SecondPhase.of(**arguments)
    constructor: Callable[..., rp.Step] = getattr(rp, name)
    if "controls" not in _STEPS[name]:
        return constructor(**arguments)
    if "estimates" in arguments:
        if "controls" in arguments or "files" in arguments:
            raise ReplicateError("Estimated controls go alone. Give the known ones to another step.")
        return constructor(_estimates(recipe, arguments.pop("estimates")), **arguments)
    files = arguments.pop("files", [])
    margins = [_inline(*each) for each in arguments.pop("controls", {}).items()]
    margins += [_from_file(recipe, each) for each in ([files] if isinstance(files, str) else files)]
    if not margins:
        raise ReplicateError("It has no controls. Add the key 'controls' or 'files'.")
    if len(dict(margins)) < len(margins):
        raise ReplicateError("A margin is given twice. Give each once.")
    if name != "poststratify":
        return constructor(dict(margins), **arguments)
    if len(margins) > 1:
        raise ReplicateError("poststratify takes one margin. For several, use rake.")
    return constructor(*margins[0], **arguments)


def _stack(given: dict[str, Any]) -> dict[str, Any]:
    samples, average = given["samples"], given.get("average", False)
    pairs = samples.items() if isinstance(samples, dict) else zip(samples, samples, strict=True)
    stack = given.get("name", "sample"), [(str(label), str(text)) for label, text in pairs]
    return {"stack": stack, "shares" if isinstance(average, list) else "average": average}


@dataclass(frozen=True)
class Recipe:
    data: str
    options: dict[str, Any] = field(default_factory=dict)  # under the names of the commands' options
    columns: dict[str, str] = field(default_factory=dict)
    steps: list[rp.Step] = field(default_factory=list)
    output: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, data: str) -> "Recipe":
        """What a command was given as its data: a recipe, or else a place to read and nothing more."""
        # A name such as {year}.toml stands for the recipes of a stack's samples.
        if not is_recipe(data) or ("{" in data and not Path(data).expanduser().exists()):
            return cls(data)
        if not (recipe := cls.read(data)).data:
            raise ReplicateError(f'The recipe {data!r} names no data. Begin it with a line such as data = "homes.csv".')
        return recipe

    def destination(self, path: str | None, table: str | None, overwrite: bool) -> tuple[str | None, str | None, bool]:
        """A path among the options replaces the recipe's whole destination."""
        own = self.output if path is None else {}
        return path or own.get("path"), table or own.get("table"), overwrite or own.get("overwrite", False)

    @classmethod
    def read(cls, place: str) -> "Recipe":
        """Its paths are taken from its own folder."""
        path, options, steps = Path(place).expanduser(), dict[str, Any](), []
        with _inside(f"The recipe {place!r}"):
            given = _checked(_parsed(path), _TOP)
        for name, kinds in _SECTIONS.items():
            with _inside(f"[{name}] in {place!r}"):
                options |= _checked(given.get(name, {}), kinds)
        with _inside(f"[columns] in {place!r}"):
            _checked(columns := given.get("columns", {}), dict.fromkeys(columns, _TEXT))
        with _inside(f"[labels] in {place!r}"):
            _checked(labels := given.get("labels", {}), dict.fromkeys(labels, _TEXT | _TABLE))
        with _inside(f"[output] in {place!r}"):
            output = _checked(given.get("output", {}), _OUTPUT)
        for number, step in enumerate(given.get("steps", []), 1):
            with _inside(f"Step {number} in {place!r}"):
                steps.append(_step(path, step))
        for table, key in ((given, "data"), (options, "join"), (output, "path")):
            if table.get(key):
                table[key] = _beside(path, table[key])
        if isinstance(options.get("layout"), str):
            options["layout"] = _beside(path, options["layout"])
        if ".toml" in options.get("preset", "").lower():
            options["preset"] = _beside(path, options["preset"])
        if isinstance(options.get("pps"), str) and "." in options["pps"]:
            options["pps"] = _beside(path, options["pps"])
        if "format" in options:
            options["input_format"] = options.pop("format")
        for key in ("strata", "psu", "fpc", "probability", "pps", "samples", "on", "join"):
            if isinstance(options.get(key), str):
                options[key] = [options[key]]
        for number, join in enumerate(given.get("joins", []), 1):
            with _inside(f"Join {number} in {place!r}"):
                own = _checked(join, JOIN_KEYS, "path")
            own |= {key: _beside(path, own[key]) for key in ("path", "layout") if isinstance(own.get(key), str)}
            options.setdefault("join", []).append(own)
        if "stack" in given:
            with _inside(f"[stack] in {place!r}"):
                options |= _stack(_checked(given["stack"], _STACK, "samples"))
        return cls(given.get("data", ""), options, columns, steps, output, labels)
