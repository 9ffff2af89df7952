"""The tests that a Ritz projection has missed or aliased a part of a field.

They compare it with the L² projection of the field's true integrals. For a resolved field u, the
two differ by about h²Δu/12. A step of the Jacobi iteration, diag(K)⁻¹Ku, is several times that on
any mesh and in any medium, and so bounds what an ordinary discretisation error explains. The tests
are heuristics.
"""

from functools import cached_property

import numpy as np

from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.parallel import global_max_abs

#: A snapshot, or a part of one, that is below this fraction of the largest decides nothing.
NEGLIGIBLE_FRACTION = 1e-2
# A field is unresolved if its two projections differ by this fraction of the larger one. For a
# sine and linear elements, that is under about 1.6 cells for each wavelength.
_UNRESOLVED_DIFFERENCE = 0.5


class AliasingTest:
    """Compares the two projections of fields on one mesh."""

    def __init__(self, operators: Operators, stiffness_solver: LinearSolver) -> None:
        self._operators = operators
        self._stiffness_solver = stiffness_solver

    def __call__(self, ritz: Array, in_l2: Array) -> Mask:
        """Tell for each row of two blocks whether the Ritz projection is wrong. Collective."""
        return self._fields_differ(ritz, in_l2) | self._long_waves_differ(ritz, in_l2)

    def _fields_differ(self, ritz: Array, in_l2: Array) -> Mask:
        """Find differences that are large, or are more than the curvature explains."""
        stiffness = self._operators.stiffness
        size = np.maximum(self._norms(ritz), self._norms(in_l2))
        explained = np.minimum(
            self._jacobi_norms(stiffness(ritz)), self._jacobi_norms(stiffness(in_l2))
        )
        limit = np.clip(explained, NEGLIGIBLE_FRACTION * size, _UNRESOLVED_DIFFERENCE * size)
        return np.asarray(self._norms(ritz - in_l2) > limit)

    def _long_waves_differ(self, ritz: Array, in_l2: Array) -> Mask:
        """Compare the static deflections under both projections, in which long waves dominate.

        A bell on a vertex has two projections of much the same shape, and so of a small difference,
        even if one has three times the integral of the other. For a resolved field, the difference
        of the deflections is K⁻¹M h²Δu/12, and so several times less than diag(K)⁻¹Mu.
        """
        mass = self._operators.l2_mass
        loads = mass(in_l2)
        difference = self._norms(self._stiffness_solver(mass(ritz) - loads))
        differs = difference > self._jacobi_norms(loads)
        if differs.any():
            size = self._norms(self._stiffness_solver(np.abs(loads)))
            differs &= difference > NEGLIGIBLE_FRACTION * size
        return np.asarray(differs)

    def _norms(self, block: Array) -> Array:
        return np.sqrt(self._operators.l2_mass.squared_norms(block))

    def _jacobi_norms(self, loads: Array) -> Array:
        """Return the norms of diag(K)⁻¹ times a block of loads, allowing for long cells."""
        return self._anisotropy * self._norms(loads / self._operators.stiffness.diagonal())

    @cached_property
    def _anisotropy(self) -> float:
        """How much a Jacobi step may understate the curvature along the long sides of the cells.

        It is 1 for a grid of cubes and their simplices, whose longest edge is the diagonal.
        """
        space = self._operators.space
        cells = Cells.from_mesh(space.mesh)
        aspect_ratio = global_max_abs(space.comm, cells.aspect_ratios())
        return max(aspect_ratio**2 / cells.dimension, 1.0)
