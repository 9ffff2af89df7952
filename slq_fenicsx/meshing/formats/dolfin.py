"""Legacy DOLFIN's XML, with tags inside it or in files beside it. meshio reads only cell tags."""

import glob
import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION, SIMPLEX, Block, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.labels import add_arrays

_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}


def read_dolfin(path: Path, original: Path) -> FileMesh:
    described = next(ElementTree.parse(path).iter("mesh"), None)
    if described is None:
        raise MeshFileError("it holds no DOLFIN mesh; files of tags are found beside their mesh")
    if (name := described.get("celltype", "")) not in _KINDS:
        raise MeshFileError(f"cells of type {name} are not supported in this format; use XDMF")
    dimension = DIMENSION[_KINDS[name]]
    points = _rows(described, "vertices", list("xyz"[: int(described.attrib["dim"])]))
    cells = _rows(described, "cells", [f"v{k}" for k in range(dimension + 1)]).astype(np.int64)
    mesh = FileMesh(points, [Block(_KINDS[name], cells)])

    sources = {f"domains{c.get('dim')}": c for c in described.iter("mesh_value_collection")}
    for file in sorted(original.parent.glob(f"{glob.escape(original.stem)}_*.xml*")):
        if (tags := _tags_in(file, mesh)) is not None:
            sources[file.name[len(original.stem) + 1 :].partition(".")[0]] = tags
    of_cells = {}
    for name, tags in sources.items():
        if tags.tag == "mesh_value_collection":
            _add_collection(mesh, name, tags)
        elif (tags.get("dim"), len(tags)) == (str(dimension), len(cells)):
            values = _rows(tags, ".", ["value"])
            of_cells[name] = [values if "int" not in _type(tags) else values.astype(np.int64)]
        else:
            mesh.notes.append(
                f"its tags {name} are skipped: they follow a numbering that is not in the file. "
                "Write them from DOLFIN as XDMF, and name that in mesh.tags"
            )
    add_arrays(mesh, mesh.blocks, of_cells)
    return mesh


def _type(tags: Element) -> str:
    return tags.get("type", "").replace("size_t", "uint")


def _rows(parent: Element, name: str, columns: list[str]) -> np.ndarray:
    """In the order of their indices."""
    listed = parent.findall(name)[0]
    entries = sorted(listed, key=lambda entry: int(entry.attrib["index"]))
    if [int(entry.attrib["index"]) for entry in entries] != list(range(int(listed.attrib["size"]))):
        raise MeshFileError(f"it is damaged: <{listed.tag}> does not hold what it announces")
    return np.array([[entry.attrib[column] for column in columns] for entry in entries], float)


def _tags_in(file: Path, mesh: FileMesh) -> Element | None:
    try:
        with (gzip.open if file.suffix == ".gz" else open)(file, "rb") as stream:
            root = ElementTree.parse(stream).getroot()
    except (OSError, EOFError, ElementTree.ParseError) as error:
        mesh.notes.append(f"{file.name} beside it is skipped, as it cannot be read: {error}")
        return None
    if root.find("mesh") is not None:
        return None
    return next(iter([*root.iter("mesh_value_collection"), *root.iter("mesh_function")]), None)


def _add_collection(mesh: FileMesh, name: str, collection: Element) -> None:
    """Facet k of a cell is opposite its vertex k, once DOLFIN has sorted those."""
    if "int" not in _type(collection) or len(collection) == 0:
        return
    columns = ("cell_index", "local_entity", "value")
    cell, local, value = np.array([[e.attrib[c] for c in columns] for e in collection], int).T
    nodes = mesh.blocks[0].nodes[cell]
    dimension = int(collection.attrib["dim"])
    if dimension == nodes.shape[1] - 2 and (np.diff(nodes) > 0).all():
        opposite = np.arange(nodes.shape[1]) == local[:, None]
        nodes = nodes[opposite if dimension == 0 else ~opposite].reshape(len(cell), -1)
    if nodes.shape[1] == dimension + 1:
        add_arrays(mesh, [Block(SIMPLEX[dimension], nodes)], {name: [value]})
    else:
        mesh.notes.append(f"its tags {name} are skipped: they fit neither its cells nor its facets")
