"""Solvers for problems that decouple in the eigenvectors of Kφ = λMφ, one oscillator each.

`route` is the entry point. `riccati` gives each mode's optimal feedback, and `gradient` its
gradient iterates. On a large mesh the modes come from a Krylov space (`adaptive`), or a Chebyshev
series replaces them (`chebyshev`).
"""
