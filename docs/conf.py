"""Sphinx's settings. `sphinx-build -W docs output/html` builds the manual."""

import pymc_ssvn

project = "pymc_ssvn"
version = release = pymc_ssvn.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "code"
html_show_copyright = False
