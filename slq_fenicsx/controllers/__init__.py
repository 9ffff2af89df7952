"""Finite-horizon and time-invariant controllers, with their MATLAB files and their C code."""
