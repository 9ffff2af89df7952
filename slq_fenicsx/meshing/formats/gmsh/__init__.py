"""Gmsh's MSH files of versions 2 and 4, as text or binary.

meshio loses physical groups that overlap or are partial, and fails on partitioned and parametric
files.
"""
