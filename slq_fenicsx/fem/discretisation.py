"""From a problem to its `System`."""

import numpy as np

from slq_fenicsx.fem import devices
from slq_fenicsx.fem.loading import Loader
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.memory import machine_memory, require_least_memory
from slq_fenicsx.system.control import Control, Distributed
from slq_fenicsx.system.cost import VELOCITY, Term
from slq_fenicsx.system.system import System


class Discretisation:
    """The system, and what is needed to take its results back to the mesh."""

    def __init__(
        self,
        problem: CheckedProblem,
        petsc: PetscOptions,
        projection: str,
        tolerance: float,
        fields: bool = True,
    ) -> None:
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
            fields,
        )

        operators = Operators(problem, petsc)
        self.space, self.solvers = operators.space, operators.solvers
        terms, control = _terms(problem, operators), _control(problem, operators)
        sensors = devices.sensors(self.space, problem.sensors) if problem.sensors else None
        loader = Loader(problem, operators, projection, tolerance)
        self.system = System(
            operators.dynamics, control, terms, problem.alpha, loader.data(), problem.gamma, sensors
        )
        self._projection_error = loader.error

    @property
    def linear_solver_error(self) -> float:
        """The relative error that inexact linear solves may add up to."""
        return max(self._projection_error, self.problem.steps * self.solvers.step_error)


def _terms(problem: CheckedProblem, operators: Operators) -> tuple[Term, ...]:
    """τ Σ (‖Xₙ − Rₙ‖² + e‖Vₙ‖² + e‖c∇Xₙ‖²) + β‖X_N − R_N‖² over the tracked region."""
    mass = operators.region_mass("cost.region", problem.cost_cells)
    running = np.full(problem.steps, problem.tau)
    tracking = Term(mass, np.append(running, problem.beta), tracks=True)
    if not problem.energy:
        return (tracking,)
    weights = np.append(problem.energy * running, 0.0)
    stiffness = operators.region_stiffness(problem.cost_cells)
    return tracking, Term(mass, weights, of=VELOCITY), Term(stiffness, weights)


def _control(problem: CheckedProblem, operators: Operators) -> Control:
    if problem.actuators:
        return devices.actuators(operators.space, problem.actuators)
    if problem.control_facets is not None:
        effort = operators.boundary_mass("control.boundary", problem.control_facets)
    else:
        effort = operators.region_mass("control.region", problem.control_cells)
    return Distributed(effort, None if effort is operators.mass else effort.diagonal() > 0)
