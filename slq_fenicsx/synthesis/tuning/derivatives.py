"""The gradient and a Gauss-Newton Hessian of the objective: in K(iω), and then in the parameters.

With T = I + GU, a change dK gives dU = S dK T and dS = S dK G S. docs/synthesis.md has the rest.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices
from slq_fenicsx.synthesis.frequency.stacks import adjoint, plus_diagonal, product, spectral_norms
from slq_fenicsx.synthesis.tuning.frequency_grid import Bins
from slq_fenicsx.synthesis.tuning.objective import RMS_PENALTY, Iterate, Objective
from slq_fenicsx.synthesis.tuning.sections import BASIS_SIZE

# Of more frequencies at which the peak is exceeded, an even sample enters the Hessian.
_MAX_PEAK_ROWS = 600


class PeakJacobian(NamedTuple):
    """The gradients in K of the peak excess at some frequencies, each of which stands for several.

    Attributes:
        frequencies: Their indices in the grid.
        gradients: The excess at each changes by Re tr(gradient · dK).
        stride: How many frequencies each stands for.
    """

    frequencies: Indices
    gradients: Complex
    stride: int


class ResponseDerivatives(NamedTuple):
    """The derivatives of the objective in the controller's frequency response K.

    Attributes:
        gradient: The value changes by Σ Re tr(gradient · dK) over the frequencies.
        hessian: For each bin, the matrix of the second-order term in the entries of dK. It lacks
            the squares of the penalties' first-order changes, which the last two entries give.
        rms_gradients: For each positive RMS excess, its own `gradient`.
        peak_jacobian: The gradients of the positive peak excesses, if there are any.
    """

    gradient: Complex
    hessian: Complex
    rms_gradients: list[Complex]
    peak_jacobian: PeakJacobian | None


class QuadraticModel(NamedTuple):
    """A step θ in the flattened parameters adds about gradient·θ + θᵀ hessian θ to the value."""

    gradient: Array
    hessian: Array


def response_derivatives(objective: Objective, iterate: Iterate) -> ResponseDerivatives:
    """Differentiate the objective in K, at an iterate on its grid."""
    grid = objective.grid
    table = grid.table
    S = iterate.S
    actuators = objective.plant.actuator_count
    T = plus_diagonal(product(table.G, iterate.U), 1.0)
    T_Sigma = product(T, table.Sigma)
    T_Sigma_Uh = product(T_Sigma, adjoint(iterate.U))

    # An RMS penalty acts as a further weight on its control or goal, as a multiplier would.
    excess_weights = 2 * grid.weights[:, None] / objective.rms_targets[objective.monitored] ** 2
    rms_excess = iterate.rms_excess[grid.plant_indices]
    multipliers = 2 * objective.penalty * RMS_PENALTY * rms_excess * excess_weights
    N = objective.cost_weights[:, None, None] * table.cost.N
    for column, goal in enumerate(table.goals, actuators):
        N = N + multipliers[:, column, None, None] * goal.N
    Pi = _weighted_Pi(objective, multipliers)
    gradient = 2 * product(product(T, N) + product(T_Sigma_Uh, Pi), S)

    # Without α nothing would hold back a step until a limit is exceeded. So the Hessian takes at
    # least the multipliers of the LQG bound.
    alphas = np.where(objective.monitored < actuators, objective.plant.alpha, 0.0)
    lqg_multipliers = objective.bound.weights[objective.monitored] - alphas
    least = objective.cost_weights[:, None] * lqg_multipliers
    left = product(adjoint(S), _weighted_Pi(objective, np.maximum(least, multipliers)), S)
    hessian = _binned_hessian(grid.bins, left, product(T_Sigma, adjoint(T)))

    rms_gradients = []
    for plant, column in np.argwhere(iterate.rms_excess):
        if column < actuators:
            own = T_Sigma_Uh[:, :, column, None] * S[:, None, column]
        else:
            goal = table.goals[column - actuators]
            own = product(product(T, goal.N) + product(T_Sigma_Uh, goal.Pi), S)
        weights = np.where(grid.plant_indices == plant, 2 * excess_weights[:, column], 0.0)
        own *= weights[:, None, None]
        rms_gradients.append(own)

    exceeded = np.flatnonzero(iterate.peak_excess)
    if not len(exceeded):
        return ResponseDerivatives(gradient, hessian, rms_gradients, None)
    peak_gradients = _peak_gradients(objective, iterate, exceeded)
    excess = iterate.peak_excess[exceeded, None, None]
    gradient[exceeded] += 2 * objective.penalty * excess * peak_gradients
    stride = int(np.ceil(len(exceeded) / _MAX_PEAK_ROWS))
    jacobian = PeakJacobian(exceeded[::stride], peak_gradients[::stride], stride)
    if objective.has_peak_curvature:
        _add_peak_curvature(hessian, objective, iterate, jacobian)
    return ResponseDerivatives(gradient, hessian, rms_gradients, jacobian)


def quadratic_model(objective: Objective, iterate: Iterate) -> QuadraticModel:
    """Differentiate the objective in the controller's parameters, by the chain rule."""
    derivatives = response_derivatives(objective, iterate)
    sections = iterate.sections
    basis = sections.derivative_basis(objective.grid.warped_omegas)
    coefficients = sections.derivative_coefficients()

    def parameter_gradient(gradient: Complex) -> Array:
        in_basis = (basis.reshape(-1, len(gradient)) @ entries_like_K(gradient)).real
        in_basis = in_basis.reshape(sections.count, BASIS_SIZE, -1)
        return np.einsum("skte,ske->st", coefficients, in_basis).ravel()

    def response_jacobian(basis: Complex) -> Complex:
        """∂K/∂θ, shaped (frequencies, parameters, entries of K)."""
        by_section = basis.swapaxes(1, 2) @ coefficients.reshape(sections.count, BASIS_SIZE, -1)
        return by_section.swapaxes(0, 1).reshape(basis.shape[2], -1, coefficients.shape[3])

    # Re Σ over the bins of conj(∂K/∂θ) · hessian · (∂K/∂θ)ᵀ.
    jacobian = response_jacobian(sections.derivative_basis(objective.grid.bins.omegas))
    parameters = jacobian.shape[1]
    weighted = (jacobian.conj() @ derivatives.hessian).swapaxes(0, 1).reshape(parameters, -1)
    jacobian = jacobian.swapaxes(0, 1).reshape(weighted.shape)
    hessian = weighted.real @ jacobian.real.T - weighted.imag @ jacobian.imag.T

    for rms_gradient in derivatives.rms_gradients:
        rows = parameter_gradient(rms_gradient)[None]
        hessian += objective.penalty * RMS_PENALTY * rows.T @ rows
    peaks = derivatives.peak_jacobian
    if peaks is not None:
        at_peaks = response_jacobian(basis[:, :, peaks.frequencies])
        rows = (at_peaks @ entries_like_K(peaks.gradients)[..., None])[..., 0].real
        hessian += objective.penalty * peaks.stride * rows.T @ rows
    return QuadraticModel(parameter_gradient(derivatives.gradient), hessian)


def entries_like_K(gradient: Complex) -> Complex:
    """Flatten each matrix, so that tr(gradient · dK) is a dot product with dK's entries."""
    return gradient.swapaxes(1, 2).reshape(len(gradient), -1)


def _weighted_Pi(objective: Objective, multipliers: Array) -> Complex:
    """Π of the cost, plus the multipliers times those of the controls and the limited goals."""
    table = objective.grid.table
    actuators = objective.plant.actuator_count
    Pi = objective.cost_weights[:, None, None] * table.cost.Pi
    for column, goal in enumerate(table.goals, actuators):
        Pi = Pi + multipliers[:, column, None, None] * goal.Pi
    return plus_diagonal(Pi, multipliers[:, :actuators])


def _binned_hessian(bins: Bins, left: Complex, right: Complex) -> Complex:
    """Σ tr(left dK right dKᴴ) over each bin, as a matrix between the entries of dK."""
    p = left.shape[1]
    q = right.shape[1]
    left = left[bins.members].reshape(len(bins.members), -1)
    right = right[bins.members].reshape(len(bins.members), -1)
    sums = np.array([left[start:end].T @ right[start:end] for start, end in pairwise(bins.starts)])
    return sums.reshape(-1, p, p, q, q).transpose(0, 1, 4, 2, 3).reshape(-1, p * q, p * q)


def _peak_gradients(objective: Objective, iterate: Iterate, frequencies: Indices) -> Complex:
    """Differentiate the peak excess, by d‖S‖ = Re uᴴ S dK G S v for S's leading vectors u, v."""
    S = iterate.S[frequencies]
    left_vectors, _, right_adjoints = np.linalg.svd(S)
    v = adjoint(right_adjoints[:, :1])
    u_adjoint = adjoint(left_vectors[:, :, :1])
    gradients = objective.grid.table.G[frequencies] @ S @ v @ u_adjoint @ S
    gradients /= objective.peak_allowance[frequencies, None, None]
    return gradients


def _add_peak_curvature(
    hessian: Complex, objective: Objective, iterate: Iterate, jacobian: PeakJacobian
) -> None:
    """‖S‖ also rises by about ‖dS‖²/2‖S‖, and for an idle actuator that is all that it does."""
    grid = objective.grid
    frequencies = jacobian.frequencies
    S = iterate.S[frequencies]
    GS = grid.table.G[frequencies] @ S
    weights = jacobian.stride * objective.penalty * iterate.peak_excess[frequencies]
    weights = weights / (objective.peak_allowance[frequencies] * spectral_norms(S))
    terms = np.einsum("w,wab,wcd->wadbc", weights, adjoint(S) @ S, GS @ adjoint(GS))
    bins = np.searchsorted(grid.bins.omegas, grid.warped_omegas[frequencies])
    bins = bins.clip(max=len(hessian) - 1)
    np.add.at(hessian, bins, terms.reshape(len(frequencies), *hessian.shape[1:]))
