"""Projections, probes, and the kinds of data."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    GhostMode,
    create_mesh,
    create_unit_interval,
    create_unit_square,
    locate_entities,
    locate_entities_boundary,
    meshtags,
)

import slq_fenicsx as slq
from slq_fenicsx.runtime import jit
from support import WORLD, assert_close, distance, small_problem, unit_mesh

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 5)


def target_at_vertices(target, **options):
    solution = slq.solve(small_problem(unit_mesh(1, 4), target=target), **options)
    x = solution.space.tabulate_dof_coordinates()[:, 0]
    return x, solution.path().target.values


@pytest.mark.parametrize("target", ["1e-12*sin(pi*x)", lambda t, x: 1e-12 * np.sin(np.pi * x[0])])
def test_a_vanishing_field_gets_the_ritz_projection_which_interpolates_in_1d(target):
    x, values = target_at_vertices(target)
    np.testing.assert_allclose(1e12 * values[0], np.sin(np.pi * x), atol=1e-12)


@pytest.mark.parametrize("target", [1e-12, lambda t, x: 1e-12, "1e-12*(x+t-t)^0"])
def test_a_constant_gets_the_l2_projection(target):
    x, values = target_at_vertices(target)
    expected = np.interp(x, X, [0, 9 / 7, 6 / 7, 9 / 7, 0])
    np.testing.assert_allclose(1e12 * values[0], expected, atol=1e-12)


def test_the_choice_is_made_once_for_all_times():
    target = "sin(pi*x) + t"
    in_l2 = target_at_vertices(target, projection="l2")[1]
    np.testing.assert_allclose(target_at_vertices(target)[1], in_l2, atol=1e-14)


def test_a_forced_ritz_projection_warns_of_what_it_destroys():
    with pytest.warns(slq.SlqWarning, match="Ritz projection differs"):
        _, values = target_at_vertices(1.0, projection="ritz")
    np.testing.assert_allclose(values, 0, atol=1e-13)


def test_all_kinds_of_data_agree():
    mesh = unit_mesh(2, 4)
    quadratic, cellwise = (fem.Function(fem.functionspace(mesh, e)) for e in [("P", 2), ("DG", 0)])
    quadratic.interpolate(lambda x: x[0] * x[1])
    cellwise.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 2.0))
    formulas = {
        "velocity": "x*y",
        "target": "sin(x+t)",
        "sigma": ["2", "W1*y"],
        "speed": "1+(x>0.5)",
    }
    objects = {
        "velocity": quadratic,
        "target": lambda t, x: np.sin(x[0] + t),
        "sigma": [fem.Constant(mesh, 2.0), lambda t, x, W: W[0] * x[1]],
        "speed": cellwise,
    }
    first, second = (slq.solve(small_problem(mesh, **data)).path() for data in (formulas, objects))
    assert distance(first, second) < 1e-9


def test_tags_and_conditions_agree():
    mesh = unit_mesh(2, 4)
    left = locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    halves = meshtags(mesh, 2, cells, np.where(np.isin(cells, left), 1, 2).astype(np.int32))
    edge = meshtags(mesh, 1, locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9), 7)
    conditions = small_problem(
        mesh,
        control_region="x<0.5",
        cost_region="x>0.5",
        fixed="x<1e-9",
        speed="where(x<0.5, 2, 1+y)",
    )
    tags = replace(
        conditions,
        tags=halves,
        control_region=[1],
        cost_region=2,
        fixed=edge,
        speed={1: 2, 2: "1+y"},
    )
    assert distance(slq.solve(tags, paths=1).path(), slq.solve(conditions, paths=1).path()) < 1e-9
    with pytest.raises(slq.InputError, match="hold one value"):
        replace(conditions, control_region=halves)
    with pytest.raises(slq.InputError, match="16 cells have none of the listed tags"):
        replace(tags, speed={1: 2})


def test_the_control_is_zero_outside_its_region():
    solution = slq.solve(small_problem(unit_mesh(1, 4), control_region="x < 0.5"))
    control = solution.sample(1, probes=X).control[0]
    assert control[:, 1:3].all() and not control[:, 3:].any()


def test_ranks_meet_at_free_vertices_on_a_line_without_ghosts():
    mesh = create_unit_interval(WORLD, 6, ghost_mode=GhostMode.none)
    assert slq.solve(small_problem(mesh)).dofs == 5


def test_a_piece_that_is_fixed_nowhere_falls_back_to_l2():
    x = np.array([[0.0], [0.5], [1], [2], [2.5], [3]])
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])
    mine = slice(None if WORLD.rank == 0 else 0)
    mesh = create_mesh(
        WORLD, cells[mine], basix.ufl.element("P", "interval", 1, shape=(1,)), x[mine]
    )
    with pytest.warns(slq.SlqWarning, match="fixed nowhere"):
        solution = slq.solve(small_problem(mesh, fixed="x < 0.1", displacement="x"))
    assert_close(solution.sample(1, probes=[1, 2.2]).displacement[0, 0], [1, 2.2], 1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_probes_are_exact_for_linear_fields_on_distorted_cells(cell):
    mesh = create_unit_square(WORLD, 3, 3, CellType[cell])
    x = mesh.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    points = np.vstack([np.random.default_rng(0).random((20, 2)), [[0, 0], [1, 0.5], [1, 1]]])
    solution = slq.solve(small_problem(mesh, fixed="none", displacement="1+2*x-y"))
    assert_close(solution.sample(1, probes=points).displacement[0, 0], 1 + points @ [2, -1], 1e-11)


def test_the_number_of_forms_does_not_depend_on_steps_or_data(monkeypatch):
    compiled = []
    form = fem.form
    monkeypatch.setattr(
        jit.fem, "form", lambda f, **k: compiled.append(f.signature()) or form(f, **k)
    )
    slq.solve(small_problem(steps=2, displacement="x*(1-x)*y*(1-y)"))
    first = list(compiled)
    slq.solve(
        small_problem(steps=9, displacement="sin(pi*x)*y*(1-y)", sigma=["x", "y", "t"], speed=3)
    )
    assert len(first) == 4
    assert compiled == 2 * first
