"""Simulations with `control_region="none"`. The conformance tests compare them with the tree."""

import json

import numpy as np
import pytest
from dolfinx.mesh import GhostMode, create_unit_square, meshtags
from scipy.io import loadmat

import slq_fenicsx as slq
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.solvers.modal import additive
from support import (
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
    small_problem,
    unit_mesh,
    write_case,
)

pytestmark = pytest.mark.filterwarnings("error::slq_fenicsx.SlqWarning")

CASE = """
mesh = { shape = "interval", cells = 8 }
time = { final = 1, steps = 4 }
control.region = "none"
initial.displacement = "sin(pi*x)"
noise.sigma = "x*(1-x)"
sampling.paths = 3
output = { probes = [[0.5]], statistics = true, uncontrolled = true }
"""


def without_control(mesh=None, **changes):
    return small_problem(mesh, **{"alpha": None, "control_region": "none"} | changes)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"modes": "dense"}, {"modes": "krylov"}, {"method": "cg"}])
@pytest.mark.parametrize(
    "changes",
    [
        {"sigma": "sin(i*x+y)", "noise_count": 24},
        {"source": "exp(-30*(x-t)^2)", "steps": 12},
        {"damping": "x", "disturbances": [slq.Disturbance(point=[0.4, 0.6])]},
        {"structure": slq.Plate(young=1e5, poisson=0.3, density=50, thickness=0.01), "degree": 2},
    ],
    ids=["many components", "moving load", "coupled modes", "plate"],
)
@pytest.mark.slow
def test_it_is_the_uncontrolled_motion_of_the_controlled_problem(changes, options):
    mesh = create_unit_square(WORLD, 6, 6, ghost_mode=GhostMode.shared_facet)
    controlled = slq.solve(small_problem(mesh, **changes), tolerance=1e-8)
    solution = slq.solve(without_control(mesh, **changes), tolerance=1e-8, **options)
    expected = controlled.path(3, controlled=False)
    path = solution.path(3)
    np.testing.assert_allclose(path.velocity.values, expected.velocity.values, atol=1e-6)
    assert not path.control.values.any()
    assert path.adjoint is None
    assert solution.sample(1, seed=3).costs[0] == pytest.approx(expected.cost, rel=1e-7)
    assert solution.expected_cost == solution.uncontrolled_cost
    assert solution.expected_cost == pytest.approx(controlled.uncontrolled_cost, rel=1e-7)
    assert solution.converged
    assert solution.cost_history == []


def test_alpha_has_no_effect():
    costs = [slq.solve(without_control(alpha=alpha)).expected_cost for alpha in (None, 1e-30)]
    assert costs[0] == costs[1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "gradient"}, 'solver.method: "gradient" has no control to improve'),
        ({"actuators": [slq.Actuator(point=0.5)]}, {}, "actuators: replace control.region"),
        ({"control_boundary": "x > 0.9"}, {}, "control.boundary: replaces control.region"),
        ({"sensors": [slq.Sensor(point=0.5, noise=1)]}, {}, "sensors: need actuators"),
        ({"goals": [slq.Goal(point=0.5)], "cost_region": "all"}, {}, "goals: a simulation without"),
        ({"cost_region": "none", "beta": 0, "target": 0}, {}, "cost.region: .* leave it out"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(slq.InputError, match=message):
        slq.solve(without_control(unit_mesh(1, 4), **changes), **options)


def test_there_is_no_law_controller_or_gradient():
    mesh = unit_mesh(1, 4)
    problem = without_control(mesh)
    solution = slq.solve(problem)
    state = solution.path().displacement[0]
    devices = {"actuators": [slq.Actuator(point=0.5)], "sensors": [slq.Sensor(point=0.5, noise=1)]}
    controller = slq.solve(small_problem(mesh, **devices)).controller()
    message = 'control.region: is "none", but .* needs a control'
    with pytest.raises(slq.InputError, match=message):
        solution.feedback(0, state, state)
    with pytest.raises(slq.InputError, match=message):
        slq.taylor_test(problem)
    with pytest.raises(slq.InputError, match=message):
        slq.solve(problem, controller=controller)


def test_a_cell_tag_called_none_is_a_region():
    mesh = unit_mesh(1, 4)
    tags = [Tag(dimension=1, number=1, name="none", entities=np.array([0, 1], dtype=np.int32))]
    by_name = slq.solve(small_problem(mesh, tags=tags, control_region="none"))
    by_cells = slq.solve(small_problem(mesh, control_region=meshtags(mesh, 1, tags[0].entities, 1)))
    assert by_name.expected_cost == by_cells.expected_cost < by_name.uncontrolled_cost
    with pytest.raises(slq.InputError, match=r"cost.alpha: is required, since .* cell tag"):
        slq.solve(without_control(mesh, tags=tags))


def test_solve_check_and_export(tmp_path, capsys):
    case = write_case(tmp_path, CASE)
    assert call_slq("check", case, "--json") == 0
    assert "without control" in json.loads(capsys.readouterr().out)["method_reason"]

    assert call_slq("solve", case, "-o", tmp_path / "out") == 0
    summary = read_summary(tmp_path / "out")
    assert summary["expected_cost"] == summary["uncontrolled_cost"] > 0
    assert summary["controlled"] is False
    assert summary["statistics"] == "exact"
    assert summary["warnings"] == []
    assert list(read_table(tmp_path / "out/running_costs.csv")) == ["step", "time", "cost"]

    assert call_slq("export", case, "-o", tmp_path / "plant.mat") == 0
    plant = loadmat(tmp_path / "plant.mat")
    assert plant["B"].shape == (7, 0)
    assert plant["E"].shape == (0, 0)


@pytest.mark.slow
def test_convergence_measures_the_state_only(tmp_path, capsys):
    case = write_case(tmp_path, CASE)
    settings = overrides("noise.sigma=0", "time.steps=16")
    study = ["convergence", case, "--levels", 2, "--paths", 2, *settings]
    assert call_slq(*study, "--in", "time", "-o", tmp_path / "out") == 0
    orders = json.loads((tmp_path / "out/convergence.json").read_text())["orders"]
    assert list(orders) == ["displacement", "displacement_gradient", "velocity"]
    assert capsys.readouterr().out.split()[:3] == ["steps", "displacement", "order"]
    # Fields count as constant on each step, which limits the order to 1.
    assert_close(orders["velocity"], 1, 0.25)

    assert call_slq(*study, "--in", "iterations", "-o", tmp_path / "other") != 0
    assert "a study in iterations needs a control" in capsys.readouterr().err


@pytest.mark.parallel
@pytest.mark.parametrize("forms_matrices", [True, False])
@pytest.mark.parametrize("source", ["t*x", "exp(-30*(x-t)^2)"])
def test_many_components_are_solved_in_groups(monkeypatch, source, forms_matrices):
    monkeypatch.setattr(additive._MatrixAllowance, "admits", lambda *_, **__: forms_matrices)
    data = {"sigma": "sin(i*x+y)*cos(i*y)", "noise_count": 24, "source": source, "steps": 9}
    problem = without_control(unit_mesh(2, 28), beta_velocity=0.3, density=2.0, **data)
    solution = slq.solve(problem, modes="krylov", projection="l2")
    assert len(solution._engine._groups) > 1
    samples = solution.sample(2, probes=[[0.3, 0.4]])
    # These paths come from plain time stepping on the mesh.
    costs = [solution.path(index=index, controlled=False).cost for index in range(2)]
    assert samples.costs == pytest.approx(costs, rel=1e-6)
    assert not samples.control.any()
    assert solution.converged
