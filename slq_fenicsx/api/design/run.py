"""From a Problem or a Plant to a Design."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.design.remarks import remarks
from slq_fenicsx.api.design.result import Design
from slq_fenicsx.api.steady import Checked, StationaryPlant, require_controllable
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import check_wiring, names_of
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.problem import Problem, either_checked
from slq_fenicsx.runtime import defaults
from slq_fenicsx.runtime.errors import Complaints, InputError, NotConverged, warn
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis import driver
from slq_fenicsx.synthesis.analysis.robustness import judge
from slq_fenicsx.synthesis.reduction.hierarchy import ModelHierarchy
from slq_fenicsx.synthesis.specification import Specification, Timing


def design(
    problem: Problem | Plant,
    *,
    order: int | None = None,
    peak: float = defaults.PEAK_SENSITIVITY,
    uncertainty: float = defaults.UNCERTAINTY,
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
    given = either_checked(problem)
    specification = Specification.of(order, peak, uncertainty, sample_time, delay)
    with working_with(Settings(given.comm, callback=callback)) as settings:
        return run_design(given, specification, controller, settings)[0]


def run_design(
    given: Checked, specification: Specification, controller: object, settings: Settings
) -> tuple[Design, Assembly | None]:
    require_controllable(given, needs_sensors=True)
    if (judged := None if controller is None else _fitting(controller, given)) is not None:
        timing = Timing(judged.tau, judged.delay)
        stated = specification.timing
        if stated.sample_time and not np.allclose(stated, timing, rtol=1e-9, atol=0):
            warn(
                f"design.sample_time, design.delay: the controller is judged with its own, which "
                f"are {judged.tau:g} and {judged.delay}"
            )
        specification = replace(specification, timing=timing)
    plant, assembly = StationaryPlant.for_control(given, settings)
    hierarchy = ModelHierarchy(plant, specification, settings)
    (h, delay) = specification.timing
    model = hierarchy[0].model
    (actuators, sensors, quantities) = names_of(plant.channels)
    if judged is None:
        if refusal := hierarchy.unreachable():
            raise InputError(refusal)
        designed = driver.design(hierarchy, specification, settings)
        linear = designed.stages[-1].scaled(model.to_controls, model.from_readings).balanced()
    else:
        linear = LTISystem(judged.A, judged.B, judged.C, judged.D)
        scaled = on_root(
            settings.comm, lambda: model.in_own_units(linear).in_schur_form(float(h > 0))
        )
        designed = driver.Designed([scaled], judge(hierarchy, 2, scaled, specification, settings))
        if isinstance(given, CheckedPlant) and not given.states_quantities:
            actuators = judged.actuator_names
            sensors = judged.sensor_names
            quantities = judged.sensor_quantities
    A, B, C, D = linear
    final = StationaryController(
        A, B, C, D, h, actuators, sensors, quantities, delay, plant.channels.saturation
    )
    result = Design(
        final,
        designed,
        hierarchy,
        specification,
        settings.comm,
        assembly.space if assembly else None,
    )
    if result.shortfall:
        warn(result.shortfall, NotConverged)
    for remark in on_root(
        settings.comm,
        lambda: list(
            remarks(
                result, designed.verdict, hierarchy.pair(designed.verdict.level)[1], specification
            )
        ),
    ):
        warn(remark)
    return result, assembly


def _fitting(controller: object, given: Checked) -> StationaryController:
    if isinstance(controller, Controller):
        raise InputError("controller: ends after its last step; judge it with slq solve")
    if not isinstance(controller, StationaryController):
        raise InputError("controller: must be one of slq.design; Controller.load reads a file")
    says_what_it_reads = not isinstance(given, CheckedPlant) or given.states_quantities
    check_wiring(controller, given.channels, complaints := Complaints(), says_what_it_reads)
    complaints.raise_any()
    return controller
