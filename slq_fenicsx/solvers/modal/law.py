"""The optimal control as a function of step and state, for any state."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.modal.oscillators import Oscillators
from slq_fenicsx.solvers.modal.riccati import Riccati
from slq_fenicsx.solvers.modal.route import calculus
from slq_fenicsx.solvers.settings import Settings

# The two parts of the control can cancel, so each is found more closely than their sum must be.
_MARGIN = 1e-3


class FeedbackLaw:
    """Uₙ = gainsₙ(Δ) (Xₙ, Vₙ) + offsetₙ, at full order.

    A Krylov basis is of no use here: it is not invariant under Δ, so even in its span the gains
    would be right only for the states that optimal paths reach.
    """

    def __init__(self, discrete: Discretisation, settings: Settings, dense: bool) -> None:
        self._discrete, self._tolerance = discrete, settings.tolerance
        silent = replace(settings, callback=None)
        self._calculus = calculus(discrete, silent, dense, _MARGIN * settings.tolerance)
        self._gains: dict[bytes, Array] = {}
        # Additive noise alone does not move the law, and neither do the initial data.
        data = discrete.data if discrete.problem.multiplicative else discrete.data.without_noise()
        self._data = replace(data, initial=data.noise_only().initial)
        self._offsets = self._checked(*self._calculus.apply(self._data.shapes, self._offset))

    def __call__(self, step: int, state: Array) -> Array:
        def respond(eigenvalues: Array, coordinates: Array) -> Array:
            key = eigenvalues.tobytes()
            if key not in self._gains:
                no_data = np.zeros((self._data.rank, len(eigenvalues)))
                self._gains[key] = self._riccati(eigenvalues, no_data).gains
            return np.sum(self._gains[key][step] * coordinates, axis=0)[None, None]

        return self._checked(*self._calculus.apply(state, respond)) + self._offsets[step]

    def _riccati(self, eigenvalues: Array, coordinates: Array) -> Riccati:
        data = self._data.with_shapes(coordinates)
        return Riccati(Oscillators(self._discrete.problem, eigenvalues, data))

    def _offset(self, eigenvalues: Array, coordinates: Array) -> Array:
        return self._riccati(eigenvalues, coordinates).offsets[None]

    def _checked(self, result: Array, error: float) -> Array:
        if error > self._tolerance:
            raise SolverError(
                f"the feedback law is accurate to {error:.1e} only; raise the tolerance or alpha"
            )
        return result[0]
