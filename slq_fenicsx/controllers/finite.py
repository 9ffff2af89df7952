"""A controller that needs no mesh: a matrix from the readings so far to the controls."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab, stationary
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import NAMES, NamedDevices, check_wiring, number, real
from slq_fenicsx.linalg.triangular import causal
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.system.sensors import OutputFeedback

FORMAT = 1
_STABLE = ("stable_offset", "stable_gain", "stable_echo")
_VARIABLES = ("format", "gain", "offset", "tau", "steps", *NAMES, *_STABLE)


class Controller(NamedDevices):
    """u = offset + gain · y, where u and y hold the values of step 0, then those of step 1, …

    It holds for the steps, the τ and the initial state of the problem that it was made for.

    Attributes:
        tau: The time between two steps. uₙ is held from tₙ to tₙ₊₁.
        steps: N.
        actuator_names: Of the p controls of a step.
        sensor_names: Of its q readings.
        sensor_quantities: For each sensor, what it reads.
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
        """With an echo, it is u = offset + gain · y − echo · u instead."""
        gain = real("gain", gain)
        offset = real("offset", offset)
        self.tau = checks.positive("tau", tau)
        super().__init__(actuator_names, sensor_names, sensor_quantities)
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        self.steps = steps = offset.size // max(p, 1)
        shapes = (offset.size, max(offset.shape, default=1), *gain.shape)
        if not p * q * steps or shapes != (*[steps * p] * 3, steps * q):
            raise InputError(
                f"gain, offset: their shapes {gain.shape} and {offset.shape} are not (N·p, N·q) "
                f"and (N·p,), with p = {p} actuator names and q = {q} sensor names"
            )
        self._check_quantities()
        if gain[~causal(steps, gain.shape, delay=0)].any():
            raise InputError("gain: is not block lower triangular, so it would use future readings")
        if echo is not None:
            echo = real("echo", echo)
            if echo.shape != (steps * p,) * 2 or echo[~causal(steps, echo.shape, delay=1)].any():
                raise InputError("echo: must be (N·p, N·p), and act on earlier controls only")
        self._law = OutputFeedback(offset.ravel(), gain, echo)
        self._plain = self._law.solved()
        for part in self._plain[:2]:
            part.flags.writeable = False
        self.reset()

    @property
    def gain(self) -> Array:
        """Shaped (N·p, N·q), and block lower triangular: uₙ uses y₀ … yₙ."""
        return self._plain.gain

    @property
    def offset(self) -> Array:
        """Shaped (N·p,)."""
        return self._plain.offset

    def reset(self) -> None:
        """Start again at step 0."""
        self._controls, self._readings = map(np.zeros, self.gain.shape)
        self._step = 0

    def step(self, readings: ArrayLike) -> Array:
        """From this step's q readings to its p controls."""
        p = len(self.actuator_names)
        q = len(self.sensor_names)
        n = self._step
        if n == self.steps:
            raise InputError(
                f"step: all {n} steps of the controller are done; reset() starts again"
            )
        self._readings[n * q : (n + 1) * q] = self._checked_readings(readings)
        self._step = n + 1
        rows = slice(n * p, (n + 1) * p)
        seen = slice((n + 1) * q)
        offset, gain, echo = self._law
        controls = offset[rows] + gain[rows, seen] @ self._readings[seen]
        if echo is not None:
            controls -= echo[rows, : n * p] @ self._controls[: n * p]
        self._controls[rows] = controls
        return controls

    def save(self, file: str | os.PathLike[str]) -> None:
        """As a MATLAB file. An existing one is replaced whole, or not at all."""
        numbers = {
            "gain": self.gain,
            "offset": self.offset,
            "tau": self.tau,
            "steps": float(self.steps),
        }
        stable = {} if self._law.echo is None else dict(zip(_STABLE, self._law, strict=True))
        matlab.write(Path(file), {"format": float(FORMAT), **numbers, **self._cells(), **stable})

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Self | StationaryController":
        """Of either kind. Reads numbers and text only, so no file can run code."""
        content = matlab.read("controller", Path(file), (*_VARIABLES, *stationary.VARIABLES))
        try:
            stated = number(content, "format") if "format" in content else None
            if stated == stationary.FORMAT or (stated is None and "A" in content):
                return stationary.from_variables(content)
            return cls._of(content)
        except InputError as error:
            raise InputError(f"controller: {file}: {error}") from None

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Self:
        if "format" in content and (found := number(content, "format")) != FORMAT:
            raise InputError(f"has format {found:g}, but this slq reads formats 1 and 2")
        stable = _STABLE if content.keys() & _STABLE else ()
        needed = ("format", "gain", "offset", "tau", *NAMES, *stable)
        if missing := [name for name in needed if name not in content]:
            raise InputError(f"is not a controller of slq: it lacks {', '.join(missing)}")
        offset, gain, echo = (content.get(name) for name in stable or ("offset", "gain", ""))
        names = {name: matlab.texts(name, content[name]) for name in NAMES}
        controller = cls(
            cast(Array, gain), cast(Array, offset), number(content, "tau"), echo=echo, **names
        )
        if "steps" in content and number(content, "steps") != controller.steps:
            raise InputError(f"steps: differs from the {controller.steps} that the gain has")
        for name in ("gain", "offset") if stable else ():
            if not _solves(content[name], controller._law, name):
                raise InputError(f"{name}: has been changed; remove {', '.join(_STABLE)} to use it")
        return controller


def fitted(controller: object, problem: CheckedProblem) -> OutputFeedback:
    if not isinstance(controller, Controller):
        raise InputError("controller: must be a slq.Controller; Controller.load reads a file")
    complaints = Complaints()
    if controller.steps != problem.steps:
        complaints.add(
            f"controller: has {controller.steps} steps, but time.steps is {problem.steps}"
        )
    if abs(controller.tau / problem.tau - 1) > 1e-9:
        complaints.add(
            f"controller: has τ (tau) = {controller.tau:.10g}, but time.final / time.steps "
            f"is {problem.tau:.10g}"
        )
    check_wiring(controller, problem.channels, complaints)
    complaints.raise_any()
    return controller._law


def _solves(stored: Any, law: OutputFeedback, name: str) -> bool:
    """Whether a stored gain or offset is the stable form solved for u, entry by entry.

    Its entries can span hundreds of decades and hold few digits, but the residual is small beside
    the terms that make it up, on any machine.
    """
    assert law.echo is not None
    right = getattr(law, name)
    if np.asarray(stored).dtype.kind not in "iuf" or np.size(stored) != right.size:
        return False
    stored = np.reshape(stored, right.shape).astype(np.float64)
    # From where the true entries near overflow, there is nothing to compare.
    lost = np.logical_or.accumulate(~(np.abs(getattr(law.solved(), name)) < 1e280), axis=0)
    stored[lost] = 0.0
    with np.errstate(all="ignore"):
        residual = np.abs(stored + law.echo @ stored - right)
        terms = np.abs(stored) + np.abs(law.echo) @ np.abs(stored) + np.abs(right)
    return bool((lost | (np.isfinite(terms) & (residual <= 1e-9 * terms))).all())
