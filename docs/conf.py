"""How Sphinx builds the manual. The pages are plain Markdown, and _site/manual.py adds what only the site has."""

import sys
from pathlib import Path

import replicate

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "replicate"
release = replicate.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "manual"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the two hyphens of an option into a dash.

default_role = "literal"  # Docstrings mark code with single backticks.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autosummary_generate = False
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"replicate {release}"
html_math_renderer = "mathml"
html_css_files = ["manual.css"]
html_static_path = ["_site/static"]
html_show_copyright = False
html_copy_source = False
