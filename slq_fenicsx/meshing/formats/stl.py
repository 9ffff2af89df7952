"""STL files. meshio refuses capitals, legacy code pages and padding, which are all common."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.meshing.slivers import remove_degenerate_triangles
from slq_fenicsx.runtime.arrays import Array

# A binary file has a comment, the number of facets as a uint32, and then the facets.
_COMMENT_BYTES = 80
_HEADER_BYTES = _COMMENT_BYTES + 4
_BINARY_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
# Bytes with which writers pad the end of a binary file.
_PADDING = b"\0\x1a\xff \r\n"

# The name and the body of a solid. It follows white space or a byte order mark, which ends in \xbf.
_SOLID = re.compile(rb"(?is)(?<![^\s\xbf])solid([^\r\n]*)(.*?)\bend\s?solid[^\r\n]*")
_LOOP_START = re.compile(rb"(?i)outer\s+loop")
_VERTEX_PATTERN = rb"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)"
# The nine coordinates of a facet.
_LOOP = re.compile(_LOOP_START.pattern + 3 * _VERTEX_PATTERN + rb"\s+end")


class _StlSolid(NamedTuple):
    """A named list of triangles, as the coordinates of their corners, shape (facets, 3, 3)."""

    name: str
    corners: Array


def read_stl(path: Path, original: Path) -> FileMesh:
    """Read a text or binary STL file. Equal corners are merged. Several solids become groups."""
    content = path.read_bytes()
    solids = _parse_text(content) if _is_text(content) else [_parse_binary(content)]
    corners = np.concatenate([solid.corners for solid in solids])
    if not np.isfinite(corners).all():
        raise MeshFileError("a node has a NaN or infinite coordinate")
    # Adding zero makes −0 and 0 one point.
    points, corner_nodes = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    repaired = remove_degenerate_triangles(points, corner_nodes.reshape(-1, 3))

    mesh = FileMesh(points, [ElementBlock("triangle", repaired.triangles)])
    if repaired.degenerate_count:
        mesh.warnings.append(
            f"its {repaired.degenerate_count} flat facet(s) are removed, "
            "and their neighbours joined"
        )
    if len(solids) > 1:
        original_ends = np.cumsum([len(solid.corners) for solid in solids])
        repaired_ends = np.searchsorted(repaired.parents, original_ends[:-1])
        triangles_by_solid = np.split(repaired.triangles, repaired_ends)
        for index, solid in enumerate(solids):
            block = ElementBlock("triangle", triangles_by_solid[index])
            mesh.groups.append(FileGroup(number=index + 1, name=solid.name or None, blocks=[block]))
    return mesh


def _is_text(content: bytes) -> bool:
    # A binary file may begin with "solid" too, but its count of facets holds a zero byte.
    has_zero_byte = b"\0" in content.rstrip(b"\0")
    return not has_zero_byte and _LOOP_START.search(content) is not None


def _parse_binary(content: bytes) -> _StlSolid:
    facet_count = int.from_bytes(content[_COMMENT_BYTES:_HEADER_BYTES], "little")
    end = _HEADER_BYTES + facet_count * _BINARY_FACET.itemsize
    if len(content) < end:
        raise MeshFileError(
            "it is truncated, or not STL: it has neither endsolid nor its stated size"
        )
    surplus = content[end:].strip(_PADDING)
    if len(surplus) >= _BINARY_FACET.itemsize:
        raise MeshFileError(f"it holds more than the {facet_count} facets that its header states")
    facets = np.frombuffer(content, _BINARY_FACET, count=facet_count, offset=_HEADER_BYTES)
    return _StlSolid(name="", corners=facets["corners"].astype(np.float64))


def _parse_text(content: bytes) -> list[_StlSolid]:
    named_loops = [(name, _LOOP.findall(body)) for name, body in _SOLID.findall(content)]
    complete_loop_count = sum(len(loops) for _, loops in named_loops)
    if complete_loop_count != len(_LOOP_START.findall(content)):
        raise MeshFileError(
            "it is truncated, or not STL: a facet lacks its corners or its endsolid"
        )
    solids = []
    for name, loops in named_loops:
        corners = np.array(loops).astype(np.float64).reshape(-1, 3, 3)
        solids.append(_StlSolid(_decode_name(name.strip()), corners))
    return solids


def _decode_name(name: bytes) -> str:
    """Decode a name as UTF-8, or failing that in the Western code page of Windows."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
