"""A time-invariant controller simulated over a finite horizon by `slq.solve`, and its file."""

import control
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import slq_fenicsx as slq
from slq_fenicsx.solvers.norms import MOMENTS, MomentNorms
from support import ROOT, assert_close
from wire import Wire

SAMPLED = {"sample_time": 0.08, "delay": 1}
TIMINGS = [{}, SAMPLED]
RELEASED_FILE = ROOT / "tests/format_2_controller.mat"

# Over a short horizon, an infinite-horizon controller spends more effort than it saves.
short_horizon = pytest.mark.filterwarnings("ignore:the controller does worse than none")


def cost_per_time(wire: Wire, tau, controller=None):
    """Return the growth of the expected cost with the horizon, once the transient has decayed."""

    def expected_cost(final_time):
        problem = wire.problem(final_time=final_time, steps=round(final_time / tau))
        return slq.solve(problem, controller=controller).expected_cost

    return (expected_cost(12.0) - expected_cost(8.0)) / 4


@pytest.mark.slow
def test_the_optimal_cost_per_time_tends_to_the_lqg_lower_bound():
    wire = Wire(1, cells=6, damping=1.5)
    bound = slq.design(wire.problem(), order=1).optimal_cost
    coarse = cost_per_time(wire, 0.04)
    fine = cost_per_time(wire, 0.02)
    assert abs(fine - bound) < 0.6 * abs(coarse - bound)
    richardson_extrapolation = 2 * fine - coarse
    assert richardson_extrapolation == pytest.approx(bound, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("timing", TIMINGS)
def test_a_controllers_cost_per_time_is_its_stationary_cost(timing):
    wire = Wire(1, cells=6, damping=1.5)
    design = slq.design(wire.problem(), order=2, **timing)
    assert cost_per_time(wire, 0.02, design.controller) == pytest.approx(design.cost, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("sigma", ["x", "x*cos(t)"])
@short_horizon
def test_expectations_are_sums_over_unit_increments(timing, sigma):
    """The loop is linear, so the responses to single increments give its moments exactly."""
    wire = Wire(2, cells=4)
    steps = 10
    tau = 0.04
    controller = slq.design(wire.problem(), order=2, **timing).controller
    problem = wire.problem(
        final_time=steps * tau,
        steps=steps,
        sigma=sigma,
        displacement="x*(1-x)",
        beta=2,
        beta_velocity=0.3,
        target="t",
    )
    solution = slq.solve(problem, controller=controller)
    components = 5  # σ, two disturbances and two sensors
    units = np.sqrt(tau) * np.eye(steps * components).reshape(-1, steps, components)
    mean_path = solution.path(increments=np.zeros((steps, components)))

    # The cost is quadratic in the increments. The mean over both signs cancels its linear part.
    expected_cost = mean_path.cost
    for unit in units:
        plus = solution.path(increments=unit).cost
        minus = solution.path(increments=-unit).cost
        expected_cost += (plus + minus) / 2 - mean_path.cost
    assert solution.expected_cost == pytest.approx(expected_cost, rel=1e-10)
    assert solution.optimal_cost is None

    norms = MomentNorms.on_mesh(solution._system)
    both_signs = np.concatenate([units, -units])
    of_mean = norms.along_path(solution._engine.trajectory(0 * units[0]))
    expected_table = solution._engine.summed_squares(both_signs) / 2 - (len(units) - 1) * of_mean
    moments = solution.moments(paths=2000)
    assert moments.exact == (sigma == "x")
    for name, expected in zip(MOMENTS, expected_table.T, strict=True):
        values = getattr(moments, name)
        assert_close(values, expected[: len(values)], 1e-10 if moments.exact else 0.15)

    if sigma == "x":
        displacements = np.array([solution.path(increments=u).displacement.values for u in units])
        expected_std = np.linalg.norm(displacements - mean_path.displacement.values, axis=0)
        std = solution.statistics().displacement_std.values
        np.testing.assert_allclose(std, expected_std, atol=1e-12)
        sample = solution.sample(2000)
        assert abs(sample.costs.mean() - solution.expected_cost) < 0.1 * sample.costs.std()


@pytest.mark.slow
@short_horizon
def test_a_path_follows_the_saved_controller(tmp_path):
    wire = Wire(3)
    slq.design(wire.problem(), order=3, **SAMPLED).controller.save(tmp_path / "k.mat")
    controller = slq.Controller.load(tmp_path / "k.mat")
    path = slq.solve(wire.problem(final_time=1.6, steps=80), controller=controller).path()
    steps_per_sample = 4
    controls = [controller.step(readings) for readings in path.readings[::steps_per_sample]]
    delayed = [[0, 0], *controls[:-1]]
    assert_close(path.actuators, np.repeat(delayed, steps_per_sample, axis=0), 1e-11)
    controller.reset()
    assert_close(controller.step(path.readings[0]), controls[0], 1e-15)


@pytest.mark.slow
def test_a_monte_carlo_simulation_from_the_file_alone_has_the_stationary_cost(tmp_path):
    wire = Wire(4, cells=6, damping=1.0)
    tau = 0.08
    substeps = 8
    paths = 3000
    samples = 300
    transient_samples = 100
    design = slq.design(wire.problem(), order=2, sample_time=tau, delay=1)
    design.controller.save(tmp_path / "k.mat")
    saved = loadmat(tmp_path / "k.mat")
    assert saved["format"].item() == 2
    assert saved["tau"].item() == tau
    assert saved["delay"].item() == 1

    random = np.random.default_rng(0)
    A, B, F, C, Q, R = wire.first_order()
    plant = control.c2d(control.ss(A, np.hstack([B, F]), C, 0), tau / substeps)
    x = np.zeros((len(A), paths))
    controller_state = np.zeros((2, paths))
    next_u = np.zeros((2, paths))
    costs = []
    for _ in range(samples):
        y = C @ x + wire.sensor_noises[:, None] * random.normal(size=(2, paths)) / np.sqrt(tau)
        u = next_u
        next_u = saved["C"] @ controller_state + saved["D"] @ y
        controller_state = saved["A"] @ controller_state + saved["B"] @ y
        for _ in range(substeps):
            disturbances = random.normal(size=(2, paths)) / np.sqrt(tau / substeps)
            x = plant.A @ x + plant.B @ np.vstack([u, disturbances])
            costs.append((np.sum(Q @ x * x) + np.sum(R @ u * u)) / (2 * paths))
    stationary_costs = costs[transient_samples * substeps :]
    assert np.mean(stationary_costs) == pytest.approx(design.cost, rel=0.015)


@pytest.mark.slow
def test_steps_must_divide_the_sample_time_and_resolve_the_modes():
    wire = Wire(1)
    controller = slq.design(wire.problem(), order=4, sample_time=0.2).controller
    with pytest.raises(slq.InputError, match="must divide the controller's sample time"):
        slq.solve(wire.problem(final_time=3, steps=20), controller=controller)
    with pytest.warns(slq.SlqWarning, match="too long for the mode at the frequency") as caught:
        slq.solve(wire.problem(final_time=4, steps=20), controller=controller)
    advised_steps = int(str(caught[0].message).split()[-2])
    slq.solve(wire.problem(final_time=4, steps=advised_steps), controller=controller)


def test_a_released_file_opens():
    controller = slq.Controller.load(RELEASED_FILE)
    assert controller.tau == 0.08
    assert controller.delay == 1
    assert list(controller.sensor_quantities) == ["displacement", "velocity"]
    wire = Wire(3)
    design = slq.design(wire.problem(), controller=controller)
    assert design.cost == pytest.approx(wire.cost(controller), rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.ones((3, 2))}, r"B: has the shape \(3, 2\)"),
        ({"A": np.full((2, 2), np.nan)}, "A: "),
        ({"tau": -1.0}, "tau: "),
        ({"tau": 0.0}, "delay: counts samples"),
        ({"tau": 0.0, "delay": 0.0}, "D: must be zero in continuous time"),
        ({"delay": 0.5}, "delay: "),
        ({"format": 3.0}, "format"),
        ({"C": None}, "lacks C"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, changes, message):
    """A change to None removes that variable from the file."""
    content = loadmat(RELEASED_FILE) | changes
    variables = {
        name: value
        for name, value in content.items()
        if not name.startswith("_") and value is not None
    }
    savemat(tmp_path / "k.mat", variables)
    with pytest.raises(slq.InputError, match=message):
        slq.Controller.load(tmp_path / "k.mat")
