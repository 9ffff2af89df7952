"""A controller that runs for ever: a few states, in continuous time or for a sample time."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab
from slq_fenicsx.controllers.wiring import NAMES, Wired, number, real
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError

FORMAT = 2
VARIABLES = ("A", "B", "C", "D", "tau", "delay")


class StationaryController(Wired):
    """ẋ or xₙ₊₁ = Ax + By, and u = Cx + Dy, from the readings y to the controls u.

    Attributes:
        tau: The sample time, and 0 in continuous time.
        delay: uₙ is to act so many samples after yₙ is read. The matrices do not hold that.
        actuator_names: Of the controls.
        sensor_names: Of the readings.
        sensor_quantities: For each sensor, what it reads.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike,
        tau: float,
        actuator_names: Sequence[str],
        sensor_names: Sequence[str],
        sensor_quantities: Sequence[str],
        delay: int = 0,
    ) -> None:
        super().__init__(actuator_names, sensor_names, sensor_quantities)
        self._check_quantities()
        self.tau = checks.not_negative("tau", tau)
        self.delay = checks.whole("delay", delay, 0, limits.DELAY)
        p, q, n = len(self.actuator_names), len(self.sensor_names), len(np.atleast_1d(real("A", A)))
        checks.whole("A (order)", n, 0, limits.JUDGED_ORDER)
        self.A, self.B = _shaped("A", A, n, n), _shaped("B", B, n, q)
        self.C, self.D = _shaped("C", C, p, n), _shaped("D", D, p, q)
        if not self.tau and self.delay:
            raise InputError("delay: counts samples, and so needs a tau above 0")
        if not self.tau and self.D.any():
            raise InputError(
                "D: must be zero in continuous time, or the sensors' white noise would reach the "
                "actuators at infinite cost; add a low-pass filter, or give a sample time"
            )
        self.reset()

    def reset(self) -> None:
        """Start again from rest."""
        self._state = np.zeros(len(self.A))

    def step(self, readings: ArrayLike) -> Array:
        """From this sample's readings to its controls, which are to act `delay` samples later."""
        if not self.tau:
            raise InputError(
                "step: a continuous controller has no steps; design it with a sample_time"
            )
        y, x = self._checked_readings(readings), self._state
        self._state = self.A @ x + self.B @ y
        return self.C @ x + self.D @ y

    def save(self, file: str | os.PathLike[str]) -> None:
        """As a MATLAB file. An existing one is replaced whole, or not at all."""
        numbers = {name: np.asarray(getattr(self, name), dtype=float) for name in VARIABLES}
        matlab.write(Path(file), {"format": float(FORMAT), **numbers, **self._cells()})


def from_variables(content: dict[str, Any]) -> StationaryController:
    if missing := [name for name in (*VARIABLES, *NAMES) if name not in content]:
        raise InputError(f"is not a controller of slq: it lacks {', '.join(missing)}")
    names: dict[str, Any] = {name: matlab.texts(name, content[name]) for name in NAMES}
    delay = checks.whole("delay", number(content, "delay"), 0, limits.DELAY)
    A, B, C, D = (content[name] for name in "ABCD")
    return StationaryController(A, B, C, D, number(content, "tau"), delay=delay, **names)


def _shaped(key: str, given: ArrayLike, rows: int, columns: int) -> Array:
    """As in MATLAB, [] is any empty matrix, and 0 any D of zeros."""
    values = real(key, given)
    if values.size == rows * columns == 0 or (key == "D" and values.size == 1 and not values.any()):
        return np.zeros((rows, columns))
    is_vector = values.ndim < 2 and values.size == rows * columns == max(rows, columns)
    if values.shape != (rows, columns) and not is_vector:
        raise InputError(
            f"{key}: has the shape {values.shape}, but the order and the names of the actuators "
            f"and sensors call for {(rows, columns)}"
        )
    return values.reshape(rows, columns)
