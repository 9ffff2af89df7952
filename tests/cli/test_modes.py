"""`slq modes`, and the other commands on structures."""

import json

import numpy as np
import pytest
import pyvista
from dolfinx import mesh as meshes
from PIL import Image, ImageColor

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, saved, written
from support import (
    ROOT,
    WORLD,
    needs_opengl,
    overrides,
    read_summary,
    read_table,
    slq_here,
    small_problem,
    unit_mesh,
    write_case,
)

CANTILEVER = ROOT / "slq_fenicsx/examples/cantilever.toml"
STRING = """
mesh = { shape = "interval", cells = 20, degree = 3 }
medium = { density = 2, damping = 0.1 }
noise.sigma = ["cos(t)*(x < 0.3)", 0]
actuators = [{ point = 0.5, name = "=1+1, \\"x\\"" }]
sensors = [{ point = "1/3", noise = 1 }]
disturbances = [{ point = 0.1, shape = 2 }]
"""


@pytest.mark.parallel
def test_the_table_of_a_string(shared_path):
    file = saved(shared_path / "a.toml", STRING)
    out = shared_path / "out"
    assert slq_here("modes", file, "--count", 3, "-o", out) == 0
    table = read_table(out / "modes.csv")
    waves = np.pi * np.arange(1, 4)
    signs = np.sign(table["noise:disturbance 0"])
    expected = {
        "mode": [1, 2, 3],
        "frequency": [0.5, 1, 1.5],
        "damping_ratio": 0.05 / waves,
        'actuator:=1+1, "x"': signs * np.sin(waves / 2),
        "sensor:sensor 0": signs * np.sin(waves / 3),
        "noise:sigma 1": signs * (1 - np.cos(0.3 * waves)) / waves,
        "noise:disturbance 0": signs * 2 * np.sin(0.1 * waves),
    }
    assert list(table) == list(expected)
    np.testing.assert_allclose(list(table.values()), list(expected.values()), atol=3e-5)
    assert read_summary(out)["remarks"] == [
        "the noise excites mode 2, at 1, which no actuator reaches",
        "the noise excites mode 3, at 1.5, which no sensor sees",
    ]


def test_one_actuator_cannot_reach_both_of_a_repeated_mode():
    noise = [slq.Disturbance(point=[0.2, 0.6])]
    problem = slq.Problem(
        unit_mesh(2, 8), degree=3, disturbances=noise, actuators=[slq.Actuator(point=[0.3, 0.35])]
    )
    (remark,) = slq.modes(problem, 3).remarks
    assert "a mixture of the modes 2, 3" in remark


@pytest.mark.parallel
def test_modes_that_repeat_more_often_than_a_block_is_wide(shared_path):
    points = np.vstack([SQUARE + np.array([2 * k, 0, 0]) for k in range(7)])
    cells = np.vstack([TRIANGLES + 9 * k for k in range(7)])
    mesh, _ = slq.read_mesh(written(shared_path / "a.vtu", points, {"triangle": cells}), refine=2)
    frequencies = slq.modes(slq.Problem(mesh), 8).frequencies
    assert frequencies[:7] == pytest.approx(frequencies[0], rel=1e-10)
    assert frequencies[7] > 1.5 * frequencies[0]


@pytest.mark.parallel
def test_a_small_mesh_gives_all_its_modes():
    frequencies = slq.modes(slq.Problem(unit_mesh(1, 1), fixed="none")).frequencies
    assert list(frequencies) == [0, pytest.approx(12**0.5 / (2 * np.pi))]


def test_check_gives_away_a_wrong_unit(capsys):
    assert slq_here("check", CANTILEVER, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["mass"] == pytest.approx(2700 * 6e-5 * 0.3)
    first = 1.875104**2 / (2 * np.pi * 0.3**2) * np.sqrt(70e9 * 2e-11 / (2700 * 6e-5))
    assert facts["first_frequency"] == pytest.approx(first, rel=1e-5)


def test_only_a_run_in_time_needs_time_and_cost(tmp_path, capsys):
    file = write_case(tmp_path, STRING)
    assert slq_here("check", file) == slq_here("export", file, "-o", tmp_path / "a.mat") == 0
    assert slq_here("solve", file, "-o", tmp_path / "out") == 2
    assert "time.final: is required" in capsys.readouterr().err
    with pytest.raises(slq.InputError, match=r"time\.steps: is required\ncost\.alpha: is req"):
        slq.solve(slq.Problem(unit_mesh(1, 4), final_time=1))


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_paraview_gets_every_node_in_cells_that_fill_the_mesh(tmp_path, kind, degree):
    dimension = 3 if kind.endswith("hedron") else 2
    create = (meshes.create_unit_square, meshes.create_unit_cube)[dimension - 2]
    mesh = create(WORLD, *[2] * dimension, meshes.CellType[kind])
    problem = small_problem(mesh, degree=degree, steps=1, fixed="none", displacement="x*y")
    slq.write_paraview(tmp_path / "a.pvd", slq.solve(problem, method="cg").path())
    grid = pyvista.read(tmp_path / "a.pvd")[0]
    sizes = grid.compute_cell_sizes()["Volume" if dimension == 3 else "Area"]
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(1)
    assert len(np.unique(grid.cell_connectivity)) == (2 * degree + 1) ** dimension
    assert grid["displacement"] == pytest.approx(grid.points[:, 0] * grid.points[:, 1], abs=1e-10)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_study_measures_the_order_of_a_degree(tmp_path, degree):
    smooth = ["noise.sigma=sin(2*pi*x)", "cost.target=t*sin(pi*x)", f"mesh.degree={degree}"]
    options = ["--in", "space", "--levels", 2, "--paths", 2, *overrides(*smooth)]
    assert slq_here("convergence", write_case(tmp_path), "-o", tmp_path / "out", *options) == 0
    orders = json.loads((tmp_path / "out/convergence.json").read_text())["orders"]
    assert orders["displacement_gradient"] == pytest.approx(degree, abs=0.15)
    assert orders["control"] == pytest.approx(degree + 1, abs=0.15)


@needs_opengl
@pytest.mark.parametrize("shape", ["interval", "rectangle", "box"])
def test_the_shapes_are_drawn(tmp_path, shape):
    point = [0.4] * (1 + ["interval", "rectangle", "box"].index(shape))
    text = f"mesh = {{ shape = '{shape}', cells = 3, degree = 2 }}\n"
    text += f"actuators = [{{ point = {point}, size = 0.3 }}]\n"
    text += f"sensors = [{{ point = {point}, noise = 1 }}]"
    assert slq_here("modes", write_case(tmp_path, text), "--count", 5, "-o", tmp_path / "out") == 0
    assert slq_here("plot", tmp_path / "out") == 0
    for name in ("modes.png", "setup.png"):
        assert shows(tmp_path / "out" / name, "#c2185b") and shows(
            tmp_path / "out" / name, "#00875a"
        )


def shows(file, colour):
    with Image.open(file) as image:
        pixels = np.asarray(image.convert("RGB"), dtype=int)
    # Away from the legend, which shows every colour anyway.
    inner = pixels[len(pixels) // 8 : -len(pixels) // 8]
    return (np.abs(inner - ImageColor.getrgb(colour)).max(axis=2) < 60).any()
