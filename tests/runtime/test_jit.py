"""The form cache, where no lock can be trusted."""

import fcntl

import dolfinx.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem

from slq_fenicsx.runtime import jit
from slq_fenicsx.runtime.parallel import on_root
from support import WORLD, unit_mesh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("lost", ["*.c", "*.cached"])
def test_one_rank_compiles_and_orphaned_markers_do_no_harm(shared_path, monkeypatch, lost):
    compiled = []
    compile_ = jit._compile
    mesh = unit_mesh(1, 4)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    monkeypatch.setattr(jit, "_compile", lambda *both: compiled.append(compile_(*both)))
    for round_ in (1, 2):
        for _ in range(2):
            form = jit.compile_form(fem.Constant(mesh, 3.0) * ufl.dx, WORLD)
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(3)
        assert WORLD.allreduce(len(compiled)) == round_
        on_root(WORLD, lambda: next(shared_path.rglob(lost)).unlink())


def test_nothing_is_compiled_in_a_published_folder(shared_path, monkeypatch):
    """There, another rank would take the unfinished files for a killed run's."""
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (shared_path, ""))
    function = fem.Function(fem.functionspace(unit_mesh(1, 4), ("Lagrange", 1)))
    jit.compile_form(function * ufl.dx, WORLD)
    for expression in (function, 2 * function):
        jit.compile_expression(expression, np.array([[0.25]]))
    WORLD.barrier()
    assert [len(list(f.glob("*.c"))) for f in (shared_path / "slq_fenicsx").iterdir()] == [1] * 3
