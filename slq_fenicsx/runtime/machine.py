"""The memory and cores that this process may use, and with whom it shares them."""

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

_PROCESS = Path("/proc/self")
_OPENBLAS = "OPENBLAS_NUM_THREADS"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", _OPENBLAS, "MKL_NUM_THREADS")
# Where MPICH and Intel MPI, Open MPI, MVAPICH, Cray and Slurm say how many ranks a node has.
_LOCAL_SIZES = (
    *("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE"),
    *("PALS_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"),
)
#: On the threads, of the contexts that are open.
_limits: list[int] = []


class Share(NamedTuple):
    #: The job's ranks on this node, also those outside the communicator.
    ranks: int
    cores: int


def share_of_node(comm: Comm) -> Share:
    node = node_comm(comm)
    mine = _affinity()
    ranks = node.size if comm.size == MPI.COMM_WORLD.size else max(node.size, _stated_ranks())
    everyones = set().union(*node.allgather(mine))
    return Share(ranks, max(1, min(len(mine), len(everyones) // ranks)))


def _stated_ranks() -> int:
    """Asking the other ranks could hang, since they need not be solving anything."""
    for name in _LOCAL_SIZES:
        # Slurm writes 4(x2),3 for two nodes with four and one with three.
        if counts := re.findall(r"(?<![x\d])\d+", os.environ.get(name, "")):
            return min(MPI.COMM_WORLD.size, max(map(int, counts)))
    return min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def _affinity() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def node_memory() -> int:
    """In bytes: the least of what is installed and of the limits on this process's cgroups."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError):
        for file in _cgroup_limits(_PROCESS):
            with suppress(OSError, ValueError):
                memory = min(memory, int(file.read_text()))
    return memory


def address_space() -> float:
    """In bytes: how much RLIMIT_AS (`ulimit -v`) lets this process use."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else max(limit - _unused_mappings(), 1)


def _unused_mappings() -> int:
    """Libraries and the stacks of threads take far more addresses than memory."""
    try:
        mapped, resident = map(int, (_PROCESS / "statm").read_text().split()[:2])
    except OSError:
        return 0
    return (mapped - resident) * os.sysconf("SC_PAGE_SIZE")


@cache
def _cgroup_limits(process: Path) -> list[Path]:
    """A batch system sets its limit on an ancestor of the process's own cgroup."""
    files: list[Path] = []
    lines = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
    own = {name: Path(path) for _, controllers, path in lines for name in controllers.split(",")}
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, details = (part.split() for part in line.partition(" - "))
        if details[0] == "cgroup2" and "" in own:
            group = own[""]
            name = "memory.max"
        elif details[0] == "cgroup" and "memory" in own and "memory" in details[-1].split(","):
            group = own["memory"]
            name = "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only its own part of the tree.
        inner = group.relative_to(mount[3]) if group.is_relative_to(mount[3]) else Path()
        files += [Path(mount[4], folder, name) for folder in (inner, *inner.parents)]
    return files


def fair_threads(comm: Comm) -> AbstractContextManager[None]:
    """Hold BLAS to this rank's share of the cores, unless the user has set a count."""
    return at_most_threads(share_of_node(comm).cores)


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    """The same for any count. It does not communicate."""
    is_chosen = not _limits and any(os.environ.get(name) for name in _THREAD_VARIABLES)
    if is_chosen or count >= min(_limits, default=os.cpu_count() or 1):
        yield
        return
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas")
    in_use = max((pool["num_threads"] for pool in pools.info()), default=1)
    _limits.append(min(in_use, count))
    # SciPy brings a BLAS of its own, which may yet be loaded, and then reads this variable.
    os.environ[_OPENBLAS] = str(_limits[-1])
    try:
        with pools.limit(limits=_limits[-1]):
            yield
    finally:
        _limits.pop()
        os.environ.pop(_OPENBLAS, None)
        if _limits:
            os.environ[_OPENBLAS] = str(_limits[-1])
        known = {pool["filepath"] for pool in pools.info()}
        for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
            if pool.filepath not in known:
                pool.set_num_threads(in_use)
