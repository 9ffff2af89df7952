"""`slq check`: validate a case, and describe its mesh, devices, method and memory."""

import json
import math
from argparse import Namespace
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.case.building import (
    Job,
    build_job,
    build_mesh,
    build_problem,
    read_case,
    without_horizon,
)
from slq_fenicsx.case.schema import Case
from slq_fenicsx.cli.console import Console, Rows
from slq_fenicsx.cli.devices import (
    count_supports,
    describe_devices,
    device_rows,
    format_supports,
    psd_fit_rows,
)
from slq_fenicsx.cli.units import Units
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.forms import integrate
from slq_fenicsx.fem.points import locate_points
from slq_fenicsx.fem.resolution import ResolutionLog
from slq_fenicsx.linalg.ksp import checked_petsc_options
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.output.record import JsonObject
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn
from slq_fenicsx.runtime.memory import GB
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.solvers.lanczos_eigensolver import FREQUENCY_TOLERANCE, first_elastic_mode
from slq_fenicsx.solvers.plan import Plan
from slq_fenicsx.solvers.q_wiener.routes import QWienerRoute
from slq_fenicsx.system.body import Body

_MEASURE_NAMES = {1: "length", 2: "area", 3: "volume"}
_MEASURE_UNITS = {1: "m", 2: "m²", 3: "m³"}


class _AssembledCase(NamedTuple):
    """A case that has been assembled, but not solved.

    Attributes:
        assembly: Its finite element model.
        tags: The tags of its mesh.
        plan: The method that `slq solve` would use, or None if the case is not one for `solve`.
        memory_bytes: The estimated memory, on all ranks together.
    """

    assembly: Assembly
    tags: list[Tag]
    plan: Plan | None
    memory_bytes: float

    @classmethod
    def from_job(cls, job: Job) -> "_AssembledCase":
        prepared = job.prepared
        computation = prepared.plan.computation
        if isinstance(computation, QWienerRoute):
            computation.check_covariance()
        return cls(prepared.discrete, job.tags, prepared.plan, prepared.memory)


def run(options: Namespace, console: Console) -> None:
    """Assemble the case, and print its description as a table or as JSON."""
    case = read_case(console.comm, options.case, options.set, timed=False)
    assembled = _assemble(console.comm, case)
    report = _describe(console.comm, case, assembled)
    report["warnings"] = console.warnings
    if options.json:
        console.print(json.dumps(report, indent=2))
    else:
        console.print_rows(_report_rows(report, case, assembled))


def _assemble(comm: Comm, case: Case) -> _AssembledCase:
    """Assemble a case as `slq solve` would, or else as a time-invariant plant."""
    has_devices = any([case.actuators, case.sensors, case.disturbances, case.goals])
    if case.time and not has_devices:
        # Only devices can rule out `solve`, so this case is for it. `build_job` then counts the
        # time steps in the memory that it checks before the mesh is built.
        return _AssembledCase.from_job(build_job(comm, case))

    mesh, tags = build_mesh(comm, case, timed=False)
    errors = InputErrorCollector()
    with errors.collect():
        # Refuses probes outside the mesh.
        locate_points(mesh, case.output.probes)
    with errors.collect():
        assembled = _assemble_on_mesh(comm, case, mesh, tags)
    errors.raise_if_any()
    return assembled


def _assemble_on_mesh(comm: Comm, case: Case, mesh: Mesh, tags: list[Tag]) -> _AssembledCase:
    problem = check_problem(build_problem(without_horizon(case), mesh, tags))
    if _is_for_solve(case, problem):
        return _AssembledCase.from_job(build_job(comm, case, mesh_and_tags=(mesh, tags)))

    problem.reject_covariance("a case that is not one for slq solve")
    assembly = Assembly(problem, checked_petsc_options(case.solver.petsc))
    # Projecting σ shows the errors that it has only on the mesh.
    assembly.plant_with_steady_noise(case.solver.projection)
    memory_bytes = assembly.setup_bytes + assembly.solvers.factor_bytes
    return _AssembledCase(assembly, tags, plan=None, memory_bytes=memory_bytes)


def _is_for_solve(case: Case, problem: CheckedProblem) -> bool:
    """Tell whether a case is meant for `slq solve` as it stands.

    A [time] table does not settle that: a case for `slq design` may have one too, to simulate the
    controller once it is designed.
    """
    if case.time is None:
        return False
    if case.control.controller and problem.channels.all_actuators_limited:
        # Evaluating a time-invariant controller then needs no control weight.
        return True
    has_rms_limits = any(math.isfinite(actuator.limit) for actuator in problem.channels.actuators)
    if has_rms_limits and not problem.alpha:
        return False
    if case.control.controller:
        return True
    try:
        problem.reject_filters_goals_and_base("slq solve", "use slq design")
    except InputError:
        return False
    return True


def _describe(comm: Comm, case: Case, assembled: _AssembledCase) -> JsonObject:
    """Return the report that `--json` prints, but for its warnings. Collective."""
    assembly = assembled.assembly
    plan = assembled.plan
    mesh = assembly.problem.mesh
    dimension = mesh.topology.dim
    attached_mass = float(assembly.operators.attachments.masses.sum())
    # Mass and frequency help to spot a wrong unit. They say nothing of a dimensionless case.
    has_units = bool(case.plate or case.beam or case.medium.density != 1 or attached_mass)

    tags = [_describe_tag(comm, mesh, tag) for tag in assembled.tags]
    mesh_measure = integrate(mesh)
    mass = None
    if has_units:
        mass = integrate(mesh, assembly.operators.medium.density) + attached_mass
    return {
        "dimension": dimension,
        "geometric_dimension": mesh.geometry.dim,
        "cell_type": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(dimension).size_global,
        "dofs": assembly.space.size,
        "measure": mesh_measure,
        "tags": tags,
        "mass": mass,
        "attached_mass": attached_mass,
        "held": count_supports(assembly.problem),
        **describe_devices(assembly),
        "finer_than_mesh": list(assembly.operators.resolution.finer_than_mesh),
        "first_frequency": _first_frequency(assembly.plant.body) if has_units else None,
        "method": plan.method if plan else None,
        "method_reason": plan.reason if plan else None,
        "memory_gb": assembled.memory_bytes / GB,
    }


def _describe_tag(comm: Comm, mesh: Mesh, tag: Tag) -> JsonObject:
    """Describe a tag, with the number of its entities on all ranks together."""
    if tag.dimension == mesh.topology.dim:
        kind = "cell"
    elif tag.dimension == mesh.topology.dim - 1:
        kind = "facet"
    else:
        kind = "node"
    is_owned = tag.entities < mesh.topology.index_map(tag.dimension).size_local
    return {
        "kind": kind,
        "dimension": tag.dimension,
        "number": tag.number,
        "name": tag.name,
        "count": comm.allreduce(int(np.count_nonzero(is_owned))),
    }


def _first_frequency(body: Body) -> float:
    """Return the lowest natural frequency in Hz, apart from those of rigid-body modes."""
    eigenpairs = first_elastic_mode(body)
    if eigenpairs.frequency_error(body) > FREQUENCY_TOLERANCE:
        warn("mesh: is so fine that round-off corrupts its first frequency; use a coarser one")
    omega = np.sqrt(eigenpairs.eigenvalues[-1])
    return float(omega / (2 * np.pi))


def _report_rows(report: JsonObject, case: Case, assembled: _AssembledCase) -> Rows:
    """Format the report for the terminal."""
    units = Units(case)
    measure_unit = units.si(_MEASURE_UNITS[report["dimension"]])
    mass_unit = units.si("kg")
    cells = f"{report['cells']:,} {report['cell_type']} cells"
    rows = {
        "mesh": f"{cells} in {report['geometric_dimension']}D",
        _MEASURE_NAMES[report["dimension"]]: f"{report['measure']:.6g}{measure_unit}",
        "free unknowns": f"{report['dofs']:,}",
        **_tag_rows(assembled.tags, report["tags"]),
        "boundary conditions": format_supports(report["held"], case),
    }
    if report["mass"] is not None:
        rows["mass"] = f"{report['mass']:.6g}{mass_unit}"
        if report["attached_mass"]:
            rows["mass"] += f", of which {report['attached_mass']:.6g}{mass_unit} is attached"
    if report["first_frequency"] is not None:
        rows["fundamental frequency"] = f"{report['first_frequency']:.5g} Hz"
    if report["finer_than_mesh"]:
        rows["finer than the mesh"] = _format_fine_inputs(assembled.assembly.operators.resolution)
    rows |= device_rows(report, units)
    rows |= psd_fit_rows(report["spectra"])
    if report["method"] is not None:
        rows["method"] = f"{report['method']} ({report['method_reason']})"
    rows["memory"] = f"about {report['memory_gb']:.2g} GB"
    return rows


def _format_fine_inputs(resolution: ResolutionLog) -> str:
    """List the inputs that are finer than the mesh, and say which components of σ are meant."""
    entries = []
    for key, components in resolution.finer_than_mesh.items():
        # An entry of a list of σ names its component already.
        if not components or key.endswith("]"):
            entries.append(key)
        elif len(components) == 1:
            entries.append(f"{key} (i = {components[0]})")
        else:
            entries.append(f"{key} ({len(components)} components, from i = {min(components)})")
    return ", ".join(entries)


def _tag_rows(tags: list[Tag], descriptions: list[JsonObject]) -> Rows:
    """List the tags of each kind with their sizes. The row of node tags is left out if empty."""
    rows = {"cell tags": "none", "facet tags": "none"}
    for kind in ("cell", "facet", "node"):
        entries = [
            f"{tag}: {description['count']}"
            for tag, description in zip(tags, descriptions, strict=True)
            if description["kind"] == kind
        ]
        if entries:
            rows[f"{kind} tags"] = ", ".join(entries)
    return rows
