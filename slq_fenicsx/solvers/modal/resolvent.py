"""Chebyshev polynomials of the resolvent A = (M + K/shift)⁻¹M, whose eigenvectors are the modes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.eigenpairs import eigenvalues_from_resolvent
from slq_fenicsx.system.dynamics import Dynamics


@dataclass(frozen=True)
class Resolvent:
    """The operator A, on all modes or on those that a projection keeps.

    Its eigenvalues are s = 1/(1 + λ/shift). The polynomials Tⱼ are those of the interval of s from
    `lower` to `upper`, which must hold every mode that is kept.

    Attributes:
        mass: M.
        solve: The solver for M + K/shift.
        shift: The shift.
        lower: The lower end of the interval, which belongs to the highest λ.
        upper: Its upper end.
        project: The M-orthogonal projection on the modes that are kept. It may work in place.
    """

    mass: Matrix
    solve: Solve
    shift: float
    lower: float = 0.0
    upper: float = 1.0
    project: Callable[[Array], Array] = np.asarray

    @classmethod
    def of_time_step(cls, dynamics: Dynamics) -> "Resolvent":
        """Return the resolvent on all modes that shares the time step's factorisation."""
        shift = dynamics.step_shift
        return cls(dynamics.body.mass, dynamics.resolvent(shift), shift)

    def value_at(self, eigenvalue: float) -> float:
        """Return the eigenvalue s of A for an eigenvalue λ of M⁻¹K."""
        return 1 / (1 + eigenvalue / self.shift)

    def eigenvalues_at_nodes(self, count: int) -> Array:
        """Return λ at the Chebyshev nodes of the interval, in ascending order."""
        in_unit_interval = np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
        values = self.lower + (self.upper - self.lower) * in_unit_interval
        return eigenvalues_from_resolvent(values, self.shift)

    def polynomials_times(self, fields: Array) -> Iterator[Array]:
        """Yield Tⱼ(A) times a block for j = 0, 1, …, by the three-term recurrence.

        The projection must leave the block as it is.
        """
        yield fields
        previous = fields
        current = self._first_polynomial_times(fields)
        while True:
            yield current
            following = self._first_polynomial_times(current)
            following *= 2
            following -= previous
            previous = current
            current = following

    def _first_polynomial_times(self, block: Array) -> Array:
        """Apply T₁(A), which maps the interval to (−1, 1), and the modes that are not kept to 0."""
        width = self.upper - self.lower
        image = self.solve(self.mass(block))
        image *= 2 / width
        image -= (self.upper + self.lower) / width * block
        return self.project(image)


def chebyshev_coefficients(samples: Array, axis: int) -> Array:
    """Turn a function's values at `Resolvent.eigenvalues_at_nodes` into its series, by a DCT."""
    from scipy.fft import dct

    series = np.asarray(dct(samples, axis=axis))
    series /= samples.shape[axis]
    np.moveaxis(series, axis, 0)[0] /= 2
    return series


def tail_sums(coefficients: Array) -> Array:
    """Return Σ |cⱼ| over j ≥ k along the last axis, which bounds the error of the first k terms."""
    return np.cumsum(np.abs(coefficients[..., ::-1]), axis=-1)[..., ::-1]
