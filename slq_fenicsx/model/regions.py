"""Parts of a mesh, chosen by a condition or by tags."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints

from slq_fenicsx.meshing.tags import Tag, TagFinder, as_tags
from slq_fenicsx.model.expressions.tree import is_condition
from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import shared_errors

type RegionLike = str | int | Sequence[str | int] | Callable[..., Any] | MeshTags
#: Fields, each with the owned cells on which it holds.
type Pieces = list[tuple[Indices, Field]]


def is_tag_name(text: str) -> bool:
    return re.fullmatch(r"\s*\w[\w-]*\s*", text) is not None


def select_cells(key: str, given: object, mesh: Mesh, tags: list[Tag]) -> Indices | None:
    """The owned cells of a region, or None if it is the whole mesh."""
    if is_everywhere(given):
        return None
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension)
    chosen = select(key, given, mesh, tags, dimension, np.arange(cells.size_local, dtype=np.int32))
    chosen = chosen[chosen < cells.size_local]
    count = mesh.comm.allreduce(len(chosen))
    if count == 0:
        raise InputError(f"{key}: the region is empty (conditions are tested at cell midpoints)")
    return None if count == cells.size_global else chosen


def piecewise(key: str, given: object, mesh: Mesh, tags: list[Tag], complete: bool) -> Pieces:
    """From one field, or a mapping from cell tags to fields that may have to cover the mesh."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    if not isinstance(given, Mapping):
        return [(np.arange(owned, dtype=np.int32), as_field(key, given, mesh))]
    pieces = []
    cover = np.zeros(owned, dtype=int)
    tagged = TagFinder(tags, mesh.topology.dim)
    for label, value in given.items():
        cells = tagged(key, [label])
        cells = cells[cells < owned]
        cover[cells] += 1
        pieces.append((cells, as_field(f"{key}.{label}", value, mesh)))
    for wrong, fault in ((cover < complete, "none"), (cover > 1, "more than one")):
        if count := mesh.comm.allreduce(int(wrong.sum())):
            raise InputError(f"{key}: {count} cells have {fault} of the listed tags")
    return pieces


def is_everywhere(given: object) -> bool:
    return given is None or is_keyword(given, "all")


def is_keyword(given: object, word: str) -> bool:
    return isinstance(given, str) and given.strip().lower() == word


def select(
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
        entities = TagFinder(tags, dimension)(key, labels)
    except InputError as error:
        if like_indices or (not tags and all(map(str.isdecimal, words))):
            raise InputError(f"{error}. Numbers stand for tags; {remedy}") from None
        raise
    if isinstance(labels, np.ndarray) and labels.dtype == np.int32:
        warn(f"{key}: the array is taken as tags, as a list would be; {remedy}")
    return entities
