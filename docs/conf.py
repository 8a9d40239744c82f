"""The site that `make docs` builds: the README, these pages, and the docstrings."""

import logging
import shutil
from importlib import metadata
from pathlib import Path

project, release = "pymc_spleaf", metadata.version("pymc_spleaf")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["*.md", "docs/**"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "html_image"], 3
default_role, add_module_names = "literal", False
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
# Several names may share one description.
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]
logging.getLogger("pytensor.configparser").setLevel(logging.WARNING)

# The README must read well as it is, so its menu is added here.
MENU = {
    "Tutorials": "tutorials/first-fit tutorials/own-model tutorials/active-star "
    "tutorials/transit-mass tutorials/analysis-file tutorials/hierarchy",
    "Detection and fitting": "installing reading detect fit transits comparing priors analysis "
    "report search survey",
    "Custom models": "models terms posterior diagnosing-noise examples paper",
    "Reference": "mathematical-model validation performance diagnostics api bibliography "
    "internals ../CHANGELOG ../CONTRIBUTING",
}


def add_menu(app, name, source):
    for caption, pages in MENU.items() if name == root_doc else ():
        entries = "".join(f"docs/{page}\n" for page in pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
