"""The share of a moving base's acceleration in the outputs of a table of modes."""

import numpy as np
import pytest

import slq_fenicsx as slq
from support import unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore:no controller can save")

# The first mode of a cantilever of unit mass: its shape at the tip, and its participation factor.
TIP = 2.0
PARTICIPATION = 0.783
HERTZ = 200
DAMPING_RATIO = 0.02
IDLE = slq.StationaryController([], [], [], [[0]], 0, ["actuator 0"], ["sensor 0"], ["any"])


def base(participation=PARTICIPATION, shape=1.0):
    return slq.Disturbance(
        kind="base", vector=[participation], filter="lowpass(50, 4)", shape=shape
    )


def cantilever(noise, sensor=None, **goal):
    omega = 2 * np.pi * HERTZ
    goal = {"vector": [TIP], "quantity": "acceleration", "filter": "lowpass(1e4)"} | goal
    return slq.Plant(
        mass=[[1.0]],
        stiffness=[[omega**2]],
        damping=[[2 * DAMPING_RATIO * omega]],
        actuators=[slq.Actuator(vector=[TIP], limit=1)],
        noise=noise,
        sensors=[slq.Sensor(vector=[TIP], noise=1.0, **sensor or {})],
        goals=[slq.Goal(**goal)],
    )


def tip_rms(plant):
    return slq.design(plant, controller=IDLE, uncertainty=0).uncontrolled_goal_rms[0]


def tip_variance(share, participation=PARTICIPATION):
    """Integrate the squared transmissibility times the one-sided PSD of the base."""
    f = np.linspace(0, 2000, 100_001)
    relative = f**2 / (HERTZ**2 - f**2 + 2j * DAMPING_RATIO * HERTZ * f)
    density = 2 / (1 + (f / 50) ** 8) / (1 + (f / 1e4) ** 4)
    return np.trapezoid(abs(share + TIP * participation * relative) ** 2 * density, f)


@pytest.mark.parametrize("share", [1, 0, -0.5])
def test_the_given_share_is_what_a_point_has_of_the_base(share):
    plant = cantilever([base(shape=9.81)], base_share=share)
    assert tip_rms(plant) == pytest.approx(9.81 * np.sqrt(tip_variance(share)), rel=1e-5)


def test_the_share_also_holds_for_an_acceleration_without_a_filter():
    plant = cantilever([base()], base_share=1, filter=None)
    assert tip_rms(plant) == pytest.approx(np.sqrt(tip_variance(1)), rel=1e-5)


def test_each_base_has_its_own_share():
    bases = [base(), slq.Disturbance(vector=[0.0]), base(0.1, shape=3)]
    expected = np.sqrt(tip_variance(1) + 9 * tip_variance(0, 0.1))
    assert tip_rms(cantilever(bases, base_share=[1, 0])) == pytest.approx(expected, rel=1e-5)
    with pytest.warns(slq.SlqWarning, match="base_share: is one number, but the 2 base"):
        cantilever(bases, base_share=1)


def test_an_implausible_default_is_named_and_kept():
    with pytest.warns(slq.SlqWarning, match=r"goals\[0\].base_share: .* 1.57 times"):
        plant = cantilever([base(shape=9.81)])
    expected = 9.81 * np.sqrt(tip_variance(TIP * PARTICIPATION))
    assert tip_rms(plant) == pytest.approx(expected, rel=1e-5)
    accelerometer = {"quantity": "acceleration", "filter": "lowpass(1e3)"}
    with pytest.warns(slq.SlqWarning, match=r"sensors\[0\].base_share"):
        cantilever([base()], sensor=accelerometer, base_share=1)


def test_a_plausible_default_and_a_relative_quantity_get_no_warning():
    for participation in (0.5, -0.498, 0.001):
        cantilever([base(participation, shape=9.81)])
    cantilever([base()], vector=[0.0])
    relative = tip_rms(cantilever([base()], quantity="velocity"))
    assert tip_rms(cantilever([base()], quantity="velocity", base_share=5)) == relative


@pytest.mark.parametrize("share", [np.nan, "all", [1, 0], [[1]], 1j])
def test_an_invalid_share_is_refused(share):
    with pytest.raises(slq.InputError, match=r"^goals\[0\].base_share: "):
        cantilever([base()], base_share=share)


def test_a_mesh_takes_no_share():
    with pytest.raises(slq.InputError, match=r"goals\[0\].base_share: is for a slq.Plant"):
        slq.Problem(unit_mesh(1, 4), goals=[slq.Goal(point=0.5, base_share=1)])
