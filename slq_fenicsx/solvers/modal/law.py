"""The optimal control as a function of step and state, for any state."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.modal.full_order import calculus
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

# The two parts of the control can cancel, so each is found more closely than their sum must be.
_MARGIN = 1e-3


class ModalLaw:
    """Uₙ = gainsₙ(Δ) (Xₙ, Vₙ) + offsetₙ, at full order.

    A Krylov basis is of no use here: it is not invariant under Δ, so even in its span the gains
    would be right only for the states that optimal paths reach.
    """

    def __init__(self, system: System, settings: Settings, dense: bool) -> None:
        self._tolerance = settings.tolerance
        silent = replace(settings, callback=None)
        self._apply = calculus(system, silent, dense, _MARGIN * settings.tolerance)
        self._gains: dict[bytes, Array] = {}
        self._system = system.for_law()
        self._offsets = self._checked(*self._apply(self._system.data.shapes, self._offset))

    def __call__(self, step: int, state: Array) -> Array:
        def respond(eigenvalues: Array, coordinates: Array) -> Array:
            key = eigenvalues.tobytes()
            if key not in self._gains:
                self._gains[key] = ModalRiccati(DecoupledModes(self._system, eigenvalues)).gains
            return np.sum(self._gains[key][step] * coordinates, axis=0)[None, None]

        return self._checked(*self._apply(state, respond)) + self._offsets[step]

    def _offset(self, eigenvalues: Array, coordinates: Array) -> Array:
        return ModalRiccati(DecoupledModes(self._system, eigenvalues, coordinates)).offsets[None]

    def _checked(self, result: Array, error: float) -> Array:
        if error > self._tolerance:
            raise SolverError(
                f"the feedback law is accurate to {error:.1e} only; raise the tolerance or alpha"
            )
        return result[0]
