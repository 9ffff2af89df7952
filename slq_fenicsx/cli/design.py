"""`slq design`: tune a robust time-invariant controller of low order, or analyse a given one."""

import math
from argparse import Namespace

import numpy as np

from slq_fenicsx.api.design.result import Design, offset_gains
from slq_fenicsx.api.design.run import run_design
from slq_fenicsx.case.building import build_stationary_problem, load_controller
from slq_fenicsx.cli.console import Console, Rows
from slq_fenicsx.cli.devices import format_limit, psd_fit_rows
from slq_fenicsx.cli.units import Units
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.output.design import FILE_NAMES, write_design
from slq_fenicsx.output.stationary import check_spectrum_probes
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.synthesis.specification import Specification


def run(options: Namespace, console: Console) -> None:
    """Design or analyse the controller, write its folder, and print its performance."""
    workflow = CaseWorkflow(options, console, folder_suffix="design", timed=False)
    case = workflow.case
    if options.controller is not None:
        case.control.controller = str(options.controller)

    with workflow.staging(FILE_NAMES) as staging, workflow.solver_settings() as settings:
        saved_controller = load_controller(console.comm, case)
        problem = check_problem(build_stationary_problem(console.comm, case))
        check_spectrum_probes(case, problem)
        specification = Specification.from_arguments(**case.design.model_dump())
        design, assembly = run_design(problem, specification, saved_controller, settings)
        assert assembly is not None
        summary = write_design(staging, case, assembly, design)
        workflow.write_summary(staging, summary)

    units = Units(case)
    rows = {"controller": _format_controller(design, units)}
    if design.stable:
        rows |= _performance_rows(design, specification.uncertainty)
        rows |= _margin_rows(design.peak)
        rows |= _rms_rows(design, problem.channels, units)
        rows["static gain"] = _format_static_gain(design, problem.channels)
        rows |= psd_fit_rows(summary["spectra"])
    else:
        rows["stable"] = "not known" if design.stability == "unknown" else "NO"
    rows["results"] = workflow.folder_and_time(summary)
    console.print_rows(rows)
    workflow.fail_on_shortfall(design.shortfall)


def _format_controller(design: Design, units: Units) -> str:
    controller = design.controller
    if not controller.tau:
        return f"order {design.order}, continuous time"
    sample_time = f"{controller.tau:g}{units.si('s')}"
    return f"order {design.order}, sample time {sample_time}, delay {controller.delay} sample(s)"


def _performance_rows(design: Design, uncertainty: float) -> Rows:
    """Return the rows on the robust stability and the costs of a stable loop."""
    interval = f"±{100 * uncertainty:g}%"
    checked_up_to = f"{design.checked_up_to:.4g} Hz"
    uncontrolled = design.uncontrolled_cost
    return {
        "stable": f"for natural frequencies within {interval}, checked up to {checked_up_to}",
        "uncontrolled cost": f"{uncontrolled:.5g}",
        "cost": _format_cost(design.cost, uncontrolled),
        f"worst cost within {interval}": _format_cost(design.worst_cost, uncontrolled),
        "LQG lower bound": _format_cost(design.optimal_cost, uncontrolled),
    }


def _format_cost(cost: float | None, uncontrolled_cost: float) -> str:
    """Format a cost, with its reduction from the uncontrolled one where that is defined."""
    if cost is None:
        return "not known"
    if cost > 0 and uncontrolled_cost:
        decibels = 10 * math.log10(uncontrolled_cost / cost)
        return f"{cost:.5g}, a reduction of {decibels:.1f} dB"
    return f"{cost:.5g}"


def _margin_rows(peak: float) -> Rows:
    """Return the rows on a peak sensitivity Mₛ, and on the gain and phase margins it guarantees.

    The loop stays stable for gain factors from Mₛ/(Mₛ + 1) to Mₛ/(Mₛ − 1), or for phase shifts up
    to 2 arcsin(1/(2Mₛ)). These hold in all actuators at once, each with its own change.
    """
    lowest_gain = peak / (peak + 1)
    highest_gain = peak / (peak - 1) if peak > 1 else math.inf
    phase_margin = math.degrees(2 * math.asin(1 / (2 * peak)))
    decibels = f"{20 * math.log10(lowest_gain):+.1f} dB to {20 * math.log10(highest_gain):+.1f} dB"
    return {
        "peak sensitivity": f"{peak:.3f} ({20 * math.log10(peak):.1f} dB)",
        "gain margin": f"at least {decibels} (factors {lowest_gain:.2f} to {highest_gain:.2f})",
        "phase margin": f"at least ±{phase_margin:.0f}°",
    }


def _rms_rows(design: Design, channels: Channels, units: Units) -> Rows:
    """Return a row with the RMS of each actuator and of each performance output."""
    rows = {}
    for index, actuator in enumerate(channels.actuators):
        unit = units.of_control(index, actuator)
        text = f"{design.actuator_rms[index]:.4g}{unit}{format_limit(actuator, unit)}"
        saturation = design.controller.saturation[index]
        if math.isfinite(saturation):
            fraction = design.clipped_share[index]
            text += f", saturated at {saturation:g}{unit} in {fraction:.2%} of the samples"
        rows[f"RMS of {actuator.name}"] = text

    for goal, uncontrolled_rms, rms in zip(
        channels.goals, design.uncontrolled_goal_rms, design.goal_rms, strict=True
    ):
        label = f"RMS of {goal.name}"
        if label in rows:
            # An actuator has the same name.
            label += " (goal)"
        unit = units.of_goal(goal)
        text = f"{uncontrolled_rms:.4g}{unit} without control, {rms:.4g}{unit} with"
        rows[label] = text + format_limit(goal, unit)
    return rows


def _format_static_gain(design: Design, channels: Channels) -> str:
    """Format the static gain at which a sensor's offset does the most harm, and that offset."""
    limits = [actuator.limit for actuator in channels.actuators]
    bounds = np.minimum(limits, design.controller.saturation)
    # The fraction of each actuator's limit that a unit offset in each reading uses up.
    fractions = offset_gains(design) / bounds[:, None]
    # Sensors may have different units, so each offset is measured against that sensor's noise.
    noises = [sensor.noise_density for sensor in channels.sensors]
    harm = fractions if fractions.any() else np.abs(design.static_gain)
    row, column = divmod(int(np.argmax(harm * noises)), len(noises))
    gain = design.static_gain[row, column]
    text = f"{gain:.4g} from {channels.sensors[column].name} to {channels.actuators[row].name}"
    if not (gain and fractions[row, column]):
        return text
    bound = "limit" if bounds[row] == limits[row] else "saturation"
    offset = 1 / fractions[row, column]
    return f"{text}; an offset of {offset:.3g} in that reading uses up the {bound}"
