"""`slq modes`: find the natural modes, and how the devices and the noise couple to them."""

from argparse import Namespace

import numpy as np

from slq_fenicsx.api.modes import Modes, find_modes
from slq_fenicsx.case.building import build_stationary_problem
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.output.modes import FILE_NAMES, write_modes
from slq_fenicsx.runtime import checks, limits

# More would make the table too wide for a terminal. modes.csv has all of them.
_MAX_COUPLING_COLUMNS = 8


def run(options: Namespace, console: Console) -> None:
    """Compute the lowest modes, write their folder, and print their table."""
    count = checks.integer("--count", options.count, 1, limits.MODES)
    workflow = CaseWorkflow(options, console, folder_suffix="modes", timed=False)
    case = workflow.case

    with workflow.staging(FILE_NAMES) as staging, workflow.solver_settings() as settings:
        problem = check_problem(build_stationary_problem(console.comm, case))
        modes, assembly = find_modes(problem, count, settings)
        assert assembly is not None
        summary = write_modes(staging, case, assembly, modes)
        workflow.write_summary(staging, summary)

    coupling_names = [*summary["actuators"], *summary["sensors"], *modes.noise_names]
    console.print_table(_mode_table(modes, coupling_names))
    for remark in modes.remarks:
        console.print(f"remark: {remark}")
    console.print(f"\nResults are in {workflow.folder_and_time(summary)}.")
    workflow.fail_on_shortfall(modes.shortfall)


def _mode_table(modes: Modes, coupling_names: list[str]) -> list[list[str]]:
    """Tabulate each mode's frequency, damping ratio, and couplings to devices and noise."""
    couplings = np.hstack([modes.actuators, modes.sensors, modes.noise])
    table = [["mode", "frequency (Hz)", "damping ratio", *coupling_names[:_MAX_COUPLING_COLUMNS]]]
    for index, frequency in enumerate(modes.frequencies):
        damping_ratio = modes.damping_ratios[index]
        damping = "rigid" if np.isnan(damping_ratio) else f"{100 * damping_ratio:.3g}%"
        coupling_cells = [f"{value:.3g}" for value in couplings[index, :_MAX_COUPLING_COLUMNS]]
        table.append([str(index + 1), f"{frequency:.6g}", damping, *coupling_cells])
    return table
