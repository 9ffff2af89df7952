"""The public functions, each with what it returns."""
