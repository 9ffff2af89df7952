"""The demos at a small size. Their numbers are checked against another method, or each other."""

import re

import pytest

import slq_fenicsx as slq
from support import ROOT, paper_problem, run_python, unit_mesh

pytestmark = pytest.mark.parametrize("ranks", [1, 2])


def numbers(name, ranks, *options):
    done = run_python(ROOT / f"demos/{name}.py", *options, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    return {k: float(v) for k, v in re.findall(r"^(.+): ([\d.]+)$", done.stdout, re.MULTILINE)}


def on_mesh(name, **data):
    mesh, tags = slq.read_mesh(ROOT / f"meshes/{name}.msh")
    return slq.Problem(mesh, tags=tags, **data)


def test_paper(ranks, tmp_path):
    said = numbers("paper", ranks, "--cells", 12, "--steps", 8, "--paths", 50, "-o", tmp_path)
    # The demo's methods the other way round: modal iterates, and the optimum by cg.
    tenth = slq.solve(
        paper_problem(12, steps=8, gamma=1e-30), method="gradient", iterations=10, kappa=2.8
    )
    optimum = slq.solve(paper_problem(12, steps=8), method="cg")
    expected = [optimum.uncontrolled_cost, tenth.expected_cost, optimum.expected_cost]
    assert list(said.values()) == pytest.approx(expected, abs=2e-9)
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_drum(ranks, tmp_path):
    said = numbers("drum", ranks, "--cells", 8, "--steps", 16, "-o", tmp_path)
    assert said["optimal cost"] < 0.8 * said["uncontrolled cost"]
    assert said["sampled cost"] == pytest.approx(said["optimal cost"], rel=0.01)
    spreads = said["sampled spread at the probe"], said["exact spread at the probe"]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.05)


def test_damping(ranks, tmp_path):
    said = numbers("damping", ranks, "--steps", 12, "-o", tmp_path)
    data = {"final_time": 12, "steps": 12, "alpha": 0.1, "displacement": "0.2*sin(pi*x/4)"}
    everywhere = slq.solve(on_mesh("membrane", fixed=["clamp"], sigma="0.01*x", **data))
    assert said["uncontrolled cost"] == pytest.approx(everywhere.uncontrolled_cost, abs=1e-9)
    assert everywhere.expected_cost < said["controlled cost"] < 0.3 * said["uncontrolled cost"]
    assert said["controlled late swing"] < 0.2 * said["uncontrolled late swing"]


def test_room(ranks, tmp_path):
    said = numbers("room", ranks, "--refine", 0, "--steps", 8, "-o", tmp_path)
    data = {"target": "sin(3*pi*x/8)*cos(pi*y/3)*sin(pi*t/2)", "final_time": 4, "steps": 8}
    data |= {"sigma": "0.5*exp(-2*((x-3)^2+(y-1)^2+(z-1)^2))", "alpha": 0.01, "fixed": "x < 1e-9"}
    expected = slq.solve(on_mesh("room", **data), method="cg").expected_cost
    assert said["optimal cost"] == pytest.approx(expected, abs=2e-9)
    assert abs(said["sampled cost"] - expected) < 4 * said["standard error"]


def test_closed_loop(ranks):
    said = numbers("closed_loop", ranks, "--cells", 8, "--steps", 20)
    assert said["closed loop, as planned"] == pytest.approx(said["planned cost"], abs=2e-9)
    assert said["closed loop, with the blow"] < 0.7 * said["open loop, with the blow"]


def test_shakers(ranks, tmp_path):
    said = numbers("shakers", ranks, "--cells", 8, "--steps", 60, "-o", tmp_path)
    # The gusts enter the demo's own plant by another quadrature, which differs on so few cells.
    assert said["path 0, in our own loop"] == pytest.approx(said["path 0, as planned"], rel=1e-4)
    assert (
        said["if the whole state were seen"]
        < said["optimal cost"]
        < 0.3 * said["uncontrolled cost"]
    )


def test_quiet(ranks, tmp_path):
    costs = list(numbers("quiet", ranks, "--refine", 0, "--steps", 40, "-o", tmp_path).values())
    assert costs == sorted(set(costs), reverse=True) and len(costs) == 5
    assert costs[3] < costs[0] / 5


def test_elasticity(ranks):
    """Beside the same arm as two Euler-Bernoulli beams, one for each way in which it bends."""
    said = numbers("elasticity", ranks, "--cells", 12)
    beams = []
    for inertia in (0.05 * 0.03**3 / 12, 0.03 * 0.05**3 / 12):
        problem = slq.Problem(
            unit_mesh(1, 12),
            structure=slq.Beam(young=210e9, density=7850, area=0.05 * 0.03, inertia=inertia),
            clamped="x < 1e-9",
            **{"damping": 1, "viscosity": 1e-5, "sigma": 100 * 0.05 * 0.03, "alpha": 1e-10},
            actuators=[slq.Actuator(point=1)],
            sensors=[slq.Sensor(point=1, quantity="velocity", noise=1e-5)],
        )
        beams.append(slq.design(problem, order=1, sample_time=5e-4))
    for ours, theirs in (
        ("uncontrolled", "uncontrolled_cost"),
        ("best of any order", "optimal_cost"),
    ):
        expected = 1e12 * sum(getattr(beam, theirs) for beam in beams)
        assert said[f"{ours}, in µm²"] == pytest.approx(expected, rel=0.05)
    assert said["controlled, in µm²"] < 1.3 * said["best of any order, in µm²"]
