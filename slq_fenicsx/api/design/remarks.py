"""What the user of a controller should be warned of."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.api.design.result import Design
from slq_fenicsx.controllers import header
from slq_fenicsx.controllers.stationary import StationaryController, as_lti
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.robustness import RobustnessAnalysis
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

# Clipping more than this fraction of the samples makes the linear analysis doubtful.
_OFTEN_CLIPPED = 0.01
# A Gaussian signal exceeds this many times its RMS in just under that fraction of the samples.
_CREST_FACTOR = 2.6


def remarks(
    result: Design, analysis: RobustnessAnalysis, plant: ReducedPlant, specification: Specification
) -> Iterator[str]:
    """The messages of the warnings about a design. This does not communicate."""
    if result.optimal_cost is None:
        yield (
            "optimal_cost: cannot be computed to 0.1%, as when sensors are next to free of noise, "
            "control is next to free, or a limit is out of reach; nothing else depends on it"
        )
    if not result.stable:
        return
    yield from _exceeded_limits(analysis, plant.channels, specification)
    yield from _clipping(result, plant.channels)
    # A goal's limit may well be worth a higher cost.
    if not plant.limited_goals:
        yield from _lack_of_saving(result)
    if specification.timing.sample_time:
        yield from _single_precision(result.controller, plant, specification)


def _exceeded_limits(
    analysis: RobustnessAnalysis, channels: Channels, specification: Specification
) -> Iterator[str]:
    if analysis.peak > (1 + ACCURACY) * specification.peak:
        yield (
            f"the peak of the sensitivity is {analysis.peak:.4g}, above design.peak = "
            f"{specification.peak:g}"
        )
    for device, rms in zip((*channels.actuators, *channels.goals), analysis.worst.rms, strict=True):
        if rms > (1 + ACCURACY) * device.limit:
            yield (
                f"the RMS of {device.name!r} reaches {rms:.4g} within the uncertainty, above its "
                f"limit {device.limit:g}"
            )


def _clipping(result: Design, channels: Channels) -> Iterator[str]:
    for actuator, saturation, fraction in zip(
        channels.actuators, result.controller.saturation, result.clipped_share, strict=True
    ):
        if fraction > _OFTEN_CLIPPED:
            yield (
                f"{actuator.name!r} would be clipped in {fraction:.1%} of the samples, which the "
                f"design leaves out; a limit of {saturation / _CREST_FACTOR:.3g} keeps "
                "that under 1%"
            )


def _lack_of_saving(result: Design) -> Iterator[str]:
    if result.cost > (1 + ACCURACY) * result.uncontrolled_cost:
        yield "the controller does worse than none on this plant"
    elif (result.optimal_cost or 0.0) > (1 - ACCURACY) * result.uncontrolled_cost:
        yield (
            "no controller can save 0.1% here: the devices may sit on nodal lines (see slq "
            "modes), or cost.alpha or the sensors' noise is too high"
        )


def _single_precision(
    controller: StationaryController, plant: ReducedPlant, specification: Specification
) -> Iterator[str]:
    """Compare the C code's coefficients as floats and as doubles, nominally and at both ends."""
    code = header.CHeader.from_controller(as_lti(controller), controller.tau)
    as_doubles = plant.to_normalised_units(code.implemented_system(np.float64))
    as_floats = plant.to_normalised_units(code.implemented_system(np.float32))
    factors = specification.frequency_factors(spacing=1.0)
    for factor in sorted(factors, key=lambda factor: abs(factor - 1)):
        system = StateSpace(plant, specification.timing, factor)
        exact = ClosedLoop(system, as_doubles).cost
        rounded = ClosedLoop(system, as_floats).cost
        if np.isfinite(exact) and abs(rounded - exact) > header.SINGLE_PRECISION_TOLERANCE * exact:
            if np.isinf(rounded):
                effect = "makes the loop unstable"
            else:
                effect = f"changes the cost by {rounded / exact - 1:+.1%}"
            yield f"in the C code, single precision {effect}; {header.DOUBLE_PRECISION_ADVICE}"
            return
