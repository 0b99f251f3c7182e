"""Sphinx settings. `make site` runs `generate.py` first."""

import perishgym

project, release, author = "perishgym", perishgym.__version__, "The perishgym authors"
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["generated/static"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
smartquotes = False  # they would turn --flags into dashes

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_extra_path = ["generated/static"]
html_theme_options = {
    "light_css_variables": dict.fromkeys(("color-brand-primary", "color-brand-content"), "#1b6b53")
}
