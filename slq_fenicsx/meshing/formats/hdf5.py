"""h5py, wherever another HDF5 library has been loaded before it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from slq_fenicsx.meshing.elements import MeshFileError


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    # With Numba installed, dolfinx.fem.petsc makes the symbols of PETSc's HDF5 global, and h5py
    # would bind to those instead of its own.
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        h5py = import_module("h5py")
    except (ImportError, ValueError) as error:
        raise MeshFileError(f"it needs h5py 3.11 or later, whose import failed: {error}") from None
    finally:
        sys.setdlopenflags(flags)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except OSError as error:
        raise MeshFileError(f"{path.name} is truncated, damaged or not HDF5: {error}") from None
