"""Abaqus input files. meshio reads them, once it is kept from mixing up their sets."""

import re
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFault
from slq_fenicsx.meshing.meshio_files import blocks_of, meshio_read

# meshio knows only some element names. Physics and integration do not change the geometry.
_SAME_GEOMETRY = r"\b(?:CPS|CPE|CAX|DC2D|AC2D|M3D)([3468])[A-Z]*\b"
_SURFACES = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R"}


def read_abaqus(path: Path, scratch: Path) -> FileMesh:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    lines = [line.strip() for line in text.splitlines() if not line.lstrip().startswith("**")]
    sections = re.split(r"^\*", "\n".join(lines), flags=re.MULTILINE)[1:]
    keywords = [re.split(r"[,\n]", section)[0].strip().upper() for section in sections]
    if "INCLUDE" in keywords or keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise MeshFault("*INCLUDE and assemblies of several parts are not supported; flatten it")
    if keywords and keywords[-1] == "ELEMENT" and not text.endswith("\n"):
        raise MeshFault(
            "it looks truncated: it stops within an element line; end it with a newline"
        )

    nodes, elements, sets = ["*NODE"], [], []
    element_sets: list[str | None] = []
    set_names: list[str] = []
    for keyword, section in zip(keywords, sections, strict=True):
        header, _, body = section.strip().partition("\n")
        name = _parameter(header, "NSET" if keyword == "NSET" else "ELSET")
        if keyword == "NODE":
            nodes.append(body)
        elif keyword == "ELEMENT":
            kind = (_parameter(header, "TYPE") or "").upper()
            kind = re.sub(_SAME_GEOMETRY, lambda match: _SURFACES[match[1]], kind)
            elements.append(f"*ELEMENT, TYPE={kind}\n{body}")
            element_sets.append(name)
        elif keyword == "INSTANCE" and body.strip():
            raise MeshFault("instances that are moved or turned are not supported; flatten it")
        elif keyword in ("NSET", "ELSET") and name:
            if not re.fullmatch(r"[\d,\s]+", body):
                continue
            # A set may be listed several times, and meshio would keep only the last part.
            generate = ", GENERATE" if "GENERATE" in header.upper() else ""
            sets.append(f"*{keyword}, {keyword}={len(set_names)}{generate}\n{body}")
            set_names.append(name)
    flat = scratch / "flat.inp"
    flat.write_text("\n".join([*nodes, *elements, *sets, ""]))
    mesh = meshio_read(flat, "abaqus")

    blocks = blocks_of(mesh)
    members: dict[tuple[str, bool], list[Block]] = {}
    for block, name in zip(blocks, element_sets, strict=True):
        if name:
            members.setdefault((name, False), []).append(block)
    for index, parts in mesh.cell_sets.items():
        chosen = [Block(b.kind, b.nodes[part]) for b, part in zip(blocks, parts, strict=True)]
        members.setdefault((set_names[int(index)], False), []).extend(chosen)
    for index, points in mesh.point_sets.items():
        block = Block("vertex", np.asarray(points, dtype=np.int64)[:, None])
        members.setdefault((set_names[int(index)], True), []).append(block)
    # A set that is partly made of other sets would be incomplete, so it is not offered.
    nested = {
        _parameter(section.partition("\n")[0], keyword)
        for keyword, section in zip(keywords, sections, strict=True)
        if keyword in ("NSET", "ELSET") and re.search(r"[^\d,\s]", section.partition("\n")[2])
    }
    groups = [
        FileGroup(None, name, parts, node_set)
        for (name, node_set), parts in members.items()
        if name not in nested
    ]
    # The format has no counts and no end mark, so this is the only trace of a cut between lines.
    unused = len(mesh.points) - len({node for block in blocks for node in block.nodes.flat})
    notes = [f"{unused} nodes belong to no element, so check that none of it is missing"]
    return FileMesh(mesh.points, blocks, groups, notes if unused else [])


def _parameter(header: str, name: str) -> str | None:
    match = re.search(rf",\s*{name}\s*=\s*([^,]+)", header, re.IGNORECASE)
    return match[1].strip().strip('"') if match else None
