"""The fields of solution.pvd, read with pyvista."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError


def read_frames(file: Path, most: int, spread: bool = True) -> tuple[Array, list[Any]]:
    """The times and grids of at most `most` of a run's steps: evenly spread, or the first."""
    reader = pyvista.get_reader(file)
    grids = []
    times = np.array(reader.time_values)
    times = times if spread else times[:most]
    times = times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]
    for time in times:
        reader.set_active_time_value(float(time))
        grids.append(reader.read()[0])
        if not grids[-1].point_data.keys():
            raise InputError(f"{file}: the piece for t = {time:g} is damaged")
    return times, grids
