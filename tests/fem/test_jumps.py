"""Data with jumps get their L² projection, whatever their kind and the number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square

import slq_fenicsx as slq
from support import WORLD, assert_close, small_problem, unit_mesh

pytestmark = pytest.mark.parallel


def kinds(mesh, low, high):
    """The indicator of a box, in each way that a user can give it."""

    def inside(x):
        return 1.0 * ((low[:, None] < x[: len(low)]) & (x[: len(low)] <= high[:, None])).all(axis=0)

    cellwise = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    x = ufl.SpatialCoordinate(mesh)
    cellwise.interpolate(inside)
    # Ghost values are often stale.
    cellwise.x.array[cellwise.x.index_map.size_local :] = 9
    sides = list(zip(low.tolist(), high.tolist(), strict=True))
    formula = " and ".join(f"{a!r} <= {v} < {b!r}" for v, (a, b) in zip("xyz", sides, strict=False))
    tests = [ufl.And(x[k] > a, x[k] < b) for k, (a, b) in enumerate(sides)]
    return {
        "formula": formula,
        "formula that does not separate": f"({formula})*(x+t+1)^0",
        "callable": inside,
        "callable in time": lambda t, x: inside(x),
        "UFL": np.prod([ufl.conditional(test, 1.0, 0.0) for test in tests]),
        "Function": cellwise,
    }


def moments(mesh, target):
    """Of the projected target. An L² projection keeps them, since 1 and x are in the space."""
    projected = (
        slq.solve(small_problem(mesh, steps=1, fixed="none", target=target)).path().target[0]
    )
    weights = (1, ufl.SpatialCoordinate(mesh)[0])
    return [WORLD.allreduce(fem.assemble_scalar(fem.form(projected * w * ufl.dx))) for w in weights]


@pytest.mark.parametrize(
    "make",
    [
        lambda: unit_mesh(1, 5),
        lambda: unit_mesh(2, 5),
        lambda: create_unit_square(WORLD, 5, 5, CellType.quadrilateral),
        lambda: create_unit_cube(WORLD, 5, 5, 5),
    ],
    ids=["line", "triangles", "quadrilaterals", "tetrahedra"],
)
def test_a_jump_along_facets_is_exact(make):
    mesh = make()
    volume = 0.4**mesh.topology.dim
    ones = np.ones(mesh.topology.dim)
    for target in kinds(mesh, 0.2 * ones, 0.6 * ones).values():
        assert moments(mesh, target) == pytest.approx([volume, 0.4 * volume], rel=1e-12)


def test_a_jump_through_cells_is_resolved():
    area = np.pi * 0.3**2
    found = moments(unit_mesh(2, 6), "hypot(x-0.45, y-0.5) < 0.3")
    assert found == pytest.approx([area, 0.45 * area], rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_rough_data_give_one_answer_on_any_number_of_ranks(seed):
    random = np.random.default_rng(seed)
    dimension = 2 if seed else 1
    costs = []
    # On facets for odd seeds, and anywhere for even ones.
    low, high = random.integers([[1], [3]], [[3], [5]], (2, dimension)) / 6
    low = low + (seed % 2 == 0) * random.uniform(-0.1, 0.1, dimension)
    for comm in (WORLD, MPI.COMM_SELF):
        mesh = unit_mesh(dimension, 6, comm)
        for name, field in kinds(mesh, low, high).items():
            static = field if "time" not in name and "separate" not in name else 0
            problem = small_problem(mesh, steps=2, velocity=static, target=field, sigma=field)
            costs.append(slq.solve(problem).expected_cost)
        random_sigma = small_problem(mesh, steps=2, sigma=f"x+W1/9 < {high[0]} and x > {low[0]}")
        costs.append(slq.solve(random_sigma).path().cost)
    assert_close(*np.split(np.array(costs), 2), 1e-11)


@pytest.mark.parametrize(
    ("target", "kind"),
    [
        ("where(x < 0.5, x, 1-x)", "ritz"),
        (lambda x: np.sqrt(np.abs(x[0] * (1 - x[0]) * (x[0] - 0.3))), "ritz"),
        (lambda t, x: np.sin(40 * np.pi * x[0]), "ritz"),
        (lambda x: np.sin(np.pi * x[0]) * (1 + 0.01 * (x[0] > 0.4)), "l2"),
        (lambda t, x: np.sin(np.pi * x[0]) * (1 + (t > 0.9) * (x[0] > 0.4)), "l2"),
        ("sin(pi*x)*abs(x-0.4)/(x-0.4)", "l2"),
    ],
)
def test_only_a_true_jump_rules_out_the_ritz_projection(target, kind):
    problem = small_problem(unit_mesh(1, 8), velocity=0, sigma=0, target=target)
    assert slq.solve(problem).expected_cost == slq.solve(problem, projection=kind).expected_cost
    if kind == "l2":
        with pytest.warns(slq.SlqWarning, match="has a jump"):
            slq.solve(problem, projection="ritz")
