"""Nastran decks as preprocessors and people write them."""

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import bounding_box, dofs_and_measure, tag_counts, write_file

# A 2 x 1 rectangle, and the element 5 on it with the property 7.
RECTANGLE = ["0.,0.,0.", "2.,0.,0.", "2.,1.,0.", "0.,1.,0."]
QUAD_CARD = "CQUAD4,5,7,1,2,3,4\n"

# The coordinate system 5, shifted by 10 along x.
SHIFTED_SYSTEM = "CORD2R,5,,10.,0.,0.,10.,0.,1.,+A\n+A,11.,0.,0.\n"
# The fields of a CORD2 card whose origin and axes are those of the basic system.
BASIC_AXES = ",,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n"
# Radii from 1 to 2, and angles from 0 to 90 degrees.
SECTOR = ["1.,0.,0.", "2.,0.,0.", "2.,90.,0.", "1.,90.,0."]
LOWERED_RECTANGLE = ["0.,0.,-1.5", "2.,0.,-1.5", "2.,1.,-1.5", "0.,1.,-1.5"]


def grid_cards(points=RECTANGLE, system="", card="GRID"):
    return "".join(f"{card},{label},{system},{point}\n" for label, point in enumerate(points, 1))


@pytest.fixture
def write_deck(shared_path):
    """Return a function that wraps bulk data in a deck, writes it, and returns its path."""

    def write(bulk_data, name="a.bdf", end="ENDDATA\n"):
        return write_file(shared_path / name, f"SOL 103\nCEND\nBEGIN BULK\n{bulk_data}{end}")

    return write


@pytest.mark.parametrize(
    ("cards", "expected_box"),
    [
        pytest.param(SHIFTED_SYSTEM + grid_cards(system=5), [10, 0, 0, 12, 1, 0], id="shifted"),
        pytest.param(
            SHIFTED_SYSTEM + "GRDSET,,5\n" + grid_cards(), [10, 0, 0, 12, 1, 0], id="default"
        ),
        pytest.param(
            SHIFTED_SYSTEM + "GRDSET,,5\n" + grid_cards(system=0),
            [0, 0, 0, 2, 1, 0],
            id="default overridden",
        ),
        pytest.param(
            grid_cards(system=6) + "CORD2R,6,5,0.,3.,0.,0.,3.,1.\n,0.,4.,0.\n" + SHIFTED_SYSTEM,
            [9, 3, 0, 10, 5, 0],
            id="chained",
        ),
        pytest.param(
            "CORD2C,5" + BASIC_AXES + grid_cards(SECTOR, system=5),
            [0, 0, 0, 2, 2, 0],
            id="cylindrical",
        ),
        pytest.param(
            "CORD2S,5" + BASIC_AXES + grid_cards(SECTOR, system=5),
            [0, 0, 0, 2, 0, 2],
            id="spherical",
        ),
        pytest.param(
            "GRID,7,,0.,0.,3.\nGRID,8,,0.,0.,4.\nGRID,9,,0.,1.,3.\nCORD1R,5,7,8,9\n"
            + grid_cards(system=5),
            [-1, 0, 3, 0, 2, 3],
            id="defined by grid points",
        ),
        pytest.param(
            grid_cards(LOWERED_RECTANGLE, card="GRID*"),
            [0, 0, -1.5, 2, 1, -1.5],
            id="large free field",
        ),
    ],
)
def test_coordinate_systems_place_the_nodes(write_deck, cards, expected_box):
    assert bounding_box(write_deck(cards + QUAD_CARD)) == expected_box


@pytest.mark.parallel
def test_free_small_and_large_fields_may_be_mixed(shared_path):
    text = (
        "SOL 103\nCEND\nBEGIN BULK\n"
        "$ nodes\n"
        "GRID,1,,0.,0.,0.\n"
        "GRID    2               2.0-1\n"
        "GRID*   3                               .2              1.+0            *\n"
        "*       0.\n"
        "GRID,4,0,0.,1.D0\n"
        "CQUAD4  1       7       1       2       3       4       30.     0.1\n"
        "CBAR,2,8,1,4,0.,0.,1.\n"
        "CONM2,3,1,,5.\n"
        "ENDDATA\n"
    )
    file = write_file(shared_path / "a.bdf", text)
    with pytest.warns(slq.SlqWarning, match="CONM2 is not applied"):
        assert dofs_and_measure(file, fixed=[8], cost_region=[7]) == (2, 0.2)


@pytest.mark.parametrize(
    ("cards", "expected_tags"),
    [
        (QUAD_CARD + "GRDSET,,0\nCAERO1,9,1,0,2,2,,,1,+A\n+A,0.,0.,0.,1.\n", {"7": 1}),
        ("CPLSTS4,5,7,1,2,3,4\n", {"7": 1}),
        ("CPLSTN3,5,,1,2,3\nCTRIA3,6,,1,3,4\n", {"5": 1, "6": 1}),
        (QUAD_CARD + "BAROR,,8\nCBAR,6,,1,4\nCONROD,9,2,3,1,1.\n", {"7": 1, "8": 1}),
    ],
    ids=["aerodynamic panel", "plane stress", "blank property", "default property"],
)
def test_property_numbers_become_tags(write_deck, cards, expected_tags):
    file = write_deck(grid_cards() + cards, name="a.dat")
    assert tag_counts(file) == expected_tags
    assert dofs_and_measure(file, fixed="none") == (4, 2.0)


@pytest.mark.parametrize(
    ("card", "feature"),
    [
        ("SPC1,1,123456,1", "SPC1"),
        ("CELAS2,9,1.E3,1,3", "CELAS2"),
        ("GRDSET,,,,,,,126", "field PS"),
    ],
)
def test_supports_and_springs_in_the_deck_get_a_warning(write_deck, card, feature):
    with pytest.warns(slq.SlqWarning, match=f"{feature} is not applied"):
        slq.read_mesh(write_deck(f"{grid_cards()}{QUAD_CARD}{card}\n"))


def test_conrods_are_line_cells(write_deck):
    file = write_deck(grid_cards() + "CONROD,1,1,2,9,1.\nCONROD,2,2,3,9,1.\n")
    assert dofs_and_measure(file, fixed="none") == (3, 3.0)


def test_included_files_are_read(write_deck, shared_path):
    write_file(shared_path / "Nodes.blk", grid_cards())
    file = write_deck("include 'Nodes.blk'\n" + QUAD_CARD)
    assert dofs_and_measure(file, fixed="none") == (4, 2.0)


@pytest.mark.parametrize(
    ("cards", "end", "warning"),
    [
        ("", "", "ENDDATA"),
        ("RBE2,9,1,123,3\nMPC,1,1,1,1.,2,1,-1.\n", "ENDDATA", "MPC, RBE2 is ignored"),
    ],
)
def test_a_missing_end_and_ignored_constraints_get_a_warning(write_deck, cards, end, warning):
    file = write_deck(grid_cards() + QUAD_CARD + cards, end=end)
    with pytest.warns(slq.SlqWarning, match=warning):
        assert dofs_and_measure(file, fixed="none") == (4, 2.0)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("BEGIN BULK SUPER=1\nGRID,11,,3.,0.,0.\n", "superelement"),
        ("BEGIN SUPER = 2\n", "superelement"),
        ("GRID,9,4,0.,0.,0.\n", "coordinate system 4"),
        ("GRID,9,4,0.,0.,0.\nCORD1R,4,9,1,2\n", "in terms of itself"),
        ("INCLUDE 'a.bdf'\n", "circular"),
        ("INCLUDE 'b.bdf'\n", "b.bdf, which is missing"),
        ("CORD2R,5,,10.,0.,0.,10.,0.,1.,+A\n+B,11.,0.,0.\n", "does not follow"),
    ],
)
def test_unsupported_decks_are_refused_with_the_cause(write_deck, cards, cause):
    with pytest.raises(slq.InputError, match=cause):
        slq.read_mesh(write_deck(grid_cards() + QUAD_CARD + cards))


def test_each_element_may_have_its_own_property(write_deck):
    """Check that the k-th tag is the k-th square of a strip along x."""
    cell_count = 300
    cards = ""
    for x in range(cell_count + 1):
        cards += f"GRID,{2 * x + 1},,{x}.,0.\nGRID,{2 * x + 2},,{x}.,1.\n"
    for x in range(cell_count):
        cards += f"CQUAD4,{x + 1},,{2 * x + 1},{2 * x + 3},{2 * x + 4},{2 * x + 2}\n"
    mesh, tags = slq.read_mesh(write_deck(cards))
    corner_x = mesh.geometry.x[mesh.geometry.dofmaps[0], 0]
    assert [corner_x[tag.entities].mean() for tag in tags] == list(np.arange(cell_count) + 0.5)
