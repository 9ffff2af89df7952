"""Plates, beams, densities and degrees, against closed forms and published frequencies."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from scipy.optimize import brentq

import slq_fenicsx as slq
from hermite import Cantilever
from mesh_files import written
from support import ROOT, WORLD, assert_close, distance, small_problem, unit_mesh

# With unit rigidity and unit mass for each area or length, 2πf is the tabulated ωa²√(ρt/D).
PLATE = slq.Plate(young=10.92e6, poisson=0.3, density=100, thickness=0.01)
BEAM = slq.Beam(young=1e8, density=1e4, area=1e-4, inertia=1e-8)
PUBLISHED = {
    "supported": ({}, [2 * np.pi**2, 5 * np.pi**2, 5 * np.pi**2]),
    "clamped": ({"clamped": "all"}, [35.985, 73.394, 73.394]),
    "free": ({"fixed": "none"}, [0, 0, 0, 13.468, 19.596, 24.270]),
    "cantilever": ({"clamped": "x < 1e-9"}, [3.4710, 8.5062, 21.284]),
}


def rates(mesh, count, **data):
    return 2 * np.pi * slq.modes(slq.Problem(mesh, **data), count).frequencies


def square(cells, kind="triangle"):
    return meshes.create_unit_square(WORLD, cells, cells, meshes.CellType[kind])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("edges", PUBLISHED)
def test_square_plates(edges, kind):
    supports, expected = PUBLISHED[edges]
    found = rates(square(16, kind), len(expected), structure=PLATE, **supports)
    np.testing.assert_allclose(found, expected, rtol=6e-4)
    if kind == "triangle":
        row = f"| {edges} | {', '.join(f'{rate:.3f}' for rate in found[-3:])} |"
        assert row in (ROOT / "docs/structures.md").read_text()


def test_distorted_quadrilaterals_in_a_tilted_plane(shared_path):
    y, x = np.mgrid[0:1:13j, 0:1:13j].reshape(2, -1)
    x, y = (
        x + 0.08 * np.sin(np.pi * x) * np.sin(5 * y),
        y + 0.08 * np.sin(np.pi * y) * np.cos(4 * x),
    )
    first = np.arange(169).reshape(13, 13)[:-1, :-1].reshape(-1, 1)
    points = np.column_stack([0.6 * x, y, 0.8 * x + 5])
    cells = first + np.array([0, 1, 14, 13])
    mesh, _ = slq.read_mesh(written(shared_path / "a.vtu", points, {"quad": cells}))
    found = rates(mesh, 6, structure=PLATE, fixed="none")
    np.testing.assert_allclose(found, PUBLISHED["free"][1], rtol=6e-4)


def test_a_supported_disc_is_free_of_the_paradox():
    mesh = square(20)
    x, y = 2 * mesh.geometry.x[:, :2].T - 1
    stretch = np.maximum(abs(x), abs(y)) / np.maximum(np.hypot(x, y), 1e-30)
    mesh.geometry.x[:, :2] = np.column_stack([x, y]) * stretch[:, None]
    assert rates(mesh, 1, structure=PLATE)[0] == pytest.approx(4.9351, rel=2e-3)


@pytest.mark.parametrize(("degree", "order"), [(2, 1.7), (3, 3.5)])
def test_plate_frequencies_converge(degree, order):
    data = {"structure": PLATE, "clamped": "all", "degree": degree}
    coarse, fine = (abs(rates(square(n), 1, **data)[0] - 35.985191) for n in (8, 16))
    assert np.log2(coarse / fine) > order


def test_tension_stiffens_a_supported_plate():
    found = rates(square(16), 1, structure=replace(PLATE, tension=30))[0]
    assert found**2 == pytest.approx(4 * np.pi**4 + 30 * 2 * np.pi**2, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("supports", "tension", "rigid"),
    [("x < 1e-9", 0, 1), ("x < 1e-9 or y < 1e-9", 0, 0), ("none", 1, 1), ("x < 1e-9", 1, 0)],
)
def test_rigid_motions_are_those_that_supports_and_tension_leave(supports, tension, rigid):
    found = rates(square(3), 4, structure=replace(PLATE, tension=tension), fixed=supports)
    assert (found[:rigid] == 0).all() and found[rigid] > 0.5


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1e-6, 1.0, 1e3])
def test_a_cantilever_at_any_size(length):
    depth = length / 100
    mesh = unit_mesh(1, 30)
    mesh.geometry.x[:] *= length
    beam = slq.Beam(young=169e9, density=2330, area=depth**2, inertia=depth**4 / 12)
    roots = np.array([brentq(lambda k: np.cos(k) + 1 / np.cosh(k), a, a + 2) for a in (1, 4, 7)])
    expected = roots**2 * depth / length**2 * np.sqrt(169e9 / (12 * 2330))
    found = rates(mesh, 3, structure=beam, clamped=f"x < {1e-9 * length}")
    np.testing.assert_allclose(found, expected, rtol=2e-5)


@pytest.mark.parallel
def test_a_stepped_and_tapered_beam_with_its_devices_against_hermite_elements():
    exact = Cantilever(80, lambda x: 2 - x, lambda x: (2 - x) ** 3 * (1 + 4 * (x < 0.25)), np.cos)
    frequencies, shapes = exact.modes(3)
    mesh = unit_mesh(1, 40)
    root = meshes.locate_entities(mesh, 1, lambda x: x[0] < 0.25 + 1e-9)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    tags = meshes.meshtags(mesh, 1, cells, np.isin(cells, root).astype(np.int32))
    changes = {"area": "1e-4*(2-x)", "inertia": "1e-8*(2-x)^3", "tension": "cos(x)"}
    problem = slq.Problem(
        mesh,
        tags=tags,
        structure=replace(BEAM, young={1: 5e8, 0: 1e8}, **changes),
        clamped="x < 1e-9",
        actuators=[
            slq.Actuator(point=0.431, size=0.137, kind="piezo", shape=2),
            slq.Actuator(region=[1], kind="piezo"),
            slq.Actuator(point=0.77, shape=3),
        ],
        sensors=[slq.Sensor(point=0.6, size=0.21, quantity="curvature", noise=1)],
    )
    modes = slq.modes(problem, 3)
    np.testing.assert_allclose(modes.frequencies, frequencies, rtol=2e-6)

    def turn(start, end):
        return np.subtract(*exact.basis([start, end], 1))

    loads = [2 * turn(0.3625, 0.4995), turn(0, 0.25), 3 * exact.basis([0.77])[0]]
    expected = (np.array([*loads, turn(0.495, 0.705) / 0.21]) @ shapes).T
    found = np.hstack([modes.actuators, modes.sensors])
    np.testing.assert_allclose(
        found * np.sign(found[:, 2:3] * expected[:, 2:3]), expected, rtol=5e-4
    )


def test_a_jump_inside_a_cell_keeps_the_stiffness_positive():
    exact = Cantilever(100, lambda x: 1 + 0 * x, lambda x: 1 + 999 * (x < 0.31)).modes(2)[0]
    beam = replace(BEAM, young="1e8*(1+999*(x < 0.31))")
    found = rates(unit_mesh(1, 64), 2, structure=beam, clamped="x < 1e-9") / (2 * np.pi)
    np.testing.assert_allclose(found, exact, rtol=0.02)


@pytest.mark.parallel
def test_two_densities_reflect_as_they_should():
    def mismatch(rate):
        return np.cos(0.4 * rate) * np.sin(0.6 * rate) + 4 * np.sin(0.4 * rate) * np.cos(0.6 * rate)

    found = rates(unit_mesh(1, 20), 1, density="1+3*(x > 0.4)", degree=3)[0]
    assert found == pytest.approx(brentq(mismatch, 2, 3.1), rel=1e-9)


@pytest.mark.parametrize("density", [4.0, "4+1e-13*x"])
def test_a_constant_density_only_rescales_the_forces(density):
    data = {"gamma": 0.5, "damping": 0.3, "displacement": "sin(pi*x)*sin(pi*y)"}
    light = small_problem(alpha=0.8, energy=0.4, source="t*x", **data)
    forces = {"sigma": ["4*x*(1-x)", "4-4*t*x"], "source": "4*t*x", "alpha": 0.05, "energy": 0.1}
    ours = slq.solve(replace(light, density=density, **forces))
    theirs = slq.solve(light)
    assert ours.expected_cost == pytest.approx(theirs.expected_cost, rel=1e-10)
    assert_close(ours.path().control.values, 4 * theirs.path().control.values, 1e-9)
    assert ("for each mode" in ours._plan.reason) == (density == 4)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_wave_frequencies_converge_at_twice_the_degree(kind, degree):
    def error(cells):
        if kind.endswith("hedron"):
            cube = meshes.create_unit_cube(WORLD, *[cells] * 3, meshes.CellType[kind])
            return rates(cube, 1, degree=degree)[0] - np.pi * 3**0.5
        return rates(square(cells, kind), 1, degree=degree)[0] - np.pi * 2**0.5

    assert np.log2(error(2) / error(4)) > 2 * degree - 0.7


@pytest.mark.parallel
@pytest.mark.parametrize("place", [{"control_boundary": "x > 0.99"}, {"control_region": "x < 0.4"}])
def test_higher_degrees_with_coupled_modes(place):
    problem = small_problem(unit_mesh(2, 3), degree=3, absorbing="y < 0.01", **place)
    paths = [slq.solve(problem, tolerance=1e-9, method=m).path() for m in ("feedback", "cg")]
    assert distance(*paths) < 1e-8


def test_the_damping_ratio_holds_at_both_frequencies():
    data = {"damping_ratio": 0.02, "damping_frequencies": [0.5, 1.5], "degree": 3}
    ratios = slq.modes(slq.Problem(unit_mesh(1, 30), **data), 4).damping_ratios
    assert ratios[[0, 2]] == pytest.approx(0.02) and ratios[1] < 0.02 < ratios[3]


def bent(dimension):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.3]], float)
    cells = [[[0, 1], [1, 3]], [[0, 1, 2], [1, 2, 3]]][dimension - 1]
    element = basix.ufl.element("Lagrange", ["interval", "triangle"][dimension - 1], 1, shape=(3,))
    return meshes.create_mesh(WORLD, np.array(cells), ufl.Mesh(element), points)


@pytest.mark.parametrize(
    ("mesh", "data", "cause"),
    [
        (lambda: bent(2), {}, "plate: the mesh must be flat"),
        (lambda: bent(1), {"structure": BEAM}, "must be straight, since a bent line is a frame"),
        (lambda: unit_mesh(3, 1), {}, "plate: needs a 2D mesh"),
        (None, {"absorbing": "x > 0.99"}, "boundary.absorbing: is for waves"),
        (None, {"degree": 1}, "mesh.degree: must be 2 or 3"),
        (None, {"degree": 4}, "mesh.degree: 4 is above the limit"),
        (None, {"structure": replace(PLATE, poisson=0.6)}, "plate.poisson: must be above"),
        (None, {"structure": replace(PLATE, thickness="x-0.5")}, "plate.thickness: must be pos"),
        (None, {"structure": replace(PLATE, tension=-1)}, "plate.tension: must be 0 or more"),
        (None, {"speed": 2}, "medium.speed: is replaced"),
        (None, {"structure": None, "clamped": "all"}, "boundary.clamped: needs a plate"),
        (None, {"damping_ratio": 0.1}, "must be the two frequencies"),
        (None, {"damping_ratio": 0.1, "damping": 1}, "replaces medium.damping"),
        (None, {"actuators": [slq.Actuator(point=[0.5, 0.5], kind="piezo")]}, "with a size"),
        (
            None,
            {"structure": None, "actuators": [slq.Actuator(region="all", kind="piezo")]},
            "needs a plate",
        ),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(mesh, data, cause):
    with pytest.raises(slq.InputError, match=cause):
        rates(mesh() if mesh else square(2), 1, **{"structure": PLATE} | data)


@pytest.mark.parallel
def test_a_mesh_without_ghosts_works_or_is_refused_with_the_remedy():
    mesh = meshes.create_unit_square(WORLD, 4, 4, ghost_mode=meshes.GhostMode.none)
    if WORLD.size == 1:
        assert rates(mesh, 1, structure=PLATE) == pytest.approx(
            rates(square(4), 1, structure=PLATE)
        )
    else:
        with pytest.raises(slq.InputError, match=r"GhostMode\.shared_facet"):
            slq.Problem(mesh, structure=PLATE)


def test_a_thick_plate_gets_a_warning():
    with pytest.warns(slq.SlqWarning, match="plate: is thick, at 0.2 "):
        rates(square(2), 1, structure=replace(PLATE, thickness=0.2))


def test_rounding_on_a_fine_beam_is_estimated_and_named():
    problem = slq.Problem(unit_mesh(1, 1000), structure=BEAM, clamped="x < 1e-9")
    with pytest.warns(slq.SlqWarning, match="rounding .* use a coarser mesh"):
        modes = slq.modes(problem, 1)
    error = abs(2 * np.pi * modes.frequencies[0] / 1.875104068712**2 - 1)
    assert error < modes.error_estimate < 100 * error
