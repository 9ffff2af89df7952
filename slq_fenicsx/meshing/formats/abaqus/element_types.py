"""The geometry behind the names of elements. Physics and integration do not change it."""

import re
from typing import Literal

from slq_fenicsx.meshing.elements import DIMENSION, MeshFileError

_NOT_CELLS = r"SPRING|DASHPOT|MASS|ROTARYI|CONN|D?GAP|JOINT|DCOUP|HEATCAP|ITS|ITT"
_LINES = {"2": "line", "3": "line"}
_SURFACES = {"3": "triangle", "6": "triangle", "4": "quad", "8": "quad", "9": "quad"}
_SOLIDS = {"4": "tetra", "10": "tetra", "5": "pyramid", "6": "wedge", "15": "wedge"}
_SOLIDS |= dict.fromkeys(("8", "20", "27"), "hexahedron")
# What stands before the number of nodes.
_FAMILIES = {
    r"T[23]D|(?:DCC?|AC)1D|R2D|RAX|RB[23]D|ASI2D": _LINES,
    r"CPS|CPEG?|(?:C|CG|DCC?|AC|COH)AX|(?:DCC?|AC|EMC|COH|WARP)2D|(?:M|SFM|R|ASI)3D|D?S|STRI": (
        _SURFACES
    ),
    r"(?:C|DCC?|AC|Q|EC|FC|EMC|COH)3D|SC|CSS": _SOLIDS,
}

#: The corners of the faces S1, S2, … or of the edges E1, E2, …
SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "wedge": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}


# Abaqus has no label S1, S2, … for either group, and CalculiX has only the first.
_SHELLS = r"S\d|M3D"
_OTHER_SHEETS = r"DS|STRI|(SFM|R|ASI)3D"


def side(name: str, kind: str, label: str) -> list[int] | Literal["whole"] | None:
    """The corners that a surface's label stands for, or None if that is not certain.

    Abaqus calls a shell's faces SPOS and SNEG, and its edges E1, E2, …. CalculiX calls the faces
    S1 and S2, and the edges S3, S4, …. On plane elements and solids, both count S1, S2, ….
    """
    sides = SIDES.get(kind, [])
    match = re.fullmatch(r"([SE])([1-6])", label)
    if label in ("SPOS", "SNEG") or (label in ("SP", "SN") and DIMENSION[kind] == 2):
        return "whole"
    if match is None:
        return None
    number = int(match[2]) - 1
    if match[1] == "S" and re.match(_SHELLS, name):
        if number < 2:
            return "whole"
        number -= 2
    elif (match[1] == "S" and re.match(_OTHER_SHEETS, name)) or (
        match[1] == "E" and DIMENSION[kind] == 3
    ):
        return None
    return sides[number] if number < len(sides) else None


def element_type(name: str) -> tuple[str, int] | None:
    """The kind and number of nodes, or None for springs, masses and their like."""
    name = name.upper().replace("STRI65", "STRI6")
    if re.match(_NOT_CELLS, name):
        return None
    # In the names of beams and of axisymmetric shells, the last digit is the order.
    if beam := re.fullmatch(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|MG?AX)([123])[A-Z]*", name):
        return "line", 3 if beam[1] == "2" else 2
    for family, kinds in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-UW-Z]+5?)?", name)
        if match and match[1] in kinds:
            return kinds[match[1]], int(match[1])
    raise MeshFileError(f"elements of type {name} are not supported")
