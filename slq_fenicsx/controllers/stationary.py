"""The time-invariant controller: a state-space system in continuous or in discrete time."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab
from slq_fenicsx.controllers.arrays import as_real_array, as_real_scalar
from slq_fenicsx.controllers.wiring import (
    ANY_QUANTITY,
    NAME_VARIABLES,
    NamedDevices,
    require_variables,
)
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.signals.channels import Channels, default_name
from slq_fenicsx.signals.lti import LTISystem

#: The value of the variable `format` in the file of a time-invariant controller.
FORMAT = 2
_REQUIRED_VARIABLES = ("A", "B", "C", "D", "tau")
#: The variables of that file which hold the attributes of the same names.
VARIABLES = (*_REQUIRED_VARIABLES, "delay", "saturation")
# A distance from a pole at the frequency 0, relative to the fastest pole, that keeps eight digits.
_NEAR_ZERO = 1e-8
# With a larger condition number, a few roundings of the coefficients could put a pole at 0.
_SINGULAR_CONDITION = 1e15


class StationaryController(NamedDevices):
    """A linear time-invariant output feedback controller, from q readings y to p controls u.

        ẋ = A x + B y            in continuous time, or
        xₙ₊₁ = A xₙ + B yₙ       in discrete time, and
        u = C x + D y.

    No further sign is applied, so the convention is positive feedback. `design` computes such a
    controller, and `Controller.load` reads one from a file. Each argument is kept as an attribute.

    Args:
        A: The state matrix, shape (n, n). It may be empty, for a static gain.
        B: The input matrix, shape (n, q).
        C: The output matrix, shape (p, n).
        D: The feedthrough matrix, shape (p, q), or 0. It must be zero in continuous time.
        tau: The sample time, or 0 for continuous time.
        actuator_names: The names of the p actuators, in the order of the controls.
        sensor_names: The names of the q sensors, in the order of the readings.
        sensor_quantities: The quantity that each sensor reads, such as "velocity".
        delay: The number of samples from reading yₙ to applying uₙ. It is not in the matrices, so
            the caller of `step` must provide it.
        saturation: The magnitude at which each control is clipped: shape (p,), or one number for
            all. Infinity means no clipping.

    Raises:
        InputError: If the shapes do not match, an entry is not finite, or a continuous-time
            controller has a delay or a feedthrough.

    Example:
        The step response of a first-order controller that is sampled at 1 kHz:

        >>> controller = slq.StationaryController(
        ...     A=[[0.5]],
        ...     B=[[1.0]],
        ...     C=[[-2.0]],
        ...     D=0,
        ...     tau=1e-3,
        ...     actuator_names=["shaker"],
        ...     sensor_names=["laser"],
        ...     sensor_quantities=["velocity"],
        ... )
        >>> [controller.step([1.0]).item() for _ in range(4)]
        [0.0, -2.0, -3.0, -3.5]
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
        self.tau = checks.non_negative("tau", tau)
        self.delay = checks.integer("delay", delay, 0, limits.DELAY_SAMPLES)
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        order = len(np.atleast_1d(as_real_array("A", A)))
        checks.integer("A (order)", order, 0, limits.EVALUATED_CONTROLLER_ORDER)
        self.A = _as_matrix("A", A, order, order)
        self.B = _as_matrix("B", B, order, q)
        self.C = _as_matrix("C", C, p, order)
        self.D = _as_feedthrough(D, p, q)
        self.saturation = _as_saturation(saturation, p)

        is_continuous = self.tau == 0
        if is_continuous and self.delay:
            raise InputError("delay: counts samples, and so needs a tau above 0")
        if is_continuous and self.D.any():
            raise InputError(
                "D: must be zero in continuous time, or the sensors' white noise would reach the "
                "actuators at infinite cost; add a low-pass filter, or give a sample time"
            )
        self.reset()

    def __repr__(self) -> str:
        timing = f"sample time {self.tau:g}, delay {self.delay}" if self.tau else "continuous time"
        devices = self._describe_device_counts()
        return f"<{type(self).__name__}: order {len(self.A)}, {timing}, {devices}>"

    def reset(self) -> None:
        """Set the state x to zero."""
        self._state = np.zeros(len(self.A))

    def step(self, readings: ArrayLike) -> Array:
        """Compute the controls of one sample, and advance the state.

        Args:
            readings: The readings yₙ, shape (q,).

        Returns:
            The controls uₙ, clipped at `saturation`, shape (p,). The caller is to apply them
            `delay` samples later.

        Raises:
            InputError: If the controller is in continuous time, or the readings are not q finite
                numbers.
        """
        if not self.tau:
            raise InputError(
                "step: a continuous controller has no steps; design it with a sample_time"
            )
        y = self._check_readings(readings)
        x = self._state
        self._state = self.A @ x + self.B @ y
        u = self.C @ x + self.D @ y
        return u.clip(-self.saturation, self.saturation)

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the controller to a MATLAB file, which `Controller.load` reads.

        Args:
            file: The path of the file. An existing file is replaced atomically.

        Raises:
            SlqError: If the file cannot be written.
        """
        numbers = {name: np.asarray(getattr(self, name), dtype=float) for name in VARIABLES}
        if np.isinf(self.saturation).all():
            del numbers["saturation"]
        matlab.write(Path(file), {"format": float(FORMAT), **numbers, **self._name_variables()})

    def save_c(self, file: str | os.PathLike[str], prefix: str = "slq") -> None:
        """Write a discrete-time controller as a self-contained C99 header.

        It warns if the controller's numbers overflow or underflow a float, or if rounding to single
        precision changes the frequency response or the stability.

        Args:
            file: The path of the header.
            prefix: The start of all identifiers in the header: a letter, and up to 30 further
                letters, digits or underscores.

        Raises:
            InputError: If the controller is in continuous time, the prefix is invalid, or the file
                cannot be written.
        """
        from slq_fenicsx.controllers.header import CHeader

        header = CHeader.from_controller(as_lti(self), self.tau)
        header.warn_if_single_precision_is_inaccurate(self.saturation)
        source = header.source_code(prefix, self, self.delay, self.saturation)
        try:
            Path(file).write_text(source, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {file}: {error.strerror}") from None


def as_lti(controller: StationaryController) -> LTISystem:
    """Return the controller's present matrices, which the user may have changed, as a system."""
    return LTISystem(controller.A, controller.B, controller.C, controller.D)


def static_gain(controller: StationaryController) -> Array:
    """The gain from each reading to each control at the frequency 0, infinite for an integral."""
    A, B, C, D = as_lti(controller)
    identity = np.eye(len(A))
    shifted = identity - A if controller.tau else -A
    if not _is_singular(shifted, np.abs(A)):
        return np.asarray(D + C @ np.linalg.solve(shifted, B))
    # Beside a pole at the frequency 0, a gain that has it doubles as the distance halves.
    distance = _NEAR_ZERO * (np.abs(shifted).max() or 1.0)
    far = D + C @ np.linalg.solve(shifted + 2 * distance * identity, B)
    near = D + C @ np.linalg.solve(shifted + distance * identity, B)
    return np.where(np.abs(near) > 1.5 * np.abs(far), np.copysign(np.inf, near), 2 * near - far)


def _is_singular(matrix: Array, magnitudes: Array) -> bool:
    """Whether the round-off of numbers of these magnitudes, in its entries, could make it singular.

    The test is the Bauer-Skeel condition number, which does not depend on the states' units.
    """
    try:
        amplification = np.abs(np.linalg.inv(matrix)) @ magnitudes
        condition = np.abs(np.linalg.eigvals(amplification)).max(initial=0.0)
    except np.linalg.LinAlgError:
        return True
    return bool(condition > _SINGULAR_CONDITION)


def effective_saturation(controller: StationaryController, channels: Channels) -> Array:
    """Each actuator's saturation: the problem's if it has one, and else the controller's own.

    A warning says so where both have one, and they differ.
    """
    for actuator, own in zip(channels.actuators, controller.saturation, strict=True):
        if np.isfinite([actuator.saturation, own]).all() and actuator.saturation != own:
            warn(
                f"actuators.saturation: {actuator.name!r} is clipped at the problem's "
                f"{actuator.saturation:g} here, and not at the controller's own {own:g}"
            )
    return np.where(np.isfinite(channels.saturation), channels.saturation, controller.saturation)


def from_variables(variables: dict[str, Any]) -> StationaryController:
    """Build a time-invariant controller from the variables of a MATLAB file.

    Only A, B, C, D and tau are required. Devices without names get default names, which match the
    devices of a plant by position.
    """
    require_variables(variables, _REQUIRED_VARIABLES)
    A, B, C, D = (np.atleast_2d(as_real_array(name, variables[name])) for name in "ABCD")
    if A.size:
        # D may be a scalar 0, so it does not show the numbers of devices.
        p = C.size // len(A)
        q = B.size // len(A)
    else:
        p, q = D.shape

    names = {
        name: matlab.as_strings(name, variables[name])
        for name in NAME_VARIABLES
        if name in variables
    }
    actuator_names = names.get("actuator_names", [default_name("actuator", k) for k in range(p)])
    sensor_names = names.get("sensor_names", [default_name("sensor", k) for k in range(q)])
    sensor_quantities = names.get("sensor_quantities", [ANY_QUANTITY] * len(sensor_names))
    stored_delay = as_real_scalar("delay", variables.get("delay", 0))
    delay = checks.integer("delay", stored_delay, 0, limits.DELAY_SAMPLES)
    return StationaryController(
        A,
        B,
        C,
        D,
        tau=as_real_scalar("tau", variables["tau"]),
        actuator_names=actuator_names,
        sensor_names=sensor_names,
        sensor_quantities=sensor_quantities,
        delay=delay,
        saturation=variables.get("saturation", np.inf),
    )


def _as_saturation(given: Any, actuator_count: int) -> Array:
    values = np.ravel(given)
    is_real = values.dtype.kind in "iuf"
    if not is_real or values.size not in (1, actuator_count) or not (values > 0).all():
        raise InputError(f"saturation: must be one positive number, or {actuator_count}")
    return np.resize(values, actuator_count).astype(np.float64)


def _as_feedthrough(given: ArrayLike, rows: int, columns: int) -> Array:
    """Convert D to its shape. As in MATLAB, a scalar 0 stands for a zero matrix."""
    values = as_real_array("D", given)
    if values.size == 1 and not values.any():
        return np.zeros((rows, columns))
    return _as_matrix("D", values, rows, columns)


def _as_matrix(key: str, given: ArrayLike, rows: int, columns: int) -> Array:
    """Convert a matrix to its shape. A vector may stand for a row or a column, and [] for none."""
    values = as_real_array(key, given)
    size = rows * columns
    if values.size == size == 0:
        return np.zeros((rows, columns))
    is_row_or_column = size == max(rows, columns)
    is_matching_vector = values.ndim < 2 and values.size == size and is_row_or_column
    if values.shape != (rows, columns) and not is_matching_vector:
        raise InputError(
            f"{key}: has the shape {values.shape}, but the order and the names of the actuators "
            f"and sensors call for {(rows, columns)}"
        )
    return values.reshape(rows, columns)
