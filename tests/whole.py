"""A whole plant with its filters, from python-control's series connections and SciPy's solvers.

It shares no code with the package.
"""

from dataclasses import dataclass, field

import control
import numpy as np
from scipy import linalg

import slq_fenicsx as slq

s = control.tf("s")
ONE = control.tf(1, 1)


def second_order(frequency, damping=0.5**0.5):
    return 1 / ((s / (2 * np.pi * frequency)) ** 2 + 2 * damping * s / (2 * np.pi * frequency) + 1)


def supported_beam(count, zeta):
    """M, D and K in modes at 100k² rad/s, and the row of a point."""
    k = np.arange(1, count + 1)
    matrices = np.eye(count), np.diag(200 * zeta * k**2), np.diag(1e4 * k**4)
    return matrices, lambda x: np.sqrt(2) * np.sin(np.pi * k * x)


@dataclass
class Whole:
    """Each device is a dict of the arguments of its class. Filters are python-control's."""

    M: np.ndarray
    D: np.ndarray
    K: np.ndarray
    actuators: list
    noise: list
    sensors: list
    goals: list
    alpha: float
    known: dict = field(default_factory=dict, init=False)

    def plant(self):
        kinds = {"actuators": slq.Actuator, "noise": slq.Disturbance}
        kinds |= {"sensors": slq.Sensor, "goals": slq.Goal}
        devices = {key: [kind(**d) for d in getattr(self, key)] for key, kind in kinds.items()}
        return slq.Plant(
            mass=self.M, damping=self.D, stiffness=self.K, alpha=self.alpha or None, **devices
        )

    def carried(self, direct):
        """What the readers get straight from the inputs."""
        return direct

    def connected(self, factor=1.0):
        """A, B, F, C and Z, balanced."""
        n = len(self.M)
        inputs = [*self.actuators, *self.noise]
        shifts = np.array([d["vector"] * (d.get("kind") == "base") for d in inputs]).T
        loads = np.array([d["vector"] * (d.get("kind") != "base") for d in inputs]).T
        pushed = np.linalg.solve(self.M, loads)
        rest = -np.linalg.solve(self.M, np.hstack([factor**2 * self.K, self.D]))
        read = {
            "displacement": np.eye(n, 2 * n),
            "velocity": np.eye(n, 2 * n, n),
            "acceleration": rest,
        }
        readers = [
            (d["vector"], d.get("quantity", "displacement")) for d in (*self.sensors, *self.goals)
        ]
        structure = control.ss(
            np.vstack([read["velocity"], rest]),
            np.vstack([0 * pushed, pushed - shifts]),
            [row @ read[quantity] for row, quantity in readers],
            self.carried(np.array([row @ pushed * (q == "acceleration") for row, q in readers])),
        )
        if not self.known:
            for side, devices in (("in", inputs), ("out", [*self.sensors, *self.goals])):
                self.known[side] = control.append(
                    *(control.ss(d.get("filter", ONE)) for d in devices)
                )
        whole = control.series(self.known["in"], structure, self.known["out"])
        A, (scale, _) = linalg.matrix_balance(whole.A, permute=False, separate=True)
        B = whole.B / scale[:, None]
        C = whole.C * scale
        return A, *np.hsplit(B, [len(self.actuators)]), *np.vsplit(C, [len(self.sensors)])

    @property
    def weights(self):
        return np.array([goal.get("weight", float("limit" not in goal)) for goal in self.goals])

    @property
    def noises(self):
        return np.array([sensor["noise"] for sensor in self.sensors])

    def uncontrolled(self):
        """The RMS of each goal."""
        A, _, F, _, Z = self.connected()
        return np.sqrt(np.diag(Z @ linalg.solve_continuous_lyapunov(A, -F @ F.T) @ Z.T))

    def bound(self, surcharges=0.0):
        """In continuous time."""
        A, B, F, C, Z = self.connected()
        B = B / np.sqrt(self.alpha)
        C = C / self.noises[:, None]
        P = linalg.solve_continuous_are(
            A, B, Z.T * (self.weights + surcharges) @ Z, np.eye(B.shape[1])
        )
        S = linalg.solve_continuous_are(A.T, C.T, F @ F.T, np.eye(len(C)))
        return np.trace(P @ F @ F.T + S @ P @ B @ B.T @ P) / 2

    def figures(self, k, factor=1.0):
        """The cost, and the RMS of each control and goal over all times. Infinite if unstable."""
        A, B, F, C, Z = parts = self.connected(factor)
        if k.tau:
            moments = self._sampled(k, *parts[:4])
        elif np.linalg.eigvals(loop := np.block([[A, B @ k.C], [k.B @ C, k.A]])).real.max() < 0:
            into = linalg.block_diag(F, k.B * self.noises)
            X = linalg.solve_continuous_lyapunov(loop, -into @ into.T)
            moments = X[: len(A), : len(A)], k.C @ X[len(A) :, len(A) :] @ k.C.T
        else:
            moments = None
        if moments is None:
            return np.full(1 + B.shape[1] + len(Z), np.inf)
        goals = np.diag(Z @ moments[0] @ Z.T)
        efforts = np.diag(moments[1])
        cost = (self.weights @ goals + self.alpha * efforts.sum()) / 2
        return np.array([cost, *np.sqrt(efforts), *np.sqrt(goals)])

    def _held(self, A, B, h):
        return np.hsplit(
            linalg.expm(h * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[: len(A)],
            [len(A)],
        )

    def _sampled(self, k, A, B, F, C):
        """The means over a sample follow from the changes of the moments across it."""
        (flow, held) = self._held(A, B, k.tau)
        (n, p) = B.shape
        size = n + len(k.A) + k.delay * p
        x, own, waiting, errors = np.split(np.eye(size + len(C)), [n, n + len(k.A), size])
        y = C @ x + (self.noises / np.sqrt(k.tau))[:, None] * errors
        queue = np.vstack([waiting, k.C @ own + k.D @ y])
        u = queue[:p]
        moved = flow @ x + held @ queue[:p]
        step, into = np.hsplit(np.vstack([moved, k.A @ own + k.B @ y, queue[p:]]), [size])
        if np.abs(np.linalg.eigvals(step)).max() >= 1:
            return None
        free = linalg.solve_continuous_lyapunov(A, -F @ F.T)
        fresh = into @ into.T + np.pad(free - flow @ free @ flow.T, (0, size - n))
        X = linalg.block_diag(linalg.solve_discrete_lyapunov(step, fresh), np.eye(len(C)))
        U = u @ X @ u.T
        mixed = B @ np.linalg.solve(A, (moved - x) @ X @ u.T / k.tau - B @ U).T
        return linalg.solve_continuous_lyapunov(A, -F @ F.T - mixed - mixed.T), U

    def peak(self, k, factor=1.0):
        """On a grid around every pole of the loop. The plant must have distinct poles."""
        A, B, _, C, _ = self.connected(factor)
        A, B = self._held(A, B, k.tau) if k.tau else (A, B)
        p = B.shape[1]
        n = len(A)
        for _ in range(k.delay):
            A, B = np.pad(np.hstack([A, B]), ((0, p), (0, 0))), np.eye(len(A) + p, p, -len(A))
        C = np.pad(C, ((0, 0), (0, len(A) - n)))
        loop = np.block([[A + B @ k.D @ C, B @ k.C], [k.B @ C, k.A]])
        poles, vectors = np.linalg.eig(loop)
        rates = np.log(poles + 1e-300j) / k.tau if k.tau else poles
        grid = (
            rates.imag[:, None] + rates.real[:, None] * np.tan(np.linspace(-1.5, 1.5, 121))
        ).ravel()
        points = np.exp(1j * k.tau * grid) if k.tau else 1j * grid
        left = np.hstack([k.D @ C, k.C]) @ vectors
        right = np.linalg.solve(vectors, np.pad(B, ((0, len(k.A)), (0, 0))))
        S = np.eye(p) + (left / (points[:, None] - poles)[:, None]) @ right
        return np.abs(S).max() if p == 1 else np.linalg.norm(S, 2, axis=(1, 2)).max()
