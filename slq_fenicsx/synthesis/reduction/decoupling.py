"""Coordinates in which the modes are free of the filters, and of each other."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from slq_fenicsx.runtime.arrays import Mask
from slq_fenicsx.signals.triangular import Triangular
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant

# Parting a pole from the filters' may magnify rounding by this much, and covariances by its square.
_MOST_MAGNIFIED = 1e3


class Decoupled(NamedTuple):
    """A = right · form · left, where the two are each other's inverses.

    Attributes:
        moves: Whether each pole is the structure's, and so shifts with the uncertainty.
    """

    form: Triangular
    right: Any
    left: Any
    moves: Mask

    @classmethod
    def of(cls, model: ReducedPlant, factor: float) -> "Decoupled":
        poles, right, left = model.modes.eigenvectors(factor)
        if not len(filters := model.connected.filters):
            return cls(Triangular(poles, filters + 0j), right, left, np.full(len(poles), True))
        (into, out_of) = model.triangular_filters
        connected = model.connected
        F = np.triu(out_of @ filters @ into)
        pushing = left[:, len(model.rates) :] @ connected.pushing @ into
        watching = out_of @ (connected.watching @ right)

        # Poles that lie close to a filter's join the block, between the outputs' and the inputs'.
        nearness = np.abs(poles[:, None] - F.diagonal()) / np.abs(F.diagonal().real)
        is_near = np.prod(nearness.clip(max=1.0), axis=1) < 1 / _MOST_MAGNIFIED
        far = np.flatnonzero(~is_near)
        near = np.flatnonzero(is_near)
        states = len(poles)
        outputs, inputs = np.split(
            states + np.arange(len(F)), [len(model.channels.state_channels[1])]
        )
        kept = np.concatenate([outputs, near, inputs])
        of_filters = np.flatnonzero(kept >= states)
        of_modes = np.flatnonzero(kept < states)
        block = np.diag(np.append(poles, F.diagonal())[kept])
        block[np.ix_(of_filters, of_filters)] = F
        block[np.ix_(of_modes, of_filters)] = pushing[near]
        block[np.ix_(of_filters, of_modes)] = watching[:, near]
        pushed, watched = np.zeros((2, len(far), len(kept)), dtype=complex)
        pushed[:, of_filters] = pushing[far]
        watched[:, of_filters] = watching[:, far].T

        # A mode follows the inputs' filters by X, and the outputs' filters follow it by Y.
        alone = Triangular(poles[:0], block)
        X = -alone.divide(pushed[:, None], poles[far])[:, 0]
        Y = alone.T.divide(watched[:, None], poles[far])[:, 0].T
        ones = sparse.eye_array(len(far))
        order = np.append(far, kept)
        forth = sparse.block_array([[ones, X], [Y, np.eye(len(kept))]], format="csr")
        back = sparse.block_array([[ones, -X], [-Y, np.eye(len(kept)) + Y @ X]], format="csr")
        if sparse.issparse(right):
            right, left = (sparse.block_diag(p, "csr") for p in ((right, into), (left, out_of)))
        else:
            right = block_diag(right, into)
            left = block_diag(left, out_of)
        form = Triangular(poles[far], np.triu(block + watched.T @ X))
        return cls(form, right[:, order] @ forth, back @ left[order], order < states)
