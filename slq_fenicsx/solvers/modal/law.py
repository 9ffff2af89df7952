"""The optimal state feedback of a problem that decouples, for any state on the mesh."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.modal.full_order import response_evaluator
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes, Response
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

# Feedback and feedforward can cancel, so each is computed to this fraction of the tolerance.
_TOLERANCE_FRACTION = 1e-3


class ModalLaw:
    """The law Uₙ = gainsₙ(M⁻¹K) (Xₙ, Vₙ) + offsetₙ, evaluated at full order.

    A Krylov basis is of no use here. It is not invariant under M⁻¹K, so even within its span the
    gains would be right only for the states that optimal paths reach.

    Args:
        dense: Whether to use all modes, rather than a Chebyshev series.
    """

    def __init__(self, system: System, settings: Settings, dense: bool) -> None:
        self._tolerance = settings.tolerance
        self._evaluate = response_evaluator(
            system,
            replace(settings, callback=None),
            dense=dense,
            tolerance=_TOLERANCE_FRACTION * settings.tolerance,
        )
        self._gain_cache: dict[bytes, Array] = {}
        self._system = system.for_feedback_law()
        self._offsets = self._on_mesh(self._system.data.shapes, self._modal_offsets)

    def __call__(self, step: int, state: Array) -> Array:
        """Return the optimal control, as one row, for a block that holds X and V."""

        def modal_feedback(eigenvalues: Array, coordinates: Array) -> Array:
            gains = self._modal_gains(eigenvalues)[step]
            control = np.sum(gains * coordinates, axis=0)
            return control[None, None]

        return self._on_mesh(state, modal_feedback) + self._offsets[step]

    def _modal_gains(self, eigenvalues: Array) -> Array:
        """Return the gains at all steps. Every call of the law asks for the same eigenvalues."""
        key = eigenvalues.tobytes()
        if key not in self._gain_cache:
            self._gain_cache[key] = ModalRiccati(DecoupledModes(self._system, eigenvalues)).gains
        return self._gain_cache[key]

    def _modal_offsets(self, eigenvalues: Array, coordinates: Array) -> Array:
        modes = DecoupledModes(self._system, eigenvalues, coordinates)
        return ModalRiccati(modes).offsets[None]

    def _on_mesh(self, shapes: Array, response: Response) -> Array:
        """Evaluate a response that has one quantity, and refuse an inaccurate result."""
        (control,), error = self._evaluate(shapes, response)
        if error > self._tolerance:
            raise SolverError(
                f"the feedback law is accurate to {error:.1e} only; raise the tolerance or alpha"
            )
        return control
