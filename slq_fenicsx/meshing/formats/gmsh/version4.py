"""Nodes and elements in versions 4.0 and 4.1 of the MSH format.

Both come in blocks, one for each geometric entity (a point, curve, surface or volume). Physical
groups are made of such entities.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.formats.gmsh.element_types import element_type
from slq_fenicsx.meshing.formats.gmsh.sections import (
    CType,
    MshContents,
    MshHeader,
    PhysicalBlock,
    PhysicalGroupKey,
    RecordField,
    SectionReader,
    find_section,
    require_section,
)
from slq_fenicsx.meshing.records import ElementBlock
from slq_fenicsx.runtime.arrays import Array, Indices


class _GeometricEntity(NamedTuple):
    """The identity of a point, curve, surface or volume of the geometry."""

    dimension: int
    number: int


class _EntityBlockHeader(NamedTuple):
    """The header of a block of nodes or elements.

    In $Elements, `type_code` is the element type. In $Nodes, it is nonzero if the nodes have
    parametric coordinates.
    """

    entity: _GeometricEntity
    type_code: int
    length: int


type _GroupsByEntity = dict[_GeometricEntity, list[PhysicalGroupKey]]


def read_version_4(content: bytes, header: MshHeader) -> MshContents:
    """Read the nodes and elements of a file of version 4.0 or 4.1."""
    is_4_1 = header.version == 4.1

    def open_section(name: str) -> SectionReader:
        return SectionReader(require_section(content, name), header.is_binary, header.size_t_bytes)

    groups: _GroupsByEntity = {}
    if find_section(content, "Entities"):
        groups |= _read_entities(open_section("Entities"), is_4_1, partitioned=False)
    if find_section(content, "PartitionedEntities"):
        groups |= _read_entities(open_section("PartitionedEntities"), is_4_1, partitioned=True)
    node_labels, points = _read_nodes(open_section("Nodes"), is_4_1)
    blocks = _read_elements(open_section("Elements"), is_4_1, groups)
    return MshContents(node_labels, points, blocks)


def _read_entities(reader: SectionReader, is_4_1: bool, partitioned: bool) -> _GroupsByEntity:
    """Return the physical groups of each entity in $Entities or $PartitionedEntities."""
    if partitioned:
        _partition_count, ghost_count = reader.read_integers("size_t", 2)
        # Each ghost entity has a number and a partition.
        reader.skip("int", 2 * ghost_count)

    groups_by_entity = {}
    entity_counts = reader.read_integers("size_t", 4)
    for dimension, entity_count in enumerate(entity_counts):
        for _ in range(entity_count):
            entity = _GeometricEntity(dimension, reader.read_integer("int"))
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _parent_number = reader.read_integers("int", 2)
                _partitions = reader.read_counted_integers()
            # Version 4.1 gives a point its coordinates. All else has a bounding box.
            reader.skip("double", 3 if dimension == 0 and is_4_1 else 6)
            physical_tags = reader.read_counted_integers()
            if dimension > 0:
                _bounding_entities = reader.read_counted_integers()

            is_cut_between_partitions = parent_dimension != dimension
            if is_cut_between_partitions:
                physical_tags = []
            # The sign of a tag is an orientation.
            groups_by_entity[entity] = [
                PhysicalGroupKey(dimension, abs(tag)) for tag in physical_tags
            ]
    return groups_by_entity


def _block_headers(reader: SectionReader, is_4_1: bool) -> Iterator[_EntityBlockHeader]:
    """Yield each block's header in $Nodes or $Elements. The caller reads its data in between."""
    # The total count follows, and in version 4.1 the lowest and the highest label.
    block_count, *_ = reader.read_integers("size_t", 4 if is_4_1 else 2)
    for _ in range(block_count):
        if is_4_1:
            dimension, number, type_code = reader.read_integers("int", 3)
        else:
            number, dimension, type_code = reader.read_integers("int", 3)
        length = reader.read_integer("size_t")
        yield _EntityBlockHeader(_GeometricEntity(dimension, number), type_code, length)


def _read_nodes(reader: SectionReader, is_4_1: bool) -> tuple[Indices, Array]:
    """Return the labels and the coordinates of the nodes."""
    all_labels = [np.zeros((0, 1), dtype=np.int64)]
    all_points = [np.zeros((0, 3))]
    for header in _block_headers(reader, is_4_1):
        parametric_count = header.entity.dimension if header.type_code else 0
        coordinate_field = RecordField("double", 3 + parametric_count)
        if is_4_1:
            (labels,) = reader.read_records(header.length, RecordField("size_t", 1))
            (coordinates,) = reader.read_records(header.length, coordinate_field)
        else:
            labels, coordinates = reader.read_records(
                header.length, RecordField("int", 1), coordinate_field
            )
        all_labels.append(labels)
        all_points.append(coordinates[:, :3])
    return np.concatenate(all_labels).ravel(), np.concatenate(all_points)


def _read_elements(
    reader: SectionReader, is_4_1: bool, groups: _GroupsByEntity
) -> list[PhysicalBlock]:
    label_type: CType = "size_t" if is_4_1 else "int"
    blocks = []
    for header in _block_headers(reader, is_4_1):
        kind, node_count = element_type(header.type_code)
        _element_labels, nodes = reader.read_records(
            header.length, RecordField(label_type, 1), RecordField(label_type, node_count)
        )
        blocks.append(PhysicalBlock(ElementBlock(kind, nodes), groups.get(header.entity, [])))
    return blocks
