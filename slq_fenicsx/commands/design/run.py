"""From a Problem or a Plant to a Design."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.commands.context import working_with
from slq_fenicsx.commands.design.result import Design
from slq_fenicsx.commands.steady import limits_of, require_steady, steady_rig, within_limits
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import check_wiring, names_of
from slq_fenicsx.fem.given import rig_of
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model import plant as matrices
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.places import default_name
from slq_fenicsx.model.problem import Problem, checked
from slq_fenicsx.runtime.errors import Complaints, InputError, NotConverged, warn
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis import attempts
from slq_fenicsx.synthesis.demands import Demands, Timing
from slq_fenicsx.synthesis.ladder import ACCURACY, Ladder
from slq_fenicsx.synthesis.verdict import Verdict, judge
from slq_fenicsx.system.rig import Rig


def design(
    problem: Problem | matrices.Plant,
    *,
    order: int | None = None,
    peak: float = 2.0,
    uncertainty: float = 0.05,
    sample_time: float = 0.0,
    delay: int = 0,
    controller: StationaryController | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Design:
    """Tune a small controller that runs for ever, or judge a given one.

    Args:
        problem: A `Problem` with actuators and sensors, or a `Plant` of matrices.
        order: The most states that it may have. By default up to 20, as long as more help.
        peak: The largest ‖(I − KG)⁻¹‖ that is allowed.
        uncertainty: All natural frequencies may be off by this share.
        sample_time: The time between two samples, or 0 for a continuous controller.
        delay: Whole samples from a reading to its control.
        controller: One to judge, with its own sample time and delay, instead of tuning.
        callback: Called with a `Progress` during long work.

    Raises:
        InputError: The input is bad, or the plant has no steady state.
        SolverError: No controller passes the verdict. A given one that fails only warns.
    """
    wishes = order, peak, uncertainty, sample_time, delay
    if isinstance(problem, matrices.Plant):
        given = matrices.CheckedPlant(problem)
        demands = Demands.of(np.full(len(given.effort), np.inf), *wishes)
        names = _default_names(given)
        if controller is not None and _stationary(controller).D.shape != (
            shape := (len(names[0]), len(names[1]))
        ):
            raise InputError(
                f"controller: must be for {shape[0]} actuator(s) and {shape[1]} sensor(s)"
            )
        with working_with(Settings(given.comm, callback=callback)) as settings:
            return run_design(
                within_limits(rig_of(given)), names, None, demands, controller, settings
            )
    ours = checked(problem)
    demands = Demands.of(limits_of(ours), *wishes)
    check_design(ours, controller)
    with working_with(Settings(ours.mesh.comm, callback=callback)) as settings:
        assembly, plant = steady_rig(ours, settings)
        return run_design(plant, names_of(ours), assembly.space, demands, controller, settings)


def check_design(problem: CheckedProblem, controller: object) -> StationaryController | None:
    require_steady(problem, needs_sensors=True)
    if controller is None:
        return None
    check_wiring(given := _stationary(controller), problem, complaints := Complaints())
    complaints.raise_any()
    return given


def run_design(
    plant: Rig,
    names: list[list[str]],
    space: FreeSpace | None,
    demands: Demands,
    given: StationaryController | None,
    settings: Settings,
) -> Design:
    if given is not None:
        timing = Timing(given.tau, given.delay)
        if demands.timing.sample_time and not np.allclose(
            demands.timing, timing, rtol=1e-9, atol=0
        ):
            warn(
                f"design.sample_time, design.delay: the controller is judged with its own, which "
                f"are {given.tau:g} and {given.delay}"
            )
        demands = replace(demands, timing=timing)
    ladder = Ladder(plant, demands, settings)
    units = ladder[0].model.to_controls, ladder[0].model.from_readings
    if given is None:
        designed = attempts.design(ladder, demands, settings)
        h, delay = demands.timing
        linear = designed.stages[-1].scaled(*units).balanced()
        controller = StationaryController(*linear, h, names[0], names[1], names[2], delay)
    else:
        controller, linear = given, Linear(given.A, given.B, given.C, given.D)
        linear = linear.scaled(*map(np.linalg.inv, units)).balanced()
        designed = attempts.Designed([linear], judge(ladder, 2, linear, demands, settings))
    result = Design(controller, designed, ladder, demands, settings.comm, space)
    if result.shortfall:
        warn(result.shortfall, NotConverged)
    if result.stable:
        _remark(result, designed.verdict, demands, names[0])
    return result


def _remark(result: Design, verdict: Verdict, demands: Demands, actuators: list[str]) -> None:
    if result.peak > (1 + ACCURACY) * demands.peak:
        warn(
            f"the peak of the sensitivity is {result.peak:.4g}, above design.peak = {demands.peak:g}"
        )
    for name, effort, limit in zip(actuators, verdict.worst_efforts, demands.limits, strict=True):
        if effort > (1 + ACCURACY) * limit:
            warn(
                f"the RMS of {name!r} reaches {effort:.4g} within the uncertainty, above its "
                f"limit {limit:g}"
            )
    if result.cost > (1 + ACCURACY) * result.uncontrolled_cost:
        warn("the controller does worse than none on this plant")
    elif result.optimal_cost > (1 - ACCURACY) * result.uncontrolled_cost:
        warn(
            "no controller can save 0.1% here: the devices may sit on nodal lines (see slq modes), "
            "or cost.alpha or the sensors' noise is too high"
        )


def _stationary(controller: object) -> StationaryController:
    if isinstance(controller, Controller):
        raise InputError("controller: ends after its last step; judge it with slq solve")
    if not isinstance(controller, StationaryController):
        raise InputError("controller: must be one of slq.design; Controller.load reads a file")
    return controller


def _default_names(plant: matrices.CheckedPlant) -> list[list[str]]:
    count = len(plant.sensor_noise)
    moves = plant.rows.get("velocity_sensors", np.zeros((count, 0))).any(axis=1)
    return [
        [default_name("actuator", k) for k in range(len(plant.effort))],
        [default_name("sensor", k) for k in range(count)],
        ["velocity" if reads_velocity else "displacement" for reads_velocity in moves],
    ]
