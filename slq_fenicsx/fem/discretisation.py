"""The discrete problem: matrices and projected data."""

import numpy as np

from slq_fenicsx.fem.loading import Loader
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.memory import machine_memory, require_least_memory
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.data import Series


class Discretisation:
    def __init__(self, problem: CheckedProblem, settings: Settings) -> None:
        self.problem, mesh = problem, problem.mesh
        vertices = mesh.topology.index_map(0).size_global
        #: Bytes, before the work arrays of a method.
        self.memory = require_least_memory(
            "mesh, time.steps",
            machine_memory(mesh.comm),
            vertices,
            mesh.topology.dim,
            problem.steps,
            len(problem.gamma),
        )

        self.operators = Operators(problem, settings.petsc)
        self.space, self.comm = self.operators.space, self.operators.space.comm
        loader = Loader(problem, self.operators, settings.projection, settings.tolerance)
        self.data = loader.data()
        self._projection_error = loader.error
        # The P3 space is large, so it is kept only if paths need it.
        self._loader = loader if loader.pathwise else None

    @property
    def noise_has_shapes(self) -> bool:
        """Whether `data.noise` is all of σ. If not, only `kicks` knows the rest."""
        return self._loader is None

    @property
    def linear_solver_error(self) -> float:
        """The relative error that inexact linear solves may add up to."""
        return max(self._projection_error, self.problem.steps * self.operators.step_error)

    def kicks(self, increments: Array) -> Series:
        """Σᵢ σᵢ(tₙ) ΔWₙ,ᵢ for n = 0 … N−1 on one path."""
        with shared_errors(self.comm):
            kicks = Series(self.data.noise.kick_weights(increments), self.data.noise.shapes)
        if self._loader is None:
            return kicks
        return Series(np.eye(len(increments)), kicks[:] + self._loader.pathwise_kicks(increments))

    def cost(self, displacement: Array, control: Array) -> float:
        """(4.2) on one path: ½ [τ Σ (‖Xₙ − Rₙ‖² + α‖Uₙ‖²) + β‖X_N − R_N‖²]."""
        problem, operators = self.problem, self.operators
        total = 0.0
        # A few steps at a time, so that the temporaries stay small beside the path.
        for first in range(0, problem.steps + 1, 16):
            steps = slice(first, first + 16)
            miss = operators.tracking.squared_norms(displacement[steps] - self.data.target[steps])
            effort = operators.effort.squared_norms(control[steps]).sum()
            total += float(problem.tracking_weights[steps] @ miss)
            total += problem.alpha * problem.tau * float(effort)
        return total / 2
