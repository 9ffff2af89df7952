"""Checking a file's contents, and reducing them to first-order cells of one kind.

Any change that could alter a result is reported by a warning.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.meshing.connectivity import cell_facets, element_ids
from slq_fenicsx.meshing.elements import DIMENSION, DOLFINX_NAME, FACET_KIND, VERTEX_COUNT
from slq_fenicsx.meshing.groups import GroupResolver, resolve_groups
from slq_fenicsx.meshing.quality import check_not_degenerate, find_seam, format_point
from slq_fenicsx.meshing.records import CleanMesh, ElementBlock, FileMesh, MeshFileError
from slq_fenicsx.meshing.simplifying import (
    ElementsByKind,
    first_order_elements,
    merge_into_one_kind,
    pad_to_3d,
    split_into_simplices,
)
from slq_fenicsx.runtime.arrays import Array, Indices

# A coordinate below this fraction of the mesh's extent is taken for round-off of zero.
_ZERO_COORDINATE_TOLERANCE = 1e-12


def clean_mesh(contents: FileMesh) -> tuple[CleanMesh, list[str]]:
    """Check a file's contents, and return the mesh that they describe with the warnings about it.

    The elements of the highest dimension are the cells. They lose any higher-order nodes, and are
    split into simplices if they are of several kinds, or are wedges or pyramids. Unused nodes, and
    trailing coordinates that are zero everywhere, are dropped.

    Raises:
        MeshFileError: If there are no cells, or if they are degenerate, overlap, or refer to
            nodes that are missing or not finite.
    """
    points = _points_in_3d(contents.points)
    elements = first_order_elements(contents.blocks)
    warnings = list(contents.warnings)
    dimension = max((DIMENSION[kind] for kind in elements), default=0)
    if dimension == 0:
        raise MeshFileError("it holds no cells")
    check_nodes_exist(contents.blocks, len(points))

    cells_by_kind = {kind: rows for kind, rows in elements.items() if DIMENSION[kind] == dimension}
    used_nodes = np.unique(np.concatenate([rows.ravel() for rows in cells_by_kind.values()]))
    if not np.isfinite(points[used_nodes]).all():
        raise MeshFileError("a node has a NaN or infinite coordinate")
    for kind, rows in cells_by_kind.items():
        check_not_degenerate(points, kind, rows)

    must_split = len(cells_by_kind) > 1 or any(kind not in DOLFINX_NAME for kind in cells_by_kind)
    if must_split:
        warnings.append(f"its {' and '.join(cells_by_kind)} cells are split into simplices")
    if _has_higher_order_cells(contents.blocks, dimension):
        warnings.append("its higher-order cells are straightened: only their corners are used")
    outside_count = _count_elements_outside_cells(elements, dimension, used_nodes)
    if outside_count:
        warnings.append(
            f"{outside_count} elements of lower dimension lie outside its cells, and are ignored"
        )

    kind, cells = merge_into_one_kind(cells_by_kind, must_split)
    geometric_dimension = _geometric_dimension(points[used_nodes], dimension)
    facets, boundary_facets = _find_facets(kind, cells, may_branch=geometric_dimension > dimension)
    warnings += _seam_warnings(points, cells, boundary_facets, geometric_dimension)

    resolver = GroupResolver(kind, cells, facets, boundary_facets, cells_were_split=must_split)
    groups, group_warnings = resolve_groups(contents.groups, resolver)
    warnings += group_warnings

    new_index = np.full(len(points), -1)
    new_index[used_nodes] = np.arange(len(used_nodes))
    mesh = CleanMesh(
        points=points[used_nodes, :geometric_dimension],
        kind=kind,
        cells=new_index[cells],
        groups=[replace(group, vertices=new_index[group.vertices]) for group in groups],
    )
    return mesh, warnings


def _points_in_3d(points: Array) -> Array:
    """Pad points with zero coordinates to the shape (nodes, 3)."""
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
        raise MeshFileError("it holds no nodes with one to three coordinates")
    return pad_to_3d(points)


def check_nodes_exist(blocks: list[ElementBlock], node_count: int) -> None:
    """Raise a `MeshFileError` unless all elements have their nodes among so many points."""
    for block in blocks:
        if block.nodes.size and (block.nodes.min() < 0 or block.nodes.max() >= node_count):
            raise MeshFileError("an element refers to a node that does not exist")


def _has_higher_order_cells(blocks: list[ElementBlock], dimension: int) -> bool:
    return any(
        block.nodes.shape[1] > VERTEX_COUNT[block.kind]
        for block in blocks
        if DIMENSION[block.kind] == dimension and len(block.nodes)
    )


def _count_elements_outside_cells(
    elements: ElementsByKind, dimension: int, cell_vertices: Indices
) -> int:
    """Count the lines and surface elements of lower dimension that have a vertex on no cell."""
    count = 0
    for kind, rows in elements.items():
        if 0 < DIMENSION[kind] < dimension:
            is_on_cells = np.isin(rows, cell_vertices).all(axis=1)
            count += int(np.count_nonzero(~is_on_cells))
    return count


def _geometric_dimension(points: Array, topological_dimension: int) -> int:
    """Return the number of coordinates that remain once trailing zero ones are dropped."""
    extent = np.ptp(points, axis=0).max()
    is_nonzero_axis = np.abs(points).max(axis=0) > _ZERO_COORDINATE_TOLERANCE * extent
    last_nonzero_axis = int(np.flatnonzero(is_nonzero_axis).max())
    return max(topological_dimension, last_nonzero_axis + 1)


def _find_facets(kind: str, cells: Indices, may_branch: bool) -> tuple[Indices, Indices]:
    """Return the vertices of all distinct facets, and those of the boundary facets.

    More than two cells may share a facet only if `may_branch`, that is on a curve or surface in a
    space of higher dimension. Otherwise they overlap, which is refused.
    """
    facets = cell_facets(kind, cells)
    _, first_rows, cells_per_facet = np.unique(
        element_ids(facets), return_index=True, return_counts=True
    )
    overlap_count = np.count_nonzero(cells_per_facet > 2)
    if overlap_count and not may_branch:
        raise MeshFileError(f"cells overlap: {overlap_count} facets belong to more than two cells")
    boundary_rows = first_rows[cells_per_facet == 1]
    return facets[first_rows], facets[boundary_rows]


def _seam_warnings(
    points: Array, cells: Indices, boundary_facets: Indices, geometric_dimension: int
) -> list[str]:
    """Return a warning if the mesh is non-conforming, and otherwise none."""
    first_edge_lengths = np.linalg.norm(points[cells[:, 1]] - points[cells[:, 0]], axis=1)
    facet_kind = FACET_KIND[boundary_facets.shape[1]]
    boundary_simplices = split_into_simplices(facet_kind, boundary_facets)
    seam = find_seam(points, boundary_simplices, cell_size=first_edge_lengths.min())
    if seam is None:
        return []
    return [
        f"it has hanging or unmerged nodes near {format_point(seam[:geometric_dimension])}: cells "
        "meet there without sharing a facet, so the seam counts as boundary"
    ]
