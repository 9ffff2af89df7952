"""Problem data given as DOLFINx Constants and Functions, UFL expressions and callables."""

from functools import partial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags

import slq_fenicsx as slq
from support import relative_path_error, small_problem, unit_mesh

pytestmark = pytest.mark.parallel


def approx_cost(mesh, **data):
    """Return the optimal cost of the small problem with these data, for comparison by ==."""
    return pytest.approx(slq.solve(small_problem(mesh, **data)).expected_cost, rel=1e-11)


def test_constants_are_read_at_each_solve_and_a_solution_keeps_its_own_values():
    mesh = unit_mesh(1, 4)
    c = fem.Constant(mesh, 1.0)
    gamma = fem.Constant(mesh, (0.0, 0.0))
    data = {"target": c, "alpha": c / 10, "steps": c + 2, "speed": c, "gamma": gamma}
    problem = small_problem(mesh, velocity=c * ufl.SpatialCoordinate(mesh)[0], **data)
    first = slq.solve(problem, tolerance=c * 1e-8, paths=2.0)
    cost_before = first.path(seed=1.0).cost
    c.value = 3.0
    gamma.value = (0.5, 1.0)
    numbers = {"target": 3, "alpha": 0.3, "steps": 5.0, "speed": 3, "gamma": [0.5, 1]}
    assert approx_cost(mesh, velocity="3*x", **numbers) == slq.solve(problem).expected_cost
    assert first.path(1).cost == cost_before


def test_ufl_expressions_agree_with_formulas():
    mesh = unit_mesh(2, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    f = fem.Function(fem.functionspace(mesh, ("DG", 2)))
    f.interpolate(lambda x: x[0] * (1 - x[0]))
    symbolic = {"displacement": f * ufl.sin(np.pi * y), "target": x < 0.5, "speed": 1 + x * y}
    formulas = {"displacement": "x*(1-x)*sin(pi*y)", "target": "x < 0.5", "speed": "1+x*y"}
    ufl_path = slq.solve(small_problem(mesh, sigma=ufl.as_vector([x, 2]), **symbolic)).path()
    formula_path = slq.solve(small_problem(mesh, sigma=["x", 2], **formulas)).path()
    assert relative_path_error(ufl_path, formula_path) < 1e-11


def test_a_callable_may_modify_its_argument():
    def shifted(t, x):
        x[0] -= 0.5
        return t * x[0]

    mesh = unit_mesh(1, 4)
    solution = slq.solve(small_problem(mesh, target=shifted))
    assert solution.expected_cost == approx_cost(mesh, target="t*(x-0.5)")


def test_a_callable_whose_time_would_never_be_set_is_reported():
    class TimeInAttribute:
        t = 0.0

        def __call__(self, x):
            return self.t * x[0]

    mesh = unit_mesh(1, 4)
    for target in (lambda x, t=0.0: t * x[0], lambda x, t: t * x[0], lambda t, x=0: t * x):
        with pytest.raises(slq.InputError, match=r"f\(t, x\)"):
            small_problem(mesh, target=target)
    with pytest.raises(slq.InputError, match="W has a default"):
        small_problem(mesh, sigma=lambda t, x, W=0: W)
    with pytest.warns(slq.SlqWarning, match="constant in time"):
        small_problem(mesh, target=TimeInAttribute())
    at_fixed_time = partial(lambda x, t: t * x[0], t=2)
    solution = slq.solve(small_problem(mesh, target=at_fixed_time))
    assert solution.expected_cost == approx_cost(mesh, target="2*x")


def test_feedback_takes_the_parts_of_a_mixed_function():
    solution = slq.solve(small_problem(fixed="none"))
    element = basix.ufl.mixed_element([solution.space.ufl_element()] * 2)
    state = fem.Function(fem.functionspace(solution.problem.mesh, element))
    parts = state.split()
    separate = [fem.Function(solution.space) for _ in range(2)]
    for k in range(2):
        for function in (parts[k], separate[k]):
            function.interpolate(lambda x, k=k: np.sin(3 * x[k]))
    from_parts = solution.feedback(2, *parts).x.array
    from_separate = solution.feedback(2, *separate).x.array
    np.testing.assert_allclose(from_parts, from_separate, atol=1e-12)


def test_unsupported_data_are_rejected_with_a_remedy():
    mesh = unit_mesh(2, 4)
    p1 = fem.functionspace(mesh, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(mesh)
    facets = locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
    for data, remedy in [
        ({"target": fem.Function(p1, dtype=np.complex128)}, "real part"),
        ({"target": 1j}, "real number"),
        ({"target": x}, "one component"),
        ({"target": ufl.TestFunction(p1)}, "no test or trial"),
        ({"target": ufl.SpatialCoordinate(unit_mesh(2, 2))[0]}, "problem's mesh"),
        ({"target": np.ones(25)}, "into a Function"),
        ({"alpha": x[0]}, "finite number"),
        ({"fixed": facets}, r"meshtags\(mesh, 1"),
        ({"fixed": facets.tolist()}, r"meshtags\(mesh, 1"),
        ({"cost_region": x[0] < 0.5}, "as text or as a callable"),
    ]:
        with pytest.raises(slq.InputError, match=remedy):
            small_problem(mesh, **data)
    with pytest.warns(slq.SlqWarning, match="taken as tags"):
        small_problem(mesh, tags=meshtags(mesh, 1, facets, 3), fixed=np.int32([3]))


def test_an_absolute_tolerance_does_not_lose_accuracy_for_small_data():
    problem = small_problem(velocity=1e-9, target="1e-9*t*x", sigma=0)
    loose = slq.solve(problem, petsc={"pc_type": "jacobi", "ksp_atol": 1e-10}, modes="krylov")
    assert loose.expected_cost == pytest.approx(slq.solve(problem).expected_cost, rel=1e-6, abs=0)


def test_a_seed_gives_the_same_wiener_increments_in_every_release():
    """NumPy does not guarantee its random streams, but published paths depend on them."""
    solution = slq.solve(small_problem(unit_mesh(1, 2), steps=4))
    drawn = [*solution.path(0).increments[0], solution.path(7, 1000).increments[3, 1]]
    assert drawn == pytest.approx(
        [0.7218454773490628, -0.4479729881928707, -1.146420708109691], rel=1e-14
    )
