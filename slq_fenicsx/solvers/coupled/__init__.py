"""Optimal state feedback where regions, actuators or damping couple the modes.

The system is projected on a basis of states and a basis of controls, and the reduced problem is
solved by a matrix Riccati recursion. On a small mesh the bases hold all modes, which is exact. On
a large one they grow until an a posteriori error bound meets the tolerance. See "Coupled modes" in
docs/method.md.
"""
