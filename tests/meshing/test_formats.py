"""What each format can hold besides plain cells."""

import gzip

import h5py
import numpy as np
import pytest
import pyvista
from dolfinx.io import VTKFile, XDMFFile
from dolfinx.mesh import locate_entities, meshtags

import slq_fenicsx as slq
from mesh_files import LEFT_EDGES, QUADS, SQUARE, TRIANGLES, facts, rows, saved, tag_counts, written
from slq_fenicsx.case.building import build_mesh, read_case
from slq_fenicsx.runtime.parallel import on_root
from support import WORLD, run_python, unit_mesh, write_case

pytestmark = pytest.mark.parallel


def lines(table, end=""):
    return "".join(" ".join(map(str, row)) + f"{end}\n" for row in table)


def gmsh(version, **sections):
    sections = {"MeshFormat": f"{version} 0 8\n", "PhysicalNames": '1\n1 7 "left"\n'} | sections
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())


BOX = "0 0 0 1 1 0"
LABELS = lines(np.arange(1, 10)[:, None])
EDGES = rows(LEFT_EDGES + 1, between=" ")
CELLS = rows(QUADS + 1, between=" ")
ELEMENTS = f"2 6 1 6\n1 4 1 2\n{EDGES}2 1 3 4\n{CELLS}"
ENTITIES = f"0 1 1 0\n4 {BOX} 1 7 0\n1 {BOX} 0 0\n"
GMSH = {
    "4.0": gmsh(
        4,
        Entities=ENTITIES,
        Nodes=f"1 9\n1 2 0 9\n{rows(SQUARE, between=' ')}",
        Elements=f"2 6\n4 1 1 2\n{EDGES}1 2 3 4\n{CELLS}",
    ),
    "parametric": gmsh(
        4.1,
        Entities=ENTITIES,
        Nodes=f"1 9 1 9\n2 1 1 9\n{LABELS}{lines(SQUARE, ' 0.3 0.6')}",
        Elements=ELEMENTS,
    ),
    "partitioned": gmsh(
        4.1,
        Entities="0 0 0 0\n",
        PartitionedEntities=f"2\n0\n0 1 1 0\n4 1 9 1 1 {BOX} 1 7 0\n1 2 9 1 1 {BOX} 0 0\n",
        Nodes=f"1 9 1 9\n2 1 0 9\n{LABELS}{lines(SQUARE)}",
        Elements=ELEMENTS,
    ),
    "some elements without tags": gmsh(
        2.2,
        Nodes=f"9\n{rows(SQUARE, between=' ')}",
        Elements="7\n1 1 0 2 3\n2 1 1 7 1 4\n3 1 1 7 4 7\n"
        + rows([[3, 0, *quad] for quad in QUADS + 1], 4, " "),
    ),
}


@pytest.mark.parametrize("variant", GMSH)
def test_gmsh(shared_path, variant):
    assert facts(saved(shared_path / "a.msh", GMSH[variant]), fixed=["left"]) == (6, 1.0)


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
        ("a.bdf", "GRID,1,5,0.,0.,0.\nENDDATA\n", "coordinate system"),
        ("a.bdf", "GRID,1\nCTRIAX6,1,1,1,2,3,4,5,6\nENDDATA\n", "card CTRIAX6"),
        ("a.bdf", "INCLUDE 'more.bdf'\nENDDATA\n", "INCLUDE needs more.bdf"),
    ],
)
def test_a_sound_file_is_refused_by_name_and_not_called_damaged(shared_path, name, content, cause):
    with pytest.raises(slq.InputError, match=cause) as caught:
        slq.read_mesh(saved(shared_path / name, content))
    assert "damaged" not in str(caught.value).rpartition(name)[2]


IMAGE = pyvista.ImageData(dimensions=(3, 3, 3), spacing=(1, 1, 0.5))
PLANE = pyvista.Plane(i_resolution=2, j_resolution=2)


@pytest.mark.parametrize(
    ("name", "data", "size"),
    [
        ("a.vtk", IMAGE, 4.0),
        ("a.vti", IMAGE, 4.0),
        ("a.vtr", IMAGE.cast_to_rectilinear_grid(), 4.0),
        ("a.vts", IMAGE.cast_to_structured_grid(), 4.0),
        ("a.vtu", IMAGE.cast_to_unstructured_grid(), 4.0),
        ("a.vtk", PLANE, 1.0),
        ("a.vtp", PLANE.triangulate().strip(), 1.0),
    ],
)
def test_the_vtk_family(shared_path, name, data, size):
    on_root(WORLD, lambda: data.save(shared_path / name))
    assert facts(shared_path / name) == (1, size)


@pytest.mark.filterwarnings("ignore:.*pieces are joined")
def test_vtk_from_dolfinx(shared_path):
    with VTKFile(WORLD, shared_path / "a.pvd", "w") as file:
        file.write_mesh(unit_mesh(2, 3))
    WORLD.barrier()
    assert facts(next(shared_path.glob("*.pvtu"))) == (4, 1.0)


def test_legacy_vtk_with_meshios_integer_types(shared_path):
    data = {"part": [np.array([4, 4, 4, 9], dtype=np.int32)]}
    file = written(shared_path / "a.vtk", SQUARE, {"quad": QUADS}, cell_data=data)
    assert tag_counts(file) == {"4": 3, "9": 1}


def test_med_keeps_the_names_of_its_groups(shared_path):
    def write():
        with h5py.File(shared_path / "a.med", "w") as file:
            for path, table, families in (
                ("NOE/COO", SQUARE, [1, 0, 0] * 3),
                ("MAI/QU4/NOD", QUADS + 1, [-1, -1, -2, 0]),
            ):
                data = file.create_dataset(f"ENS_MAA/m/0/{path}", data=table.ravel("F"))
                data.attrs["NBR"] = len(table)
                data.parent["FAM"] = families
            groups = {1: ["left"], -1: ["lower", "most"], -2: ["most"]}
            for number, names in groups.items():
                family = file.create_group(f"FAS/m/{'NOEUD' if number > 0 else 'ELEME'}/{number}")
                family.attrs["NUM"] = number
                family["GRO/NOM"] = np.int8([list(name.encode().ljust(80)) for name in names])

    on_root(WORLD, write)
    expected = {"lower": 2, "most": 3, "left": 2, "-1": 2, "-2": 1, "0": 1}
    assert tag_counts(shared_path / "a.med") == expected


def test_medit_of_second_order(shared_path):
    text = f"MeshVersionFormatted 2\nDimension\n3\nVertices\n9\n{lines(SQUARE, ' 0')}"
    text += "TrianglesP2\n2\n1 3 9 2 6 5 4\n1 9 7 5 8 4 4\nEnd\n"
    with pytest.warns(slq.SlqWarning, match="straightened"):
        assert facts(saved(shared_path / "a.mesh", text), fixed="none", cost_region=4) == (4, 1.0)


def test_nastran_in_all_three_layouts(shared_path):
    text = "SOL 103\nCEND\nBEGIN BULK\n$ nodes\nGRID,1,,0.,0.,0.\nGRID    2               2.0-1\n"
    text += f"GRID*   {3:<16}{'':16}{'.2':16}{'1.+0':16}*\n*       0.\nGRID,4,0,0.,1.D0\n"
    text += "CQUAD4  1       7       1       2       3       4       30.     0.1\n"
    text += "CBAR,2,8,1,4,0.,0.,1.\nCONM2,3,1,,5.\nENDDATA\n"
    with pytest.warns(slq.SlqWarning, match="CONM2 is not applied"):
        assert facts(saved(shared_path / "a.bdf", text), fixed=[8], cost_region=[7]) == (2, 0.2)


def test_netgen_boundaries_may_share_a_name(shared_path):
    text = "mesh3d\ndimension\n2\n# comment\nsurfaceelements\n4\n"
    text += lines([[2, 1, 0, 0, 4, *quad] for quad in QUADS + 1])
    text += f"edgesegmentsgi2\n2\n1 0 1 4 -1 -1\n2 0 4 7 -1 -1\npoints\n9\n{lines(SQUARE)}"
    text += "materials\n1\n1 thin skin\nbcnames\n2\n1\twall\n2\twall\nendmesh\n"
    file = saved(shared_path / "a.vol", text)
    assert facts(file, fixed=["wall"], cost_region=["thin skin"]) == (6, 1.0)


SHEET = "mesh3d\ndimension\n3\nsurfaceelements\n4\n" + lines(
    [[2, 1, 0, 0, 4, *quad] for quad in QUADS + 1]
)


@pytest.mark.parametrize(
    "edges",
    [
        "edgesegmentsgi3\n2\n1 4 -1 -1 0 0.5 1\n4 7 -1 -1 0.5 1 1\n",
        "edgesegmentsgi2\n2\n1 0 1 4 -1 -1 0 0 2 0 2 0.5\n1 0 4 7 -1 -1 0 0 2 0.5 2 1\n",
    ],
)
def test_netgen_names_the_edges_of_a_sheet(shared_path, edges):
    text = f"{SHEET}{edges}points\n9\n{lines(SQUARE)}cd2names\n2\n1\tdefault\n2\tleft\n"
    text += "identificationnames\n2\nperiodic\npoints\nendmesh\n"
    assert facts(saved(shared_path / "a.vol", text), fixed=["left"]) == (6, 1.0)


def test_an_old_netgen_file_ends_after_its_points(shared_path):
    assert facts(saved(shared_path / "a.vol", f"{SHEET}points\n9\n{lines(SQUARE)}")) == (1, 1.0)


def test_dolfin_xml_with_files_of_tags(shared_path):
    def tags(name, kind, dimension, entries):
        head = f'{kind} type="uint" dim="{dimension}" size="{len(entries)}"'
        text = f"<dolfin><{head}>{''.join(f'<entry {e}/>' for e in entries)}</{kind}></dolfin>"
        saved(shared_path / f"a_{name}.xml.gz", gzip.compress(text.encode()))

    file = written(shared_path / "a.xml", SQUARE[:, :2], {"triangle": np.sort(TRIANGLES)})
    tags("cells", "mesh_function", 2, [f'index="{k}" value="{k // 6}"' for k in range(8)])
    tags(
        "left",
        "mesh_value_collection",
        1,
        [f'cell_index="{k}" local_entity="2" value="5"' for k in (4, 6)],
    )
    assert tag_counts(file) == {"0": 6, "1": 2, "5": 2}
    assert facts(file, fixed=[5]) == (6, 1.0)
    tags("facets", "mesh_function", 1, [f'index="{k}" value="1"' for k in range(16)])
    with pytest.warns(slq.SlqWarning, match="tags facets are skipped"):
        slq.read_mesh(file)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"][: 2 if WORLD.size == 1 else 1])
def test_two_meshtags_with_one_value_are_not_merged(shared_path, encoding):
    mesh = unit_mesh(2, 2)
    file = shared_path / "a.xdmf"
    with XDMFFile(WORLD, file, "w", XDMFFile.Encoding[encoding]) as xdmf:
        xdmf.write_mesh(mesh)
        for name, limit in (("half", 0.6), ("whole", 2)):
            tags = meshtags(mesh, 2, locate_entities(mesh, 2, lambda x, a=limit: x[0] < a), 1)
            tags.name = name
            xdmf.write_meshtags(tags, mesh.geometry)
    assert tag_counts(file) == {"half:1 (1)": 4, "whole:1 (1)": 8}
    with pytest.raises(slq.InputError, match="could be half:1 or whole:1"):
        facts(file, cost_region=[1])


def test_tags_in_a_second_file(shared_path):
    file = written(shared_path / "a.xdmf", SQUARE[:, :2], {"quad": QUADS})
    marks = {"cell_data": {"name_to_read": [np.array([2, 2])]}}
    same = written(shared_path / "same.xdmf", SQUARE, {"line": LEFT_EDGES}, **marks)
    pruned = written(
        shared_path / "few.vtu", SQUARE[[6, 3, 0]], {"line": [[0, 1], [1, 2]]}, **marks
    )
    assert tag_counts(file, tags=same) == tag_counts(file, tags=[pruned]) == {"2": 2}
    settings = ["mesh.file=a.xdmf", "mesh.tags=same.xdmf"]
    case = read_case(WORLD, on_root(WORLD, lambda: write_case(shared_path)), settings)
    assert list(map(str, build_mesh(WORLD, case)[1])) == ["2"]
    other = written(shared_path / "other.xdmf", 0.7 * SQUARE, {"line": LEFT_EDGES}, **marks)
    with pytest.raises(slq.InputError, match=r"mesh\.tags: .* not those of mesh\.file"):
        slq.read_mesh(file, tags=other)


def test_a_tag_that_loses_elements_gets_a_warning(shared_path):
    cells = [("quad", QUADS), ("line", [[0, 3], [0, 4]])]
    data = {"part": [[1] * 4, [2, 2]]}
    with pytest.warns(slq.SlqWarning, match="tags 2 lose elements"):
        slq.read_mesh(written(shared_path / "a.vtu", SQUARE, cells, cell_data=data))


@pytest.mark.skipif(WORLD.size > 1, reason="it starts a process of its own")
def test_hdf5_is_read_after_petscs_own_has_become_global(tmp_path):
    """As dolfinx.fem.petsc makes it where Numba is installed."""
    script = """
import ctypes, sys, slq_fenicsx
from dolfinx.fem.petsc import get_petsc_lib
ctypes.CDLL(str(get_petsc_lib()), ctypes.RTLD_GLOBAL)
print(len(slq_fenicsx.read_mesh(sys.argv[1])[0].geometry.x))
"""
    done = run_python("-c", script, written(tmp_path / "a.xdmf", SQUARE, {"quad": QUADS}))
    assert done.stdout == "9\n", done.stderr
