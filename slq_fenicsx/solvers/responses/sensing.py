"""Output feedback from noisy readings: the LQG optimum, its controller, and closed loops.

The readings of all steps are y = ȳ + Yᵤu + Yd, with the controls u and the drivers d of
`quadratic`. Factor Y = RQᵀ, with R lower triangular and Q orthonormal. The innovations Qᵀd are
independent, and up to each step they carry the same information as the readings.
"""

import numpy as np

from slq_fenicsx.linalg.triangular import causal_mask, solve_lower
from slq_fenicsx.runtime.arrays import EPSILON, Array
from slq_fenicsx.solvers.responses.impulses import FreeResponse
from slq_fenicsx.solvers.responses.quadratic import AffineMap, QuadraticCost
from slq_fenicsx.system.sensors import OutputFeedback, Sensors


class MeasurementModel:
    """The readings as a function of controls and noise, and the best control that uses only them.

    Args:
        cost: The factored cost.
        sensors: The sensors, with their noise densities.
        responses: Their signals at the lags 1 … N after each input, of shape (N, p + r, q).
        free: The motion with no input, which gives ȳ.

    Attributes:
        optimum: Lu of the LQG optimum, as a function of the drivers.
        round_off_bound: An estimate of its relative round-off error. That is large where an
            accurate sensor says little that earlier readings have not.
    """

    def __init__(
        self, cost: QuadraticCost, sensors: Sensors, responses: Array, free: FreeResponse
    ) -> None:
        self._cost = cost
        steps = cost.system.steps
        p = cost.actuator_count
        free_readings = sensors.noise_free_readings(free.displacement, free.velocity)
        # No control follows step N, so its readings are of no use.
        self._free_readings = free_readings[:-1].ravel()

        # The block Toeplitz map from the inputs of each step to the readings of all later ones.
        toeplitz = np.zeros((steps, len(sensors), steps, responses.shape[1]))
        for n in range(1, steps):
            longest_lag_first = responses[n - 1 :: -1]
            toeplitz[n, :, :n] = longest_lag_first.transpose(2, 0, 1)
        self._Yu = toeplitz[..., :p].reshape(len(self._free_readings), -1).copy()
        self._Y = cost.acting_on_drivers(toeplitz[..., p:])
        unit_drivers = np.eye(cost.drivers_per_step)
        measurement_noise = sensors.measurement_noise(unit_drivers, cost.system.tau).T
        self._Y += np.kron(np.eye(steps), measurement_noise)

        Q, upper = np.linalg.qr(self._Y.T)
        self._R = upper.T
        # Qᵀ is causal but for round-off. A control may use the innovations of its own step.
        innovations = Q.T * causal_mask(steps, Q.T.shape, delay=0)
        gain_shape = (len(cost.Z), len(upper))
        self._innovation_gain = -(cost.Z @ Q) * causal_mask(steps, gain_shape, delay=0)
        self.optimum = AffineMap(-cost.z, self._innovation_gain @ innovations)
        cancellation = np.linalg.norm(self._Y, axis=1) / np.abs(np.diag(upper))
        self.round_off_bound = float(EPSILON * np.max(cancellation))

    def optimal_controller(self) -> OutputFeedback:
        """Return the optimum as a function of the readings: u = u₀ + F (y − ȳ − Yᵤu)."""
        LF = solve_lower(self._R, self._innovation_gain.T, transposed=True).T
        u0, F = self._cost.from_factored(AffineMap(-self._cost.z, LF))
        return OutputFeedback(
            offset=u0 - F @ self._free_readings, gain=F, past_control_gain=F @ self._Yu
        )

    def closed_loop(self, controller: OutputFeedback, drivers: Array | None = None) -> AffineMap:
        """Return the controls of a controller in the loop, as a function of the drivers.

        The controller is u = offset + gain·y − past_control_gain·u, which is solved for u.
        If some vectors of drivers are given as columns, the returned gain is applied to those.
        """
        past_gain = 0.0 if controller.past_control_gain is None else controller.past_control_gain
        return_difference = np.eye(len(controller.gain)) - controller.gain @ self._Yu + past_gain
        readings = self._Y if drivers is None else self._Y @ drivers
        open_loop_offset = controller.offset + controller.gain @ self._free_readings
        open_loop_gain = controller.gain @ readings
        return AffineMap(
            offset=solve_lower(return_difference, open_loop_offset),
            gain=solve_lower(return_difference, open_loop_gain),
        )
