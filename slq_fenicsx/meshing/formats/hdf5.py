"""Opening HDF5 files with h5py, even if another HDF5 library is already loaded."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from slq_fenicsx.meshing.records import MeshFileError


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """Open an `h5py.File` for reading, and turn any failure to read it into a `MeshFileError`."""
    h5py = _import_h5py()
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise MeshFileError(f"{path.name} is truncated, damaged or not HDF5: {error}") from None


def _import_h5py() -> ModuleType:
    """Import h5py so that it binds to its own HDF5 library.

    With Numba installed, dolfinx.fem.petsc makes the symbols of PETSc's HDF5 global, and a plain
    import would bind to those.
    """
    previous_flags = sys.getdlopenflags()
    sys.setdlopenflags(previous_flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    except (ImportError, ValueError) as error:
        raise MeshFileError(f"it needs h5py 3.11 or later, whose import failed: {error}") from None
    finally:
        sys.setdlopenflags(previous_flags)
