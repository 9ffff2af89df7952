"""MATLAB's version 5 files, which Octave and SciPy read too."""

import io
import uuid
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.errors import InputError, SlqError


def cells(texts: Sequence[str]) -> NDArray[np.object_]:
    return np.array(texts, dtype=object).reshape(-1, 1)


def texts(key: str, value: Any) -> list[str]:
    """From a cell array, or from the padded rows of a character array."""
    padded = np.asarray(value).dtype.kind == "U"
    items = [np.asarray(item) for item in np.ravel(value)]
    if not all(item.dtype.kind == "U" and item.size == 1 for item in items):
        raise InputError(f"{key}: must be a cell array of character vectors")
    return [item.item().rstrip() if padded else item.item() for item in items]


def write(file: Path, content: Mapping[str, Any]) -> None:
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    partial = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as stream:
            savemat(stream, content, oned_as="column")
        partial.replace(file)
    except (OSError, MatWriteError, OverflowError) as error:
        raise SlqError(
            f"cannot write {file}: {getattr(error, 'strerror', None) or error}"
        ) from None
    finally:
        if partial.exists():
            partial.unlink()


def read(key: str, file: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{key}: cannot read {file}: {error.strerror}") from None
    try:
        # SciPy only warns of a variable that it cannot read, or that is there twice.
        with warnings.catch_warnings(action="error", category=UserWarning):
            return dict(loadmat(io.BytesIO(content)))
    except Exception as error:
        raise InputError(
            f"{key}: {file} is not a whole MATLAB file of version 5 to 7 ({error}). From MATLAB "
            "or Octave, save it with -v7"
        ) from None
