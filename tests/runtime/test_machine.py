"""Memory, cores and launchers, as clusters have them."""

import os

from mpi4py import MPI

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import slq_fenicsx as slq
from slq_fenicsx.linalg import choice, ksp
from slq_fenicsx.runtime import machine
from slq_fenicsx.runtime.memory import machine_memory
from support import WORLD, distance, run_python, run_slq, small_problem, write_case


@pytest.mark.parametrize(
    ("line", "mount", "name"),
    [
        ("0::/job/step/task", "/ {} rw - cgroup2 cgroup2 rw", "memory.max"),
        ("0::/pod/job/step/task", "/pod {} rw shared:4 - cgroup2 cgroup2 rw", "memory.max"),
        ("4:memory:/job/step/task", "/ {} rw - cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_memory_is_the_least_limit_of_the_cgroup_and_its_ancestors(
    tmp_path, monkeypatch, line, mount, name
):
    for folder, limit in {
        "job/step/task": "max",
        "job": 5000,
        "job/step": 7000,
        "other": 1,
    }.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / name).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / "mountinfo").write_text(f"30 20 0:26 {mount.format(tmp_path)}\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    assert machine.node_memory() == 5000


@pytest.mark.parallel
def test_solves_on_one_rank_each_share_the_nodes_memory():
    assert machine_memory(MPI.COMM_SELF) == pytest.approx(machine_memory(WORLD) / WORLD.size)


@pytest.mark.parallel
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["world", "self"])
@pytest.mark.parametrize("chosen", [None, "7"])
def test_blas_gets_its_share_of_the_affinity_unless_the_user_has_chosen(monkeypatch, comm, chosen):
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info())

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", chosen)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)))
    with threadpool_limits(7):
        with machine.fair_threads(comm):
            assert threads() == (7 if chosen else 6 // WORLD.size)
        assert threads() == 7


@pytest.mark.parallel
def test_ranks_that_are_bound_keep_their_own_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {WORLD.rank, 10 + WORLD.rank})
    assert machine.share_of_node(WORLD).cores == 2


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_works_in_an_interactive_shell_of_four_tasks(flag):
    shell = {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99"}
    done = run_slq(flag, env=shell)
    assert (done.returncode, done.stderr, "slq" in done.stdout) == (0, "", True)


def test_srun_with_pmix_gets_advice(tmp_path):
    task = {"SLURM_STEP_NUM_TASKS": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.1.0"}
    done = run_slq("check", write_case(tmp_path), env=task)
    assert (done.returncode, "srun --mpi=pmi2" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [("__version__ = '0.9.0'", "this DOLFINx is 0.9.0"), ("import nothing_here", "import failed")],
)
def test_a_wrong_or_missing_dolfinx_is_named(tmp_path, stand_in, cause):
    (tmp_path / "dolfinx.py").write_text(stand_in)
    there = {"env": {"PYTHONPATH": str(tmp_path)}}
    command = run_slq("example", **there)
    script = run_python("-c", "import slq_fenicsx", **there)
    assert command.stderr.startswith("error: slq_fenicsx needs DOLFINx 0.11")
    assert cause in command.stderr and "ImportError: slq_fenicsx needs" in script.stderr


@pytest.mark.parallel
@pytest.mark.parametrize("petsc", [{}, {"ksp_type": "cg"}], ids=["replicated", "distributed"])
def test_petsc_without_mumps_falls_back(monkeypatch, petsc):
    expected = slq.solve(small_problem()).path()
    for module in (ksp, choice):
        monkeypatch.setattr(module, "has_mumps", lambda: False)
    assert distance(slq.solve(small_problem(), method="cg", petsc=petsc).path(), expected) < 1e-6
