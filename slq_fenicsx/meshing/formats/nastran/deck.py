"""From cards to a mesh, whose tags are the property numbers."""

import re
from pathlib import Path

from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFileError, not_applied
from slq_fenicsx.meshing.formats.labels import as_blocks, labelled
from slq_fenicsx.meshing.formats.nastran.cards import cards, read_bulk
from slq_fenicsx.meshing.formats.nastran.frames import GridPoints
from slq_fenicsx.meshing.lookup import Numbering

# For each kind and its greatest number of nodes, the cards.
_TYPES = {
    ("line", 2): "CBAR CBEAM CROD CTUBE",
    ("line", 3): "CBEAM3",
    ("triangle", 3): "CTRIA3 CTRIAR CPLSTS3 CPLSTN3 CTRAX3",
    ("triangle", 6): "CTRIA6 CPLSTS6 CPLSTN6 CTRAX6 CTRIAX",
    ("quad", 4): "CQUAD4 CQUADR CSHEAR CPLSTS4 CPLSTN4 CQUADX4",
    ("quad", 8): "CQUAD8 CPLSTS8 CPLSTN8 CQUADX8",
    ("quad", 9): "CQUAD CQUAD9 CQUADX",
    ("tetra", 10): "CTETRA",
    ("pyramid", 13): "CPYRA CPYRAM",
    ("wedge", 15): "CPENTA",
    ("hexahedron", 20): "CHEXA",
}
_KINDS = {card: kind for kind, cards in _TYPES.items() for card in cards.split()}
_NOT_CELLS = re.compile(
    r"C(ORD|ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|BARAO|AERO|SSCHD|HBDY|ONV|REEP|SET|LOAD|AMPBLL)\w*"
)
_CONSTRAINTS = re.compile(
    r"R(BE|BAR|ROD|TRPLT|SPLINE|SSCON|JOINT)\w*|MPC(AX|D|Y)?|C(WELD|FAST|SEAM|INTC|YJOIN)|BGSET"
)
_MOUNTED = re.compile(r"(SPC|SUPORT|CONM|CMASS|CELAS|CDAMP|CBUSH|CGAP|CVISC|NSM|GENEL|DMIG)\w*")
_MAKES_NODES = ("EGRID", "GRIDB", "GRIDF", "GRIDG", "GRIDS", "=")
_DEFAULTS_OF = {"BAROR": "CBAR", "BEAMOR": "CBEAM"}


def read_nastran(path: Path, original: Path) -> FileMesh:
    bulk, closed = read_bulk(path, original.parent)
    every = list(cards(bulk))
    nodes = GridPoints()
    if not any(card[0] == "GRID" for card in every):
        raise MeshFileError("it is not Nastran bulk data, or is truncated: it has no GRID card")
    defaults = {_DEFAULTS_OF[card[0]]: card[2] for card in every if card[0] in _DEFAULTS_OF}
    elements = []
    sets = []
    ignored = set()
    for name, *fields in (card for card in every if not nodes.read(card)):
        if name in _KINDS:
            kind, most = _KINDS[name]
            corners = [int(field) for field in fields[2 : 2 + most] if field not in ("", "0")]
            elements.append((kind, corners, int(fields[1] or defaults.get(name) or fields[0])))
        elif name == "CONROD":
            elements.append(("line", list(map(int, fields[1:3])), 0))
        elif name in ("SET1", "SET3"):
            sets.append(FileGroup(None, f"{name} {fields[0]}", []))
        elif _CONSTRAINTS.fullmatch(name):
            ignored.add(name)
        elif name.startswith(_MAKES_NODES) or (name[0] == "C" and not _NOT_CELLS.fullmatch(name)):
            raise MeshFileError(
                f"its card {name} is not supported; export plain GRID and cell cards"
            )

    labels = list(nodes.given)
    index = Numbering(labels)
    (blocks, properties) = as_blocks(elements)
    blocks = [Block(block.kind, index(block.nodes)) for block in blocks]
    groups = [FileGroup(n, None, parts) for n, parts in labelled(blocks, properties).items() if n]
    notes = [] if closed else ["it does not close with ENDDATA, so check that none is missing"]
    notes += [f"{', '.join(sorted(ignored))} is ignored, and joins nothing"] if ignored else []
    mounted = {card[0] for card in every if _MOUNTED.fullmatch(card[0])}
    mounted |= {
        f"{card[0]} field PS"
        for card in every
        if card[0] in ("GRID", "GRDSET") and card[7].strip("0")
    }
    notes += not_applied(mounted)
    return FileMesh(nodes.points(labels), blocks, groups + sets, notes)
