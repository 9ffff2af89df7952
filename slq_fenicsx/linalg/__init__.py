"""Distributed matrices, linear solvers and orthonormal bases. All use of PETSc is in this folder.

Everything acts on *blocks*: arrays with one vector, or *field*, in each row (see `runtime.arrays`).
A *load* is a right-hand side, such as M·x. Whatever takes a distributed block is collective.
"""
