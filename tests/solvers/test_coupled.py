"""The coupled Riccati solver, on all modes and on adaptive reduced bases."""

import tracemalloc

import numpy as np
import pytest
from dolfinx import fem

import slq_fenicsx as slq
from support import (
    QUANTITIES,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    relative_path_error,
    small_problem,
    unit_mesh,
    write_case,
)

# Terms that couple the modes.
COUPLINGS = {
    "regions": {"control_region": "x < 0.5", "cost_region": "y > 0.3"},
    "multiplicative": {"control_region": "x < 0.5", "gamma": [1.0, -0.5]},
    "absorbing": {"absorbing": "x > 0.999", "damping": "3*y", "energy": 0.01, "source": "t*x"},
    "boundary": {"control_boundary": "y < 0.001"},
}


def control_error(solution, exact, paths=range(6)):
    """Return the relative RMS error of the control in L², which `error_estimate` bounds."""
    effort = solution._system.control.effort
    squared_error = 0.0
    squared_norm = 0.0
    for increments in solution._system.wiener.draw(3, paths):
        control = solution._engine.trajectory(increments).control
        exact_control = exact._engine.trajectory(increments).control
        squared_error += effort.squared_norms(control - exact_control).sum()
        squared_norm += effort.squared_norms(exact_control).sum()
    return np.sqrt(squared_error / squared_norm)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-6, 1e-3, 1])
@pytest.mark.parametrize("kind", COUPLINGS)
def test_true_error_is_under_the_bound(kind, alpha):
    problem = small_problem(unit_mesh(2, 20), steps=8, alpha=alpha, **COUPLINGS[kind])
    dense = slq.solve(problem, modes="dense")
    for tolerance in (1e-2, 1e-5):
        reduced = slq.solve(problem, modes="krylov", tolerance=tolerance)
        assert reduced.method == "feedback"
        assert control_error(reduced, dense) <= max(reduced.error_estimate, 1e-9) <= tolerance
        assert relative_path_error(reduced.path(5), dense.path(5)) <= max(
            10 * reduced.error_estimate, 1e-8
        )
        assert reduced.expected_cost == pytest.approx(dense.expected_cost, rel=tolerance)
        assert reduced.uncontrolled_cost == pytest.approx(dense.uncontrolled_cost, rel=tolerance)
        # A tight tolerance, or very cheap control, may need all modes.
        if tolerance >= 1e-3 and alpha >= 1e-3:
            assert reduced.modes < dense.modes


@pytest.mark.parallel
@pytest.mark.parametrize("modes", ["dense", "krylov"])
@pytest.mark.parametrize(
    ("kind", "dimension", "cells"), [("regions", 2, 13), ("absorbing", 3, 4), ("boundary", 2, 6)]
)
def test_riccati_and_cg_agree_path_by_path(kind, dimension, cells, modes):
    problem = small_problem(unit_mesh(dimension, cells), **COUPLINGS[kind])
    feedback = slq.solve(problem, method="feedback", modes=modes, tolerance=1e-9)
    cg = slq.solve(problem, method="cg", modes=modes, tolerance=1e-9)
    assert relative_path_error(feedback.path(2), cg.path(2)) < 1e-8
    assert feedback.expected_cost == pytest.approx(cg.expected_cost, rel=1e-10)
    probes = [[0.4, 0.0, 0.5][:dimension], [0.3] * dimension]
    feedback_sample = feedback.sample(5, probes=probes)
    cg_sample = cg.sample(5, probes=probes)
    for name in ("costs", *QUANTITIES):
        assert_close(getattr(feedback_sample, name), getattr(cg_sample, name), 1e-8)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_cost_scales_as_the_square_of_the_data(scale):
    def cost(unit):
        data = {"velocity": f"{unit}*x", "target": f"{unit}*t", "sigma": f"{unit}*y"}
        problem = small_problem(unit_mesh(2, 12), control_region="x < 0.5", **data)
        return slq.solve(problem, modes="krylov").expected_cost

    assert cost(scale) / scale**2 == pytest.approx(cost(1.0), rel=1e-9)


@pytest.mark.parametrize("data", [{}, {"sigma": 1}, {"sigma": 1, "steps": 1}])
@pytest.mark.parametrize("modes", ["dense", "krylov"])
def test_an_optimal_control_of_zero_is_found(modes, data):
    data = {"final_time": 1, "steps": 2, "alpha": 1, "control_region": "x < 0.5"} | data
    solution = slq.solve(slq.Problem(unit_mesh(2, 14), **data), modes=modes)
    assert solution.converged
    assert solution.expected_cost == pytest.approx(solution.uncontrolled_cost, rel=1e-9)
    assert not solution.path().control.values.any()


@pytest.mark.slow
def test_the_memory_budget_includes_the_feedback_gains():
    problem = small_problem(unit_mesh(2, 30), steps=40, gamma=0.5, control_region="x < 0.5")
    # A first solve keeps imports and form compilation out of the measurement.
    slq.solve(problem, tolerance=0.5, modes="krylov")
    tracemalloc.start()
    with pytest.warns(slq.SlqWarning, match="memory budget"):
        solution = slq.solve(problem, memory=0.07)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert solution.modes > 50
    assert not solution.converged
    assert peak_bytes < 0.07e9
    accurate = slq.solve(problem, tolerance=1e-5)
    assert relative_path_error(solution.path(), accurate.path()) < 10 * solution.error_estimate


@pytest.mark.parallel
def test_a_run_that_exhausts_the_memory_budget_is_saved_and_exits_1(shared_path, capsys):
    case = write_case(shared_path)
    settings = overrides(
        "mesh.cells=300", "control.region=x<0.5", "noise.gamma=1", "solver.memory=1e-4"
    )
    assert call_slq("solve", case, "-o", shared_path / "out", *settings) == 1
    assert read_summary(shared_path / "out")["converged"] is False


def test_a_feedback_law_that_cannot_meet_the_tolerance_raises():
    problem = small_problem(unit_mesh(2, 12), control_region="x < 0.5")
    solution = slq.solve(problem, method="cg", memory=1e-4)
    state = fem.Function(solution.space)
    state.interpolate(lambda x: np.prod(x[:2] * (1 - x[:2]), axis=0))
    with pytest.raises(slq.SolverError, match=r"feedback law is accurate to .* memory budget"):
        solution.feedback(1, state, state)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"gamma": 1}, {"method": "cg"}, "needs additive noise"),
        ({"gamma": 1}, {"method": "gradient", "iterations": 2}, "needs modes that decouple"),
        ({"gamma": 1, "sigma": "W1"}, {}, "a random σ"),
        ({"sigma": "sin(x+W1)"}, {"method": "feedback"}, r"sum of a\(t, W\)\*f\(x\)"),
        ({"gamma": 1}, {"modes": "dense", "memory": 1e-6}, "solver.modes: this needs about"),
    ],
)
def test_what_no_method_can_solve_is_refused_with_the_reason(data, options, message):
    with pytest.raises(slq.InputError, match=message):
        slq.solve(small_problem(control_region="x < 0.5", **data), **options)
