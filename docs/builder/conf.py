"""Sphinx's settings. Nothing here may need the network, to build the site or to read it."""

from slq_fenicsx import __version__

project = "slq_fenicsx"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "docs.builder.docstrings",
]

# Headings of every level get the anchors that GitHub gives them, so that links work in both places.
myst_heading_anchors = 6
# Quotes and dashes stay as typed, since "cg" and --set are input.
smartquotes = False

# In a docstring, `Problem` is code, and a link if the reference has that name.
default_role = "py:obj"
add_module_names = False
# Docstrings are in Google's style. A pass for NumPy's would undo `without_inferred_types`.
napoleon_numpy_docstring = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
