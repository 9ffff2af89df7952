"""The finite-horizon controller: a causal affine map from all readings to all controls."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab, stationary
from slq_fenicsx.controllers.arrays import as_real_array, as_real_scalar
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import (
    NAME_VARIABLES,
    NamedDevices,
    check_wiring,
    require_variables,
    with_noun,
)
from slq_fenicsx.linalg.triangular import causal_mask
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.system.sensors import OutputFeedback

#: The value of the variable `format` in the file of a finite-horizon controller.
FORMAT = 1
# A file holds the recursive form u = offset + gain · y − echo · u under these names, if it has one.
_RECURSIVE_VARIABLES = ("stable_offset", "stable_gain", "stable_echo")
_VARIABLES = ("format", "gain", "offset", "tau", "steps", *NAME_VARIABLES, *_RECURSIVE_VARIABLES)

# The relative difference up to which two time steps count as equal. The value is empirical.
_TIME_STEP_TOLERANCE = 1e-9
# The componentwise backward error up to which the two forms in a file count as consistent. It is
# far above rounding error, and otherwise empirical.
_BACKWARD_ERROR_TOLERANCE = 1e-9
# Larger entries are not compared, since their products and sums could overflow.
_NEAR_OVERFLOW = 1e280


class Controller(NamedDevices):
    """A time-varying output feedback controller for a finite horizon of N steps.

    It computes u = offset + gain · y. The vectors u and y stack the p controls and the q readings
    of step 0, then those of step 1, and so on. The controller is valid for the number of steps, the
    time step and the initial state of the problem for which it was computed. It needs no mesh.
    `Solution.controller` returns one, and `Controller.load` reads one from a file.

    Args:
        gain: The block lower triangular gain matrix, shape (N·p, N·q).
        offset: The feedforward term, shape (N·p,).
        tau: The time step τ > 0.
        actuator_names: The names of the p actuators.
        sensor_names: The names of the q sensors.
        sensor_quantities: The quantity that each sensor reads, such as "velocity".
        echo: A strictly block lower triangular feedback of earlier controls, shape (N·p, N·p). With
            it, the law is u = offset + gain · y − echo · u. This recursive form stays accurate for
            a controller that is open-loop unstable, whose explicit gain grows exponentially.

    Attributes:
        tau: The time step τ. A zero-order hold applies uₙ from tₙ to tₙ₊₁.
        steps: The number N of steps.
        actuator_names: The names of the actuators, in the order of the controls of a step.
        sensor_names: The names of the sensors, in the order of the readings of a step.
        sensor_quantities: The quantity that each sensor reads.

    Raises:
        InputError: If the shapes do not match, a number is not finite, or the law is not causal.

    Example:
        Run the LQG controller of a problem on the readings of one of its paths:

        >>> import numpy as np
        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> problem = slq.Problem(
        ...     mesh,
        ...     final_time=1.0,
        ...     steps=10,
        ...     alpha=0.01,
        ...     sigma="sin(pi*x)",
        ...     actuators=[slq.Actuator(point=0.25)],
        ...     sensors=[slq.Sensor(point=0.5, noise=0.01)],
        ... )
        >>> solution = slq.solve(problem)
        >>> solution.controller().save("controller.mat")
        >>> controller = slq.Controller.load("controller.mat")
        >>> path = solution.path(seed=0)
        >>> np.allclose([controller.step(readings) for readings in path.readings], path.actuators)
        True
    """

    def __init__(
        self,
        gain: ArrayLike,
        offset: ArrayLike,
        tau: float,
        actuator_names: Sequence[str],
        sensor_names: Sequence[str],
        sensor_quantities: Sequence[str],
        echo: ArrayLike | None = None,
    ) -> None:
        gain = as_real_array("gain", gain)
        offset = as_real_array("offset", offset)
        self.tau = checks.positive("tau", tau)
        super().__init__(actuator_names, sensor_names, sensor_quantities)
        self.steps = self._steps_from_shapes(gain, offset)
        self._check_quantities()
        if not _is_causal(gain, self.steps, delay=0):
            raise InputError("gain: is not block lower triangular, so it would use future readings")
        if echo is not None:
            echo = as_real_array("echo", echo)
            has_right_shape = echo.shape == (offset.size, offset.size)
            if not (has_right_shape and _is_causal(echo, self.steps, delay=1)):
                raise InputError("echo: must be (N·p, N·p), and act on earlier controls only")

        # `step` runs the law as it was given. The explicit one is that law, solved for u.
        self._law = OutputFeedback(offset.ravel(), gain, echo)
        self._explicit_law = self._law.in_explicit_form()
        self._explicit_law.offset.flags.writeable = False
        self._explicit_law.gain.flags.writeable = False
        self.reset()

    def __repr__(self) -> str:
        steps = with_noun(self.steps, "step")
        return f"<{type(self).__name__}: {steps} of {self.tau:g}, {self._describe_device_counts()}>"

    @property
    def gain(self) -> Array:
        """The read-only gain matrix of u = offset + gain · y, shape (N·p, N·q).

        It is block lower triangular, so uₙ depends on y₀ … yₙ only.
        """
        return self._explicit_law.gain

    @property
    def offset(self) -> Array:
        """The read-only feedforward term of u = offset + gain · y, shape (N·p,)."""
        return self._explicit_law.offset

    def reset(self) -> None:
        """Forget all readings and controls, and return to step 0."""
        control_count, reading_count = self.gain.shape
        self._controls = np.zeros(control_count)
        self._readings = np.zeros(reading_count)
        self._next_step = 0

    def step(self, readings: ArrayLike) -> Array:
        """Compute the controls of the current step, and advance to the next one.

        Args:
            readings: The readings yₙ, shape (q,).

        Returns:
            The controls uₙ, shape (p,).

        Raises:
            InputError: If the readings are not q finite numbers, or all N steps are done.
        """
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        n = self._next_step
        if n == self.steps:
            raise InputError(
                f"step: all {n} steps of the controller are done; reset() starts again"
            )
        current_readings = slice(n * q, (n + 1) * q)
        readings_so_far = slice(0, (n + 1) * q)
        current_controls = slice(n * p, (n + 1) * p)
        earlier_controls = slice(0, n * p)
        self._readings[current_readings] = self._check_readings(readings)
        self._next_step = n + 1

        law = self._law
        feedback = law.gain[current_controls, readings_so_far] @ self._readings[readings_so_far]
        controls = law.offset[current_controls] + feedback
        if law.past_control_gain is not None:
            past_control_gain = law.past_control_gain[current_controls, earlier_controls]
            controls -= past_control_gain @ self._controls[earlier_controls]
        self._controls[current_controls] = controls
        return controls

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write the controller to a MATLAB file, which `Controller.load` reads.

        Args:
            file: The path of the file. An existing file is replaced atomically.

        Raises:
            SlqError: If the file cannot be written, or a matrix takes 2 GiB or more.
        """
        variables = {
            "format": float(FORMAT),
            "gain": self.gain,
            "offset": self.offset,
            "tau": self.tau,
            "steps": float(self.steps),
            **self._name_variables(),
        }
        if self._law.past_control_gain is not None:
            variables["stable_offset"] = self._law.offset
            variables["stable_gain"] = self._law.gain
            variables["stable_echo"] = self._law.past_control_gain
        matlab.write(Path(file), variables)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Self | StationaryController":
        """Read a finite-horizon or a time-invariant controller from a MATLAB file.

        Only numbers and text are read, so a file cannot run code. Other variables are ignored.

        Args:
            file: The path of a MAT-file of version 5 to 7.

        Returns:
            A `Controller` for a file of format 1. A `StationaryController` for a file of format 2,
            or for one that has no format but a matrix A.

        Raises:
            InputError: If the file cannot be read, is damaged, or holds no valid controller.
        """
        variables = matlab.read("controller", Path(file), (*_VARIABLES, *stationary.VARIABLES))
        try:
            if "format" in variables:
                file_format = as_real_scalar("format", variables["format"])
            else:
                file_format = stationary.FORMAT if "A" in variables else FORMAT
            if file_format == stationary.FORMAT:
                return stationary.from_variables(variables)
            if file_format == FORMAT:
                return cls._from_variables(variables)
            raise InputError(f"has format {file_format:g}, but this slq reads formats 1 and 2")
        except InputError as error:
            raise InputError(f"controller: {file}: {error}") from None

    @classmethod
    def _from_variables(cls, variables: dict[str, Any]) -> Self:
        """Build a controller from the variables of a file, in the recursive form if it has one."""
        is_recursive = any(name in variables for name in _RECURSIVE_VARIABLES)
        required = ["format", "gain", "offset", "tau", *NAME_VARIABLES]
        if is_recursive:
            required.extend(_RECURSIVE_VARIABLES)
        require_variables(variables, required)

        names = {name: matlab.as_strings(name, variables[name]) for name in NAME_VARIABLES}
        gain_name = "stable_gain" if is_recursive else "gain"
        offset_name = "stable_offset" if is_recursive else "offset"
        controller = cls(
            gain=as_real_array(gain_name, variables[gain_name]),
            offset=as_real_array(offset_name, variables[offset_name]),
            tau=as_real_scalar("tau", variables["tau"]),
            echo=as_real_array("stable_echo", variables["stable_echo"]) if is_recursive else None,
            **names,
        )
        if "steps" in variables and as_real_scalar("steps", variables["steps"]) != controller.steps:
            raise InputError(f"steps: differs from the {controller.steps} that the gain has")
        if is_recursive:
            controller._check_stored_explicit_form(variables["gain"], variables["offset"])
        return controller

    def _check_stored_explicit_form(self, stored_gain: Any, stored_offset: Any) -> None:
        """Reject a file in which one of the two forms has been edited.

        Only the recursive form is loaded, so an edit of `gain` or `offset` would be ignored.
        """
        law = self._law
        echo = law.past_control_gain
        assert echo is not None
        remedy = f"remove {', '.join(_RECURSIVE_VARIABLES)} to use it"
        if not _solves_recursion(stored_gain, echo, law.gain, own_solution=self.gain):
            raise InputError(f"gain: has been changed; {remedy}")
        if not _solves_recursion(stored_offset, echo, law.offset, own_solution=self.offset):
            raise InputError(f"offset: has been changed; {remedy}")

    def _steps_from_shapes(self, gain: Array, offset: Array) -> int:
        """Return the number N of steps, if the shapes agree with the numbers of devices."""
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        steps = offset.size // max(p, 1)
        is_empty = 0 in (p, q, steps)
        # MATLAB stores a vector as a row or a column.
        is_offset_vector = offset.size == max(offset.shape, default=1)
        sizes_match = offset.size == steps * p and gain.shape == (steps * p, steps * q)
        if is_empty or not is_offset_vector or not sizes_match:
            raise InputError(
                f"gain, offset: their shapes {gain.shape} and {offset.shape} are not (N·p, N·q) "
                f"and (N·p,), with p = {p} actuator names and q = {q} sensor names"
            )
        return steps


def feedback_law_for_problem(controller: object, problem: CheckedProblem) -> OutputFeedback:
    """Return the feedback law of a finite-horizon controller, to be applied to a problem.

    Raises:
        InputError: If its steps, its time step or its devices differ from those of the problem.
    """
    if not isinstance(controller, Controller):
        raise InputError("controller: must be a slq.Controller; Controller.load reads a file")
    errors = InputErrorCollector()
    if controller.steps != problem.steps:
        errors.add(f"controller: has {controller.steps} steps, but time.steps is {problem.steps}")
    if abs(controller.tau / problem.tau - 1) > _TIME_STEP_TOLERANCE:
        errors.add(
            f"controller: has τ (tau) = {controller.tau:.10g}, but time.final / time.steps "
            f"is {problem.tau:.10g}"
        )
    check_wiring(controller, problem.channels, errors)
    errors.raise_if_any()
    return controller._law


def _is_causal(matrix: Array, steps: int, delay: int) -> bool:
    """Tell whether each block row n of a matrix is zero beyond the block column n − delay."""
    may_be_nonzero = causal_mask(steps, matrix.shape, delay=delay)
    return not matrix[~may_be_nonzero].any()


def _solves_recursion(
    stored: Any, echo: Array, right_hand_side: Array, own_solution: Array
) -> bool:
    """Tell whether a stored gain or offset X solves (I + echo) X = right_hand_side.

    The entries of X can span hundreds of orders of magnitude and have few correct digits, so they
    cannot be compared with a solution from another machine. The componentwise backward error is
    small on any machine, and is tested instead. `own_solution` only shows where X nears overflow.
    """
    if np.asarray(stored).dtype.kind not in "iuf" or np.size(stored) != right_hand_side.size:
        return False
    stored = np.reshape(stored, right_hand_side.shape).astype(np.float64)
    # Each row depends on those above it, so a column is skipped from its first huge entry on.
    is_skipped = np.logical_or.accumulate(~(np.abs(own_solution) < _NEAR_OVERFLOW), axis=0)
    stored[is_skipped] = 0.0
    with np.errstate(all="ignore"):
        residual = np.abs(stored + echo @ stored - right_hand_side)
        scale = np.abs(stored) + np.abs(echo) @ np.abs(stored) + np.abs(right_hand_side)
    is_accurate = np.isfinite(scale) & (residual <= _BACKWARD_ERROR_TOLERANCE * scale)
    return bool((is_skipped | is_accurate).all())
