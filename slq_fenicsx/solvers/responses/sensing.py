"""Control from noisy readings: the LQG optimum, its controller, and any other controller's cost.

The readings are y = ȳ + Yᵤu + Y d. Factor Y = RQᵀ, with R lower triangular and Q orthonormal. The
innovations Qᵀd are independent, and up to each step they hold just what the readings do.
"""

import numpy as np

from slq_fenicsx.linalg.triangular import causal, solve_lower
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.responses.impulses import FreeMotion
from slq_fenicsx.solvers.responses.quadratic import Affine, QuadraticCost
from slq_fenicsx.system.sensors import OutputFeedback, Sensors


class Sensing:
    def __init__(
        self, cost: QuadraticCost, sensors: Sensors, responses: Array, free: FreeMotion
    ) -> None:
        self._cost = cost
        self._steps = (steps := cost.system.steps)
        self._free = sensors.signals(free.displacement, free.velocity)[:-1].ravel()
        by_input = np.zeros((steps, len(sensors), steps, responses.shape[1]))
        for n in range(1, steps):
            by_input[n, :, :n] = responses[n - 1 :: -1].transpose(2, 0, 1)
        self._Yu = by_input[..., : cost.controls].reshape(len(self._free), -1).copy()
        self._Y = cost.in_drivers(by_input[..., cost.controls :])
        own_noise = sensors.errors(np.eye(cost.spread.shape[2]), cost.system.tau).T
        self._Y += np.kron(np.eye(steps), own_noise)

        Q, upper = np.linalg.qr(self._Y.T)
        self._R = upper.T
        innovations = Q.T * causal(steps, Q.T.shape, delay=0)
        self._on_innovations = -(cost.Z @ Q) * causal(steps, (len(cost.Z), len(upper)), delay=0)
        #: Lu of the optimum.
        self.optimum = Affine(-cost.z, self._on_innovations @ innovations)
        #: What rounding may do, where a sharp sensor says little that earlier readings have not.
        self.error = float(
            np.finfo(float).eps * np.max(np.linalg.norm(self._Y, axis=1) / np.abs(np.diag(upper)))
        )

    def controller(self) -> OutputFeedback:
        """The optimum as a function of the readings: u = u₀ + F (y − ȳ − Yᵤu)."""
        on_surprises = solve_lower(self._R, self._on_innovations.T, transposed=True).T
        start, F = self._cost.controls_of(Affine(-self._cost.z, on_surprises))
        return OutputFeedback(start - F @ self._free, F, F @ self._Yu)

    def closed_loop(self, controller: OutputFeedback, drivers: Array | None = None) -> Affine:
        """The controls that a controller makes of the drivers, or of some given as columns."""
        offset, gain, echo = controller
        loop = np.eye(len(gain)) - gain @ self._Yu + (0.0 if echo is None else echo)
        readings = self._Y if drivers is None else self._Y @ drivers
        parts = offset + gain @ self._free, gain @ readings
        return Affine(*(solve_lower(loop, part) for part in parts))
