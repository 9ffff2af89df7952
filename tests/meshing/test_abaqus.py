"""Abaqus and CalculiX input files: instances, coordinate systems, sets and surfaces."""

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints

import slq_fenicsx as slq
from mesh_files import (
    CUBE,
    HEXES,
    QUADS,
    SQUARE,
    bounding_box,
    dofs_and_measure,
    numbered_lines,
    tag_counts,
    write_file,
)
from support import WORLD

pytestmark = pytest.mark.parallel

SQUARE_NODES = f"*Node\n{numbered_lines(SQUARE)}"
QUAD_LINES = numbered_lines(QUADS + 1)
# The unit square as four shell elements.
PLATE = f"{SQUARE_NODES}*Element, type=S4R\n{QUAD_LINES}"


@pytest.fixture
def write_deck(shared_path):
    """Return a function that writes the text of a deck, and returns its path."""
    return lambda text: write_file(shared_path / "a.inp", text)


def assembly(in_part="", in_instance="", in_assembly=""):
    """Build a deck with one instance P-1 of the plate, and further lines in each of its scopes."""
    return (
        f"*Part, name=P\n{PLATE}{in_part}*End Part\n"
        "*Assembly, name=A\n"
        f"*Instance, name=P-1, part=p\n{in_instance}*End Instance\n"
        f"{in_assembly}*End Assembly\n"
    )


def square_with_surface(element_type, surface_lines):
    """Build a deck of the unit square, with the element set "all" and the surface "surf"."""
    return (
        f"{SQUARE_NODES}*Element, type={element_type}, elset=all\n{QUAD_LINES}"
        f"*Surface, name=surf\n{surface_lines}\n"
    )


def test_the_assembly_keeps_a_set_name_that_a_part_also_uses(write_deck):
    text = assembly(
        in_part="*Nset, nset=Set-1, generate\n1, 9\n",
        in_assembly="*Nset, nset=SET-1, instance=P-1\n1,4,7\n",
    )
    file = write_deck(text)
    assert tag_counts(file) == {"SET-1": 2, "P-1.Set-1": 12}
    assert dofs_and_measure(file, fixed=["Set-1"]) == (6, 1.0)


def test_reference_points_springs_and_masses_do_not_change_the_mesh(write_deck):
    reference_point = "*Node\n1, -2., 0., 0.\n"
    spring = "*Element, type=Spring2\n1, P-1.3, 1\n"
    mass = "*Element, type=MASS\n2, 1\n"
    file = write_deck(assembly(in_assembly=reference_point + spring + mass))
    with pytest.warns(slq.SlqWarning, match="MASS, SPRING2 is not applied"):
        assert bounding_box(file) == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("text", "expected_box"),
    [
        (assembly(in_instance="5., 0., 0.\n"), [5, 0, 0, 6, 1, 0]),
        (assembly(in_instance="5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n"), [4, 0, 0, 5, 1, 0]),
        (f"*System\n0., 2., 0.\n{PLATE}", [0, 2, 0, 1, 3, 0]),
        (f"*System\n1, 0, 0, 1, 3, 7\n{PLATE}", [0, 0, 0, 1, 1, 0]),
        (f"*System\n0, 0, 0, 0, 3, 0\n0, 1, 4\n{PLATE}", [0, 0, 0, 0, 1, 1]),
        (f"*System\n9, 9, 9\n*System\n{PLATE}", [0, 0, 0, 1, 1, 0]),
        (
            "*NODE, SYSTEM=C\n1,1.\n2,2D0,,\n3,2,90\n4,1,90\n*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n",
            [0, 0, 0, 2, 2, 0],
        ),
    ],
    ids=[
        "translated instance",
        "rotated instance",
        "system of one point",
        "system of two points",
        "system of three points",
        "system reset",
        "cylindrical",
    ],
)
def test_instances_and_coordinate_systems_place_the_nodes(write_deck, text, expected_box):
    assert bounding_box(write_deck(text)) == expected_box


@pytest.mark.parametrize("element", ["B22\n1, 1,2,3", "T3D3\n1, 1,3,2", "B32H\n1, 1,2,3, 2"])
def test_three_node_lines_keep_their_full_length(write_deck, element):
    file = write_deck(f"*NODE\n1, 0\n2, 0.5\n3, 1\n*ELEMENT, TYPE={element}\n")
    with pytest.warns(slq.SlqWarning, match="straightened"):
        assert dofs_and_measure(file, fixed="none") == (2, 1.0)


@pytest.mark.parametrize("element_type", ["AC3D8", "DC3D8", "AC3D8R", "c3d8rht", "SC8R"])
def test_hexahedra_of_any_physics_are_read_from_continued_lines(write_deck, element_type):
    text = f"*Node\n{numbered_lines(CUBE)}"
    text += f"*Element,\n type={element_type},\n** note\n elset=all\n"
    for label, nodes in enumerate(HEXES + 1, start=1):
        first_line = ", ".join(map(str, [label, *nodes[:5]]))
        second_line = ", ".join(map(str, nodes[5:]))
        text += f"{first_line},\n{second_line}\n"
    text += "*Surface, type=ELEMENT, name=floor\n1, S1\n2, S1\n"
    text += "*Surface, name=side\n1, S6\n"
    file = write_deck(text)
    assert tag_counts(file) == {"all": 8, "floor": 2, "side": 1}
    assert dofs_and_measure(file, fixed=["floor", "side"]) == (19, 1.0)


def test_every_way_to_define_a_set(write_deck):
    text = (
        f"*Node, nset=bottom\n{numbered_lines(SQUARE[:3])}"
        f"*Node\n{numbered_lines(SQUARE[3:], first=4)}"
        f"*Element, type=CPS4\n{QUAD_LINES}"
        "*Elset, elset=generated\n1, 4\n"
        "*ELSET, ELSET=Case\n1\n"
        "*elset, elset=CASE\n2\n"
        '*Elset, elset="a, b"\ncase, 3,\n'
        "*Nset, nset=rim, elset=case\n"
    )
    expected = {"generated": 2, "Case": 2, "a, b": 3, "bottom": 2, "rim": 7}
    assert tag_counts(write_deck(text)) == expected


def test_sets_span_several_node_and_element_blocks(write_deck):
    text = (
        f"*Node\n{numbered_lines(SQUARE[:4])}"
        "** more\n"
        f"*NODE\n{numbered_lines(SQUARE[4:], first=5)}"
        f"*Element, type=CPE4R\n{numbered_lines(QUADS[:3] + 1)}"
        f"*Element, type=CPS4, elset=corner\n{numbered_lines(QUADS[3:] + 1, first=4)}"
        "*Nset, nset=left, generate\n1, 7, 3\n"
        "*Elset, elset=two\n1\n"
        "*Elset, elset=two\n4\n"
    )
    file = write_deck(text)
    assert tag_counts(file) == {"corner": 1, "two": 2, "left": 2}
    mesh, (corner, *_) = slq.read_mesh(file)
    assert (compute_midpoints(mesh, 2, corner.entities)[:, :2] == 0.75).all()


def test_a_node_set_and_an_element_set_of_one_name_stay_apart(write_deck):
    text = f"{PLATE}*Element, type=T2D2, elset=a\n9, 1, 2\n*Nset, nset=a\n1, 2, 3\n"
    with pytest.warns(slq.SlqWarning, match="called a:nodes"):
        assert tag_counts(write_deck(text)) == {"a": 1, "a:nodes": 2}


def test_included_files_are_read(write_deck, shared_path):
    write_file(shared_path / "plate.txt", PLATE)
    assert dofs_and_measure(write_deck("*Heading\n*Include, input=plate.txt\n")) == (1, 1.0)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{PLATE}*Boundary\n1, 1, 6\n", r"\*BOUNDARY is not applied"),
        (f"{PLATE}*Elset, elset=some\n1, unknown\n", "some give no cells or facets"),
        (f"{PLATE}*Tie, name=t\na, b\n", r"\*TIE is ignored"),
        (PLATE.strip(), "stops within a line"),
        (
            assembly(in_assembly="*Instance, name=Q, part=P\n3, 0\n*End Instance\n"),
            "separate bodies",
        ),
    ],
    ids=["support", "undefined set", "tie", "no last line break", "two instances"],
)
def test_what_is_ignored_or_doubtful_gets_a_warning(write_deck, text, warning):
    with pytest.warns(slq.SlqWarning, match=warning):
        slq.read_mesh(write_deck(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{PLATE}*Ngen\n1, 9\n", r"\*NGEN changes the geometry"),
        (f"{PLATE}*El copy, old set=a\n", r"\*ELCOPY changes"),
        (PLATE.replace("*Node", "*Node, system=S"), "SYSTEM=S"),
        (PLATE.replace("S4R", "S4R, offset=9"), "parameter OFFSET"),
        (PLATE.replace("S4R", "CIN3D8"), "type CIN3D8"),
        (PLATE.replace("S4R", "S3"), "3 nodes of S3"),
        ("*Include, input=nowhere.inp\n", "nowhere.inp, which is missing"),
        ("*Include, input=a.inp\n", "circular"),
    ],
    ids=["ngen", "elcopy", "spherical", "parameter", "type", "node count", "missing", "recursion"],
)
def test_unsupported_decks_are_refused_with_the_cause(write_deck, text, cause):
    with pytest.raises(slq.InputError, match=cause) as caught:
        slq.read_mesh(write_deck(text))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("element_type", "side"), [("S4R", "S6"), ("M3D4", "S6"), ("S4R", "E4"), ("CPS4", "S4")]
)
def test_abaqus_and_calculix_labels_select_the_left_edge(write_deck, element_type, side):
    file = write_deck(square_with_surface(element_type, f"1, {side}\n3, {side}"))
    mesh, tags = slq.read_mesh(file)
    (edges,) = (tag.entities for tag in tags if tag.name == "surf")
    midpoints = np.vstack(WORLD.allgather(compute_midpoints(mesh, 1, edges)))
    assert np.unique(midpoints[:, :2], axis=0).tolist() == [[0, 0.25], [0, 0.75]]


@pytest.mark.parametrize("side", ["S1", "S2", "SPOS"])
def test_the_faces_of_a_shell_are_its_cells(write_deck, side):
    _, tags = slq.read_mesh(write_deck(square_with_surface("S4", f"all, {side}")))
    assert [(tag.name, tag.dimension) for tag in tags] == [("all", 2), ("surf", 2)]


def test_a_side_label_of_neither_program_gets_a_warning(write_deck):
    with pytest.warns(slq.SlqWarning, match="surf give no cells or facets"):
        slq.read_mesh(write_deck(square_with_surface("R3D4", "1, S1")))


def test_a_node_set_includes_interior_edges(write_deck):
    """The nodes 1, 4 and 7 are the left edge. Node 5 is joined to it by an edge, and 3 is not."""
    square = square_with_surface("S4", "all, S1")
    file = write_deck(square + "*Nset, nset=held\n1, 4, 7, 5\n")
    assert dofs_and_measure(file, fixed=["held"]) == (5, 1.0)
    with pytest.warns(slq.SlqWarning, match="held lose .* nodes on no facet"):
        slq.read_mesh(write_deck(square + "*Nset, nset=held\n1, 4, 7, 3\n"))
