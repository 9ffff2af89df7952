"""The figures of `slq plot`, and the orders and the figure of `slq convergence`."""

import json
import shutil

import numpy as np
import pytest
import pyvista
from PIL import Image

import slq_fenicsx as slq
from support import (
    PAPER_CASE,
    ROOT,
    call_slq,
    folder_contents,
    needs_opengl,
    overrides,
    run_slq,
    unit_mesh,
    write_case,
)

# The figures of every run with probes.
FROM_PROBES = {"probes.png", "histograms.png"}
# The further figures of a run that writes fields or has devices.
SETUP_AND_COST = {"running_cost.png", "setup.png"}
# The figures of fields on a 1D mesh.
LINE_FIELDS = {"surfaces.png", "profiles.png"}
# The figures of fields on any other mesh, which need OpenGL.
RENDERED_FIELDS = {"fields.png", "fields.gif"}

# Overrides of the small test case. The names are ones that Matplotlib would take for markup.
ACTUATORS = 'actuators=[{region="x<0.5", name="$_{ & <b>$"}, {boundary="x>0.99", name="_a"}]'
SENSORS = 'sensors=[{boundary="x>0.99", noise=0.1, name="$x^$"}]'
DEVICES = [ACTUATORS, SENSORS, "output.uncontrolled=true"]
SQUARE = [
    "mesh.shape=rectangle",
    "mesh.cells=4",
    "initial.displacement=0",
    "output.probes=[[0.5,0.5]]",
]
CUBE = [*SQUARE, "mesh.shape=box", "mesh.cells=2", "output.probes=[[0.5,0.5,0.5]]"]


def solve_small_case(folder, *settings):
    """Run `slq solve` on the small test case with some overrides, and return the output folder."""
    out = folder / "out"
    status = call_slq("solve", write_case(folder), "-o", out, "-q", *overrides(*settings))
    assert status == 0
    return out


def checked_picture_names(folder):
    """Return the names of the pictures in a folder, after asserting that none is blank."""
    files = [file for file in folder.iterdir() if file.suffix in (".png", ".gif")]
    for file in files:
        with Image.open(file) as image:
            rgb = np.asarray(image.convert("RGB"), dtype=int)
        if file.name == "setup.png":
            # The set-up is black and white if the whole boundary is fixed.
            is_dark = rgb.max(axis=2) < 200
            assert is_dark.mean() > 1e-3
        else:
            is_coloured = np.ptp(rgb, axis=2) > 40
            assert is_coloured.mean() > 1e-3, file
    return {file.name for file in files}


def read_json(file):
    return json.loads(file.read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            ["solver.method=cg", "sampling.paths=20"],
            {*FROM_PROBES, *SETUP_AND_COST, *LINE_FIELDS, "cost.png"},
        ),
        (DEVICES, {*FROM_PROBES, *SETUP_AND_COST, *LINE_FIELDS, "signals.png"}),
        ([*CUBE, *DEVICES, "output.fields=false"], {*FROM_PROBES, *SETUP_AND_COST, "signals.png"}),
        (["output.statistics=true", "output.fields=false"], {*FROM_PROBES, "moments.png"}),
        (
            ["output.probes=[]", "output.fields=false", "noise.sigma=0", "sampling.paths=3"],
            {"histograms.png"},
        ),
        pytest.param(
            [*SQUARE, *DEVICES],
            {*FROM_PROBES, *SETUP_AND_COST, *RENDERED_FIELDS, "signals.png"},
            marks=needs_opengl,
        ),
        pytest.param(CUBE, {*FROM_PROBES, *SETUP_AND_COST, *RENDERED_FIELDS}, marks=needs_opengl),
    ],
)
def test_plot_draws_the_figures_that_a_run_allows(tmp_path, settings, expected):
    out = solve_small_case(tmp_path, *settings)
    assert call_slq("plot", out) == 0
    assert checked_picture_names(out) == expected
    if "fields.gif" in expected:
        with Image.open(out / "fields.gif") as animation:
            assert animation.n_frames == 5

    # The pictures of a run must go when it is overwritten.
    assert call_slq("solve", tmp_path / "small.toml", "-o", out, "--overwrite") == 0
    assert not checked_picture_names(out)


@pytest.mark.slow
@needs_opengl
@pytest.mark.parametrize("shape", [pyvista.Sphere(), pyvista.lines_from_points(np.eye(3))])
def test_plot_of_a_closed_surface_and_of_a_line_in_space(tmp_path, shape):
    shape.cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    out = solve_small_case(
        tmp_path, "mesh.file=a.vtu", "initial.displacement=0", "output.probes=[]"
    )
    assert call_slq("plot", out) == 0
    assert checked_picture_names(out) == {*SETUP_AND_COST, *RENDERED_FIELDS, "histograms.png"}


@pytest.mark.slow
@needs_opengl
def test_rendered_fields_have_a_column_for_each_nonzero_field(tmp_path):
    def picture_width(*settings):
        out = solve_small_case(tmp_path, *SQUARE, "time.steps=1", *settings)
        assert call_slq("plot", out) == 0
        with Image.open(out / "fields.png") as image:
            width = image.width
        shutil.rmtree(out)
        return width

    default_width = picture_width()
    assert picture_width("cost.target=0") < default_width
    assert picture_width("output.uncontrolled=true") > default_width


@pytest.mark.slow
def test_a_folder_of_format_1_still_opens(tmp_path):
    out = shutil.copytree(ROOT / "tests/format_1", tmp_path / "out")
    assert call_slq("plot", out) == 0
    assert checked_picture_names(out) == {*FROM_PROBES, *LINE_FIELDS, "cost.png"}

    assert call_slq("solve", out / "case.toml", "-o", tmp_path / "again") == 0
    old = read_json(out / "summary.json")
    new = read_json(tmp_path / "again/summary.json")
    assert new["sampled_cost"] == pytest.approx(old["sampled_cost"], rel=1e-10)


@pytest.mark.slow
def test_a_crash_of_the_renderer_names_the_library_and_loses_nothing(tmp_path, monkeypatch, capsys):
    out = solve_small_case(tmp_path, *SQUARE)
    before = folder_contents(out)
    # Only the renderer's process imports this stand-in, which crashes as VTK does without OpenGL.
    crashing_module = "import os, signal\nos.kill(os.getpid(), signal.SIGSEGV)\n"
    (tmp_path / "pyvista.py").write_text(crashing_module)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    assert call_slq("plot", out) == 1
    assert "libosmesa6" in capsys.readouterr().err
    assert checked_picture_names(out) == FROM_PROBES | SETUP_AND_COST
    after = folder_contents(out)
    assert all(after[name] == before[name] for name in before if not name.startswith("."))


def test_plot_names_a_missing_or_damaged_file(tmp_path, capsys):
    assert call_slq("plot", tmp_path) == 2
    out = solve_small_case(tmp_path)
    (out / "probes.csv").write_text("path\n")
    assert call_slq("plot", out) == 2

    messages = capsys.readouterr().err
    assert "no summary.json" in messages
    assert "probes.csv: is missing or damaged" in messages


def run_study(case, folder, axis, *options):
    """Run `slq convergence`, check its figure, and return the content of convergence.json."""
    assert call_slq("convergence", case, "--in", axis, "-o", folder, "-q", *options) == 0
    assert checked_picture_names(folder) == {"convergence.png"}
    return read_json(folder / "convergence.json")


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "order"), [("time", 0.45), ("space", 0.9)])
def test_the_papers_example_shows_the_orders_of_the_theorem(tmp_path, axis, order):
    study = run_study(PAPER_CASE, tmp_path, axis, "--set", "mesh.cells=40")
    assert list(study["orders"]) == ["control", "displacement", "displacement_gradient", "velocity"]
    assert min(study["orders"].values()) >= order


@pytest.mark.parametrize(
    "terms",
    [
        ["control.boundary=x>0.9", "medium.damping=x", "forcing.source=t", "cost.energy=0.1"],
        ["boundary.absorbing=x>0.9", ACTUATORS, SENSORS],
    ],
)
@pytest.mark.parametrize("axis", ["time", "space"])
def test_studies_converge_with_terms_that_the_paper_lacks(tmp_path, axis, terms):
    smooth = ["time.steps=16", "initial.displacement=0", "medium.viscosity=0.02", "noise.sigma=x"]
    options = [*overrides(*smooth, *terms), "--levels", 3, "--paths", 8]
    study = run_study(write_case(tmp_path), tmp_path / "out", axis, *options)
    assert min(study["orders"].values()) > 0.4


@pytest.mark.parametrize("gamma", [0, 1])
def test_iterates_converge_at_least_at_the_proved_rate(tmp_path, gamma):
    settings = overrides(f"noise.gamma={gamma}", "solver.kappa=0.2")
    study = run_study(write_case(tmp_path), tmp_path / "out", "iterations", *settings)
    assert [level["iterations"] for level in study["levels"]] == [4, 8, 16, 32]
    assert min(study["orders"].values()) >= study["proved_order"] > 0


def test_strong_errors_against_a_direct_calculation(tmp_path):
    """The errors of the coarsest level are recomputed in NumPy, from values at the fine nodes."""
    study = run_study(write_case(tmp_path), tmp_path / "out", "space", "--levels", 2, "--paths", 3)
    fine_cells = 64

    def sample_at_fine_nodes(cells):
        problem = slq.Problem(
            unit_mesh(1, cells),
            final_time=1,
            steps=4,
            alpha=0.01,
            displacement="sin(pi*x)",
            sigma=["x*(1-x)", "1-t"],
            target="x*t",
        )
        return slq.solve(problem).sample(3, probes=np.linspace(0, 1, fine_cells + 1))

    def squared_l2_norm(nodal_values):
        """Integrate the square of a P1 function exactly: h (a² + ab + b²)/3 on each cell."""
        left = nodal_values[..., :-1]
        right = nodal_values[..., 1:]
        return np.sum(right**2 + right * left + left**2, axis=-1) / (3 * fine_cells)

    coarse = sample_at_fine_nodes(8)
    fine = sample_at_fine_nodes(fine_cells)
    gradient_errors = fine_cells * np.diff(coarse.displacement - fine.displacement)
    # The axes are paths, steps and cells. T = 1, so an integral over time is a mean.
    displacement_errors = squared_l2_norm(coarse.displacement - fine.displacement)
    expected_squares = {
        "control": squared_l2_norm(coarse.control - fine.control).mean(),
        "displacement": displacement_errors.mean(axis=0).max(),
        "displacement_gradient": np.mean(gradient_errors**2, axis=(0, 2)).max(),
        "velocity": squared_l2_norm(coarse.velocity - fine.velocity).mean(axis=0).max(),
    }
    squares = {name: error**2 for name, error in study["levels"][0]["errors"].items()}
    assert squares == pytest.approx(expected_squares)


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "axis"), [(SQUARE, "space"), (CUBE, "space"), (CUBE, "time")])
def test_studies_in_2d_and_3d_are_the_same_on_two_ranks(tmp_path, settings, axis):
    noise = ["noise.gamma=0.5", "noise.sigma=sin(pi*x)*sin(pi*y)"]
    options = [*overrides(*settings, *noise), "--paths", 4, "--levels", 2]
    case = write_case(tmp_path)
    serial = run_study(case, tmp_path / "one", axis, *options)

    process = run_slq("convergence", case, "--in", axis, "-o", tmp_path / "two", *options, ranks=2)
    assert process.returncode == 0, process.stderr
    # Only one rank prints the table.
    assert process.stdout.count("fitted") == 1, process.stderr
    parallel = read_json(tmp_path / "two/convergence.json")
    assert parallel["orders"] == pytest.approx(serial["orders"], rel=1e-6)
    assert serial["orders"]["control"] > 0
