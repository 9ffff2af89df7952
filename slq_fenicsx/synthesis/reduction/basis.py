"""A basis that grows from a plant's loads, by the moments of its response about zero frequency.

It is orthonormal in K, so the mass may be singular. One factor of K serves throughout.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.linalg.basis import OrthonormalBasis, orthonormalise
from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.runtime.arrays import EPSILON, Array, quotient
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.synthesis.reduction.massless import following_at_once
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.plant import SecondOrderPlant

_NEGLIGIBLE = 1e-10
_USUAL_SIZE = 300
# Of 1/ω², beside that of the lowest mode. A mode with less has no mass that rounding could show.
_MASSLESS = 1e-13
_FAR = 1e4
_RIGID = (
    "has a rigid mode, which drifts for ever under noise, so its cost for each unit of time is "
    "infinite. Fix or clamp a part of it, or add a soft spring"
)


class GrowingBasis:
    def __init__(self, plant: SecondOrderPlant, loads: Array) -> None:
        self.plant = plant
        body = plant.body
        if body.rigid:
            raise InputError(f"boundary: the structure {_RIGID}")
        assert body.solvers is not None
        try:
            self._solve = body.solvers.for_statics(body.stiffness)
        except SolverError as error:
            raise InputError(
                f"stiffness: is not positive definite, as when it {_RIGID} ({error})"
            ) from None
        self._fields = OrthonormalBasis(body.stiffness, min(_USUAL_SIZE, body.space.size))
        first = self._extend(self._solve(loads))
        #: In coordinates: the states (X, V) whose images come next, and all states so far.
        self._frontier = np.hstack([first, 0 * first])
        self._states = np.zeros((0, 2 * self.size))
        self._frontier = self._new_states(self._frontier)
        self._applied = 0
        self._rate = 0.0

    @property
    def size(self) -> int:
        return self._fields.size

    @property
    def exhausted(self) -> bool:
        """Whether it holds all that the loads can move."""
        if self.size >= self.plant.body.space.size:
            return True
        return (
            self._applied == self.size
            if self.plant.body.nonproportional_damping is None
            else not len(self._frontier)
        )

    def grow(self, size: int) -> None:
        while self.size < size and not self.exhausted:
            if self.plant.body.nonproportional_damping is None:
                newest = self._fields.fields[self._applied :]
                self._applied = self.size
                self._extend(self._solve(self.plant.body.mass(newest)))
            else:
                self._first_order_step()

    def include(self, fields: Array) -> None:
        """Further fields, after which it is not to grow."""
        if len(fields):
            self._extend(fields)

    def _extend(self, block: Array) -> Array:
        """Returns the coordinates of the block."""
        norms = np.sqrt(self.plant.body.stiffness.squared_norms(block).clip(min=0.0))[:, None]
        return norms * self._fields.extend(quotient(block, norms), _NEGLIGIBLE)

    def _first_order_step(self) -> None:
        """Arnoldi on (X, V) → (−K⁻¹(DX + MV), X), since D then leads out of the space of K⁻¹M."""
        body = self.plant.body
        fields = self._fields.fields
        assert body.nonproportional_damping is not None
        # Velocities are measured in this rate, to weigh about as much as displacements.
        self._rate = self._rate or 1 / np.sqrt(body.mass.squared_norms(fields).max())
        X, V = np.hsplit(self._frontier, 2)
        pushed = body.nonproportional_damping(X @ fields) + body.mass(
            (body.rayleigh_mass * X + self._rate * V) @ fields
        )
        moved = -self._rate * self._extend(self._solve(pushed))
        X = np.pad(X, ((0, 0), (0, self.size - X.shape[1])))
        self._frontier = self._new_states(
            np.hstack([moved - self._rate * body.rayleigh_stiffness * X, X])
        )

    def _new_states(self, block: Array) -> Array:
        halves = self._states.reshape(len(self._states), 2, self._states.shape[1] // 2)
        halves = np.pad(halves, ((0, 0), (0, 0), (0, self.size - halves.shape[2])))
        states = halves.reshape(len(halves), 2 * self.size)
        norm = ReplicatedMatrix(np.ones(2 * self.size))
        block = quotient(block, np.linalg.norm(block, axis=1, keepdims=True))
        added = on_root(
            self.plant.body.space.comm,
            lambda: orthonormalise(norm, block, states, _NEGLIGIBLE).added,
        )
        self._states = np.vstack([states, added])
        return added

    def modes(self) -> tuple[ReducedPlant, Basis, float]:
        """The plant in the Ritz modes, those modes, and the relative rounding of the first λ."""
        from scipy.linalg import eigh

        plant = self.plant
        body = self.plant.body
        mass = self._fields.gram(body.mass)
        stiffness = self._fields.gram(body.stiffness)
        inverses, vectors = on_root(body.space.comm, lambda: eigh(-mass, stiffness))
        inverses, floor = -inverses, -_MASSLESS * inverses[0]
        if floor <= 0 or inverses[-1] < -1e4 * floor:
            raise InputError(
                "mass: must be positive semidefinite, and not zero where the loads act"
            )
        massless = inverses <= floor
        # Far above all real modes, and all different, so that no two poles merge.
        made_up = max(
            min(1 / floor, _FAR**2 / inverses[~massless].min()), 4 / inverses[~massless].min()
        )
        eigenvalues = np.append(
            1 / inverses[~massless], made_up * np.linspace(1, 2, massless.sum())
        )
        modes = Basis(self._fields.fields, (vectors * np.sqrt(eigenvalues)).T)

        def on_modes(loads: Array) -> Array:
            return body.space.sum(modes.coordinates(loads))

        assert isinstance(plant.control, Actuators) and plant.noise is not None
        control = replace(plant.control, loads=on_modes(plant.control.loads))
        small = replace(
            plant.in_modes(
                eigenvalues,
                control,
                lambda m: modes.rotation @ self._fields.gram(m) @ modes.rotation.T,
            ),
            noise=on_modes(plant.noise),
            sensors=plant.sensors and plant.sensors.mapped(on_modes),
            goals=plant.goals and plant.goals.mapped(on_modes),
            channels=plant.channels,
        )
        first = modes.rotation[0] @ modes.fields
        moved = EPSILON * body.space.sum(np.array([first**2 @ body.stiffness.diagonal()]))[0]
        model = on_root(
            body.space.comm, lambda: following_at_once(ReducedPlant.of(small), massless)
        )
        return model, modes, float(moved / eigenvalues[0])
