"""From the numbers by which files label nodes and elements to indices and groups."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh
from slq_fenicsx.runtime.arrays import Indices

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds", "mat_id")
_NOT_TAGS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")
_MOST_TAG_VALUES = 1000


def labelled(blocks: list[Block], labels: Iterable[Indices]) -> dict[int, list[Block]]:
    """The elements that carry each label."""
    groups: dict[int, list[Block]] = {}
    for block, values in zip(blocks, labels, strict=True):
        order = np.argsort(values, kind="stable")
        distinct, starts = np.unique(values[order], return_index=True)
        for value, rows in zip(distinct, np.split(block.nodes[order], starts[1:]), strict=False):
            groups.setdefault(int(value), []).append(Block(block.kind, rows))
    return groups


def add_arrays(mesh: FileMesh, blocks: list[Block], arrays: dict[str, list[NDArray]]) -> None:
    """Integer cell data as tags: the likeliest array by number, and any other as "array:value"."""
    usable = {}
    for name, parts in arrays.items():
        if name in _NOT_TAGS or [p.size for p in parts] != [len(b.nodes) for b in blocks]:
            continue
        values = np.concatenate([[], *parts], axis=None)
        known = name in _TAG_ARRAYS
        if not (all(p.dtype.kind in "iu" for p in parts) or (known and (values % 1 == 0).all())):
            continue
        if known or len(np.unique(values)) <= _MOST_TAG_VALUES:
            usable[name] = [part.ravel().astype(np.int64) for part in parts]
        else:
            mesh.notes.append(f"its array {name} has over {_MOST_TAG_VALUES} values, so is no tag")
    preferred = [name for name in _TAG_ARRAYS if name in usable]
    numbered = preferred[:1] or (list(usable) if len(usable) == 1 else [])
    for name, labels in usable.items():
        for value, members in labelled(blocks, labels).items():
            if name in numbered:
                mesh.groups.append(FileGroup(value, None, members, array=name))
            else:
                mesh.groups.append(FileGroup(None, f"{name}:{value}", members))


def as_blocks(elements: Iterable[tuple[str, list[int], int]]) -> tuple[list[Block], list[Indices]]:
    """From the kind, nodes and label of each element to blocks, and the labels of their rows."""
    rows: dict[tuple[str, int], list[list[int]]] = {}
    for kind, nodes, label in elements:
        rows.setdefault((kind, len(nodes)), []).append([*nodes, label])
    tables = [(kind, np.array(table, dtype=np.int64)) for (kind, _), table in rows.items()]
    return [Block(kind, table[:, :-1]) for kind, table in tables], [t[:, -1] for _, t in tables]
