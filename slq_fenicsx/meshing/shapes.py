"""Meshes of the built-in shapes: an interval, a rectangle and a box."""

from collections.abc import Sequence

from dolfinx.mesh import GhostMode, Mesh, create_unit_cube, create_unit_interval, create_unit_square

from slq_fenicsx.runtime.parallel import Comm

#: The dimension of each built-in shape, by its name in a case file.
SHAPE_DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}


def create_shape_mesh(
    comm: Comm, cells: Sequence[int], size: Sequence[float], ghosts: bool = False
) -> Mesh:
    """Create a structured mesh of simplices from the origin to the corner `size`. Collective.

    Args:
        comm: The communicator over which the mesh is distributed.
        cells: The number of divisions along each of the one to three axes. Doubling them all
            refines the mesh uniformly.
        size: The length along each axis.
        ghosts: Whether to add a layer of ghost cells, as interior facet integrals need.
    """
    ghost_mode = GhostMode.shared_facet if ghosts else GhostMode.none
    if len(cells) == 1:
        (nx,) = cells
        mesh = create_unit_interval(comm, nx, ghost_mode=ghost_mode)
    elif len(cells) == 2:
        nx, ny = cells
        mesh = create_unit_square(comm, nx, ny, ghost_mode=ghost_mode)
    else:
        nx, ny, nz = cells
        mesh = create_unit_cube(comm, nx, ny, nz, ghost_mode=ghost_mode)
    # Scaled afterwards, since DOLFINx refuses a size below an absolute tolerance.
    mesh.geometry.x[:, : len(size)] *= size
    return mesh
