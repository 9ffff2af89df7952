"""Finite-horizon LQG control of a rod, as a textbook has it, with hand-assembled P1 matrices.

The rod is (0, 1), with a homogeneous Dirichlet condition on the left and a free end on the right.
The implicit midpoint rule turns its equation into

    xₙ₊₁ = A xₙ + B uₙ + Gₙ ξₙ,        yₙ = C xₙ + D ζₙ,

for the state x = (displacement, velocity) and independent standard normal ξₙ and ζₙ. The control
uₙ may depend on the readings y₀ … yₙ. The cost is

    J = ½ E[ τ Σₙ₌₀…N₋₁ (xₙᵀQxₙ + uₙᵀRuₙ) + β x_NᵀQx_N ].

Under a linear controller each signal is linear in the vector (1, ξ₀, ζ₀, ξ₁, ζ₁, …), so it is
stored as its matrix of coefficients. The entries of that vector are orthonormal in mean square.
A signal's mean square is therefore the sum of its squared coefficients, and nothing is sampled.

No code is shared with the package.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import slq_fenicsx as slq
from support import unit_mesh

RAYLEIGH_MASS = 0.8
RAYLEIGH_STIFFNESS = 0.01
ACTUATORS = 2
SENSORS = 2
NOISES_PER_STEP = 1 + SENSORS


class ClosedLoopSignals(NamedTuple):
    """The signals of a closed loop, as coefficients of (1, ξ₀, ζ₀, ξ₁, ζ₁, …).

    Attributes:
        controls: Shape (steps, actuators, coefficients).
        readings: Shape (steps, sensors, coefficients).
        residuals: A vector whose squared norm is twice the expected cost.
    """

    controls: np.ndarray
    readings: np.ndarray
    residuals: np.ndarray


class Rod:
    """A rod with two point forces, a displacement sensor and a velocity sensor.

    A control law is a function of the step n, the state xₙ and the list of readings y₀ … yₙ that
    returns uₙ. All of these are matrices of coefficients.

    Args:
        cells: Number of cells.
        steps: Number of time steps N.
        final_time: The horizon Nτ.
        speed: Wave speed.
        noises: Noise densities of the two sensors.
        loudness: Amplitude of the process noise σ = loudness · x cos t.

    Attributes:
        problem: The same rod as a `slq.Problem`.
    """

    def __init__(
        self, cells=6, steps=8, final_time=1.6, speed=1.0, noises=(0.02, 0.1), loudness=1.0
    ):
        tau = final_time / steps
        self.cells = cells
        self.steps = steps
        self.tau = tau
        self.alpha = 0.02
        self.beta = 1.5

        h = 1 / cells
        nodes = np.arange(1, cells + 1) / cells
        cells_at_node = np.diag([2.0] * (cells - 1) + [1.0])
        neighbours = np.eye(cells, k=1) + np.eye(cells, k=-1)
        M = h / 6 * (2 * cells_at_node + neighbours)
        K = speed**2 / h * (cells_at_node - neighbours)
        damping = RAYLEIGH_MASS * M + RAYLEIGH_STIFFNESS * K

        def hat_values(point):
            return np.maximum(1 - np.abs(point - nodes) * cells, 0)

        # The midpoint rule is implicit · xₙ₊₁ = explicit · xₙ + (0, impulse of the loads).
        identity = np.eye(cells)
        implicit = np.block([[identity, -tau / 2 * identity], [tau / 2 * K, M + tau / 2 * damping]])
        explicit = np.block([[identity, tau / 2 * identity], [-tau / 2 * K, M - tau / 2 * damping]])
        impulse_response = np.linalg.inv(implicit)[:, cells:]
        noise_response = (impulse_response @ M @ nodes)[:, None]
        self.A = np.linalg.solve(implicit, explicit)
        self.B = tau * impulse_response @ np.array([hat_values(0.4), hat_values(0.9)]).T
        self.G = [np.sqrt(tau) * loudness * np.cos(n * tau) * noise_response for n in range(steps)]
        self.C = block_diag(hat_values(0.7), hat_values(1.0))
        self.D = np.diag(noises) / np.sqrt(tau)
        self.Q = block_diag(M, np.zeros_like(M))
        self.R = self.alpha * np.diag([1.0, 3.0])

        # Row j holds the coefficients of entry j of (1, ξ₀, ζ₀, ξ₁, ζ₁, …).
        coefficients = np.eye(1 + NOISES_PER_STEP * steps)
        noises_by_step = coefficients[1:].reshape(steps, NOISES_PER_STEP, -1)
        self._one = coefficients[0]
        self._xi = noises_by_step[:, :1]
        self._zeta = noises_by_step[:, 1:]
        self._initial_state = np.outer(np.concatenate([nodes, -2 * nodes]), self._one)

        self.problem = slq.Problem(
            unit_mesh(1, cells),
            final_time=final_time,
            steps=steps,
            alpha=self.alpha,
            beta=self.beta,
            displacement="x",
            velocity="-2*x",
            sigma=f"{loudness}*x*cos(t)",
            fixed="x < 1e-9",
            speed=speed,
            damping=RAYLEIGH_MASS,
            viscosity=RAYLEIGH_STIFFNESS,
            actuators=[slq.Actuator(point=0.4, name="near"), slq.Actuator(point=0.9, weight=3)],
            sensors=[
                slq.Sensor(point=0.7, noise=noises[0], name="gauge"),
                slq.Sensor(boundary="x > 0.99", quantity="velocity", noise=noises[1]),
            ],
        )

    def riccati_gains(self):
        """Return the gains L₀ … L_N₋₁ of the optimal state feedback uₙ = −Lₙxₙ.

        From P = βQ, go backwards with L = (τR + BᵀPB)⁻¹BᵀPA and P ← τQ + AᵀP(A − BL).
        """
        P = self.beta * self.Q
        gains = []
        for _ in range(self.steps):
            gain = np.linalg.solve(self.tau * self.R + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
            P = self.tau * self.Q + self.A.T @ P @ (self.A - self.B @ gain)
            gains.insert(0, gain)
        return gains

    def kalman_controller(self):
        """Return the LQG control law: the optimal state feedback of a Kalman filter's estimate.

        The law keeps the filter's state, so it serves for one simulation only.
        """
        gains = self.riccati_gains()
        estimate = self._initial_state
        covariance = np.zeros_like(self.A)

        def law(n, state, readings):
            nonlocal estimate, covariance
            # Measurement update.
            innovation_covariance = self.C @ covariance @ self.C.T + self.D**2
            kalman_gain = covariance @ self.C.T @ np.linalg.inv(innovation_covariance)
            estimate = estimate + kalman_gain @ (readings[-1] - self.C @ estimate)
            covariance = covariance - kalman_gain @ self.C @ covariance
            control = -gains[n] @ estimate
            # Time update.
            estimate = self.A @ estimate + self.B @ control
            covariance = self.A @ covariance @ self.A.T + self.G[n] @ self.G[n].T
            return control

        return law

    def matrix_controller(self, offset, gain):
        """Return the control law u = offset + gain · y, where u and y stack all steps.

        Only the causal part of `gain`, which is block lower triangular, is read.
        """

        def law(n, state, readings):
            rows = slice(ACTUATORS * n, ACTUATORS * (n + 1))
            past_readings = np.vstack(readings)
            return offset[rows, None] * self._one + gain[rows, : len(past_readings)] @ past_readings

        return law

    def simulate(self, law):
        """Return the `ClosedLoopSignals` under a control law."""
        displacement = slice(self.cells)
        mass_root = np.linalg.cholesky(self.Q[displacement, displacement]).T
        state = self._initial_state
        controls = []
        readings = []
        residuals = []
        for n in range(self.steps):
            readings.append(self.C @ state + self.D @ self._zeta[n])
            control = law(n, state, readings)
            controls.append(control)
            residuals.append(np.sqrt(self.tau) * mass_root @ state[displacement])
            residuals.append(np.sqrt(self.tau * self.R) @ control)
            state = self.A @ state + self.B @ control + self.G[n] @ self._xi[n]
        residuals.append(np.sqrt(self.beta) * mass_root @ state[displacement])
        return ClosedLoopSignals(
            controls=np.array(controls),
            readings=np.array(readings),
            residuals=np.concatenate(residuals, axis=None),
        )

    def cost(self, law):
        """Return the expected cost J under a control law."""
        return np.sum(self.simulate(law).residuals ** 2) / 2
