"""What `Design` and `Response` share: the way from a reduced model back to the mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import History
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import limit_blas_to_own_cores
from slq_fenicsx.runtime.parallel import Comm, call_on_root
from slq_fenicsx.synthesis.reduction.basis import RitzModel
from slq_fenicsx.synthesis.root_rank import threads_for

#: Why figures that were computed on a reduced model may be inaccurate.
TOO_MANY_MODES = (
    "they depend on more modes than a basis may hold. Add medium.viscosity, or give point devices "
    "and disturbances a size"
)
STIFFNESS_ROUND_OFF = "round-off in the stiffness matrix is too large; use a coarser mesh"


@dataclass(frozen=True, eq=False)
class ModelOnMesh:
    """A reduced model, with the mesh on which its modes live. All methods are collective.

    Attributes:
        model: The reduced plant and its modes.
        comm: The ranks that share the modes.
        space: The unknowns on the mesh, or None for a `Plant` of matrices.
    """

    model: RitzModel
    comm: Comm
    space: FreeSpace | None

    def compute_on_root[T](self, work: Callable[[], T]) -> T:
        """Do dense work on the root rank, and give every rank its result."""
        with limit_blas_to_own_cores(self.comm), threads_for(self.model.plant):
            return call_on_root(self.comm, work)

    def modes_at(self, probes: ArrayLike) -> Array:
        """The value of each mode at each probe, shape (probes, modes)."""
        if not np.size(probes):
            return np.zeros((0, len(self.model.modes)))
        points = Probes(self.require_mesh("probes"), probes)
        checks.integer("output.probes (length)", len(points), 0, limits.DESIGN_PROBES)
        return self.model.modes.mapped(points).vectors().T

    def rms_field(self, name: str, state_covariance: Callable[[], Array]) -> fem.Function:
        """The RMS of the displacement, from a covariance that the root rank is to compute."""
        space = self.require_mesh("rms")
        omegas = self.model.plant.omegas
        displacements = slice(len(omegas))
        covariance = self.compute_on_root(lambda: state_covariance()[displacements, displacements])
        # The state ωq holds the coordinates in the modes of unit stiffness.
        modes = self.model.modes
        modes = replace(modes, rotation=modes.rotation / omegas[:, None])
        return History(space, name, np.sqrt(modes.variance(covariance))[None])[0]

    def require_mesh(self, key: str) -> FreeSpace:
        """The unknowns on the mesh. For a `Plant`, raise an `InputError` that starts with `key`."""
        if self.space is None:
            raise InputError(f"{key}: needs a mesh, which a Plant of matrices does not have")
        return self.space
