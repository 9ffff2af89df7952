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


def foreign_launch(world_size: int) -> tuple[str, int] | None:
    """What went wrong and which copy this is, if the launcher is foreign."""
    for size, rank in _LAUNCHERS:
        if (copies := os.environ.get(size, "")).isdigit():
            if world_size > 1 or int(copies) <= 1:
                return None
            return (
                f"mpirun: the launcher started {copies} separate one-rank copies, because it "
                f"belongs to another MPI library than mpi4py. Use the mpirun in {sys.prefix}/bin, "
                f"or unset {size} if separate copies are meant"
            ), int(os.environ.get(rank) or 0)
    return None


def _let_mpich_start() -> None:
    """Under Open MPI's launcher, PyPI's MPICH would abort before anyone could explain why."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and any(Path(sys.prefix).glob("lib/libmpi.so.12*")):
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]


_let_mpich_start()
