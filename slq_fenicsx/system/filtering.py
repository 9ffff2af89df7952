"""The devices' filters at the steps of a system. Each step is exact, however fast a filter is."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem


class Filtering:
    """For one sweep from rest, with a row for each path.

    Within a step, controls and noise are constant and the motion is linear, as the steps take them.
    """

    def __init__(self, channels: Channels, tau: float, motion: Array) -> None:
        """`motion` is what each sensor and goal reads at the start, before its filter."""
        self._inputs = channels.inputs
        self._outputs = channels.outputs
        self._tau = tau
        self._of_inputs, self._of_outputs = (
            _over_a_step(s, tau) for s in (self._inputs, self._outputs)
        )
        self._pushing = np.zeros((len(motion), len(self._inputs.A)))
        self._motion = motion
        # An accelerometer's state leaves out the velocity, so at rest it has minus that.
        inertial = [channel.is_inertial for channel in (*channels.sensors, *channels.goals)]
        entering = self._outputs.B[:, : len(inertial)] * inertial
        self._watching = -motion @ np.linalg.solve(self._outputs.A, entering).T
        self._noises = len(channels.noise)
        self._base = np.zeros((len(motion), 0))

    @property
    def signals(self) -> Array:
        """Of the sensors without their noise, and then of the goals."""
        _, _, C, D = self._outputs
        return self._watching @ C.T + self._motion @ D[:, : self._motion.shape[1]].T

    def push(self, inputs: Array) -> Array:
        """From a step's controls and white noise to the means of what leaves their filters."""
        (flow, held, rising) = self._of_inputs
        (_, B, C, D) = self._inputs
        entering = self._tau * inputs @ B.T
        mean = self._pushing @ held.T + entering @ rising.T
        self._pushing = self._pushing @ flow.T + entering @ held.T
        means = mean @ C.T + inputs @ D.T
        self._base = means[:, means.shape[1] - self._noises :]
        return means

    def watch(self, motion: Array) -> None:
        """Ends the step."""
        (flow, held, rising) = self._of_outputs
        B = self._tau * self._outputs.B
        start = np.hstack([self._motion, self._base]) @ B.T
        rise = (motion - self._motion) @ B[:, : motion.shape[1]].T
        self._watching = self._watching @ flow.T + start @ held.T + rise @ rising.T
        self._motion = motion


def _over_a_step(system: LTISystem, tau: float) -> list[Array]:
    """e^z, (e^z − 1)/z and (e^z − 1 − z)/z², for z = Aτ."""
    if not (size := len(system.A)):
        return [system.A] * 3
    from scipy.linalg import expm

    chain = np.eye(3 * size, k=size)
    chain[:size, :size] = tau * system.A
    return np.hsplit(expm(chain)[:size], 3)
