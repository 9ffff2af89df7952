"""Reduced bases of states and controls, enriched by the POD of their errors on trial paths."""

import numpy as np

from slq_fenicsx.linalg.basis import OrthonormalBasis
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.coupled.error_bound import ErrorSnapshots, to_single_precision
from slq_fenicsx.solvers.coupled.projection import (
    Reduction,
    complete_control_basis,
    control_count,
)
from slq_fenicsx.solvers.eigenpairs import Eigenpairs
from slq_fenicsx.system.system import System

# Up to this many control unknowns, the basis holds all of them from the start (empirical).
_MAX_COMPLETE_CONTROLS = 64
# A normalised data shape counts as dependent if only round-off is left after orthogonalisation.
_DATA_DROP_TOLERANCE = 1e-13
# New directions are orthonormal but for single-precision errors. One that shrinks to this norm
# under orthogonalisation was only such an error.
_ENRICHMENT_DROP_TOLERANCE = 1e-3
# Single precision does not resolve a smaller squared singular value beside the largest error.
_SINGLE_PRECISION_RESOLUTION = 1e-7
# Snapshots are thinned to about this many for each new direction, but not below the minimum.
# More would cost more than they tell (empirical).
_SNAPSHOTS_PER_DIRECTION = 3
_MIN_SNAPSHOTS = 200
# A small error can be the cause of a large one, so none weighs less than this (empirical).
_MIN_ERROR_WEIGHT = 0.02


class GrowingBases:
    """The growing bases of states and of controls of the coupled Riccati solver.

    The states start from the rigid-body modes and the shapes of the data. The controls start
    empty, unless they are few or belong to actuators: then that basis is complete.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        body = system.body
        self._states = OrthonormalBasis(body.mass)
        if body.rigid_motions:
            self._states.extend(body.rigid_motions.fields, _DATA_DROP_TOLERANCE)
        self._rigid_count = self._states.size
        shapes = system.data.shapes
        norms = np.sqrt(body.mass.squared_norms(shapes))
        if norms.any():
            self._states.extend(safe_divide(shapes, norms[:, None]), _DATA_DROP_TOLERANCE)

        effort = system.control.effort
        self._control_unknowns = control_count(system.control)
        has_actuators = effort.space is not system.space
        self._complete_controls: Basis | None = None
        if self._control_unknowns <= _MAX_COMPLETE_CONTROLS or has_actuators:
            self._complete_controls = complete_control_basis(system.control)
        self._controls = OrthonormalBasis(effort)

    @property
    def state_size(self) -> int:
        """The number of vectors in the basis of states."""
        return self._states.size

    @property
    def control_size(self) -> int:
        """The number of vectors in the basis of controls."""
        return len(self._complete_controls or self._controls.fields)

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of vectors in the basis of states and in that of controls."""
        return self.state_size, self.control_size

    def reduction(self) -> Reduction:
        """Project the system on the current bases."""
        modes = self._ritz_pairs()
        controls = self._complete_controls
        if not controls:
            controls = Basis(self._controls.fields, np.eye(self._controls.size))
        return Reduction.from_bases(self._system, modes, controls, self._states.gram)

    def _ritz_pairs(self) -> Eigenpairs:
        """Diagonalise K on the basis of states, by the Rayleigh-Ritz method."""
        body = self._system.body
        # The rigid-body modes come first and stay apart, or round-off would give them a frequency.
        elastic = slice(self._rigid_count, None)
        stiffness = self._states.gram(body.stiffness)[elastic, elastic]
        values, vectors = call_on_root(body.space.comm, lambda: np.linalg.eigh(stiffness))
        rotation = np.eye(self._states.size)
        rotation[elastic, elastic] = vectors.T
        eigenvalues = np.pad(values.clip(min=0.0), (self._rigid_count, 0))
        return Eigenpairs(eigenvalues, Basis(self._states.fields, rotation), body.mass)

    def new_states(self, errors: list[ErrorSnapshots], max_count: int) -> Array:
        """Return up to `max_count` new state vectors that best capture the errors."""
        max_count = min(max_count, self._system.space.size - self.state_size)
        return _pod_directions(self._system.body.mass, self._states.fields, errors, max_count, 0.0)

    def new_controls(
        self, errors: list[ErrorSnapshots], max_count: int, truncation: float
    ) -> Array:
        """Return up to `max_count` new control vectors, leaving `truncation` of the errors out."""
        effort = self._system.control.effort
        max_count = min(max_count, self._control_unknowns - self.control_size)
        return _pod_directions(effort, self._controls.fields, errors, max_count, truncation)

    def extend(self, states: Array, controls: Array) -> None:
        """Orthonormalise two blocks against their bases, and append them."""
        if len(states):
            self._states.extend(states, _ENRICHMENT_DROP_TOLERANCE)
        if len(controls):
            self._controls.extend(controls, _ENRICHMENT_DROP_TOLERANCE)


def _pod_directions(
    norm: Matrix, basis: Array, errors: list[ErrorSnapshots], max_count: int, truncation: float
) -> Array:
    """Return the leading singular vectors of the part of the error snapshots outside a basis.

    This is proper orthogonal decomposition (POD) by the method of snapshots, in single precision.

    Args:
        norm: The matrix of the inner product.
        basis: A block that is orthonormal in it.
        errors: The snapshots of each error, and its relative size.
        max_count: The largest number of vectors to return.
        truncation: The fraction of the snapshots' norm that may remain uncaptured.
    """
    error_sizes = np.array([min(error.size, 1.0) for error in errors])
    if max_count == 0 or not error_sizes.any():
        return norm.space.zeros(0)
    # The snapshots carry this factor, which keeps them within the range of single precision.
    scale = np.sqrt(norm.largest_diagonal_entry)
    scaled_basis = to_single_precision(basis, scale)

    available = sum(len(error.snapshots) for error in errors)
    wanted = max(_SNAPSHOTS_PER_DIRECTION * max_count, _MIN_SNAPSHOTS)
    stride = max(1, round(available / wanted))
    snapshots = np.concatenate([error.snapshots[::stride] for error in errors])
    norm_times_snapshots = np.concatenate(
        [error.matrix_times_snapshots[::stride] for error in errors]
    )
    coordinates = norm.space.sum_over_ranks(
        (norm_times_snapshots @ scaled_basis.T).astype(np.float64)
    )
    gram = norm.space.sum_over_ranks((norm_times_snapshots @ snapshots.T).astype(np.float64))

    counts = np.array([len(error.snapshots[::stride]) for error in errors])
    importance = (error_sizes / error_sizes.max()).clip(min=_MIN_ERROR_WEIGHT)
    weights = np.repeat(importance * np.sqrt(counts / counts.max()), counts)
    gram = weights[:, None] * (gram - coordinates @ coordinates.T) * weights
    squared_values, vectors = call_on_root(norm.space.comm, lambda: np.linalg.eigh(gram))

    # The values ascend, so this is what would be lost by dropping a vector and all before it.
    tail = np.cumsum(squared_values.clip(min=0.0))
    is_needed = tail > truncation**2 * tail[-1]
    is_resolved = squared_values > _SINGLE_PRECISION_RESOLUTION
    largest_first = np.flatnonzero(is_needed & is_resolved)[::-1]
    kept = largest_first[:max_count]
    combinations = (vectors[:, kept] * weights[:, None] / np.sqrt(squared_values[kept])).T
    directions = to_single_precision(combinations) @ snapshots
    directions -= to_single_precision(combinations @ coordinates) @ scaled_basis
    return directions.astype(np.float64) / scale
