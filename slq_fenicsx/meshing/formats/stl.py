"""STL files, through meshio, once they are known to be whole."""

import re
from pathlib import Path

import meshio
import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFault


def read_stl(path: Path, original: Path) -> FileMesh:
    content = path.read_bytes()
    binary = len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    solids = [] if binary else re.findall(rb"(?ms)^\s*solid([^\n]*)(.*?)^\s*endsolid", content)
    counts = [body.count(b"endfacet") for _, body in solids]
    if not binary and (not solids or sum(counts) != content.count(b"outer loop")):
        raise MeshFault("it is truncated, or not STL: it has neither endsolid nor its stated size")
    # meshio's test for a binary file overflows on text.
    with np.errstate(over="ignore"):
        read = meshio.stl.read(path)
    mesh = FileMesh(read.points, [Block("triangle", c.data.astype(np.int64)) for c in read.cells])
    if len(solids) > 1:
        parts = np.split(mesh.blocks[0].nodes, np.cumsum(counts)[:-1])
        for number, ((title, _), rows) in enumerate(zip(solids, parts, strict=True), start=1):
            name = title.decode(errors="replace").strip() or None
            mesh.groups.append(FileGroup(number, name, [Block("triangle", rows)]))
    return mesh
