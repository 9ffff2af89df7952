"""Reduced models of a plant: bases, their hierarchy, and the state-space form."""
