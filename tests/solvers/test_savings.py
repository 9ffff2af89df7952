"""The shortcuts that make the modal solver cheap, each compared with the solve without it."""

import tracemalloc

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.solvers.modal.additive import _GroupOutputs
from support import (
    QUANTITIES,
    ROOT,
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
    relative_path_error,
    small_problem,
    unit_mesh,
)

PROBES = [[0.3, 0.4], [0.8, 0.5]]


def assert_same_samples(actual, expected, tolerance):
    for name in ("costs", *QUANTITIES):
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def assert_same_optimum(krylov, dense):
    """Compare the solution on Krylov bases with that on all modes."""
    assert relative_path_error(krylov.path(), dense.path()) <= 10 * krylov.error_estimate <= 1e-5
    assert krylov.expected_cost == pytest.approx(dense.expected_cost, rel=1e-9)
    assert_same_samples(krylov.sample(3, probes=PROBES), dense.sample(3, probes=PROBES), 1e-5)


@pytest.mark.parametrize(("gamma", "alpha"), [(0.0, 1e-5), (1.0, 1e-2)])
def test_a_lanczos_basis_that_has_lost_its_orthogonality_is_still_accurate(gamma, alpha):
    problem = small_problem(
        unit_mesh(2, 28),
        gamma=gamma,
        alpha=alpha,
        velocity="x < 0.4",
        target=0,
        sigma="x*y",
        final_time=4,
        steps=100,
    )
    krylov = slq.solve(problem, modes="krylov")
    dense = slq.solve(problem, modes="dense")

    # Under additive noise, the engine holds one reduced engine for each group of the data.
    reduced_engine = krylov._engine if gamma else krylov._engine._engines[0]
    lanczos_vectors = reduced_engine._states.fields
    gram = krylov._system.body.mass.inner(lanczos_vectors, lanczos_vectors)
    assert np.abs(gram - np.eye(len(gram))).max() > 0.01
    assert_same_optimum(krylov, dense)


@pytest.mark.parallel
def test_many_noise_components_are_split_into_groups_with_a_basis_each():
    sigma = "sin(i*x+t)*cos(i*y)/i"
    problem = small_problem(unit_mesh(2, 24), steps=4, sigma=sigma, noise_count=14, source="x")
    krylov = slq.solve(problem, modes="krylov")
    dense = slq.solve(problem, modes="dense")

    assert len(krylov._engine._groups) > 1
    assert_same_optimum(krylov, dense)
    assert krylov.uncontrolled_cost == pytest.approx(dense.uncontrolled_cost, rel=1e-9)
    actual = krylov.probe_statistics(PROBES)
    expected = dense.probe_statistics(PROBES)
    assert_close(actual.control_std, expected.control_std, 1e-5)
    assert_close(actual.velocity_mean, expected.velocity_mean, 1e-5)


@pytest.mark.parametrize("sigma", [["x*(1-x)", "1-t*x"], ["W2*x", "1+W1*y"]])
def test_the_response_matrix_gives_the_same_samples_as_time_stepping(monkeypatch, sigma):
    solution = slq.solve(small_problem(sigma=sigma, damping=0.3, source="t", energy=1))

    monkeypatch.setattr(_GroupOutputs, "fastest_map", lambda self, *_: self._matrix_map())
    by_matrix = solution.sample(4, seed=3, probes=PROBES)
    monkeypatch.setattr(_GroupOutputs, "fastest_map", lambda self, *_: self._march)
    by_stepping = solution.sample(4, seed=3, probes=PROBES)

    assert_same_samples(by_matrix, by_stepping, 1e-12)
    path_costs = [solution.path(seed=3, index=index).cost for index in range(4)]
    assert_close(by_matrix.costs, path_costs, 1e-12)


def peak_bytes_of_solve(folder, fields):
    """Solve a small version of the paper's 2D case, and return the peak memory of all ranks."""
    case = ROOT / "benchmarks/cases/paper_2d.toml"
    changes = overrides(
        f"output.fields={fields}",
        "mesh.cells=64",
        "time.steps=20",
        "noise.count=1",
        "sampling.paths=3",
        "output.statistics=true",
        "output.every=20",
        "solver.projection=l2",
    )
    tracemalloc.start()
    assert call_slq("solve", case, "-qo", folder, *changes) == 0
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return WORLD.allreduce(peak)


@pytest.mark.parallel
def test_without_field_output_the_basis_is_not_stored(shared_path):
    with_fields = shared_path / "with_fields"
    without_fields = shared_path / "without_fields"
    peak_with_fields = peak_bytes_of_solve(with_fields, fields="true")
    peak_without_fields = peak_bytes_of_solve(without_fields, fields="false")

    summary = read_summary(with_fields)
    basis_bytes = 8 * summary["modes"] * summary["dofs"]
    assert peak_with_fields - peak_without_fields > basis_bytes
    for table in ("costs.csv", "probes.csv", "statistics.csv"):
        expected = read_table(with_fields / table)
        actual = read_table(without_fields / table)
        for name, column in expected.items():
            np.testing.assert_allclose(actual[name], column, rtol=1e-9, atol=1e-12)
