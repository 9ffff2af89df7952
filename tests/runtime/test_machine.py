"""Limits on memory and cores, MPI launchers and incomplete installations, as on clusters."""

import os

from mpi4py import MPI

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import slq_fenicsx as slq
from slq_fenicsx.linalg import ksp, solver_factory
from slq_fenicsx.runtime import machine
from slq_fenicsx.runtime.memory import total_available_memory
from support import WORLD, relative_path_error, run_python, run_slq, small_problem, write_case


@pytest.mark.parametrize(
    ("cgroup", "mount", "limit_file"),
    [
        ("0::/job/step/task", "/ {} rw - cgroup2 cgroup2 rw", "memory.max"),
        ("0::/pod/job/step/task", "/pod {} rw shared:4 - cgroup2 cgroup2 rw", "memory.max"),
        ("4:memory:/job/step/task", "/ {} rw - cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_memory_is_the_least_limit_of_the_cgroup_and_its_ancestors(
    tmp_path, monkeypatch, cgroup, mount, limit_file
):
    limits = {"job/step/task": "max", "job": 5000, "job/step": 7000, "other": 1}
    for folder, limit in limits.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / limit_file).write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"{cgroup}\n")
    (tmp_path / "mountinfo").write_text(f"30 20 0:26 {mount.format(tmp_path)}\n")
    monkeypatch.setattr(machine, "_PROC_SELF", tmp_path)
    assert machine.node_memory() == 5000


@pytest.mark.parallel
def test_independent_solves_on_single_ranks_divide_the_memory_of_the_node():
    assert total_available_memory(MPI.COMM_SELF) == pytest.approx(
        total_available_memory(WORLD) / WORLD.size
    )


@pytest.mark.parallel
@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["world", "self"])
@pytest.mark.parametrize("user_count", [None, "7"])
def test_ranks_divide_the_cores_for_blas_unless_the_user_sets_a_count(
    monkeypatch, comm, user_count
):
    def blas_threads():
        return max(pool["num_threads"] for pool in threadpool_info())

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    if user_count:
        monkeypatch.setenv("OMP_NUM_THREADS", user_count)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)))
    with threadpool_limits(7):
        with machine.limit_blas_to_own_cores(comm):
            assert blas_threads() == (7 if user_count else 6 // WORLD.size)
        assert blas_threads() == 7


@pytest.mark.parallel
def test_ranks_that_are_pinned_to_cores_keep_them(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {WORLD.rank, 10 + WORLD.rank})
    assert machine.node_allocation(WORLD).cores == 2


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_works_in_an_interactive_shell_of_four_tasks(flag):
    shell = {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4", "PMI_RANK": "0", "PMI_FD": "99"}
    process = run_slq(flag, env=shell)
    assert process.returncode == 0
    assert process.stderr == ""
    assert "slq" in process.stdout


def test_srun_with_pmix_gets_advice(tmp_path):
    task = {"SLURM_STEP_NUM_TASKS": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.1.0"}
    process = run_slq("check", write_case(tmp_path), env=task)
    assert process.returncode == 2
    assert "srun --mpi=pmi2" in process.stderr


@pytest.mark.parametrize(
    ("fake_dolfinx", "cause"),
    [("__version__ = '0.9.0'", "this DOLFINx is 0.9.0"), ("import nothing_here", "import failed")],
)
def test_a_wrong_or_missing_dolfinx_is_named(tmp_path, fake_dolfinx, cause):
    (tmp_path / "dolfinx.py").write_text(fake_dolfinx)
    environment = {"PYTHONPATH": str(tmp_path)}
    command = run_slq("example", env=environment)
    script = run_python("-c", "import slq_fenicsx", env=environment)
    assert command.stderr.startswith("error: slq_fenicsx needs DOLFINx 0.11")
    assert cause in command.stderr
    assert "ImportError: slq_fenicsx needs" in script.stderr


@pytest.mark.parallel
@pytest.mark.parametrize("petsc", [{}, {"ksp_type": "cg"}], ids=["replicated", "distributed"])
def test_petsc_without_mumps_gives_the_same_solution(monkeypatch, petsc):
    expected = slq.solve(small_problem()).path()
    for module in (ksp, solver_factory):
        monkeypatch.setattr(module, "has_mumps", lambda: False)
    actual = slq.solve(small_problem(), method="cg", petsc=petsc).path()
    assert relative_path_error(actual, expected) < 1e-6
