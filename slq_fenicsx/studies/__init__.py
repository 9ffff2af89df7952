"""Numerical checks for a user's own problem: convergence studies, and the Taylor test.

Theorem 5.3 (the error bound) and Algorithm 5.2 (the gradient method) are those of A. Chaudhary,
arXiv:2510.24876.
"""
