"""Medit's text files. meshio does not know those of higher order.

A file is a series of keywords. One that lists nodes or elements is followed by their count, and
then by a row for each, which ends with an integer *reference*.
"""

import re
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import VERTEX_COUNT
from slq_fenicsx.meshing.formats.labels import add_cell_data_groups
from slq_fenicsx.meshing.records import ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.runtime.arrays import Array

_KIND_BY_KEYWORD = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
# Hints for remeshing, and links to the geometry that was meshed.
_IGNORED_KEYWORDS = re.compile(
    r"meshversionformatted|end|identifier|geometry|corners|ridges|angleofcornerbound|subdomain\w+"
    r"|required\w+|normal\w+|tangent\w+|\w+ongeometric\w+"
)
_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w{2,})(?!\S)")
_COMMENT_OR_STRING = re.compile(r'#.*|"[^"\n]*"')
# The ending of a keyword for higher-order elements, such as TrianglesP2.
_ORDER_SUFFIX = re.compile(r"[pq]\d$")
# How many characters at the start are searched for Medit's first keyword.
_MEDIT_SEARCH_LENGTH = 4096
# MFEM uses the same suffix, and names itself in its first line.
_MFEM_SEARCH_LENGTH = 100


def read_medit(path: Path, original: Path) -> FileMesh:
    """Read a Medit .mesh file, whose element references become groups."""
    content = path.read_text(encoding="utf-8-sig", errors="replace")
    text = _COMMENT_OR_STRING.sub("", content)
    if "meshversionformatted" not in text[:_MEDIT_SEARCH_LENGTH].lower():
        if "MFEM" in text[:_MFEM_SEARCH_LENGTH]:
            raise MeshFileError("it is an MFEM mesh; have MFEM write VTK")
        raise MeshFileError("it is not a Medit file")
    _, *keywords_and_bodies = _KEYWORD.split(text)
    keywords = keywords_and_bodies[::2]
    bodies = keywords_and_bodies[1::2]
    has_end = keywords[-1].lower() == "end"
    if not has_end and not content.endswith("\n"):
        raise MeshFileError("it is truncated: it stops within a line")

    mesh = FileMesh(points=np.zeros((0, 3)), blocks=[])
    references = []
    dimension = 3
    for keyword, body in zip(keywords, bodies, strict=True):
        name = keyword.lower()
        name_without_order = _ORDER_SUFFIX.sub("", name)
        if name == "dimension":
            dimension = int(body)
        elif name == "vertices":
            table = _parse_table(keyword, body, width=dimension + 1)
            mesh.points = table[:, :dimension]
        elif name_without_order in _KIND_BY_KEYWORD:
            kind = _KIND_BY_KEYWORD[name_without_order]
            is_first_order = name == name_without_order
            width = VERTEX_COUNT[kind] + 1 if is_first_order else None
            rows = _parse_table(keyword, body, width).astype(np.int64)
            node_labels = rows[:, :-1]
            mesh.blocks.append(ElementBlock(kind, node_labels - 1))
            references.append(rows[:, -1])
        elif not _IGNORED_KEYWORDS.fullmatch(name):
            raise MeshFileError(f"its keyword {keyword} is not supported")

    add_cell_data_groups(mesh, mesh.blocks, {"medit:ref": references})
    if not has_end:
        mesh.warnings.append("it does not close with End, so check that none of it is missing")
    return mesh


def _parse_table(keyword: str, body: str, width: int | None) -> Array:
    """Parse a count and so many rows of numbers. The width defaults to that of the last line."""
    numbers = np.fromstring(body, sep=" ")
    if not width:
        _, _, last_line = body.strip().rpartition("\n")
        width = len(last_line.split())
    entries = numbers[1:]
    if len(numbers) == 0 or len(entries) != numbers[0] * width:
        raise MeshFileError(
            f"it is truncated or damaged: {keyword} does not hold what it announces"
        )
    return entries.reshape(-1, width)
