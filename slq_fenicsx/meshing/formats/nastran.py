"""Nastran bulk data. meshio ignores the coordinate system of a node and any element that it does
not know, and never returns from some truncated files.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFault
from slq_fenicsx.meshing.formats.labels import Numbering, as_blocks, labelled

# For each kind and its greatest number of nodes, the cards.
_TYPES = {
    ("line", 2): "CBAR CBEAM CROD CTUBE",
    ("triangle", 3): "CTRIA3 CTRIAR",
    ("triangle", 6): "CTRIA6",
    ("quad", 4): "CQUAD4 CQUADR CSHEAR",
    ("quad", 8): "CQUAD8",
    ("quad", 9): "CQUAD CQUAD9",
    ("tetra", 10): "CTETRA",
    ("pyramid", 13): "CPYRA CPYRAM",
    ("wedge", 15): "CPENTA",
    ("hexahedron", 20): "CHEXA",
}
_KINDS = {card: kind for kind, cards in _TYPES.items() for card in cards.split()}
_NOT_CELLS = re.compile(r"C(ORD|ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|BARAO)\w*")
_MOVES_NODES = ("GRDSET", "INCLUDE", "EGRID", "GRIDB", "GRIDF", "GRIDG", "GRIDS")


def read_nastran(path: Path, original: Path) -> FileMesh:
    text = path.read_text(encoding="utf-8-sig", errors="replace").upper()
    *control, bulk = re.split(r"(?m)^\s*BEGIN\s+BULK.*$", text)
    bulk, *closed = re.split(r"(?m)^\s*ENDDATA", bulk)
    if not closed and (control or not text.endswith("\n")):
        raise MeshFault("it is truncated, or not Nastran bulk data: there is no ENDDATA")
    labels, points, elements, sets = [], [], [], []
    for name, *fields in _cards(bulk):
        fields += [""] * 8
        if name == "GRID":
            if int(fields[1] or 0):
                raise MeshFault(f"GRID {fields[0]} is in a coordinate system of its own (CP)")
            labels.append(int(fields[0]))
            points.append([_real(field) for field in fields[2:5]])
        elif name in _KINDS:
            kind, most = _KINDS[name]
            nodes = [int(field) for field in fields[2 : 2 + most] if field not in ("", "0")]
            elements.append((kind, nodes, int(fields[1] or 0)))
        elif name in ("SET1", "SET3"):
            sets.append(FileGroup(None, f"{name} {fields[0]}", []))
        elif name.startswith((*_MOVES_NODES, "=", "BEGIN")) or (
            name.startswith("C") and not _NOT_CELLS.fullmatch(name)
        ):
            raise MeshFault(f"its card {name} is not supported; export plain GRID and cell cards")
    index, (blocks, properties) = Numbering(labels), as_blocks(elements)
    blocks = [Block(block.kind, index(block.nodes)) for block in blocks]
    groups = [FileGroup(n, None, parts) for n, parts in labelled(blocks, properties).items() if n]
    notes = [] if closed else ["it does not close with ENDDATA, so check that none is missing"]
    return FileMesh(np.array(points), blocks, groups + sets, notes)


def _cards(bulk: str) -> Iterator[list[str]]:
    """Each card's name and fields, from small, large or free fields, with continued lines."""
    card: list[str] = []
    for line in filter(str.strip, (line.partition("$")[0] for line in bulk.splitlines())):
        free, line = "," in line[:10], line.expandtabs(8)
        head = line.partition(",")[0] if free else line[:8]
        count, width = (4, 16) if "*" in head else (8, 8)
        if free:
            fields = line.split(",")[1:]
            if len(fields) > count and not re.fullmatch(r"\s*\d+\s*", fields[-1]):
                fields.pop()
            fields += [""] * (-len(fields) % count)
        else:
            fields = [line[start : start + width] for start in range(8, 72, width)]
        if head.strip() and head[0] not in "+*":
            yield from [card] if card else []
            card = [head.strip(" *")]
        card += [field.strip() for field in fields] if card else []
    yield from [card] if card else []


def _real(field: str) -> float:
    """1.5-3 stands for 1.5E-3."""
    return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")) or 0)
