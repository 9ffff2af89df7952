"""Supports of beams and plates, and the rigid-body modes that they leave, against known values."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_rectangle
from scipy.spatial import Delaunay

import slq_fenicsx as slq
from mesh_files import write_file, write_mesh_file
from support import WORLD, assert_close, unit_mesh

from .structures import BEAM, PLATE, interval, lowest_omegas, point_supports, quadrilateral_grid

X, Y, QUADRILATERALS = quadrilateral_grid(6)
TWO_SPANS = [9.8696, 15.418, 39.478]
MIDDLE_LINE = "abs(x - 1) < 1e-9"
SPRING = slq.Attachment(point=[0.3, 0.4], stiffness=5)
ABSORBER = slq.Attachment(kind="absorber", point=[0.3, 0.4], mass=1, stiffness=5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "supports", "expected"),
    [
        (40, point_supports(0, 1, 2), TWO_SPANS),
        (41, point_supports(0, 1, 2, 1), TWO_SPANS),
        (41, point_supports(1), [0, 3.5160, 15.418]),
        (40, point_supports(1, clamped=True), [3.5160, 3.5160, 22.034]),
        (40, [slq.Support(region="x < 1")], [3.5160, 22.034, 61.697]),
        (40, [slq.Support(facets="abs(x - 1) < 1e-6"), *point_supports(0, 2)], TWO_SPANS),
    ],
)
def test_frequencies_of_a_supported_beam(cells, supports, expected):
    omegas = lowest_omegas(interval(cells, length=2), 3, structure=BEAM, supports=supports)
    np.testing.assert_allclose(omegas, expected, rtol=3e-4)


def test_a_clamp_inside_a_cell_warns():
    clamp = point_supports(1, clamped=True)
    with pytest.warns(slq.SlqWarning, match="clamps the beam inside a cell"):
        omegas = lowest_omegas(interval(81, length=2), 2, structure=BEAM, supports=clamp)
    assert_close(omegas, [3.516, 3.516], 0.025)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("length", "conditions", "expected"),
    [
        (1, {"supports": point_supports([0, 0], [0, 1], [1, 0], [1, 1])}, [7.1109, 15.770]),
        (
            1,
            {"fixed": "x < 1e-9 or y < 1e-9", "guided": "x > 1 - 1e-9 or y > 1 - 1e-9"},
            [4.9348, 24.674],
        ),
        (1, {"guided": "all"}, [0, 9.8696]),
        (2, {"fixed": "all", "supports": [slq.Support(facets=MIDDLE_LINE)]}, [19.739, 23.646]),
        (
            2,
            {"fixed": "all", "supports": [slq.Support(facets=MIDDLE_LINE, clamped=True)]},
            [23.646, 23.646],
        ),
    ],
)
def test_frequencies_of_a_supported_plate(length, conditions, expected):
    mesh = create_rectangle(WORLD, [[0, 0], [length, 1]], [8 * length, 8])
    omegas = lowest_omegas(mesh, 2, structure=PLATE, **conditions)
    np.testing.assert_allclose(omegas, expected, rtol=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("conditions", "rigid_count"),
    [
        ({"supports": point_supports([0.31, 0.47])}, 2),
        ({"supports": point_supports([0.1, 0.2], [0.4, 0.5], [0.7, 0.8])}, 1),
        ({"supports": point_supports([0.1, 0.2], [0.4, 0.5], [0.7, 0.3])}, 0),
        ({"guided": "x < 1e-9"}, 2),
        ({"guided": "x < 1e-9", "attachments": [SPRING]}, 1),
        ({"fixed": "none", "attachments": [ABSORBER]}, 3),
    ],
)
def test_rigid_body_modes_have_exactly_zero_frequency(conditions, rigid_count):
    parallel = lowest_omegas(unit_mesh(2, 2, WORLD), 5, structure=PLATE, **conditions)
    serial = lowest_omegas(unit_mesh(2, 2, MPI.COMM_SELF), 5, structure=PLATE, **conditions)
    assert np.sum(parallel == 0) == rigid_count
    assert parallel[rigid_count] > 0.5
    assert_close(parallel, serial, 1e-8)


@pytest.mark.parallel
def test_a_support_between_the_nodes_stays_at_rest():
    problem = slq.Problem(
        interval(3),
        degree=2,
        final_time=1,
        steps=4,
        alpha=0.1,
        sigma=1,
        velocity=1,
        supports=point_supports(0.45),
    )
    solution = slq.solve(problem)
    at_support, elsewhere = solution.sample(1, probes=[0.45, 0.9]).displacement[0].T
    assert np.abs(at_support).max() < 1e-13 * np.abs(elsewhere).max()

    # The nodal values in the support's cell, which is (1/3, 2/3), satisfy the constraint too.
    field = solution.path().displacement[3]
    x = np.concatenate(WORLD.allgather(field.function_space.tabulate_dof_coordinates()[:, 0]))
    values = np.concatenate(WORLD.allgather(field.x.array))
    in_cell = np.abs(x - 0.5) < 0.17
    parabola = np.polyfit(x[in_cell], values[in_cell], 2)
    assert abs(np.polyval(parabola, 0.45)) < 1e-12


def abaqus_grid_with_corner_set():
    """Return an Abaqus file of the grid, whose four corners are the node set "posts"."""
    lines = ["*Node"]
    for number, (x, y) in enumerate(zip(X, Y, strict=True), start=1):
        lines.append(f"{number}, {x}, {y}")
    lines.append("*Element, type=S4")
    for number, vertices in enumerate(QUADRILATERALS + 1, start=1):
        lines.append(", ".join(map(str, [number, *vertices])))
    lines += ["*Nset, nset=posts", "1, 7, 43, 49"]
    return "\n".join(lines) + "\n"


@pytest.mark.parallel
def test_a_node_set_of_a_mesh_file_can_be_a_support(shared_path):
    file = write_file(shared_path / "a.inp", abaqus_grid_with_corner_set())
    mesh, tags = slq.read_mesh(file, refine=1)
    for support in (
        slq.Support(point="posts"),
        slq.Support(facets=["posts"]),
        slq.Support(region="posts"),
    ):
        omegas = lowest_omegas(mesh, 1, structure=PLATE, tags=tags, supports=[support])
        assert omegas == pytest.approx(7.1109, rel=1e-3)
    with pytest.raises(slq.InputError, match=r"no tag 'post'.*did you mean posts"):
        slq.Problem(mesh, structure=PLATE, tags=tags, supports=point_supports("post"))


TILTED_GRID = np.column_stack([X, Y * np.cos(0.5), Y * np.sin(0.5)]) + 1
SMALL_ROTATED_GRID = np.column_stack([X * 0.96 - Y * 0.28, X * 0.28 + Y * 0.96, 0 * X]) / 7


@pytest.mark.parametrize(
    ("points", "fixed", "expected"),
    [
        (TILTED_GRID, "none", [0, 0, 0, 13.468]),
        (SMALL_ROTATED_GRID, "0.96*x + 0.28*y < 1e-4", [0, 7**2 * 6.6437]),
    ],
)
def test_rounded_coordinates_keep_the_rigid_body_modes(shared_path, points, fixed, expected):
    file = write_mesh_file(shared_path / "a.vtu", points.round(6), {"quad": QUADRILATERALS})
    mesh, _ = slq.read_mesh(file)
    omegas = lowest_omegas(mesh, len(expected), structure=PLATE, fixed=fixed)
    np.testing.assert_allclose(omegas, expected, rtol=2e-3)


def unit_disc_points(rings):
    """Return the centre and 6k evenly spaced points on the k-th ring, shape (points, 2)."""
    points = [np.zeros((1, 2))]
    for k in range(1, rings + 1):
        angles = np.pi / 3 / k * np.arange(6 * k)
        points.append(k / rings * np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.concatenate(points)


@pytest.mark.parallel
def test_refinement_keeps_the_frequency_of_a_supported_disc_and_square(shared_path):
    def fundamental(file, refine):
        mesh, _ = slq.read_mesh(file, refine=refine)
        return lowest_omegas(mesh, 1, structure=PLATE)

    points = unit_disc_points(rings=6)
    triangles = Delaunay(points).simplices
    disc = write_mesh_file(
        shared_path / "a.vtu", np.pad(points, ((0, 0), (0, 1))), {"triangle": triangles}
    )
    coarse = fundamental(disc, refine=0)
    fine = fundamental(disc, refine=1)
    assert fine == pytest.approx(coarse, rel=2e-3)
    assert fine == pytest.approx(4.935, rel=6e-3)

    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
    square = write_mesh_file(shared_path / "b.vtu", corners, {"triangle": [[0, 1, 2], [0, 2, 3]]})
    assert fundamental(square, refine=3) == pytest.approx(19.739, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "fixed", "should_warn"),
    [
        (1, "x < 1e-6 or abs(x - 0.5) < 1e-6", True),
        (1, "x < 1e-6 or abs(x - 0.5) < 0.2", True),
        (1, "x < 0.4", False),
        (2, "abs(sin(2*pi*x)) < 1e-6", True),
        (2, "x < 1e-6 or hypot(x - 0.6, y - 0.5) < 0.2", True),
        (2, "x < 0.07 or y > 0.6", False),
    ],
)
def test_a_boundary_condition_meant_as_an_interior_support_warns(
    dimension, fixed, should_warn, recwarn
):
    structure = BEAM if dimension == 1 else PLATE
    slq.Problem(unit_mesh(dimension, 8), structure=structure, fixed=fixed)
    assert any("[[supports]]" in str(warning.message) for warning in recwarn) == should_warn


def test_a_point_support_on_a_membrane_warns():
    with pytest.warns(slq.SlqWarning, match="depends on the mesh"):
        slq.Problem(unit_mesh(2, 2), supports=point_supports([0.5, 0.5]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("support", "message"),
    [
        (slq.Support(point=1.5), r"supports\[0\].point: .* outside the mesh"),
        (slq.Support(), "exactly one of point, facets and region"),
        (slq.Support(region="all"), "holds the whole mesh"),
    ],
)
def test_invalid_supports_are_refused(support, message):
    with pytest.raises(slq.InputError, match=message):
        lowest_omegas(interval(4), 1, structure=BEAM, supports=[support])
