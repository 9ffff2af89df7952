"""The public functions `solve`, `modes`, `design` and `place`, and the results that they return."""
