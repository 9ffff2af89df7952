"""Descriptions of the supports and devices of a problem, as JSON and as rows for the terminal."""

import math

import numpy as np

from slq_fenicsx.case.schema import Case
from slq_fenicsx.cli.console import Rows
from slq_fenicsx.cli.units import Units
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.output.record import JsonObject, describe_psd_fits
from slq_fenicsx.signals.channels import Channel


def count_supports(problem: CheckedProblem) -> JsonObject:
    """Count the facets under each boundary condition, and the supported points. Collective."""
    supports = problem.supports
    boundary = problem.boundary
    fixed_but_not_clamped = np.setdiff1d(supports.fixed, supports.clamped)
    supported = np.concatenate([supports.fixed, supports.clamped, supports.guided])
    is_owned_vertex = supports.vertices < problem.mesh.topology.index_map(0).size_local
    owned_vertex_count = int(np.count_nonzero(is_owned_vertex))
    # Supported facets may lie inside the mesh, and those are no part of its boundary.
    supported_exterior = supported[boundary.is_exterior(supported)]
    return {
        "fixed": boundary.count_facets(fixed_but_not_clamped),
        "clamped": boundary.count_facets(supports.clamped),
        "guided": boundary.count_facets(supports.guided),
        "free": boundary.count_facets() - boundary.count_facets(supported_exterior),
        "points": len(supports.point_supports) + problem.comm.allreduce(owned_vertex_count),
        "by_default": supports.is_fixed_by_default,
    }


def format_supports(counts: JsonObject, case: Case) -> str:
    """Put the result of `count_supports` in a line, with the regions that the case names."""
    is_bending = bool(case.plate or case.beam)
    fixed_wording = "simply supported" if is_bending else "Dirichlet"
    wordings = {
        "fixed": fixed_wording + _format_region(case.boundary.fixed),
        "clamped": "clamped" + _format_region(case.boundary.clamped),
        "guided": "guided" + _format_region(case.boundary.guided),
        "free": "free" if is_bending else "natural (Neumann or absorbing)",
    }
    parts = [
        f"{counts[kind]:,} facet(s) {wording}" for kind, wording in wordings.items() if counts[kind]
    ]
    if counts["points"]:
        parts.append(f"{counts['points']:,} point(s)")
    line = ", ".join(parts) or "nothing"
    if counts["by_default"]:
        line += "; that is only the default, since no support is given"
    return line


def _format_region(region: str | int | list[str | int] | None) -> str:
    if isinstance(region, list):
        region = ", ".join(map(str, region))
    return "" if region in (None, "none") else f" ({region})"


def describe_devices(assembly: Assembly) -> JsonObject:
    """Describe the piezoelectric actuators, the filters and the fitted PSDs of a problem."""
    problem = assembly.problem
    moments_per_volt = {
        actuator.name: assembly.device_loads.moment_per_volt(actuator)
        for actuator in problem.actuators
        if actuator.is_voltage_driven
    }
    return {
        "moments_for_a_volt": moments_per_volt,
        "filters": _describe_filters(problem),
        "spectra": describe_psd_fits(problem.channels),
    }


def _describe_filters(problem: CheckedProblem) -> list[JsonObject]:
    """Describe each filter that has states and was given as a formula, not fitted to a PSD."""
    devices_by_kind = {
        "actuator": problem.actuators,
        "disturbance": problem.disturbances,
        "sensor": problem.sensors,
        "goal": problem.goals,
    }
    return [
        {
            "kind": kind,
            "name": device.name,
            "order": device.channel.filter.order,
            "corners": device.channel.filter.corner_frequencies,
        }
        for kind, devices in devices_by_kind.items()
        for device in devices
        if device.channel.filter.order and not device.channel.psd_fit
    ]


def device_rows(description: JsonObject, units: Units) -> Rows:
    """Format the moments and the filters from the result of `describe_devices`."""
    rows = {}
    for name, moment in description["moments_for_a_volt"].items():
        rows[f"bending moment of {name}"] = f"{moment:.4g}{units.of_piezo_moment()} per volt"
    for entry in description["filters"]:
        name = entry["name"]
        # A default name, such as "sensor 0", already says what kind of device it is.
        if not name.startswith(entry["kind"]):
            name = f"{entry['kind']} {name}"
        corners = ", ".join(f"{corner:g}" for corner in entry["corners"])
        rows[f"filter of {name}"] = f"order {entry['order']}, corner frequencies {corners} Hz"
    return rows


def psd_fit_rows(fits: list[JsonObject]) -> Rows:
    """Format the result of `describe_psd_fits`: how well each filter matches its PSD table."""
    return {
        f"PSD of {fit['name']}": (
            f"order {fit['order']}, within {fit['error_db']:.2f} dB of the table; RMS "
            f"{fit['table_rms']:.4g} in the table, and {fit['rms']:.4g} with the filter's tails"
        )
        for fit in fits
    }


def format_limit(channel: Channel, unit: str) -> str:
    """Format the limit on a channel's RMS, to follow that RMS. Without a limit it is empty."""
    return f" (limit {channel.limit:g}{unit})" if math.isfinite(channel.limit) else ""
