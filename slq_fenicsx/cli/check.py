"""`slq check`"""

import json
from argparse import Namespace

import numpy as np

from slq_fenicsx.case.loading import build_job, read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.fem.forms import measure
from slq_fenicsx.runtime.memory import GB


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    job = build_job(comm, read_case(comm, options.case, options.set))
    mesh, plan = job.prepared.problem.mesh, job.prepared.plan
    dimension = mesh.topology.dim
    tags = [
        {
            "kind": "cell" if tag.dimension == dimension else "facet",
            "dimension": tag.dimension,
            "number": tag.number,
            "name": tag.name,
            "count": comm.allreduce(
                int(np.sum(tag.entities < mesh.topology.index_map(tag.dimension).size_local))
            ),
        }
        for tag in job.tags
    ]
    facts = {
        "dimension": dimension,
        "geometric_dimension": mesh.geometry.dim,
        "cell_type": mesh.topology.cell_name(),
        "cells": mesh.topology.index_map(dimension).size_global,
        "dofs": job.prepared.discrete.space.size,
        "measure": measure(mesh),
        "tags": tags,
        "method": plan.method,
        "method_reason": plan.reason,
        "memory_gb": job.prepared.memory / GB,
        "warnings": console.warnings,
    }
    if options.json:
        console.say(json.dumps(facts, indent=2))
        return
    listed = {
        f"{kind} tags": ", ".join(
            f"{tag}: {entry['count']}"
            for tag, entry in zip(job.tags, tags, strict=True)
            if entry["kind"] == kind
        )
        or "none"
        for kind in ("cell", "facet")
    }
    console.table(
        {
            "mesh": f"{facts['cells']:,} {facts['cell_type']} cells in {mesh.geometry.dim}D",
            ("length", "area", "volume")[dimension - 1]: f"{facts['measure']:.6g}",
            "free unknowns": f"{facts['dofs']:,}",
            **listed,
            "method": f"{plan.method} ({plan.reason})",
            "memory": f"about {facts['memory_gb']:.2g} GB",
        }
    )
