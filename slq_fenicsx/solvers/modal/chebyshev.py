"""A modal response at full order, as a Chebyshev series in A = (M + K/shift)⁻¹M.

The spectrum of A lies in (0, 1], where every response is smooth. A series needs more solves than a
Krylov basis, but no orthogonalisation and no memory, and holds for any field whatever.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array, quotient, require_finite
from slq_fenicsx.solvers.modal.oscillators import Response
from slq_fenicsx.solvers.modes import unshifted
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.system import System

_MOST_NODES = 2**15
_TERMS_AT_ONCE = 8
_TAIL_SHARE = 1e-5


class ChebyshevSeries:
    def __init__(self, system: System, settings: Settings, tolerance: float) -> None:
        self._settings = settings
        self._tolerance = tolerance
        self._mass = system.body.mass
        self._shift = system.dynamics.step_shift
        self._solve = system.dynamics.resolvent(self._shift)
        self._nodes = 2 ** int(np.ceil(np.log2(4 * system.steps + 16)))
        self._group = int(np.clip(2**23 // (self._nodes * system.steps), 1, 12))

    def apply(self, shapes: Array, response: Response) -> tuple[Array, float]:
        """The response on the mesh, and a bound on the relative error of each quantity.

        Shapes go in groups. With the most important first, later groups need fewer terms.
        """
        quantities, rows, _ = response(np.ones(1), np.zeros((len(shapes), 1))).shape
        result = np.zeros((quantities, rows, shapes.shape[1]))
        norms = np.sqrt(self._mass.squared_norms(shapes))
        present = np.flatnonzero(norms)
        groups = [present[k : k + self._group] for k in range(0, len(present), self._group)]
        omitted = np.zeros(quantities)
        for done, group in enumerate(groups):
            self._settings.report_progress(Progress("full-order series", done, len(groups)))
            coefficients = self._coefficients(response, np.eye(len(shapes))[:, group])
            sizes = np.linalg.norm(coefficients, axis=1) @ norms[group]
            share = self._tolerance / (2 * len(groups))
            omitted += self._add_series(result, shapes[group], coefficients, sizes, share)
        return result, float(quotient(omitted, self._norms(result)).max())

    def _coefficients(self, response: Response, selection: Array) -> Array:
        """Shaped (quantities, rows, terms, shapes), from enough nodes that the series has ended."""
        from scipy.fft import dct

        nodes = self._nodes
        count = selection.shape[1]
        while True:
            values = np.cos(np.pi * (np.arange(nodes) + 0.5) / (2 * nodes)) ** 2
            eigenvalues = unshifted(values, self._shift)
            samples = response(np.repeat(eigenvalues, count), np.tile(selection, nodes))
            series = dct(require_finite(samples).reshape(*samples.shape[:2], nodes, count), axis=2)
            series /= nodes
            series[:, :, 0] /= 2
            sizes = np.linalg.norm(series, axis=(1, 3))
            negligible = max(_TAIL_SHARE * self._tolerance, np.finfo(float).eps * nodes)
            ended = sizes[:, -nodes // 4 :].sum(axis=1) <= negligible * sizes.sum(axis=1)
            if ended.all() or nodes >= _MOST_NODES or series.nbytes > self._settings.budget / 16:
                return np.asarray(series)
            nodes *= 2

    def _add_series(
        self, result: Array, shapes: Array, coefficients: Array, sizes: Array, tolerance: float
    ) -> Array:
        """Add terms until the rest is negligible, and return its bound: ‖Tⱼ(2A − 1)‖ ≤ 1."""
        rest = np.cumsum(sizes[:, ::-1], axis=1)[:, ::-1]
        # The last terms stay out, to bound those that the nodes could not see.
        last = sizes.shape[1] * 3 // 4
        totals = result.reshape(result.shape[0] * result.shape[1], result.shape[2])
        # No norm can grow beyond this, so the true ones need measuring only near the end.
        ceiling = self._norms(result) + rest[:, 0]
        terms = self._terms(shapes)
        used = 0
        while used < last:
            if (rest[:, used] <= tolerance * ceiling).all():
                ceiling = self._norms(result) + rest[:, used]
                if (rest[:, used] <= tolerance * (ceiling - rest[:, used])).all():
                    break
            block = np.concatenate([next(terms) for _ in range(_TERMS_AT_ONCE)])
            totals += (
                coefficients[:, :, used : used + _TERMS_AT_ONCE].reshape(-1, len(block)) @ block
            )
            used += _TERMS_AT_ONCE
        return rest[:, used]

    def _terms(self, shapes: Array) -> Iterator[Array]:
        """Tⱼ(2A − 1) applied to the shapes, for j = 0, 1, …"""

        def shifted(block: Array) -> Array:
            return 2 * self._solve(self._mass(block)) - block

        yield shapes
        previous = shapes
        current = shifted(shapes)
        while True:
            yield current
            previous, current = current, 2 * shifted(current) - previous

    def _norms(self, result: Array) -> Array:
        return np.sqrt([self._mass.squared_norms(block).sum() for block in result])
