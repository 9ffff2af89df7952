"""Medit's text files. meshio does not know those of higher order."""

import re
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import VERTICES, Block, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.labels import add_arrays

_KINDS = {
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
_HARMLESS = re.compile(
    r"meshversionformatted|end|identifier|geometry|corners|ridges|angleofcornerbound|subdomain\w+"
    r"|required\w+|normal\w+|tangent\w+|\w+ongeometric\w+"
)


def read_medit(path: Path, original: Path) -> FileMesh:
    content = path.read_text(encoding="utf-8-sig", errors="replace")
    text = re.sub(r'#.*|"[^"\n]*"', "", content)
    if "meshversionformatted" not in text[:4096].lower():
        whose = "an MFEM mesh; have MFEM write VTK" if "MFEM" in text[:100] else "not a Medit file"
        raise MeshFileError(f"it is {whose}")
    _, *pieces = re.split(r"(?<!\S)([A-Za-z]\w{2,})(?!\S)", text)
    closed = pieces[-2].lower() == "end"
    if not closed and not content.endswith("\n"):
        raise MeshFileError("it is truncated: it stops within a line")

    mesh = FileMesh(np.zeros((0, 3)), [])
    references = []
    axes = 3
    for keyword, body in zip(pieces[::2], pieces[1::2], strict=True):
        name = keyword.lower()
        family = re.sub(r"[pq]\d$", "", name)
        if name == "dimension":
            axes = int(body)
        elif name == "vertices":
            mesh.points = _table(keyword, body, axes + 1)[:, :axes]
        elif family in _KINDS:
            width = VERTICES[_KINDS[family]] + 1 if family == name else None
            rows = _table(keyword, body, width).astype(np.int64)
            mesh.blocks.append(Block(_KINDS[family], rows[:, :-1] - 1))
            references.append(rows[:, -1])
        elif not _HARMLESS.fullmatch(name):
            raise MeshFileError(f"its keyword {keyword} is not supported")
    add_arrays(mesh, mesh.blocks, {"medit:ref": references})
    if not closed:
        mesh.notes.append("it does not close with End, so check that none of it is missing")
    return mesh


def _table(keyword: str, body: str, width: int | None) -> np.ndarray:
    """Without a width, that of the last line."""
    numbers = np.fromstring(body, sep=" ")
    width = width or len(body.strip().rpartition("\n")[2].split())
    if len(numbers) == 0 or len(numbers) - 1 != numbers[0] * width:
        raise MeshFileError(
            f"it is truncated or damaged: {keyword} does not hold what it announces"
        )
    return numbers[1:].reshape(-1, width)
