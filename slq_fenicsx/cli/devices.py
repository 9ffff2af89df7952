"""Rows for the terminal that say what holds a structure, and what its devices are."""

from typing import Any

import numpy as np

from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.output.record import spectra_facts
from slq_fenicsx.signals.channels import Channels


def held_facts(problem: CheckedProblem) -> dict[str, Any]:
    """Counts of facets, but for the points."""
    supports = problem.supports
    count = problem.boundary.count
    held = np.concatenate([supports.fixed, supports.clamped, supports.guided])
    vertices = supports.vertices < problem.mesh.topology.index_map(0).size_local
    return {
        "fixed": count(np.setdiff1d(supports.fixed, supports.clamped)),
        "clamped": count(supports.clamped),
        "guided": count(supports.guided),
        "free": count() - count(held[problem.boundary.is_outer(held)]),
        "points": len(supports.posts) + problem.comm.allreduce(int(vertices.sum())),
        "by_default": supports.by_default,
    }


def held_row(facts: dict[str, Any], case: Case) -> str:
    words = {"fixed": "simply supported" if case.plate or case.beam else "fixed"}
    parts = []
    for kind in filter(facts.get, ("fixed", "clamped", "guided", "free")):
        stated = getattr(case.boundary, kind, None)
        stated = ", ".join(map(str, stated)) if isinstance(stated, list) else stated
        where = "" if stated in (None, "none") else f" ({stated})"
        parts.append(f"{facts[kind]:,} facet(s) {words.get(kind, kind)}{where}")
    parts += [f"{facts['points']:,} point(s)"] * bool(facts["points"])
    default = "; that is only the default, since no support is given" * facts["by_default"]
    return (", ".join(parts) or "nothing") + default


def device_facts(assembly: Assembly) -> dict[str, Any]:
    problem = assembly.problem
    kinds = ("actuator", "disturbance", "sensor", "goal")
    return {
        "moments_for_a_volt": {
            d.name: assembly.loads.moment(d) for d in problem.actuators if d.in_volts
        },
        "filters": [
            {
                "kind": kind,
                "name": d.name,
                "order": d.channel.filter.order,
                "corners": d.channel.filter.corners,
            }
            for kind in kinds
            for d in getattr(problem, f"{kind}s")
            if d.channel.filter.order and not d.channel.fit
        ],
        "spectra": spectra_facts(problem.channels),
    }


def device_rows(facts: dict[str, Any]) -> dict[str, str]:
    rows = {
        f"moment of {name}": f"{moment:.4g} for a volt"
        for name, moment in facts["moments_for_a_volt"].items()
    }
    for one in facts["filters"]:
        name = (
            one["name"] if one["name"].startswith(one["kind"]) else f"{one['kind']} {one['name']}"
        )
        corners = ", ".join(f"{corner:g}" for corner in one["corners"])
        rows[f"filter of {name}"] = f"order {one['order']}, corners at the frequencies {corners}"
    return rows


def fitted_spectra(channels: Channels) -> dict[str, str]:
    return {
        f"spectrum of {one['name']}": (
            f"order {one['order']}, within {one['error_db']:.2f} dB of the table; RMS "
            f"{one['rms']:.4g}, and the table's {one['table_rms']:.4g}"
        )
        for one in spectra_facts(channels)
    }
