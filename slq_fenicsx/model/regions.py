"""Parts of a mesh, chosen by a condition or by tags."""

import re
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints

from slq_fenicsx.meshing.tags import Tag, as_tags, tagged
from slq_fenicsx.model.expressions.tree import is_condition
from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import shared_errors

type RegionLike = str | int | Sequence[str | int] | Callable[..., Any] | MeshTags


def is_tag_name(text: str) -> bool:
    return re.fullmatch(r"\s*\w[\w-]*\s*", text) is not None


def select_cells(key: str, given: RegionLike | None, mesh: Mesh, tags: list[Tag]) -> Indices | None:
    """The owned cells of a region, or None if it is the whole mesh."""
    if given is None or _is_keyword(given, "all"):
        return None
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension)
    chosen = _select(key, given, mesh, tags, dimension, np.arange(cells.size_local, dtype=np.int32))
    chosen = chosen[chosen < cells.size_local]
    count = mesh.comm.allreduce(len(chosen))
    if count == 0:
        raise InputError(f"{key}: the region is empty (conditions are tested at cell midpoints)")
    return None if count == cells.size_global else chosen


def select_fixed_facets(given: RegionLike, mesh: Mesh, tags: list[Tag]) -> Indices:
    key, dimension = "boundary.fixed", mesh.topology.dim - 1
    boundary = _boundary_facets(mesh)
    if _is_keyword(given, "all"):
        return boundary
    nothing = mesh.comm.allgather(isinstance(given, list | tuple) and not given)
    if _is_keyword(given, "none") or all(nothing):
        return np.zeros(0, dtype=np.int32)
    chosen = _select(key, given, mesh, tags, dimension, boundary)
    if mesh.comm.allreduce(len(chosen)) == 0:
        raise InputError(
            f"{key}: selects no boundary facet (conditions are tested at facet midpoints); "
            'write "none" to leave the whole boundary free'
        )
    return chosen


def _boundary_facets(mesh: Mesh) -> Indices:
    """The owned facets that have one cell.

    On a line without ghost cells, DOLFINx 0.11 takes the vertices between ranks for boundary.
    """
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    of_cells, facets = (
        topology.connectivity(dimension, dimension - 1),
        topology.index_map(dimension - 1),
    )
    of_owned_cells = of_cells.array[: of_cells.offsets[topology.index_map(dimension).size_local]]
    cells = la.vector(facets)
    cells.array[:] = np.bincount(of_owned_cells, minlength=len(cells.array))
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: facets.size_local] == 1).astype(np.int32)


def _is_keyword(given: object, word: str) -> bool:
    return isinstance(given, str) and given.strip().lower() == word


def _select(
    key: str, given: object, mesh: Mesh, tags: list[Tag], dimension: int, candidates: Indices
) -> Indices:
    if isinstance(given, MeshTags):
        tags = as_tags(mesh, given)
        if len(tags) > 1 or given.dim != dimension:
            raise InputError(
                f"{key}: MeshTags must have dimension {dimension} and hold one value; "
                "to choose among values, pass them as tags= and list the numbers here"
            )
        given = [tag.number for tag in tags]
    if isinstance(given, Integral) or (isinstance(given, str) and is_tag_name(given)):
        given = [str(given).strip()]
    if isinstance(given, list | tuple | set | np.ndarray):
        return _by_labels(key, given, mesh, tags, dimension)
    if isinstance(given, ufl.core.expr.Expr):
        raise InputError(
            f'{key}: must be tags, or a condition as text or as a callable, such as "x < 0.5"; '
            "not a Function or UFL"
        )

    condition = as_field(key, given, mesh)
    if not callable(given) and not (
        isinstance(condition, Formula) and is_condition(condition.tree)
    ):
        raise InputError(f"{key}: must be a condition such as x < 0.5, or a list of tags")
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    midpoints = Nodes(compute_midpoints(mesh, dimension, candidates).reshape(-1, 3).T)
    with shared_errors(mesh.comm):
        inside = condition.values(midpoints)
        if not np.isin(inside, (0, 1)).all():
            raise InputError(f"{key}: the function must return booleans")
    return candidates[inside == 1]


def _by_labels(key: str, labels: Any, mesh: Mesh, tags: list[Tag], dimension: int) -> Indices:
    """Lists hold tags. DOLFINx's lists of entities look the same, but differ between ranks."""
    remedy = f"to choose by index, pass dolfinx.mesh.meshtags(mesh, {dimension}, indices, 1)"
    words = sorted(map(str, labels))
    if any(theirs != words for theirs in mesh.comm.allgather(words)):
        raise InputError(f"{key}: a list must hold tags, the same on every rank; {remedy}")
    like_indices = any(isinstance(label, np.integer) for label in labels)
    try:
        entities = tagged(key, tags, labels, dimension)
    except InputError as error:
        if like_indices or (not tags and all(map(str.isdecimal, words))):
            raise InputError(f"{error}. Numbers stand for tags; {remedy}") from None
        raise
    if isinstance(labels, np.ndarray) and labels.dtype == np.int32:
        warn(f"{key}: the array is taken as tags, as a list would be; {remedy}")
    return entities
