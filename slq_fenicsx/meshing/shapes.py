"""The built-in shapes, with DOLFINx's default simplices."""

from collections.abc import Sequence

from dolfinx.mesh import GhostMode, Mesh, create_unit_cube, create_unit_interval, create_unit_square

from slq_fenicsx.runtime.parallel import Comm

SHAPES = {"interval": 1, "rectangle": 2, "box": 3}


def shape_mesh(
    comm: Comm, cells: Sequence[int], size: Sequence[float], ghosts: bool = False
) -> Mesh:
    """From the origin to `size`. Doubling the cells refines the mesh uniformly."""
    create = (create_unit_interval, create_unit_square, create_unit_cube)[len(cells) - 1]
    mesh = create(comm, *cells, ghost_mode=GhostMode.shared_facet if ghosts else GhostMode.none)
    # Scaled afterwards, since DOLFINx judges a size by an absolute tolerance.
    mesh.geometry.x[:, : len(size)] *= size
    return mesh
