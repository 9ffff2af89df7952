"""From parts, instances and the assembly to one mesh."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from slq_fenicsx.meshing.elements import FACET_KIND, Block, FileGroup, FileMesh, MeshFault
from slq_fenicsx.meshing.formats.abaqus.element_types import SIDES
from slq_fenicsx.meshing.formats.abaqus.frames import placed
from slq_fenicsx.meshing.formats.abaqus.keywords import Keyword, read_keywords
from slq_fenicsx.meshing.formats.abaqus.scope import Members, Scope
from slq_fenicsx.meshing.formats.labels import Numbering, as_blocks
from slq_fenicsx.runtime.arrays import Array, Indices

_CONSTRAINTS = ("TIE", "MPC", "EQUATION", "MODELCHANGE")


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
    # The format has no counts and no end mark, so these are the only traces of a cut.
    unused = sum(piece.unused for piece in meshed)
    last = keywords[-1].name if keywords else ""
    if last in ("ELEMENT", "NODE", "NSET", "ELSET") and path.read_bytes()[-1:] not in b"\r\n":
        if unused and last == "ELEMENT":
            raise MeshFault("it looks truncated: it stops within a line, and has unused nodes")
        mesh.notes.append("it stops within a line, so check that none of it is missing")
    if unused:
        mesh.notes.append(f"{unused} nodes belong to no element, so check that none is missing")
    return mesh


def _scopes(keywords: list[Keyword]) -> list[Scope]:
    """The model itself, then its instances."""
    instances: dict[str, Scope] = {}
    parts: dict[str, list[Keyword]] = {}
    model, stream = Scope("", instances), iter(keywords)

    def until(end: str) -> list[Keyword]:
        body: list[Keyword] = []
        for keyword in stream:
            if keyword.name == f"END{end}":
                return body
            body.append(keyword)
        raise MeshFault(f"it is truncated: a *{end} has no end")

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
                raise MeshFault(f"*INSTANCE refers to a part {given['PART']} that is not defined")
            scope = instantiate(given["NAME"], part + until("INSTANCE"))
            scope.points = placed(scope.points, keyword)
        else:
            model.read(keyword)
    if parts and not instances:
        if len(parts) > 1:
            raise MeshFault(f"it has {len(parts)} parts, and no *INSTANCE that places them")
        instantiate(*parts.popitem())
    return [model, *instances.values()]


class _Piece:
    """A scope in the numbering of the whole mesh."""

    def __init__(self, scope: Scope, start: int) -> None:
        self._scope, self._start, self._index = scope, start, Numbering(scope.labels)
        elements = scope.elements.items()
        blocks, self._labels = as_blocks((k, row, label) for label, (k, row) in elements if k)
        self.blocks = [self._renumbered(block) for block in blocks]
        self.unused = len({*scope.labels}.difference(*(row for _, (_, row) in elements)))

    def _renumbered(self, block: Block) -> Block:
        nodes = self._index(block.nodes)
        if (nodes < 0).any():
            raise MeshFault(
                f"an element refers to node {block.nodes[nodes < 0][0]}, which it lacks"
            )
        if block.kind == "line" and nodes.shape[1] == 3:
            nodes = _ends_first(self._scope.points, nodes)
        return Block(block.kind, nodes + self._start)

    def select(self, members: Members) -> list[Block] | None:
        """None if they are not all understood."""
        if members.of_nodes:
            labels = np.array(self._scope.labels, dtype=np.int64)
            nodes = self._index(labels[_among(labels, members.labels)])
            return [Block("vertex", self._start + nodes[:, None])]
        chosen = [
            Block(block.kind, block.nodes[inside])
            for block, labels in zip(self.blocks, self._labels, strict=True)
            if (inside := _among(labels, members.labels)).any()
        ]
        if members.side in (None, "SPOS", "SNEG"):
            return chosen
        match = re.fullmatch(r"[SE]([1-6])", members.side or "")
        if not match or any(int(match[1]) > len(SIDES.get(block.kind, ())) for block in chosen):
            return None
        sides = [block.nodes[:, SIDES[block.kind][int(match[1]) - 1]] for block in chosen]
        return [Block(FACET_KIND[rows.shape[1]], rows) for rows in sides]


def _among(labels: Indices, wanted: list[int] | range) -> np.ndarray:
    if isinstance(wanted, range):
        offsets = labels - wanted.start
        return (offsets >= 0) & (labels < wanted.stop) & (offsets % wanted.step == 0)
    return np.isin(labels, wanted)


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
