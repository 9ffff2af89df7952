"""Exact control by a few actuators, with or without sensors, from impulse responses (γ = 0)."""
