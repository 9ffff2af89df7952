"""Compilation of UFL forms and expressions, with a cache that needs no locks.

FFCx marks a compilation in progress with files that outlive a killed process, and later runs then
wait for it in vain. So each form is compiled in a private folder, which one atomic rename publishes
under the form's signature. DOLFINx is only ever pointed at published folders.
"""

import shutil
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.ownership import create_owned_folder, owner_is_dead
from slq_fenicsx.runtime.parallel import Comm, shared_errors

_PRIVATE_FOLDER_PREFIX = ".compiling-"


def compile_form(form: ufl.Form, comm: Comm) -> fem.Form:
    """Compile a form, or load it from the cache. Collective.

    Rank 0 goes first. The other ranks compile only if they cannot see its cache.
    """
    with shared_errors(comm):
        if comm.rank == 0 and comm.size > 1:
            _ensure_cached(form)
    with shared_errors(comm):
        jit_options = _ensure_cached(form)
    with shared_errors(comm), _explain_compiler_errors():
        return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options=jit_options)


def compile_expression(expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    """Compile an expression for evaluation at points of the reference cell. Not collective."""
    jit_options = _ensure_cached((expression, points))
    with _explain_compiler_errors():
        # The dtype enters FFCx's signature as it is spelt. Under a Function's own spelling, FFCx
        # would compile the expression again, inside the published folder.
        return fem.Expression(
            expression, points, MPI.COMM_SELF, jit_options=jit_options, dtype=np.float64
        )


def _cache_root() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"], "slq_fenicsx")


def _ensure_cached(source: Any) -> dict[str, Path]:
    """Compile a form or expression unless it is cached. Return JIT options that name its folder."""
    with _explain_compiler_errors():
        python_build = [sysconfig.get_config_var(name) for name in ("CFLAGS", "SOABI")]
        configuration = f"{python_build} {dolfinx.jit.get_options()} {ffcx.get_options()}"
        folder = _cache_root() / ffcx.naming.compute_signature([source], configuration)
        if not _is_complete(folder):
            _compile_and_publish(source, folder)
    return {"cache_dir": folder}


def _is_complete(folder: Path) -> bool:
    """Return whether the folder has a module, and each has its source, marker and library."""
    suffixes = (".c", ".c.cached", str(sysconfig.get_config_var("EXT_SUFFIX")))
    modules = {file.name.partition(".")[0] for file in folder.glob("libffcx_*")}
    required = [folder / (module + suffix) for module in modules for suffix in suffixes]
    return bool(required) and all(file.exists() for file in required)


def _compile_and_publish(source: Any, folder: Path) -> None:
    _remove_abandoned_folders()
    private = create_owned_folder(_cache_root(), _PRIVATE_FOLDER_PREFIX)
    try:
        compiled = private / "new"
        dolfinx.jit.ffcx_jit(
            MPI.COMM_SELF, source, {"scalar_type": np.float64}, {"cache_dir": compiled}
        )
        # Either rename fails if another process gets there first, whose result is as good.
        with suppress(OSError):
            if folder.exists() and not _is_complete(folder):
                folder.rename(private / "incomplete")
        with suppress(OSError):
            compiled.rename(folder)
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _remove_abandoned_folders() -> None:
    """Delete the private folders of processes that were killed while they compiled."""
    for folder in _cache_root().glob(f"{_PRIVATE_FOLDER_PREFIX}*"):
        if owner_is_dead(folder):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _explain_compiler_errors() -> Iterator[None]:
    """Turn any error into a `SolverError` that says what compilation needs."""
    try:
        yield
    except Exception as error:
        raise SolverError(
            f"could not compile a form: {error}. This needs a C compiler and Python's headers "
            f"(gcc, libc6-dev, python3-dev), and room in {_cache_root()}; XDG_CACHE_HOME moves that"
        ) from error
