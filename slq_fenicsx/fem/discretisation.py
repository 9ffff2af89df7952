"""From a problem to its `System`."""

from dataclasses import replace

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.data import Loader
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.dynamics import Dynamics
from slq_fenicsx.system.system import System


class Discretisation(Assembly):
    """With the steps and the data."""

    def __init__(
        self,
        problem: CheckedProblem,
        petsc: PetscOptions,
        projection: str,
        tolerance: float,
        fields: bool = True,
    ) -> None:
        super().__init__(problem, petsc, fields)
        plant = self.plant
        loader = Loader(problem, self.operators, projection, tolerance)
        if isinstance(plant.control, Actuators):
            plant = replace(plant, control=replace(plant.control, densities=self._densities()))
        data = loader.data(self.disturbances.block)
        self.system = System(
            plant, Dynamics(plant.body, problem.tau), problem.beta, data, problem.gamma
        )
        self._projection_error = loader.error
        self.operators.drop_mass_solvers()

    def _densities(self) -> Array:
        """Of the actuators' forces. Beyond degree 1, ∫φ can be zero."""
        if self.space.degree == 1 and not (self.space.ties or self.space.absorbers):
            return self.actuators.block / self.loads.volumes()
        return self.operators.plain_mass_solver(self.actuators.block)

    @property
    def linear_solver_error(self) -> float:
        """The relative error that inexact linear solves may add up to."""
        return max(self._projection_error, self.problem.steps * self.solvers.step_error)
