"""Importing MPI, DOLFINx and PETSc in the right order, with advice if the installation is wrong."""

import sys
from importlib import import_module

from slq_fenicsx.runtime.launcher import hide_unusable_launcher, is_slq_command

_DOLFINX_VERSION = "0.11"


def import_fenicsx() -> None:
    """Import mpi4py, DOLFINx and petsc4py, and check the version of DOLFINx.

    Raises:
        ImportError: If one is missing or unsuitable. The `slq` command exits with the same
            message instead, without a traceback.
    """
    hide_unusable_launcher()
    failure = _try_imports()
    if failure is None:
        return
    message = (
        f"slq_fenicsx needs DOLFINx {_DOLFINX_VERSION} with mpi4py and petsc4py, but {failure}. "
        "On Linux x86_64, `pip install .` in a new environment brings them. Elsewhere, take "
        f"fenics-dolfinx={_DOLFINX_VERSION} and petsc4py from conda-forge; see docs/installation.md"
    )
    if is_slq_command():
        sys.exit(f"error: {message}")
    raise ImportError(message)


def _try_imports() -> str | None:
    """Import the three libraries. Return what went wrong, or None if nothing did."""
    try:
        # mpi4py loads the MPI library that DOLFINx and PETSc link against.
        import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
        version = getattr(dolfinx, "__version__", "of no known version")
        if not f"{version}.".startswith(f"{_DOLFINX_VERSION}."):
            return f"this DOLFINx is {version}"
        import_module("petsc4py.PETSc")
    except (ImportError, RuntimeError) as error:
        return f"the import failed: {error}"
    return None
