"""A taut wire on (0, 1) as a whole plant for python-control, from hand-assembled P1 matrices.

It shares no code with the package. Both ends are fixed.
"""

import control
import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_lyapunov

import slq_fenicsx as slq
from support import WORLD, unit_mesh


class Wire:
    """With two actuators, two sensors and two disturbances, at seeded random points."""

    def __init__(self, seed=0, cells=12, damping=0.2, viscosity=0.004, alpha=0.02):
        random = np.random.default_rng(seed)
        self.cells = cells
        self.alpha = alpha
        self.damping = damping
        self.viscosity = viscosity
        self.pushed, self.read, self.shaken = random.uniform(0.08, 0.92, (3, 2))
        self.weights = np.array([1.0, 3.0])
        self.noises = np.array([0.02, 0.1])
        own = np.eye(cells - 1)
        neighbours = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
        self.M = (4 * own + neighbours) / (6 * cells)
        self.K = cells * (2 * own - neighbours)
        self.D = damping * self.M + viscosity * self.K

    def at(self, points):
        nodes = np.arange(1, self.cells) / self.cells
        return np.maximum(1 - np.abs(np.asarray(points)[:, None] - nodes) * self.cells, 0)

    def problem(self, comm=WORLD, limits=(None, None), within=None, **changes):
        data = {"alpha": self.alpha, "damping": self.damping, "viscosity": self.viscosity}
        data["actuators"] = [
            slq.Actuator(point=x, weight=weight, limit=limit, within=within)
            for x, weight, limit in zip(self.pushed, self.weights, limits, strict=True)
        ]
        data["sensors"] = [
            slq.Sensor(point=x, noise=noise, quantity=quantity, within=within)
            for x, noise, quantity in zip(
                self.read, self.noises, ["displacement", "velocity"], strict=True
            )
        ]
        data["disturbances"] = [slq.Disturbance(point=x) for x in self.shaken]
        return slq.Problem(unit_mesh(1, self.cells, comm), **data | changes)

    def matrices(self, **changes):
        """The arguments of `slq.Plant`."""
        return {
            "mass": self.M,
            "stiffness": self.K,
            "damping": self.D,
            "actuators": self.at(self.pushed).T,
            "noise": self.at(self.shaken).T,
            "effort": self.alpha * self.weights,
            "sensor_noise": self.noises,
            "displacement_sensors": self.at(self.read) * [[1], [0]],
            "velocity_sensors": self.at(self.read) * [[0], [1]],
            "displacement_cost": self.M,
        } | changes

    def first_order(self, factor=1.0):
        """A, B, F, C, Q and R."""
        n = len(self.M)
        inverse = np.linalg.inv(self.M)
        A = np.block(
            [[0 * inverse, np.eye(n)], [-(factor**2) * inverse @ self.K, -inverse @ self.D]]
        )
        B, F = (
            np.vstack([np.zeros((n, 2)), inverse @ self.at(points).T])
            for points in (self.pushed, self.shaken)
        )
        C = block_diag(*self.at(self.read))
        Q = block_diag(self.M, 0 * self.M)
        return A, B, F, C, Q, self.alpha * np.diag(self.weights)

    def bound(self):
        A, B, F, C, Q, R = self.first_order()
        P = solve_continuous_are(A, B, Q, R)
        S = solve_continuous_are(A.T, C.T, F @ F.T, np.diag(self.noises**2))
        return np.trace(P @ F @ F.T + S @ P @ B @ np.linalg.solve(R, B.T @ P)) / 2

    def closed(self, k, factor=1.0):
        """From the noises of medium and sensors to the displacements and the controls."""
        A, B, F, C, *_ = self.first_order(factor)
        watched = block_diag(np.eye(len(self.M), len(A)), k.C)
        inputs = block_diag(F, k.B * self.noises)
        return control.ss(np.block([[A, B @ k.C], [k.B @ C, k.A]]), inputs, watched, 0)

    def cost(self, k, factor=1.0):
        if k.tau:
            return self.sampled(k, factor)[0]
        loop = self.priced(k, factor)
        assert loop.poles().real.max() < 0
        # control.norm gives up on larger plants, when rounding makes this Gramian indefinite.
        return np.trace(loop.C @ control.lyap(loop.A, loop.B @ loop.B.T) @ loop.C.T) / 2

    def priced(self, k, factor=1.0):
        """The closed loop, with outputs whose squares add up to twice the cost."""
        roots = block_diag(np.linalg.cholesky(self.M).T, np.diag(self.alpha * self.weights) ** 0.5)
        return control.ss([], [], [], roots) * self.closed(k, factor)

    def rms(self, k, factor=1.0):
        """At the nodes, and then of the controls."""
        loop = self.closed(k, factor)
        return np.sqrt(np.diag(loop.C @ control.lyap(loop.A, loop.B @ loop.B.T) @ loop.C.T))

    def sampled(self, k, factor=1.0, parts=64):
        """The cost and the controls' RMS, by Simpson's rule within a sample."""
        A, B, F, C, Q, R = self.first_order(factor)
        n = len(A)
        order = len(k.A)
        dt = k.tau / parts
        size = n + order + 2 * (k.delay + 1)
        # The state holds the plant's, the controller's, and the controls from newest to acting.
        jump = np.zeros((size, size))
        errors = np.zeros((size, 2))
        jump[:n, :n] = np.eye(n)
        jump[n : n + order + 2, : n + order] = np.block([[k.B @ C, k.A], [k.D @ C, k.C]])
        jump[n + order + 2 :, n + order : -2] = np.eye(2 * k.delay)
        errors[n : n + order + 2] = np.vstack([k.B, k.D]) * self.noises / np.sqrt(k.tau)
        flow, noise, prices = np.zeros((3, size, size))
        flow[:n, :n] = A
        flow[:n, -2:] = B
        noise[:n, :n] = F @ F.T
        prices[:n, :n] = Q
        prices[-2:, -2:] = R
        both = expm(dt * np.block([[-flow, noise], [0 * flow, flow.T]]))
        step = both[size:, size:].T
        added = step @ both[:size, size:]

        def through(spread):
            return [spread, *(spread := step @ spread @ step.T + added for _ in range(parts))]

        cycle = jump @ np.linalg.matrix_power(step, parts)
        if np.abs(np.linalg.eigvals(cycle)).max() >= 1:
            return np.inf, None
        fresh = jump @ through(0 * jump)[-1] @ jump.T + errors @ errors.T
        spreads = through(solve_discrete_lyapunov(cycle, fresh))
        weights = np.array([1, *[4, 2] * (parts // 2 - 1), 4, 1]) / (3 * parts)
        cost = weights @ [np.sum(prices * spread) for spread in spreads] / 2
        return cost, np.sqrt(np.diag(spreads[0])[-2:])

    def open_loop(self, k, factor=1.0):
        """KG, with the actuators scaled by the roots of their weights."""
        A, B, _, C, *_ = self.first_order(factor)
        roots = np.sqrt(self.weights)
        plant = control.ss(A, B / roots, C, 0)
        if k.tau:
            lag = control.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0, k.tau)
            plant = control.series(control.c2d(plant, k.tau), *[lag] * k.delay)
        return control.ss(k.A, k.B, roots[:, None] * k.C, roots[:, None] * k.D, k.tau) * plant

    def peak(self, k, factor=1.0):
        loop = self.open_loop(k, factor)
        rates = np.geomspace(0.01, 0.9999 * np.pi / k.tau if k.tau else 1e3, 2500)
        L = loop(np.exp(1j * k.tau * rates) if k.tau else 1j * rates).transpose(2, 0, 1)
        return 1 / np.linalg.svd(np.eye(2) - L, compute_uv=False)[:, -1].min()
