"""The output folder of `slq solve`."""

import shutil
from pathlib import Path

import numpy as np

from slq_fenicsx.api.records import Samples, sampled_cost_from_moments
from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.sampling import output_steps
from slq_fenicsx.case.building import Job
from slq_fenicsx.case.schema import Case
from slq_fenicsx.controllers import matlab
from slq_fenicsx.output.paraview import write_paraview
from slq_fenicsx.output.record import JsonObject, common_summary, finite_or_none, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.tables import (
    SampleTables,
    write_moments,
    write_probe_statistics,
    write_running_costs,
)
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.memory import GB
from slq_fenicsx.runtime.parallel import call_on_root, shared_errors
from slq_fenicsx.solvers.engine import STATISTICS
from slq_fenicsx.solvers.settings import Progress

# Rough lengths of a row of costs.csv, and of a row of the tables of probes and devices.
_BYTES_PER_COST_ROW = 20.0
_BYTES_PER_SIGNAL_ROW = 70
_BYTES_PER_FLOAT = 8
_BYTES_PER_INDEX = 4
# In a ParaView frame: three coordinates, the displacement, velocity, control and target.
_FLOATS_PER_NODE = 7


class MonteCarloAverages:
    """Running means and variances over the sampled paths, for the summary.

    Attributes:
        costs: The cost of a path.
        goal_mean_squares: The mean square in time of each performance output.
        saturated_fractions: The fraction of the steps in which each actuator is at its saturation.
        has_saturation: Whether any control is clipped, as only a time-invariant controller's is.
    """

    def __init__(self, job: Job) -> None:
        self._saturation = job.prepared.discrete.problem.channels.saturation
        is_time_invariant = job.prepared.stationary_controller is not None
        self.has_saturation = is_time_invariant and np.isfinite(self._saturation).any()
        self.costs = RunningMoments()
        self.goal_mean_squares = RunningMoments()
        self.saturated_fractions = RunningMoments()

    def add(self, batch: Samples) -> None:
        """Include a batch of paths."""
        self.costs.add(batch.costs)
        self.goal_mean_squares.add(np.mean(batch.goals**2, axis=1))
        is_saturated = np.abs(batch.actuators) >= self._saturation
        self.saturated_fractions.add(np.mean(is_saturated, axis=1))


def file_names(case: Case) -> list[str]:
    """Return the files that a run may write, which must not clash with the user's."""
    names = [
        "summary.json",
        "case.toml",
        "probes.csv",
        "costs.csv",
        "solution.pvd",
        "solution/step000000_rank0.vtu",
        "statistics.csv",
        "increments.txt",
    ]
    if case.output.statistics:
        names.append("moments.csv")
    if case.output.needs_full_path:
        names.append("running_costs.csv")
    if _needs_setup_file(case):
        names.append("setup.npz")
    if case.actuators:
        names.append("actuators.csv")
    if case.sensors:
        names += ["sensors.csv", "controller.mat"]
    if case.goals:
        names.append("goals.csv")
    return names


def _needs_setup_file(case: Case) -> bool:
    return case.output.fields or bool(case.actuators)


def require_disk_space(job: Job, folder: Path) -> None:
    """Refuse a run whose output would not fit on the disk, before it is solved."""
    needed = _estimate_output_bytes(job)
    free = call_on_root(job.prepared.settings.comm, lambda: shutil.disk_usage(folder).free)
    if needed > free:
        raise InputError(
            f"output: needs about {needed / GB:.3g} GB of disk, and {free / GB:.3g} GB is free; "
            "raise output.every, or use fewer probes or paths"
        )


def _estimate_output_bytes(job: Job) -> float:
    case = job.case
    signals = len(case.output.probes) + len(case.actuators) + len(case.sensors) + len(case.goals)
    rows_per_path = (case.steps + 1) * signals
    total = case.sampling.paths * (_BYTES_PER_COST_ROW + _BYTES_PER_SIGNAL_ROW * rows_per_path)
    if job.prepared.stationary_controller is None:
        # A finite-horizon controller has a gain from every reading to every control.
        total += _BYTES_PER_FLOAT * case.steps**2 * len(case.actuators) * len(case.sensors)
    if case.output.fields:
        total += _estimate_frame_bytes(job) * len(output_steps(case.steps, case.output.every))
    return total


def _estimate_frame_bytes(job: Job) -> int:
    """Estimate the size of one ParaView frame, as for a mesh of simplices."""
    output = job.case.output
    topology = job.prepared.problem.mesh.topology
    subcells_per_cell = job.prepared.discrete.space.degree**topology.dim
    nodes = subcells_per_cell * topology.index_map(0).size_global
    subcells = subcells_per_cell * topology.index_map(topology.dim).size_global

    floats_per_node = _FLOATS_PER_NODE
    if output.statistics:
        floats_per_node += len(STATISTICS)
    if output.uncontrolled:
        floats_per_node += 1
    # Its dim + 1 vertices, and its offset.
    indices_per_subcell = topology.dim + 2
    node_bytes = nodes * _BYTES_PER_FLOAT * floats_per_node
    cell_bytes = subcells * _BYTES_PER_INDEX * indices_per_subcell
    return node_bytes + cell_bytes


def write_solution(folder: Path, job: Job, solution: Solution) -> JsonObject:
    """Sample the paths, write every file but summary.json, and return the content of that one."""
    case = job.case
    comm = job.prepared.settings.comm
    call_on_root(comm, lambda: _write_inputs(folder, job))
    if _needs_setup_file(case):
        write_setup(folder / "setup.npz", job.prepared.discrete.problem)
    if case.sensors:
        try:
            call_on_root(comm, lambda: solution.controller().save(folder / "controller.mat"))
        except matlab.VariableTooLargeError as error:
            warn(f"{error}. All other results are kept; slq design makes small controllers")

    averages = _write_samples(folder, job, solution)
    kinds: JsonObject = {"statistics": None, "moments": None, "field_statistics": None}
    if case.output.statistics:
        kinds |= _write_statistics(folder, job, solution)
    if case.output.needs_full_path:
        kinds |= _write_first_path(folder, job, solution)
    return _summarise(job, solution, averages) | kinds


def _write_statistics(folder: Path, job: Job, solution: Solution) -> JsonObject:
    """Write statistics.csv and moments.csv, and return whether each is "exact" or "sampled"."""
    comm = job.prepared.settings.comm
    paths = job.case.sampling.paths
    seed = job.case.sampling.seed
    at_probes = solution.probe_statistics(job.case.output.probes, paths=paths, seed=seed)
    file = folder / "statistics.csv"
    call_on_root(comm, lambda: write_probe_statistics(file, solution.times, at_probes))
    moments = solution.moments(paths=paths, seed=seed)
    call_on_root(comm, lambda: write_moments(folder / "moments.csv", moments))
    return {
        "statistics": "exact" if at_probes.exact else "sampled",
        "moments": "exact" if moments.exact else "sampled",
    }


def _write_inputs(folder: Path, job: Job) -> None:
    """Write a case that repeats the run from the folder's own increments and controller."""
    case = job.case.model_copy(deep=True)
    if job.increments is not None:
        case.sampling.increments = "increments.txt"
        np.savetxt(folder / case.sampling.increments, job.increments, "%.17e")
    if case.control.controller is not None:
        case.control.controller = "controller.mat"
    write_case(folder, case)


def _write_samples(folder: Path, job: Job, solution: Solution) -> MonteCarloAverages:
    """Sample the paths in batches, write their tables, and return their averages."""
    comm = job.prepared.settings.comm
    case = job.case
    tables = None
    with shared_errors(comm):
        if comm.rank == 0:
            tables = SampleTables(
                folder,
                solution.times,
                probes=len(case.output.probes),
                actuators=len(case.actuators),
                sensors=len(case.sensors),
                goals=len(case.goals),
            )

    paths = case.sampling.paths if job.increments is None else None
    averages = MonteCarloAverages(job)
    batches = solution.sample_batches(
        paths, case.sampling.seed, case.output.probes, increments=job.increments
    )
    for batch in batches:
        averages.add(batch)
        with shared_errors(comm):
            if tables is not None:
                tables.append(batch)
    return averages


def _write_first_path(folder: Path, job: Job, solution: Solution) -> JsonObject:
    """Compute path 0 on the entire mesh, and write its stage costs and its ParaView files.

    Returns:
        The entry of the summary on the statistics in those files, if they have any.
    """
    sampling = job.case.sampling
    output = job.case.output
    settings = job.prepared.settings
    statistics = None
    if output.fields and output.statistics:
        statistics = solution.statistics(
            every=output.every, paths=sampling.paths, seed=sampling.seed
        )

    seed = sampling.seed if job.increments is None else None
    path = solution.path(seed, increments=job.increments)
    costs = {"cost": path.running_costs}
    uncontrolled = None
    if output.uncontrolled and job.prepared.discrete.problem.has_control:
        uncontrolled = solution.path(seed, increments=job.increments, controlled=False)
        costs["uncontrolled_cost"] = uncontrolled.running_costs
    costs_file = folder / "running_costs.csv"
    call_on_root(settings.comm, lambda: write_running_costs(costs_file, path.times, costs))

    if output.fields:
        write_paraview(
            folder / "solution.pvd",
            path,
            statistics,
            every=output.every,
            uncontrolled=uncontrolled,
            monitor=lambda done, total: settings.report_progress(Progress("fields", done, total)),
        )
    if statistics is None:
        return {}
    return {"field_statistics": "exact" if statistics.exact else "sampled"}


def _summarise(job: Job, solution: Solution, averages: MonteCarloAverages) -> JsonObject:
    sampled_cost = sampled_cost_from_moments(averages.costs)
    saturated_fractions = None
    if averages.has_saturation:
        saturated_fractions = averages.saturated_fractions.mean.tolist()
    cost_history_kind = None
    if solution.cost_history:
        cost_history_kind = "estimated" if solution.expected_cost is None else "exact"

    return common_summary("solve", job.prepared.discrete) | {
        "method": solution.method,
        "method_reason": job.prepared.plan.reason,
        "controlled": job.prepared.discrete.problem.has_control,
        "steps": job.case.steps,
        "paths": sampled_cost.paths,
        "seed": job.case.sampling.seed,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "kappa": solution.kappa,
        "modes": solution.modes,
        "error_estimate": finite_or_none(solution.error_estimate),
        "expected_cost": solution.expected_cost,
        "expected_cost_error": solution.expected_cost_error,
        "uncontrolled_cost": solution.uncontrolled_cost,
        "full_state_cost": solution.full_state_cost,
        "optimal_cost": solution.optimal_cost,
        "sampled_cost": {"mean": sampled_cost.mean, "standard_error": sampled_cost.standard_error},
        "goal_rms": np.sqrt(averages.goal_mean_squares.mean).tolist(),
        "clipped_share": saturated_fractions,
        "cost_history": solution.cost_history,
        "cost_history_kind": cost_history_kind,
    }
