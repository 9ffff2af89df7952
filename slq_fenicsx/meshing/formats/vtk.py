"""VTK's legacy and XML files, read by VTK itself. meshio returns only a part of many of them."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from slq_fenicsx.meshing.elements import FACET_KIND, TENSOR_ORDER, VERTEX_COUNT
from slq_fenicsx.meshing.formats.labels import add_cell_data_groups
from slq_fenicsx.meshing.records import ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.runtime.arrays import Indices

# VTK's numbers for the linear, quadratic and Lagrange cells, all of which list corners first.
_TYPES_BY_KIND = {
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37),
}
_KIND_BY_TYPE = {number: kind for kind, numbers in _TYPES_BY_KIND.items() for number in numbers}
# The vertex, poly-vertex, polyline and triangle strip: any consecutive nodes form an element.
_KIND_BY_STRIP_TYPE = {1: "vertex", 2: "vertex", 4: "line", 6: "triangle"}
# The pixel and the voxel, which list their corners in tensor-product order.
_KIND_BY_AXIS_ALIGNED_TYPE = {8: "quad", 11: "hexahedron"}
_POLYGON_TYPE = 7

# Bits of the cell data vtkGhostType.
_DUPLICATE_CELL = 1
_HIDDEN_CELL = 32

_INTEGER_NAME_BY_BITS = {b"8": b"char", b"16": b"short", b"32": b"int"}
# How much of the end of an XML file is searched for its closing tag.
_SEARCH_BYTES = 4096
# VTK's messages may quote much of the file.
_MAX_CAUSE_LENGTH = 200


class _BlockWithCells(NamedTuple):
    """A block of elements, and the VTK cell that each comes from, shape (elements,)."""

    block: ElementBlock
    cells: Indices


def read_vtk(path: Path, original: Path) -> FileMesh:
    """Read any VTK data set, whose integer cell data become groups. Ghost cells are left out."""
    with tempfile.TemporaryDirectory() as scratch:
        grid = _read_unstructured_grid(_with_standard_type_names(path, Path(scratch)))
    points = np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=np.float64)
    cell_data = _read_cell_data(grid)
    ghost_flags = cell_data.get("vtkGhostType", np.zeros(grid.GetNumberOfCells(), dtype=int))
    is_real_cell = (ghost_flags & (_DUPLICATE_CELL | _HIDDEN_CELL)) == 0
    parts = _read_blocks(grid, np.flatnonzero(is_real_cell))

    mesh = FileMesh(points, [part.block for part in parts])
    piece_count = len(re.findall(rb"<Piece\s", path.read_bytes()))
    if piece_count > 1:
        mesh.points, merged_node = np.unique(points, axis=0, return_inverse=True)
        mesh.blocks = [ElementBlock(block.kind, merged_node[block.nodes]) for block in mesh.blocks]
        mesh.warnings.append("its pieces are joined where their nodes coincide")

    data_by_block = {}
    for name, values in cell_data.items():
        data_by_block[name] = [values[part.cells] for part in parts]
    add_cell_data_groups(mesh, mesh.blocks, data_by_block)
    return mesh


def _with_standard_type_names(path: Path, scratch: Path) -> Path:
    """Return the file's path, or that of a copy in `scratch` with type names that VTK knows.

    In legacy files, meshio gives its integers names such as vtktypeint32, which VTK refuses.
    """

    def standard_name(match: re.Match[bytes]) -> bytes:
        prefix = b"unsigned_" if match["unsigned"] else b""
        return prefix + _INTEGER_NAME_BY_BITS[match["bits"]]

    pattern = rb"(?<= )vtktype(?P<unsigned>u?)int(?P<bits>8|16|32)(?=\s)"
    content, replacement_count = re.subn(pattern, standard_name, path.read_bytes())
    if replacement_count == 0:
        return path
    copy = scratch / path.name
    copy.write_bytes(content)
    return copy


def _read_unstructured_grid(path: Path) -> Any:
    """Read a data set of any type, and convert it to a vtkUnstructuredGrid."""
    reader: Any
    if path.suffix.lower() == ".vtk":
        reader = vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif b"</VTKFile>" in path.read_bytes()[-_SEARCH_BYTES:]:
        reader = vtkXMLGenericDataObjectReader()
    else:
        raise MeshFileError("it is truncated, or not a VTK file: it does not end with </VTKFile>")
    reader.SetFileName(str(path))
    with _raising_vtk_errors():
        reader.Update()

    data_set = reader.GetOutput()
    if data_set is None or not data_set.IsA("vtkDataSet") or data_set.GetNumberOfCells() == 0:
        raise MeshFileError("it holds no cells")
    if data_set.IsA("vtkUnstructuredGrid"):
        return data_set
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(data_set)
    with _raising_vtk_errors():
        converter.Update()
    return converter.GetOutput()


@contextmanager
def _raising_vtk_errors() -> Iterator[None]:
    """Raise VTK's first error or warning as a `MeshFileError`. VTK would print it and carry on."""
    log = vtkStringOutputWindow()
    previous_window = vtkOutputWindow.GetInstance()
    previous_verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(previous_window)
        vtkLogger.SetStderrVerbosity(previous_verbosity)

    for message in log.GetOutput().strip().split("\n\n"):
        if message and "Reading file version" not in message:
            _source_location, _, text = message.strip().partition("\n")
            text_without_object = re.sub(r"^vtk\w+ \(0x\w+\): ", "", text)
            cause = " ".join(text_without_object.split())[:_MAX_CAUSE_LENGTH]
            raise MeshFileError(f"VTK cannot read all of it: {cause}")


def _read_cell_data(grid: Any) -> dict[str, NDArray]:
    """Return the numeric arrays of cell data by name."""
    vtk_arrays = grid.GetCellData()
    cell_data = {}
    for index in range(vtk_arrays.GetNumberOfArrays()):
        array = vtk_arrays.GetArray(index)
        if array is not None and array.GetDataTypeAsString() != "bit":
            cell_data[array.GetName()] = vtk_to_numpy(array)
    if any(len(values) != grid.GetNumberOfCells() for values in cell_data.values()):
        raise MeshFileError("it is damaged: its cell data do not match its cells")
    return cell_data


def _read_blocks(grid: Any, cells: Indices) -> list[_BlockWithCells]:
    """Convert some of a grid's cells to blocks, by their type and their number of nodes."""
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types = vtk_to_numpy(grid.GetCellTypes())
    sizes = np.diff(offsets)
    if len(types) != len(sizes):
        raise MeshFileError(f"it is truncated: it has types for {len(types)} of {len(sizes)} cells")

    parts = []
    types_and_sizes = np.unique(np.column_stack([types, sizes])[cells], axis=0)
    for cell_type, size in types_and_sizes.tolist():
        alike_cells = cells[(types[cells] == cell_type) & (sizes[cells] == size)]
        node_positions = offsets[alike_cells, None] + np.arange(size)
        nodes = connectivity[node_positions].astype(np.int64)
        for block in _convert_cells(cell_type, nodes):
            parts.append(_BlockWithCells(block, alike_cells))
    return parts


def _convert_cells(cell_type: int, nodes: Indices) -> list[ElementBlock]:
    """Convert VTK cells of one type and size to blocks that each have one row for every cell."""
    size = nodes.shape[1]
    if cell_type in _KIND_BY_TYPE:
        return [ElementBlock(_KIND_BY_TYPE[cell_type], nodes)]
    if cell_type in _KIND_BY_AXIS_ALIGNED_TYPE:
        kind = _KIND_BY_AXIS_ALIGNED_TYPE[cell_type]
        return [ElementBlock(kind, nodes[:, TENSOR_ORDER[kind]])]
    if cell_type in _KIND_BY_STRIP_TYPE:
        kind = _KIND_BY_STRIP_TYPE[cell_type]
        width = VERTEX_COUNT[kind]
        starts = range(size - width + 1)
        return [ElementBlock(kind, nodes[:, start : start + width]) for start in starts]
    if cell_type == _POLYGON_TYPE and size in (3, 4):
        return [ElementBlock(FACET_KIND[size], nodes)]
    if size == 0:
        return []
    type_name = vtkCellTypeUtilities.GetClassNameFromTypeId(cell_type)
    raise MeshFileError(
        f"cells of type {type_name} with {size} nodes are not supported; ParaView's "
        "Tetrahedralize filter splits them"
    )
