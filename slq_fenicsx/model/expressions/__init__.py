"""Formulas written by users: parsed against a whitelist, and never run as Python."""
