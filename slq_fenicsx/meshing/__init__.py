"""Meshes: the built-in shapes, and files that are read and checked on rank 0, then distributed.

A file goes through these stages, which `reading` runs in order:

1. `files` picks a reader from `formats`, which returns the file's contents as a `FileMesh`.
2. `cleaning` checks the cells, and reduces them to a `CleanMesh` of one kind of first-order cell.
3. `refining` refines that uniformly, if asked to.
4. `distributing` turns it into a DOLFINx mesh and a list of `Tag`.

Throughout, a *node* is any point that a file lists, and a *vertex* is a corner of an element. A
*label* is the number that a file gives to a node or element, and an *index* is its row in an array.
"""
