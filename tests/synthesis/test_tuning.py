"""The objective against Lyapunov equations, and its derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from reduced_plants import QUADRATURE_ERROR, TIMINGS, random_plant, weak_controller
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.lqg.bound import lower_bound
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.candidates import candidate_sections
from slq_fenicsx.synthesis.tuning.derivatives import quadratic_model
from slq_fenicsx.synthesis.tuning.frequency_grid import tustin_warp
from slq_fenicsx.synthesis.tuning.levenberg_marquardt import minimise
from slq_fenicsx.synthesis.tuning.objective import Objective
from slq_fenicsx.synthesis.tuning.sections import GAINS, SectionSum

FACTORS = np.array([0.95, 1.0, 1.05])


def objective_of(plant, timing, peak=100.0):
    specification = Specification(None, peak, 0.05, timing)
    bound = lower_bound(StateSpace(plant, timing))
    return Objective.for_plants(plant, specification, bound, FACTORS)


def moved(sections, step):
    return replace(sections, parameters=sections.parameters + step.reshape(sections.count, -1))


def central_differences(function, sections, step=1e-6):
    """The derivative of a function of the sections in each parameter, along the first axis."""
    steps = step * np.eye(sections.parameters.size)
    rises = [function(moved(sections, one)) - function(moved(sections, -one)) for one in steps]
    return np.array(rises) / (2 * step)


@pytest.mark.parametrize("sample_time", [0.0, 0.05])
def test_the_realisation_has_the_frequency_response_of_the_sections(sample_time):
    sections = weak_controller(random_plant(0, actuators=2, sensors=3), seed=0)
    omegas = np.geomspace(0.1, 60, 20)
    points = np.exp(1j * sample_time * omegas) if sample_time else 1j * omegas
    A, B, C, D = sections.realise(sample_time)
    right = [C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points]
    seen = sections.frequency_response(tustin_warp(omegas, sample_time))
    assert len(A) == sections.order == 5
    np.testing.assert_allclose(seen, right, rtol=1e-10)


def test_the_derivatives_of_the_frequency_response_are_its_finite_differences():
    sections = weak_controller(random_plant(0, actuators=2, sensors=3), seed=0, gain=1.0)
    omegas = np.geomspace(0.5, 40, 9)
    right = central_differences(lambda some: some.frequency_response(omegas), sections)
    coefficients = sections.derivative_coefficients()
    seen = np.einsum("skw,skte->stwe", sections.derivative_basis(omegas), coefficients)
    np.testing.assert_allclose(seen.reshape(right.shape), right, atol=1e-7)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_objective_is_the_mean_cost_of_the_lyapunov_equations(timing, filtered):
    plant = random_plant(1, filtered=filtered)
    sections = weak_controller(plant, seed=1)
    objective = objective_of(plant, timing)
    loop = ClosedLoop(StateSpace(plant, timing), sections.realise(timing.sample_time))
    right = np.mean([loop.with_factor(factor).cost for factor in FACTORS])
    seen = objective.evaluate(sections).value * objective.bound.cost
    assert seen == pytest.approx(right, rel=QUADRATURE_ERROR)


@pytest.mark.parametrize("active", ["nothing", "peak", "actuators", "goal"])
@pytest.mark.parametrize(("actuators", "sensors"), [(1, 1), (2, 3), (4, 2)])
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_gradient_is_that_of_finite_differences(timing, actuators, sensors, active):
    limits = {"actuator_limit": 10.0, "goal_limit": 10.0}
    plant = random_plant(2, actuators=actuators, sensors=sensors, filtered=True, **limits)
    sections = weak_controller(plant, seed=2, gain=1e-4)
    objective = objective_of(plant, timing, peak=1.00002 if active == "peak" else 100.0)
    loop = ClosedLoop(StateSpace(plant, timing), sections.realise(timing.sample_time))
    targets = objective.rms_targets.copy()
    too_high = {"actuators": slice(actuators), "goal": slice(actuators, None)}.get(active, [])
    targets[too_high] = 0.9 * loop.performance().rms[too_high]
    objective = replace(objective, rms_targets=targets)

    iterate = objective.evaluate(sections)
    assert iterate.peak_excess.any() == (active == "peak")
    assert iterate.rms_excess.any() == (active in ("actuators", "goal"))
    right = central_differences(lambda some: objective.evaluate(some).value, sections, step=1e-7)
    seen = quadratic_model(objective, iterate).gradient
    assert np.linalg.norm(seen - right) < 1e-6 * np.linalg.norm(right)


def test_the_gauss_newton_hessian_is_the_curvature_of_the_effort():
    """If nothing but the effort costs, and G is next to zero, the cost is quadratic in c."""
    plant = random_plant(3, filtered=True)
    plant = replace(plant, loads=plant.loads * [[1e-9], [1e-9], [1.0]])
    objective = objective_of(plant, TIMINGS[0])
    sections = weak_controller(plant, seed=3)
    step = np.zeros_like(sections.parameters)
    step[:2, GAINS.start : GAINS.start + 4] = 0.01
    values = [objective.evaluate(moved(sections, side * step)).value for side in (-1, 0, 1)]
    hessian = quadratic_model(objective, objective.evaluate(sections)).hessian
    curvature = np.diff(values, 2)[0] / 2
    assert step.ravel() @ hessian @ step.ravel() == pytest.approx(curvature, rel=1e-2)


@pytest.mark.parametrize("timing", TIMINGS)
def test_the_objective_refuses_exactly_the_unstable_controllers(timing):
    plant = random_plant(4)
    objective = objective_of(plant, timing)
    outcomes = []
    for seed in range(30):
        sections = weak_controller(plant, seed, gain=10 ** (-3.5 + seed / 15))
        loop = ClosedLoop(StateSpace(plant, timing), sections.realise(timing.sample_time))
        abscissa = max(loop.with_factor(factor).poles.real.max() for factor in FACTORS)
        # Nearer to the axis, the grid may not resolve the pole, and a stable loop is refused too.
        if not -0.02 < abscissa < 0:
            outcomes.append(abscissa < 0)
            assert (objective.evaluate(sections) is not None) == (abscissa < 0)
    assert 3 <= sum(outcomes) <= len(outcomes) - 3


def test_a_weak_candidate_saves_what_the_quadratic_model_predicts():
    plant = random_plant(5)
    objective = objective_of(plant, TIMINGS[1])
    zero = objective.evaluate(SectionSum.zero(2, 2))
    for kappa in (0.0, 1.0):
        best = candidate_sections(objective, zero, kappa)[0]
        fraction = 1e-5
        weak = zero.sections.with_section(best.section).with_gain_times(fraction)
        # A parabola's slope at the start is twice its change up to the minimum.
        change = objective.evaluate(weak).value - zero.value
        assert change == pytest.approx(2 * fraction * best.predicted_change, rel=1e-3)


def test_minimisation_ends_between_the_bound_and_its_start_and_changes_no_argument():
    plant = random_plant(6)
    objective = objective_of(plant, TIMINGS[0], peak=2.0)
    start = objective.evaluate(weak_controller(plant, seed=6))
    end = minimise(objective, start, max_steps=40).iterate
    assert 0.95 < end.value < 0.8 * start.value
    assert objective.evaluate(start.sections).value == start.value
