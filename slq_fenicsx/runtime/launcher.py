"""Noticing a launcher that belongs to another MPI library. It starts separate one-rank copies,
which would all solve the same problem and write the same files.

This module is imported before MPI is.
"""

import os
import sys
from pathlib import Path

# The size and rank that Open MPI, MPICH and Intel MPI, MVAPICH, and srun give their processes.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_hidden: dict[str, str] = {}


def _launch() -> tuple[str, int, int]:
    """The variable that gives the number of processes, that number, and which one this is."""
    variables = _hidden | os.environ
    for size, rank in _LAUNCHERS:
        if variables.get(size, "").isdecimal():
            return size, int(variables[size]), int(variables.get(rank) or 0)
    return "", 1, 0


def launcher_rank() -> int:
    return _launch()[2]


def foreign_launch(world_size: int) -> str | None:
    """What went wrong, if the launcher is foreign."""
    variable, copies, _ = _launch()
    if world_size > 1 or copies <= 1:
        return None
    mpirun = f"the mpirun in {sys.prefix}/bin"
    if variable.startswith("SLURM"):
        return (
            f"srun: it started {copies} separate one-rank copies, because it does not speak to "
            f"this MPI library. Use `srun --mpi=pmi2`, or {mpirun}. For one process in an "
            f"interactive shell, or if separate copies are meant, unset {variable}"
        )
    return (
        f"mpirun: the launcher started {copies} separate one-rank copies, because it belongs to "
        f"another MPI library than mpi4py. Use {mpirun}, or unset {variable} if separate copies "
        "are meant"
    )


def is_command() -> bool:
    """Whether this process is `slq`, and not a user's script."""
    arguments = getattr(sys, "argv", [""])
    module = sys.orig_argv[-len(arguments)] if arguments[0] == "-m" else ""
    return Path(arguments[0]).name == "slq" or module.removeprefix("-m") == "slq_fenicsx"


def let_mpi_start() -> None:
    """Hide the launcher where MPI would abort or hang before anyone could explain why."""
    prefixes: tuple[str, ...] = ()
    # PyPI's MPICH does not speak PMIx, as Open MPI and `srun --mpi=pmix` do.
    if any(Path(sys.prefix).glob("lib/libmpi.so.12*")) and (
        "OMPI_COMM_WORLD_SIZE" in os.environ or any(Path(sys.prefix).glob("lib/*/*/mpich-*-info"))
    ):
        prefixes = ("PMIX_",)
    # In an interactive shell of several tasks, MPI would wait for the others.
    if is_command() and {"-h", "--help", "--version"} & {*sys.argv[1:]}:
        prefixes = ("PMIX_", "PMI_", "OMPI_", "SLURM_")
    for name in [name for name in os.environ if name.startswith(prefixes)]:
        _hidden[name] = os.environ.pop(name)
