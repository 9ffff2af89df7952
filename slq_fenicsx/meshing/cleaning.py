"""From what a file holds to one kind of first-order cell, with nothing dropped in silence."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from slq_fenicsx.meshing.elements import (
    DIMENSION,
    DOLFINX_NAME,
    FACET_KIND,
    SIMPLEX,
    VERTICES,
    Block,
    CleanMesh,
    Elements,
    FileGroup,
    FileMesh,
    MeshFileError,
    distinct,
    facets_of,
    row_labels,
)
from slq_fenicsx.meshing.groups import clean_groups
from slq_fenicsx.meshing.lookup import Numbering, Rows
from slq_fenicsx.meshing.quality import find_seam, place, refuse_degenerate
from slq_fenicsx.meshing.splitting import simplices
from slq_fenicsx.runtime.arrays import Array, Indices

# A coordinate counts as zero if it is this small beside the mesh.
_ZERO = 1e-12


def clean(file: FileMesh) -> tuple[CleanMesh, list[str]]:
    """The mesh, and what its user should be warned of."""
    points = _padded(file.points)
    elements = _first_order(file.blocks)
    notes = list(file.notes)
    dimension = max((DIMENSION[kind] for kind in elements), default=0)
    if dimension == 0:
        raise MeshFileError("it holds no cells")
    if any(
        b.nodes.size and (b.nodes.min() < 0 or b.nodes.max() >= len(points)) for b in file.blocks
    ):
        raise MeshFileError("an element refers to a node that does not exist")
    solid = {kind: rows for kind, rows in elements.items() if DIMENSION[kind] == dimension}
    used = np.unique(np.concatenate([rows.ravel() for rows in solid.values()]))
    if not np.isfinite(points[used]).all():
        raise MeshFileError("a node has a NaN or infinite coordinate")
    for kind, rows in solid.items():
        refuse_degenerate(points, kind, rows)

    split = len(solid) > 1 or not solid.keys() <= DOLFINX_NAME.keys()
    if split:
        notes.append(f"its {' and '.join(solid)} cells are split into simplices")
    if any(
        DIMENSION[b.kind] == dimension and b.nodes.shape[1] > VERTICES[b.kind] and len(b.nodes)
        for b in file.blocks
    ):
        notes.append("its higher-order cells are straightened: only their corners are used")
    lower = [rows for kind, rows in elements.items() if 0 < DIMENSION[kind] < dimension]
    if stray := sum(int((~np.isin(rows, used).all(axis=1)).sum()) for rows in lower):
        notes.append(f"{stray} elements of lower dimension lie outside its cells, and take no part")

    kind, cells = _one_kind(solid, split)
    axes = _axes(points[used], dimension)
    facets, boundary = _facets(kind, cells, may_branch=axes > dimension)
    shortest = np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1).min()
    seam = find_seam(points, simplices(FACET_KIND[facets.shape[1]], boundary), shortest)
    if seam is not None:
        notes.append(
            f"it has hanging or unmerged nodes near {place(seam[:axes])}: cells meet there without "
            "sharing a facet, so the seam counts as boundary"
        )

    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    members = _Members(kind, cells, facets, boundary, split)
    groups = clean_groups(file.groups, members, notes)
    groups = [replace(group, vertices=renumbered[group.vertices]) for group in groups]
    return CleanMesh(points[used, :axes], kind, renumbered[cells], groups), notes


def _padded(points: Array) -> Array:
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
        raise MeshFileError("it holds no nodes with one to three coordinates")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _first_order(blocks: list[Block]) -> Elements:
    parts: dict[str, list[Indices]] = defaultdict(list)
    for block in blocks:
        if len(block.nodes):
            if block.nodes.shape[1] < VERTICES[block.kind]:
                raise MeshFileError(
                    f"it is truncated or damaged: its {block.kind} elements lack nodes"
                )
            parts[block.kind].append(block.nodes[:, : VERTICES[block.kind]])
    # Gmsh 2.2 repeats an element for each physical group that it is in.
    return {kind: distinct(np.concatenate(rows)) for kind, rows in parts.items()}


def _one_kind(elements: Elements, split: bool) -> tuple[str, Indices]:
    kind = next(iter(elements))
    if not split:
        return kind, elements[kind]
    return SIMPLEX[DIMENSION[kind]], np.concatenate([simplices(*item) for item in elements.items()])


def _axes(points: Array, dimension: int) -> int:
    """How many coordinates matter. Trailing ones that are all zero do not."""
    significant = np.abs(points).max(axis=0) > _ZERO * np.ptp(points, axis=0).max()
    return max(dimension, int(np.flatnonzero(significant).max()) + 1)


def _facets(kind: str, cells: Indices, may_branch: bool) -> tuple[Indices, Indices]:
    """All facets, and those on the boundary."""
    facets = facets_of(kind, cells)
    _, first, counts = np.unique(row_labels(facets), return_index=True, return_counts=True)
    if counts.max() > 2 and not may_branch:
        raise MeshFileError(
            f"cells overlap: {np.sum(counts > 2)} facets belong to more than two cells"
        )
    return facets[first], facets[first[counts == 1]]


class _Members:
    """Finds a group's cells and facets, and counts its elements that should be such but are not."""

    def __init__(
        self, kind: str, cells: Indices, facets: Indices, boundary: Indices, split: bool
    ) -> None:
        self._facet_kind = FACET_KIND[facets.shape[1]]
        self._split = split
        self._entities = {kind: Rows(cells), self._facet_kind: Rows(facets)}
        self._boundary = Rows(boundary)
        self._corners = Numbering(np.unique(cells))

    def _between(self, nodes: Indices) -> tuple[dict[str, Indices], int]:
        """The boundary facets between some nodes, and inner ones for nodes that those leave out.

        An inner facet that only cuts off a corner adds no node, and would keep the rest from
        absorbing or carrying a load.
        """
        facets = self._entities[self._facet_kind]
        outer = self._boundary.rows[self._boundary.between(nodes)]
        every = facets.rows[facets.between(nodes)]
        chosen = np.concatenate([outer, every[~np.isin(every, outer).all(axis=1)]])
        single = np.setdiff1d(nodes, chosen)
        return {self._facet_kind: chosen} | self._single(single), len(single) * bool(len(chosen))

    def _single(self, nodes: Indices) -> dict[str, Indices]:
        """Nodes on their own, which can be supports. On a line they are facets."""
        nodes = nodes[self._corners(nodes) >= 0]
        return {} if self._facet_kind == "vertex" else {"vertex": nodes[:, None]}

    def __call__(self, group: FileGroup) -> tuple[dict[str, Indices], int]:
        elements = _first_order(group.blocks)
        if group.node_set:
            nodes = elements.get("vertex", np.zeros(0, dtype=np.int64)).ravel()
            return self._between(nodes[self._corners(nodes) >= 0])
        members = self._single(elements.get("vertex", np.zeros(0, dtype=np.int64)).ravel())
        stray = 0
        for kind, entities in self._entities.items():
            alike = {k: rows for k, rows in elements.items() if DIMENSION[k] == DIMENSION[kind]}
            if not self._split:
                stray += sum(len(rows) for k, rows in alike.items() if k != kind)
                alike = {k: rows for k, rows in alike.items() if k == kind}
            if alike:
                wanted = _one_kind(alike, self._split)[1]
                members[kind] = entities.rows[entities.among(wanted)]
                stray += len(wanted) - len(members[kind])
        return members, stray
