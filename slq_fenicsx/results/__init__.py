"""Solving, and what users get from it: paths, samples, statistics and controllers."""
