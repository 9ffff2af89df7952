"""`slq.solve`: optimal control over a finite horizon, and the `Solution` that it returns."""
