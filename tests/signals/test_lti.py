"""State-space systems, against dense NumPy and SciPy."""

import numpy as np
import pytest
from scipy import linalg, signal

from slq_fenicsx.signals.lti import LTISystem
from support import assert_close

POINTS = np.array([0.0, 0.4j, 3.0j, 1.0 + 1.0j])


def random_system(seed, states, inputs, outputs):
    """Return a stable system."""
    generator = np.random.default_rng(seed)
    return LTISystem(
        A=generator.standard_normal((states, states)) - 4 * np.eye(states),
        B=generator.standard_normal((states, inputs)),
        C=generator.standard_normal((outputs, states)),
        D=generator.standard_normal((outputs, inputs)),
    )


def dense_response(system):
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in POINTS])


@pytest.mark.parametrize("states", [0, 1, 5])
def test_the_response_matches_dense_solves(states):
    system = random_system(0, states, inputs=2, outputs=3)
    assert_close(system.response(POINTS), dense_response(system), 1e-13)


def test_the_response_of_a_system_with_a_repeated_pole():
    lag = LTISystem(A=-np.eye(1), B=np.eye(1), C=np.eye(1), D=np.zeros((1, 1)))
    assert_close(
        lag.followed_by(lag).followed_by(lag).response(POINTS).ravel(), (POINTS + 1) ** -3, 1e-14
    )


def test_the_schur_decomposition_reproduces_a_badly_scaled_matrix():
    original = random_system(1, states=5, inputs=1, outputs=1)
    scales = np.geomspace(1e-6, 1e6, 5)
    ratios = scales[:, None] / scales
    system = LTISystem(original.A * ratios, original.B, original.C, original.D)
    upper, right, left = system.schur
    assert not np.tril(upper, -1).any()
    assert_close(left @ right, np.eye(5), 1e-13)
    assert_close(right @ upper @ left / ratios, original.A, 1e-12)
    assert_close(np.poly(system.poles), np.poly(linalg.eigvals(original.A)), 1e-12)


def test_a_series_connection_multiplies_the_transfer_matrices():
    first = random_system(2, states=3, inputs=2, outputs=4)
    second = random_system(3, states=2, inputs=4, outputs=1)
    expected = dense_response(second) @ dense_response(first)
    assert_close(dense_response(first.followed_by(second)), expected, 1e-13)


def test_independent_systems_are_joined_block_diagonally():
    parts = [
        random_system(4, states=2, inputs=1, outputs=2),
        LTISystem.static(np.array([[3.0, 4.0]])),
        random_system(5, states=3, inputs=2, outputs=1),
    ]
    responses = [dense_response(part) for part in parts]
    expected = [linalg.block_diag(*blocks) for blocks in zip(*responses, strict=True)]
    assert_close(dense_response(LTISystem.block_diagonal(parts)), expected, 1e-13)


def test_scaling_inputs_and_outputs():
    system = random_system(6, states=3, inputs=2, outputs=2)
    outputs = np.array([[1.0, 2.0]])
    inputs = np.array([[1.0, 0.0, 3.0], [0.5, -1.0, 0.0]])
    expected = outputs @ dense_response(system) @ inputs
    assert_close(dense_response(system.scaled(outputs, inputs)), expected, 1e-13)


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_the_real_schur_form_keeps_the_transfer_matrix(origin):
    system = random_system(7, states=6, inputs=2, outputs=3)
    transformed = system.in_schur_form(origin)
    assert not np.tril(transformed.A, -2).any()
    assert np.linalg.norm(transformed.B) == pytest.approx(np.linalg.norm(transformed.C))
    assert_close(dense_response(transformed), dense_response(system), 1e-12)


def test_tustin_matches_scipys_bilinear_transform():
    system = random_system(8, states=4, inputs=2, outputs=3)
    *expected, _ = signal.cont2discrete(tuple(system), 0.1, method="bilinear")
    for matrix, expected_matrix in zip(system.tustin(0.1), expected, strict=True):
        assert_close(matrix, expected_matrix, 1e-13)
