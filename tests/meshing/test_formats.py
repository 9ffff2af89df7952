"""What holds for all formats, and the particulars of MED, Medit, Netgen and DOLFIN XML."""

import gzip

import h5py
import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import (
    QUADS,
    SQUARE,
    TRIANGLES,
    dofs_and_measure,
    table_lines,
    tag_counts,
    write_file,
    write_mesh_file,
)
from slq_fenicsx.runtime.parallel import call_on_root
from support import WORLD

pytestmark = pytest.mark.parallel

# For a file in each format that meshio can write, the options that select that format.
MESHIO_OPTIONS = {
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
@pytest.mark.parametrize("name", MESHIO_OPTIONS)
def test_every_format_is_read_without_its_unused_node(shared_path, name):
    points = np.vstack([[9, 9, 9], SQUARE])
    file = write_mesh_file(
        shared_path / name, points, {"triangle": TRIANGLES + 1}, **MESHIO_OPTIONS[name]
    )
    assert dofs_and_measure(file) == (1, 1.0)
    mesh, _ = slq.read_mesh(file)
    assert mesh.geometry.dim == 2


@pytest.mark.parametrize("name", MESHIO_OPTIONS)
def test_truncated_files_are_refused(shared_path, name):
    file = write_mesh_file(
        shared_path / name, SQUARE, {"triangle": TRIANGLES}, **MESHIO_OPTIONS[name]
    )
    content = call_on_root(WORLD, file.read_bytes)
    for fraction in (0.0, 0.1, 0.45, 0.8, 0.93):
        length = int(fraction * len(content))
        write_file(file, content[:length].rstrip())
        with pytest.raises(slq.InputError, match=f"mesh.file: cannot use .*{name}"):
            slq.read_mesh(file)


def test_files_truncated_between_lines_are_noticed(shared_path):
    def without_last_line(name):
        file = write_mesh_file(shared_path / name, SQUARE, {"quad": QUADS}, **MESHIO_OPTIONS[name])
        lines = call_on_root(WORLD, file.read_text).splitlines(keepends=True)
        return write_file(file, "".join(lines[:-1]))

    with pytest.raises(slq.InputError, match="cannot read all of it"):
        slq.read_mesh(without_last_line("ascii.vtk"))
    with pytest.warns(slq.SlqWarning, match="1 nodes belong to no element"):
        slq.read_mesh(without_last_line("a.inp"))


def test_gzipped_files_are_read(shared_path):
    plain = write_mesh_file(shared_path / "a.xml", SQUARE[:, :2], {"triangle": TRIANGLES})
    packed = write_file(shared_path / "a.xml.gz", gzip.compress(plain.read_bytes()))
    assert dofs_and_measure(packed) == (1, 1.0)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", "$NOD\n1\n1 0 0 0\n$ENDNOD\n", "version 1"),
        ("a.msh", '(0 "grid")\n(2 2)\n', "Fluent"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("a.mesh", "MeshVersionFormatted 2\nPolygons\n0\nEnd\n", "keyword Polygons"),
        ("a.unv", "-1\n", "Gmsh converts it"),
        ("a.exo", "CDF", "ParaView"),
        ("a.obj", "v 0 0 0\n", "pip install meshio"),
        ("a.bdf", "GRID,1,5,0.,0.,0.\nENDDATA\n", "coordinate system"),
        ("a.bdf", "GRID,1\nCTRIAX6,1,1,1,2,3,4,5,6\nENDDATA\n", "card CTRIAX6"),
        ("a.bdf", "INCLUDE 'more.bdf'\nENDDATA\n", "INCLUDE needs more.bdf"),
    ],
)
def test_an_unsupported_file_is_refused_and_not_called_damaged(shared_path, name, content, cause):
    with pytest.raises(slq.InputError, match=cause) as caught:
        slq.read_mesh(write_file(shared_path / name, content))
    # The path holds the name of this test.
    _, _, message_after_path = str(caught.value).rpartition(name)
    assert "damaged" not in message_after_path


def write_med_with_groups(path):
    """Write the square with the node family 1 on its left edge, and the cell families −1 and −2."""
    group_names_by_family = {1: ["left"], -1: ["lower", "most"], -2: ["most"]}
    with h5py.File(path, "w") as file:

        def add_table(name, table, families):
            dataset = file.create_dataset(f"ENS_MAA/m/0/{name}", data=table.ravel("F"))
            dataset.attrs["NBR"] = len(table)
            dataset.parent["FAM"] = families

        add_table("NOE/COO", SQUARE, families=[1, 0, 0] * 3)
        add_table("MAI/QU4/NOD", QUADS + 1, families=[-1, -1, -2, 0])
        for number, names in group_names_by_family.items():
            section = "NOEUD" if number > 0 else "ELEME"
            family = file.create_group(f"FAS/m/{section}/{number}")
            family.attrs["NUM"] = number
            family["GRO/NOM"] = np.int8([list(name.encode().ljust(80)) for name in names])


def test_med_keeps_the_names_of_its_groups(shared_path):
    file = shared_path / "a.med"
    call_on_root(WORLD, lambda: write_med_with_groups(file))
    assert tag_counts(file) == {"lower": 2, "most": 3, "left": 2, "-1": 2, "-2": 1, "0": 1}


def test_medit_of_second_order_is_straightened(shared_path):
    text = (
        "MeshVersionFormatted 2\nDimension\n3\n"
        f"Vertices\n9\n{table_lines(SQUARE, suffix=' 0')}"
        "TrianglesP2\n2\n1 3 9 2 6 5 4\n1 9 7 5 8 4 4\n"
        "End\n"
    )
    file = write_file(shared_path / "a.mesh", text)
    with pytest.warns(slq.SlqWarning, match="straightened"):
        assert dofs_and_measure(file, fixed="none", cost_region=4) == (4, 1.0)


def test_medit_without_end_gets_a_warning(shared_path):
    file = write_mesh_file(shared_path / "a.mesh", SQUARE, {"quad": QUADS})
    write_file(file, call_on_root(WORLD, file.read_text).replace("End", ""))
    with pytest.warns(slq.SlqWarning, match="does not close with End"):
        assert dofs_and_measure(file) == (1, 1.0)


# The sections of a Netgen file with the square's four quadrilaterals, which have the label 1.
NETGEN_QUADS = "surfaceelements\n4\n" + table_lines([[2, 1, 0, 0, 4, *quad] for quad in QUADS + 1])
NETGEN_POINTS = f"points\n9\n{table_lines(SQUARE)}"


def test_netgen_boundaries_may_have_the_same_name(shared_path):
    text = (
        f"mesh3d\ndimension\n2\n# comment\n{NETGEN_QUADS}"
        "edgesegmentsgi2\n2\n1 0 1 4 -1 -1\n2 0 4 7 -1 -1\n"
        f"{NETGEN_POINTS}"
        "materials\n1\n1 thin skin\n"
        "bcnames\n2\n1\twall\n2\twall\n"
        "endmesh\n"
    )
    file = write_file(shared_path / "a.vol", text)
    assert dofs_and_measure(file, fixed=["wall"], cost_region=["thin skin"]) == (6, 1.0)


@pytest.mark.parametrize(
    "edge_section",
    [
        "edgesegmentsgi3\n2\n1 4 -1 -1 0 0.5 1\n4 7 -1 -1 0.5 1 1\n",
        "edgesegmentsgi2\n2\n1 0 1 4 -1 -1 0 0 2 0 2 0.5\n1 0 4 7 -1 -1 0 0 2 0.5 2 1\n",
    ],
    ids=["gi3", "gi2"],
)
def test_netgen_names_the_edges_of_a_sheet(shared_path, edge_section):
    text = (
        f"mesh3d\ndimension\n3\n{NETGEN_QUADS}{edge_section}{NETGEN_POINTS}"
        "cd2names\n2\n1\tdefault\n2\tleft\n"
        # These two names look like the titles of sections.
        "identificationnames\n2\nperiodic\npoints\n"
        "endmesh\n"
    )
    assert dofs_and_measure(write_file(shared_path / "a.vol", text), fixed=["left"]) == (6, 1.0)


def test_an_old_netgen_file_ends_after_its_points(shared_path):
    text = f"mesh3d\ndimension\n3\n{NETGEN_QUADS}{NETGEN_POINTS}"
    assert dofs_and_measure(write_file(shared_path / "a.vol", text)) == (1, 1.0)


def test_dolfin_xml_with_side_files_of_tags(shared_path):
    def write_side_file(name, xml_tag, dimension, entries):
        attributes = f'type="uint" dim="{dimension}" size="{len(entries)}"'
        body = "".join(f"<entry {entry}/>" for entry in entries)
        text = f"<dolfin><{xml_tag} {attributes}>{body}</{xml_tag}></dolfin>"
        write_file(shared_path / f"a_{name}.xml.gz", gzip.compress(text.encode()))

    file = write_mesh_file(shared_path / "a.xml", SQUARE[:, :2], {"triangle": np.sort(TRIANGLES)})
    cell_values = [0, 0, 0, 0, 0, 0, 1, 1]
    cell_entries = [f'index="{cell}" value="{value}"' for cell, value in enumerate(cell_values)]
    write_side_file("cells", "mesh_function", 2, cell_entries)
    left_entries = [f'cell_index="{cell}" local_entity="2" value="5"' for cell in (4, 6)]
    write_side_file("left", "mesh_value_collection", 1, left_entries)
    assert tag_counts(file) == {"0": 6, "1": 2, "5": 2}
    assert dofs_and_measure(file, fixed=[5]) == (6, 1.0)

    # A mesh function of facets follows DOLFIN's numbering of them, which no file holds.
    facet_entries = [f'index="{facet}" value="1"' for facet in range(16)]
    write_side_file("facets", "mesh_function", 1, facet_entries)
    with pytest.warns(slq.SlqWarning, match="tags facets are skipped"):
        slq.read_mesh(file)
