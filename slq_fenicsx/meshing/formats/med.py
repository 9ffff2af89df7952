"""MED files, as Salome and Gmsh write them. meshio fails on those without groups."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.hdf5 import open_hdf5
from slq_fenicsx.meshing.formats.labels import labelled
from slq_fenicsx.runtime.arrays import Indices

_TYPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_KINDS = {name: kind for kind, names in _TYPES.items() for name in names.split()}


def read_med(path: Path, original: Path) -> FileMesh:
    with open_hdf5(path) as file:
        if len(meshes := file.get("ENS_MAA", {})) != 1:
            raise MeshFileError(f"it holds {len(meshes)} meshes; export exactly one")
        ((name, described),) = meshes.items()
        if described.attrs.get("TYP", 0) or described.attrs.get("REP", 0):
            raise MeshFileError("only unstructured meshes in Cartesian coordinates are supported")
        steps = [described] if "NOE" in described else list(described.values())
        if len(steps) != 1:
            raise MeshFileError(f"its mesh changes over {len(steps)} time steps; export one")
        return _read(steps[0], steps[0].get("FAS") or file.get(f"FAS/{name}", {}))


def _read(step: Any, families: Any) -> FileMesh:
    mesh = FileMesh(_by_columns(step["NOE/COO"]).astype(np.float64), [])
    labels = []
    for name, cells in step.get("MAI", {}).items():
        if name not in _KINDS:
            raise MeshFileError(f"cells of MED's type {name} are not supported")
        mesh.blocks.append(Block(_KINDS[name], _by_columns(cells["NOD"]).astype(np.int64) - 1))
        labels.append(_families(cells, len(mesh.blocks[-1].nodes)))
    of_cells = labelled(mesh.blocks, labels)
    if of_cells.keys() - {0}:
        mesh.groups += [FileGroup(number, None, blocks) for number, blocks in of_cells.items()]

    nodes = Block("vertex", np.arange(len(mesh.points))[:, None])
    of_nodes = labelled([nodes], [_families(step["NOE"], len(mesh.points))])
    for section, members in (("ELEME", of_cells), ("NOEUD", of_nodes)):
        for name, numbers in _groups(families.get(section, {})).items():
            blocks = [block for number in numbers for block in members.get(number, [])]
            mesh.groups.append(FileGroup(None, name, blocks, node_set=section == "NOEUD"))
    return mesh


def _by_columns(dataset: Any) -> Any:
    return np.asarray(dataset).reshape((int(dataset.attrs["NBR"]), -1), order="F")


def _families(entities: Any, count: int) -> Indices:
    return np.asarray(entities["FAM"]) if "FAM" in entities else np.zeros(count, dtype=np.int64)


def _groups(families: Any) -> dict[str, list[int]]:
    """Each entity is in one family, and a group is a union of families."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for row in family["GRO/NOM"][()] if "GRO" in family else ():
            name = bytes(row).partition(b"\0")[0].decode(errors="replace").strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups
