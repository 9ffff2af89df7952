"""From a case file to its mesh, its `Problem`, and a job that is ready to solve."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import tomli_w
from dolfinx.mesh import Mesh

from slq_fenicsx.api.solve.run import PreparedSolve, prepare
from slq_fenicsx.case.increments import read_increments
from slq_fenicsx.case.overrides import apply_override
from slq_fenicsx.case.schema import Case
from slq_fenicsx.case.toml import read_tables
from slq_fenicsx.case.validation import validate_case
from slq_fenicsx.case.values import as_list
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.fem.points import locate_points
from slq_fenicsx.meshing.reading import load_mesh
from slq_fenicsx.meshing.shapes import SHAPE_DIMENSIONS, create_shape_mesh
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import DEFAULT_FIXED
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.medium import default_degree
from slq_fenicsx.model.mounts import Attachment, Support
from slq_fenicsx.model.problem import Problem, check_problem
from slq_fenicsx.model.psd import as_psd_table
from slq_fenicsx.model.structures import Beam, Plate
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.memory import MemoryDemand, total_available_memory
from slq_fenicsx.runtime.parallel import Comm, call_on_root
from slq_fenicsx.solvers.settings import Progress, Settings


def read_case(comm: Comm, path: Path, overrides: Iterable[str] = (), timed: bool = True) -> Case:
    """Read and validate a case file on rank 0, and give every rank the result.

    Args:
        comm: The ranks that take part.
        path: The TOML file.
        overrides: Assignments such as "time.steps=40", as after `--set`.
        timed: Whether the case will be solved over a finite horizon, and so needs [time].

    Returns:
        The case, in which file names are absolute and each PSD table is given by its rows.
    """

    def read() -> Case:
        errors = InputErrorCollector()
        tables = read_tables(path, errors)
        for override in overrides:
            with errors.collect():
                apply_override(tables, override)
        case = validate_case(tables, errors, timed)
        _make_file_names_absolute(case, path.parent)
        _load_psd_tables(case, path.parent)
        return case

    return call_on_root(comm, read)


def _absolute_path(folder: Path, name: str) -> str:
    # A case written on Windows has backslashes.
    relative = name.strip().replace("\\", "/")
    return str((folder / relative).absolute())


def _make_file_names_absolute(case: Case, folder: Path) -> None:
    if case.mesh.file is not None:
        case.mesh.file = _absolute_path(folder, case.mesh.file)
    if case.mesh.tags is not None:
        case.mesh.tags = [_absolute_path(folder, name) for name in case.mesh.tags]
    if case.sampling.increments is not None:
        case.sampling.increments = _absolute_path(folder, case.sampling.increments)
    if case.control.controller is not None:
        case.control.controller = _absolute_path(folder, case.control.controller)


def _load_psd_tables(case: Case, folder: Path) -> None:
    """Replace the name of each PSD file by its rows, so that an output folder can hold them."""
    for index, disturbance in enumerate(case.disturbances):
        if isinstance(disturbance.spectrum, str):
            file = _absolute_path(folder, disturbance.spectrum)
            table = as_psd_table(f"disturbances[{index}]", file, disturbance.column)
            disturbance.spectrum = table.tolist()
            # The rows hold only the chosen column.
            disturbance.column = None


def case_to_toml(case: Case) -> str:
    """Return the text of a case file that `read_case` reads back as the same case."""
    tables = case.model_dump(exclude_none=True)
    return tomli_w.dumps({name: table for name, table in tables.items() if table != []})


def build_mesh(comm: Comm, case: Case, timed: bool = True) -> tuple[Mesh, list[Tag]]:
    """Read or generate the mesh of a case, and return it with its tags.

    A mesh on which the run would not fit in memory is refused before it is built. The time steps
    count towards that memory only if `timed` is true.
    """
    table = case.mesh
    # The forms of plates and beams have integrals over interior facets, which need ghost cells.
    has_bending = case.plate is not None or case.beam is not None
    degree = table.degree or default_degree(has_bending)
    steps = case.steps if timed else 0
    demand = MemoryDemand(
        steps, case.noise_components, case.output.needs_full_path, degree, has_bending
    )
    if table.file is not None:
        tag_files = table.tags or []
        files = [Path(name) for name in (table.file, *tag_files)]
        return load_mesh(files, comm, table.refine, demand, ghosts=has_bending)

    dimension = SHAPE_DIMENSIONS[str(table.shape)]
    cells = [count * 2**table.refine for count in _per_axis(table.cells or 1, dimension)]
    size = _per_axis(table.size or 1.0, dimension)
    vertex_count = math.prod(count + 1.0 for count in cells)
    key = "mesh.cells, mesh.refine, time.steps" if table.refine else "mesh.cells, time.steps"
    demand.checked_estimate(key, total_available_memory(comm), vertex_count, dimension)
    return create_shape_mesh(comm, cells, size, ghosts=has_bending), []


def _per_axis[T](value: T | list[T], dimension: int) -> list[T]:
    """Return a value for each axis, from either one for all axes or one for each."""
    listed = as_list(value)
    return listed * dimension if len(listed) == 1 else listed


def build_problem(case: Case, mesh: Mesh, tags: list[Tag]) -> Problem:
    """Translate the tables of a case into the arguments of a `Problem`, which checks them."""
    structure: Plate | Beam | None = None
    if case.plate:
        structure = Plate(**case.plate.model_dump())
    elif case.beam:
        structure = Beam(**case.beam.model_dump())
    return Problem(
        mesh,
        final_time=case.time.final if case.time else None,
        steps=case.steps or None,
        alpha=case.cost.alpha,
        beta=case.cost.beta,
        beta_velocity=case.cost.beta_velocity,
        displacement=case.initial.displacement,
        velocity=case.initial.velocity,
        target=case.cost.target,
        sigma=case.noise.sigma,
        noise_count=case.noise.count,
        gamma=case.noise.gamma,
        covariance=case.noise.covariance,
        control_region=case.control.region,
        cost_region=case.cost.region,
        fixed=DEFAULT_FIXED if case.boundary.fixed is None else case.boundary.fixed,
        speed=case.medium.speed,
        tags=tags,
        damping=case.medium.damping,
        viscosity=case.medium.viscosity,
        absorbing=case.boundary.absorbing,
        source=case.forcing.source,
        energy=case.cost.energy,
        control_boundary=case.control.boundary,
        actuators=[Actuator(**table.model_dump()) for table in case.actuators],
        sensors=[Sensor(**table.model_dump()) for table in case.sensors],
        degree=case.mesh.degree,
        density=case.medium.density,
        structure=structure,
        clamped=case.boundary.clamped,
        disturbances=[Disturbance(**table.model_dump()) for table in case.disturbances],
        damping_ratio=case.medium.damping_ratio,
        damping_frequencies=case.medium.damping_frequencies,
        supports=[Support(**table.model_dump()) for table in case.supports],
        guided=case.boundary.guided,
        attachments=[Attachment(**table.model_dump()) for table in case.attachments],
        goals=[Goal(**table.model_dump()) for table in case.goals],
    )


def without_horizon(case: Case) -> Case:
    """Return a shallow copy of a case without its [time] table."""
    return case.model_copy(update={"time": None})


def build_stationary_problem(comm: Comm, case: Case) -> Problem:
    """Build the mesh and the problem for a command that ignores [time], such as `slq design`."""
    mesh, tags = build_mesh(comm, case, timed=False)
    return build_problem(without_horizon(case), mesh, tags)


def load_controller(comm: Comm, case: Case) -> Controller | StationaryController | None:
    """Load the saved controller that the case names, if it names one."""
    file = case.control.controller
    if file is None:
        return None
    return call_on_root(comm, lambda: Controller.load(file))


@dataclass(frozen=True)
class Job:
    """A finite-horizon case that is valid, assembled and ready to solve.

    Attributes:
        case: The case as it will run.
        tags: The tags of its mesh.
        prepared: The discrete problem, and the method that was chosen for it.
        increments: The Wiener increments of the only path, shape (N, components + sensors), or
            None if paths are sampled.
    """

    case: Case
    tags: list[Tag]
    prepared: PreparedSolve
    increments: Array | None


def build_job(
    comm: Comm,
    case: Case,
    callback: Callable[[Progress], object] | None = None,
    mesh_and_tags: tuple[Mesh, list[Tag]] | None = None,
) -> Job:
    """Load the files of a case, assemble it and choose a method. Errors are raised together.

    Args:
        comm: The ranks that take part.
        case: The case. If it has a table of increments, its `sampling.paths` is set to 1.
        callback: Receives the progress of this work, and of the solve.
        mesh_and_tags: The result of `build_mesh`, if the caller already has it.
    """
    errors = InputErrorCollector()
    increments = None
    if case.sampling.increments is not None:
        case.sampling.paths = 1
        file = Path(case.sampling.increments)
        columns = case.noise_components + len(case.sensors)
        with errors.collect():
            increments = call_on_root(comm, lambda: read_increments(file, case.steps, columns))

    controller = None
    with errors.collect():
        controller = load_controller(comm, case)

    with errors.collect():
        mesh, tags = mesh_and_tags or build_mesh(comm, case)
        with errors.collect():
            # Refuses probes outside the mesh.
            locate_points(mesh, case.output.probes)
        problem = build_problem(case, mesh, tags)
        if case.sampling.increments is not None:
            check_problem(problem).reject_table_of_increments("sampling.increments")
        # Exact statistics take the same work as any number of paths, but for a Q-Wiener process.
        is_like_many_paths = case.output.statistics and not case.noise.covariance
        paths = None if is_like_many_paths else case.sampling.paths
        settings = Settings(comm, paths=paths, callback=callback, **case.solver.model_dump())
        only_at_points = None if case.output.needs_full_path else case.output.probes
        prepared = prepare(problem, settings, controller, only_at_points)
        _require_paths_for_statistics(case, prepared)
    errors.raise_if_any()
    return Job(case=case, tags=tags, prepared=prepared, increments=increments)


def _require_paths_for_statistics(case: Case, prepared: PreparedSolve) -> None:
    """Refuse to estimate a standard deviation from a single path."""
    if not case.output.statistics or case.sampling.paths >= 2:
        return
    computation = prepared.plan.computation
    if prepared.discrete.problem.covariance is not None:
        if not prepared.plan.exact_statistics:
            raise InputError(
                "output.statistics: with noise.covariance, those of this problem and method "
                f"({computation.name}) are sampled, which needs sampling.paths of 2 or more"
            )
        if case.output.fields and not computation.exact_field_statistics:
            raise InputError(
                "output.statistics: with noise.covariance on so large a mesh, those of the fields "
                "are sampled, which needs sampling.paths of 2 or more. Those at the probes are "
                "exact, and need only output.fields = false"
            )
    elif not prepared.plan.exact_statistics:
        raise InputError(
            "output.statistics: with a random σ, saturation, or gradient descent under "
            "multiplicative noise, statistics are sampled, which needs sampling.paths of 2 or more"
        )
