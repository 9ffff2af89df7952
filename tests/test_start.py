"""Start-up: lazy imports, the limit on BLAS threads, and the display of progress."""

import io
import sys
from types import SimpleNamespace

import pytest

from slq_fenicsx.cli import console
from slq_fenicsx.solvers.settings import Progress
from support import WORLD, run_python


def test_the_import_leaves_out_what_only_design_needs():
    process = run_python("-c", "import sys, slq_fenicsx; print(*sys.modules)")
    loaded = set(process.stdout.split())
    slow = {"slq_fenicsx.synthesis", "scipy.linalg", "scipy.optimize", "scipy.signal"}
    assert "slq_fenicsx" in loaded
    assert not slow & loaded


def test_a_blas_that_loads_late_keeps_to_the_thread_limit():
    script = """
import os
for name in ("OMP", "OPENBLAS", "MKL"):
    os.environ.pop(name + "_NUM_THREADS", None)
from slq_fenicsx.runtime.machine import limit_blas_threads
from threadpoolctl import threadpool_info
with limit_blas_threads(1):
    import scipy.linalg
    print(*{pool["num_threads"] for pool in threadpool_info()})
"""
    assert run_python("-c", script).stdout == "1\n"


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_a_progress_bar(monkeypatch, is_terminal):
    clock = SimpleNamespace(seconds=0.0)
    stream = io.StringIO()
    monkeypatch.setattr(console.time, "perf_counter", lambda: clock.seconds)
    monkeypatch.setattr(stream, "isatty", lambda: is_terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    display = console.Console(WORLD, quiet=False)
    with display.capture_warnings():
        for step in range(25):
            clock.seconds = step
            display.show_progress(Progress("tuning", step, 30))
    if is_terminal:
        assert "\r" in stream.getvalue()
    else:
        assert stream.getvalue() == "10 s: tuning 10 of 30\n20 s: tuning 20 of 30\n"
