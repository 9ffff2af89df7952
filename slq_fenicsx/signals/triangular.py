"""A matrix whose resolvent, exponential and Lyapunov equation are cheap.

Equal filters leave a system without enough eigenvectors, so some poles stay in a triangular block.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Complex


class Triangular(NamedTuple):
    """diag(diagonal, block), where the block is upper triangular, or else lower."""

    diagonal: Complex
    block: Complex
    is_upper: bool = True

    @property
    def poles(self) -> Complex:
        return np.append(self.diagonal, self.block.diagonal())

    @property
    def T(self) -> "Triangular":
        return Triangular(self.diagonal, self.block.T, not self.is_upper)

    def conj(self) -> "Triangular":
        return Triangular(self.diagonal.conj(), self.block.conj(), self.is_upper)

    def plus(self, number: float) -> "Triangular":
        block = self.block + number * np.eye(len(self.block))
        return Triangular(self.diagonal + number, block, self.is_upper)

    def times(self, matrix: Complex) -> Complex:
        size = len(self.diagonal)
        product = self.poles[:, None] * matrix
        product[size:] = self.block @ matrix[size:]
        return product

    def expm1(self, time: float) -> "Triangular":
        """exp(At) − I, with all its digits also for slow poles."""
        from scipy.linalg import expm

        block = scaled = time * self.block
        if size := len(block):
            padded = np.block([[scaled, scaled], [np.zeros((size, 2 * size))]])
            block = (np.triu if self.is_upper else np.tril)(expm(padded)[:size, size:])
        return Triangular(np.expm1(time * self.diagonal), block, self.is_upper)

    def divide(self, rows: Complex, points: Complex) -> Complex:
        """rows · (z − A)⁻¹ for each point z. The rows may differ from point to point."""
        size = len(self.diagonal)
        quotients = rows * (1 / (points[:, None, None] - self.poles))
        if count := len(self.block):
            order = slice(None, None, 1 if self.is_upper else -1)
            block = self.block[order, order]
            given = rows[..., size:][..., order]
            found = np.empty((count, *quotients.shape[:2]), dtype=complex)
            for k in range(count):
                known = np.tensordot(block[:k, k], found[:k], 1)
                found[k] = (given[..., k] + known) / (points - block[k, k])[:, None]
            quotients[..., size:] = found[order].transpose(1, 2, 0)
        return quotients

    def solve(self, columns: Complex) -> Complex:
        """A⁻¹ times them."""
        return -self.T.divide(columns.T, np.zeros(1))[0].T

    def response(self, C: Complex, B: Complex, points: Complex) -> Complex:
        """C (z − A)⁻¹ B at each point."""
        size = len(self.diagonal)
        residues = (C.T[:size, :, None] * B[:size, None]).reshape(size, len(C) * B.shape[1])
        total = 1 / (points[:, None] - self.diagonal) @ residues
        total = total.reshape(len(points), len(C), B.shape[1])
        if len(self.block):
            seen = self._replace(diagonal=self.diagonal[:0]).divide(C[:, size:], points)
            total += np.tensordot(seen, B[size:], 1)
        return total

    def lyapunov(self, hermitian: Complex) -> Complex:
        """X, such that AX + XAᴴ is this."""
        size = len(self.diagonal)
        poles = self.poles
        X = hermitian / (poles[:, None] + poles.conj())
        if len(self.block):
            from scipy.linalg.lapack import ztrsyl

            adjoint = self._replace(diagonal=poles[:0]).conj().T
            X[:size, size:] = -adjoint.divide(hermitian[:size, None, size:], -self.diagonal)[:, 0]
            X[size:, :size] = X[:size, size:].conj().T
            upper, sides = (self.block, "NC") if self.is_upper else (adjoint.block, "CN")
            corner, scale, _ = ztrsyl(upper, upper, hermitian[size:, size:], *sides)
            X[size:, size:] = corner / scale
        return X

    def integral(self, hermitian: Complex, rise: "Triangular") -> Complex:
        """∫ exp(At) X exp(Aᴴt) dt, up to the time at which exp(At) − I is the rise."""
        half = rise.times(hermitian)
        return self.lyapunov(half + half.conj().T + rise.times(half.conj().T))
