"""Detection of an `mpirun` or `srun` that belongs to another MPI library than mpi4py's.

Such a *foreign* launcher starts separate one-rank copies of the program, which would all solve the
same problem and write the same files.

This module is imported before MPI is, and must not import it.
"""

import os
import sys
from pathlib import Path
from typing import NamedTuple

# The environment variables for the number of processes, each with the one for the rank.
_RANK_VARIABLE_BY_SIZE_VARIABLE = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",  # Open MPI
    "PMI_SIZE": "PMI_RANK",  # MPICH and Intel MPI
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",  # MVAPICH
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",  # srun
}
# What `hide_unusable_launcher` has taken out of the environment.
_hidden_variables: dict[str, str] = {}


class _Launch(NamedTuple):
    """What the launcher says: how many processes it started, and which of them this one is."""

    size_variable: str
    size: int
    rank: int


def _read_launch() -> _Launch:
    variables = _hidden_variables | os.environ
    for size_variable, rank_variable in _RANK_VARIABLE_BY_SIZE_VARIABLE.items():
        size = variables.get(size_variable, "")
        if size.isdecimal():
            rank = variables.get(rank_variable) or 0
            return _Launch(size_variable, int(size), int(rank))
    return _Launch(size_variable="", size=1, rank=0)


def launcher_rank() -> int:
    """Return this process's rank according to the launcher, or 0 without one."""
    return _read_launch().rank


def foreign_launcher_message(world_size: int) -> str | None:
    """Return an error message if several processes were launched but MPI sees one, or else None."""
    launch = _read_launch()
    if world_size > 1 or launch.size <= 1:
        return None
    own_mpirun = f"the mpirun in {sys.prefix}/bin"
    if launch.size_variable.startswith("SLURM"):
        return (
            f"srun: it started {launch.size} separate one-rank copies, because it does not speak "
            f"to this MPI library. Use `srun --mpi=pmi2`, or {own_mpirun}. For one process in an "
            f"interactive shell, or if separate copies are meant, unset {launch.size_variable}"
        )
    return (
        f"mpirun: the launcher started {launch.size} separate one-rank copies, because it belongs "
        f"to another MPI library than mpi4py. Use {own_mpirun}, or unset {launch.size_variable} if "
        "separate copies are meant"
    )


def is_slq_command() -> bool:
    """Return whether this process is `slq` or `python -m slq_fenicsx`, and not a user's script."""
    arguments = getattr(sys, "argv", [""])
    if arguments[0] == "-m":
        # While Python imports the package of `-m module`, only `orig_argv` names the module.
        module = sys.orig_argv[-len(arguments)]
        return module.removeprefix("-m") == "slq_fenicsx"
    return Path(arguments[0]).name == "slq"


def hide_unusable_launcher() -> None:
    """Remove the launcher's variables where they would make MPI abort or hang as it starts.

    MPI then starts with one rank, and `foreign_launcher_message` can explain what is wrong.
    """
    prefixes: tuple[str, ...]
    if is_slq_command() and {"-h", "--help", "--version"}.intersection(sys.argv[1:]):
        # In an interactive shell of several tasks, MPI would wait for the other tasks.
        prefixes = ("PMIX_", "PMI_", "OMPI_", "SLURM_")
    elif _mpich_cannot_use_pmix():
        prefixes = ("PMIX_",)
    else:
        return
    for name in list(os.environ):
        if name.startswith(prefixes):
            _hidden_variables[name] = os.environ.pop(name)


def _mpich_cannot_use_pmix() -> bool:
    """Return whether the environment's MPI is MPICH, and either from PyPI or under Open MPI.

    PyPI's MPICH does not speak PMIx, the protocol of Open MPI and of `srun --mpi=pmix`.
    """
    environment = Path(sys.prefix)
    has_mpich = any(environment.glob("lib/libmpi.so.12*"))
    if not has_mpich:
        return False
    is_under_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ
    return is_under_open_mpi or any(environment.glob("lib/*/*/mpich-*-info"))
