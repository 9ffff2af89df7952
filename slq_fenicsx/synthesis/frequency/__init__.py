"""Frequency-domain tools that tuning and analysis share."""
