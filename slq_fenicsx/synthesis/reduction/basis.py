"""Model reduction by moment matching at zero frequency: a block Krylov space of K⁻¹M.

The basis is orthonormal in K, so the mass may be singular. One factor of K serves throughout.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.basis import OrthonormalBasis, orthonormalise
from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import EPSILON, Array, Mask, safe_divide
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.synthesis.reduction.massless import regularise_massless_modes
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.plant import SecondOrderPlant

# A normalised field is linearly dependent if no more than this of it is new.
_DEPENDENCE_TOLERANCE = 1e-10
# Storage for this many fields is enough for most plants, and spares them a copy.
_EXPECTED_SIZE = 300
# A mode whose 1/ω² is less than this, relative to the lowest mode's, has no mass beyond round-off.
_MASSLESS = 1e-13
# A mass matrix is indefinite if a 1/ω² is negative by this many times that round-off.
_INDEFINITE = 1e4
# The ratio of a massless mode's artificial ω to the highest real one, if round-off allows it.
_ARTIFICIAL_FREQUENCY_RATIO = 1e4
_RIGID_MODE = (
    "has a rigid mode, which drifts without bound under noise, so its cost per unit of time is "
    "infinite. Fix or clamp a part of it, or add a soft spring"
)


class RitzModel(NamedTuple):
    """A plant projected on the Ritz modes of a basis.

    Attributes:
        plant: The reduced plant.
        modes: The Ritz modes on the mesh, of unit modal mass.
        round_off: The relative error of the lowest eigenvalue that round-off in K may cause.
        is_exact: Whether the basis holds all that the devices and the noise can move.
    """

    plant: ReducedPlant
    modes: Basis
    round_off: float
    is_exact: bool


class MomentBasis:
    """A basis that grows from the static deflections under some loads. All methods are collective.

    With Rayleigh damping it spans a Krylov space of K⁻¹M. Other damping leads out of that space,
    so it then spans the displacements of a Krylov space of the first-order system.
    """

    def __init__(self, plant: SecondOrderPlant, loads: Array) -> None:
        self._plant = plant
        self._body = plant.body
        if self._body.rigid_motions:
            raise InputError(f"boundary: the structure {_RIGID_MODE}")
        assert self._body.solvers is not None
        try:
            self._solve_statics = self._body.solvers.static_solver(self._body.stiffness)
        except SolverError as error:
            raise InputError(
                f"stiffness: is not positive definite, as when it {_RIGID_MODE} ({error})"
            ) from None
        expected_size = min(_EXPECTED_SIZE, self._body.space.size)
        self._basis = OrthonormalBasis(self._body.stiffness, expected_size)
        deflections = self._extend(self._solve_statics(loads))

        #: With Rayleigh damping: the number of fields to which K⁻¹M has been applied.
        self._expanded = 0
        #: Otherwise, in coordinates: all states (X, V) so far, and those to expand next.
        self._states = np.zeros((0, 2 * self.size))
        self._frontier = self._add_states(np.hstack([deflections, 0 * deflections]))
        #: The unit of the velocities in those states, which makes them as large as displacements.
        self._omega_unit: float | None = None

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def is_invariant(self) -> bool:
        """Whether the basis holds all that the loads can move."""
        if self.size >= self._body.space.size:
            return True
        if self._body.nonproportional_damping is None:
            return self._expanded == self.size
        return not len(self._frontier)

    def grow(self, size: int) -> None:
        """Add blocks until the basis has at least this size, or is invariant."""
        while self.size < size and not self.is_invariant:
            if self._body.nonproportional_damping is None:
                self._second_order_step()
            else:
                self._first_order_step(self._body.nonproportional_damping)

    def include(self, fields: Array) -> None:
        """Add given fields. The basis must not be grown afterwards."""
        if len(fields):
            self._extend(fields)

    def ritz_model(self) -> RitzModel:
        """Project the plant on the Ritz modes of the present basis."""
        from scipy.linalg import eigh

        body = self._body
        mass = self._basis.gram(body.mass)
        stiffness = self._basis.gram(body.stiffness)
        # For −1/λ, so that M may be singular, and the lowest mode comes first.
        negative_inverses, vectors = call_on_root(body.space.comm, lambda: eigh(-mass, stiffness))
        eigenvalues, is_massless = _eigenvalues_from_inverses(-negative_inverses)
        modes = Basis(self._basis.fields, (vectors * np.sqrt(eigenvalues)).T)
        projected = self._project(eigenvalues, modes)

        lowest_mode = modes.rotation[0] @ modes.fields
        diagonal_energy = body.space.sum_over_ranks(
            np.array([lowest_mode**2 @ body.stiffness.diagonal()])
        )[0]

        def reduce() -> ReducedPlant:
            return regularise_massless_modes(ReducedPlant.from_modal_plant(projected), is_massless)

        return RitzModel(
            plant=call_on_root(body.space.comm, reduce),
            modes=modes,
            round_off=float(EPSILON * diagonal_energy / eigenvalues[0]),
            is_exact=self.is_invariant,
        )

    def _project(self, eigenvalues: Array, modes: Basis) -> SecondOrderPlant:
        """The Galerkin projection of the plant, with its noise, sensors and goals."""
        plant = self._plant
        assert isinstance(plant.control, ActuatorControl) and plant.noise is not None

        def project_loads(loads: Array) -> Array:
            return self._body.space.sum_over_ranks(modes.local_coordinates(loads))

        def project_matrix(matrix: Matrix) -> Array:
            return modes.rotation @ self._basis.gram(matrix) @ modes.rotation.T

        control = replace(plant.control, loads=project_loads(plant.control.loads))
        return replace(
            plant.projected_on_modes(eigenvalues, control, project_matrix),
            noise=project_loads(plant.noise),
            sensors=plant.sensors and plant.sensors.projected(project_loads),
            goals=plant.goals and plant.goals.projected(project_loads),
            channels=plant.channels,
        )

    def _extend(self, block: Array) -> Array:
        """Add what is new in a block, and return the block's coordinates."""
        norms = np.sqrt(self._body.stiffness.squared_norms(block).clip(min=0.0))[:, None]
        return norms * self._basis.extend(safe_divide(block, norms), _DEPENDENCE_TOLERANCE)

    def _second_order_step(self) -> None:
        """Take a block Arnoldi step with K⁻¹M."""
        newest = self._basis.fields[self._expanded :]
        self._expanded = self.size
        self._extend(self._solve_statics(self._body.mass(newest)))

    def _first_order_step(self, nonproportional_damping: Matrix) -> None:
        """Take a block Arnoldi step with (X, V) → (−K⁻¹(DX + MV), X), in coordinates."""
        body = self._body
        fields = self._basis.fields
        if self._omega_unit is None:
            self._omega_unit = 1 / np.sqrt(body.mass.squared_norms(fields).max())
        unit = self._omega_unit
        X, V = np.hsplit(self._frontier, 2)
        # The term of D that is proportional to K needs no solve, and is added afterwards.
        loads = nonproportional_damping(X @ fields)
        loads = loads + body.mass((body.rayleigh_mass * X + unit * V) @ fields)
        deflections = -unit * self._extend(self._solve_statics(loads))
        X = np.pad(X, ((0, 0), (0, self.size - X.shape[1])))
        images = np.hstack([deflections - unit * body.rayleigh_stiffness * X, X])
        self._frontier = self._add_states(images)

    def _add_states(self, block: Array) -> Array:
        """Orthonormalise first-order states against those so far, and return the new ones."""
        count, width = self._states.shape
        halves = self._states.reshape(count, 2, width // 2)
        halves = np.pad(halves, ((0, 0), (0, 0), (0, self.size - width // 2)))
        states = halves.reshape(count, 2 * self.size)
        identity = ReplicatedMatrix(np.ones(2 * self.size))
        block = safe_divide(block, np.linalg.norm(block, axis=1, keepdims=True))
        added = call_on_root(
            self._body.space.comm,
            lambda: orthonormalise(identity, block, states, _DEPENDENCE_TOLERANCE).added,
        )
        self._states = np.vstack([states, added])
        return added


def _eigenvalues_from_inverses(inverses: Array) -> tuple[Array, Mask]:
    """λ from descending 1/λ, with artificial values for massless modes, and which those are."""
    round_off = _MASSLESS * inverses[0]
    if round_off <= 0 or inverses[-1] < -_INDEFINITE * round_off:
        raise InputError("mass: must be positive semidefinite, and not zero where the loads act")
    is_massless = inverses <= round_off
    real_inverses = inverses[~is_massless]
    far_above = min(1 / round_off, _ARTIFICIAL_FREQUENCY_RATIO**2 / real_inverses.min())
    an_octave_above = 4 / real_inverses.min()
    # They are all different, so that no two poles merge.
    artificial = max(far_above, an_octave_above) * np.linspace(1, 2, is_massless.sum())
    return np.append(1 / real_inverses, artificial), is_massless
