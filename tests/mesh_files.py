"""Small meshes, and helpers that write them as files and read them back."""

import meshio
import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.fem.forms import measure
from slq_fenicsx.runtime.parallel import on_root
from support import WORLD

# The unit square as 2 x 2 quadrilaterals, and the unit cube as 2 x 2 x 2 hexahedra.
SQUARE = np.array([[x, y, 0] for y in (0, 0.5, 1) for x in (0, 0.5, 1)])
QUADS = np.array([0, 1, 4, 3]) + np.array([[0], [1], [3], [4]])
TRIANGLES = np.vstack([QUADS[:, :3], QUADS[:, [0, 2, 3]]])
CUBE = np.vstack([SQUARE + np.array([0, 0, z]) for z in (0, 0.5, 1)])
HEXES = np.vstack([np.hstack([QUADS, QUADS + 9]) + 9 * layer for layer in (0, 1)])
LEFT_EDGES = np.array([[0, 3], [3, 6]])


def written(file, points, cells, file_format=None, cell_data=None, **options):
    mesh = meshio.Mesh(points, cells, cell_data=cell_data)
    on_root(WORLD, lambda: meshio.write(file, mesh, file_format, **options))
    return file


def saved(file, content):
    content = content if isinstance(content, bytes) else content.encode()
    on_root(WORLD, lambda: file.write_bytes(content))
    return file


def rows(table, first=1, between=", "):
    """Numbered lines."""
    return "".join(between.join(map(str, [k, *row])) + "\n" for k, row in enumerate(table, first))


def facts(file, refine=0, **data):
    """Free unknowns and measure."""
    mesh, tags = slq.read_mesh(file, refine=refine)
    problem = slq.Problem(mesh, tags=tags, final_time=1, steps=1, alpha=1, velocity=1, **data)
    return slq.solve(problem).dofs, pytest.approx(measure(mesh), rel=1e-12)


def tag_counts(file, **options):
    mesh, tags = slq.read_mesh(file, **options)
    owned = [tag.entities < mesh.topology.index_map(tag.dimension).size_local for tag in tags]
    return {
        str(tag): WORLD.allreduce(int(mine.sum())) for tag, mine in zip(tags, owned, strict=True)
    }


def bounds(file):
    """The lowest and the highest corner."""
    x = np.vstack(WORLD.allgather(slq.read_mesh(file)[0].geometry.x))
    return pytest.approx([*x.min(axis=0), *x.max(axis=0)], abs=1e-12)
