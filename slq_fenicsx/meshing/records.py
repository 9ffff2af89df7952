"""The records that hold a mesh on rank 0, before and after cleaning, and the readers' error."""

from dataclasses import dataclass, field

from slq_fenicsx.runtime.arrays import Array, Indices


class MeshFileError(Exception):
    """A fault in a mesh file. The message calls the file "it"; `read_mesh` adds the file's name."""


@dataclass
class ElementBlock:
    """Elements of one kind and order, as a file lists them.

    Attributes:
        kind: The kind of element, a key of `elements.DIMENSION`.
        nodes: Indices into the mesh's points, shape (elements, nodes per element). The vertices
            come first, and any further columns are the nodes of a higher-order element.
    """

    kind: str
    nodes: Indices


@dataclass
class FileGroup:
    """A numbered or named group of elements as a file lists it, such as a Gmsh physical group.

    Attributes:
        number: The group's number, if it has one.
        name: The group's name, if it has one.
        blocks: The elements, which may have different dimensions.
        is_node_set: Whether the group is a set of nodes that stands for the facets between them.
        array_name: The array of cell data in which `number` is a value, if it comes from one.
    """

    number: int | None
    name: str | None
    blocks: list[ElementBlock]
    is_node_set: bool = False
    array_name: str | None = None


@dataclass
class FileMesh:
    """The unchecked contents of a mesh file, in a form that is common to all formats.

    Attributes:
        points: Coordinates of the nodes, shape (nodes, 1 to 3).
        blocks: All elements, of any kind, order and dimension.
        groups: The groups of elements or nodes that become tags.
        warnings: What the reader ignored or changed, for the user to hear of.
    """

    points: Array
    blocks: list[ElementBlock]
    groups: list[FileGroup] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class EntityGroup:
    """A numbered or named group of cells, of facets or of vertices in a `CleanMesh`.

    Attributes:
        number: The group's number, if it has one.
        name: The group's name, if it has one.
        kind: The kind of all its entities.
        vertices: Indices into the mesh's points, shape (entities, vertices per entity).
    """

    number: int | None
    name: str | None
    kind: str
    vertices: Indices


@dataclass(frozen=True)
class CleanMesh:
    """A checked mesh of first-order cells of one kind, with no unused points.

    Attributes:
        points: Coordinates of the vertices, shape (vertices, geometric dimension).
        kind: The kind of all cells, a key of `elements.DOLFINX_NAME`.
        cells: Indices into `points`, shape (cells, vertices per cell).
        groups: The groups of entities that become tags.
    """

    points: Array
    kind: str
    cells: Indices
    groups: list[EntityGroup]
