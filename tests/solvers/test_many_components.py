"""What keeps the work linear in the number of noise components, against the plain formulas."""

import tracemalloc

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.api.solve.run import prepare
from slq_fenicsx.solvers import covariance
from slq_fenicsx.solvers.modal import additive, impulse_responses
from slq_fenicsx.solvers.modal.engine import ModalEngine
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.data import Noise
from support import WORLD, assert_close, small_problem, unit_mesh

PROBES = [[0.3, 0.4], [0.8, 0.5], [0.5, 0.1]]
# Components with one, two and no shapes.
SIGMA = ["x*(1-x)", "1-t*x", 0, "sin(3*y)*t"]


def test_sums_over_components_with_unequal_numbers_of_shapes():
    random = np.random.default_rng(0)
    component = np.array([4, 0, 2, 0, 2, 2, 3, 5, 5])
    weights = random.normal(size=(3, 9))
    shapes, other = random.normal(size=(2, 9, 4))
    noise = Noise(weights, shapes, component, count=7)
    selection = (np.arange(7)[:, None] == component) * weights[:, None]
    sigma = selection @ shapes

    assert_close(noise.sigma(1), sigma[1], 1e-14)
    assert_close(noise.summed_squares(), np.sum(sigma**2, axis=1), 1e-14)
    products = np.sum(sigma * (selection @ other), axis=(1, 2))
    assert_close(noise.summed_products(shapes, other), products, 1e-14)
    assert noise.squared_norm(2, shapes @ other.T) == pytest.approx(products[2])
    responses = random.normal(size=(2, 9, 5))
    expected = np.sum((selection[:2] @ responses) ** 2, axis=(0, 1))
    assert_close(noise.summed_squared_responses(responses), expected, 1e-14)


@pytest.mark.parametrize(("steps", "cells"), [(100, 8), (12, 8)])
def test_one_path_needs_no_array_over_pairs_of_components(steps, cells):
    components = 150
    problem = small_problem(
        unit_mesh(1, cells), steps=steps, sigma="x^(1+1/i)", noise_count=components
    )
    solution = slq.solve(problem, projection="l2")
    tracemalloc.start()
    samples = solution.sample(1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < max(4 * steps * components**2, additive._NEGLIGIBLE_BYTES / 2)
    assert samples.costs[0] == pytest.approx(solution.path().cost, rel=1e-10)


def test_path_costs_of_several_groups_need_no_matrices(monkeypatch):
    sigma = "sin(i*x+t)*cos(i*y)/i"
    problem = small_problem(unit_mesh(2, 24), steps=3, sigma=sigma, noise_count=12)
    solution = slq.solve(problem, modes="krylov")
    assert len(solution._engine._groups) > 1
    monkeypatch.setattr(additive._MatrixAllowance, "admits", lambda *_, **__: False)
    path_costs = [solution.path(index=index).cost for index in range(2)]
    assert_close(solution.sample(2).costs, path_costs, 1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("control_region", [None, "x < 0.5"])
def test_all_ways_to_the_variance_agree(monkeypatch, control_region):
    problem = small_problem(sigma=SIGMA, damping=0.3, control_region=control_region)
    solution = slq.solve(problem, modes="dense")

    def statistics(by_modes, by_factor):
        monkeypatch.setattr(ModalEngine, "_impulse_responses_are_faster", lambda *_, **__: by_modes)
        monkeypatch.setattr(covariance, "_has_small_factor", lambda system: by_factor)
        return solution.probe_statistics(PROBES)

    monkeypatch.setattr(impulse_responses, "_points_per_chunk", lambda system: 2)
    expected = statistics(by_modes=False, by_factor=False)
    for actual in (statistics(by_modes=True, by_factor=True), statistics(False, by_factor=True)):
        for name in ("displacement_std", "velocity_std", "control_std", "control_mean"):
            assert_close(getattr(actual, name), getattr(expected, name), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("components", "uses_all_modes"), [(10, False), (120, True)])
def test_all_modes_are_taken_if_the_bases_would_outnumber_them(components, uses_all_modes):
    problem = small_problem(unit_mesh(2, 52), steps=60, sigma="x^(1+1/i)", noise_count=components)
    route = prepare(problem, Settings(WORLD, projection="l2", memory=4)).plan.computation
    assert route._uses_all_modes == uses_all_modes
