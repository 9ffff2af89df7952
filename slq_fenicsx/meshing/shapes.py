"""The built-in shapes, with DOLFINx's default simplices."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import GhostMode, Mesh, create_box, create_interval, create_rectangle

from slq_fenicsx.parallel import Comm

SHAPES = {"interval": 1, "rectangle": 2, "box": 3}


def shape_mesh(comm: Comm, cells: Sequence[int], size: Sequence[float]) -> Mesh:
    """From the origin to `size`. Doubling the cells refines the mesh uniformly."""
    corners = np.array([np.zeros(len(size)), size])
    if len(cells) == 1:
        return create_interval(comm, cells[0], corners.ravel(), ghost_mode=GhostMode.none)
    create = create_rectangle if len(cells) == 2 else create_box
    return create(comm, corners, cells, ghost_mode=GhostMode.none)
