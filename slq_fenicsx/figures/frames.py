"""Reading the frames of a ParaView collection (.pvd) as pyvista grids."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError


def read_spread_frames(file: Path, max_frames: int) -> tuple[Array, list[Any]]:
    """Return the times and grids of at most `max_frames` frames, spread evenly over the run."""
    reader = pyvista.get_reader(file)
    all_times = np.array(reader.time_values)
    nearest_frames = np.linspace(0, len(all_times) - 1, max_frames).round().astype(int)
    times = all_times[np.unique(nearest_frames)]
    return times, [_read_frame(reader, file, time) for time in times]


def read_first_frames(file: Path, count: int) -> list[Any]:
    """Return the grids of the first `count` frames."""
    reader = pyvista.get_reader(file)
    return [_read_frame(reader, file, time) for time in reader.time_values[:count]]


def nodes_along_x(grid: Any) -> tuple[Array, Indices]:
    """Return a 1D grid's sorted coordinates and their nodes, without copies that ranks share."""
    return np.unique(grid.points[:, 0], return_index=True)


def _read_frame(reader: Any, file: Path, time: float) -> Any:
    reader.set_active_time_value(float(time))
    grid = reader.read()[0]
    # VTK does not raise for a damaged piece, but returns it without data.
    if not grid.point_data.keys():
        raise InputError(f"{file}: the piece for t = {time:g} is damaged")
    return grid
