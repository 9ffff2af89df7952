"""Solvers of the finite-horizon linear-quadratic problem, and the eigensolvers that they use.

`plan` chooses a `Route` to the optimum, and `evaluation` runs a given controller instead. Either
returns an `Engine`, which is all that a `Solution` knows of the method.

The notation is that of `slq_fenicsx.system`. Three words recur. A *field* is a vector of unknowns
on the mesh, and a *block* an array with one field in each row. The *shapes* are the few fields of
which the data (initial state, target, source and σ) are combinations with weights in time.
"""
