"""The memory and cores that this process may use, and a limit on the threads of BLAS."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from slq_fenicsx.runtime.parallel import Comm, node_comm

_PROC_SELF = Path("/proc/self")
_OPENBLAS_THREADS = "OPENBLAS_NUM_THREADS"
# The environment variables by which a user sets the number of threads.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", _OPENBLAS_THREADS, "MKL_NUM_THREADS")
# The environment variables in which launchers state the number of ranks on a node.
_RANKS_PER_NODE_VARIABLES = (
    "MPI_LOCALNRANKS",  # MPICH and Intel MPI
    "OMPI_COMM_WORLD_LOCAL_SIZE",  # Open MPI
    "MV2_COMM_WORLD_LOCAL_SIZE",  # MVAPICH
    "PALS_LOCAL_SIZE",  # Cray
    "SLURM_STEP_TASKS_PER_NODE",  # Slurm
)
# The limit of each `limit_blas_threads` context that is open, the innermost last.
_open_thread_limits: list[int] = []


class NodeAllocation(NamedTuple):
    """How the job's ranks divide this node among them.

    Attributes:
        ranks: The job's ranks on this node, including those outside the communicator.
        cores: The cores that fall to this rank, at least 1.
    """

    ranks: int
    cores: int


def node_allocation(comm: Comm) -> NodeAllocation:
    """Count the ranks on this node, and the cores that fall to this one. Collective."""
    node = node_comm(comm)
    ranks = node.size
    if comm.size != MPI.COMM_WORLD.size:
        ranks = max(ranks, _ranks_per_node_from_environment())
    own_cores = _cpu_affinity()
    cores_of_all_ranks = set().union(*node.allgather(own_cores))
    cores = min(len(own_cores), len(cores_of_all_ranks) // ranks)
    return NodeAllocation(ranks=ranks, cores=max(1, cores))


def _ranks_per_node_from_environment() -> int:
    """Estimate the ranks on this node without asking them, which could hang if they are idle."""
    for name in _RANKS_PER_NODE_VARIABLES:
        # Slurm writes 4(x2),3 for two nodes with four ranks and one with three.
        counts = re.findall(r"(?<![x\d])\d+", os.environ.get(name, ""))
        if counts:
            return min(MPI.COMM_WORLD.size, max(map(int, counts)))
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def _cpu_affinity() -> set[int]:
    """Return the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def node_memory() -> int:
    """Return the bytes installed on this node, or the lowest cgroup limit if that is less."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError):
        for file in _cgroup_limit_files(_PROC_SELF):
            # The file may be missing, or say "max".
            with suppress(OSError, ValueError):
                memory = min(memory, int(file.read_text()))
    return memory


def address_space_limit() -> float:
    """Return the bytes of memory that RLIMIT_AS (`ulimit -v`) lets this process use."""
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if soft_limit == resource.RLIM_INFINITY:
        return math.inf
    return max(soft_limit - _mapped_but_not_resident_bytes(), 1)


def _mapped_but_not_resident_bytes() -> int:
    """Return the address space that holds no memory, as of libraries and the stacks of threads."""
    try:
        mapped_pages, resident_pages, *_ = (_PROC_SELF / "statm").read_text().split()
    except OSError:
        return 0
    return (int(mapped_pages) - int(resident_pages)) * os.sysconf("SC_PAGE_SIZE")


@cache
def _cgroup_limit_files(process: Path) -> list[Path]:
    """List the files with the memory limits of a process's cgroup and of all its ancestors.

    A batch system sets its limit on an ancestor. `process` is the process's folder in /proc.
    """
    cgroups = _cgroup_by_controller(process)
    files: list[Path] = []
    for line in (process / "mountinfo").read_text().splitlines():
        mount_fields, _, filesystem_fields = line.partition(" - ")
        _, _, _, mounted_root, mount_point, *_ = mount_fields.split()
        filesystem, *_, options = filesystem_fields.split()
        if filesystem == "cgroup2" and "" in cgroups:
            cgroup = cgroups[""]
            file_name = "memory.max"
        elif filesystem == "cgroup" and "memory" in cgroups and "memory" in options.split(","):
            cgroup = cgroups["memory"]
            file_name = "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only its own part of the tree.
        visible = Path()
        if cgroup.is_relative_to(mounted_root):
            visible = cgroup.relative_to(mounted_root)
        files.extend(Path(mount_point, folder, file_name) for folder in (visible, *visible.parents))
    return files


def _cgroup_by_controller(process: Path) -> dict[str, Path]:
    """Read a process's cgroup for each controller. Version 2 has one, under the name ""."""
    cgroups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            cgroups[controller] = Path(path)
    return cgroups


def limit_blas_to_own_cores(comm: Comm) -> AbstractContextManager[None]:
    """Limit BLAS to this rank's own cores, unless the user has set a count. Collective."""
    return limit_blas_threads(node_allocation(comm).cores)


@contextmanager
def limit_blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads, unless the user has set a count. Not collective.

    Contexts may be nested, and an inner one can only lower the limit.
    """
    # Inside another such context, the variable of OpenBLAS is ours and not the user's.
    is_outermost = not _open_thread_limits
    is_set_by_user = is_outermost and any(os.environ.get(name) for name in _THREAD_VARIABLES)
    current_limit = min(_open_thread_limits, default=os.cpu_count() or 1)
    if is_set_by_user or count >= current_limit:
        yield
        return
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas")
    threads_before = max((pool["num_threads"] for pool in pools.info()), default=1)
    limit = min(threads_before, count)
    _open_thread_limits.append(limit)
    # SciPy brings a BLAS of its own, which may yet be loaded, and then reads this variable.
    os.environ[_OPENBLAS_THREADS] = str(limit)
    try:
        with pools.limit(limits=limit):
            yield
    finally:
        _open_thread_limits.pop()
        os.environ.pop(_OPENBLAS_THREADS, None)
        if _open_thread_limits:
            os.environ[_OPENBLAS_THREADS] = str(_open_thread_limits[-1])
        # `pools.limit` has restored only the libraries that were loaded before the body ran.
        restored = {pool["filepath"] for pool in pools.info()}
        for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
            if pool.filepath not in restored:
                pool.set_num_threads(threads_before)
