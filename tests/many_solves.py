"""Solve on many new meshes, and print the PETSc and MPI resources in use early and late.

tests/cli/test_faults.py runs this script, and compares its two lines of JSON to find leaks.
"""

import gc
import json
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

import slq_fenicsx as slq
from support import WORLD, small_problem, unit_mesh

OPTIONS = [{"modes": "krylov"}, {"method": "cg", "paths": 1}, {"petsc": {"pc_type": "jacobi"}}]
SOLVES = 36
# After so many solves, each set of options has run twice, and all caches are filled.
WARM_UP_SOLVES = 6
# Some MPI libraries have no practical limit, so counting stops here.
MAX_COMMUNICATORS = 5000


def solve_on_a_new_mesh(**options):
    return slq.solve(small_problem(unit_mesh(1, 6), steps=2), **options)


def count_free_communicators():
    """Count how many more communicators MPI can create."""
    comms = []
    with suppress(MPI.Exception):
        while len(comms) < MAX_COMMUNICATORS:
            comms.append(MPI.COMM_SELF.Dup())
    for comm in comms:
        comm.Free()
    return len(comms)


def count_live_objects(log):
    """Count the objects, but for viewers, that PETSc's log lists as not yet destroyed."""
    _, _, table = log.partition("Object Type")
    rows = re.findall(r"^ *([A-Za-z ]+?) +(\d+) +(\d+)$", table, re.MULTILINE)
    return sum(
        int(created) - int(destroyed) for kind, created, destroyed in rows if kind != "Viewer"
    )


def print_resources(folder):
    """Print one line of JSON with the resources in use, while one solution is alive."""
    gc.collect()
    # PETSc objects that earlier solutions dropped are destroyed only during a solve.
    solution = solve_on_a_new_mesh()
    viewer = PETSc.Viewer().createASCII(f"{folder}/log")
    PETSc.Log.view(viewer)
    viewer.destroy()
    free_communicators = count_free_communicators()
    if WORLD.rank == 0:
        resources = {
            "objects": count_live_objects(Path(folder, "log").read_text()),
            "free communicators": free_communicators,
            "dofs": solution.dofs,
            "options": PETSc.Options().getAll(),
        }
        print(json.dumps(resources))


PETSc.Log.begin()
with tempfile.TemporaryDirectory() as scratch:
    for index in range(SOLVES):
        options = OPTIONS[index % len(OPTIONS)]
        # Indexing the control creates a Function, which must be freed too.
        solve_on_a_new_mesh(**options).path().control[0]
        if index + 1 in (WARM_UP_SOLVES, SOLVES):
            print_resources(WORLD.bcast(scratch))
