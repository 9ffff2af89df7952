"""The manual's code runs, and the manual matches the product."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

import slq_fenicsx as slq
from slq_fenicsx.case.schema import TABLES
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


def blocks(page):
    text = (ROOT / page).read_text()
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_page_script(page, folder):
    done = run_python(
        "-c", "\n".join(code for kind, _, code in blocks(page) if kind == "python"), cwd=folder
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def shell(command, folder, **variables):
    env = os.environ | {"PATH": SEARCH_PATH} | variables
    subprocess.run(
        ["bash", "-ec", command],
        cwd=folder,
        env=env,
        check=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )


@pytest.mark.skipif(
    not Path(sys.prefix, "installed").exists(), reason="not installed by the script"
)
def test_readme_quickstart(tmp_path):
    command = next(code for kind, _, code in blocks("README.md") if kind == "sh").split()[0]
    shell(f"{command} '{tmp_path}'", ROOT, SLQ_VENV=sys.prefix)
    assert read_summary(tmp_path)["expected_cost"] == pytest.approx(1.126050195, abs=1e-9)
    assert (tmp_path / "surfaces.png").exists()


@pytest.mark.parametrize(("broken", "advice"), [("CC", "install gcc"), ("PYTHON", "Python 3.12")])
def test_install_says_what_is_missing(tmp_path, broken, advice):
    env = os.environ | {broken: "false", "SLQ_VENV": str(tmp_path / "venv")}
    done = subprocess.run([ROOT / "scripts/install"], env=env, capture_output=True, text=True)
    assert (done.returncode, advice in done.stderr) == (1, True)


def test_readme_script(tmp_path):
    assert float(run_page_script("README.md", tmp_path)) == pytest.approx(1.126050195, abs=1e-9)


def test_readme_lists_the_dependencies_for_an_existing_dolfinx():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}
    listed = re.search(r"--no-deps \. && pip install ([\w -]+)", (ROOT / "README.md").read_text())
    assert set(listed[1].split()) == needed - {"dolfinx-solver-real", "numpy"}


@needs_opengl
def test_tutorial(tmp_path):
    """Its commands, and the figures that it quotes."""
    for kind, _, code in blocks("docs/tutorial.md"):
        if kind == "sh":
            shell(code, tmp_path)
        elif kind == "c":
            assert code in (tmp_path / "rig.c").read_text()
        else:
            case = tomllib.loads((tmp_path / "rig.toml").read_text())
            for table, (device,) in tomllib.loads(code).items():
                assert device.items() <= case[table][0].items()
    modes, placed, design, fine, run = (
        read_summary(tmp_path / f"rig-{name}")
        for name in ("modes", "placed", "design", "fine", "run")
    )
    assert np.round(modes["frequencies"][:3], 1).tolist() == [14.0, 44.5, 83.2]
    assert round(1 - placed["optimal_cost"] / placed["given_cost"], 2) == 0.75
    assert [move["new"][0] for move in placed["moves"]] == pytest.approx([0.025] * 2, rel=0.01)
    millimetres, g = zip(design["uncontrolled_goal_rms"], design["goal_rms"], strict=True)
    assert [*np.round(millimetres, 2), *np.round(g, 1)] == [0.63, 0.11, 1.0, 0.4]
    assert design["cost"] < 10**0.1 * design["optimal_cost"]
    assert fine["stable"] and max(fine["actuator_rms"]) < 30 and fine["peak"] < 2.2
    for name in ("goal_rms", "actuator_rms"):
        assert fine[name] == pytest.approx(design[name], rel=0.02)
    assert design["warnings"] == run["warnings"] == []
    pictures = re.findall(
        r"`(?:[\w-]+/)?(\w+\.(?:png|gif))`", (ROOT / "docs/tutorial.md").read_text()
    )
    assert len(pictures) == 7 and all(list(tmp_path.glob(f"*/{name}")) for name in pictures)
    table = read_table(tmp_path / "rig-run/actuators.csv")
    volts = table["control"][(table["path"] == 0) & (table["step"] % 3 == 0)]
    assert_close(np.loadtxt(tmp_path / "volts.txt").ravel(), volts, 1e-4)


def test_devices_page(tmp_path):
    mmwrite(tmp_path / "M.mtx", sparse.eye_array(2))
    mmwrite(tmp_path / "K.mtx", sparse.coo_array([[5.0, -4], [-4, 5]]), symmetry="symmetric")
    ratio, *frequencies = map(float, run_page_script("docs/devices.md", tmp_path).split())
    assert ratio < 0.3
    assert_close(2 * np.pi * np.array(frequencies), [1, 3], 1e-12)


def controller_lines(language, marker):
    found = blocks("docs/controllers.md")
    return next(code for kind, _, code in found if kind == language and marker in code)


def test_a_stationary_controller_loads_in_python_control(tmp_path, monkeypatch):
    k = slq.Controller.load(
        shutil.copy(ROOT / "tests/format_2_controller.mat", tmp_path / "controller.mat")
    )
    monkeypatch.chdir(tmp_path)
    exec(controller_lines("python", "control.ss"), names := {})
    controls = names["control"].forced_response(names["controller"], U=np.ones((2, 9))).outputs
    assert_close(controls.T, [k.step([1, 1]) for _ in range(9)], 1e-12)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_a_stationary_controller_loads_in_octave(tmp_path):
    k = slq.Controller.load(
        shutil.copy(ROOT / "tests/format_2_controller.mat", tmp_path / "controller.mat")
    )
    lines = controller_lines("matlab", "ss(")
    (tmp_path / "steps.m").write_text(f"""
        if isempty(pkg("list", "control")) exit; end
        pkg load control
        {lines}
        dlmwrite("u.txt", lsim(controller, ones(9, 2)), "precision", 17);
    """)
    shell("octave --no-gui --quiet --norc --no-history steps.m", tmp_path)
    if not (tmp_path / "u.txt").exists():
        pytest.skip("needs Octave's control package")
    assert_close(
        np.loadtxt(tmp_path / "u.txt", delimiter=","), [k.step([1, 1]) for _ in range(9)], 1e-12
    )


def test_api_page(tmp_path):
    run_page_script("docs/api.md", tmp_path)
    assert (tmp_path / "results/api.pvd").exists()
    page = (ROOT / "docs/api.md").read_text()
    public = [name for name in [*slq.__all__, *dir(slq.Solution)] if not name.startswith("_")]
    assert [name for name in public if name not in page] == []


def saved_controller(folder):
    """Returns a path's readings and controls."""
    actuators = [slq.Actuator(point=[0.3, 0.4]), slq.Actuator(region="x > 0.6")]
    sensors = [slq.Sensor(point=[x, 0.5], noise=0.1) for x in (0.2, 0.5, 0.7)]
    solution = slq.solve(small_problem(actuators=actuators, sensors=sensors))
    solution.controller().save(folder / "controller.mat")
    return solution.path().readings, solution.path().actuators


def test_the_controller_runs_in_numpy_alone(tmp_path, monkeypatch):
    (readings, controls) = saved_controller(tmp_path)
    driven = []
    monkeypatch.chdir(tmp_path)
    devices = {"read_sensors": iter(readings).__next__, "drive_actuators": driven.append}
    exec(controller_lines("python", "gain"), devices)
    assert_close(driven, controls, 1e-11)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_controller_runs_in_octave(tmp_path):
    readings, controls = saved_controller(tmp_path)
    np.savetxt(tmp_path / "y.txt", readings)
    devices = """
        read_sensors = @() load("y.txt")(evalin("base", "n") + 1, :);
        drive_actuators = @(u) dlmwrite("u.txt", u', "-append", "precision", 17);
    """
    (tmp_path / "loop.m").write_text(devices + controller_lines("matlab", "gain"))
    shell("octave --no-gui --quiet --norc --no-history loop.m", tmp_path)
    assert_close(np.loadtxt(tmp_path / "u.txt", delimiter=","), controls, 1e-11)


def test_every_case_key_is_documented():
    page = (ROOT / "docs/case-file.md").read_text()
    keys = {f"{table}.{key}" for table, model in TABLES.items() for key in model.model_fields}
    kinds = "actuators", "disturbances", "sensors", "goals"
    listed = set(re.findall(r"`(\w+\.\w+)`", page))
    for names, of in re.findall(r"^\| (`.*?`) \| ([a-z, ]+) \|.*\|.*\|$", page, re.MULTILINE):
        tables = kinds if of == "all" else set(of.split(", ")) & set(kinds)
        stated = {f"{table}.{key}" for table in tables for key in re.findall(r"\w+", names)}
        assert stated <= keys
        listed |= stated
    assert keys - listed == set()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / (target or page.name)
            assert file.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles
                ]
