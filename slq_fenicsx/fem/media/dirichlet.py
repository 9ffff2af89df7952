"""The nodes that carry a homogeneous Dirichlet condition."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from slq_fenicsx.runtime.arrays import Indices


class DirichletNodes(NamedTuple):
    """The local nodes that the supports hold at zero, ghosts included.

    Attributes:
        fixed: All of them.
        anchored: Those whose support leaves their connected component no rigid-body motion.
    """

    fixed: Indices
    anchored: Indices


def nodes_on_entities(space: fem.FunctionSpace, entities: dict[int, Indices]) -> Indices:
    """Find the local nodes on mesh entities, which are listed by dimension. This is collective."""
    topology = space.mesh.topology
    nodes = [np.zeros(0, dtype=np.int32)]
    for dimension, indices in entities.items():
        if space.mesh.comm.allreduce(len(indices)) > 0:
            topology.create_connectivity(dimension, topology.dim)
            nodes.append(fem.locate_dofs_topological(space, dimension, indices.astype(np.int32)))
    return np.unique(np.concatenate(nodes))
