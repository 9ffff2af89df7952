"""STL files as tessellators write them."""

import struct

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, dofs_and_measure, tag_counts, write_file

# The corners of the unit square's eight triangles, shape (8, 3, 3).
SQUARE_FACETS = SQUARE[TRIANGLES]
BINARY_HEADER_BYTES = 84


def text_stl(name, facets):
    text = f"solid {name}\n"
    for corners in facets:
        vertices = "".join(f"vertex {x} {y} {z}\n" for x, y, z in corners)
        text += f"facet normal 0 0 1\nouter loop\n{vertices}endloop\nendfacet\n"
    return text + f"endsolid {name}\n"


def binary_stl(facets):
    """Build a binary STL file that starts with "solid", as a text file does."""
    header = b"solid, but binary".ljust(80) + struct.pack("<I", len(facets))
    normal = (0, 0, 1)
    records = [struct.pack("<12fH", *normal, *corners.ravel(), 0) for corners in facets]
    return header + b"".join(records)


DIALECTS = {
    "capitals": text_stl("a", SQUARE_FACETS).upper(),
    "code page": text_stl("Träger", SQUARE_FACETS).encode("cp1252"),
    "Windows": text_stl("a", SQUARE_FACETS).replace("\n", "\r\n").encode("utf-8-sig") + b"\0\0",
    "padding": binary_stl(SQUARE_FACETS) + b"\0" * 300,
    "spare bytes": binary_stl(SQUARE_FACETS) + b"end",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_same_mesh(shared_path, dialect):
    file = write_file(shared_path / "a.stl", DIALECTS[dialect])
    assert dofs_and_measure(file) == (1, 1.0)


def test_solids_become_tags(shared_path):
    text = text_stl("Träger", SQUARE_FACETS[:3]) + text_stl("second", SQUARE_FACETS[3:])
    file = write_file(shared_path / "a.stl", text.encode("cp1252"))
    assert tag_counts(file) == {"Träger (1)": 3, "second (2)": 5}


def test_facets_beyond_the_stated_count_are_refused(shared_path):
    surplus_facets = binary_stl(SQUARE_FACETS[4:])[BINARY_HEADER_BYTES:]
    file = write_file(shared_path / "a.stl", binary_stl(SQUARE_FACETS[:4]) + surplus_facets)
    with pytest.raises(slq.InputError, match="more than the 4 facets"):
        slq.read_mesh(file)


# The corners 0 to 3 of a square, and the points 4 and 5 on its diagonal from 0 to 2.
SQUARE_WITH_DIAGONAL_POINTS = np.array(
    [[0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0], [1, 1, 0], [2, 2, 0]], dtype=float
)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("triangles", "interior_vertices"),
    [
        ([[0, 1, 2], [0, 2, 3], [0, 0, 2]], 0),
        ([[0, 1, 2], [0, 4, 3], [4, 2, 3], [0, 2, 4]], 1),
        ([[0, 1, 2], [0, 4, 3], [4, 5, 3], [5, 2, 3], [0, 2, 4], [4, 2, 5]], 2),
        ([[0, 1, 5], [5, 1, 2], [0, 4, 3], [4, 2, 3], [0, 2, 4], [0, 2, 5]], 2),
    ],
    ids=["needle", "cap", "cap on cap", "a cap from either side"],
)
def test_degenerate_facets_are_removed_without_a_seam(
    shared_path, triangles, interior_vertices, scale
):
    facets = scale * SQUARE_WITH_DIAGONAL_POINTS[triangles]
    file = write_file(shared_path / "a.stl", text_stl("a", facets))
    # Refined once, each interior edge adds an unknown. A seam would be fixed, and add none.
    interior_edges = 1 + 3 * interior_vertices
    expected_dofs = interior_vertices + interior_edges
    with pytest.warns(slq.SlqWarning, match="flat facet"):
        assert dofs_and_measure(file, refine=1) == (expected_dofs, 9 * scale**2)
