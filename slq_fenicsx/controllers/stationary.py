"""A controller that runs for ever: a few states, in continuous time or for a sample time."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab
from slq_fenicsx.controllers.wiring import ANY, NAMES, NamedDevices, number, real
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.channels import default_name
from slq_fenicsx.signals.lti import LTISystem

FORMAT = 2
VARIABLES = ("A", "B", "C", "D", "tau", "delay", "saturation")


class StationaryController(NamedDevices):
    """ẋ or xₙ₊₁ = Ax + By, and u = Cx + Dy, from the readings y to the controls u.

    Attributes:
        tau: The sample time, and 0 in continuous time.
        delay: uₙ is to act so many samples after yₙ is read. The matrices do not hold that.
        actuator_names: Of the controls.
        sensor_names: Of the readings.
        sensor_quantities: For each sensor, what it reads.
        saturation: The size at which each control is clipped, which may be infinite.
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
        saturation: ArrayLike = np.inf,
    ) -> None:
        super().__init__(actuator_names, sensor_names, sensor_quantities)
        self._check_quantities()
        self.tau = checks.not_negative("tau", tau)
        self.delay = checks.integer("delay", delay, 0, limits.DELAY)
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        n = len(np.atleast_1d(real("A", A)))
        checks.integer("A (order)", n, 0, limits.JUDGED_ORDER)
        self.A = _shaped("A", A, n, n)
        self.B = _shaped("B", B, n, q)
        self.C = _shaped("C", C, p, n)
        self.D = _shaped("D", D, p, q)
        self.saturation = _saturation(saturation, p)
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
        y = self._checked_readings(readings)
        x = self._state
        self._state = self.A @ x + self.B @ y
        return (self.C @ x + self.D @ y).clip(-self.saturation, self.saturation)

    def save(self, file: str | os.PathLike[str]) -> None:
        """As a MATLAB file. An existing one is replaced whole, or not at all."""
        numbers = {name: np.asarray(getattr(self, name), dtype=float) for name in VARIABLES}
        if np.isinf(self.saturation).all():
            del numbers["saturation"]
        matlab.write(Path(file), {"format": float(FORMAT), **numbers, **self._cells()})

    def save_c(self, file: str | os.PathLike[str], prefix: str = "slq") -> None:
        """As one header of C99, all of whose names start with the prefix."""
        from slq_fenicsx.controllers.header import Header

        header = Header.of(as_lti(self), self.tau)
        header.warn_if_spoilt()
        text = header.text(prefix, self, self.delay, self.saturation)
        try:
            Path(file).write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from None


def as_lti(controller: StationaryController) -> LTISystem:
    """The controller's present matrices, which its user may have changed, as an LTI system."""
    return LTISystem(controller.A, controller.B, controller.C, controller.D)


def from_variables(content: dict[str, Any]) -> StationaryController:
    """Devices without names go by their positions."""
    if missing := [name for name in VARIABLES[:5] if name not in content]:
        raise InputError(f"is not a controller of slq: it lacks {', '.join(missing)}")
    A, B, C, D = (np.atleast_2d(real(name, content[name])) for name in "ABCD")
    p, q = (C.size // len(A), B.size // len(A)) if A.size else D.shape
    names: dict[str, Any] = {
        name: matlab.texts(name, content[name]) for name in NAMES if name in content
    }
    names.setdefault("actuator_names", [default_name("actuator", k) for k in range(p)])
    names.setdefault("sensor_names", [default_name("sensor", k) for k in range(q)])
    names.setdefault("sensor_quantities", [ANY] * len(names["sensor_names"]))
    delay = checks.integer("delay", number({"delay": 0} | content, "delay"), 0, limits.DELAY)
    saturation = content.get("saturation", np.inf)
    return StationaryController(
        A, B, C, D, number(content, "tau"), delay=delay, saturation=saturation, **names
    )


def _saturation(given: Any, count: int) -> Array:
    values = np.ravel(given)
    if values.dtype.kind not in "iuf" or values.size not in (1, count) or not (values > 0).all():
        raise InputError(f"saturation: must be one positive number, or {count}")
    return np.resize(values, count).astype(np.float64)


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
