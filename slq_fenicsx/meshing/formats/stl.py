"""STL files. meshio refuses capitals, legacy code pages and padding, which are all common."""

import re
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.meshing.slivers import without_flat_triangles
from slq_fenicsx.runtime.arrays import Array

_HEADER = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_SOLID = re.compile(rb"(?is)(?<![^\s\xbf])solid([^\r\n]*)(.*?)\bend\s?solid[^\r\n]*")
_LOOP = re.compile(rb"(?i)outer\s+loop" + 3 * rb"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" + rb"\s+end")


def read_stl(path: Path, original: Path) -> FileMesh:
    content = path.read_bytes()
    # A binary file may begin with "solid" too, but its count of facets holds a zero byte.
    is_text = b"\0" not in content.rstrip(b"\0") and re.search(rb"(?i)outer\s+loop", content)
    names, solids = _text(content) if is_text else _binary(content)
    corners = np.concatenate(solids)
    if not np.isfinite(corners).all():
        raise MeshFileError("a node has a NaN or infinite coordinate")
    # Adding zero makes −0 and 0 one point.
    points, nodes = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    cells, parents, flat = without_flat_triangles(points, nodes.reshape(-1, 3))
    mesh = FileMesh(points, [Block("triangle", cells)])
    if flat:
        mesh.notes.append(f"its {flat} flat facet(s) are removed, and their neighbours joined")
    if len(solids) > 1:
        ends = np.searchsorted(parents, np.cumsum([len(solid) for solid in solids])[:-1])
        for number, (name, rows) in enumerate(zip(names, np.split(cells, ends), strict=True), 1):
            mesh.groups.append(FileGroup(number, name or None, [Block("triangle", rows)]))
    return mesh


def _binary(content: bytes) -> tuple[list[str], list[Array]]:
    count = int.from_bytes(content[_HEADER - 4 : _HEADER], "little")
    end = _HEADER + count * _FACET.itemsize
    if len(content) < end:
        raise MeshFileError(
            "it is truncated, or not STL: it has neither endsolid nor its stated size"
        )
    if len(content[end:].strip(b"\0\x1a\xff \r\n")) >= _FACET.itemsize:
        raise MeshFileError(f"it holds more than the {count} facets that its header states")
    return [""], [np.frombuffer(content, _FACET, count, _HEADER)["corners"].astype(np.float64)]


def _text(content: bytes) -> tuple[list[str], list[Array]]:
    solids = _SOLID.findall(content)
    loops = [_LOOP.findall(body) for _, body in solids]
    if sum(map(len, loops)) != len(re.findall(rb"(?i)outer\s+loop", content)):
        raise MeshFileError(
            "it is truncated, or not STL: a facet lacks its corners or its endsolid"
        )
    corners = [np.array(found).astype(np.float64).reshape(-1, 3, 3) for found in loops]
    return [_decoded(title.strip()) for title, _ in solids], corners


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
