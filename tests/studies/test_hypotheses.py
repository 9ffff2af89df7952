"""A study claims the orders of the paper's Theorem 5.3 if its hypotheses hold, and only then."""

import json

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import QUADS, SQUARE, TRIANGLES, write_mesh_file
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.studies.hypotheses import Resolution, unmet_hypothesis
from support import PAPER_CASE, call_slq, overrides, paper_problem, unit_mesh, write_case

# Four levels in space, from 16 cells.
LEVELS = Resolution("space", coarsest_h=1 / 16, finest_h=1 / 128, finest_tau=1 / 16)
SINES = "sqrt(2)*sin(i*pi*x)"
BUBBLE = "sin(pi*x)*sin(pi*y)"


def reason(mesh=None, projection="auto", levels=LEVELS, **arguments):
    """Return the hypothesis that fails for a problem, which by default has no data at all."""
    problem = slq.Problem(mesh or unit_mesh(1, 8), final_time=1, steps=4, alpha=1, **arguments)
    return unmet_hypothesis(check_problem(problem), projection, levels)


@pytest.mark.parametrize(
    "arguments",
    [
        {"displacement": "sin(3*pi*x)", "velocity": "x*(1-x)", "sigma": "x*(1-x)", "gamma": 2},
        {"displacement": "x - 2*x^3 + x^4", "speed": 340, "density": 1.2, "beta": 3},
        {"displacement": "(x*(1-x))^2.8"},
        {"displacement": "max(0, 0.04 - (x - 0.4)^2)^3"},
        {"displacement": "where(abs(x - 0.5) < 0.2, exp(-0.04/(0.04 - (x - 0.5)^2)), 0)"},
        {"displacement": "exp(-200*(x - 0.5)^2)"},
        {"displacement": "sin(100*pi*x)"},
        {"velocity": "max(0, 0.04 - (x - 0.4)^2)^2"},
        {"velocity": "x^1.7*(1-x)"},
        {"velocity": "abs(x - 2)*sin(40*pi*x)/(1 + x)"},
        {"target": "sqrt(t)*sin(pi*x)", "sigma": "abs(t - 0.3)*sin(pi*x)"},
        {"target": "max(0, 0.01 - (x - 0.2 - t/2)^2)^2"},
        {"sigma": SINES, "noise_count": 10},
        {"sigma": f"{SINES}/i^3", "noise_count": 200},
        {"sigma": "sin(pi*x)*cos(i*t)", "noise_count": 50},
        {"control_region": "x < 2", "cost_region": "all", "fixed": "x < 2"},
    ],
    ids=str,
)
def test_data_that_meet_the_hypotheses(arguments):
    assert reason(**arguments) is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"covariance": 1}, "noise.covariance"),
        ({"sigma": SINES, "noise_count": 16}, "like white noise"),
        ({"sigma": SINES, "noise_count": 200}, "like white noise"),
        ({"sigma": f"{SINES}/i^2", "noise_count": 200}, "like white noise"),
        ({"sigma": "W1*sin(pi*x)"}, "depends on W"),
        ({"sigma": ["sin(pi*x)", 1]}, "noise.sigma[1] is not 0 on the boundary"),
        ({"sigma": "0.3 < x < 0.6"}, "noise.sigma does not appear to be in H²"),
        ({"sigma": "(t > 0.5)*sin(pi*x)"}, "Hölder continuous in time"),
        ({"target": "t^0.4*sin(pi*x)"}, "Hölder continuous in time"),
        ({"target": "max(0, t - 0.9)*x"}, "cost.target is not 0 on the boundary"),
        ({"velocity": "min(x, 1-x)"}, "in H²"),
        ({"velocity": "sin(9*pi*x) + 1e-3*max(0, 0.01 - abs(x - 0.37))"}, "in H²"),
        ({"velocity": "x*(1-x)^1.5"}, "in H²"),
        ({"displacement": "max(0, 0.04 - (x - 0.4)^2)^2"}, "in H³"),
        ({"displacement": "(x*(1-x))^2.5"}, "in H³"),
        ({"displacement": "x*(1-x)"}, "Laplacian"),
        ({"displacement": "sin(pi*x) + 0.01*x^3*(1-x)^2"}, "Laplacian"),
        ({"disturbances": [slq.Disturbance(point=0.5)]}, "disturbances"),
        ({"structure": slq.Beam(young=1, density=1, area=1, inertia=1)}, "plate or beam"),
        ({"speed": "1 + x"}, "medium.speed"),
        ({"density": "1 + x"}, "medium.density"),
        ({"damping": 0.1}, "damped"),
        ({"viscosity": 0.1}, "damped"),
        ({"source": "sin(pi*x)"}, "forcing.source"),
        ({"attachments": [slq.Attachment(point=0.5, mass=1)]}, "attachments"),
        ({"fixed": "x < 0.5"}, "boundary is fixed"),
        ({"absorbing": "x > 0.5"}, "boundary is fixed"),
        ({"control_boundary": "x > 0.5"}, "boundary is fixed"),
        ({"fixed": "all", "supports": [slq.Support(point=0.5)]}, "supports"),
        ({"fixed": "all", "supports": [slq.Support(point=0.3)]}, "supports"),
        ({"fixed": "all", "supports": [slq.Support(region="x < 0.3")]}, "supports"),
        ({"control_region": "none"}, "no control"),
        ({"control_region": "x < 0.5"}, "everywhere"),
        ({"actuators": [slq.Actuator(point=0.5)]}, "everywhere"),
        ({"cost_region": "x < 0.5"}, "cost.region"),
        ({"energy": 1}, "cost.energy"),
        ({"beta_velocity": 1}, "cost.beta_velocity"),
        ({"degree": 2}, "P1"),
        ({"projection": "l2"}, "L² projection"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_each_hypothesis_that_fails_is_named(arguments, words):
    assert words in reason(**arguments)


@pytest.mark.parametrize(
    ("levels", "is_rough"),
    [
        (Resolution("space", 1 / 200, 1 / 1600, 1 / 16), False),
        (Resolution("time", 1 / 200, 1 / 200, 1 / 1600), False),
        (Resolution("time", 1 / 200, 1 / 200, 1 / 64), True),
    ],
)
def test_many_sines_are_smooth_on_levels_that_follow_them(levels, is_rough):
    assert (reason(levels=levels, sigma=SINES, noise_count=40) is not None) == is_rough


@pytest.mark.parametrize(("start", "length"), [(0, 1e-6), (0, 1e3), (100, 1)])
def test_the_unit_and_the_origin_do_not_matter(start, length):
    mesh = unit_mesh(1, 8)
    mesh.geometry.x[:, 0] = start + length * mesh.geometry.x[:, 0]
    s = f"((x - {start})/{length})"
    assert reason(mesh, displacement=f"1e-9*sin(pi*{s})", velocity=f"abs({s}*(1-{s}))^2") is None
    assert "Laplacian" in reason(mesh, displacement=f"1e-9*{s}*(1-{s})")
    assert "in H²" in reason(mesh, velocity=f"1e-9*min({s}, 1-{s})")


@pytest.mark.parallel
def test_data_in_2d_and_3d():
    square = unit_mesh(2, 2)
    radius = "hypot(x - 0.4, y - 0.6)"
    assert reason(square, displacement=BUBBLE, velocity=f"{radius}^3*{BUBBLE}") is None
    assert "in H²" in reason(square, velocity=f"{radius}*{BUBBLE}")
    assert "in H²" in reason(square, velocity=f"{radius} < 0.05")
    assert "not 0 on the boundary" in reason(square, velocity="sin(pi*x)")
    # This one is zero at every vertex of the boundary.
    assert "not 0 on the boundary" in reason(square, velocity="sin(pi*x)*sin(2*pi*x)")
    cube = unit_mesh(3, 2)
    assert reason(cube, displacement=f"{BUBBLE}*sin(pi*z)") is None
    assert "Laplacian" in reason(cube, displacement=f"{BUBBLE}*z*(1-z)")


@pytest.mark.parallel
def test_domains_and_cells_from_files(shared_path):
    def mesh_of(kind, cells, points=SQUARE):
        file = write_mesh_file(shared_path / "mesh.vtu", points, [(kind, cells)])
        return slq.read_mesh(file)[0]

    l_shape = np.delete(TRIANGLES, [3, 7], axis=0)
    assert reason(mesh_of("triangle", l_shape)) == "the domain is not convex"
    assert "P1" in reason(mesh_of("quad", QUADS))
    folded = SQUARE + np.outer(abs(SQUARE[:, 0] - 0.5), [0, 0, 1])
    assert "surface" in reason(mesh_of("triangle", TRIANGLES, folded))

    # The triangle 0 < y < x < 1 has this eigenfunction, and a side along no axis.
    triangle = mesh_of("triangle", TRIANGLES[[0, 1, 3, 5]])
    mode = "sin(2*pi*x)*sin(pi*y) - sin(pi*x)*sin(2*pi*y)"
    assert reason(triangle, displacement=mode, velocity=f"abs(x - y)*({mode})") is None
    assert "Laplacian" in reason(triangle, displacement="y^3*(1-x)^3*(x-y)")


def test_the_papers_example_misses_only_the_condition_on_the_laplacian():
    """Its initial displacement x²(1 − x) has the Laplacian 2 − 6x."""

    def reason_for(**changes):
        return unmet_hypothesis(check_problem(paper_problem(**changes)), "auto", LEVELS)

    assert reason_for() == "the Laplacian of initial.displacement is not 0 on the boundary"
    assert reason_for(displacement="x^3*(1-x)^3") is None


def run_study(case, folder, axis, *settings):
    """Run a very small study, and return the content of convergence.json."""
    options = ["--in", axis, "--levels", 2, "--paths", 2, "-o", folder, *overrides(*settings)]
    assert call_slq("convergence", case, *options) == 0
    return json.loads((folder / "convergence.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "order"), [("time", 0.5), ("space", 1)])
def test_the_command_prints_the_proved_order_or_the_reason(tmp_path, capsys, axis, order):
    small = ["mesh.cells=8", "time.steps=4", "initial.displacement=sin(pi*x)"]
    study = run_study(PAPER_CASE, tmp_path / "smooth", axis, *small)
    assert (study["proved_order"], study["unmet_hypothesis"]) == (order, None)
    (proved_row,) = [line for line in capsys.readouterr().out.splitlines() if "proved" in line]
    assert proved_row.split() == ["proved", *[str(order)] * 4]

    white = [f"noise.sigma={SINES}", "noise.count=32"]
    study = run_study(PAPER_CASE, tmp_path / "white", axis, *small, *white)
    printed = capsys.readouterr().out
    assert study["proved_order"] is None
    assert "white noise" in study["unmet_hypothesis"]
    assert study["unmet_hypothesis"] in printed
    assert "proved" not in printed.partition("Results are in")[0]


@pytest.mark.slow
def test_no_rate_is_proved_for_a_step_beyond_the_lipschitz_bound(tmp_path):
    case = write_case(tmp_path)
    default = run_study(case, tmp_path / "default", "iterations")
    lipschitz = default["levels"][0]["kappa"]
    assert default["proved_order"] == pytest.approx(-np.log(1 - 0.01 / lipschitz) / 2)
    study = run_study(case, tmp_path / "long", "iterations", f"solver.kappa={0.8 * lipschitz}")
    assert study["proved_order"] is None
    assert "Lipschitz" in study["unmet_hypothesis"]
