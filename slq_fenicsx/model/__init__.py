"""What to solve, as users state it."""
