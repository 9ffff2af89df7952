"""VTK's XML formats: .vtu for a piece of a mesh, .pvtu to join pieces, and .pvd for a series."""

from collections.abc import Iterable
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from slq_fenicsx.meshing.elements import DOLFINX_NAME, TENSOR_ORDER
from slq_fenicsx.output.subcells import linear_subcells
from slq_fenicsx.runtime.arrays import Array

_VTK_CELL_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_VTK_DATA_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}


class VtuPiece:
    """The cells that this rank owns, ready to be written with any nodal fields.

    Cells of a higher degree are divided into linear ones, so that every node is a vertex.

    Attributes:
        cell_count: The number of linear cells.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        topology = space.mesh.topology
        kind_by_dolfinx_name = {name: kind for kind, name in DOLFINX_NAME.items()}
        kind = kind_by_dolfinx_name[topology.cell_name()]
        is_tensor_product = kind in TENSOR_ORDER

        self._points = np.ascontiguousarray(space.tabulate_dof_coordinates())
        vertices = _linear_cells(space)
        self.cell_count, vertices_per_cell = vertices.shape
        # Only areas in the plane and volumes have a sign.
        if topology.dim > 1 and topology.dim == space.mesh.geometry.dim:
            _make_right_handed(vertices, self._points[:, : topology.dim], is_tensor_product)
        if is_tensor_product:
            # VTK goes round a face, where DOLFINx numbers its vertices along the axes.
            vertices = vertices[:, TENSOR_ORDER[kind]]
        self._cell_arrays: dict[str, NDArray] = {
            "connectivity": vertices.ravel(),
            "offsets": vertices_per_cell * np.arange(1, self.cell_count + 1, dtype=np.int32),
            "types": np.full(self.cell_count, _VTK_CELL_TYPES[kind], dtype=np.uint8),
        }

    def write(self, file: Path, fields: dict[str, Array]) -> None:
        """Write a .vtu file with these nodal fields.

        The XML only describes the arrays. Their raw bytes follow it, each after its 64-bit length.
        """
        sections: dict[str, dict[str, NDArray]] = {
            "Points": {"Points": self._points},
            "Cells": self._cell_arrays,
            "PointData": dict(fields),
        }
        xml = _file_header("UnstructuredGrid") + "<UnstructuredGrid>\n"
        xml += f'<Piece NumberOfPoints="{len(self._points)}" NumberOfCells="{self.cell_count}">\n'
        offset = 0
        binary_chunks = []
        for section, arrays in sections.items():
            xml += f"<{section}>\n"
            for name, array in arrays.items():
                xml += _data_array_tag(name, array, offset)
                length = np.uint64(array.nbytes)
                binary_chunks += [length.data, array.data]
                offset += length.nbytes + array.nbytes
            xml += f"</{section}>\n"
        xml += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        with file.open("wb") as stream:
            stream.writelines([xml.encode(), *binary_chunks, b"\n</AppendedData>\n</VTKFile>\n"])


def pvtu_text(array_names: Iterable[str], piece_files: Iterable[str]) -> str:
    """Return the content of a .pvtu file, which joins the ranks' pieces into one grid."""
    lines = [
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        "<PPointData>",
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in array_names),
        "</PPointData>",
        *(f'<Piece Source="{file}"/>' for file in piece_files),
        "</PUnstructuredGrid>",
        "</VTKFile>",
    ]
    return _file_header("PUnstructuredGrid") + "\n".join(lines) + "\n"


def pvd_text(files_in_time: Iterable[tuple[float, str]]) -> str:
    """Return the content of a .pvd file, from pairs of a time and the file that shows it."""
    datasets = "".join(
        f'<DataSet timestep="{time!r}" part="0" file={quoteattr(file)}/>\n'
        for time, file in files_in_time
    )
    return _file_header("Collection") + f"<Collection>\n{datasets}</Collection>\n</VTKFile>\n"


def _file_header(file_type: str) -> str:
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{file_type}" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">\n'
    )


def _data_array_tag(name: str, array: NDArray, offset: int) -> str:
    data_type = _VTK_DATA_TYPES[array.dtype.name]
    components = ' NumberOfComponents="3"' if array.ndim == 2 else ""
    return (
        f'<DataArray type="{data_type}" Name="{name}"{components} '
        f'format="appended" offset="{offset}"/>\n'
    )


def _linear_cells(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """Return the nodes of the linear subcells of all owned cells, shape (subcells, vertices)."""
    topology = space.mesh.topology
    subcells = linear_subcells(space.mesh.basix_cell(), space.element.basix_element.degree)
    vertices_per_subcell = subcells.shape[1]
    owned_count = topology.index_map(topology.dim).size_local
    cell_nodes = space.dofmap.list[:owned_count]
    return np.array(cell_nodes[:, subcells], dtype=np.int32).reshape(-1, vertices_per_subcell)


def _make_right_handed(vertices: NDArray, points: Array, is_tensor_product: bool) -> None:
    """Mirror the left-handed cells in place, since ParaView would give them negative volumes."""
    dimension = points.shape[1]
    vertices_per_cell = vertices.shape[1]
    if is_tensor_product:
        # Bit k of a vertex's number is its coordinate k, so flipping bit 0 mirrors the first axis.
        neighbours_of_origin = [2**axis for axis in range(dimension)]
        mirrored_order = [vertex ^ 1 for vertex in range(vertices_per_cell)]
    else:
        neighbours_of_origin = list(range(1, dimension + 1))
        mirrored_order = [1, 0, *range(2, vertices_per_cell)]
    edge_vectors = points[vertices[:, neighbours_of_origin]] - points[vertices[:, :1]]
    is_left_handed = np.linalg.det(edge_vectors) < 0
    del edge_vectors
    vertices[is_left_handed] = vertices[is_left_handed][:, mirrored_order]
