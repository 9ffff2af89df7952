"""The time-invariant part of a problem: the structure, its devices and the weights of the cost."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Control
from slq_fenicsx.system.cost import Penalty
from slq_fenicsx.system.sensors import Sensors

#: A function from a matrix A to its Gram matrix φᵢᵀAφⱼ in some basis.
type Gram = Callable[[Matrix], Array]


@dataclass(frozen=True, eq=False)
class SecondOrderPlant:
    """The plant MẌ + DẊ + KX = Bu + FẆ, with the running cost Σ penalties + ½ α uᵀEu.

    Attributes:
        body: M, D and K.
        control: B and E.
        penalties: The terms of the state's cost.
        alpha: The weight α of the control.
        sensors: The measured outputs, or None if the controller sees the full state.
        noise: The columns of F, as a block. A `System` has its noise among its data instead.
        goals: The rows that the performance outputs read, in the same form as sensors. Their cost
            is not among the penalties.
        channels: The devices' names, limits and filters.
        l2_norm: The squared norm of L² over the whole mesh, in which moments are reported. It is
            no part of the cost. A plant without a mesh has none.
    """

    body: Body
    control: Control
    penalties: tuple[Penalty, ...]
    alpha: float
    sensors: Sensors | None = None
    noise: Array | None = None
    goals: Sensors | None = None
    channels: Channels = field(default_factory=Channels)
    l2_norm: Penalty | None = None

    @property
    def decouples(self) -> bool:
        """Whether the problem splits into an independent one for each eigenvector of Kφ = λMφ."""
        return (
            all(penalty.combination is not None for penalty in self.penalties)
            and (self.control.mass_multiple is not None or not self.control.exists)
            and self.body.nonproportional_damping is None
        )

    def projected_on_modes(
        self, eigenvalues: Array, control: Control, gram: Gram | None = None
    ) -> "SecondOrderPlant":
        """Return the Galerkin projection on a basis that is orthonormal in M and diagonalises K.

        The result has no sensors, noise, goals, channels or L² norm.

        Args:
            eigenvalues: The diagonal of the projected K.
            control: The control, already projected.
            gram: The projection of any other matrix. It is needed only if the damping or a
                penalty couples the modes.
        """

        @cache
        def project_matrix(matrix: Matrix) -> ReplicatedMatrix:
            assert gram is not None
            projected = gram(matrix)
            return ReplicatedMatrix((projected + projected.T) / 2)

        def project_penalty(penalty: Penalty) -> Penalty:
            combination = penalty.combination
            if combination is None:
                return replace(penalty, matrix=project_matrix(penalty.matrix))
            diagonal = combination.mass + combination.stiffness * eigenvalues
            return replace(penalty, matrix=ReplicatedMatrix(diagonal))

        damping = self.body.nonproportional_damping
        body = replace(
            self.body,
            mass=ReplicatedMatrix.identity(len(eigenvalues)),
            stiffness=ReplicatedMatrix(eigenvalues),
            nonproportional_damping=None if damping is None else project_matrix(damping),
            solvers=None,
            rigid_motions=None,
        )
        penalties = tuple(project_penalty(penalty) for penalty in self.penalties)
        return SecondOrderPlant(body, control, penalties, self.alpha)
