"""The discrete problem: all that finite elements give, and all that solvers see."""
