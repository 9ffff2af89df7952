"""Data with jumps get their L² projection, however they are given and on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square

import slq_fenicsx as slq
from support import WORLD, assert_close, small_problem, unit_mesh

pytestmark = pytest.mark.parallel

# These forms of a field mention the time, so they cannot be an initial condition.
TIME_DEPENDENT_FORMS = ("formula that does not separate", "callable in time")


def box_indicators(mesh, low, high):
    """Return the indicator function of a box, in each form that a user can give it in."""

    def inside(x):
        coordinates = x[: len(low)]
        is_within_sides = (low[:, None] < coordinates) & (coordinates <= high[:, None])
        return is_within_sides.all(axis=0).astype(float)

    cellwise = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    cellwise.interpolate(inside)
    # Ghost values are often stale, so they must not be used.
    cellwise.x.array[cellwise.x.index_map.size_local :] = 9

    x = ufl.SpatialCoordinate(mesh)
    text_conditions = []
    ufl_factors = []
    for axis, (start, end) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        variable = "xyz"[axis]
        text_conditions.append(f"{start!r} <= {variable} < {end!r}")
        ufl_factors.append(ufl.conditional(ufl.And(x[axis] > start, x[axis] < end), 1.0, 0.0))
    formula = " and ".join(text_conditions)
    return {
        "formula": formula,
        "formula that does not separate": f"({formula})*(x+t+1)^0",
        "callable": inside,
        "callable in time": lambda t, x: inside(x),
        "UFL": np.prod(ufl_factors),
        "Function": cellwise,
    }


def projected_moments(mesh, target):
    """Return ∫f and ∫xf of the projected target f.

    The L² projection preserves both, since 1 and x are in the space.
    """
    solution = slq.solve(small_problem(mesh, steps=1, fixed="none", target=target))
    projected = solution.path().target[0]

    def integral(weight):
        return WORLD.allreduce(fem.assemble_scalar(fem.form(projected * weight * ufl.dx)))

    return [integral(1), integral(ufl.SpatialCoordinate(mesh)[0])]


@pytest.mark.parametrize(
    "make_mesh",
    [
        lambda: unit_mesh(1, 5),
        lambda: unit_mesh(2, 5),
        lambda: create_unit_square(WORLD, 5, 5, CellType.quadrilateral),
        lambda: create_unit_cube(WORLD, 5, 5, 5),
    ],
    ids=["line", "triangles", "quadrilaterals", "tetrahedra"],
)
def test_a_jump_along_facets_is_integrated_exactly(make_mesh):
    mesh = make_mesh()
    dimension = mesh.topology.dim
    volume = 0.4**dimension
    indicators = box_indicators(mesh, low=np.full(dimension, 0.2), high=np.full(dimension, 0.6))
    for target in indicators.values():
        assert projected_moments(mesh, target) == pytest.approx([volume, 0.4 * volume], rel=1e-12)


def test_a_jump_through_cells_is_resolved():
    area = np.pi * 0.3**2
    moments = projected_moments(unit_mesh(2, 6), "hypot(x-0.45, y-0.5) < 0.3")
    assert moments == pytest.approx([area, 0.45 * area], rel=2e-3)


def costs_with_box_data(mesh, low, high):
    """Solve problems whose data are a box's indicator in each form, and one with a random jump."""
    costs = []
    for form, field in box_indicators(mesh, low, high).items():
        velocity = 0 if form in TIME_DEPENDENT_FORMS else field
        problem = small_problem(mesh, steps=2, velocity=velocity, target=field, sigma=field)
        costs.append(slq.solve(problem).expected_cost)
    random_sigma = f"x+W1/9 < {high[0]} and x > {low[0]}"
    costs.append(slq.solve(small_problem(mesh, steps=2, sigma=random_sigma)).path().cost)
    return costs


@pytest.mark.parametrize(
    ("seed", "dimension", "on_facets"), [(0, 1, False), (1, 2, True), (2, 2, False), (3, 2, True)]
)
def test_discontinuous_data_give_one_answer_on_any_number_of_ranks(seed, dimension, on_facets):
    cells = 6
    random = np.random.default_rng(seed)
    low, high = random.integers([[1], [3]], [[3], [5]], (2, dimension)) / cells
    if not on_facets:
        low = low + random.uniform(-0.1, 0.1, dimension)
    parallel = costs_with_box_data(unit_mesh(dimension, cells, WORLD), low, high)
    serial = costs_with_box_data(unit_mesh(dimension, cells, MPI.COMM_SELF), low, high)
    assert_close(parallel, serial, 1e-11)


@pytest.mark.parametrize(
    ("target", "projection"),
    [
        ("where(x < 0.5, x, 1-x)", "ritz"),
        (lambda x: np.sqrt(np.abs(x[0] * (1 - x[0]) * (x[0] - 0.3))), "ritz"),
        (lambda t, x: np.sin(9 * np.pi * x[0]), "ritz"),
        (lambda x: np.sin(np.pi * x[0]) * np.where(x[0] > 0.4, 1.01, 1), "l2"),
        (lambda t, x: np.sin(np.pi * x[0]) * np.where((t > 0.9) & (x[0] > 0.4), 2, 1), "l2"),
        ("sin(pi*x)*abs(x-0.4)/(x-0.4)", "l2"),
    ],
    ids=["kink", "cusp", "oscillation", "small jump", "late jump", "jump by division"],
)
def test_only_a_true_jump_rules_out_the_ritz_projection(target, projection):
    problem = small_problem(unit_mesh(1, 8), velocity=0, sigma=0, target=target)
    automatic = slq.solve(problem)
    assert automatic.expected_cost == slq.solve(problem, projection=projection).expected_cost
    if projection == "l2":
        with pytest.warns(slq.SlqWarning, match="has a jump"):
            slq.solve(problem, projection="ritz")
