"""The tools behind `scripts/docs`, which build the manual as a site with Sphinx and MyST.

The repository holds only plain Markdown and docstrings. What Sphinx needs beyond those (the
navigation, the API reference and the pages of the demos) is generated into a temporary source tree.
"""
