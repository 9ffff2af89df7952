"""A run that fails or is killed ends with one message, and destroys no earlier results."""

import errno
import json
import os
import pathlib
import signal
import time
from typing import NamedTuple

import pytest

import slq_fenicsx as slq
from slq_fenicsx.output import folder as folders
from slq_fenicsx.output.tables import SampleTables
from support import (
    ROOT,
    WORLD,
    call_slq,
    folder_contents,
    overrides,
    read_summary,
    run_python,
    run_slq,
    small_problem,
    start_python,
    wait_for_process,
    write_case,
)


class FinishedRun(NamedTuple):
    """A run of `slq solve`: its case file, its command line, its folder, and the files in that."""

    case: pathlib.Path
    arguments: list
    folder: pathlib.Path
    files: dict[str, bytes]


@pytest.fixture
def earlier(tmp_path):
    """A finished run, which a test then tries to replace."""
    case = write_case(tmp_path)
    folder = tmp_path / "out"
    arguments = ["solve", case, "-o", folder, "-q"]
    assert call_slq(*arguments) == 0
    return FinishedRun(case=case, arguments=arguments, folder=folder, files=folder_contents(folder))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("bad", [overrides("initial.velocity=1/(1-x)"), ["--no-such-flag"]])
def test_bad_input_gets_one_message_and_status_2(tmp_path, ranks, bad):
    result = run_slq("solve", write_case(tmp_path), "-o", tmp_path / "out", *bad, ranks=ranks)
    assert result.returncode == 2
    assert result.stderr.count("error:") == 1
    assert "Traceback" not in result.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["small.toml"]


@pytest.mark.slow
def test_a_rank_that_fails_alone_ends_the_others(tmp_path):
    script = """
import sys
from slq_fenicsx.cli.main import MPI, main
from slq_fenicsx.linalg.sparse import SparseMatrix
if MPI.COMM_WORLD.rank == 1:
    SparseMatrix.__call__ = lambda *_: bytearray(2**60)
sys.exit(main())
"""
    result = run_python(
        "-c", script, "solve", write_case(tmp_path), "-o", tmp_path / "out", ranks=2
    )
    assert result.returncode != 0
    assert (
        result.stderr.count("error: on rank 1: out of memory") == result.stderr.count("error:") == 1
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parallel
def test_users_code_that_fails_on_one_rank_raises_on_all():
    def last_rank_fails(_):
        """Divide by zero on the last rank only."""
        return 1 / (WORLD.size - 1 - WORLD.rank)

    with pytest.raises(slq.InputError, match=r"cost\.target: .*ZeroDivisionError"):
        slq.solve(small_problem(target=last_rank_fails))
    with pytest.raises(ZeroDivisionError):
        slq.solve(small_problem(), callback=last_rank_fails)


@pytest.mark.slow
def test_a_foreign_launcher_is_detected_before_anything_is_written(tmp_path):
    env = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    result = run_slq("solve", write_case(tmp_path), "-o", tmp_path / "out", env=env)
    assert result.returncode == 2
    assert "2 separate one-rank copies" in result.stderr
    assert not (tmp_path / "out").exists()


def test_the_api_refuses_a_foreign_launcher_too(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    with pytest.raises(slq.InputError, match="4 separate one-rank copies"):
        slq.solve(small_problem())


@pytest.mark.parallel
@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_divergence_is_an_error_with_advice(gamma):
    with pytest.raises(slq.SolverError, match=r"diverges .* raise solver\.kappa"):
        slq.solve(small_problem(gamma=gamma), method="gradient", iterations=20, kappa=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("petsc", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 1}, "DIVERGED_MAX_IT .* raise ksp_max_it"),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, "wrong by .* too loose"),
    ],
)
def test_a_failed_linear_solve_is_an_error_with_advice(petsc, message):
    with pytest.raises(slq.SolverError, match=message):
        slq.solve(small_problem(), petsc=petsc)


def test_loose_linear_solves_are_not_reported_as_converged():
    loose = {"pc_type": "none", "ksp_rtol": 1e-4}
    with pytest.warns(slq.SlqWarning, match="linear solves are too inexact"):
        solution = slq.solve(small_problem(), method="cg", petsc=loose)
    assert not solution.converged


@pytest.mark.parametrize("options", [{}, {"modes": "krylov"}, {"method": "cg"}])
def test_overflow_is_an_error(options):
    with pytest.raises(slq.SolverError, match="overflow"):
        slq.solve(small_problem(velocity=1e200), **options)


@pytest.mark.parametrize(
    "settings",
    [
        ["solver.method=cg", "solver.iterations=1"],
        ["solver.method=feedback", "solver.memory=1e-6", "mesh.cells=60"],
    ],
)
def test_an_unconverged_run_keeps_its_results_and_exits_1(tmp_path, capsys, settings):
    case = write_case(tmp_path)
    assert call_slq("solve", case, "-o", tmp_path / "out", *overrides(*settings)) == 1
    assert capsys.readouterr().err.count("not converged") == 1
    assert read_summary(tmp_path / "out")["converged"] is False


def test_only_overwrite_replaces_a_run_and_other_files_stay(earlier):
    assert call_slq(*earlier.arguments) == 2
    assert folder_contents(earlier.folder) == earlier.files

    user_files = {"notes.txt", "solution/mine.vtu"}
    for name in user_files:
        (earlier.folder / name).write_text("mine")
    assert call_slq(*earlier.arguments, "--overwrite", *overrides("output.fields=false")) == 0
    written = {"summary.json", "case.toml", "probes.csv", "costs.csv", folders.MANIFEST}
    assert set(folder_contents(earlier.folder)) == user_files | written


def test_a_users_file_with_one_of_our_names_is_never_replaced(tmp_path, capsys):
    case = write_case(tmp_path).rename(tmp_path / "case.toml")
    before = folder_contents(tmp_path)
    assert call_slq("solve", case, "-o", tmp_path, "--overwrite") == 2
    assert "case.toml was not written by slq" in capsys.readouterr().err
    assert folder_contents(tmp_path) == before


def test_the_manifest_cannot_claim_files_outside_the_folder(earlier):
    manifest = earlier.folder / folders.MANIFEST
    names = json.loads(manifest.read_text())
    manifest.write_text(json.dumps([*names, "../small.toml", str(earlier.case)]))
    assert call_slq(*earlier.arguments, "--overwrite") == 0
    assert earlier.case.exists()


def test_a_full_disk_leaves_the_earlier_run(earlier, monkeypatch, capsys):
    def fail_with_full_disk(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(SampleTables, "append", fail_with_full_disk)
    assert call_slq(*earlier.arguments, "--overwrite") == 1
    assert "No space left" in capsys.readouterr().err
    assert folder_contents(earlier.folder) == earlier.files


def wait_for(condition, timeout_seconds=120):
    deadline = time.monotonic() + timeout_seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def restore_default_sigint():
    """Undo a shell's ignoring of Ctrl-C in background jobs, of which the tests may be one."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "ranks"),
    [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 1), (signal.SIGKILL, 1)],
)
def test_a_signal_leaves_the_earlier_run(earlier, signal_number, ranks):
    long_run = overrides("sampling.paths=20000000", "output.probes=[]")
    command = ["-m", "slq_fenicsx", *earlier.arguments, "--overwrite", *long_run]
    process = start_python(*command, ranks=ranks, preexec_fn=restore_default_sigint)
    wait_for(lambda: list(earlier.folder.glob(".slq-partial-*/files/costs.csv")))
    process.send_signal(signal_number)
    assert wait_for_process(process).returncode != 0
    files_outside_staging = {
        name: content
        for name, content in folder_contents(earlier.folder).items()
        if not name.startswith(".slq-partial")
    }
    assert files_outside_staging == earlier.files

    def recovery_removes_the_staging_folder():
        folders.recover_interrupted_runs(earlier.folder)
        return folder_contents(earlier.folder) == earlier.files

    # An aborted rank can outlive mpirun for a moment.
    wait_for(recovery_removes_the_staging_folder)


def test_a_kill_amid_the_final_renames_is_completed_later(earlier, monkeypatch):
    original_replace = pathlib.Path.replace
    moved = []

    def exit_at_the_third_move(source, target):
        moved.append(source)
        if len(moved) == 3:
            raise SystemExit
        return original_replace(source, target)

    monkeypatch.setattr(pathlib.Path, "replace", exit_at_the_third_move)
    with pytest.raises(SystemExit):
        call_slq(*earlier.arguments, "--overwrite", *overrides("sampling.seed=7"))
    assert not (earlier.folder / "summary.json").exists()

    monkeypatch.setattr(folders, "owner_is_dead", lambda staging: True)
    folders.recover_interrupted_runs(earlier.folder)
    assert read_summary(earlier.folder)["seed"] == 7
    assert set(folder_contents(earlier.folder)) == set(earlier.files)


@pytest.mark.slow
def test_a_run_killed_while_compiling_does_not_corrupt_the_form_cache(tmp_path):
    cache = tmp_path / "cache"
    env = {"XDG_CACHE_HOME": str(cache)}
    arguments = ["solve", write_case(tmp_path), "-o", tmp_path / "out"]
    hanging_compiler = tmp_path / "stuck-cc"
    hanging_compiler.write_text(f"#!/bin/sh\ntouch {tmp_path}/compiling\nsleep 100\n")
    hanging_compiler.chmod(0o755)

    process = start_python("-m", "slq_fenicsx", *arguments, env=env | {"CC": str(hanging_compiler)})
    wait_for((tmp_path / "compiling").exists)
    os.killpg(process.pid, signal.SIGKILL)
    wait_for_process(process)
    assert list(cache.rglob("*.c"))
    assert not list(cache.rglob("*.cached"))

    result = run_slq(*arguments, env=env)
    assert result.returncode == 0, result.stderr
    assert not list(tmp_path.glob(".slq-partial-*"))
    assert not list(tmp_path.rglob(".compiling-*"))


@pytest.mark.slow
def test_ranks_may_drop_a_solution_at_different_times():
    """This happens when a traceback or the garbage collector keeps a part alive on one rank."""
    script = """
from support import WORLD, slq, small_problem
petsc = {"pc_type": "jacobi"}
solution = slq.solve(small_problem(), method="cg", paths=1, petsc=petsc)
held = solution._system.body.mass.matrix if WORLD.rank == 0 else None
del solution
print(slq.solve(small_problem()).converged)
"""
    result = run_python("-c", script, ranks=2, cwd=ROOT / "tests", timeout=60)
    assert result.stdout.count("True") == 2, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_repeated_solves_leak_nothing(ranks):
    result = run_python(ROOT / "tests/many_solves.py", ranks=ranks)
    assert result.returncode == 0, result.stderr
    early, late = map(json.loads, result.stdout.splitlines())
    assert early["free communicators"] > 1000
    assert early["objects"] > 0
    assert late == early
