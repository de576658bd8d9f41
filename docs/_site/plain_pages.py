"""A Sphinx extension that adds what only the site needs, so that the pages stay plain Markdown in the repository."""

import os
from pathlib import Path

from notebook_of import write_notebook
from sphinx.application import Sphinx

import dbce_envs

BELOW = {"games": [f"games/{name}" for name in dbce_envs.GAMES], "paper": ["paper-tables"]}
"""The pages that the menu shows below another."""

NOTEBOOK_MARK = "<!-- notebook -->"
"""A page with this mark can be downloaded as a notebook, from a link in the mark's place."""


def add_to_page(app: Sphinx, name: str, source: list[str]) -> None:
    if name in BELOW:
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(BELOW[name]) + "\n```\n"
    if NOTEBOOK_MARK in source[0]:
        notebook = Path(app.doctreedir) / f"{name}.ipynb"
        write_notebook(source[0].replace(NOTEBOOK_MARK, ""), notebook)
        target = Path(os.path.relpath(notebook, app.srcdir)).as_posix()
        link = f"{{download}}`Download this page as a Jupyter notebook </{target}>`."
        source[0] = source[0].replace(NOTEBOOK_MARK, link)


def keep_first_line_whole(app: Sphinx, kind: str, name: str, obj: object, options: object, lines: list[str]) -> None:
    """Napoleon takes what stands before a colon in a property's first line for a type, so give it an empty one."""
    if kind in ("property", "attribute", "data") and lines:
        lines[0] = f": {lines[0]}"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", keep_first_line_whole, priority=400)  # before Napoleon
