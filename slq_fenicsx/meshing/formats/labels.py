"""Collecting elements into blocks, and grouping them by the integers that a file gives them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh
from slq_fenicsx.runtime.arrays import Indices

# The arrays of cell data in which common tools store tags, in order of preference.
_KNOWN_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds", "mat_id")
# Integer arrays that tools write for their own bookkeeping.
_BOOKKEEPING_ARRAYS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")
# A heuristic: an unknown array with more distinct values than this is a numbering, not a tag.
_MAX_TAG_VALUES = 1000


class LabelledElement(NamedTuple):
    """One element with an integer attached, such as its physical group or its property number."""

    kind: str
    nodes: list[int]
    label: int


def collect_blocks(
    elements: Iterable[LabelledElement],
) -> tuple[list[ElementBlock], list[Indices]]:
    """Collect elements into one block for each kind and number of nodes.

    Returns:
        The blocks, and for each block the labels of its elements, shape (elements,).
    """
    rows_by_type: dict[tuple[str, int], list[list[int]]] = {}
    for kind, nodes, label in elements:
        rows_by_type.setdefault((kind, len(nodes)), []).append([*nodes, label])

    blocks = []
    labels: list[Indices] = []
    for (kind, node_count), rows in rows_by_type.items():
        table = np.array(rows, dtype=np.int64)
        blocks.append(ElementBlock(kind, table[:, :node_count]))
        labels.append(table[:, node_count])
    return blocks, labels


def group_by_label(
    blocks: list[ElementBlock], labels: Iterable[Indices]
) -> dict[int, list[ElementBlock]]:
    """Return the elements that carry each label, given one array of labels for each block."""
    groups: dict[int, list[ElementBlock]] = {}
    for block, block_labels in zip(blocks, labels, strict=True):
        order = np.argsort(block_labels, kind="stable")
        distinct_labels, starts = np.unique(block_labels[order], return_index=True)
        nodes_by_label = np.split(block.nodes[order], starts[1:])
        # An empty block has no labels, but is split into one empty part.
        for label, nodes in zip(distinct_labels, nodes_by_label, strict=False):
            groups.setdefault(int(label), []).append(ElementBlock(block.kind, nodes))
    return groups


def add_cell_data_groups(
    mesh: FileMesh, blocks: list[ElementBlock], cell_data: dict[str, list[NDArray]]
) -> None:
    """Append to a mesh one group for each value of each integer array of cell data.

    The groups of the main array are numbered by its values. That is the preferred one among the
    known tag arrays, or else the only array. The groups of any other are named "array:value".

    Args:
        mesh: The mesh that gets the groups, and any warnings.
        blocks: The elements that the data belong to.
        cell_data: For the name of each array, its values on each block.
    """
    block_lengths = [len(block.nodes) for block in blocks]
    tag_arrays = {}
    for name, parts in cell_data.items():
        has_one_value_per_element = [part.size for part in parts] == block_lengths
        if name in _BOOKKEEPING_ARRAYS or not has_one_value_per_element:
            continue
        # The empty list allows for a file without blocks.
        values = np.concatenate([[], *parts], axis=None)
        is_known = name in _KNOWN_TAG_ARRAYS
        has_integer_type = all(part.dtype.kind in "iu" for part in parts)
        # Some tools store a known tag array as floats.
        is_integer = has_integer_type or (is_known and (values % 1 == 0).all())
        if not is_integer:
            continue
        if is_known or len(np.unique(values)) <= _MAX_TAG_VALUES:
            tag_arrays[name] = [part.ravel().astype(np.int64) for part in parts]
        else:
            mesh.warnings.append(
                f"its array {name} has over {_MAX_TAG_VALUES} values, so is no tag"
            )

    for name, labels in tag_arrays.items():
        is_main_array = _is_main_array(name, list(tag_arrays))
        for value, members in group_by_label(blocks, labels).items():
            if is_main_array:
                group = FileGroup(number=value, name=None, blocks=members, array_name=name)
            else:
                group = FileGroup(number=None, name=f"{name}:{value}", blocks=members)
            mesh.groups.append(group)


def _is_main_array(name: str, all_names: list[str]) -> bool:
    """Return whether an array is the one whose values become tag numbers."""
    for known_name in _KNOWN_TAG_ARRAYS:
        if known_name in all_names:
            return name == known_name
    return len(all_names) == 1
