"""The generated parts of the manual: the API from the docstrings, and the command from its help."""

import inspect
import re
from collections import Counter
from functools import cached_property

import replicate as rp

MODULES = ("studies", "small_area", "sampling", "population")

# Each page of the API has a title, and the packages whose public names it holds.
SUBJECTS = {
    "survey": ("Surveys and data", ("survey", "io", "design", "expressions", "errors")),
    "statistics": ("Statistics", ("statistics",)),
    "models": ("Models", ("models",)),
    "hypotheses": ("Hypotheses", ("hypotheses",)),
    "weights": ("Generators and weighting steps", ("generators", "weighting", "variances")),
    "results": ("Results", ("results", "publications")),
    "reports": ("Tables and reports", ("reports",)),
    "simulation": ("Simulation", ("studies",)),
}

_SECTION = re.compile(r"^\*\*(.+)\*\*:$", re.MULTILINE)


def members(cls):
    """The names of the methods and properties that users may call. A statistic lists its own."""
    found = {name: inspect.getattr_static(cls, name, None) for name in getattr(cls, "_verbs", dir(cls))}
    return [
        name
        for name, member in found.items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property | cached_property))
    ]


def _own_members(cls):
    """Its members, less those that it takes unchanged from a public class."""
    parent = _public_parent(cls)
    inherited = members(parent) if parent else []
    return [name for name in members(cls) if name not in inherited or getattr(cls, name) is not getattr(parent, name)]


def _public_parent(cls):
    return next((base for base in cls.__mro__[1:] if getattr(rp, base.__name__, None) is base), None)


def _entry(name, value):
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}()\n"
    # Functions make the other classes, whose constructors are not public.
    is_called = "\nArgs:\n" in inspect.getdoc(value)
    lines = [f".. autoclass:: {name}{'' if is_called else '()'}", ""]
    if parent := _public_parent(value):
        lines += [f"   It also has the members of :py:class:`~replicate.{parent.__name__}`.", ""]
    for member in _own_members(value):
        kind = "method" if inspect.isfunction(inspect.getattr_static(value, member)) else "property"
        lines.append(f"   .. auto{kind}:: {member}")
    return "\n".join(lines) + "\n"


def _page(title, module, names):
    names = sorted(names, key=lambda name: (name != "Survey", inspect.isclass(getattr(module, name)), name))
    head = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module.__name__}\n"
    summary = ".. autosummary::\n   :nosignatures:\n\n" + "".join(f"   {name}\n" for name in names)
    return "\n".join([head, summary, *(_entry(name, getattr(module, name)) for name in names)])


def api_pages():
    """The reStructuredText of each page of the API, by the stem of its file."""
    homes = {name: getattr(rp, name).__module__.split(".")[1] for name in rp.__all__}
    pages = {
        stem: _page(title, rp, [name for name, home in homes.items() if home in packages])
        for stem, (title, packages) in SUBJECTS.items()
    }
    for stem in MODULES:
        module = getattr(rp, stem)
        pages[stem] = _page(module.__name__, module, [name for name in module.__all__ if name not in homes])
    return pages


def _sections(text):
    """A command's opening, and its groups of options as pairs of a title and a list."""
    opening, *rest = _SECTION.split(text)
    return opening, list(zip(rest[::2], map(str.strip, rest[1::2]), strict=True))


def command_reference():
    """The help of every command as Markdown. A group of options that several commands share stands once."""
    from replicate.cli.commands import app

    _, *chapters = re.split(r"^(?=## replicate )", app.generate_docs(), flags=re.MULTILINE)
    commands = [_sections(chapter.replace(" *[default: False]*", "")) for chapter in chapters]
    uses = Counter(group for _, groups in commands for group in groups)
    shared = {}
    for (title, options), count in uses.most_common():
        if count > 1 and title not in ("Arguments", "Parameters"):
            shared.setdefault(title, options)

    parts = []
    for opening, groups in commands:
        common = [title for title, options in groups if shared.get(title) == options]
        # Under python -m, cyclopts puts the running module into the line of usage.
        parts.append(re.sub(r"```console\n(replicate \w+)(?: -m \S+)?", r"```sh\n\1", opening))
        parts += [f"**{title}**\n\n{options}" for title, options in groups if title not in common]
        if common:
            links = ", ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in common)
            parts.append(f"It also takes these shared options: {links}.")
    parts.append("## Shared options")
    parts += [f"### {title}\n\n{options}" for title, options in shared.items()]
    return "\n\n".join(parts) + "\n"
