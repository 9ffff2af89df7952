"""Exact feedback where regions, actuators or damping couple the modes."""
