"""The element type numbers of the MSH format, which Gmsh defines in GmshDefines.h.

In every type, the corner nodes come first.
"""

from collections.abc import Callable
from typing import NamedTuple

from slq_fenicsx.meshing.records import MeshFileError


class GmshElementType(NamedTuple):
    """The kind of an element type, and its number of nodes."""

    kind: str
    node_count: int


# The type numbers of the complete Lagrange elements of order 1, 2, 3, …
_LAGRANGE_TYPE_NUMBERS = {
    "line": (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    "triangle": (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    "quad": (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    "tetra": (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
    "hexahedron": (5, 12, 92, 93, 94, 95, 96, 97, 98),
    "wedge": (6, 13, 90, 91, 106, 107, 108, 109, 110),
    "pyramid": (7, 14),
}

# The number of nodes of a complete Lagrange element with n = order + 1 nodes along each edge.
_LAGRANGE_NODE_COUNT: dict[str, Callable[[int], int]] = {
    "line": lambda n: n,
    "triangle": lambda n: n * (n + 1) // 2,
    "quad": lambda n: n**2,
    "tetra": lambda n: n * (n + 1) * (n + 2) // 6,
    "hexahedron": lambda n: n**3,
    "wedge": lambda n: n**2 * (n + 1) // 2,
    "pyramid": lambda n: n * (n + 1) * (2 * n + 1) // 6,
}

# The point, and the second-order serendipity elements, which have nodes on their edges only.
_OTHER_TYPES = {
    15: GmshElementType("vertex", 1),
    16: GmshElementType("quad", 8),
    17: GmshElementType("hexahedron", 20),
    18: GmshElementType("wedge", 15),
    19: GmshElementType("pyramid", 13),
}


def _tabulate_types() -> dict[int, GmshElementType]:
    types = dict(_OTHER_TYPES)
    for kind, type_numbers in _LAGRANGE_TYPE_NUMBERS.items():
        count_nodes = _LAGRANGE_NODE_COUNT[kind]
        for order, type_number in enumerate(type_numbers, start=1):
            types[type_number] = GmshElementType(kind, count_nodes(order + 1))
    return types


#: The supported element types, by their numbers.
ELEMENT_TYPES = _tabulate_types()


def element_type(type_number: int) -> GmshElementType:
    """Look up an element type by its number, and raise `MeshFileError` if it is not supported."""
    if type_number not in ELEMENT_TYPES:
        raise MeshFileError(
            f"elements of Gmsh's type {type_number} are not supported; save it at order 1"
        )
    return ELEMENT_TYPES[type_number]
