"""What `read_mesh` does with a mesh of any format: checks, cleaning, refinement and tag files."""

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import (
    CUBE,
    HEXES,
    LEFT_EDGES,
    NODES_PER_LAYER,
    QUADS,
    SQUARE,
    TRIANGLES,
    dofs_and_measure,
    tag_counts,
    write_mesh_file,
)
from slq_fenicsx.case.building import build_mesh, read_case
from slq_fenicsx.runtime.parallel import call_on_root
from support import ROOT, WORLD, write_case

pytestmark = pytest.mark.parallel

# The unit cube as 16 wedges.
LOWER_WEDGES = np.hstack([TRIANGLES, TRIANGLES + NODES_PER_LAYER])
WEDGES = np.vstack([LOWER_WEDGES, LOWER_WEDGES + NODES_PER_LAYER])
# The unit cube with wedges in place of the two hexahedra along the z axis.
HEXES_AND_WEDGES = {"hexahedron": HEXES[[1, 2, 3, 5, 6, 7]], "wedge": WEDGES[[0, 4, 8, 12]]}

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
OCTAHEDRON_FACES = [[x, y, z] for x in (0, 3) for y in (1, 4) for z in (2, 5)]


@pytest.mark.parametrize(
    ("points", "cells", "dofs", "refined_dofs", "measure"),
    [
        (SQUARE, {"quad": QUADS}, 1, 9, 1.0),
        (CUBE, {"hexahedron": HEXES}, 1, 27, 1.0),
        (1e-6 * SQUARE, {"triangle": TRIANGLES}, 1, 9, 1e-12),
        (1e3 * SQUARE + [4e6, 5e6, 0], {"triangle": TRIANGLES}, 1, 9, 1e6),
        (SQUARE[:, [0, 2, 1]], {"triangle": TRIANGLES}, 1, 9, 1.0),
        (SQUARE[:3], {"line": [[0, 1], [2, 1]]}, 1, 3, 1.0),
        (SQUARE, {"line": [[4, 1], [4, 3], [4, 5]]}, 1, 4, 1.5),
        (OCTAHEDRON, {"triangle": OCTAHEDRON_FACES}, 6, 18, 4 * np.sqrt(3)),
    ],
    ids=["quads", "hexahedra", "microns", "far away", "xz plane", "line", "branching", "closed"],
)
def test_geometries_are_read_and_refined(shared_path, points, cells, dofs, refined_dofs, measure):
    file = write_mesh_file(shared_path / "a.vtu", points, cells)
    assert dofs_and_measure(file) == (dofs, measure)
    assert dofs_and_measure(file, refine=1) == (refined_dofs, measure)


@pytest.mark.parametrize(
    ("points", "cells", "warning", "refined_dofs"),
    [
        (SQUARE, {"quad": QUADS[1:], "triangle": TRIANGLES[[0, 4]]}, "split", 9),
        (CUBE, {"wedge": WEDGES}, "split", 27),
        (CUBE, HEXES_AND_WEDGES, "split", 27),
        (SQUARE, {"triangle6": [[0, 2, 8, 1, 5, 4], [0, 8, 6, 4, 7, 3]]}, "straightened", 1),
        (np.vstack([SQUARE, [2, 2, 0]]), {"quad": QUADS, "line": [[8, 9]]}, "outside its cells", 9),
    ],
    ids=["mixed 2D", "wedges", "mixed 3D", "second order", "stray line"],
)
def test_every_change_to_the_mesh_gets_a_warning(shared_path, points, cells, warning, refined_dofs):
    file = write_mesh_file(shared_path / "a.vtu", points, cells)
    with pytest.warns(slq.SlqWarning, match=warning):
        assert dofs_and_measure(file, refine=1) == (refined_dofs, 1.0)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_hanging_nodes_get_a_warning(shared_path, scale):
    left_half = [0, 1, 7, 6]
    right_quads = QUADS[[1, 3]]
    file = write_mesh_file(
        shared_path / "a.vtu", scale * SQUARE, {"quad": [left_half, *right_quads]}
    )
    with pytest.warns(slq.SlqWarning, match="hanging"):
        slq.read_mesh(file)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (1e-6 * SQUARE, {"triangle": [*TRIANGLES, [0, 1, 2]]}, "1 triangle cell.* degenerate"),
        (SQUARE, {"quad": [[0, 1, 3, 4]]}, "degenerate"),
        (SQUARE, {"triangle": [*TRIANGLES, [0, 4, 2]]}, "overlap"),
        (SQUARE, {"triangle": [[0, 1, 9]]}, "does not exist"),
        (SQUARE * [1, np.nan, 1], {"quad": QUADS}, "NaN"),
        (SQUARE, {"vertex": [[0]]}, "no cells"),
        (SQUARE, {"quad": [[0, 2, 8, 6]]}, "no free unknowns"),
    ],
)
def test_invalid_meshes_are_refused_with_the_cause(shared_path, points, cells, cause):
    file = write_mesh_file(shared_path / "a.vtu", points, cells)
    with pytest.raises(slq.InputError, match=cause):
        dofs_and_measure(file)


def test_tags_are_taken_from_a_second_file(shared_path):
    def write_edge_tags(name, points, edges):
        cell_data = {"name_to_read": [np.array([2, 2])]}
        return write_mesh_file(shared_path / name, points, {"line": edges}, cell_data=cell_data)

    file = write_mesh_file(shared_path / "a.xdmf", SQUARE[:, :2], {"quad": QUADS})
    with_all_points = write_edge_tags("same.xdmf", SQUARE, LEFT_EDGES)
    with_own_points = write_edge_tags("few.vtu", SQUARE[[6, 3, 0]], [[0, 1], [1, 2]])
    assert tag_counts(file, tags=with_all_points) == {"2": 2}
    assert tag_counts(file, tags=[with_own_points]) == {"2": 2}

    case_file = call_on_root(WORLD, lambda: write_case(shared_path))
    case = read_case(WORLD, case_file, ["mesh.file=a.xdmf", "mesh.tags=same.xdmf"])
    _, tags = build_mesh(WORLD, case)
    assert [str(tag) for tag in tags] == ["2"]

    of_another_mesh = write_edge_tags("other.xdmf", 0.7 * SQUARE, LEFT_EDGES)
    with pytest.raises(slq.InputError, match=r"mesh\.tags: .* not those of mesh\.file"):
        slq.read_mesh(file, tags=of_another_mesh)


def test_a_tag_that_loses_elements_gets_a_warning(shared_path):
    edge = [0, 3]
    diagonal = [0, 4]
    cells = [("quad", QUADS), ("line", [edge, diagonal])]
    cell_data = {"part": [[1, 1, 1, 1], [2, 2]]}
    file = write_mesh_file(shared_path / "a.vtu", SQUARE, cells, cell_data=cell_data)
    with pytest.warns(slq.SlqWarning, match="tags 2 lose elements"):
        slq.read_mesh(file)


def test_probes_may_lie_slightly_off_a_curved_surface(shared_path):
    file = write_mesh_file(shared_path / "a.vtu", OCTAHEDRON, {"triangle": OCTAHEDRON_FACES})
    mesh, _ = slq.read_mesh(file)
    solution = slq.solve(slq.Problem(mesh, final_time=1, steps=1, alpha=1, displacement="x+y+z"))
    samples = solution.sample(1, probes=[[0.35, 0.35, 0.35]])
    assert samples.displacement[0, 0, 0] == pytest.approx(1)
    with pytest.raises(slq.InputError, match="outside"):
        solution.sample(1, probes=[[0, 0, 0]])


def test_refinement_is_refused_before_it_exhausts_memory():
    with pytest.raises(slq.InputError, match=r"mesh\.refine: .* GB"):
        slq.read_mesh(ROOT / "meshes/room.msh", refine=9)
