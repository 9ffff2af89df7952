"""Loops with tones, limits and saturation, and loops on both sides of their gain margin."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx.mesh import create_interval
from scipy import optimize

import slq_fenicsx as slq
from reference_plant import ReferencePlant
from slq_fenicsx.api.design.result import offset_gains
from slq_fenicsx.controllers.stationary import static_gain
from slq_fenicsx.synthesis import driver
from slq_fenicsx.synthesis.reduction.hierarchy import ModelHierarchy
from slq_fenicsx.synthesis.tuning.greedy import Tuning, tune
from support import WORLD

NAMES = (["actuator 0"], ["sensor 0"], ["any"])


def modal_matrices(hertz, zeta):
    """Return M, D and K of some modes."""
    omegas = 2 * np.pi * np.array(hertz, dtype=float)
    return np.eye(len(omegas)), np.diag(2 * zeta * omegas), np.diag(omegas**2)


def modal_plant(hertz, zeta, **devices):
    M, D, K = modal_matrices(hertz, zeta)
    return slq.Plant(mass=M, damping=D, stiffness=K, **devices)


def two_actuators(limit):
    shape = [1.2, -1.0]
    return modal_plant(
        [10, 40],
        0.005,
        alpha=1e-8,
        actuators=[slq.Actuator(vector=[0.4, 0.5], limit=limit), slq.Actuator(vector=[1.4, -1.0])],
        noise=[slq.Disturbance(vector=shape)],
        goals=[slq.Goal(vector=shape)],
        sensors=[slq.Sensor(vector=shape, quantity="velocity", noise=1e-4)],
    )


IDLE_PAIR = slq.StationaryController([], [], [], [[0], [0]], 0, ["a", "b"], ["y"], ["any"])


@pytest.mark.parametrize("limit", [None, 100.0, 1e6])
def test_a_limit_that_is_never_reached_leaves_the_bound_as_it_is(limit):
    """The value is that of SciPy's Riccati solver, without any limit."""
    design = slq.design(two_actuators(limit), controller=IDLE_PAIR, uncertainty=0)
    assert design.optimal_cost == pytest.approx(7.1516e-7, rel=1e-3)


def test_a_tighter_limit_on_one_of_two_actuators_never_lowers_the_bound():
    designs = [
        slq.design(two_actuators(limit), controller=IDLE_PAIR, uncertainty=0)
        for limit in (1e3, 10.0, 1.0, 0.1, 1e-3)
    ]
    bounds = np.array([design.optimal_cost for design in designs])
    assert (bounds[1:] > (1 - 2e-4) * bounds[:-1]).all()
    assert bounds[-1] > 1.01 * bounds[0]


def string_with_devices(**actuator):
    return slq.Problem(
        create_interval(WORLD, 8, [0, 1]),
        final_time=5,
        steps=250,
        alpha=1e-3,
        damping=0.2,
        viscosity=1e-3,
        disturbances=[slq.Disturbance(point=0.6)],
        actuators=[slq.Actuator(point=0.4, **actuator)],
        sensors=[slq.Sensor(point=0.4, quantity="velocity", noise=1e-2)],
    )


@pytest.mark.slow
def test_place_ranks_by_the_same_bound_beside_an_idle_limit():
    def placement(limit):
        actuators = [slq.Actuator(point=0.1, limit=limit), slq.Actuator(point=0.4, within="all")]
        return slq.place(replace(string_with_devices(), actuators=actuators))

    free = placement(None)
    limited = placement(1e3)
    assert limited.given_cost == pytest.approx(free.given_cost, rel=1e-3)
    assert limited.optimal_cost == pytest.approx(free.optimal_cost, rel=1e-3)


def test_a_bound_above_the_cost_of_an_admissible_controller_is_not_reported(monkeypatch):
    true_costs = ModelHierarchy.reference_costs
    monkeypatch.setattr(
        ModelHierarchy, "reference_costs", lambda self: true_costs(self)._replace(lower_bound=1.0)
    )
    with pytest.warns(slq.SlqWarning, match="optimal_cost: cannot be computed|no controller can"):
        design = slq.design(two_actuators(None), controller=IDLE_PAIR, uncertainty=0)
    assert design.optimal_cost is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_tone_that_meets_a_pole_of_the_closed_loop(seed):
    """Stiff velocity feedback leaves a sharp pole at an antiresonance, far from every mode."""
    import control

    random = np.random.default_rng(seed)
    hertz = np.array([10.0, 40.0, 90.0])
    collocated = random.uniform(0.5, 1.5, 3)
    zeta = 10 ** random.uniform(-3.3, -2.6)
    antiresonance = optimize.brentq(lambda f: np.sum(collocated**2 / (hertz**2 - f**2)), 11, 39)
    crossing = random.uniform(0.96, 1.04)
    tone = 2 * np.pi * antiresonance * crossing
    reference = ReferencePlant(
        *modal_matrices(hertz, zeta),
        actuators=[{"vector": collocated, "limit": 1e6}],
        noise=[
            {
                "vector": random.normal(size=3),
                "filter": control.tf([1e-3 * tone, 0], [1, 1e-3 * tone, tone**2]),
            },
            {"vector": random.normal(size=3), "filter": control.tf([5.0], [1, 30])},
        ],
        sensors=[{"vector": collocated, "quantity": "velocity", "noise": 1e-7}],
        goals=[{"vector": random.normal(size=3)}],
        alpha=1e-14,
    )
    tau = 1e-5 if seed % 2 else 0.0
    matrices = ([], [], [], [[-16600.0]]) if tau else ([[-1e6]], [[1e6]], [[-16600.0]], [[0]])
    controller = slq.StationaryController(*matrices, tau, *NAMES)
    design = slq.design(reference.plant(), controller=controller)

    factors = np.append(np.linspace(0.95, 1.05, 11), crossing + np.linspace(-2e-3, 2e-3, 101))
    costs = [reference.performance(controller, factor).cost for factor in factors]
    assert max(costs[11:]) > 1.5 * np.median(costs[:11])
    assert design.worst_cost == pytest.approx(max(costs), rel=2e-3)


def tone_near_a_mode(pitch, limit, goal_limit=None):
    return modal_plant(
        [50, 200],
        0.005,
        actuators=[slq.Actuator(vector=[1, 0.7], filter="lowpass(1000, 1)", limit=limit)],
        noise=[slq.Disturbance(vector=[0.8, -1], filter=f"bandpass({pitch}, 0.005)", rms=1)],
        sensors=[slq.Sensor(vector=[1, 0.7], quantity="velocity", noise=1e-5)],
        goals=[slq.Goal(vector=[1.2, -0.5], weight=1, limit=goal_limit)],
    )


@pytest.mark.slow
@pytest.mark.parametrize("resonant_plants", [6, 0])
@pytest.mark.parametrize("pitch", [50.6, 48.7])
def test_tuning_meets_the_limits_with_a_tone_beside_a_mode(pitch, resonant_plants, monkeypatch):
    """Without the resonant plants at the start, the analysis must find them. A warning fails."""
    plants = "slq_fenicsx.synthesis.tuning.plants._MAX_RESONANT_PLANTS"
    monkeypatch.setattr(plants, resonant_plants)
    tuned_on_the_mode = slq.design(tone_near_a_mode(50.0, 0.47), order=2).controller
    known = slq.design(tone_near_a_mode(pitch, 0.5), controller=tuned_on_the_mode).worst_cost
    for goal_limit in (None, 1.1 * np.sqrt(2 * known)):
        design = slq.design(tone_near_a_mode(pitch, 0.5, goal_limit), order=2)
        assert design.worst_cost < 1.15 * known


@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
@pytest.mark.parametrize("tau", [0.0, 2e-3, 9e-3])
@pytest.mark.parametrize("seed", range(4))
def test_a_loop_is_stable_just_below_its_gain_margin_and_unstable_just_above(seed, tau):
    """With the longer sample time the modes are aliased, and the unstable range of f is narrow."""
    random = np.random.default_rng(seed)
    hertz = 10 * np.cumsum(random.uniform(1, 4, 3))
    M, D, K = modal_matrices(hertz, 10 ** random.uniform(-3.3, -2))
    b, c = random.uniform(0.5, 1.5, (2, 3))
    c[random.integers(3)] *= -1
    reference = ReferencePlant(
        M,
        D,
        K,
        actuators=[{"vector": b}],
        noise=[{"vector": b}],
        sensors=[{"vector": c, "quantity": "velocity", "noise": 1e-3}],
        goals=[{"vector": c}],
        alpha=1e-6,
    )
    pole = np.exp(-300 * tau) if tau else -300.0

    def controller(gain):
        into = 1 - pole if tau else 300.0
        return slq.StationaryController([[pole]], [[into]], [[-gain]], [[0]], tau, *NAMES)

    # The loop's poles over the uncertainty, from the eigenvectors of each plant.
    factors = np.linspace(0.98, 1.02, 401)
    A = np.array([reference.first_order_system(factor)[0] for factor in factors])
    _, B, _, C, _ = reference.first_order_system()
    if tau:
        poles, vectors = np.linalg.eig(A)
        step = (vectors * np.exp(tau * poles)[:, None] @ np.linalg.inv(vectors)).real
        B = np.linalg.solve(A, step - np.eye(6)) @ B
        A = step

    def growth(log_gain):
        own = controller(np.exp(log_gain))
        loops = np.pad(A, ((0, 0), (0, 1), (0, 1)))
        loops[:, :6, 6:] = B @ own.C
        loops[:, 6:] = np.hstack([own.B @ C, own.A])
        poles = np.linalg.eigvals(loops)
        return np.abs(poles).max() - 1 if tau else poles.real.max()

    log_gains = np.arange(-6.0, 8.0)
    above = next(log_gain for log_gain in log_gains if growth(log_gain) > 0)
    margin = np.exp(optimize.brentq(growth, above - 1, above, xtol=1e-3))
    for fraction, stability in ((0.98, "stable"), (1.02, "unstable")):
        design = slq.design(
            reference.plant(), controller=controller(fraction * margin), uncertainty=0.02
        )
        assert design.stability == stability


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*would be clipped:slq_fenicsx.SlqWarning")
def test_the_saturation_is_the_problems_or_else_the_controllers_own():
    controller = slq.StationaryController([], [], [], [[-0.5]], 0.02, *NAMES, saturation=0.1)

    def levels(problem):
        in_time = slq.solve(problem, controller=controller).path(seed=0).actuators
        [designed] = slq.design(problem, controller=controller, uncertainty=0).controller.saturation
        return np.abs(in_time).max(), designed

    assert levels(string_with_devices()) == (0.1, 0.1)
    assert levels(string_with_devices(saturation=0.1)) == (0.1, 0.1)
    with pytest.warns(slq.SlqWarning, match="the problem's 0.3 here, and not .* own 0.1") as said:
        assert levels(string_with_devices(saturation=0.3)) == (0.3, 0.3)
    assert sum("own 0.1" in str(warning.message) for warning in said) == 2


@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
@pytest.mark.parametrize(
    ("matrices", "tau", "gain"),
    [
        (([[-50.0]], [[100.0]], [[-300.0]], [[0]]), 0.0, -600.0),
        (([[0.75]], [[1.0]], [[-100.0]], [[-20.0]]), 1e-3, -420.0),
        (([], [], [], [[7.0]]), 1e-3, 7.0),
        (([[0.0]], [[1.0]], [[-30.0]], [[0]]), 0.0, -np.inf),
        (([[1.0, 0], [0, 0.5]], [[0], [1.0]], [[1.0, -3.0]], [[0]]), 1e-3, -6.0),
    ],
)
def test_static_gain_and_the_control_that_an_offset_causes(matrices, tau, gain):
    plant = modal_plant(
        [10],
        0.2,
        alpha=1e-6,
        actuators=[slq.Actuator(vector=[2.0], weight=9.0)],
        noise=[slq.Disturbance(vector=[1.0])],
        sensors=[slq.Sensor(vector=[1.5], noise=1e-4)],
        goals=[slq.Goal(vector=[1.0])],
    )
    design = slq.design(plant, controller=slq.StationaryController(*matrices, tau, *NAMES))
    compliance = 2.0 * 1.5 / (2 * np.pi * 10) ** 2
    assert design.static_gain.shape == (1, 1)
    assert design.static_gain.item() == pytest.approx(gain, rel=1e-6)
    assert offset_gains(design).item() == pytest.approx(abs(1 / (1 / gain - compliance)), rel=1e-6)


@pytest.mark.parametrize("tau", [0.0, 4e-3])
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_under_conflicting_limits(seed, tau):
    """The limits are the RMS values of an LQG loop, which makes its weights their multipliers."""
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(7, 3))
    weights = 10 ** random.uniform([-10, -10, -10, 0], [-7, -7, -7, 2])

    def reference(weights):
        """Scaling an actuator has the effect of a weight on its control."""
        return ReferencePlant(
            *modal_matrices([12, 31, 55], 0.005),
            actuators=[{"vector": vectors[k] / np.sqrt(weights[k])} for k in range(3)],
            noise=[{"vector": vectors[3]}],
            sensors=[{"vector": vectors[4], "quantity": "velocity", "noise": 1e-3}],
            goals=[{"vector": vectors[5]}, {"vector": vectors[6], "weight": weights[3]}],
            alpha=1.0,
        )

    def lqg_cost(weights):
        return reference(weights).lqg_cost(sample_time=tau)

    # By the envelope theorem, each mean square is twice the cost's derivative in its weight.
    steps = np.diag(1e-3 * weights)
    differences = [lqg_cost(weights + step) - lqg_cost(weights - step) for step in steps]
    squares = np.array(differences) / steps.diagonal()
    limited = replace(
        reference(weights),
        actuators=[{"vector": vectors[k], "limit": np.sqrt(squares[k])} for k in range(3)],
        goals=[{"vector": vectors[5]}, {"vector": vectors[6], "limit": np.sqrt(squares[3])}],
        alpha=0.0,
    )
    idle = slq.StationaryController([], [], [], np.zeros((3, 1)), tau, list("abc"), ["y"], ["any"])
    with pytest.warns(slq.SlqWarning, match="RMS of 'goal 1'"):
        design = slq.design(limited.plant(), controller=idle, uncertainty=0)
    assert design.optimal_cost == pytest.approx(lqg_cost(weights) - weights @ squares / 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
@pytest.mark.parametrize("margin", [1e-3, 1e-5])
def test_the_peak_of_a_loop_next_to_its_gain_margin(margin):
    """Positive velocity feedback leaves this fraction of the damping, so the peak is 1/margin."""
    plant = modal_plant(
        [10],
        1e-3,
        alpha=1e-6,
        actuators=[slq.Actuator(vector=[1.0])],
        noise=[slq.Disturbance(vector=[1.0])],
        sensors=[slq.Sensor(vector=[1.0], quantity="velocity", noise=1e-4)],
        goals=[slq.Goal(vector=[1.0])],
    )
    omega = 20 * np.pi
    gain = (1 - margin) * 2e-3 * omega
    # A band-pass whose response at the mode is 1.
    matrices = ([[-omega, -omega], [omega, 0]], [[omega], [0]], [[gain, 0]], [[0]])
    controller = slq.StationaryController(*matrices, 0, *NAMES)
    design = slq.design(plant, controller=controller, uncertainty=0)
    assert design.peak == pytest.approx(1 / margin, rel=2e-4)


@pytest.mark.parametrize("tau", [0.0, 1e-3])
@pytest.mark.parametrize(("into_integral", "gain"), [(1.0, np.inf), (0.0, 6.0)])
def test_static_gain_where_a_change_of_basis_has_rounded_an_integrator(into_integral, gain, tau):
    poles = np.array([1.0, 0.5, 0.2]) if tau else np.array([0.0, -0.5, -0.8])
    for seed in range(5):
        turn, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))
        A = turn.T * poles @ turn
        B = turn.T @ [[into_integral], [1.0], [0.8]]
        controller = slq.StationaryController(A, B, [[1, 2, 2]] @ turn, [[0]], tau, *NAMES)
        assert static_gain(controller).item() == pytest.approx(gain, rel=1e-6)


@pytest.mark.slow
def test_a_plant_on_which_lower_targets_fail_joins_the_next_attempt(monkeypatch):
    """The first attempt has no plant between 1 and 1.05, where the mode meets the tone."""
    attempts = []
    true_tune = driver._tune

    def record_and_tune(task, level, factors, search):
        attempts.append(factors)
        monkeypatch.setattr(driver, "_MAX_ANALYSES", 1 if len(attempts) == 1 else 3)
        return true_tune(task, level, factors, search)

    monkeypatch.setattr("slq_fenicsx.synthesis.tuning.plants._MAX_RESONANT_PLANTS", 0)
    monkeypatch.setattr(driver, "_REPAIRABLE_RMS", np.inf)
    monkeypatch.setattr(driver, "_tune", record_and_tune)
    slq.design(tone_near_a_mode(50.6, 0.5), order=2)
    [added] = np.setdiff1d(attempts[1], attempts[0])
    assert 1 < added < 1.05


@pytest.mark.slow
def test_a_goal_is_not_blamed_for_a_poor_local_minimum(monkeypatch):
    """Half the tuned gain stands for such a minimum. Imposing the goal's limit last avoids it."""
    [reached] = slq.design(tone_near_a_mode(50.0, 0.5, 1e3), order=2)._analysis.worst.goal_rms

    def tune_poorly(objective, order):
        tuning = yield from tune(objective, order)
        return Tuning(tuning.objective, tuning.sections.with_gain_times(0.5), tuning.lower_orders)

    monkeypatch.setattr(driver, "tune", tune_poorly)
    monkeypatch.setattr(driver, "_MAX_ANALYSES", 1)
    design = slq.design(tone_near_a_mode(50.0, 0.5, 1.03 * reached), order=2)
    assert design._analysis.worst.goal_rms[0] <= 1.03 * reached
