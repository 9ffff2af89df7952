"""Tags that refer to nodes, sets or labels which do not exist."""

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import (
    QUADS,
    SQUARE,
    TRIANGLES,
    numbered_lines,
    tag_counts,
    write_file,
    write_mesh_file,
)
from slq_fenicsx.meshing.tags import Tag, TagFinder


@pytest.fixture
def square_file(tmp_path):
    return write_mesh_file(tmp_path / "square.xdmf", SQUARE, [("triangle", TRIANGLES)])


def test_a_gmsh_tag_file_with_a_missing_node_is_refused(tmp_path, square_file):
    """The last node in its place would make a valid edge."""
    nodes = numbered_lines(SQUARE, separator=" ")
    text = (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n{nodes}$EndNodes\n"
        "$Elements\n1\n1 1 2 7 7 8 99\n$EndElements\n"
    )
    with pytest.raises(slq.InputError, match=r"^mesh\.tags: .* node that does not exist"):
        slq.read_mesh(square_file, tags=write_file(tmp_path / "tags.msh", text))


@pytest.mark.parametrize("node", [9, -1])
def test_an_xdmf_tag_file_with_a_missing_node_is_refused(tmp_path, square_file, node):
    edges = [("line", np.array([[7, node]]))]
    file = write_mesh_file(tmp_path / "tags.xdmf", SQUARE, edges, cell_data={"edges": [[7]]})
    with pytest.raises(slq.InputError, match=r"^mesh\.tags: .* node that does not exist"):
        slq.read_mesh(square_file, tags=file)


@pytest.mark.parametrize("label", ["", "None", None])
def test_a_missing_name_or_number_is_no_label(label):
    entities = np.zeros(1, np.int32)
    finder = TagFinder([Tag(1, 5, None, entities), Tag(1, None, "left", entities)], 1)
    assert finder.has_tag(5)
    assert finder.has_tag("LEFT")
    with pytest.raises(slq.InputError, match="has no tag"):
        finder("boundary.fixed", [label])


@pytest.mark.parametrize(
    "definition",
    [
        "*Surface, name=edge\n1, S4\nnowhere, S4\n",
        "*Surface, name=edge, type=node\n1\n4\nnowhere\n",
        "*Elset, elset=part\n1, nowhere\n*Surface, name=edge\npart, S4\n",
        "*Nset, nset=edge\n1, 4\n*Nset, nset=edge, elset=nowhere\n",
    ],
)
def test_an_abaqus_set_with_an_undefined_part_is_dropped_with_a_warning(tmp_path, definition):
    deck = f"*Node\n{numbered_lines(SQUARE)}*Element, type=CPS4\n{numbered_lines(QUADS + 1)}"
    with pytest.warns(slq.SlqWarning, match="edge give no cells or facets"):
        assert tag_counts(write_file(tmp_path / "a.inp", deck + definition)) == {}
