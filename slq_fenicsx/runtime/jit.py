"""A cache of compiled forms that needs no locks, and that no killed run can spoil.

FFCx marks a compilation in progress with files that outlive a killed process. So each form is
compiled in a private folder, which one rename then publishes.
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
from slq_fenicsx.runtime.ownership import owned_folder, owner_is_dead
from slq_fenicsx.runtime.parallel import Comm, shared_errors

_PRIVATE = ".compiling-"


def compile_form(form: ufl.Form, comm: Comm) -> fem.Form:
    """Rank 0 compiles. The others do so only if they cannot see its cache."""
    with shared_errors(comm):
        if comm.rank == 0 and comm.size > 1:
            _published(form)
    with shared_errors(comm):
        options = _published(form)
    with shared_errors(comm), _explained():
        return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options=options)


def compile_expression(expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    """This does not communicate."""
    options = _published((expression, points))
    with _explained():
        # Under a Function's own spelling of the dtype, FFCx would compile it again, and in place.
        return fem.Expression(
            expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64
        )


def _cache() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"], "slq_fenicsx")


def _published(source: Any) -> dict[str, Path]:
    """JIT options that name a folder in which the source is fully compiled."""
    with _explained():
        build = [sysconfig.get_config_var(name) for name in ("CFLAGS", "SOABI")]
        setting = f"{build} {dolfinx.jit.get_options()} {ffcx.get_options()}"
        folder = _cache() / ffcx.naming.compute_signature([source], setting)
        if not _is_whole(folder):
            _compile(source, folder)
    return {"cache_dir": folder}


def _is_whole(folder: Path) -> bool:
    endings = (".c", ".c.cached", str(sysconfig.get_config_var("EXT_SUFFIX")))
    stems = {file.name.partition(".")[0] for file in folder.glob("libffcx_*")}
    return bool(stems) and all((folder / (s + e)).exists() for s in stems for e in endings)


def _compile(source: Any, folder: Path) -> None:
    for left in _cache().glob(f"{_PRIVATE}*"):
        if owner_is_dead(left):
            shutil.rmtree(left, ignore_errors=True)
    private = owned_folder(_cache(), _PRIVATE)
    try:
        options = {"cache_dir": private / "new"}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
        # If another process gets there first, its result is as good.
        with suppress(OSError):
            if folder.exists() and not _is_whole(folder):
                folder.rename(private / "spoilt")
        with suppress(OSError):
            (private / "new").rename(folder)
    finally:
        shutil.rmtree(private, ignore_errors=True)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SolverError(
            f"could not compile a form: {error}. This needs a C compiler and Python's headers "
            f"(gcc, libc6-dev, python3-dev), and room in {_cache()}; XDG_CACHE_HOME moves that"
        ) from error
