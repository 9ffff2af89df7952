"""STL files as tessellators write them."""

import struct

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, facts, saved, tag_counts


def solid(name, triangles):
    loops = ["".join(f"vertex {x} {y} {z}\n" for x, y, z in corners) for corners in triangles]
    facets = [f"facet normal 0 0 1\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops]
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


def binary(triangles):
    facets = (struct.pack("<12fH", 0, 0, 1, *corners.ravel(), 0) for corners in triangles)
    return b"solid, but binary".ljust(80) + struct.pack("<I", len(triangles)) + b"".join(facets)


PLAIN = SQUARE[TRIANGLES]


@pytest.mark.parametrize(
    "content",
    [
        solid("a", PLAIN).upper(),
        solid("Träger", PLAIN).encode("cp1252"),
        solid("a", PLAIN).replace("\n", "\r\n").encode("utf-8-sig") + b"\0\0",
        binary(PLAIN) + b"\0" * 300,
        binary(PLAIN) + b"end",
    ],
    ids=["capitals", "code page", "Windows", "padding", "spare bytes"],
)
def test_dialects(shared_path, content):
    assert facts(saved(shared_path / "a.stl", content)) == (1, 1.0)


def test_solids_are_tags(shared_path):
    text = solid("Träger", PLAIN[:3]) + solid("second", PLAIN[3:])
    file = saved(shared_path / "a.stl", text.encode("cp1252"))
    assert tag_counts(file) == {"Träger (1)": 3, "second (2)": 5}


def test_facets_beyond_the_stated_count_are_not_skipped(shared_path):
    with pytest.raises(slq.InputError, match="more than the 4 facets"):
        slq.read_mesh(saved(shared_path / "a.stl", binary(PLAIN[:4]) + binary(PLAIN[4:])[84:]))


# The corners 0 to 3 of a square, and two points on its diagonal from 0 to 2.
POINTS = np.array([[0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0], [1, 1, 0], [2, 2, 0]], float)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("cells", "inner"),
    [
        ("012 023 002", 0),
        ("012 043 423 024", 1),
        ("012 043 453 523 024 425", 2),
        ("015 512 043 423 024 025", 2),
    ],
    ids=["needle", "cap", "cap on cap", "a cap from either side"],
)
def test_flat_facets_leave_no_seam(shared_path, cells, inner, scale):
    triangles = scale * POINTS[[list(map(int, cell)) for cell in cells.split()]]
    file = saved(shared_path / "a.stl", solid("a", triangles))
    with pytest.warns(slq.SlqWarning, match="flat facet"):
        # Refined once, each inner edge adds an unknown. A seam would be fixed, and add none.
        assert facts(file, refine=1) == (1 + 4 * inner, 9 * scale**2)
