"""A state matrix in a form that makes its resolvent, exponential and Lyapunov equation cheap.

A diagonal form would be cheapest, but need not exist: equal filters in series give repeated poles
without enough eigenvectors. So those poles stay in a triangular block.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Complex


class TriangularForm(NamedTuple):
    """The complex n × n matrix A = diag(Λ, T), with a diagonal Λ and a triangular T.

    Attributes:
        diagonal: The diagonal of Λ, shape (d,).
        block: T, shape (n − d, n − d). Either part may be empty.
        is_upper: Whether T is upper triangular, and not lower.
    """

    diagonal: Complex
    block: Complex
    is_upper: bool = True

    @classmethod
    def from_block(cls, block: Complex, is_upper: bool = True) -> "TriangularForm":
        """Return the matrix that consists of a triangular block alone."""
        return cls(np.zeros(0), block, is_upper)

    @property
    def poles(self) -> Complex:
        """The eigenvalues of A, which are its diagonal entries."""
        return np.append(self.diagonal, self.block.diagonal())

    @property
    def T(self) -> "TriangularForm":
        """The transpose, without conjugation."""
        return TriangularForm(self.diagonal, self.block.T, not self.is_upper)

    def conj(self) -> "TriangularForm":
        """Return the elementwise complex conjugate."""
        return TriangularForm(self.diagonal.conj(), self.block.conj(), self.is_upper)

    def shifted(self, number: float) -> "TriangularForm":
        """Return A + number · I."""
        block = self.block + number * np.eye(len(self.block))
        return TriangularForm(self.diagonal + number, block, self.is_upper)

    def times(self, matrix: Complex) -> Complex:
        """Return the product A @ matrix, for a matrix with n rows."""
        split = len(self.diagonal)
        product = self.poles[:, None] * matrix
        product[split:] = self.block @ matrix[split:]
        return product

    def expm1(self, time: float) -> "TriangularForm":
        """Return exp(At) − I, without the cancellation that subtracting I causes for slow poles."""
        from scipy.linalg import expm

        size = len(self.block)
        block = time * self.block
        if size:
            # The exponential of [[X, X], [0, 0]] has exp(X) − I as its upper right block.
            augmented = np.block([[block, block], [np.zeros((size, 2 * size))]])
            corner = expm(augmented)[:size, size:]
            block = np.triu(corner) if self.is_upper else np.tril(corner)
        return TriangularForm(np.expm1(time * self.diagonal), block, self.is_upper)

    def times_resolvent(self, rows: Complex, points: Complex) -> Complex:
        """Multiply row vectors from the right by the resolvent (z − A)⁻¹, at each point z.

        Args:
            rows: Shape (r, n), or (points, r, n) if they differ from point to point.
            points: The complex points z.

        Returns:
            The products, shape (points, r, n).
        """
        split = len(self.diagonal)
        # This is right for Λ. The columns of T are overwritten below.
        products = rows * (1 / (points[:, None, None] - self.poles))
        size = len(self.block)
        if size:
            # Reversing the order of the states makes a lower triangular block an upper one.
            order = slice(None) if self.is_upper else slice(None, None, -1)
            upper = self.block[order, order]
            right_sides = rows[..., split:][..., order]
            # Substitution in x(z − T) = b, entry by entry, for all points and rows at once.
            solution = np.empty((size, *products.shape[:2]), dtype=complex)
            for k in range(size):
                known = np.tensordot(upper[:k, k], solution[:k], 1)
                solution[k] = (right_sides[..., k] + known) / (points - upper[k, k])[:, None]
            products[..., split:] = solution[order].transpose(1, 2, 0)
        return products

    def solve(self, columns: Complex) -> Complex:
        """Return A⁻¹ @ columns, for a matrix with n rows."""
        # The resolvent at z = 0 is −A⁻¹.
        (transposed,) = self.T.times_resolvent(columns.T, np.zeros(1))
        return -transposed.T

    def response(self, C: Complex, B: Complex, points: Complex) -> Complex:
        """Return C(z − A)⁻¹B at each complex point z, shape (points, outputs, inputs)."""
        split = len(self.diagonal)
        outputs = len(C)
        inputs = B.shape[1]
        # Λ gives the partial fractions Σₖ cₖbₖᵀ/(z − λₖ), which are summed by one matrix product.
        residues = (C.T[:split, :, None] * B[:split, None]).reshape(split, outputs * inputs)
        total = (1 / (points[:, None] - self.diagonal)) @ residues
        total = total.reshape(len(points), outputs, inputs)
        if len(self.block):
            C_times_resolvent = self._block_alone().times_resolvent(C[:, split:], points)
            total += np.tensordot(C_times_resolvent, B[split:], 1)
        return total

    def solve_lyapunov(self, hermitian: Complex) -> Complex:
        """Solve the Lyapunov equation AX + XAᴴ = hermitian for X. There is no minus sign."""
        split = len(self.diagonal)
        poles = self.poles
        # This is right where both the row and the column belong to Λ. The rest is overwritten.
        X = hermitian / (poles[:, None] + poles.conj())
        if not len(self.block):
            return X
        from scipy.linalg.lapack import ztrsyl

        # Row k of the off-diagonal block solves x(λₖ + Tᴴ) = h, by the resolvent of Tᴴ at −λₖ.
        adjoint = self._block_alone().conj().T
        one_row_per_pole = hermitian[:split, None, split:]
        X[:split, split:] = -adjoint.times_resolvent(one_row_per_pole, -self.diagonal)[:, 0]
        X[split:, :split] = X[:split, split:].conj().T

        # LAPACK's Sylvester solver takes upper triangular matrices, and "C" for their adjoints.
        right_side = hermitian[split:, split:]
        if self.is_upper:
            corner, scale, _ = ztrsyl(self.block, self.block, right_side, "N", "C")
        else:
            corner, scale, _ = ztrsyl(adjoint.block, adjoint.block, right_side, "C", "N")
        X[split:, split:] = corner / scale
        return X

    def finite_time_gramian(self, hermitian: Complex, expm1: "TriangularForm") -> Complex:
        """Return the finite-time Gramian ∫₀ʰ exp(At) W exp(Aᴴt) dt of a Hermitian matrix W.

        With E = exp(Ah) − I, it solves AX + XAᴴ = EW + WEᴴ + EWEᴴ.

        Args:
            hermitian: W.
            expm1: E, as `self.expm1(h)` returns it.
        """
        EW = expm1.times(hermitian)
        return self.solve_lyapunov(EW + EW.conj().T + expm1.times(EW.conj().T))

    def _block_alone(self) -> "TriangularForm":
        return self._replace(diagonal=self.diagonal[:0])
