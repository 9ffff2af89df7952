"""Fixed-order H₂ synthesis by direct optimisation of the controller."""
