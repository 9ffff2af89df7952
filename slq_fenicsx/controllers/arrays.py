"""Validation of the numbers that are passed to a controller, or read from its file."""

from typing import Any

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError


def as_real_array(key: str, given: Any) -> Array:
    """Copy finite real numbers into a C-ordered float64 array of the same shape."""
    message = f"{key}: must be finite real numbers"
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(message) from None
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(message)
    return values.astype(np.float64, order="C")


def as_real_scalar(key: str, given: Any) -> float:
    """Convert a finite real number to a float. MATLAB stores one as a 1 × 1 matrix."""
    values = as_real_array(key, given)
    if values.size != 1:
        raise InputError(f"{key}: must be one number")
    return float(values.item())
