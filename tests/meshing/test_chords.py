"""A refined mesh remembers which of its new vertices lie on chords of a curved boundary."""

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints, locate_entities_boundary

import slq_fenicsx as slq
from mesh_files import write_mesh_file
from slq_fenicsx.meshing.chords import without_chord_vertices
from support import WORLD

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("sides", "expected_count"), [(12, 12), (4, 16)], ids=["circle", "square with corners"]
)
def test_new_vertices_are_left_out_only_on_curves(shared_path, sides, expected_count):
    """Refine a regular polygon twice, which puts three new vertices on each of its sides."""
    angles = 2 * np.pi * np.arange(sides) / sides
    rim = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])
    centre = sides
    triangles = [[centre, corner, (corner + 1) % sides] for corner in range(sides)]
    file = write_mesh_file(
        shared_path / "a.vtu", np.vstack([rim, [0, 0, 0]]), {"triangle": triangles}
    )

    mesh, _ = slq.read_mesh(file, refine=2)
    mesh.topology.create_connectivity(0, 2)
    boundary_vertices = locate_entities_boundary(mesh, 0, lambda x: np.full(x.shape[1], True))
    local_points = compute_midpoints(mesh, 0, without_chord_vertices(mesh, boundary_vertices))
    points = np.unique(np.vstack(WORLD.allgather(local_points)), axis=0)
    assert len(points) == expected_count
    assert np.isclose(np.linalg.norm(points, axis=1), 1).sum() == sides
