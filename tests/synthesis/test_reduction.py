"""The state-space forms of a reduced plant, against dense matrix functions and quadrature."""

import numpy as np
import pytest
from scipy import linalg

from reduced_plants import TIMINGS, random_plant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing

# The filters of a random plant have their poles at 8π·exp(±3πi/4).
ON_THE_FILTERS = {"omegas": (3.0, 8 * np.pi), "zeta": np.sqrt(0.5)}
PLANTS = [
    {},
    {"coupled": True},
    {"filtered": True},
    {"filtered": True, "coupled": True},
    {"filtered": True, **ON_THE_FILTERS},
    {"zeta": 3.0},
    {"omegas": np.arange(1.0, 53.0), "filtered": True},
]


@pytest.mark.parametrize("factor", [1.0, 0.93])
@pytest.mark.parametrize("options", PLANTS)
def test_decoupling_is_a_similarity_transform(options, factor):
    system = StateSpace(random_plant(0, **options), Timing(), factor)
    form, right, left, is_structural = system.decoupling
    identity = np.eye(len(system.A), dtype=complex)
    np.testing.assert_allclose(left @ (right @ identity), identity, atol=1e-10)
    np.testing.assert_allclose(right @ form.times(left @ identity), system.A, atol=1e-9)
    assert is_structural.sum() == 2 * len(system.plant.omegas)


@pytest.mark.parametrize("options", PLANTS[:-1])
def test_sampling_is_exact_for_the_state_the_noise_and_the_cost(options):
    h = 0.07
    plant = random_plant(1, **options)
    continuous = StateSpace(plant, Timing())
    sampled = StateSpace(plant, Timing(h))
    states, actuators = continuous.B.shape
    held = np.pad(np.hstack([continuous.A, continuous.B]), ((0, actuators), (0, 0)))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times = h * (nodes + 1) / 2
    flows = np.array([linalg.expm(held * time)[:states] for time in times])
    noises = flows[:, :, :states] @ continuous.W @ flows[:, :, :states].swapaxes(1, 2)

    step = linalg.expm(held * h)[:states]
    np.testing.assert_allclose(np.hstack([sampled.A, sampled.B]), step, atol=1e-10)
    np.testing.assert_allclose(sampled.W, np.tensordot(h * weights / 2, noises, 1), atol=1e-10)
    for goal in (None, 0):
        weight = continuous.quadratic_form(goal).Q
        Q, N, R, constant = sampled.quadratic_form(goal)
        right = np.tensordot(weights / 2, flows.swapaxes(1, 2) @ weight @ flows, 1)
        np.testing.assert_allclose(np.block([[Q, N], [N.T, R]]), right, atol=1e-10)
        # Noise that arrives a time t before the sample's end acts for the rest of it.
        fresh = np.tensordot(weights / 2 * (h - times), noises, 1)
        assert constant == pytest.approx(np.sum(weight * fresh), abs=1e-10)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("options", PLANTS)
def test_the_frequency_response_is_that_of_the_dense_resolvent(options, timing):
    system = StateSpace(random_plant(2, **options), timing, factor=1.04)
    omegas = np.geomspace(0.3, 60, 7)
    identity = np.eye(len(system.A))
    right = [
        system.C @ np.linalg.solve(point * identity - system.A, system.B) / point**timing.delay
        for point in system.frequency_points(omegas)
    ]
    error = np.abs(system.frequency_response(omegas) - right).max()
    assert error < 1e-9 * np.abs(right).max()
