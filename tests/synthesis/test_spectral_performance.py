"""The performance by quadrature, against the closed loop's Lyapunov equation."""

import numpy as np
import pytest

from reduced_plants import TIMINGS, random_plant, weak_controller
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.spectral_performance import (
    PerformanceCurve,
    spectral_performance,
)
from slq_fenicsx.synthesis.reduction.statespace import StateSpace


@pytest.mark.parametrize("options", [{}, {"filtered": True, "coupled": True}, {"zeta": 1e-4}])
@pytest.mark.parametrize("timing", TIMINGS[1:])
def test_the_quadrature_gives_the_figures_of_stable_loops_and_refuses_others(timing, options):
    plant = random_plant(7, sensors=3, omegas=(3.0, 16.0, 170.0), **options)
    stable = 0
    for seed in range(24):
        sections = weak_controller(plant, seed, gain=10 ** (seed / 4 - 7))
        loop = ClosedLoop(StateSpace(plant, timing), sections.realise(timing.sample_time))
        performance = spectral_performance(loop, goals=[0])
        assert (performance is not None) == loop.is_stable
        if loop.is_stable:
            stable += 1
            assert loop.performance().relative_distance(performance, plant) < 1e-6
    assert 3 <= stable <= 22


def test_a_large_sampled_loop_takes_the_quadrature_at_other_factors():
    timing = TIMINGS[2]
    plant = random_plant(8, omegas=np.arange(3.0, 200.0, 3.0))
    controller = weak_controller(plant, seed=0, gain=1e-4).realise(timing.sample_time)
    nominal = ClosedLoop(StateSpace(plant, timing), controller)
    curve = PerformanceCurve(nominal, goals=[0])
    assert curve.complexity == 2
    exact = nominal.with_factor(1.04).performance()
    assert exact.relative_distance(curve.at(1.04), plant) < 1e-6
