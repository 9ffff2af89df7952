"""Reading an MSH file of either version into a mesh whose groups are its physical groups."""

import re
from pathlib import Path

from slq_fenicsx.meshing.formats.gmsh.sections import PhysicalGroupKey, find_section, read_header
from slq_fenicsx.meshing.formats.gmsh.version2 import read_version_2
from slq_fenicsx.meshing.formats.gmsh.version4 import read_version_4
from slq_fenicsx.meshing.lookup import LabelIndex
from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh

# Version 2 gives this number to the elements that are in no physical group.
_NO_GROUP = 0


def read_gmsh(path: Path, original: Path) -> FileMesh:
    """Read a Gmsh .msh file with its physical groups."""
    content = path.read_bytes()
    header = read_header(content)
    read_contents = read_version_2 if header.version < 3 else read_version_4
    contents = read_contents(content, header)

    node_index = LabelIndex(contents.node_labels)
    mesh = FileMesh(contents.points, blocks=[])
    blocks_by_group: dict[PhysicalGroupKey, list[ElementBlock]] = {}
    for labelled_block, groups in contents.blocks:
        block = ElementBlock(labelled_block.kind, node_index.positions(labelled_block.nodes))
        mesh.blocks.append(block)
        for group in groups:
            blocks_by_group.setdefault(group, []).append(block)

    names = _physical_names(content)
    for group in sorted(blocks_by_group.keys() | names.keys()):
        if group.number != _NO_GROUP:
            blocks = blocks_by_group.get(group, [])
            mesh.groups.append(FileGroup(group.number, names.get(group), blocks))
    if _is_periodic(content):
        mesh.warnings.append("its periodicity is ignored")
    return mesh


def _physical_names(content: bytes) -> dict[PhysicalGroupKey, str]:
    section = find_section(content, "PhysicalNames") or b""
    entries = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {
        PhysicalGroupKey(int(dimension), int(number)): name for dimension, number, name in entries
    }


def _is_periodic(content: bytes) -> bool:
    """Return whether $Periodic holds more than a count of zero, in text or in binary."""
    section = find_section(content, "Periodic") or b""
    return bool(section.strip(b"0\0 \r\n"))
