"""`slq modes`, and the other commands on beams and on elements of higher degree."""

import json

import numpy as np
import pytest
import pyvista
from dolfinx import mesh as meshes
from PIL import Image, ImageColor

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, write_file, write_mesh_file
from support import (
    ROOT,
    WORLD,
    call_slq,
    needs_opengl,
    overrides,
    read_summary,
    read_table,
    small_problem,
    unit_mesh,
    write_case,
)

CANTILEVER = ROOT / "slq_fenicsx/examples/cantilever.toml"
ACTUATOR_COLOUR = "#c2185b"
SENSOR_COLOUR = "#00875a"
# With density 2, the mass-normalised modes are sin(kπx).
STRING_CASE = """
mesh = { shape = "interval", cells = 20, degree = 3 }
medium = { density = 2, damping = 0.1 }
noise.sigma = ["cos(t)*(x < 0.3)", 0]
actuators = [{ point = 0.5, name = "=1+1, \\"x\\"" }]
sensors = [{ point = "1/3", noise = 1 }]
disturbances = [{ point = 0.1, shape = 2 }]
"""


@pytest.mark.parallel
def test_the_table_of_a_string_matches_the_closed_form(shared_path):
    file = write_file(shared_path / "a.toml", STRING_CASE)
    out = shared_path / "out"
    assert call_slq("modes", file, "--count", 3, "-o", out) == 0
    table = read_table(out / "modes.csv")
    wavenumbers = np.pi * np.arange(1, 4)
    # The sign of a mode is arbitrary.
    signs = np.sign(table["noise:disturbance 0"])
    expected = {
        "mode": [1, 2, 3],
        "frequency": [0.5, 1, 1.5],
        "damping_ratio": 0.05 / wavenumbers,
        'actuator:=1+1, "x"': signs * np.sin(wavenumbers / 2),
        "sensor:sensor 0": signs * np.sin(wavenumbers / 3),
        "noise:sigma 1": signs * (1 - np.cos(0.3 * wavenumbers)) / wavenumbers,
        "noise:disturbance 0": signs * 2 * np.sin(0.1 * wavenumbers),
    }
    assert list(table) == list(expected)
    np.testing.assert_allclose(list(table.values()), list(expected.values()), atol=3e-5)
    assert read_summary(out)["remarks"] == [
        "the noise excites mode 2, at 1, which no actuator reaches",
        "the noise excites mode 3, at 1.5, which no sensor sees",
    ]


def test_one_actuator_cannot_reach_both_of_a_repeated_mode():
    problem = slq.Problem(
        unit_mesh(2, 8),
        degree=3,
        disturbances=[slq.Disturbance(point=[0.2, 0.6])],
        actuators=[slq.Actuator(point=[0.3, 0.35])],
    )
    (remark,) = slq.modes(problem, 3).remarks
    assert "a mixture of the modes 2, 3" in remark


@pytest.mark.parallel
def test_a_multiplicity_above_the_block_size_of_the_eigensolver_is_found(shared_path):
    # Equal squares that do not touch have each eigenvalue once for every square.
    copies = 7
    points = np.vstack([SQUARE + np.array([2 * copy, 0, 0]) for copy in range(copies)])
    cells = np.vstack([TRIANGLES + len(SQUARE) * copy for copy in range(copies)])
    file = write_mesh_file(shared_path / "a.vtu", points, {"triangle": cells})
    mesh, _ = slq.read_mesh(file, refine=2)
    frequencies = slq.modes(slq.Problem(mesh), copies + 1).frequencies
    assert frequencies[:copies] == pytest.approx(frequencies[0], rel=1e-10)
    assert frequencies[copies] > 1.5 * frequencies[0]


@pytest.mark.parallel
def test_a_small_mesh_gives_all_its_modes():
    frequencies = slq.modes(slq.Problem(unit_mesh(1, 1), fixed="none")).frequencies
    assert list(frequencies) == [0, pytest.approx(12**0.5 / (2 * np.pi))]


def test_check_reports_the_mass_and_first_frequency_of_a_cantilever(capsys):
    young = 70e9
    density = 2700
    area = 6e-5
    inertia = 2e-11
    length = 0.3
    # The first root of cos(βL)·cosh(βL) = −1.
    beta_length = 1.875104
    omega = (beta_length / length) ** 2 * np.sqrt(young * inertia / (density * area))

    assert call_slq("check", CANTILEVER, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["mass"] == pytest.approx(density * area * length)
    assert report["first_frequency"] == pytest.approx(omega / (2 * np.pi), rel=1e-5)


def test_only_a_finite_horizon_solve_needs_time_and_cost(tmp_path, capsys):
    file = write_case(tmp_path, STRING_CASE)
    assert call_slq("check", file) == 0
    assert call_slq("export", file, "-o", tmp_path / "a.mat") == 0
    assert call_slq("solve", file, "-o", tmp_path / "out") == 2
    assert "time.final: is required" in capsys.readouterr().err
    with pytest.raises(slq.InputError, match=r"time\.steps: is required\ncost\.alpha: is req"):
        slq.solve(slq.Problem(unit_mesh(1, 4), final_time=1))


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_paraview_gets_every_node_in_cells_that_fill_the_mesh(tmp_path, kind, degree):
    if kind in ("triangle", "quadrilateral"):
        mesh = meshes.create_unit_square(WORLD, 2, 2, meshes.CellType[kind])
    else:
        mesh = meshes.create_unit_cube(WORLD, 2, 2, 2, meshes.CellType[kind])
    dimension = mesh.topology.dim
    problem = small_problem(mesh, degree=degree, steps=1, fixed="none", displacement="x*y")
    slq.write_paraview(tmp_path / "a.pvd", slq.solve(problem, method="cg").path())
    grid = pyvista.read(tmp_path / "a.pvd")[0]
    sizes = grid.compute_cell_sizes()["Volume" if dimension == 3 else "Area"]
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(1)
    assert len(np.unique(grid.cell_connectivity)) == (2 * degree + 1) ** dimension
    assert grid["displacement"] == pytest.approx(grid.points[:, 0] * grid.points[:, 1], abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_the_observed_order_in_space_matches_the_degree(tmp_path, degree):
    smooth = ["noise.sigma=sin(2*pi*x)", "cost.target=t*sin(pi*x)", f"mesh.degree={degree}"]
    options = ["--in", "space", "--levels", 2, "--paths", 2, *overrides(*smooth)]
    assert call_slq("convergence", write_case(tmp_path), "-o", tmp_path / "out", *options) == 0
    orders = json.loads((tmp_path / "out/convergence.json").read_text())["orders"]
    assert orders["displacement_gradient"] == pytest.approx(degree, abs=0.15)
    assert orders["control"] == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.slow
@needs_opengl
@pytest.mark.parametrize(("shape", "dimension"), [("interval", 1), ("rectangle", 2), ("box", 3)])
def test_the_figures_of_the_modes_show_the_devices(tmp_path, shape, dimension):
    point = [0.4] * dimension
    text = f"""
        mesh = {{ shape = '{shape}', cells = 3, degree = 2 }}
        actuators = [{{ point = {point}, size = 0.3 }}]
        sensors = [{{ point = {point}, noise = 1 }}]
    """
    out = tmp_path / "out"
    assert call_slq("modes", write_case(tmp_path, text), "--count", 5, "-o", out) == 0
    assert call_slq("plot", out) == 0
    for name in ("modes.png", "setup.png"):
        assert shows_colour(out / name, ACTUATOR_COLOUR)
        assert shows_colour(out / name, SENSOR_COLOUR)


def shows_colour(file, colour):
    """Tell whether a figure has a pixel near this colour. Shading changes colours somewhat."""
    with Image.open(file) as image:
        pixels = np.asarray(image.convert("RGB"), dtype=int)
    # Leave out the top and the bottom, where the legend shows every colour anyway.
    top = len(pixels) // 8
    bottom = 7 * len(pixels) // 8
    distances = np.abs(pixels[top:bottom] - ImageColor.getrgb(colour)).max(axis=2)
    return (distances < 60).any()
