"""Translating the labels of one Abaqus scope into node indices of the whole mesh."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.elements import FACET_KIND
from slq_fenicsx.meshing.formats.abaqus.element_types import side_corners
from slq_fenicsx.meshing.formats.abaqus.scope import AbaqusScope, SetMembers
from slq_fenicsx.meshing.formats.labels import LabelledElement, collect_blocks
from slq_fenicsx.meshing.lookup import LabelIndex
from slq_fenicsx.meshing.records import ElementBlock, MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices

# The permutations that put the ends of a three-node line first: Abaqus lists end, middle, end, but
# meshio writes end, end, middle.
_THREE_NODE_LINE_ORDERS = [[0, 2, 1], [0, 1, 2]]


class _TypedBlock(NamedTuple):
    """The elements of one Abaqus type, with a map from their labels to their rows."""

    type_name: str
    block: ElementBlock
    element_index: LabelIndex


class NumberedScope:
    """The elements of a scope, with their nodes numbered from `first_node` in the whole mesh.

    Attributes:
        blocks: The elements, without springs, masses and other elements that have no shape.
        unused_node_count: The number of the scope's nodes that belong to no element.
    """

    def __init__(self, scope: AbaqusScope, first_node: int) -> None:
        self._scope = scope
        self._first_node = first_node
        self._node_index = LabelIndex(scope.node_labels)

        elements_by_type: dict[str, list[LabelledElement]] = defaultdict(list)
        unused_nodes = set(scope.node_labels)
        for label, element in scope.elements.items():
            unused_nodes.difference_update(element.node_labels)
            if element.kind is not None:
                labelled = LabelledElement(element.kind, element.node_labels, label)
                elements_by_type[element.type_name].append(labelled)

        self._typed_blocks = []
        for type_name, elements in elements_by_type.items():
            blocks, labels = collect_blocks(elements)
            for block, block_labels in zip(blocks, labels, strict=True):
                typed = _TypedBlock(type_name, self._renumber(block), LabelIndex(block_labels))
                self._typed_blocks.append(typed)
        self.blocks = [typed.block for typed in self._typed_blocks]
        self.unused_node_count = len(unused_nodes)

    def select(self, members: SetMembers) -> list[ElementBlock] | None:
        """Return the nodes, elements or element sides in a set, or None if any is not understood.

        Labels that the scope does not have are skipped.
        """
        if members.is_undefined:
            return None
        labels = self._labels_as_array(members)
        if members.are_nodes:
            nodes = self._first_node + self._node_index.find(labels)
            return [ElementBlock("vertex", nodes[:, None])]

        selected = []
        for type_name, block, element_index in self._typed_blocks:
            nodes = block.nodes[element_index.find(labels)]
            if len(nodes) == 0:
                continue
            if members.side is None:
                selected.append(ElementBlock(block.kind, nodes))
                continue
            corners = side_corners(type_name, block.kind, members.side)
            if corners is None:
                return None
            if corners == "entire element":
                selected.append(ElementBlock(block.kind, nodes))
            else:
                selected.append(ElementBlock(FACET_KIND[len(corners)], nodes[:, corners]))
        return selected

    def _labels_as_array(self, members: SetMembers) -> Indices:
        labels = members.labels
        existing = self._scope.node_labels if members.are_nodes else self._scope.elements
        # A generated range may span far more labels than there are.
        if len(labels) > len(existing) and isinstance(labels, range):
            labels = [label for label in existing if label in labels]
        return np.array(labels, dtype=np.int64)

    def _renumber(self, block: ElementBlock) -> ElementBlock:
        """Replace a block's node labels by indices into the points of the whole mesh."""
        nodes = self._node_index.positions(block.nodes)
        missing_labels = block.nodes[nodes < 0]
        if len(missing_labels):
            raise MeshFileError(f"an element refers to node {missing_labels[0]}, which it lacks")
        if block.kind == "line" and nodes.shape[1] == 3:
            nodes = _put_ends_first(self._scope.points, nodes)
        return ElementBlock(block.kind, nodes + self._first_node)


def _put_ends_first(points: Array, lines: Indices) -> Indices:
    """Reorder three-node lines as end, end, middle, taking the pair farther apart for the ends."""
    candidates = lines[:, _THREE_NODE_LINE_ORDERS]
    lengths = np.linalg.norm(points[candidates[..., 0]] - points[candidates[..., 1]], axis=2)
    longest = lengths.argmax(axis=1)
    return candidates[np.arange(len(lines)), longest]
