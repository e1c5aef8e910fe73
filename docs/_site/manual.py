"""A Sphinx extension that adds the menu, the generated pages, and formulas that need no script."""

import html
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from listings import api_pages, command_reference
from sphinx.util import logging

API = "reference/api"


def write_api(app):
    folder = Path(app.srcdir, API)
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for stem, text in api_pages().items():
        (folder / f"{stem}.rst").write_text(text, encoding="utf-8")


def toctree(pages, *options):
    return "\n".join(["\n```{toctree}", *options, "", *(f"/{page}" for page in pages), "```\n"])


def menu(index):
    """Each heading of the front page is a part of the menu, with the pages that its table's rows open with."""
    for section in re.split(r"^## ", index, flags=re.MULTILINE)[1:]:
        pages = re.findall(r"^\| \[[^]]+\]\(([\w/-]+)\.md\)", section, re.MULTILINE)
        yield toctree(pages, ":hidden:", f":caption: {section.splitlines()[0]}")


def complete(app, page, source):
    if page == "index":
        source[0] += "".join(menu(source[0]))
    elif page == API:
        source[0] += toctree([f"{API}/{stem}" for stem in api_pages()], ":maxdepth: 1")
    elif page == "reference/command":
        source[0] += "\n" + command_reference()


def link_pages(app, what, name, value, options, lines):
    """A docstring names a page by its path, which becomes a link."""
    lines[:] = [re.sub(r"\bdocs/([\w/-]+)\.md\b", r":doc:`/\1`", line) for line in lines]


def set_dashes(app, doctree):
    """Sphinx parts a parameter from its text by two hyphens, and counts on smart quotes to make them a dash."""
    for text in list(doctree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    # The converter passes on a command that it does not know.
    if unknown := re.search(r"\\[A-Za-z]+", html.unescape(markup)):
        logging.getLogger(__name__).warning("unknown command %s in a formula", unknown[0], location=node)
    return markup


def inline_formula(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def block_formula(translator, node):
    translator.body.append(f'<div class="math">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_formula, None), (block_formula, None))
    app.connect("builder-inited", write_api)
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("doctree-read", set_dashes)
