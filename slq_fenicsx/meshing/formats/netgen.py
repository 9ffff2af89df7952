"""Netgen's .vol files. Of the boundaries that share a name, meshio keeps only the last.

A file is a series of sections. Each has its title on a line of its own, and most then have a count
and one line for each entry.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION
from slq_fenicsx.meshing.formats.labels import LabelledElement, collect_blocks, group_by_label
from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.runtime.arrays import Indices

#: For the title of each section, the words on each of its lines.
type _Sections = dict[str, list[list[str]]]

_SURFACE_KIND_BY_NODE_COUNT = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_VOLUME_KIND_BY_NODE_COUNT = {
    4: "tetra",
    10: "tetra",
    5: "pyramid",
    13: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
}
_ELEMENT_SECTIONS = re.compile(
    r"pointelements|edgesegments(gi[23]?)?|surfaceelements(gi|uv)?|volumeelements"
)
_OTHER_KNOWN_SECTIONS = re.compile(
    r"mesh3d|dimension|geomtype|points|materials|(bc|cd\d)names|identification\w+|singular\w+"
    r"|face_\w+|(face|edge)descriptors|curvedelements"
)
# In these sections an edge in space has its own number. In older ones it has only that of a face.
_NUMBERED_EDGE_SECTIONS = ("edgesegmentsgi2", "edgesegmentsgi3")
# The column of edgesegmentsgi2 that holds the number of an edge in space.
_EDGE_NUMBER_COLUMN = 8

_COMMENT = re.compile(r"(?m)^\s*#.*")
_SECTION_TITLE = re.compile(r"(?m)^([a-z]\w+)[ \t]*$")
_IDENTIFICATION_NAMES = re.compile(
    r"(?ms)^identificationnames\s+(?P<count>\d+)[ \t]*\n(?P<rest_of_file>.*)"
)


def read_netgen(path: Path, original: Path) -> FileMesh:
    """Read a Netgen .vol file, whose domains, boundaries and sheet edges become groups."""
    sections = _parse_sections(path.read_text(encoding="utf-8-sig", errors="replace"))
    dimension = int(sections["dimension"][0][0]) if "dimension" in sections else 3
    blocks, labels = collect_blocks(_parse_elements(sections, dimension))
    points = np.array(_counted_rows(sections, "points"), dtype=np.float64)
    mesh = FileMesh(points, blocks, _build_groups(sections, dimension, blocks, labels))

    if "identifications" in sections and sections["identifications"][0] != ["0"]:
        mesh.warnings.append("its periodicity is ignored")
    if "curvedelements" in sections:
        mesh.warnings.append("its curved cells are straightened: only their corners are used")
    return mesh


def _parse_sections(content: str) -> _Sections:
    """Split a file into its sections, and check that it is complete and that all are known."""
    text, end_mark, _ = content.partition("endmesh")
    text = _COMMENT.sub("", text)
    text = _IDENTIFICATION_NAMES.sub(_drop_identification_names, text)
    _, *titles_and_bodies = _SECTION_TITLE.split(text)
    titles = titles_and_bodies[::2]
    bodies = titles_and_bodies[1::2]
    sections = {}
    for title, body in zip(titles, bodies, strict=True):
        sections[title] = [line.split() for line in body.splitlines() if line.strip()]

    # Old files have no end mark and no geomtype, and stop after their points.
    ends_after_points = titles[-1:] == ["points"] and text.endswith("\n")
    is_complete_old_file = ends_after_points and "geomtype" not in sections
    if "mesh3d" not in sections or not (end_mark or is_complete_old_file):
        raise MeshFileError("it is truncated, or not a Netgen file: it lacks mesh3d or endmesh")
    for title in sections:
        if not (_ELEMENT_SECTIONS.fullmatch(title) or _OTHER_KNOWN_SECTIONS.fullmatch(title)):
            raise MeshFileError(f"its section {title} is not supported; export it in Gmsh's format")
    return sections


def _drop_identification_names(match: re.Match[str]) -> str:
    """Remove the names of identifications, which stand alone on their lines like section titles."""
    name_count = int(match["count"])
    lines = match["rest_of_file"].split("\n")
    return "\n".join(lines[name_count:])


def _counted_rows(sections: _Sections, title: str) -> list[list[str]]:
    """Return the rows of a section, after checking them against the count that precedes them."""
    count_row, *rows = sections[title]
    count = count_row[0]
    if len(rows) != int(count):
        raise MeshFileError(f"its section {title} has {len(rows)} lines for {count} entries")
    return rows


def _parse_elements(sections: _Sections, dimension: int) -> Iterator[LabelledElement]:
    """Yield all elements, each labelled by the number of its domain, boundary or edge."""
    for title in sections:
        if not _ELEMENT_SECTIONS.fullmatch(title):
            continue
        for row in _counted_rows(sections, title):
            if title == "pointelements":
                node, label, *_ = row
                yield _element("vertex", [node], label)
            elif title.startswith("edgesegments"):
                yield _parse_edge(row, title, dimension)
            elif title.startswith("surfaceelements"):
                _surface, label, _domain_in, _domain_out, count, *nodes = row
                node_count = int(count)
                yield _element(_SURFACE_KIND_BY_NODE_COUNT[node_count], nodes[:node_count], label)
            else:
                label, count, *nodes = row
                node_count = int(count)
                yield _element(_VOLUME_KIND_BY_NODE_COUNT[node_count], nodes[:node_count], label)


def _parse_edge(row: list[str], title: str, dimension: int) -> LabelledElement:
    if title == "edgesegmentsgi3":
        # The row starts with the two nodes, and ends with the edge's number, counted from 0.
        return _element("line", row[:2], int(row[-1]) + 1)
    # The row starts with the number of a boundary or face, an unused column, and the two nodes.
    nodes = row[2:4]
    if title == "edgesegmentsgi2" and dimension == 3:
        has_edge_number = len(row) > _EDGE_NUMBER_COLUMN
        return _element("line", nodes, row[_EDGE_NUMBER_COLUMN] if has_edge_number else 0)
    return _element("line", nodes, row[0])


def _element(kind: str, node_words: list[str], label: str | int) -> LabelledElement:
    """Build an element from the words of a file, which counts its nodes from 1."""
    return LabelledElement(kind, [int(word) - 1 for word in node_words], int(label))


def _build_groups(
    sections: _Sections, dimension: int, blocks: list[ElementBlock], labels: list[Indices]
) -> list[FileGroup]:
    """Group the domains, the boundaries and, of a sheet in space, the edges, with their names."""
    name_sections = {dimension: "materials", dimension - 1: "bcnames"}
    is_sheet = dimension == 3 and all(DIMENSION[block.kind] < 3 for block in blocks)
    has_edge_groups = is_sheet and any(title in sections for title in _NUMBERED_EDGE_SECTIONS)
    if has_edge_groups:
        name_sections[1] = "cd2names"

    groups = []
    for group_dimension, title in name_sections.items():
        names = {int(number): " ".join(words) for number, *words in _name_rows(sections, title)}
        selected = [k for k, block in enumerate(blocks) if DIMENSION[block.kind] == group_dimension]
        members = group_by_label([blocks[k] for k in selected], [labels[k] for k in selected])
        for number, member_blocks in members.items():
            groups.append(FileGroup(number, names.get(number) or None, member_blocks))

    if not has_edge_groups:
        # Named edges are left empty, so that their loss is reported by a warning.
        edge_names = {" ".join(words) for _, *words in _name_rows(sections, "cd2names")}
        for name in sorted(edge_names - {"", "default"}):
            groups.append(FileGroup(number=None, name=name, blocks=[]))
    return groups


def _name_rows(sections: _Sections, title: str) -> list[list[str]]:
    """Return the rows of an optional section of names, each a number and the words of a name."""
    return sections.get(title, [])[1:]
