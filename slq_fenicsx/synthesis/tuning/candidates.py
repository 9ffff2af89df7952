"""Candidates for the controller's next section, from the quadratic model of the objective.

For fixed poles, K is linear in a section's numerator, so the best one solves a linear system. Its
residue is then cut to rank one, which is what one section can realise.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.tuning.derivatives import entries_like_K, response_derivatives
from slq_fenicsx.synthesis.tuning.frequency_grid import tustin_warp
from slq_fenicsx.synthesis.tuning.objective import Iterate, Objective
from slq_fenicsx.synthesis.tuning.sections import Section

# The poles that are tried are only starts, and so their choice is empirical. Broad sections are
# spread over the band, sharper ones sit on the lowest modes, and the sharpest on the tones.
_BROAD_COUNT = 30
_BROAD_ZETAS = (0.3, 0.8)
_MODE_COUNT = 30
_MODE_ZETAS = (0.06, 0.2)
_TONE_WIDENINGS = (1, 3, 9)
# With this ζ, the pole of a section of first order is at −ω.
_FIRST_ORDER_ZETA = 0.5
# Makes the Hessian definite where an actuator or a sensor has no effect.
_REGULARISATION = 1e-9
_TINY = 1e-300


class Candidate(NamedTuple):
    """A section, and the negative change of the objective that the quadratic model predicts."""

    section: Section
    predicted_change: float


def candidate_sections(objective: Objective, iterate: Iterate, kappa: float) -> list[Candidate]:
    """Sections of second order (κ = 1) or of first order (κ = 0), the most promising first."""
    candidates = _candidates(objective, iterate, kappa)
    return sorted(candidates, key=lambda candidate: candidate.predicted_change)


def _candidates(objective: Objective, iterate: Iterate, kappa: float) -> Iterator[Candidate]:
    grid = objective.grid
    derivatives = response_derivatives(objective, iterate)
    response_gradient = entries_like_K(derivatives.gradient)
    response_hessian = derivatives.hessian.reshape(len(derivatives.hessian), -1)
    shape = (iterate.sections.actuators, iterate.sections.sensors)
    entries = response_gradient.shape[1]
    terms = 2 if kappa else 1

    for omega, zeta in _trial_poles(objective, kappa):
        basis = _numerator_basis(grid.warped_omegas, omega, zeta, kappa)
        gradient = (basis @ response_gradient).real.ravel()
        basis = _numerator_basis(grid.bins.omegas, omega, zeta, kappa)
        hessian = ((basis.conj()[:, None] * basis) @ response_hessian).real
        hessian = hessian.reshape(terms, terms, entries, entries).swapaxes(1, 2)
        hessian = hessian.reshape(len(gradient), -1)
        hessian[np.diag_indices(len(hessian))] += _REGULARISATION * np.diag(hessian) + _TINY
        best_numerator = -np.linalg.solve(hessian, gradient).reshape(terms, *shape) / 2

        # An exact line search along the numerator that one section can realise.
        c, b = _rank_one_gains(best_numerator, zeta)
        adjugate = np.array([[0, -kappa], [kappa, 2 * zeta]])
        direction = np.array([c @ b, c @ adjugate @ b][:terms]).ravel()
        slope = gradient @ direction
        if slope < 0:
            scale = np.sqrt(-slope / (2 * direction @ hessian @ direction))
            section = Section(omega, zeta, scale * c, scale * b, kappa)
            yield Candidate(section, predicted_change=slope * scale**2 / 2)


def _trial_poles(objective: Objective, kappa: float) -> list[tuple[float, float]]:
    """Pairs of ω and ζ."""
    region = objective.grid.region
    broad = np.geomspace(3 * region.lowest, region.highest, _BROAD_COUNT)
    if not kappa:
        return [(omega, _FIRST_ORDER_ZETA) for omega in broad]
    modes = tustin_warp(objective.plant.omegas[:_MODE_COUNT], objective.grid.sample_time)
    modes = np.abs(modes).clip(region.lowest, region.highest)
    tones = zip(region.tone_omegas, region.tone_zetas, strict=True)
    return [
        *((omega, zeta) for omega in broad for zeta in _BROAD_ZETAS),
        *((omega, widening * zeta) for omega, zeta in tones for widening in _TONE_WIDENINGS),
        *((omega, zeta) for omega in modes for zeta in _MODE_ZETAS),
    ]


def _numerator_basis(omegas: Array, omega: float, zeta: float, kappa: float) -> Complex:
    """The functions that multiply N₁, and for second order N₀, in (zN₁ + N₀)/(z² + 2ζz + κ)."""
    z = 1j * omegas / omega
    powers = [z, np.ones_like(z)] if kappa else [z]
    return np.array(powers) / ((z + 2 * zeta) * z + kappa)


def _rank_one_gains(numerator: Array, zeta: float) -> tuple[Array, Array]:
    """c and b of the section whose residue best approximates that of the numerator (N₁, N₀)."""
    if len(numerator) == 1:
        column, row = _leading_singular_pair(numerator[0])
        return np.outer(column, [1, 0]), np.outer([1, 0], row)
    N1, N0 = numerator
    pole = complex(-zeta, np.sqrt(1 - zeta**2))
    column, row = _leading_singular_pair((pole * N1 + N0) / (2j * pole.imag))
    right_eigenvector = np.array([pole, 1])
    left_eigenvector = np.array([pole, -1]) / (pole**2 - 1)
    return 2 * np.outer(column, left_eigenvector).real, 2 * np.outer(right_eigenvector, row).real


def _leading_singular_pair(matrix: Complex) -> tuple[Complex, Complex]:
    """A column and a row of equal norm, whose product is the best approximation of rank one."""
    left, values, right = np.linalg.svd(matrix)
    column = left[:, 0]
    # The phase of a singular vector is arbitrary, and would make the realisation so.
    phase = np.sign(column[np.abs(column).argmax()])
    root = np.sqrt(values[0])
    return root * column / phase, root * right[0] * phase
