"""Selection of cells, facets or vertices by a condition or by tags, and piecewise fields."""

import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, compute_midpoints

from slq_fenicsx.meshing.tags import Tag, TagFinder, as_tags
from slq_fenicsx.model.expressions.tree import is_condition
from slq_fenicsx.model.fields.base import EvaluationPoints, Field
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import shared_errors

#: A condition as text or as a callable, one tag or a list of tags, or MeshTags with one value.
type RegionLike = str | int | Sequence[str | int] | Callable[..., Any] | MeshTags
#: A piecewise field: pairs of owned cells and the field on them.
type PiecewiseField = list[tuple[Indices, Field]]


def is_tag_name(text: str) -> bool:
    """Tell whether a text is a single word or number, and so a tag and not a condition."""
    return re.fullmatch(r"\s*\w[\w-]*\s*", text) is not None


def is_keyword(given: object, keyword: str) -> bool:
    """Tell whether a value is the given lower-case keyword, ignoring case and outer spaces."""
    return isinstance(given, str) and given.strip().lower() == keyword


def is_everywhere(given: object) -> bool:
    """Tell whether a region is omitted or "all", which both stand for the entire mesh."""
    return given is None or is_keyword(given, "all")


def owned_cells(mesh: Mesh) -> Indices:
    """Return the indices of all cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def select_cells(key: str, given: object, mesh: Mesh, tags: list[Tag]) -> Indices | None:
    """Return the owned cells of a region, or None if it is the entire mesh. Collective."""
    if is_everywhere(given):
        return None
    tdim = mesh.topology.dim
    cell_map = mesh.topology.index_map(tdim)
    cells = select_entities(key, given, mesh, tags, tdim, owned_cells(mesh))
    cells = cells[cells < cell_map.size_local]
    global_count = mesh.comm.allreduce(len(cells))
    if global_count == 0:
        raise InputError(f"{key}: the region is empty (conditions are tested at cell midpoints)")
    if global_count == cell_map.size_global:
        return None
    return cells


def as_piecewise_field(
    key: str, given: object, mesh: Mesh, tags: list[Tag], *, must_cover: bool
) -> PiecewiseField:
    """Convert one field, or a mapping from cell tags to fields, to a piecewise field. Collective.

    No cell may have two of the tags. With `must_cover`, each cell must have one.
    """
    if not isinstance(given, Mapping):
        return [(owned_cells(mesh), as_field(key, given, mesh))]

    owned_count = mesh.topology.index_map(mesh.topology.dim).size_local
    cell_tags = TagFinder(tags, mesh.topology.dim)
    tags_per_cell = np.zeros(owned_count, dtype=int)
    pieces = []
    for label, value in given.items():
        cells = cell_tags(key, [label])
        cells = cells[cells < owned_count]
        tags_per_cell[cells] += 1
        pieces.append((cells, as_field(f"{key}.{label}", value, mesh)))

    untagged_count = mesh.comm.allreduce(int(np.sum(tags_per_cell == 0)))
    if must_cover and untagged_count:
        raise InputError(f"{key}: {untagged_count} cells have none of the listed tags")
    overlap_count = mesh.comm.allreduce(int(np.sum(tags_per_cell > 1)))
    if overlap_count:
        raise InputError(f"{key}: {overlap_count} cells have more than one of the listed tags")
    return pieces


def select_entities(
    key: str, given: object, mesh: Mesh, tags: list[Tag], dimension: int, candidates: Indices
) -> Indices:
    """Return the local mesh entities of one dimension that a `RegionLike` selects. Collective.

    A condition is tested at the midpoints of the `candidates`. Tags select all of their entities,
    whether candidates or not.
    """
    if isinstance(given, MeshTags):
        own_tags = as_tags(mesh, given)
        if len(own_tags) > 1 or given.dim != dimension:
            raise InputError(
                f"{key}: MeshTags must have dimension {dimension} and hold one value; "
                "to choose among values, pass them as tags= and list the numbers here"
            )
        return _select_by_tags(key, [tag.number for tag in own_tags], mesh, own_tags, dimension)
    if isinstance(given, Integral) or (isinstance(given, str) and is_tag_name(given)):
        return _select_by_tags(key, [str(given).strip()], mesh, tags, dimension)
    if isinstance(given, list | tuple | set | np.ndarray):
        return _select_by_tags(key, given, mesh, tags, dimension)
    return _select_by_condition(key, given, mesh, dimension, candidates)


def _select_by_condition(
    key: str, given: object, mesh: Mesh, dimension: int, candidates: Indices
) -> Indices:
    if isinstance(given, ufl.core.expr.Expr):
        raise InputError(
            f'{key}: must be tags, or a condition as text or as a callable, such as "x < 0.5"; '
            "not a Function or UFL"
        )
    condition = as_field(key, given, mesh)
    is_logical_formula = isinstance(condition, Formula) and is_condition(condition.tree)
    if not (callable(given) or is_logical_formula):
        raise InputError(f"{key}: must be a condition such as x < 0.5, or a list of tags")

    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    midpoints = compute_midpoints(mesh, dimension, candidates.astype(np.int32, copy=False))
    with shared_errors(mesh.comm):
        truth_values = condition.values(EvaluationPoints(midpoints.reshape(-1, 3).T))
        if not np.isin(truth_values, (0, 1)).all():
            raise InputError(f"{key}: the function must return booleans")
    return candidates[truth_values == 1]


def _select_by_tags(key: str, labels: Any, mesh: Mesh, tags: list[Tag], dimension: int) -> Indices:
    """Return the entities that have any of the tags with the given names or numbers.

    An array of entity indices from DOLFINx looks like a list of tag numbers, so the messages
    explain that mistake wherever there is a sign of it.
    """
    remedy = f"to choose by index, pass dolfinx.mesh.meshtags(mesh, {dimension}, indices, 1)"
    label_texts = sorted(map(str, labels))
    if any(other != label_texts for other in mesh.comm.allgather(label_texts)):
        raise InputError(f"{key}: a list must hold tags, the same on every rank; {remedy}")
    try:
        entities = TagFinder(tags, dimension)(key, labels)
    except InputError as error:
        has_numpy_integers = any(isinstance(label, np.integer) for label in labels)
        are_numbers_without_tags = not tags and all(text.isdecimal() for text in label_texts)
        if has_numpy_integers or are_numbers_without_tags:
            raise InputError(f"{error}. Numbers stand for tags; {remedy}") from None
        raise
    if isinstance(labels, np.ndarray) and labels.dtype == np.int32:
        warn(f"{key}: the array is taken as tags, as a list would be; {remedy}")
    return entities
