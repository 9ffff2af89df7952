"""A modal response at full order, as a Chebyshev series in A = (M + K/shift)⁻¹M.

The spectrum of A lies in (0, 1], where every response is smooth. A series needs more linear solves
than a Krylov basis, but no orthogonalisation and no stored basis, and it holds for any field.
Since ‖Tⱼ(2A − 1)‖ ≤ 1, the omitted coefficients bound the truncation error.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, require_finite, safe_divide
from slq_fenicsx.solvers.eigenpairs import eigenvalues_from_resolvent
from slq_fenicsx.solvers.modal.oscillators import Response
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.system import System

# The degree of a response grows with the number of steps. Interpolation starts from so many nodes
# for each step, plus a few, rounded up to a power of two (empirical).
_NODES_PER_STEP = 4
_EXTRA_NODES = 16
# The nodes are doubled until the series has converged, but not beyond this number, and not once
# the coefficients take this fraction of the memory budget.
_MAX_NODES = 2**15
_MAX_BUDGET_FRACTION = 1 / 16
# A series has converged if its last quarter is below this fraction of the tolerance.
_TAIL_FRACTION = 1e-5
# Shapes are expanded in groups, of at most this many shapes and this many nodes × steps × shapes.
# That bounds the memory of the coefficients.
_MAX_SHAPES_PER_GROUP = 12
_MAX_SAMPLES_PER_GROUP = 2**23
# This many terms are added in one matrix product, which saves passes over the result.
_TERMS_PER_PRODUCT = 8


class ChebyshevSeries:
    """An evaluator of modal responses on the mesh, to a given relative tolerance."""

    def __init__(self, system: System, settings: Settings, tolerance: float) -> None:
        self._settings = settings
        self._tolerance = tolerance
        self._mass = system.body.mass
        self._shift = system.dynamics.step_shift
        self._solve = system.dynamics.resolvent(self._shift)
        min_nodes = _NODES_PER_STEP * system.steps + _EXTRA_NODES
        self._initial_nodes = 2 ** int(np.ceil(np.log2(min_nodes)))
        shapes_that_fit = _MAX_SAMPLES_PER_GROUP // (self._initial_nodes * system.steps)
        self._group_size = int(np.clip(shapes_that_fit, 1, _MAX_SHAPES_PER_GROUP))

    def apply(self, shapes: Array, response: Response) -> tuple[Array, float]:
        """Apply a response to a block of shapes.

        The shapes are taken in groups. If the most important come first, the later groups need
        fewer terms.

        Returns:
            The result, of shape (quantities, rows, unknowns), and a bound on the largest relative
            error of a quantity.
        """
        quantities, rows, _ = response(np.ones(1), np.zeros((len(shapes), 1))).shape
        result = np.zeros((quantities, rows, shapes.shape[1]))
        shape_norms = np.sqrt(self._mass.squared_norms(shapes))
        nonzero = np.flatnonzero(shape_norms)
        groups = [
            nonzero[first : first + self._group_size]
            for first in range(0, len(nonzero), self._group_size)
        ]
        error_bounds = np.zeros(quantities)
        for done, group in enumerate(groups):
            self._settings.report_progress(Progress("full-order series", done, len(groups)))
            coefficients = self._coefficients(response, selection=np.eye(len(shapes))[:, group])
            term_bounds = np.linalg.norm(coefficients, axis=1) @ shape_norms[group]
            group_tolerance = self._tolerance / (2 * len(groups))
            error_bounds += self._add_series(
                result, shapes[group], coefficients, term_bounds, group_tolerance
            )
        return result, float(safe_divide(error_bounds, self._norms(result)).max())

    def _coefficients(self, response: Response, selection: Array) -> Array:
        """Interpolate the response to each selected shape at Chebyshev nodes, by a DCT.

        Args:
            response: The function to expand.
            selection: The unit coordinates of the selected shapes, as columns.

        Returns:
            The coefficients, of shape (quantities, rows, terms, selected shapes).
        """
        from scipy.fft import dct

        nodes = self._initial_nodes
        selected = selection.shape[1]
        max_bytes = _MAX_BUDGET_FRACTION * self._settings.budget
        while True:
            # The Chebyshev nodes, mapped from (−1, 1) to (0, 1).
            node_values = np.cos(np.pi * (np.arange(nodes) + 0.5) / (2 * nodes)) ** 2
            eigenvalues = eigenvalues_from_resolvent(node_values, self._shift)
            samples = response(np.repeat(eigenvalues, selected), np.tile(selection, nodes))
            samples = require_finite(samples).reshape(*samples.shape[:2], nodes, selected)
            series = dct(samples, axis=2)
            series /= nodes
            series[:, :, 0] /= 2
            if self._has_converged(series) or nodes >= _MAX_NODES or series.nbytes > max_bytes:
                return np.asarray(series)
            nodes *= 2

    def _has_converged(self, series: Array) -> bool:
        """Return whether the last quarter of the terms is negligible for every quantity."""
        term_norms = np.linalg.norm(series, axis=(1, 3))
        terms = term_norms.shape[1]
        negligible = max(_TAIL_FRACTION * self._tolerance, EPSILON * terms)
        last_quarter = term_norms[:, -terms // 4 :]
        return bool((last_quarter.sum(axis=1) <= negligible * term_norms.sum(axis=1)).all())

    def _add_series(
        self,
        result: Array,
        shapes: Array,
        coefficients: Array,
        term_bounds: Array,
        tolerance: float,
    ) -> Array:
        """Add terms to `result` until the remainder is negligible, and return its bound.

        `term_bounds` bounds the norm of each term, and has shape (quantities, terms).
        """
        remainders = np.cumsum(term_bounds[:, ::-1], axis=1)[:, ::-1]
        # The last quarter always stays in the remainder, to stand for the terms beyond the nodes.
        max_terms = term_bounds.shape[1] * 3 // 4
        flat_result = result.reshape(result.shape[0] * result.shape[1], result.shape[2])
        # No norm can grow beyond this, so the true ones need measuring only near the end.
        norm_bounds = self._norms(result) + remainders[:, 0]
        polynomials = self._polynomials_times(shapes)
        used = 0
        while used < max_terms:
            remainder = remainders[:, used]
            if (remainder <= tolerance * norm_bounds).all():
                norm_bounds = self._norms(result) + remainder
                if (remainder <= tolerance * (norm_bounds - remainder)).all():
                    break
            block = np.concatenate([next(polynomials) for _ in range(_TERMS_PER_PRODUCT)])
            terms = slice(used, used + _TERMS_PER_PRODUCT)
            flat_result += coefficients[:, :, terms].reshape(-1, len(block)) @ block
            used += _TERMS_PER_PRODUCT
        return remainders[:, used]

    def _polynomials_times(self, shapes: Array) -> Iterator[Array]:
        """Yield Tⱼ(2A − 1) times the shapes for j = 0, 1, …, by the three-term recurrence."""

        def mapped_operator(block: Array) -> Array:
            return 2 * self._solve(self._mass(block)) - block

        yield shapes
        previous = shapes
        current = mapped_operator(shapes)
        while True:
            yield current
            following = 2 * mapped_operator(current) - previous
            previous = current
            current = following

    def _norms(self, result: Array) -> Array:
        """Return each quantity's M-norm over all its rows."""
        return np.sqrt([self._mass.squared_norms(block).sum() for block in result])
