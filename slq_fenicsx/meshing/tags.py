"""Named groups of cells and facets. Unlike the values of one MeshTags, they may overlap."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, suggestion

_MOST_LISTED = 40


@dataclass(frozen=True, eq=False)
class Tag:
    """A group of mesh entities. Every rank has every tag, with its own part of the entities."""

    dimension: int
    number: int | None
    name: str | None
    entities: Indices

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return self.name or str(self.number)
        return f"{self.name} ({self.number})"


type TagsLike = MeshTags | Sequence[Tag | MeshTags]


def as_tags(mesh: Mesh, given: TagsLike) -> list[Tag]:
    tags = []
    for item in given if isinstance(given, Sequence) else [given]:
        if isinstance(item, Tag):
            tags.append(item)
        elif not isinstance(item, MeshTags):
            raise InputError(f"tags: must be MeshTags or come from read_mesh, not {item!r}")
        elif item._cpp_object.topology is not mesh.topology._cpp_object:
            raise InputError("tags: the MeshTags belong to another mesh")
        else:
            numbers = set().union(*mesh.comm.allgather(set(np.unique(item.values).tolist())))
            tags += [Tag(item.dim, int(n), None, item.find(n)) for n in sorted(numbers)]
    return tags


class TagFinder:
    """The entities of one dimension that carry any of some names or numbers."""

    def __init__(self, tags: list[Tag], dimension: int) -> None:
        self._known = [t for t in tags if t.dimension == dimension]
        self._dimension = dimension
        #: By name, by number, and by name in lower case: in the order in which they are tried.
        self._by: list[dict[str | None, list[Tag]]] = [defaultdict(list) for _ in range(3)]
        for tag in self._known:
            labels = tag.name, str(tag.number), (tag.name or "").lower()
            for table, label in zip(self._by, labels, strict=True):
                table[label].append(tag)

    def has(self, label: object) -> bool:
        return bool(self._found(str(label)))

    def _found(self, label: str) -> list[Tag]:
        return self._by[0][label] or self._by[1][label] or self._by[2][label.lower()]

    def __call__(self, key: str, labels: Iterable[object]) -> Indices:
        entities: list[Indices] = [np.zeros(0, dtype=np.int32)]
        for label in map(str, labels):
            found = self._found(label)
            if len({tag.name for tag in found}) > 1:
                choices = " or ".join(str(tag.name) for tag in found)
                raise InputError(f"{key}: the tag {label!r} could be {choices}; give one of those")
            if not found:
                more = len(self._known) - _MOST_LISTED
                raise InputError(
                    f"{key}: the mesh has no tag {label!r} of dimension {self._dimension}; it has "
                    f"{', '.join(map(str, self._known[:_MOST_LISTED])) or 'none'}"
                    f"{f' and {more} more' if more > 0 else ''}"
                    f"{suggestion(label, [tag.name for tag in self._known if tag.name])}"
                )
            entities += [tag.entities for tag in found]
        return np.unique(np.concatenate(entities)).astype(np.int32)
