"""Settings of the site that `make docs` builds."""

import sys
from pathlib import Path

import mixbayes

sys.path.insert(0, str(Path(__file__).parent))

project, release = "mixbayes", mixbayes.__version__
copyright = "The mixbayes developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "extension",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_use_rtype = False
napoleon_use_ivar = True
default_role = "code"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "mixbayes"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
