"""Meshes: built-in shapes, and files that are read and checked on rank 0, then distributed."""
