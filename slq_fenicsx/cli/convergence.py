"""`slq convergence`"""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from slq_fenicsx.case.building import read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.output.record import versions, write_case, write_json
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.studies.convergence import convergence_study
from slq_fenicsx.studies.strong_error import NORMS

_FILES = ("convergence.json", "convergence.png", "case.toml")
_LABELS = {"time": "steps", "space": "dofs", "iterations": "iterations"}


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    axis = options.axis
    case = read_case(comm, options.case, options.set)
    if case.sampling.increments is not None:
        warn("sampling.increments: has no effect on a convergence study, which samples its paths")
        case.sampling.increments = None
    folder = options.output or Path(f"{options.case.stem}-convergence-in-{axis}")
    with output_folder(comm, folder, _FILES, options.overwrite) as staging:
        study = convergence_study(comm, case, axis, options.levels, options.paths, console.progress)
        study |= {"seconds": time.perf_counter() - console.started, "versions": versions()}

        def write() -> None:
            write_json(staging / "convergence.json", study)
            write_case(staging, case)
            try:
                from slq_fenicsx.figures.convergence import draw_convergence
            except ImportError as error:
                warn(f"convergence.png needs {error.name}: pip install matplotlib")
            else:
                draw_convergence(study, staging)

        on_root(comm, write)
    console.columns(_table(study))
    console.say(f"\nResults are in {folder} ({study['seconds']:.1f} s).")


def _table(study: dict[str, Any]) -> list[list[str]]:
    def order(value: float | None) -> str:
        return "" if value is None else f"{value:.3g}"

    label = _LABELS[study["axis"]]
    measure = "rate" if label == "iterations" else "order"
    rows = [[label, *(cell for name in NORMS for cell in (name, measure))]]
    for level in study["levels"]:
        rows.append([str(level[label])])
        for name in NORMS:
            error = f"{level['errors'][name]:.3e} ± {level['standard_errors'][name]:.0e}"
            rows[-1] += [error, order((level["orders"] or {}).get(name))]
    for title, orders in (
        ("fitted", study["orders"]),
        ("proved", dict.fromkeys(NORMS, study["proved_order"])),
    ):
        rows.append([title, *(cell for name in NORMS for cell in ("", order(orders[name])))])
    return rows
