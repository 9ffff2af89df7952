"""Nodes and elements in version 2 of the MSH format, where each element names its own group."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION
from slq_fenicsx.meshing.formats.gmsh.element_types import element_type
from slq_fenicsx.meshing.formats.gmsh.sections import (
    MshContents,
    MshHeader,
    PhysicalBlock,
    PhysicalGroupKey,
    RecordField,
    SectionReader,
    find_section,
    require_section,
)
from slq_fenicsx.meshing.formats.labels import LabelledElement, collect_blocks, group_by_label
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices

# A node is given by its label, x, y and z. Parametric coordinates may follow.
_WORDS_PER_NODE = 4
# Three integers precede each element of a text file, and each run of elements of a binary one.
_ELEMENT_HEADER_LENGTH = 3


def read_version_2(content: bytes, header: MshHeader) -> MshContents:
    """Read the nodes and elements of a file of version 2."""
    node_labels, points = _read_nodes(content, header.is_binary)
    blocks = _read_elements(require_section(content, "Elements"), header.is_binary)
    return MshContents(node_labels, points, blocks)


def _read_nodes(content: bytes, is_binary: bool) -> tuple[Indices, Array]:
    """Return the labels and the coordinates of the nodes."""
    parametric_section = find_section(content, "ParametricNodes")
    if not parametric_section:
        section = require_section(content, "Nodes")
    elif is_binary:
        raise MeshFileError("binary $ParametricNodes are not supported; save it as version 4.1")
    else:
        lines = parametric_section.splitlines()
        section = b"\n".join(b" ".join(line.split()[:_WORDS_PER_NODE]) for line in lines)
    count_line, _, section = section.partition(b"\n")
    labels, points = SectionReader(section, is_binary).read_records(
        int(count_line), RecordField("int", 1), RecordField("double", 3)
    )
    return labels.ravel(), points


def _read_elements(section: bytes, is_binary: bool) -> list[PhysicalBlock]:
    count_line, _, body = section.partition(b"\n")
    if is_binary:
        int32 = np.dtype("<i4")
        integers = np.frombuffer(body, int32, count=len(body) // int32.itemsize)
    else:
        integers = np.fromstring(body, int, sep=" ")
    blocks, physical_numbers = collect_blocks(
        _parse_elements(integers.tolist(), int(count_line), is_binary)
    )

    physical_blocks = []
    for number, members in group_by_label(blocks, physical_numbers).items():
        for block in members:
            group = PhysicalGroupKey(DIMENSION[block.kind], number)
            physical_blocks.append(PhysicalBlock(block, [group]))
    return physical_blocks


def _parse_elements(integers: list[int], count: int, is_binary: bool) -> Iterator[LabelledElement]:
    """Yield the elements of $Elements, each labelled by its physical group, or by 0 if it has none.

    A text file has `label type tag_count tags… nodes…` for each element. A binary file has
    `type run_length tag_count` for each run of like elements, and `label tags… nodes…` for each
    element of the run. The first tag is the physical group, and its sign is an orientation.
    """
    position = 0
    remaining = count
    while remaining > 0 and position + _ELEMENT_HEADER_LENGTH <= len(integers):
        header = integers[position : position + _ELEMENT_HEADER_LENGTH]
        position += _ELEMENT_HEADER_LENGTH
        if is_binary:
            type_number, run_length, tag_count = header
            tags_offset = 1
        else:
            _label, type_number, tag_count = header
            run_length = 1
            tags_offset = 0
        kind, node_count = element_type(type_number)
        nodes_offset = tags_offset + tag_count
        record_length = nodes_offset + node_count
        if run_length < 1 or tag_count < 0 or position + run_length * record_length > len(integers):
            break

        for _ in range(run_length):
            record = integers[position : position + record_length]
            position += record_length
            physical_number = abs(record[tags_offset]) if tag_count else 0
            yield LabelledElement(kind, record[nodes_offset:], physical_number)
        remaining -= run_length

    has_surplus_text = not is_binary and position < len(integers)
    if remaining != 0 or has_surplus_text:
        raise MeshFileError("it is damaged: $Elements does not hold what it announces")
