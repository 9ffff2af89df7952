"""Waves, plates and beams. Each gives its density, its stiffness and its supports."""
