"""Faults in a mesh's geometry. Every tolerance is relative to the cell at hand."""

import numpy as np
from scipy.spatial import KDTree

from slq_fenicsx.meshing.elements import DIMENSION, SIMPLEX, MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots

_FLAT = 1e-11
_TOUCHING = 1e-6
# A corner, then its neighbours in an order that gives all corners the same orientation.
_CORNERS = {
    "quad": [[k, (k + 1) % 4, (k - 1) % 4] for k in range(4)],
    "pyramid": [[k, (k + 1) % 4, (k - 1) % 4, 4] for k in range(4)],
    "wedge": [[k, (k + 1) % 3, (k - 1) % 3, k + 3] for k in range(3)]
    + [[k + 3, (k - 1) % 3 + 3, (k + 1) % 3 + 3, k] for k in range(3)],
    "hexahedron": [[k, (k + 1) % 4, (k - 1) % 4, k + 4] for k in range(4)]
    + [[k + 4, (k - 1) % 4 + 4, (k + 1) % 4 + 4, k] for k in range(4)],
}


def refuse_degenerate(points: Array, kind: str, cells: Indices) -> None:
    """Cells with no volume, with a collapsed edge, or folded over themselves."""
    corners = [list(range(cells.shape[1]))] if kind in SIMPLEX else _CORNERS[kind]
    rounding = 8 * np.finfo(float).eps * np.abs(points[cells[:, 0]]).max(axis=1)
    bad = np.zeros(len(cells), dtype=bool)
    spans = []
    for origin, *neighbours in corners:
        edges = points[cells[:, neighbours]] - points[cells[:, [origin]]]
        lengths = np.linalg.norm(edges, axis=2)
        bad |= lengths.min(axis=1) <= np.maximum(_FLAT * lengths.max(axis=1), rounding)
        spans.append(_span(edges / np.where(lengths > 0, lengths, 1)[..., None], DIMENSION[kind]))
    total = np.sum(spans, axis=0)
    bad |= np.linalg.norm(total, axis=1) <= _FLAT
    bad |= (row_dots(np.array(spans), total) < -_FLAT).any(axis=0)
    if bad.any():
        raise MeshFileError(
            f"{bad.sum()} {kind} cell(s) are degenerate (flat, collapsed or folded), "
            f"the first near {place(points[cells[bad.argmax()]].mean(axis=0))}"
        )


def _span(edges: Array, dimension: int) -> Array:
    """The oriented length, area or volume that some edges span, as a vector."""
    if dimension == 1:
        return edges[:, 0]
    normal = np.cross(edges[:, 0], edges[:, 1])
    return normal if dimension == 2 else row_dots(normal, edges[:, 2])[:, None]


def find_seam(points: Array, facets: Indices, cell_size: float) -> Array | None:
    """A place where two of these boundary simplices touch face to face, if there is one.

    That is how hanging nodes and unmerged nodes show: the cells meet but share no facet.
    """
    if len(facets) < 2:
        return None
    corners = points[facets]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    if facets.shape[1] == 1:
        radii[:] = _TOUCHING * cell_size
    near = KDTree(centres).query_ball_point(centres, radii)
    facet = np.repeat(np.arange(len(facets)), [len(others) for others in near])
    other = np.concatenate(near).astype(np.int64)
    facet, other = facet[facet != other], other[facet != other]
    touching = np.ones(len(facet), dtype=bool)
    if facets.shape[1] > 1 and len(facet):
        edges = (corners[facet, 1:] - corners[facet, :1]).swapaxes(1, 2)
        offsets = (centres[other] - corners[facet, 0])[..., None]
        inside = np.linalg.pinv(edges) @ offsets
        touching = np.linalg.norm(edges @ inside - offsets, axis=(1, 2)) <= _TOUCHING * radii[facet]
        touching &= (inside.min(axis=(1, 2)) > -_TOUCHING) & (
            inside.sum(axis=(1, 2)) < 1 + _TOUCHING
        )
    return centres[other[touching.argmax()]] if touching.any() else None


def place(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"
