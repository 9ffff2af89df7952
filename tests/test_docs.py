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

import slq_fenicsx as slq
from slq_fenicsx.case.schema import TABLES
from support import (
    ROOT,
    SEARCH_PATH,
    assert_close,
    needs_opengl,
    read_summary,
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
        elif kind == "toml":
            case, excerpt = map(tomllib.loads, [(tmp_path / "panel.toml").read_text(), code])
            assert excerpt.pop("actuators")[0].items() <= case["actuators"][0].items()
            assert excerpt.items() <= case.items()
    modes, placed, design, fine, run = (
        read_summary(tmp_path / f"panel-{name}")
        for name in ("modes", "placed", "design", "fine", "run")
    )
    assert round(63e9 * 175e-12 / (1 - 0.31) * (1.5e-3 + 0.25e-3) / 2, 3) == 0.014
    assert np.round(modes["frequencies"][:3], 1).tolist() == [14.2, 45.2, 84.7]
    assert round(1 - placed["optimal_cost"] / placed["given_cost"], 2) == 0.37
    assert all(move["new"][0] < move["old"][0] for move in placed["moves"][:2])
    ratios = design["uncontrolled_cost"] / np.array([design["cost"], design["optimal_cost"]])
    assert np.round(10 * np.log10(ratios)).tolist() == [19, 21]
    assert fine["stable"] and max(fine["actuator_rms"]) < 30 and fine["peak"] < 2.1
    assert fine["cost"] == pytest.approx(design["cost"], rel=2e-3)
    assert run["expected_cost"] == pytest.approx(0.4 * design["cost"], rel=0.05)
    pictures = re.findall(
        r"`(?:[\w-]+/)?(\w+\.(?:png|gif))`", (ROOT / "docs/tutorial.md").read_text()
    )
    assert len(pictures) == 6 and all(list(tmp_path.glob(f"*/{name}")) for name in pictures)
    states, radius = map(float, run_page_script("docs/tutorial.md", tmp_path).split())
    assert states == 6 and radius < 1


def test_design_page(tmp_path):
    assert float(run_page_script("docs/design.md", tmp_path)) < 0.1


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_a_stationary_controller_loads_in_octave(tmp_path):
    k = slq.Controller.load(
        shutil.copy(ROOT / "tests/format_2_controller.mat", tmp_path / "controller.mat")
    )
    lines = next(code for kind, _, code in blocks("docs/design.md") if kind == "matlab")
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


def controller_lines(language):
    return next(code for kind, _, code in blocks("docs/controllers.md") if kind == language)


def test_the_controller_runs_in_numpy_alone(tmp_path, monkeypatch):
    (readings, controls), driven = saved_controller(tmp_path), []
    monkeypatch.chdir(tmp_path)
    devices = {"read_sensors": iter(readings).__next__, "drive_actuators": driven.append}
    exec(controller_lines("python"), devices)
    assert_close(driven, controls, 1e-11)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_controller_runs_in_octave(tmp_path):
    readings, controls = saved_controller(tmp_path)
    np.savetxt(tmp_path / "y.txt", readings)
    devices = """
        read_sensors = @() load("y.txt")(evalin("base", "n") + 1, :);
        drive_actuators = @(u) dlmwrite("u.txt", u', "-append", "precision", 17);
    """
    (tmp_path / "loop.m").write_text(devices + controller_lines("matlab"))
    shell("octave --no-gui --quiet --norc --no-history loop.m", tmp_path)
    assert_close(np.loadtxt(tmp_path / "u.txt", delimiter=","), controls, 1e-11)


def test_every_case_key_is_documented():
    page = (ROOT / "docs/case-file.md").read_text()
    keys = [f"`{table}.{key}`" for table, model in TABLES.items() for key in model.model_fields]
    assert [key for key in keys if key not in page] == []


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
