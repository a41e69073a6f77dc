"""Sphinx's settings for the site. CONTRIBUTING.md has the command that builds it."""

import logging
import os
import sys
from pathlib import Path

import stilt_bayes

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))
import pages

os.environ["STILT_BAYES_PROGRESS"] = "off"
for library in ("jax", "arviz"):  # Sphinx would show their chatter
    logging.getLogger(library).setLevel(logging.WARNING)

project, version = "stilt_bayes", stilt_bayes.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
    "equations",
    "pages",
]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
default_role = "literal"  # docstrings put names in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
smartquotes_action = "D"  # dashes alone: the quotes in docstrings are those of Python's strings

html_theme, html_title = "furo", project
html_static_path, html_css_files = ["sphinx/static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"

sphinx_gallery_conf = {
    "examples_dirs": pages.scripts_alone(),
    "gallery_dirs": "gallery",
    # Two of the paper's examples need data that is not ours. Without it they are shown, but not run.
    "filename_pattern": "." if pages.ENSEMBLES else r"^(?!.*paper_(korea|sicopolis))",
    "within_subsection_order": "pages.gallery_order",
    "reset_argv": "pages.example_arguments",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "remove_config_comments": True,
    "show_signature": False,
    "write_computation_times": False,
    "thumbnail_size": (480, 300),
}
