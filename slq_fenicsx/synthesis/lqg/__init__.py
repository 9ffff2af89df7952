"""Algebraic Riccati equations, and the LQG lower bound on the cost."""
