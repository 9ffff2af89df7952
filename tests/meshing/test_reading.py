"""Small meshes, each with one peculiarity of the files that other tools write."""

import gzip
import re
import struct

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import compute_midpoints, locate_entities_boundary, meshtags

import slq_fenicsx as slq
from mesh_files import CUBE, HEXES, QUADS, SQUARE, TRIANGLES, facts, saved, tag_counts, written
from slq_fenicsx.runtime.parallel import on_root
from support import ROOT, WORLD, unit_mesh

pytestmark = pytest.mark.parallel

WEDGES = np.hstack([TRIANGLES, TRIANGLES + 9])
OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])
FACES = [[x, y, z] for x in (0, 3) for y in (1, 4) for z in (2, 5)]


FORMATS = {
    "ascii22.msh": {"file_format": "gmsh22", "binary": False},
    "binary22.msh": {"file_format": "gmsh22"},
    "ascii41.msh": {"file_format": "gmsh", "binary": False},
    "binary41.msh": {"file_format": "gmsh"},
    "a.vtu": {},
    "binary.vtk": {},
    "ascii.vtk": {"file_format": "vtk42", "binary": False},
    "a.inp": {},
    "a.mesh": {},
    "a.xml": {},
    "a.med": {},
    "compressed.xdmf": {},
    "text.xdmf": {"data_format": "XML"},
    "binary.stl": {"binary": True},
    "ascii.stl": {"binary": False},
    "a.nas": {},
    "a.vol": {},
}


@pytest.mark.filterwarnings("ignore:.*a.inp. 1 nodes belong to no element")
@pytest.mark.parametrize("name", FORMATS)
def test_formats(shared_path, name):
    with_unused_node = np.vstack([[9, 9, 9], SQUARE])
    file = written(
        shared_path / name, with_unused_node, {"triangle": TRIANGLES + 1}, **FORMATS[name]
    )
    assert facts(file) == (1, 1.0)
    assert slq.read_mesh(file)[0].geometry.dim == 2


@pytest.mark.parametrize("name", FORMATS)
def test_truncated_files_are_refused(shared_path, name):
    file = written(shared_path / name, SQUARE, {"triangle": TRIANGLES}, **FORMATS[name])
    content = on_root(WORLD, file.read_bytes)
    for share in (0.0, 0.1, 0.45, 0.8, 0.93):
        cut = content[: int(share * len(content))].rstrip()
        with pytest.raises(slq.InputError, match=f"mesh.file: cannot use .*{name}"):
            slq.read_mesh(saved(file, cut))


def test_medit_may_lack_its_last_word(shared_path):
    file = written(shared_path / "a.mesh", SQUARE, {"quad": QUADS})
    with pytest.warns(slq.SlqWarning, match="does not close with End"):
        assert facts(saved(file, on_root(WORLD, file.read_text).replace("End", ""))) == (1, 1.0)


def test_files_that_are_cut_between_lines(shared_path):
    def cut(name):
        file = written(shared_path / name, SQUARE, {"quad": QUADS}, **FORMATS[name])
        return saved(file, "".join(on_root(WORLD, file.read_text).splitlines(True)[:-1]))

    with pytest.raises(slq.InputError, match="cannot read all of it"):
        slq.read_mesh(cut("ascii.vtk"))
    with pytest.warns(slq.SlqWarning, match="1 nodes belong to no element"):
        slq.read_mesh(cut("a.inp"))


def test_gzip(shared_path):
    file = written(shared_path / "a.xml", SQUARE[:, :2], {"triangle": TRIANGLES})
    assert facts(saved(shared_path / "a.xml.gz", gzip.compress(file.read_bytes()))) == (1, 1.0)


@pytest.mark.parametrize(
    ("points", "cells", "dofs", "refined_dofs", "size"),
    [
        (SQUARE, {"quad": QUADS}, 1, 9, 1.0),
        (CUBE, {"hexahedron": HEXES}, 1, 27, 1.0),
        (1e-6 * SQUARE, {"triangle": TRIANGLES}, 1, 9, 1e-12),
        (1e3 * SQUARE + [4e6, 5e6, 0], {"triangle": TRIANGLES}, 1, 9, 1e6),
        (SQUARE[:, [0, 2, 1]], {"triangle": TRIANGLES}, 1, 9, 1.0),
        (SQUARE[:3], {"line": [[0, 1], [2, 1]]}, 1, 3, 1.0),
        (SQUARE, {"line": [[4, 1], [4, 3], [4, 5]]}, 1, 4, 1.5),
        (OCTAHEDRON, {"triangle": FACES}, 6, 18, 4 * np.sqrt(3)),
    ],
    ids=["quads", "hexahedra", "microns", "map", "upright", "line", "branching", "closed"],
)
def test_geometries(shared_path, points, cells, dofs, refined_dofs, size):
    file = written(shared_path / "a.vtu", points, cells)
    assert facts(file) == (dofs, size)
    assert facts(file, refine=1) == (refined_dofs, size)


@pytest.mark.parametrize(
    ("points", "cells", "note", "refined_dofs"),
    [
        (SQUARE, {"quad": QUADS[1:], "triangle": TRIANGLES[[0, 4]]}, "split", 9),
        (CUBE, {"wedge": np.vstack([WEDGES, WEDGES + 9])}, "split", 27),
        (
            CUBE,
            {"hexahedron": HEXES[[1, 2, 3, 5, 6, 7]], "wedge": [*WEDGES[::4], *WEDGES[::4] + 9]},
            "split",
            27,
        ),
        (SQUARE, {"triangle6": [[0, 2, 8, 1, 5, 4], [0, 8, 6, 4, 7, 3]]}, "straightened", 1),
        (np.vstack([SQUARE, [2, 2, 0]]), {"quad": QUADS, "line": [[8, 9]]}, "take no part", 9),
    ],
)
def test_nothing_changes_without_a_word(shared_path, points, cells, note, refined_dofs):
    file = written(shared_path / "a.vtu", points, cells)
    with pytest.warns(slq.SlqWarning, match=note):
        assert facts(file, refine=1) == (refined_dofs, 1.0)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_hanging_nodes_get_a_warning(shared_path, scale):
    file = written(shared_path / "a.vtu", scale * SQUARE, {"quad": [[0, 1, 7, 6], *QUADS[[1, 3]]]})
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
def test_refusals(shared_path, points, cells, cause):
    with pytest.raises(slq.InputError, match=cause):
        facts(written(shared_path / "a.vtu", points, cells))


def test_a_missing_h5_is_named(shared_path):
    file = written(shared_path / "a.xdmf", SQUARE, {"quad": QUADS})
    on_root(WORLD, file.with_suffix(".h5").unlink)
    with pytest.raises(slq.InputError, match=r"a\.h5, which is missing"):
        slq.read_mesh(file)


NAMES = '$PhysicalNames\n3\n1 5 "left"\n2 1 "lower"\n2 2 "both"\n$EndPhysicalNames\n'
NODE_NUMBERS = 10 * np.arange(9) + 7


def gmsh22():
    nodes = [f"{n} {x} {y} 0" for n, (x, y, _) in zip(NODE_NUMBERS, SQUARE, strict=True)]
    members = [(3, 1, QUADS[:2]), (3, 2, QUADS[:2]), (3, 0, QUADS[2:]), (1, 5, [[0, 3], [3, 6]])]
    elements = [
        f"{kind} 2 {group} 1 {' '.join(map(str, NODE_NUMBERS[row]))}"
        for kind, group, rows in members
        for row in rows
    ]
    numbered = [f"{k + 1} {element}" for k, element in enumerate(elements)]
    lines = ["$Nodes", "9", *nodes, "$EndNodes", "$Elements", "8", *numbered, "$EndElements\n"]
    return f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}" + "\r\n".join(lines)


def gmsh41(binary):
    def fields(code, *values):
        if binary:
            return struct.pack(f"={len(values)}{code}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def entity(number, *groups):
        box = fields("i", number) + fields("d", *[0.0] * 6)
        return box + fields("Q", len(groups)) + fields("i", *groups) + fields("Q", 0)

    def block(dimension, number, kind, rows):
        header = fields("i", dimension, number, kind) + fields("Q", len(rows))
        return header + b"".join(fields("Q", 1, *NODE_NUMBERS[row]) for row in rows)

    nodes = fields("Q", 1, 9, 7, 87) + fields("i", 2, 1, 0) + fields("Q", 9, *NODE_NUMBERS)
    blocks = (
        block(1, 1, 1, [[0, 3], [3, 6]]) + block(2, 1, 3, QUADS[:2]) + block(2, 2, 3, QUADS[2:])
    )
    sections = {
        "MeshFormat": b"4.1 1 8\n" + fields("i", 1) if binary else b"4.1 0 8",
        "Entities": fields("Q", 0, 1, 2, 0) + entity(1, -5) + entity(1, 1, 2) + entity(2),
        "Nodes": nodes + fields("d", *SQUARE.ravel()),
        "Elements": fields("Q", 3, 6, 1, 6) + blocks,
    }
    parts = [b"$%s\n%s\n$End%s\n" % (n.encode(), body, n.encode()) for n, body in sections.items()]
    return b"".join([parts[0], NAMES.encode(), *parts[1:]])


@pytest.mark.parametrize("content", [gmsh22(), gmsh41(False), gmsh41(True)], ids=range(3))
def test_partial_and_overlapping_physical_groups(shared_path, content):
    file = saved(shared_path / "a.msh", content)
    assert tag_counts(file) == {"lower (1)": 2, "both (2)": 2, "left (5)": 2}
    assert tag_counts(file, refine=2) == {"lower (1)": 32, "both (2)": 32, "left (5)": 8}
    assert facts(file, refine=1, fixed=["Left"], control_region=["lower", 2]) == (20, 1.0)
    with pytest.raises(slq.InputError, match="did you mean lower"):
        facts(file, cost_region="lowr")


def test_a_file_in_several_parts_is_not_read_in_part(shared_path):
    file = shared_path / "a.vtu"
    lower, upper = (
        on_root(WORLD, written(file, SQUARE, {"quad": half}, binary=False).read_text)
        for half in (QUADS[:2], QUADS[2:])
    )
    pieces = lower.replace("</Piece>", "</Piece>" + re.search("(?s)<Piece.*</Piece>", upper)[0])
    with pytest.warns(slq.SlqWarning, match="pieces are joined"):
        assert facts(saved(file, pieces)) == (1, 1.0)
    repeated = re.sub(r"(?s)\$Elements.*", r"\g<0>\g<0>", gmsh22())
    with pytest.raises(slq.InputError, match="repeats"):
        slq.read_mesh(saved(shared_path / "a.msh", repeated))


def test_abaqus_sets(shared_path):
    def rows(table, first=1):
        return "".join(f"{k}, {', '.join(map(str, row))}\n" for k, row in enumerate(table, first))

    text = f"*Node\n{rows(SQUARE[:4])}** more\n*NODE\n{rows(SQUARE[4:], 5)}"
    text += f"*Element, type=CPE4R\n{rows(QUADS[:3] + 1)}"
    text += f"*Element, type=CPS4, elset=corner\n{rows(QUADS[3:] + 1, 4)}"
    text += "*Nset, nset=left, generate\n1, 7, 3\n*Elset, elset=two\n1\n*Elset, elset=two\n4\n"
    file = saved(shared_path / "a.inp", text)
    assert tag_counts(file) == {"corner": 1, "two": 2, "left": 2}
    mesh, (corner, *_) = slq.read_mesh(file)
    assert (compute_midpoints(mesh, 2, corner.entities)[:, :2] == 0.75).all()


def test_integer_cell_data_are_tags(shared_path):
    data = {"material": [np.array([4, 4, 4, 9])], "density": [np.ones(4)]}
    assert tag_counts(written(shared_path / "a.vtu", SQUARE, {"quad": QUADS}, cell_data=data)) == {
        "4": 3,
        "9": 1,
    }


def test_dolfinx_xdmf_with_tags(shared_path):
    mesh = unit_mesh(3, 2)
    mesh.topology.create_connectivity(2, 3)
    face = meshtags(mesh, 2, locate_entities_boundary(mesh, 2, lambda x: x[0] < 1e-9), 3)
    with XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(face, mesh.geometry)
    assert facts(shared_path / "a.xdmf", refine=1, fixed=[3]) == (100, 1.0)


def test_xdmf_time_series(shared_path):
    file = written(shared_path / "a.xdmf", SQUARE[:, :2], {"triangle": TRIANGLES.astype(np.uint32)})
    head, grid, tail = (
        on_root(WORLD, file.read_text).replace("</Domain>", "<Domain>").split("<Domain>")
    )
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{2 * grid}</Grid>'
    assert facts(saved(file, f"{head}<Domain>{series.replace(':/', ':')}</Domain>{tail}")) == (
        1,
        1.0,
    )


def test_probes_on_a_curved_surface(shared_path):
    mesh, _ = slq.read_mesh(written(shared_path / "a.vtu", OCTAHEDRON, {"triangle": FACES}))
    solution = slq.solve(slq.Problem(mesh, final_time=1, steps=1, alpha=1, displacement="x+y+z"))
    assert solution.sample(1, probes=[[0.35] * 3]).displacement[0, 0, 0] == pytest.approx(1)
    with pytest.raises(slq.InputError, match="outside"):
        solution.sample(1, probes=[[0, 0, 0]])


def test_refinement_is_refused_before_it_exhausts_memory():
    with pytest.raises(slq.InputError, match=r"mesh\.refine: .* GB"):
        slq.read_mesh(ROOT / "meshes/room.msh", refine=9)
