"""Accelerations with little or no filter, against integration over the frequency."""

import control
import numpy as np
import pytest
from scipy import linalg

import slq_fenicsx as slq
from reference_plant import ReferencePlant, s, second_order
from support import unit_mesh

GEOPHONE = 40 * s / (s**2 + 40 * s + 800)
# A comfort weighting that levels off at high frequencies.
WEIGHTING = (s + 5) / (s + 50)
LAG = 1 / (1 + s / 60)
ONE = control.tf(1, 1)

short_horizon = pytest.mark.filterwarnings("ignore:the controller does worse than none")


def chain(count):
    """Return M, D and K of unequal masses in a row, of which the first is tied to the base."""
    M = np.diag(np.linspace(1, 2, count))
    K = 400.0 * count**2 * (2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1))
    K[-1, -1] /= 2
    return M, 0.004 * K, K


def idle(quantity="displacement"):
    return slq.StationaryController([], [], [], [[0]], 0, ["actuator 0"], ["sensor 0"], [quantity])


def integrated_rms(response, low=1e-2, high=1e9):
    """Return the RMS under unit white noise, by the trapezoidal rule in log ω."""
    omegas = np.geomspace(low, high, 6000)
    return np.sqrt(
        np.trapezoid(np.abs(response(1j * omegas)) ** 2 * omegas, np.log(omegas)) / np.pi
    )


def top_of_chain(count, disturbance, weighting):
    """Return a chain whose goal is its top's acceleration, and that goal's RMS by integration."""
    M, D, K = chain(count)
    top = np.eye(count)[-1]
    plant = slq.Plant(
        mass=M,
        damping=D,
        stiffness=K,
        actuators=[slq.Actuator(vector=top, limit=1.0)],
        sensors=[slq.Sensor(vector=top, noise=1.0)],
        noise=[slq.Disturbance(**disturbance)],
        goals=[slq.Goal(vector=top, quantity="acceleration", filter=weighting)],
    )
    eigenvalues, shapes = linalg.eigh(K, M)
    is_base = disturbance.get("kind") == "base"
    load = -M @ disturbance["vector"] if is_base else disturbance["vector"]

    def response(points):
        z = points[:, None]
        relative = z**2 / (z**2 + (0.004 * z + 1) * eigenvalues) @ (shapes[-1] * (load @ shapes))
        absolute = relative + 1 if is_base else relative
        return absolute * weighting(points) * disturbance.get("filter", ONE)(points)

    return plant, integrated_rms(response)


@pytest.mark.parametrize(
    ("count", "disturbance", "weighting"),
    [
        (2, {"vector": np.array([0.3, 1])}, GEOPHONE),
        (2, {"vector": np.array([0.3, 1]), "filter": LAG}, ONE),
        (2, {"vector": np.array([0.3, 1]), "filter": LAG}, WEIGHTING),
        (2, {"vector": np.array([1.0, 0])}, ONE),
        (2, {"vector": np.ones(2), "kind": "base", "filter": LAG}, WEIGHTING),
        (2, {"vector": np.ones(2), "kind": "base"}, GEOPHONE),
        (1, {"vector": np.ones(1), "kind": "base"}, ONE),
        pytest.param(200, {"vector": np.ones(200), "kind": "base"}, ONE, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:no controller can save")
def test_a_finite_variance_is_the_integral_of_its_spectrum(count, disturbance, weighting):
    plant, expected = top_of_chain(count, disturbance, weighting)
    design = slq.design(plant, controller=idle(), uncertainty=0)
    assert design.uncontrolled_goal_rms[0] == pytest.approx(expected, rel=5e-4)


def reference(actuator_filter, sensor_filter, goal_filter):
    acceleration = {"quantity": "acceleration", "vector": np.array([0.0, 1])}
    return ReferencePlant(
        *chain(2),
        actuators=[{"vector": np.array([0.4, 1]), "filter": actuator_filter}],
        noise=[
            {"vector": np.array([1, 0.5]), "filter": LAG},
            {"vector": np.ones(2), "kind": "base", "filter": second_order(8)},
        ],
        sensors=[{**acceleration, "filter": sensor_filter, "noise": 0.3}],
        goals=[{**acceleration, "filter": goal_filter}],
        alpha=0.05,
    )


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.01, "delay": 1}])
def test_a_design_with_unfiltered_accelerations_has_the_figures_of_the_full_model(timing):
    model = reference(LAG, ONE, WEIGHTING)
    design = slq.design(model.plant(), order=2, uncertainty=0.1, **timing)
    assert design.cost == pytest.approx(model.performance(design.controller).cost, rel=1e-6)
    assert design.optimal_cost == pytest.approx(model.lqg_cost(**timing), rel=1e-5)
    costs = [model.performance(design.controller, f).cost for f in np.linspace(0.9, 1.1, 11)]
    assert design.worst_cost == pytest.approx(max(costs), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.01}])
def test_a_goal_may_follow_the_control_directly(timing):
    """A lag far above the modes makes no difference, and takes the feedthrough away."""
    direct = slq.design(reference(ONE, GEOPHONE, WEIGHTING).plant(), order=2, **timing)
    lagged = reference(1 / (1 + s / 1e6), GEOPHONE, WEIGHTING)
    expected = lagged.performance(direct.controller)
    assert direct.cost == pytest.approx(expected.cost, rel=5e-4)
    assert direct.goal_rms == pytest.approx(expected.goal_rms, rel=5e-4)
    assert direct.optimal_cost == pytest.approx(lagged.lqg_cost(**timing), rel=5e-4)
    assert direct.cost < 0.8 * direct.uncontrolled_cost


@pytest.mark.parametrize(
    ("actuator", "noise", "message"),
    [
        (LAG, None, r"goals\[0\].filter: an acceleration has no finite variance under .*'hum'"),
        (None, LAG, r"sensors\[0\].filter: the reading .* would jump with the control 'coil'"),
    ],
)
def test_a_path_without_any_falling_filter_is_refused(actuator, noise, message):
    def devices(**place):
        return {
            "actuators": [slq.Actuator(**place, name="coil", filter=actuator)],
            "sensors": [slq.Sensor(**place, quantity="acceleration", noise=1)],
            "goals": [slq.Goal(**place, quantity="acceleration", filter=WEIGHTING)],
        }, [slq.Disturbance(**place, name="hum", filter=noise)]

    others, disturbances = devices(vector=[1.0])
    with pytest.raises(slq.InputError, match=message):
        slq.Plant(mass=np.eye(1), stiffness=np.eye(1), noise=disturbances, **others)
    others, disturbances = devices(point=0.5, size=0.2)
    with pytest.raises(slq.InputError, match=message):
        slq.Problem(unit_mesh(1, 4), disturbances=disturbances, **others)


@pytest.mark.parametrize("noise", [{"sigma": "x"}, {"gamma": 1}])
def test_the_wiener_process_is_white_noise_too(noise):
    with pytest.raises(slq.InputError, match="no finite variance"):
        slq.Problem(unit_mesh(1, 4), goals=[slq.Goal(point=0.5, quantity="acceleration")], **noise)


def test_a_point_force_at_the_point_of_a_barely_filtered_acceleration_gives_a_warning():
    devices = {
        "disturbances": [slq.Disturbance(point=0.5, filter=LAG)],
        "goals": [slq.Goal(point=0.5, quantity="acceleration")],
    }
    with pytest.warns(slq.SlqWarning, match="may then grow without bound"):
        slq.Problem(unit_mesh(1, 4), **devices)
    slq.Problem(unit_mesh(1, 4), attachments=[slq.Attachment(point=0.5, mass=1)], **devices)


@pytest.mark.parametrize(
    ("noise_filter", "goal_filter", "message"),
    [(LAG, GEOPHONE, "makes jump"), (LAG**3, None, "where there is no mass needs a filter")],
)
def test_an_acceleration_without_mass_needs_steeper_filters(noise_filter, goal_filter, message):
    plant = slq.Plant(
        mass=np.diag([1.0, 0]),
        damping=np.diag([1.0, 0]),
        stiffness=chain(2)[2],
        actuators=[slq.Actuator(vector=[1, 0], limit=1)],
        sensors=[slq.Sensor(vector=[1, 0], noise=1)],
        noise=[slq.Disturbance(vector=[0, 1], filter=noise_filter)],
        goals=[slq.Goal(vector=[0, 1], quantity="acceleration", filter=goal_filter)],
    )
    with pytest.raises(slq.InputError, match=message):
        slq.design(plant, controller=idle())


def string(actuator_filter, sensor_filter, within=None, **horizon):
    """Return a shaken string with an absorber, whose goals are two accelerations."""
    return slq.Problem(
        unit_mesh(1, 5),
        damping=2.0,
        viscosity=0.03,
        alpha=0.1,
        attachments=[
            slq.Attachment(
                point=0.6, kind="absorber", name="mass", mass=0.1, stiffness=1.2, damping=0.3
            )
        ],
        actuators=[slq.Actuator(point=0.4, size=0.2, filter=actuator_filter, within=within)],
        disturbances=[
            slq.Disturbance(kind="base", filter="lowpass(0.7)"),
            slq.Disturbance(point=0.7, filter="lowpass(1, 1)"),
        ],
        sensors=[slq.Sensor(point=0.4, quantity="acceleration", filter=sensor_filter, noise=0.3)],
        goals=[
            slq.Goal(point=0.45, quantity="acceleration", filter="(s + 1)/(s + 3)"),
            slq.Goal(on="mass", quantity="acceleration"),
        ],
        **horizon,
    )


@pytest.mark.slow
@short_horizon
@pytest.mark.parametrize(
    ("filters", "sample_time"), [(("lowpass(1, 1)", None), 0.0), ((None, "lowpass(2, 1)"), 0.06)]
)
def test_the_cost_per_time_in_a_simulation_is_the_stationary_cost(filters, sample_time):
    design = slq.design(string(*filters), order=2, sample_time=sample_time, uncertainty=0)

    def expected_cost(final_time):
        problem = string(*filters, final_time=final_time, steps=round(final_time / 0.02))
        return slq.solve(problem, controller=design.controller).expected_cost

    assert design.cost < 0.9 * design.uncontrolled_cost
    assert (expected_cost(7.2) - expected_cost(6.0)) / 1.2 == pytest.approx(design.cost, rel=0.02)


@pytest.mark.parallel
@short_horizon
def test_the_first_reading_is_the_acceleration_of_the_initial_state():
    problem = slq.Problem(
        unit_mesh(1, 32),
        final_time=0.01,
        steps=2,
        alpha=1,
        displacement="sin(pi*x)",
        actuators=[slq.Actuator(point=0.3, filter=LAG)],
        sensors=[slq.Sensor(point=0.5, quantity="acceleration", noise=1e-9)],
    )
    path = slq.solve(problem, controller=idle("acceleration")).path()
    assert path.readings[:, 0] == pytest.approx(-(np.pi**2), rel=2e-3)


def test_the_optimum_over_a_finite_horizon_refuses_an_accelerometer():
    problem = slq.Problem(
        unit_mesh(1, 4),
        final_time=1,
        steps=2,
        alpha=1,
        attachments=[slq.Attachment(point=0.5, kind="absorber", name="m", mass=1, stiffness=1)],
        actuators=[slq.Actuator(point=0.3)],
        sensors=[slq.Sensor(on="m", quantity="acceleration", noise=1)],
    )
    with pytest.raises(slq.InputError, match=r'sensors\[0\].quantity = "acceleration"'):
        slq.solve(problem)


@pytest.mark.slow
def test_a_search_for_places_ends_with_the_bound_of_its_design():
    placement = slq.place(string("lowpass(1, 1)", None, within="x < 0.6"))
    design = slq.design(placement.problem, order=1, uncertainty=0)
    assert placement.optimal_cost == pytest.approx(design.optimal_cost, rel=1e-3)
