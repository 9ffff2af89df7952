"""XDMF files: DOLFINx's MeshTags, time series, mixed topologies, and data in HDF5."""

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import locate_entities, locate_entities_boundary, meshtags
from meshio.xdmf.common import translate_mixed_cells

import slq_fenicsx as slq
from mesh_files import (
    QUADS,
    SQUARE,
    TRIANGLES,
    dofs_and_measure,
    tag_counts,
    write_file,
    write_mesh_file,
)
from slq_fenicsx.meshing.formats.xdmf import split_mixed_topology
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.parallel import call_on_root
from support import WORLD, run_python, unit_mesh

# DOLFINx writes text on one rank only.
ENCODINGS = ["HDF5", "ASCII"] if WORLD.size == 1 else ["HDF5"]


@pytest.mark.parallel
def test_facet_meshtags_from_dolfinx(shared_path):
    mesh = unit_mesh(3, 2)
    mesh.topology.create_connectivity(2, 3)
    left_face = locate_entities_boundary(mesh, 2, lambda x: x[0] < 1e-9)
    with XDMFFile(WORLD, shared_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(meshtags(mesh, 2, left_face, 3), mesh.geometry)
    assert dofs_and_measure(shared_path / "a.xdmf", refine=1, fixed=[3]) == (100, 1.0)


@pytest.mark.parallel
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_two_meshtags_with_the_same_value_are_not_merged(shared_path, encoding):
    mesh = unit_mesh(2, 2)
    regions = {"half": lambda x: x[0] < 0.6, "whole": lambda x: x[0] < 2}
    file = shared_path / "a.xdmf"
    with XDMFFile(WORLD, file, "w", XDMFFile.Encoding[encoding]) as xdmf:
        xdmf.write_mesh(mesh)
        for name, is_inside in regions.items():
            tags = meshtags(mesh, 2, locate_entities(mesh, 2, is_inside), 1)
            tags.name = name
            xdmf.write_meshtags(tags, mesh.geometry)
    assert tag_counts(file) == {"half:1 (1)": 4, "whole:1 (1)": 8}
    with pytest.raises(slq.InputError, match="could be half:1 or whole:1"):
        dofs_and_measure(file, cost_region=[1])


@pytest.mark.parallel
def test_a_time_series_gives_its_first_mesh(shared_path):
    file = write_mesh_file(
        shared_path / "a.xdmf", SQUARE[:, :2], {"triangle": TRIANGLES.astype(np.uint32)}
    )
    head, _, rest = call_on_root(WORLD, file.read_text).partition("<Domain>")
    grid, _, tail = rest.partition("</Domain>")
    # The path of an HDF5 dataset may lack its leading slash.
    grid = grid.replace(":/", ":")
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{grid}{grid}</Grid>'
    write_file(file, f"{head}<Domain>{series}</Domain>{tail}")
    assert dofs_and_measure(file) == (1, 1.0)


def test_a_mixed_topology_keeps_its_cell_data(shared_path):
    cells = [("quad", QUADS[:2]), ("line", [[0, 3]]), ("quad", QUADS[2:])]
    cell_data = {"part": [[4, 4], [7], [4, 9]]}
    file = write_mesh_file(shared_path / "a.xdmf", SQUARE, cells, cell_data=cell_data)
    assert tag_counts(file) == {"4": 3, "9": 1, "7": 1}


def mixed_topologies():
    """Yield streams with every cell code below 70 and many lengths, alone and among other cells."""
    yield []
    triangle = [4, 0, 1, 2]
    for code in range(70):
        for length in range(10):
            # For a polyline, the leading 2 is its number of nodes.
            cell = [code, *range(2, 2 + length)]
            yield cell
            yield [*triangle, *cell, *cell, *triangle]
    yield [2, 3, 0, 1, 2]


def test_mixed_topologies_are_split_and_refused_as_by_meshio():
    for numbers in mixed_topologies():
        stream = np.array(numbers, dtype=np.int64)
        try:
            expected = [
                (cells.type, cells.data.tolist()) for cells in translate_mixed_cells(stream)
            ]
        except (LookupError, meshio.ReadError):
            with pytest.raises(MeshFileError):
                split_mixed_topology(stream)
        else:
            blocks = split_mixed_topology(stream)
            assert [(block.kind, block.nodes.tolist()) for block in blocks] == expected


@pytest.mark.parallel
def test_a_missing_hdf5_file_is_named(shared_path):
    file = write_mesh_file(shared_path / "a.xdmf", SQUARE, {"quad": QUADS})
    call_on_root(WORLD, file.with_suffix(".h5").unlink)
    with pytest.raises(slq.InputError, match=r"a\.h5, which is missing"):
        slq.read_mesh(file)


@pytest.mark.slow
@pytest.mark.skipif(WORLD.size > 1, reason="it starts a process of its own")
def test_hdf5_is_read_after_the_symbols_of_petsc_have_become_global(tmp_path):
    """Where Numba is installed, importing dolfinx.fem.petsc makes PETSc's HDF5 global."""
    script = """
import ctypes, sys, slq_fenicsx
from dolfinx.fem.petsc import get_petsc_lib
ctypes.CDLL(str(get_petsc_lib()), ctypes.RTLD_GLOBAL)
mesh, _ = slq_fenicsx.read_mesh(sys.argv[1])
print(len(mesh.geometry.x))
"""
    process = run_python(
        "-c", script, write_mesh_file(tmp_path / "a.xdmf", SQUARE, {"quad": QUADS})
    )
    assert process.stdout == "9\n", process.stderr
