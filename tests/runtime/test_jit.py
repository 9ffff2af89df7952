"""The cache of compiled forms, on a file system whose locks cannot be trusted."""

import fcntl

import dolfinx.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem

from slq_fenicsx.runtime import jit
from slq_fenicsx.runtime.parallel import call_on_root
from support import WORLD, unit_mesh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("deleted_file", ["*.c", "*.cached"])
def test_a_form_is_compiled_once_and_again_only_if_its_folder_is_incomplete(
    shared_path, monkeypatch, deleted_file
):
    compiled = []
    compile_and_publish = jit._compile_and_publish

    def counting_compile(source, folder):
        compile_and_publish(source, folder)
        compiled.append(folder)

    mesh = unit_mesh(1, 4)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    monkeypatch.setattr(jit, "_compile_and_publish", counting_compile)
    for expected_compilations in (1, 2):
        for _ in range(2):
            form = jit.compile_form(fem.Constant(mesh, 3.0) * ufl.dx, WORLD)
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(3)
        assert WORLD.allreduce(len(compiled)) == expected_compilations
        call_on_root(WORLD, lambda: next(shared_path.rglob(deleted_file)).unlink())


def test_nothing_is_compiled_in_a_published_folder(shared_path, monkeypatch):
    """Another rank would take unfinished files in such a folder for those of a killed run."""
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    function = fem.Function(fem.functionspace(unit_mesh(1, 4), ("Lagrange", 1)))
    jit.compile_form(function * ufl.dx, WORLD)
    for expression in (function, 2 * function):
        jit.compile_expression(expression, np.array([[0.25]]))
    WORLD.barrier()
    folders = (shared_path / "slq_fenicsx").iterdir()
    sources_per_folder = [len(list(folder.glob("*.c"))) for folder in folders]
    assert sources_per_folder == [1, 1, 1]
