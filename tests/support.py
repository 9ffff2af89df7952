"""Problems and helpers that the tests share."""

import csv
import ctypes.util
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square

import slq_fenicsx as slq
from slq_fenicsx.cli.main import main

ROOT = Path(__file__).parents[1]
PAPER_CASE = ROOT / "slq_fenicsx/examples/paper.toml"
QUANTITIES = ("displacement", "velocity", "control")
WORLD = MPI.COMM_WORLD
SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

needs_opengl = pytest.mark.skipif(
    not (os.environ.get("CI") or ctypes.util.find_library("OSMesa")),
    reason="rendering needs libosmesa6",
)

SMALL_CASE = """\
[mesh]
shape = "interval"
cells = 8

[time]
final = 1.0
steps = 4

[initial]
displacement = "sin(pi*x)"

[noise]
sigma = ["x*(1-x)", "1-t"]

[cost]
alpha = 0.01
target = "x*t"

[output]
probes = [[0.25], [0.6]]
"""


def unit_mesh(dimension, cells, comm=WORLD):
    """Return the unit interval, square or cube, with this many cells along each side."""
    create = (create_unit_interval, create_unit_square, create_unit_cube)[dimension - 1]
    return create(comm, *[cells] * dimension)


def paper_problem(cells=100, **changes):
    """Return the paper's example, with any arguments of `slq.Problem` replaced."""
    data = {
        "final_time": 1.0,
        "steps": 60,
        "alpha": 0.01,
        "beta": 9.0,
        "displacement": "x^2*(1-x)",
        "target": "sin(3*pi*x)*(0.5+cos(2*pi*t))",
        "sigma": "2*sin((i+1)*pi*x)*cos(0.5*(i+1)*pi*t)*(1+x)",
        "noise_count": 10,
    }
    return slq.Problem(unit_mesh(1, cells), **data | changes)


def small_problem(mesh=None, **changes):
    """Return a problem of five steps on any mesh, whose data need both Ritz and L² projections."""
    data = {
        "final_time": 1.0,
        "steps": 5,
        "alpha": 0.05,
        "beta": 1.0,
        "velocity": "1+x",
        "target": "x*cos(3*t)",
        "sigma": ["x*(1-x)", "1-t*x"],
    }
    return slq.Problem(mesh or unit_mesh(2, 5), **data | changes)


def relative_path_error(path, reference):
    """Return the largest relative error of a path's displacement, velocity and control.

    The norm is the Euclidean one of all nodal values. This is collective over all ranks.
    """

    def norm(values):
        return np.sqrt(WORLD.allreduce(np.sum(values**2)))

    def relative_error(name):
        expected = getattr(reference, name).values
        return norm(getattr(path, name).values - expected) / norm(expected)

    return max(relative_error(name) for name in QUANTITIES)


def assert_close(actual, expected, tolerance):
    """Assert that no entry is off by more than `tolerance` times the largest expected magnitude."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def start_python(*arguments, ranks=1, **options):
    """Start Python in a process group of its own, under mpirun if there are several ranks.

    The options are those of `subprocess.Popen`, but `env` adds to the present environment.
    """
    launcher = [shutil.which("mpirun", path=SEARCH_PATH), "-n", str(ranks)] if ranks > 1 else []
    options["env"] = os.environ | {"PATH": SEARCH_PATH} | options.get("env", {})
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        text=True,
        start_new_session=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        **options,
    )


def wait_for_process(process, timeout=180):
    """Wait for a process from `start_python`, and return its exit status and its output."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        # mpirun passes SIGTERM on to its ranks, which it cannot do for SIGKILL.
        os.killpg(process.pid, signal.SIGTERM)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_python(*arguments, timeout=180, **options):
    """Run Python in a new process, and return its exit status and its output."""
    return wait_for_process(start_python(*arguments, **options), timeout)


def run_slq(*arguments, **options):
    """Run the `slq` command in a new process, and return its exit status and its output."""
    return run_python("-m", "slq_fenicsx", *arguments, **options)


def call_slq(*arguments):
    """Run the `slq` command in this process, and return its exit status."""
    return main(list(map(str, arguments)))


def overrides(*settings):
    """Return the command-line arguments `--set KEY=VALUE` for these settings."""
    return [word for setting in settings for word in ("--set", setting)]


def write_case(folder, text=SMALL_CASE):
    """Write text or bytes to small.toml in a folder, and return that file's path."""
    file = folder / "small.toml"
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return file


def read_summary(folder):
    """Read the summary.json of an output folder, which must hold neither NaN nor infinity."""

    def refuse(constant):
        raise ValueError(f"{constant} is not strict JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def read_table(file):
    """Read a CSV file as a dict of columns, with NaN for empty cells."""
    with file.open(newline="") as lines:
        rows = list(csv.DictReader(lines))
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def folder_contents(folder):
    """Return the bytes of every file under a folder, by its relative path."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}
