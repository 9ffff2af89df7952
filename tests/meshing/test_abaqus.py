import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints

import slq_fenicsx as slq
from mesh_files import CUBE, HEXES, QUADS, SQUARE, bounds, facts, rows, saved, tag_counts
from support import WORLD

pytestmark = pytest.mark.parallel

PLATE = f"*Node\n{rows(SQUARE)}*Element, type=S4R\n{rows(QUADS + 1)}"


@pytest.fixture
def deck(shared_path):
    return lambda text: saved(shared_path / "a.inp", text)


def assembly(part="", instance="", around=""):
    return (
        f"*Part, name=P\n{PLATE}{part}*End Part\n*Assembly, name=A\n"
        f"*Instance, name=P-1, part=p\n{instance}*End Instance\n{around}*End Assembly\n"
    )


def test_a_name_that_part_and_assembly_share_is_the_assemblys(deck):
    part = "*Nset, nset=Set-1, generate\n1, 9\n"
    around = "*Nset, nset=SET-1, instance=P-1\n1,4,7\n"
    file = deck(assembly(part, around=around))
    assert tag_counts(file) == {"SET-1": 2, "P-1.Set-1": 12}
    assert facts(file, fixed=["Set-1"]) == (6, 1.0)


def test_reference_points_springs_and_masses_change_nothing(deck):
    around = (
        "*Node\n1, -2., 0., 0.\n*Element, type=Spring2\n1, P-1.3, 1\n*Element, type=MASS\n2, 1\n"
    )
    with pytest.warns(slq.SlqWarning, match="MASS, SPRING2 is not applied"):
        assert bounds(deck(assembly(around=around))) == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (assembly(instance="5., 0., 0.\n"), [5, 0, 0, 6, 1, 0]),
        (assembly(instance="5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n"), [4, 0, 0, 5, 1, 0]),
        (f"*System\n0., 2., 0.\n{PLATE}", [0, 2, 0, 1, 3, 0]),
        (f"*System\n1, 0, 0, 1, 3, 7\n{PLATE}", [0, 0, 0, 1, 1, 0]),
        (f"*System\n0, 0, 0, 0, 3, 0\n0, 1, 4\n{PLATE}", [0, 0, 0, 0, 1, 1]),
        (f"*System\n9, 9, 9\n*System\n{PLATE}", [0, 0, 0, 1, 1, 0]),
        (
            "*NODE, SYSTEM=C\n1,1.\n2,2D0,,\n3,2,90\n4,1,90\n*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n",
            [0, 0, 0, 2, 2, 0],
        ),
    ],
    ids=range(7),
)
def test_nodes_are_moved_as_the_file_says(deck, text, expected):
    assert bounds(deck(text)) == expected


@pytest.mark.parametrize("element", ["B22\n1, 1,2,3", "T3D3\n1, 1,3,2", "B32H\n1, 1,2,3, 2"])
def test_three_node_lines_have_their_whole_length(deck, element):
    with pytest.warns(slq.SlqWarning, match="straightened"):
        file = deck(f"*NODE\n1, 0\n2, 0.5\n3, 1\n*ELEMENT, TYPE={element}\n")
        assert facts(file, fixed="none") == (2, 1.0)


@pytest.mark.parametrize("name", ["AC3D8", "DC3D8", "AC3D8R", "c3d8rht", "SC8R"])
def test_physics_does_not_change_the_geometry_and_lines_continue(deck, name):
    split = "".join(
        rows([row[:5]], k)[:-1] + ",\n" + rows([row[6:]], row[5])
        for k, row in enumerate(HEXES + 1, 1)
    )
    text = f"*Node\n{rows(CUBE)}*Element,\n type={name},\n** note\n elset=all\n{split}"
    text += "*Surface, type=ELEMENT, name=floor\n1, S1\n2, S1\n*Surface, name=side\n1, S6\n"
    assert tag_counts(deck(text)) == {"all": 8, "floor": 2, "side": 1}
    assert facts(deck(text), fixed=["floor", "side"]) == (19, 1.0)


def test_every_way_to_make_a_set(deck):
    text = f"*Node, nset=bottom\n{rows(SQUARE[:3])}*Node\n{rows(SQUARE[3:], 4)}"
    text += f"*Element, type=CPS4\n{rows(QUADS + 1)}*Elset, elset=generated\n1, 4\n"
    text += '*ELSET, ELSET=Case\n1\n*elset, elset=CASE\n2\n*Elset, elset="a, b"\ncase, 3,\n'
    text += "*Nset, nset=rim, elset=case\n"
    assert tag_counts(deck(text)) == {"generated": 2, "Case": 2, "a, b": 3, "bottom": 2, "rim": 7}


def test_nodes_and_elements_of_one_name_stay_apart(deck):
    text = f"{PLATE}*Element, type=T2D2, elset=a\n9, 1, 2\n*Nset, nset=a\n1, 2, 3\n"
    with pytest.warns(slq.SlqWarning, match="called a:nodes"):
        assert tag_counts(deck(text)) == {"a": 1, "a:nodes": 2}


def test_included_files_are_read(deck, shared_path):
    saved(shared_path / "plate.txt", PLATE)
    assert facts(deck("*Heading\n*Include, input=plate.txt\n")) == (1, 1.0)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{PLATE}*Boundary\n1, 1, 6\n", r"\*BOUNDARY is not applied"),
        (f"{PLATE}*Elset, elset=some\n1, unknown\n", "some give no cells or facets"),
        (f"{PLATE}*Tie, name=t\na, b\n", r"\*TIE is ignored"),
        (PLATE.strip(), "stops within a line"),
        (assembly(around="*Instance, name=Q, part=P\n3, 0\n*End Instance\n"), "separate bodies"),
    ],
    ids=range(5),
)
def test_warnings(deck, text, warning):
    with pytest.warns(slq.SlqWarning, match=warning):
        slq.read_mesh(deck(text))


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
        ("*Include, input=a.inp\n", "circle"),
    ],
    ids=range(8),
)
def test_what_is_not_understood_is_refused_by_name(deck, text, cause):
    with pytest.raises(slq.InputError, match=cause) as caught:
        slq.read_mesh(deck(text))
    assert "damaged" not in str(caught.value)


def sheet(element, surface):
    text = f"*Node\n{rows(SQUARE)}*Element, type={element}, elset=all\n{rows(QUADS + 1)}"
    return f"{text}*Surface, name=it\n{surface}\n"


@pytest.mark.parametrize(
    ("element", "label"), [("S4R", "S6"), ("M3D4", "S6"), ("S4R", "E4"), ("CPS4", "S4")]
)
def test_the_left_edge_in_either_dialect(shared_path, element, label):
    file = saved(shared_path / "a.inp", sheet(element, f"1, {label}\n3, {label}"))
    mesh, tags = slq.read_mesh(file)
    (edge,) = (tag.entities for tag in tags if tag.name == "it")
    midpoints = np.vstack(WORLD.allgather(compute_midpoints(mesh, 1, edge)))
    assert np.unique(midpoints[:, :2], axis=0).tolist() == [[0, 0.25], [0, 0.75]]


@pytest.mark.parametrize("label", ["S1", "S2", "SPOS"])
def test_a_shells_faces_are_its_cells(shared_path, label):
    file = saved(shared_path / "a.inp", sheet("S4", f"all, {label}"))
    assert [(t.name, t.dimension) for t in slq.read_mesh(file)[1]] == [("all", 2), ("it", 2)]


def test_a_label_of_neither_dialect_gets_a_warning(shared_path):
    with pytest.warns(slq.SlqWarning, match="it give no cells or facets"):
        slq.read_mesh(saved(shared_path / "a.inp", sheet("R3D4", "1, S1")))


def test_a_node_set_keeps_an_inner_rib(shared_path):
    text = sheet("S4", "all, S1") + "*Nset, nset=held\n1, 4, 7, 5\n"
    assert facts(saved(shared_path / "a.inp", text), fixed=["held"]) == (5, 1.0)
    with pytest.warns(slq.SlqWarning, match="held lose .* nodes on no facet"):
        slq.read_mesh(saved(shared_path / "a.inp", text.replace("7, 5", "7, 3")))
