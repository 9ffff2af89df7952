"""Solve on many new meshes, and print what is in use early and late. Run by test_faults.py."""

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

WAYS = [{"modes": "krylov"}, {"method": "cg", "paths": 1}, {"petsc": {"pc_type": "jacobi"}}]


def in_use(folder):
    gc.collect()
    # A solve is what clears away the objects that earlier ones dropped.
    kept = slq.solve(small_problem(unit_mesh(1, 6), steps=2))
    viewer = PETSc.Viewer().createASCII(f"{folder}/log")
    PETSc.Log.view(viewer)
    viewer.destroy()
    comms = []
    with suppress(MPI.Exception):
        while len(comms) < 5000:
            comms.append(MPI.COMM_SELF.Dup())
    for comm in comms:
        comm.Free()
    if WORLD.rank == 0:
        log = Path(folder, "log").read_text().partition("Object Type")[2]
        counts = re.findall(r"^ *([A-Za-z ]+?) +(\d+) +(\d+)$", log, re.MULTILINE)
        alive = sum(int(made) - int(gone) for kind, made, gone in counts if kind != "Viewer")
        facts = {"objects": alive, "free communicators": len(comms), "dofs": kept.dofs}
        print(json.dumps(facts | {"options": PETSc.Options().getAll()}))


PETSc.Log.begin()
with tempfile.TemporaryDirectory() as scratch:
    for count in range(36):
        slq.solve(small_problem(unit_mesh(1, 6), steps=2), **WAYS[count % 3]).path().control[0]
        if count in (5, 35):
            in_use(WORLD.bcast(scratch))
