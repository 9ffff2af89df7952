"""Error estimates and limits: a wrong result is never called converged, nor a right one failed."""

import tracemalloc

import numpy as np
import pytest
from dolfinx.mesh import create_interval

import slq_fenicsx as slq
from mesh_files import SQUARE, TRIANGLES, write_mesh_file
from support import WORLD, run_python, unit_mesh

SHAKER = slq.Actuator(point=0.23)
STEEL_WAVE_SPEED = 5170


def rod(cells, length=1.0, **data):
    """Return a problem on the interval (0, length)."""
    return slq.Problem(create_interval(WORLD, cells, [0, length]), **data)


def point_mass_cost(steps, alpha):
    """Return the optimal cost of a unit mass that starts at rest at X = 1, with τ = 1.

    The positions are X = 1 + Gu, so the minimum of ½(|X|² + α|u|²) is ½ 1ᵀ(I + GGᵀ/α)⁻¹1.
    """
    lags = np.arange(steps)[:, None] - np.arange(steps)
    G = np.where(lags > 0, lags - 0.5, 0.0)
    ones = np.ones(steps)
    return ones @ np.linalg.solve(np.eye(steps) + G @ G.T / alpha, ones) / 2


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
def test_a_free_steel_rod_moves_as_a_rigid_body(data, options):
    problem = rod(
        200,
        final_time=20,
        steps=20,
        fixed="none",
        speed=STEEL_WAVE_SPEED,
        displacement=1,
        alpha=1.0,
        **data,
    )
    solution = slq.solve(problem, **options)
    assert solution.converged
    assert solution.uncontrolled_cost == pytest.approx(10, rel=1e-9)
    assert solution.expected_cost == pytest.approx(point_mass_cost(20, 1.0), rel=1e-7)


@pytest.mark.parallel
def test_each_unsupported_piece_of_a_mesh_stays_at_rest(shared_path):
    """Of three squares of 1 mm², the first is fixed, and the others are displaced by 1 and 2."""
    points = np.vstack([SQUARE + np.array([2 * k, 0, 0]) for k in range(3)]) * 1e-3
    cells = np.vstack([TRIANGLES + len(SQUARE) * k for k in range(3)])
    mesh, _ = slq.read_mesh(
        write_mesh_file(shared_path / "a.vtu", points, {"triangle": cells}), refine=2
    )
    problem = slq.Problem(
        mesh,
        final_time=100,
        steps=10,
        alpha=1,
        fixed="x < 1e-9",
        speed=STEEL_WAVE_SPEED,
        displacement="(x > 0.0015) + (x > 0.0035)",
    )
    solution = slq.solve(problem, projection="l2")
    assert solution.uncontrolled_cost == pytest.approx(50 * (1 + 4) * 1e-6, rel=1e-9)


def test_a_soft_mount_that_is_lost_to_round_off_is_not_called_converged():
    """A stiff rod sits on a spring of one soft cell, so its exact motion is a slow cosine."""

    def solve_with(speed):
        problem = rod(
            1000,
            speed=f"where(x < 0.001, 0.003, {speed})",
            fixed="x < 1e-9",
            displacement="min(1000*x, 1)",
            final_time=100,
            steps=100,
            alpha=1,
        )
        return slq.solve(problem, tolerance=1e-4, projection="l2", modes="dense")

    accurate = solve_with(speed=5.0)
    with pytest.warns(slq.SlqWarning, match="rounding in its stiffness matrix .* coarser"):
        inaccurate = solve_with(speed=517.0)
    error = abs(inaccurate.uncontrolled_cost / accurate.uncontrolled_cost - 1)
    assert accurate.converged
    assert not inaccurate.converged
    assert error < inaccurate.error_estimate < 1000 * error


@pytest.mark.parametrize("modes", ["dense", "krylov"])
def test_very_cheap_control_is_flagged(modes):
    def solve_with(alpha):
        problem = rod(
            16,
            length=1e4,
            final_time=4000,
            steps=100,
            alpha=alpha,
            beta=1000,
            speed=10,
            displacement="sin(pi*x/1e4)",
            sigma="3e-9*x",
            control_region="x < 5000",
            cost_region="x > 6000",
        )
        return slq.solve(problem, modes=modes)

    exact_cost = 168827.00155304672  # From the same Riccati recursion in 70 digits.
    with pytest.warns(slq.SlqWarning, match="not converged"):
        solution = solve_with(alpha=1e-6)
    assert solution.error_estimate > abs(solution.expected_cost / exact_cost - 1)
    assert solve_with(alpha=1e6).converged


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("gamma", "options"), [(0.5, {"modes": "krylov"}), (0, {"method": "cg"}), (0, {})]
)
def test_an_actuator_at_a_node_of_the_excited_mode_gives_a_warning(gamma, options):
    problem = rod(
        200,
        final_time=1,
        steps=10,
        alpha=0.01,
        sigma="sin(2*pi*x)",
        gamma=gamma,
        actuators=[slq.Actuator(point=0.5)],
    )
    with pytest.warns(slq.SlqWarning, match="can do nothing"):
        solution = slq.solve(problem, **options)
    assert solution.converged
    assert solution.iterations < 3
    assert (solution.modes or 0) < 120
    assert solution.expected_cost == pytest.approx(solution.uncontrolled_cost, rel=1e-9)


def test_a_sensor_at_a_node_of_the_excited_mode_gives_a_warning():
    problem = rod(
        20,
        final_time=2,
        steps=20,
        alpha=0.01,
        sigma="sin(2*pi*x)",
        actuators=[SHAKER],
        sensors=[slq.Sensor(point=0.5, noise=0.01)],
    )
    with pytest.warns(slq.SlqWarning, match="sensors: see nothing"):
        slq.solve(problem)


def test_two_nearly_noiseless_sensors_at_one_point_equal_one_of_half_the_variance():
    def solve_with(noises):
        problem = rod(
            10,
            final_time=4,
            steps=100,
            alpha=0.01,
            sigma="x",
            displacement="sin(pi*x)",
            actuators=[SHAKER],
            sensors=[slq.Sensor(point=0.57, noise=noise) for noise in noises],
        )
        return slq.solve(problem)

    pair = solve_with([1e-12, 1e-12])
    single = solve_with([1e-12 / 2**0.5])
    assert pair.converged
    assert pair.expected_cost == pytest.approx(single.expected_cost, rel=1e-10)


@pytest.mark.slow
def test_many_steps_on_a_small_mesh_use_the_riccati_recursion():
    """This problem has more impulse responses than their route accepts."""
    actuators = [SHAKER, slq.Actuator(point=0.6)]
    problem = rod(50, final_time=20, steps=6000, sigma=["x", 1], alpha=0.01, actuators=actuators)
    assert slq.solve(problem).expected_cost == pytest.approx(0.1909187786, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("gigabytes", [0.06, 0.1])
def test_an_adaptive_basis_converges_within_its_memory_budget(gigabytes):
    problem = slq.Problem(
        unit_mesh(2, 64),
        final_time=0.5,
        steps=10,
        alpha=0.01,
        sigma="sin(pi*x)*sin(pi*y)",
        control_region="x < 0.3",
    )
    tracemalloc.start()
    solution = slq.solve(problem, modes="krylov", memory=gigabytes)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert solution.converged
    assert 0.3 < peak_bytes / (1e9 * gigabytes) < 1


@pytest.mark.slow
def test_a_limit_on_the_address_space_is_respected():
    script = """
import resource, slq_fenicsx as slq
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
from slq_fenicsx.runtime.memory import total_available_memory
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, resource.RLIM_INFINITY))
mesh = create_unit_square(MPI.COMM_WORLD, 48, 48)
data = dict(final_time=0.5, steps=10, sigma="x", alpha=0.01)
for region in (None, "x < 0.3"):
    assert slq.solve(slq.Problem(mesh, control_region=region, **data), modes="krylov").converged
print(total_available_memory(MPI.COMM_WORLD))
"""
    process = run_python("-c", script)
    assert process.returncode == 0, process.stderr
    assert float(process.stdout) < 1.5e9
