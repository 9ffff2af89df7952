"""Plates, beams, densities and element degrees, against closed forms and published frequencies."""

from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from scipy.optimize import brentq

import slq_fenicsx as slq
from hermite import HermiteCantilever
from mesh_files import write_mesh_file
from support import ROOT, WORLD, assert_close, relative_path_error, small_problem, unit_mesh

from .structures import PLATE, lowest_omegas, quadrilateral_grid

# This beam has unit rigidity and unit mass per length.
BEAM = slq.Beam(young=1e8, density=1e4, area=1e-4, inertia=1e-8)

# The boundary conditions of a square plate, and the published ωa²√(ρt/D) for each.
EDGES = {
    "supported": {},
    "clamped": {"clamped": "all"},
    "free": {"fixed": "none"},
    "cantilever": {"clamped": "x < 1e-9"},
}
PUBLISHED_OMEGAS = {
    "supported": [2 * np.pi**2, 5 * np.pi**2, 5 * np.pi**2],
    "clamped": [35.985, 73.394, 73.394],
    "free": [0, 0, 0, 13.468, 19.596, 24.270],
    "cantilever": [3.4710, 8.5062, 21.284],
}


def square(cells, cell_name="triangle"):
    return meshes.create_unit_square(WORLD, cells, cells, meshes.CellType[cell_name])


def fundamental_omega(mesh, **problem):
    (omega,) = lowest_omegas(mesh, 1, **problem)
    return omega


@pytest.mark.parallel
@pytest.mark.parametrize("cell_name", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("edges", EDGES)
def test_square_plates_have_the_published_frequencies(edges, cell_name):
    expected = PUBLISHED_OMEGAS[edges]
    omegas = lowest_omegas(square(16, cell_name), len(expected), structure=PLATE, **EDGES[edges])
    np.testing.assert_allclose(omegas, expected, rtol=6e-4)
    if cell_name == "triangle":
        listed = ", ".join(f"{omega:.3f}" for omega in omegas[-3:])
        assert f"| {edges} | {listed} |" in (ROOT / "docs/structures.md").read_text()


def test_a_free_plate_of_distorted_quadrilaterals_in_a_tilted_plane(shared_path):
    x, y, quadrilaterals = quadrilateral_grid(12)
    distorted_x = x + 0.08 * np.sin(np.pi * x) * np.sin(5 * y)
    distorted_y = y + 0.08 * np.sin(np.pi * y) * np.cos(4 * x)
    points = np.column_stack([0.6 * distorted_x, distorted_y, 0.8 * distorted_x + 5])
    mesh, _ = slq.read_mesh(
        write_mesh_file(shared_path / "a.vtu", points, {"quad": quadrilaterals})
    )
    omegas = lowest_omegas(mesh, 6, structure=PLATE, fixed="none")
    np.testing.assert_allclose(omegas, PUBLISHED_OMEGAS["free"], rtol=6e-4)


def test_a_simply_supported_disc_avoids_the_babuska_paradox():
    # Map the square radially onto the unit disc.
    mesh = square(20)
    x, y = 2 * mesh.geometry.x[:, :2].T - 1
    scale = np.maximum(abs(x), abs(y)) / np.maximum(np.hypot(x, y), 1e-30)
    mesh.geometry.x[:, :2] = np.column_stack([x, y]) * scale[:, None]
    assert fundamental_omega(mesh, structure=PLATE) == pytest.approx(4.9351, rel=2e-3)


@pytest.mark.parametrize(("degree", "least_order"), [(2, 1.7), (3, 3.5)])
def test_plate_frequencies_converge(degree, least_order):
    def error(cells):
        omega = fundamental_omega(square(cells), structure=PLATE, clamped="all", degree=degree)
        return abs(omega - 35.985191)

    assert np.log2(error(8) / error(16)) > least_order


def test_tension_stiffens_a_supported_plate():
    omega = fundamental_omega(square(16), structure=replace(PLATE, tension=30))
    assert omega**2 == pytest.approx(4 * np.pi**4 + 30 * 2 * np.pi**2, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("fixed", "tension", "rigid_count"),
    [("x < 1e-9", 0, 1), ("x < 1e-9 or y < 1e-9", 0, 0), ("none", 1, 1), ("x < 1e-9", 1, 0)],
)
def test_supports_and_tension_determine_the_rigid_body_modes(fixed, tension, rigid_count):
    omegas = lowest_omegas(square(3), 4, structure=replace(PLATE, tension=tension), fixed=fixed)
    assert (omegas[:rigid_count] == 0).all()
    assert omegas[rigid_count] > 0.5


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1e-6, 1.0, 1e3])
def test_a_cantilever_at_any_scale(length):
    thickness = length / 100
    mesh = unit_mesh(1, 30)
    mesh.geometry.x[:] *= length
    beam = slq.Beam(young=169e9, density=2330, area=thickness**2, inertia=thickness**4 / 12)
    omegas = lowest_omegas(mesh, 3, structure=beam, clamped=f"x < {1e-9 * length}")

    def characteristic(wavenumber):
        return np.cos(wavenumber) + 1 / np.cosh(wavenumber)

    roots = np.array([brentq(characteristic, start, start + 2) for start in (1, 4, 7)])
    expected = roots**2 * thickness / length**2 * np.sqrt(169e9 / (12 * 2330))
    np.testing.assert_allclose(omegas, expected, rtol=2e-5)


@pytest.mark.parallel
def test_a_stepped_and_tapered_beam_with_its_devices_against_hermite_elements():
    # The cells with x < 0.25 have the tag 1, and five times the Young's modulus.
    mesh = unit_mesh(1, 40)
    root_cells = meshes.locate_entities(mesh, 1, lambda x: x[0] < 0.25 + 1e-9)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    tags = meshes.meshtags(mesh, 1, cells, np.isin(cells, root_cells).astype(np.int32))
    beam = replace(
        BEAM, young={1: 5e8, 0: 1e8}, area="1e-4*(2-x)", inertia="1e-8*(2-x)^3", tension="cos(x)"
    )
    problem = slq.Problem(
        mesh,
        tags=tags,
        structure=beam,
        clamped="x < 1e-9",
        actuators=[
            slq.Actuator(point=0.431, size=0.137, kind="piezo", shape=2),
            slq.Actuator(region=[1], kind="piezo"),
            slq.Actuator(point=0.77, shape=3),
        ],
        sensors=[slq.Sensor(point=0.6, size=0.21, quantity="curvature", noise=1)],
    )
    modes = slq.modes(problem, 3)

    reference = HermiteCantilever(
        np.linspace(0, 1, 81),
        mass=lambda x: 2 - x,
        rigidity=lambda x: (2 - x) ** 3 * np.where(x < 0.25, 5, 1),
        tension=np.cos,
    )
    omegas, shapes = reference.modes(3)
    np.testing.assert_allclose(modes.frequencies, omegas / (2 * np.pi), rtol=2e-6)

    device_rows = [
        2 * reference.curvature_load(0.3625, 0.4995),
        reference.curvature_load(0, 0.25),
        3 * reference.basis([0.77])[0],
        reference.curvature_load(0.495, 0.705) / 0.21,
    ]
    expected = (np.array(device_rows) @ shapes).T
    couplings = np.hstack([modes.actuators, modes.sensors])
    # The sign of a mode is arbitrary, so it is matched at the point force.
    point_force = 2
    signs = np.sign(couplings[:, point_force] * expected[:, point_force])
    np.testing.assert_allclose(signs[:, None] * couplings, expected, rtol=5e-4)


def test_a_jump_inside_a_cell_keeps_the_stiffness_positive():
    reference = HermiteCantilever(
        np.linspace(0, 1, 101), mass=np.ones_like, rigidity=lambda x: np.where(x < 0.31, 1000, 1)
    )
    expected, _ = reference.modes(2)
    beam = replace(BEAM, young="1e8*(1+999*(x < 0.31))")
    omegas = lowest_omegas(unit_mesh(1, 64), 2, structure=beam, clamped="x < 1e-9")
    np.testing.assert_allclose(omegas, expected, rtol=0.02)


@pytest.mark.parallel
def test_a_wire_of_two_densities_has_the_exact_frequency():
    def force_balance(omega):
        left_phase = 0.4 * omega
        right_phase = 0.6 * omega
        left_force = np.cos(left_phase) * np.sin(right_phase)
        right_force = 4 * np.sin(left_phase) * np.cos(right_phase)
        return left_force + right_force

    omega = fundamental_omega(unit_mesh(1, 20), density="1+3*(x > 0.4)", degree=3)
    assert omega == pytest.approx(brentq(force_balance, 2, 3.1), rel=1e-9)


@pytest.mark.parametrize("density", [4.0, "4+1e-13*x"])
def test_a_constant_density_only_rescales_the_forces(density):
    light_problem = small_problem(
        alpha=0.8,
        energy=0.4,
        source="t*x",
        gamma=0.5,
        damping=0.3,
        displacement="sin(pi*x)*sin(pi*y)",
    )
    heavy_problem = replace(
        light_problem,
        density=density,
        sigma=["4*x*(1-x)", "4-4*t*x"],
        source="4*t*x",
        alpha=0.05,
        energy=0.1,
    )
    heavy = slq.solve(heavy_problem)
    light = slq.solve(light_problem)
    assert heavy.expected_cost == pytest.approx(light.expected_cost, rel=1e-10)
    assert_close(heavy.path().control.values, 4 * light.path().control.values, 1e-9)

    # Only an exactly constant density leaves the modes uncoupled.
    solved_mode_by_mode = "for each mode" in heavy._plan.reason
    assert solved_mode_by_mode == (density == 4)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell_name", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_wave_frequencies_converge_at_twice_the_degree(cell_name, degree):
    def error(cells):
        if cell_name in ("triangle", "quadrilateral"):
            mesh = square(cells, cell_name)
        else:
            mesh = meshes.create_unit_cube(WORLD, cells, cells, cells, meshes.CellType[cell_name])
        return fundamental_omega(mesh, degree=degree) - np.pi * mesh.topology.dim**0.5

    assert np.log2(error(2) / error(4)) > 2 * degree - 0.7


@pytest.mark.parallel
@pytest.mark.parametrize(
    "control", [{"control_boundary": "x > 0.99"}, {"control_region": "x < 0.4"}]
)
def test_methods_agree_on_cubic_elements_with_coupled_modes(control):
    problem = small_problem(unit_mesh(2, 3), degree=3, absorbing="y < 0.01", **control)
    by_feedback = slq.solve(problem, tolerance=1e-9, method="feedback").path()
    by_cg = slq.solve(problem, tolerance=1e-9, method="cg").path()
    assert relative_path_error(by_feedback, by_cg) < 1e-8


def test_rayleigh_damping_has_the_given_ratio_at_both_frequencies():
    problem = slq.Problem(
        unit_mesh(1, 30), damping_ratio=0.02, damping_frequencies=[0.5, 1.5], degree=3
    )
    # The modes are at 0.5, 1, 1.5 and 2 Hz.
    at_lower, between, at_upper, above = slq.modes(problem, 4).damping_ratios
    assert at_lower == pytest.approx(0.02)
    assert at_upper == pytest.approx(0.02)
    assert between < 0.02 < above


def bent_mesh(cell_name, cells):
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.3]])
    element = basix.ufl.element("Lagrange", cell_name, 1, shape=(3,))
    return meshes.create_mesh(WORLD, np.array(cells), ufl.Mesh(element), points)


@pytest.mark.parametrize(
    ("make_mesh", "structure", "message"),
    [
        (
            lambda: bent_mesh("triangle", [[0, 1, 2], [1, 2, 3]]),
            PLATE,
            "plate: the mesh must be flat",
        ),
        (
            lambda: bent_mesh("interval", [[0, 1], [1, 3]]),
            BEAM,
            "must be straight, since a bent line is a frame",
        ),
        (lambda: unit_mesh(3, 1), PLATE, "plate: needs a 2D mesh"),
    ],
)
def test_meshes_outside_the_theory_are_refused(make_mesh, structure, message):
    with pytest.raises(slq.InputError, match=message):
        lowest_omegas(make_mesh(), 1, structure=structure)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"absorbing": "x > 0.99"}, "boundary.absorbing: is for waves"),
        ({"degree": 1}, "mesh.degree: must be 2 or 3"),
        ({"degree": 4}, "mesh.degree: 4 is above the limit"),
        ({"structure": replace(PLATE, poisson=0.6)}, "plate.poisson: must be above"),
        ({"structure": replace(PLATE, thickness="x-0.5")}, "plate.thickness: must be pos"),
        ({"structure": replace(PLATE, tension=-1)}, "plate.tension: must be 0 or more"),
        ({"speed": 2}, "medium.speed: is replaced"),
        ({"structure": None, "clamped": "all"}, "boundary.clamped: needs a plate"),
        ({"damping_ratio": 0.1}, "must be the two frequencies"),
        ({"damping_ratio": 0.1, "damping": 1}, "replaces medium.damping"),
        ({"actuators": [slq.Actuator(point=[0.5, 0.5], kind="piezo")]}, "with a size"),
        (
            {"structure": None, "actuators": [slq.Actuator(region="all", kind="piezo")]},
            "needs a plate",
        ),
    ],
)
def test_data_outside_the_theory_are_refused(changes, message):
    problem = {"structure": PLATE} | changes
    with pytest.raises(slq.InputError, match=message):
        lowest_omegas(square(2), 1, **problem)


@pytest.mark.parallel
def test_a_mesh_without_ghosts_works_in_serial_and_is_refused_in_parallel():
    mesh = meshes.create_unit_square(WORLD, 4, 4, ghost_mode=meshes.GhostMode.none)
    if WORLD.size == 1:
        expected = fundamental_omega(square(4), structure=PLATE)
        assert fundamental_omega(mesh, structure=PLATE) == pytest.approx(expected)
    else:
        with pytest.raises(slq.InputError, match=r"GhostMode\.shared_facet"):
            slq.Problem(mesh, structure=PLATE)


def test_a_thick_plate_warns():
    with pytest.warns(slq.SlqWarning, match="plate: is thick, at 0.2 "):
        lowest_omegas(square(2), 1, structure=replace(PLATE, thickness=0.2))


def test_round_off_on_a_fine_beam_is_estimated_and_reported():
    problem = slq.Problem(unit_mesh(1, 1000), structure=BEAM, clamped="x < 1e-9")
    with pytest.warns(slq.SlqWarning, match="rounding .* use a coarser mesh"):
        modes = slq.modes(problem, 1)
    exact_omega = 1.875104068712**2
    error = abs(2 * np.pi * modes.frequencies[0] / exact_omega - 1)
    assert error < modes.error_estimate < 100 * error
