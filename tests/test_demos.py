"""The demos at a small size. Their numbers are checked against another method, or each other."""

import re

import pytest

import slq_fenicsx as slq
from support import ROOT, paper_problem, run_python, unit_mesh

pytestmark = pytest.mark.parametrize("ranks", [1, 2])


def run_demo(name, ranks, *options):
    """Run a demo, and return the numbers that it prints as "label: number", by their labels."""
    process = run_python(ROOT / f"demos/{name}.py", *options, ranks=ranks)
    assert (process.returncode, process.stderr) == (0, "")
    lines = re.findall(r"^(.+): ([\d.]+)$", process.stdout, re.MULTILINE)
    return {label: float(number) for label, number in lines}


def problem_on_mesh(name, **data):
    """Return a problem on one of the meshes in meshes/."""
    mesh, tags = slq.read_mesh(ROOT / f"meshes/{name}.msh")
    return slq.Problem(mesh, tags=tags, **data)


@pytest.mark.slow
def test_paper(ranks, tmp_path):
    printed = run_demo("paper", ranks, "--cells", 12, "--steps", 8, "--paths", 50, "-o", tmp_path)
    # These are other routes than the demo's. A tiny γ selects gradient descent in the modes.
    tenth = slq.solve(
        paper_problem(12, steps=8, gamma=1e-30), method="gradient", iterations=10, kappa=2.8
    )
    optimum = slq.solve(paper_problem(12, steps=8), method="cg")
    expected = [optimum.uncontrolled_cost, tenth.expected_cost, optimum.expected_cost]
    assert list(printed.values()) == pytest.approx(expected, abs=2e-9)
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.slow
def test_drum(ranks, tmp_path):
    printed = run_demo("drum", ranks, "--cells", 8, "--steps", 16, "-o", tmp_path)
    assert printed["optimal cost"] < 0.8 * printed["uncontrolled cost"]
    assert printed["sampled cost"] == pytest.approx(printed["optimal cost"], rel=0.01)
    exact_std = printed["exact standard deviation at the probe"]
    assert printed["sampled standard deviation at the probe"] == pytest.approx(exact_std, rel=0.05)


@pytest.mark.slow
def test_damping(ranks, tmp_path):
    printed = run_demo("damping", ranks, "--steps", 12, "-o", tmp_path)
    data = {"final_time": 12, "steps": 12, "alpha": 0.1, "displacement": "0.2*sin(pi*x/4)"}
    everywhere = slq.solve(problem_on_mesh("membrane", fixed=["clamp"], sigma="0.01*x", **data))
    assert printed["uncontrolled cost"] == pytest.approx(everywhere.uncontrolled_cost, abs=1e-9)
    assert (
        everywhere.expected_cost < printed["controlled cost"] < 0.3 * printed["uncontrolled cost"]
    )
    assert printed["controlled late amplitude"] < 0.2 * printed["uncontrolled late amplitude"]


@pytest.mark.slow
def test_room(ranks, tmp_path):
    printed = run_demo("room", ranks, "--refine", 0, "--steps", 8, "-o", tmp_path)
    problem = problem_on_mesh(
        "room",
        fixed="x < 1e-9",
        final_time=4,
        steps=8,
        alpha=0.01,
        target="sin(3*pi*x/8)*cos(pi*y/3)*sin(pi*t/2)",
        sigma="0.5*exp(-2*((x-3)^2+(y-1)^2+(z-1)^2))",
    )
    expected = slq.solve(problem, method="cg").expected_cost
    assert printed["optimal cost"] == pytest.approx(expected, abs=2e-9)
    assert abs(printed["sampled cost"] - expected) < 4 * printed["standard error"]


@pytest.mark.slow
def test_closed_loop(ranks):
    printed = run_demo("closed_loop", ranks, "--cells", 8, "--steps", 20)
    assert printed["closed loop, as planned"] == pytest.approx(printed["planned cost"], abs=2e-9)
    assert printed["closed loop, with the impulse"] < 0.7 * printed["open loop, with the impulse"]


@pytest.mark.slow
def test_shakers(ranks, tmp_path):
    printed = run_demo("shakers", ranks, "--cells", 8, "--steps", 60, "-o", tmp_path)
    # The gusts enter the demo's own plant by another quadrature, which differs on so few cells.
    assert printed["path 0, in our own loop"] == pytest.approx(
        printed["path 0, as planned"], rel=1e-4
    )
    assert (
        printed["cost of state feedback"]
        < printed["optimal cost"]
        < 0.3 * printed["uncontrolled cost"]
    )


@pytest.mark.slow
def test_quiet(ranks, tmp_path):
    printed = run_demo("quiet", ranks, "--refine", 0, "--steps", 40, "-o", tmp_path)
    costs = list(printed.values())
    assert len(costs) == 5
    assert costs == sorted(set(costs), reverse=True)  # Each is strictly below the one before.
    assert printed["3 microphone(s)"] < printed["no control"] / 5


@pytest.mark.slow
def test_elasticity(ranks):
    """The arm agrees with two Euler-Bernoulli beams, one for each direction of bending."""
    printed = run_demo("elasticity", ranks, "--cells", 12)
    beams = []
    for inertia in (0.05 * 0.03**3 / 12, 0.03 * 0.05**3 / 12):
        problem = slq.Problem(
            unit_mesh(1, 12),
            structure=slq.Beam(young=210e9, density=7850, area=0.05 * 0.03, inertia=inertia),
            clamped="x < 1e-9",
            damping=1,
            viscosity=1e-5,
            sigma=100 * 0.05 * 0.03,
            alpha=1e-10,
            actuators=[slq.Actuator(point=1)],
            sensors=[slq.Sensor(point=1, quantity="velocity", noise=1e-5)],
        )
        beams.append(slq.design(problem, order=1, sample_time=5e-4))
    uncontrolled = 1e12 * sum(beam.uncontrolled_cost for beam in beams)
    lower_bound = 1e12 * sum(beam.optimal_cost for beam in beams)
    assert printed["uncontrolled, in µm²"] == pytest.approx(uncontrolled, rel=0.05)
    assert printed["LQG lower bound, in µm²"] == pytest.approx(lower_bound, rel=0.05)
    assert printed["controlled, in µm²"] < 1.3 * printed["LQG lower bound, in µm²"]


@pytest.mark.slow
def test_white_noise(ranks, tmp_path):
    options = ["--levels", 2, "--steps", 32, "--paths", 4]
    printed = run_demo("white_noise", ranks, *options, "-o", tmp_path)
    for covariance in ("Q = I", "Q = Λ^−½", "Q = Λ⁻¹"):
        energy = printed[f"{covariance}, final energy without control"]
        formula = printed[f"{covariance}, final energy by the trace formula"]
        assert energy == pytest.approx(formula, abs=2e-9)
        assert printed[f"{covariance}, final energy with control"] < energy
    for control in ("without control", "with control"):
        white, medium, smooth = (
            order for label, order in printed.items() if f"X {control}" in label
        )
        assert 0 < white < medium < smooth
    assert len(list(tmp_path.glob("*.png"))) == 2
