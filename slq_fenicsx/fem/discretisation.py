"""From a problem to its `System`."""

from slq_fenicsx.fem import devices
from slq_fenicsx.fem.loading import Loader
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.memory import machine_memory, require_least_memory
from slq_fenicsx.system.control import Control, Distributed
from slq_fenicsx.system.cost import VELOCITY, Combination, Penalty
from slq_fenicsx.system.dynamics import Dynamics
from slq_fenicsx.system.plant import Plant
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
        penalties, control = _penalties(problem, operators), _control(problem, operators)
        sensors = devices.sensors(self.space, problem.sensors) if problem.sensors else None
        loader = Loader(problem, operators, projection, tolerance)
        plant = Plant(operators.body, control, penalties, problem.alpha, sensors)
        dynamics = Dynamics(plant.body, problem.tau)
        self.system = System(plant, dynamics, problem.beta, loader.data(), problem.gamma)
        self._projection_error = loader.error

    @property
    def linear_solver_error(self) -> float:
        """The relative error that inexact linear solves may add up to."""
        return max(self._projection_error, self.problem.steps * self.solvers.step_error)


def _penalties(problem: CheckedProblem, operators: Operators) -> tuple[Penalty, ...]:
    """‖X − R‖² + e‖V‖² + e‖c∇X‖² over the tracked region."""
    cells, energy = problem.cost_cells, problem.energy
    mass = operators.region_mass("cost.region", cells)
    of_mass, of_stiffness = (Combination(1), Combination(0, 1)) if cells is None else (None, None)
    tracking = Penalty(mass, tracks=True, combination=of_mass)
    if not energy:
        return (tracking,)
    kinetic = Penalty(mass, energy, VELOCITY, combination=of_mass)
    return (
        tracking,
        kinetic,
        Penalty(operators.region_stiffness(cells), energy, combination=of_stiffness),
    )


def _control(problem: CheckedProblem, operators: Operators) -> Control:
    if problem.actuators:
        return devices.actuators(operators.space, problem.actuators)
    if problem.control_facets is not None:
        effort = operators.boundary_mass("control.boundary", problem.control_facets)
    elif problem.control_cells is not None:
        effort = operators.region_mass("control.region", problem.control_cells)
    else:
        return Distributed(operators.mass, share=1.0)
    return Distributed(effort, effort.diagonal() > 0)
