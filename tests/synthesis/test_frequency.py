"""Stacks of small matrices against NumPy, and grids against closed forms."""

import numpy as np
import pytest

from reduced_plants import QUADRATURE_ERROR
from slq_fenicsx.synthesis.frequency import grids, stacks


@pytest.mark.parametrize("size", range(1, 6))
def test_stacks_agree_with_numpy(size):
    random = np.random.default_rng(size)
    K = random.normal(size=(9, size, 2, 2)) @ [1, 1j]
    G = random.normal(size=(9, 2, size, 2)) @ [1, 1j]
    return_difference = np.eye(size) - K @ G
    S, determinants = stacks.sensitivity_and_determinant(stacks.with_fast_layout(K), G)
    np.testing.assert_allclose(S, np.linalg.inv(return_difference), atol=1e-12)
    np.testing.assert_allclose(determinants, np.linalg.det(return_difference))
    np.testing.assert_allclose(stacks.real_traces(K, G), np.trace(K @ G, axis1=1, axis2=2).real)
    for stack in (S, K, G):
        np.testing.assert_allclose(stacks.spectral_norms(stack), np.linalg.norm(stack, 2, (1, 2)))


@pytest.mark.parametrize("decay", [1.0, 1e-3, 1e-7])
def test_refined_panels_integrate_a_resonance(decay):
    edges = grids.refine_near_poles(np.array([0.0, 10.0]), np.array([3.0 + 1j * decay]))
    omegas, weights = grids.gauss_quadrature(edges)
    right = (np.arctan(7 / decay) + np.arctan(3 / decay)) / (2 * np.pi)
    seen = weights @ (decay / ((omegas - 3) ** 2 + decay**2))
    assert seen == pytest.approx(right, rel=QUADRATURE_ERROR)


def test_a_pole_is_aliased_into_the_nyquist_band():
    sample_time = 0.1
    sampling = 2 * np.pi / sample_time
    poles = -0.5 + 1j * np.array([4.0, -4.0, sampling - 4, 3 * sampling + 4])
    np.testing.assert_allclose(grids.aliased_poles(poles, sample_time), 4 + 0.5j)


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_graded_points_are_close_beside_their_distance_to_the_pole(width):
    points = grids.graded_points(np.array([1.03]), np.array([width]), np.array([0.1]), 0.3)
    distances = np.abs((points[1:] + points[:-1]) / 2 - complex(1.03, width))
    assert (np.diff(points) < 2 * 0.3 * distances).all()
    assert points[0] < 0.95 and points[-1] > 1.11


@pytest.mark.parametrize("place", [0.004, 0.02, 0.045, 0.07, 0.333, 0.5, 0.86, 0.98])
def test_bisection_closes_in_on_a_maximum(place):
    def resonance(x):
        return 1 / (1 + ((x - place) / 0.2) ** 2)

    points = np.linspace(0, 1, 11)
    for _ in range(10):
        points = np.union1d(points, list(grids.points_towards_maximum(points, resonance(points))))
    assert resonance(points).max() > 1 - 5e-4
    assert len(points) < 30
