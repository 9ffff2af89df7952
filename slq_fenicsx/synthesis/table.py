"""All that the cost of a controller depends on, as four small matrices at each frequency.

For u = K y, with S = (I − KG)⁻¹ and U = SK, the control adds to the cost

    1/2π ∫ [2 Re tr(NU) + tr((Π + α) UΣUᴴ)] dω

up to infinity, or to half the sampling frequency.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.stacks import adjoint, plus_diagonal
from slq_fenicsx.synthesis.statespace import StateSpace

_GAUSS = np.polynomial.legendre.leggauss(3)
_NUMBERS_AT_ONCE, _MOST_HALVINGS = 2**20, 40


class Table(NamedTuple):
    """
    Attributes:
        G: From the controls to the readings.
        Sigma: The spectrum of the readings without control.
        Pi: The cost of the motion that the controls cause.
        N: The readings against the slope of the cost in the controls, both without control.
    """

    G: Complex
    Sigma: Complex
    Pi: Complex
    N: Complex

    @classmethod
    def of(cls, process: StateSpace, rates: Array, probes: Array | None = None) -> "Table":
        """`probes` are further rows of C, which read without noise."""
        (A, B, C) = process.diagonal
        (Q, N, R) = process.diagonal_cost
        h = process.timing.sample_time
        noisy, W = np.ones(len(C)), process.diagonal_noise * (h or 1.0)
        if probes is not None:
            C = np.vstack([C, probes @ process.eigenvectors.right])
            noisy = np.pad(noisy, (0, len(probes)))

        def part(rates: Array) -> tuple[Complex, ...]:
            resolvent = 1 / (process.points(rates)[:, None, None] - A)
            moved, seen = resolvent * B.T, resolvent * C
            slopes = (moved.reshape(-1, len(A)) @ Q.T).reshape(moved.shape) + N.T
            spread = (seen.reshape(-1, len(A)) @ W).reshape(seen.shape) * resolvent.conj()
            slopes, moved = slopes.swapaxes(1, 2), moved.swapaxes(1, 2)
            Pi = adjoint(moved) @ slopes + N.conj().T @ moved + R
            lag = process.lag(rates)
            return (
                C @ moved * lag,
                plus_diagonal(spread @ C.conj().T, noisy),
                Pi,
                spread @ slopes * lag,
            )

        parts = map(part, _chunks(rates, len(A) * max(len(C), B.shape[1])))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def uncontrolled_spectrum(process: StateSpace, rates: Array) -> Array:
    """Of the cost, on the scale of the table."""
    A, h = process.diagonal.A, process.timing.sample_time
    pairs = process.diagonal_cost[0].T * process.diagonal_noise * (h or 1.0)
    resolvents = (1 / (process.points(some)[:, None] - A) for some in _chunks(rates, len(A)))
    spectrum = np.concatenate([np.vecdot(R, R @ pairs).real for R in resolvents])
    return spectrum + h * process.constant


def _chunks(rates: Array, numbers_each: int) -> list[Array]:
    return np.array_split(rates, 1 + len(rates) * numbers_each // _NUMBERS_AT_ONCE)


def folded(poles: Complex, sample_time: float) -> Complex:
    """As frequency + i·decay, and for samples at the frequency under which they appear."""
    rates = np.abs(poles.imag)
    if sample_time:
        rates = np.abs(np.angle(np.exp(1j * sample_time * rates))) / sample_time
    return np.asarray(rates + 1j * np.abs(poles.real))


def refined(edges: Array, poles: Complex, share: float = 1.0) -> Array:
    """Halve each panel until it is narrower than a share of its distance to the folded poles."""
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    for _ in range(_MOST_HALVINGS):
        middles = (edges[1:] + edges[:-1]) / 2
        wide = np.diff(edges) > share * tree.query(np.column_stack([middles, 0 * middles]))[0]
        if not wide.any():
            break
        edges = np.sort(np.append(edges, middles[wide]))
    return edges


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Three Gauss points in each panel, and their weights with the 1/2π."""
    halves = np.diff(edges)[:, None] / 2
    rates = edges[:-1, None] + halves * (1 + _GAUSS[0])
    return rates.ravel(), (halves * _GAUSS[1]).ravel() / (2 * np.pi)
