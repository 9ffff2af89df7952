"""Transfer of fields and of noise between nested discretisations.

The prolongation P writes a coarse field in the fine basis. Its transpose restricts a load: a coarse
basis function is a combination of fine ones, so Pᵀb is the same white noise, tested with the coarse
basis. Its covariance PᵀMP is the coarse mass matrix.
"""

import numpy as np

from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.wiener import Realisation


class NestedSpaces:
    """A space and another on the same mesh or on a refinement of it. All calls are collective.

    The unknowns of absorbers are the same in both, and come last on the last rank.
    """

    def __init__(self, coarse: FreeSpace, fine: FreeSpace) -> None:
        self._coarse = coarse
        self._fine = fine
        self._at_fine_nodes = None
        if coarse.mesh is fine.mesh:
            return
        # The meshes may be partitioned differently, so every rank evaluates at all nodes.
        nodes_by_rank = fine.comm.allgather(fine.coordinates[fine.free_nodes])
        self._at_fine_nodes = Probes(coarse, np.concatenate(nodes_by_rank))
        first = sum(len(nodes) for nodes in nodes_by_rank[: fine.comm.rank])
        self._own_nodes = slice(first, first + len(fine.free_nodes))

    def prolong(self, fields: Array) -> Array:
        """Return a block of coarse fields as the same fields of the fine space."""
        if self._at_fine_nodes is None:
            return fields
        at_nodes = self._at_fine_nodes(fields)[:, self._own_nodes]
        return np.hstack([at_nodes, fields[:, len(self._coarse.free_nodes) :]])

    def restrict(self, loads: Array) -> Array:
        """Return a block of fine loads as loads on the coarse space."""
        if self._at_fine_nodes is None:
            return loads
        on_nodes, on_absorbers = np.hsplit(loads, [len(self._fine.free_nodes)])
        restricted = self._at_fine_nodes.loads(np.hstack(self._fine.comm.allgather(on_nodes)))
        restricted[:, len(self._coarse.free_nodes) :] = on_absorbers
        return restricted

    def coarsen_noise(self, noise: Realisation, steps: int) -> Realisation:
        """Return one path's noise on the coarse space, summed into so many time steps."""
        increments = _sum_into_steps(noise.increments, steps)
        if noise.white_noise is None:
            return Realisation(increments)
        return Realisation(increments, self.restrict(_sum_into_steps(noise.white_noise, steps)))


def _sum_into_steps(increments: Array, steps: int) -> Array:
    """Sum consecutive rows, which gives the increments of the same process over longer steps."""
    fine_steps, columns = increments.shape
    return np.asarray(increments.reshape(steps, fine_steps // steps, columns).sum(axis=1))
