"""A reference solution for cantilevers by cubic Hermite elements, independent of the package."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import eigh

# The shape functions on (0, 1): value and slope at the left end, then at the right end.
_SHAPE_FUNCTIONS = [
    Polynomial([1, 0, -3, 2]),
    Polynomial([0, 1, -2, 1]),
    Polynomial([0, 0, 3, -2]),
    Polynomial([0, 0, -1, 1]),
]
_GAUSS_POINTS = 6


class HermiteCantilever:
    """An Euler-Bernoulli beam that is clamped at its first node.

    The unknowns are the displacement and the slope at each further node. The mass per length, the
    flexural rigidity and the tension are vectorised functions of x.
    """

    def __init__(self, nodes, mass, rigidity, tension=np.zeros_like):
        self.nodes = np.asarray(nodes)
        self._lengths = np.diff(self.nodes)

        gauss_points, gauss_weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        x = (self.nodes[:-1, None] + np.outer(self._lengths, (gauss_points + 1) / 2)).ravel()
        weights = np.outer(self._lengths, gauss_weights / 2).ravel()

        def gram_matrix(coefficient, derivative):
            basis = self.basis(x, derivative)
            return (basis.T * weights * coefficient(x)) @ basis

        self.M = gram_matrix(mass, derivative=0)
        self.K = gram_matrix(tension, derivative=1) + gram_matrix(rigidity, derivative=2)

    def basis(self, x, derivative=0):
        """Evaluate a derivative of all basis functions, shape (points, unknowns)."""
        x = np.asarray(x)
        cells = np.searchsorted(self.nodes, x, side="right") - 1
        cells = np.minimum(cells, len(self._lengths) - 1)
        lengths = self._lengths[cells]
        local_x = (x - self.nodes[cells]) / lengths

        table = np.zeros((len(x), 2 * len(self.nodes)))
        rows = np.arange(len(x))
        for k, shape_function in enumerate(_SHAPE_FUNCTIONS):
            is_slope = k % 2 == 1
            scale = lengths if is_slope else 1.0
            values = shape_function.deriv(derivative)(local_x)
            table[rows, 2 * cells + k] = values * scale / lengths**derivative
        # The clamp removes both unknowns of the first node.
        return table[:, 2:]

    def curvature_load(self, start, end):
        """Return −∫ φ″ from `start` to `end`, the load of a piezo patch with a unit moment."""
        slopes_at_start, slopes_at_end = self.basis([start, end], derivative=1)
        return slopes_at_start - slopes_at_end

    def modes(self, count):
        """Return the lowest angular frequencies, and their modes of unit modal mass as columns."""
        # The largest eigenvalues of the inverse problem suffer least from round-off.
        inverse_eigenvalues, shapes = eigh(self.M, self.K)
        inverse_eigenvalues = inverse_eigenvalues[::-1][:count]
        shapes = shapes[:, ::-1][:, :count]
        return inverse_eigenvalues**-0.5, shapes / np.sqrt(inverse_eigenvalues)
