"""The closed loop, and its robustness to a shift of the natural frequencies."""
