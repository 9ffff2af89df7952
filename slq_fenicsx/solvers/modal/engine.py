"""The engine of decoupled modes under their optimal feedback, on one modal basis."""

from collections.abc import Container

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.covariance import covariance_rows
from slq_fenicsx.solvers.engine import QUANTITIES, OutputMap, PointMoments, SolveReport
from slq_fenicsx.solvers.modal.impulse_responses import (
    FLOPS_PER_MODE_STEP,
    variance_flops_per_mode_step,
    variances_at_points,
)
from slq_fenicsx.solvers.modal.moments import modal_mean_squares
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.system.system import System


class ModalEngine(ReducedEngine):
    """A reduced engine that avoids the covariance between modes wherever it can.

    Args:
        system: The full-order system.
        policy: The feedback of each mode.
        basis: The mode shapes.
    """

    def __init__(
        self, system: System, report: SolveReport, policy: ModalRiccati, basis: Basis
    ) -> None:
        super().__init__(system, report, policy, states=basis, controls=basis)
        self._riccati = policy

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        system = self.system
        if system.has_multiplicative_noise or system.data.noise.is_random or output_map.is_on_mesh:
            return super().moments(output_map, steps)
        output_matrices = [basis.vectors() for basis in self._bases_at_points(output_map)]
        if not self._impulse_responses_are_faster(points=output_matrices[0].shape[1]):
            return super().moments(output_map, steps)

        variances = variances_at_points(self._riccati, output_matrices)
        means = np.empty_like(variances)
        for n, state in enumerate(self._riccati.march(system.wiener.zeros()[None])):
            for quantity, coordinates in enumerate(state):
                means[n, quantity] = coordinates[0] @ output_matrices[quantity]
        return ((means[n], variances[n]) for n in range(system.steps + 1) if n in steps)

    def mean_squares(self) -> Array | None:
        l2_norm = self.system.plant.l2_norm
        assert l2_norm is not None
        if self.system.data.noise.is_random or l2_norm.combination is None:
            return super().mean_squares()
        return modal_mean_squares(self._riccati, self._norms) + self._beyond_the_basis

    def _impulse_responses_are_faster(self, points: int) -> bool:
        """Compare the flops of the two ways to the variances, for one mode in an average step."""
        reduced = self._riccati.system
        rows = covariance_rows(reduced)
        rank = min(rows, reduced.space.size)
        by_covariance = rows * FLOPS_PER_MODE_STEP + 2 * len(QUANTITIES) * rank * points
        return variance_flops_per_mode_step(reduced, points) <= by_covariance
