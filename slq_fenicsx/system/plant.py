"""All of a problem that does not change with time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Control
from slq_fenicsx.system.cost import Penalty
from slq_fenicsx.system.sensors import Sensors

#: A matrix's products between some modes.
type Gram = Callable[[Matrix], Array]


@dataclass(frozen=True, eq=False)
class SecondOrderPlant:
    """MẌ + DẊ + KX = Bu + FẆ, which costs ½ (Σ penalties + α uᵀEu) for each unit of time.

    Attributes:
        sensors: Without them, the control sees the whole state.
        noise: The columns of F, as a block. A `System` has its noise among its data instead.
        goals: What they read, as if they were sensors. The penalties do not hold their cost.
        channels: The devices' names, limits and filters.
    """

    body: Body
    control: Control
    penalties: tuple[Penalty, ...]
    alpha: float
    sensors: Sensors | None = None
    noise: Array | None = None
    goals: Sensors | None = None
    channels: Channels = field(default_factory=Channels)

    @property
    def decouples(self) -> bool:
        """Whether each eigenvector of Kφ = λMφ is a problem of its own."""
        in_modes = all(penalty.combination is not None for penalty in self.penalties)
        return (
            in_modes
            and self.control.mass_multiple is not None
            and self.body.nonproportional_damping is None
        )

    def in_modes(
        self, eigenvalues: Array, control: Control, gram: Gram | None = None
    ) -> "SecondOrderPlant":
        """In a basis that is orthonormal in M and makes K diagonal, and with no sensors.

        `gram` is asked for the matrices that couple the modes.
        """

        @cache
        def coupling(matrix: Matrix) -> ReplicatedMatrix:
            assert gram is not None
            products = gram(matrix)
            return ReplicatedMatrix((products + products.T) / 2)

        def projected(penalty: Penalty) -> Penalty:
            if (known := penalty.combination) is None:
                return replace(penalty, matrix=coupling(penalty.matrix))
            return replace(
                penalty, matrix=ReplicatedMatrix(known.mass + known.stiffness * eigenvalues)
            )

        body = replace(
            self.body,
            mass=ReplicatedMatrix(np.ones(len(eigenvalues))),
            stiffness=ReplicatedMatrix(eigenvalues),
            nonproportional_damping=self.body.nonproportional_damping
            and coupling(self.body.nonproportional_damping),
            solvers=None,
            rigid=None,
        )
        return SecondOrderPlant(body, control, tuple(map(projected, self.penalties)), self.alpha)
