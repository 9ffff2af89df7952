"""A reduced plant as a controller meets it: in continuous time, or with a zero-order hold.

The discretisation is exact, for the noise and for the cost between the samples too. In decoupled
coordinates each integral over a sample has a closed form, which no stiff mode can overflow.
docs/synthesis.md derives them.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.triangular import TriangularForm
from slq_fenicsx.synthesis.reduction.decoupling import Decoupling, decouple
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Timing


class DecoupledMatrices(NamedTuple):
    """A, B and C of a `StateSpace` in the coordinates of its `Decoupling`."""

    A: TriangularForm
    B: Complex
    C: Complex


class Covariances(NamedTuple):
    """The stationary covariances E xxᵀ, E xuᵀ and E uuᵀ of the state and the control."""

    state: Array
    cross: Array
    control: Array


class QuadraticForm(NamedTuple):
    """xᵀQx + 2xᵀNu + uᵀRu + constant: a mean square over one sample, from x and u at its start."""

    Q: Complex
    N: Complex
    R: Array
    constant: float

    def expectation(self, covariances: Covariances) -> float:
        """The form's mean value, for a real form."""
        return float(
            np.sum(self.Q * covariances.state)
            + 2 * np.sum(self.N * covariances.cross)
            + np.sum(self.R * covariances.control)
            + self.constant
        )


class StateSpace:
    """ẋ or xₙ₊₁ = Ax + Bu + noise of covariance W, and y = Cx + noise.

    Attributes:
        plant: The reduced plant.
        timing: The sample time and the delay. A, B and C do not hold the delay.
        factor: The factor on all natural frequencies.
        cayley_shift: In continuous time, the shift of the Cayley transform that takes its matrix
            equations to discrete time. With a sample time it is None.
        reading_noise: The density of each reading's noise, or the variance of a sample of it.
    """

    def __init__(self, plant: ReducedPlant, timing: Timing, factor: float = 1.0) -> None:
        self.plant = plant
        self.timing = timing
        self.factor = factor
        self._h = timing.sample_time
        self.cayley_shift = None if self._h else plant.modes.central_omega
        self.reading_noise = 1 / self._h if self._h else 1.0
        self._forms: dict[int | None, QuadraticForm] = {}
        self._decoupled_forms: dict[int | None, QuadraticForm] = {}
        self._decoupled_weights: dict[int | None, Complex] = {}

    @cached_property
    def A(self) -> Array:
        if self._h:
            _, right, left, _ = self.decoupling
            identity = np.eye(left.shape[0], dtype=complex)
            increment = right @ self._flow_minus_identity.times(identity) @ left
            return _real(increment) + np.eye(len(increment))
        modes = self.plant.modes.state_matrix(self.factor)
        coupling = self.plant.interconnection
        if not len(coupling.filters):
            return modes
        to_modes = np.vstack([0 * coupling.filters_to_modes, coupling.filters_to_modes])
        return np.block([[modes, to_modes], [coupling.modes_to_filters, coupling.filters]])

    @cached_property
    def B(self) -> Array:
        if self._h:
            return _real(self.decoupling.right @ self.decoupled.B)
        return self.plant.interconnection.B

    @property
    def C(self) -> Array:
        """The output matrix, which has no rows if the controller sees the whole state."""
        return self._at_factor(self.plant.interconnection.C, first_output=0)

    @property
    def C_goals(self) -> Array:
        """The output matrix of the goals."""
        sensors = len(self.plant.channels.sensors)
        return self._at_factor(self.plant.interconnection.C_goals, first_output=sensors)

    @cached_property
    def W(self) -> Array:
        if self._h:
            right = self.decoupling.right
            return _real(right @ self.decoupled_W @ right.conj().T)
        B_noise = self.plant.interconnection.B_noise
        return B_noise @ B_noise.T

    def quadratic_form(self, goal: int | None = None) -> QuadraticForm:
        """The mean square of a goal, or by default twice the cost without its term α‖u‖²."""
        if not self._h:
            return QuadraticForm(self._state_weight(goal), *self._control_weights(goal), 0.0)
        if goal not in self._forms:
            left = self.decoupling.left
            left_adjoint = left.conj().T
            form = self.decoupled_form(goal)
            self._forms[goal] = form._replace(
                Q=_real(left_adjoint @ form.Q @ left), N=_real(left_adjoint @ form.N)
            )
        return self._forms[goal]

    @cached_property
    def decoupling(self) -> Decoupling:
        """The block diagonalisation of the continuous-time A."""
        return decouple(self.plant, self.factor)

    @property
    def poles(self) -> Complex:
        """The poles in continuous time, with a sample time too."""
        return self.decoupling.form.poles

    @cached_property
    def decoupled(self) -> DecoupledMatrices:
        form, right, left, _ = self.decoupling
        if not self._h:
            return DecoupledMatrices(form, left @ self.plant.interconnection.B, self.C @ right)
        return DecoupledMatrices(
            A=self._flow_minus_identity.shifted(1.0),
            B=-self._flow_minus_identity.times(self._static_response),
            C=self.C @ right,
        )

    @cached_property
    def decoupled_W(self) -> Complex:
        """W in decoupled coordinates."""
        if not self._h:
            return self._noise_intensity
        return self.decoupling.form.finite_time_gramian(
            self._noise_intensity, self._flow_minus_identity
        )

    def decoupled_form(self, goal: int | None = None) -> QuadraticForm:
        """`quadratic_form` in decoupled coordinates."""
        if goal not in self._decoupled_forms:
            N, R = self._control_weights(goal)
            decoupled_N = self.decoupling.right.conj().T @ N if N.any() else N
            form = QuadraticForm(self._decoupled_weight(goal), decoupled_N, R, 0.0)
            self._decoupled_forms[goal] = self._mean_over_a_sample(form) if self._h else form
        return self._decoupled_forms[goal]

    @cached_property
    def decoupled_covariance(self) -> Complex:
        """The stationary covariance of the state without control, in decoupled coordinates."""
        return self.decoupling.form.solve_lyapunov(-self._noise_intensity)

    def decoupled_gramian(self, goal: int | None = None) -> Complex:
        """The observability Gramian of `decoupled_form`: its sum over all free samples to come."""
        A_adjoint = self.decoupling.form.conj().T
        return A_adjoint.solve_lyapunov(-self._decoupled_weight(goal)) / (self._h or 1.0)

    def frequency_points(self, omegas: Array) -> Complex:
        """s = iω, or with a sample time z = exp(iωh)."""
        return np.exp(1j * self._h * omegas) if self._h else 1j * omegas

    def delay_response(self, omegas: Array) -> Complex:
        """exp(−iωh·delay), shaped to multiply a matrix at each frequency."""
        return np.exp(-1j * self._h * self.timing.delay * omegas)[:, None, None]

    def frequency_response(self, omegas: Array) -> Complex:
        """G, from u to y with the delay, shaped (frequencies, sensors, actuators)."""
        A, B, C = self.decoupled
        return A.response(C, B, self.frequency_points(omegas)) * self.delay_response(omegas)

    @cached_property
    def _flow_minus_identity(self) -> TriangularForm:
        """exp(Ah) − I in decoupled coordinates."""
        return self.decoupling.form.expm1(self._h)

    @cached_property
    def _static_response(self) -> Complex:
        """−A⁻¹B in decoupled coordinates. Under a held u, the state decays to this times u."""
        return -self.decoupling.form.solve(self.decoupling.left @ self.plant.interconnection.B)

    @cached_property
    def _noise_intensity(self) -> Complex:
        B_noise = self.decoupling.left @ self.plant.interconnection.B_noise
        return np.asarray(B_noise @ B_noise.conj().T)

    @cached_property
    def _intersample_covariance(self) -> Complex:
        """The mean covariance that the noise causes within the sample in which it arrives."""
        return self.decoupling.form.solve_lyapunov(
            self.decoupled_W / self._h - self._noise_intensity
        )

    def _at_factor(self, rows: Array, first_output: int) -> Array:
        """Some successive outputs' rows on this plant, from those on the nominal one."""
        C_stiffness = self.plant.interconnection.C_stiffness
        if C_stiffness is None:
            return rows
        return rows + (self.factor**2 - 1) * C_stiffness[first_output : first_output + len(rows)]

    def _control_weights(self, goal: int | None) -> tuple[Array, Array]:
        """N and R at one moment, for a goal or for the cost. Only feedthrough causes them."""
        D_goals = self.plant.interconnection.D_goals
        weights = self.plant.channels.goal_weights if goal is None else np.eye(len(D_goals))[goal]
        weighted = weights[:, None] * D_goals
        return self.C_goals.T @ weighted, D_goals.T @ weighted

    def _state_weight(self, goal: int | None) -> Array:
        """The weight of the state at one moment, for a goal or for the cost."""
        plant = self.plant
        C_goals = self.C_goals
        if goal is not None:
            return np.outer(C_goals[goal], C_goals[goal])
        weight = C_goals.T * plant.channels.goal_weights @ C_goals
        modal = slice(len(plant.state_cost))
        weight[modal, modal] += plant.state_cost
        return weight

    def _decoupled_weight(self, goal: int | None) -> Complex:
        """`_state_weight` in decoupled coordinates."""
        if goal not in self._decoupled_weights:
            right = self.decoupling.right
            self._decoupled_weights[goal] = right.conj().T @ self._state_weight(goal) @ right
        return self._decoupled_weights[goal]

    def _mean_over_a_sample(self, form: QuadraticForm) -> QuadraticForm:
        """Average a form along x(t) = exp(At)(x − static·u) + static·u + noise."""
        h = self._h
        weight = form.Q
        A_adjoint = self.decoupling.form.conj().T
        flow_adjoint = self._flow_minus_identity.conj().T
        static = self._static_response
        Q = A_adjoint.finite_time_gramian(weight, flow_adjoint) / h
        # The mean of exp(Aᴴt)(weight static + N).
        transient_with_static = A_adjoint.solve(flow_adjoint.times(weight @ static + form.N)) / h
        cross_terms = 2 * (form.N - transient_with_static)
        R = (static.conj().T @ ((Q + weight) @ static + cross_terms)).real + form.R
        return QuadraticForm(
            Q=Q,
            N=transient_with_static - Q @ static,
            R=(R + R.T) / 2,
            constant=float(np.sum(weight.T * self._intersample_covariance).real),
        )


def _real(matrix: Any) -> Array:
    return np.ascontiguousarray(matrix.real)
