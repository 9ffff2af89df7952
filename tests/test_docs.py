"""The manual's code runs, and the manual matches the product."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

import slq_fenicsx as slq
from slq_fenicsx.case.schema import TABLE_MODELS
from support import (
    ROOT,
    SEARCH_PATH,
    assert_close,
    needs_opengl,
    read_summary,
    read_table,
    run_python,
    small_problem,
)

PAPER_OPTIMAL_COST = 1.126050195
OCTAVE = "octave --no-gui --quiet --norc --no-history"

needs_octave = pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")


class CodeBlock(NamedTuple):
    """A fenced block of code in a Markdown page."""

    language: str
    code: str


def code_blocks(page):
    """Return all fenced blocks of a page that name their language."""
    text = (ROOT / page).read_text()
    matches = re.findall(r"^```(\w+) ?\S*\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [CodeBlock(language, code) for language, code in matches]


def code_in(page, language):
    """Return the code of each block of a page in one language."""
    return [block.code for block in code_blocks(page) if block.language == language]


def run_page_script(page, folder):
    """Run all Python blocks of a page as one script, and return what it prints."""
    process = run_python("-c", "\n".join(code_in(page, "python")), cwd=folder)
    assert (process.returncode, process.stderr) == (0, "")
    return process.stdout


def shell(command, folder, **variables):
    """Run Bash commands in a folder, with more environment variables. All must succeed."""
    env = os.environ | {"PATH": SEARCH_PATH} | variables
    subprocess.run(
        ["bash", "-ec", command],
        cwd=folder,
        env=env,
        check=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )


@pytest.mark.slow
@pytest.mark.skipif(
    not Path(sys.prefix, "installed").exists(), reason="not installed by the script"
)
def test_readme_quickstart(tmp_path):
    first_block, *_ = code_in("README.md", "sh")
    command, *_ = first_block.split()
    shell(f"{command} '{tmp_path}'", ROOT, SLQ_VENV=sys.prefix)
    assert read_summary(tmp_path)["expected_cost"] == pytest.approx(PAPER_OPTIMAL_COST, abs=1e-9)
    assert (tmp_path / "surfaces.png").exists()


@pytest.mark.parametrize(("broken", "advice"), [("CC", "install gcc"), ("PYTHON", "Python 3.12")])
def test_install_says_what_is_missing(tmp_path, broken, advice):
    env = os.environ | {broken: "false", "SLQ_VENV": str(tmp_path / "venv")}
    process = subprocess.run([ROOT / "scripts/install"], env=env, capture_output=True, text=True)
    assert process.returncode == 1
    assert advice in process.stderr


def test_readme_script(tmp_path):
    assert float(run_page_script("README.md", tmp_path)) == pytest.approx(
        PAPER_OPTIMAL_COST, abs=1e-9
    )


def test_readme_lists_the_dependencies_for_an_existing_dolfinx():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    listed = re.search(r"--no-deps \. && pip install ([\w -]+)", (ROOT / "README.md").read_text())
    assert set(listed[1].split()) == needed - {"dolfinx-solver-real", "numpy"}


@pytest.mark.slow
@needs_opengl
def test_tutorial(tmp_path):
    """The tutorial's commands run, and give the files and the numbers that it quotes."""
    for block in code_blocks("docs/tutorial.md"):
        if block.language == "sh":
            shell(block.code, tmp_path)
        elif block.language == "c":
            assert block.code in (tmp_path / "rig.c").read_text()
        else:
            case = tomllib.loads((tmp_path / "rig.toml").read_text())
            for table, (quoted_device,) in tomllib.loads(block.code).items():
                assert quoted_device.items() <= case[table][0].items()

    modes = read_summary(tmp_path / "rig-modes")
    assert np.round(modes["frequencies"][:3], 1).tolist() == [14.0, 44.5, 83.2]

    millimetres, g = read_summary(tmp_path / "rig-response")["goal_rms"]
    assert (round(millimetres, 2), round(g, 1)) == (0.65, 1.0)

    placed = read_summary(tmp_path / "rig-placed")
    assert round(1 - placed["optimal_cost"] / placed["given_cost"], 2) == 0.75
    assert [move["new"][0] for move in placed["moves"]] == pytest.approx([0.025] * 2, rel=0.01)

    # The goals are a displacement in mm and an acceleration in g.
    design = read_summary(tmp_path / "rig-design")
    millimetres, g = zip(design["uncontrolled_goal_rms"], design["goal_rms"], strict=True)
    assert np.round(millimetres, 2).tolist() == [0.63, 0.11]
    assert np.round(g, 1).tolist() == [1.0, 0.4]
    one_decibel = 10**0.1
    assert design["cost"] < one_decibel * design["optimal_cost"]
    assert design["warnings"] == []

    fine = read_summary(tmp_path / "rig-fine")
    assert fine["stable"]
    assert max(fine["actuator_rms"]) < 30
    assert fine["peak"] < 2.2
    for name in ("goal_rms", "actuator_rms"):
        assert fine[name] == pytest.approx(design[name], rel=0.02)

    text = (ROOT / "docs/tutorial.md").read_text()
    pictures = re.findall(r"`(?:[\w-]+/)?(\w+\.(?:png|gif))`", text)
    assert len(pictures) == 9
    for name in pictures:
        assert list(tmp_path.glob(f"*/{name}"))

    # The C code gives the simulation's controls, which change at every third step.
    assert read_summary(tmp_path / "rig-run")["warnings"] == []
    table = read_table(tmp_path / "rig-run/actuators.csv")
    volts = table["control"][(table["path"] == 0) & (table["step"] % 3 == 0)]
    assert_close(np.loadtxt(tmp_path / "volts.txt").ravel(), volts, 1e-4)


@pytest.mark.slow
def test_tutorial_for_analysts(tmp_path):
    """The tutorial's commands run, and each number that it quotes is that of their results."""
    page = "docs/tutorial-analysts.md"
    for block in code_blocks(page):
        if block.language == "sh":
            shell(block.code, tmp_path)
        else:
            (tmp_path / "sheet.toml").write_text(block.code)

    def read_study(folder):
        return json.loads((tmp_path / folder / "convergence.json").read_text())

    paper = read_summary(tmp_path / "paper-results")
    sheet = read_summary(tmp_path / "sheet-results")
    free = read_table(tmp_path / "white_noise-free/moments.csv")
    controlled = read_table(tmp_path / "white_noise-results/moments.csv")
    in_space = read_study("paper-convergence-in-space")
    in_time = read_study("paper-smooth")
    white = read_study("white_noise-convergence-in-space")
    phrases = [
        f"from {paper['uncontrolled_cost']:.4f} without control to {paper['expected_cost']:.4f}",
        f"iterate costs {read_summary(tmp_path / 'paper-tenth')['expected_cost']:.4f}",
        f"cost by {1 - sheet['expected_cost'] / sheet['uncontrolled_cost']:.0%}",
        f"reaches {free['energy'][-1]:.2f}",
        f"from {free['displacement'][-1]:.4f} to {controlled['displacement'][-1]:.4f}",
        f"order {in_space['orders'].pop('displacement_gradient'):.2f} for ∇X",
        *(f"{order:.2f} for U, X and V" for order in in_space["orders"].values()),
        f"proved order {in_time['proved_order']} in time",
        f"that of U, {min(in_time['orders'].values()):.3f}",
        f"X converges with the order {white['orders']['displacement']:.3f}",
    ]
    text = (ROOT / page).read_text()
    assert [phrase for phrase in phrases if phrase not in text] == []

    assert (sheet["ranks"], sheet["statistics"]) == (2, "exact")
    assert controlled["energy"][-1] == pytest.approx(free["energy"][-1], rel=0.02)
    assert "Laplacian" in in_space["unmet_hypothesis"]
    assert max(white["orders"]["displacement_gradient"], white["orders"]["velocity"]) < 0
    for file in re.findall(r"`([\w-]+/\w+\.\w+)`", text):
        assert (tmp_path / file).exists()
    first_frame = (tmp_path / "sheet-results/solution/step000000.pvtu").read_text()
    for array in ("displacement", "control", "displacement_mean", "displacement_std"):
        assert f'Name="{array}"' in first_frame


@pytest.mark.slow
def test_devices_page(tmp_path):
    mmwrite(tmp_path / "M.mtx", sparse.eye_array(2))
    mmwrite(tmp_path / "K.mtx", sparse.coo_array([[5.0, -4], [-4, 5]]), symmetry="symmetric")
    ratio, *frequencies = map(float, run_page_script("docs/devices.md", tmp_path).split())
    assert ratio < 0.3
    assert_close(2 * np.pi * np.array(frequencies), [1, 3], 1e-12)


def controller_snippet(language, marker):
    """Return the first block of docs/controllers.md in this language that contains the marker."""
    return next(code for code in code_in("docs/controllers.md", language) if marker in code)


def save_stationary_controller(folder):
    """Copy a released controller.mat to a folder, and return its step response of 9 samples."""
    file = shutil.copy(ROOT / "tests/format_2_controller.mat", folder / "controller.mat")
    controller = slq.Controller.load(file)
    return [controller.step([1, 1]) for _ in range(9)]


def test_a_stationary_controller_loads_in_python_control(tmp_path, monkeypatch):
    step_response = save_stationary_controller(tmp_path)
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(controller_snippet("python", "control.ss"), namespace)
    response = namespace["control"].forced_response(namespace["controller"], U=np.ones((2, 9)))
    assert_close(response.outputs.T, step_response, 1e-12)


@needs_octave
def test_a_stationary_controller_loads_in_octave(tmp_path):
    step_response = save_stationary_controller(tmp_path)
    lines = controller_snippet("matlab", "ss(")
    (tmp_path / "steps.m").write_text(f"""
        if isempty(pkg("list", "control")) exit; end
        pkg load control
        {lines}
        dlmwrite("u.txt", lsim(controller, ones(9, 2)), "precision", 17);
    """)
    shell(f"{OCTAVE} steps.m", tmp_path)
    if not (tmp_path / "u.txt").exists():
        pytest.skip("needs Octave's control package")
    assert_close(np.loadtxt(tmp_path / "u.txt", delimiter=","), step_response, 1e-12)


@pytest.mark.slow
def test_api_page(tmp_path):
    run_page_script("docs/api.md", tmp_path)
    assert (tmp_path / "results/api.pvd").exists()
    page = (ROOT / "docs/api.md").read_text()
    public = [name for name in [*slq.__all__, *dir(slq.Solution)] if not name.startswith("_")]
    assert [name for name in public if name not in page] == []


def save_finite_horizon_controller(folder):
    """Save a finite-horizon controller.mat, and return the readings and controls of one path."""
    actuators = [slq.Actuator(point=[0.3, 0.4]), slq.Actuator(region="x > 0.6")]
    sensors = [slq.Sensor(point=[x, 0.5], noise=0.1) for x in (0.2, 0.5, 0.7)]
    solution = slq.solve(small_problem(actuators=actuators, sensors=sensors))
    solution.controller().save(folder / "controller.mat")
    return solution.path().readings, solution.path().actuators


def test_the_controller_runs_in_numpy_alone(tmp_path, monkeypatch):
    readings, controls = save_finite_horizon_controller(tmp_path)
    outputs = []
    monkeypatch.chdir(tmp_path)
    devices = {"read_sensors": iter(readings).__next__, "drive_actuators": outputs.append}
    exec(controller_snippet("python", "gain"), devices)
    assert_close(outputs, controls, 1e-11)


@needs_octave
def test_the_controller_runs_in_octave(tmp_path):
    readings, controls = save_finite_horizon_controller(tmp_path)
    np.savetxt(tmp_path / "y.txt", readings)
    devices = """
        read_sensors = @() load("y.txt")(evalin("base", "n") + 1, :);
        drive_actuators = @(u) dlmwrite("u.txt", u', "-append", "precision", 17);
    """
    (tmp_path / "loop.m").write_text(devices + controller_snippet("matlab", "gain"))
    shell(f"{OCTAVE} loop.m", tmp_path)
    assert_close(np.loadtxt(tmp_path / "u.txt", delimiter=","), controls, 1e-11)


def test_every_case_key_is_documented():
    page = (ROOT / "docs/case-file.md").read_text()
    keys = {f"{table}.{key}" for table, model in TABLE_MODELS.items() for key in model.model_fields}
    device_tables = {"actuators", "disturbances", "sensors", "goals"}
    documented = set(re.findall(r"`(\w+\.\w+)`", page))
    # A row about devices starts with its keys, and with the kinds of device that take them.
    device_rows = re.findall(r"^\| (`.*?`) \| ([a-z, ]+) \|.*\|.*\|$", page, re.MULTILINE)
    for names, kinds in device_rows:
        tables = device_tables if kinds == "all" else set(kinds.split(", ")) & device_tables
        row_keys = {f"{table}.{key}" for table in tables for key in re.findall(r"\w+", names)}
        assert row_keys <= keys
        documented |= row_keys
    assert keys - documented == set()


def heading_anchors(page):
    """Return the anchors that GitHub gives the headings of a Markdown page."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / (target or page.name)
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                assert anchor in heading_anchors(file)
