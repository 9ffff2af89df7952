"""Failures end cleanly, and lose nothing."""

import errno
import json
import os
import pathlib
import signal
import time

import pytest

import slq_fenicsx as slq
from slq_fenicsx.output import folder as folders
from slq_fenicsx.output.tables import SampleTables
from support import (
    ROOT,
    WORLD,
    contents,
    finish,
    overrides,
    read_summary,
    run_python,
    run_slq,
    slq_here,
    small_problem,
    start,
    write_case,
)


@pytest.fixture
def earlier(tmp_path):
    """The arguments that made a finished run, its folder, and its contents."""
    out = tmp_path / "out"
    arguments = ["solve", write_case(tmp_path), "-o", out, "-q"]
    assert slq_here(*arguments) == 0
    return arguments, out, contents(out)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("bad", [overrides("initial.velocity=1/(1-x)"), ["--no-such-flag"]])
def test_bad_input_gets_one_message_and_status_2(tmp_path, ranks, bad):
    done = run_slq("solve", write_case(tmp_path), "-o", tmp_path / "out", *bad, ranks=ranks)
    assert (done.returncode, done.stderr.count("error:")) == (2, 1)
    assert "Traceback" not in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["small.toml"]


def test_a_rank_that_fails_alone_ends_the_others(tmp_path):
    script = """
import sys
from slq_fenicsx.cli.main import MPI, main
from slq_fenicsx.linalg.sparse import Sparse
if MPI.COMM_WORLD.rank == 1:
    Sparse.__call__ = lambda *_: bytearray(2**60)
sys.exit(main())
"""
    done = run_python("-c", script, "solve", write_case(tmp_path), "-o", tmp_path / "out", ranks=2)
    assert done.returncode != 0
    assert done.stderr.count("error: on rank 1: out of memory") == done.stderr.count("error:") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parallel
def test_users_code_that_fails_on_one_rank_raises_on_all():
    def last_rank_fails(_):
        return 1 / (WORLD.size - 1 - WORLD.rank)

    with pytest.raises(slq.InputError, match=r"cost\.target: .*ZeroDivisionError"):
        slq.solve(small_problem(target=last_rank_fails))
    with pytest.raises(ZeroDivisionError):
        slq.solve(small_problem(), callback=last_rank_fails)


def test_a_foreign_launcher_is_detected_before_anything_is_written(tmp_path):
    env = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "0", "PMIX_RANK": "0"}
    done = run_slq("solve", write_case(tmp_path), "-o", tmp_path / "out", env=env)
    assert (done.returncode, "2 separate one-rank copies" in done.stderr) == (2, True)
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


def test_loose_linear_solves_do_not_pass_for_converged():
    with pytest.warns(slq.SlqWarning, match="linear solves are too inexact"):
        solution = slq.solve(
            small_problem(), method="cg", petsc={"pc_type": "none", "ksp_rtol": 1e-4}
        )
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
    assert (
        slq_here("solve", write_case(tmp_path), "-o", tmp_path / "out", *overrides(*settings)) == 1
    )
    assert capsys.readouterr().err.count("not converged") == 1
    assert read_summary(tmp_path / "out")["converged"] is False


def test_only_overwrite_replaces_a_run_and_other_files_stay(earlier):
    arguments, out, before = earlier
    assert slq_here(*arguments) == 2
    assert contents(out) == before
    for name in ("notes.txt", "solution/mine.vtu"):
        (out / name).write_text("mine")
    assert slq_here(*arguments, "--overwrite", *overrides("output.fields=false")) == 0
    written = {"summary.json", "case.toml", "probes.csv", "costs.csv", folders.MANIFEST}
    assert set(contents(out)) == {"notes.txt", "solution/mine.vtu", *written}


def test_a_users_file_with_one_of_our_names_is_never_replaced(tmp_path, capsys):
    case = write_case(tmp_path).rename(tmp_path / "case.toml")
    before = contents(tmp_path)
    assert slq_here("solve", case, "-o", tmp_path, "--overwrite") == 2
    assert "case.toml was not written by slq" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_the_list_of_own_files_cannot_reach_outside(earlier):
    arguments, out, _ = earlier
    names = json.loads((out / folders.MANIFEST).read_text())
    (out / folders.MANIFEST).write_text(json.dumps([*names, "../small.toml", str(arguments[1])]))
    assert slq_here(*arguments, "--overwrite") == 0
    assert arguments[1].exists()


def test_a_full_disk_leaves_the_earlier_run(earlier, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    arguments, out, before = earlier
    monkeypatch.setattr(SampleTables, "append", full)
    assert slq_here(*arguments, "--overwrite") == 1
    assert "No space left" in capsys.readouterr().err
    assert contents(out) == before


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 1), (signal.SIGKILL, 1)],
)
def test_a_signal_leaves_the_earlier_run(earlier, number, ranks):
    arguments, out, before = earlier
    endless = overrides("sampling.paths=20000000", "output.probes=[]")
    # A shell has its background jobs ignore Ctrl-C, and the tests may be one.
    listen = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    process = start(
        "-m", "slq_fenicsx", *arguments, "--overwrite", *endless, ranks=ranks, preexec_fn=listen
    )
    wait_for(lambda: list(out.glob(".slq-partial-*/files/costs.csv")))
    process.send_signal(number)
    assert finish(process).returncode != 0
    assert {k: v for k, v in contents(out).items() if not k.startswith(".slq-partial")} == before
    # An aborted rank can outlive mpirun for a moment.
    wait_for(lambda: folders.recover(out) or contents(out) == before)


def test_a_kill_amid_the_final_renames_is_completed_later(earlier, monkeypatch):
    arguments, out, before = earlier
    replace = pathlib.Path.replace
    moved = []

    def killed_at_the_third(source, target):
        moved.append(source)
        if len(moved) == 3:
            raise SystemExit
        return replace(source, target)

    monkeypatch.setattr(pathlib.Path, "replace", killed_at_the_third)
    with pytest.raises(SystemExit):
        slq_here(*arguments, "--overwrite", *overrides("sampling.seed=7"))
    assert not (out / "summary.json").exists()
    monkeypatch.setattr(folders, "owner_is_dead", lambda staging: True)
    folders.recover(out)
    assert (read_summary(out)["seed"], set(contents(out))) == (7, set(before))


def test_a_run_killed_while_compiling_does_not_poison_the_cache(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    arguments = ["solve", write_case(tmp_path), "-o", tmp_path / "out"]
    (compiler := tmp_path / "stuck-cc").write_text(
        f"#!/bin/sh\ntouch {tmp_path}/compiling\nsleep 100\n"
    )
    compiler.chmod(0o755)
    process = start("-m", "slq_fenicsx", *arguments, env=cache | {"CC": str(compiler)})
    wait_for((tmp_path / "compiling").exists)
    os.killpg(process.pid, signal.SIGKILL)
    finish(process)
    assert list((tmp_path / "cache").rglob("*.c")) and not list(
        (tmp_path / "cache").rglob("*.cached")
    )
    done = run_slq(*arguments, env=cache)
    assert done.returncode == 0, done.stderr
    assert not [*tmp_path.glob(".slq-partial-*"), *tmp_path.rglob(".compiling-*")]


def test_ranks_may_drop_a_solution_at_different_times():
    """As they do when a traceback, or the garbage collector, holds on to a part of it."""
    script = """
from support import WORLD, slq, small_problem
petsc = {"pc_type": "jacobi"}
solution = slq.solve(small_problem(), method="cg", paths=1, petsc=petsc)
held = solution._system.body.mass.matrix if WORLD.rank == 0 else None
del solution
print(slq.solve(small_problem()).converged)
"""
    done = run_python("-c", script, ranks=2, cwd=ROOT / "tests", timeout=60)
    assert done.stdout.count("True") == 2, done.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_repeated_solves_leak_nothing(ranks):
    done = run_python(ROOT / "tests/many_solves.py", ranks=ranks)
    assert done.returncode == 0, done.stderr
    early, late = map(json.loads, done.stdout.splitlines())
    assert early["free communicators"] > 1000 and early["objects"] > 0
    assert late == early
