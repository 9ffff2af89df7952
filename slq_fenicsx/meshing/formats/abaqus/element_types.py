"""The shapes and sides of Abaqus's element types. Physics and integration rule do not matter."""

import re
from typing import Literal, NamedTuple

from slq_fenicsx.meshing.elements import DIMENSION
from slq_fenicsx.meshing.records import MeshFileError

# Springs, dashpots, point masses, connectors and their like.
_SHAPELESS_TYPES = re.compile(r"SPRING|DASHPOT|MASS|ROTARYI|CONN|D?GAP|JOINT|DCOUP|HEATCAP|ITS|ITT")
# In the names of beams, pipes and axisymmetric shells, the last digit is the interpolation.
_BEAM_TYPES = re.compile(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX)(?P<order>[123])[A-Z]*")

# Any other name is a family, the number of nodes, and letters for options, as in C3D8R.
_LINE_FAMILIES = r"T[23]D|(?:DCC?|AC)1D|R2D|RAX|RB[23]D|ASI2D"
_SURFACE_FAMILIES = (
    r"CPS|CPEG?|(?:C|CG|DCC?|AC|COH)AX|(?:DCC?|AC|EMC|COH|WARP)2D|(?:M|SFM|R|ASI)3D|D?S|STRI"
)
_SOLID_FAMILIES = r"(?:C|DCC?|AC|Q|EC|FC|EMC|COH)3D|SC|CSS"
_KIND_BY_FAMILY_AND_NODE_COUNT = {
    _LINE_FAMILIES: {"2": "line", "3": "line"},
    _SURFACE_FAMILIES: {"3": "triangle", "6": "triangle", "4": "quad", "8": "quad", "9": "quad"},
    _SOLID_FAMILIES: {
        "4": "tetra",
        "10": "tetra",
        "5": "pyramid",
        "6": "wedge",
        "15": "wedge",
        "8": "hexahedron",
        "20": "hexahedron",
        "27": "hexahedron",
    },
}

# The local corners of the faces S1, S2, … or of the edges E1, E2, …
_SIDE_CORNERS = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
# Shells and membranes, which have the sides S1, S2, … in CalculiX but not in Abaqus.
_CALCULIX_SHELL_TYPES = re.compile(r"S\d|M3D")
# The other surface elements in space, which have the sides S1, S2, … in neither program.
_OTHER_SHELL_TYPES = re.compile(r"DS|STRI|(SFM|R|ASI)3D")
# CalculiX counts a shell's bottom and top face before its edges.
_SHELL_FACE_COUNT = 2


class AbaqusElementShape(NamedTuple):
    """The kind of an element type and its number of nodes, or None and 0 if it has no shape."""

    kind: str | None
    node_count: int


def element_shape(type_name: str) -> AbaqusElementShape:
    """Return the shape of an element type, and raise `MeshFileError` if the type is unknown."""
    # STRI65 has six nodes, with five degrees of freedom each.
    name = type_name.upper().replace("STRI65", "STRI6")
    if _SHAPELESS_TYPES.match(name):
        return AbaqusElementShape(kind=None, node_count=0)
    beam = _BEAM_TYPES.fullmatch(name)
    if beam:
        # Quadratic beams have three nodes. Linear and cubic (Hermite) ones have two.
        return AbaqusElementShape("line", node_count=3 if beam["order"] == "2" else 2)
    for families, kind_by_node_count in _KIND_BY_FAMILY_AND_NODE_COUNT.items():
        # The option V, a variable number of nodes, is not supported.
        match = re.fullmatch(rf"(?:{families})(?P<nodes>\d+)(?:[A-UW-Z]+5?)?", name)
        if match and match["nodes"] in kind_by_node_count:
            return AbaqusElementShape(kind_by_node_count[match["nodes"]], int(match["nodes"]))
    raise MeshFileError(f"elements of type {name} are not supported")


def side_corners(
    type_name: str, kind: str, side: str
) -> list[int] | Literal["entire element"] | None:
    """Return the local corners that a side label of a *SURFACE stands for, or None if uncertain.

    Abaqus calls a shell's faces SPOS and SNEG, and its edges E1, E2, …. CalculiX calls the faces
    S1 and S2, and the edges S3, S4, …. On plane elements and solids, both count S1, S2, ….
    """
    if side in ("SPOS", "SNEG") or (side in ("SP", "SN") and DIMENSION[kind] == 2):
        return "entire element"
    match = re.fullmatch(r"(?P<letter>[SE])(?P<number>[1-6])", side)
    if match is None:
        return None

    index = int(match["number"]) - 1
    if match["letter"] == "E":
        if DIMENSION[kind] == 3:
            return None
    elif _CALCULIX_SHELL_TYPES.match(type_name):
        if index < _SHELL_FACE_COUNT:
            return "entire element"
        index -= _SHELL_FACE_COUNT
    elif _OTHER_SHELL_TYPES.match(type_name):
        return None
    sides = _SIDE_CORNERS.get(kind, [])
    return sides[index] if index < len(sides) else None
