"""All that the cost of a controller depends on, as a few small matrices at each frequency.

For u = K y, with S = (I − KG)⁻¹ and U = SK, the cost besides the price of u is

    1/2π ∫ [free + 2 Re tr(NU) + tr(Π UΣUᴴ)] dω

up to infinity, or to half the sampling frequency. So is half of a goal's mean square.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.frequency.stacks import adjoint, laid_out, plus_diagonal, traces
from slq_fenicsx.synthesis.reduction.statespace import StateSpace

_NUMBERS_AT_ONCE = 2**20


class Integrand(NamedTuple):
    """Of the cost, or of a goal.

    Attributes:
        free: Its spectrum without control.
        Pi: What the motion that the controls cause adds to it.
        N: The readings against its slope in the controls, both without control.
    """

    free: Array
    Pi: Complex
    N: Complex

    def __call__(self, U: Complex, controls: Complex) -> Array:
        """`controls` is their spectrum, UΣUᴴ."""
        return self.free + 2 * traces(self.N, U) + traces(self.Pi, controls)


class Table(NamedTuple):
    """
    Attributes:
        G: From the controls to the readings.
        Sigma: The spectrum of the readings without control.
    """

    G: Complex
    Sigma: Complex
    integrands: list[Integrand]

    @classmethod
    def of(
        cls, process: StateSpace, rates: Array, squares: Sequence[int], probes: Array | None = None
    ) -> "Table":
        """For some of the plant's squares. `probes` are further rows of C, without noise."""
        (A, B, C) = process.diagonal
        h = process.timing.sample_time
        right = process.decoupled.right
        noisy = np.ones(len(C))
        W = process.diagonal_noise * (h or 1.0)
        if probes is not None:
            C = np.vstack([C, probes @ right])
            noisy = np.pad(noisy, (0, len(probes)))

        def part(rates: Array) -> Table:
            points = process.points(rates)
            lag = process.lag(rates)
            moved = A.T.divide(B.T, points)
            seen = A.divide(C, points)
            spread = A.conj().T.divide(np.tensordot(seen, W, 1), points.conj())
            integrands = []
            for Q, N, R, constant in map(process.diagonal_square, squares):
                slopes = (np.tensordot(moved, Q.T, 1) + N.T).swapaxes(1, 2)
                Pi = moved.conj() @ slopes + N.conj().T @ moved.swapaxes(1, 2) + R
                free = _free(process, points, Q, W) + h * constant
                integrands.append(Integrand(free, Pi, spread @ slopes * lag))
            G = C @ moved.swapaxes(1, 2) * lag
            return cls(G, plus_diagonal(spread @ C.conj().T, noisy), integrands)

        each = len(B) * max(len(C), B.shape[1], len(A.block))
        return cls.joined(
            list(map(part, np.array_split(rates, 1 + len(rates) * each // _NUMBERS_AT_ONCE)))
        )

    @classmethod
    def joined(cls, parts: Sequence["Table"]) -> "Table":
        Gs, Sigmas, integrands = zip(*parts, strict=True)
        return cls(
            laid_out(np.concatenate(Gs)),
            laid_out(np.concatenate(Sigmas)),
            [
                Integrand(np.concatenate(free), *(laid_out(np.concatenate(m)) for m in matrices))
                for free, *matrices in (
                    zip(*one, strict=True) for one in zip(*integrands, strict=True)
                )
            ],
        )


def _free(process: StateSpace, points: Complex, Q: Complex, W: Complex) -> Array:
    """tr(Q R W Rᴴ) with R = (z − A)⁻¹, by its diagonal part r and its block T."""
    A = process.diagonal.A
    size = len(A.diagonal)
    r = 1 / (points[:, None] - A.diagonal)
    total = np.vecdot(r, r @ (Q[:size, :size].T * W[:size, :size])).real
    if count := len(A.block):
        T = A._replace(diagonal=A.diagonal[:0]).divide(np.eye(count), points)
        pairs = (Q[size:, :size].T[:, :, None] * W[:size, None, size:]).reshape(size, count**2)
        total += 2 * np.vecdot(T.reshape(len(T), -1), r @ pairs).real
        total += traces(Q[size:, size:] @ T, W[size:, size:] @ adjoint(T))
    return np.asarray(total)
