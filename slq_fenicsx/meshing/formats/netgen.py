"""Netgen's .vol files. Of the boundaries that share a name, meshio keeps only the last."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.meshing.formats.labels import as_blocks, labelled

_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
_SOLIDS |= {10: "tetra", 13: "pyramid", 15: "wedge", 20: "hexahedron"}
_ELEMENTS = re.compile(
    r"pointelements|edgesegments(gi[23]?)?|surfaceelements(gi|uv)?|volumeelements"
)
_HARMLESS = re.compile(
    r"mesh3d|dimension|geomtype|points|materials|(bc|cd\d)names|identification\w+|singular\w+"
    r"|face_\w+|(face|edge)descriptors|curvedelements"
)
_IDENTIFICATION_NAMES = re.compile(r"(?ms)^identificationnames\s+(\d+)[ \t]*\n(.*)")
_NUMBERED_EDGES = ("edgesegmentsgi2", "edgesegmentsgi3")


def read_netgen(path: Path, original: Path) -> FileMesh:
    text, end, _ = path.read_text(encoding="utf-8-sig", errors="replace").partition("endmesh")
    text = _IDENTIFICATION_NAMES.sub(_without_names, re.sub(r"(?m)^\s*#.*", "", text))
    _, *pieces = re.split(r"(?m)^([a-z]\w+)[ \t]*$", text)
    sections = {
        name: [line.split() for line in body.splitlines() if line.strip()]
        for name, body in zip(pieces[::2], pieces[1::2], strict=True)
    }
    # Old files have no end mark, and stop after their points.
    old = pieces[-2:-1] == ["points"] and text.endswith("\n") and "geomtype" not in sections
    if "mesh3d" not in sections or not (end or old):
        raise MeshFileError("it is truncated, or not a Netgen file: it lacks mesh3d or endmesh")
    for name in sections:
        if not (_ELEMENTS.fullmatch(name) or _HARMLESS.fullmatch(name)):
            raise MeshFileError(f"its section {name} is not supported; export it in Gmsh's format")

    top = int(sections.get("dimension", [["3"]])[0][0])
    blocks, labels = as_blocks(
        element
        for name in filter(_ELEMENTS.fullmatch, sections)
        for element in _elements(name, _counted(name, sections), top)
    )
    mesh = FileMesh(np.array(_counted("points", sections), dtype=np.float64), blocks)
    named = {top: "materials", top - 1: "bcnames"}
    is_sheet = top == 3 and all(DIMENSION[block.kind] < 3 for block in blocks)
    # In the oldest files, edges in space carry only the number of a face.
    if is_sheet and sections.keys() & {*_NUMBERED_EDGES}:
        named[1] = "cd2names"
    for dimension, section in named.items():
        names = {int(row[0]): " ".join(row[1:]) or None for row in sections.get(section, [])[1:]}
        here = [k for k, block in enumerate(blocks) if DIMENSION[block.kind] == dimension]
        members = labelled([blocks[k] for k in here], [labels[k] for k in here])
        mesh.groups += [FileGroup(n, names.get(n), parts) for n, parts in members.items()]
    if "cd2names" not in named.values():
        edges = {" ".join(row[1:]) for row in sections.get("cd2names", [])[1:]}
        mesh.groups += [FileGroup(None, name, []) for name in sorted(edges - {"", "default"})]
    if sections.get("identifications", [["0"]])[0] != ["0"]:
        mesh.notes.append("its periodicity is ignored")
    if "curvedelements" in sections:
        mesh.notes.append("its curved cells are straightened: only their corners are used")
    return mesh


def _without_names(section: re.Match[str]) -> str:
    """Each name has a line of its own, and would pass for the title of a section."""
    return "\n".join(section[2].split("\n")[int(section[1]) :])


def _counted(name: str, sections: dict[str, list[list[str]]]) -> list[list[str]]:
    (count, *_), *rows = sections[name]
    if len(rows) != int(count):
        raise MeshFileError(f"its section {name} has {len(rows)} lines for {count} entries")
    return rows


def _elements(
    section: str, rows: list[list[str]], top: int
) -> Iterator[tuple[str, list[int], int]]:
    for row in rows:
        match section[0]:
            case "p":
                kind = "vertex"
                nodes = row[:1]
                label = row[1]
            case "e" if section.endswith("3"):
                kind = "line"
                nodes = row[:2]
                label = str(int(row[-1]) + 1)
            case "e" if section.endswith("2") and top == 3:
                kind = "line"
                nodes = row[2:4]
                label = row[8] if len(row) > 8 else "0"
            case "e":
                kind = "line"
                nodes = row[2:4]
                label = row[0]
            case "s":
                kind = _SURFACES[int(row[4])]
                nodes = row[5 : 5 + int(row[4])]
                label = row[1]
            case _:
                kind = _SOLIDS[int(row[1])]
                nodes = row[2 : 2 + int(row[1])]
                label = row[0]
        yield kind, [int(node) - 1 for node in nodes], int(label)
