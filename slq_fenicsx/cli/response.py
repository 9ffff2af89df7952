"""`slq response`: the stationary RMS and spectra without control."""

from argparse import Namespace

from slq_fenicsx.api.response import run_response
from slq_fenicsx.case.building import build_stationary_problem
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.devices import format_limit, psd_fit_rows
from slq_fenicsx.cli.units import Units
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.output.response import FILE_NAMES, write_response
from slq_fenicsx.output.stationary import check_spectrum_probes


def run(options: Namespace, console: Console) -> None:
    """Compute the response, write its folder, and print the cost and the RMS of each goal."""
    workflow = CaseWorkflow(options, console, folder_suffix="response", timed=False)
    case = workflow.case

    with workflow.staging(FILE_NAMES) as staging, workflow.solver_settings() as settings:
        problem = check_problem(build_stationary_problem(console.comm, case))
        check_spectrum_probes(case, problem)
        response, assembly = run_response(problem, settings)
        assert assembly is not None
        summary = write_response(staging, case, assembly, response)
        workflow.write_summary(staging, summary)

    units = Units(case)
    rows = {"cost": f"{response.cost:.5g} per unit of time, without control"}
    for goal, rms in zip(problem.channels.goals, response.goal_rms, strict=True):
        unit = units.of_goal(goal)
        rows[f"RMS of {goal.name}"] = f"{rms:.4g}{unit}{format_limit(goal, unit)}"
    rows["error estimate"] = (
        f"{response.error_estimate:.1e} on this mesh, whose modes are checked up to "
        f"{response.checked_up_to:.4g} Hz"
    )
    rows |= psd_fit_rows(summary["spectra"])
    rows["results"] = workflow.folder_and_time(summary)
    console.print_rows(rows)
    workflow.fail_on_shortfall(response.shortfall)
