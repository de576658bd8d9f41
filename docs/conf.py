"""Sphinx settings. `make docs` builds the site."""

import sys
from pathlib import Path

import dbce_solver

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "dbce"
copyright = "2026, the dbce developers"
release = dbce_solver.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "plain_pages"]

myst_heading_anchors = 3

default_role = "code"  # docstrings put code between single backticks
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]  # the site is built without the extra `neural`
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_custom_sections = ["Spaces", "Rewards", "Episode end", "Rendering", ("Attributes", "params_style")]

html_theme = "furo"
html_title = f"dbce {release}"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"  # prompts and outputs
