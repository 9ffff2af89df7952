"""What the user of a controller should be warned of."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.api.design.result import Design
from slq_fenicsx.controllers import header
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.analysis.robustness import Verdict
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

_OFTEN_CLIPPED = 0.01


def remarks(
    result: Design, verdict: Verdict, model: ReducedPlant, specification: Specification
) -> Iterator[str]:
    channels = model.channels
    if result.optimal_cost is None:
        yield (
            "optimal_cost: cannot be computed to 0.1%, as when sensors are next to free of noise, "
            "control is next to free, or a limit is out of reach; nothing else depends on it"
        )
    if not result.stable:
        return
    if result.peak > (1 + ACCURACY) * specification.peak:
        yield (
            f"the peak of the sensitivity is {result.peak:.4g}, above design.peak = "
            f"{specification.peak:g}"
        )
    for device, size in zip((*channels.actuators, *channels.goals), verdict.worst[1:], strict=True):
        if size > (1 + ACCURACY) * device.limit:
            yield (
                f"the RMS of {device.name!r} reaches {size:.4g} within the uncertainty, above its "
                f"limit {device.limit:g}"
            )
    for device, share in zip(channels.actuators, result.clipped_share, strict=True):
        if share > _OFTEN_CLIPPED:
            yield (
                f"{device.name!r} would be clipped in {share:.1%} of the samples, which the design "
                f"leaves out; a limit of {device.saturation / 2.6:.3g} keeps that under 1%"
            )
    if np.isinf([goal.limit for goal in channels.goals]).all():
        if result.cost > (1 + ACCURACY) * result.uncontrolled_cost:
            yield "the controller does worse than none on this plant"
        elif (result.optimal_cost or 0.0) > (1 - ACCURACY) * result.uncontrolled_cost:
            yield (
                "no controller can save 0.1% here: the devices may sit on nodal lines (see slq "
                "modes), or cost.alpha or the sensors' noise is too high"
            )
    if specification.timing.sample_time:
        yield from _on_single_precision(result, model, specification)


def _on_single_precision(
    result: Design, model: ReducedPlant, specification: Specification
) -> Iterator[str]:
    k = result.controller
    code = header.Header.of(LTISystem(k.A, k.B, k.C, k.D), k.tau)
    versions = [model.in_own_units(code.controller(kind)) for kind in (np.float64, np.float32)]
    for factor in sorted(specification.factors(1.0), key=lambda factor: abs(factor - 1)):
        process = StateSpace(model, specification.timing, factor)
        exact, rounded = (Loop(process, version).figures(goals=False)[0] for version in versions)
        if np.isfinite(exact) and abs(rounded - exact) > header.TOLERATED * exact:
            effect = (
                "makes the loop unstable"
                if np.isinf(rounded)
                else f"changes the cost by {rounded / exact - 1:+.1%}"
            )
            yield f"in the C code, single precision {effect}; {header.REMEDY}"
            return
