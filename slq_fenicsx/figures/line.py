"""Figures of path 0 on a mesh along the x axis: space-time surfaces, and profiles."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.frames import nodes_along_x
from slq_fenicsx.figures.style import (
    LABELS,
    UNCONTROLLED,
    legend_below,
    panel_grid,
    save,
    wrapped_panels,
)
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES

# The fields that are displacements, and so share one scale.
_DISPLACEMENTS = ("uncontrolled_displacement", "displacement", "target")
# All fields, in the order of their panels.
_FIELD_ORDER = (*_DISPLACEMENTS, "velocity", "control")
# Profiles are drawn at the ends of this many equal parts of the horizon.
_PROFILE_COUNT = 4
# A surface is sampled on at most this many lines in each direction, to keep drawing fast.
_SURFACE_RESOLUTION = 120


def draw_line(times: Array, grids: list[Any], folder: Path) -> None:
    """Write surfaces.png and profiles.png, from a pyvista grid for each time."""
    x, nodes = nodes_along_x(grids[0])
    # Each field has shape (times, nodes).
    fields = {}
    for name in _FIELD_ORDER:
        if name in grids[0].point_data:
            fields[name] = np.array([grid[name][nodes] for grid in grids])
    for name in ("target", "control"):
        if not fields[name].any():
            del fields[name]
    _draw_surfaces(x, times, fields, folder / "surfaces.png")
    _draw_profiles(x, times, fields, folder / "profiles.png")


def _draw_surfaces(x: Array, times: Array, fields: dict[str, Array], file: Path) -> None:
    """Draw each field as a surface over space and time."""
    rows = 2 if len(fields) > 3 else 1
    figure, all_axes = wrapped_panels(
        count=len(fields),
        max_columns=math.ceil(len(fields) / rows),
        title="Path 0",
        panel_size=(4.6, 4.0),
        subplot_kw={"projection": "3d"},
    )
    displacements = [values for name, values in fields.items() if name in _DISPLACEMENTS]
    x_grid, time_grid = np.meshgrid(x, times)
    for axes, (name, values) in zip(all_axes, fields.items(), strict=True):
        limit = _symmetric_limit(displacements if name in _DISPLACEMENTS else [values])
        axes.plot_surface(
            x_grid,
            time_grid,
            values,
            cmap="RdBu_r",
            vmin=-limit,
            vmax=limit,
            rcount=_SURFACE_RESOLUTION,
            ccount=_SURFACE_RESOLUTION,
            linewidth=0.1,
            edgecolor="0.3",
        )
        axes.set(xlabel="x", ylabel="t", title=LABELS[name], zlim=(-limit, limit))
        axes.locator_params(nbins=4)
        axes.set_box_aspect(None, zoom=0.9)
    save(figure, file)


def _symmetric_limit(fields: list[Array]) -> float:
    """Return the limit of a scale that is centred on zero and holds all these fields."""
    largest = max(float(np.abs(field).max(initial=0.0)) for field in fields)
    return largest or 1.0


def _draw_profiles(x: Array, times: Array, fields: dict[str, Array], file: Path) -> None:
    """Draw displacement, velocity and control along x, with a column for each of a few times."""
    fractions = np.arange(1, _PROFILE_COUNT + 1) / _PROFILE_COUNT
    frames = np.unique(np.ceil((len(times) - 1) * fractions).astype(int))
    quantities = [name for name in QUANTITIES if name in fields]
    figure, grid = panel_grid(
        len(quantities), len(frames), "Profiles of path 0", (3.2, 2.5), sharex=True, sharey="row"
    )
    for row, name in zip(grid, quantities, strict=True):
        for axes, frame in zip(row, frames, strict=True):
            axes.plot(x, fields[name][frame], label=LABELS[name])
            if name == "displacement":
                _plot_comparisons(axes, x, fields, frame)
                axes.set_title(f"t = {times[frame]:.4g}")
            axes.set(xlabel="x", ylabel=LABELS[name])
            axes.label_outer()
    legend_below(figure, grid[0, 0], columns=3)
    save(figure, file)


def _plot_comparisons(axes: Any, x: Array, fields: dict[str, Array], frame: int) -> None:
    """Add the target and the uncontrolled displacement to a profile, where the run has them."""
    if "target" in fields:
        axes.plot(x, fields["target"][frame], "k--", linewidth=1, label=LABELS["target"])
    if "uncontrolled_displacement" in fields:
        axes.plot(x, fields["uncontrolled_displacement"][frame], **UNCONTROLLED)
