"""Loading MPI and DOLFINx in the order that works, with a clear word if they are wrong."""

import sys
from importlib import import_module

from slq_fenicsx.runtime.launcher import is_command, let_mpi_start

_DOLFINX = "0.11"


def load_stack() -> None:
    let_mpi_start()
    try:
        # mpi4py loads the MPI library that DOLFINx and PETSc link against.
        import_module("mpi4py.MPI")
        version = getattr(import_module("dolfinx"), "__version__", "of no known version")
        fault = "" if f"{version}.".startswith(f"{_DOLFINX}.") else f"this DOLFINx is {version}"
        if not fault:
            import_module("petsc4py.PETSc")
    except (ImportError, RuntimeError) as error:
        fault = f"the import failed: {error}"
    if fault:
        message = (
            f"slq_fenicsx needs DOLFINx {_DOLFINX} with mpi4py and petsc4py, but {fault}. On Linux "
            "x86_64, `pip install .` in a new environment brings them. Elsewhere, take "
            f"fenics-dolfinx={_DOLFINX} and petsc4py from conda-forge; see docs/installation.md"
        )
        if is_command():
            sys.exit(f"error: {message}")
        raise ImportError(message)
