"""A wrong result is never called converged, and a right one never fails."""

import tracemalloc

import numpy as np
import pytest
from dolfinx.mesh import create_interval, create_rectangle

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, written
from support import WORLD, run_python, unit_mesh

SHAKER = [slq.Actuator(point=0.23)]


def rod(cells, length=1.0, **data):
    return slq.Problem(create_interval(WORLD, cells, [0, length]), **data)


def square(cells, side=1.0, **data):
    return slq.Problem(create_rectangle(WORLD, [[0, 0], [side, side]], [cells, cells]), **data)


def point_mass_cost(steps, alpha):
    """Of a unit mass at rest at X = 1, with τ = 1, by least squares."""
    lags = np.arange(steps)[:, None] - np.arange(steps)
    moves = np.where(lags > 0, lags - 0.5, 0.0)
    return (
        np.ones(steps)
        @ np.linalg.solve(np.eye(steps) + moves @ moves.T / alpha, np.ones(steps))
        / 2
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"modes": "dense"}),
        ({"energy": 1e-30}, {"modes": "krylov"}),
        ({}, {"method": "cg"}),
        ({"actuators": [slq.Actuator(region="all")]}, {}),
        ({"actuators": [slq.Actuator(region="all")]}, {"modes": "krylov"}),
        ({"actuators": [slq.Actuator(region="all")]}, {"modes": "dense"}),
        ({"damping": "1e-30*x"}, {"method": "cg"}),
    ],
)
def test_a_free_steel_rod_moves_as_one_mass(data, options):
    steel = {"fixed": "none", "speed": 5170, "displacement": 1, "alpha": 1.0}
    solution = slq.solve(rod(200, final_time=20, steps=20, **steel, **data), **options)
    assert solution.converged
    assert solution.uncontrolled_cost == pytest.approx(10, rel=1e-9)
    assert solution.expected_cost == pytest.approx(point_mass_cost(20, 1.0), rel=1e-7)


@pytest.mark.parallel
def test_each_loose_piece_keeps_still(shared_path):
    points = np.vstack([SQUARE + np.array([2 * k, 0, 0]) for k in range(3)]) * 1e-3
    cells = np.vstack([TRIANGLES + 9 * k for k in range(3)])
    mesh, _ = slq.read_mesh(written(shared_path / "a.vtu", points, {"triangle": cells}), refine=2)
    data = {"fixed": "x < 1e-9", "speed": 5170, "displacement": "(x > 0.0015) + (x > 0.0035)"}
    solution = slq.solve(
        slq.Problem(mesh, final_time=100, steps=10, alpha=1, **data), projection="l2"
    )
    assert solution.uncontrolled_cost == pytest.approx(50 * (1 + 4) * 1e-6, rel=1e-9)


def test_a_soft_mount_that_rounding_hides_is_not_called_converged():
    """A steel rod on a spring of one soft cell, whose exact motion is a slow cosine."""

    def solved(speed):
        data = {"speed": f"where(x < 0.001, 0.003, {speed})", "fixed": "x < 1e-9"}
        data |= {"displacement": "min(1000*x, 1)", "final_time": 100, "steps": 100, "alpha": 1}
        return slq.solve(rod(1000, **data), tolerance=1e-4, projection="l2", modes="dense")

    right = solved(5.0)
    with pytest.warns(slq.SlqWarning, match="rounding in its stiffness matrix .* coarser"):
        spoilt = solved(517.0)
    error = abs(spoilt.uncontrolled_cost / right.uncontrolled_cost - 1)
    assert right.converged and not spoilt.converged
    assert error < spoilt.error_estimate < 1000 * error


@pytest.mark.parametrize("modes", ["dense", "krylov"])
def test_very_cheap_control_is_flagged(modes):
    data = {"displacement": "sin(pi*x/1e4)", "sigma": "3e-9*x", "speed": 10, "beta": 1000}
    data |= {"control_region": "x < 5000", "cost_region": "x > 6000", "final_time": 4000}
    with pytest.warns(slq.SlqWarning, match="not converged"):
        solution = slq.solve(rod(16, 1e4, steps=100, alpha=1e-6, **data), modes=modes)
    # By the same recursion in 70 digits.
    assert solution.error_estimate > abs(solution.expected_cost / 168827.00155304672 - 1)
    assert slq.solve(rod(16, 1e4, steps=100, alpha=1e6, **data), modes=modes).converged


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("gamma", "options"), [(0.5, {"modes": "krylov"}), (0, {"method": "cg"}), (0, {})]
)
def test_an_actuator_on_a_nodal_line_can_do_nothing_and_is_told_so(gamma, options):
    data = {"sigma": "sin(2*pi*x)", "gamma": gamma, "actuators": [slq.Actuator(point=0.5)]}
    with pytest.warns(slq.SlqWarning, match="can do nothing"):
        solution = slq.solve(rod(200, final_time=1, steps=10, alpha=0.01, **data), **options)
    assert solution.converged and solution.iterations < 3 and (solution.modes or 0) < 120
    assert solution.expected_cost == pytest.approx(solution.uncontrolled_cost, rel=1e-9)


def test_a_sensor_on_a_nodal_line_is_told_so():
    data = {"sigma": "sin(2*pi*x)", "sensors": [slq.Sensor(point=0.5, noise=0.01)]}
    with pytest.warns(slq.SlqWarning, match="sensors: see nothing"):
        slq.solve(rod(20, final_time=2, steps=20, alpha=0.01, actuators=SHAKER, **data))


def test_twin_sharp_sensors_are_as_good_as_one():
    def solved(*noises):
        sensors = [slq.Sensor(point=0.57, noise=noise) for noise in noises]
        data = {"sigma": "x", "displacement": "sin(pi*x)", "actuators": SHAKER, "sensors": sensors}
        return slq.solve(rod(10, final_time=4, steps=100, alpha=0.01, **data))

    twins = solved(1e-12, 1e-12)
    assert twins.converged
    assert twins.expected_cost == pytest.approx(solved(1e-12 / 2**0.5).expected_cost, rel=1e-10)


def test_many_steps_on_a_small_mesh_take_the_recursion():
    actuators = [*SHAKER, slq.Actuator(point=0.6)]
    problem = rod(50, final_time=20, steps=6000, sigma=["x", 1], alpha=0.01, actuators=actuators)
    assert slq.solve(problem).expected_cost == pytest.approx(0.1909187786, rel=1e-8)


@pytest.mark.parametrize("memory", [0.06, 0.1])
def test_a_grown_basis_keeps_to_its_budget_and_converges_in_it(memory):
    data = {"sigma": "sin(pi*x)*sin(pi*y)", "control_region": "x < 0.3", "alpha": 0.01}
    problem = slq.Problem(unit_mesh(2, 64), final_time=0.5, steps=10, **data)
    tracemalloc.start()
    solution = slq.solve(problem, modes="krylov", memory=memory)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged and 0.3 < peak / (1e9 * memory) < 1


def test_a_limit_on_the_address_space_is_respected():
    code = """
import resource, slq_fenicsx as slq
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
from slq_fenicsx.runtime.memory import machine_memory
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, resource.RLIM_INFINITY))
mesh = create_unit_square(MPI.COMM_WORLD, 48, 48)
data = dict(final_time=0.5, steps=10, sigma="x", alpha=0.01)
for region in (None, "x < 0.3"):
    assert slq.solve(slq.Problem(mesh, control_region=region, **data), modes="krylov").converged
print(machine_memory(MPI.COMM_WORLD))
"""
    done = run_python("-c", code)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1.5e9
