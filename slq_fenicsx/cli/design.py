"""`slq design`"""

import math
from argparse import Namespace
from pathlib import Path

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.design.result import Design
from slq_fenicsx.api.design.run import run_design
from slq_fenicsx.case.building import build_untimed, read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.devices import fitted_spectra
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.fem.points import assign_points
from slq_fenicsx.model.problem import checked
from slq_fenicsx.output.design import FILES, write_design
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.signals.channels import Channel, Channels
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.synthesis.specification import Specification


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    case = read_case(comm, options.case, options.set, timed=False)
    if options.controller is not None:
        case.control.controller = str(options.controller)
    folder = options.output or Path(f"{options.case.stem}-design")
    with (
        output_folder(comm, folder, FILES, options.overwrite) as staging,
        working_with(
            Settings(comm, callback=console.progress, **case.solver.model_dump())
        ) as settings,
    ):
        saved = case.control.controller
        loaded = None if saved is None else on_root(comm, lambda: Controller.load(saved))
        problem = checked(build_untimed(comm, case)[0])
        checks.integer("output.probes (length)", len(case.output.probes), 0, limits.DESIGN_PROBES)
        assign_points(problem.mesh, case.output.probes)
        specification = Specification.of(**case.design.model_dump())
        design, assembly = run_design(problem, specification, loaded, settings)
        assert assembly is not None
        console.seal(staging, facts := write_design(staging, case, assembly, design))
    console.table(
        _readable(design, specification, problem.channels)
        | {"results": f"{folder} ({facts['seconds']:.1f} s)"}
    )
    if design.shortfall:
        raise SolverError(f"{design.shortfall}. The results in {folder} are marked so")


def _readable(
    design: Design, specification: Specification, channels: Channels
) -> dict[str, object]:
    controller = design.controller
    share = f"±{100 * specification.uncertainty:g}%"
    timing = (
        f"sampled every {controller.tau:g}, delay {controller.delay}"
        if controller.tau
        else "continuous"
    )
    rows: dict[str, object] = {"controller": f"order {design.order}, {timing}"}
    if not design.stable:
        return rows | {"stable": "not known" if design.stability == "unknown" else "NO"}

    def lowered(cost: float | None) -> str:
        if cost is None:
            return "not known"
        if not (cost > 0 and design.uncontrolled_cost):
            return f"{cost:.5g}"
        return (
            f"{cost:.5g}, a reduction of {10 * math.log10(design.uncontrolled_cost / cost):.1f} dB"
        )

    def limit(channel: Channel) -> str:
        return f" (limit {channel.limit:g})" if channel.limit < math.inf else ""

    rows |= {
        "stable": f"within {share} in frequency, checked up to {design.checked_up_to:.4g}",
        "uncontrolled cost": f"{design.uncontrolled_cost:.5g}",
        "cost": lowered(design.cost),
        f"worst within {share}": lowered(design.worst_cost),
        "best of any order": lowered(design.optimal_cost),
        "peak": f"{design.peak:.3f}, which guarantees {_margins(design.peak)}",
    }
    for actuator, rms, clipped in zip(
        channels.actuators, design.actuator_rms, design.clipped_share, strict=True
    ):
        clipping = f", above {actuator.saturation:g} in {clipped:.2%} of the samples"
        rows[f"RMS of {actuator.name}"] = f"{rms:.4g}{limit(actuator)}" + clipping * (
            actuator.saturation < math.inf
        )
    for goal, before, after in zip(
        channels.goals, design.uncontrolled_goal_rms, design.goal_rms, strict=True
    ):
        name = goal.name + " (goal)" * (f"RMS of {goal.name}" in rows)
        rows[f"RMS of {name}"] = f"{before:.4g} without control, {after:.4g} with{limit(goal)}"
    return rows | fitted_spectra(channels)


def _margins(peak: float) -> str:
    """In all actuators at once, each by its own amount."""
    most = peak / (peak - 1) if peak > 1 else math.inf
    phase = math.degrees(2 * math.asin(1 / (2 * peak)))
    return f"gains times {peak / (peak + 1):.2f} to {most:.2f}, or ±{phase:.0f}° of phase"
