"""Block diagonalisation of a plant's A: each mode alone, and the filters in one triangular block.

Equal filters leave A without enough eigenvectors, so it cannot be diagonalised as a whole.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from slq_fenicsx.runtime.arrays import Complex, Mask
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.signals.triangular import TriangularForm
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant

# Decoupling a mode from the filters may magnify round-off by this much, and in covariances by its
# square. A mode that would need more stays in the block.
_MAX_MAGNIFICATION = 1e3
# Enough for the filters of all devices, each in the few roundings that its scaling gives.
_CACHED_SCHUR_FORMS = 256


class Decoupling(NamedTuple):
    """A = right · form · left, where the dense or sparse `left` inverts `right`.

    Attributes:
        is_structural: Whether each pole is the structure's, and so moves with the uncertainty.
    """

    form: TriangularForm
    right: Any
    left: Any
    is_structural: Mask


def decouple(plant: ReducedPlant, factor: float) -> Decoupling:
    """Block-diagonalise A, with all natural frequencies multiplied by a factor."""
    poles, right, left = plant.modes.eigendecomposition(factor)
    coupling = plant.interconnection
    if not len(coupling.filters):
        form = TriangularForm(poles, coupling.filters + 0j)
        return Decoupling(form, right, left, np.full(len(poles), True))

    filter_right, filter_left = _triangularise_filters(plant)
    filters = np.triu(filter_left @ coupling.filters @ filter_right)
    left_on_velocity = left[:, len(plant.omegas) :]
    filters_to_modes = left_on_velocity @ coupling.filters_to_modes @ filter_right
    modes_to_filters = filter_left @ (coupling.modes_to_filters @ right)

    is_near = _is_near_filters(poles, filters.diagonal())
    far = np.flatnonzero(~is_near)
    near = np.flatnonzero(is_near)

    # In the order output filters, near modes, input filters, each drives only earlier ones.
    _, output_channels = plant.channels.filter_state_channels
    filter_states = len(poles) + np.arange(len(filters))
    output_states, input_states = np.split(filter_states, [len(output_channels)])
    in_block = np.concatenate([output_states, near, input_states])
    filter_slots = np.flatnonzero(in_block >= len(poles))
    mode_slots = np.flatnonzero(in_block < len(poles))
    block = np.diag(np.append(poles, filters.diagonal())[in_block])
    block[np.ix_(filter_slots, filter_slots)] = filters
    block[np.ix_(mode_slots, filter_slots)] = filters_to_modes[near]
    block[np.ix_(filter_slots, mode_slots)] = modes_to_filters[:, near]

    block_to_far, far_to_block_transposed = np.zeros((2, len(far), len(in_block)), dtype=complex)
    block_to_far[:, filter_slots] = filters_to_modes[far]
    far_to_block_transposed[:, filter_slots] = modes_to_filters[:, far].T

    # Two Sylvester equations: the far modes follow the input filters by X, and the output filters
    # follow the far modes by Y. XY = 0, since no output filter drives an input filter.
    block_alone = TriangularForm(poles[:0], block)
    X = -block_alone.times_resolvent(block_to_far[:, None], poles[far])[:, 0]
    Y = block_alone.T.times_resolvent(far_to_block_transposed[:, None], poles[far])[:, 0].T
    far_identity = sparse.eye_array(len(far))
    block_identity = np.eye(len(in_block))
    transform = sparse.block_array([[far_identity, X], [Y, block_identity]], format="csr")
    inverse = sparse.block_array([[far_identity, -X], [-Y, block_identity + Y @ X]], format="csr")

    order = np.append(far, in_block)
    return Decoupling(
        form=TriangularForm(poles[far], np.triu(block + far_to_block_transposed.T @ X)),
        right=_join_diagonally(right, filter_right)[:, order] @ transform,
        left=inverse @ _join_diagonally(left, filter_left)[order],
        is_structural=order < len(poles),
    )


def _is_near_filters(poles: Complex, filter_poles: Complex) -> Mask:
    """Whether the filters' resolvent is too large at each pole, by the product of its factors."""
    distances = np.abs(poles[:, None] - filter_poles) / np.abs(filter_poles.real)
    return np.asarray(np.prod(distances.clip(max=1.0), axis=1) < 1 / _MAX_MAGNIFICATION)


def _triangularise_filters(plant: ReducedPlant) -> tuple[Complex, Complex]:
    """R and R⁻¹ that make the filters' A upper triangular, with the output filters first."""
    input_channels, output_channels = plant.channels.filter_state_channels
    channels = np.append(input_channels, len(plant.loads) + output_channels)
    rights = []
    lefts = []
    for channel in np.unique(channels):
        is_own = channels == channel
        own = plant.interconnection.filters[np.ix_(is_own, is_own)]
        right, left = _schur_bases(own.tobytes(), len(own))
        rights.append(right)
        lefts.append(left)
    order = np.roll(np.arange(len(channels)), -len(input_channels))
    return block_diag(*rights)[:, order], block_diag(*lefts)[order]


@lru_cache(maxsize=_CACHED_SCHUR_FORMS)
def _schur_bases(entries: bytes, size: int) -> tuple[Complex, Complex]:
    """The bases of one filter's Schur form. A search for places asks for the same ones often."""
    A = np.frombuffer(entries).reshape(size, size)
    _, right, left = LTISystem(A, A[:, :0], A[:0], A[:0, :0]).schur
    return right, left


def _join_diagonally(first: Any, second: Complex) -> Any:
    """diag(first, second), which is sparse if the first is."""
    if sparse.issparse(first):
        return sparse.block_diag((first, second), "csr")
    return block_diag(first, second)
