"""The VTK family, read by VTK. meshio returns only a part of many such files."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCellTypeUtilities
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from slq_fenicsx.meshing.elements import TENSOR_ORDER, Block, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.labels import add_arrays
from slq_fenicsx.runtime.arrays import Indices

# VTK's numbers for the linear, quadratic and Lagrange cells, all of which list corners first.
_TYPES = {
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (12, 25, 29, 33, 72),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_CHAINS = {1: ("vertex", 1), 2: ("vertex", 1), 4: ("line", 2), 6: ("triangle", 3)}
_AXIS_ALIGNED = {8: "quad", 11: "hexahedron"}
_POLYGON = 7
_DUPLICATE_OR_HIDDEN = 1 | 32
_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}


def read_vtk(path: Path, original: Path) -> FileMesh:
    with tempfile.TemporaryDirectory() as scratch:
        grid = _unstructured(_in_vtks_words(path, Path(scratch)))
    points = np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=np.float64)
    data = grid.GetCellData()
    arrays = {
        array.GetName(): vtk_to_numpy(array)
        for array in map(data.GetArray, range(data.GetNumberOfArrays()))
        if array is not None and array.GetDataTypeAsString() != "bit"
    }
    if any(len(values) != grid.GetNumberOfCells() for values in arrays.values()):
        raise MeshFileError("it is damaged: its cell data do not match its cells")
    hidden = arrays.get("vtkGhostType", np.zeros(grid.GetNumberOfCells(), dtype=int))
    parts = list(_blocks(grid, np.flatnonzero(hidden & _DUPLICATE_OR_HIDDEN == 0)))
    mesh = FileMesh(points, [block for block, _ in parts])
    if len(re.findall(rb"<Piece\s", path.read_bytes())) > 1:
        mesh.points, merged = np.unique(points, axis=0, return_inverse=True)
        mesh.blocks = [Block(block.kind, merged[block.nodes]) for block in mesh.blocks]
        mesh.notes.append("its pieces are joined where their nodes coincide")
    add_arrays(mesh, mesh.blocks, {k: [v[cells] for _, cells in parts] for k, v in arrays.items()})
    return mesh


def _in_vtks_words(path: Path, scratch: Path) -> Path:
    """In legacy files, meshio gives its integers type names that VTK does not know."""
    content, count = re.subn(
        rb"(?<= )vtktype(u?)int(8|16|32)(?=\s)",
        lambda match: (b"unsigned_" if match[1] else b"") + _INTEGERS[match[2]],
        path.read_bytes(),
    )
    if count:
        (path := scratch / path.name).write_bytes(content)
    return path


def _unstructured(path: Path) -> Any:
    legacy = path.suffix.lower() == ".vtk"
    reader: Any = vtkDataSetReader() if legacy else vtkXMLGenericDataObjectReader()
    if legacy:
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif b"</VTKFile>" not in path.read_bytes()[-4096:]:
        raise MeshFileError("it is truncated, or not a VTK file: it does not end with </VTKFile>")
    reader.SetFileName(str(path))
    with _complaints_raised():
        reader.Update()
    data = reader.GetOutput()
    if data is None or not data.IsA("vtkDataSet") or data.GetNumberOfCells() == 0:
        raise MeshFileError("it holds no cells")
    if data.IsA("vtkUnstructuredGrid"):
        return data
    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(data)
    with _complaints_raised():
        converter.Update()
    return converter.GetOutput()


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """VTK raises nothing: it prints, and returns what it has."""
    window = vtkStringOutputWindow()
    previous = vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(previous)
        vtkLogger.SetStderrVerbosity(verbosity)
    for said in window.GetOutput().strip().split("\n\n"):
        if said and "Reading file version" not in said:
            cause = re.sub(r"^vtk\w+ \(0x\w+\): ", "", said.strip().partition("\n")[2])
            raise MeshFileError(f"VTK cannot read all of it: {' '.join(cause.split())[:200]}")


def _blocks(grid: Any, cells: Indices) -> Iterator[tuple[Block, Indices]]:
    """Each with the cell that each of its rows comes from."""
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types = vtk_to_numpy(grid.GetCellTypes())
    sizes = np.diff(offsets)
    if len(types) != len(sizes):
        raise MeshFileError(f"it is truncated: it has types for {len(types)} of {len(sizes)} cells")
    for number, size in np.unique(np.column_stack([types, sizes])[cells], axis=0).tolist():
        chosen = cells[(types[cells] == number) & (sizes[cells] == size)]
        nodes = connectivity[offsets[chosen, None] + np.arange(size)].astype(np.int64)
        if number in _KINDS:
            yield Block(_KINDS[number], nodes), chosen
        elif number in _AXIS_ALIGNED:
            kind = _AXIS_ALIGNED[number]
            yield Block(kind, nodes[:, TENSOR_ORDER[kind]]), chosen
        elif number in _CHAINS:
            kind, width = _CHAINS[number]
            for first in range(size - width + 1):
                yield Block(kind, nodes[:, first : first + width]), chosen
        elif number == _POLYGON and size in (3, 4):
            yield Block("triangle" if size == 3 else "quad", nodes), chosen
        elif size:
            name = vtkCellTypeUtilities.GetClassNameFromTypeId(number)
            raise MeshFileError(
                f"cells of type {name} with {size} nodes are not supported; ParaView's "
                "Tetrahedralize filter splits them"
            )
