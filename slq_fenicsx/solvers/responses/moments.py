"""The moments of a motion that is a convolution of random inputs with impulse responses.

The state at step n is Σₐ Rₙ₋₁₋ₐ wₐ, with the responses R and the inputs w. So its mean square in
some norm is Σₐ Σ_b ⟨Gₙ₋₁₋ₐ,ₙ₋₁₋_b, Cₐ,_b⟩, where G is the Gram matrix of the responses in that
norm, and C the covariance of the inputs. Both have the shape (N, p + r, N, p + r).
"""

from collections.abc import Sequence

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.responses.impulses import ResponseChunk
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY
from slq_fenicsx.system.system import System


def variance_table(system: System, chunks: Sequence[ResponseChunk], covariance: Array) -> Array:
    """Return the table of `MOMENTS` of the deviation from the mean path. Collective.

    Args:
        system: A full-order system with actuators.
        chunks: Its impulse responses.
        covariance: C, the covariance of the inputs.
    """
    l2_norm = system.plant.l2_norm
    assert l2_norm is not None
    # One Gram matrix exists at a time, since each is as large as the Hessian of the cost.
    gram = np.empty_like(covariance)
    _write_gram_matrix(gram, chunks, l2_norm.matrix, VELOCITY)
    velocity = _convolved_traces(gram, covariance)
    _integrate_in_time(gram, system.tau)
    _integrate_in_time(gram.transpose(2, 3, 0, 1), system.tau)
    displacement = _convolved_traces(gram, covariance)

    if l2_norm.combination is None:
        _write_gram_matrix(gram, chunks, system.body.mass, VELOCITY)
        twice_kinetic = _convolved_traces(gram, covariance)
    else:
        twice_kinetic = velocity / l2_norm.combination.mass
    _write_gram_matrix(gram, chunks, system.body.stiffness, DISPLACEMENT)
    energy = (twice_kinetic + _convolved_traces(gram, covariance)) / 2

    effort = system.control.effort.diagonal()
    control_variances = np.einsum("nini->ni", covariance)[:, : len(effort)]
    control = np.append(control_variances @ effort, 0.0)
    return np.column_stack([displacement, velocity, energy, control])


def _write_gram_matrix(
    out: Array, chunks: Sequence[ResponseChunk], matrix: Matrix, variable: int
) -> None:
    """Compute the products of all responses of one state variable, in the norm of a matrix."""
    count = chunks[-1].rows.stop
    gram = out.reshape(count, count)
    for number, chunk in enumerate(chunks):
        matrix_times_chunk = matrix(chunk.read(variable))
        for other in chunks[: number + 1]:
            products = matrix.space.sum_over_ranks(matrix_times_chunk @ other.read(variable).T)
            gram[chunk.rows, other.rows] = products
            gram[other.rows, chunk.rows] = products.T


def _integrate_in_time(velocities: Array, tau: float) -> None:
    """Turn velocities at the lags 1 … N into displacements in place, by X' = X + τ/2 (V' + V)."""
    total = np.zeros(velocities.shape[1:])
    for V in velocities:
        total += V
        V[...] = tau * (total - V / 2)


def _convolved_traces(gram: Array, covariance: Array) -> Array:
    """Return the mean squares at steps 0 … N. Each block diagonal adds a convolution in time."""
    steps = len(gram)
    traces = np.zeros(steps + 1)
    for offset in range(steps):
        earlier = np.arange(steps - offset)
        inputs = covariance[earlier, :, earlier + offset].reshape(len(earlier), -1)
        responses = gram[earlier + offset, :, earlier].reshape(len(earlier), -1)
        # Entry [a, l] of the product belongs to the step a + l + offset + 1.
        antidiagonals = np.add.outer(earlier, earlier).ravel()
        sums = np.bincount(antidiagonals, weights=(inputs @ responses.T).ravel())
        multiplicity = 1 if offset == 0 else 2
        traces[offset + 1 :] += multiplicity * sums[: len(earlier)]
    return traces
