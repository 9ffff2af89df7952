"""The devices' filters at the steps of a system. Each step is exact, however fast a filter is."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import Linear


class Filtering:
    """For one sweep from rest, with a row for each path.

    Within a step, controls and noise are constant and the motion is linear, as the steps take them.
    """

    def __init__(self, channels: Channels, tau: float, motion: Array) -> None:
        """`motion` is what each sensor and goal reads at the start, before its filter."""
        self._inputs, self._outputs, self._tau = channels.inputs, channels.outputs, tau
        self._of_inputs, self._of_outputs = (
            _over_a_step(s, tau) for s in (self._inputs, self._outputs)
        )
        self._pushing, self._motion = np.zeros((len(motion), len(self._inputs.A))), motion
        # An accelerometer's state leaves out the velocity, so at rest it has minus that.
        inertial = [channel.is_inertial for channel in (*channels.sensors, *channels.goals)]
        entering = self._outputs.B[:, : len(inertial)] * inertial
        self._watching = -motion @ np.linalg.solve(self._outputs.A, entering).T
        self._noises, self._base = len(channels.noise), np.zeros((len(motion), 0))

    @property
    def signals(self) -> Array:
        """Of the sensors without their noise, and then of the goals."""
        _, _, C, D = self._outputs
        return self._watching @ C.T + self._motion @ D[:, : self._motion.shape[1]].T

    def push(self, inputs: Array) -> Array:
        """From a step's controls and white noise to the means of what leaves their filters."""
        (flow, held, rising), (_, B, C, D) = self._of_inputs, self._inputs
        entering = self._tau * inputs @ B.T
        mean = self._pushing @ held.T + entering @ rising.T
        self._pushing, means = self._pushing @ flow.T + entering @ held.T, mean @ C.T + inputs @ D.T
        self._base = means[:, means.shape[1] - self._noises :]
        return means

    def watch(self, motion: Array) -> None:
        """Ends the step."""
        (flow, held, rising), B = self._of_outputs, self._tau * self._outputs.B
        start = np.hstack([self._motion, self._base]) @ B.T
        rise = (motion - self._motion) @ B[:, : motion.shape[1]].T
        self._watching, self._motion = (
            self._watching @ flow.T + start @ held.T + rise @ rising.T,
            motion,
        )


def _over_a_step(system: Linear, tau: float) -> list[Array]:
    """e^z, (e^z − 1)/z and (e^z − 1 − z)/z², for z = Aτ."""
    if not (size := len(system.A)):
        return [system.A] * 3
    from scipy.linalg import expm

    chain = np.eye(3 * size, k=size)
    chain[:size, :size] = tau * system.A
    return np.hsplit(expm(chain)[:size], 3)
