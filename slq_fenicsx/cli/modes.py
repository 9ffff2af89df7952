"""`slq modes`"""

from argparse import Namespace
from pathlib import Path

import numpy as np

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.modes import Modes, find_modes
from slq_fenicsx.case.building import build_untimed, read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.model.problem import checked
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.output.modes import FILES, write_modes
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.settings import Settings

_MOST_COLUMNS = 8


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    count = checks.integer("--count", options.count, 1, limits.MODES)
    case = read_case(comm, options.case, options.set, timed=False)
    folder = options.output or Path(f"{options.case.stem}-modes")
    with (
        output_folder(comm, folder, FILES, options.overwrite) as staging,
        working_with(
            Settings(comm, callback=console.progress, **case.solver.model_dump())
        ) as settings,
    ):
        modes, assembly = find_modes(checked(build_untimed(comm, case)[0]), count, settings)
        assert assembly is not None
        console.seal(staging, facts := write_modes(staging, case, assembly, modes))
    console.columns(_table(modes, [*facts["actuators"], *facts["sensors"], *modes.noise_names]))
    for remark in modes.remarks:
        console.say(f"remark: {remark}")
    console.say(f"\nResults are in {folder} ({facts['seconds']:.1f} s).")
    if modes.shortfall:
        raise SolverError(f"{modes.shortfall}. The results in {folder} are marked so")


def _table(modes: Modes, names: list[str]) -> list[list[str]]:
    couplings = np.hstack([modes.actuators, modes.sensors, modes.noise])[:, :_MOST_COLUMNS]
    rows = [["mode", "frequency", "damping", *names[:_MOST_COLUMNS]]]
    for k, (frequency, ratio) in enumerate(
        zip(modes.frequencies, modes.damping_ratios, strict=True)
    ):
        damping = "rigid" if np.isnan(ratio) else f"{100 * ratio:.3g}%"
        rows.append([str(k + 1), f"{frequency:.6g}", damping, *(f"{c:.3g}" for c in couplings[k])])
    return rows
