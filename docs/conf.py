from importlib.metadata import version as installed_version

project = "svhc_sc"
author = "the svhc_sc developers"
copyright = f"2026, {author}"
release = installed_version("svhc_sc")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
exclude_patterns = ["_build", "jupyter_execute", "**.ipynb_checkpoints"]
autodoc_typehints = "none"
napoleon_use_rtype = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks

html_theme = "sphinx_book_theme"
html_title = project


def _prose_returns(_app, _what, _name, _obj, _options, lines):
    """Turn the Returns heading into a rubric, so that napoleon does not read its prose as a type.

    As in scanpy, that section lists the slots that are written.
    """
    for index in reversed(range(len(lines) - 1)):  # backwards, since lines are inserted
        if lines[index] == "Returns" and lines[index + 1].startswith("---"):
            # The added blank line is the second in a row, which ends the section before it.
            lines[index : index + 2] = ["", ".. rubric:: Returns", ""]


def setup(app):
    # A low priority runs first, before napoleon.
    app.connect("autodoc-process-docstring", _prose_returns, priority=100)
