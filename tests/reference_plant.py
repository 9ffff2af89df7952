"""A full-order reference for `slq.design`, from python-control and SciPy alone.

The structure M q″ + D q′ + K q = (actuator loads) + (disturbance loads) is connected in series
with a filter at each input and output. That gives one system of first order,

    x′ = A x + B u + F w,        y = C x + v,        z = Z x,

with the controls u, white disturbances w of unit intensity, the measurements y, white sensor
noise v, and the performance outputs (goals) z. The cost is the stationary mean

    J = ½ E[ Σⱼ weightⱼ zⱼ² + α Σᵢ uᵢ² ].

A sampled controller reads y every τ, with noise of variance (noise density)²/τ. Its output acts
after a delay of some samples, through a zero-order hold. J then includes the motion between
samples. Nothing is reduced, and no code is shared with the package.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import control
import numpy as np
from scipy import linalg

import slq_fenicsx as slq

s = control.tf("s")
NO_FILTER = control.tf(1, 1)

# Taylor series are summed for steps h with ‖A‖h ≤ ¼. The first omitted term is then below 1e-18.
TAYLOR_STEP = 0.25
TAYLOR_TERMS = 16
# This many doublings sum 2⁴⁰ samples, far beyond the decay time of any loop in the tests.
SMITH_DOUBLINGS = 40


def second_order(frequency, damping=0.5**0.5):
    """Return the low-pass 1/((s/ω)² + 2ζs/ω + 1), for a frequency in Hz and a damping ratio ζ."""
    omega = 2 * np.pi * frequency
    return 1 / ((s / omega) ** 2 + 2 * damping * s / omega + 1)


def supported_beam(count, zeta):
    """Return a simply supported beam on (0, 1), in the coordinates of its first `count` modes.

    Mode k has the shape √2 sin(kπx), the frequency 100k² rad/s and the damping ratio `zeta`.

    Returns:
        The matrices (M, D, K), and a function that gives the values of all modes at a point.
    """
    k = np.arange(1, count + 1)
    M = np.eye(count)
    D = np.diag(200 * zeta * k**2)
    K = np.diag(1e4 * k**4)
    return (M, D, K), lambda x: np.sqrt(2) * np.sin(np.pi * k * x)


class FirstOrderSystem(NamedTuple):
    """The matrices of x′ = Ax + Bu + Fw, y = Cx and z = Zx."""

    A: np.ndarray
    B: np.ndarray
    F: np.ndarray
    C: np.ndarray
    Z: np.ndarray


class ReferencePerformance(NamedTuple):
    """The stationary cost of a closed loop, and the RMS of each control and of each goal."""

    cost: float
    actuator_rms: np.ndarray
    goal_rms: np.ndarray


class SampleIntegrals(NamedTuple):
    """The solution of x′ = Ax + (white noise of intensity W) over one sample time τ.

    Attributes:
        transition: Φ(τ) = exp(Aτ).
        gramian: G(τ) = ∫₀^τ Φ(t) W Φ(t)ᵀ dt, the covariance that the noise adds in one sample.
        mean_gramian: The mean of G(t) over 0 ≤ t ≤ τ.
    """

    transition: np.ndarray
    gramian: np.ndarray
    mean_gramian: np.ndarray


def integrate_over_sample(A, W, tau):
    """Return the `SampleIntegrals` of A and W, by Taylor series and repeated doubling.

    With L(X) = AX + XAᵀ and H(h) = ∫₀ʰ G(t) dt, a short step h has

        Φ = Σₖ (hA)ᵏ/k!,        G = h Σₖ (hL)ᵏ W/(k + 1)!,        H = h² Σₖ (hL)ᵏ W/(k + 2)!,

    and twice that step has Φ², G + ΦGΦᵀ and H + hG + ΦHΦᵀ.

    Filters in series give states whose variances differ by many orders of magnitude. Sums and
    products of matrices round alike however the states are scaled, so the small variances keep
    their digits. A Schur decomposition is accurate only relative to the largest.
    """
    doublings = max(0, int(np.ceil(np.log2(np.linalg.norm(A, 1) * tau / TAYLOR_STEP))))
    h = tau / 2**doublings
    transition = np.zeros_like(A)
    gramian = np.zeros_like(A)
    gramian_integral = np.zeros_like(A)
    transition_term = np.eye(len(A))
    gramian_term = h * W
    for k in range(TAYLOR_TERMS):
        transition += transition_term
        gramian += gramian_term
        gramian_integral += gramian_term * h / (k + 2)
        transition_term = A @ transition_term * h / (k + 1)
        gramian_term = (A @ gramian_term + gramian_term @ A.T) * h / (k + 2)
    for _ in range(doublings):
        gramian_integral += h * gramian + transition @ gramian_integral @ transition.T
        gramian += transition @ gramian @ transition.T
        transition = transition @ transition
        h *= 2
    return SampleIntegrals(transition, gramian, gramian_integral / tau)


def discrete_covariance(A, W):
    """Return the solution X = Σₖ Aᵏ W Aᵏᵀ of X = AXAᵀ + W, for a stable A, by Smith's doubling.

    Like `integrate_over_sample`, this does not depend on how the states are scaled.
    """
    X = W
    for _ in range(SMITH_DOUBLINGS):
        X = X + A @ X @ A.T
        A = A @ A
    return X


def continuous_covariance(A, W):
    """Return the solution X of AX + XAᵀ + W = 0, for a stable A.

    Sampling does not change a stationary covariance, so any sample time gives it.
    """
    sample = integrate_over_sample(A, W, tau=1 / np.linalg.norm(A, 1))
    return discrete_covariance(sample.transition, sample.gramian)


def with_held_control(A, B):
    """Return [[A, B], [0, 0]], the dynamics of (x, u) while the control u is held constant."""
    return np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))


def zero_order_hold(A, B, tau):
    """Return the matrices Φ and Γ of xₖ₊₁ = Φxₖ + Γuₖ, for controls that are held over τ."""
    n = len(A)
    transition = linalg.expm(tau * with_held_control(A, B))
    return transition[:n, :n], transition[:n, n:]


@dataclass
class ReferencePlant:
    """A structure with its devices, as a full-order reference plant.

    Each device is a dict of the arguments of its class in the package, such as `slq.Actuator`.
    Filters are python-control's transfer functions, and must not change after the first analysis.
    Methods that take a `factor` multiply all natural frequencies of the structure by it.

    Attributes:
        M: Mass matrix.
        D: Damping matrix.
        K: Stiffness matrix.
        actuators: The inputs u.
        noise: The disturbances w.
        sensors: The measurements y.
        goals: The performance outputs z.
        alpha: Weight of the controls in the cost.
    """

    M: np.ndarray
    D: np.ndarray
    K: np.ndarray
    actuators: list
    noise: list
    sensors: list
    goals: list
    alpha: float

    def plant(self):
        """Return this plant as the package takes it."""
        return slq.Plant(
            mass=self.M,
            damping=self.D,
            stiffness=self.K,
            alpha=self.alpha or None,
            actuators=[slq.Actuator(**arguments) for arguments in self.actuators],
            noise=[slq.Disturbance(**arguments) for arguments in self.noise],
            sensors=[slq.Sensor(**arguments) for arguments in self.sensors],
            goals=[slq.Goal(**arguments) for arguments in self.goals],
        )

    @property
    def inputs(self):
        """The actuators, followed by the disturbances."""
        return [*self.actuators, *self.noise]

    @property
    def outputs(self):
        """The sensors, followed by the goals."""
        return [*self.sensors, *self.goals]

    @property
    def goal_weights(self):
        """The weight of each goal, which defaults to 0 if it has a limit, and otherwise to 1."""
        return np.array([goal.get("weight", 0 if "limit" in goal else 1) for goal in self.goals])

    @property
    def noise_densities(self):
        """The square root of the intensity of each sensor's noise."""
        return np.array([sensor["noise"] for sensor in self.sensors])

    def first_order_system(self, factor=1.0):
        """Return the balanced `FirstOrderSystem` of the structure in series with its filters."""
        series = control.series(self._input_filters, self._structure(factor), self._output_filters)
        A, (scale, _) = linalg.matrix_balance(series.A, permute=False, separate=True)
        B, F = np.hsplit(series.B / scale[:, None], [len(self.actuators)])
        C, Z = np.vsplit(series.C * scale, [len(self.sensors)])
        return FirstOrderSystem(A, B, F, C, Z)

    @cached_property
    def _input_filters(self):
        return control.append(*(control.ss(d.get("filter", NO_FILTER)) for d in self.inputs))

    @cached_property
    def _output_filters(self):
        return control.append(*(control.ss(d.get("filter", NO_FILTER)) for d in self.outputs))

    def _structure(self, factor):
        """Return the structure without filters, whose state is (q, q′).

        A disturbance of the kind "base" accelerates the support, and its vector is the rigid
        motion. Then q is relative to the support, but an accelerometer reads the absolute value.
        """
        n = len(self.M)
        vectors = np.array([device["vector"] for device in self.inputs]).T
        is_base = np.array([device.get("kind") == "base" for device in self.inputs])
        base_motions = np.where(is_base, vectors, 0.0)
        load_accelerations = np.linalg.solve(self.M, np.where(is_base, 0.0, vectors))
        from_state = {
            "displacement": np.eye(n, 2 * n),
            "velocity": np.eye(n, 2 * n, n),
            "acceleration": -np.linalg.solve(self.M, np.hstack([factor**2 * self.K, self.D])),
        }
        A = np.vstack([from_state["velocity"], from_state["acceleration"]])
        B = np.vstack([np.zeros_like(vectors), load_accelerations - base_motions])
        C = np.zeros((len(self.outputs), 2 * n))
        feedthrough = np.zeros((len(self.outputs), len(self.inputs)))
        for row, device in enumerate(self.outputs):
            quantity = device.get("quantity", "displacement")
            C[row] = device["vector"] @ from_state[quantity]
            if quantity == "acceleration":
                feedthrough[row] = self.accelerometer_feedthrough(device, load_accelerations)
        return control.ss(A, B, C, feedthrough)

    def accelerometer_feedthrough(self, device, load_accelerations):
        """Return what an accelerometer reads directly of each input, given M⁻¹ times the loads."""
        return device["vector"] @ load_accelerations

    def uncontrolled_goal_rms(self):
        """Return the stationary RMS of each goal without control."""
        A, _, F, _, Z = self.first_order_system()
        return np.sqrt(np.diag(Z @ continuous_covariance(A, F @ F.T) @ Z.T))

    def lqg_cost(self, multipliers=0.0, sample_time=0.0, delay=0):
        """Return the least cost of any controller, which is that of the LQG controller.

        Args:
            multipliers: Lagrange multipliers of limits, which are added to the goals' weights.
            sample_time: The sample time τ, or 0 for continuous time.
            delay: Number of samples between a reading and the control that follows from it.
        """
        system = self.first_order_system()
        Q = system.Z.T * (self.goal_weights + multipliers) @ system.Z
        if sample_time:
            return self._sampled_lqg_cost(system, Q, sample_time, delay)
        return self._continuous_lqg_cost(system, Q)

    def _continuous_lqg_cost(self, system, Q):
        """Return ½ tr(P FFᵀ + S PBBᵀP/α), with the regulator's P and the Kalman filter's S."""
        A, B, F, C, _ = system
        B = B / np.sqrt(self.alpha)
        C = C / self.noise_densities[:, None]
        P = linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1]))
        S = linalg.solve_continuous_are(A.T, C.T, F @ F.T, np.eye(len(C)))
        return np.trace(P @ F @ F.T + S @ P @ B @ B.T @ P) / 2

    def _sampled_lqg_cost(self, system, Q, tau, delay):
        """Return the LQG cost of the equivalent discrete problem, by the separation principle.

        The mean of xᵀQx + α|u|² over a sample is a quadratic form in (xₖ, uₖ), plus a constant
        for the noise that enters meanwhile. The optimum is uₖ = −Lx̂ₖ, where x̂ₖ is predicted
        from the readings up to sample k − delay. Twice its cost is

            constant + tr(P G) + tr(Lᵀ(R + ΓᵀPΓ)L · covariance of xₖ − x̂ₖ).
        """
        A, B, F, C, _ = system
        B = B / np.sqrt(self.alpha)
        C = C * np.sqrt(tau) / self.noise_densities[:, None]
        n, p = B.shape
        Phi, Gamma = zero_order_hold(A, B, tau)
        noise = integrate_over_sample(A, F @ F.T, tau)
        weights = linalg.block_diag(Q, np.eye(p))
        form = integrate_over_sample(with_held_control(A, B).T, weights, tau).gramian / tau
        form = (form + form.T) / 2
        N = form[:n, n:]
        R = form[n:, n:]

        P = linalg.solve_discrete_are(Phi, Gamma, form[:n, :n], R, s=N)
        hessian = R + Gamma.T @ P @ Gamma
        L = np.linalg.solve(hessian, Gamma.T @ P @ Phi + N.T)

        G = (noise.gramian + noise.gramian.T) / 2
        prior = linalg.solve_discrete_are(Phi.T, C.T, G, np.eye(len(C)))
        innovation = np.eye(len(C)) + C @ prior @ C.T
        error = prior - prior @ C.T @ np.linalg.solve(innovation, C @ prior)
        for _ in range(delay):
            error = Phi @ error @ Phi.T + G
        return np.trace(Q @ noise.mean_gramian + P @ G + L.T @ hessian @ L @ error) / 2

    def performance(self, controller, factor=1.0):
        """Return the `ReferencePerformance` of the closed loop, which is infinite if unstable."""
        system = self.first_order_system(factor)
        if controller.tau:
            covariance = self._sampled_loop_covariance(system, controller)
        else:
            covariance = self._continuous_loop_covariance(system, controller)
        if covariance is None:
            actuator_variances = np.full(len(self.actuators), np.inf)
            goal_variances = np.full(len(self.goals), np.inf)
            return ReferencePerformance(np.inf, actuator_variances, goal_variances)
        n = len(system.A)
        goal_variances = np.diag(system.Z @ covariance[:n, :n] @ system.Z.T)
        actuator_variances = np.diag(covariance[n:, n:])
        cost = (self.goal_weights @ goal_variances + self.alpha * actuator_variances.sum()) / 2
        return ReferencePerformance(cost, np.sqrt(actuator_variances), np.sqrt(goal_variances))

    def _continuous_loop_covariance(self, system, controller):
        """Return the stationary covariance of (x, u), or None if the loop is unstable."""
        A, B, F, C, _ = system
        loop = np.block([[A, B @ controller.C], [controller.B @ C, controller.A]])
        if np.linalg.eigvals(loop).real.max() >= 0:
            return None
        noise_input = linalg.block_diag(F, controller.B * self.noise_densities)
        covariance = continuous_covariance(loop, noise_input @ noise_input.T)
        to_x_and_u = linalg.block_diag(np.eye(len(A)), controller.C)
        return to_x_and_u @ covariance @ to_x_and_u.T

    def _sampled_loop_covariance(self, system, controller):
        """Return the covariance of (x, u), averaged over a sample, or None if the loop is unstable.

        The loop's state at a sample is x, the controller's state, and the controls that are still
        delayed. Each signal below is a matrix that acts on that state, followed by the sensors'
        standard normal errors.
        """
        A, B, F, C, _ = system
        tau = controller.tau
        n, p = B.shape
        order = len(controller.A)
        size = n + order + controller.delay * p
        x, controller_state, delayed, errors = np.split(np.eye(size + len(C)), [n, n + order, size])

        y = C @ x + (self.noise_densities / np.sqrt(tau))[:, None] * errors
        newest = controller.C @ controller_state + controller.D @ y
        u, still_delayed = np.vsplit(np.vstack([delayed, newest]), [p])
        x_and_u = np.vstack([x, u])

        hold = with_held_control(A, B)
        noise = integrate_over_sample(hold, np.pad(F @ F.T, (0, p)), tau)
        next_x = noise.transition[:n] @ x_and_u
        next_controller_state = controller.A @ controller_state + controller.B @ y
        next_state = np.vstack([next_x, next_controller_state, still_delayed])
        loop, error_input = np.hsplit(next_state, [size])
        if np.abs(np.linalg.eigvals(loop)).max() >= 1:
            return None

        added = error_input @ error_input.T + np.pad(noise.gramian[:n, :n], (0, size - n))
        at_sample = linalg.block_diag(discrete_covariance(loop, added), np.eye(len(C)))
        # Within a sample, (x, u) is its free motion plus the response to the noise since then.
        free_motion = integrate_over_sample(hold, x_and_u @ at_sample @ x_and_u.T, tau)
        return free_motion.gramian / tau + noise.mean_gramian

    def peak_sensitivity(self, controller, factor=1.0):
        """Return the largest singular value of S = (I − KG)⁻¹ over all frequencies.

        S is the response of the controls to a disturbance that is added to them. It is summed from
        partial fractions, so the poles of the loop must be distinct. Each pole σ + iω brings the
        frequencies ω + σ tan θ, which are evenly spaced in the phase θ of its resonance.
        """
        A, B, C = self._plant_seen_by(controller, factor)
        tau = controller.tau
        p = B.shape[1]
        loop = np.block(
            [[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]]
        )
        poles, eigenvectors = np.linalg.eig(loop)
        # A delay puts poles at zero, whose logarithm must stay finite.
        continuous_poles = np.log(poles + 1e-300j) / tau if tau else poles
        offsets = np.outer(continuous_poles.real, np.tan(np.linspace(-1.5, 1.5, 121)))
        omegas = (continuous_poles.imag[:, None] + offsets).ravel()
        points = np.exp(1j * tau * omegas) if tau else 1j * omegas

        modal_outputs = np.hstack([controller.D @ C, controller.C]) @ eigenvectors
        modal_inputs = np.linalg.solve(eigenvectors, np.pad(B, ((0, len(controller.A)), (0, 0))))
        distances = points[:, None] - poles
        S = np.eye(p) + (modal_outputs / distances[:, None]) @ modal_inputs
        if p == 1:  # This saves thousands of singular value decompositions.
            return np.abs(S).max()
        return np.linalg.norm(S, 2, axis=(1, 2)).max()

    def _plant_seen_by(self, controller, factor):
        """Return A, B and C from u to y, with the controller's zero-order hold and delay."""
        A, B, _, C, _ = self.first_order_system(factor)
        if controller.tau:
            A, B = zero_order_hold(A, B, controller.tau)
        p = B.shape[1]
        for _ in range(controller.delay):
            # The former input becomes p more states, which take the new input.
            A = with_held_control(A, B)
            B = np.vstack([np.zeros_like(B), np.eye(p)])
            C = np.pad(C, ((0, 0), (0, p)))
        return A, B, C
