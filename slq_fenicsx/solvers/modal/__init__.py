"""Exact feedback and gradient descent mode by mode, where the modes do not couple."""
