"""XDMF files, with their data as XML text or in HDF5.

meshio takes only files with a single plain grid, and DOLFINx's HDF5 library may lack compression.
"""

import re
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.meshing.elements import VERTEX_COUNT
from slq_fenicsx.meshing.formats.hdf5 import open_hdf5
from slq_fenicsx.meshing.formats.labels import add_cell_data_groups
from slq_fenicsx.meshing.records import ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array, Indices

# By the topology type in lower case, without the number of nodes that ends a name like "Tri_6".
_KIND_BY_TOPOLOGY_TYPE = {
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

#: The codes of the first-order cells in a mixed topology. Code 3, the polygon, is not supported.
KIND_BY_MIXED_CODE = {
    1: "vertex",
    2: "line",
    4: "triangle",
    5: "quad",
    6: "tetra",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
}

_LONG_POLYLINES = "polylines of more than two nodes are not supported"
_INCOMPLETE_MIXED_TOPOLOGY = "it is damaged: its mixed topology is empty, or stops within a cell"


def read_xdmf(path: Path, original: Path) -> FileMesh:
    """Read an XDMF file, whose integer cell data become groups.

    The first grid is the mesh. Later grids that share its geometry are DOLFINx's MeshTags.
    """
    grids = _grids_at_first_time(ElementTree.parse(path).getroot())
    if not grids:
        raise MeshFileError("it holds no grid with a topology")
    folder = original.parent
    # A file of tags alone has no points, and refers to those of its mesh.
    mesh = FileMesh(points=np.zeros((0, 3)), blocks=[])
    for grid in grids:
        if grid.find("Geometry/DataItem") is not None:
            points = _read_points(grid, folder)
            if len(mesh.points) and not np.array_equal(points, mesh.points):
                raise MeshFileError(
                    "it holds several meshes; save the one that you want on its own"
                )
            mesh.points = points
        blocks = _read_topology(grid, folder)
        mesh.blocks += blocks
        add_cell_data_groups(mesh, blocks, _read_cell_data(grid, blocks, folder))
    return mesh


def _grids_at_first_time(root: Element) -> list[Element]:
    """List the grids that have a topology, without the later steps of any time series."""
    later_grids: set[Element] = set()
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Temporal":
            for later_step in collection.findall("Grid")[1:]:
                later_grids.update(later_step.iter("Grid"))
    return [
        grid
        for grid in root.iter("Grid")
        if grid.find("Topology") is not None and grid not in later_grids
    ]


def _read_points(grid: Element, folder: Path) -> Array:
    geometry = grid.findall("Geometry")[0]
    axes = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if axes not in ("X", "XY", "XYZ"):
        raise MeshFileError(f"the geometry type {axes} is not supported")
    return _read_data_item(geometry, folder).reshape(-1, len(axes))


def _read_topology(grid: Element, folder: Path) -> list[ElementBlock]:
    topology = grid.findall("Topology")[0]
    type_name = topology.get("TopologyType") or topology.get("Type") or ""
    connectivity = _read_data_item(topology, folder).astype(np.int64)
    connectivity -= int(topology.get("BaseOffset", 0))
    family, _, nodes_in_name = type_name.lower().partition("_")
    if family == "mixed":
        return split_mixed_topology(connectivity.ravel())
    if family not in _KIND_BY_TOPOLOGY_TYPE:
        raise MeshFileError(f"the topology type {type_name} is not supported")

    kind = _KIND_BY_TOPOLOGY_TYPE[family]
    node_count = int(nodes_in_name or topology.get("NodesPerElement") or VERTEX_COUNT[kind])
    if family == "polyline" and node_count != 2:
        raise MeshFileError(_LONG_POLYLINES)
    return [ElementBlock(kind, connectivity.reshape(-1, node_count))]


def split_mixed_topology(stream: Indices) -> list[ElementBlock]:
    """Split a mixed topology into one block for each run of cells of the same kind.

    The stream holds each cell's code followed by its nodes. A polyline has its number of nodes in
    between. The blocks keep the order of the cells, which is also that of the cell data.
    """
    kinds = []
    first_node_positions = []
    position = 0
    while position < len(stream):
        code = int(stream[position])
        position += 1
        if code not in KIND_BY_MIXED_CODE:
            raise MeshFileError(f"cells of type {code} in a mixed topology are not supported")
        kind = KIND_BY_MIXED_CODE[code]
        if kind == "line":
            if position < len(stream) and stream[position] != 2:
                raise MeshFileError(_LONG_POLYLINES)
            position += 1
        kinds.append(kind)
        first_node_positions.append(position)
        position += VERTEX_COUNT[kind]
    if not kinds or position > len(stream):
        raise MeshFileError(_INCOMPLETE_MIXED_TOPOLOGY)

    blocks = []
    start = 0
    for kind, run in groupby(kinds):
        stop = start + len(list(run))
        node_positions = np.add.outer(
            first_node_positions[start:stop], np.arange(VERTEX_COUNT[kind])
        )
        blocks.append(ElementBlock(kind, stream[node_positions]))
        start = stop
    return blocks


def _read_cell_data(
    grid: Element, blocks: list[ElementBlock], folder: Path
) -> dict[str, list[NDArray]]:
    """Return each of a grid's arrays of cell data by name, split into one part for each block."""
    block_ends = np.cumsum([len(block.nodes) for block in blocks])
    cell_data = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") == "Cell":
            values = _read_data_item(attribute, folder)
            cell_data[attribute.get("Name", "")] = np.split(values, block_ends[:-1])
    return cell_data


def _read_data_item(parent: Element, folder: Path) -> NDArray:
    """Read the array of a Geometry, Topology or Attribute. HDF5 files are sought in `folder`."""
    item = parent.find("DataItem")
    if item is not None and not item.get("Reference"):
        storage = item.get("Format", "XML")
        if storage == "XML":
            return _parse_text_array(item, is_attribute=parent.tag == "Attribute")
        if storage == "HDF":
            return _read_hdf5_array(item, folder)
    raise MeshFileError(f"its {parent.tag} must be stored as HDF5 or as XML text")


def _parse_text_array(item: Element, is_attribute: bool) -> NDArray:
    text = item.text or ""
    number_type = item.get("NumberType") or item.get("DataType")
    if number_type:
        is_integer = "Int" in number_type or "Char" in number_type
    else:
        # DOLFINx states no type for tags, so the text must show that they are integers.
        is_integer = is_attribute and not re.search(r"[^\d\s-]", text)
    values = np.array(text.split(), dtype=np.int64 if is_integer else np.float64)
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    return values.reshape(shape)


def _read_hdf5_array(item: Element, folder: Path) -> NDArray:
    """Read the dataset that an item names in the form "file.h5:/path"."""
    file_name, _, dataset = (item.text or "").strip().rpartition(":")
    path = folder / file_name
    if not path.is_file():
        raise MeshFileError(
            f"its data are in {file_name}, which is missing; keep the two files together"
        )
    with open_hdf5(path) as file:
        if dataset not in file:
            raise MeshFileError(f"{file_name} does not belong to it: it has no {dataset}")
        if file[dataset].nbytes > limits.MESH_FILE_BYTES:
            raise MeshFileError(f"{dataset} in {file_name} is larger than the limit for mesh files")
        return np.asarray(file[dataset])
