"""Closed-loop impulse responses of decoupled modes under additive noise, and their variances.

A mode's response to an impulse is a multiple of its response to a unit one. So the modes are
stepped once for each step at which an impulse can come, however many shapes σ has.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.system.system import System

#: One mode's step, by elementwise operations, takes as long as so many flops in a matrix product.
FLOPS_PER_MODE_STEP = 400
# Variances are computed for as many points at a time as fit into this many bytes.
_BYTES_PER_CHUNK = 2**26


def responses_at_outputs(policy: ModalRiccati, output_matrices: Sequence[Array]) -> Iterator[Array]:
    """Yield the responses at each step n = 1 … N, with shape (n, shapes, outputs).

    Entry [j, s] holds the outputs after a unit impulse of shape s at step j.

    Args:
        policy: The feedback of each mode.
        output_matrices: For each of X, V and U, the map from modal coordinates to its outputs.
    """
    system = policy.system
    shapes = system.data.noise.shapes
    steps = system.steps
    modes = system.space.size
    # For each mode, its coordinate in each shape times its part in each output.
    participations = []
    for output_matrix in output_matrices:
        outer = shapes.T[:, :, None] * output_matrix[:, None]
        participations.append(outer.reshape(modes, len(shapes) * output_matrix.shape[1]))

    # Row j is each mode's response to a unit impulse at step j.
    X, V, U = np.zeros((3, steps, modes))
    for n in range(1, steps + 1):
        loads = system.control.load(U[:n])
        loads[n - 1] = 1 / system.tau
        X[:n], V[:n] = system.dynamics.step(X[:n], V[:n], load=loads)
        U[:n] = policy.gain(n, X[:n], V[:n]) if n < steps else 0.0
        outputs = []
        for quantity, responses in enumerate((X, V, U)):
            output_count = output_matrices[quantity].shape[1]
            product = responses[:n] @ participations[quantity]
            outputs.append(product.reshape(n, len(shapes), output_count))
        yield np.concatenate(outputs, axis=2)


def variances_at_points(policy: ModalRiccati, output_matrices: Sequence[Array]) -> Array:
    """Return the variances of X, V and U at some points, with shape (N + 1, 3, points).

    The increments are independent with the variance τ. So a variance is τ times the sum of the
    squared responses to the increments, and needs no covariance between the modes.

    Args:
        policy: The feedback of each mode.
        output_matrices: For each of X, V and U, the modes' values, of shape (modes, points).
    """
    system = policy.system
    points = output_matrices[0].shape[1]
    variances = np.zeros((system.steps + 1, len(QUANTITIES), points))
    chunk_size = _points_per_chunk(system)
    for first in range(0, points, chunk_size):
        chunk = slice(first, first + chunk_size)
        chunk_matrices = [matrix[:, chunk] for matrix in output_matrices]
        for n, responses in enumerate(responses_at_outputs(policy, chunk_matrices), start=1):
            squares = system.data.noise.summed_squared_responses(responses)
            variances[n, :, chunk] = system.tau * squares.reshape(len(QUANTITIES), -1)
    return variances


def variance_flops_per_mode_step(system: System, points: int) -> float:
    """Predict the work of `variances_at_points`, for one mode in an average step."""
    sweeps = np.ceil(points / _points_per_chunk(system))
    products = 2 * len(QUANTITIES) * len(system.data.noise.shapes) * points
    return float(system.steps / 2 * (sweeps * FLOPS_PER_MODE_STEP + products))


def _points_per_chunk(system: System) -> int:
    shapes, modes = system.data.noise.shapes.shape
    bytes_per_point = 8 * len(QUANTITIES) * max(shapes, 1) * (modes + system.steps)
    return int(max(1, _BYTES_PER_CHUNK // bytes_per_point))
