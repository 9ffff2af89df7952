"""`slq solve`"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from slq_fenicsx.case.building import build_job, read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.output.solve import file_names, require_disk, summary, write_results
from slq_fenicsx.runtime.errors import SolverError


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    case = read_case(comm, options.case, options.set)
    if options.increments is not None:
        case.sampling.increments = str(options.increments)
    if options.controller is not None:
        case.control.controller = str(options.controller)
    folder = options.output or Path(f"{options.case.stem}-results")
    with output_folder(comm, folder, file_names(case), options.overwrite) as staging:
        job = build_job(comm, case, console.progress)
        require_disk(job, staging)
        solution = job.prepared.solve()
        facts = summary(job, solution, *write_results(job, solution, staging))
        console.seal(staging, facts)
    console.table(
        _readable(facts, case.control.controller is not None)
        | {"results": f"{folder} ({facts['seconds']:.1f} s)"}
    )
    if solution.shortfall:
        raise SolverError(f"{solution.shortfall}. The results in {folder} are marked so")


def _readable(facts: dict[str, Any], judged: bool) -> dict[str, object]:
    def cost(value: float | None) -> str | None:
        return None if value is None else f"{value:.10g}"

    sampled = facts["sampled_cost"]
    estimate = facts["error_estimate"]
    spread = "" if facts["paths"] == 1 else f" ± {sampled['standard_error']:.2g}"
    work = [f"{facts[name]} {name}" for name in ("modes", "iterations") if facts[name]]
    work += [f"κ = {facts['kappa']:.4g}"] if facts["kappa"] else []
    state = "converged" if facts["converged"] else "not the optimum"
    verdict = ""
    if judged and facts["expected_cost"] is not None:
        worse = facts["expected_cost"] > (1 + 1e-12) * facts["uncontrolled_cost"]
        verdict = f" with the given controller{', which does worse than none' if worse else ''}"
    return {
        "method": ", ".join([f"{facts['method']} ({facts['method_reason']})", *work]),
        "size": f"{facts['dofs']:,} unknowns, {facts['steps']} steps, {facts['ranks']} rank(s)",
        "error estimate": f"{estimate:.1e}, {state}" if estimate is not None else state,
        "expected cost": (expected := cost(facts["expected_cost"])) and expected + verdict,
        "optimal cost": cost(facts["optimal_cost"]),
        "full-state cost": cost(facts["full_state_cost"]),
        "uncontrolled cost": cost(facts["uncontrolled_cost"]),
        "sampled cost": f"{sampled['mean']:.6g}{spread} over {facts['paths']:,} path(s)",
        "statistics": facts["statistics"],
        **{
            f"sampled RMS of {name}": f"{rms:.4g}"
            for name, rms in zip(facts["goals"], facts["goal_rms"], strict=True)
        },
        "clipped": facts["clipped_share"]
        and ", ".join(
            f"{name} in {share:.2%}"
            for name, share in zip(facts["actuators"], facts["clipped_share"], strict=True)
        )
        + " of the samples, so costs and statistics are sampled",
    }
