"""What growing the bases takes in memory, and so what a budget allows."""

from bisect import bisect
from dataclasses import dataclass

from slq_fenicsx.solvers.coupled.bound import MOST_SNAPSHOTS
from slq_fenicsx.solvers.coupled.riccati import riccati_bytes
from slq_fenicsx.system.system import System

#: How many snapshots it takes to find one new field.
SNAPSHOTS_PER_FIELD = 1.5
# In fields of double precision, fitted to traced allocations: for each step of a path on trial,
# for each snapshot that is kept, for each field of a basis, and for each while it is added.
_ON_TRIAL = 10
_PER_SNAPSHOT = 4
_PER_FIELD = 2.25
_WHILE_ADDED = 6
_MOST_PATHS = 64


@dataclass(frozen=True)
class MemoryModel:
    """Of one round, with bases of these sizes."""

    system: System
    modes: float
    controls: float
    most_controls: int

    def bytes(self, paths: int, added: float) -> float:
        """With so many paths on trial at once, and so many fields added to each basis."""
        system = self.system
        snapshots = SNAPSHOTS_PER_FIELD * added
        modes = self.modes + added
        controls = min(self.controls + added, self.most_controls)
        work = max(_ON_TRIAL * paths * (system.steps + 1), _WHILE_ADDED * added)
        fields = _PER_FIELD * (modes + controls) + _PER_SNAPSHOT * snapshots + work
        dense = riccati_bytes(system.steps, modes, controls) + 32 * (3 * snapshots) ** 2
        return 8 * system.space.size * fields + system.space.comm.size * dense

    def room(self, budget: float) -> int:
        """How many fields one round may add."""
        sizes = range(1, int(MOST_SNAPSHOTS / SNAPSHOTS_PER_FIELD) + 1)
        room = bisect(sizes, budget, key=lambda added: self.bytes(1, added))
        # Each round costs a whole recursion, which a few more fields would not repay.
        return room if room >= min(self.modes / 20, len(sizes)) else 0

    def paths(self, budget: float, added: float) -> int:
        """How many may be on trial at once."""
        counts = range(1, _MOST_PATHS + 1)
        return max(1, bisect(counts, budget, key=lambda paths: self.bytes(paths, added)))
