"""Legacy DOLFIN's XML, with tags inside it or in files beside it. meshio reads only cell tags.

Tags come in two forms. A <mesh_function> has a value for every entity, in DOLFIN's own numbering,
which the file reveals for cells only. A <mesh_value_collection> names each entity by a cell and a
local index in that cell.
"""

import glob
import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION, SIMPLEX_KINDS
from slq_fenicsx.meshing.formats.labels import add_cell_data_groups
from slq_fenicsx.meshing.records import ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.runtime.arrays import Array

_KIND_BY_CELL_TYPE = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}


def read_dolfin(path: Path, original: Path) -> FileMesh:
    """Read a DOLFIN XML mesh, with its own tags and those in the files `<stem>_<name>.xml[.gz]`."""
    mesh_element = next(ElementTree.parse(path).iter("mesh"), None)
    if mesh_element is None:
        raise MeshFileError("it holds no DOLFIN mesh; files of tags are found beside their mesh")
    cell_type = mesh_element.get("celltype", "")
    if cell_type not in _KIND_BY_CELL_TYPE:
        raise MeshFileError(f"cells of type {cell_type} are not supported in this format; use XDMF")
    kind = _KIND_BY_CELL_TYPE[cell_type]
    dimension = DIMENSION[kind]

    geometric_dimension = int(mesh_element.attrib["dim"])
    coordinate_names = ["x", "y", "z"][:geometric_dimension]
    vertex_names = [f"v{corner}" for corner in range(dimension + 1)]
    points = _read_table(mesh_element.findall("vertices")[0], coordinate_names)
    cells = _read_table(mesh_element.findall("cells")[0], vertex_names).astype(np.int64)
    mesh = FileMesh(points, [ElementBlock(kind, cells)])

    tag_elements = {
        f"domains{collection.get('dim')}": collection
        for collection in mesh_element.iter("mesh_value_collection")
    }
    tag_elements |= _read_side_files(original, mesh.warnings)
    cell_data = {}
    for name, tags in tag_elements.items():
        if tags.tag == "mesh_value_collection":
            _add_value_collection(mesh, name, tags)
        elif tags.get("dim") == str(dimension) and len(tags) == len(cells):
            values = _read_table(tags, ["value"])
            cell_data[name] = [values.astype(np.int64) if _has_integer_type(tags) else values]
        else:
            mesh.warnings.append(
                f"its tags {name} are skipped: they follow a numbering that is not in the file. "
                "Write them from DOLFIN as XDMF, and name that in mesh.tags"
            )
    add_cell_data_groups(mesh, mesh.blocks, cell_data)
    return mesh


def _has_integer_type(tags: Element) -> bool:
    type_name = tags.get("type", "")
    return "int" in type_name or "size_t" in type_name


def _read_table(parent: Element, attributes: list[str]) -> Array:
    """Read some attributes of an element's children, as rows in the order of their indices."""
    entries = sorted(parent, key=lambda entry: int(entry.attrib["index"]))
    indices = [int(entry.attrib["index"]) for entry in entries]
    if indices != list(range(int(parent.attrib["size"]))):
        raise MeshFileError(f"it is damaged: <{parent.tag}> does not hold what it announces")
    rows = [[entry.attrib[name] for name in attributes] for entry in entries]
    return np.array(rows, dtype=float)


def _read_side_files(mesh_path: Path, warnings: list[str]) -> dict[str, Element]:
    """Return the tags in the files beside a mesh by name. Unreadable ones add to `warnings`."""
    prefix = f"{mesh_path.stem}_"
    tag_elements = {}
    for path in sorted(mesh_path.parent.glob(f"{glob.escape(prefix)}*.xml*")):
        open_file = gzip.open if path.suffix == ".gz" else open
        try:
            with open_file(path, "rb") as stream:
                root = ElementTree.parse(stream).getroot()
        except (OSError, EOFError, ElementTree.ParseError) as error:
            warnings.append(f"{path.name} beside it is skipped, as it cannot be read: {error}")
            continue
        is_another_mesh = root.find("mesh") is not None
        candidates = [*root.iter("mesh_value_collection"), *root.iter("mesh_function")]
        if candidates and not is_another_mesh:
            name, _, _suffixes = path.name.removeprefix(prefix).partition(".")
            tag_elements[name] = candidates[0]
    return tag_elements


def _add_value_collection(mesh: FileMesh, name: str, collection: Element) -> None:
    """Append the groups of a <mesh_value_collection> of cells or of facets to a mesh."""
    if not _has_integer_type(collection) or len(collection) == 0:
        return
    attributes = ("cell_index", "local_entity", "value")
    rows = [[entry.attrib[attribute] for attribute in attributes] for entry in collection]
    cell_indices, local_entities, values = np.array(rows, dtype=int).T
    (cell_block,) = mesh.blocks
    vertices = cell_block.nodes[cell_indices]
    dimension = int(collection.attrib["dim"])

    # DOLFIN's local numbering of facets holds for cells whose vertices are sorted.
    tags_facets = dimension == DIMENSION[cell_block.kind] - 1
    if tags_facets and (np.diff(vertices) > 0).all():
        # Facet k of an interval is its vertex k. Any other facet k is opposite vertex k.
        is_vertex_k = np.arange(vertices.shape[1]) == local_entities[:, None]
        is_on_facet = is_vertex_k if dimension == 0 else ~is_vertex_k
        vertices = vertices[is_on_facet].reshape(len(cell_indices), -1)

    if vertices.shape[1] == dimension + 1:
        block = ElementBlock(SIMPLEX_KINDS[dimension], vertices)
        add_cell_data_groups(mesh, [block], {name: [values]})
    else:
        mesh.warnings.append(
            f"its tags {name} are skipped: they fit neither its cells nor its facets"
        )
