"""Properties that every solver must have: consistency, causality, invariance and convergence."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle, create_unit_cube, create_unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import slq_fenicsx as slq
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from support import QUANTITIES, WORLD, assert_close, relative_path_error, small_problem, unit_mesh


@pytest.mark.parallel
@pytest.mark.parametrize(
    "regions",
    [
        {},
        {"control_region": "x < 0.5", "cost_region": "x > 0.3"},
        {
            "control_boundary": "x < 0.01",
            "absorbing": "x > 0.99",
            "damping": "x",
            "viscosity": 0.1,
            "source": "t*x",
            "energy": 0.5,
        },
        {"actuators": [slq.Actuator(region="x < 0.5"), slq.Actuator(boundary="x > 0.99")]},
    ],
)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_taylor_order_is_two(dimension, regions):
    problem = small_problem(unit_mesh(dimension, 4), **regions)
    assert slq.taylor_test(problem) == pytest.approx(2, abs=1e-3)


def test_taylor_test_finds_a_wrong_adjoint(monkeypatch):
    sweep = Subproblems._sweep_adjoint
    monkeypatch.setattr(Subproblems, "_sweep_adjoint", lambda *arguments: 1.01 * sweep(*arguments))
    assert slq.taylor_test(small_problem()) < 1.5


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_energy_is_conserved_without_noise_and_control(dimension):
    problem = small_problem(unit_mesh(dimension, 4), sigma=0, steps=20, speed="1+x")
    solution = slq.solve(problem, method="gradient", iterations=0, kappa=1)
    path = solution.path()
    X = fem.Function(solution.space)
    V = fem.Function(solution.space)
    speed = 1 + ufl.SpatialCoordinate(problem.mesh)[0]
    energy = fem.form((V**2 + speed**2 * ufl.grad(X) ** 2) * ufl.dx)
    energies = []
    for displacement, velocity in zip(path.displacement.values, path.velocity.values, strict=True):
        X.x.array[:] = displacement
        V.x.array[:] = velocity
        energies.append(WORLD.allreduce(fem.assemble_scalar(energy)))
    assert energies[0] > 0.1
    assert_close(energies, np.full(21, energies[0]), 1e-12)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"method": "cg", "paths": 1, "tolerance": 1e-2}),
        ({}, {"method": "cg"}),
        ({}, {"method": "gradient", "iterations": 3}),
        ({"sigma": ["W1*x", "sin(x+W2)"]}, {"method": "cg"}),
        ({"sigma": ["W1*x", "sin(x+W2)"]}, {"method": "feedback"}),
        ({"control_region": "x < 0.5", "gamma": 2.0}, {"modes": "krylov"}),
        ({"actuators": [slq.Actuator(point=[0.3, 0.4])], "sigma": ["(1+W1)*x", "W2"]}, {}),
        ({"gamma": 2.0}, {"method": "feedback", "modes": "krylov"}),
        ({"gamma": 2.0}, {"method": "gradient", "iterations": 3}),
    ],
)
def test_control_uses_no_future_noise(data, options):
    solution = slq.solve(small_problem(**data), **options)
    path = solution.path(seed=1)
    steps = len(path.increments)
    for step in range(steps):
        increments = path.increments.copy()
        increments[step:] += 1.0
        change = np.abs(solution.path(increments=increments).control.values - path.control.values)
        assert change[: step + 1].max() < 1e-13
        if step + 1 < steps:  # No control follows the last increment.
            assert change[step + 1].max() > 1e-5


@pytest.mark.slow
@settings(max_examples=12)
@given(
    dimension=st.integers(1, 3),
    steps=st.integers(1, 7),
    alpha=st.floats(1e-3, 10),
    beta=st.floats(0.1, 5),
    final_time=st.floats(0.2, 3),
    fixed=st.sampled_from(["all", "none", "x < 0.01"]),
    seed=st.integers(0, 99),
)
def test_feedback_and_cg_agree_path_by_path(dimension, seed, **data):
    problem = small_problem(unit_mesh(dimension, 3), **data)
    feedback = slq.solve(problem, method="feedback", tolerance=1e-9)
    cg = slq.solve(problem, method="cg", tolerance=1e-9)
    assert relative_path_error(cg.path(seed), feedback.path(seed)) < 1e-8
    assert cg.expected_cost == pytest.approx(feedback.expected_cost, rel=1e-10)
    assert feedback.expected_cost <= feedback.uncontrolled_cost
    assert_close(cg.sample(5, seed).costs, feedback.sample(5, seed).costs, 1e-8)


def test_gradient_descent_without_an_iteration_count_runs_to_the_tolerance():
    problem = small_problem()
    solution = slq.solve(problem, method="gradient", tolerance=1e-7)
    assert solution.converged
    assert relative_path_error(solution.path(), slq.solve(problem).path()) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("paths", [1, None])
def test_out_of_core_storage_changes_no_result(paths):
    problem = small_problem()
    options = {"method": "gradient", "iterations": 2, "kappa": 1, "paths": paths}
    in_memory = slq.solve(problem, memory=None, **options)
    out_of_core = slq.solve(problem, memory=1e-6, **options)
    assert relative_path_error(out_of_core.path(), in_memory.path()) < 1e-12
    assert_close(out_of_core.sample(2).costs, in_memory.sample(2).costs, 1e-12)
    assert_close(out_of_core.cost_history, in_memory.cost_history, 1e-12)


@pytest.mark.slow
def test_a_budget_keeps_memory_below_n_squared_fields():
    cells = 2000
    steps = 40
    problem = small_problem(unit_mesh(1, cells), steps=steps, sigma=1)

    def peak_in_fields(memory):
        tracemalloc.start()
        slq.solve(problem, method="gradient", iterations=1, kappa=1, memory=memory).sample(5)
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak_bytes / (8 * cells)

    assert peak_in_fields(memory=None) > steps**2
    assert peak_in_fields(memory=0.01) < steps**2 / 2


def test_estimated_cost_history_tends_to_the_exact_one():
    problem = small_problem(unit_mesh(1, 4), steps=3, velocity=0, target=0)
    # With fewer paths than noise components, the paths are solved one by one.
    exact = slq.solve(problem, method="gradient", iterations=1, paths=2)
    by_path = slq.solve(problem, method="gradient", iterations=1, paths=1)
    by_path.sampled_cost(300)
    assert by_path.cost_history == pytest.approx(exact.cost_history, rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["cg", "feedback"])
@pytest.mark.parametrize("petsc", [{"ksp_type": "cg", "pc_type": "gamg"}, {"pc_type": "cholesky"}])
def test_multigrid_and_a_distributed_factor_give_the_default_result(method, petsc):
    problem = small_problem(unit_mesh(2, 9), steps=2, displacement="x*(1-x)*y*(1-y)")
    solution = slq.solve(problem, method=method, modes="krylov", petsc=petsc)
    assert relative_path_error(solution.path(), slq.solve(problem).path()) < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 1e4])
@pytest.mark.parametrize("options", [{"method": "cg"}, {"modes": "krylov"}, {"modes": "dense"}])
def test_units_do_not_matter(scale, options):
    def sample(unit):
        mesh = create_rectangle(WORLD, [[0, 0], [unit, unit]], [5, 5])
        data = {"velocity": f"1+x/{unit}", "target": f"sin(pi*x/{unit})*sin(pi*y/{unit})*t"}
        problem = small_problem(mesh, speed=unit, sigma=1, **data)
        return slq.solve(problem, tolerance=1e-9, **options).sample(1, probes=[[0.31 * unit] * 2])

    scaled = sample(scale)
    plain = sample(1.0)
    assert scaled.costs / scale**2 == pytest.approx(plain.costs, rel=1e-9)
    assert_close(scaled.control, plain.control, 1e-8)


def continuous_cost(eigenvalue, alpha, beta, gamma, sigma):
    """Return the optimal cost of one mode in continuous time, from the Riccati ODE.

    The mode obeys dV = (u − λX) dt + (σ + γX) dW on (0, 1). It starts at rest at X = 1, and its
    target is cos t. The cost to go from x = (X, V) is ½(xᵀPx + 2qᵀx + c).
    """
    A = np.array([[0, 1], [-eigenvalue, 0]])
    B = np.array([0, 1])
    e = np.array([1, 0])  # X = eᵀx

    def pack(P, q, c):
        return np.array([*P.ravel(), *q, c])

    def unpack(y):
        return y[:4].reshape(2, 2), y[4:6], y[6]

    def derivative(t, y):
        P, q, _ = unpack(y)
        PB = P @ B
        noise_weight = B @ PB
        dP = A.T @ P + P @ A - np.outer(PB, PB) / alpha
        dP += (1 + gamma**2 * noise_weight) * np.outer(e, e)
        dq = A.T @ q - PB * (B @ q) / alpha + (gamma * sigma * noise_weight - np.cos(t)) * e
        dc = np.cos(t) ** 2 + sigma**2 * noise_weight - (B @ q) ** 2 / alpha
        return -pack(dP, dq, dc)

    final = pack(P=beta * np.outer(e, e), q=-beta * np.cos(1) * e, c=beta * np.cos(1) ** 2)
    P, q, c = unpack(solve_ivp(derivative, (1, 0), final, rtol=1e-11, atol=1e-13).y[:, -1])
    return (e @ P @ e + 2 * q @ e + c) / 2


@pytest.mark.parametrize("gamma", [0.0, 1.5])
def test_cost_converges_to_that_of_the_continuous_problem(gamma):
    exact = continuous_cost(eigenvalue=np.pi**2, alpha=0.05, beta=2.0, gamma=gamma, sigma=0.7)
    errors = []
    mode = "sqrt(2)*sin(pi*x)"
    for steps in (160, 320, 640):
        data = {"displacement": mode, "target": f"cos(t)*{mode}", "sigma": f"0.7*{mode}"}
        mesh = unit_mesh(1, steps)
        problem = slq.Problem(
            mesh, final_time=1, steps=steps, alpha=0.05, beta=2, gamma=gamma, **data
        )
        errors.append(abs(slq.solve(problem).expected_cost / exact - 1))
    assert errors[-1] < 2e-3
    observed_order = np.log2(errors[0] / errors[2]) / 2
    assert observed_order > 0.9


@pytest.mark.parametrize("dimension", [2, 3])
def test_q1_cells_have_the_eigenvalues_of_a_tensor_product(dimension):
    if dimension == 2:
        mesh = create_unit_square(WORLD, 4, 4, CellType.quadrilateral)
    else:
        mesh = create_unit_cube(WORLD, 4, 4, 4, CellType.hexahedron)
    mode = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    mode.interpolate(lambda x: np.prod(np.sin(np.pi * x[:dimension]), axis=0))
    problem = slq.Problem(mesh, final_time=1, steps=5, alpha=1, displacement=mode)
    solution = slq.solve(problem, method="gradient", iterations=0)
    h = 1 / 4
    tau = 1 / 5
    eigenvalue = dimension * 6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    # The midpoint rule advances the phase by 2 arctan(ωτ/2) in each step.
    phases = 2 * np.arctan(tau / 2 * np.sqrt(eigenvalue)) * np.arange(6)
    at_centre = solution.sample(1, probes=[[0.5] * dimension]).displacement[0, :, 0]
    assert_close(at_centre, np.cos(phases), 1e-12)


def test_increments_follow_from_seed_and_index_alone():
    problem = small_problem()
    feedback = slq.solve(problem)
    other = slq.solve(replace(problem, mesh=unit_mesh(1, 3)), method="cg")
    assert (feedback.path(3, 700).increments == other.path(3, 700).increments).all()
    assert (feedback.path(3, 1).increments != feedback.path(4, 0).increments).all()
    many = feedback.sample(701, 3).costs
    few = feedback.sample(2, 3).costs
    assert_close(many[:2], few, 1e-14)
    assert many[700] == pytest.approx(feedback.path(3, 700).cost)
    sampled = feedback.sampled_cost(701, 3)
    assert sampled.mean == pytest.approx(many.mean(), rel=1e-13)
    assert sampled.standard_error == pytest.approx(many.std(ddof=1) / np.sqrt(701), rel=1e-12)


@pytest.mark.parametrize("options", [{"method": "cg"}, {"modes": "krylov"}, {"modes": "dense"}])
def test_zero_data_give_zero(options):
    solution = slq.solve(slq.Problem(unit_mesh(2, 4), final_time=1, steps=3, alpha=1), **options)
    assert solution.converged
    assert solution.expected_cost == 0
    assert solution.sampled_cost(3).mean == 0
    assert not any(getattr(solution.path(), name).values.any() for name in QUANTITIES)
    assert not solution.statistics().control_std.values.any()
