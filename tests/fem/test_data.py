"""The choice of projection, the forms in which data can be given, and probes."""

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
from support import WORLD, assert_close, relative_path_error, small_problem, unit_mesh

pytestmark = pytest.mark.parallel

# The vertices of the mesh of four cells on which most tests here run.
VERTICES = np.linspace(0, 1, 5)


def target_at_vertices(target, **options):
    """Return the local vertices, and the projected target there, shape (times, vertices)."""
    solution = slq.solve(small_problem(unit_mesh(1, 4), target=target), **options)
    x = solution.space.tabulate_dof_coordinates()[:, 0]
    return x, solution.path().target.values


@pytest.mark.parametrize("target", ["1e-12*sin(pi*x)", lambda t, x: 1e-12 * np.sin(np.pi * x[0])])
def test_a_field_that_vanishes_on_the_boundary_gets_the_ritz_projection(target):
    """The Ritz projection in 1D is the interpolant."""
    x, values = target_at_vertices(target)
    np.testing.assert_allclose(1e12 * values[0], np.sin(np.pi * x), atol=1e-12)


@pytest.mark.parametrize("target", [1e-12, lambda t, x: 1e-12, "1e-12*(x+t-t)^0"])
def test_a_constant_gets_the_l2_projection(target):
    x, values = target_at_vertices(target)
    expected = np.interp(x, VERTICES, [0, 9 / 7, 6 / 7, 9 / 7, 0])
    np.testing.assert_allclose(1e12 * values[0], expected, atol=1e-12)


def test_one_projection_is_chosen_for_all_times():
    """This target vanishes on the boundary at time 0 only."""
    target = "sin(pi*x) + t"
    _, in_l2 = target_at_vertices(target, projection="l2")
    _, automatic = target_at_vertices(target)
    np.testing.assert_allclose(automatic, in_l2, atol=1e-14)


def test_a_forced_ritz_projection_of_a_constant_is_zero_and_warns():
    with pytest.warns(slq.SlqWarning, match="Ritz projection differs"):
        _, values = target_at_vertices(1.0, projection="ritz")
    np.testing.assert_allclose(values, 0, atol=1e-13)


def test_formulas_agree_with_functions_constants_and_callables():
    mesh = unit_mesh(2, 4)
    quadratic = fem.Function(fem.functionspace(mesh, ("P", 2)))
    quadratic.interpolate(lambda x: x[0] * x[1])
    cellwise = fem.Function(fem.functionspace(mesh, ("DG", 0)))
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
    from_formulas = slq.solve(small_problem(mesh, **formulas)).path()
    from_objects = slq.solve(small_problem(mesh, **objects)).path()
    assert relative_path_error(from_formulas, from_objects) < 1e-9


def test_tags_and_conditions_agree():
    mesh = unit_mesh(2, 4)
    left = locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    halves = meshtags(mesh, 2, cells, np.where(np.isin(cells, left), 1, 2).astype(np.int32))
    edge = meshtags(mesh, 1, locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9), 7)
    by_conditions = small_problem(
        mesh,
        control_region="x<0.5",
        cost_region="x>0.5",
        fixed="x<1e-9",
        speed="where(x<0.5, 2, 1+y)",
    )
    by_tags = replace(
        by_conditions,
        tags=halves,
        control_region=[1],
        cost_region=2,
        fixed=edge,
        speed={1: 2, 2: "1+y"},
    )
    path_by_tags = slq.solve(by_tags, paths=1).path()
    path_by_conditions = slq.solve(by_conditions, paths=1).path()
    assert relative_path_error(path_by_tags, path_by_conditions) < 1e-9

    with pytest.raises(slq.InputError, match="hold one value"):
        replace(by_conditions, control_region=halves)
    with pytest.raises(slq.InputError, match="16 cells have none of the listed tags"):
        replace(by_tags, speed={1: 2})


def test_the_control_is_zero_outside_its_region():
    solution = slq.solve(small_problem(unit_mesh(1, 4), control_region="x < 0.5"))
    control = solution.sample(1, probes=VERTICES).control[0]
    assert control[:, (VERTICES > 0) & (VERTICES <= 0.5)].all()
    assert not control[:, VERTICES > 0.5].any()


def test_vertices_between_ranks_are_free_on_a_line_without_ghosts():
    mesh = create_unit_interval(WORLD, 6, ghost_mode=GhostMode.none)
    assert slq.solve(small_problem(mesh)).dofs == 5


def test_a_floating_component_of_the_mesh_falls_back_to_the_l2_projection():
    x = np.array([[0.0], [0.5], [1], [2], [2.5], [3]])
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])
    if WORLD.rank != 0:
        x = x[:0]
        cells = cells[:0]
    mesh = create_mesh(WORLD, cells, basix.ufl.element("P", "interval", 1, shape=(1,)), x)
    with pytest.warns(slq.SlqWarning, match="fixed nowhere"):
        solution = slq.solve(small_problem(mesh, fixed="x < 0.1", displacement="x"))
    initial_values = solution.sample(1, probes=[1, 2.2]).displacement[0, 0]
    assert_close(initial_values, [1, 2.2], 1e-12)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_probes_are_exact_for_linear_fields_on_distorted_cells(cell):
    mesh = create_unit_square(WORLD, 3, 3, CellType[cell])
    x = mesh.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    interior_points = np.random.default_rng(0).random((20, 2))
    boundary_points = [[0, 0], [1, 0.5], [1, 1]]
    points = np.vstack([interior_points, boundary_points])
    solution = slq.solve(small_problem(mesh, fixed="none", displacement="1+2*x-y"))
    initial_values = solution.sample(1, probes=points).displacement[0, 0]
    assert_close(initial_values, 1 + points @ [2, -1], 1e-11)


def test_the_number_of_forms_does_not_depend_on_steps_or_data(monkeypatch):
    signatures = []
    compile_form = fem.form

    def record_and_compile(form, **options):
        signatures.append(form.signature())
        return compile_form(form, **options)

    monkeypatch.setattr(fem, "form", record_and_compile)
    slq.solve(small_problem(steps=2, displacement="x*(1-x)*y*(1-y)"))
    of_first_problem = list(signatures)
    signatures.clear()
    slq.solve(
        small_problem(steps=9, displacement="sin(pi*x)*y*(1-y)", sigma=["x", "y", "t"], speed=3)
    )
    assert len(of_first_problem) == 4
    assert signatures == of_first_problem


@pytest.mark.parametrize("cell_type", [CellType.triangle, CellType.quadrilateral])
def test_a_root_that_is_defined_only_up_to_the_boundary_is_accepted(cell_type):
    """Round-off puts nodes of the boundary a little outside the mesh, where a root is NaN."""
    mesh = create_unit_square(WORLD, 13, 13, cell_type)
    bubble = "x*y*(1-x)*(1-y)"
    plain = slq.solve(small_problem(mesh, sigma=f"({bubble})^1.5"))
    guarded = slq.solve(small_problem(mesh, sigma=f"abs({bubble})^1.5"))
    assert plain.expected_cost == pytest.approx(guarded.expected_cost, rel=1e-10)
