"""Distributed matrices, linear solves on blocks, and orthonormal bases: all use of PETSc."""
