"""State-space control as a textbook has it, on (0, 1), with hand-assembled P1 matrices.

It shares no code with the package. The left end is fixed, and the right end is free.
"""

import numpy as np
from scipy.linalg import block_diag

import slq_fenicsx as slq
from support import unit_mesh


class Rod:
    """x' = Ax + Bu + Gₙξ and y = Cx + Dζ, for standard normal ξ and ζ."""

    def __init__(
        self, cells=6, steps=8, final_time=1.6, speed=1.0, noises=(0.02, 0.1), loudness=1.0
    ):
        self.steps = steps
        self.tau = final_time / steps
        self.alpha = 0.02
        self.beta = 1.5
        tau = self.tau
        h = 1 / cells
        x = np.arange(1, cells + 1) / cells
        own = np.diag([2.0] * (cells - 1) + [1.0])
        neighbours = np.eye(cells, k=1) + np.eye(cells, k=-1)
        M = h / 6 * (2 * own + neighbours)
        K = speed**2 / h * (own - neighbours)
        identity = np.eye(cells)
        D = 0.8 * M + 0.01 * K

        def at(point):
            return np.maximum(1 - np.abs(point - x) * cells, 0)

        left = np.block([[identity, -tau / 2 * identity], [tau / 2 * K, M + tau / 2 * D]])
        right = np.block([[identity, tau / 2 * identity], [-tau / 2 * K, M - tau / 2 * D]])
        self.A = np.linalg.solve(left, right)
        of_load = np.linalg.inv(left)[:, cells:]
        self.B = tau * of_load @ np.array([at(0.4), at(0.9)]).T
        self.G = [
            np.sqrt(tau) * loudness * np.cos(n * tau) * (of_load @ M @ x)[:, None]
            for n in range(steps)
        ]
        self.C = block_diag(at(0.7), at(1.0))
        self.D = np.diag(noises) / np.sqrt(tau)
        self.Q = block_diag(M, 0 * M)
        self.R = self.alpha * np.diag([1.0, 3.0])
        self.start = np.concatenate([x, -2 * x])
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
            damping=0.8,
            viscosity=0.01,
            actuators=[slq.Actuator(point=0.4, name="near"), slq.Actuator(point=0.9, weight=3)],
            sensors=[
                slq.Sensor(point=0.7, noise=noises[0], name="gauge"),
                slq.Sensor(boundary="x > 0.99", quantity="velocity", noise=noises[1]),
            ],
        )

    def riccati_gains(self):
        P = self.beta * self.Q
        gains = []
        for _ in range(self.steps):
            gain = np.linalg.solve(self.tau * self.R + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
            P = self.tau * self.Q + self.A.T @ P @ (self.A - self.B @ gain)
            gains.insert(0, gain)
        return gains

    def kalman_controller(self):
        """A rule for `run`."""
        gains = self.riccati_gains()
        estimate = self.start[:, None] * self._one()
        spread = 0 * self.A

        def rule(n, state, readings):
            nonlocal estimate, spread
            gain = spread @ self.C.T @ np.linalg.inv(self.C @ spread @ self.C.T + self.D**2)
            estimate = estimate + gain @ (readings[-1] - self.C @ estimate)
            control = -gains[n] @ estimate
            estimate = self.A @ estimate + self.B @ control
            spread = self.A @ (spread - gain @ self.C @ spread) @ self.A.T + self.G[n] @ self.G[n].T
            return control

        return rule

    def matrix_controller(self, offset, gain):
        def rule(n, state, readings):
            rows = slice(2 * n, 2 * n + 2)
            return offset[rows, None] * self._one() + gain[rows, : 2 * n + 2] @ np.vstack(readings)

        return rule

    def _one(self):
        return np.eye(1 + 3 * self.steps)[0]

    def run(self, rule):
        """Every quantity is a matrix that acts on (1, ξ₀, ζ₀, ξ₁, …).

        Returns the controls, the readings, and numbers whose squares add up to twice the cost.
        """
        units = np.eye(1 + 3 * self.steps)
        n = len(self.A) // 2
        state = np.outer(self.start, units[0])
        controls = []
        readings = []
        misses = []
        root = np.linalg.cholesky(self.Q[:n, :n]).T
        for k in range(self.steps):
            noise = units[1 + 3 * k : 4 + 3 * k]
            readings.append(self.C @ state + self.D @ noise[1:])
            controls.append(rule(k, state, readings))
            misses += [
                np.sqrt(self.tau) * root @ state[:n],
                np.sqrt(self.tau * self.R) @ controls[-1],
            ]
            state = self.A @ state + self.B @ controls[-1] + self.G[k] @ noise[:1]
        misses.append(np.sqrt(self.beta) * root @ state[:n])
        return np.array(controls), np.array(readings), np.concatenate(misses, axis=None)

    def cost(self, rule):
        return np.sum(self.run(rule)[2] ** 2) / 2
