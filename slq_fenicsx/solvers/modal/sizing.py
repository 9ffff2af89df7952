"""Predictions of the size and the memory of a Krylov basis. All of them are heuristics."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

# The error falls fast after about N blocks, and this many more usually meet the tolerance.
_EXTRA_BLOCKS = 8
# The projected eigenproblem holds about this many square matrices, on every rank.
_SQUARE_MATRICES = 6
# The Lanczos process holds about this many blocks besides the basis.
_WORK_BLOCKS = 10
# The search for the capacity stops here, beyond any basis whose eigenproblem could be solved.
_MAX_CAPACITY = 10**6

# The remaining constants schedule the error estimates, and are empirical.
# Between two estimates the basis grows by this fraction for each factor e that the error is off.
_GROWTH_PER_LOG_ERROR = 0.12
# The least growth rises between these fractions as the basis fills more of the whole space.
_MIN_GROWTH_RANGE = (0.06, 0.35)
# A small basis is cheap, so it grows by three times its size, up to this many vectors.
_SMALL_BASIS_GROWTH = 3
_SMALL_BASIS_MAX_STEP = 64
# The next estimate moves to the expected size only if that is above this times the current size.
_MIN_STEP_TO_EXPECTED = 1.1
# The expected size must also be below this times the scheduled size.
_MAX_STRETCH_TO_EXPECTED = 1.15


@dataclass(frozen=True)
class KrylovSizing:
    """The size and memory model of a Krylov basis that starts from the shapes of a system's data.

    Attributes:
        bytes_per_mode: The memory that the policy of one mode takes, on every rank.
    """

    system: System
    settings: Settings
    bytes_per_mode: float

    @property
    def expected_size(self) -> int:
        """The number of basis vectors that should meet the tolerance."""
        blocks = self.system.steps + _EXTRA_BLOCKS
        return min(self.system.space.size, self.system.data.shape_count * blocks)

    @property
    def may_exhaust_space(self) -> bool:
        """Whether the basis may reach half of all unknowns, and so must be kept orthogonal."""
        return 2 * self.expected_size > self.system.space.size

    @property
    def stored_columns(self) -> Indices | None:
        """The unknowns at which the basis must be stored, or None for all."""
        l2_norm = self.system.plant.l2_norm
        # The moments need the fields themselves, unless the modes are orthogonal in L².
        l2_needs_fields = l2_norm is not None and l2_norm.combination is None
        return None if self.may_exhaust_space or l2_needs_fields else self.settings.probe_unknowns

    def next_size(self, size: int, error_over_tolerance: float) -> float:
        """Return the size at which to estimate the error again.

        That is soon if the error is near the tolerance, unless the basis is so large beside the
        mesh that its eigenproblem costs more than further vectors would.
        """
        min_growth = np.clip(2 * size / self.system.space.size, *_MIN_GROWTH_RANGE)
        growth = max(_GROWTH_PER_LOG_ERROR * np.log(error_over_tolerance), min_growth)
        min_step = min(_SMALL_BASIS_GROWTH * size, _SMALL_BASIS_MAX_STEP)
        scheduled = size + max(growth * size, min_step)
        expected_is_near = (
            _MIN_STEP_TO_EXPECTED * size < self.expected_size < _MAX_STRETCH_TO_EXPECTED * scheduled
        )
        if expected_is_near and not self.may_exhaust_space:
            return self.expected_size
        return float(scheduled)

    def bytes(self, size: float) -> float:
        """Estimate the memory on all ranks together, for a basis of this size."""
        stored_vectors = size if self.stored_columns is None else 0
        fields = _WORK_BLOCKS * self.system.data.shape_count + stored_vectors
        distributed = 8 * self.system.space.size * fields
        replicated_per_mode = 8 * _SQUARE_MATRICES * size + self.bytes_per_mode
        return distributed + self.settings.comm.size * size * replicated_per_mode

    def capacity(self, budget: float) -> int:
        """Return the size of the largest basis that fits into a budget of bytes."""
        largest = _MAX_CAPACITY
        if self.may_exhaust_space:
            largest = self.system.space.size + self.system.data.shape_count
        return bisect(range(1, largest + 1), budget, key=self.bytes)
