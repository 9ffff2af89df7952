"""Stacks of small complex matrices, one for each frequency along the first axis.

NumPy's batched routines spend far longer on each 2×2 matrix than its arithmetic takes. So tiny
ones lie with the frequency fastest in memory, and are worked on entry by entry.
"""

from functools import reduce

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex

# Up to this many rows and columns, work by entries beats the batched routines.
_TINY_SIZE = 3


def with_fast_layout(stack: Complex) -> Complex:
    """Return the stack in the order in memory that suits its size."""
    return np.asarray(stack, order="F" if max(stack.shape[1:]) <= _TINY_SIZE else "C")


def product(*stacks: Complex) -> Complex:
    """The matrix product at each frequency."""
    return reduce(_product_of_two, stacks)


def _product_of_two(left: Complex, right: Complex) -> Complex:
    if max(*left.shape[1:], right.shape[2]) > _TINY_SIZE:
        return left @ right
    total = np.multiply(left[:, :, 0, None], right[:, None, 0], order="F")
    for k in range(1, left.shape[2]):
        total += np.multiply(left[:, :, k, None], right[:, None, k], order="F")
    return total


def adjoint(stack: Complex) -> Complex:
    """The conjugate transpose at each frequency."""
    return stack.conj().swapaxes(1, 2)


def diagonals(stack: Complex) -> Complex:
    """A writable view of each matrix's diagonal, shaped (frequencies, size)."""
    return np.einsum("waa->wa", stack)


def real_traces(left: Complex, right: Complex) -> Array:
    """Re tr(left · right) at each frequency."""
    return np.einsum("wab,wba->w", left, right).real


def plus_diagonal(stack: Complex, diagonal: Array | float) -> Complex:
    """A copy with a number, or with a row of numbers for each frequency, added to the diagonal."""
    total = stack.copy(order="K")
    diagonals(total)[:] += diagonal
    return total


def sensitivity_and_determinant(K: Complex, G: Complex) -> tuple[Complex, Complex]:
    """The input sensitivity S = (I − KG)⁻¹, and the determinant of the return difference I − KG."""
    return inverse_and_determinant(plus_diagonal(-product(K, G), 1.0))


def inverse_and_determinant(stack: Complex) -> tuple[Complex, Complex]:
    if stack.shape[1] == 1:
        return 1 / stack, stack[:, 0, 0]
    if stack.shape[1] > 2:
        return with_fast_layout(np.linalg.inv(stack)), np.linalg.det(stack)
    (a, b), (c, d) = stack.transpose(1, 2, 0)
    determinant = a * d - b * c
    return (np.array([[d, -c], [-b, a]]) / determinant).T, determinant


def spectral_norms(stack: Complex) -> Array:
    """The largest singular value at each frequency."""
    if min(stack.shape[1:]) == 1:
        return np.sqrt(real_traces(stack, adjoint(stack)))
    if stack.shape[1] > 2:
        return np.sqrt(np.linalg.eigvalsh(stack @ adjoint(stack))[:, -1].clip(min=0.0))
    (a, b), (_, d) = product(stack, adjoint(stack)).transpose(1, 2, 0)
    return np.sqrt((a + d).real / 2 + np.hypot((a - d).real / 2, np.abs(b)))


def phase_steps(values: Complex) -> Array:
    """The angle in (−π, π] from each complex number to the next."""
    return np.angle(values[1:] * values[:-1].conj())
