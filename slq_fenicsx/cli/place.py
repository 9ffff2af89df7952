"""`slq place`"""

from argparse import Namespace
from pathlib import Path

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.place.run import run_placement
from slq_fenicsx.case.building import build_untimed, read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.output.place import FILES, write_placement
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.synthesis.specification import Specification


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    case = read_case(comm, options.case, options.set, timed=False)
    folder = options.output or Path(f"{options.case.stem}-placed")
    with (
        output_folder(comm, folder, FILES, options.overwrite) as staging,
        working_with(
            Settings(comm, callback=console.progress, **case.solver.model_dump())
        ) as settings,
    ):
        problem = build_untimed(comm, case)[0]
        specification = Specification.of(**case.design.model_dump())
        placement, assembly = run_placement(problem, specification, case.sampling.seed, settings)
        console.seal(staging, facts := write_placement(staging, case, assembly, placement))

    def at(point: list[float]) -> str:
        return f"({', '.join(f'{coordinate:.4g}' for coordinate in point)})"

    change = placement.optimal_cost / placement.given_cost - 1
    rows = {
        f"{move['kind']} {move['name']!r}": f"{at(move['old'])} → {at(move['new'])}"
        for move in facts["moves"]
    }
    console.table(
        rows
        | {
            "uncontrolled cost": f"{placement.uncontrolled_cost:.5g}",
            "best at the given places": f"{placement.given_cost:.5g}",
            "best at the new places": f"{placement.optimal_cost:.5g} ({change:+.1%})",
            "results": f"{folder} ({facts['seconds']:.1f} s)",
            "next": f"slq design {folder / 'case.toml'}",
        }
    )
    if placement.shortfall:
        raise SolverError(f"{placement.shortfall}. The results in {folder} are marked so")
