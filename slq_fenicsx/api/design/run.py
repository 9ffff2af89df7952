"""From a `Problem` or a `Plant` to a `Design`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.api.design.remarks import remarks
from slq_fenicsx.api.design.result import Design
from slq_fenicsx.api.stationary_plant import (
    CheckedModel,
    StationaryPlant,
    require_stationary_control_problem,
)
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController, as_lti, effective_saturation
from slq_fenicsx.controllers.wiring import check_wiring, device_names
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.problem import Problem, check_problem_or_plant
from slq_fenicsx.runtime import defaults
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, NotConverged, warn
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.analysis.robustness import analyse
from slq_fenicsx.synthesis.driver import AnalysedController, synthesise
from slq_fenicsx.synthesis.reduction.hierarchy import ModelHierarchy
from slq_fenicsx.synthesis.specification import Specification, Timing

# A given controller is analysed from the lowest level on which a tuned one ever is.
_FIRST_ANALYSIS_LEVEL = 2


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
    """Tune a time-invariant controller of low order, or evaluate a given one.

    This is fixed-order H₂ synthesis. It minimises the mean stationary cost over the plant as given
    and the two ends of the uncertainty. Throughout the uncertainty it keeps the loop stable, the
    peak sensitivity under `peak`, and the RMS of each actuator and goal under its `limit`.

    Args:
        problem: A `Problem` with actuators and sensors, or a `Plant` of matrices.
        order: The most states that the controller may have. By default it grows up to 20, for as
            long as more states help.
        peak: The bound on the peak sensitivity Mₛ = sup ‖(I − KG)⁻¹‖, above 1.
        uncertainty: The fraction by which all natural frequencies may be off together.
        sample_time: The time between two samples, with a zero-order hold, in the problem's unit of
            time. 0 gives a continuous-time controller.
        delay: The number of samples from a reading to its control.
        controller: A controller to evaluate instead of tuning, with its own sample time and delay.
        callback: A function that is called with a `Progress` during long work.

    Returns:
        The controller, with its costs and its robustness analysis.

    Raises:
        InputError: The input is bad, the plant has no stationary state, or a goal's limit is out of
            reach.
        SolverError: No controller was found that meets the specification. A given controller that
            fails it only causes a warning.

    Note:
        Collective over the problem's communicator. If the result has a `shortfall`, it warns with
        `NotConverged`.

    Example:
        Damp one oscillator, given a noisy reading of its velocity:

        >>> plant = slq.Plant(
        ...     mass=[[1.0]],
        ...     stiffness=[[4.0]],
        ...     damping=[[0.1]],
        ...     actuators=[slq.Actuator(vector=[1.0])],
        ...     noise=[slq.Disturbance(vector=[1.0])],
        ...     sensors=[slq.Sensor(vector=[1.0], quantity="velocity", noise=0.1)],
        ...     goals=[slq.Goal(vector=[1.0])],
        ...     alpha=1.0,
        ... )
        >>> result = slq.design(plant, order=2)
        >>> print(f"{result.uncontrolled_cost:.3f} falls to {result.cost:.2f}, {result.stability}")
        0.625 falls to 0.21, stable
    """
    checked = check_problem_or_plant(problem)
    specification = Specification.from_arguments(order, peak, uncertainty, sample_time, delay)
    with solver_context(Settings(checked.comm, callback=callback)) as settings:
        result, _ = run_design(checked, specification, controller, settings)
    return result


def run_design(
    problem: CheckedModel, specification: Specification, controller: object, settings: Settings
) -> tuple[Design, Assembly | None]:
    """Do the work of `design` on checked input. Also return the assembly, if there is a mesh."""
    require_stationary_control_problem(problem, needs_sensors=True)
    given = None
    saturation = problem.channels.saturation
    if controller is not None:
        given = _checked_controller(controller, problem)
        specification = _with_timing_of(given, specification)
        saturation = effective_saturation(given, problem.channels)
    plant, assembly = StationaryPlant.for_synthesis(problem, settings)
    hierarchy = ModelHierarchy(plant, specification.timing, settings)

    if given is None:
        infeasibility = hierarchy.infeasibility()
        if infeasibility:
            raise InputError(infeasibility)
        analysed = synthesise(hierarchy, specification, settings)
        matrices = hierarchy[0].plant.to_user_units(analysed.controller)
    else:
        matrices = as_lti(given)
        analysed = _analyse_given(matrices, hierarchy, specification, settings)
    named_like = None if _declares_sensor_quantities(problem) else given
    result = Design(
        controller=_as_controller(
            matrices, specification.timing, plant.channels, saturation, named_like
        ),
        analysed=analysed,
        hierarchy=hierarchy,
        specification=specification,
        comm=settings.comm,
        space=None if assembly is None else assembly.space,
    )

    if result.shortfall:
        warn(result.shortfall, NotConverged)
    analysis = analysed.analysis
    coarse_plant = hierarchy.pair(analysis.level).coarse
    messages = remarks(result, analysis, coarse_plant, specification)
    for message in call_on_root(settings.comm, lambda: list(messages)):
        warn(message)
    return result, assembly


def _declares_sensor_quantities(problem: CheckedModel) -> bool:
    """Whether the problem says what its sensors read, which bare matrices do not."""
    return not isinstance(problem, CheckedPlant) or problem.sensors_declare_quantities


def _checked_controller(controller: object, problem: CheckedModel) -> StationaryController:
    if isinstance(controller, Controller):
        raise InputError("controller: ends after its last step; evaluate it with slq solve")
    if not isinstance(controller, StationaryController):
        raise InputError("controller: must be one of slq.design; Controller.load reads a file")
    errors = InputErrorCollector()
    check_wiring(controller, problem.channels, errors, _declares_sensor_quantities(problem))
    errors.raise_if_any()
    return controller


def _with_timing_of(
    controller: StationaryController, specification: Specification
) -> Specification:
    timing = Timing(controller.tau, controller.delay)
    stated = specification.timing
    if stated.sample_time and not np.allclose(stated, timing, rtol=1e-9, atol=0):
        warn(
            "design.sample_time, design.delay: the controller is evaluated with its own, which "
            f"are {controller.tau:g} and {controller.delay}"
        )
    return replace(specification, timing=timing)


def _analyse_given(
    matrices: LTISystem, hierarchy: ModelHierarchy, specification: Specification, settings: Settings
) -> AnalysedController:
    plant = hierarchy[0].plant
    # Slow poles gather at z = 1 with samples, and at s = 0 without.
    origin = 1.0 if specification.timing.sample_time else 0.0
    normalised = call_on_root(
        settings.comm, lambda: plant.to_normalised_units(matrices).in_schur_form(origin)
    )
    analysis = analyse(hierarchy, _FIRST_ANALYSIS_LEVEL, normalised, specification, settings)
    return AnalysedController(normalised, analysis)


def _as_controller(
    matrices: LTISystem,
    timing: Timing,
    channels: Channels,
    saturation: Array,
    named_like: StationaryController | None,
) -> StationaryController:
    """The user's controller, with the devices' names of the problem or of another controller."""
    actuator_names, sensor_names, sensor_quantities = device_names(channels)
    if named_like is not None:
        actuator_names = named_like.actuator_names
        sensor_names = named_like.sensor_names
        sensor_quantities = named_like.sensor_quantities
    return StationaryController(
        A=matrices.A,
        B=matrices.B,
        C=matrices.C,
        D=matrices.D,
        tau=timing.sample_time,
        actuator_names=actuator_names,
        sensor_names=sensor_names,
        sensor_quantities=sensor_quantities,
        delay=timing.delay,
        saturation=saturation,
    )
