"""Stacks of small complex matrices, one for each frequency along the first axis.

NumPy's batched routines spend far longer on each 2×2 matrix than its arithmetic takes. So tiny
ones lie with the frequency fastest in memory, and are worked on entry by entry.
"""

from functools import reduce

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex

_TINY = 3


def laid_out(stack: Complex) -> Complex:
    return np.asarray(stack, order="F" if max(stack.shape[1:]) <= _TINY else "C")


def times(*stacks: Complex) -> Complex:
    return reduce(_product, stacks)


def _product(left: Complex, right: Complex) -> Complex:
    if max(*left.shape[1:], right.shape[2]) > _TINY:
        return left @ right
    product = np.multiply(left[:, :, 0, None], right[:, None, 0], order="F")
    for k in range(1, left.shape[2]):
        product += np.multiply(left[:, :, k, None], right[:, None, k], order="F")
    return product


def adjoint(stack: Complex) -> Complex:
    return stack.conj().swapaxes(1, 2)


def traces(left: Complex, right: Complex) -> Array:
    """The real part of tr(left · right)."""
    return np.einsum("wab,wba->w", left, right).real


def plus_diagonal(stack: Complex, diagonal: Array | float) -> Complex:
    total = stack.copy(order="K")
    np.einsum("waa->wa", total)[:] += diagonal
    return total


def inverse_and_determinant(stack: Complex) -> tuple[Complex, Complex]:
    if stack.shape[1] == 1:
        return 1 / stack, stack[:, 0, 0]
    if stack.shape[1] > 2:
        return laid_out(np.linalg.inv(stack)), np.linalg.det(stack)
    (a, b), (c, d) = stack.transpose(1, 2, 0)
    determinant = a * d - b * c
    return (np.array([[d, -c], [-b, a]]) / determinant).T, determinant


def norms(stack: Complex) -> Array:
    """The largest singular value of each."""
    if min(stack.shape[1:]) == 1:
        return np.sqrt(traces(stack, adjoint(stack)))
    if stack.shape[1] > 2:
        return np.sqrt(np.linalg.eigvalsh(stack @ adjoint(stack))[:, -1].clip(min=0.0))
    (a, b), (_, d) = times(stack, adjoint(stack)).transpose(1, 2, 0)
    return np.sqrt((a + d).real / 2 + np.hypot((a - d).real / 2, np.abs(b)))
