"""The output folder of `slq solve`."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.records import RunningMoments, Samples
from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.sampling import kept_steps
from slq_fenicsx.case.building import Job
from slq_fenicsx.case.schema import Case
from slq_fenicsx.controllers import matlab
from slq_fenicsx.output.paraview import write_paraview
from slq_fenicsx.output.record import description, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.tables import SampleTables, write_probe_statistics, write_running_costs
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.memory import GB
from slq_fenicsx.runtime.parallel import on_root, shared_errors
from slq_fenicsx.solvers.settings import Progress

_BYTES_PER_ROW = 70


class PathTotals:
    """Over all paths: the cost, the goals' squares, and whether a control was clipped."""

    def __init__(self, job: Job) -> None:
        self._saturation = job.prepared.discrete.problem.channels.saturation
        self.clips = job.prepared.stationary is not None and np.isfinite(self._saturation).any()
        self.costs = RunningMoments()
        self.goals = RunningMoments()
        self.clipped = RunningMoments()

    def add(self, batch: Samples) -> None:
        self.costs.add(batch.costs)
        self.goals.add(np.mean(batch.goals**2, axis=1))
        self.clipped.add(np.mean(np.abs(batch.actuators) >= self._saturation, axis=1))


def file_names(case: Case) -> list[str]:
    """Those that a run may write, so that a clash with other files is found before the work."""
    return [
        *("summary.json", "case.toml", "probes.csv", "costs.csv"),
        *("solution.pvd", "solution/step000000_rank0.vtu", "statistics.csv", "increments.txt"),
        *(["running_costs.csv"] if case.output.wants_path else []),
        *(["setup.npz"] if case.output.fields or case.actuators else []),
        *(["actuators.csv"] if case.actuators else []),
        *(["sensors.csv", "controller.mat"] if case.sensors else []),
        *(["goals.csv"] if case.goals else []),
    ]


def require_disk(job: Job, folder: Path) -> None:
    """Refuse at once output that cannot fit."""
    case = job.case
    topology = job.prepared.problem.mesh.topology
    rows = (case.steps + 1) * (
        len(case.output.probes) + len(case.actuators) + len(case.sensors) + len(case.goals)
    )
    needed = case.sampling.paths * (20.0 + _BYTES_PER_ROW * rows)
    if job.prepared.stationary is None:
        needed += 8.0 * case.steps**2 * len(case.actuators) * len(case.sensors)
    if case.output.fields:
        finer = job.prepared.discrete.space.degree**topology.dim
        vertices, cells = (finer * topology.index_map(d).size_global for d in (0, topology.dim))
        step = vertices * 8 * (
            7 + 6 * case.output.statistics + case.output.uncontrolled
        ) + cells * 4 * (topology.dim + 2)
        needed += step * len(kept_steps(case.steps, case.output.every))
    free = on_root(job.prepared.settings.comm, lambda: shutil.disk_usage(folder).free)
    if needed > free:
        raise InputError(
            f"output: needs about {needed / GB:.3g} GB of disk, and {free / GB:.3g} GB is free; "
            "raise output.every, or use fewer probes or paths"
        )


def write_results(job: Job, solution: Solution, folder: Path) -> tuple[PathTotals, bool | None]:
    """All but the summary. Returns what the paths come to, and whether any statistics are exact."""
    case = job.case
    comm = job.prepared.settings.comm
    sampling = case.sampling
    output = case.output
    exact = None
    on_root(comm, lambda: _write_inputs(job, folder))
    if "setup.npz" in file_names(case):
        write_setup(folder / "setup.npz", job.prepared.discrete.problem)
    if case.sensors:
        try:
            on_root(comm, lambda: solution.controller().save(folder / "controller.mat"))
        except matlab.TooLarge as error:
            warn(f"{error}. All other results are kept; slq design makes small controllers")
    tally = _write_samples(job, solution, folder)
    if output.statistics:
        at_probes = solution.probe_statistics(
            output.probes, paths=sampling.paths, seed=sampling.seed
        )
        exact = at_probes.exact
        file = folder / "statistics.csv"
        on_root(comm, lambda: write_probe_statistics(file, solution.times, at_probes))
    if output.wants_path:
        _write_first_path(job, solution, folder)
    return tally, exact


def _write_first_path(job: Job, solution: Solution, folder: Path) -> None:
    sampling = job.case.sampling
    output = job.case.output
    settings = job.prepared.settings
    statistics = None
    if output.fields and output.statistics:
        statistics = solution.statistics(
            every=output.every, paths=sampling.paths, seed=sampling.seed
        )
    path = solution.path(
        sampling.seed if job.increments is None else None, increments=job.increments
    )
    costs = {"cost": path.running_costs}
    uncontrolled = None
    if output.uncontrolled:
        uncontrolled = solution.path(increments=path.increments, controlled=False)
        costs["uncontrolled_cost"] = uncontrolled.running_costs
    on_root(
        settings.comm, lambda: write_running_costs(folder / "running_costs.csv", path.times, costs)
    )
    if output.fields:
        write_paraview(
            folder / "solution.pvd",
            path,
            statistics,
            every=output.every,
            uncontrolled=uncontrolled,
            monitor=lambda done, total: settings.report_progress(Progress("fields", done, total)),
        )


def _write_inputs(job: Job, folder: Path) -> None:
    case = job.case.model_copy(deep=True)
    if job.increments is not None:
        case.sampling.increments = "increments.txt"
        np.savetxt(folder / case.sampling.increments, job.increments, "%.17e")
    if case.control.controller is not None:
        case.control.controller = "controller.mat"
    write_case(folder, case)


def _write_samples(job: Job, solution: Solution, folder: Path) -> PathTotals:
    comm = job.prepared.settings.comm
    case = job.case
    with shared_errors(comm):
        tables = None
        if comm.rank == 0:
            counts = (
                len(case.output.probes),
                len(case.actuators),
                len(case.sensors),
                len(case.goals),
            )
            tables = SampleTables(folder, solution.times, *counts)
    paths = case.sampling.paths if job.increments is None else None
    tally = PathTotals(job)
    for batch in solution.sample_batches(
        paths, case.sampling.seed, case.output.probes, increments=job.increments
    ):
        tally.add(batch)
        with shared_errors(comm):
            if tables is not None:
                tables.append(batch)
    return tally


def summary(job: Job, solution: Solution, tally: PathTotals, exact: bool | None) -> dict[str, Any]:
    estimate = solution.error_estimate
    cost = tally.costs.as_cost()
    history = "exact" if solution.expected_cost is not None else "estimated"
    return description("solve", job.prepared.discrete) | {
        "method": solution.method,
        "method_reason": job.prepared.plan.reason,
        "steps": job.case.steps,
        "paths": cost.paths,
        "seed": job.case.sampling.seed,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "kappa": solution.kappa,
        "modes": solution.modes,
        "error_estimate": estimate if math.isfinite(estimate) else None,
        "expected_cost": solution.expected_cost,
        "uncontrolled_cost": solution.uncontrolled_cost,
        "full_state_cost": solution.full_state_cost,
        "optimal_cost": solution.optimal_cost,
        "sampled_cost": {"mean": cost.mean, "standard_error": cost.standard_error},
        "goal_rms": np.sqrt(tally.goals.mean).tolist(),
        "clipped_share": tally.clipped.mean.tolist() if tally.clips else None,
        "cost_history": solution.cost_history,
        "cost_history_kind": history if solution.cost_history else None,
        "statistics": {True: "exact", False: "sampled", None: None}[exact],
    }
