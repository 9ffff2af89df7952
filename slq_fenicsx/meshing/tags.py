"""Tags: named groups of mesh entities. Unlike the values of one MeshTags, they may overlap."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, spelling_hint

# An error message lists at most this many of a mesh's tags, to stay readable.
_MAX_TAGS_IN_MESSAGE = 40


@dataclass(frozen=True, eq=False)
class Tag:
    """A named or numbered group of cells, facets or vertices of a distributed mesh.

    Every rank has every tag, with its own part of the entities, which may be empty.

    Attributes:
        dimension: The topological dimension of the entities.
        number: The tag's number, or None if it has only a name.
        name: The tag's name, or None if it has only a number.
        entities: The rank's local indices of the entities, shape (entities,). The tags of
            `read_mesh` include ghosts.
    """

    dimension: int
    number: int | None
    name: str | None
    entities: Indices

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return self.name or str(self.number)
        return f"{self.name} ({self.number})"


#: What a user may pass as `tags`: DOLFINx's MeshTags, the tags of `read_mesh`, or a mixture.
type TagsLike = MeshTags | Sequence[Tag | MeshTags]


def as_tags(mesh: Mesh, tags: TagsLike) -> list[Tag]:
    """Convert what a user passed as `tags` to a list of `Tag`. Collective if it holds MeshTags."""
    items = tags if isinstance(tags, Sequence) else [tags]
    converted = []
    for item in items:
        if isinstance(item, Tag):
            converted.append(item)
        elif isinstance(item, MeshTags):
            converted += _split_meshtags(mesh, item)
        else:
            raise InputError(f"tags: must be MeshTags or come from read_mesh, not {item!r}")
    return converted


def _split_meshtags(mesh: Mesh, meshtags: MeshTags) -> list[Tag]:
    """Make one tag for each value that the MeshTags take on any rank."""
    if meshtags._cpp_object.topology is not mesh.topology._cpp_object:
        raise InputError("tags: the MeshTags belong to another mesh")
    local_values = set(np.unique(meshtags.values).tolist())
    values = set().union(*mesh.comm.allgather(local_values))
    return [
        Tag(dimension=meshtags.dim, number=int(value), name=None, entities=meshtags.find(value))
        for value in sorted(values)
    ]


class TagFinder:
    """Looks up the tags of one dimension by a label, which is a name or a number.

    A label is tried as an exact name, then as a number, and then as a name in any letter case.
    """

    def __init__(self, tags: list[Tag], dimension: int) -> None:
        self._tags = [tag for tag in tags if tag.dimension == dimension]
        self._dimension = dimension
        self._by_name: dict[str, list[Tag]] = defaultdict(list)
        self._by_number: dict[str, list[Tag]] = defaultdict(list)
        self._by_lowercase_name: dict[str, list[Tag]] = defaultdict(list)
        for tag in self._tags:
            if tag.name:
                self._by_name[tag.name].append(tag)
                self._by_lowercase_name[tag.name.lower()].append(tag)
            if tag.number is not None:
                self._by_number[str(tag.number)].append(tag)

    def has_tag(self, label: object) -> bool:
        """Return whether some tag has this name or number."""
        return bool(self._matching_tags(str(label)))

    def __call__(self, key: str, labels: Iterable[object]) -> Indices:
        """Return the sorted local indices of the entities that carry any of the labels.

        Raises:
            InputError: If a label is unknown or ambiguous. The message starts with `key`.
        """
        entities: list[Indices] = [np.zeros(0, dtype=np.int32)]
        for label in map(str, labels):
            matches = self._matching_tags(label)
            if not matches:
                raise InputError(f"{key}: {self._unknown_label_message(label)}")
            if len({tag.name for tag in matches}) > 1:
                choices = " or ".join(str(tag.name) for tag in matches)
                raise InputError(f"{key}: the tag {label!r} could be {choices}; give one of those")
            entities += [tag.entities for tag in matches]
        return np.unique(np.concatenate(entities)).astype(np.int32)

    def _matching_tags(self, label: str) -> list[Tag]:
        return (
            self._by_name[label] or self._by_number[label] or self._by_lowercase_name[label.lower()]
        )

    def _unknown_label_message(self, label: str) -> str:
        available = ", ".join(str(tag) for tag in self._tags[:_MAX_TAGS_IN_MESSAGE]) or "none"
        unlisted_count = len(self._tags) - _MAX_TAGS_IN_MESSAGE
        if unlisted_count > 0:
            available += f" and {unlisted_count} more"
        names = [tag.name for tag in self._tags if tag.name]
        return (
            f"the mesh has no tag {label!r} of dimension {self._dimension}; "
            f"it has {available}{spelling_hint(label, names)}"
        )
