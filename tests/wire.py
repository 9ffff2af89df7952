"""A reference plant for controller design: a taut wire on (0, 1), with both ends fixed.

The P1 matrices are written out by hand and analysed with SciPy and python-control, so the reference
values share no code with the package.

Throughout, `controller` has the matrices A, B, C and D, the sample time `tau` (0 for continuous
time) and a `delay` in samples. `factor` multiplies all natural frequencies of the wire.
"""

from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_lyapunov

import slq_fenicsx as slq
from support import WORLD, unit_mesh

# The number of actuators, of sensors, and of disturbances.
CHANNELS = 2


class FirstOrderSystem(NamedTuple):
    """The system ẋ = Ax + Bu + Fẇ with readings Cx, and the cost ½ (xᵀQx + uᵀRu) per unit time."""

    A: np.ndarray
    B: np.ndarray
    F: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray


class SampledPerformance(NamedTuple):
    """The steady state of a sampled loop. If it is unstable, the cost is infinite."""

    cost: float
    control_rms: np.ndarray | None


class _SampledLoop(NamedTuple):
    """A sampled-data loop, as a jump at each sample and a linear flow in between.

    Attributes:
        jump: Maps the state just before a sample to the state just after it.
        jump_noise: Maps the sensors' unit noise to the state just after a sample.
        flow: The system matrix between the samples.
        flow_noise: The intensity of the process noise.
        cost_weights: Twice the cost per unit time, as a quadratic form of the state.
    """

    jump: np.ndarray
    jump_noise: np.ndarray
    flow: np.ndarray
    flow_noise: np.ndarray
    cost_weights: np.ndarray


class Wire:
    """A wire with two actuators, two sensors and two disturbances at seeded random points.

    The first sensor reads the displacement, and the second the velocity.

    Attributes:
        actuator_points: The positions of the actuators.
        sensor_points: The positions of the sensors.
        disturbance_points: The positions of the disturbances.
        weights: The weight of each actuator in the cost, which `alpha` multiplies.
        sensor_noises: The noise density of each sensor.
        M, K, D: The mass, stiffness and Rayleigh damping matrices on the interior nodes.
    """

    def __init__(self, seed=0, cells=12, damping=0.2, viscosity=0.004, alpha=0.02):
        self.cells = cells
        self.alpha = alpha
        self.damping = damping
        self.viscosity = viscosity

        random = np.random.default_rng(seed)
        self.actuator_points = random.uniform(0.08, 0.92, CHANNELS)
        self.sensor_points = random.uniform(0.08, 0.92, CHANNELS)
        self.disturbance_points = random.uniform(0.08, 0.92, CHANNELS)
        self.weights = np.array([1.0, 3.0])
        self.sensor_noises = np.array([0.02, 0.1])

        diagonal = np.eye(cells - 1)
        off_diagonals = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
        self.M = (4 * diagonal + off_diagonals) / (6 * cells)
        self.K = cells * (2 * diagonal - off_diagonals)
        self.D = damping * self.M + viscosity * self.K

    def basis_at(self, points):
        """Evaluate the hat functions of the interior nodes, shape (points, nodes)."""
        nodes = np.arange(1, self.cells) / self.cells
        distances = np.abs(np.asarray(points)[:, None] - nodes)
        return np.maximum(1 - distances * self.cells, 0)

    def problem(self, comm=WORLD, limits=(None, None), within=None, **changes):
        """Return the same wire as a `slq.Problem`, with any changes to its arguments."""
        actuators = [
            slq.Actuator(point=x, weight=weight, limit=limit, within=within)
            for x, weight, limit in zip(self.actuator_points, self.weights, limits, strict=True)
        ]
        quantities = ["displacement", "velocity"]
        sensors = [
            slq.Sensor(point=x, noise=noise, quantity=quantity, within=within)
            for x, noise, quantity in zip(
                self.sensor_points, self.sensor_noises, quantities, strict=True
            )
        ]
        arguments = {
            "alpha": self.alpha,
            "damping": self.damping,
            "viscosity": self.viscosity,
            "actuators": actuators,
            "sensors": sensors,
            "disturbances": [slq.Disturbance(point=x) for x in self.disturbance_points],
        }
        return slq.Problem(unit_mesh(1, self.cells, comm), **arguments | changes)

    def plant_arguments(self, **changes):
        """Return the arguments of `slq.Plant` for the same wire, with any changes."""
        displacement_row, velocity_row = self.basis_at(self.sensor_points)
        zero_row = np.zeros_like(displacement_row)
        arguments = {
            "mass": self.M,
            "stiffness": self.K,
            "damping": self.D,
            "actuators": self.basis_at(self.actuator_points).T,
            "noise": self.basis_at(self.disturbance_points).T,
            "effort": self.alpha * self.weights,
            "sensor_noise": self.sensor_noises,
            "displacement_sensors": np.array([displacement_row, zero_row]),
            "velocity_sensors": np.array([zero_row, velocity_row]),
            "displacement_cost": self.M,
        }
        return arguments | changes

    def first_order(self, factor=1.0):
        """Return the state-space form, whose state is the displacement and then the velocity."""
        n = len(self.M)
        zero = np.zeros((n, n))
        inverse_mass = np.linalg.inv(self.M)

        def input_matrix(points):
            return np.vstack([np.zeros((n, CHANNELS)), inverse_mass @ self.basis_at(points).T])

        stiffness_term = -(factor**2) * inverse_mass @ self.K
        damping_term = -inverse_mass @ self.D
        return FirstOrderSystem(
            A=np.block([[zero, np.eye(n)], [stiffness_term, damping_term]]),
            B=input_matrix(self.actuator_points),
            F=input_matrix(self.disturbance_points),
            C=block_diag(*self.basis_at(self.sensor_points)),
            Q=block_diag(self.M, zero),
            R=self.alpha * np.diag(self.weights),
        )

    def lqg_cost(self):
        """Return the cost of the LQG controller, from the two algebraic Riccati equations."""
        A, B, F, C, Q, R = self.first_order()
        P = solve_continuous_are(A, B, Q, R)
        S = solve_continuous_are(A.T, C.T, F @ F.T, np.diag(self.sensor_noises**2))
        return np.trace(P @ F @ F.T + S @ P @ B @ np.linalg.solve(R, B.T @ P)) / 2

    def closed_loop(self, controller, factor=1.0):
        """Return the closed loop with a continuous, strictly proper controller.

        Its inputs are the disturbances and the sensors' unit noises. Its outputs are the nodal
        displacements and the controls.
        """
        plant = self.first_order(factor)
        A = np.block([[plant.A, plant.B @ controller.C], [controller.B @ plant.C, controller.A]])
        B = block_diag(plant.F, controller.B * self.sensor_noises)
        displacements = np.eye(len(self.M), len(plant.A))
        C = block_diag(displacements, controller.C)
        return control.ss(A, B, C, 0)

    def weighted_closed_loop(self, controller, factor=1.0):
        """Return the closed loop with weighted outputs. Its squared H₂ norm is twice the cost."""
        displacement_weights = np.linalg.cholesky(self.M).T
        control_weights = np.diag(self.alpha * self.weights) ** 0.5
        weighting = control.ss([], [], [], block_diag(displacement_weights, control_weights))
        return weighting * self.closed_loop(controller, factor)

    def cost(self, controller, factor=1.0):
        """Return the steady-state cost per unit time of a continuous or sampled controller."""
        if controller.tau:
            return self.sampled_performance(controller, factor).cost
        loop = self.weighted_closed_loop(controller, factor)
        assert loop.poles().real.max() < 0
        # control.norm gives up on larger plants, when round-off makes the Gramian indefinite.
        return np.trace(_output_covariance(loop)) / 2

    def rms(self, controller, factor=1.0):
        """Return the RMS of the nodal displacements, then of the controls, in continuous time."""
        return np.sqrt(np.diag(_output_covariance(self.closed_loop(controller, factor))))

    def sampled_performance(self, controller, factor=1.0, substeps=64):
        """Evaluate a sampled controller with a zero-order hold in the periodic steady state.

        The cost is averaged over one sample by Simpson's rule, so `substeps` must be even.
        """
        loop = self._sampled_loop(controller, factor)
        step, step_noise = _discretise(loop.flow, loop.flow_noise, controller.tau / substeps)

        def covariances_over_one_sample(initial):
            covariances = [initial]
            for _ in range(substeps):
                covariances.append(step @ covariances[-1] @ step.T + step_noise)
            return covariances

        monodromy = loop.jump @ np.linalg.matrix_power(step, substeps)
        if np.abs(np.linalg.eigvals(monodromy)).max() >= 1:
            return SampledPerformance(cost=np.inf, control_rms=None)

        process_noise = covariances_over_one_sample(np.zeros_like(loop.jump))[-1]
        sensor_noise = loop.jump_noise @ loop.jump_noise.T
        noise_per_sample = loop.jump @ process_noise @ loop.jump.T + sensor_noise
        after_sample = solve_discrete_lyapunov(monodromy, noise_per_sample)

        simpson_weights = np.array([1, *[4, 2] * (substeps // 2 - 1), 4, 1]) / (3 * substeps)
        covariances = covariances_over_one_sample(after_sample)
        stage_costs = [np.sum(loop.cost_weights * covariance) / 2 for covariance in covariances]
        return SampledPerformance(
            cost=simpson_weights @ stage_costs,
            control_rms=np.sqrt(np.diag(after_sample)[-CHANNELS:]),
        )

    def _sampled_loop(self, controller, factor):
        """Join the plant's state, the controller's, and the controls from newest to acting."""
        A, B, F, C, Q, R = self.first_order(factor)
        plant = slice(0, len(A))
        internal = slice(plant.stop, plant.stop + len(controller.A))
        newest = slice(internal.stop, internal.stop + CHANNELS)
        size = newest.stop + CHANNELS * controller.delay
        acting = slice(size - CHANNELS, size)

        jump = np.zeros((size, size))
        jump[plant, plant] = np.eye(len(A))
        jump[internal, plant] = controller.B @ C
        jump[internal, internal] = controller.A
        jump[newest, plant] = controller.D @ C
        jump[newest, internal] = controller.C
        # Each delayed control moves one place towards the acting one.
        jump[newest.stop :, newest.start : acting.start] = np.eye(CHANNELS * controller.delay)

        jump_noise = np.zeros((size, CHANNELS))
        jump_noise[internal] = controller.B * self.sensor_noises / np.sqrt(controller.tau)
        jump_noise[newest] = controller.D * self.sensor_noises / np.sqrt(controller.tau)

        flow = np.zeros((size, size))
        flow[plant, plant] = A
        flow[plant, acting] = B
        flow_noise = np.zeros((size, size))
        flow_noise[plant, plant] = F @ F.T
        cost_weights = np.zeros((size, size))
        cost_weights[plant, plant] = Q
        cost_weights[acting, acting] = R
        return _SampledLoop(jump, jump_noise, flow, flow_noise, cost_weights)

    def open_loop(self, controller, factor=1.0):
        """Return the loop transfer function KG, with each control scaled by √weight."""
        system = self.first_order(factor)
        scales = np.sqrt(self.weights)
        tau = controller.tau
        plant = control.ss(system.A, system.B / scales, system.C, 0)
        if tau:
            identity = np.eye(CHANNELS)
            unit_delay = control.ss(np.zeros_like(identity), identity, identity, 0, tau)
            plant = control.series(control.c2d(plant, tau), *[unit_delay] * controller.delay)
        scaled_C = scales[:, None] * controller.C
        scaled_D = scales[:, None] * controller.D
        return control.ss(controller.A, controller.B, scaled_C, scaled_D, tau) * plant

    def peak_sensitivity(self, controller, factor=1.0):
        """Return the peak sensitivity max ‖(I − KG)⁻¹‖ on a fine grid of frequencies."""
        tau = controller.tau
        if tau:
            omegas = np.geomspace(0.01, 0.9999 * np.pi / tau, 2500)
            points = np.exp(1j * tau * omegas)
        else:
            points = 1j * np.geomspace(0.01, 1e3, 2500)
        loop_gains = self.open_loop(controller, factor)(points).transpose(2, 0, 1)
        singular_values = np.linalg.svd(np.eye(CHANNELS) - loop_gains, compute_uv=False)
        return 1 / singular_values.min()


def _output_covariance(system):
    """Return the stationary covariance of a stable system's outputs under unit white noise."""
    return system.C @ control.lyap(system.A, system.B @ system.B.T) @ system.C.T


def _discretise(A, noise_intensity, dt):
    """Return exp(A dt) and the covariance that the noise adds in dt, by Van Loan's method."""
    n = len(A)
    exponential = expm(dt * np.block([[-A, noise_intensity], [np.zeros_like(A), A.T]]))
    transition = exponential[n:, n:].T
    return transition, transition @ exponential[:n, n:]
