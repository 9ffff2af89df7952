"""MED files, as Salome and Gmsh write them. meshio fails on those without groups.

MED is HDF5 with French abbreviations: ENS_MAA holds the meshes, NOE a mesh's nodes with their
coordinates COO, and MAI its elements with their nodes NOD. Each node and element is in one
*family*, whose number is in FAM. FAS lists the groups (GRO/NOM) that each family is a part of.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.meshing.formats.hdf5 import open_hdf5
from slq_fenicsx.meshing.formats.labels import group_by_label
from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.runtime.arrays import Indices

_TYPES_BY_KIND = {
    "vertex": ("PO1",),
    "line": ("SE2", "SE3", "SE4"),
    "triangle": ("TR3", "TR6", "TR7"),
    "quad": ("QU4", "QU8", "QU9"),
    "tetra": ("TE4", "T10"),
    "pyramid": ("PY5", "P13"),
    "wedge": ("PE6", "P15", "P18"),
    "hexahedron": ("HE8", "H20", "H27"),
}
_KIND_BY_TYPE = {name: kind for kind, names in _TYPES_BY_KIND.items() for name in names}
# The family of the nodes and elements that are in no group.
_DEFAULT_FAMILY = 0


def read_med(path: Path, original: Path) -> FileMesh:
    """Read a MED file with one mesh. Its named groups and its element families become groups."""
    with open_hdf5(path) as file:
        meshes = file.get("ENS_MAA", {})
        if len(meshes) != 1:
            raise MeshFileError(f"it holds {len(meshes)} meshes; export exactly one")
        ((mesh_name, mesh_node),) = meshes.items()
        is_structured = mesh_node.attrs.get("TYP", 0)
        is_curvilinear = mesh_node.attrs.get("REP", 0)
        if is_structured or is_curvilinear:
            raise MeshFileError("only unstructured meshes in Cartesian coordinates are supported")

        # Older files hold the nodes directly, and newer ones under a time step.
        time_steps = [mesh_node] if "NOE" in mesh_node else list(mesh_node.values())
        if len(time_steps) != 1:
            raise MeshFileError(f"its mesh changes over {len(time_steps)} time steps; export one")
        (time_step,) = time_steps
        families = time_step.get("FAS") or file.get(f"FAS/{mesh_name}", {})
        return _read_time_step(time_step, families)


def _read_time_step(time_step: Any, families: Any) -> FileMesh:
    points = _read_column_major(time_step["NOE/COO"]).astype(np.float64)
    blocks = []
    block_families = []
    for type_name, elements in time_step.get("MAI", {}).items():
        if type_name not in _KIND_BY_TYPE:
            raise MeshFileError(f"cells of MED's type {type_name} are not supported")
        nodes = _read_column_major(elements["NOD"]).astype(np.int64) - 1
        blocks.append(ElementBlock(_KIND_BY_TYPE[type_name], nodes))
        block_families.append(_family_numbers(elements, len(nodes)))
    elements_by_family = group_by_label(blocks, block_families)

    all_nodes = ElementBlock("vertex", np.arange(len(points))[:, None])
    node_families = _family_numbers(time_step["NOE"], len(points))
    nodes_by_family = group_by_label([all_nodes], [node_families])

    groups = []
    if any(family != _DEFAULT_FAMILY for family in elements_by_family):
        for family, members in elements_by_family.items():
            groups.append(FileGroup(number=family, name=None, blocks=members))
    groups += _named_groups(families.get("ELEME", {}), elements_by_family, is_node_set=False)
    groups += _named_groups(families.get("NOEUD", {}), nodes_by_family, is_node_set=True)
    return FileMesh(points, blocks, groups)


def _read_column_major(dataset: Any) -> NDArray:
    """Read a table that is stored column by column, with its number of rows in NBR."""
    row_count = int(dataset.attrs["NBR"])
    return np.asarray(dataset).reshape((row_count, -1), order="F")


def _family_numbers(entities: Any, count: int) -> Indices:
    if "FAM" in entities:
        return np.asarray(entities["FAM"])
    return np.full(count, _DEFAULT_FAMILY, dtype=np.int64)


def _named_groups(
    families: Any, members_by_family: dict[int, list[ElementBlock]], is_node_set: bool
) -> list[FileGroup]:
    """Build each named group as the union of the families that list its name."""
    blocks_by_name: dict[str, list[ElementBlock]] = {}
    for family in families.values():
        if "GRO" not in family:
            continue
        for padded_name in family["GRO/NOM"][()]:
            name_bytes, _, _ = bytes(padded_name).partition(b"\0")
            name = name_bytes.decode(errors="replace").strip()
            members = members_by_family.get(int(family.attrs["NUM"]), [])
            blocks_by_name.setdefault(name, []).extend(members)
    return [
        FileGroup(number=None, name=name, blocks=blocks, is_node_set=is_node_set)
        for name, blocks in blocks_by_name.items()
    ]
