"""Sphinx's settings, for `make docs`."""

from typing import Any

import conewton

project = html_title = "conewton"
release = conewton.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_show_copyright = html_copy_source = False

# Links name headings as a repository's viewer does, so the pages read in both places.
myst_heading_anchors = 3
# The docstrings quote code as Markdown does.
default_role = "literal"
smartquotes = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_mock_imports = ["torch"]
toc_object_entries_show_parents = "hide"

# A user gets these from a call, and never makes one.
RETURNED = {"Batch", "Cone", "Conflict", "Gradients", "Result", "Sensitivity", "Status"}


def _hide_constructor(app: Any, what: str, name: str, *rest: Any) -> tuple[str, None] | None:
    return ("", None) if what == "class" and name.rpartition(".")[2] in RETURNED else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _hide_constructor)
