"""Small meshes, and helpers that write them to files and inspect what is read back.

All functions that touch a file are collective: rank 0 writes, and every rank gets the path.
"""

import meshio
import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.fem.forms import integrate
from slq_fenicsx.runtime.parallel import call_on_root
from support import WORLD

# The unit square, as 2 x 2 quadrilaterals or as 8 triangles, on the nodes
#     6 7 8
#     3 4 5
#     0 1 2
SQUARE = np.array([[x, y, 0] for y in (0, 0.5, 1) for x in (0, 0.5, 1)])
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, 6], [4, 5, 8, 7]])
TRIANGLES = np.vstack([QUADS[:, [0, 1, 2]], QUADS[:, [0, 2, 3]]])
LEFT_EDGES = np.array([[0, 3], [3, 6]])

# The unit cube as 2 x 2 x 2 hexahedra, on three layers of the square's nodes.
NODES_PER_LAYER = len(SQUARE)
CUBE = np.vstack([SQUARE + np.array([0, 0, z]) for z in (0, 0.5, 1)])
_LOWER_HEXES = np.hstack([QUADS, QUADS + NODES_PER_LAYER])
HEXES = np.vstack([_LOWER_HEXES, _LOWER_HEXES + NODES_PER_LAYER])


def write_mesh_file(file, points, cells, file_format=None, cell_data=None, **options):
    """Write a mesh with meshio, and return the file's path."""
    mesh = meshio.Mesh(points, cells, cell_data=cell_data)
    call_on_root(WORLD, lambda: meshio.write(file, mesh, file_format, **options))
    return file


def write_file(file, content):
    """Write text or bytes to a file, and return its path."""
    content_bytes = content if isinstance(content, bytes) else content.encode()
    call_on_root(WORLD, lambda: file.write_bytes(content_bytes))
    return file


def table_lines(table, suffix=""):
    """Format each row of a table as a line of words, followed by `suffix`."""
    return "".join(" ".join(map(str, row)) + f"{suffix}\n" for row in table)


def numbered_lines(table, first=1, separator=", "):
    """Format each row of a table as a line that starts with its label, counted from `first`."""
    lines = [separator.join(map(str, [label, *row])) for label, row in enumerate(table, first)]
    return "".join(f"{line}\n" for line in lines)


def dofs_and_measure(file, refine=0, **problem_arguments):
    """Solve a small problem on a mesh file, and return its free unknowns and the mesh's measure.

    The whole boundary is fixed unless `fixed` is given. The measure is a `pytest.approx`.
    """
    mesh, tags = slq.read_mesh(file, refine=refine)
    problem = slq.Problem(
        mesh, tags=tags, final_time=1, steps=1, alpha=1, velocity=1, **problem_arguments
    )
    return slq.solve(problem).dofs, pytest.approx(integrate(mesh), rel=1e-12)


def tag_counts(file, **options):
    """Return the number of entities on all ranks of each tag of a mesh file, by `str(tag)`."""
    mesh, tags = slq.read_mesh(file, **options)
    counts = {}
    for tag in tags:
        is_owned = tag.entities < mesh.topology.index_map(tag.dimension).size_local
        counts[str(tag)] = WORLD.allreduce(int(np.count_nonzero(is_owned)))
    return counts


def bounding_box(file):
    """Return [x_min, y_min, z_min, x_max, y_max, z_max] of a mesh file, as a `pytest.approx`."""
    mesh, _ = slq.read_mesh(file)
    points = np.vstack(WORLD.allgather(mesh.geometry.x))
    return pytest.approx([*points.min(axis=0), *points.max(axis=0)], abs=1e-12)
