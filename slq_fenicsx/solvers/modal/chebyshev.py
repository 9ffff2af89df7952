"""A modal response at full order, as a Chebyshev series in A = (M + K/shift)⁻¹M.

The spectrum of A lies in (0, 1], where every response is smooth. A series needs more linear solves
than a Krylov basis, but no orthogonalisation and no stored basis, and it holds for any field.
Since no Chebyshev polynomial exceeds 1 on the spectrum, the omitted coefficients bound the
truncation error.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, require_finite, safe_divide
from slq_fenicsx.solvers.modal.oscillators import Response
from slq_fenicsx.solvers.modal.resolvent import Resolvent, chebyshev_coefficients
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
    """An evaluator of modal responses on the mesh, to a given relative tolerance.

    Args:
        resolvent: The operator A. By default, it is that of the time step, on all modes.
        min_nodes: The nodes needed to see every feature of the responses, if that is more than
            the number of steps suggests.
    """

    def __init__(
        self,
        system: System,
        settings: Settings,
        tolerance: float,
        resolvent: Resolvent | None = None,
        min_nodes: int = 0,
    ) -> None:
        self._settings = settings
        self._tolerance = tolerance
        self._mass = system.body.mass
        self._resolvent = resolvent or Resolvent.of_time_step(system.dynamics)
        min_nodes = max(min_nodes, _NODES_PER_STEP * system.steps + _EXTRA_NODES)
        self._initial_nodes = 2 ** int(np.ceil(np.log2(min_nodes)))
        shapes_that_fit = _MAX_SAMPLES_PER_GROUP // (self._initial_nodes * system.steps)
        self._group_size = int(np.clip(shapes_that_fit, 1, _MAX_SHAPES_PER_GROUP))

    def apply(self, shapes: Array, response: Response) -> tuple[Array, float]:
        """Apply a response to a block of shapes.

        Returns:
            The result, of shape (quantities, rows, unknowns), and a bound on the largest relative
            error of a quantity.
        """
        quantities, rows, _ = response(np.ones(1), np.zeros((len(shapes), 1))).shape
        result = np.zeros((quantities, rows, shapes.shape[1]))
        return result, self.add_to(result, shapes, response)

    def add_to(self, result: Array, shapes: Array, response: Response) -> float:
        """Add the response to a block of shapes to a contiguous array, in place.

        The shapes are taken in groups. If the most important come first, the later groups need
        fewer terms.

        Returns:
            A bound on the largest error of a quantity, relative to that quantity in the sum.
        """
        shape_norms = np.sqrt(self._mass.squared_norms(shapes))
        nonzero = np.flatnonzero(shape_norms)
        groups = [
            nonzero[first : first + self._group_size]
            for first in range(0, len(nonzero), self._group_size)
        ]
        error_bounds = np.zeros(len(result))
        for done, group in enumerate(groups):
            self._settings.report_progress(Progress("full-order series", done, len(groups)))
            coefficients = self._coefficients(response, selection=np.eye(len(shapes))[:, group])
            term_bounds = np.linalg.norm(coefficients, axis=1) @ shape_norms[group]
            group_tolerance = self._tolerance / (2 * len(groups))
            error_bounds += self._add_series(
                result, shapes[group], coefficients, term_bounds, group_tolerance
            )
        return float(safe_divide(error_bounds, self._norms(result)).max())

    def _coefficients(self, response: Response, selection: Array) -> Array:
        """Interpolate the response to each selected shape at Chebyshev nodes, by a DCT.

        Args:
            response: The function to expand.
            selection: The unit coordinates of the selected shapes, as columns.

        Returns:
            The coefficients, of shape (quantities, rows, terms, selected shapes).
        """
        nodes = self._initial_nodes
        selected = selection.shape[1]
        max_bytes = _MAX_BUDGET_FRACTION * self._settings.budget
        while True:
            eigenvalues = self._resolvent.eigenvalues_at_nodes(nodes)
            samples = response(np.repeat(eigenvalues, selected), np.tile(selection, nodes))
            samples = require_finite(samples).reshape(*samples.shape[:2], nodes, selected)
            series = chebyshev_coefficients(samples, axis=2)
            if self._has_converged(series) or nodes >= _MAX_NODES or series.nbytes > max_bytes:
                return series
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
        polynomials = self._resolvent.polynomials_times(shapes)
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

    def _norms(self, result: Array) -> Array:
        """Return each quantity's M-norm over all its rows."""
        return np.sqrt([self._mass.squared_norms(block).sum() for block in result])
