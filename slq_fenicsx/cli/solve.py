"""`slq solve`: find the optimal control over a finite horizon, or evaluate a given controller."""

from argparse import Namespace

from slq_fenicsx.case.building import build_job
from slq_fenicsx.cli.console import Console, Rows
from slq_fenicsx.cli.workflow import CaseWorkflow
from slq_fenicsx.output.record import JsonObject
from slq_fenicsx.output.solve import file_names, require_disk_space, write_solution

# Costs that differ by a smaller fraction count as equal, since that may be round-off.
_COST_ROUND_OFF = 1e-12
# The exact costs in the summary, in the order in which they are printed.
_COST_LABELS = {
    "expected_cost": "expected cost",
    "optimal_cost": "optimal cost",
    "full_state_cost": "cost with state feedback",
    "uncontrolled_cost": "uncontrolled cost",
}


def run(options: Namespace, console: Console) -> None:
    """Solve the case, write its folder, and print its costs."""
    workflow = CaseWorkflow(options, console, folder_suffix="results", timed=True)
    case = workflow.case
    if options.increments is not None:
        case.sampling.increments = str(options.increments)
    if options.controller is not None:
        case.control.controller = str(options.controller)

    with workflow.staging(file_names(case)) as staging:
        job = build_job(console.comm, case, console.show_progress)
        require_disk_space(job, staging)
        solution = job.prepared.solve()
        summary = write_solution(staging, job, solution)
        workflow.write_summary(staging, summary)

    rows = _method_rows(summary)
    rows |= _exact_cost_rows(summary, has_given_controller=case.control.controller is not None)
    rows |= _monte_carlo_rows(summary)
    rows["results"] = workflow.folder_and_time(summary)
    console.print_rows(rows)
    workflow.fail_on_shortfall(solution.shortfall)


def _method_rows(summary: JsonObject) -> Rows:
    """Return the rows on the method, the size of the problem, and the accuracy reached."""
    method = f"{summary['method']} ({summary['method_reason']})"
    if summary["modes"]:
        method += f", {summary['modes']} modes"
    if summary["iterations"]:
        method += f", {summary['iterations']} iterations"
    if summary["kappa"]:
        method += f", κ = {summary['kappa']:.4g}"

    size = f"{summary['dofs']:,} unknowns, {summary['steps']} steps, {summary['ranks']} rank(s)"
    accuracy = "converged" if summary["converged"] else "not the optimum"
    if summary["error_estimate"] is not None:
        accuracy = f"{summary['error_estimate']:.1e}, {accuracy}"
    return {"method": method, "size": size, "error estimate": accuracy}


def _exact_cost_rows(summary: JsonObject, has_given_controller: bool) -> Rows:
    """Return a row for each expected cost that is known without sampling."""
    rows = {
        label: f"{summary[key]:.10g}"
        for key, label in _COST_LABELS.items()
        if summary[key] is not None
    }
    if summary["expected_cost_error"]:
        estimate = f"{summary['expected_cost']:.6g} ± {summary['expected_cost_error']:.2g}"
        rows["expected cost"] = f"{estimate} (standard error of a stochastic trace estimate)"
        rows["uncontrolled cost"] = f"{summary['uncontrolled_cost']:.6g} (also such an estimate)"
    if not summary["controlled"]:
        # It would repeat the expected cost.
        rows.pop("uncontrolled cost", None)
    if has_given_controller and summary["expected_cost"] is not None:
        rows["expected cost"] += " with the given controller"
        if summary["expected_cost"] > (1 + _COST_ROUND_OFF) * summary["uncontrolled_cost"]:
            rows["expected cost"] += ", which does worse than none"
    return rows


def _monte_carlo_rows(summary: JsonObject) -> Rows:
    """Return the rows on the sampled paths: their cost, their RMS outputs and any saturation."""
    sampled_cost = summary["sampled_cost"]
    estimate = f"{sampled_cost['mean']:.6g}"
    if summary["paths"] > 1:
        estimate += f" ± {sampled_cost['standard_error']:.2g} (standard error)"
    rows = {"Monte Carlo cost": f"{estimate} over {summary['paths']:,} path(s)"}

    if summary["statistics"] is not None:
        rows["statistics"] = summary["statistics"]
        if summary["field_statistics"] not in (None, summary["statistics"]):
            rows["statistics"] += f" at the probes, {summary['field_statistics']} in the fields"
        rows["moments"] = summary["moments"]
    for name, rms in zip(summary["goals"], summary["goal_rms"], strict=True):
        rows[f"sampled RMS of {name}"] = f"{rms:.4g}"
    if summary["clipped_share"]:
        fractions = ", ".join(
            f"{name} in {fraction:.2%}"
            for name, fraction in zip(summary["actuators"], summary["clipped_share"], strict=True)
        )
        rows["saturated"] = f"{fractions} of the samples, so costs and statistics are sampled"
    return rows
