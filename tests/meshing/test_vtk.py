"""The VTK formats: data sets of every type, files in pieces, and cell data as tags."""

import re

import numpy as np
import pytest
import pyvista
from dolfinx.io import VTKFile

import slq_fenicsx as slq
from mesh_files import QUADS, SQUARE, dofs_and_measure, tag_counts, write_file, write_mesh_file
from slq_fenicsx.runtime.parallel import call_on_root
from support import WORLD, unit_mesh

pytestmark = pytest.mark.parallel

# A 2 x 2 x 1 box and a unit square, each with one interior vertex.
IMAGE = pyvista.ImageData(dimensions=(3, 3, 3), spacing=(1, 1, 0.5))
PLANE = pyvista.Plane(i_resolution=2, j_resolution=2)


@pytest.mark.parametrize(
    ("name", "data_set", "measure"),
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
def test_every_type_of_data_set(shared_path, name, data_set, measure):
    call_on_root(WORLD, lambda: data_set.save(shared_path / name))
    assert dofs_and_measure(shared_path / name) == (1, measure)


@pytest.mark.filterwarnings("ignore:.*pieces are joined")
def test_parallel_file_from_dolfinx(shared_path):
    with VTKFile(WORLD, shared_path / "a.pvd", "w") as file:
        file.write_mesh(unit_mesh(2, 3))
    WORLD.barrier()
    assert dofs_and_measure(next(shared_path.glob("*.pvtu"))) == (4, 1.0)


def test_all_pieces_of_a_file_are_read_and_joined(shared_path):
    file = shared_path / "a.vtu"

    def as_xml(quads):
        write_mesh_file(file, SQUARE, {"quad": quads}, binary=False)
        return call_on_root(WORLD, file.read_text)

    lower_file = as_xml(QUADS[:2])
    upper_piece = re.search("(?s)<Piece.*</Piece>", as_xml(QUADS[2:])).group()
    write_file(file, lower_file.replace("</Piece>", "</Piece>" + upper_piece))
    with pytest.warns(slq.SlqWarning, match="pieces are joined"):
        assert dofs_and_measure(file) == (1, 1.0)


def test_only_integer_cell_data_become_tags(shared_path):
    cell_data = {"material": [np.array([4, 4, 4, 9])], "density": [np.ones(4)]}
    file = write_mesh_file(shared_path / "a.vtu", SQUARE, {"quad": QUADS}, cell_data=cell_data)
    assert tag_counts(file) == {"4": 3, "9": 1}


def test_legacy_file_with_the_integer_type_names_of_meshio(shared_path):
    cell_data = {"part": [np.array([4, 4, 4, 9], dtype=np.int32)]}
    file = write_mesh_file(shared_path / "a.vtk", SQUARE, {"quad": QUADS}, cell_data=cell_data)
    assert tag_counts(file) == {"4": 3, "9": 1}
