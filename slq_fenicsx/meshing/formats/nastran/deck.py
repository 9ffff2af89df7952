"""Building a mesh from Nastran cards. Its groups are the elements of each property number."""

import re
from pathlib import Path
from typing import NamedTuple

from slq_fenicsx.meshing.formats.decks import unapplied_feature_warnings
from slq_fenicsx.meshing.formats.labels import LabelledElement, collect_blocks, group_by_label
from slq_fenicsx.meshing.formats.nastran.cards import NastranCard, parse_cards, read_bulk_data
from slq_fenicsx.meshing.formats.nastran.frames import GRID_POINT_CARDS, GridPoints
from slq_fenicsx.meshing.lookup import LabelIndex
from slq_fenicsx.meshing.records import ElementBlock, FileGroup, FileMesh, MeshFileError


class _CardShape(NamedTuple):
    """The kind of element that a card defines, and the number of its fields that hold nodes."""

    kind: str
    max_node_count: int


_CARDS_BY_SHAPE = {
    _CardShape("line", 2): ("CBAR", "CBEAM", "CROD", "CTUBE"),
    _CardShape("line", 3): ("CBEAM3",),
    _CardShape("triangle", 3): ("CTRIA3", "CTRIAR", "CPLSTS3", "CPLSTN3", "CTRAX3"),
    _CardShape("triangle", 6): ("CTRIA6", "CPLSTS6", "CPLSTN6", "CTRAX6", "CTRIAX"),
    _CardShape("quad", 4): ("CQUAD4", "CQUADR", "CSHEAR", "CPLSTS4", "CPLSTN4", "CQUADX4"),
    _CardShape("quad", 8): ("CQUAD8", "CPLSTS8", "CPLSTN8", "CQUADX8"),
    _CardShape("quad", 9): ("CQUAD", "CQUAD9", "CQUADX"),
    _CardShape("tetra", 10): ("CTETRA",),
    _CardShape("pyramid", 13): ("CPYRA", "CPYRAM"),
    _CardShape("wedge", 15): ("CPENTA",),
    _CardShape("hexahedron", 20): ("CHEXA",),
}
_SHAPE_BY_CARD = {name: shape for shape, names in _CARDS_BY_SHAPE.items() for name in names}

# The names of element cards start with C. So do these, which define no cells.
_C_CARDS_WITHOUT_CELLS = re.compile(
    r"C(ORD|ELAS|DAMP|MASS|ONM|BUSH|GAP|VISC|BARAO|AERO|SSCHD|HBDY|ONV|REEP|SET|LOAD|AMPBLL)\w*"
)
# Rigid elements, multipoint constraints, welds and glued contact.
_CONSTRAINT_CARDS = re.compile(
    r"R(BE|BAR|ROD|TRPLT|SPLINE|SSCON|JOINT)\w*|MPC(AX|D|Y)?|C(WELD|FAST|SEAM|INTC|YJOIN)|BGSET"
)
# Supports, masses, springs, dampers and matrices that are given directly.
_UNAPPLIED_CARDS = re.compile(
    r"(SPC|SUPORT|CONM|CMASS|CELAS|CDAMP|CBUSH|CGAP|CVISC|NSM|GENEL|DMIG)\w*"
)
# How the cards that generate nodes begin. "=" replicates the card before it.
_NODE_GENERATING_PREFIXES = ("EGRID", "GRIDB", "GRIDF", "GRIDG", "GRIDS", "=")
# The cards that give default values, and the element card that each applies to.
_ELEMENT_CARD_BY_DEFAULTS_CARD = {"BAROR": "CBAR", "BEAMOR": "CBEAM"}
# The data field PS of GRID and GRDSET, which lists permanently constrained components.
_PERMANENT_CONSTRAINTS_FIELD = 6
# The label of the elements that have no property card, and so are in no group.
_NO_PROPERTY = 0


def read_nastran(path: Path, original: Path) -> FileMesh:
    """Read Nastran bulk data, whose property numbers become groups."""
    bulk_data, has_enddata = read_bulk_data(path, original.parent)
    cards = list(parse_cards(bulk_data))
    if not any(card.name == "GRID" for card in cards):
        raise MeshFileError("it is not Nastran bulk data, or is truncated: it has no GRID card")

    default_properties = _default_properties(cards)
    grid_points = GridPoints()
    elements = []
    set_groups = []
    constraints = set()
    for card in cards:
        if card.name in GRID_POINT_CARDS:
            grid_points.read(card)
        elif card.name in _SHAPE_BY_CARD:
            elements.append(_parse_element(card, default_properties))
        elif card.name == "CONROD":
            _label, start, end = card.fields[:3]
            elements.append(LabelledElement("line", [int(start), int(end)], _NO_PROPERTY))
        elif card.name in ("SET1", "SET3"):
            # Sets are left empty, so that their loss is reported by a warning.
            set_name = f"{card.name} {card.fields[0]}"
            set_groups.append(FileGroup(number=None, name=set_name, blocks=[]))
        elif _CONSTRAINT_CARDS.fullmatch(card.name):
            constraints.add(card.name)
        elif _may_define_geometry(card.name):
            raise MeshFileError(
                f"its card {card.name} is not supported; export plain GRID and cell cards"
            )

    node_labels = grid_points.labels()
    blocks, property_groups = _build_blocks_and_groups(elements, node_labels)
    warnings = []
    if not has_enddata:
        warnings.append("it does not close with ENDDATA, so check that none is missing")
    if constraints:
        warnings.append(f"{', '.join(sorted(constraints))} is ignored, and joins nothing")
    warnings += unapplied_feature_warnings(_unapplied_features(cards))
    points = grid_points.basic_coordinates(node_labels)
    return FileMesh(points, blocks, property_groups + set_groups, warnings)


def _default_properties(cards: list[NastranCard]) -> dict[str, str]:
    """Return the property field that BAROR and BEAMOR give, by the element card it applies to."""
    defaults = {}
    for card in cards:
        if card.name in _ELEMENT_CARD_BY_DEFAULTS_CARD:
            _, property_field = card.fields[:2]
            defaults[_ELEMENT_CARD_BY_DEFAULTS_CARD[card.name]] = property_field
    return defaults


def _parse_element(card: NastranCard, default_properties: dict[str, str]) -> LabelledElement:
    """Parse an element, and label it by its property: its own, a default, or else its own label."""
    shape = _SHAPE_BY_CARD[card.name]
    label_field, property_field, *other_fields = card.fields
    node_fields = other_fields[: shape.max_node_count]
    # Mid-side nodes are optional.
    nodes = [int(field) for field in node_fields if field not in ("", "0")]
    property_number = int(property_field or default_properties.get(card.name) or label_field)
    return LabelledElement(shape.kind, nodes, property_number)


def _may_define_geometry(card_name: str) -> bool:
    """Return whether an unknown card might define nodes or cells, so that it cannot be skipped."""
    if card_name.startswith(_NODE_GENERATING_PREFIXES):
        return True
    return card_name.startswith("C") and not _C_CARDS_WITHOUT_CELLS.fullmatch(card_name)


def _build_blocks_and_groups(
    elements: list[LabelledElement], node_labels: list[int]
) -> tuple[list[ElementBlock], list[FileGroup]]:
    """Return the elements with indices for their node labels, and a group for each property."""
    node_index = LabelIndex(node_labels)
    blocks, properties = collect_blocks(elements)
    blocks = [ElementBlock(block.kind, node_index.positions(block.nodes)) for block in blocks]
    groups = [
        FileGroup(number=number, name=None, blocks=members)
        for number, members in group_by_label(blocks, properties).items()
        if number != _NO_PROPERTY
    ]
    return blocks, groups


def _unapplied_features(cards: list[NastranCard]) -> set[str]:
    """Name the cards and fields in a deck that are supports, masses or springs."""
    features = set()
    for card in cards:
        if _UNAPPLIED_CARDS.fullmatch(card.name):
            features.add(card.name)
        if card.name in ("GRID", "GRDSET") and card.fields[_PERMANENT_CONSTRAINTS_FIELD].strip("0"):
            features.add(f"{card.name} field PS")
    return features
