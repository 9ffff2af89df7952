"""`slq plot` and `slq convergence`."""

import json
import shutil

import numpy as np
import pytest
import pyvista
from PIL import Image

import slq_fenicsx as slq
from support import (
    PAPER,
    ROOT,
    contents,
    needs_opengl,
    overrides,
    run_slq,
    slq_here,
    unit_mesh,
    write_case,
)

TABLES = {"probes.png", "histograms.png"}
WITH_FIELDS = {"running_cost.png", "setup.png"}
DEVICES = [
    'actuators=[{region="x<0.5", name="$_{ & <b>$"}, {boundary="x>0.99", name="_a"}]',
    'sensors=[{boundary="x>0.99", noise=0.1, name="$x^$"}]',
    "output.uncontrolled=true",
]
SQUARE = [
    "mesh.shape=rectangle",
    "mesh.cells=4",
    "initial.displacement=0",
    "output.probes=[[0.5,0.5]]",
]
CUBE = [*SQUARE, "mesh.shape=box", "mesh.cells=2", "output.probes=[[0.5,0.5,0.5]]"]


def solved(folder, *settings):
    assert (
        slq_here("solve", write_case(folder), "-o", folder / "out", "-q", *overrides(*settings))
        == 0
    )
    return folder / "out"


def pictures(folder):
    """Their names, once each is known to show something."""
    files = [file for file in folder.iterdir() if file.suffix in (".png", ".gif")]
    for file in files:
        with Image.open(file) as image:
            colours = np.asarray(image.convert("RGB"), dtype=int)
        if file.name == "setup.png":  # It is black and white if all is fixed.
            assert (colours.max(axis=2) < 200).mean() > 1e-3
        else:
            assert (np.ptp(colours, axis=2) > 40).mean() > 1e-3, file
    return {file.name for file in files}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            ["solver.method=cg", "sampling.paths=20"],
            {*TABLES, *WITH_FIELDS, "cost.png", "surfaces.png", "profiles.png"},
        ),
        (DEVICES, {*TABLES, *WITH_FIELDS, "signals.png", "surfaces.png", "profiles.png"}),
        ([*CUBE, *DEVICES, "output.fields=false"], {*TABLES, *WITH_FIELDS, "signals.png"}),
        (["output.statistics=true", "output.fields=false"], TABLES),
        (
            ["output.probes=[]", "output.fields=false", "noise.sigma=0", "sampling.paths=3"],
            {"histograms.png"},
        ),
        pytest.param(
            [*SQUARE, *DEVICES],
            {*TABLES, *WITH_FIELDS, "signals.png", "fields.png", "fields.gif"},
            marks=needs_opengl,
        ),
        pytest.param(CUBE, {*TABLES, *WITH_FIELDS, "fields.png", "fields.gif"}, marks=needs_opengl),
    ],
)
def test_plot(tmp_path, settings, expected):
    out = solved(tmp_path, *settings)
    assert slq_here("plot", out) == 0
    assert pictures(out) == expected
    if "fields.gif" in expected:
        with Image.open(out / "fields.gif") as animation:
            assert animation.n_frames == 5
    # Pictures of a replaced run must not stay.
    assert slq_here("solve", tmp_path / "small.toml", "-o", out, "--overwrite") == 0
    assert not pictures(out)


@needs_opengl
@pytest.mark.parametrize("shape", [pyvista.Sphere(), pyvista.lines_from_points(np.eye(3))])
def test_plot_of_a_closed_surface_and_of_a_line_in_space(tmp_path, shape):
    shape.cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    out = solved(tmp_path, "mesh.file=a.vtu", "initial.displacement=0", "output.probes=[]")
    assert slq_here("plot", out) == 0
    assert pictures(out) == {*WITH_FIELDS, "histograms.png", "fields.png", "fields.gif"}


@needs_opengl
def test_fields_have_a_column_for_each_thing_that_there_is_to_see(tmp_path):
    def width(*settings):
        out = solved(tmp_path, *SQUARE, "time.steps=1", *settings)
        assert slq_here("plot", out) == 0
        with Image.open(out / "fields.png") as image:
            shutil.rmtree(out)
            return image.width

    plain = width()
    assert width("cost.target=0") < plain < width("output.uncontrolled=true")


def test_a_folder_of_format_1_still_opens(tmp_path):
    out = shutil.copytree(ROOT / "tests/format_1", tmp_path / "out")
    assert slq_here("plot", out) == 0
    assert pictures(out) == {*TABLES, "cost.png", "surfaces.png", "profiles.png"}
    assert slq_here("solve", out / "case.toml", "-o", tmp_path / "again") == 0
    old, new = (json.loads((f / "summary.json").read_text()) for f in (out, tmp_path / "again"))
    assert new["sampled_cost"] == pytest.approx(old["sampled_cost"], rel=1e-10)


def test_a_crash_of_the_renderer_names_the_library_and_loses_nothing(tmp_path, monkeypatch, capsys):
    out = solved(tmp_path, *SQUARE)
    before = contents(out)
    (tmp_path / "pyvista.py").write_text(
        "import os, signal\nos.kill(os.getpid(), signal.SIGSEGV)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert slq_here("plot", out) == 1
    assert "libosmesa6" in capsys.readouterr().err
    assert pictures(out) == TABLES | WITH_FIELDS
    assert all(contents(out)[name] == before[name] for name in before if name[0] != ".")


def test_plot_names_what_is_missing(tmp_path, capsys):
    assert slq_here("plot", tmp_path) == 2
    (solved(tmp_path) / "probes.csv").write_text("path\n")
    assert slq_here("plot", tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "no summary.json" in said and "probes.csv: is missing or damaged" in said


def study(case, folder, axis, *options):
    assert slq_here("convergence", case, "--in", axis, "-o", folder, "-q", *options) == 0
    assert pictures(folder) == {"convergence.png"}
    return json.loads((folder / "convergence.json").read_text())


@pytest.mark.parametrize(("axis", "order"), [("time", 0.45), ("space", 0.9)])
def test_the_papers_example_shows_the_proved_orders(tmp_path, axis, order):
    result = study(PAPER, tmp_path, axis, "--set", "mesh.cells=40")
    assert list(result["orders"]) == ["control", "displacement_gradient", "velocity"]
    assert min(result["orders"].values()) >= order


@pytest.mark.parametrize(
    "terms",
    [
        ["control.boundary=x>0.9", "medium.damping=x", "forcing.source=t", "cost.energy=0.1"],
        ["boundary.absorbing=x>0.9", *DEVICES[:2]],
    ],
)
@pytest.mark.parametrize("axis", ["time", "space"])
def test_studies_take_the_further_terms(tmp_path, axis, terms):
    smooth = ["time.steps=16", "initial.displacement=0", "medium.viscosity=0.02", "noise.sigma=x"]
    options = [*overrides(*smooth, *terms), "--levels", 3, "--paths", 8]
    assert (
        min(study(write_case(tmp_path), tmp_path / "out", axis, *options)["orders"].values()) > 0.4
    )


@pytest.mark.parametrize("gamma", [0, 1])
def test_iterates_converge_at_least_at_the_proved_rate(tmp_path, gamma):
    settings = overrides(f"noise.gamma={gamma}", "solver.kappa=0.2")
    result = study(write_case(tmp_path), tmp_path / "out", "iterations", *settings)
    assert [level["iterations"] for level in result["levels"]] == [4, 8, 16, 32]
    assert min(result["orders"].values()) >= result["proved_order"] > 0


def test_strong_errors_against_a_direct_calculation(tmp_path):
    """With P1 functions on nested meshes, in NumPy, from values at probes."""
    result = study(write_case(tmp_path), tmp_path / "out", "space", "--levels", 2, "--paths", 3)
    data = {"displacement": "sin(pi*x)", "sigma": ["x*(1-x)", "1-t"], "target": "x*t"}
    coarse, fine = (
        slq.solve(slq.Problem(unit_mesh(1, n), final_time=1, steps=4, alpha=0.01, **data)).sample(
            3, probes=np.linspace(0, 1, 65)
        )
        for n in (8, 64)
    )

    def squared_norm(e):
        return np.sum(e[..., 1:] ** 2 + e[..., 1:] * e[..., :-1] + e[..., :-1] ** 2, axis=-1) / 192

    slopes = 64 * np.diff(coarse.displacement - fine.displacement)
    expected = {
        "control": squared_norm(coarse.control - fine.control).mean(),
        "displacement_gradient": np.mean(slopes**2, axis=(0, 2)).max(),
        "velocity": squared_norm(coarse.velocity - fine.velocity).mean(axis=0).max(),
    }
    assert {k: e**2 for k, e in result["levels"][0]["errors"].items()} == pytest.approx(expected)


@pytest.mark.parametrize(("settings", "axis"), [(SQUARE, "space"), (CUBE, "space"), (CUBE, "time")])
def test_studies_in_2d_and_3d_are_the_same_on_two_ranks(tmp_path, settings, axis):
    options = [
        *overrides(*settings, "noise.gamma=0.5", "noise.sigma=sin(pi*x)*sin(pi*y)"),
        "--paths",
        4,
        "--levels",
        2,
    ]
    one = study(write_case(tmp_path), tmp_path / "one", axis, *options)
    done = run_slq(
        "convergence",
        tmp_path / "small.toml",
        "--in",
        axis,
        "-o",
        tmp_path / "two",
        *options,
        ranks=2,
    )
    assert (done.returncode, done.stdout.count("fitted")) == (0, 1), done.stderr
    two = json.loads((tmp_path / "two/convergence.json").read_text())
    assert two["orders"] == pytest.approx(one["orders"], rel=1e-6)
    assert one["orders"]["control"] > 0
