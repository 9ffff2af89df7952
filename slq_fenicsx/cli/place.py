"""`slq place`: move actuators, sensors and tuned mass dampers to minimise the LQG cost."""

from argparse import Namespace

from slq_fenicsx.api.place.run import run_placement
from slq_fenicsx.case.building import build_stationary_problem
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.units import Units
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.output.place import FILE_NAMES, write_placement
from slq_fenicsx.synthesis.specification import Specification


def run(options: Namespace, console: Console) -> None:
    """Optimise the positions, write the case that has them, and print the moves and the costs."""
    workflow = CaseWorkflow(options, console, folder_suffix="placed", timed=False)
    case = workflow.case

    with workflow.staging(FILE_NAMES) as staging, workflow.solver_settings() as settings:
        problem = build_stationary_problem(console.comm, case)
        specification = Specification.from_arguments(**case.design.model_dump())
        placement, assembly = run_placement(problem, specification, case.sampling.seed, settings)
        summary = write_placement(staging, case, assembly, placement)
        workflow.write_summary(staging, summary)

    length_unit = Units(case).si("m")
    rows = {}
    for move in summary["moves"]:
        label = f"{move['kind']} {move['name']!r}"
        rows[label] = f"{_format_point(move['old'])} → {_format_point(move['new'])}{length_unit}"
    relative_change = placement.optimal_cost / placement.given_cost - 1
    rows |= {
        "uncontrolled cost": f"{placement.uncontrolled_cost:.5g}",
        "LQG bound, given positions": f"{placement.given_cost:.5g}",
        "LQG bound, new positions": f"{placement.optimal_cost:.5g} ({relative_change:+.1%})",
        "results": workflow.folder_and_time(summary),
        "next": f"slq design {workflow.folder / 'case.toml'}",
    }
    console.print_rows(rows)
    workflow.fail_on_shortfall(placement.shortfall)


def _format_point(point: list[float]) -> str:
    coordinates = ", ".join(f"{coordinate:.4g}" for coordinate in point)
    return f"({coordinates})"
