"""Nastran decks as preprocessors and people write them."""

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import bounds, facts, saved, tag_counts

CORNERS = ["0.,0.,0.", "2.,0.,0.", "2.,1.,0.", "0.,1.,0."]
QUAD = "CQUAD4,5,7,1,2,3,4\n"


def grids(corners=CORNERS, system="", card="GRID"):
    return "".join(f"{card},{k},{system},{point}\n" for k, point in enumerate(corners, 1))


@pytest.fixture
def deck(shared_path):
    def write(bulk, name="a.bdf", end="ENDDATA\n"):
        return saved(shared_path / name, f"SOL 103\nCEND\nBEGIN BULK\n{bulk}{end}")

    return write


SHIFTED = "CORD2R,5,,10.,0.,0.,10.,0.,1.,+A\n+A,11.,0.,0.\n"
UPRIGHT = ",,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
POLAR = ["1.,0.,0.", "2.,0.,0.", "2.,90.,0.", "1.,90.,0."]


@pytest.mark.parametrize(
    ("bulk", "expected"),
    [
        (SHIFTED + grids(system=5), [10, 0, 0, 12, 1, 0]),
        (SHIFTED + "GRDSET,,5\n" + grids(), [10, 0, 0, 12, 1, 0]),
        (SHIFTED + "GRDSET,,5\n" + grids(system=0), [0, 0, 0, 2, 1, 0]),
        (
            grids(system=6) + "CORD2R,6,5,0.,3.,0.,0.,3.,1.\n,0.,4.,0.\n" + SHIFTED,
            [9, 3, 0, 10, 5, 0],
        ),
        ("CORD2C,5" + UPRIGHT + grids(POLAR, 5), [0, 0, 0, 2, 2, 0]),
        ("CORD2S,5" + UPRIGHT + grids(POLAR, 5), [0, 0, 0, 2, 0, 2]),
        (
            "GRID,7,,0.,0.,3.\nGRID,8,,0.,0.,4.\nGRID,9,,0.,1.,3.\nCORD1R,5,7,8,9\n"
            + grids(system=5),
            [-1, 0, 3, 0, 2, 3],
        ),
        (grids([point[:-2] + "-1.5" for point in CORNERS], card="GRID*"), [0, 0, -1.5, 2, 1, -1.5]),
    ],
)
def test_nodes_lie_where_the_deck_says(deck, bulk, expected):
    assert bounds(deck(bulk + QUAD)) == expected


@pytest.mark.parametrize(
    ("cards", "tags"),
    [
        (QUAD + "GRDSET,,0\nCAERO1,9,1,0,2,2,,,1,+A\n+A,0.,0.,0.,1.\n", {"7": 1}),
        ("CPLSTS4,5,7,1,2,3,4\n", {"7": 1}),
        ("CPLSTN3,5,,1,2,3\nCTRIA3,6,,1,3,4\n", {"5": 1, "6": 1}),
        (QUAD + "BAROR,,8\nCBAR,6,,1,4\nCONROD,9,2,3,1,1.\n", {"7": 1, "8": 1}),
    ],
)
def test_ordinary_cards(deck, cards, tags):
    file = deck(grids() + cards, "a.dat")
    assert (tag_counts(file), facts(file, fixed="none")) == (tags, (4, 2.0))


@pytest.mark.parametrize(
    ("card", "named"),
    [
        ("SPC1,1,123456,1", "SPC1"),
        ("CELAS2,9,1.E3,1,3", "CELAS2"),
        ("GRDSET,,,,,,,126", "field PS"),
    ],
)
def test_its_own_supports_masses_and_springs_are_named(deck, card, named):
    with pytest.warns(slq.SlqWarning, match=f"{named} is not applied"):
        slq.read_mesh(deck(f"{grids()}{QUAD}{card}\n"))


def test_a_truss_of_conrods(deck):
    file = deck(grids() + "CONROD,1,1,2,9,1.\nCONROD,2,2,3,9,1.\n")
    assert facts(file, fixed="none") == (3, 3.0)


def test_included_files_are_read(deck, shared_path):
    saved(shared_path / "Nodes.blk", grids())
    assert facts(deck("include 'Nodes.blk'\n" + QUAD), fixed="none") == (4, 2.0)


@pytest.mark.parametrize(
    ("cards", "end", "warning"),
    [
        ("", "", "ENDDATA"),
        ("RBE2,9,1,123,3\nMPC,1,1,1,1.,2,1,-1.\n", "ENDDATA", "MPC, RBE2 is ignored"),
    ],
)
def test_warnings(deck, cards, end, warning):
    with pytest.warns(slq.SlqWarning, match=warning):
        assert facts(deck(grids() + QUAD + cards, end=end), fixed="none") == (4, 2.0)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("BEGIN BULK SUPER=1\nGRID,11,,3.,0.,0.\n", "superelement"),
        ("BEGIN SUPER = 2\n", "superelement"),
        ("GRID,9,4,0.,0.,0.\n", "coordinate system 4"),
        ("GRID,9,4,0.,0.,0.\nCORD1R,4,9,1,2\n", "by way of itself"),
        ("INCLUDE 'a.bdf'\n", "circle"),
        ("INCLUDE 'b.bdf'\n", "b.bdf, which is missing"),
        ("CORD2R,5,,10.,0.,0.,10.,0.,1.,+A\n+B,11.,0.,0.\n", "does not follow"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(deck, cards, cause):
    with pytest.raises(slq.InputError, match=cause):
        slq.read_mesh(deck(grids() + QUAD + cards))


def test_a_property_for_each_element(deck):
    nodes = "".join(f"GRID,{k + 1},,{k // 2}.,{k % 2}.\n" for k in range(602))
    cells = "".join(
        f"CQUAD4,{k + 1},,{2 * k + 1},{2 * k + 3},{2 * k + 4},{2 * k + 2}\n" for k in range(300)
    )
    mesh, tags = slq.read_mesh(deck(nodes + cells))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert [corners[tag.entities, :, 0].mean() for tag in tags] == list(np.arange(300) + 0.5)
