"""From a case file to a problem that is ready to solve."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import tomli_w
from dolfinx.mesh import Mesh

from slq_fenicsx.api.solve.run import Prepared, prepare
from slq_fenicsx.case.increments import read_increments
from slq_fenicsx.case.schema import Case, validate
from slq_fenicsx.case.toml import read_tables
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.fem.points import assign_points
from slq_fenicsx.meshing.reading import load_mesh
from slq_fenicsx.meshing.shapes import SHAPES, shape_mesh
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import UNSTATED
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.medium import default_degree
from slq_fenicsx.model.mounts import Attachment, Support
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.model.spectrum import spectrum_table
from slq_fenicsx.model.structures import Beam, Plate
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints
from slq_fenicsx.runtime.memory import MemoryDemand, machine_memory
from slq_fenicsx.runtime.parallel import Comm, on_root
from slq_fenicsx.solvers.settings import Progress, Settings


def read_case(comm: Comm, path: Path, overrides: Iterable[str] = (), timed: bool = True) -> Case:
    """Read on rank 0. File names in the result are absolute. `timed` is for a run in time."""

    def read() -> Case:
        complaints = Complaints()
        case = validate(read_tables(path, overrides, complaints), complaints, timed)
        case.mesh.file = _beside(path, case.mesh.file)
        case.mesh.tags = case.mesh.tags and [str(_beside(path, name)) for name in case.mesh.tags]
        case.sampling.increments = _beside(path, case.sampling.increments)
        case.control.controller = _beside(path, case.control.controller)
        for k, table in enumerate(case.disturbances):
            if isinstance(table.spectrum, str):
                # As rows, the case in an output folder needs no other file.
                file = _beside(path, table.spectrum)
                table.spectrum = spectrum_table(f"disturbances[{k}].spectrum", file).tolist()
        return case

    return on_root(comm, read)


def _beside(case_file: Path, name: str | None) -> str | None:
    if name is None:
        return None
    # A case written on Windows has backslashes.
    return str((case_file.parent / name.strip().replace("\\", "/")).absolute())


def as_toml(case: Case) -> str:
    tables = case.model_dump(exclude_none=True)
    return tomli_w.dumps({name: table for name, table in tables.items() if table != []})


def build_mesh(comm: Comm, case: Case, timed: bool = True) -> tuple[Mesh, list[Tag]]:
    table = case.mesh
    bends = bool(case.plate or case.beam)
    degree = table.degree or default_degree(bends)
    demand = MemoryDemand(
        case.steps * timed, case.components, case.output.wants_path, degree, bends
    )
    if table.file is not None:
        files = [Path(name) for name in (table.file, *(table.tags or ()))]
        return load_mesh(files, comm, table.refine, demand, ghosts=bends)
    dimension = SHAPES[str(table.shape)]
    cells = [count << table.refine for count in _per_axis(table.cells or 1, dimension)]
    vertices = math.prod(count + 1.0 for count in cells)
    key = "mesh.cells, mesh.refine, time.steps" if table.refine else "mesh.cells, time.steps"
    demand.require(key, machine_memory(comm), vertices, dimension)
    return shape_mesh(comm, cells, _per_axis(table.size or 1.0, dimension), ghosts=bends), []


def _per_axis[T](given: T | list[T], dimension: int) -> list[T]:
    listed = given if isinstance(given, list) else [given]
    return listed * (dimension // len(listed))


def build_problem(case: Case, mesh: Mesh, tags: list[Tag]) -> Problem:
    plate = Plate(**case.plate.model_dump()) if case.plate else None
    return Problem(
        mesh,
        final_time=case.time.final if case.time else None,
        steps=case.steps or None,
        alpha=case.cost.alpha,
        beta=case.cost.beta,
        displacement=case.initial.displacement,
        velocity=case.initial.velocity,
        target=case.cost.target,
        sigma=case.noise.sigma,
        noise_count=case.noise.count,
        gamma=case.noise.gamma,
        control_region=case.control.region,
        cost_region=case.cost.region,
        fixed=UNSTATED if case.boundary.fixed is None else case.boundary.fixed,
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
        structure=Beam(**case.beam.model_dump()) if case.beam else plate,
        clamped=case.boundary.clamped,
        disturbances=[Disturbance(**table.model_dump()) for table in case.disturbances],
        damping_ratio=case.medium.damping_ratio,
        damping_frequencies=case.medium.damping_frequencies,
        supports=[Support(**table.model_dump()) for table in case.supports],
        guided=case.boundary.guided,
        attachments=[Attachment(**table.model_dump()) for table in case.attachments],
        goals=[Goal(**table.model_dump()) for table in case.goals],
    )


def build_untimed(comm: Comm, case: Case) -> tuple[Problem, list[Tag]]:
    """For the commands that take no steps, whatever [time] says."""
    mesh, tags = build_mesh(comm, case, timed=False)
    return build_problem(case.model_copy(update={"time": None}), mesh, tags), tags


@dataclass(frozen=True)
class Job:
    """A case that has passed every check."""

    case: Case
    tags: list[Tag]
    prepared: Prepared
    increments: Array | None


def build_job(comm: Comm, case: Case, callback: Callable[[Progress], object] | None = None) -> Job:
    complaints = Complaints()
    increments = None
    if (file := case.sampling.increments) is not None:
        case.sampling.paths = 1
        shape = case.steps, case.components + len(case.sensors)
        with complaints.gather():
            increments = on_root(comm, lambda: read_increments(Path(file), *shape))
    controller = None
    if (saved := case.control.controller) is not None:
        with complaints.gather():
            controller = on_root(comm, lambda: Controller.load(saved))
    with complaints.gather():
        mesh, tags = build_mesh(comm, case)
        with complaints.gather():
            assign_points(mesh, case.output.probes)
        problem = build_problem(case, mesh, tags)
        # Exact statistics take the same work as any number of paths.
        paths = None if case.output.statistics else case.sampling.paths
        options = case.solver.model_dump()
        settings = Settings(comm, paths=paths, callback=callback, **options)
        prepared = prepare(
            problem, settings, controller, None if case.output.wants_path else case.output.probes
        )
        if (
            case.output.statistics
            and case.sampling.paths < 2
            and not prepared.plan.exact_statistics
        ):
            complaints.add(
                "output.statistics: with a random σ, saturation, or gradient descent under "
                "multiplicative noise, statistics are sampled, which needs sampling.paths of 2 "
                "or more"
            )
    complaints.raise_any()
    return Job(case, tags, prepared, increments)
