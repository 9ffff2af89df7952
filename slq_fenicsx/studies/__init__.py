"""Numerical checks for a user's own problem: convergence studies, and the Taylor test."""
