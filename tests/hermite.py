"""A beam of cubic Hermite elements, which shares nothing with the package."""

import numpy as np
from scipy.linalg import eigh

NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)
SHAPES = [
    np.polynomial.Polynomial(c)
    for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])
]


class Cantilever:
    """On (0, 1), clamped at 0. The properties are functions of x."""

    def __init__(self, cells, mass, rigidity, tension=lambda x: 0 * x):
        self.cells = cells
        x = (np.arange(cells)[:, None] + (NODES + 1) / 2).ravel() / cells
        weights = np.tile(WEIGHTS, cells) / (2 * cells)
        self.M, *parts = (
            self.basis(x, order).T * weights * weight(x) @ self.basis(x, order)
            for order, weight in enumerate((mass, tension, rigidity))
        )
        self.K = sum(parts)

    def basis(self, x, order=0):
        """A derivative of every free shape function, with a row for each point."""
        cell = np.minimum((np.asarray(x) * self.cells).astype(int), self.cells - 1)
        table = np.zeros((len(x), 2 * self.cells + 2))
        for k, shape in enumerate(SHAPES):
            local = shape.deriv(order)(np.asarray(x) * self.cells - cell)
            table[np.arange(len(x)), 2 * cell + k] = local * self.cells ** (order - k % 2)
        return table[:, 2:]

    def modes(self, count):
        inverses, shapes = eigh(self.M, self.K)
        inverses = inverses[::-1][:count]
        shapes = shapes[:, ::-1][:, :count]
        return inverses**-0.5 / (2 * np.pi), shapes / np.sqrt(inverses)
