"""The modal Riccati solver: its Krylov basis, exact statistics and the feedback law."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem

import slq_fenicsx as slq
from support import QUANTITIES, WORLD, assert_close, relative_path_error, small_problem, unit_mesh

# A bump that moves on a circle. It is no short sum of products a(t) f(x), so its rank is high.
MOVING_BUMP = "exp(-40*((x-0.5-0.25*cos(2*pi*t))^2+(y-0.5-0.25*sin(2*pi*t))^2))"
DATA = {
    "smooth": {
        "displacement": "x^2*(1-x)*sin(pi*y)",
        "target": "sin(3*pi*x)*(0.5+cos(2*pi*t))*sin(pi*y)",
        "sigma": "sin((i+1)*pi*x)*cos(i*t)*(1+x)*sin(pi*y)",
        "noise_count": 2,
    },
    "rough": {
        "velocity": "where(x < 0.4, 1, 0)",
        "target": "t*(x+y < 0.7)",
        "sigma": 1,
        "gamma": 1,
    },
    "damped": {
        "displacement": "x*(1-x)*y*(1-y)*(x < 0.5)",
        "source": "cos(9*t)*x",
        "sigma": "x*y",
        "damping": 2,
        "viscosity": 1e-3,
        "energy": 0.1,
    },
    "moving": {"target": MOVING_BUMP, "sigma": "x*y"},
}


def square_problem(cells=22, **data):
    """Return a problem on the unit square."""
    defaults = {"final_time": 1, "alpha": 0.01, "beta": 1}
    return slq.Problem(unit_mesh(2, cells), **defaults | data)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 6, 30, 200])
@pytest.mark.parametrize("alpha", [1e-6, 1e-3, 1])
@pytest.mark.parametrize("kind", DATA)
def test_krylov_error_is_at_most_ten_times_its_estimate(kind, alpha, steps):
    # The moving target's mean is solved at full order, which is slow for many steps.
    if kind == "moving":
        steps = min(steps, 60)
    problem = square_problem(steps=steps, alpha=alpha, **DATA[kind])
    dense = slq.solve(problem, modes="dense", tolerance=1e-10)
    for tolerance in (1e-2, 1e-6):
        krylov = slq.solve(problem, method="feedback", modes="krylov", tolerance=tolerance)
        assert relative_path_error(krylov.path(5), dense.path(5)) <= 10 * krylov.error_estimate
        assert krylov.error_estimate <= tolerance
        assert krylov.expected_cost == pytest.approx(dense.expected_cost, rel=tolerance)
        assert krylov.uncontrolled_cost == pytest.approx(dense.uncontrolled_cost, rel=tolerance)
        # A tight tolerance may need all modes.
        if tolerance >= 1e-3:
            assert krylov.modes < dense.modes


@pytest.mark.parallel
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"alpha": 1e-6},
        {"gamma": 1.0},
        {"sigma": 0},
        {"target": 0, "source": MOVING_BUMP, "energy": 1},
    ],
)
def test_data_of_high_rank(changes):
    problem = square_problem(9, steps=10, **DATA["moving"] | changes)
    dense = slq.solve(problem, method="feedback", modes="dense")
    krylov = slq.solve(problem, method="feedback", modes="krylov")
    assert relative_path_error(krylov.path(), dense.path()) < 1e-6

    probes = [[0.4, 0.3]]
    sample = krylov.sample(3, probes=probes)
    exact_sample = dense.sample(3, probes=probes)
    assert_close(sample.costs, exact_sample.costs, 1e-6)
    assert_close(sample.control, exact_sample.control, 1e-6)

    statistics = krylov.probe_statistics(probes)
    exact_statistics = dense.probe_statistics(probes)
    assert_close(statistics.velocity_mean, exact_statistics.velocity_mean, 1e-6)
    assert_close(statistics.control_std, exact_statistics.control_std, 1e-6)


@pytest.mark.parallel
def test_data_in_one_mode_give_a_krylov_space_of_one_vector():
    mode = "sin(pi*x)"
    data = {
        "displacement": mode,
        "velocity": f"2*{mode}",
        "sigma": [f"t*{mode}", 0],
        "target": mode,
    }
    problem = small_problem(unit_mesh(1, 20), **data)
    krylov = slq.solve(problem, modes="krylov")
    assert krylov.modes == 1
    assert relative_path_error(krylov.path(), slq.solve(problem, modes="dense").path()) < 1e-11


@pytest.mark.parallel
def test_a_small_budget_keeps_an_unconverged_result():
    problem = square_problem(12, steps=20, **DATA["rough"])
    with pytest.warns(slq.SlqWarning, match="memory budget"):
        solution = slq.solve(problem, modes="krylov", memory=1e-4)
    assert not solution.converged
    error = relative_path_error(solution.path(), slq.solve(problem).path())
    assert 1e-6 < error < 10 * solution.error_estimate


def test_gradient_descent_with_multiplicative_noise_in_krylov_modes():
    problem = square_problem(14, steps=8, **DATA["rough"])
    options = {"method": "gradient", "iterations": 5, "kappa": 0.1}
    dense = slq.solve(problem, modes="dense", **options)
    krylov = slq.solve(problem, modes="krylov", **options)
    assert krylov.modes < dense.modes
    assert relative_path_error(krylov.path(), dense.path()) < 2e-6
    assert_close(krylov.cost_history, dense.cost_history, 1e-9)


def test_monte_carlo_moments_match_the_exact_ones():
    solution = slq.solve(small_problem(gamma=[0.5, -1.0]))
    probes = [[0.3, 0.4], [0.8, 0.5]]
    exact = solution.probe_statistics(probes)
    paths = 20_000
    sample = solution.sample(paths, probes=probes)
    for name in QUANTITIES:
        values = getattr(sample, name)
        exact_std = getattr(exact, f"{name}_std")
        error_of_mean = np.abs(values.mean(axis=0) - getattr(exact, f"{name}_mean"))
        assert (error_of_mean <= 4 * exact_std / np.sqrt(paths) + 1e-11).all()
        np.testing.assert_allclose(values.std(axis=0), exact_std, rtol=0.03, atol=1e-11)


@pytest.mark.parallel
def test_statistics_of_a_random_sigma_are_sampled_and_say_so():
    solution = slq.solve(small_problem(sigma="1+W1"))
    at_probe = solution.probe_statistics([[0.4, 0.6]], paths=4, seed=2)
    fields = solution.statistics(every=2, paths=4, seed=2)
    assert not at_probe.exact
    assert not fields.exact
    assert fields.steps == [0, 2, 4, 5]
    controls = solution.sample(4, seed=2, probes=[[0.4, 0.6]]).control
    assert_close(at_probe.control_std, controls.std(axis=0, ddof=1), 1e-12)
    velocities = [solution.path(2, index).velocity.values[fields.steps] for index in range(4)]
    expected = np.std(velocities, axis=0, ddof=1)
    np.testing.assert_allclose(fields.velocity_std.values, expected, atol=1e-12)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths():
    solution = slq.solve(small_problem(gamma=1.0))
    peak_bytes = {}
    for paths in (1000, 10_000):
        tracemalloc.start()
        solution.sampled_cost(paths)
        _, peak_bytes[paths] = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak_bytes[10_000] < 1.1 * peak_bytes[1000]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"damping": 1, "source": "x", "energy": 0.1},
        {"control_region": "x < 0.6", "damping": "y"},
    ],
)
@pytest.mark.parametrize(("gamma", "options"), [(1.0, {}), (0.0, {"method": "cg"})])
def test_feedback_law_holds_for_any_state(gamma, options, terms):
    """By Bellman's principle, the law gives the first control of the remaining problem."""
    problem = small_problem(unit_mesh(2, 12), gamma=gamma, target="x*y", sigma="sin(pi*x)", **terms)
    krylov = slq.solve(problem, modes="krylov", **options)
    X = fem.Function(krylov.space)
    V = fem.Function(krylov.space)
    X.interpolate(
        lambda x: np.sin(40 * x[0] + 70 * x[1] ** 2) * np.prod(x[:2] * (1 - x[:2]), axis=0)
    )
    V.x.array[:] = 50 * X.x.array**2
    remaining = replace(problem, displacement=X, velocity=V, steps=3, final_time=0.6)
    expected = slq.solve(remaining).path().control[0].x.array
    size = max(WORLD.allgather(np.abs(expected).max(initial=0)))
    for solution in (krylov, slq.solve(problem, modes="dense")):
        np.testing.assert_allclose(solution.feedback(2, X, V).x.array, expected, atol=1e-6 * size)


@pytest.mark.parallel
def test_feedback_law_refuses_bad_states_steps_and_methods():
    solution = slq.solve(small_problem())
    zero = fem.Function(solution.space)
    one = fem.Function(solution.space)
    one.x.array[:] = 1
    quadratic = fem.Function(fem.functionspace(solution.problem.mesh, ("Lagrange", 2)))
    for arguments, message in [
        ((0, one, zero), "displacement: must be zero on the fixed boundary"),
        ((0, zero, quadratic), "velocity: must be a P1 Function"),
        ((5, zero, zero), "step"),
    ]:
        with pytest.raises(slq.InputError, match=message):
            solution.feedback(*arguments)
    with pytest.raises(slq.InputError, match="gradient"):
        slq.solve(solution.problem, method="gradient", iterations=1).feedback(0, zero, zero)


@pytest.mark.parametrize(
    ("data", "options", "method"),
    [
        ({}, {}, "feedback"),
        ({"gamma": 1}, {}, "feedback"),
        ({"control_region": "x < 0.5"}, {}, "feedback"),
        ({"control_region": "x < 0.5"}, {"memory": 1e-6}, "cg"),
        ({"control_region": "x < 0.5", "sigma": "sin(x+W1)"}, {}, "cg"),
        ({"control_region": "x < 0.5", "sigma": 0, "cells": 40, "steps": 40}, {}, "cg"),
        ({"control_region": "x < 5"}, {}, "feedback"),
        ({}, {"memory": 1e-6}, "cg"),
    ],
)
def test_the_automatic_choice_of_method_is_reported(data, options, method):
    data = dict(data)
    cells = data.pop("cells", 5)
    problem = small_problem(unit_mesh(2, cells), **data)
    assert slq.solve(problem, **options).method == method
