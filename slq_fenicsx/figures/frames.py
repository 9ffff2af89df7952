"""The fields of solution.pvd, read with pyvista."""

from pathlib import Path
from typing import Any

import numpy as np
import pyvista

from slq_fenicsx.errors import InputError


class Frames:
    """At most `most` of a run's time steps, evenly spread. Each is read when it is asked for."""

    def __init__(self, file: Path, most: int) -> None:
        self._file, self._reader = file, pyvista.get_reader(file)
        times = np.array(self._reader.time_values)
        self.times = times[np.unique(np.linspace(0, len(times) - 1, most).round().astype(int))]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Any:
        self._reader.set_active_time_value(float(self.times[index]))
        grid = self._reader.read()[0]
        if "displacement" not in grid.point_data:
            raise InputError(f"{self._file}: the piece for t = {self.times[index]:g} is damaged")
        return grid
