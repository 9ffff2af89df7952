"""`slq convergence`: measure strong errors and observed orders of convergence."""

from argparse import Namespace
from pathlib import Path

from slq_fenicsx.case.schema import Case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.output.record import JsonObject, library_versions, write_case, write_json
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.studies.convergence import convergence_study

_FILE_NAMES = ("convergence.json", "convergence.png", "case.toml")
# The entry of a level that measures its size, for each axis of refinement.
_SIZE_KEYS = {"time": "steps", "space": "dofs", "iterations": "iterations"}


def run(options: Namespace, console: Console) -> None:
    """Run a convergence study, write its folder, and print its table."""
    comm = console.comm
    folder_suffix = f"convergence-in-{options.axis}"
    workflow = CaseWorkflow(options, console, folder_suffix=folder_suffix, timed=True)
    case = workflow.case
    if case.sampling.increments is not None:
        warn("sampling.increments: has no effect on a convergence study, which samples its paths")
        case.sampling.increments = None

    with workflow.staging(_FILE_NAMES) as staging:
        study = convergence_study(
            comm, case, options.axis, options.levels, options.paths, console.show_progress
        )
        study["seconds"] = console.elapsed_seconds()
        study["versions"] = library_versions()
        call_on_root(comm, lambda: _write_study(staging, case, study))

    console.print_table(_error_table(study))
    if study["unmet_hypothesis"] is not None:
        unmet = study["unmet_hypothesis"]
        console.print(f"\nThe paper's Theorem 5.3 does not apply, since {unmet}.")
    console.print(f"\nResults are in {workflow.folder_and_time(study)}.")


def _write_study(folder: Path, case: Case, study: JsonObject) -> None:
    write_json(folder / "convergence.json", study)
    write_case(folder, case)
    try:
        from slq_fenicsx.figures.convergence import draw_convergence
    except ImportError as error:
        warn(f"convergence.png needs {error.name}: pip install matplotlib")
    else:
        draw_convergence(study, folder)


def _error_table(study: JsonObject) -> list[list[str]]:
    """Tabulate the error and the observed order in each norm, with a row for each level."""
    size_key = _SIZE_KEYS[study["axis"]]
    # Iterations converge like exp(−rℓ), which has a rate r and no order.
    order_heading = "rate" if study["axis"] == "iterations" else "order"
    headings = [size_key]
    fitted_row = ["fitted"]
    proved_row = ["proved"]
    for norm, order in study["orders"].items():
        headings += [norm, order_heading]
        fitted_row += ["", _format_order(order)]
        proved_row += ["", _format_order(study["proved_order"])]
    level_rows = [_level_row(level, size_key) for level in study["levels"]]
    table = [headings, *level_rows, fitted_row]
    if study["proved_order"] is not None:
        table.append(proved_row)
    return table


def _level_row(level: JsonObject, size_key: str) -> list[str]:
    # The first level has no orders, since they compare a level with the one before.
    orders = level["orders"] or {}
    row = [str(level[size_key])]
    for norm, error in level["errors"].items():
        row.append(f"{error:.3e} ± {level['standard_errors'][norm]:.0e}")
        row.append(_format_order(orders.get(norm)))
    return row


def _format_order(order: float | None) -> str:
    return "" if order is None else f"{order:.3g}"
