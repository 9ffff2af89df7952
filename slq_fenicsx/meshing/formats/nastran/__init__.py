"""Nastran bulk data.

meshio ignores the coordinate system of a node and any element that it does not know, and never
returns from some truncated files.
"""
