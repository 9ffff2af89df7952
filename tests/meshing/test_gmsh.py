"""Gmsh's MSH files: the variants of the format, physical groups, and the table of element types."""

import re
import struct

import numpy as np
import pytest
from meshio.gmsh import gmsh_to_meshio_type

import slq_fenicsx as slq
from mesh_files import (
    LEFT_EDGES,
    QUADS,
    SQUARE,
    dofs_and_measure,
    numbered_lines,
    table_lines,
    tag_counts,
    write_file,
)
from slq_fenicsx.meshing.elements import VERTEX_COUNT
from slq_fenicsx.meshing.formats.gmsh.element_types import ELEMENT_TYPES

# Gmsh's element type numbers.
LINE = 1
QUAD = 3


def text_msh(version, **sections):
    """Build a text file from its sections, with the name "left" for the physical curve 7."""
    common = {"MeshFormat": f"{version} 0 8\n", "PhysicalNames": '1\n1 7 "left"\n'}
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in (common | sections).items())


# The unit square as the surface 1, and its left edge as the curve 4 in the physical group 7.
BOUNDING_BOX = "0 0 0 1 1 0"
ENTITIES = f"0 1 1 0\n4 {BOUNDING_BOX} 1 7 0\n1 {BOUNDING_BOX} 0 0\n"
NODE_LABEL_LINES = table_lines(np.arange(1, 10)[:, None])
NODE_LINES = numbered_lines(SQUARE, separator=" ")
EDGE_LINES = numbered_lines(LEFT_EDGES + 1, separator=" ")
QUAD_LINES = numbered_lines(QUADS + 1, separator=" ")
ELEMENTS_4_1 = f"2 6 1 6\n1 4 {LINE} 2\n{EDGE_LINES}2 1 {QUAD} 4\n{QUAD_LINES}"

VARIANTS = {
    "4.0": text_msh(
        4,
        Entities=ENTITIES,
        Nodes=f"1 9\n1 2 0 9\n{NODE_LINES}",
        Elements=f"2 6\n4 1 {LINE} 2\n{EDGE_LINES}1 2 {QUAD} 4\n{QUAD_LINES}",
    ),
    "parametric": text_msh(
        4.1,
        Entities=ENTITIES,
        Nodes=f"1 9 1 9\n2 1 1 9\n{NODE_LABEL_LINES}{table_lines(SQUARE, suffix=' 0.3 0.6')}",
        Elements=ELEMENTS_4_1,
    ),
    "partitioned": text_msh(
        4.1,
        Entities="0 0 0 0\n",
        PartitionedEntities=(
            f"2\n0\n0 1 1 0\n4 1 9 1 1 {BOUNDING_BOX} 1 7 0\n1 2 9 1 1 {BOUNDING_BOX} 0 0\n"
        ),
        Nodes=f"1 9 1 9\n2 1 0 9\n{NODE_LABEL_LINES}{table_lines(SQUARE)}",
        Elements=ELEMENTS_4_1,
    ),
    "some elements without tags": text_msh(
        2.2,
        Nodes=f"9\n{NODE_LINES}",
        Elements=f"7\n1 {LINE} 0 2 3\n2 {LINE} 1 7 1 4\n3 {LINE} 1 7 4 7\n"
        + numbered_lines([[QUAD, 0, *quad] for quad in QUADS + 1], first=4, separator=" "),
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_same_mesh_and_tag(shared_path, variant):
    file = write_file(shared_path / "a.msh", VARIANTS[variant])
    assert dofs_and_measure(file, fixed=["left"]) == (6, 1.0)


# The files below have the lower half of the square in two groups, and the upper half in none.
PHYSICAL_NAMES = '$PhysicalNames\n3\n1 5 "left"\n2 1 "lower"\n2 2 "both"\n$EndPhysicalNames\n'
NODE_LABELS_WITH_GAPS = 10 * np.arange(9) + 7


def overlapping_groups_2_2():
    """Build a file of version 2.2, which lists an element once for each group that it is in."""
    node_lines = [
        f"{label} {x} {y} 0" for label, (x, y, _) in zip(NODE_LABELS_WITH_GAPS, SQUARE, strict=True)
    ]
    element_lines = []
    for element_type, group, elements in (
        (QUAD, 1, QUADS[:2]),
        (QUAD, 2, QUADS[:2]),
        (QUAD, 0, QUADS[2:]),
        (LINE, 5, LEFT_EDGES),
    ):
        for nodes in NODE_LABELS_WITH_GAPS[elements]:
            label = len(element_lines) + 1
            element_lines.append(f"{label} {element_type} 2 {group} 1 {' '.join(map(str, nodes))}")
    lines = ["$Nodes", "9", *node_lines, "$EndNodes"]
    lines += ["$Elements", "8", *element_lines, "$EndElements\n"]
    return f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{PHYSICAL_NAMES}" + "\r\n".join(lines)


def overlapping_groups_4_1(binary):
    """Build a text or binary file of version 4.1, whose entities list their groups."""

    def encode(struct_code, values):
        if binary:
            return struct.pack(f"={len(values)}{struct_code}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def ints(*values):
        return encode("i", values)

    def sizes(*values):
        return encode("Q", values)

    def entity(number, groups):
        bounding_box = encode("d", [0.0] * 6)
        return ints(number) + bounding_box + sizes(len(groups)) + ints(*groups) + sizes(0)

    def element_block(dimension, entity_number, element_type, elements):
        header = ints(dimension, entity_number, element_type) + sizes(len(elements))
        return header + b"".join(sizes(1, *nodes) for nodes in NODE_LABELS_WITH_GAPS[elements])

    def section(name, *parts):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name)

    mesh_format = b"4.1 1 8\n" + ints(1) if binary else b"4.1 0 8"
    entities = section(
        b"Entities",
        sizes(0, 1, 2, 0),
        entity(1, groups=[-5]),
        entity(1, groups=[1, 2]),
        entity(2, groups=[]),
    )
    nodes = section(
        b"Nodes",
        sizes(1, 9, 7, 87),
        ints(2, 1, 0),
        sizes(9, *NODE_LABELS_WITH_GAPS),
        encode("d", SQUARE.ravel()),
    )
    elements = section(
        b"Elements",
        sizes(3, 6, 1, 6),
        element_block(1, 1, LINE, LEFT_EDGES),
        element_block(2, 1, QUAD, QUADS[:2]),
        element_block(2, 2, QUAD, QUADS[2:]),
    )
    header = section(b"MeshFormat", mesh_format)
    return header + PHYSICAL_NAMES.encode() + entities + nodes + elements


@pytest.mark.parallel
@pytest.mark.parametrize(
    "content",
    [
        overlapping_groups_2_2(),
        overlapping_groups_4_1(binary=False),
        overlapping_groups_4_1(binary=True),
    ],
    ids=["2.2", "4.1 text", "4.1 binary"],
)
def test_partial_and_overlapping_physical_groups(shared_path, content):
    file = write_file(shared_path / "a.msh", content)
    assert tag_counts(file) == {"lower (1)": 2, "both (2)": 2, "left (5)": 2}
    assert tag_counts(file, refine=2) == {"lower (1)": 32, "both (2)": 32, "left (5)": 8}
    tagged = {"fixed": ["Left"], "control_region": ["lower", 2]}
    assert dofs_and_measure(file, refine=1, **tagged) == (20, 1.0)
    with pytest.raises(slq.InputError, match="did you mean lower"):
        dofs_and_measure(file, cost_region="lowr")


@pytest.mark.parallel
def test_a_repeated_section_is_refused(shared_path):
    repeated = re.sub(r"(?s)\$Elements.*", r"\g<0>\g<0>", overlapping_groups_2_2())
    with pytest.raises(slq.InputError, match="repeats"):
        slq.read_mesh(write_file(shared_path / "a.msh", repeated))


def test_element_types_agree_with_meshio():
    expected = {}
    for type_number, meshio_name in gmsh_to_meshio_type.items():
        # meshio appends the number of nodes to the kind, except at first order.
        kind, node_count = re.fullmatch(r"(\D+)(\d*)", meshio_name).groups()
        expected[type_number] = (kind, int(node_count or VERTEX_COUNT[kind]))
    assert expected == ELEMENT_TYPES
