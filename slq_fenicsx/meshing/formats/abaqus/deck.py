"""From parts, instances and the assembly to one mesh."""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import (
    FACET_KIND,
    Block,
    FileGroup,
    FileMesh,
    MeshFileError,
    not_applied,
)
from slq_fenicsx.meshing.formats.abaqus.element_types import side
from slq_fenicsx.meshing.formats.abaqus.frames import placed
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword, read_keywords
from slq_fenicsx.meshing.formats.abaqus.scope import Members, Scope
from slq_fenicsx.meshing.formats.labels import as_blocks
from slq_fenicsx.meshing.lookup import Numbering
from slq_fenicsx.runtime.arrays import Array, Indices

_CONSTRAINTS = ("TIE", "MPC", "EQUATION", "MODELCHANGE")
_MOUNTED = re.compile(
    "BOUNDARY|MASS|NONSTRUCTURALMASS|ROTARYINERTIA|SPRING|DASHPOT|FOUNDATION|CONNECTOR|RIGIDBODY|"
    "COUPLING|KINEMATICCOUPLING|DISTRIBUTINGCOUPLING|JOINT"
)


def read_abaqus(path: Path, original: Path) -> FileMesh:
    keywords = read_keywords(path, original.parent)
    scopes = _scopes(keywords)
    starts = np.cumsum([0, *(len(scope.labels) for scope in scopes)])
    pieces = {
        scope: _Piece(scope, int(start)) for scope, start in zip(scopes, starts, strict=False)
    }
    meshed = [piece for piece in pieces.values() if piece.blocks]
    points = np.concatenate([scope.points for scope in scopes])
    mesh = FileMesh(points, [b for piece in meshed for b in piece.blocks], _groups(pieces))

    if len(meshed) > 1:
        mesh.notes.append(f"its {len(meshed)} instances are separate bodies: nothing joins them")
    if ignored := sorted({keyword.name for keyword in keywords} & {*_CONSTRAINTS}):
        mesh.notes.append(f"*{', *'.join(ignored)} is ignored")
    words = (
        keyword.parameters.get("TYPE", "").upper()
        if keyword.name == "ELEMENT"
        else f"*{keyword.name}"
        for keyword in keywords
    )
    mesh.notes += not_applied({word for word in words if _MOUNTED.match(word.lstrip("*"))})
    # The format has no counts and no end mark, so these are the only traces of a cut.
    unused = sum(piece.unused for piece in meshed)
    last = keywords[-1].name if keywords else ""
    if last in ("ELEMENT", "NODE", "NSET", "ELSET") and path.read_bytes()[-1:] not in b"\r\n":
        if unused and last == "ELEMENT":
            raise MeshFileError("it looks truncated: it stops within a line, and has unused nodes")
        mesh.notes.append("it stops within a line, so check that none of it is missing")
    if unused:
        mesh.notes.append(f"{unused} nodes belong to no element, so check that none is missing")
    return mesh


def _scopes(keywords: list[Keyword]) -> list[Scope]:
    """The model itself, then its instances."""
    instances: dict[str, Scope] = {}
    parts: dict[str, list[Keyword]] = {}
    model = Scope("", instances)
    stream = iter(keywords)

    def until(end: str) -> list[Keyword]:
        body: list[Keyword] = []
        for keyword in stream:
            if keyword.name == f"END{end}":
                return body
            body.append(keyword)
        raise MeshFileError(f"it is truncated: a *{end} has no end")

    def instantiate(name: str, body: list[Keyword]) -> Scope:
        scope = instances[name.upper()] = Scope(name, instances)
        for keyword in body:
            scope.read(keyword)
        return scope

    for keyword in stream:
        given = keyword.parameters
        if keyword.name == "PART":
            parts[given.get("NAME", "").upper()] = until("PART")
        elif keyword.name == "INSTANCE":
            keyword.allow("NAME", "PART")
            if (part := parts.get(given["PART"].upper())) is None:
                raise MeshFileError(
                    f"*INSTANCE refers to a part {given['PART']} that is not defined"
                )
            scope = instantiate(given["NAME"], part + until("INSTANCE"))
            scope.points = placed(scope.points, keyword)
        else:
            model.read(keyword)
    if parts and not instances:
        if len(parts) > 1:
            raise MeshFileError(f"it has {len(parts)} parts, and no *INSTANCE that places them")
        instantiate(*parts.popitem())
    return [model, *instances.values()]


class _Piece:
    """A scope in the numbering of the whole mesh."""

    def __init__(self, scope: Scope, start: int) -> None:
        self._scope = scope
        self._start = start
        self._index = Numbering(scope.labels)
        elements = scope.elements.items()
        by_type: dict[str, list[tuple[str, list[int], int]]] = defaultdict(list)
        for label, (kind, row) in elements:
            by_type[scope.types[label]] += [(kind, row, label)] if kind else []
        #: For each type of element: its name, its block, and the row of each label.
        self._typed = [
            (name, self._renumbered(block), Numbering(labels))
            for name, listed in by_type.items()
            for block, labels in zip(*as_blocks(listed), strict=True)
        ]
        self.blocks = [block for _, block, _ in self._typed]
        self.unused = len({*scope.labels}.difference(*(row for _, (_, row) in elements)))

    def _renumbered(self, block: Block) -> Block:
        nodes = self._index(block.nodes)
        if (nodes < 0).any():
            raise MeshFileError(
                f"an element refers to node {block.nodes[nodes < 0][0]}, which it lacks"
            )
        if block.kind == "line" and nodes.shape[1] == 3:
            nodes = _ends_first(self._scope.points, nodes)
        return Block(block.kind, nodes + self._start)

    def select(self, members: Members) -> list[Block] | None:
        """None if they are not all understood."""
        labels = members.labels
        known = self._scope.labels if members.of_nodes else self._scope.elements
        # A generated range may span far more labels than there are.
        if len(labels) > len(known) and isinstance(labels, range):
            labels = [label for label in known if label in labels]
        wanted = np.array(labels, dtype=np.int64)
        if members.of_nodes:
            return [Block("vertex", self._start + self._index.found(wanted)[:, None])]
        if members.side == "undefined":
            return None
        chosen = []
        for name, block, rows in self._typed:
            if len(nodes := block.nodes[rows.found(wanted)]):
                corners = "whole" if members.side is None else side(name, block.kind, members.side)
                if corners is None:
                    return None
                if corners == "whole":
                    chosen.append(Block(block.kind, nodes))
                else:
                    chosen.append(Block(FACET_KIND[len(corners)], nodes[:, corners]))
        return chosen


def _ends_first(points: Array, nodes: Indices) -> Indices:
    """Abaqus lists end, middle, end, but meshio writes the middle last. The ends are farthest."""
    orders = nodes[:, [[0, 2, 1], [0, 1, 2]]]
    lengths = np.linalg.norm(points[orders[..., 0]] - points[orders[..., 1]], axis=2)
    return orders[np.arange(len(nodes)), lengths.argmax(axis=1)]


def _groups(pieces: dict[Scope, _Piece]) -> list[FileGroup]:
    """A name that several scopes use is the assembly's. The others become instance.name."""
    uses = Counter(name for scope in pieces for name in {name for _, name in scope.sets})
    groups = []
    for scope in pieces:
        for (kind, key), found in scope.sets.items():
            name = f"{scope.name}.{found.name}" if scope.name and uses[key] > 1 else found.name
            if kind == "SURFACE" and ("ELSET", key) in scope.sets:
                name += ":surface"
            parts = [pieces[members.scope].select(members) for members in found.members]
            blocks = [] if None in parts else [block for part in parts for block in part or ()]
            node_set = any(members.of_nodes for members in found.members)
            groups.append(FileGroup(None, name, blocks, node_set))
    return groups
