"""Sphinx's settings for the manual. In the repository's root, `sphinx-build -W -c docs/site . site` builds it.

The pages are the Markdown files as they are. The pages in this folder are made from the docstrings and from `--help`.
"""

import re
import shutil
from pathlib import Path

from click.testing import CliRunner

import gpuseg
from gpuseg import methods
from gpuseg.cli import COMMANDS, cli

project = "gpuseg"
release = gpuseg.__version__
copyright = "The gpuseg contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/methods/*.md", "docs/site/*.rst"]
html_theme = "furo"
html_title = f"gpuseg {release}"
html_copy_source = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

SIDEBAR = {
    "Start": "install tutorial gallery products qgis",
    "Use": "methods guiding explore extraction classification data evaluation large-scenes gpu performance",
    "Methods": " ".join(f"methods/{name}" for name in methods.MODULES if name != "self-adaptive"),
    "Reference": "reference site/api site/commands programs migrating upgrading",
    "Develop": "../CONTRIBUTING architecture cpu-backend glossary benchmarks",
}


def _sidebar():
    """Return the hidden tables of contents, which the first page gets."""
    pages = {title: "\n".join(f"docs/{name}" for name in names.split()) for title, names in SIDEBAR.items()}
    return "".join(f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{own}\n```\n" for title, own in pages.items())


def _api():
    """Return a directive for each public name."""
    sections = {"Calls": [], "Results": [], "Errors": []}
    for name in sorted(gpuseg.__all__, key=lambda name: not name.lower().startswith("segment")):
        value = getattr(gpuseg, name)
        if isinstance(value, type) and issubclass(value, Exception):
            sections["Errors"].append(f".. autoexception:: gpuseg.{name}\n   :show-inheritance:")
        elif isinstance(value, type):
            sections["Results"].append(f".. autoclass:: gpuseg.{name}()\n   :members:")
        elif callable(value):
            sections["Calls"].append(f".. autofunction:: gpuseg.{name}")
    return "".join(f"\n\n{title}\n{'-' * len(title)}\n\n" + "\n\n".join(own) for title, own in sections.items())


def _commands():
    """Return a section with the help of each command."""
    sections = []
    for words in *([name, "--help"] for name in COMMANDS), ["segment", "--help-methods"]:
        title = " ".join(["gpuseg", *words]).removesuffix(" --help")
        text = CliRunner().invoke(cli, words, catch_exceptions=False, terminal_width=88).output
        indented = re.sub(r"(?m)^(?=.)", "   ", text)
        sections.append(f"``{title}``\n{'-' * (len(title) + 4)}\n\n.. code-block:: text\n\n{indented}")
    return "\n\n" + "\n".join(sections)


def _complete(app, page, source):
    """Add the generated part of a page."""
    parts = {"README": _sidebar, "docs/site/api": _api, "docs/site/commands": _commands}
    if page in parts:
        source[0] += parts[page]()


def _make_index(app, error):
    """Give the first page the name that web servers look for."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Register the two hooks."""
    app.connect("source-read", _complete)
    app.connect("build-finished", _make_index)
