"""Sphinx's settings for the manual as a site: `make site`."""

import ebleak

project, author, release = "ebleak", "the ebleak developers", ebleak.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
smartquotes = False  # It would turn the dashes of an option into one.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
