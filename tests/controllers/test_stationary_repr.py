"""The repr of a time-invariant controller."""

import numpy as np

import slq_fenicsx as slq


def test_repr_of_a_discrete_time_controller_gives_its_sample_time_and_delay():
    controller = slq.StationaryController(
        A=0.5 * np.eye(3),
        B=np.ones((3, 2)),
        C=np.ones((1, 3)),
        D=0,
        tau=1e-3,
        actuator_names=["shaker"],
        sensor_names=["root", "tip"],
        sensor_quantities=["velocity", "velocity"],
        delay=1,
    )
    assert repr(controller) == (
        "<StationaryController: order 3, sample time 0.001, delay 1, 2 sensors, 1 actuator>"
    )


def test_repr_of_a_continuous_time_controller_says_so():
    controller = slq.StationaryController(-1, 1, 1, 0, 0, ["shaker"], ["tip"], ["velocity"])
    assert repr(controller) == (
        "<StationaryController: order 1, continuous time, 1 sensor, 1 actuator>"
    )
