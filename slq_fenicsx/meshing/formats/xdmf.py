"""XDMF files. meshio takes only single plain grids, and DOLFINx's HDF5 may lack compression."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import translate_mixed_cells
from numpy.typing import NDArray

from slq_fenicsx.meshing.elements import VERTICES, Block, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.hdf5 import open_hdf5
from slq_fenicsx.meshing.formats.labels import add_arrays
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array

_KINDS = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "triangle": "triangle",
    "quad": "quad",
    "quadrilateral": "quad",
    "tet": "tetra",
    "tetrahedron": "tetra",
    "hex": "hexahedron",
    "hexahedron": "hexahedron",
    "wedge": "wedge",
    "pyramid": "pyramid",
}


def read_xdmf(path: Path, original: Path) -> FileMesh:
    """The first grid is the mesh. Later ones that share its geometry are DOLFINx's MeshTags."""
    root = ElementTree.parse(path).getroot()
    later_times = {
        grid
        for series in root.iter("Grid")
        if series.get("CollectionType") == "Temporal"
        for snapshot in series.findall("Grid")[1:]
        for grid in snapshot.iter("Grid")
    }
    grids = [
        g for g in root.iter("Grid") if g.find("Topology") is not None and g not in later_times
    ]
    if not grids:
        raise MeshFileError("it holds no grid with a topology")
    # A file of tags alone has no points, and refers to those of its mesh.
    mesh = FileMesh(np.zeros((0, 3)), [])
    for grid in grids:
        if grid.find("Geometry/DataItem") is not None:
            points = _points(grid, original)
            if len(mesh.points) and not np.array_equal(points, mesh.points):
                raise MeshFileError(
                    "it holds several meshes; save the one that you want on its own"
                )
            mesh.points = points
        _add_elements(mesh, grid, original)
    return mesh


def _points(grid: Element, path: Path) -> Array:
    geometry = grid.findall("Geometry")[0]
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if layout not in ("X", "XY", "XYZ"):
        raise MeshFileError(f"the geometry type {layout} is not supported")
    return _array(geometry, path).reshape(-1, len(layout))


def _add_elements(mesh: FileMesh, grid: Element, path: Path) -> None:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType") or topology.get("Type") or ""
    nodes = _array(topology, path).astype(np.int64) - int(topology.get("BaseOffset", 0))
    family, _, count = name.lower().partition("_")
    if family == "mixed":
        mixed = translate_mixed_cells(nodes.ravel())
        blocks = [Block(re.sub(r"\d", "", cells.type), cells.data) for cells in mixed]
    elif family in _KINDS:
        width = int(count or topology.get("NodesPerElement") or VERTICES[_KINDS[family]])
        if family == "polyline" and width != 2:
            raise MeshFileError("polylines of more than two nodes are not supported")
        blocks = [Block(_KINDS[family], nodes.reshape(-1, width))]
    else:
        raise MeshFileError(f"the topology type {name} is not supported")

    ends = np.cumsum([len(block.nodes) for block in blocks])[:-1]
    arrays = {
        attribute.get("Name", ""): np.split(_array(attribute, path), ends)
        for attribute in grid.findall("Attribute")
        if attribute.get("Center") == "Cell"
    }
    mesh.blocks += blocks
    add_arrays(mesh, blocks, arrays)


def _array(parent: Element, path: Path) -> NDArray:
    item = parent.find("DataItem")
    storage = None if item is None else item.get("Format", "XML")
    if item is None or item.get("Reference") or storage not in ("XML", "HDF"):
        raise MeshFileError(f"its {parent.tag} must be stored as HDF5 or as XML text")
    if storage == "XML":
        # DOLFINx states no type for tags.
        stated = item.get("NumberType") or item.get("DataType")
        tags = parent.tag == "Attribute" and not re.search(r"[^\d\s-]", item.text or "")
        integers = "Int" in stated or "Char" in stated if stated else tags
        values = np.array((item.text or "").split(), dtype=np.int64 if integers else np.float64)
        return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])
    name, _, dataset = (item.text or "").strip().rpartition(":")
    if not (file := path.parent / name).is_file():
        raise MeshFileError(
            f"its data are in {name}, which is missing; keep the two files together"
        )
    with open_hdf5(file) as data:
        if dataset not in data:
            raise MeshFileError(f"{name} is not its partner: it has no {dataset}")
        if data[dataset].nbytes > limits.MESH_FILE_BYTES:
            raise MeshFileError(f"{dataset} in {name} is larger than the limit for mesh files")
        return np.asarray(data[dataset])
