"""Time stepping of the devices' filters, alongside that of the structure.

Within a step, controls and noise are constant (a zero-order hold) and the structure's motion is
linear (a first-order hold), as the midpoint rule takes them. For such inputs an exponential
integrator is exact, however fast a filter is. With the φ-functions of Aτ, the solution of
ẋ = Ax + b₀ + (b₁ − b₀) t/τ has

    x(τ) = e^(Aτ) x(0) + φ₁ τb₀ + φ₂ τ(b₁ − b₀)

and if b₁ = b₀, its mean over the step is φ₁ x(0) + φ₂ τb₀.

An acceleration that passes its filter directly is the change of the velocity over a step, which is
its mean there. At the end of the step it is extrapolated from the last two means, to second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.channels import Channels


class _PhiFunctions(NamedTuple):
    """The matrix functions e^z, φ₁ = (e^z − 1)/z and φ₂ = (e^z − 1 − z)/z², at z = Aτ."""

    exponential: Array
    phi1: Array
    phi2: Array


class FilterStepper:
    """The states of all filters during one simulation from rest, with a row for each path.

    In each time step, call `step_input_filters`, then step the structure, and then call
    `step_output_filters`.

    Args:
        channels: The devices and their filters.
        tau: The length of a time step.
        motion: The displacement or velocity that each sensor and then each goal reads at time 0,
            before its filter. Its shape is (paths, sensors + goals).
        free_motion: Returns the same after one step without control and noise. It is called only
            if an acceleration at time 0 is needed.
    """

    def __init__(
        self, channels: Channels, tau: float, motion: Array, free_motion: Callable[[], Array]
    ) -> None:
        paths = len(motion)
        self._tau = tau
        self._input_filters = channels.input_filters
        self._output_filters = channels.output_filters
        self._input_phi = _phi_functions(self._input_filters.A, tau)
        self._output_phi = _phi_functions(self._output_filters.A, tau)
        self._input_states = np.zeros((paths, len(self._input_filters.A)))
        self._output_states = _initial_output_states(channels, motion)
        self._motion = motion
        self._channels = channels
        # The mean of the filtered noise over the current step, which may accelerate the base.
        self._filtered_noise = np.zeros((paths, 0))
        self._feedthrough = channels.acceleration_feedthrough
        self._acceleration = np.zeros_like(motion)
        if self._feedthrough.any():
            self._acceleration = (free_motion() - motion) / tau
        self._mean_acceleration = self._acceleration

    @property
    def signals(self) -> Array:
        """The current outputs of the sensors, without their noise, and then of the goals."""
        return self._filtered_signals + self._feedthrough * self._acceleration

    @property
    def _filtered_signals(self) -> Array:
        """The signals without the accelerations that pass directly."""
        filters = self._output_filters
        D_motion = filters.D[:, : self._motion.shape[1]]
        return self._output_states @ filters.C.T + self._motion @ D_motion.T

    def step_input_filters(self, inputs: Array) -> Array:
        """Advance the input filters by one step, and return the means of their outputs over it.

        Both `inputs` and the result have shape (paths, actuators + noise components).
        """
        filters = self._input_filters
        phi = self._input_phi
        forcing = self._tau * inputs @ filters.B.T
        mean_states = self._input_states @ phi.phi1.T + forcing @ phi.phi2.T
        self._input_states = self._input_states @ phi.exponential.T + forcing @ phi.phi1.T
        mean_outputs = mean_states @ filters.C.T + inputs @ filters.D.T
        actuator_count = mean_outputs.shape[1] - len(self._channels.noise)
        self._filtered_noise = mean_outputs[:, actuator_count:]
        return mean_outputs

    def step_output_filters(self, motion: Array) -> Array:
        """Advance the output filters by one step, given what they read at the end of that step.

        Returns:
            The signals that stand for this step, which are those at its start. A goal that passes
            an acceleration on directly may jump there with the control, and so has its mean.
        """
        at_start = self.signals
        if not self._feedthrough.any():
            self._advance_output_states(motion)
            return at_start

        filtered_at_start = self._filtered_signals
        base_acceleration = self._filtered_noise @ self._channels.base_acceleration.T
        mean_acceleration = (motion - self._motion) / self._tau + base_acceleration
        self._acceleration = (3 * mean_acceleration - self._mean_acceleration) / 2
        self._mean_acceleration = mean_acceleration
        self._advance_output_states(motion)

        means = (filtered_at_start + self._filtered_signals) / 2
        means += self._feedthrough * mean_acceleration
        is_goal = np.arange(len(self._feedthrough)) >= len(self._channels.sensors)
        return np.where(is_goal & (self._feedthrough != 0), means, at_start)

    def _advance_output_states(self, motion: Array) -> None:
        phi = self._output_phi
        tau_B = self._tau * self._output_filters.B
        forcing = np.hstack([self._motion, self._filtered_noise]) @ tau_B.T
        forcing_change = (motion - self._motion) @ tau_B[:, : motion.shape[1]].T
        self._output_states = (
            self._output_states @ phi.exponential.T
            + forcing @ phi.phi1.T
            + forcing_change @ phi.phi2.T
        )
        self._motion = motion


def _initial_output_states(channels: Channels, motion: Array) -> Array:
    """Return the states of the output filters at rest, shape (paths, states).

    They are zero, except for accelerations. Such a filter ξ' = aξ + bV' is realised with the state
    x = ξ − bV, whose input matrix is ab. So ξ = 0 means x = −bV.
    """
    filters = channels.output_filters
    is_acceleration = [channel.is_acceleration for channel in channels.output_channels]
    ab = filters.B[:, : len(is_acceleration)] * is_acceleration
    b = np.linalg.solve(filters.A, ab)
    return -motion @ b.T


def _phi_functions(A: Array, tau: float) -> _PhiFunctions:
    """Read the functions from the first block row of exp [[Aτ, I, 0], [0, 0, I], [0, 0, 0]]."""
    size = len(A)
    if not size:
        return _PhiFunctions(A, A, A)
    from scipy.linalg import expm

    augmented = np.eye(3 * size, k=size)
    augmented[:size, :size] = tau * A
    first_block_row = expm(augmented)[:size]
    return _PhiFunctions(*np.hsplit(first_block_row, 3))
