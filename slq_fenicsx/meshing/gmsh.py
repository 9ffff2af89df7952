"""Gmsh files. meshio reads nodes and elements; the physical groups are read here, because meshio
loses those that overlap and fails on files in which only some elements have one.
"""

import re
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFault, labelled_groups
from slq_fenicsx.meshing.meshio_files import blocks_of, meshio_read


def read_gmsh(path: Path, scratch: Path) -> FileMesh:
    content = path.read_bytes()
    if not re.search(rb"\$End\w+\s*$", content[-4096:]):
        raise MeshFault("it is truncated: its last section has no end")
    sections = {name: _section(content, name) for name in ("MeshFormat", "Nodes", "Elements")}
    if missing := [name for name, body in sections.items() if body is None]:
        raise MeshFault(f"it is truncated or holds no mesh: there is no complete ${missing[0]}")
    if len(re.findall(rb"\n\$End(?:Nodes|Elements)\s", content + b"\n")) > 2:
        raise MeshFault("it repeats $Nodes or $Elements; open it in Gmsh and save it again")
    version, binary, size = (sections["MeshFormat"] or b"").split()[:3]
    bare = scratch / "bare.msh"
    with bare.open("wb") as file:
        for name, body in sections.items():
            file.writelines([f"${name}\n".encode(), body or b"", f"$End{name}\n".encode()])
    mesh = meshio_read(bare, "gmsh")
    blocks = blocks_of(mesh)
    dimensions = [cells.dim for cells in mesh.cells]

    members: dict[tuple[int, int], list[Block]] = {}
    if version.startswith(b"2"):
        labels = mesh.cell_data.get("gmsh:physical", [])
        for block, dimension, values in zip(blocks, dimensions, labels, strict=False):
            for number, parts in labelled_groups([block], [values]).items():
                members.setdefault((dimension, number), []).extend(parts)
    elif entities := _section(content, "Entities"):
        physical = _physical_tags(entities, binary == b"1", int(size), version == b"4.1")
        labels = mesh.cell_data["gmsh:geometrical"]
        for block, dimension, entity in zip(blocks, dimensions, labels, strict=True):
            for number in physical.get((dimension, int(np.max(entity, initial=0))), []):
                members.setdefault((dimension, number), []).append(block)

    names = _physical_names(_section(content, "PhysicalNames") or b"")
    groups = [FileGroup(key[1], names.get(key), parts) for key, parts in members.items() if key[1]]
    notes = ["its periodicity is ignored"] if _section(content, "Periodic") else []
    return FileMesh(mesh.points, blocks, groups, notes)


def _section(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\$%s[ \t]*\r?\n" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    return content[start.end() : end] if start and end >= 0 else None


def _physical_names(section: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(dimension), int(number)): name for dimension, number, name in lines}


def _physical_tags(
    section: bytes, binary: bool, size: int, bare_points: bool
) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by its dimension and number."""
    take = _binary_fields(section) if binary else _text_fields(section)
    count = {4: "I", 8: "Q"}[size]
    physical = {}
    for dimension, entities in enumerate(take(count, 4)):
        for _ in range(entities):
            (entity,) = take("i", 1)
            take("d", 3 if dimension == 0 and bare_points else 6)
            # The sign of a tag is an orientation.
            physical[dimension, entity] = [abs(tag) for tag in take("i", *take(count, 1))]
            if dimension > 0:
                take("i", *take(count, 1))
    return physical


def _text_fields(section: bytes) -> Callable[..., list[int]]:
    words = iter(section.split())
    return lambda code, count: [
        0 if code == "d" else int(word) for word in [next(words) for _ in range(count)]
    ]


def _binary_fields(section: bytes) -> Callable[..., list[int]]:
    position = 0

    def take(code: str, count: int) -> list[int]:
        nonlocal position
        layout = struct.Struct(f"={count}{code}")
        position += layout.size
        return list(layout.unpack_from(section, position - layout.size))

    return take
