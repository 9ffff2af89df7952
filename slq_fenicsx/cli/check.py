"""`slq check`"""

import json
from argparse import Namespace

import numpy as np

from slq_fenicsx.case.building import build_job, build_untimed, read_case
from slq_fenicsx.case.schema import Case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.devices import device_facts, device_rows, fitted_spectra, held_facts, held_row
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.forms import measure
from slq_fenicsx.fem.points import assign_points
from slq_fenicsx.linalg.ksp import checked_options
from slq_fenicsx.model.problem import checked
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.memory import GB
from slq_fenicsx.solvers.spectrum import TOLERANCE, first_elastic_mode
from slq_fenicsx.system.body import Body


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    case = read_case(comm, options.case, options.set, timed=False)
    assembly: Assembly
    if _is_for_solve(case):
        job = build_job(comm, case)
        assembly = job.prepared.discrete
        named = job.tags
        plan = job.prepared.plan
        memory = job.prepared.memory
    else:
        problem, named = build_untimed(comm, case)
        assign_points(problem.mesh, case.output.probes)
        assembly = Assembly(checked(problem), checked_options(case.solver.petsc))
        plan = None
        assembly.with_steady_noise(case.solver.projection)
        memory = assembly.memory + assembly.solvers.factor_bytes
    mesh = assembly.problem.mesh
    attached = float(assembly.operators.attachments.masses.sum())
    weighs = case.plate or case.beam or case.medium.density != 1 or attached
    dimension = mesh.topology.dim
    tags = [
        {
            "kind": {dimension: "cell", dimension - 1: "facet"}.get(tag.dimension, "node"),
            "dimension": tag.dimension,
            "number": tag.number,
            "name": tag.name,
            "count": comm.allreduce(
                int(np.sum(tag.entities < mesh.topology.index_map(tag.dimension).size_local))
            ),
        }
        for tag in named
    ]
    facts = {
        "dimension": dimension,
        "geometric_dimension": mesh.geometry.dim,
        "cell_type": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(dimension).size_global,
        "dofs": assembly.space.size,
        "measure": measure(mesh),
        "tags": tags,
        "mass": measure(mesh, assembly.operators.medium.density) + attached if weighs else None,
        "attached_mass": attached,
        "held": held_facts(assembly.problem),
        **device_facts(assembly),
        "first_frequency": _first_frequency(assembly.plant.body) if weighs else None,
        "method": plan and plan.method,
        "method_reason": plan and plan.reason,
        "memory_gb": memory / GB,
        "warnings": console.warnings,
    }
    if options.json:
        console.say(json.dumps(facts, indent=2))
        return
    listed = {
        f"{kind} tags": ", ".join(
            f"{tag}: {entry['count']}"
            for tag, entry in zip(named, tags, strict=True)
            if entry["kind"] == kind
        )
        or (None if kind == "node" else "none")
        for kind in ("cell", "facet", "node")
    }
    console.table(
        {
            "mesh": f"{facts['cells']:,} {facts['cell_type']} cells in {mesh.geometry.dim}D",
            ("length", "area", "volume")[dimension - 1]: f"{facts['measure']:.6g}",
            "free unknowns": f"{facts['dofs']:,}",
            **listed,
            "held": held_row(facts["held"], case),
            "mass": facts["mass"]
            and f"{facts['mass']:.6g}" + f", of which {attached:.6g} is attached" * bool(attached),
            "first frequency": facts["first_frequency"] and f"{facts['first_frequency']:.5g}",
            **device_rows(facts),
            **fitted_spectra(assembly.problem.channels),
            "method": plan and f"{plan.method} ({plan.reason})",
            "memory": f"about {facts['memory_gb']:.2g} GB",
        }
    )


def _is_for_solve(case: Case) -> bool:
    """One that only `design` takes may still have a [time], to run its controller."""
    devices = (*case.actuators, *case.sensors, *case.disturbances)
    has_hardware = case.goals or any(d.filter is not None for d in devices)
    has_hardware = has_hardware or any(d.kind == "base" or d.spectrum for d in case.disturbances)
    is_priced = case.cost.alpha or not any(a.limit for a in case.actuators)
    return bool(case.time and is_priced and (case.control.controller or not has_hardware))


def _first_frequency(body: Body) -> float:
    """After those of any rigid motions."""
    lowest = first_elastic_mode(body)
    if lowest.error(body) > TOLERANCE:
        warn("mesh: is so fine that rounding spoils its first frequency; use a coarser one")
    return float(np.sqrt(lowest.eigenvalues[-1]) / (2 * np.pi))
