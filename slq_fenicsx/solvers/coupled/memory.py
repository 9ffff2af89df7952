"""A model of the memory that growing the bases takes, and so of what a budget allows."""

from bisect import bisect
from dataclasses import dataclass

from slq_fenicsx.solvers.coupled.error_bound import MAX_SNAPSHOTS
from slq_fenicsx.solvers.coupled.riccati import riccati_bytes
from slq_fenicsx.system.system import System

#: The number of error snapshots that it takes to find one new basis field. Empirical.
SNAPSHOTS_PER_FIELD = 1.5
#: The most trial paths in one round, which limits its time where paths have few steps.
MAX_TRIAL_PATHS = 64

# The next four count full-order fields in double precision, and are fitted to traced allocations.
# A time step of a trial path holds states, controls, adjoints and their errors.
_FIELDS_PER_TRIAL_STEP = 10
# A snapshot is kept of several quantities, each with its product with the norm's matrix.
_FIELDS_PER_SNAPSHOT = 4
# A basis vector needs storage beyond itself, such as its products with matrices.
_FIELDS_PER_BASIS_VECTOR = 2.25
# A new basis vector needs temporaries while it is orthogonalised.
_FIELDS_PER_NEW_VECTOR = 6

# The Gram matrix of the snapshots covers the adjoint, the velocity and the displacement.
_SNAPSHOT_QUANTITIES = 3
# With its eigendecomposition, it takes about four matrices in double precision.
_BYTES_PER_GRAM_ENTRY = 32
# A round costs a whole recursion, which adding under one field for this many would not repay.
_MODES_PER_WORTHWHILE_FIELD = 20


@dataclass(frozen=True)
class MemoryModel:
    """An estimate of the peak memory in one round of growth.

    Attributes:
        system: The full-order system.
        modes: The size of the basis of states at the start of the round.
        controls: The size of the basis of controls at the start of the round.
        max_controls: The number of control unknowns, which that basis cannot exceed.
    """

    system: System
    modes: float
    controls: float
    max_controls: int

    def peak_bytes(self, paths: int, new_fields: float) -> float:
        """Estimate the bytes on all ranks together.

        Args:
            paths: The number of trial paths that run at once.
            new_fields: The number of fields that the round adds to each basis.
        """
        system = self.system
        snapshots = SNAPSHOTS_PER_FIELD * new_fields
        modes = self.modes + new_fields
        controls = min(self.controls + new_fields, self.max_controls)

        # The trials end before the bases are extended, so only the larger of the two counts.
        trial_fields = _FIELDS_PER_TRIAL_STEP * paths * (system.steps + 1)
        work_fields = max(trial_fields, _FIELDS_PER_NEW_VECTOR * new_fields)
        basis_fields = _FIELDS_PER_BASIS_VECTOR * (modes + controls)
        fields = basis_fields + _FIELDS_PER_SNAPSHOT * snapshots + work_fields
        distributed_bytes = 8 * system.space.size * fields

        gram_bytes = _BYTES_PER_GRAM_ENTRY * (_SNAPSHOT_QUANTITIES * snapshots) ** 2
        bytes_on_each_rank = riccati_bytes(system.steps, modes, controls) + gram_bytes
        return distributed_bytes + system.space.comm.size * bytes_on_each_rank

    def fields_that_fit(self, budget: float) -> int:
        """Return how many fields a round can add within the budget, or 0 if too few to matter."""
        most_from_snapshots = int(MAX_SNAPSHOTS / SNAPSHOTS_PER_FIELD)
        candidates = range(1, most_from_snapshots + 1)
        fitting = bisect(
            candidates, budget, key=lambda count: self.peak_bytes(paths=1, new_fields=count)
        )
        fewest_worthwhile = min(self.modes / _MODES_PER_WORTHWHILE_FIELD, most_from_snapshots)
        return fitting if fitting >= fewest_worthwhile else 0

    def paths_that_fit(self, budget: float, new_fields: float) -> int:
        """Return how many trial paths can run at once within the budget, but at least one."""
        candidates = range(1, MAX_TRIAL_PATHS + 1)
        fitting = bisect(candidates, budget, key=lambda paths: self.peak_bytes(paths, new_fields))
        return max(1, fitting)
