"""Solvers of the finite-horizon linear-quadratic problem, and the eigensolvers that they use.

`plan` chooses a `Route` to the optimum, and `evaluation` runs a given controller instead. Either
returns an `Engine`, which is all that a `Solution` knows of the method.
"""
